//! Who may do what. When the proxy is a gate, these rules decide. In place, the server decides, and
//! these rules can only refuse more.
//!
//! Start at [`Policy::permit_unsigned`] and [`Policy::permit_signed`].

mod grant;
mod networks;
mod pattern;
mod server;
mod spec;

use std::fmt;
use std::net::IpAddr;

pub use grant::{Grant, Grants};
pub use networks::Networks;
pub use pattern::{Glob, NamePattern};
pub use server::ServerProfile;
pub use spec::{GrantFields, GrantSpec};

use crate::key::{AllowedAlgorithms, Identity, KeyOwner, RootKind};
use crate::wire::{Head, Message, Name, Opcode, Type};

/// The access rules of one configuration.
#[derive(Default)]
pub struct Policy {
    pub unsigned: UnsignedAccess,
    pub grants: Grants,
    /// The names of the keys that the server verifies itself.
    pub passthrough: Vec<Glob>,
    /// Whether GSS contexts are left for the server to negotiate and verify.
    pub gss_passthrough: bool,
    pub algorithms: AllowedAlgorithms,
    pub server: ServerProfile,
}

impl Policy {
    /// Decides a request that has no signature, by its client's address.
    pub fn permit_unsigned(
        &self,
        operation: Operation,
        client: IpAddr,
    ) -> Result<Permit<'_>, Denial> {
        let UnsignedAccess { query, recursion, transfer, update, notify, .. } = &self.unsigned;
        let lists: &[&Networks] = match operation {
            Operation::Query => &[query],
            Operation::Transfer => &[transfer],
            Operation::Update => &[update],
            Operation::Notify => &[notify],
            Operation::Other => &self.unsigned.lists(),
            Operation::Tkey if self.server.authorizes => &[query],
            Operation::Tkey => return Err(Denial::Unsigned(operation)),
        };
        match lists.iter().all(|list| list.contains(client)) {
            true => Ok(Permit { recursion: recursion.contains(client), upstream_key: None }),
            false => Err(Denial::Unsigned(operation)),
        }
    }

    /// Decides a request whose signature has verified. `own` are the grants that came with the
    /// owner's API key.
    pub fn permit_signed<'a>(
        &'a self,
        owner: &KeyOwner,
        own: &'a [Grant],
        operation: Operation,
        message: &Message<'_>,
        client: IpAddr,
    ) -> Result<Permit<'a>, Denial> {
        if self.server.authorizes {
            return self.grants.permit_strictly(&owner.identity, own, operation, message, client);
        }
        if self.grants.is_empty() && owner.root.kind == RootKind::File {
            return Ok(Permit { recursion: true, upstream_key: None });
        }
        let mut permit =
            self.grants.permit_with_key(&owner.identity, own, operation, message, client)?;
        permit.recursion |= self.unsigned.recursion.contains(client);
        Ok(permit)
    }

    /// Applies any grants that name `identity`, for a request that the server authorizes. Returns
    /// whether the request may use recursion.
    pub fn restrict(
        &self,
        identity: &Identity,
        operation: Operation,
        message: &Message<'_>,
        client: IpAddr,
    ) -> Result<bool, Denial> {
        if !self.grants.any_for(identity) {
            return Ok(true);
        }
        let permit = self.grants.permit(identity, &[], operation, message, client)?;
        Ok(permit.recursion || self.unsigned.recursion.contains(client))
    }

    /// Whether the proxy may refuse a request that the server would allow, when the server
    /// authorizes.
    pub fn restricts(&self) -> bool {
        !self.grants.is_empty() || !self.unsigned.is_open()
    }

    /// Whether a signature that the proxy cannot verify may get a request further than no signature
    /// would.
    pub fn has_passthrough(&self) -> bool {
        match self.server.authorizes {
            true => !self.unsigned.is_open(),
            false => self.gss_passthrough || !self.passthrough.is_empty(),
        }
    }

    /// The name of a passthrough key that is listed without a wildcard, to probe the server with.
    pub fn passthrough_sample(&self) -> Option<Name> {
        self.passthrough.iter().find_map(|glob| glob.literal()?.parse().ok())
    }

    /// Whether the key of this name is left for the server to verify.
    pub fn passes_through(&self, key: &Name) -> bool {
        self.server.server_only_keys.contains(key)
            || !self.passthrough.is_empty() && {
                let key = Identity::named(key);
                self.passthrough.iter().any(|glob| glob.matches(&key))
            }
    }
}

