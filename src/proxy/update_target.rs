//! Works out which zone an update reaches, for the replay guard. Start at
//! [`update_target`].

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::context::RequestContext;
use super::destination::UpstreamChoice;
use super::exchange::Route;
use super::request::Request;
use crate::policy::{SeenAddresses, ViewChoice};
use crate::proxy::replay::{ServerRole, TargetTag, UpdateTarget, ViewTag};
use crate::util::digest;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Name};

/// Where and since when this proxy runs, by which replicas tell their servers apart.
#[derive(Clone, Copy, Default)]
pub struct Placement {
    /// Stands for the host and its network namespace and, in place, for the server among those there.
    pub location: TargetTag,
    pub started: Timestamp,
}

pub(super) fn update_target(
    context: &RequestContext<'_>,
    request: &Request,
    route: &Route,
) -> UpdateTarget {
    let is_in_place = matches!(context.rules.upstream, UpstreamChoice::PerListener);
    let key = key_seen_by_server(request, route);
    let ends = addresses_seen_by_server(context, request, route);
    let views = context.rules.policy.server.views.as_ref();
    let mut target = UpdateTarget {
        server: server_tag(context, route),
        path: digest::of(&[
            format!("{ends:?}").as_bytes(),
            key.as_ref().map_or(&[], Name::as_wire),
        ]),
        view: None,
        role: ServerRole::Unknown,
        is_in_place,
        arrived: context.now,
    };
    if route.verbatim && (is_in_place || views.is_some()) {
        target.role = ServerRole::Forwarder;
    }
    if let (Some(views), Some([client, destination]), Some(zone)) = (views, ends, &request.question)
    {
        let wants_recursion = request.header.flags.has(Flags::RD);
        let choice = ViewChoice { client, destination, key: key.as_ref(), wants_recursion };
        let holder = views.holder_of(&zone.name, &choice);
        target.view = holder.view.map(|name| ViewTag { all: views.names, name });
        if holder.is_primary {
            target.role = ServerRole::Primary;
        }
    }
    target
}

/// A loopback address names another server on each host, and any other names one for all.
fn server_tag(context: &RequestContext<'_>, route: &Route) -> TargetTag {
    let location = context.proxy.placement.location;
    let Some(server) = &route.destination.server else { return location };
    let is_local = server.address.ip().to_canonical().is_loopback();
    digest::of(&[server.address.to_string().as_bytes(), if is_local { &location } else { &[] }])
}

fn key_seen_by_server(request: &Request, route: &Route) -> Option<Name> {
    match &route.key {
        Some(key) => Some(key.name.clone()),
        None if route.verbatim || !request.is_verified() => {
            request.key_name().map(Name::to_lowercase)
        }
        None => None,
    }
}

/// The source and the destination that the server sees, unless they are the same for all clients.
fn addresses_seen_by_server(
    context: &RequestContext<'_>,
    request: &Request,
    route: &Route,
) -> Option<[IpAddr; 2]> {
    let client = request.peer.address.ip().to_canonical();
    let upstream = route.destination.server.as_ref().map(|server| server.address.ip());
    let destination = match (context.rules.policy.server.seen_addresses, upstream) {
        (SeenAddresses::Neither, _) => return None,
        (SeenAddresses::Both, _) | (_, None) => request.peer.asked.to_canonical(),
        (SeenAddresses::Client, Some(upstream)) => match (client, upstream) {
            (IpAddr::V4(_), IpAddr::V6(_)) => Ipv4Addr::LOCALHOST.into(),
            (IpAddr::V6(_), IpAddr::V4(_)) => Ipv6Addr::LOCALHOST.into(),
            _ => upstream,
        },
    };
    Some([client, destination])
}
