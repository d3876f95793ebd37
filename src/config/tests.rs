//! Tests of how settings are layered and how their errors are reported.

use std::collections::BTreeSet;
use std::fs;

use super::*;
use crate::util::text::Diagnostics;

const KEY: &str = "hmac-sha256:k:3q2+7//erb7v3q2+796tvu/erb7v3q2+796tvu/erb4=";

/// Loads a settings file with this `text`, beside a key file called `keys`.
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
    assert_eq!(config.listen, ["[::1]:3".parse().unwrap(), localhost(3)].map(Listener::from));
    assert_eq!(config.upstream.only_address(), "[::1]:53".parse().ok());
}

#[test]
fn what_kubernetes_injects_is_no_setting() {
    let env = [
        ("TSIG_PROXY_SERVICE_HOST", "10.0.0.1"),
        ("TSIG_PROXY_PORT", "udp://10.0.0.1:53"),
        ("TSIG_PROXY_PORT_53_UDP_ADDR", "10.0.0.1"),
        ("TSIG_PROXY_HTTP_SERVICE_PORT", "9530"),
    ];
    let (loaded, diagnostics) = load_with("# No settings.", &env, Vec::new());
    assert!(loaded.is_some() && diagnostics.warnings.is_empty(), "{diagnostics:?}");
}

