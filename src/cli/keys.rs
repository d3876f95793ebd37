//! The `keys` command, which calls the admin API from a shell. Start at [`KeysArgs::run`].

use std::io::{self, Write};
use std::mem;
use std::path::PathBuf;

use axum::http::Method;
use serde_json::{Value, json};

use super::api::{self, ApiArgs, encode};
use super::grant_args::GrantArgs;
use super::key_output::KeyOutputArgs;
use super::table::{self, aligned, cell};
use super::{Result, backup, settings, usage};
use crate::key::{Algorithm, Key, Secret};

#[derive(clap::Args)]
pub(super) struct KeysArgs {
    #[command(flatten)]
    endpoint: ApiArgs,
    /// Print the API's JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: KeysCommand,
}

#[derive(clap::Subcommand)]
enum KeysCommand {
    /// List the keys, without their secrets
    List {
        /// Only those from here: file, sig0, api, tkey, gss, exchange or server
        #[arg(long)]
        source: Option<String>,
        /// Only those that are active, rotating or revoked
        #[arg(long)]
        state: Option<String>,
        /// Only those of this identity, or glob
        #[arg(long)]
        identity: Option<String>,
    },
    /// Show one key, and who still uses an old secret
    Show { name: String },
    /// Make a key, and print it or put it into a client's file
    Add(Box<AddKeyArgs>),
    /// Give a key a new secret, and print it or put it into a client's file
    Rotate {
        name: String,
        /// How long the old secret still works [default: 1h]
        #[arg(long, value_name = "TIME")]
        overlap: Option<String>,
        #[command(flatten)]
        output: KeyOutputArgs,
    },
    /// Change an API key's grants or expiry
    Edit(Box<EditKeyArgs>),
    /// Show who has used each key, from where and for what
    Usage {
        /// A key, a signer or a Kerberos principal [default: all]
        name: Option<String>,
        /// Only the keys that were watched for this long without a use, such as 90d
        #[arg(long, value_name = "TIME", conflicts_with = "name")]
        unused: Option<String>,
    },
    /// Stop any key at once, one of the server's too
    Revoke {
        /// A key, a signer or a Kerberos principal
        name: String,
        /// Why, for the listing and the audit log
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
    /// Let a revoked key work again
    Restore { name: String },
    /// Remove an API key or a negotiated key for good
    Delete {
        name: String,
        /// The stored key that a file's key of this name hides
        #[arg(long)]
        hidden: bool,
    },
    /// Write a backup of all stored keys, sealed under keys.backup_key_file
    Export {
        /// [default: standard output]
        file: Option<PathBuf>,
    },
    /// Add the keys of a backup, apart from those that are known to be revoked
    Import {
        /// [default: standard input]
        file: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
struct AddKeyArgs {
    name: String,
    /// [default: hmac-sha256]
    #[arg(long, short, value_name = "ALG")]
    algorithm: Option<String>,
    /// A file with the secret in base64 [default: a random secret]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Such as 90d [default: never]
    #[arg(long, value_name = "TIME")]
    expires_in: Option<String>,
    /// Give it the rights of this key from a file or named.conf, which grants can narrow
    #[arg(long, value_name = "OLD")]
    replaces: Option<String>,
    #[command(flatten)]
    grants: GrantArgs,
    #[command(flatten)]
    output: KeyOutputArgs,
}

#[derive(clap::Args)]
struct EditKeyArgs {
    name: String,
    /// From now, such as 90d, or never
    #[arg(long, value_name = "TIME", required_unless_present_any = ["allow", "grants_file"])]
    expires_in: Option<String>,
    #[command(flatten, next_help_heading = "Grants, in place of those that the key has")]
    grants: GrantArgs,
}

/// Turns a reply into text for people.
type Render = fn(&Value) -> Result<String>;

impl KeysArgs {
    pub(super) async fn run(self) -> Result {
        let api = self.endpoint.open()?;
        let path = |name: &str| format!("/keys/{}", encode(name));
        let (reply, render): (_, Render) = match self.command {
            KeysCommand::List { source, state, identity } => {
                // A program that reads the JSON may count on getting only keys with a secret.
                let others = (!self.json).then(|| "true".into());
                let filters = [
                    ("source", source),
                    ("signers", others.clone()),
                    ("server_keys", others),
                    ("state", state),
                    ("identity", identity),
                ];
                let filters =
                    filters.iter().filter_map(|(field, it)| Some((*field, it.as_deref()?)));
                let keys = api.list_keys(&filters.collect::<Vec<_>>()).await?;
                (json!({ "total": keys.len(), "keys": keys, "next": null }), listing)
            }
            KeysCommand::Show { name } => {
                (api.call(Method::GET, &path(&name), None).await?, fields)
            }
            KeysCommand::Add(mut add) => {
                let output = mem::take(&mut add.output);
                check_output(&output, &add.name, add.algorithm.as_deref(), self.json)?;
                let reply = api.call(Method::POST, "/keys", Some(add.body()?)).await?;
                return deliver(reply, &output, self.json);
            }
            KeysCommand::Rotate { name, overlap, output } => {
                if output.is_given() {
                    let old = api.call(Method::GET, &path(&name), None).await?;
                    // The API refuses to rotate a key that has no HMAC algorithm, and says why.
                    let algorithm = old["algorithm"].as_str().filter(|it| it.starts_with("hmac-"));
                    check_output(&output, &name, algorithm, self.json)?;
                }
                let body = Some(json!({ "overlap": overlap }));
                let reply = api.call(Method::POST, &(path(&name) + "/rotate"), body).await?;
                return deliver(reply, &output, self.json);
            }
            KeysCommand::Edit(edit) => {
                let body = json!({ "expires_in": edit.expires_in, "grants": edit.grants.specs()? });
                (api.call(Method::PATCH, &path(&edit.name), Some(body)).await?, fields)
            }
            KeysCommand::Usage { name: Some(name), .. } => {
                return usage::show(&api, &name, self.json).await;
            }
            KeysCommand::Usage { unused, .. } => {
                return usage::list(&api, unused.as_deref(), self.json).await;
            }
            KeysCommand::Revoke { name, reason } => {
                let body = Some(json!({ "reason": reason }));
                (api.call(Method::PUT, &(path(&name) + "/revocation"), body).await?, open_ways)
            }
            KeysCommand::Restore { name } => {
                api.call(Method::DELETE, &(path(&name) + "/revocation"), None).await?;
                let render = |it: &Value| Ok(format!("key {} is restored", cell(&it["restored"])));
                (json!({ "restored": name }), render)
            }
            KeysCommand::Delete { name, hidden } => {
                api.call(Method::DELETE, &format!("{}?hidden={hidden}", path(&name)), None).await?;
                let render = |it: &Value| Ok(format!("key {} is revoked", cell(&it["deleted"])));
                (json!({ "deleted": name }), render)
            }
            KeysCommand::Export { file } => {
                let file = file.filter(|path| path != "-");
                let bytes = backup::export(&api, file.as_deref()).await?;
                let Some(file) = file else { return Ok(()) };
                let render = |it: &Value| Ok(format!("the backup is in {}", cell(&it["file"])));
                (json!({ "file": file.to_string_lossy(), "bytes": bytes }), render)
            }
            KeysCommand::Import { file } => {
                (backup::import(&api, file.filter(|path| path != "-").as_deref()).await?, fields)
            }
        };
        let text = if self.json { format!("{reply:#}") } else { render(&reply)? };
        table::print(&text)?;
        if !self.json {
            print_warnings(&reply)?;
        }
        backup::check_report(&reply)
    }
}

impl AddKeyArgs {
    fn body(self) -> Result<Value> {
        let secret = self.secret_file.map(|it| api::read(&it, Secret::from_base64)).transpose()?;
        let mut body = json!({
            "name": self.name,
            "algorithm": self.algorithm,
            "secret": secret.as_ref().map(Secret::to_base64),
            "expires_in": self.expires_in,
            "grants": self.grants.specs()?.unwrap_or_default(),
        });
        // An earlier proxy does not know the field, even as null.
        if let Some(old) = self.replaces {
            body["replaces"] = old.into();
        }
        Ok(body)
    }
}

fn listing(page: &Value) -> Result<String> {
    const COLUMNS: [&str; 7] =
        ["name", "algorithm", "source", "identity", "state", "expiration", "last_used"];
    let keys = page["keys"].as_array().into_iter().flatten();
    let rows = keys.map(|key| COLUMNS.map(|column| cell(&key[column])));
    Ok(aligned([COLUMNS.map(str::to_uppercase)].into_iter().chain(rows)))
}

fn fields(key: &Value) -> Result<String> {
    let fields = key.as_object().into_iter().flatten().filter(|(field, _)| *field != "warnings");
    Ok(aligned(fields.map(|(field, value)| [cell(&json!(field)), cell(value)])))
}

fn open_ways(reply: &Value) -> Result<String> {
    let revoked = format!("key {} is revoked", cell(&reply["name"]));
    let ways = reply["open_ways"].as_array().into_iter().flatten();
    let ways = ways.map(|it| {
        format!("\nstill open: {}\n  closed by: {}", cell(&it["way"]), cell(&it["closed_by"]))
    });
    Ok(revoked + &ways.collect::<String>())
}

/// Fails if `output` could not take the key that the API is about to be asked for.
fn check_output(output: &KeyOutputArgs, name: &str, algorithm: Option<&str>, json: bool) -> Result {
    if !output.is_given() {
        return Ok(());
    }
    if json && !output.has_file() {
        return Err(
            "--json and --format both say what to print; give --out too, or leave one out".into()
        );
    }
    let name = name.parse().map_err(|what| format!("name: {what}"))?;
    let algorithm = algorithm.map_or(Ok(Algorithm::DEFAULT), str::parse);
    output.check(&name, algorithm.map_err(|what| format!("algorithm: {what}"))?)
}

/// Passes on the key in `reply`. A secret that goes to a file is not printed.
fn deliver(mut reply: Value, output: &KeyOutputArgs, json: bool) -> Result {
    if json && !output.has_file() {
        return Ok(writeln!(io::stdout(), "{reply:#}")?);
    }
    let text = |field: &str| reply[field].as_str().unwrap_or_default();
    let name = text("name").parse()?;
    let key = Key::new(&name, text("algorithm").parse()?, Secret::from_base64(text("secret"))?);
    output.deliver(&key, None)?;
    if !json {
        return print_warnings(&reply);
    }
    if let Some(fields) = reply.as_object_mut() {
        fields.remove("secret");
    }
    Ok(writeln!(io::stdout(), "{reply:#}")?)
}

fn print_warnings(reply: &Value) -> Result {
    let warnings = reply["warnings"].as_array().into_iter().flatten().map(cell);
    Ok(settings::print("warning", &warnings.collect::<Vec<_>>())?)
}
