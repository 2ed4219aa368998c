//! GeoJSON (RFC 7946) as map tools save it: a feature is an area, and its properties are the area's fields.

use std::collections::{HashMap, HashSet};

use mcalert_areas::{Area, Geometry};
use serde_json::{Map, Value, json, value::RawValue};

use super::{
    Document, Format, Options,
    entry::{Entry, Services},
    json::Members,
    patch::{Patch, Setter, copy},
    report::Fault,
    text::{self, Lines, key, trim},
};

/// Turns a property that a tool saved as text into its own type.
type FromText = fn(&str) -> Option<Value>;

const TEXT: FromText = |text| Some(text.into());
const JSON: FromText = |text| serde_json::from_str(text).ok();
const BOOLEAN: FromText = |text| text::boolean(text).ok().map(Value::from);
const WORDS: FromText = |text| JSON(text).or_else(|| Some(text::words(text).collect()));

const PROPERTIES: &[(&str, FromText, Setter<Area>)] = &[
    ("kind", |text| Some(key(text).into()), copy!(kind)),
    ("group", TEXT, copy!(group)),
    ("services", WORDS, |_, _| {}),
    ("radius_m", JSON, copy!(radius_m)),
    ("exit_margin_m", JSON, copy!(exit_margin_m)),
    ("exit_geometry", JSON, copy!(exit_geometry)),
    ("exit_radius_m", JSON, copy!(exit_radius_m)),
    ("notify_crossing", BOOLEAN, copy!(notify_crossing)),
    ("criteria", JSON, copy!(criteria)),
    ("valid_from", TEXT, copy!(valid_from)),
    ("valid_until", TEXT, copy!(valid_until)),
    ("entry_dwell_s", JSON, copy!(entry_dwell_s)),
    ("exit_dwell_s", JSON, copy!(exit_dwell_s)),
    ("max_plausible_speed_kmh", JSON, copy!(max_plausible_speed_kmh)),
];

pub(super) fn read(document: &mut Document, text: &str, options: &Options) -> Result<(), Fault> {
    document.format = Format::Geojson;
    let mut lines = Lines::new(text.as_bytes());
    let members: Members<'_> = serde_json::from_str(text).map_err(Fault::whole)?;
    let member = |name| members.iter().find(|(known, _)| key(known) == name).map(|(_, raw)| raw.get());
    // Coordinates in a national grid or in Web Mercator would put the area somewhere else.
    let is_wgs84 = |crs: &&str| ["null", "crs84", "4326", "4979"].iter().any(|name| key(crs).contains(name));
    if let Some(crs) = member("crs").filter(|crs| !is_wgs84(crs)) {
        return Err(Fault::at(lines.of(crs), "crs is not WGS 84: export the layer as EPSG:4326"));
    }
    let features = match member("features") {
        None => vec![text.trim()],
        Some(raw) => serde_json::from_str::<Vec<&RawValue>>(raw)
            .map_err(|_| Fault::at(lines.of(raw), "features is not a list"))?
            .into_iter()
            .map(RawValue::get)
            .collect(),
    };
    let file = document.name.rsplit(['/', '\\']).next().unwrap_or_default();
    let stem = file.rsplit_once('.').map_or(file, |(stem, _)| stem).to_owned();
    let mut reader = Reader { document, options, said: HashSet::new() };
    let mut seen = HashMap::<String, Vec<(Services, usize)>>::new();
    for (index, feature) in features.iter().enumerate() {
        let line = lines.of(feature);
        let unnamed = if features.len() == 1 { stem.clone() } else { format!("{stem}-{}", index + 1) };
        let patch = reader.feature(feature, line, unnamed).map_err(|cause| Fault::at(line, cause))?;
        let (id, services) = (&patch.entry.id, patch.services.unwrap_or(Services::ALL));
        let earlier = seen.entry(id.clone()).or_default();
        if let Some((_, first)) = earlier.iter().find(|(other, _)| other.overlaps(services)) {
            return Err(Fault::at(line, format!("the feature on line {first} is also called {id:?}")));
        }
        earlier.push((services, line));
        reader.document.areas.push(patch);
    }
    Ok(())
}

