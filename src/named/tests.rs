//! Tests of reading `named.conf` and its includes from disk.

use std::fs;
use std::os::unix::fs::symlink;

use super::*;
use crate::testing::name;

const KEY: &str = "{ algorithm hmac-sha256; secret \"c2VjcmV0\"; };";

/// Writes files into a new folder. In their text, `@` stands for that folder.
fn folder(files: &[(&str, &str)]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (path, text) in files {
        let path = folder.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let text = text.replace('@', folder.path().to_str().unwrap()).replace("KEY", KEY);
        fs::write(path, text).unwrap();
    }
    folder
}

fn read(main: &Path) -> NamedConf {
    NamedConf::load(main, None, &KeptFiles::default(), &mut FileSnapshot::default()).unwrap().0
}

/// The configuration, or its first fault.
fn load(files: &[(&str, &str)]) -> Result<NamedConf, String> {
    let folder = folder(files);
    let conf = read(&folder.path().join(files[0].0));
    match conf.unread.first() {
        Some(part) => Err(format!("{}: {}", part.error.place, part.error.what)
            .replace(&format!("{}/", folder.path().display()), "")),
        None => Ok(conf),
    }
}

fn key_names(conf: &NamedConf) -> Vec<String> {
    conf.keys.iter().map(|key| key.name.to_string()).collect()
}

