//! Reads `[tkey]`, which says which key agreements the proxy offers.

use super::table::SettingsTable;
use super::values;
use crate::key::gss::Acceptor;
use crate::tkey::{Decrypter, MAX_DOMAIN_LEN, TkeyMethod, TkeySettings};
use crate::wire::Name;

pub(super) fn read(section: &mut SettingsTable<'_>) -> TkeySettings {
    let default = TkeySettings::default();
    let has_rsa_key = section.has("rsa_key_file");
    let has_keytab = section.has("keytab");
    let lifetime = values::duration("1s", "365d");
    let mut settings = TkeySettings {
        domain: section.get("domain", domain).unwrap_or_else(host_name),
        methods: section.list("modes", values::one_of).unwrap_or(default.methods),
        max_lifetime: section.get("max_lifetime", lifetime).unwrap_or(default.max_lifetime),
        key_wrap: section.list("key_wrap", values::one_of).unwrap_or_default(),
        rsa_key: section.file("rsa_key_file", Decrypter::from_pem),
        acceptor: section.open_file("keytab", Acceptor::new),
        trust: None,
        announce_deletions: section
            .get("announce_deletions", values::boolean)
            .unwrap_or(default.announce_deletions),
    };
    let can_decrypt = has_rsa_key || !settings.key_wrap.is_empty();
    if settings.methods.contains(&TkeyMethod::ResolverAssigned) && !can_decrypt {
        section.error("modes", "resolver-assigned needs tkey.rsa_key_file or tkey.key_wrap");
    }
    match (settings.methods.contains(&TkeyMethod::Gss), has_keytab) {
        (true, false) => section.error("modes", "gss needs tkey.keytab"),
        (false, true) => settings.methods.push(TkeyMethod::Gss),
        _ => {}
    }
    settings
}

fn domain(text: &str) -> Result<Name, &'static str> {
    let name: Name = text.parse()?;
    match name.as_wire().len() {
        ..=MAX_DOMAIN_LEN => Ok(name.to_lowercase()),
        _ => Err("the name is over 206 octets, which leaves no room for a key's own label"),
    }
}

/// The default of `tkey.domain`: the host's name, or `tsig-proxy` if that is not usable.
fn host_name() -> Name {
    let host = domain(&rustix::system::uname().nodename().to_string_lossy());
    host.or_else(|_| domain("tsig-proxy")).unwrap_or_else(|_| Name::root())
}
