//! A stub for interception on systems other than Linux, where the settings refuse it. Its types have
//! no values.

use std::io;
use std::sync::Arc;

use tokio::sync::watch;

use super::listeners::ListenerTasks;
use crate::config::InterceptSettings;
use crate::net::service::Service;
use crate::proxy::Rules;
use crate::upstream::paths::InterceptionStatus;

pub(super) enum InterceptionClaim {}

impl InterceptionClaim {
    pub(super) async fn acquire(_: InterceptSettings, _: &Rules) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(super) async fn retry<T>(&mut self, _: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match *self {}
    }

    pub(super) fn start(
        self,
        _: Arc<Service>,
        _: ListenerTasks,
        _: &[u16],
        _: watch::Sender<InterceptionStatus>,
    ) -> io::Result<RunningInterception> {
        match self {}
    }
}

pub(super) enum RunningInterception {}

impl RunningInterception {
    pub(super) fn handle(&self) -> InterceptionHandle {
        match *self {}
    }

    pub(super) async fn announce_stop(&self) {}

    pub(super) async fn await_successor(&self) {}

    pub(super) async fn hand_over(&self) {}

    pub(super) async fn make_way(&self) {}

    pub(super) async fn release_udp_ports(&self) {}

    pub(super) async fn flush(&self) {}
}

pub(super) enum InterceptionHandle {}

impl InterceptionHandle {
    pub(super) async fn update(&self) {}
}
