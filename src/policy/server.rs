//! What the proxy knows of the server's own keys and zones.

use std::net::IpAddr;
use std::sync::Arc;

use super::key_rights::KeyRights;
use super::views::ServerViews;
use super::zone_roles::ZoneRoles;
use super::{Identity, Operation};
use crate::named::{Acl, KeyReferences, ListenStatement, Locality, Requester};
use crate::wire::Name;

/// The part of the server's configuration that bears on how requests are forwarded.
#[derive(Default)]
pub struct ServerProfile {
    /// Whether the server has the proxy's clock, and the proxy has the server's own definition of
    /// each key. A signature that is too old or too short for the proxy is then so for the server.
    pub has_same_clock_and_keys: bool,
    /// The keys that both the server and the proxy hold, by the identity that each gives.
    pub shared_keys: foldhash::HashMap<Identity, Name>,
    /// The keys that the server holds, and that the proxy leaves for it to verify.
    pub server_only_keys: foldhash::HashSet<Name>,
    /// The one of those that `nsupdate -l` uses, if the proxy has not read its secret.
    pub unread_session_key: Option<Name>,
    /// Whether the server may hold keys that neither list has, as not all of `named.conf` is known.
    pub has_unlisted_keys: bool,
    /// The key that `nsupdate -l` uses, if any zone accepts it.
    pub session_key: Option<Name>,
    /// Whether the server itself agrees on keys by Diffie-Hellman.
    pub negotiates_keys: bool,
    pub key_references: KeyReferences,
    pub zone_roles: ZoneRoles,
    /// Whether the server forwards every update to a primary that is behind a proxy with the same
    /// keys and grants. That proxy narrows updates and guards against replays.
    pub forwards_updates_to_proxy: bool,
    /// A zone that the server serves, to ask about in probes.
    pub probe_zone: Option<Name>,
    /// Where `named.conf` has the server listen. This is empty if the proxy does not have that
    /// file.
    pub listeners: Vec<ListenStatement>,
    /// The clients that the server does not answer at all.
    pub blackhole: Option<Arc<Acl>>,
    /// The longest UDP reply that the server sends, if `named.conf` is known.
    pub max_udp_size: Option<u16>,
    /// The server's views, if `named.conf` is known.
    pub views: Option<ServerViews>,
    /// What the server's keys may do, if `named.conf` is known and an `unsigned = true` grant needs that.
    pub key_rights: Option<KeyRights>,
    pub seen_addresses: SeenAddresses,
}

/// Which addresses of a client's update the server sees.
#[derive(Clone, Copy, Default)]
pub enum SeenAddresses {
    #[default]
    Neither,
    Client,
    /// The client's, and the one that the client asked.
    Both,
}

impl ServerProfile {
    /// Whether a request goes through a gate under its client's key, because it is between that
    /// client and the primary of a secondary zone. The primary does not know the upstream key.
    pub fn keeps_client_key(&self, operation: Operation, zone: &Name) -> bool {
        match operation {
            Operation::Update => self.zone_roles.is_secondary(zone) == Some(true),
            // Only a secondary has any use for a NOTIFY.
            Operation::Notify => self.zone_roles.is_secondary(zone) != Some(false),
            _ => false,
        }
    }

    /// Whether there is any sign that the server passes the updates of `zone` on to a primary.
    pub fn may_forward_updates_of(&self, zone: &Name) -> bool {
        self.forwards_updates_to_proxy || self.zone_roles.is_secondary(zone) != Some(false)
    }

    /// Whether a request with this operation is one that another proxy will verify again, at the primary.
    pub fn is_for_primarys_proxy(&self, operation: Operation) -> bool {
        self.forwards_updates_to_proxy && operation == Operation::Update
    }

    /// Whether the server would drop every request from `client`, whatever networks the server's
    /// host is on.
    pub fn ignores(&self, client: IpAddr) -> bool {
        let at = |locality| Requester { address: client.to_canonical(), locality, key: None };
        self.blackhole
            .as_ref()
            .is_some_and(|acl| Locality::ALL.into_iter().all(|locality| acl.admits(&at(locality))))
    }

    /// Whether both the server and the proxy hold a key of this name.
    pub fn shares(&self, key: &Name) -> bool {
        self.shared_keys.contains_key(&Identity::named(key))
    }
}
