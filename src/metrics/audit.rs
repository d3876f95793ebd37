//! The audit log, which says who changed a zone, transferred one or negotiated a key.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::log_queue::LogQueue;
use crate::policy::Operation;
use crate::proxy::{Failure, Report, UpdateSummary};
use crate::util::share::{Party, SharedRate};
use crate::util::time::Timestamp;
use crate::wire::{Flags, Mode, Rcode};

/// The tracing target, which `log.audit` turns on whatever `log.level` is.
pub const TARGET: &str = "audit";

/// How many lines a second there can be for updates that the server has answered.
const UPDATE_LINES: usize = 20_000;
/// How many other lines a second there can be.
const OTHER_LINES: usize = 4000;

/// Writes the audit lines. Their rate is bounded, because captured requests can be sent again
/// without end. Updates that reached the server have a limit of their own, as only they cannot be
/// replayed.
pub(super) struct AuditLog {
    updates: SharedRate,
    others: SharedRate,
    /// Shares out the room in `queue` while the reader of the log is behind.
    rationed: SharedRate,
    queue: Arc<LogQueue>,
    suppressed: AtomicU64,
}

impl AuditLog {
    pub(super) fn new(queue: Arc<LogQueue>) -> Self {
        Self {
            updates: SharedRate::default(),
            others: SharedRate::default(),
            rationed: SharedRate::default(),
            queue,
            suppressed: AtomicU64::new(0),
        }
    }

    /// If a line may be written for `party`, returns how many were held back since the last one.
    fn admit(&self, party: Party, is_answered_update: bool) -> Option<u64> {
        let now = Timestamp::now();
        let (rate, lines) = if is_answered_update {
            (&self.updates, UPDATE_LINES)
        } else {
            (&self.others, OTHER_LINES)
        };
        // Shares start afresh each second while the queue may stay full, so only a quarter of the
        // free room is shared out in any one second.
        let fits = |free: usize| self.rationed.try_take_of_free(party, free.div_ceil(4), now);
        if rate.try_take(party, lines, now) && self.queue.room_if_behind().is_none_or(fits) {
            return Some(self.suppressed.swap(0, Ordering::Relaxed));
        }
        self.queue.count_dropped();
        self.suppressed.fetch_add(1, Ordering::Relaxed);
        None
    }

    pub(super) fn write(&self, Report { request, result }: &Report) {
        if !tracing::enabled!(target: TARGET, tracing::Level::INFO) {
            return;
        }
        // A GSS round that is not the last has no identity yet, and gets no line.
        let tkey =
            request.tkey().filter(|tkey| tkey.mode != Mode::PING && request.identity().is_some());
        let kind = match request.operation {
            Operation::Update => "update",
            Operation::Transfer => "transfer",
            Operation::Tkey if tkey.is_some() => "negotiation",
            _ => return,
        };
        // Refused requests of unverified clients, and replays, go only to the failure log.
        let permitted = request.details.changes.is_some()
            || request.details.upstream_flags.is_some()
            || result.is_ok();
        if !permitted && request.identity().is_none() || matches!(result, Err(Failure::Replayed(_)))
        {
            return;
        }
        let is_answered_update = request.operation == Operation::Update && result.is_ok();
        let Some(suppressed) = self.admit(request.party().without_connection(), is_answered_update)
        else {
            return;
        };
        let rcode = match result {
            Err(failure) if tkey.is_some() => Some(failure.tkey_result()),
            Err(failure) => Some(failure.rcode()),
            Ok(()) if tkey.is_some() => Some(Rcode::NOERROR),
            Ok(()) => request.details.upstream_flags.map(Flags::rcode),
        };
        let zone = if tkey.is_none() { request.question.as_ref() } else { None };
        let transferred = if request.operation == Operation::Transfer { zone } else { None };
        tracing::info!(
            target: TARGET,
            audit = %kind,
            identity = request.identity().map(display),
            key = request.key_name().map(display),
            client = %request.peer,
            tls = request.peer.tls.map(|_| true),
            egress = request.egress.as_ref().map(|egress| display(egress.listen)),
            on_behalf_of = request.details.on_behalf_of.as_ref().map(display),
            zone = zone.map(|zone| display(&zone.name)),
            form = transferred.map(|zone| display(zone.qtype)),
            changes = request.details.changes.as_ref().map(UpdateSummary::as_str),
            mode = tkey.map(|tkey| display(tkey.mode.label())),
            name = tkey.map(|tkey| display(&tkey.name)),
            result = %match result {
                Err(Failure::Unanswered(_)) => "UNANSWERED".into(),
                Err(_) if request.has_unknown_edns_version() => "BADVERS".into(),
                _ => rcode.map_or("EXTENDED".into(), |rcode| rcode.to_string()),
            },
            late = request.details.is_late.then_some(true),
            error = result.as_ref().err().map(ToString::to_string),
            suppressed = (suppressed > 0).then_some(suppressed),
            "{kind}"
        );
    }
}
