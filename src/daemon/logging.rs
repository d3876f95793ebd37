//! Where log lines go.

use std::io;

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{LogFormat, LogSettings};
use crate::metrics::audit;

/// Lines wait here for standard error. Past this they are dropped: a stalled log reader must
/// not stall DNS.
const QUEUE: usize = 4096;

/// Queued lines are written when the guard is dropped.
pub(super) fn start(log: LogSettings) -> (WorkerGuard, ErrorCounter) {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(QUEUE)
        .thread_name("log")
        .finish(io::stderr());
    let dropped = writer.error_counter();
    // Libraries stay silent: their lines have no bound, and can quote the wire.
    let targets = Targets::new()
        .with_target(env!("CARGO_CRATE_NAME"), log.level)
        .with_target(audit::TARGET, if log.audit { LevelFilter::INFO } else { LevelFilter::OFF });
    let (registry, layer) =
        (tracing_subscriber::registry().with(targets), tracing_subscriber::fmt::layer());
    let layer = layer.with_writer(writer).with_target(false);
    // A program that embeds us may have its own subscriber already.
    let _ = match log.format {
        LogFormat::Text => registry.with(layer).try_init(),
        LogFormat::Json => registry.with(layer.json().flatten_event(true)).try_init(),
    };
    (guard, dropped)
}
