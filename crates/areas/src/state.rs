//! What is remembered about a client between reports. The JSON form is stored, so fields may be added
//! but never renamed.

use chrono::{DateTime, Utc};
use mcalert_model::GroupId;
use serde::{Deserialize, Serialize};

use crate::AreaKind;

/// The areas that one client is in: `{}` for none, else for example
/// `{"visits": [{"area": "tunnel", "kind": "group", "group": "sip:fire@example.org"}]}`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) visits: Vec<Visit>,
    /// The speed that the last report implied, if an area found it implausible. A review must not
    /// believe the position that the report was not believed for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) jump_kmh: Option<f64>,
}

/// The kind and group are kept so that the exit can be notified once the area has changed or gone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Visit {
    pub(crate) area: String,
    pub(crate) kind: AreaKind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) group: Option<GroupId>,
    #[serde(default, skip_serializing_if = "Phase::is_inside")]
    pub(crate) phase: Phase,
}

/// In order of how firmly the client is inside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    #[default]
    Inside,
    /// Outside since then, for less than the exit dwell time.
    Leaving(DateTime<Utc>),
    /// Inside since then, for less than the entry dwell time.
    Arriving(DateTime<Utc>),
}

/// What a notice is about. A client is inside it while it is inside any area with that kind and group.
pub(crate) type Subject<'a> = (AreaKind, Option<&'a GroupId>);

impl Phase {
    fn is_inside(&self) -> bool {
        *self == Self::Inside
    }
}

impl Visit {
    pub(crate) fn subject(&self) -> Subject<'_> {
        (self.kind, self.group.as_ref())
    }

    pub(crate) fn has_entered(&self) -> bool {
        !matches!(self.phase, Phase::Arriving(_))
    }
}

impl State {
    /// Whether there is nothing to store.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The IDs of the areas whose change, deletion or end calls for a review of this client.
    pub fn areas(&self) -> impl Iterator<Item = &str> {
        self.visits.iter().map(|visit| visit.area.as_str())
    }

    /// Whether the last notice owed for this kind and group was an entry.
    pub fn is_inside(&self, kind: AreaKind, group: Option<&GroupId>) -> bool {
        self.visits.iter().any(|visit| visit.has_entered() && visit.subject() == (kind, group))
    }
}
