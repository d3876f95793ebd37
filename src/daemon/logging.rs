//! Sets up the log, which a thread of its own writes to standard error.

use std::io;

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{LogFormat, LogSettings};
use crate::metrics::audit;

/// How many lines can wait for standard error. Further lines are dropped, because a stalled log
/// reader must not stall DNS.
const QUEUE: usize = 4096;

/// Starts the log. Returns a guard that writes the queued lines when it is dropped, and the count
/// of dropped lines.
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
    // A program that embeds the proxy may have its own subscriber already.
    let _ = match log.format {
        LogFormat::Text => registry.with(layer).try_init(),
        LogFormat::Json => registry.with(layer.json().flatten_event(true)).try_init(),
    };
    (guard, dropped)
}
