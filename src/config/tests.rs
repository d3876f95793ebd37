use std::fs;

use super::*;
use crate::text::Diagnostics;

const KEY: &str = "hmac-sha256:k:3q2+7//erb7v3q2+796tvu/erb7v3q2+796tvu/erb4=";

pub fn load_with(
    text: &str,
    env: &[(&str, &str)],
    flags: Vec<SettingFlag>,
) -> (Option<LoadedSettings>, Diagnostics) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("keys"), KEY).unwrap();
    fs::write(folder.path().join("c.toml"), text).unwrap();
    let env = env.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    SettingsSources { file: Some(folder.path().join("c.toml")), env, flags }.load()
}

#[test]
fn flags_beat_the_environment_which_beats_the_file() {
    let file = "workers = 3\nlisten = ['127.0.0.1:1']\n[upstream]\naddress = '127.0.0.1:2'";
    let env = [
        ("TSIG_PROXY_LISTEN", "[::1]:3, 127.0.0.1:3"),
        ("TSIG_PROXY_UPSTREAM__ADDRESS", "127.0.0.1:4"),
    ];
    let flags = vec![SettingFlag {
        name: "--upstream",
        setting: "upstream.address",
        values: vec!["::1".into()],
    }];
    let config = load_with(file, &env, flags).0.unwrap().config;
    assert_eq!(config.workers, 3);
    assert_eq!(config.listen, ["[::1]:3".parse().unwrap(), localhost(3)]);
    assert_eq!(config.upstream.address, "[::1]:53".parse().unwrap());
}

#[test]
fn what_kubernetes_injects_is_no_setting() {
    let env = [
        ("TSIG_PROXY_SERVICE_HOST", "10.0.0.1"),
        ("TSIG_PROXY_PORT", "udp://10.0.0.1:53"),
        ("TSIG_PROXY_PORT_53_UDP_ADDR", "10.0.0.1"),
        ("TSIG_PROXY_HTTP_SERVICE_PORT", "9530"),
    ];
    let (loaded, diagnostics) = load_with("", &env, Vec::new());
    assert!(loaded.is_some() && diagnostics.warnings.is_empty(), "{diagnostics:?}");
}

#[test]
fn a_misspelled_variable_is_noticed() {
    let env = [("TSIG_PROXY_UPSTREAM_ADDRESS", "::1"), ("TSIG_PROXY_UPSTREAM__ADRESS", "::1")];
    let (_, diagnostics) = load_with("", &env, Vec::new());
    assert!(diagnostics.warnings[0].starts_with("TSIG_PROXY_UPSTREAM_ADDRESS: ignored"));
    assert_eq!(
        diagnostics.errors,
        ["TSIG_PROXY_UPSTREAM__ADRESS: upstream.adress: unknown setting; did you mean address?"]
    );
}

#[test]
fn every_error_is_reported_with_its_line() {
    let file = "workers = 0
        [upstream]
        key = 'missing'
        timeout = 2
        [keys]
        files = ['keys']
        [unsigned]
        update = [
          '10.1.2.3/8',
        ]
        [[grant]]
        allow = ['updates']
        names = ['a*.test']
        types = ['ANY']
        zones = []
        form = ['private']";
    let (loaded, diagnostics) = load_with(file, &[], Vec::new());
    assert!(loaded.is_none());
    let expected = [
        ":1: workers: expected a whole number",
        ":3: upstream.key: no key of this name",
        ":4: upstream.timeout: expected a duration",
        ":9: unsigned.update: it has host bits set; write 10.0.0.0/8 or 10.1.2.3",
        ":11: grant.identity: this setting is required",
        ":12: grant.allow: expected one of update, transfer",
        ":13: grant.names: * can only be",
        ":14: grant.types: not a type that a zone can hold",
        ":15: grant.zones: the list is empty",
        ":16: grant.form: unknown setting; did you mean from?",
    ];
    for expected in expected {
        assert!(
            diagnostics.errors.iter().any(|error| error.contains(expected)),
            "{expected}: {diagnostics:#?}"
        );
    }
    assert_eq!(diagnostics.errors.len(), expected.len());
}

#[test]
fn an_upstream_that_is_the_proxy_itself_is_refused() {
    for listen in ["127.0.0.1:53", "0.0.0.0:53", "[::]:53"] {
        let (_, diagnostics) = load_with(&format!("listen = ['{listen}']"), &[], Vec::new());
        assert!(diagnostics.errors[0].contains("requests would loop"), "{listen}");
    }
}

#[test]
fn a_key_file_given_as_the_configuration_is_not_quoted() {
    let (_, diagnostics) = load_with(KEY, &[], Vec::new());
    assert!(
        diagnostics.errors[0].contains(":1: not valid TOML")
            && !diagnostics.errors[0].contains("erb7"),
        "{diagnostics:?}"
    );
}
