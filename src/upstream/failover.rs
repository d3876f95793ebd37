//! Chooses which address of `upstream.address` is in use: the first that answers.
//!
//! Only new requests follow a change, so none is sent to two servers. Start at [`Failover::run`].

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::select_ok;
use tokio::time::{sleep, timeout};

use super::probe::Probe;
use super::server_names::ServerNames;
use super::watched::WatchedServer;
use crate::proxy::Rules;

/// The interval of the look-ups while the server answers.
const LOOK_UP_INTERVAL: Duration = Duration::from_secs(5);
/// The interval of the look-ups while the server is down.
const LOOK_UP_INTERVAL_WHILE_DOWN: Duration = Duration::from_secs(1);
/// How long a start or a reload waits for the first look-ups.
const FIRST_LOOK_UP_TIMEOUT: Duration = Duration::from_secs(2);

/// The interval of the probes of other addresses while the server answers.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The interval of the probes of other addresses while the server is down.
const PROBE_INTERVAL_WHILE_DOWN: Duration = Duration::from_millis(200);
/// The head start that each address has over the next, so that the order decides among those that
/// answer.
const HEAD_START: Duration = Duration::from_millis(50);
/// How many probes in a row a preferred address must answer to get the traffic back. A server
/// answers probes before it has loaded its zones.
const PROBES_TO_RETURN: u8 = 3;

/// Follows the upstream's host names and the health of its addresses.
#[derive(Default)]
pub struct Failover {
    names: ServerNames,
}

impl Failover {
    /// Gives `rules` an address before they come into force. It is `in_use` if they still have that.
    pub async fn prepare(&self, rules: &Rules, in_use: Option<SocketAddr>) {
        let servers = rules.upstream.servers();
        let _ = timeout(FIRST_LOOK_UP_TIMEOUT, self.names.refresh(servers)).await;
        let addresses = self.names.addresses(servers);
        let kept = in_use.filter(|address| addresses.contains(address));
        if let Some(address) = kept.or(addresses.first().copied()) {
            rules.upstream.switch_to(address);
        }
    }

    /// Forgets the host names that `rules` no longer have, once those are in force.
    pub fn forget_other_names(&self, rules: &Rules) {
        self.names.retain(rules.upstream.servers());
    }

    /// Keeps the address in use up to date. This never returns.
    pub async fn run(&self, watched: &WatchedServer) {
        tokio::join!(self.follow_names(watched), self.follow_health(watched));
    }

    async fn follow_names(&self, watched: &WatchedServer) {
        loop {
            sleep(LOOK_UP_INTERVAL_WHILE_DOWN).await;
            let rest = LOOK_UP_INTERVAL - LOOK_UP_INTERVAL_WHILE_DOWN;
            let _ = timeout(rest, watched.health.wait_until_down()).await;
            let servers = watched.proxy.rules().upstream.servers().to_vec();
            self.names.refresh(&servers).await;
        }
    }

    async fn follow_health(&self, watched: &WatchedServer) {
        // The preferred address that has answered the last probes, and how many of them.
        let mut returning = None;
        let mut answers = 0;
        loop {
            let rules = watched.proxy.rules();
            let in_use = rules.upstream.address();
            let mut others = self.names.addresses(rules.upstream.servers());
            let rank = others.iter().position(|&address| Some(address) == in_use);
            if let Some(rank) = rank
                && watched.health.outage(Instant::now()).is_none()
            {
                let probe_preferred = async {
                    sleep(PROBE_INTERVAL).await;
                    first_to_answer(watched, &others[..rank]).await
                };
                let found = tokio::select! {
                    found = probe_preferred => found,
                    () = watched.health.wait_until_down() => None,
                };
                answers = if found == returning { answers % PROBES_TO_RETURN + 1 } else { 1 };
                returning = found;
                if let Some(address) = found
                    && answers == PROBES_TO_RETURN
                {
                    switch(watched, &rules, address);
                }
            } else {
                others.retain(|&address| Some(address) != in_use);
                let found = first_to_answer(watched, &others).await;
                // An address that its host no longer has is left even if no other answers.
                let fallback = if rank.is_none() { others.first().copied() } else { None };
                if let Some(address) = found.or(fallback) {
                    switch(watched, &rules, address);
                }
                sleep(PROBE_INTERVAL_WHILE_DOWN).await;
            }
        }
    }
}

async fn first_to_answer(watched: &WatchedServer, addresses: &[SocketAddr]) -> Option<SocketAddr> {
    addresses.first()?;
    let config = watched.config.load_full();
    let probe = async |(rank, &address): (u32, &SocketAddr)| {
        sleep(HEAD_START * rank).await;
        let probe = Probe { upstream: &config.upstream, server: address.into(), zone: None };
        probe.is_alive_elsewhere(&watched.proxy.loop_detector).await.map(|()| address)
    };
    let probes = (0..).zip(addresses).map(|ranked| Box::pin(probe(ranked)));
    select_ok(probes).await.ok().map(|(address, _)| address)
}

/// Has new requests go to `address`, unless a reload has replaced `rules`.
fn switch(watched: &WatchedServer, rules: &Arc<Rules>, address: SocketAddr) {
    if !Arc::ptr_eq(rules, &watched.proxy.rules()) {
        return;
    }
    let from = rules.upstream.address().map(tracing::field::display);
    tracing::warn!(from, to = %address, "requests go to another upstream address");
    watched.metrics.upstream_switches.inc();
    rules.upstream.switch_to(address);
    watched.forget_probe_results();
}
