//! A stub for interception on systems other than Linux, where the settings refuse it.

use std::io;
use std::sync::Arc;

use tokio::sync::watch;

use super::listeners::ListenerTasks;
use crate::admin::InterceptionStatus;
use crate::config::InterceptSettings;
use crate::service::Service;

/// A type without values, as interception cannot start on this system.
pub(super) enum RunningInterception {}

impl RunningInterception {
    pub(super) fn start(
        _: InterceptSettings,
        _: Arc<Service>,
        _: ListenerTasks,
        _: usize,
        _: &[u16],
        _: watch::Sender<InterceptionStatus>,
    ) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(super) async fn hand_over(&self) {}

    pub(super) async fn flush(&self) {}
}
