//! Opens the listeners of `[[egress]]` entries, at the start and when a reload adds one.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use super::listeners::ListenerTasks;
use crate::net::Listeners;
use crate::net::service::Service;

/// The egress listeners that are open. One whose entry has been removed stays open, and refuses
/// every request.
pub(super) struct EgressListeners {
    main: Arc<Service>,
    serving: ListenerTasks,
    open: Vec<SocketAddr>,
}

impl EgressListeners {
    pub(super) fn new(main: Arc<Service>, serving: ListenerTasks) -> Self {
        Self { main, serving, open: Vec::new() }
    }

    /// Binds those of `addresses` that are not open yet. Dropping the result undoes that.
    pub(super) fn bind(
        &self,
        addresses: &[SocketAddr],
    ) -> io::Result<Vec<(SocketAddr, Listeners)>> {
        let new = addresses.iter().filter(|address| !self.open.contains(address));
        new.map(|&address| Ok((address, Listeners::bind(&[address.into()], 1)?))).collect()
    }

    /// Serves what [`Self::bind`] has returned, and keeps a session for each entry.
    pub(super) fn serve(&mut self, bound: Vec<(SocketAddr, Listeners)>) -> io::Result<()> {
        for (address, listeners) in bound {
            let (service, egress) = self.main.for_egress(address).map_err(io::Error::other)?;
            self.serving.serve(Arc::new(service), listeners)?;
            tokio::spawn(async move { egress.maintain().await });
            self.open.push(address);
        }
        Ok(())
    }
}
