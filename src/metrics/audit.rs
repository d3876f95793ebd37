//! The audit log, which says who changed a zone, transferred one or negotiated a key.

use std::time::{Duration, Instant};

use crate::policy::Operation;
use crate::proxy::{Failure, Report, UpdateSummary};
use crate::rate::LogLimiter;
use crate::wire::{Flags, Mode, Rcode};

/// The tracing target, which `log.audit` turns on whatever `log.level` is.
pub const TARGET: &str = "audit";

/// Writes the audit lines. Their rate is bounded, because captured requests can be sent again
/// without end. Updates that reached the server have a limit of their own, as only they cannot be
/// replayed.
pub(super) struct AuditLog {
    updates: LogLimiter,
    others: LogLimiter,
}

impl AuditLog {
    pub(super) fn new() -> Self {
        let each_second = |lines: u32| LogLimiter::new(2 * lines, Duration::from_secs(1) / lines);
        Self { updates: each_second(10_000), others: each_second(2000) }
    }

    pub(super) fn write(&self, Report { request, result }: &Report) {
        // A GSS round that is not the last has settled nothing.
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
        let log_limiter = if request.operation == Operation::Update && result.is_ok() {
            &self.updates
        } else {
            &self.others
        };
        let Some(suppressed) = log_limiter.admit(Instant::now()) else { return };
        let rcode = match result {
            Err(failure) if tkey.is_some() => Some(failure.tkey_result()),
            Err(failure) => Some(failure.rcode()),
            Ok(()) if tkey.is_some() => Some(Rcode::NOERROR),
            Ok(()) => request.details.upstream_flags.map(Flags::rcode),
        };
        let zone = request.question.as_ref().filter(|_| tkey.is_none());
        tracing::info!(
            target: TARGET,
            audit = %kind,
            identity = request.identity().map(display),
            key = request.key_name().map(display),
            client = %request.peer,
            egress = request.egress.as_ref().map(|egress| display(egress.listen)),
            on_behalf_of = request.details.on_behalf_of.as_ref().map(display),
            zone = zone.map(|zone| display(&zone.name)),
            form = zone.filter(|_| request.operation == Operation::Transfer).map(|zone| display(zone.qtype)),
            changes = request.details.changes.as_ref().map(UpdateSummary::as_str),
            mode = tkey.map(|tkey| display(tkey.mode.label())),
            name = tkey.map(|tkey| display(&tkey.name)),
            result = %match result {
                Err(Failure::Unanswered(_)) => "UNANSWERED".into(),
                _ => rcode.map_or("EXTENDED".into(), |rcode| rcode.to_string()),
            },
            error = result.as_ref().err().map(ToString::to_string),
            suppressed = (suppressed > 0).then_some(suppressed),
            "{kind}"
        );
    }
}
