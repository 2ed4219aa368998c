use mcalert_model::Velocity;
use rand::SeedableRng;

use super::*;
use crate::{AliasPattern, HeadingRange, derive_velocity};

#[test]
fn alias_patterns_match_with_either_wildcard() {
    let alias = "sip:Driver-4711@rail.example.org".parse().unwrap();
    for (pattern, matches) in [
        ("SIP:Driver-4711@Rail.Example.org", true),
        ("sip:Driver-*@RAIL.example.org", true),
        ("sip:Driver-###@rail.example.org", true),
        ("sip:Driver-%23%23%23@rail.example.org", true),
        ("sip:Driver*", true),
        ("*", true),
        ("*47*1@*", true),
        ("sip:Driver-4711*@rail.example.org", true),
        ("sip:driver-*@rail.example.org", false),
        ("sip:Driver-47", false),
        ("*11*47*", false),
        ("sip:Driver-4711*4711@rail.example.org", false),
    ] {
        let pattern: AliasPattern = pattern.parse().unwrap();
        assert_eq!(pattern.matches(&alias), matches, "{pattern:?}");
        assert_eq!(pattern.as_str().parse().as_ref(), Ok(&pattern));
    }
}

#[test]
fn heading_ranges_may_span_north() {
    let matching = |from, to| {
        let headings = [0.0, 10.0, 90.0, 349.0, 350.0, 360.0];
        headings
            .into_iter()
            .filter(|&heading| HeadingRange { from, to }.contains(heading))
            .collect::<Vec<_>>()
    };
    assert_eq!(matching(350.0, 10.0), [0.0, 10.0, 350.0, 360.0]);
    assert_eq!(matching(10.0, 349.0), [10.0, 90.0, 349.0]);
    assert_eq!(matching(350.0, 360.0), [0.0, 350.0, 360.0]);
    assert_eq!(matching(0.0, 360.0).len(), 6);
}

/// The velocities derived along a noisy track to the east, reported each second.
fn derived(metres_a_second: f64) -> Vec<Velocity> {
    let mut random = StdRng::seed_from_u64(1);
    let mut last = position(0, 0.0, 0.0);
    let step = |seconds: i32| {
        let mut next = noisy(&mut random, seconds.into(), f64::from(seconds) * metres_a_second, 0.0);
        next.velocity = derive_velocity(&last, &next);
        last = next;
        last.velocity.unwrap()
    };
    (1..600).map(step).collect()
}

#[test]
fn noise_does_not_make_a_standing_client_fast() {
    assert!(derived(0.0).iter().all(|velocity| velocity.speed_kmh < 10.0));
}

#[test]
fn a_noisy_track_settles_on_the_true_velocity() {
    for velocity in &derived(15.0)[30..] {
        assert!((velocity.speed_kmh - 54.0).abs() < 10.0 && (velocity.heading_deg - 90.0).abs() < 10.0);
    }
}

#[test]
fn a_clear_step_gives_its_velocity_at_once_and_a_stale_one_none() {
    let velocity = derive_velocity(&position(0, 0.0, 0.0), &position(2, 0.0, -100.0)).unwrap();
    assert!((velocity.speed_kmh - 180.0).abs() < 0.01 && (velocity.heading_deg - 180.0).abs() < 0.01);
    for seconds in [-1, 0, 301] {
        assert_eq!(derive_velocity(&position(0, 0.0, 0.0), &position(seconds, 0.0, 100.0)), None);
    }
}
