//! What a user can type at a simulated client, in `mcalert client` and in the demo.

use std::{str::FromStr, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use mcalert_client::{Cancel, Client, Event, Outcome};
use mcalert_model::{Coordinate, GroupId, IdError, Position, Velocity};

use super::terminal::say;

/// A group or user in the user's own domain may be named by its first part alone: fire.
#[derive(Debug, Parser)]
#[command(multicall = true, help_template = "{subcommands}\n\n{about}", subcommand_value_name = "COMMAND")]
pub(crate) enum Command {
    /// Raise an alert, by default on the profile's emergency group or else the selected one
    Raise { group: Option<String> },
    /// Raise an ad hoc alert to whoever matches the criteria, such as radius(500)
    Adhoc {
        #[arg(required = true, allow_hyphen_values = true)]
        criteria: Vec<String>,
    },
    /// Hold these functional aliases and no others
    Activate { aliases: Vec<String> },
    /// Cancel an alert, by default one's own latest
    Cancel {
        group: Option<String>,
        /// Whose alert
        #[arg(long)]
        user: Option<String>,
        /// Also end the group's in-progress emergency
        #[arg(long)]
        group_emergency: bool,
    },
    /// Clear the local emergency state
    Clear,
    /// Be affiliated to these groups and no others
    Affiliate { groups: Vec<String> },
    /// Select a group
    Select { group: String },
    /// Move to a position in degrees north and east
    Move(Place),
    /// Move, and report the position at once
    Report(Place),
    /// Print the client's state, its groups and the alerts that it knows of
    State,
    /// Authorise again
    #[command(alias = "authorize")]
    Authorise,
    /// End the authorisation, and with it all affiliations
    #[command(alias = "logoff")]
    LogOff,
    /// Read no commands for a time, such as 2s, or until Ctrl-C
    Wait {
        #[arg(value_parser = humantime::parse_duration)]
        time: Option<Duration>,
    },
    /// Log off and exit
    #[command(alias = "exit")]
    Quit,
}

#[derive(Debug, clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Place {
    lat: f64,
    lon: f64,
    #[arg(requires = "heading_deg")]
    speed_kmh: Option<f64>,
    heading_deg: Option<f64>,
}

impl Command {
    /// The error of `help` is the help.
    pub(crate) fn parse(line: &str) -> Result<Self> {
        let mut words = line.split_whitespace().map(str::to_owned);
        let name = words.next().map(|name| name.to_lowercase());
        Self::try_parse_from(name.into_iter().chain(words))
            .map_err(|error| anyhow!("{}", error.to_string().trim_end()))
    }
}

/// A client and its user's credentials.
pub(crate) struct Session {
    pub(crate) client: Client,
    pub(crate) token: String,
}

impl Session {
    /// Gives the outcome of the request, if the command sends one. The client's observer hears of it too.
    pub(crate) async fn perform(&self, command: Command) -> Result<Option<Outcome>> {
        let client = &self.client;
        let outcome = match command {
            Command::Raise { group } => client.raise(&self.group(group, client.emergency_group())?).await,
            Command::Adhoc { criteria } => client.raise_adhoc(&criteria.join(" "), None).await,
            Command::Activate { aliases } => {
                client.activate(&aliases.iter().map(|name| self.id(name)).collect::<Result<Vec<_>>>()?).await
            }
            Command::Cancel { group, user, group_emergency } => {
                let (owner, state) = (user.map(|name| self.id(&name)).transpose()?, client.state());
                let known = match &owner {
                    Some(owner) if *owner != client.user => state
                        .active_alerts
                        .into_iter()
                        .find(|(_, user)| user == owner)
                        .map(|(group, _)| group),
                    _ => state.alert_group,
                };
                let group = self.group(group, known.or_else(|| client.emergency_group()))?;
                client.cancel(Cancel { group, owner, group_emergency }).await
            }
            Command::Affiliate { groups } => {
                client.affiliate(&groups.iter().map(|name| self.id(name)).collect::<Result<Vec<_>>>()?).await
            }
            Command::Report(place) => client.report(position(place)?).await,
            Command::Authorise => client.authorise(&self.token).await,
            Command::LogOff => client.log_off().await,
            local => return self.perform_locally(local).await.map(|()| None),
        };
        Ok(Some(outcome))
    }

    async fn perform_locally(&self, command: Command) -> Result<()> {
        match command {
            Command::Move(place) => self.client.set_position(position(place)?),
            Command::Clear => self.client.clear_emergency(),
            Command::Select { group } => self.client.select(self.id(&group)?),
            Command::Wait { time: Some(time) } => tokio::time::sleep(time).await,
            Command::Wait { time: None } => std::future::pending().await,
            Command::State => {
                let state = self.client.state();
                say(Event::State { alert: state.alert, emergency: state.emergency });
                state.groups.iter().for_each(|group| say(format_args!("wanted group={group}")));
                state
                    .active_alerts
                    .iter()
                    .for_each(|(group, user)| say(format_args!("active user={user} group={group}")));
            }
            _ => {}
        }
        Ok(())
    }

    /// The ID that a name stands for.
    pub(crate) fn id<T: FromStr<Err = IdError>>(&self, name: &str) -> Result<T> {
        let id = match domain_of(self.client.user.as_str()) {
            Some(domain) if !name.contains([':', '@']) => format!("sip:{name}@{domain}").parse(),
            _ => name.parse(),
        };
        id.with_context(|| format!("{name:?} cannot be used"))
    }

    fn group(&self, named: Option<String>, default: Option<GroupId>) -> Result<GroupId> {
        match named {
            Some(name) => self.id(&name),
            None => default.context("the client has no group yet: name one"),
        }
    }
}

pub(crate) fn domain_of(id: &str) -> Option<&str> {
    id.strip_prefix("sip:")?.split_once('@')?.1.split([';', '?']).next()
}

fn position(Place { lat, lon, speed_kmh, heading_deg }: Place) -> Result<Position> {
    let (point, movement) = (Coordinate { lat, lon }, speed_kmh.zip(heading_deg));
    ensure!(point.is_valid(), "a latitude is from -90 to 90, and a longitude from -180 to 180");
    let possible = |(speed, heading)| (0.0..=65_535.0).contains(&speed) && (0.0..=360.0).contains(&heading);
    ensure!(movement.is_none_or(possible), "a speed is from 0 to 65535 km/h, and a heading from 0 to 360");
    let velocity = movement.map(|(speed_kmh, heading_deg)| Velocity { speed_kmh, heading_deg });
    Ok(Position { coordinate: Some(point), velocity, time: Some(chrono::Utc::now()), ..Position::default() })
}
