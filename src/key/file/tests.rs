//! Tests of reading and writing key files.

use std::os::unix::fs::symlink;

use proptest::prelude::*;

use std::fs;

use super::*;
use crate::testing::{name, seeded};

/// A secret with two slashes in it, which outside quotes could be taken for a comment.
const SECRET: &str = "3q2+7//erb7v3q2+796tvu/erb7v3q2+796tvu/erb4=";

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
    ] {
        let (keys, diagnostics) = load_text(&text);
        assert!(
            diagnostics.errors.is_empty() && diagnostics.warnings.is_empty(),
            "{text}: {diagnostics:?}"
        );
        assert_eq!(keys.len(), 1, "{text}");
        assert_eq!(keys[&name("a.test")].material.to_string(), "hmac-sha256");
        assert_eq!(*keys[&name("a.test")].material.secret().unwrap().to_base64(), SECRET);
    }
}

#[test]
fn a_latin_1_comment_is_harmless() {
    let (keys, _) = load_text([b"# cl\xe9\nhmac-sha256:a:", SECRET.as_bytes()].concat());
    assert_eq!(keys.len(), 1);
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
        ("$", ":1: expected a BIND statement"),
        (" \n", "the file is empty"),
    ] {
        let (_, diagnostics) = load_text(text.replace('$', SECRET));
        assert!(diagnostics.errors[0].contains(expected), "{text}: {diagnostics:?}");
        assert!(!format!("{diagnostics:?}").to_lowercase().contains("erb7v3q2"), "{diagnostics:?}");
    }
}

#[test]
fn doubtful_secrets_load_with_a_warning() {
    let twice = Secret::new(format!("{SECRET}\n").as_bytes()).to_base64();
    let (keys, diagnostics) =
        load_text(format!("hmac-sha256:a:c2hvcnQ=\nhmac-sha256:b:{}", *twice));
    assert_eq!(keys.len(), 2);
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
    assert_eq!(keys.keys().collect::<Vec<_>>(), [&name("current")]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_formatted_key_loads_with_the_same_secret(label in prop::collection::vec(any::<u8>(), 1..20), secret in prop::collection::vec(any::<u8>(), 1..80)) {
        let name = name(&label.iter().map(|octet| format!("\\{octet:03}")).collect::<String>());
        let key = Key::new(&name, Algorithm::DEFAULT, Secret::new(&secret));
        let (keys, _) = load_text(format(&key).as_bytes());
        prop_assert_eq!(keys[&name].material.secret().unwrap().expose(), secret);
    }
}
