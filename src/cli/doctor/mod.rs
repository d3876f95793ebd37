//! The `doctor` command, which checks that the running server fits the settings. Start at
//! [`DoctorArgs::run`].

#[cfg(target_os = "linux")]
mod host;
mod server;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use self::server::{NOTABLE_SKEW, ServerChecks};
use super::Result;
use super::review::Review;
use super::settings::{self, SettingsArgs};
use crate::config::{self, LoadedSettings, Upstream};
use crate::egress::SessionLifetime;
use crate::egress::kx::KxResolver;
use crate::key::tsig::ReplyError;
use crate::named::NamedConf;
use crate::net;
use crate::proxy::{EgressConfig, EgressSession, RemoteServer, Rules, UpstreamError};
use crate::store::{RedisFitness, RedisSettings};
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
        let Review { loaded, warnings, denied, errors, reader } =
            Review::of(self.settings.find()).await?;
        settings::print("warning", &warnings)?;
        let LoadedSettings { config, rules, named, .. } = &loaded;
        let upstream = &config.upstream;
        let zones = if self.zone.is_empty() { default_zones(upstream, rules) } else { self.zone };
        let zone = zones.first();
        let findings = &mut Findings::default();
        denied.iter().chain(&errors).try_for_each(|line| findings.fail(line))?;
        if let Some(user) = reader {
            findings.ok(format!("user {user} may read the files"))?;
        }
        for address in
            config.listen.iter().map(|it| it.address).filter(|it| net::is_absent(it.ip()))
        {
            findings.warn(format!(
                "{address} is not an address of this host; the proxy will wait for it"
            ))?;
        }
        #[cfg(target_os = "linux")]
        let intercepted = host::check(&loaded, findings)?;
        #[cfg(not(target_os = "linux"))]
        let intercepted = None;
        let servers = match intercepted {
            Some(address) => &vec![RemoteServer::Address(address)],
            None => &upstream.servers,
        };
        for server in servers {
            for address in addresses(server, upstream, findings).await? {
                let probe = Probe { upstream, server: address.into(), zone: zone.cloned() };
                ServerChecks { probe, rules, findings }.run(&zones, named.is_some()).await?;
            }
        }
        check_decisions(&loaded, findings)?;
        if let Some(redis) = config.store.redis() {
            check_store(redis, findings).await?;
        }
        for entry in &rules.egress_configs {
            check_egress(entry, rules, zone, findings).await?;
        }
        match findings.failures {
            0 => Ok(()),
            failures => Err(format!("{failures} of the checks failed").into()),
        }
    }
}

/// The zones to ask about without `--zone`: those in the settings, or else one from `named.conf`.
fn default_zones(upstream: &Upstream, rules: &Rules) -> Vec<Name> {
    let probe_zone = upstream.probe_zone.as_ref();
    let granted = rules.policy.grants.zones().into_iter().filter(|zone| Some(zone) != probe_zone);
    let zones: Vec<_> = probe_zone.cloned().into_iter().chain(granted.take(MAX_ZONES)).collect();
    if zones.is_empty() { rules.policy.server.probe_zone.iter().cloned().collect() } else { zones }
}

/// Prints a line for each check, which begins with its result, and counts the failures.
#[derive(Default)]
struct Findings {
    failures: usize,
}

impl Findings {
    fn ok(&self, what: impl Display) -> io::Result<()> {
        writeln!(io::stdout(), "ok    {what}")
    }

    fn skip(&self, what: impl Display) -> io::Result<()> {
        writeln!(io::stdout(), "skip  {what}")
    }

    fn warn(&self, what: impl Display) -> io::Result<()> {
        writeln!(io::stdout(), "warn  {what}")
    }

    fn fail(&mut self, what: impl Display) -> io::Result<()> {
        self.failures += 1;
        writeln!(io::stdout(), "fail  {what}")
    }
}

