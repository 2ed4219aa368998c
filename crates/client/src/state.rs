//! What a client knows, and how requests and notices change it. There is no I/O here.
//!
//! The raise and the alert area follow TS 24.281 11.2.1.1 and 11.2.1.5. Only the user's own cancel or
//! [`State::clear_emergency`] ends the emergency state: no refusal, notice or exit from an area does.

use std::{collections::BTreeSet, fmt};

use mcalert_bodies::{Configuration, Info, Location, Scope};
use mcalert_directory::User;
use mcalert_model::{ClientId, GroupId, Position, UserId};

use crate::{Alert, Event};

/// The state of the client's own alert.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AlertState {
    #[default]
    NoAlert,
    ConfirmPending,
    Initiated,
    CancelPending,
}

impl fmt::Display for AlertState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::NoAlert => "no-alert",
            Self::ConfirmPending => "confirm-pending",
            Self::Initiated => "initiated",
            Self::CancelPending => "cancel-pending",
        })
    }
}

/// A snapshot of a client.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    pub alert: AlertState,
    /// The group of the client's latest alert.
    pub alert_group: Option<GroupId>,
    /// The local emergency state.
    pub emergency: bool,
    /// The groups that the client wants to be affiliated to.
    pub groups: BTreeSet<GroupId>,
    pub selected: Option<GroupId>,
    /// The alerts that the client was told of, and not of their cancel.
    pub active_alerts: BTreeSet<(GroupId, UserId)>,
    /// The groups of the ad hoc alerts that the client raised or was told of, while they last.
    pub adhoc_groups: BTreeSet<GroupId>,
    pub position: Position,
    pub configuration: Option<Configuration>,
    /// The entity tag of the authorisation (RFC 3903).
    pub etag: Option<String>,
}

/// A request that a notice makes the client send.
#[derive(Debug, PartialEq)]
pub(crate) enum Reaction {
    Raise(GroupId),
    Affiliate,
    Report { request_id: Option<String> },
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Effects {
    pub(crate) events: Vec<Event>,
    pub(crate) reactions: Vec<Reaction>,
}

impl State {
    /// Where an alert goes when nobody names a group.
    pub(crate) fn emergency_group(&self, profile: &User) -> Option<GroupId> {
        profile.emergency_group.as_ref().or(self.selected.as_ref()).or(self.groups.first()).cloned()
    }

    pub(crate) fn raising(&mut self, group: &GroupId) {
        self.emergency = true;
        self.alert = AlertState::ConfirmPending;
        self.alert_group = Some(group.clone());
    }

    pub(crate) fn raise_answered(&mut self, group: &GroupId, accepted: bool) {
        if accepted {
            // The server affiliated us, and a later PUBLISH without the group would undo that.
            self.groups.insert(group.clone());
        }
        self.settle(
            AlertState::ConfirmPending,
            if accepted { AlertState::Initiated } else { AlertState::NoAlert },
        );
    }

    /// Moves on from a pending state, unless something else has done so meanwhile.
    pub(crate) fn settle(&mut self, pending: AlertState, next: AlertState) {
        if self.alert == pending {
            self.alert = next;
        }
    }

    pub(crate) fn clear_emergency(&mut self) {
        self.emergency = false;
    }

    /// Takes a MESSAGE from the server. A receipt has `alert-ind` too, and an alert has a location
    /// report, so the order of the tests matters.
    pub(crate) fn notice(
        &mut self,
        profile: &User,
        client: &ClientId,
        info: Info,
        location: Location,
    ) -> Effects {
        let (mut effects, before) = (Effects::default(), (self.alert, self.emergency));
        match (info.adhoc_alert, &info.calling_group) {
            (Some(true), Some(group)) => self.adhoc_groups.insert(group.clone()),
            (Some(false), Some(group)) => self.adhoc_groups.remove(group),
            _ => false,
        };
        let received = [info.alert_received, info.emergency_received, info.adhoc_alert_received];
        if received.contains(&Some(true)) {
            if info.client_id.as_ref().is_none_or(|id| id == client) {
                self.receipt(&info, &mut effects);
            }
        } else if let Some(entered) = info.alert_area {
            self.alert_area(profile, entered, info.associated_group, &mut effects);
        } else if let (Some(entered), Some(group)) = (info.group_area, &info.associated_group) {
            self.group_area(entered, group, &mut effects);
        } else if info.alert.or(info.adhoc_alert).or(info.emergency).is_some() {
            self.alert_notice(profile, info, location, &mut effects);
        } else {
            self.location(location, &mut effects);
        }
        if (self.alert, self.emergency) != before {
            effects.events.push(Event::State { alert: self.alert, emergency: self.emergency });
        }
        effects
    }