#[test]
fn a_misspelled_variable_is_noticed() {
    let env = [("TSIG_PROXY_UPSTREAM_ADDRESS", "::1"), ("TSIG_PROXY_UPSTREAM__ADRESS", "::1")];
    let (_, diagnostics) = load_with("# No settings.", &env, Vec::new());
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

#[test]
fn an_empty_file_loads_with_a_warning() {
    let (loaded, diagnostics) = load_with(" \n", &[], Vec::new());
    assert!(loaded.unwrap().file_content == FileContent::Empty);
    assert!(diagnostics.warnings[0].contains("c.toml: the file is empty"), "{diagnostics:?}");
}

#[test]
fn an_error_names_the_layer_that_gave_the_value() {
    let file = "[limits]\ntransfers = 0\ndrain = 0\n[store]\n[[grant]]\nidentity = 'a'";
    let env = [
        ("TSIG_PROXY_LIMITS__DRAIN", "soon"),
        ("TSIG_PROXY_STORE__URL", "redis://a"),
        ("TSIG_PROXY_GRANT", "[{ identity = 'b' }]"),
    ];
    let flags =
        vec![SettingFlag { name: "--http", setting: "http.listen", values: vec!["x".into()] }];
    let (_, diagnostics) = load_with(file, &env, flags);
    let places = diagnostics.errors.iter().map(|error| {
        let (place, rest) = error.split_once(": ").unwrap();
        (place.rsplit('/').next().unwrap(), rest.split(':').next().unwrap())
    });
    let expected = [
        ("TSIG_PROXY_GRANT", "grant.allow"),
        ("c.toml:2", "limits.transfers"),
        ("TSIG_PROXY_LIMITS__DRAIN", "limits.drain"),
        ("--http", "http.listen"),
        ("c.toml:4", "store.encryption_key_file"),
    ];
    assert_eq!(places.into_iter().collect::<Vec<_>>(), expected);
}

/// The names that the loader offers in place of an unknown one at the end of `toml`.
fn known_after(toml: &str) -> Vec<String> {
    let (_, diagnostics) = load_with(&format!("{toml}\nno_such_name = 1"), &[], Vec::new());
    let hint = diagnostics
        .errors
        .iter()
        .find_map(|error| error.split_once("no_such_name: unknown setting; known here: "));
    hint.map_or(Vec::new(), |(_, names)| names.split(", ").map(String::from).collect())
}

/// The dotted name of every setting below the table `prefix`.
pub fn all_settings(prefix: &str) -> BTreeSet<String> {
    // Which settings an egress entry reads depends on how it gets its key.
    let modes =
        ["", "negotiate = 'ecdh'", "negotiate = 'gss'", "exchange_url = 'https://a'", "tls = true"];
    let headers = match prefix {
        "" => vec![String::new()],
        "egress" => modes.map(|mode| format!("[[egress]]\n{mode}")).into(),
        _ => vec![format!("[{prefix}]"), format!("[[{prefix}]]")],
    };
    let names: BTreeSet<_> = headers.iter().flat_map(|header| known_after(header)).collect();
    let with_children = names.into_iter().flat_map(|name| {
        let name = if prefix.is_empty() { name } else { format!("{prefix}.{name}") };
        Some(all_settings(&name)).filter(|below| !below.is_empty()).unwrap_or([name].into())
    });
    with_children.collect()
}

#[test]
fn the_reference_lists_exactly_the_settings_that_are_read() {
    let mut documented = BTreeSet::new();
    for section in include_str!("../../docs/settings.md").split("\n## ").skip(1) {
        let prefix = match section.lines().next().unwrap() {
            "Top level" => String::new(),
            table if table.starts_with("`[") => format!("{}.", table.trim_matches(['`', '[', ']'])),
            _ => continue,
        };
        let names = section.lines().filter_map(|row| row.strip_prefix("| `")?.split_once("` |"));
        documented.extend(names.map(|(name, _)| format!("{prefix}{name}")));
    }
    let read = all_settings("");
    assert!(read.len() > 60);
    assert_eq!(read.symmetric_difference(&documented).collect::<Vec<_>>(), Vec::<&String>::new());
}

#[test]
fn a_part_of_a_grant_that_can_never_match_gets_a_warning() {
    for (filters, expected) in [
        ("names = ['*.self', '_a.*.test']\nzones = ['test']\nexcept_names = ['_a.b.test']", ""),
        ("names = ['www']\nzones = ['a.test']", "www can never match: it is in none"),
        ("names = ['*.b.test']\nzones = ['a.test']", "*.b.test can never match"),
        ("names = ['self.a.test']", "only as the last label"),
        ("names = ['*.a.test']\nexcept_names = ['a.test']", "in none of the grant's names"),
        ("names = ['_a.*.test']\nexcept_names = ['*.test']", "except_names has all of it"),
        ("types = ['A']\nexcept_types = ['A']", "A can never match"),
        ("types = ['A']\ntargets = ['self']", "neither PTR nor SRV"),
    ] {
        let file = format!("[[grant]]\nidentity = '*.test'\nallow = ['update']\n{filters}");
        let (loaded, Diagnostics { warnings, .. }) = load_with(&file, &[], Vec::new());
        assert_eq!(warnings.len(), usize::from(!expected.is_empty()), "{filters}: {warnings:?}");
        assert!(loaded.is_some() && warnings.concat().contains(expected), "{warnings:?}");
    }
}

#[test]
fn an_unsigned_grant_needs_addresses_and_has_no_identity() {
    for (fields, expected) in [
        ("allow = ['transfer']", "add from"),
        ("allow = ['transfer']\nfrom = ['::1']\nidentity = 'k'", "either identity or unsigned"),
        ("allow = ['tkey']\nfrom = ['::1']", "need a client that signs"),
    ] {
        let file = format!("[[grant]]\nunsigned = true\n{fields}");
        let errors = load_with(&file, &[], Vec::new()).1.errors;
        assert!(errors.len() == 1 && errors[0].contains(expected), "{errors:?}");
    }
}

#[test]
fn an_egress_key_that_has_every_inbound_right_is_named() {
    let egress =
        "keys.files = ['keys']\n[[egress]]\nlisten = '127.0.0.1:1'\nserver = '::1'\nkey = 'k'";
    for (rest, warns) in [
        ("", true),
        ("negotiate = 'ecdh'", true),
        ("[[grant]]\nidentity = 'a'\nallow = ['update']", false),
    ] {
        let (loaded, diagnostics) = load_with(&format!("{egress}\n{rest}"), &[], Vec::new());
        assert!(loaded.is_some());
        assert_eq!(diagnostics.warnings.concat().contains("key k is used for egress"), warns);
    }
}
