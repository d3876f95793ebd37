//! Tests of reading and writing key files.

use std::fs;
use std::os::unix::fs::symlink;

use proptest::prelude::*;

use super::*;
use crate::key::Algorithm;
use crate::testing::{name, seeded};

/// A secret with two slashes in it, which outside quotes could be taken for a comment.
const SECRET: &str = "3q2+7//erb7v3q2+796tvu/erb7v3q2+796tvu/erb4=";

/// Files of other programs that all define the key `a.test`, with `$` for its secret.
const SAMPLES: [&str; 23] = [
    "hmac-sha256 : a.test : $",
    "server ::/0 { bogus yes; };\nkey a.test { algorithm hmac-sha256; secret \"$\"; };",
    "server fe80::/16\n{ bogus yes; };\nzone \"key\" IN { };\nkey a.test { algorithm hmac-sha256; secret $; };",
    "option x code 9 = { text };\nsubnet 10.0.0.0 netmask 255.0.0.0 { if a = \"}\" { } else { } }\n\
     key a.test { algorithm HMAC-SHA256; secret $; }\nzone test. { primary ::1; key a.test; }",
    "authoritative;\ngroup { key \"a.test\" { algorithm hmac-sha256; secret \"$\"; }; }",
    "server:\n\tip-address: 2001:db8::\nkey:\n\tname: \"a.test.\"\n\talgorithm: hmac-sha256\n\
     \tsecret: \"$\" # x\nzone:\n\tname: test\n\tprovide-xfr: ::1 a.test",
    "key: secret:\"$\" name: a.test algorithm: sha256 tls-auth: name: b",
    "export\tRFC2136_TSIG_KEY='a.test' RFC2136_TSIG_SECRET=$ RFC2136_TSIG_ALGORITHM=hmac-sha256",
    "RFC2136_TSIG_KEY: a.test\nRFC2136_TSIG_SECRET: $\nRFC2136_TSIG_ALGORITHM: hmac-sha256",
    "# x\nKEY:\nNAME: 'A.TEST'\nALGORITHM: SHA256\nSECRET:\n  $",
    "/* a */ { \"DhcpDdns\": { // b\n \"user-context\": { \"tsig-keys\": [ { \"name\": \"old\" } ] },\n\
     \"tsig-keys\": [ { \"name\": \"a.test.\", \"algorithm\": \"HMAC-SHA256\", \"digest-bits\": 0, # c\n\
     \"user-context\": { \"name\": \"b\" }, \"secret\": \"$\", }, ],\n\
     \"forward-ddns\": { \"ddns-domains\": [ { \"name\": \"test.\", \"key-name\": \"a.test.\" } ] } } }",
    "\"tsig-keys\": [{\"name\":\"a\\u002etest\",\"algorithm\":\"hmac-sha256\",\"secret\":\"$\"}],",
    "[{\"name\": \"a.test\", \"algorithm\": \"HMAC-SHA256\", \"secret\": \"$\"}]",
    "{\"name\": \"a.test\", \"algorithm\": \"HMAC-SHA256\", \"secret\": \"$\"}",
    "# x\ndns_rfc2136_server = ::1\ndns_rfc2136_name = a.test.\ndns_rfc2136_secret = $ # y\n\
     dns_rfc2136_algorithm = HMAC-SHA256",
    "; x\n[default]\ndns_rfc2136_name='a.test'\ndns_rfc2136_secret=\"$\"\ndns_rfc2136_algorithm=hmac-sha256",
    "RFC2136_NAMESERVER=[::1]:53\nRFC2136_TSIG_KEY=a.test\nRFC2136_TSIG_SECRET=$\nRFC2136_TSIG_ALGORITHM=hmac-sha256.",
    "#!/bin/sh\nset -eu\nexport DNSUPDATE_TSIG_KEY=\"a.test\" # x\nexport  DNSUPDATE_TSIG_SECRET='$';\n\
     DNSUPDATE_TSIG_ALGORITHM=hmac-sha256 \\\nlego run",
    "URL=https://x\nEXTERNAL_DNS_RFC2136_TSIG_KEYNAME=a.test\nEXTERNAL_DNS_RFC2136_TSIG_SECRET=$\n\
     EXTERNAL_DNS_RFC2136_TSIG_SECRET_ALG=hmac-sha256\nRFC2136_TSIG_KEY=",
    "/*\nRFC2136_TSIG_KEY=b\n*/ key a.test { algorithm hmac-sha256; secret \"$\"; };",
    "a.test. IN KEY 512 3 163 $",
    "; x\na.test. 60 in key 0 3 163 (\n $ ) ; y",
    "a.test. IN DNSKEY 256 3 163 $",
];