    fn receipt(&mut self, info: &Info, effects: &mut Effects) {
        let alert = info.alert.or(info.adhoc_alert);
        effects.events.push(Event::Receipt { alert, group_emergency: info.emergency });
        if info.calling_group.is_some() && info.calling_group != self.alert_group {
            return;
        }
        match (self.alert, alert) {
            (AlertState::ConfirmPending, Some(true)) => self.alert = AlertState::Initiated,
            (AlertState::CancelPending, Some(false)) => {
                self.alert = AlertState::NoAlert;
                self.emergency = false;
            }
            // Without `emergency-ind` it is a late receipt of the raise, and the cancel is still open.
            (AlertState::CancelPending, Some(true)) if info.emergency.is_some() => {
                self.alert = AlertState::Initiated
            }
            _ => {}
        }
    }

    fn alert_notice(&mut self, profile: &User, info: Info, location: Location, effects: &mut Effects) {
        let Some(group) = info.calling_group else { return };
        let owner = info.originated_by.or_else(|| info.calling_user.clone());
        match (info.alert.or(info.adhoc_alert), owner) {
            (Some(true), Some(user)) => {
                self.active_alerts.insert((group.clone(), user.clone()));
                effects.events.push(Event::Alert(Box::new(Alert {
                    user,
                    group: group.clone(),
                    organization: info.organization,
                    alias: info.functional_alias,
                    position: location.report.map(|report| report.position).unwrap_or_default(),
                    unverified: info.unverified,
                    announce: profile.announce,
                })));
            }
            (Some(false), Some(user)) => {
                if user == profile.id && self.alert_group.as_ref() == Some(&group) {
                    self.settle(AlertState::Initiated, AlertState::NoAlert);
                }
                self.active_alerts.remove(&(group.clone(), user.clone()));
                effects.events.push(Event::Cancelled { user, group: group.clone(), by: info.calling_user });
            }
            _ => {}
        }
        if info.emergency == Some(false) {
            effects.events.push(Event::GroupEmergencyEnded { group });
        }
    }

    fn alert_area(&mut self, profile: &User, entered: bool, group: Option<GroupId>, effects: &mut Effects) {
        effects.events.push(Event::AlertArea { entered, group: group.clone() });
        if entered
            && !self.emergency
            && let Some(group) = group.or_else(|| self.emergency_group(profile))
        {
            // At once, so that the notice of an overlapping area finds the emergency state set.
            self.raising(&group);
            effects.reactions.push(Reaction::Raise(group));
        }
    }

    fn group_area(&mut self, entered: bool, group: &GroupId, effects: &mut Effects) {
        effects.events.push(Event::GroupArea { entered, group: group.clone() });
        // Local choice: a client stays in the group of its own alert.
        let alerting = self.alert != AlertState::NoAlert && self.alert_group.as_ref() == Some(group);
        if entered {
            self.groups.insert(group.clone());
        } else if alerting {
            return;
        } else {
            self.groups.remove(group);
        }
        effects.reactions.push(Reaction::Affiliate);
    }

    fn location(&mut self, location: Location, effects: &mut Effects) {
        if let Some(new) = location.configuration {
            let configuration = match self.configuration.take() {
                Some(old) if new.scope == Scope::Update => updated(old, new),
                _ => new,
            };
            effects.events.push(Event::LocationConfigured(configuration.reporting()));
            self.configuration = Some(configuration);
        }
        if let Some(request) = location.request {
            effects.events.push(Event::LocationRequested);
            effects.reactions.push(Reaction::Report { request_id: request.request_id });
        }
        if let Some(report) = location.report
            && let Some(user) = report.reporting_user
        {
            effects.events.push(Event::Location { user, position: Box::new(report.position) });
        }
    }
}

/// Local choice: an update replaces the items that it has, and the triggers of its kinds or IDs.
fn updated(mut old: Configuration, new: Configuration) -> Configuration {
    old.items = new.items.or(old.items);
    old.emergency_items = new.emergency_items.or(old.emergency_items);
    for (kept, added) in
        [(&mut old.triggers, new.triggers), (&mut old.emergency_triggers, new.emergency_triggers)]
    {
        let kind = std::mem::discriminant;
        kept.retain(|old| {
            !added.iter().any(|new| new.id == old.id || kind(&new.condition) == kind(&old.condition))
        });
        kept.extend(added);
    }
    old
}

#[cfg(test)]
mod tests;
