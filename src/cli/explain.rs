//! The `explain` command, which says whether the settings allow a request, and why.

use std::io::{self, Write};
use std::net::IpAddr;
use std::process::ExitCode;

use axum::http::Method;

use super::Result;
use super::api::{ApiClient, encode};
use super::settings::{self, SettingsArgs};
use crate::admin::{ExplanationView, OutcomeView};
use crate::key::table::StoreKind;
use crate::proxy::{AccessQuestion, Cause, Proxy, RequestKind, TableKnowledge};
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
    /// The key's name, a Kerberos principal or a token's subject [default: a client that does not sign]
    #[arg(long, short, value_name = "NAME")]
    identity: Option<String>,
    /// The client's address [default: one that no rule lists]
    #[arg(long, value_name = "ADDR", value_parser = AccessQuestion::parse_address)]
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
    pub(super) async fn run(self) -> Result<ExitCode> {
        let mut question = AccessQuestion {
            identity: None,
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
        let found = self.settings.find();
        let (loaded, _) = found.load()?;
        let identity = self.identity.map(|text| loaded.rules.parse_identity(&text));
        question.identity = identity.transpose().map_err(|what| format!("--identity: {what}"))?;
        let unread: Vec<_> = loaded.unread.iter().map(ToString::to_string).collect();
        settings::print("warning", &unread)?;
        let proxy = Proxy::new(loaded.rules, StoreKind::None);
        // Only a probe can show that the server checks signatures, so here that is assumed.
        proxy.set_upstream_verifies(proxy.rules().upstream.address(), true);
        let offline = proxy.explain(question.clone(), TableKnowledge::Missing, Timestamp::now());
        let assumes_stored_key = offline.assumes_stored_key;
        let offline = ExplanationView::new(offline, &loaded.config.upstream);
        let live = match ApiClient::of_settings(&found) {
            Some(api) if question.identity.is_some() => ask(&api, &question).await,
            _ => None,
        };
        // The files may be newer than what the proxy has loaded, so they decide all that they can.
        let revoked = Some(<&str>::from(Cause::RevokedKey));
        let knows_better = |live: &ExplanationView| {
            assumes_stored_key && found.unit.is_some() || live.outcome.cause.as_deref() == revoked
        };
        let view = live.filter(knows_better).unwrap_or(offline);
        print(&view, &mut io::stdout())?;
        Ok(if view.outcome.allowed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// Asks the running proxy, which knows the stored keys and the revocations.
async fn ask(api: &ApiClient, question: &AccessQuestion) -> Option<ExplanationView> {
    let text = |name: &Option<Name>| name.as_ref().map(ToString::to_string);
    let parameters = [
        ("operation", Some(question.action.to_string())),
        ("identity", question.identity.as_ref().map(ToString::to_string)),
        ("from", question.from.map(|address| address.to_string())),
        ("zone", text(&question.zone)),
        ("name", text(&question.name)),
        ("type", question.rtype.map(|rtype| rtype.to_string())),
        ("target", text(&question.target)),
        ("delete", Some(question.deletes.to_string())),
        ("tls", Some(question.is_over_tls.to_string())),
    ];
    let given =
        parameters.into_iter().filter_map(|(field, it)| Some(format!("{field}={}", encode(&it?))));
    let path = format!("/explain?{}", given.collect::<Vec<_>>().join("&"));
    serde_json::from_value(api.call(Method::GET, &path, None).await.ok()?).ok()
}

fn print(view: &ExplanationView, out: &mut impl Write) -> io::Result<()> {
    let verdict = if view.outcome.allowed { "allowed" } else { "refused" };
    writeln!(out, "{verdict}: {}", view.request)?;
    print_outcome(&view.outcome, "", out)?;
    if let Some(key) = &view.upstream_key {
        writeln!(out, "upstream key: {key}")?;
    }
    view.notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))?;
    let Some(trial) = &view.trial else { return Ok(()) };
    let verdict = if trial.allowed { "would allow" } else { "would refuse" };
    writeln!(out, "trial: the grants with enforce = false {verdict} it")?;
    print_outcome(trial, "  ", out)
}

fn print_outcome(outcome: &OutcomeView, indent: &str, out: &mut impl Write) -> io::Result<()> {
    let OutcomeView { allowed, detail, cause, cure, grant, grant_place } = outcome;
    match cause.as_ref().zip(cure.as_ref()) {
        None => writeln!(out, "{indent}reason: {detail}")?,
        Some((cause, cure)) => {
            writeln!(out, "{indent}cause: {cause}: {detail}\n{indent}cure: {cure}")?
        }
    }
    let title = if *allowed { "grant" } else { "nearest grant" };
    if let Some((grant, place)) = grant.as_ref().zip(grant_place.as_ref()) {
        writeln!(out, "{indent}{title}: {place}")?;
        let fields = toml::to_string(grant).map_err(io::Error::other)?;
        fields.lines().try_for_each(|line| writeln!(out, "{indent}  {line}"))?;
    } else if !allowed {
        writeln!(out, "{indent}{title}: none is for this client")?;
    }
    Ok(())
}
