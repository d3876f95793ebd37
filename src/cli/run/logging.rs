//! Sets up the log, which a thread of its own writes to standard error.

use std::io::{self, Write};
use std::sync::Arc;

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::config::{LogFormat, LogSettings};
use crate::metrics::{LogQueue, audit};

type LogLayer = Box<dyn Layer<Registry> + Send + Sync>;

/// Changes the settings of the running log.
pub(super) struct LogHandle {
    layer: reload::Handle<LogLayer, Registry>,
    sender: QueueSender,
}

impl LogHandle {
    /// Starts the log. The guard writes the queued lines when it is dropped.
    pub(super) fn start(settings: LogSettings, queue: Arc<LogQueue>) -> (Self, WorkerGuard) {
        let (lines, guard) = NonBlockingBuilder::default()
            .buffered_lines_limit(LogQueue::CAPACITY)
            .thread_name("log")
            .finish(QueueReceiver(queue.clone()));
        let sender = QueueSender { lines, queue };
        let (layer, handle) = reload::Layer::new(layer(settings, sender.clone()));
        // A program that embeds the proxy may have its own subscriber already.
        let _ = tracing_subscriber::registry().with(layer).try_init();
        (Self { layer: handle, sender }, guard)
    }

    pub(super) fn apply(&self, settings: LogSettings) {
        let _ = self.layer.reload(layer(settings, self.sender.clone()));
    }
}

fn layer(settings: LogSettings, sender: QueueSender) -> LogLayer {
    let audit = if settings.audit { LevelFilter::INFO } else { LevelFilter::OFF };
    // Libraries stay silent: their lines have no bound, and can quote the wire.
    let targets = Targets::new()
        .with_target(env!("CARGO_CRATE_NAME"), settings.level)
        .with_target(audit::TARGET, audit);
    let lines = fmt::layer().with_writer(move || sender.clone()).with_target(false);
    match settings.format {
        LogFormat::Text => lines.and_then(targets).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).and_then(targets).boxed(),
    }
}

/// Queues each line for the log's thread, if there is room.
#[derive(Clone)]
struct QueueSender {
    lines: NonBlocking,
    queue: Arc<LogQueue>,
}

impl Write for QueueSender {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.queue.try_enter() { self.lines.write(line) } else { Ok(line.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes each queued line to standard error.
struct QueueReceiver(Arc<LogQueue>);

impl Write for QueueReceiver {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.leave();
        io::stderr().write_all(line).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