fn load_text(content: impl AsRef<[u8]>) -> (Keys, Diagnostics) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("keys"), content).unwrap();
    let mut diagnostics = Diagnostics::default();
    (load(&[folder.path().into()], AllowedAlgorithms::default(), &mut diagnostics), diagnostics)
}

#[test]
fn every_format_yields_the_same_key() {
    let (head, tail) = SECRET.split_at(20);
    for text in [
        format!("key \"a.test\" {{\n\talgorithm hmac-sha256;\n\tsecret \"{SECRET}\";\n}};\n"),
        format!("KEY A.Test. {{ SECRET {SECRET}; Algorithm \"HMAC-SHA256\"; }};"),
        format!(
            "/* a:\n b */ key a.test/**/{{ // c\n algorithm hmac-sha256; # d\n secret \"{head} \n {tail}\"; }};"
        ),
        format!(
            "acl x {{ ::1; key other; }};\noptions {{ version \"\\\"}}\"; }};\n\
             view \"v\" IN {{ key a.test {{ algorithm hmac-sha256; secret \"{SECRET}\"; }};\n\
             zone z {{ allow-update {{ key a.test; }}; }}; }};"
        ),
        format!(
            "# hmac-sha256:a.test:{SECRET}\nkey:\n  - id: a.test\n    algorithm: hmac-sha256\n    secret: {SECRET}\n"
        ),
        format!(
            "server:\n  listen: ::1@53\nkey:\n- id: \"a.test.\"\n  secret: \"{SECRET}\" # x\n  algorithm: hmac-sha256\nacl:\n- id: b\n  key: a.test"
        ),
        format!("# comment\n\n hmac-sha256:A.TEST.:{SECRET} \r\n"),
    ]
    .into_iter()
    .chain(SAMPLES.map(|text| text.replace('$', SECRET)))
    {
        let (keys, diagnostics) = load_text(&text);
        assert!(
            diagnostics.errors.is_empty() && diagnostics.warnings.is_empty(),
            "{text}: {diagnostics:?}"
        );
        assert_eq!(keys.iter().len(), 1, "{text}");
        assert_eq!(keys.get(&name("a.test")).unwrap().material.to_string(), "hmac-sha256");
        assert_eq!(*keys.get(&name("a.test")).unwrap().material.secret().unwrap().to_base64(), SECRET);
    }
}

#[test]
fn a_latin_1_comment_is_harmless() {
    let (keys, _) = load_text([b"# cl\xe9\nhmac-sha256:a:", SECRET.as_bytes()].concat());
    assert_eq!(keys.iter().len(), 1);
}

