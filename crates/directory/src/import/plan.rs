//! From documents and the existing entries to what must be written.
//!
//! Documents are applied by format and then by name, so the order in which they were given never matters.

use std::collections::{BTreeMap, HashMap};

use mcalert_areas::Area;
use mcalert_model::{GroupId, Service, UserId};

use super::{
    Action, Change, Difference, Document, EntryKind, Format, ImportError, Warning,
    entry::{Entry, Services},
    patch::{Join, Patch},
    references::warn_of_undefined,
    report::{Fault, Warnings},
    shape,
    table::{self, Origin, Table},
};
use crate::{Alias, Directory, Group, User};

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The valid entries to create or replace, each for the services in which it changes.
    pub write: Directory,
    /// Areas that a group's document no longer has. None is also in `write` for the same service.
    pub remove_areas: Vec<AreaRemoval>,
    pub difference: Difference,
    pub warnings: Vec<Warning>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AreaRemoval {
    pub id: String,
    pub services: Vec<Service>,
}

/// The directory as `export` writes it: sorted, with one entry for all the services that agree.
pub fn merge(directory: Directory) -> Directory {
    Directory {
        users: table::merge(directory.users),
        groups: table::merge(directory.groups),
        aliases: table::merge(directory.aliases),
        areas: table::merge(directory.areas),
        presets: table::merge(directory.presets),
    }
}

/// Works out what the documents change. `existing` must hold at least what [`wanted`](super::wanted)
/// names; its entries may be per service or merged.
pub fn plan(mut documents: Vec<Document>, existing: &Directory) -> Result<Plan, ImportError> {
    documents.sort_by(|a, b| (a.format, a.precedence, &a.name).cmp(&(b.format, b.precedence, &b.name)));
    let mut warnings = Warnings::default();
    keep_one_profile_each(&mut documents, &mut warnings);
    documents.iter().for_each(|document| warnings.absorb(&document.warnings));
    warn_of_undefined(&documents, existing, &mut warnings);
    let remove_areas = former_areas(&documents, &existing.areas);

    let mut run = Run { documents, warnings };
    let users = run.patched(&existing.users, |document| &mut document.users);
    let mut groups = run.patched(&existing.groups, |document| &mut document.groups);
    let mut aliases = run.patched(&existing.aliases, |document| &mut document.aliases);
    let areas = run.patched(&existing.areas, |document| &mut document.areas);
    let presets = run.patched(&existing.presets, |document| &mut document.presets);
    run.join(&mut groups, &users, |document| &mut document.members, Group::new, |group| &mut group.members);
    run.join(
        &mut aliases,
        &users,
        |document| &mut document.alias_users,
        Alias::new,
        |alias| &mut alias.users,
    );

    let (mut changes, mut origins) = (Vec::new(), HashMap::new());
    let write = Directory {
        users: finish(users, &mut changes, &mut origins),
        groups: finish(groups, &mut changes, &mut origins),
        aliases: finish(aliases, &mut changes, &mut origins),
        areas: finish(areas, &mut changes, &mut origins),
        presets: finish(presets, &mut changes, &mut origins),
    };
    write.validate().map_err(|error| {
        let entry = error.entry.as_ref();
        let origin = entry.and_then(|entry| *origins.get(entry.list.as_str())?.get(entry.index)?);
        let id = entry.and_then(|entry| entry.id.as_deref()).unwrap_or_default();
        let file = origin.map_or("the import", |origin| &run.documents[origin.document].name);
        Fault::at(origin.map(|origin| origin.line), format!("\"{id}\": {}", error.cause)).in_file(file)
    })?;
    let removal = |area: &AreaRemoval| {
        Change::new(Action::Remove, EntryKind::Area, &area.id, Services::of(&area.services))
    };
    changes.extend(remove_areas.iter().map(removal));
    Ok(Plan { write, remove_areas, difference: Difference { changes }, warnings: run.warnings.into_list() })
}

fn finish<T: Entry>(
    table: Table<'_, T>,
    changes: &mut Vec<Change>,
    origins: &mut HashMap<&str, Vec<Option<Origin>>>,
) -> Vec<T> {
    let (entries, of_entries) = table.finish(changes);
    origins.insert(T::LIST, of_entries);
    entries
}

