//! The `kx` command, which prints a host's key exchangers and whether they validate.

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::Result;
use super::settings::FoundSettings;
use crate::config::{SettingFlag, SettingsSources};
use crate::egress::kx::KxResolver;
use crate::tkey::kx::{Exchangers, KxTrust};
use crate::wire::Name;

#[derive(clap::Args)]
pub(super) struct KxArgs {
    /// A host name, or an IP address to find the host by in the reverse tree
    #[arg(value_parser = host_or_address)]
    host: HostArg,
    #[command(flatten)]
    validation: TrustArgs,
}

#[derive(Clone)]
enum HostArg {
    Name(Name),
    Address(IpAddr),
}

fn host_or_address(text: &str) -> std::result::Result<HostArg, &'static str> {
    text.parse().map(HostArg::Address).or_else(|_| text.parse().map(HostArg::Name))
}

#[derive(clap::Args)]
pub(super) struct TrustArgs {
    /// The configuration file, to take [kx] from
    #[allow(rustdoc::broken_intra_doc_links, reason = "the brackets are part of the help")]
    #[arg(long, short, value_name = "FILE", env = "TSIG_PROXY_CONFIG")]
    config: Option<PathBuf>,
    /// Whom to ask for KX records and their signatures [default: kx.resolver]
    #[arg(long, value_name = "ADDR")]
    resolver: Option<String>,
    /// The DNSKEY records to validate from [default: kx.trust_anchor_file]
    #[arg(long, value_name = "FILE")]
    trust_anchor: Option<String>,
}

impl TrustArgs {
    pub(super) fn trust(self) -> Result<Arc<KxTrust>> {
        let flags = vec![
            SettingFlag::new("--resolver", "kx.resolver", self.resolver.as_slice()),
            SettingFlag::new(
                "--trust-anchor",
                "kx.trust_anchor_file",
                self.trust_anchor.as_slice(),
            ),
        ];
        let trust = FoundSettings::new(SettingsSources::new(self.config, flags)).sources.trust()?;
        Ok(trust.ok_or("give --resolver and --trust-anchor, or a --config with [kx]")?)
    }
}

impl KxArgs {
    pub(super) async fn run(self) -> Result {
        let trust = self.validation.trust()?;
        let kx_resolver = KxResolver::default();
        let address = match self.host {
            HostArg::Name(host) => return print_exchangers(&host, &trust, &kx_resolver).await,
            HostArg::Address(address) => address,
        };
        let found = kx_resolver.names_of(Some(&trust), address).await;
        for host in found.map_err(|error| format!("the PTR of {address} {error}"))? {
            writeln!(io::stdout(), "secure: {address} is {host}")?;
            print_exchangers(&host, &trust, &kx_resolver).await?;
        }
        Ok(())
    }
}

async fn print_exchangers(host: &Name, trust: &Arc<KxTrust>, kx_resolver: &KxResolver) -> Result {
    let found = kx_resolver.exchangers(Some(trust), host).await;
    let mut out = io::stdout();
    let Exchangers { hosts, signed_until } =
        found.map_err(|error| format!("the KX of {host} {error}"))?;
    if hosts.is_empty() {
        writeln!(out, "secure: {host} has no KX, and so is its own key exchanger")?
    } else {
        writeln!(out, "secure: the KX of {host} is signed until {signed_until}")?
    }
    for (preference, exchanger) in hosts {
        let addresses = match kx_resolver.addresses(Some(trust), &exchanger).await {
            Ok(found) => found.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
            Err(error) => format!("(its address {error})"),
        };
        writeln!(out, "{preference} {exchanger} {addresses}")?;
    }
    Ok(())
}