#[test]
fn errors_give_line_and_cause_but_never_the_secret() {
    for (text, expected) in [
        ("key a {\n algorithm hmac-sha256;\n secret \"$\"\n};", ":3: expected \";\""),
        ("key a {\n secret \"$\";\n};", ":1: the key has no algorithm"),
        ("key a {\n algorithm \"$\"; secret hmac-sha256; };", ":2: unknown algorithm"),
        ("key a { algorithm hmac-sha256;\n secret \"$; };", ":2: a quote is never closed"),
        ("\nkye a { algorithm hmac-sha256; secret \"$\"; };", ":2: this statement has a secret"),
        ("key a { algorithm hmac-sha256; secret \"$\";", ":1: the file ends inside this key"),
        ("key:\n - id: a\n   algorithm: hmac-sha256\n   secert: $", ":4: expected"),
        ("hmac-sha256:a:$x", ":1: the secret is not base64"),
        ("hmac-sha256:$:abcd", ":1: the key's name looks like a secret"),
        ("hmac-md5:a:$", ":1: hmac-md5 is off"),
        ("hmac-sha256:a:$\nhmac-sha512:A.:$", ":2: key a is defined differently at"),
        ("a:$", ":1: expected algorithm:name:secret"),
        ("$", ":1: this is a secret alone"),
        ("# x\n\"$\"\n", ":2: this is a secret alone"),
        ("//$", ":1: this is a secret alone"),
        ("a b $", ":1: expected a BIND statement"),
        ("options {\n a { b; };", ":1: expected a BIND statement"),
        ("key:\n name: a\n secert: $", ":2: the key has no secret"),
        ("key:\n name: a\n secret: $\n secret: $", ":4: the key has this field twice"),
        ("key:\n name: a\n include: $", ":3: cannot read the file that this line names"),
        ("{\"tsig-keys\": [\n{\"secret\": \"$\"}]}", ":2: the key has no name"),
        ("[{\"name\": \"a\",\n\"secret\": \"$\"}]", ":1: the key has no algorithm"),
        ("{\"tsig-keys\":\n[{\"secret\": \"$\"", ":2: this bracket is never closed"),
        (
            "[{\"name\": \"a\", \"secret\": \"$\"\n\"name\": \"b\"}]",
            ":2: the key has this field twice",
        ),
        ("dns_rfc2136_name = a\ndns_rfc2136_secret = $", "hmac-md5 is off"),
        ("RFC2136_TSIG_SECRET=$", ":1: the key has no name; set RFC2136_TSIG_KEY"),
        ("RFC2136_TSIG_SECRET=$\nRFC2136_TSIG_KEY=`id`", ":2: the proxy expands no variable"),
        ("EXTERNAL_DNS_RFC2136_TSIG_KEYNAME=a", ":1: the key has no algorithm"),
        ("TSIG_SECRET=$", "no variable here gives the key"),
        ("a. IN KEY 512 3 15 $", "list its .key file in keys.public_files"),
        ("Private-key-format: v1.3\nAlgorithm: 15 (ED25519)\nPrivateKey: $", "is no TSIG key"),
        ("Private-key-format: v1.3\nAlgorithm: 163 (HMAC_SHA256)\nKey: $", "the key has no name"),
        (" \n", "the file is empty"),
    ] {
        let (_, diagnostics) = load_text(text.replace('$', SECRET));
        assert!(diagnostics.errors[0].contains(expected), "{text}: {diagnostics:?}");
        let said = [diagnostics.errors, diagnostics.warnings].concat().concat();
        assert!(!said.to_lowercase().contains("erb7v3q2"), "{said}");
    }
}

/// Loads the first of `files`, in which `$` stands for the secret.
fn load_first(files: &[(&str, &str)]) -> (Keys, Diagnostics) {
    let folder = tempfile::tempdir().unwrap();
    let mut diagnostics = Diagnostics::default();
    for (file, text) in files {
        fs::write(folder.path().join(file), text.replace('$', SECRET)).unwrap();
    }
    let keys =
        load(&[folder.path().join(files[0].0)], AllowedAlgorithms::default(), &mut diagnostics);
    assert_eq!(diagnostics.errors, [""; 0]);
    (keys, diagnostics)
}

