//! The emergency alert state machine of one group (TS 24.282 16.3.2.2, 16.3.3).
//!
//! The caller passes the time in, then drains `poll_transmit` and `poll_event` and sleeps until
//! `poll_timeout`.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use mcalert_model::{GroupId, UserId};

use crate::{Kind, Location, Message, Spelled};

/// Anyone in radio range can invent users, so the list has a bound (a local choice).
const MAX_LISTED: usize = 4096;

/// The two timers of TS 24.282 table F.3.2-1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timer {
    /// How long a silent user stays in the list.
    Tfe1,
    /// The time between repeats of our own alert.
    Tfe2,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name} must be above 0 and at most {max_s} s")]
pub struct TimerError {
    name: &'static str,
    max_s: u64,
}

impl Timer {
    /// The value, if the specification allows it.
    pub fn check(self, value: Duration) -> Result<Duration, TimerError> {
        let (name, max_s) = match self {
            Self::Tfe1 => ("TFE1", 60),
            Self::Tfe2 => ("TFE2", 10),
        };
        let allowed = !value.is_zero() && value <= Duration::from_secs(max_s);
        allowed.then_some(value).ok_or(TimerError { name, max_s })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    tfe1: Duration,
    tfe2: Duration,
}

impl Timers {
    pub fn new(tfe1: Duration, tfe2: Duration) -> Result<Self, TimerError> {
        Ok(Self { tfe1: Timer::Tfe1.check(tfe1)?, tfe2: Timer::Tfe2.check(tfe2)? })
    }
}

impl Default for Timers {
    fn default() -> Self {
        Self { tfe1: Duration::from_secs(30), tfe2: Duration::from_secs(5) }
    }
}

/// Which repeats of an alert restart TFE1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Restart {
    /// A local choice: the literal rule drops a casualty who is not moving.
    #[default]
    EveryRepeat,
    /// The letter of 16.3.3.4.
    LocationChanged,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub user: Spelled<UserId>,
    pub group: Spelled<GroupId>,
    pub organization: Option<String>,
    /// The user profile's AllowedActivateAlert.
    pub may_activate: bool,
    /// The user profile's AllowedCancelAlert.
    pub may_cancel: bool,
    pub timers: Timers,
    pub restart: Restart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Not in emergency.
    E1,
    /// Our own alert is active.
    E2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this user is not allowed to raise an alert")]
    MayNotActivate,
    #[error("this user is not allowed to cancel an alert")]
    MayNotCancel,
    #[error("the alert is already active")]
    AlreadyActive,
    #[error("there is no alert to cancel")]
    NotActive,
}

/// What the user should be told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A user entered the list.
    Alert { user: UserId, organization: Option<String>, location: Option<Location> },
    /// A listed user reported another location.
    Moved { user: UserId, location: Location },
    /// A listed user's alert was cancelled.
    Cancelled { user: UserId },
    /// A listed user was silent for TFE1.
    Expired { user: UserId },
    /// An alert was heard but, the list being full, neither listed nor acknowledged.
    ListFull { user: UserId },
    /// Someone acknowledged our alert.
    AlertAcknowledged { by: UserId },
    /// Someone acknowledged our cancel.
    CancelAcknowledged { by: UserId },
}

#[derive(Debug)]
struct Listed {
    location: Option<Location>,
    tfe1: Instant,
}

#[derive(Debug)]
pub struct Machine {
    config: Config,
    location: Option<Location>,
    /// Runs exactly while the state is E2.
    tfe2: Option<Instant>,
    listed: BTreeMap<UserId, Listed>,
    /// The TFE1 of every listed user, soonest first.
    expiries: BTreeSet<(Instant, UserId)>,
    transmits: VecDeque<Message>,
    events: VecDeque<Event>,
}

impl Machine {
    pub fn new(config: Config) -> Self {
        Self {
            config,
            location: None,
            tfe2: None,
            listed: BTreeMap::new(),
            expiries: BTreeSet::new(),
            transmits: VecDeque::new(),
            events: VecDeque::new(),
        }
    }

    pub fn state(&self) -> State {
        if self.tfe2.is_some() { State::E2 } else { State::E1 }
    }

    /// The list of users in emergency, with their last locations.
    pub fn users_in_emergency(&self) -> impl Iterator<Item = (&UserId, Option<&Location>)> {
        self.listed.iter().map(|(user, listed)| (user, listed.location.as_ref()))
    }

    /// Sets the location that our next alerts carry.
    pub fn set_location(&mut self, location: Option<Location>) {
        self.location = location;
    }

