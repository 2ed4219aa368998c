use std::{
    iter::from_fn,
    time::{Duration, Instant},
};

use mcalert_model::UserId;
use mcalert_offnet::{Config, Event, Kind, Machine, Message, Refusal, Restart, State, Timers};

use crate::{alert, alert_ack, cancel, cancel_ack, message, place};

const GROUP: &str = "sip:fire@x";
const ME: &str = "sip:me@x";
const BOB: &str = "sip:bob@x";
const EVE: &str = "sip:eve@x";

fn id(text: &str) -> UserId {
    text.parse().unwrap()
}

/// A machine and its simulated clock, in whole seconds.
struct Device {
    machine: Machine,
    start: Instant,
    now: Instant,
}

impl Device {
    fn with(change: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config {
            user: ME.parse().unwrap(),
            group: GROUP.parse().unwrap(),
            organization: Some("FD".into()),
            may_activate: true,
            may_cancel: true,
            timers: Timers::default(),
            restart: Restart::default(),
        };
        change(&mut config);
        let start = Instant::now();
        Self { machine: Machine::new(config), start, now: start }
    }

    fn new() -> Self {
        Self::with(|_| {})
    }

    fn raised() -> Self {
        let mut device = Self::new();
        device.machine.raise(device.now).unwrap();
        device.sent();
        device
    }

    fn advance_to(&mut self, second: u64) {
        self.now = self.start + Duration::from_secs(second);
        while let Some(due) = self.machine.poll_timeout().filter(|due| *due <= self.now) {
            self.machine.handle_timeout(due);
        }
    }

    fn next_timeout(&self) -> Option<u64> {
        self.machine.poll_timeout().map(|due| (due - self.start).as_secs())
    }

    fn hear(&mut self, originator: &str, kind: Kind) {
        self.machine.handle_message(self.now, message(GROUP, originator, kind));
    }

    fn sent(&mut self) -> Vec<Message> {
        from_fn(|| self.machine.poll_transmit()).collect()
    }

    fn events(&mut self) -> Vec<Event> {
        from_fn(|| self.machine.poll_event()).collect()
    }

    fn listed(&self) -> Vec<&str> {
        self.machine.users_in_emergency().map(|(user, _)| user.as_str()).collect()
    }
}

#[test]
fn clause_16_3_3_1_raising_sends_an_alert_and_enters_e2() {
    let mut device = Device::new();
    device.machine.set_location(place("here"));
    assert_eq!(device.machine.raise(device.now), Ok(()));
    assert_eq!(device.machine.raise(device.now), Err(Refusal::AlreadyActive));
    assert_eq!(device.sent(), [message(GROUP, ME, alert("FD", "here"))]);
    assert_eq!((device.machine.state(), device.next_timeout()), (State::E2, Some(5)));
}

#[test]
fn clause_16_3_3_1_raising_needs_the_right() {
    let mut device = Device::with(|config| config.may_activate = false);
    assert_eq!(device.machine.raise(device.now), Err(Refusal::MayNotActivate));
    assert_eq!((device.machine.state(), device.sent()), (State::E1, vec![]));
}

#[test]
fn clause_16_3_3_2_the_alert_repeats_with_the_current_location_even_when_acknowledged() {
    let mut device = Device::raised();
    device.hear(ME, alert_ack(BOB));
    assert_eq!(device.events(), [Event::AlertAcknowledged { by: id(BOB) }]);
    device.machine.set_location(place("there"));
    device.advance_to(4);
    assert_eq!(device.sent(), []);
    device.advance_to(500);
    assert_eq!(device.sent(), vec![message(GROUP, ME, alert("FD", "there")); 100]);
    assert_eq!(device.machine.state(), State::E2);
}

#[test]
fn clause_16_3_3_3_a_new_alert_is_listed_and_acknowledged_as_spelled_in_either_state() {
    for (mut device, state) in [(Device::new(), State::E1), (Device::raised(), State::E2)] {
        device.machine.handle_message(device.now, message("SIP:fire@X", "sip:bob@X", alert("", "a")));
        assert_eq!(device.sent(), [message("SIP:fire@X", "sip:bob@X", alert_ack(ME))]);
        assert_eq!(
            device.events(),
            [Event::Alert { user: id(BOB), organization: None, location: place("a") }]
        );
        assert_eq!((device.listed(), device.machine.state()), (vec![BOB], state));
    }
}

