//! The audit log, which says who changed a zone, transferred one or negotiated a key.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::log_queue::LogQueue;
use crate::key::table::KeyEntry;
use crate::policy::Operation;
use crate::proxy::{Failure, Peer, Report, Request, SummaryPart};
use crate::util::random;
use crate::util::share::{Party, SharedRate};
use crate::util::time::Timestamp;
use crate::wire::{Flags, Mode, Rcode, Tkey};

/// The tracing target, which `log.audit` turns on whatever `log.level` is.
pub const TARGET: &str = "audit";

/// How many lines a second there can be for updates that the server has answered.
const UPDATE_LINES: usize = 20_000;
/// How many other lines a second there can be.
const OTHER_LINES: usize = 4000;
/// A line counts once more for each this many octets of changes. That bounds the log at about 10 MB a second,
/// where one update of 64 kB can expand to more.
const OCTETS_PER_LINE: usize = 512;

const PRINCIPAL_NOTE: &str = "the server's log has the Kerberos principal";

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

    /// The rate that a line counts toward, and its limit.
    fn rate(&self, is_answered_update: bool) -> (&SharedRate, usize) {
        if is_answered_update { (&self.updates, UPDATE_LINES) } else { (&self.others, OTHER_LINES) }
    }

    /// If a line may be written for `party`, returns how many were held back since the last one.
    fn admit(&self, party: Party, is_answered_update: bool) -> Option<u64> {
        let now = Timestamp::now();
        let (rate, lines) = self.rate(is_answered_update);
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

    /// Says that a token has bought the key `entry`.
    pub(super) fn write_exchange(&self, client: Peer, entry: &KeyEntry) {
        let Some(suppressed) = self.admit(entry.key.owner.party(), false) else { return };
        tracing::info!(
            target: TARGET,
            audit = %"exchange",
            identity = %entry.key.owner.identity,
            %client,
            name = %entry.key.name,
            expiration = %entry.expiration,
            result = %"ok",
            suppressed = (suppressed > 0).then_some(suppressed),
            "exchange"
        );
    }

    pub(super) fn write(&self, report: &Report) {
        if !tracing::enabled!(target: TARGET, tracing::Level::INFO) {
            return;
        }
        let Report { request, result } = report;
        let kind = match request.operation {
            Operation::Update => "update",
            Operation::Transfer => "transfer",
            Operation::Tkey if negotiation(request).is_some() => "negotiation",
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
        let party = request.party().without_connection();
        let Some(mut suppressed) = self.admit(party, is_answered_update) else { return };
        let Some(summary) = &request.details.changes else {
            return write_line(report, kind, None, suppressed);
        };
        // A part is made only once it is admitted, so an update that is over its share costs no more.
        let mut update_id = None;
        for (number, text) in (1..).zip(summary.parts()) {
            if !text.is_last {
                update_id.get_or_insert_with(new_update_id);
            }
            let part = UpdatePart { text: &text, update_id: update_id.as_deref(), number };
            write_line(report, kind, Some(part), suppressed);
            let extra = (text.changes.len() + text.records.len()) / OCTETS_PER_LINE;
            if extra > 0 {
                let (rate, lines) = self.rate(is_answered_update);
                rate.add_penalty(party, extra, lines, Timestamp::now());
            }
            if text.is_last {
                return;
            }
            let Some(held_back) = self.admit(party, is_answered_update) else { return };
            suppressed = held_back;
        }
    }
}

/// The changes on one line of an update.
#[derive(Clone, Copy)]
struct UpdatePart<'a> {
    text: &'a SummaryPart,
    /// What the lines of an update have in common, if there are several.
    update_id: Option<&'a str>,
    number: u32,
}

/// The ID is random, so that it also tells updates apart in the merged logs of replicas.
fn new_update_id() -> String {
    let mut id = [0; 8];
    random::fill(&mut id);
    data_encoding::HEXLOWER.encode(&id)
}

/// The request's TKEY record, if it gets a line. A GSS round that is not the last has no identity yet.
fn negotiation(request: &Request) -> Option<&Tkey> {
    request.tkey().filter(|tkey| tkey.mode != Mode::PING && request.identity().is_some())
}

fn write_line(report: &Report, kind: &str, part: Option<UpdatePart<'_>>, suppressed: u64) {
    let Report { request, result } = report;
    let tkey = negotiation(request);
    let split = part.filter(|part| part.update_id.is_some());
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
        changes = part.map(|part| &*part.text.changes),
        mode = tkey.map(|tkey| display(tkey.mode.label())),
        name = tkey.map(|tkey| display(&tkey.name)),
        result = %match result {
            Err(Failure::Unanswered(_)) => "UNANSWERED".into(),
            Err(_) if request.has_unknown_edns_version() => "BADVERS".into(),
            _ => rcode.map_or("EXTENDED".into(), |rcode| rcode.to_string()),
        },
        late = request.details.is_late.then_some(true),
        error = result.as_ref().err().map(ToString::to_string),
        records = part.map(|part| &*part.text.records),
        update_id = split.and_then(|part| part.update_id).map(display),
        part = split.map(|part| part.number),
        more = split.is_some_and(|part| !part.text.is_last).then_some(true),
        note = request.has_servers_gss_context().then_some(PRINCIPAL_NOTE),
        suppressed = (suppressed > 0).then_some(suppressed),
        "{kind}"
    );
}
