//! What an import changes, for people and for programs.

use std::{
    collections::{BTreeSet, HashSet},
    fmt,
};

use mcalert_model::Service;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::entry::{Entry, EntryKind, Services};

/// How much of a value the readable form shows.
const SHOWN_CHARS: usize = 200;

/// Displays as a line for each change, and a summary.
#[derive(Clone, Debug, Default, PartialEq, Serialize, ToSchema)]
#[schema(as = ImportDifference)]
pub struct Difference {
    pub changes: Vec<Change>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = ImportAction)]
pub enum Action {
    Create,
    Update,
    Remove,
}

/// One entry's change, which is the same in each of `services`.
#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[schema(as = ImportChange)]
pub struct Change {
    pub action: Action,
    pub kind: EntryKind,
    pub id: String,
    pub services: Vec<Service>,
    /// Of an update.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub fields: Vec<FieldChange>,
}

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[serde(untagged)]
pub enum FieldChange {
    List { field: String, added: Vec<String>, removed: Vec<String> },
    Value { field: String, before: Value, after: Value },
}

impl Change {
    pub(super) fn new(action: Action, kind: EntryKind, id: &str, services: Services) -> Self {
        Self { action, kind, id: id.to_owned(), services: services.list(), fields: Vec::new() }
    }

    pub(super) fn update<T: Entry>(before: &T, after: &T, services: Services) -> Self {
        let [old, new] = [before, after].map(|entry| serde_json::to_value(entry).unwrap_or_default());
        let names: BTreeSet<_> =
            [&old, &new].into_iter().filter_map(Value::as_object).flat_map(|o| o.keys()).collect();
        let differing = names.into_iter().filter(|name| old[name] != new[name]);
        let fields = differing.map(|name| FieldChange::new(name, &old[name], &new[name])).collect();
        Self { fields, ..Self::new(Action::Update, T::KIND, after.id(), services) }
    }
}

impl FieldChange {
    fn new(field: &str, before: &Value, after: &Value) -> Self {
        let only_in = |list: &[Value], other: &[Value]| -> Vec<String> {
            let other: HashSet<_> = other.iter().filter_map(Value::as_str).collect();
            list.iter()
                .filter_map(Value::as_str)
                .filter(|item| !other.contains(item))
                .map(Into::into)
                .collect()
        };
        if let (Value::Array(old), Value::Array(new)) = (before, after) {
            let (added, removed) = (only_in(new, old), only_in(old, new));
            if !added.is_empty() || !removed.is_empty() {
                return Self::List { field: field.into(), added, removed };
            }
        }
        Self::Value { field: field.into(), before: before.clone(), after: after.clone() }
    }
}

impl Difference {
    pub fn count(&self, action: Action) -> usize {
        self.changes.iter().filter(|change| change.action == action).count()
    }

    /// Such as `2 created, 1 updated, 0 removed`.
    pub fn summary(&self) -> String {
        let [created, updated, removed] =
            [Action::Create, Action::Update, Action::Remove].map(|a| self.count(a));
        format!("{created} created, {updated} updated, {removed} removed")
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.changes.iter().try_for_each(|change| writeln!(f, "{change}"))?;
        f.write_str(&self.summary())
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", ["+", "~", "-"][self.action as usize], self.kind, self.id)?;
        if self.services.len() < Service::ALL.len() {
            write!(
                f,
                " ({})",
                self.services.iter().map(|service| service.name()).collect::<Vec<_>>().join(", ")
            )?;
        }
        self.fields.iter().try_for_each(|change| match change {
            FieldChange::List { field, added, removed } => {
                added.iter().try_for_each(|item| write!(f, "\n    {field}: + {item}"))?;
                removed.iter().try_for_each(|item| write!(f, "\n    {field}: - {item}"))
            }
            FieldChange::Value { field, before, after } => {
                write!(f, "\n    {field}: {} -> {}", shown(before), shown(after))
            }
        })
    }
}

fn shown(value: &Value) -> String {
    let mut text = value.to_string();
    if let Some((cut, _)) = text.char_indices().nth(SHOWN_CHARS) {
        text.replace_range(cut.., "...");
    }
    text
}
