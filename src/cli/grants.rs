//! The `grants` command, which suggests grants from the keys' use.

use axum::http::Method;

use super::api::{ApiArgs, encode};
use super::{Result, table};

#[derive(clap::Args)]
pub(super) struct GrantsArgs {
    #[command(flatten)]
    endpoint: ApiArgs,
    #[command(subcommand)]
    command: GrantsCommand,
}

#[derive(clap::Subcommand)]
enum GrantsCommand {
    /// Print trial grants that allow what was seen, and little more
    Suggest {
        /// A key, a signer, a Kerberos principal or a glob [default: all]
        identity: Option<String>,
        /// Print the API's JSON, whose grants keys edit takes
        #[arg(long)]
        json: bool,
    },
}

impl GrantsArgs {
    pub(super) async fn run(self) -> Result {
        let GrantsCommand::Suggest { identity, json } = self.command;
        let path =
            identity.map_or("/suggestions".into(), |it| format!("/usage/{}/grants", encode(&it)));
        let reply = self.endpoint.open()?.call(Method::GET, &(path + "?format=json"), None).await?;
        let toml = reply["toml"].as_str().ok_or("the reply has no toml")?;
        // The first line may be appended to a file that lacks its last line end.
        Ok(table::print(&if json { format!("{reply:#}") } else { format!("\n{toml}") })?)
    }
}
