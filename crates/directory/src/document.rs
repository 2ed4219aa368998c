//! The directory as one JSON document, which is accepted or refused whole.

use std::collections::{BTreeMap, HashMap};

use mcalert_areas::Area;
use mcalert_criteria::Criteria;
use mcalert_model::Service;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{error::Category, value::RawValue};
use serde_path_to_error::Segment;
use utoipa::ToSchema;

use crate::{Alias, DirectoryError, Group, Preset, User, decode, entry::list};

/// As for the IDs of users and groups.
const MAX_NAME_BYTES: usize = 512;
/// An organisation goes into every notice of an alert.
const MAX_TEXT_BYTES: usize = 1024;
const MAX_CRITERIA_BYTES: usize = 65_536;

/// Entries to create or replace. Each list is optional.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Directory {
    #[serde(deserialize_with = "list")]
    pub users: Vec<User>,
    #[serde(deserialize_with = "list")]
    pub groups: Vec<Group>,
    #[serde(deserialize_with = "list")]
    pub aliases: Vec<Alias>,
    #[serde(deserialize_with = "list")]
    pub areas: Vec<Area>,
    #[serde(deserialize_with = "list")]
    pub presets: Vec<Preset>,
}

impl Directory {
    /// Decodes, parses and validates a document.
    pub fn from_json(bytes: &[u8]) -> Result<Self, DirectoryError> {
        let text = decode(bytes)?;
        // serde would also read a struct from an array, and take `[]` for an empty directory.
        if !text.trim_start().starts_with('{') {
            return Err(DirectoryError::new(
                "expected a JSON object with the lists users, groups, aliases, areas or presets",
            ));
        }
        // Tracking the path slows parsing, so it is done only to explain a failure.
        let directory: Self = serde_json::from_str(&text).map_err(|error| explain(&text, &error))?;
        directory.validate()?;
        Ok(directory)
    }

    /// Checks what the types cannot. An entry may refer to one that is not in this document.
    pub fn validate(&self) -> Result<(), DirectoryError> {
        check("users", &self.users, |user| (user.id.as_str(), &user.services), check_user)?;
        check("groups", &self.groups, |group| (group.id.as_str(), &group.services), check_group)?;
        check("aliases", &self.aliases, |alias| (alias.id.as_str(), &alias.services), check_alias)?;
        check("areas", &self.areas, |area| (&area.id, &area.services), check_area)?;
        check("presets", &self.presets, |preset| (&preset.id, &preset.services), check_preset)
    }
}

fn explain(text: &str, error: &serde_json::Error) -> DirectoryError {
    let cause = match error.classify() {
        Category::Data => error.to_string(),
        _ => format!("not valid JSON: {error}"),
    };
    let mut parser = serde_json::Deserializer::from_str(text);
    let Err(tracked) = serde_path_to_error::deserialize::<_, Directory>(&mut parser) else {
        return DirectoryError::new(cause);
    };
    let path = tracked.path().to_string();
    let mut segments = tracked.path().iter();
    match (segments.next(), segments.next()) {
        (Some(Segment::Map { key }), Some(&Segment::Seq { index })) => {
            let cause = match path.split_once('.').map(|(_, field)| field.trim_end_matches(['?', '.'])) {
                None | Some("") => cause,
                Some(field) => format!("{field}: {cause}"),
            };
            DirectoryError::at(key, index, id_of(text, key, index).as_deref(), cause)
        }
        (Some(Segment::Map { key }), _) => DirectoryError::new(format!("{key}: {cause}")),
        _ => DirectoryError::new(cause),
    }
}

/// Finds the ID of an entry that does not parse, wherever in the entry it stands.
fn id_of(text: &str, list: &str, index: usize) -> Option<String> {
    let fields = |text| serde_json::from_str::<BTreeMap<String, &RawValue>>(text).ok();
    let entries: Vec<&RawValue> = serde_json::from_str(fields(text)?.remove(list)?.get()).ok()?;
    serde_json::from_str(fields(entries.into_iter().nth(index)?.get())?.remove("id")?.get()).ok()
}

