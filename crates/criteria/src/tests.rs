use std::{collections::BTreeMap, sync::Arc};

use mcalert_areas::{Area, AreaKind, CompiledArea, Geometry, destination};
use mcalert_model::{Coordinate, Position, Velocity};

use crate::{Criteria, Result, Scene, Selector, Subject};

const PLACE: Coordinate = Coordinate { lat: 46.0, lon: 7.0 };

/// A circle of 1 km round the place.
fn zone(id: &str) -> Arc<CompiledArea> {
    let area = Area::new(id, AreaKind::Zone, Geometry::Point { coordinates: PLACE.into() });
    Arc::new(Area { radius_m: Some(1000.0), ..area }.compile().unwrap())
}

fn selector_at(text: &str, place: Option<Coordinate>) -> Result<Selector> {
    let presets = BTreeMap::from([("near".to_owned(), Criteria::of_preset("radius(500)")?)]);
    let area = |id: &str| ["yard", "a, (b)"].contains(&id).then(|| zone(id));
    Selector::new(
        &text.parse()?,
        &Scene { place, presets: &presets, area: &area, sender_areas: &[zone("yard")] },
    )
}

/// East of the place, so a heading of 270 leads to it.
fn east(metres: f64, motion: Option<(f64, f64)>) -> Position {
    let velocity = motion.map(|(speed_kmh, heading_deg)| Velocity { speed_kmh, heading_deg });
    Position { coordinate: Some(destination(PLACE, 90.0, metres)), velocity, ..Position::default() }
}

/// Whether a driver joins, and whether one stays.
fn verdict(text: &str, position: Option<&Position>, fresh: bool) -> [bool; 2] {
    let subject = Subject {
        user: Some(&"sip:ann@x".parse().unwrap()),
        position,
        fresh,
        aliases: &["sip:driver-1@x".parse().unwrap()],
        member_of: &["sip:crew@x".parse().unwrap()],
        affiliated_to: &["sip:line@x".parse().unwrap()],
    };
    let selector = selector_at(text, Some(PLACE)).unwrap_or_else(|error| panic!("{text}: {error}"));
    [false, true].map(|participant| {
        let (verdict, details) = (selector.selects(&subject, participant), selector.details(participant));
        let bare = position.cloned().map(|position| Position {
            coordinate: position.coordinate,
            accuracy_m: position.accuracy_m.filter(|_| details.accuracy),
            velocity: position.velocity.filter(|_| details.velocity),
            serving_cell: position.serving_cell.filter(|_| details.cell),
            ..Position::default()
        });
        let subject = Subject { position: bare.as_ref(), ..subject };
        assert_eq!(selector.selects(&subject, participant), verdict, "{text} reads more than {details:?}");
        verdict
    })
}

const JOINS: [bool; 2] = [true, true];
const STAYS: [bool; 2] = [false, true];
const OUT: [bool; 2] = [false, false];