#[test]
fn a_key_may_take_its_parts_from_elsewhere() {
    let private = "Private-key-format: v1.3\nAlgorithm: 165 (HMAC_SHA512)\nKey: $\nBits: AAA=\n";
    let kea = r#"{"name": "a", "algorithm": "HMAC-SHA1", "digest-bits": 80, "secret-file": "s"}"#;
    let cases: [(&[_], _); _] = [
        (&[("Ka.+165+01234.private", private)], "hmac-sha512"),
        (&[("Ka.+165+01234.private", &private.replace("AAA=", "AQA="))], "hmac-sha512-256"),
        (&[("x.private", private), ("x.key", "a. IN KEY 512 3 165 $")], "hmac-sha512"),
        (&[("k", kea), ("s", "$\n")], "hmac-sha1-80"),
        (&[("k", "key:\n name: a\n include: \"s\""), ("s", "# x\nsecret: \"$\"")], "hmac-sha256"),
        (
            &[("k", "key:\n name: a\n include: s"), ("s", "algorithm: hmac-sha512 secret: $")],
            "hmac-sha512",
        ),
        (&[("k", "RFC2136_TSIG_KEY_FILE=s\nRFC2136_TSIG_SECRET=$"), ("s", "a\n")], "hmac-sha1"),
        (&[("k", "RFC2136_TSIG_KEY=a\nRFC2136_TSIG_SECRET_FILE=s"), ("s", "$")], "hmac-sha1"),
    ];
    for (files, algorithm) in cases {
        let material = load_first(files).0.get(&name("a")).unwrap().material.clone();
        assert_eq!((&*material.to_string(), material.to_base64().as_str()), (algorithm, SECRET));
    }
}

#[test]
fn what_is_left_out_gets_a_warning() {
    for (text, keys, expected) in [
        ("{\"tsig-keys\":\n<?include \"x\"?> }", 0, ":2: include is not followed"),
        ("include: x\nzone:\n name: a", 0, ":1: include is not followed"),
        ("key: name: a secret: $ algoritm: hmac-sha512", 1, "no algorithm is set"),
        ("RFC2136_TSIG_FILE=x", 0, ":1: include is not followed"),
        ("key o { algorithm hmac-md5; secret $; }\nomapi-key o;", 0, "key o is skipped"),
        ("RFC2136_TSIG_KEY=a\nRFC2136_TSIG_SECRET=$\nRFC2136_TSIG_KEY=b", 1, ":1: line 3 sets"),
    ] {
        let (loaded, diagnostics) = load_first(&[("k", text)]);
        assert!(
            loaded.iter().len() == keys && diagnostics.warnings[0].contains(expected),
            "{diagnostics:?}"
        );
    }
}

#[test]
fn an_unquoted_secret_may_begin_like_a_comment_and_have_spaces() {
    let secret = format!("//{}", &SECRET[2..]);
    let (head, tail) = secret.split_at(20);
    let (keys, _) = load_text(format!("key a {{ algorithm hmac-sha256; secret {head} {tail}; }}"));
    assert_eq!(*keys.get(&name("a")).unwrap().material.to_base64(), secret);
}

#[test]
fn doubtful_secrets_load_with_a_warning() {
    let twice = Secret::new(format!("{SECRET}\n").as_bytes()).to_base64();
    let (keys, diagnostics) =
        load_text(format!("hmac-sha256:a:c2hvcnQ=\nhmac-sha256:b:{}", *twice));
    assert_eq!(keys.iter().len(), 2);
    assert!(
        diagnostics.warnings[0]
            .ends_with(":1: the secret of key a is short: 5 octets, where 32 are advised")
    );
    assert!(
        diagnostics.warnings[1].ends_with(":2: the secret of key b looks base64-encoded twice")
    );
}

