use std::{
    fmt::Debug,
    path::{Path, PathBuf},
    str::FromStr,
};

use mcalert_bodies::{Info, Location, Report};
use mcalert_model::{Coordinate, Position};

/// MCC 208, MNC 001.
pub(crate) const ECGI: &str = "2080010000101000011011001011000011";
pub(crate) const NCGI: &str = "208001000010100001101100101100001101010101";

pub(crate) fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// A path in the folder of other people's schemas and samples, which only CI must have.
pub(crate) fn shared(path: &str) -> Option<PathBuf> {
    let folder = repository().join("../shared");
    if folder.is_dir() {
        return Some(folder.join(path));
    }
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{} is missing", folder.display());
    eprintln!("skipped: {} is missing", folder.display());
    None
}

pub(crate) fn id<T: FromStr<Err: Debug>>(text: &str) -> Option<T> {
    Some(text.parse().unwrap())
}

pub(crate) fn info_body(params: &str) -> Vec<u8> {
    format!(
        r#"<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>{params}</mcptt-Params></mcpttinfo>"#
    )
    .into()
}

pub(crate) fn info(params: &str) -> Info {
    Info::parse(&info_body(params)).unwrap()
}

pub(crate) fn location_body(content: &str) -> Vec<u8> {
    format!(r#"<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">{content}</location-info>"#).into()
}

pub(crate) fn location(content: &str) -> Location {
    Location::parse(&location_body(content)).unwrap()
}

pub(crate) fn report(content: &str) -> Report {
    location(&format!(r#"<Report ReportType="Emergency">{content}</Report>"#)).report.unwrap()
}

pub(crate) fn position(content: &str) -> Position {
    report(&format!("<CurrentLocation>{content}</CurrentLocation>")).position
}

/// Within one step of the coding.
#[track_caller]
pub(crate) fn assert_near(point: Option<Coordinate>, lat: f64, lon: f64) {
    let point = point.unwrap();
    assert!((point.lat - lat).abs() < 3e-5 && (point.lon - lon).abs() < 3e-5, "{point:?}");
}
