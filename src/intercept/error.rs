//! Why some or all of the server's traffic cannot be intercepted.

use std::io;

use super::kernel::Endpoint;
use crate::proxy::Cause;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("upstream.intercept needs the capability CAP_NET_ADMIN; run as root, or grant that")]
    NoCapability,
    #[error(
        "upstream.intercept has CAP_NET_ADMIN, but the kernel refuses its rules, as it may in a \
         user namespace such as a rootless container's; run it outside one"
    )]
    Forbidden,
    #[error(
        "upstream.intercept cannot {action}: {source}; it needs Linux 5.12 or later, with {feature}"
    )]
    Kernel { action: &'static str, feature: &'static str, source: io::Error },
    #[error("another tsig-proxy intercepts {0}")]
    Taken(Endpoint),
    #[error("too many proxies intercept on this host already; there can be 8")]
    TooMany,
    #[error(
        "path_blocked: the firewall drops our traffic with the server at {0}. {cure}",
        cure = Cause::PathBlocked.cure()
    )]
    Blocked(Endpoint),
    #[error(
        "a NAT rule sends the requests for {0} elsewhere. For a container's published port, run the \
         proxy in the container's network; for a service mesh, set upstream.intercept_local"
    )]
    Diverted(Endpoint),
    #[error("the server's socket for {0} is bound to a device, so the proxy cannot reach it")]
    OnDevice(Endpoint),
    #[error("a worker has stopped making progress, so the redirects have lapsed")]
    Lapsed,
    #[error(
        "no DNS server was found on port {0}; if one runs, give an address of it as upstream.address"
    )]
    NoServer(u16),
    #[error(
        "{0} listens on no address that other hosts can reach, so there is nothing to intercept"
    )]
    OnlyLoopback(String),
    #[error("{0}")]
    Listen(io::Error),
}

pub(super) fn failed(action: &'static str, feature: &'static str) -> impl Fn(io::Error) -> Error {
    move |source| Error::Kernel { action, feature, source }
}

pub(super) fn firewall_failed(source: io::Error) -> Error {
    const FEATURES: &str = "nf_tables, its inet family and ingress hook, nft_reject and, beside NAT, nft_ct and nft_nat";
    match source.kind() {
        io::ErrorKind::PermissionDenied => Error::Forbidden,
        _ => failed("set its rules", FEATURES)(source),
    }
}
