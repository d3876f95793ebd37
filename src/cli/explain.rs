//! The `explain` command, which says offline whether the settings allow a request, and why.

use std::io::{self, Write};
use std::net::IpAddr;
use std::process::ExitCode;

use super::Result;
use super::settings::SettingsArgs;
use crate::key::table::StoreKind;
use crate::policy::Identity;
use crate::proxy::{AccessExplanation, AccessQuestion, CitedGrant, Proxy, RequestKind};
use crate::util::text;
use crate::util::time::Timestamp;
use crate::wire::{Name, Type};

/// The exit status when there is no answer, as 1 means that the request is refused.
pub(super) const NO_ANSWER: u8 = 2;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tsig-proxy explain -c tsig-proxy.toml --identity certbot update --zone example.com _acme-challenge.example.com TXT
  tsig-proxy explain -c tsig-proxy.toml --from 192.0.2.7 transfer example.com

The exit status is 0 if the request is allowed, 1 if it is refused, and 2 after an error.")]
pub(super) struct ExplainArgs {
    /// query, recursion, update, transfer, notify, tkey or delegate
    #[arg(value_parser = text::one_of::<RequestKind>)]
    operation: RequestKind,
    /// The record's name, or the host to delegate for
    name: Option<Name>,
    /// The record's type [default: an update deletes every type]
    #[arg(value_name = "TYPE")]
    rtype: Option<Type>,
    /// The key's name, or a Kerberos principal [default: a client that does not sign]
    #[arg(long, short, value_name = "NAME")]
    identity: Option<Identity>,
    /// The client's address [default: one that no rule lists]
    #[arg(long, value_name = "ADDR")]
    from: Option<IpAddr>,
    /// The zone [default: the nearest in the client's grants, or else the name's parent]
    #[arg(long, short)]
    zone: Option<Name>,
    /// What a PTR or SRV record points at [default: the identity's own name]
    #[arg(long, value_name = "NAME")]
    target: Option<Name>,
    /// The update deletes the records, and does not add one
    #[arg(long)]
    delete: bool,
    /// The client uses TLS
    #[arg(long)]
    tls: bool,
    #[command(flatten, next_help_heading = "Settings")]
    settings: SettingsArgs,
}

impl ExplainArgs {
    pub(super) fn run(self) -> Result<ExitCode> {
        let question = AccessQuestion {
            identity: self.identity,
            from: self.from,
            is_over_tls: self.tls,
            action: self.operation,
            zone: self.zone,
            name: self.name,
            rtype: self.rtype,
            target: self.target,
            deletes: self.delete,
        };
        question.check().map_err(|(part, what)| format!("{part}: {what}"))?;
        let (_, loaded, _) = self.settings.load()?;
        let proxy = Proxy::new(loaded.rules, StoreKind::None);
        // Only a probe can show that the server checks signatures, so here that is assumed.
        proxy.set_upstream_verifies(proxy.rules().upstream.address(), true);
        let explanation = proxy.explain(question, Timestamp::now());
        print(&explanation, &mut io::stdout())?;
        Ok(if explanation.result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

fn print(explanation: &AccessExplanation, out: &mut impl Write) -> io::Result<()> {
    let AccessExplanation { question, result, grant, upstream_key, notes, .. } = explanation;
    match result {
        Ok(reason) => writeln!(out, "allowed: {question}\nreason: {reason}")?,
        Err(failure) => {
            let cause: &str = failure.cause().into();
            let cure = failure.cause().cure();
            writeln!(out, "refused: {question}\ncause: {cause}: {failure}\ncure: {cure}")?;
        }
    }
    match (grant, result) {
        (Some(grant), Ok(_)) => print_grant("grant", grant, out)?,
        (Some(grant), Err(_)) => print_grant("nearest grant", grant, out)?,
        (None, Ok(_)) => {}
        (None, Err(_)) => writeln!(out, "nearest grant: none is for this client")?,
    }
    if let Some(key) = upstream_key {
        writeln!(out, "upstream key: {key}")?;
    }
    notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))
}

fn print_grant(title: &str, grant: &CitedGrant, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{title}: {}", grant.place)?;
    let fields = toml::to_string(&grant.fields).map_err(io::Error::other)?;
    fields.lines().try_for_each(|line| writeln!(out, "  {line}"))
}
