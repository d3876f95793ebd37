//! The checks of one address of the upstream. Start at [`ServerChecks::run`].

use std::io;

use super::Findings;
use crate::key::tsig::{self, ReplyError};
use crate::proxy::{Rules, Transport, UpstreamError};
use crate::upstream::probe::{BadSignature, Probe};
use crate::util::time::Skew;
use crate::wire::Name;

/// The clock difference, in seconds, above which `doctor` warns. It is well inside the usual fudge
/// of 300 s, and well outside what NTP leaves.
pub(super) const NOTABLE_SKEW: u16 = 30;

/// How many of the keys that the server is assumed to hold are tried.
const MAX_KEYS: usize = 10;

/// Asks one server, and reports a line for each check.
pub(super) struct ServerChecks<'a> {
    pub(super) probe: Probe<'a>,
    pub(super) rules: &'a Rules,
    pub(super) findings: &'a mut Findings,
}

impl ServerChecks<'_> {
    pub(super) async fn run(mut self, zones: &[Name], has_named_conf: bool) -> io::Result<()> {
        if !self.reachability().await? {
            return Ok(());
        }
        let clock = self.verification().await?;
        let clock = self.keys(has_named_conf).await?.or(clock);
        self.clock(clock)?;
        if !self.probe.upstream.authorizes() {
            self.transfers(zones).await?;
        }
        Ok(())
    }

    /// Checks that the server answers over UDP and TCP. Returns whether it answers over either, so
    /// that the other checks are worth running.
    async fn reachability(&mut self) -> io::Result<bool> {
        let address = self.probe.server.address;
        let earlier_failures = self.findings.failures;
        for (transport, name) in [(Transport::Udp, "UDP"), (Transport::Tcp, "TCP")] {
            match self.probe.answers(transport).await {
                Ok(_) => self.findings.ok(format!("upstream {address} answers over {name}"))?,
                Err(why) => self.findings.fail(format!("over {name}, upstream {address} {why}"))?,
            }
        }
        Ok(self.findings.failures - earlier_failures < 2)
    }

    /// Checks that the server rejects a bad TSIG. Returns the clock difference, if the reply shows
    /// it.
    async fn verification(&mut self) -> io::Result<Option<Skew>> {
        let policy = &self.rules.policy;
        let what = match self.probe.bad_signature(policy.passthrough_sample()).await {
            Ok(BadSignature::Rejected { clock }) => {
                self.findings.ok("upstream rejects a bad TSIG")?;
                return Ok(clock);
            }
            Ok(BadSignature::Overlooked(rcode)) => {
                format!("upstream does not verify TSIG: it answers a bad one with {rcode}")
            }
            Err(error) => format!("sent a bad TSIG, upstream {error}"),
        };
        if policy.has_passthrough() {
            self.findings.fail(format!("{what}; passthrough will stay suspended"))?;
        } else {
            self.findings.warn(format!("{what}; let only the proxy reach it"))?;
        }
        Ok(None)
    }

    /// Checks that the server accepts the keys that the proxy signs with. Returns the clock
    /// difference, if a reply shows it.
    async fn keys(&mut self, has_named_conf: bool) -> io::Result<Option<Skew>> {
        let mut keys = self.rules.upstream_keys();
        let server = &self.rules.policy.server;
        if !has_named_conf {
            let mut assumed: Vec<_> = server.shared_keys.values().collect();
            assumed.retain(|&name| keys.iter().all(|key| key.name != *name));
            assumed.sort_by_cached_key(|name| name.to_string());
            let held = assumed.into_iter().filter_map(|name| self.rules.keyring.key(name));
            keys.extend(held.take(MAX_KEYS).cloned());
        }
        if keys.is_empty() && !self.probe.upstream.authorizes() {
            self.findings.skip("no upstream key is set, so signatures are only stripped")?;
        }
        let mut clock = None;
        for key in keys {
            let result = self.probe.accepts(&key).await;
            if let Ok(skew) | Err(UpstreamError::Signature(ReplyError::Clock(skew))) = result {
                clock = Some(skew);
            }
            let name = &key.name;
            match result {
                Ok(_) => self.findings.ok(format!("upstream accepts key {name}"))?,
                Err(error) if self.probe.is_inconclusive(error) => {
                    self.findings.warn(format!("key {name}: upstream {error}, or need --zone"))?
                }
                Err(error) => self.findings.fail(format!("key {name}: upstream {error}"))?,
            }
        }
        Ok(clock)
    }

    fn clock(&mut self, skew: Option<Skew>) -> io::Result<()> {
        let Some(skew) = skew else {
            return self.findings.skip("upstream does not show its clock");
        };
        let what = format!("upstream's clock is {skew}; signatures fail past {} s", tsig::FUDGE);
        if skew.exceeds(tsig::FUDGE) {
            self.findings.fail(what)
        } else if skew.exceeds(NOTABLE_SKEW) {
            self.findings.warn(what)
        } else {
            self.findings.ok("upstream agrees on the time")
        }
    }

    /// Checks whether the server allows the proxy's address an unsigned transfer of each zone.
    async fn transfers(&self, zones: &[Name]) -> io::Result<()> {
        if zones.is_empty() {
            self.findings.skip("no zone is known to try a transfer of; name one with --zone")?;
        }
        let strips = self.rules.upstream_keys().is_empty();
        for zone in zones {
            let ok = |what: &str| self.findings.ok(format!("zone {zone}: upstream {what}"));
            let warn = |what: &str| self.findings.warn(format!("zone {zone}: upstream {what}"));
            match self.probe.transfers(zone).await {
                Ok(Ok(())) if strips => {
                    ok("allows this address an unsigned transfer, as stripping needs")
                }
                Ok(Ok(())) => warn(
                    "allows this address an unsigned transfer; it could demand the upstream key",
                ),
                Ok(Err(rcode)) if strips => warn(&format!(
                    "answers an unsigned transfer with {rcode}, so none works without an upstream key"
                )),
                Ok(Err(rcode)) => ok(&format!("answers an unsigned transfer with {rcode}")),
                Err(error) => warn(&format!("{error}, when asked for a transfer")),
            }?;
        }
        Ok(())
    }
}
