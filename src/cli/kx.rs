//! `kx`: a host's key exchangers, and whether they validate.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use super::Result;
use crate::config::{Flag, Sources};
use crate::net::kx::Finder;
use crate::tkey::kx::{Exchangers, Trust};
use crate::wire::Name;

#[derive(clap::Args)]
pub(super) struct Args {
    host: Name,
    #[command(flatten)]
    validation: Validation,
}

#[derive(clap::Args)]
pub(super) struct Validation {
    /// The configuration file, to take [kx] from
    #[arg(long, short, value_name = "FILE", env = "TSIG_PROXY_CONFIG")]
    config: Option<PathBuf>,
    /// Whom to ask for KX records and their signatures [default: kx.resolver]
    #[arg(long, value_name = "ADDR")]
    resolver: Option<String>,
    /// The DNSKEY records to validate from [default: kx.trust_anchor_file]
    #[arg(long, value_name = "FILE")]
    trust_anchor: Option<String>,
}

impl Validation {
    pub(super) fn trust(self) -> Result<Arc<Trust>> {
        let flags = vec![
            Flag {
                name: "--resolver",
                setting: "kx.resolver",
                values: Vec::from_iter(self.resolver),
            },
            Flag {
                name: "--trust-anchor",
                setting: "kx.trust_anchor_file",
                values: Vec::from_iter(self.trust_anchor),
            },
        ];
        let trust = Sources::new(self.config, flags).trust()?;
        Ok(trust.ok_or("give --resolver and --trust-anchor, or a --config with [kx]")?)
    }
}

impl Args {
    pub(super) async fn run(self) -> Result {
        let (trust, finder, host, mut out) =
            (self.validation.trust()?, Finder::default(), self.host, io::stdout());
        let found = finder.exchangers(Some(&trust), &host).await;
        let Exchangers { hosts, signed_until } =
            found.map_err(|error| format!("the KX of {host} {error}"))?;
        match hosts.is_empty() {
            true => writeln!(out, "secure: {host} has no KX, and so is its own key exchanger")?,
            false => writeln!(out, "secure: the KX of {host} is signed until {signed_until}")?,
        }
        for (preference, exchanger) in hosts {
            let addresses = match finder.addresses(Some(&trust), &exchanger).await {
                Ok(found) => found.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
                Err(error) => format!("(its address {error})"),
            };
            writeln!(out, "{preference} {exchanger} {addresses}")?;
        }
        Ok(())
    }
}
