//! Directory JSON, whose entries replace existing ones, and telling it from GeoJSON.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::{
    Document, Options,
    entry::Entry,
    geojson,
    patch::Patch,
    report::Fault,
    text::{Lines, key},
};
use crate::Directory;

/// An object's members, unparsed, so that each can be traced to its line.
pub(super) type Members<'a> = BTreeMap<String, &'a RawValue>;

pub(super) fn read(document: &mut Document, text: &str, options: &Options) -> Result<(), Fault> {
    if text.trim_start().starts_with('[') {
        return Err(Fault::whole("expected a JSON object, such as {\"users\": [...]}, not a list"));
    }
    let members: Members<'_> = serde_json::from_str(text).map_err(|error| {
        let cause = error.to_string().replace(&format!(" at line {} ", error.line()), " at ");
        Fault::at(error.line(), format!("not valid JSON: {cause}"))
    })?;
    if members.keys().any(|name| ["type", "features"].contains(&key(name).as_str())) {
        return geojson::read(document, text, options);
    }
    let lines = |list: &str| {
        let entries =
            members.get(list).and_then(|raw| serde_json::from_str::<Vec<&RawValue>>(raw.get()).ok());
        let mut lines = Lines::new(text.as_bytes());
        entries.unwrap_or_default().into_iter().map(|entry| lines.of(entry.get())).collect::<Vec<_>>()
    };
    let directory = Directory::from_json(text.as_bytes()).map_err(|error| {
        // A fault that the parser found has its own line, which is more exact than the entry's.
        let parsed = error.cause.rsplit_once(" at line ").and_then(|(_, rest)| rest.split_once(" column "));
        let of_entry = || error.entry.as_ref().and_then(|entry| lines(&entry.list).get(entry.index).copied());
        Fault::at(parsed.and_then(|(line, _)| line.parse().ok()).or_else(of_entry), &error)
    })?;
    document.users = whole(directory.users, lines);
    document.groups = whole(directory.groups, lines);
    document.aliases = whole(directory.aliases, lines);
    document.areas = whole(directory.areas, lines);
    document.presets = whole(directory.presets, lines);
    Ok(())
}

fn whole<T: Entry>(entries: Vec<T>, lines: impl Fn(&str) -> Vec<usize>) -> Vec<Patch<T>> {
    let mut lines = lines(T::LIST).into_iter();
    let patch = |entry: T| {
        let services = entry.services();
        Patch::new(lines.next().unwrap_or(1), entry, Some(services), None)
    };
    entries.into_iter().map(patch).collect()
}
