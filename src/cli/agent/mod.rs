//! The `agent` command, which keeps a short-lived key in the file or Secret of a client that knows nothing of TKEY.
//!
//! [`AgentArgs`] chooses a [`source`] of keys and an [`output`] for them. Start at [`renewal::Agent::run`], which
//! says when each is used.

mod args;
mod hook;
mod kubernetes;
mod output;
mod renewal;
mod source;

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

pub(super) use self::args::AgentArgs;
use super::Result;

/// Renews the key until a signal comes, or just once. The last key stays in force until it expires.
pub(super) async fn run(args: AgentArgs) -> Result {
    let is_once = args.once;
    let mut agent = args.into_agent()?;
    start_log();
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let work = async { if is_once { agent.run_once().await } else { match agent.run().await {} } };
    tokio::select! {
        result = work => return result,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    if is_once { Err("a signal came before the work was done".into()) } else { Ok(()) }
}

fn start_log() {
    // Libraries stay silent: their lines have no bound, and can quote the wire.
    let targets = Targets::new().with_target(env!("CARGO_CRATE_NAME"), Level::INFO);
    let lines = fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    let _ = tracing_subscriber::registry().with(lines.and_then(targets)).try_init();
}