struct Reader<'a> {
    document: &'a mut Document,
    options: &'a Options,
    said: HashSet<String>,
}

impl Reader<'_> {
    fn feature(&mut self, text: &str, line: usize, unnamed: String) -> Result<Patch<Area>, String> {
        let value = serde_json::from_str(text).map_err(|error| error.to_string())?;
        let mut feature = object(value).ok_or("a feature is not an object")?;
        let mut properties = feature.remove("properties").and_then(object).unwrap_or_default();
        // Drawing tools number their features from 0 in every file, so a name is the better ID.
        let (named, numbered) = match feature.remove("id") {
            Some(id @ Value::Number(_)) => (None, Some(id)),
            id => (id, None),
        };
        let id = match properties.remove("id").or(named).or(properties.remove("name")).or(numbered) {
            Some(Value::String(id)) => trim(&id).to_owned(),
            Some(Value::Number(id)) => id.to_string(),
            Some(_) => return Err("a feature's id or name is neither text nor a number".into()),
            None => {
                self.warn_once(line, "features without an id or name are named after the file".into());
                unnamed
            }
        };
        let mut geometry = match feature.remove("geometry") {
            Some(geometry) => object(geometry).ok_or_else(|| format!("{id:?}: geometry is not an object"))?,
            None if feature.contains_key("coordinates") => feature,
            None => return Err(format!("{id:?} has no geometry")),
        };
        geometry.retain(|name, _| !["bbox", "crs"].contains(&name.as_str()));

        let defaults = [("kind", json!(self.options.area_kind)), ("group", json!(self.options.area_group))];
        let radius = ("radius_m", properties.remove("radius").unwrap_or_default());
        for (name, value) in defaults.into_iter().chain([radius]).filter(|(_, value)| !value.is_null()) {
            properties.entry(name).or_insert(value);
        }
        if !properties.contains_key("kind") {
            let message = "new areas without a kind become emergency_alert areas; --area-kind chooses";
            self.warn_once(line, message.into());
        }
        let mut fields = json!({"id": id, "kind": "emergency_alert", "geometry": geometry});
        let mut setters: Vec<Setter<Area>> = vec![copy!(geometry)];
        let names_services = properties.contains_key("services");
        for (name, value) in properties {
            match PROPERTIES.iter().find(|(known, ..)| *known == name) {
                Some((_, from_text, setter)) => {
                    fields[name] = value.as_str().map(trim).and_then(from_text).unwrap_or(value);
                    setters.push(*setter);
                }
                None => self.warn_once(line, format!("the property {name:?} is ignored")),
            }
        }
        let area: Area =
            serde_path_to_error::deserialize(fields).map_err(|error| format!("{id:?}: {error}"))?;
        if matches!(area.geometry, Geometry::Polygon { .. } | Geometry::MultiPolygon { .. }) {
            // A circle that was redrawn as a polygon loses its radius.
            setters.push(copy!(radius_m));
        }
        if area.services.is_empty() {
            return Err(format!("{id:?}: services is empty"));
        }
        let services = names_services.then(|| area.services());
        Ok(Patch::new(line, area, services, Some(setters.into())))
    }

    fn warn_once(&mut self, line: usize, message: String) {
        if self.said.insert(message.clone()) {
            self.document.warn(line, message);
        }
    }
}

/// The members by their names in snake case, without the blanks of an attribute table.
fn object(value: Value) -> Option<Map<String, Value>> {
    let Value::Object(members) = value else { return None };
    let is_blank =
        |value: &Value| value.is_null() || value.as_str().is_some_and(|text| trim(text).is_empty());
    Some(members.into_iter().filter(|(_, value)| !is_blank(value)).map(|(name, v)| (key(&name), v)).collect())
}
