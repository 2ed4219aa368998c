//! What a client tells its user.

use std::fmt;

use mcalert_directory::Announce;
use mcalert_model::{AliasId, GroupId, Position, Reporting, UserId};

use crate::AlertState;

/// Displays as one line: a word, then `key=value` pairs. Text from other users is quoted.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// The server's answer to a request, or why there was none.
    Answer {
        action: Action,
        result: Result<(u16, Option<String>), String>,
    },
    /// The client's own alert state or emergency state changed.
    State {
        alert: AlertState,
        emergency: bool,
    },
    /// The server has the client's alert or cancel. The indications say what holds now.
    Receipt {
        alert: Option<bool>,
        group_emergency: Option<bool>,
    },
    Alert(Box<Alert>),
    /// `by` is absent when an operator cancelled.
    Cancelled {
        user: UserId,
        group: GroupId,
        by: Option<UserId>,
    },
    GroupEmergencyEnded {
        group: GroupId,
    },
    AlertArea {
        entered: bool,
        group: Option<GroupId>,
    },
    GroupArea {
        entered: bool,
        group: GroupId,
    },
    LocationConfigured(Reporting),
    LocationRequested,
    /// The position of another user, in answer to a request.
    Location {
        user: UserId,
        position: Box<Position>,
    },
}

/// Somebody's emergency alert, and how this user wants it announced.
#[derive(Clone, Debug, PartialEq)]
pub struct Alert {
    pub user: UserId,
    pub group: GroupId,
    pub organization: Option<String>,
    pub alias: Option<AliasId>,
    pub position: Position,
    pub unverified: bool,
    pub announce: Announce,
}

/// A kind of request that a client makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Authorise,
    LogOff,
    Affiliate,
    Raise,
    Cancel,
    Report,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Authorise => "authorise",
            Self::LogOff => "log-off",
            Self::Affiliate => "affiliate",
            Self::Raise => "raise",
            Self::Cancel => "cancel",
            Self::Report => "report",
        })
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let crossing = |entered: bool| if entered { "entered" } else { "left" };
        match self {
            Self::Answer { action, result: Ok((status, warning)) } => {
                write!(f, "answer to={action} status={status}")?;
                quoted(f, "warning", warning)
            }
            Self::Answer { action, result: Err(cause) } => write!(f, "no-answer to={action} cause={cause:?}"),
            Self::State { alert, emergency } => write!(f, "state alert={alert} emergency={emergency}"),
            Self::Receipt { alert, group_emergency } => {
                f.write_str("receipt")?;
                optional(f, "alert", alert)?;
                optional(f, "group-emergency", group_emergency)
            }
            Self::Alert(alert) => {
                write!(f, "alert user={} group={}", alert.user, alert.group)?;
                quoted(f, "organization", &alert.organization)?;
                optional(f, "alias", &alert.alias)?;
                place(f, &alert.position)?;
                optional(f, "unverified", &alert.unverified.then_some(true))?;
                write!(f, " announce={}", alert.announce)
            }
            Self::Cancelled { user, group, by } => {
                write!(f, "cancelled user={user} group={group}")?;
                optional(f, "by", by)
            }
            Self::GroupEmergencyEnded { group } => write!(f, "group-emergency-ended group={group}"),
            Self::AlertArea { entered, group } => {
                write!(f, "{}-alert-area", crossing(*entered))?;
                optional(f, "group", group)
            }
            Self::GroupArea { entered, group } => {
                write!(f, "{}-group-area group={group}", crossing(*entered))
            }
            Self::LocationConfigured(reporting) => {
                f.write_str("location-configured")?;
                optional(f, "period-s", &reporting.normal.period_s)?;
                optional(f, "emergency-period-s", &reporting.emergency.period_s)
            }
            Self::LocationRequested => f.write_str("location-requested"),
            Self::Location { user, position } => {
                write!(f, "location user={user}")?;
                place(f, position)
            }
        }
    }
}

fn optional(f: &mut fmt::Formatter<'_>, key: &str, value: &Option<impl fmt::Display>) -> fmt::Result {
    value.as_ref().map_or(Ok(()), |value| write!(f, " {key}={value}"))
}

fn quoted(f: &mut fmt::Formatter<'_>, key: &str, text: &Option<String>) -> fmt::Result {
    text.as_ref().map_or(Ok(()), |text| write!(f, " {key}={text:?}"))
}

/// Four decimals, because the wire's steps of up to 2.4 m make a fifth one noise.
fn place(f: &mut fmt::Formatter<'_>, position: &Position) -> fmt::Result {
    position.coordinate.map_or(Ok(()), |point| write!(f, " lat={:.4} lon={:.4}", point.lat, point.lon))
}
