//! What the comparison needs to know of the proxy. Start at [`Gate`].

use foldhash::HashSet;
use ipnet::IpNet;

use crate::named::{Action, ReceivedAs};
use crate::wire::Name;

/// The proxy's settings, as far as they bear on what reaches the server.
pub struct Gate<'a> {
    pub rules: &'a dyn GateRules,
    /// Whether the server learns the client's address.
    pub passes_address: bool,
    /// Whether an unsigned update can reach the server from its client's address.
    pub takes_updates_by_address: bool,
    pub takes_kerberos: bool,
    pub intercepts: bool,
    pub has_grants: bool,
    /// The keys with which the proxy signs toward the server.
    pub upstream_keys: Vec<Name>,
    /// The networks that `[unsigned]` and the grants name.
    pub networks: Vec<IpNet>,
    /// Every label that a grant can match other than by a wildcard, in lower case.
    pub granted_labels: HashSet<Vec<u8>>,
}

/// What the proxy would decide about a request.
pub trait GateRules {
    /// Returns the request as the proxy would forward it, or `None` if the proxy would refuse it.
    fn forward(
        &self,
        sample: &SampleRequest,
        action: Action,
        zone: &Name,
    ) -> Option<ForwardedRequest>;
    /// Whether the settings say explicitly who may do `action` with a request like `sample`.
    fn has_rule_for(&self, sample: &SampleRequest, action: Action) -> bool;
    /// Whether the proxy sends such a request on under its client's key, as the zone is a secondary.
    fn keeps_client_key(&self, action: Action, zone: &Name) -> bool;
}

/// A request from another host.
pub struct SampleRequest {
    pub received: ReceivedAs,
    /// Whether the request's key stands for any key of `keys.files` that the server does not hold.
    pub is_proxy_key: bool,
}

/// A request that the proxy would forward, as the server would receive it.
pub struct ForwardedRequest {
    pub received: ReceivedAs,
    /// Whether a grant names the upstream key, and so picks the request's view on purpose.
    pub has_chosen_key: bool,
}

/// The name of the list in `[unsigned]` that allows `action`.
pub fn unsigned_list(action: Action) -> &'static str {
    match action {
        Action::Query => "query",
        Action::Recursion | Action::ReadCache => "recursion",
        Action::Transfer => "transfer",
        Action::Update => "update",
        Action::Notify => "notify",
    }
}
