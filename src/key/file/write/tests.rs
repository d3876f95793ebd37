//! Tests of putting a key into each kind of file.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use proptest::prelude::*;
use proptest::sample::select;
use strum::VariantNames;

use super::*;
use crate::key::{AllowedAlgorithms, Secret};
use crate::testing::{name, seeded};
use crate::util::text::Diagnostics;

/// In the texts of these tests, `NEW` stands for this secret.
const SECRET: &str = "//+0c2l4dGVlbiBvY3RldHMsIG9yIG1vcmU=";

/// Files before and after they get the key `k`.
const MERGES: [(&str, &str); 15] = [
    (
        "// mine\nkey a { algorithm hmac-md5; secret \"b2xk\"; };\nkey \"K.\" {\n secret \"b2xk\"; # old\n algorithm hmac-sha1; };\nacl x { key k; };",
        "// mine\nkey a { algorithm hmac-md5; secret \"b2xk\"; };\nkey \"K.\" {\n secret \"NEW\"; # old\n algorithm hmac-sha256; };\nacl x { key k; };",
    ),
    (
        "# Valid at here until then\nkey \"old\" { algorithm HMAC-SHA256; secret \"b2xk\"; };\n",
        "key \"k\" { algorithm HMAC-SHA256; secret \"NEW\"; };\n",
    ),
    (
        "key a { algorithm hmac-md5; secret \"b2xk\"; }; acl x { key a; }; // end",
        "key a { algorithm hmac-md5; secret \"b2xk\"; }; acl x { key a; }; // end\nkey \"k\" {\n\talgorithm hmac-sha256;\n\tsecret \"NEW\";\n};\n",
    ),
    ("hmac-md5:old:b2xk\n", "hmac-sha256:k:NEW\n"),
    (
        "\u{feff}# é\r\ndns_rfc2136_server = ::1\r\ndns_rfc2136_name = old\r\ndns_rfc2136_secret = \"b2xk\" # mine",
        "\u{feff}# é\r\ndns_rfc2136_server = ::1\r\ndns_rfc2136_name = k\r\ndns_rfc2136_secret = \"NEW\" # mine\r\ndns_rfc2136_algorithm = HMAC-SHA256\r\n",
    ),
    (
        "dns_rfc2136_name = k\ndns_rfc2136_secret = ",
        "dns_rfc2136_name = k\ndns_rfc2136_secret = NEW\ndns_rfc2136_algorithm = HMAC-SHA256\n",
    ),
    (
        "export RFC2136_NAMESERVER=::1\nexport RFC2136_TSIG_SECRET= # fill in\n",
        "export RFC2136_NAMESERVER=::1\nexport RFC2136_TSIG_SECRET=NEW # fill in\nexport RFC2136_TSIG_KEY=k\nexport RFC2136_TSIG_ALGORITHM=hmac-sha256.\n",
    ),
    (
        "TZ=UTC\nEXTERNAL_DNS_PROVIDER=rfc2136\n",
        "TZ=UTC\nEXTERNAL_DNS_PROVIDER=rfc2136\nEXTERNAL_DNS_RFC2136_TSIG_KEYNAME=k\nEXTERNAL_DNS_RFC2136_TSIG_SECRET_ALG=hmac-sha256\nEXTERNAL_DNS_RFC2136_TSIG_SECRET=NEW\n",
    ),
    (
        "DNSUPDATE_TSIG_KEY='a' DNSUPDATE_TSIG_SECRET=b2xk \\\nDNSUPDATE_TSIG_ALGORITHM=hmac-sha1.\n",
        "DNSUPDATE_TSIG_KEY='k' DNSUPDATE_TSIG_SECRET=NEW \\\nDNSUPDATE_TSIG_ALGORITHM=hmac-sha256.\n",
    ),
    (
        r#"{"DhcpDdns": { /* mine */ "tsig-keys": [{"secret": "b2xk", "name": "k.", "algorithm": "HMAC-SHA1", "digest-bits": 80,}], "loggers": [{"name": "k"}]}}"#,
        r#"{"DhcpDdns": { /* mine */ "tsig-keys": [{"secret": "NEW", "name": "k.", "algorithm": "HMAC-SHA256", "digest-bits": 0,}], "loggers": [{"name": "k"}]}}"#,
    ),
    (
        "{\"DhcpDdns\": {\"tsig-keys\": [ // none\n]}}",
        "{\"DhcpDdns\": {\"tsig-keys\": [\n  {\"name\": \"k\", \"algorithm\": \"HMAC-SHA256\", \"secret\": \"NEW\"} // none\n]}}",
    ),
    (
        "{\"DhcpDdns\": {\n  \"port\": 53001}}",
        "{\"DhcpDdns\": {\n  \"tsig-keys\": [{\"name\": \"k\", \"algorithm\": \"HMAC-SHA256\", \"secret\": \"NEW\"}],\n  \"port\": 53001}}",
    ),
    (
        "key:\n  - id: k. # mine\n    algorithm: hmac-md5\n    secret: \"b2xk\"\nacl:\n  - id: k\n",
        "key:\n  - id: k. # mine\n    algorithm: hmac-sha256\n    secret: \"NEW\"\nacl:\n  - id: k\n",
    ),
    (
        "# mine\nacl:\n  - id: a\n    key: k\n",
        "# mine\nkey:\n  - id: k\n    algorithm: hmac-sha256\n    secret: NEW\n\nacl:\n  - id: a\n    key: k\n",
    ),
    ("# none yet", "# none yet\nkey \"k\" {\n\talgorithm hmac-sha256;\n\tsecret \"NEW\";\n};\n"),
];

