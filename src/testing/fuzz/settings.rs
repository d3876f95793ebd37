//! The fuzz targets for what operators and the store write: settings, and stored keys.

use crate::config::SettingsSources;
use crate::key::Secret;
use crate::key::table::StoreKind;
use crate::policy::GrantSpec;
use crate::proxy::{AccessQuestion, Proxy, RequestKind};
use crate::store::Backup;
use crate::util::time::Timestamp;
use crate::wire::Type;

const KEYS: &str = "hmac-sha256:client:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";

/// Checks that settings load or have errors, that each grant reads back as it prints, and that
/// `explain` has an answer for them. The first line is a name to ask about.
pub(super) fn settings(input: &[u8]) {
    thread_local! {
        static FOLDER: tempfile::TempDir = {
            let folder = tempfile::tempdir().unwrap();
            std::fs::write(folder.path().join("keys"), KEYS).unwrap();
            std::fs::write(folder.path().join("token"), KEYS).unwrap();
            folder
        };
    }
    let text = String::from_utf8_lossy(input);
    let Some((name, text)) = text.split_once('\n').filter(|(_, text)| !may_leave_folder(text))
    else {
        return;
    };
    let file = FOLDER.with(|folder| folder.path().join("settings"));
    std::fs::write(&file, text).unwrap();
    let (loaded, diagnostics) = SettingsSources { file: Some(file), ..Default::default() }.load();
    assert_eq!(loaded.is_some(), diagnostics.errors.is_empty());
    let Some(loaded) = loaded else { return };

    let printed = |spec: &GrantSpec| serde_json::to_string(spec).unwrap();
    for spec in loaded.rules.policy.grants.iter().map(GrantSpec::from) {
        assert_eq!(printed(&(&spec.parse().unwrap()).into()), printed(&spec));
    }
    let proxy = Proxy::new(loaded.rules, StoreKind::None);
    for action in
        [RequestKind::Update, RequestKind::Recursion, RequestKind::Transfer, RequestKind::Delegate]
    {
        for identity in [None, "client".parse().ok(), name.parse().ok()] {
            let name = name.parse().ok();
            let rtype = (action == RequestKind::Update).then_some(Type::PTR);
            let question = AccessQuestion { identity, action, name, rtype, ..Default::default() };
            if question.check().is_ok() {
                let explanation =
                    proxy.explain(question, crate::proxy::TableKnowledge::Live, Timestamp(1 << 31));
                assert!(!explanation.question.to_string().contains(char::is_control));
            }
        }
    }
}

/// Whether a setting could name a file outside the target's folder. A network's prefix cannot.
fn may_leave_folder(text: &str) -> bool {
    let is_prefix = |(at, _)| text[..at].ends_with(|c: char| c.is_ascii_digit() || c == ':');
    !text.match_indices('/').all(is_prefix)
        || ["..", "\\u", "\\U", "\\x", "\\\n", "\\ ", "\\\t", "\r", "\0", "\u{1a}", "\u{feff}"]
            .iter()
            .any(|part| text.contains(part))
}

pub(super) fn settings_seeds() -> Vec<Vec<u8>> {
    let gate = "a.example.test\nlisten = ['127.0.0.1:53']\nkeys.files = ['keys']\n\
        [upstream]\naddress = ['bind:53', '[::1]:5353']\nkey = 'client'\ntimeout = '2s'\n\
        [unsigned]\ntransfer = ['10.0.0.0/8', 'private']\n\
        [[grant]]\nidentity = 'cl*'\nallow = ['update', 'delegate']\nzones = ['*.test']\n\
        names = ['_a.*.self', '*']\nexcept_types = ['DS']\ntargets = ['self']\n\
        [[grant]] # unsigned\nunsigned = true\nfrom = ['any']\nallow = ['transfer']\n\
        [[http.token]]\nname = 'a'\nfile = 'token'\naccess = 'write'\nkeys = ['a-*']\nzones = ['a']\n\
        [[egress]]\nlisten = '127.0.0.1:54'\nserver = '192.0.2.1'\nkey = 'client'\n";
    let in_place = "host/a.test@R\nkeys = { files = ['keys'], passthrough = ['*.test'] }\n\
        upstream.authorizes = true\nupstream.client_address = 'proxy-v2'\nlimits.transfers = 4\n\
        grant = [{ identity = 'host@*', allow = ['recursion'], require_tls = true }]\n";
    vec![gate.into(), in_place.into()]
}

/// Checks that stored keys and revocations are read or refused, and that what is read survives a
/// backup. The input is both a backup file and the text inside one.
pub(super) fn stored_keys(input: &[u8]) {
    let key = Secret::new(&[7; 32]);
    assert!(Backup::open(input, &key).is_err());
    let Some(backup) = Backup::parse(input) else { return };
    let again = Backup::open(&backup.seal(&key).unwrap(), &key).unwrap();
    assert_eq!(again.revocations.len(), backup.revocations.len());
    assert!(
        again
            .keys
            .iter()
            .map(|it| &it.key.material)
            .eq(backup.keys.iter().map(|it| &it.key.material))
    );
}

pub(super) fn stored_key_seeds() -> Vec<Vec<u8>> {
    let short = "AAAAAAAAAAAAAAAAAAAAAA==";
    let long = "AAAAAAAAAAAAAAAAAAAAAAAAAAA=";
    let key = |origin: String| {
        format!(
            r#"key a.test {{"id":1,"rotations":0,"algorithm":"hmac-sha256","secret":"{long}","identity":"a","root_kind":"api","root":"{short}","inception":1,"expiration":9,"origin":{origin}}}"#
        )
    };
    let seeds = [
        key(format!(
            r#"{{"api":{{"grants":[{{"allow":["update"],"names":["*.self"]}}],"old_secrets":[{{"secret":"{long}","root":"{short}","until":5}}]}}}}"#
        )),
        key(format!(
            r#"{{"tkey":{{"mode":6,"remote":"::1","lineage":{{"ancestors":[[1,2]],"depth":1}},"request":"{long}","data":"","server_key":""}}}}"#
        )),
        r#"revocation 1 {"name":"a","id":1,"at":2,"scope":{"permanent":{"successors":{"ancestor":1,"depth":0}}}}"#.into(),
    ];
    assert!(seeds.iter().all(|seed| Backup::parse(seed.as_bytes()).is_some()));
    let file = Backup::parse(b"").unwrap().seal(&Secret::new(&[8; 32])).unwrap();
    seeds.into_iter().map(Vec::from).chain([file]).collect()
}
