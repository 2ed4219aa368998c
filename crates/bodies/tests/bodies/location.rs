//! The codings of TS 23.032, and what becomes of faulty parts.

use mcalert_bodies::{Configuration, Location, Report, coordinates};
use mcalert_model::{Coordinate, Position, Reporting, Service, Velocity};

use crate::support::{ECGI, NCGI, assert_near, location, location_body, position};

const POINT: &str = "<longitude>106931</longitude><latitude>4553932</latitude>";

fn written(position: Position) -> String {
    Location::from(Report { position, ..Report::default() }).to_xml(Service::Mcptt)
}

#[test]
fn coordinates_are_right_in_all_four_hemispheres() {
    for (lat, lon, latitude, longitude) in [
        (48.8584, 2.2945, 4_553_932, 106_931),
        (-33.8688, 151.2093, 11_545_408, 7_046_864),
        (40.7128, -74.0060, 3_794_707, 13_328_286),
        (-45.0, -90.0, 12_582_912, 12_582_912),
        (90.0, -180.0, 8_388_607, 8_388_608),
        (-90.0, -0.000_001, 16_777_215, 16_777_215),
    ] {
        let xml = written(Position { coordinate: Some(Coordinate { lat, lon }), ..Position::default() });
        let codes = format!(
            "<longitude type=\"Normal\"><threebytes>{longitude}</threebytes></longitude>\
             <latitude type=\"Normal\"><threebytes>{latitude}</threebytes></latitude>"
        );
        assert!(xml.contains(&codes), "{xml}");
        assert_near(Location::parse(xml.as_bytes()).unwrap().report.unwrap().position.coordinate, lat, lon);
    }
    assert_eq!(coordinates::encode_longitude(180.0), 8_388_608);
}

#[test]
fn every_code_encodes_to_itself_again() {
    for code in 0..=coordinates::MAX_CODE {
        assert!(coordinates::encode(coordinates::decode(code, code).unwrap()) == (code, code), "{code}");
    }
    assert_eq!(coordinates::decode(1 << 24, 0).or(coordinates::decode(0, 1 << 24)), None);
}

#[test]
fn altitude_and_accuracies_are_in_metres_and_keep_their_codes() {
    let fix = |altitude: i32, k: u8| {
        position(&format!(
            "<CurrentCoordinate>{POINT}<anyExt><altitude>{altitude}</altitude>\
             <horizontalaccuracy>{k}</horizontalaccuracy><verticalaccuracy>{k}</verticalaccuracy>\
             </anyExt></CurrentCoordinate>"
        ))
    };
    let read = fix(-35, 20);
    assert_eq!(read.altitude_m, Some(-35.0));
    assert!((read.accuracy_m.unwrap() - 57.27).abs() < 0.01);
    assert!((read.vertical_accuracy_m.unwrap() - 28.74).abs() < 0.01);
    assert_eq!(fix(0x8000 + 35, 20), read, "a depth as TS 23.032 codes it");
    for k in 0..=127 {
        assert_eq!(written(fix(0, k)).matches(&format!("<onebyteunsignedhalfrange>{k}<")).count(), 2, "{k}");
    }
    assert!(written(Position { accuracy_m: Some(57.3), ..read }).contains(">21<"), "accuracy rounds up");
}

#[test]
fn speed_and_heading_follow_the_octet_layout() {
    let read = |hex: &str| {
        position(&format!("<anyExt><CL_BearingAndSpeed><BearingAndSpeed>{hex}</BearingAndSpeed></CL_BearingAndSpeed></anyExt>"))
            .velocity
            .map(|velocity| (velocity.heading_deg, velocity.speed_kmh))
    };
    assert_eq!(read("305A0078000502"), Some((90.0, 120.0)));
    assert_eq!(read("3367012c07ffff"), Some((359.0, 300.0)));
    assert_eq!(read("010E0005"), Some((270.0, 5.0)));
    for faulty in ["31680078000502", "405A0078000502", "305A00", "+05A0078", "305A00é"] {
        assert_eq!(read(faulty), None, "{faulty}");
    }
    for (heading_deg, hex) in [(359.7, ">3000007800FFFF<"), (-90.0, ">310E007800FFFF<")] {
        let velocity = Some(Velocity { speed_kmh: 119.6, heading_deg });
        assert!(written(Position { velocity, ..Position::default() }).contains(hex));
    }
}