#[test]
fn terms_select_in_any_spelling() {
    let position = east(400.0, Some((60.0, 270.0)));
    for (text, expected) in [
        ("radius(500)", JOINS),
        (" RADIUS ( 0.5 KM )\n", JOINS),
        ("radius(300m)", OUT),
        ("circle(46 7; 500)", JOINS),
        ("polygon(45.9 6.9; 45.9,7.1; 46.1 7.1;\n46.1 6.9;)", JOINS),
        ("polygon(45.9 6.9; 45.9 7; 46.1 7; 45.9 6.9)", OUT),
        ("area(gone, yard)", JOINS),
        (r#"area("a, (b)")"#, JOINS),
        ("sender-areas", JOINS),
        ("sender_areas(ya*)", JOINS),
        ("sender_areas(line-*)", OUT),
        ("alias(SIP:driver-###@X)", JOINS),
        ("alias(sip:guard*)", OUT),
        ("member(sip:crew@x) and affiliated(sip:line@x)", JOINS),
        ("member(sip:line@x) or affiliated(sip:crew@x)", OUT),
        ("user(sip:ann@x) or radius(10) and user(sip:bo@x)", JOINS),
        ("(user(sip:ann@x) or radius(10)) AND user(sip:bo@x)", OUT),
        ("preset(near) and speed(20..) and heading(260..10) and follow_sender", JOINS),
        ("preset(near) and not alias(*)", OUT),
        ("FRMCS_CallType=REC,FRMCS_UseInitiatingArea=TRUE", JOINS),
        ("FRMCS_UseInitiatingArea=false, FRMCS_ListOfAdressedArea=gone", OUT),
        ("frmcs_listofaddressedarea=gone,yard,FRMCS_CallType=REC", JOINS),
        ("FRMCS_AdressedAreaPolygon=45.9,6.9;45.9,7.1;46.1,7.1;46.1,6.9", JOINS),
        ("FRMCS_CallType=near", JOINS),
    ] {
        assert_eq!(verdict(text, Some(&position), true), expected, "{text}");
    }
}

#[test]
fn it_is_easier_to_stay_than_to_join() {
    let moving = |speed, heading| east(2000.0, Some((speed, heading)));
    let tunnel = Position { serving_cell: Some("228-01-7".into()), ..Position::default() };
    for (text, position, expected) in [
        ("radius(500)", east(520.0, None), STAYS),
        ("radius(500)", east(540.0, None), OUT),
        ("radius(500)", Position { accuracy_m: Some(80.0), ..east(570.0, None) }, STAYS),
        ("radius(500)", tunnel, STAYS),
        ("area(yard)", east(1020.0, None), STAYS),
        ("area(yard)", east(1040.0, None), OUT),
        ("radius(5km) and not radius(500)", east(490.0, None), OUT),
        ("radius(5km) and not radius(500)", east(520.0, None), STAYS),
        ("radius(5km) and not radius(500)", east(540.0, None), JOINS),
        ("radius(5km) and not radius(500)", Position { accuracy_m: Some(80.0), ..east(570.0, None) }, STAYS),
        ("radius(5km) and speed(20..)", moving(17.0, 0.0), STAYS),
        ("radius(5km) and speed(20..)", moving(14.0, 0.0), OUT),
        ("radius(5km) and heading(350..10)", moving(50.0, 335.0), STAYS),
        ("radius(5km) and heading(350..10)", moving(50.0, 35.0), OUT),
        ("radius(5km) and approaching", moving(50.0, 350.0), JOINS),
        ("radius(5km) and approaching", moving(50.0, 10.0), STAYS),
        ("radius(5km) and approaching", moving(50.0, 30.0), OUT),
        ("radius(5km) and approaching", moving(0.0, 90.0), STAYS),
        ("radius(5km) and approaching", east(50.0, Some((50.0, 90.0))), JOINS),
        ("radius(5km) and approaching(yard)", moving(50.0, 270.0), JOINS),
        ("radius(5km) and approaching(yard)", moving(50.0, 90.0), OUT),
        ("radius(5km) and departing", moving(50.0, 90.0), JOINS),
        ("radius(5km) and not departing", moving(0.0, 90.0), JOINS),
        ("radius(5km) and not departing", moving(50.0, 10.0), STAYS),
        ("radius(5km) and not departing", moving(50.0, 90.0), OUT),
    ] {
        assert_eq!(verdict(text, Some(&position), true), expected, "{text} {position:?}");
    }
    assert_eq!(verdict("radius(500)", Some(&east(10.0, None)), false), STAYS);
    assert_eq!(verdict("radius(500) or alias(sip:guard*)", None, false), OUT);
}

#[test]
fn the_narrowest_source_of_each_alternative_is_searched() {
    let text = "alias(sip:driver*) and radius(500) and approaching or radius(900km) and member(sip:crew@x)";
    let selector = selector_at(text, Some(PLACE)).unwrap();
    let sources = selector.sources();
    assert_eq!((sources.boxes.len(), sources.aliases.len(), sources.members_of.len()), (1, 0, 1));
    assert!(sources.boxes[0].contains(destination(PLACE, 0.0, 500.0)) && sources.boxes[0].north < 46.01);
    assert_eq!(selector.labels().aliases.len(), 1);
    assert!(selector_at("radius(500) and alias(*)", None).unwrap().sources().is_empty());
}

#[test]
fn a_refusal_names_its_cause() {
    let many = |term: &str, times| vec![term; times].join(" or ");
    for (text, cause) in [
        (" ", "empty"),
        ("nearby", "unknown term nearby"),
        ("radius(500", "closing parenthesis"),
        ("radius(far)", "radius: expected a distance"),
        ("radius(2,5 km)", "radius: expected a distance"),
        ("radius(-1)", "radius: "),
        ("radius(NaN)", "radius: "),
        ("radius(5), alias(x)", "`or` or the end at character 10"),
        ("radius(5) and", "expected a term"),
        ("(radius(5)", "`)` at character 11"),
        ("area()", "area: an argument is missing"),
        ("area(a\0)", "U+0000"),
        ("polygon(1 1; 2 2)", "three corners"),
        ("polygon(1 1; 91 2; 3 1)", "corner 2"),
        ("polygon(1,5 1,5; 2 2; 3 1)", "corner 1"),
        ("polygon(0 0; 1 1; 1 0; 0 1)", "edges cross"),
        ("radius(5) and speed(9..1)", "min is above max"),
        ("radius(5) and heading(90)", "350..10"),
        ("radius(5) or speed(20..)", "must name a place"),
        ("not radius(5)", "must name a place"),
        ("FRMCS_Colour=red", "FRMCS_Colour is not"),
        ("FRMCS_UseInitiatingArea=no", "no area"),
        (&"(".repeat(60_000), "nested"),
        (&"not ".repeat(10_000), "nested"),
        (&many("user(a)", 101), "more than 100 terms"),
        (&many("preset(near)", 9), "more than 8 presets"),
        (&" ".repeat(65_537), "longer than"),
    ] {
        let error = selector_at(text, Some(PLACE)).err().map(|error| error.to_string()).unwrap_or_default();
        assert!(error.contains(cause), "{text:.60}: {error}");
    }
    assert!(Criteria::of_preset("preset(near)").is_err());
}

#[test]
fn no_cut_or_splice_of_criteria_panics() {
    for text in [r#"not (área("é,") or polygon(1 1;2,2;3 1)) and speed(1..)"#, "FRMCS_CallType=é, FRMCS_é:,"]
    {
        let cuts = Vec::from_iter(text.char_indices().map(|(at, _)| at));
        for (from, to) in cuts.iter().flat_map(|&from| cuts.iter().map(move |&to| (from, to))) {
            let refusal = selector_at(&format!("{}{}", &text[..from], &text[to..]), Some(PLACE)).err();
            assert!(refusal.is_none_or(|refusal| !refusal.to_string().is_empty()));
        }
    }
}