/// The addresses of `server` to check. Of a host's addresses, some may well be unused, so those
/// that do not answer only get a warning if another does.
async fn addresses(
    server: &RemoteServer,
    upstream: &Upstream,
    findings: &mut Findings,
) -> io::Result<Vec<SocketAddr>> {
    let RemoteServer::Host(host) = server else {
        return Ok(server.address().into_iter().collect());
    };
    let all = match look_up_host(host).await {
        Ok(all) => all,
        Err(error) => return findings.fail(error).map(|()| Vec::new()),
    };
    let mut alive = Vec::new();
    let mut warnings = Vec::new();
    for &address in &all {
        let probe = Probe { upstream, server: address.into(), zone: None };
        match probe.is_alive(&[]).await {
            Ok(_) => alive.push(address),
            Err(error) => warnings.push(format!("upstream {} at {address} {error}", host.name)),
        }
    }
    if alive.is_empty() {
        return Ok(all);
    }
    warnings.iter().try_for_each(|line| findings.warn(line))?;
    Ok(alive)
}

/// Checks that Redis can be reached, and that it keeps what it is given.
async fn check_store(redis: &RedisSettings, findings: &mut Findings) -> io::Result<()> {
    match redis.fitness().await {
        Ok(Ok(fit @ RedisFitness::Fit)) => findings.ok(fit),
        Ok(Ok(unfit)) => findings.fail(unfit),
        Ok(Err(why)) => findings.warn(format!("the store's eviction policy is not known: {why}")),
        Err(why) => findings.fail(format!("the store cannot be reached: {why}")),
    }
}

/// Checks that the server decides behind the proxy as it does alone, as far as that can be known.
fn check_decisions(loaded: &LoadedSettings, findings: &mut Findings) -> io::Result<()> {
    if loaded.config.upstream.authorizes() {
        return findings.ok("the server sees each client as it did, and decides");
    }
    if loaded.named.is_none() {
        return findings.skip(
            "without --named-conf, it is not known whether the server has views, ACLs, an \
             update-policy or a rate-limit that would decide differently behind the proxy",
        );
    }
    let differences = config::differences(loaded);
    differences.warnings.iter().try_for_each(|line| findings.warn(line))?;
    if differences.errors.is_empty() {
        let is_partial =
            |named: &NamedConf| named.has_gaps() || named.unlisted_zones().next().is_some();
        if loaded.named.as_ref().is_some_and(is_partial) {
            return findings.skip("not all of the server's zones could be seen, so it is not known what opens or closes");
        }
        return findings.ok("named.conf opens and closes only what the settings say");
    }
    differences.errors.iter().try_for_each(|line| findings.fail(line))
}

/// Checks that the remote server of an egress entry accepts its key. A key that is negotiated for
/// the check is deleted again.
async fn check_egress(
    entry: &Arc<EgressConfig>,
    rules: &Rules,
    zone: Option<&Name>,
    findings: &mut Findings,
) -> io::Result<()> {
    let EgressConfig { listen, setup_timeout: timeout, .. } = **entry;
    let lifetime = match SessionLifetime::begin(entry, rules, &KxResolver::default(), timeout).await
    {
        Ok(lifetime) => lifetime,
        Err(why) => return findings.fail(format!("egress {listen}: {why}")),
    };
    let EgressSession { server, key, renewable, .. } = &*lifetime.session;
    let upstream = &Upstream::plain(timeout);
    let result = Probe { upstream, server: server.clone(), zone: zone.cloned() }.accepts(key).await;
    if *renewable {
        lifetime.delete(key.clone(), timeout).await;
    }
    let who = format!("egress {listen}: {}", server.address);
    match result {
        Ok(skew) if skew.exceeds(NOTABLE_SKEW) => {
            findings.warn(format!("{who} has a clock {skew}"))
        }
        Ok(_) => findings.ok(format!("{who} accepts key {}", key.name)),
        Err(error @ UpstreamError::Signature(ReplyError::Unsigned(Rcode::REFUSED))) => {
            findings.warn(format!("{who} {error}, or need a --zone that it serves"))
        }
        Err(error) => findings.fail(format!("{who} {error}")),
    }
}