#[test]
fn times_in_any_zone_are_the_same_instant() {
    let read = |time: &str| position(&format!("<anyExt><locTimestamp>{time}</locTimestamp></anyExt>")).time;
    for time in [
        "2030-01-01T12:00:00Z",
        "2030-01-01T14:00:00.000+02:00",
        "2030-01-01T07:00:00-0500",
        "2030-01-01T12:00:00",
    ] {
        assert_eq!(read(time).map(|time| time.timestamp()), Some(1_893_499_200), "{time}");
    }
    let leap_second = Position { time: read("2016-12-31T23:59:60Z"), ..Position::default() };
    assert!(written(leap_second).contains("T23:59:59.999999999Z"));
}

#[test]
fn an_unreadable_part_is_dropped_and_the_rest_kept() {
    let read = position(&format!(
        "<CurrentServingEcgi><Ecgi>{ECGI}</Ecgi></CurrentServingEcgi><CurrentCoordinate>\
         <longitude>16777216</longitude><latitude>1</latitude><anyExt><altitude>high</altitude>\
         <horizontalaccuracy>128</horizontalaccuracy></anyExt></CurrentCoordinate>\
         <anyExt><locTimestamp>noon</locTimestamp></anyExt>"
    ));
    assert_eq!(read, Position { serving_cell: Some(ECGI.into()), ..Position::default() });
}

#[test]
fn a_second_serving_cell_is_a_neighbour_and_neighbours_are_bounded() {
    let read = position(&format!(
        "<CurrentServingEcgi>{ECGI}</CurrentServingEcgi>{}\
         <anyExt><CurrentServingNcgi><anyExt><Ncgi>{NCGI}</Ncgi></anyExt></CurrentServingNcgi></anyExt>",
        format!("<NeighbouringEcgi>{ECGI}</NeighbouringEcgi>").repeat(100)
    ));
    assert_eq!(read.serving_cell.unwrap(), ECGI);
    assert_eq!((&*read.neighbouring_cells[0], read.neighbouring_cells.len()), (NCGI, 32));
}

#[test]
fn of_several_reports_the_newest_usable_one_is_kept() {
    let report = |id, year, cell| {
        format!(
            "<Report ReportID='{id}'><CurrentLocation><CurrentServingEcgi>{cell}</CurrentServingEcgi>\
             <locTimestamp>{year}-01-01T00:00:00Z</locTimestamp></CurrentLocation></Report>"
        )
    };
    let body = [report("new", 2031, ECGI), report("old", 2030, ECGI), report("blind", 2032, "0")].concat();
    assert_eq!(location(&body).report.unwrap().report_id.unwrap(), "new");
}

#[test]
fn a_faulty_request_or_configuration_is_refused_unless_beside_a_report() {
    let triggers =
        |xml| format!("<Configuration><TriggeringCriteria>{xml}</TriggeringCriteria></Configuration>");
    for (content, cause) in [
        (triggers("<PeriodicReport>soon</PeriodicReport>"), "whole number"),
        (triggers("<CellChange><ExitSpecificCell>0</ExitSpecificCell></CellChange>"), "wrong format"),
        (triggers("<EnterSpecificAreaType><GeographicalArea/></EnterSpecificAreaType>"), "3 to 15 corners"),
        ("<Configuration ConfigScope='Some'/>".into(), "neither Full nor Update"),
        ("<Request><anyExt><LocationFilter/></anyExt></Request>".into(), "AreaIdentifier"),
    ] {
        let message = Location::parse(&location_body(&content)).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
        assert_eq!(location(&format!("{content}<Report/>")), Report::default().into());
    }
}

#[test]
fn reporting_settings_reach_the_client() {
    let mut reporting = Reporting::default();
    reporting.emergency.cell_change = true;
    reporting.normal.min_interval_s = 7.try_into().unwrap();
    let xml = Location::from(Configuration::from(&reporting)).to_xml(Service::Mcdata);
    assert!(xml.contains(r#"<PeriodicReport TriggerId="emergency-period">5</PeriodicReport>"#));
    assert_eq!(Location::parse(xml.as_bytes()).unwrap().configuration.unwrap().reporting(), reporting);
}
