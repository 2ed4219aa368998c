//! The operator's commands. Those that provision go to the database, so they need no running server;
//! the everyday reads go through the API.

mod check;
mod database;
mod import;
mod progress;
mod reads;
mod table;
mod tokens;

use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use clap::CommandFactory;
use mcalert_settings::Settings;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Load users, groups, aliases and areas from JSON, CSV, GeoJSON and 3GPP XML files
    Import(import::Args),
    /// Write the whole directory as JSON
    Export(Config),
    /// Test the settings, the database, the keys and the way to the IMS core
    Check(Config),
    /// Create, list and revoke API tokens
    #[command(subcommand)]
    Tokens(tokens::Command),
    #[command(flatten)]
    Read(reads::Command),
    /// Write the completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
pub(crate) struct Config {
    /// The server's settings file. Without it, settings come from MCALERT_* variables alone
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Config {
    fn load(&self) -> anyhow::Result<Settings> {
        Ok(Settings::load(self.config.as_deref())?)
    }
}

pub(crate) async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Import(args) => import::run(args).await,
        Command::Export(config) => import::export(config).await,
        Command::Check(config) => check::run(config).await,
        Command::Tokens(command) => tokens::run(command).await,
        Command::Read(command) => reads::run(command).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut crate::Cli::command(), "mcalert", &mut script);
            print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}

/// Writes a line to standard output. A reader that has seen enough, such as `head`, is no error.
fn print(text: impl std::fmt::Display) -> anyhow::Result<()> {
    let mut output = io::BufWriter::new(io::stdout().lock());
    match writeln!(output, "{text}").and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Who runs the command, for the audit log.
fn actor() -> String {
    let uid = nix::unistd::getuid();
    let user = nix::unistd::User::from_uid(uid).ok().flatten();
    format!("cli:{}", user.map_or_else(|| uid.to_string(), |user| user.name))
}
