//! When a worker stops waiting for the server's reply. Start at [`take_expired`].

use std::ops::Range;
use std::time::{Duration, Instant};

use super::in_flight::{Copies, InFlight, UdpRequest};
use crate::net::service::Service;
use crate::proxy::Transport;
use crate::upstream::health::Outage;
use crate::upstream::paths::SUSPECT_AFTER;

/// How long past its deadline a request may wait for a probe to show whether the server is up.
const WAIT_FOR_PROBE: Duration = Duration::from_secs(4);
/// How long a copy of a query waits, once the server has answered another.
const WAIT_FOR_COPY: Duration = Duration::from_secs(5);

/// Takes out the requests whose deadline has passed, or whose wait the server's `outage` ends.
pub(super) fn take_expired(
    in_flight: &mut InFlight,
    service: &Service,
    outage: Option<Outage>,
    now: Instant,
) -> Vec<UdpRequest> {
    let patience = service.patience_in_pause();
    in_flight.sweep(|&UdpRequest { ref exchange, sent, deadline, copies, .. }| {
        if outage.is_some_and(|outage| outage.ends_wait_for(exchange, sent, now)) {
            true
        } else if copies == Copies::Answered {
            sent + WAIT_FOR_COPY <= now
        } else if now < deadline {
            false
        } else if let Some(patience) = patience {
            sent + patience <= now
        } else if outage.is_none() && exchange.prefers_silence() {
            // Silence is only right if the server is alive, which the next probe will show.
            service.health.has_replied_since(sent) || deadline + WAIT_FOR_PROBE <= now
        } else {
            true
        }
    })
}

/// Takes out the requests whose path is blocked, and has the path tested of each request that has
/// become overdue in `period`.
pub(super) fn take_blocked(
    in_flight: &mut InFlight,
    service: &Service,
    period: Range<Instant>,
) -> Vec<UdpRequest> {
    let path = |request: &UdpRequest| service.path(request.client.origin, Transport::Udp);
    let overdue = in_flight.iter().filter(|it| period.contains(&(it.sent + SUSPECT_AFTER)));
    overdue.filter_map(path).for_each(|path| service.paths.suspect(path));
    let blocked = service.paths.blocked();
    if blocked.is_empty() {
        return Vec::new();
    }
    in_flight.sweep(|request| path(request).is_some_and(|path| blocked.contains(&path)))
}
