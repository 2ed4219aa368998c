//! Reading what callers send. A body's Content-Type is never looked at, so `curl -d` works.

use std::str::FromStr;

use mcalert_model::Coordinate;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::Problem;

/// An empty body is an empty object.
pub(crate) fn object(bytes: &[u8]) -> Result<Map<String, Value>, Problem> {
    let text = mcalert_directory::decode(bytes).map_err(Problem::invalid)?;
    if text.trim().is_empty() {
        return Ok(Map::new());
    }
    match serde_json::from_str(&text).map_err(|error| Problem::invalid(format!("not valid JSON: {error}")))? {
        Value::Object(fields) => Ok(fields),
        Value::Null => Ok(Map::new()),
        _ => Err(Problem::invalid("the body must be a JSON object")),
    }
}

pub(crate) fn typed<T: DeserializeOwned>(fields: Map<String, Value>) -> Result<T, Problem> {
    serde_path_to_error::deserialize(Value::Object(fields)).map_err(Problem::invalid)
}

pub(crate) fn json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    typed(object(bytes)?)
}

/// Text that Postgres can store and XML can carry. Blank text counts as absent.
pub(crate) fn text(field: &str, text: Option<String>, most_bytes: usize) -> Result<Option<String>, Problem> {
    let Some(text) = text.filter(|text| !text.trim().is_empty()) else { return Ok(None) };
    if text.len() > most_bytes {
        return Err(Problem::invalid(format!("{field} cannot be longer than {most_bytes} bytes")));
    }
    let forbidden = |c: &char| c.is_control() && !"\t\r\n".contains(*c) || "\u{fffe}\u{ffff}".contains(*c);
    match text.chars().find(forbidden) {
        Some(c) => Err(Problem::invalid(format!("{field} cannot contain the character U+{:04X}", c as u32))),
        None => Ok(Some(text)),
    }
}

/// The name of a token or webhook.
pub(crate) fn name(name: &str) -> Result<(), Problem> {
    let fits = |c: char| c.is_ascii_alphanumeric() || "._@-".contains(c);
    if name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.len() <= 64 && name.chars().all(fits) {
        return Ok(());
    }
    Err(Problem::invalid("a name is a letter or digit, then up to 63 letters, digits and . _ @ -"))
}

/// The values of a parameter that takes several, split by commas.
pub(crate) fn list(values: Option<&str>) -> Vec<String> {
    let values = values.unwrap_or_default().split(',').map(str::trim).filter(|value| !value.is_empty());
    values.map(str::to_ascii_lowercase).collect()
}

/// A `bbox` parameter as Postgres boxes: two different ones if it lies across the antimeridian.
pub(crate) fn boxes(bbox: Option<&str>) -> Result<[Option<String>; 2], Problem> {
    let Some(bbox) = bbox else { return Ok([None, None]) };
    let numbers: Result<Vec<_>, _> = bbox.split(',').map(|number| f64::from_str(number.trim())).collect();
    let valid = |lat, lon| Coordinate { lat, lon }.is_valid();
    match numbers.as_deref() {
        Ok(&[west, south, east, north]) if valid(south, west) && valid(north, east) && south <= north => {
            let spans = if west <= east { [(west, east); 2] } else { [(west, 180.0), (-180.0, east)] };
            Ok(spans.map(|(west, east)| Some(format!("({west},{south}),({east},{north})"))))
        }
        _ => {
            Err(Problem::invalid("bbox must be west,south,east,north in degrees, such as 2.2,48.8,2.4,48.9"))
        }
    }
}
