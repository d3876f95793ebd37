//! What stands for interception on systems other than Linux, where the settings refuse it.

use std::io;
use std::sync::Arc;

use tokio::sync::watch;

use super::serving::Serving;
use crate::admin::Interception;
use crate::net::Service;

pub(super) enum Intercepting {}

impl Intercepting {
    pub(super) fn start(
        _: Arc<Service>,
        _: Serving,
        _: usize,
        _: &[u16],
        _: watch::Sender<Interception>,
    ) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(super) async fn hand_over(&self) {}

    pub(super) async fn flush(&self) {}
}
