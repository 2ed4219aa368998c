//! `mcalert demo`: a whole system on loopback, with simulated clients that play a scenario.
//!
//! To add a scenario, write a module with a `play` function like [`alert::play`] and name it in [`Scenario`].

mod alert;
mod flow;
mod hazard;
mod railway;
mod stage;

use anyhow::{Context, Result, bail};
use mcalert_model::Service;

use self::stage::Stage;
use crate::client::terminal::{self, say};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Exit after the scenario, with a failure if anything did not arrive
    #[arg(long)]
    once: bool,
    /// What to play
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    scenario: Scenario,
    /// mcptt, mcvideo or mcdata
    #[arg(long, default_value = "mcptt")]
    service: Service,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Scenario {
    /// The alert, then the hazard
    #[default]
    Tour,
    /// A firefighter's alert and its cancel
    Alert,
    /// A train runs into a hazard area
    Hazard,
    /// An ad hoc alert reaches the trains that head for a danger, while a server is killed
    Railway,
}

impl Scenario {
    async fn play(self, stage: &mut Stage) -> Result<()> {
        match self {
            Self::Tour => {
                alert::play(stage).await?;
                hazard::play(stage).await
            }
            Self::Alert => alert::play(stage).await,
            Self::Hazard => hazard::play(stage).await,
            Self::Railway => railway::play(stage).await,
        }
    }
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let mut stopped = std::pin::pin!(terminal::stop_signal()?);
    say("Starting Postgres, a server and a stand-in for the IMS core, on loopback.");
    let perform = async {
        let mut stage = Stage::start(args.service).await?;
        match args.scenario.play(&mut stage).await {
            Ok(()) => Ok(stage),
            Err(error) => bail!("{error:#}\nThe server's log ends:\n{}", stage.log_tail()),
        }
    };
    let mut stage = tokio::select! {
        stage = perform => stage?,
        () = &mut stopped => bail!("the demo was interrupted"),
    };
    say("\nEverything arrived.");
    if args.once {
        return Ok(());
    }
    stage.invite()?;
    tokio::select! {
        result = converse(&mut stage) => result,
        () = stopped => Ok(()),
    }
}

/// Takes `NAME COMMAND` lines. Without a terminal there may be none, and the demo stays up all the same.
async fn converse(stage: &mut Stage) -> Result<()> {
    let mut lines = terminal::lines();
    let mut watch = tokio::time::interval(std::time::Duration::from_secs(1));
    loop {
        tokio::select! {
            Some(line) = lines.recv() => {
                let (name, command) = line.split_once(char::is_whitespace).unwrap_or((&line, "help"));
                match name.to_lowercase().as_str() {
                    "quit" | "exit" => return Ok(()),
                    name => stage.try_out(name, command).await.unwrap_or_else(|error| say(format_args!("{error:#}"))),
                }
            }
            _ = watch.tick() => stage.check_alive().with_context(|| stage.log_tail())?,
        }
    }
}
