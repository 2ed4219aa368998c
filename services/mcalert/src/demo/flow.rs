//! Prints what passes between one client and the server, and keeps the events for a scenario to wait for.

use std::{collections::VecDeque, fmt::Display, time::Duration};

use mcalert_client::{Action, Event, Observer};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};

use super::stage::DOMAIN;
use crate::client::terminal::say;

/// Nothing reads events once the scenario is over.
const KEPT: usize = 256;

pub(super) struct Flow {
    name: String,
    unread: Mutex<VecDeque<Event>>,
    arrival: Notify,
}

impl Flow {
    pub(super) fn new(name: &str) -> Self {
        Self { name: name.to_owned(), unread: Mutex::default(), arrival: Notify::new() }
    }

    /// IDs are shown by their first part, as they can be typed.
    pub(super) fn line(&self, arrow: &str, text: impl Display) {
        let text = text.to_string().replace("sip:", "").replace(&format!("@{DOMAIN}"), "");
        say(format_args!("  {:<10} {arrow:<10} {text}", self.name));
    }

    /// Takes the oldest event that is `wanted`, unless none comes in time.
    pub(super) async fn take(&self, patience: Duration, wanted: impl Fn(&Event) -> bool) -> Option<Event> {
        let find = || {
            let mut unread = self.unread.lock();
            unread.iter().position(&wanted).and_then(|index| unread.remove(index))
        };
        let found = async {
            loop {
                match find() {
                    Some(event) => break event,
                    None => self.arrival.notified().await,
                }
            }
        };
        timeout(patience, found).await.ok()
    }
}

impl Observer for Flow {
    fn event(&self, event: Event) {
        match &event {
            Event::Answer { action, result: Ok((status, warning)) } => {
                let publishes = matches!(action, Action::Authorise | Action::LogOff | Action::Affiliate);
                let method = if publishes { "PUBLISH" } else { "MESSAGE" };
                let warning = warning.as_ref().map(|text| format!(" {text:?}")).unwrap_or_default();
                self.line("<- server", format_args!("{status}{warning} to the {method} ({action})"));
            }
            Event::Answer { .. } | Event::State { .. } => self.line("", &event),
            _ => self.line("<- server", format_args!("MESSAGE {event}")),
        }
        let mut unread = self.unread.lock();
        if unread.len() == KEPT {
            unread.pop_front();
        }
        unread.push_back(event);
        self.arrival.notify_one();
    }
}
