//! The rules that an operator writes: grants, `[unsigned]`, and what is known of the server. Start at
//! [`AccessRequest::permit`], which says whether some grants cover a request.
//!
//! Which of these rules apply to which sender is decided in [`decide`](crate::proxy::decide).

mod access;
mod glob;
mod glob_index;
mod grant;
mod grants;
mod identity;
mod key_limits;
mod key_rights;
mod narrowing;
mod nearest;
mod networks;
mod pattern;
mod review;
mod scope;
mod server;
mod spec;
mod update;
mod views;
mod zone_roles;

use std::fmt;
use std::net::IpAddr;

pub use access::AccessRequest;
pub use glob::Glob;
pub use grant::{Grant, Right};
pub use grants::{GrantList, Grantee, Grants};
pub use identity::{Identity, IdentityKind};
pub use key_limits::KeyLimits;
pub use key_rights::KeyRights;
pub use narrowing::{Guard, Narrowing, deletes_name};
pub use nearest::{GrantPurpose, nearest_grant};
pub use networks::Networks;
pub use pattern::NamePattern;
pub use scope::TokenScope;
pub use server::{SeenAddresses, ServerProfile};
pub use spec::{GrantFields, GrantSpec};
pub use views::{ServerViews, ViewChoice};
pub use zone_roles::ZoneRoles;

use crate::wire::{Head, Name, Opcode, Type};

/// Who has the last word on what a client may do.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Authority {
    /// The proxy is a gate, and the server trusts what comes through it.
    #[default]
    Proxy,
    /// The server decides as it would alone, and the proxy's rules can only refuse more.
    Server,
}

/// The access rules of one configuration.
#[derive(Default)]
pub struct Policy {
    pub authority: Authority,
    pub unsigned: UnsignedAccess,
    pub grants: Grants,
    /// The grants with `enforce = false`.
    pub trial_grants: Grants,
    /// The names of the `[[issuer]]` entries.
    pub issuers: Vec<String>,
    /// The names of the keys that the server verifies itself.
    pub passthrough: Vec<Glob>,
    /// Whether GSS contexts are left for the server to negotiate and verify.
    pub gss_passthrough: bool,
    pub server: ServerProfile,
}

impl Policy {
    pub fn server_authorizes(&self) -> bool {
        self.authority == Authority::Server
    }

    /// Whether the proxy may refuse a request that the server would allow, when the server
    /// authorizes.
    pub fn restricts(&self) -> bool {
        !self.grants.is_empty() || !self.unsigned.is_open()
    }

    /// Reads an identity that a person has typed. A subject needs no `ISSUER:` if just one issuer has a grant for it.
    pub fn parse_identity(&self, text: &str) -> Result<Identity, &'static str> {
        const AMBIGUOUS: &str = "write a subject as ISSUER:SUBJECT";