fn check<T>(
    list: &str,
    entries: &[T],
    key: fn(&T) -> (&str, &[Service]),
    check_entry: fn(&T) -> Result<(), String>,
) -> Result<(), DirectoryError> {
    let mut seen = HashMap::<&str, [Option<usize>; 3]>::with_capacity(entries.len());
    for (index, entry) in entries.iter().enumerate() {
        let (id, services) = key(entry);
        let fault = |cause: String| DirectoryError::at(list, index, Some(id), cause);
        if services.is_empty() {
            return Err(fault("services is empty: name a service, or leave it out for all three".into()));
        }
        let firsts = seen.entry(id).or_default();
        for &service in services {
            match firsts[service as usize].replace(index) {
                None => {}
                Some(first) if first == index => return Err(fault(format!("services has {service} twice"))),
                Some(first) => {
                    return Err(fault(format!(
                        "the ID is given twice for {service}, first at {list}[{first}]"
                    )));
                }
            }
        }
        check_entry(entry).map_err(fault)?;
    }
    Ok(())
}

fn check_user(user: &User) -> Result<(), String> {
    user.organization.iter().try_for_each(|text| check_text("organization", text, MAX_TEXT_BYTES))?;
    check_limit("max_affiliations", user.max_affiliations)?;
    check_limit("max_devices", user.max_devices)
}

fn check_group(group: &Group) -> Result<(), String> {
    let Some(psi) = &group.controlling_psi else { return Ok(()) };
    check_text("controlling_psi", psi, MAX_NAME_BYTES)?;
    // It becomes a Request-URI, so nothing in it may end the URI or the line.
    let fits = |c: char| c.is_ascii_graphic() && !"<>\"".contains(c);
    let (scheme, rest) = psi.split_once(':').unwrap_or_default();
    let host = rest.rsplit('@').next().unwrap_or_default();
    let is_sip = ["sip", "sips"].iter().any(|known| known.eq_ignore_ascii_case(scheme));
    if is_sip && psi.chars().all(fits) && host.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '[') {
        return Ok(());
    }
    Err(format!("controlling_psi {psi:?} is not a SIP URI such as sip:mcptt-cf@example.org"))
}

fn check_alias(alias: &Alias) -> Result<(), String> {
    check_limit("max_holders", alias.max_holders)
}

fn check_area(area: &Area) -> Result<(), String> {
    check_name(&area.id)?;
    area.compile().map(drop).map_err(|fault| fault.to_string())
}

fn check_preset(preset: &Preset) -> Result<(), String> {
    check_name(&preset.id)?;
    if preset.criteria.trim().is_empty() {
        return Err("criteria is empty".into());
    }
    check_text("criteria", &preset.criteria, MAX_CRITERIA_BYTES)?;
    Criteria::of_preset(&preset.criteria).map_err(|fault| format!("criteria: {fault}"))?;
    check_limit("max_participants", preset.max_participants)
}

fn check_name(id: &str) -> Result<(), String> {
    if id.is_empty() || id.trim() != id {
        return Err("id cannot be empty, or start or end with a blank".into());
    }
    check_text("id", id, MAX_NAME_BYTES)
}

/// Postgres cannot store NUL, and XML 1.0 cannot carry most of the rest even escaped.
fn check_text(field: &str, text: &str, most_bytes: usize) -> Result<(), String> {
    if text.len() > most_bytes {
        return Err(format!("{field} cannot be longer than {most_bytes} bytes"));
    }
    match text.chars().find(|c| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}')) {
        Some(c) => Err(format!("{field} cannot contain the control character U+{:04X}", u32::from(c))),
        None => Ok(()),
    }
}

/// Zero means "no limit" in some systems and "none" in others. The top is that of an SQL `integer`.
fn check_limit(field: &str, limit: Option<u32>) -> Result<(), String> {
    match limit.map(i32::try_from) {
        None | Some(Ok(1..)) => Ok(()),
        Some(_) => Err(format!("{field} must be from 1 to {}, or left out", i32::MAX)),
    }
}
