//! What the comparison needs to know of the proxy. Start at [`Gate`].

use ipnet::IpNet;

use crate::named::{Action, Locality, NamedConf, ReceivedAs};
use crate::wire::Name;

/// The proxy's settings, as far as they bear on what reaches the server.
pub trait Gate {
    /// Returns the request as the proxy would forward it, or `None` if the proxy would refuse it.
    fn forward(
        &self,
        sample: &SampleRequest,
        action: Action,
        zone: &Name,
    ) -> Option<ForwardedRequest>;
    /// Whether the settings say explicitly who may do `action` with a request like `sample`.
    fn has_rule_for(&self, sample: &SampleRequest, action: Action) -> bool;
    /// Whether the server learns the client's address.
    fn passes_address(&self) -> bool;
    /// Whether an unsigned update can reach the server from its client's address.
    fn takes_updates_by_address(&self) -> bool;
    fn takes_kerberos(&self) -> bool;
    fn intercepts(&self) -> bool;
    fn has_grants(&self) -> bool;
    fn is_secondary(&self, zone: &Name) -> bool;
    /// The keys with which the proxy signs toward the server.
    fn upstream_keys(&self) -> Vec<Name>;
    /// The networks that `[unsigned]` and the grants name.
    fn networks(&self) -> Vec<IpNet>;
    /// Every label that a grant can match other than by a wildcard, in lower case.
    fn granted_labels(&self, named: &NamedConf) -> foldhash::HashSet<Vec<u8>>;
}

/// A request from another host.
pub struct SampleRequest {
    pub received: ReceivedAs,
    /// Whether the request's key stands for any key of `keys.files` that the server does not hold.
    pub is_proxy_key: bool,
}

impl SampleRequest {
    pub fn is_remote(&self) -> bool {
        self.received.client.locality == Locality::Remote
    }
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
