use mcalert_bodies::{Condition, Trigger};

use super::*;

fn group(name: &str) -> GroupId {
    name.parse().unwrap()
}

fn profile() -> User {
    User { implicit_affiliations: vec![group("home")], ..User::new("alice".parse().unwrap()) }
}

fn tell(state: &mut State, info: Info) -> Vec<Reaction> {
    state.notice(&profile(), &"phone".parse().unwrap(), info, Location::default()).reactions
}

fn receipt(alert: bool, emergency: Option<bool>) -> Info {
    Info { alert_received: Some(true), alert: Some(alert), emergency, ..Info::default() }
}

fn in_alert(alert: AlertState) -> State {
    State { alert, alert_group: Some(group("fire")), emergency: true, ..State::default() }
}

#[test]
fn a_refused_alert_leaves_the_emergency_state_set() {
    let mut state = State::default();
    state.raising(&group("fire"));
    assert_eq!(state, in_alert(AlertState::ConfirmPending));
    state.raise_answered(&group("fire"), false);
    assert_eq!(state, in_alert(AlertState::NoAlert));
}

#[test]
fn only_the_right_receipt_ends_cancel_pending() {
    let for_the_radio = Info { client_id: "radio".parse().ok(), ..receipt(false, None) };
    let of_another_group = Info { calling_group: Some(group("police")), ..receipt(false, None) };
    for (info, alert, emergency) in [
        (receipt(true, None), AlertState::CancelPending, true),
        (for_the_radio, AlertState::CancelPending, true),
        (of_another_group, AlertState::CancelPending, true),
        (receipt(true, Some(false)), AlertState::Initiated, true),
        (receipt(false, None), AlertState::NoAlert, false),
    ] {
        let mut state = in_alert(AlertState::CancelPending);
        tell(&mut state, info.clone());
        assert_eq!((state.alert, state.emergency), (alert, emergency), "{info:?}");
    }
}

#[test]
fn the_receipt_for_cancelling_another_users_alert_leaves_ones_own() {
    let mut state = in_alert(AlertState::Initiated);
    tell(&mut state, receipt(false, None));
    assert_eq!(state, in_alert(AlertState::Initiated));
}

#[test]
fn an_alert_area_raises_once_and_its_exit_changes_nothing() {
    let area = |entered, name| Info {
        alert_area: Some(entered),
        associated_group: Some(group(name)),
        ..Info::default()
    };
    let mut state = State::default();
    assert_eq!(tell(&mut state, area(true, "fire")), [Reaction::Raise(group("fire"))]);
    assert_eq!(tell(&mut state, area(true, "police")), []);
    assert_eq!(tell(&mut state, area(false, "fire")), []);
    assert_eq!(state, in_alert(AlertState::ConfirmPending));
}

#[test]
fn an_alert_area_without_a_group_alerts_the_selected_one() {
    let mut state =
        State { selected: Some(group("fire")), groups: [group("ems")].into(), ..State::default() };
    let reactions = tell(&mut state, Info { alert_area: Some(true), ..Info::default() });
    assert_eq!(reactions, [Reaction::Raise(group("fire"))]);
}

#[test]
fn leaving_a_group_area_ends_any_affiliation_but_that_of_ones_alert() {
    let area = |entered, name| Info {
        group_area: Some(entered),
        associated_group: Some(group(name)),
        ..Info::default()
    };
    let mut state = State { groups: [group("home")].into(), ..State::default() };
    assert_eq!(tell(&mut state, area(true, "yard")), [Reaction::Affiliate]);
    assert_eq!(state.groups, [group("home"), group("yard")].into());
    state.raising(&group("yard"));
    assert_eq!(tell(&mut state, area(false, "home")), [Reaction::Affiliate]);
    assert_eq!(tell(&mut state, area(false, "yard")), []);
    assert_eq!(state.groups, [group("yard")].into());
}

#[test]
fn an_update_keeps_the_rest_of_the_configuration() {
    let trigger = |id: &str, condition| Trigger { id: id.into(), condition };
    let with = |triggers| Configuration { triggers, ..Configuration::default() };
    let (area, period) = (trigger("a", Condition::AreaChange), |seconds| Condition::Period { seconds });
    let old = with(vec![trigger("p", period(60)), area.clone()]);
    assert_eq!(updated(old, with(vec![trigger("q", period(5))])), with(vec![area, trigger("q", period(5))]));
}