    /// 16.3.3.1.
    pub fn raise(&mut self, now: Instant) -> Result<(), Refusal> {
        match self.state() {
            State::E2 => Err(Refusal::AlreadyActive),
            State::E1 if !self.config.may_activate => Err(Refusal::MayNotActivate),
            State::E1 => {
                self.send_alert(now);
                Ok(())
            }
        }
    }

    /// 16.3.3.5.
    pub fn cancel(&mut self) -> Result<(), Refusal> {
        match self.state() {
            State::E1 => Err(Refusal::NotActive),
            State::E2 if !self.config.may_cancel => Err(Refusal::MayNotCancel),
            State::E2 => {
                self.send_own(Kind::Cancel { sender: None });
                self.tfe2 = None;
                Ok(())
            }
        }
    }

    /// Takes a received message. Other groups' are ignored, and so are our own, which multicast returns.
    pub fn handle_message(&mut self, now: Instant, message: Message) {
        self.handle_timeout(now);
        let me = self.config.user.clone();
        let author = message.sender().unwrap_or(&message.originator).id().clone();
        if message.group.id() != self.config.group.id() || author == *me.id() {
            return;
        }
        let Message { group, originator, kind } = message;
        let user = originator.id().clone();
        let ours = user == *me.id();
        match kind {
            Kind::Alert { location, .. } if self.listed.contains_key(&user) => {
                self.repeated(now, user, location);
            }
            Kind::Alert { .. } if self.listed.len() >= MAX_LISTED => {
                self.events.push_back(Event::ListFull { user });
            }
            // 16.3.3.3.
            Kind::Alert { organization, location } => {
                self.list(user.clone(), location.clone(), now + self.config.timers.tfe1);
                self.transmits.push_back(Message { group, originator, kind: Kind::AlertAck { sender: me } });
                self.events.push_back(Event::Alert { user, organization, location });
            }
            // 16.3.3.6.
            Kind::Cancel { .. } => {
                if self.unlist(&user).is_some() {
                    let kind = Kind::CancelAck { sender: me };
                    self.transmits.push_back(Message { group, originator, kind });
                    self.events.push_back(Event::Cancelled { user });
                }
            }
            Kind::AlertAck { .. } if ours && self.state() == State::E2 => {
                self.events.push_back(Event::AlertAcknowledged { by: author });
            }
            Kind::CancelAck { .. } if ours && self.state() == State::E1 => {
                self.events.push_back(Event::CancelAcknowledged { by: author });
            }
            Kind::AlertAck { .. } | Kind::CancelAck { .. } => {}
        }
    }

    /// Fires the timers that are due: TFE2 (16.3.3.2) and TFE1 (16.3.3.7).
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.tfe2.is_some_and(|due| due <= now) {
            self.send_alert(now);
        }
        while let Some((_, user)) = self.expiries.first().filter(|(due, _)| *due <= now).cloned() {
            self.unlist(&user);
            self.events.push_back(Event::Expired { user });
        }
    }

    /// When `handle_timeout` is next needed.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.expiries.first().map(|(due, _)| *due).into_iter().chain(self.tfe2).min()
    }

    pub fn poll_transmit(&mut self) -> Option<Message> {
        self.transmits.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// 16.3.3.4. A repeat without a location leaves the last known one in place.
    fn repeated(&mut self, now: Instant, user: UserId, location: Option<Location>) {
        let Some(mut listed) = self.unlist(&user) else { return };
        let moved = location.filter(|new| listed.location.as_ref() != Some(new));
        if moved.is_some() || self.config.restart == Restart::EveryRepeat {
            listed.tfe1 = now + self.config.timers.tfe1;
        }
        self.list(user.clone(), moved.clone().or(listed.location), listed.tfe1);
        self.events.extend(moved.map(|location| Event::Moved { user, location }));
    }

    fn list(&mut self, user: UserId, location: Option<Location>, tfe1: Instant) {
        self.expiries.insert((tfe1, user.clone()));
        self.listed.insert(user, Listed { location, tfe1 });
    }

    fn unlist(&mut self, user: &UserId) -> Option<Listed> {
        let (user, listed) = self.listed.remove_entry(user)?;
        self.expiries.remove(&(listed.tfe1, user));
        Some(listed)
    }

    fn send_alert(&mut self, now: Instant) {
        let organization = self.config.organization.clone();
        self.send_own(Kind::Alert { organization, location: self.location.clone() });
        self.tfe2 = Some(now + self.config.timers.tfe2);
    }

    fn send_own(&mut self, kind: Kind) {
        let Config { group, user, .. } = &self.config;
        self.transmits.push_back(Message { group: group.clone(), originator: user.clone(), kind });
    }
}
