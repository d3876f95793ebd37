//! `doctor`: does the live upstream fit the settings?

#[cfg(target_os = "linux")]
mod host;

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use super::Result;
use super::settings::{self, Settings};
use crate::config::{Loaded, Upstream};
use crate::gate;
use crate::net::egress::Tenure;
use crate::net::kx::Finder;
use crate::net::probe::{BadSignature, Probe};
use crate::proxy::{Fault, Lease, Outlet, Rules, Transport};
use crate::time::Skew;

use crate::tsig::{self, ReplyError};
use crate::wire::{Name, Rcode};

/// Well inside the usual fudge of 300 s, and well outside what NTP leaves.
const NOTABLE_SKEW: u16 = 30;

/// How many of the zones in grants are tried.
const MAX_ZONES: usize = 10;

/// How many of the keys that the server is assumed to hold are tried.
const MAX_KEYS: usize = 10;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    settings: Settings,
    /// A zone that the upstream serves, to ask about; may be repeated [default: those in the settings]
    #[arg(long, value_name = "NAME")]
    zone: Vec<Name>,
}

impl Args {
    pub(super) async fn run(self) -> Result {
        let (_, loaded, findings) = self.settings.load()?;
        settings::print("warning", &findings.warnings)?;
        #[cfg(target_os = "linux")]
        let host::Examination { lines, upstream } = &host::examine(&loaded);
        #[cfg(not(target_os = "linux"))]
        let (lines, upstream): (&[(Grade, String)], _) = (&[], &loaded.config.upstream);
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
        lines.iter().try_for_each(|(grade, what)| doctor.say(*grade, what))?;
        if doctor.reachability().await? {
            let clock = doctor.verification().await?;
            let clock = doctor.keys(loaded.named.is_some()).await?.or(clock);
            doctor.clock(clock)?;
            if !upstream.authorizes {
                doctor.transfers(&zones).await?;
            }
        }
        doctor.decisions(&loaded)?;
        for entry in &loaded.config.egress {
            if let Some(outlet) = rules.outlet(entry.listen) {
                doctor.egress(outlet, entry.timeout).await?;
            }
        }
        match doctor.failures {
            0 => Ok(()),
            failures => Err(format!("{failures} of the checks failed").into()),
        }
    }
}

#[derive(Clone, Copy, PartialEq, strum::Display)]
#[strum(serialize_all = "lowercase")]
enum Grade {
    Ok,
    Skip,
    Warn,
    Fail,
}

struct Doctor<'a> {
    probe: Probe<'a>,
    rules: &'a Rules,
    failures: usize,
}