fn key(label: &str, algorithm: &str) -> Key {
    Key::new(&name(label), algorithm.parse().unwrap(), Secret::from_base64(SECRET).unwrap())
}

fn writer(path: impl Into<PathBuf>, format: Option<KeyFormat>) -> KeyFileWriter {
    KeyFileWriter { path: path.into(), format, overwrites_unknown: false }
}

fn merge(text: &str, format: Option<KeyFormat>) -> Result<String, String> {
    let key = KeyText::of(&key("k", "hmac-sha256")).unwrap();
    let merged = writer("file", format).merge(text, &key).map_err(|error| error.to_string())?;
    Ok(merged.text.replace(SECRET, "NEW"))
}

#[test]
fn a_file_keeps_its_format_and_all_but_the_key() {
    for (before, after) in MERGES {
        assert_eq!(merge(before, None).as_deref(), Ok(after));
        assert_eq!(merge(after, None).as_deref(), Ok(after), "a second write changes nothing");
    }
}

/// Files in which `NAME` is the key to renew, and `SECRET` its secret. All else must stay.
const RENEWED: [&str; 5] = [
    r#"{"DhcpDdns": {"tsig-keys": [{"name": "other", "algorithm": "HMAC-MD5", "secret": "b2xk"},
      {"name": "NAME", "algorithm": "HMAC-SHA256", "secret": "SECRET"}], // "key-name": "first"
      "forward-ddns": {"ddns-domains": [{"name": "first", "key-name": "NAME",
        "dns-servers": [{"key-name" : "NAME"}, {"key-name": "other"}]}]}}}
