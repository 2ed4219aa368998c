//! What a file says, in one form for every format.

use std::{fmt, sync::Arc};

use mcalert_areas::Area;
use mcalert_model::{AliasId, GroupId, UserId};

use super::{
    Format,
    entry::{Entry, Services},
    report::Warnings,
};
use crate::{Alias, Group, Preset, User};

/// Changes the first entry in one respect, to agree with the second.
pub(super) type Setter<T> = fn(&mut T, &T);

/// The [`Setter`] of one field.
macro_rules! copy {
    ($field:ident) => {
        |to, from| to.$field.clone_from(&from.$field)
    };
}
pub(super) use copy;

/// An entry as one file gives it. It is taken whole if it is new; an existing one takes only the
/// fields that the file speaks of.
#[derive(Clone, Debug)]
pub(super) struct Patch<T> {
    pub line: usize,
    pub entry: T,
    /// None when the file names none: then those that the entry has, or all three if it is new.
    pub services: Option<Services>,
    /// None when the file replaces the entry.
    pub setters: Option<Arc<[Setter<T>]>>,
}

impl<T: Entry> Patch<T> {
    pub(super) fn new(
        line: usize,
        mut entry: T,
        services: Option<Services>,
        setters: Option<Arc<[Setter<T>]>>,
    ) -> Self {
        entry.set_services(Services::default());
        entry.normalize();
        Self { line, entry, services, setters }
    }
}

/// A user to add to a group's members or an alias's users.
#[derive(Clone, Debug)]
pub(super) struct Join<Id> {
    pub line: usize,
    pub target: Id,
    pub user: UserId,
    /// None for all of the user's services.
    pub services: Option<Services>,
}

/// A file that has been read.
#[derive(Clone, Debug)]
pub struct Document {
    pub(super) name: String,
    pub(super) format: Format,
    /// Of several profiles of one user and service, the one that is least here is used.
    pub(super) precedence: (bool, bool, u32),
    pub(super) users: Vec<Patch<User>>,
    pub(super) groups: Vec<Patch<Group>>,
    pub(super) aliases: Vec<Patch<Alias>>,
    pub(super) areas: Vec<Patch<Area>>,
    pub(super) presets: Vec<Patch<Preset>>,
    pub(super) members: Vec<Join<GroupId>>,
    pub(super) alias_users: Vec<Join<AliasId>>,
    /// The groups that a profile lists. Only the group says who is a member, so these are just checked.
    pub(super) listed_groups: Vec<(usize, GroupId, Services)>,
    pub(super) warnings: Warnings,
}

impl Document {
    pub(super) fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            format: Format::DirectoryJson,
            precedence: Default::default(),
            users: Vec::new(),
            groups: Vec::new(),
            aliases: Vec::new(),
            areas: Vec::new(),
            presets: Vec::new(),
            members: Vec::new(),
            alias_users: Vec::new(),
            listed_groups: Vec::new(),
            warnings: Warnings::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn format(&self) -> Format {
        self.format
    }

    pub(super) fn warn(&mut self, line: impl Into<Option<usize>>, message: impl fmt::Display) {
        self.warnings.add(&self.name, line.into(), message);
    }

    /// The groups whose own areas this document replaces, and in which services.
    pub(super) fn area_owners(&self) -> impl Iterator<Item = (&GroupId, Services)> {
        let groups = self.groups.iter().filter(|_| self.format == Format::GroupDocument);
        groups.map(|patch| (&patch.entry.id, patch.services.unwrap_or(Services::ALL)))
    }
}
