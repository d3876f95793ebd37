//! `[[egress]]` and `[kx]`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::known::Known;
use super::section::Section;
use super::{receives, values};
use crate::gss::Initiator;
use crate::key::Algorithm;
use crate::key::file::pair;
use crate::policy::Networks;
use crate::proxy::{Keying, Outlet, Remote};
use crate::tkey::kx::Trust;
use crate::tkey::resolver::{Plan, Proposal};
use crate::tkey::{self, Bootstrap, Credential, Curve, Method};
use crate::wire::Type;

/// Each has a thread and nine sockets.
const MAX_ENTRIES: usize = 256;

/// The part of an entry that needs a restart.
#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    pub listen: SocketAddr,
    pub timeout: Duration,
}

pub(super) fn read(
    root: &mut Section<'_>,
    known: &Known<'_>,
    has_trust: bool,
) -> (Vec<Listener>, Vec<Arc<Outlet>>) {
    let sections = root.sections("egress");
    if sections.len() > MAX_ENTRIES {
        root.error("egress", "there are over 256 entries");
    }
    let (mut listeners, mut outlets) = (Vec::<Listener>::new(), Vec::new());
    for mut section in sections {
        let timeout = section.get("timeout", values::duration("50ms", "1m"));
        let Some(outlet) = outlet(&mut section, known) else { continue };
        let listen = outlet.listen;
        if listen.port() == 0 || listeners.iter().any(|other| other.listen == listen) {
            section.error("listen", "each entry needs a port of its own");
        }
        match &outlet.remote {
            Remote::Address(server) if receives(&listen, server) => {
                section.error("server", "the entry itself listens there")
            }
            Remote::Kx(..) if !has_trust => {
                section.error("via_kx", "it needs kx.resolver and kx.trust_anchor_file")
            }
            Remote::Kx(..) if matches!(outlet.keying, Keying::Fixed(_)) => {
                section.error("via_kx", "it needs negotiate")
            }
            _ => {}
        }
        listeners.push(Listener { listen, timeout: timeout.unwrap_or(Duration::from_secs(2)) });
        outlets.push(Arc::new(outlet));
    }
    (listeners, outlets)
}

fn outlet(section: &mut Section<'_>, known: &Known<'_>) -> Option<Outlet> {
    let listen = section.require("listen", values::address);
    let from = section.filled_list("from", str::parse::<Networks>).map(Networks::from_iter);
    if from.is_none() && listen.is_some_and(|listen| !listen.ip().is_loopback()) {
        section.warn("listen", "without from, only loopback clients are served");
    }
    if section.has("server") == section.has("via_kx") {
        section.error("server", "give either server or via_kx");
    }
    let remote = section.get("server", values::remote).or(section.get("via_kx", values::kx_host));
    let keying = keying(section, known, remote.as_ref());
    Some(Outlet {
        listen: listen?,
        from: from.unwrap_or_else(Networks::loopback),
        remote: remote?,
        keying: keying?,
    })
}

/// A setting that the mode does not read is reported as unknown.
fn keying(section: &mut Section<'_>, known: &Known<'_>, remote: Option<&Remote>) -> Option<Keying> {
    let negotiates = section.has("negotiate");
    let method = section.get("negotiate", values::one_of::<Method>);
    if !negotiates {
        section.insist("key");
        return known.get(section, "key").map(Keying::Fixed);
    }
    let lifetime = section
        .get("lifetime", values::duration("2s", "365d"))
        .unwrap_or(Duration::from_secs(3600));
    let bootstrap = match method {
        Some(Method::Gss) => {
            section.insist("keytab");
            if let Some(Remote::Address(_)) = remote {
                section.insist("service");
            }
            let keytab =
                section.opened("keytab", |path| Initiator::check(path).map(|()| path.into()));
            Bootstrap::Kerberos {
                service: section.get("service", str::parse),
                keytab,
                name: None,
                lifetime,
            }
        }
        _ => signed(section, known, method, lifetime)?,
    };
    Some(Keying::Negotiated(Box::new(bootstrap)))
}

fn signed(
    section: &mut Section<'_>,
    known: &Known<'_>,
    method: Option<Method>,
    lifetime: Duration,
) -> Option<Bootstrap> {
    if section.has("key") == section.has("sig0_key_file") {
        section.error("key", "give either key or sig0_key_file");
    }
    let findings = section.findings;
    let server_keys = section.paths("server_key_files");
    let server_keys: Vec<_> = server_keys
        .iter()
        .flat_map(|path| tkey::public_keys(path, &mut findings.borrow_mut()))
        .collect();
    let private = section
        .path("sig0_key_file")
        .and_then(|path| pair::private_key(&path, &mut findings.borrow_mut()));
    let sig0 = private.map(|key| Credential::sig0(key, &server_keys));
    if let Some(None) = sig0 {
        section.error(
            "server_key_files",
            "under SIG(0), this must give the key that the server signs with",
        );
    }
    let credential = known.get(section, "key").map(Credential::Tsig).or(sig0.flatten());
    let algorithm = section.get("algorithm", str::parse).unwrap_or(Algorithm::DEFAULT);
    let wrap = section.get("wrap", values::one_of);
    let plan = Plan::new(method?, Curve::P256, wrap, &server_keys)
        .map_err(|error| section.error("negotiate", error));
    Some(Bootstrap::Signed(
        credential?,
        Proposal { name: None, algorithm, lifetime, plan: plan.ok()?, on_behalf_of: None },
    ))
}

pub(super) fn trust(mut section: Section<'_>) -> Option<Arc<Trust>> {
    if section.has("resolver") || section.has("trust_anchor_file") {
        section.insist("resolver");
        section.insist("trust_anchor_file");
    }
    let (resolver, path) =
        (section.get("resolver", values::server), section.path("trust_anchor_file")?);
    let anchors = pair::public_keys(&path, Type::DNSKEY, &mut section.findings.borrow_mut());
    if anchors.is_empty() {
        section.error("trust_anchor_file", "it has no DNSKEY record");
    }
    Some(Arc::new(Trust {
        resolver: resolver?,
        anchors: anchors.into_iter().map(|(_, key)| key).collect(),
    }))
}
