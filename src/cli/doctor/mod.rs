//! The `doctor` command, which checks that the running server fits the settings. Start at
//! [`DoctorArgs::run`].

#[cfg(target_os = "linux")]
mod host;

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use super::Result;
use super::settings::{self, SettingsArgs};
use crate::config::{LoadedSettings, Upstream};
use crate::egress::SessionLifetime;
use crate::gate;
use crate::kx::KxResolver;
use crate::probe::{BadSignature, Probe};
use crate::proxy::{EgressConfig, EgressSession, Rules, Transport, UpstreamError};
use crate::store::{Eviction, RedisSettings, StoreSettings};
use crate::time::Skew;
use crate::tsig::{self, ReplyError};
use crate::wire::{Name, Rcode};

/// The clock difference, in seconds, above which `doctor` warns. It is well inside the usual fudge
/// of 300 s, and well outside what NTP leaves.
const NOTABLE_SKEW: u16 = 30;

/// How many of the zones in grants are tried.
const MAX_ZONES: usize = 10;

/// How many of the keys that the server is assumed to hold are tried.
const MAX_KEYS: usize = 10;

#[derive(clap::Args)]
pub(super) struct DoctorArgs {
    #[command(flatten)]
    settings: SettingsArgs,
    /// A zone that the upstream serves, to ask about; may be repeated [default: those in the settings]
    #[arg(long, value_name = "NAME")]
    zone: Vec<Name>,
}

impl DoctorArgs {
    pub(super) async fn run(self) -> Result {
        let (_, loaded, diagnostics) = self.settings.load()?;
        settings::print("warning", &diagnostics.warnings)?;
        #[cfg(target_os = "linux")]
        let host::HostChecks { lines, upstream } = &host::check(&loaded);
        #[cfg(not(target_os = "linux"))]
        let (lines, upstream): (&[(CheckStatus, String)], _) = (&[], &loaded.config.upstream);
        let rules = &loaded.rules;
        let mut zones = self.zone;
        if zones.is_empty() {
            zones.extend(upstream.probe_zone.clone());
            let granted = rules
                .policy
                .grants
                .zones()
                .into_iter()
                .filter(|zone| Some(zone) != upstream.probe_zone.as_ref());
            zones.extend(granted.take(MAX_ZONES));
        }
        if zones.is_empty() {
            zones.extend(rules.policy.server.probe_zone.clone());
        }
        let probe = Probe { upstream, zone: zones.first().cloned() };
        let mut doctor = Doctor { probe, rules, failures: 0 };
        lines.iter().try_for_each(|(status, what)| doctor.report(*status, what))?;
        if doctor.reachability().await? {
            let clock = doctor.verification().await?;
            let clock = doctor.keys(loaded.named.is_some()).await?.or(clock);
            doctor.clock(clock)?;
            if !upstream.authorizes {
                doctor.transfers(&zones).await?;
            }
        }
        doctor.decisions(&loaded)?;
        if let StoreSettings::Shared(redis) = &loaded.config.store {
            doctor.store(redis).await?;
        }
        for entry in &rules.egress_configs {
            doctor.egress(entry, entry.setup_timeout).await?;
        }
        match doctor.failures {
            0 => Ok(()),
            failures => Err(format!("{failures} of the checks failed").into()),
        }
    }
}

/// The result of one check, which begins its line.
#[derive(Clone, Copy, PartialEq, strum::Display)]
#[strum(serialize_all = "lowercase")]
enum CheckStatus {
    Ok,
    Skip,
    Warn,
    Fail,
}

/// Runs the checks that ask a server, prints a line for each, and counts the failures.
struct Doctor<'a> {
    probe: Probe<'a>,
    rules: &'a Rules,
    failures: usize,
}