/// A user may have several profiles for a service, and the directory holds one. The documents are sorted.
fn keep_one_profile_each(documents: &mut Vec<Document>, warnings: &mut Warnings) {
    let mut chosen = BTreeMap::new();
    documents.retain(|document| {
        let Some(patch) = document.users.first().filter(|_| document.format == Format::UserProfile) else {
            return true;
        };
        let key = (patch.entry.id.clone(), patch.services);
        let Some(other) = chosen.get(&key) else {
            return chosen.insert(key, document.name.clone()).is_none();
        };
        warnings.add(
            &document.name,
            None,
            format!("skipped, since {other} is the profile used for {}", key.0),
        );
        false
    });
}

fn former_areas(documents: &[Document], existing: &[Area]) -> Vec<AreaRemoval> {
    let add = |known: &mut Services, more| *known = *known | more;
    let (mut owners, mut kept) = (HashMap::<&GroupId, Services>::new(), HashMap::<&str, Services>::new());
    for document in documents {
        document.area_owners().for_each(|(group, services)| add(owners.entry(group).or_default(), services));
        for patch in &document.areas {
            add(kept.entry(&patch.entry.id).or_default(), patch.services.unwrap_or(Services::ALL));
        }
    }
    let mut former = BTreeMap::<&str, Services>::new();
    for area in existing {
        let Some(&replaced) = shape::owner(area).and_then(|group| owners.get(group)) else { continue };
        let gone = (area.services() & replaced) - kept.get(area.id()).copied().unwrap_or_default();
        if !gone.is_empty() {
            add(former.entry(&area.id).or_default(), gone);
        }
    }
    former
        .into_iter()
        .map(|(id, services)| AreaRemoval { id: id.into(), services: services.list() })
        .collect()
}

struct Run {
    documents: Vec<Document>,
    warnings: Warnings,
}

impl Run {
    fn warn(&mut self, origin: Origin, message: impl std::fmt::Display) {
        self.warnings.add(&self.documents[origin.document].name, Some(origin.line), message);
    }

    fn patched<'a, T: Entry>(
        &mut self,
        existing: &'a [T],
        patches: fn(&mut Document) -> &mut Vec<Patch<T>>,
    ) -> Table<'a, T> {
        let mut table = Table::new(existing);
        for document in 0..self.documents.len() {
            for patch in std::mem::take(patches(&mut self.documents[document])) {
                let (line, id) = (patch.line, patch.entry.id().to_owned());
                let format = |index: usize| self.documents[index].format;
                let is_rival =
                    |other: Origin| other.document != document && format(other.document) == format(document);
                if let Some(other) = table.apply(patch, document, is_rival) {
                    let file = &self.documents[other.document].name;
                    let message =
                        format!("{} {id} is also in {file}, line {}; this file wins", T::KIND, other.line);
                    self.warn(Origin { document, line }, message);
                }
            }
        }
        table
    }

    /// Adds users to groups or aliases, after everything else and with one edit for each.
    fn join<T: Entry, Id: Ord + Clone>(
        &mut self,
        table: &mut Table<'_, T>,
        users: &Table<'_, User>,
        joins: fn(&mut Document) -> &mut Vec<Join<Id>>,
        new: fn(Id) -> T,
        list: fn(&mut T) -> &mut Vec<UserId>,
    ) {
        let mut by_target = BTreeMap::<Id, BTreeMap<Services, (Origin, Vec<UserId>)>>::new();
        for (document, source) in self.documents.iter_mut().enumerate() {
            for Join { line, target, user, services } in std::mem::take(joins(source)) {
                let services = services.unwrap_or_else(|| users.services(user.as_str()));
                let joiners = by_target.entry(target).or_default().entry(services);
                joiners.or_insert((Origin { document, line }, Vec::new())).1.push(user);
            }
        }
        for (target, by_services) in by_target {
            let blank = new(target);
            let (kind, id) = (T::KIND, blank.id());
            for (services, (origin, joiners)) in by_services {
                let defined = table.services(id);
                if defined.is_empty() {
                    self.warn(
                        origin,
                        format_args!("{kind} {id} is not defined yet, and is created with defaults"),
                    );
                    table.apply(Patch::new(origin.line, blank.clone(), None, None), origin.document, |_| {
                        false
                    });
                } else if !defined.overlaps(services) {
                    self.warn(
                        origin,
                        format_args!("{} is not added to {kind} {id}: they share no service", joiners[0]),
                    );
                }
                table.edit(id, services, origin, |entry| list(entry).extend_from_slice(&joiners));
            }
        }
    }
}
