//! The `keys` command, which calls the admin API from a shell. Start at [`KeysArgs::run`].

use std::io::{self, Write};
use std::mem;
use std::path::PathBuf;

use axum::http::Method;
use comfy_table::{Table, presets};
use serde_json::{Value, json};

use super::api::{self, ApiArgs, encode};
use super::key_output::KeyOutputArgs;
use super::{Result, backup, settings};
use crate::key::{Algorithm, Key, Secret};
use crate::policy::GrantSpec;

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
        /// Only those from here: file, sig0, api, tkey or gss
        #[arg(long)]
        source: Option<String>,
        /// Only those that are active, or rotating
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
    /// Revoke a key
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
    /// A file with a JSON list of grants, for a key that needs more than one
    #[arg(long, value_name = "FILE", conflicts_with = "allow")]
    grants_file: Option<PathBuf>,
    /// Grant these: update, transfer, notify, recursion, tkey, delegate
    #[arg(long, value_name = "RIGHTS", value_delimiter = ',')]
    allow: Option<Vec<String>>,
    /// Only in these zones
    #[arg(long, value_delimiter = ',', requires = "allow")]
    zones: Option<Vec<String>>,
    /// Only at these names; * is one or more labels, and a last label self is the key's name
    #[arg(long, value_delimiter = ',', requires = "allow")]
    names: Option<Vec<String>>,
    /// Not at these names
    #[arg(long, value_name = "NAMES", value_delimiter = ',', requires = "allow")]
    except_names: Option<Vec<String>>,
    /// Only for these record types
    #[arg(long, value_delimiter = ',', requires = "allow")]
    types: Option<Vec<String>>,
    /// Not for these record types
    #[arg(long, value_name = "TYPES", value_delimiter = ',', requires = "allow")]
    except_types: Option<Vec<String>>,
    /// Only over TLS
    #[arg(long, requires = "allow")]
    require_tls: bool,
    /// Only for PTR and SRV records that point at these names
    #[arg(long, value_name = "NAMES", value_delimiter = ',', requires = "allow")]
    targets: Option<Vec<String>>,
    /// Only from these networks
    #[arg(long, value_name = "NETWORKS", value_delimiter = ',', requires = "allow")]
    from: Option<Vec<String>>,
    /// Sign toward the upstream with this key
    #[arg(long, value_name = "NAME", requires = "allow")]
    upstream_key: Option<String>,
    #[command(flatten)]
    output: KeyOutputArgs,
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
                let signers = (!self.json).then(|| "true".into());
                let filters = [
                    ("source", source),
                    ("signers", signers),
                    ("state", state),
                    ("identity", identity),
                ];
                let filters =
                    filters.iter().filter_map(|(field, it)| Some((*field, it.as_deref()?)));
                let keys = api.list_keys(&filters.collect::<Vec<_>>()).await?;
                (json!({ "total": keys.len(), "keys": keys, "next": null }), table)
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
        // A closed pipe is fine, as `head` often cuts a listing short.
        if let Err(error) = writeln!(io::stdout(), "{}", text.trim_end())
            && error.kind() != io::ErrorKind::BrokenPipe
        {
            return Err(error.into());
        }
        if !self.json {
            print_warnings(&reply)?;
        }
        backup::check_report(&reply)
    }
}

impl AddKeyArgs {
    fn body(self) -> Result<Value> {
        let secret = self.secret_file.map(|it| api::read(&it, Secret::from_base64)).transpose()?;
        let grants = match (self.grants_file, self.allow) {
            (Some(path), _) => api::read(&path, |text| serde_json::from_str(text))?,
            (None, None) => Vec::new(),
            (None, Some(allow)) => vec![GrantSpec {
                allow,
                zones: self.zones,
                names: self.names,
                except_names: self.except_names,
                types: self.types,
                except_types: self.except_types,
                targets: self.targets,
                require_tls: self.require_tls,
                from: self.from,
                upstream_key: self.upstream_key,
                enforce: None,
            }],
        };
        Ok(json!({
            "name": self.name,
            "algorithm": self.algorithm,
            "secret": secret.as_ref().map(Secret::to_base64),
            "expires_in": self.expires_in,
            "grants": grants,
        }))
    }
}

fn table(page: &Value) -> Result<String> {
    const COLUMNS: [&str; 7] =
        ["name", "algorithm", "source", "identity", "state", "expiration", "last_used"];
    let keys = page["keys"].as_array().into_iter().flatten();
    let rows = keys.map(|key| COLUMNS.map(|column| cell(&key[column])));
    Ok(aligned([COLUMNS.map(str::to_uppercase)].into_iter().chain(rows)))
}

fn fields(key: &Value) -> Result<String> {
    let fields = key.as_object().into_iter().flatten();
    Ok(aligned(fields.map(|(field, value)| [cell(&json!(field)), cell(value)])))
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

fn aligned<const N: usize>(rows: impl Iterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.replace(char::is_control, " "),
        other => other.to_string(),
    }
}
