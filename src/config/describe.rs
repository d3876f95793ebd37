//! The settings in words.

use super::Config;
use crate::proxy::{Keying, Rules};
use crate::store::Settings as Store;

/// What the settings amount to, for `check` and the start-up log.
pub fn describe(config: &Config, rules: &Rules) -> Vec<String> {
    let upstream = config.upstream.address;
    let (keys, grants) = (rules.keyring.keys().len(), rules.policy.grants.iter().count());
    let mut lines = vec![
        match &rules.upstream_key {
            Some(key) => format!("verified requests go to {upstream} signed with key {}", key.name),
            None => format!("verified requests go to {upstream} without a signature"),
        },
        match (keys, grants) {
            (0, _) => "no keys are loaded from files".into(),
            (_, 0) => format!(
                "keys: {keys}; there is no [[grant]], so every key from keys.files may do everything"
            ),
            _ => format!("keys: {keys}, grants: {grants}; a key may do only what is granted"),
        },
    ];
    match rules.keyring.signers().count() {
        0 => {}
        signers => {
            lines.push(format!("SIG(0) keys: {signers}; a signer may do only what is granted"))
        }
    }
    let modes: Vec<_> = rules
        .tkey
        .methods
        .iter()
        .map(|method| method.mode().label())
        .chain(["delete", "ping"])
        .collect();
    lines.push(format!("TKEY modes: {}; key names end in {}", modes.join(", "), rules.tkey.domain));
    if rules.policy.gss_passthrough {
        lines.push("GSS-TSIG is left to the upstream, and no grant applies to it".into());
    }
    lines.extend(rules.outlets.iter().map(|outlet| {
        let key = match &outlet.keying {
            Keying::Fixed(key) => format!("key {}", key.name),
            Keying::Negotiated(_) => "negotiated keys".into(),
        };
        format!("requests to {} go to {} signed with {key}", outlet.listen, outlet.remote)
    }));
    lines.push(match &config.store {
        Store::Memory => {
            "there is no store, so negotiated keys end with the process and the API makes none"
                .into()
        }
        Store::Embedded(folder) => {
            format!("negotiated and API keys are kept in {}", folder.display())
        }
        Store::Shared(_) => "negotiated and API keys are shared through [store]".into(),
    });
    lines
}