"#,
    "key NAME { algorithm hmac-sha256; secret \"SECRET\"; };\nacl first { !key NAME; key other; };
     server ::1 { keys { \"NAME\"; }; }; zone first { update-policy { grant NAME name first; }; };\n",
    "key NAME { algorithm hmac-sha256; secret SECRET; }\nzone first { primary ::1; key NAME; }\n",
    "key:\n  - id: NAME\n    algorithm: hmac-sha256\n    secret: SECRET\nremote:\n  - id: first\n    key: NAME
acl:\n  - key: [other, \"NAME\"] # key: first\n",
    "hmac-md5:other:b2xk\nhmac-sha256:NAME:SECRET\n",
];

/// Has the key `label` take the place of `original`, as a writer that remembers only `last` would.
fn renew(
    text: &str,
    label: &str,
    original: &str,
    last: Option<&str>,
) -> Result<Merged, MergeError> {
    let key = KeyText::of(&key(label, "hmac-sha256")).unwrap();
    let last = last.map(name);
    let succession = Succession { original: &name(original), last: last.as_ref() };
    writer("file", None).merge_successor(text, &key, succession)
}

#[test]
fn a_successor_takes_over_the_definition_and_every_use() {
    for template in RENEWED {
        let mut text = template.replace("NAME", "First.").replace("SECRET", "b2xk");
        for label in ["second.example", "third", "third"] {
            let merged = renew(&text, label, "first", None).unwrap();
            text = merged.text.to_string();
            let expected = template.replace("NAME", label).replace("SECRET", SECRET);
            let record = format!("# tsig-proxy agent: key {label} stands in for first\n");
            assert_eq!((&text, merged.warnings), (&(expected + &record), Vec::new()));
        }
    }
}

#[test]
fn a_successor_finds_the_last_key_in_a_file_that_has_lost_its_comments() {
    let text = RENEWED[0].replace("NAME", "second").replace("SECRET", "b2xk");
    let merged = renew(&text, "third", "first", Some("second")).unwrap();
    assert!(
        merged.text.starts_with(&RENEWED[0].replace("NAME", "third").replace("SECRET", SECRET))
    );
}

#[test]
fn two_successions_share_a_file_that_at_first_only_uses_their_keys() {
    let mut text = String::from("acl x { key a; key b; };\n");
    for (label, original) in [("a1", "a"), ("b1", "b"), ("a2", "a"), ("b2", "b")] {
        text = renew(&text, label, original, None).unwrap().text.to_string();
    }
    assert!(text.starts_with("acl x { key a2; key b2; };") && text.matches(SECRET).count() == 2);
    assert!(!text.contains("a1") && !text.contains("b1"), "{text}");
}

#[test]
fn renaming_a_key_that_only_another_file_can_use_gets_a_warning() {
    let text = r#""tsig-keys": [{"name": "first", "algorithm": "HMAC-MD5", "secret": "b2xk"}]"#;
    assert!(renew(text, "second", "first", None).unwrap().warnings[0].contains("out of date"));
    assert!(renew(text, "first", "first", None).unwrap().warnings.is_empty());
}

#[test]
fn a_file_that_cannot_take_the_key_safely_is_refused() {
    let statement = "key k { algorithm hmac-md5; secret \"b2xk\"; };";
    for (text, format, words) in [
        ("dns_rfc2136_port = 53", Some(KeyFormat::Bind), "in format certbot, and not bind"),
        ("some notes", None, "other content"),
        ("services:\n  dns:\n    image: bind\n", None, "other content"),
        ("key:\n name: k\n secret: b2xk\n", None, "other content"),
        ("root:x:0:0:root:/root:/bin/sh\n", None, "line 1: expected algorithm:name:secret"),
        ("options { recursion no;", None, "line 1: expected"),
        (
            &format!("view a {{ {statement} }};\nview b {{ {statement} }};"),
            None,
            "line 2: the key is",
        ),
        ("include \"keys\";\nacl a { key k; };", None, "line 2: this uses the key"),
        ("RFC2136_TSIG_SECRET_FILE=/secret", None, "another file"),
        ("RFC2136_TSIG_SECRET=$(cat secret)", None, "another file"),
        ("RFC2136_TSIG_KEY=k \\\nlego run", None, "part of a command"),
        (r#"{"tsig-keys": [{"name": "k", "secret-file": "s"}]}"#, None, "another file"),
        (r#"{"DhcpDdns": { <?include "keys"?> }}"#, None, "an included file"),
        (r#"{"Dhcp4": {}}"#, None, "neither tsig-keys nor DhcpDdns"),
    ] {
        let error = merge(text, format).unwrap_err();
        assert!(error.contains(words) && !error.contains("b2xk"), "{text}: {error}");
    }
}

#[test]
fn what_is_written_in_any_format_is_loaded_as_the_same_key() {
    let folder = tempfile::tempdir().unwrap();
    let mut refused = Vec::new();
    for format in KeyFormat::VARIANTS {
        for algorithm in ["hmac-sha512", "hmac-md5", "hmac-sha1-80", "hmac-sha224"] {
            let key = key("a.example", algorithm);
            let path = folder.path().join(format);
            if writer(&path, format.parse().ok()).write(&key, None).is_err() {
                refused.push(format!("{format} {algorithm}"));
                continue;
            }
            let mut diagnostics = Diagnostics::default();
            let keys = crate::key::file::load(&[path], AllowedAlgorithms::ALL, &mut diagnostics);
            assert!(diagnostics.errors.is_empty() && diagnostics.warnings.is_empty(), "{format}");
            assert!(keys.iter().map(|it| &it.material).eq([&key.material]), "{format} {algorithm}");
        }
    }
    let expected =
        ["certbot hmac-sha1-80", "env hmac-md5", "env hmac-sha1-80", "knot hmac-sha1-80"];
    assert_eq!(refused, expected);
}

#[test]
fn a_link_stays_and_only_a_group_that_was_chosen_keeps_its_access() {
    let folder = tempfile::tempdir().unwrap();
    let [link, file] = ["link", "file"].map(|name| folder.path().join(name));
    symlink("file", &link).unwrap();
    for (before, after, warnings) in [(0o640, 0o640, 0), (0o644, 0o600, 1), (0o400, 0o600, 0)] {
        fs::write(&file, "").unwrap();
        fs::set_permissions(&file, Permissions::from_mode(before)).unwrap();
        let said = writer(&link, None).write(&key("k", "hmac-sha256"), None).unwrap();
        assert_eq!((file.metadata().unwrap().mode() & 0o777, said.len()), (after, warnings));
        assert!(link.is_symlink() && fs::read_to_string(&file).unwrap().contains(SECRET));
    }
}

#[test]
fn a_check_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    writer(folder.path().join("file"), None).check(&key("k", "hmac-sha256")).unwrap();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn writers_at_the_same_time_lose_no_key() {
    let folder = tempfile::tempdir().unwrap();
    let writer = &writer(folder.path().join("file"), Some(KeyFormat::Knot));
    std::thread::scope(|scope| {
        for label in ["a", "b", "c", "d"] {
            scope.spawn(move || writer.write(&key(label, "hmac-sha256"), None).unwrap());
        }
    });
    assert_eq!(fs::read_to_string(&writer.path).unwrap().matches(SECRET).count(), 4);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 5000, ..seeded() })]

    #[test]
    fn a_damaged_file_gets_the_key_or_an_error(
        (text, _) in select(&MERGES[..]),
        start in 0..150_usize,
        len in 0..40_usize,
        filler in select(&["", "\n", "\"", "#", "=", ":", "é", "[", "}", ";", " "][..]),
    ) {
        let before = text.chars().take(start).chain(filler.chars());
        let damaged: String = before.chain(text.chars().skip(start + len)).collect();
        if let Ok(merged) = merge(&damaged, None) {
            prop_assert!(merged.contains("NEW"));
        }
        if let Ok(merged) = renew(&damaged, "next", "k", None) {
            prop_assert!(merged.text.contains(SECRET));
        }
    }
}
