//! Where log lines go.

use std::io;

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};

use crate::config::{Log, LogFormat};

/// Lines wait here for standard error. Past this they are dropped: a stalled log reader must
/// not stall DNS.
const QUEUE: usize = 4096;

/// Queued lines are written when the guard is dropped.
pub(super) fn start(log: Log) -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(QUEUE)
        .thread_name("log")
        .finish(io::stderr());
    let builder =
        tracing_subscriber::fmt().with_writer(writer).with_max_level(log.level).with_target(false);
    // A program that embeds us may have its own subscriber already.
    let _ = match log.format {
        LogFormat::Text => builder.try_init(),
        LogFormat::Json => builder.json().flatten_event(true).try_init(),
    };
    guard
}