#[test]
fn clause_16_3_3_4_a_new_location_is_stored_and_restarts_tfe1_without_an_ack() {
    for restart in [Restart::EveryRepeat, Restart::LocationChanged] {
        let mut device = Device::with(|config| config.restart = restart);
        device.hear(BOB, alert("", "a"));
        let _ = (device.sent(), device.events());
        device.advance_to(20);
        device.hear(BOB, alert("", "b"));
        device.hear(BOB, alert("", ""));
        assert_eq!(device.events(), [Event::Moved { user: id(BOB), location: place("b").unwrap() }]);
        assert_eq!((device.sent(), device.next_timeout()), (vec![], Some(50)));
        assert_eq!(device.machine.users_in_emergency().next(), Some((&id(BOB), place("b").as_ref())));
    }
}

#[test]
fn clause_16_3_3_4_only_the_literal_rule_drops_a_user_who_is_not_moving() {
    for (restart, expiry) in [(Restart::EveryRepeat, 55), (Restart::LocationChanged, 30)] {
        let mut device = Device::with(|config| config.restart = restart);
        device.hear(BOB, alert("", "a"));
        device.advance_to(25);
        device.hear(BOB, alert("", "a"));
        assert_eq!(device.next_timeout(), Some(expiry));
    }
}

#[test]
fn clause_16_3_3_5_cancelling_sends_one_cancel_and_enters_e1() {
    let mut device = Device::raised();
    assert_eq!(device.machine.cancel(), Ok(()));
    assert_eq!(device.machine.cancel(), Err(Refusal::NotActive));
    device.advance_to(100);
    assert_eq!(device.sent(), [message(GROUP, ME, cancel(""))]);
    assert_eq!((device.machine.state(), device.next_timeout()), (State::E1, None));
    device.hear(ME, cancel_ack(BOB));
    assert_eq!(device.events(), [Event::CancelAcknowledged { by: id(BOB) }]);
}

#[test]
fn clause_16_3_3_5_cancelling_needs_the_right() {
    let mut device = Device::with(|config| config.may_cancel = false);
    device.machine.raise(device.now).unwrap();
    assert_eq!(device.machine.cancel(), Err(Refusal::MayNotCancel));
    assert_eq!((device.machine.state(), device.next_timeout()), (State::E2, Some(5)));
}

#[test]
fn clause_16_3_3_6_a_cancel_unlists_and_is_acknowledged_once() {
    let mut device = Device::new();
    device.hear(BOB, alert("", ""));
    let _ = (device.sent(), device.events());
    for originator in [EVE, BOB, BOB] {
        device.hear(originator, cancel(originator));
    }
    assert_eq!(device.sent(), [message(GROUP, BOB, cancel_ack(ME))]);
    assert_eq!(device.events(), [Event::Cancelled { user: id(BOB) }]);
    assert_eq!((device.listed(), device.next_timeout()), (vec![], None));
}

#[test]
fn clause_16_3_3_7_each_silent_user_expires_on_a_timer_of_their_own() {
    let mut device = Device::new();
    device.hear(EVE, alert("", ""));
    device.advance_to(10);
    device.hear(BOB, alert("", ""));
    let _ = (device.sent(), device.events());
    for (second, listed) in [(29, vec![BOB, EVE]), (30, vec![BOB]), (39, vec![BOB]), (40, vec![])] {
        device.advance_to(second);
        assert_eq!(device.listed(), listed);
    }
    assert_eq!(device.events(), [Event::Expired { user: id(EVE) }, Event::Expired { user: id(BOB) }]);
    assert_eq!(device.sent(), []);
}

#[test]
fn own_messages_other_groups_and_others_acks_are_ignored() {
    let mut device = Device::raised();
    device.hear("SIP:me@X", alert("", ""));
    device.hear(BOB, alert_ack(EVE));
    device.hear(ME, cancel(BOB));
    device.machine.handle_message(device.now, message("sip:ems@x", BOB, alert("", "")));
    assert_eq!((device.sent(), device.events(), device.machine.state()), (vec![], vec![], State::E2));
}

#[test]
fn a_full_list_still_reports_an_alert() {
    let mut device = Device::new();
    (0..4096).for_each(|n| device.hear(&format!("sip:{n}@x"), alert("", "")));
    device.events();
    device.hear(BOB, alert("", ""));
    assert_eq!((device.events(), device.listed().len()), (vec![Event::ListFull { user: id(BOB) }], 4096));
}

#[test]
fn timers_keep_to_their_limits() {
    let timers = |tfe1, tfe2| Timers::new(Duration::from_secs(tfe1), Duration::from_secs(tfe2));
    assert!(timers(60, 10).is_ok());
    assert_eq!(timers(61, 5).unwrap_err().to_string(), "TFE1 must be above 0 and at most 60 s");
    assert!(timers(30, 11).is_err() && timers(30, 0).is_err());
}
