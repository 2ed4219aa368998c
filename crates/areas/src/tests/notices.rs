use std::time::Duration;

use mcalert_model::{AliasId, GroupId, Service, Velocity};
use rand::SeedableRng;

use super::*;
use crate::{AreaKind, Facts, Index, State, Trigger};

/// One client, a member of every group but `other`, whose state is stored as JSON between steps.
#[derive(Default)]
struct Client {
    index: Index,
    stored: Option<String>,
    last: Option<Position>,
    aliases: Vec<AliasId>,
    in_emergency: bool,
    expelled: bool,
}

impl Client {
    fn among(areas: impl IntoIterator<Item = Value>) -> Self {
        Self { index: areas.into_iter().map(area).collect(), ..Self::default() }
    }

    fn at(&mut self, seconds: i64, east: f64) -> String {
        self.report(position(seconds, east, 0.0))
    }

    fn report(&mut self, position: Position) -> String {
        let previous = self.last.replace(position.clone());
        self.step(
            Trigger::Report { previous: previous.as_ref(), position: &position },
            position.time.unwrap(),
        )
    }

    fn review(&mut self, seconds: i64) -> String {
        let last = self.last.clone();
        self.step(Trigger::Review { last: last.as_ref(), fresh_for: Duration::from_secs(300) }, time(seconds))
    }

    fn state(&self) -> State {
        serde_json::from_str(self.stored.as_deref().unwrap_or("{}")).unwrap()
    }

    /// The notices, each as `+` or `-`, then `@` for a group area, then the group.
    fn step(&mut self, trigger: Trigger<'_>, now: DateTime<Utc>) -> String {
        let assessment = self.index.assess(Service::Mcvideo, &self.state(), trigger, now);
        let outcome = assessment.decide(Facts {
            aliases: if assessment.needs_aliases() { &self.aliases } else { &[] },
            in_emergency: assessment.needs_emergency() && self.in_emergency,
            is_member: &|group| {
                assert!(assessment.groups().any(|announced| announced == group));
                !self.expelled && group.as_str() != "other"
            },
        });
        self.stored = Some(serde_json::to_string(&outcome.state).unwrap());
        let notices = outcome.notices.iter().map(|notice| {
            let (sign, kind) = (if notice.entered { "+" } else { "-" }, notice.kind == AreaKind::Group);
            format!(
                "{sign}{}{}",
                if kind { "@" } else { "" },
                notice.group.as_ref().map_or("", GroupId::as_str)
            )
        });
        notices.collect::<Vec<_>>().join(" ")
    }

    /// Reports each place in turn, ten seconds apart.
    fn walk<const N: usize>(&mut self, places: [i32; N]) -> [String; N] {
        places.map(|east| {
            let last = self.last.as_ref().and_then(|last| last.time);
            self.at(last.map_or(0, |last| (last - time(0)).num_seconds() + 10), east.into())
        })
    }
}

fn in_cell(seconds: i64, cell: u32) -> Position {
    Position {
        serving_cell: Some(format!("262001{cell:028b}")),
        time: Some(time(seconds)),
        ..Position::default()
    }
}

fn cells(ids: &[u32]) -> Value {
    json!({"type": "Cells", "cells": ids.iter().map(|id| format!("262-01-{id}")).collect::<Vec<_>>()})
}

#[test]
fn entry_is_immediate_and_exit_lies_beyond_the_margin() {
    let mut client = Client::among([json!({})]);
    assert_eq!(client.walk([101, 99, 0, 129, 131, 101, 99]), ["", "+", "", "", "-", "", "+"]);
}

