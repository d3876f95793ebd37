//! The `doctor` command, which checks that the running server fits the settings. Start at
//! [`DoctorArgs::run`].

#[cfg(target_os = "linux")]
mod host;
mod server;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use self::server::{NOTABLE_SKEW, ServerChecks};
use super::Result;
use super::settings::{self, SettingsArgs};
use crate::config::{LoadedSettings, Upstream};
use crate::egress::SessionLifetime;
use crate::egress::kx::KxResolver;
use crate::key::tsig::ReplyError;
use crate::proxy::{EgressConfig, EgressSession, RemoteServer, Rules, UpstreamError};
use crate::store::{Eviction, RedisSettings, StoreSettings};
use crate::upstream::probe::Probe;
use crate::upstream::server_names::look_up_host;
use crate::wire::{Name, Rcode};

/// How many of the zones in grants are tried.
const MAX_ZONES: usize = 10;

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
        let host::HostChecks { lines, server } = host::check(&loaded);
        #[cfg(not(target_os = "linux"))]
        let (lines, server): (Vec<(CheckStatus, String)>, _) = (Vec::new(), None);
        let upstream = &loaded.config.upstream;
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
        let mut doctor =
            Doctor { rules, zone: zones.first().cloned(), findings: Findings::default() };
        lines.iter().try_for_each(|(status, what)| doctor.findings.report(*status, what))?;
        let intercepted: Vec<_> = server.map(RemoteServer::Address).into_iter().collect();
        for server in if server.is_some() { &intercepted } else { &upstream.servers } {
            for address in doctor.addresses(server, upstream).await? {
                let probe = Probe { upstream, server: address.into(), zone: doctor.zone.clone() };
                let checks = ServerChecks { probe, rules, findings: &mut doctor.findings };
                checks.run(&zones, loaded.named.is_some()).await?;
            }
        }
        doctor.decisions(&loaded)?;
        if let StoreSettings::Shared(redis) = &loaded.config.store {
            doctor.store(redis).await?;
        }
        for entry in &rules.egress_configs {
            doctor.egress(entry, entry.setup_timeout).await?;
        }
        match doctor.findings.failures {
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

/// Prints a line for each check, and counts the failures.
#[derive(Default)]
struct Findings {
    failures: usize,
}

impl Findings {
    fn report(&mut self, status: CheckStatus, what: impl Display) -> io::Result<()> {
        self.failures += usize::from(status == CheckStatus::Fail);
        writeln!(io::stdout(), "{status:<4}  {what}")
    }
}

/// Runs the checks that are not about one address of the upstream.
struct Doctor<'a> {
    rules: &'a Rules,
    /// The zone to ask servers about.
    zone: Option<Name>,
    findings: Findings,
}

impl Doctor<'_> {
    /// The addresses of `server` to check. Of a host's addresses, some may well be unused, so those
    /// that do not answer only get a warning if another does.
    async fn addresses(
        &mut self,
        server: &RemoteServer,
        upstream: &Upstream,
    ) -> io::Result<Vec<SocketAddr>> {
        let RemoteServer::Host(host) = server else {
            return Ok(server.address().into_iter().collect());
        };
        let all = match look_up_host(host).await {
            Ok(all) => all,
            Err(error) => {
                return self.findings.report(CheckStatus::Fail, error).map(|()| Vec::new());
            }
        };
        let mut silent = Vec::new();
        for &address in &all {
            let probe = Probe { upstream, server: address.into(), zone: None };
            silent.extend(probe.is_alive(&[]).await.err().map(|error| (address, error)));
        }
        if silent.len() == all.len() {
            return Ok(all);
        }
        for (address, error) in &silent {
            self.findings.report(
                CheckStatus::Warn,
                format_args!("upstream {} at {address} {error}", host.name),
            )?;
        }
        Ok(all
            .into_iter()
            .filter(|address| silent.iter().all(|(other, _)| other != address))
            .collect())
    }

    /// Checks that Redis can be reached, and that it keeps what it is given.
    async fn store(&mut self, redis: &RedisSettings) -> io::Result<()> {
        match redis.eviction().await {
            Ok(Ok(never @ Eviction::Never)) => self.findings.report(CheckStatus::Ok, never),
            Ok(Ok(possible)) => self.findings.report(CheckStatus::Fail, possible),
            Ok(Err(error)) => self.findings.report(
                CheckStatus::Warn,
                format_args!("the store's eviction policy is not known: {error}"),
            ),
            Err(error) => self
                .findings
                .report(CheckStatus::Fail, format_args!("the store cannot be reached: {error}")),
        }
    }

    /// Checks that the server decides behind the proxy as it does alone, as far as that can be
    /// known.
    fn decisions(&mut self, loaded: &LoadedSettings) -> io::Result<()> {
        if loaded.config.upstream.authorizes() {
            return self
                .findings
                .report(CheckStatus::Ok, "the server sees each client as it did, and decides");
        }
        if loaded.named.is_none() {
            return self.findings.report(
                CheckStatus::Skip,
                "without --named-conf, it is not known whether the server has views, ACLs, an \
                 update-policy or a rate-limit that would decide differently behind the proxy",
            );
        }
        let differences = crate::config::differences(loaded);
        differences
            .warnings
            .iter()
            .try_for_each(|line| self.findings.report(CheckStatus::Warn, line))?;
        differences
            .errors
            .iter()
            .try_for_each(|line| self.findings.report(CheckStatus::Fail, line))?;
        if differences.errors.is_empty() {
            self.findings
                .report(CheckStatus::Ok, "named.conf opens and closes only what the settings say")
        } else {
            Ok(())
        }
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
                return self
                    .findings
                    .report(CheckStatus::Fail, format_args!("egress {listen}: {why}"));
            }
        };
        let EgressSession { server, key, renewable, .. } = &*lifetime.session;
        let probe = Probe {
            upstream: &Upstream::plain(timeout),
            server: server.clone(),
            zone: self.zone.clone(),
        };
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
        self.findings.report(status, format_args!("egress {listen}: {} {what}", server.address))
    }
}
