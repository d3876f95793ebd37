//! Reads the `[[egress]]` entries and the `[kx]` table. Start at [`read`].

use std::sync::Arc;
use std::time::Duration;

use super::known::KnownKeys;
use super::table::SettingsTable;
use super::upstream::GATE_TIMEOUT;
use super::{receives, tls, values};
use crate::key::Algorithm;
use crate::key::file::pair;
use crate::key::gss::Initiator;
use crate::policy::Networks;
use crate::proxy::{EgressConfig, KeySource, RemoteServer, SidePortUrl, TokenSource};
use crate::tkey::kx::KxTrust;
use crate::tkey::resolver::{MethodParameters, Proposal};
use crate::tkey::{self, ClientCredential, Curve, NegotiationSettings, TkeyMethod};
use crate::util::{Fallible, text};
use crate::wire::Type;

/// The most egress entries. Each entry takes a thread and nine sockets.
const MAX_ENTRIES: usize = 256;

/// The default time for each step of finding a remote server and a key for it.
const SETUP_TIMEOUT: Duration = Duration::from_secs(2);

/// The default lifetime to ask for a negotiated or exchanged key.
const KEY_LIFETIME: Duration = Duration::from_secs(3600);

/// Reads every entry. `has_trust` is whether `[kx]` is set.
pub(super) fn read(
    root: &mut SettingsTable<'_>,
    known: &KnownKeys<'_>,
    has_trust: bool,
) -> Vec<Arc<EgressConfig>> {
    let sections: Vec<_> = root.sections("egress").collect();
    if sections.len() > MAX_ENTRIES {
        root.error("egress", "there are over 256 entries");
    }
    let mut egress_configs = Vec::<Arc<EgressConfig>>::new();
    for mut section in sections {
        let Some(egress_config) = egress_config(&mut section, known) else { continue };
        let listen = egress_config.listen;
        if listen.port() == 0 || egress_configs.iter().any(|other| other.listen == listen) {
            section.error("listen", "each entry needs a port of its own");
        }
        match &egress_config.remote {
            RemoteServer::Address(server) if receives(&listen, server) => {
                section.error("server", "the entry itself listens there")
            }
            RemoteServer::Kx(..) if !has_trust => {
                section.error("via_kx", "it needs kx.resolver and kx.trust_anchor_file")
            }
            RemoteServer::Kx(..) if matches!(egress_config.key_source, KeySource::Fixed(_)) => {
                section.error("via_kx", "it needs negotiate or exchange_url")
            }
            _ => {}
        }
        egress_configs.push(Arc::new(egress_config));
    }
    egress_configs
}

fn egress_config(section: &mut SettingsTable<'_>, known: &KnownKeys<'_>) -> Option<EgressConfig> {
    let timeout = section.get("timeout", values::duration("50ms", "1m"));
    section.require_present("listen");
    let listen = section.get("listen", values::address);
    let from = section.non_empty_list("from", str::parse::<Networks>).map(Networks::from_iter);
    if from.is_none() && listen.is_some_and(|listen| !listen.ip().is_loopback()) {
        section.warn("listen", "without from, only loopback clients are served");
    }
    if section.has("server") == section.has("via_kx") {
        section.error("server", "give either server or via_kx");
    }
    let uses_tls = section.flag("tls");
    let tls = uses_tls.then(|| tls::client(section)).flatten().map(Arc::new);
    let with_port = |text: &str| if uses_tls { values::with_tls_port(text) } else { text.into() };
    let remote = section.get("server", |text| values::remote(&with_port(text)));
    let remote = remote.or(section.get("via_kx", |text| values::kx_host(&with_port(text))));
    let source = section.get("source", values::source);
    if let (Some(source), Some(RemoteServer::Address(server))) = (source, &remote)
        && source.is_ipv4() != server.is_ipv4()
    {
        section.error("source", "source and server must both be IPv4 or both be IPv6");
    }
    let local_key = known.get(section, "local_key");
    let key_source = key_source(section, known, remote.as_ref());
    Some(EgressConfig {
        listen: listen?,
        from: from.unwrap_or_else(Networks::loopback),
        local_key,
        remote: remote?,
        source,
        tls,
        key_source: key_source?,
        timeout: timeout.unwrap_or(GATE_TIMEOUT),
        setup_timeout: timeout.unwrap_or(SETUP_TIMEOUT),
    })
}

