//! Finds out that the server has dropped an update, so that its retransmission can go through. Start at
//! [`LostUpdates::check`].
//!
//! Local clients fill BIND's `update-quota`, and it drops a signed update in silence. The client sends
//! that again, and the replay guard holds the copy back, as the first may only be slow. So the proxy
//! sends an empty update the same way. BIND applies a zone's updates in order, so if it answers the
//! empty one first, it has dropped the other.
//!
//! This holds only where no reply can be lost, which is when the proxy intercepts on the server's host. It
//! does not hold for a secondary zone, whose updates the server forwards side by side.

use std::time::{Duration, Instant};

use super::in_flight::{Copies, InFlight, UdpClient, UdpRequest, UpstreamSlot};
use super::send_queue::SendQueue;
use crate::net::service::Now;
use crate::policy::ServerProfile;
use crate::proxy::EmptyUpdate;
use crate::wire::Rcode;

/// How long an update may take before it is checked on.
const MIN_AGE: Duration = Duration::from_millis(500);

/// How many empty updates one worker has at the server, and how long each is awaited. They take places
/// in the server's quota too.
const MAX_CHECKS: usize = 8;
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

/// The empty updates that one worker has sent.
#[derive(Default)]
pub(super) struct LostUpdates(Vec<LossCheck>);

struct LossCheck {
    empty: EmptyUpdate,
    slot: UpstreamSlot,
    deadline: Instant,
    /// The slot of the update in question, and when it was sent.
    update: (UpstreamSlot, Instant),
}

impl LostUpdates {
    /// Sends an empty update after each overdue one whose client has sent it again.
    pub(super) fn check(
        &mut self,
        server: &ServerProfile,
        in_flight: &mut InFlight,
        upstream: &mut [SendQueue<UdpClient>],
        now: Now,
    ) {
        self.0.retain(|check| now.instant < check.deadline);
        let overdue = in_flight
            .iter()
            .filter(|it| it.copies == Copies::Waiting && it.sent + MIN_AGE <= now.instant)
            .filter(|it| {
                let zone = it.exchange.request().question.as_ref();
                zone.is_some_and(|zone| !server.may_forward_updates_of(&zone.name))
            });
        let mut overdue: Vec<_> = overdue.map(|request| (request.slot, request.sent)).collect();
        // The copies go on in the order in which the updates are found lost.
        overdue.sort_unstable_by_key(|(_, sent)| *sent);
        for update in overdue.into_iter().take(MAX_CHECKS - self.0.len()) {
            let Some(slot) = in_flight.free_slot_beside(update.0) else { continue };
            let Some(request) = in_flight.get_mut(update.0) else { continue };
            request.copies = Copies::Unknown;
            let empty = upstream[slot.socket].write(request.client, |frames| {
                EmptyUpdate::send_after(&request.exchange, slot.id, now.wall, frames)
            });
            let deadline = now.instant + CHECK_TIMEOUT;
            self.0.extend(empty.map(|empty| LossCheck { empty, slot, deadline, update }));
        }
    }

    /// Takes out of `in_flight` the update that `reply`, which has come in `slot`, shows to be lost.
    pub(super) fn take_reply(
        &mut self,
        slot: UpstreamSlot,
        reply: &[u8],
        in_flight: &mut InFlight,
        now: Now,
    ) -> Option<UdpRequest> {
        let index = self.0.iter().position(|check| check.slot == slot)?;
        let result = self.0[index].empty.result(reply, now.wall)?;
        let (slot, sent) = self.0.swap_remove(index).update;
        // The server refuses an update before it queues it, so an error says nothing of the queue.
        let request = in_flight.get_mut(slot)?;
        let is_lost =
            result == Rcode::NOERROR && request.sent == sent && !request.exchange.is_late();
        if is_lost { in_flight.remove(slot) } else { None }
    }

    pub(super) fn awaits(&self, slot: UpstreamSlot) -> bool {
        self.0.iter().any(|check| check.slot == slot)
    }
}
