//! The command line. Start at [`main`]. Each of the larger commands has a file of its own.

mod agent;
mod api;
mod backup;
mod check;
mod doctor;
mod explain;
mod grant_args;
mod grants;
mod key_output;
mod keys;
mod kx;
mod review;
mod run;
mod settings;
mod table;
mod tkey;
mod unit;
mod usage;

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::key_output::KeyOutputArgs;
use self::settings::SettingsArgs;
use crate::key::{Algorithm, Key, Secret};
use crate::wire::Name;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const EXAMPLES: &str = "\
Examples:
  tsig-proxy run --named-conf /etc/bind/named.conf --intercept
  tsig-proxy keygen updater --out updater.key
  tsig-proxy run --listen 0.0.0.0:5300 --upstream 127.0.0.1:53 --keys updater.key
  tsig-proxy doctor --config tsig-proxy.toml
  tsig-proxy tkey negotiate --server 127.0.0.1:5300 --key updater.key --out today.key

Every setting is also an environment variable: upstream.address is
TSIG_PROXY_UPSTREAM__ADDRESS. Flags beat the environment, which beats the file.";

/// Gives an unmodified DNS server modern transaction security.
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve until SIGTERM; the flags alone suffice
    Run(SettingsArgs),
    /// Validate the settings and key files, without asking the server
    Check(SettingsArgs),
    /// Ask the live upstream whether it fits the settings, changing nothing
    Doctor(doctor::DoctorArgs),
    /// Say whether the settings allow a request, and by which grant
    Explain(Box<explain::ExplainArgs>),
    /// Print a new key, or put it into a client's file
    Keygen {
        /// The key's name, which has the form of a domain name
        name: Name,
        /// hmac-sha256, -sha384, -sha512, -sha224, -sha1 or -md5
        #[arg(long, short, value_name = "ALG", default_value_t = Algorithm::DEFAULT)]
        algorithm: Algorithm,
        #[command(flatten)]
        output: KeyOutputArgs,
    },
    /// See, add, rotate and revoke the keys of a running proxy
    Keys(keys::KeysArgs),
    /// Suggest grants from what a running proxy has seen
    Grants(grants::GrantsArgs),
    /// Negotiate or delete a key with TKEY, or ping a server
    #[command(subcommand)]
    Tkey(Box<tkey::TkeyCommand>),
    /// Keep a short-lived key in a client's file or in a Kubernetes Secret
    Agent(Box<agent::AgentArgs>),
    /// Print a host's key exchangers, and whether they validate
    Kx(kx::KxArgs),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command
    Man {
        /// The folder to write to, which is made if it does not exist
        dir: PathBuf,
    },
}

/// Runs the `tsig-proxy` command with this process's arguments.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let after_error = match command {
        Command::Explain(_) => explain::NO_ANSWER.into(),
        _ => ExitCode::FAILURE,
    };
    command.run().unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "error: {error}");
        after_error
    })
}

impl Command {
    fn run(self) -> Result<ExitCode> {
        let mut out = io::stdout();
        match self {
            Self::Run(args) => {
                let sources = args.into_sources();
                let (loaded, diagnostics) = settings::load(&sources)?;
                run::run(sources, loaded, diagnostics)?;
            }
            Self::Check(args) => block_on(check::run(args))?,
            Self::Doctor(args) => block_on(args.run())?,
            Self::Explain(args) => return block_on(args.run()),
            Self::Kx(args) => block_on(args.run())?,
            Self::Keys(args) => block_on(args.run())?,
            Self::Grants(args) => block_on(args.run())?,
            Self::Tkey(command) => block_on(command.run())?,
            Self::Agent(args) => block_on(agent::run(*args))?,
            Self::Completions { shell } => {
                // The script is buffered, because clap would panic on a closed pipe.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "tsig-proxy", &mut script);
                out.write_all(&script)?;
            }
            Self::Man { dir } => std::fs::create_dir_all(&dir)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &dir))
                .map_err(|error| format!("cannot write to {}: {error}", dir.display()))?,
            Self::Keygen { name, algorithm, output } => {
                let key = Key::new(&name, algorithm, Secret::random(algorithm.hash.len()));
                output.write(&key, None)?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn block_on<T>(command: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}