#[test]
fn a_mounted_secret_is_read_through_its_links_only() {
    let mount = tempfile::tempdir().unwrap();
    for (folder, key) in [("..2026_old", "revoked"), ("..2026_new", "current")] {
        fs::create_dir(mount.path().join(folder)).unwrap();
        fs::write(mount.path().join(folder).join("k"), format!("hmac-sha256:{key}:{SECRET}"))
            .unwrap();
    }
    symlink("..2026_new", mount.path().join("..data")).unwrap();
    symlink("..data/k", mount.path().join("k")).unwrap();
    let keys =
        load(&[mount.path().into()], AllowedAlgorithms::default(), &mut Diagnostics::default());
    assert_eq!(keys.iter().map(|key| &key.name).collect::<Vec<_>>(), [&name("current")]);
}

/// Loads a folder of `files`, each a name and a text with `$` for the secret.
fn load_folder(files: &[(&str, &str)]) -> (Keys, Diagnostics) {
    let folder = tempfile::tempdir().unwrap();
    for (file, text) in files {
        fs::write(folder.path().join(file), text.replace('$', SECRET)).unwrap();
    }
    let mut diagnostics = Diagnostics::default();
    (load(&[folder.path().into()], AllowedAlgorithms::default(), &mut diagnostics), diagnostics)
}

#[test]
fn a_key_in_three_files_loads_beside_whole_key_files() {
    let (keys, diagnostics) = load_folder(&[
        ("name", "a.test.\n"),
        ("algorithm", "hmac-sha512"),
        ("secret", "$\n"),
        ("tsig.key", "key a.test { algorithm hmac-sha512; secret \"$\"; };"),
        ("other", "hmac-sha256:b.test:$"),
    ]);
    assert!(diagnostics.errors.is_empty() && diagnostics.warnings.is_empty(), "{diagnostics:?}");
    assert_eq!(keys.iter().len(), 2);
    assert_eq!(*keys.get(&name("a.test")).unwrap().material.to_base64(), SECRET);
}

#[test]
fn a_whole_key_file_may_have_the_name_of_a_part() {
    for text in SAMPLES {
        let (keys, diagnostics) = load_folder(&[("name", text), ("secret", "hmac-sha256:b:$")]);
        assert!(diagnostics.errors.is_empty() && keys.iter().len() == 2, "{text}: {diagnostics:?}");
    }
}

#[test]
fn an_error_in_a_key_of_three_files_names_the_file_and_not_the_secret() {
    for (files, expected) in [
        (&[("name", "a"), ("secret", "$")][..], "there is no file algorithm"),
        (&[("name", "a"), ("algorithm", "hmac-sha256")], "there is no file secret"),
        (&[("name", "a..b"), ("algorithm", "hmac-sha256"), ("secret", "$")], "/name: "),
        (&[("name", "a"), ("algorithm", "$"), ("secret", "$")], "/algorithm: "),
        (&[("name", "a"), ("algorithm", "hmac-sha256"), ("secret", "$!")], "/secret: "),
        (&[("name", "a"), ("algorithm", "hmac-sha256"), ("secret", "")], "/secret: "),
        (&[("name", "$"), ("algorithm", "hmac-sha256"), ("secret", "a")], "are the two swapped?"),
        (&[("name", "a"), ("algorithm", "hmac-md5"), ("secret", "$")], "hmac-md5 is off"),
        (&[("secret", "$")], "this is a secret alone"),
    ] {
        let (keys, Diagnostics { errors, .. }) = load_folder(files);
        assert_eq!((keys.iter().len(), errors.len()), (0, 1), "{files:?}: {errors:?}");
        assert!(errors[0].contains(expected) && !errors[0].contains("erb7"), "{errors:?}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_formatted_key_loads_with_the_same_secret(label in prop::collection::vec(any::<u8>(), 1..20), secret in prop::collection::vec(any::<u8>(), 1..80)) {
        let name = name(&label.iter().map(|octet| format!("\\{octet:03}")).collect::<String>());
        let key = Key::new(&name, Algorithm::DEFAULT, Secret::new(&secret));
        let (keys, _) = load_text(KeyFormat::Bind.render(&key).unwrap().as_bytes());
        prop_assert_eq!(keys.get(&name).unwrap().material.secret().unwrap().expose(), secret);
    }
}