impl Doctor<'_> {
    /// Checks that the server answers over UDP and TCP. Returns whether it answers over either, so
    /// that the other checks are worth running.
    async fn reachability(&mut self) -> io::Result<bool> {
        let (address, earlier_failures) = (self.probe.upstream.address, self.failures);
        for (transport, name) in [(Transport::Udp, "UDP"), (Transport::Tcp, "TCP")] {
            match self.probe.answers(transport).await {
                Ok(_) => self.report(
                    CheckStatus::Ok,
                    format_args!("upstream {address} answers over {name}"),
                )?,
                Err(error) => self.report(
                    CheckStatus::Fail,
                    format_args!("over {name}, upstream {address} {error}"),
                )?,
            }
        }
        Ok(self.failures - earlier_failures < 2)
    }

    /// Checks that Redis can be reached, and that it keeps what it is given.
    async fn store(&mut self, redis: &RedisSettings) -> io::Result<()> {
        match redis.eviction().await {
            Ok(Ok(never @ Eviction::Never)) => self.report(CheckStatus::Ok, never),
            Ok(Ok(possible)) => self.report(CheckStatus::Fail, possible),
            Ok(Err(error)) => self.report(
                CheckStatus::Warn,
                format_args!("the store's eviction policy is not known: {error}"),
            ),
            Err(error) => {
                self.report(CheckStatus::Fail, format_args!("the store cannot be reached: {error}"))
            }
        }
    }

    /// Checks that the server rejects a bad TSIG. Returns the clock difference, if the reply shows
    /// it.
    async fn verification(&mut self) -> io::Result<Option<Skew>> {
        let policy = &self.rules.policy;
        let what = match self.probe.bad_signature(policy.passthrough_sample()).await {
            Ok(BadSignature::Rejected { clock }) => {
                return self.report(CheckStatus::Ok, "upstream rejects a bad TSIG").map(|()| clock);
            }
            Ok(BadSignature::Overlooked(rcode)) => {
                format!("upstream does not verify TSIG: it answers a bad one with {rcode}")
            }
            Err(error) => format!("sent a bad TSIG, upstream {error}"),
        };
        match !policy.has_passthrough() {
            true => {
                self.report(CheckStatus::Warn, format_args!("{what}; let only the proxy reach it"))?
            }
            false => self.report(
                CheckStatus::Fail,
                format_args!("{what}; passthrough will stay suspended"),
            )?,
        }
        Ok(None)
    }

    /// Checks that the server decides behind the proxy as it does alone, as far as that can be
    /// known.
    fn decisions(&mut self, loaded: &LoadedSettings) -> io::Result<()> {
        if self.probe.upstream.authorizes {
            return self
                .report(CheckStatus::Ok, "the server sees each client as it did, and decides");
        }
        if loaded.named.is_none() {
            return self.report(
                CheckStatus::Skip,
                "without --named-conf, it is not known whether the server has views, ACLs, an \
                 update-policy or a rate-limit that would decide differently behind the proxy",
            );
        }
        let differences = gate::differences(loaded);
        differences.warnings.iter().try_for_each(|line| self.report(CheckStatus::Warn, line))?;
        differences.errors.iter().try_for_each(|line| self.report(CheckStatus::Fail, line))?;
        match differences.errors.is_empty() {
            true => self
                .report(CheckStatus::Ok, "named.conf opens and closes only what the settings say"),
            false => Ok(()),
        }
    }

    /// Checks that the server accepts the keys that the proxy signs with. Returns the clock
    /// difference, if a reply shows it.
    async fn keys(&mut self, has_named_conf: bool) -> io::Result<Option<Skew>> {
        let (mut keys, server) = (self.rules.upstream_keys(), &self.rules.policy.server);
        if !has_named_conf {
            let mut assumed = Vec::from_iter(server.shared_keys.values());
            assumed.retain(|&name| keys.iter().all(|key| key.name != *name));
            assumed.sort_by_cached_key(|name| name.to_string());
            let held = assumed.into_iter().filter_map(|name| self.rules.keyring.key(name));
            keys.extend(held.take(MAX_KEYS).cloned());
        }
        if keys.is_empty() && !server.authorizes {
            self.report(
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
                Ok(_) => {
                    self.report(CheckStatus::Ok, format_args!("upstream accepts key {}", key.name))?
                }
                Err(error) if self.probe.is_inconclusive(error) => {
                    self.report(
                        CheckStatus::Warn,
                        format_args!("key {}: upstream {error}, or need --zone", key.name),
                    )?;
                }
                Err(error) => self.report(
                    CheckStatus::Fail,
                    format_args!("key {}: upstream {error}", key.name),
                )?,
            }
        }
        Ok(clock)
    }

    fn clock(&mut self, skew: Option<Skew>) -> io::Result<()> {
        match skew {
            None => self.report(CheckStatus::Skip, "upstream does not show its clock"),
            Some(skew) if !skew.exceeds(NOTABLE_SKEW) => {
                self.report(CheckStatus::Ok, "upstream agrees on the time")
            }
            Some(skew) => {
                let status =
                    if skew.exceeds(tsig::FUDGE) { CheckStatus::Fail } else { CheckStatus::Warn };
                self.report(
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
            self.report(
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
            self.report(status, format_args!("zone {zone}: upstream {what}"))?;
        }
        Ok(())
    }

    /// Checks that the remote server of an egress entry accepts its key. A key that is negotiated
    /// for the check is deleted again.
    async fn egress(
        &mut self,
        egress_config: &Arc<EgressConfig>,
        timeout: Duration,
    ) -> io::Result<()> {
        let listen = egress_config.listen;
        let lifetime = match SessionLifetime::begin(
            egress_config,
            self.rules,
            &KxResolver::default(),
            timeout,
        )
        .await
        {
            Ok(lifetime) => lifetime,
            Err(why) => {
                return self.report(CheckStatus::Fail, format_args!("egress {listen}: {why}"));
            }
        };
        let EgressSession { address, key, renewable, .. } = &*lifetime.session;
        let probe =
            Probe { upstream: &Upstream::at(*address, timeout), zone: self.probe.zone.clone() };
        let (status, what) = match probe.accepts(key).await {
            Ok(skew) if skew.exceeds(NOTABLE_SKEW) => {
                (CheckStatus::Warn, format!("has a clock {skew}"))
            }
            Ok(_) => (CheckStatus::Ok, format!("accepts key {}", key.name)),
            Err(error @ UpstreamError::Signature(ReplyError::Unsigned(Rcode::REFUSED))) => {
                (CheckStatus::Warn, format!("{error}, or need a --zone that it serves"))
            }
            Err(error) => (CheckStatus::Fail, error.to_string()),
        };
        if *renewable {
            lifetime.delete(key.clone(), timeout).await;
        }
        self.report(status, format_args!("egress {listen}: {address} {what}"))
    }

    fn report(&mut self, status: CheckStatus, what: impl Display) -> io::Result<()> {
        self.failures += usize::from(status == CheckStatus::Fail);
        writeln!(io::stdout(), "{status:<4}  {what}")
    }
}