        let Some((first, rest)) = text.split_once(':').filter(|_| !self.issuers.is_empty()) else {
            return text.parse();
        };
        if self.issuers.iter().any(|issuer| issuer == first) {
            return Ok(Identity::typed_subject(first, rest));
        }
        let subjects = self.issuers.iter().map(|issuer| Identity::typed_subject(issuer, text));
        let mut granted = subjects.filter(|subject| self.grants.any_for(subject));
        match (granted.next(), granted.next()) {
            (Some(only), None) => Ok(only),
            (Some(_), Some(_)) => Err(AMBIGUOUS),
            (None, _) => text.parse().map_err(|_| AMBIGUOUS),
        }
    }

    /// Like [`Grants::of`], for the trial grants.
    pub fn trial_grants_of<'a>(&'a self, identity: &Identity, own: &'a [Grant]) -> GrantList<'a> {
        let own = own.iter().filter(|grant| grant.is_trial);
        own.chain(self.trial_grants.of(identity, &[])).collect()
    }

    pub fn may_refuse_unsigned_notify(&self) -> bool {
        !self.unsigned.notify.is_any() || !self.grants.unsigned().is_empty()
    }

    /// Why the proxy might refuse or change an unsigned query, if it might.
    pub fn why_unsigned_queries_matter(&self) -> Option<&'static str> {
        let signs = self.grants.unsigned().iter().any(|grant| grant.upstream_key.is_some());
        let reasons = [
            (!self.server_authorizes(), "upstream.authorizes is off"),
            (!self.unsigned.query.is_any(), "unsigned.query leaves clients out"),
            (!self.unsigned.recursion.is_any(), "unsigned.recursion leaves clients out"),
            (signs, "a grant with unsigned = true signs queries with its upstream_key"),
        ];
        reasons.into_iter().find_map(|(applies, reason)| applies.then_some(reason))
    }

    /// Whether a signature that the proxy cannot verify may get a request further than no signature
    /// would.
    pub fn has_passthrough(&self) -> bool {
        if self.server_authorizes() {
            !self.unsigned.is_open() || !self.grants.unsigned().is_empty()
        } else {
            self.gss_passthrough || !self.passthrough.is_empty()
        }
    }

    /// The name of a passthrough key that is listed without a wildcard, to probe the server with.
    pub fn passthrough_sample(&self) -> Option<Name> {
        self.passthrough.iter().find_map(|glob| glob.literal()?.parse().ok())
    }

    /// Whether the key of this name is left for the server to verify.
    pub fn passes_through(&self, key: &Name) -> bool {
        self.server.server_only_keys.contains(key) || self.lists_for_passthrough(key)
    }

    /// Whether `keys.passthrough` matches this name.
    pub fn lists_for_passthrough(&self, key: &Name) -> bool {
        !self.passthrough.is_empty() && {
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

    /// Whether the lists let `client` do `operation`. One that could be anything needs every list.
    pub fn allows(&self, operation: Operation, client: IpAddr) -> bool {
        match operation {
            Operation::Query | Operation::Tkey => self.query.contains(client),
            Operation::Transfer => self.transfer.contains(client),
            Operation::Update => self.update.contains(client),
            Operation::Notify => self.notify.contains(client),
            Operation::Other => self.lists().iter().all(|list| list.contains(client)),
        }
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
#[derive(Default)]
pub struct Permit<'a> {
    /// Whether a query may reach the upstream's resolver and cache.
    pub recursion: bool,
    /// Whether the reply to a query must lose the records of other names than the one asked for.
    pub only_asked_name: bool,
    /// The key to sign with toward the server, in place of the default upstream key.
    pub upstream_key: Option<&'a Name>,
    /// What must change in an update before it goes to the server.
    pub narrowing: Option<Box<Narrowing>>,
    /// The grants that cover the request. There are none if it needs no grant.
    pub grants: GrantList<'a>,
}

impl Permit<'_> {
    /// The terms of a request that no rule limits.
    pub fn unrestricted() -> Self {
        Self { recursion: true, ..Self::default() }
    }

    /// Fails if the request would have to be changed, which would break a signature that is passed on.
    pub fn unless_narrowed(self) -> Result<Self, Denial> {
        match &self.narrowing {
            Some(narrowing) => Err(narrowing.denial()),
            None => Ok(self),
        }
    }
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
    #[error(
        "the key has no right of its own to {0} here, and no grant for this address allows that"
    )]
    KeyAndAddress(Operation),
    #[error("no grant allows {0} for this identity")]
    Operation(Operation),
    #[error("no grant allows {0} from this address")]
    Address(Operation),
    #[error("no grant allows {0} without TLS")]
    Plaintext(Operation),
    #[error("no grant allows {0} of zone {1}")]
    Zone(Operation, Name),
    #[error("the key was negotiated, and its grant has renewable = false")]
    NotRenewable,
    #[error("no grant allows delegate for host {0}")]
    Delegation(Name),
    #[error("no grant covers name {0} (type {1})")]
    Name(Name, Type),
    #[error(
        "a prerequisite tests {0}, which this identity may neither change nor query under the update's upstream key"
    )]
    Prerequisite(Name),
    #[error("the name {0} is not in the update's zone")]
    OutsideZone(Name),
    #[error(
        "the change to type {1} at {0} has a class, a TTL or data that RFC 2136 does not allow"
    )]
    Faulty(Name, Type),
    #[error("no grant covers type {1} at {0}")]
    Type(Name, Type),
    #[error(
        "deleting every type at {0} needs a grant without types, as this request cannot be narrowed to them"
    )]
    AllTypes(Name),
    #[error("a {1} record at {0} would hide names that the grant's except_names has")]
    HidesException(Name, Type),
    #[error("no grant covers the target of the {1} record at {0}")]
    Target(Name, Type),
    #[error("the {1} records at {0} are not known to have only targets that a grant covers")]
    ForeignTarget(Name, Type),
    #[error("the delegation {0} has a DS record that would go with it, and no grant covers that")]
    SignedDelegation(Name),
    #[error(
        "records that no grant covers would stay at {0}, in the way of what the update adds there"
    )]
    StaysInTheWay(Name),
    #[error("the update needs grants with different upstream keys; send its parts separately")]
    MixedUpstreamKeys,
}