/// The networks that may do each thing with no key.
pub struct UnsignedAccess {
    pub query: Networks,
    pub recursion: Networks,
    pub transfer: Networks,
    pub update: Networks,
    pub notify: Networks,
    /// The names of the lists that the settings give. The others have their defaults.
    pub configured: Vec<&'static str>,
}

impl UnsignedAccess {
    /// Returns lists that refuse nobody, and so leave every decision to the server.
    pub fn open() -> Self {
        let any = Networks::any;
        Self { recursion: any(), transfer: any(), update: any(), notify: any(), ..Self::default() }
    }

    /// Whether every list allows every address.
    pub fn is_open(&self) -> bool {
        self.lists().into_iter().all(Networks::is_any)
    }

    pub fn lists(&self) -> [&Networks; 5] {
        [&self.query, &self.recursion, &self.transfer, &self.update, &self.notify]
    }
}

impl Default for UnsignedAccess {
    fn default() -> Self {
        Self {
            query: Networks::any(),
            recursion: Networks::private(),
            transfer: Networks::default(),
            update: Networks::default(),
            notify: Networks::default(),
            configured: Vec::new(),
        }
    }
}

/// The terms on which a request goes ahead.
pub struct Permit<'a> {
    /// Whether a query may reach the upstream's resolver and cache.
    pub recursion: bool,
    /// The key to sign with toward the server, in place of the default upstream key.
    pub upstream_key: Option<&'a Name>,
}

/// What a request would do, as far as permission goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Operation {
    Query,
    Transfer,
    Update,
    Notify,
    Tkey,
    /// A request with an unknown opcode or several questions. It could do anything, so it needs
    /// every right.
    Other,
}

impl Operation {
    pub fn of(head: &Head) -> Self {
        let qtype = head.question.as_ref().map(|question| question.qtype);
        match (head.header.flags.opcode(), head.header.questions, qtype) {
            (Opcode::QUERY, 1, Some(Type::AXFR | Type::IXFR)) => Self::Transfer,
            (Opcode::QUERY, _, Some(Type::TKEY)) => Self::Tkey,
            // With no question, a query asks for a DNS cookie (RFC 7873 section 5.4).
            (Opcode::QUERY, 0 | 1, _) => Self::Query,
            (Opcode::UPDATE, 1, _) => Self::Update,
            (Opcode::NOTIFY, 1, _) => Self::Notify,
            _ => Self::Other,
        }
    }

    /// Whether the request may be sent again when the proxy cannot know that it arrived.
    pub fn can_repeat(self) -> bool {
        !matches!(self, Self::Update | Self::Tkey | Self::Other)
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Other => "a request with an unknown opcode or several questions",
            _ => self.into(),
        })
    }
}

/// Why the policy refuses a request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("[unsigned] does not allow {0} from this address")]
    Unsigned(Operation),
    #[error("no grant allows {0} for this identity")]
    Operation(Operation),
    #[error("no grant allows {0} from this address")]
    Address(Operation),
    #[error("no grant allows {0} of zone {1}")]
    Zone(Operation, Name),
    #[error("no grant allows delegate for host {0}")]
    Delegation(Name),
    #[error("no grant covers name {0}")]
    Name(Name),
    #[error("no grant covers type {1} at {0}")]
    Type(Name, Type),
    #[error("deleting every type at {0} needs a grant without types")]
    AllTypes(Name),
    #[error("the update needs grants with different upstream keys; send its parts separately")]
    MixedUpstreamKeys,
}