/// Reads how an entry gets its key. A setting that its mode does not read is reported as unknown.
fn key_source(
    section: &mut SettingsTable<'_>,
    known: &KnownKeys<'_>,
    remote: Option<&RemoteServer>,
) -> Option<KeySource> {
    let negotiates = section.has("negotiate");
    let exchanges = section.has("exchange_url");
    let method = section.get("negotiate", values::one_of::<TkeyMethod>);
    let url = section.get("exchange_url", str::parse);
    if !negotiates && !exchanges {
        section.require_present("key");
        return known.get(section, "key").map(KeySource::Fixed);
    }
    let lifetime = section.get("lifetime", values::duration("2s", "365d")).unwrap_or(KEY_LIFETIME);
    if exchanges {
        if negotiates {
            section.error("negotiate", "give either negotiate or exchange_url");
        }
        return Some(KeySource::Exchanged(Box::new(token_source(section, url, lifetime)?)));
    }
    let negotiation = if method == Some(TkeyMethod::Gss) {
        section.require_present("keytab");
        if let Some(RemoteServer::Address(_)) = remote {
            section.require_present("service");
        }
        let keytab = section.open_file("keytab", |it| Initiator::check(it).map(|()| it.into()));
        let service = section.get("service", str::parse);
        NegotiationSettings::Kerberos { service, keytab, name: None, lifetime }
    } else {
        signed(section, known, method, lifetime)?
    };
    Some(KeySource::Negotiated(Box::new(negotiation)))
}

/// Reads the settings of an entry that buys its keys with a token.
fn token_source(
    section: &mut SettingsTable<'_>,
    url: Option<SidePortUrl>,
    lifetime: Duration,
) -> Option<TokenSource> {
    section.require_present("token_file");
    // The token is read for each exchange, so its rotation needs no reload.
    let token_file = section.unwatched_path("token_file");
    let ca_file = section.open_file("exchange_ca_file", |path| {
        tls::certificates(&text::read(path, text::SMALL_FILE)?)?;
        Fallible::Ok(path.to_owned())
    });
    let allows_http = section.flag("allow_http");
    let url = url?;
    if url.leaves_host_in_clear() && !allows_http {
        let what = "the token and the key would cross the network in the clear; use https, or set \
            allow_http";
        section.error("exchange_url", what);
    }
    if ca_file.is_some() && !url.is_https() {
        section.error("exchange_ca_file", "it is of no use, as exchange_url is not https");
    }
    Some(TokenSource { url, token_file: token_file?, ca_file, lifetime, name: None })
}

/// Reads the settings of a negotiation whose queries are signed with TSIG or SIG(0).
fn signed(
    section: &mut SettingsTable<'_>,
    known: &KnownKeys<'_>,
    method: Option<TkeyMethod>,
    lifetime: Duration,
) -> Option<NegotiationSettings> {
    if section.has("key") == section.has("sig0_key_file") {
        section.error("key", "give either key or sig0_key_file");
    }
    let mut server_keys = Vec::new();
    for path in section.paths("server_key_files") {
        server_keys.extend(tkey::public_keys(&path, &mut section.diagnostics()));
    }
    let sig0_file = section.path("sig0_key_file");
    let private = sig0_file.and_then(|path| pair::private_key(&path, &mut section.diagnostics()));
    let sig0 = private.map(|key| ClientCredential::sig0(key, &server_keys));
    if let Some(None) = sig0 {
        let what = "under SIG(0), this must give the key that the server signs with";
        section.error("server_key_files", what);
    }
    let credential = known.get(section, "key").map(ClientCredential::Tsig).or(sig0.flatten());
    let algorithm = section.get("algorithm", str::parse).unwrap_or(Algorithm::DEFAULT);
    let wrap = section.get("wrap", values::one_of);
    let method = MethodParameters::new(method?, Curve::P256, wrap, &server_keys);
    let method = method.map_err(|error| section.error("negotiate", error)).ok()?;
    let proposal = Proposal { name: None, algorithm, lifetime, method, on_behalf_of: None };
    Some(NegotiationSettings::Signed(credential?, proposal))
}

/// Reads `[kx]`. There is no result if it is not set.
pub(super) fn trust(mut section: SettingsTable<'_>) -> Option<Arc<KxTrust>> {
    section.require_together("resolver", "trust_anchor_file");
    let resolver = section.get("resolver", values::server);
    let path = section.path("trust_anchor_file")?;
    let anchors = pair::public_keys(&path, Type::DNSKEY, &mut section.diagnostics());
    if anchors.is_empty() {
        section.error("trust_anchor_file", "it has no DNSKEY record");
    }
    let anchors = anchors.into_iter().map(|(_, key)| key).collect();
    Some(Arc::new(KxTrust { resolver: resolver?, anchors }))
}