#[test]
fn includes_nest_and_count_from_the_directory() {
    let conf = load(&[
        (
            "etc/named.conf",
            r#"include "early"; options { directory "@/var"; }; include "d/*.conf";"#,
        ),
        ("etc/early", "key early KEY"),
        ("var/d/a.conf", r#"key a KEY include "deep";"#),
        ("var/d/b.conf", r#"view v { include "@/etc/zones"; };"#),
        ("var/d/.hidden.conf", "broken {"),
        ("var/deep", "key deep KEY"),
        ("etc/zones", "key in-view KEY\nzone z { type master; };"),
    ])
    .unwrap();
    assert_eq!(key_names(&conf), ["early", "a", "deep", "in-view"]);
    let (view, zone) = conf.zones().next().unwrap();
    assert_eq!((view.name.as_deref(), zone.kind), (Some("v"), ZoneKind::Primary));
    assert!(zone.options.position.file.ends_with("etc/zones") && zone.options.position.line == 2);
}

#[test]
fn no_path_or_link_leads_out_of_a_chroot() {
    let folder = folder(&[
        ("jail/etc/named.conf", r#"include "/etc/link"; include "/../up"; include "/keys/*";"#),
        ("jail/real", "key linked KEY"),
        ("jail/up", "key inside KEY"),
        ("up", "key outside KEY"),
        ("jail/keys/a", "key matched KEY"),
    ]);
    let root = folder.path().join("jail");
    symlink("/real", root.join("etc/link")).unwrap();
    for main in ["/etc/named.conf".into(), root.join("etc/named.conf")] {
        let watched = &mut FileSnapshot::default();
        let (conf, _) =
            NamedConf::load(&main, Some(&root), &KeptFiles::default(), watched).unwrap();
        assert_eq!(key_names(&conf), ["linked", "inside", "matched"]);
    }
}

#[test]
fn a_change_to_any_file_or_to_what_a_glob_matches_is_noticed() {
    let folder =
        folder(&[("n", r#"include "a"; include "d/*.conf";"#), ("a", ""), ("d/1.conf", "")]);
    for (path, noticed) in [("a", true), ("d/1.conf", true), ("d/2.conf", true), ("d/z.jnl", false)]
    {
        let mut watched = FileSnapshot::default();
        NamedConf::load(&folder.path().join("n"), None, &KeptFiles::default(), &mut watched)
            .unwrap();
        fs::write(folder.path().join(path), "# changed").unwrap();
        assert_eq!(watched.has_changed(), noticed, "{path}");
    }
}

#[test]
fn a_broken_file_gives_its_path_and_line() {
    let deep = format!("x {} {}", "{ y ".repeat(100), "; }".repeat(100));
    for (text, expected) in [
        ("\noptions {\n", "inc:2: this \"{\" is never closed"),
        ("\n\n};", "inc:3: this \"}\" closes nothing"),
        ("key k {\nalgorithm hmac-md5\n};", "inc:2: expected \";\""),
        ("key k { algorithm hmac-md5; };", "inc:1: the key has no secret"),
        ("\nkey \"k", "inc:2: a quote is never closed"),
        ("zone a { }\nzone b { };", "inc:1: expected \";\" after the \"}\""),
        ("zone a {\ntemplate t; };", "inc:2: no template has this name"),
        ("template t { template t; }; zone a {\ntemplate t; };", "inc:2: templates nest over"),
        ("\ndyndb a b { {\n};", "inc:2: this \"{\" is never closed"),
        ("acl a { b; };\nacl b { a; };", "inc:2: this ACL contains itself"),
        ("\ninclude \"missing\";", "inc:2: cannot include missing: No such file"),
        ("include \"none-*\";", "inc:1: cannot include none-* matches no file"),
        ("include \"./main\";", "inc:1: cannot include ./main: it is being read already"),
        ("include \"/dev/zero\";", "inc:1: cannot include /dev/zero: it is not a regular file"),
        (&deep, "inc:1: braces nest over 64 deep"),
    ] {
        let error = load(&[("main", "include \"inc\";"), ("inc", text)]).err().unwrap();
        assert!(error.starts_with(expected), "{text}: {error}");
    }
}

#[test]
fn an_include_may_be_empty_but_not_the_main_file() {
    assert!(load(&[("main", "include \"inc\";"), ("inc", "")]).is_ok());
    assert!(
        load(&[("main", "\n")]).err().unwrap().starts_with("main:1: the file has no statement")
    );
}

#[test]
fn lists_that_double_at_each_step_are_refused() {
    let step = |n| format!("acl a{} {{ a{n}; a{n}; }};", n + 1);
    let text = format!("acl a0 {{ any; }}; {}", (0..40).map(step).collect::<String>());
    assert!(load(&[("main", &text)]).err().unwrap().contains("over 1000000 elements"));
}

#[test]
fn the_first_match_decides_and_a_nested_refusal_is_no_match() {
    let text =
        "acl net { 10/8; }; options { allow-update { !10.0.0.9; !{ !net; any; }; key k; }; };";
    let conf = load(&[("main", text)]).unwrap();
    let acl = &conf.options.get(Clause::AllowUpdate).unwrap().acl;
    for (address, key, admitted) in [
        ("10.1.2.3", Some("K"), true),
        ("10.1.2.3", None, false),
        ("10.0.0.9", Some("k"), false),
        ("192.0.2.1", Some("k"), false),
    ] {
        let requester = Requester {
            address: address.parse().unwrap(),
            locality: Locality::Remote,
            key: key.map(name),
        };
        assert_eq!(acl.admits(&requester), admitted, "{requester:?}");
    }
}

#[test]
fn a_key_is_for_rndc_if_nothing_else_names_it() {
    let text = "key rndc-key KEY key ctl KEY key both KEY key idle KEY
        controls { inet 127.0.0.1 allow { any; } keys { ctl; both; }; };
        zone z { update-policy { grant both zonesub ANY; }; };";
    let conf = load(&[("main", text)]).unwrap();
    let control = ["rndc-key", "ctl", "both", "idle"].map(|key| conf.is_control_key(&name(key)));
    assert_eq!(control, [true, true, false, false]);
}

#[test]
fn listeners_have_the_default_port_and_every_address_unless_told() {
    let text = "options { port 5353; listen-on { !10.0.0.1; 10/8; }; listen-on tls t { any; }; };";
    let conf = load(&[("main", text)]).unwrap();
    let covers = |listener: &ListenStatement| {
        ["10.0.0.1", "10.0.0.2", "::1"].map(|address| listener.covers(address.parse().unwrap()))
    };
    let found: Vec<_> =
        conf.listeners.iter().map(|it| (it.port, it.is_plain, covers(it))).collect();
    assert_eq!(
        found,
        [
            (5353, true, [false, true, false]),
            (853, false, [true, true, false]),
            (5353, true, [false, false, true])
        ]
    );
}

#[test]
fn each_transport_has_a_default_port_of_its_own() {
    let listeners = "listen-on tls t { any; }; listen-on tls t http h { any; };
        listen-on tls none http h { any; }; listen-on tls none { any; }; listen-on-v6 { none; };";
    for (options, expected) in
        [("", [853, 443, 80, 53]), ("tls-port 1; https-port 2; http-port 3; port 4;", [1, 2, 3, 4])]
    {
        let conf = load(&[("main", &format!("options {{ {listeners} {options} }};"))]).unwrap();
        assert_eq!(conf.listeners[..4].iter().map(|it| it.port).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_zone_may_name_lists_that_are_defined_after_it() {
    let text = "zone a { type secondary; masters { outer; }; allow-query { !later; any; }; };
        zone b { type secondary; allow-query {\n!LATER; any; }; };
        acl later { 10/8; }; masters outer { inner; outer; }; masters inner { 10.0.0.1 port 54; };";
    let conf = load(&[("main", text)]).unwrap();
    let [a, b] = &conf.views[0].zones[..] else { panic!("expected two zones") };
    let [first, second] = [a, b].map(|zone| zone.options.get(Clause::AllowQuery).unwrap());
    assert!(Arc::ptr_eq(&first.acl, &second.acl));
    assert_eq!((first.position.line, second.position.line), (1, 2));
    for (address, is_listed) in [("10.0.0.1", true), ("192.0.2.1", false)] {
        let client =
            Requester { address: address.parse().unwrap(), locality: Locality::Remote, key: None };
        assert_eq!(
            (a.primaries.admits(&client), first.acl.admits(&client)),
            (is_listed, !is_listed)
        );
    }
}

#[test]
fn a_zones_list_is_checked_once_all_names_are_known() {
    let step = |n| format!("acl a{} {{ a{n}; a{n}; }};", n + 1);
    let large = format!("acl a0 {{ any; }}; {}", (0..18).map(step).collect::<String>());
    let with_list =
        |list| load(&[("main", &format!("zone z {{\nallow-query {{ {list} }}; }};\n{large}"))]);
    assert!(with_list("a18; a18;").err().unwrap().starts_with("main:2: the ACL has over"));
    let conf = with_list("nobody;").unwrap();
    assert_eq!(conf.undefined_acls[0].line, 2);
    assert!(conf.views[0].zones[0].options.get(Clause::AllowQuery).unwrap().acl.is_opaque());
}

#[test]
fn each_view_has_its_own_zones() {
    let text = "view a { zone one { }; }; view c CH { zone two { }; }; view empty { };
        view b { zone three { }; zone four CH { }; };";
    let conf = load(&[("main", text)]).unwrap();
    let zones = conf.zones().map(|(view, zone)| (view.name.as_deref().unwrap(), zone.name.clone()));
    assert_eq!(zones.collect::<Vec<_>>(), [("a", name("one")), ("b", name("three"))]);
}

#[test]
fn includes_that_double_at_each_step_are_refused() {
    let padding = " ".repeat(20_000);
    let step = |n| (format!("{n}"), format!("include \"{0}\"; include \"{0}\";", n + 1));
    let mut files: Vec<_> = (0..40).map(step).collect();
    files.push(("40".into(), format!("#{padding}")));
    let files: Vec<_> = files.iter().map(|(name, text)| (&**name, &**text)).collect();
    let error = load(&files).err().unwrap();
    assert!(error.ends_with("the same files are included over 1000 times"), "{error}");
}

#[test]
fn a_broken_link_that_a_glob_matches_is_an_error() {
    let folder = folder(&[("main", "include \"*.conf\";"), ("a.conf", "")]);
    symlink("nowhere", folder.path().join("b.conf")).unwrap();
    assert!(
        read(&folder.path().join("main")).unread[0].error.what.contains("b.conf: No such file")
    );
}

#[test]
fn a_pattern_means_what_it_does_to_the_c_library() {
    let names = ["1", "a", "B", "[", "*"];
    let texts = [0, 1, 2, 3, 4].map(|number| format!("key k{number} KEY"));
    for (pattern, expected) in [
        ("[[:digit:]]", &["k0"][..]),
        ("[[:upper:][:digit:]]", &["k2", "k0"]),
        ("[a-z]", &["k1"]),
        ("[^[:alnum:]]", &["k3", "k4"]),
        ("[", &["k3"]),
        (r"\*", &["k4"]),
    ] {
        let main = format!("include \"{pattern}\";");
        let mut files = vec![("main", &*main)];
        files.extend(names.into_iter().zip(texts.iter().map(String::as_str)));
        assert_eq!(key_names(&load(&files).unwrap()), expected, "{pattern}");
    }
}

#[test]
fn only_the_part_that_cannot_be_read_is_left_out() {
    let folder = folder(&[
        ("main", "key a KEY\ninclude \"gone\";\nkey b { };\ninclude \"open\";\nkey e KEY"),
        ("open", "key c KEY\nzone z {\nkey d KEY"),
    ]);
    let conf = read(&folder.path().join("main"));
    assert_eq!(key_names(&conf), ["a", "c", "e"]);
    assert_eq!(conf.keys[2].position.line, 5);
    assert!(conf.unread.len() == 3 && conf.has_gaps() && conf.listeners.is_empty());
}

#[test]
fn past_too_many_faults_only_the_earlier_texts_count() {
    let folder = folder(&[("main", "key a KEY include \"zones\";"), ("zones", "zone z { };")]);
    let main = folder.path().join("main");
    let load = |kept| NamedConf::load(&main, None, kept, &mut FileSnapshot::default()).unwrap();
    let none = KeptFiles::default();
    let (_, kept) = load(&none);
    fs::write(folder.path().join("zones"), "zone z;\n".repeat(MAX_RETRIES + 1)).unwrap();
    for (earlier, expected) in [(&none, &[][..]), (&kept, &["a"])] {
        let (conf, _) = load(earlier);
        assert_eq!(key_names(&conf), expected);
        assert!(conf.has_gaps());
    }
}

#[test]
fn a_file_with_a_fault_counts_as_it_was_last_read() {
    let folder = folder(&[("main", "include \"a\"; key m KEY"), ("a", "key a KEY")]);
    let mut kept = KeptFiles::default();
    for (file, text, expected, is_whole) in [
        ("a", Some("key a KEY"), &["a", "m"][..], true),
        ("a", Some("key b KEY key {"), &["a", "m"], false),
        ("main", Some("include \"a\"; key n KEY"), &["a", "n"], false),
        ("a", None, &["a", "n"], false),
        ("main", Some(""), &["a", "n"], false),
        ("main", None, &["a", "n"], false),
        ("main", Some("key n KEY"), &["n"], true),
    ] {
        let path = folder.path().join(file);
        match text {
            Some(text) => fs::write(path, text.replace("KEY", KEY)).unwrap(),
            None => fs::remove_file(path).unwrap(),
        }
        let conf;
        let watched = &mut FileSnapshot::default();
        (conf, kept) = NamedConf::load(&folder.path().join("main"), None, &kept, watched).unwrap();
        assert_eq!(key_names(&conf), expected, "{text:?}");
        assert!(conf.unread.is_empty() == is_whole && !conf.has_gaps(), "{text:?}");
    }
}

#[test]
fn a_zone_takes_what_it_lacks_from_its_templates() {
    let text = "zone a { template Near; allow-query { none; }; }; zone b { type primary; template far; };
        template near { template far; allow-transfer { any; }; allow-query { any; }; };
        template far { type secondary; primaries { ::1; }; allow-transfer { none; }; allow-notify { key k; }; };";
    let conf = load(&[("main", text)]).unwrap();
    let [a, b] = &conf.views[0].zones[..] else { panic!("expected two zones") };
    assert_eq!([a.kind, b.kind], [ZoneKind::Secondary, ZoneKind::Primary]);
    let lines: Vec<_> = a.options.iter().map(|(clause, it)| (clause, it.position.line)).collect();
    assert_eq!(
        lines,
        [(Clause::AllowNotify, 3), (Clause::AllowQuery, 1), (Clause::AllowTransfer, 2)]
    );
    assert!(a.primaries.networks().len() == 1 && conf.uses_key(&name("k")));
}

#[test]
fn added_zones_are_read_where_there_is_a_file_and_all_other_sources_are_named() {
    let conf = load(&[
        (
            "main",
            r#"options { directory "@"; allow-new-zones yes; };
            view a { new-zones-directory "new"; dyndb "db" "x.so" { a.test { "b } \} # };
                plugin query "p.so" { ; }; };
            view b { dlz "ad" { database "dlopen x"; }; catalog-zones { zone "cat"; }; };
            view c { allow-new-zones no; };"#,
        ),
        ("new/a.nzf", "# A comment.\nzone \"added\" { type primary; allow-update { key k; }; };"),
    ])
    .unwrap();
    assert!(conf.views[0].zones[0].name == name("added") && conf.uses_key(&name("k")));
    let origins: Vec<_> = conf.unlisted_zones().map(|(_, zones)| &zones.origin).collect();
    let added = "rndc addzone (allow-new-zones)";
    assert_eq!(origins, ["dyndb \"db\"", "dlz \"ad\"", "catalog-zones \"cat\"", added]);
}

fn references(conf: &NamedConf, key: &str) -> Vec<(usize, &'static str, bool)> {
    let references = conf.key_references.of(&name(key)).iter();
    references.map(|it| (it.position.line, it.statement, it.is_outbound)).collect()
}

#[test]
fn each_reference_to_a_key_has_its_line_keyword_and_direction() {
    let text = r#"key k KEY key idle KEY
        acl friends { !{ !key K.; any; }; };
        controls { inet 127.0.0.1 allow { any; } keys { k; }; };
        server 192.0.2.1 { keys k; };
        remote-servers far { 192.0.2.2 port 53 key k; };
        options { also-notify { 192.0.2.3 key k; }; new-option { key k; };
            catalog-zones { zone c default-primaries { 192.0.2.4 key k; }; }; };
        view v { match-clients { key k; }; server 192.0.2.5 { keys { k; }; };
            zone a { type primary; allow-transfer { key k; }; parental-agents { ::1 key k; };
                update-policy { grant k zonesub ANY; }; };
            zone b { type secondary; MASTERS { 192.0.2.6 key k; }; }; };"#;
    let conf = load(&[("named.conf", text)]).unwrap();
    let expected = [
        (2, "acl", false),
        (3, "controls", false),
        (4, "server", true),
        (5, "remote-servers", true),
        (6, "also-notify", true),
        (6, "other", false),
        (7, "default-primaries", true),
        (8, "match-clients", false),
        (8, "server", true),
        (9, "allow-transfer", false),
        (9, "parental-agents", true),
        (10, "update-policy", false),
        (11, "masters", true),
    ];
    assert_eq!(references(&conf, "k"), expected);
    assert_eq!(references(&conf, "idle"), []);
}

#[test]
fn only_a_word_that_names_a_key_exactly_is_a_reference() {
    let text = r#"dnssec-policy p { keys { ksk lifetime unlimited algorithm 13; }; };
        zone a { type primary; update-policy {
            grant *.hosts self * A; grant * self * A; grant REALM krb5-self . A;
            grant a tcp-self . PTR; deny denied zonesub ANY; grant exact name key TXT; }; };"#;
    let conf = load(&[("named.conf", text)]).unwrap();
    let words = ["ksk", "lifetime", "*.hosts", "*", "REALM", "a", "denied", "exact", "key", "TXT"];
    let is_named = |word: &&str| !conf.key_references.of(&word.parse().unwrap()).is_empty();
    assert_eq!(Vec::from_iter(words.into_iter().filter(is_named)), ["exact"]);
}

#[test]
fn many_references_of_one_kind_hide_no_other_kind() {
    let zone = |n| format!("zone z{n} {{ type primary; allow-update {{ key k; }}; }};\n");
    let text = (0..1000).map(zone).collect::<String>() + "server ::1 { keys k; };";
    let conf = load(&[("named.conf", &text)]).unwrap();
    let kept = references(&conf, "k");
    assert_eq!((kept.len(), conf.key_references.left_out(&name("k"))), (16, 985));
    assert_eq!((kept[0], kept[15]), ((1, "allow-update", false), (1001, "server", true)));
}