#[test]
fn the_stored_state_keeps_its_form() {
    let mut client = Client::among([json!({"group": "fire", "exit_dwell_s": 5})]);
    assert_eq!(client.at(0, 0.0), "+fire");
    let visit = r#"{"visits":[{"area":"a","kind":"emergency_alert","group":"fire""#;
    assert_eq!(client.stored, Some(format!("{visit}}}]}}")));
    client.at(1, 500.0);
    assert_eq!(client.stored, Some(format!(r#"{visit},"phase":{{"leaving":"2027-01-15T08:00:01Z"}}}}]}}"#)));
    client.at(6, 500.0);
    assert_eq!(client.stored.unwrap(), "{}");
}

#[test]
fn a_noisy_track_along_a_boundary_gives_one_entry_and_no_exit() {
    let track = |exit_margin_m: i32| {
        let mut random = StdRng::seed_from_u64(816);
        let area = json!({"geometry": square(1000.0), "radius_m": null, "exit_margin_m": exit_margin_m});
        let mut client = Client::among([area]);
        (0..1800)
            .map(|n| client.report(noisy(&mut random, n.into(), 1000.0, f64::from(n - 900))))
            .collect::<String>()
    };
    assert_eq!(track(30), "+");
    assert!(track(0).len() > 100);
}

#[test]
fn the_exit_boundary_can_be_a_radius_or_a_geometry() {
    for area in [json!({"exit_radius_m": 300}), json!({"exit_geometry": square(300.0)})] {
        assert_eq!(Client::among([area]).walk([200, 0, 299, 301]), ["", "+", "", "-"]);
    }
    let smaller = json!({"exit_geometry": point(0.0), "exit_radius_m": 10});
    assert_eq!(Client::among([smaller]).walk([50, 50, 101]), ["+", "", "-"]);
}

#[test]
fn leaving_one_of_two_areas_of_a_group_is_no_exit() {
    let mut client =
        Client::among([json!({"group": "g"}), json!({"id": "b", "group": "g", "geometry": point(150.0)})]);
    assert_eq!(client.walk([0, 75, 270, 0, 200, 300]), ["+g", "", "", "", "", "-g"]);
}

#[test]
fn each_kind_and_group_gets_its_own_notice_and_exits_come_first() {
    let mut client = Client::among([
        json!({"id": "a"}),
        json!({"id": "b", "group": "g"}),
        json!({"id": "c", "group": "g", "kind": "group"}),
        json!({"id": "d", "group": "other"}),
        json!({"id": "e", "group": "elsewhere", "services": ["mcptt", "mcdata"]}),
        json!({"id": "f", "group": "f", "geometry": point(500.0)}),
    ]);
    assert_eq!(client.walk([0, 500]), ["+ +g +@g", "- -g -@g +f"]);
}

#[test]
fn many_overlapping_areas_keep_the_state_small_and_the_client_inside() {
    let mut client = Client::among((0..100).map(|n| json!({"id": n.to_string()})));
    assert_eq!(client.at(0, 0.0), "+");
    assert_eq!(client.state().areas().count(), 8);
    (0..99).for_each(|n| client.index.remove(&n.to_string()));
    assert_eq!(client.review(9999), "");
    assert!(client.state().areas().eq(["99"]) && client.state().is_inside(AreaKind::EmergencyAlert, None));
}

#[test]
fn a_crossing_gives_the_entry_and_then_the_exit() {
    let crossing = |area: Value, seconds: i64, to: f64| {
        let mut client = Client::among([area]);
        client.at(0, -1000.0);
        client.at(seconds, to)
    };
    let on = json!({"notify_crossing": true});
    assert_eq!(crossing(on.clone(), 60, 1000.0), "+ -");
    assert_eq!(crossing(on.clone(), 61, 1000.0), "");
    assert_eq!(crossing(on.clone(), 60, 120.0), "+");
    assert_eq!(crossing(on.clone(), 60, -120.0), "");
    assert_eq!(crossing(on, 60, 200_000.0), "");
    assert_eq!(crossing(json!({}), 60, 1000.0), "");
    for (from, notices) in [(80, "+ -"), (260, "")] {
        let criteria = json!({"heading_deg": {"from": from, "to": from + 20}});
        assert_eq!(crossing(json!({"notify_crossing": true, "criteria": criteria}), 60, 1000.0), notices);
    }
}

#[test]
fn a_crossing_adds_nothing_to_an_entry_or_exit_of_the_same_group() {
    let mut client =
        Client::among([json!({}), json!({"id": "b", "geometry": point(500.0), "notify_crossing": true})]);
    assert_eq!(client.walk([1000, 0, 1000, 500, 1000]), ["", "+", "-", "+", "-"]);
}

#[test]
fn only_a_fresh_position_enters_a_new_area() {
    for (seconds, notices) in [(300, "+"), (301, "")] {
        let mut client = Client::default();
        assert_eq!((client.review(0), client.at(0, 0.0)), Default::default());
        client.index.insert(area(json!({})));
        assert_eq!(client.review(seconds), notices);
        assert_eq!(client.review(9999), "");
    }
}

#[test]
fn a_deleted_moved_or_reassigned_area_is_left() {
    let mut client = Client::among([json!({"group": "g"})]);
    client.at(0, 0.0);
    client.index.insert(area(json!({"group": "h"})));
    assert_eq!(client.review(1), "-g +h");
    client.index.insert(area(json!({"group": "h", "geometry": point(120.0)})));
    assert_eq!(client.review(2), "");
    client.index.insert(area(json!({"group": "h", "geometry": point(140.0)})));
    assert_eq!(client.review(9999), "-h");
    assert_eq!(client.at(10_000, 140.0), "+h");
    client.index.remove("a");
    client.last = None;
    assert_eq!(client.review(10_001), "-h");
    assert!(client.state().is_empty());
}

#[test]
fn an_area_counts_only_during_its_validity() {
    let mut client = Client::among([json!({"valid_from": time(10), "valid_until": time(20)})]);
    assert_eq!(
        [client.at(9, 0.0), client.review(10), client.review(19), client.review(20)],
        ["", "+", "", "-"]
    );
}

#[test]
fn a_report_without_what_a_shape_needs_is_no_exit() {
    let tunnel = json!({"id": "t", "group": "t", "geometry": cells(&[1]), "exit_geometry": cells(&[2]), "radius_m": null});
    let mut client = Client::among([json!({}), tunnel]);
    assert_eq!(client.at(0, 0.0), "+");
    assert_eq!(client.report(in_cell(1, 2)), "");
    assert_eq!(client.report(in_cell(2, 1)), "+t");
    assert_eq!(client.at(3, 500.0), "-");
    assert_eq!(client.report(Position { serving_cell: Some("0".into()), ..in_cell(4, 0) }), "");
    assert_eq!(client.report(in_cell(5, 2)), "");
    assert_eq!(client.report(in_cell(6, 3)), "-t");
}

#[test]
fn an_older_report_changes_nothing() {
    let mut client = Client::among([json!({})]);
    assert_eq!([client.at(10, 0.0), client.at(9, 500.0)], ["+", ""]);
}

#[test]
fn aliases_emergency_and_membership_act_at_once() {
    let criteria = json!({"aliases": ["sip:driver-###@rail"], "in_emergency": true});
    let mut client = Client::among([json!({"group": "g", "criteria": criteria, "exit_dwell_s": 60})]);
    let driver = || vec!["sip:driver-7@rail".parse().unwrap()];
    client.in_emergency = true;
    assert_eq!(client.at(0, 0.0), "");
    client.aliases = driver();
    assert_eq!(client.review(1), "+g");
    for lose in [
        |c: &mut Client| c.aliases.clear(),
        |c: &mut Client| c.in_emergency = false,
        |c: &mut Client| c.expelled = true,
    ] {
        lose(&mut client);
        assert_eq!(client.review(2), "-g");
        (client.aliases, client.in_emergency, client.expelled) = (driver(), true, false);
        assert_eq!(client.review(3), "+g");
    }
}

#[test]
fn unknown_motion_causes_neither_entry_nor_exit() {
    let criteria = json!({"speed_kmh": {"max": 100}, "heading_deg": {"from": 350, "to": 10}});
    let mut client = Client::among([json!({"criteria": criteria})]);
    for (step, (motion, notices)) in (0..).zip([
        (None, ""),
        (Some((0.0, 0.0)), ""),
        (Some((50.0, 11.0)), ""),
        (Some((50.0, 355.0)), "+"),
        (None, ""),
        (Some((0.0, 180.0)), ""),
        (Some((101.0, 0.0)), "-"),
    ]) {
        let velocity = motion.map(|(speed_kmh, heading_deg)| Velocity { speed_kmh, heading_deg });
        assert_eq!(
            client.report(Position { velocity, ..position(step * 1000, 0.0, 0.0) }),
            notices,
            "{step}"
        );
    }
}

#[test]
fn dwell_times_need_a_later_report_to_confirm() {
    let mut client = Client::among([json!({"entry_dwell_s": 20, "exit_dwell_s": 10})]);
    assert_eq!(client.walk([0, 0, 500, 0, 110]), ["", "", "", "", ""]);
    assert_eq!(client.review(100), "");
    assert_eq!(client.walk([0, 500, 110, 500, 500]), ["+", "", "", "", "-"]);
}

#[test]
fn an_implausible_jump_is_not_believed_until_the_next_report() {
    let area = json!({"max_plausible_speed_kmh": 100, "notify_crossing": true});
    let mut client = Client::among([area]);
    assert_eq!(client.walk([0, 900]), ["+", ""]);
    assert_eq!([client.review(11), client.review(12)], ["", ""]);
    assert_eq!(client.walk([0, 900, 900, -900, 0, 0]), ["", "", "-", "", "", "+"]);
}