impl Doctor<'_> {
    /// Returns whether the other checks are worth running.
    async fn reachability(&mut self) -> io::Result<bool> {
        let (address, earlier_failures) = (self.probe.upstream.address, self.failures);
        for (transport, name) in [(Transport::Udp, "UDP"), (Transport::Tcp, "TCP")] {
            match self.probe.answers(transport).await {
                Ok(_) => {
                    self.say(Grade::Ok, format_args!("upstream {address} answers over {name}"))?
                }
                Err(fault) => {
                    self.say(Grade::Fail, format_args!("over {name}, upstream {address} {fault}"))?
                }
            }
        }
        Ok(self.failures - earlier_failures < 2)
    }

    async fn verification(&mut self) -> io::Result<Option<Skew>> {
        let policy = &self.rules.policy;
        let what = match self.probe.bad_signature(policy.passthrough_sample()).await {
            Ok(BadSignature::Rejected { clock }) => {
                return self.say(Grade::Ok, "upstream rejects a bad TSIG").map(|()| clock);
            }
            Ok(BadSignature::Overlooked(rcode)) => {
                format!("upstream does not verify TSIG: it answers a bad one with {rcode}")
            }
            Err(fault) => format!("sent a bad TSIG, upstream {fault}"),
        };
        match !policy.has_passthrough() {
            true => self.say(Grade::Warn, format_args!("{what}; let only the proxy reach it"))?,
            false => {
                self.say(Grade::Fail, format_args!("{what}; passthrough will stay suspended"))?
            }
        }
        Ok(None)
    }

    /// Says whether the server decides behind us as it does alone, as far as we can know.
    fn decisions(&mut self, loaded: &Loaded) -> io::Result<()> {
        if self.probe.upstream.authorizes {
            return self.say(Grade::Ok, "the server sees each client as it did, and decides");
        }
        if loaded.named.is_none() {
            return self.say(
                Grade::Skip,
                "without --named-conf, it is not known whether the server has views, ACLs, an \
                 update-policy or a rate-limit that would decide differently behind the proxy",
            );
        }
        let differences = gate::differences(loaded);
        differences.warnings.iter().try_for_each(|line| self.say(Grade::Warn, line))?;
        differences.errors.iter().try_for_each(|line| self.say(Grade::Fail, line))?;
        match differences.errors.is_empty() {
            true => self.say(Grade::Ok, "named.conf opens and closes only what the settings say"),
            false => Ok(()),
        }
    }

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
            self.say(Grade::Skip, "no upstream key is set, so signatures are only stripped")?;
        }
        let mut clock = None;
        for key in keys {
            let result = self.probe.accepts(&key).await;
            if let Ok(skew) | Err(Fault::Signature(ReplyError::Clock(skew))) = result {
                clock = Some(skew);
            }
            match result {
                Ok(_) => self.say(Grade::Ok, format_args!("upstream accepts key {}", key.name))?,
                Err(fault) if self.probe.is_inconclusive(fault) => {
                    self.say(
                        Grade::Warn,
                        format_args!("key {}: upstream {fault}, or need --zone", key.name),
                    )?;
                }
                Err(fault) => {
                    self.say(Grade::Fail, format_args!("key {}: upstream {fault}", key.name))?
                }
            }
        }
        Ok(clock)
    }

    fn clock(&mut self, skew: Option<Skew>) -> io::Result<()> {
        match skew {
            None => self.say(Grade::Skip, "upstream does not show its clock"),
            Some(skew) if !skew.exceeds(NOTABLE_SKEW) => {
                self.say(Grade::Ok, "upstream agrees on the time")
            }
            Some(skew) => {
                let grade = if skew.exceeds(tsig::FUDGE) { Grade::Fail } else { Grade::Warn };
                self.say(
                    grade,
                    format_args!(
                        "upstream's clock is {skew}; signatures fail past {} s",
                        tsig::FUDGE
                    ),
                )
            }
        }
    }

    async fn transfers(&mut self, zones: &[Name]) -> io::Result<()> {
        if zones.is_empty() {
            self.say(Grade::Skip, "no zone is known to try a transfer of; name one with --zone")?;
        }
        let strips = self.rules.upstream_keys().is_empty();
        for zone in zones {
            let (grade, what) = match (self.probe.transfers(zone).await, strips) {
                (Ok(Ok(())), true) => (
                    Grade::Ok,
                    "allows this address an unsigned transfer, as stripping needs".into(),
                ),
                (Ok(Ok(())), false) => (
                    Grade::Warn,
                    "allows this address an unsigned transfer; it could demand the upstream key"
                        .into(),
                ),
                (Ok(Err(rcode)), true) => (
                    Grade::Warn,
                    format!(
                        "answers an unsigned transfer with {rcode}, so none works without an upstream key"
                    ),
                ),
                (Ok(Err(rcode)), false) => {
                    (Grade::Ok, format!("answers an unsigned transfer with {rcode}"))
                }
                (Err(fault), _) => (Grade::Warn, format!("{fault}, when asked for a transfer")),
            };
            self.say(grade, format_args!("zone {zone}: upstream {what}"))?;
        }
        Ok(())
    }

    /// A key that this negotiates is deleted again.
    async fn egress(&mut self, outlet: &Arc<Outlet>, timeout: Duration) -> io::Result<()> {
        let listen = outlet.listen;
        let tenure = match Tenure::begin(outlet, self.rules, &Finder::default(), timeout).await {
            Ok(tenure) => tenure,
            Err(why) => return self.say(Grade::Fail, format_args!("egress {listen}: {why}")),
        };
        let Lease { address, key, renewable, .. } = &*tenure.lease;
        let probe =
            Probe { upstream: &Upstream::at(*address, timeout), zone: self.probe.zone.clone() };
        let (grade, what) = match probe.accepts(key).await {
            Ok(skew) if skew.exceeds(NOTABLE_SKEW) => (Grade::Warn, format!("has a clock {skew}")),
            Ok(_) => (Grade::Ok, format!("accepts key {}", key.name)),
            Err(fault @ Fault::Signature(ReplyError::Unsigned(Rcode::REFUSED))) => {
                (Grade::Warn, format!("{fault}, or need a --zone that it serves"))
            }
            Err(fault) => (Grade::Fail, fault.to_string()),
        };
        if *renewable {
            tenure.delete(key.clone(), timeout).await;
        }
        self.say(grade, format_args!("egress {listen}: {address} {what}"))
    }

    fn say(&mut self, grade: Grade, what: impl Display) -> io::Result<()> {
        self.failures += usize::from(grade == Grade::Fail);
        writeln!(io::stdout(), "{grade:<4}  {what}")
    }
}
