//! The checks of one address of the upstream. Start at [`ServerChecks::run`].

use std::io;

use super::{CheckStatus, Findings};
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
                Ok(_) => self.findings.report(
                    CheckStatus::Ok,
                    format_args!("upstream {address} answers over {name}"),
                )?,
                Err(error) => self.findings.report(
                    CheckStatus::Fail,
                    format_args!("over {name}, upstream {address} {error}"),
                )?,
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
                return self
                    .findings
                    .report(CheckStatus::Ok, "upstream rejects a bad TSIG")
                    .map(|()| clock);
            }
            Ok(BadSignature::Overlooked(rcode)) => {
                format!("upstream does not verify TSIG: it answers a bad one with {rcode}")
            }
            Err(error) => format!("sent a bad TSIG, upstream {error}"),
        };
        if !policy.has_passthrough() {
            self.findings
                .report(CheckStatus::Warn, format_args!("{what}; let only the proxy reach it"))?
        } else {
            self.findings.report(
                CheckStatus::Fail,
                format_args!("{what}; passthrough will stay suspended"),
            )?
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
            self.findings.report(
                CheckStatus::Skip,
                "no upstream key is set, so signatures are only stripped",
            )?;
        }
        let mut clock = None;
        for key in keys {
            let result = self.probe.accepts(&key).await;
            if let Ok(skew) | Err(UpstreamError::Signature(ReplyError::Clock(skew))) = result {
                clock = Some(skew);
            }
            match result {
                Ok(_) => self
                    .findings
                    .report(CheckStatus::Ok, format_args!("upstream accepts key {}", key.name))?,
                Err(error) if self.probe.is_inconclusive(error) => {
                    self.findings.report(
                        CheckStatus::Warn,
                        format_args!("key {}: upstream {error}, or need --zone", key.name),
                    )?;
                }
                Err(error) => self.findings.report(
                    CheckStatus::Fail,
                    format_args!("key {}: upstream {error}", key.name),
                )?,
            }
        }
        Ok(clock)
    }

    fn clock(&mut self, skew: Option<Skew>) -> io::Result<()> {
        match skew {
            None => self.findings.report(CheckStatus::Skip, "upstream does not show its clock"),
            Some(skew) if !skew.exceeds(NOTABLE_SKEW) => {
                self.findings.report(CheckStatus::Ok, "upstream agrees on the time")
            }
            Some(skew) => {
                let status =
                    if skew.exceeds(tsig::FUDGE) { CheckStatus::Fail } else { CheckStatus::Warn };
                self.findings.report(
                    status,
                    format_args!(
                        "upstream's clock is {skew}; signatures fail past {} s",
                        tsig::FUDGE
                    ),
                )
            }
        }
    }

    /// Checks whether the server allows the proxy's address an unsigned transfer of each zone.
    async fn transfers(&mut self, zones: &[Name]) -> io::Result<()> {
        if zones.is_empty() {
            self.findings.report(
                CheckStatus::Skip,
                "no zone is known to try a transfer of; name one with --zone",
            )?;
        }
        let strips = self.rules.upstream_keys().is_empty();
        for zone in zones {
            let (status, what) = match (self.probe.transfers(zone).await, strips) {
                (Ok(Ok(())), true) => (
                    CheckStatus::Ok,
                    "allows this address an unsigned transfer, as stripping needs".into(),
                ),
                (Ok(Ok(())), false) => (
                    CheckStatus::Warn,
                    "allows this address an unsigned transfer; it could demand the upstream key"
                        .into(),
                ),
                (Ok(Err(rcode)), true) => (
                    CheckStatus::Warn,
                    format!(
                        "answers an unsigned transfer with {rcode}, so none works without an upstream key"
                    ),
                ),
                (Ok(Err(rcode)), false) => {
                    (CheckStatus::Ok, format!("answers an unsigned transfer with {rcode}"))
                }
                (Err(error), _) => {
                    (CheckStatus::Warn, format!("{error}, when asked for a transfer"))
                }
            };
            self.findings.report(status, format_args!("zone {zone}: upstream {what}"))?;
        }
        Ok(())
    }
}
