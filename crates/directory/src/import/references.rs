//! Which entries documents touch or refer to, and which of those nobody has defined.

use std::collections::{BTreeSet, HashMap};

use mcalert_model::{AliasId, GroupId, UserId};

use super::{
    Document, EntryKind,
    entry::{Entry, Services},
    patch::Patch,
    report::Warnings,
};
use crate::Directory;

/// The existing entries that [`plan`](super::plan) must be given, each in all its services and with its
/// whole lists. Giving more does no harm.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wanted {
    pub users: BTreeSet<UserId>,
    pub groups: BTreeSet<GroupId>,
    pub aliases: BTreeSet<AliasId>,
    pub areas: BTreeSet<String>,
    /// Also every area whose `group` is one of these.
    pub areas_of_groups: BTreeSet<GroupId>,
    pub presets: BTreeSet<String>,
}

#[derive(Clone, Copy)]
enum Target<'a> {
    User(&'a UserId),
    Group(&'a GroupId),
    Alias(&'a AliasId),
}

pub fn wanted(documents: &[Document]) -> Wanted {
    let mut wanted = Wanted::default();
    for document in documents {
        wanted.users.extend(document.users.iter().map(|patch| patch.entry.id.clone()));
        wanted.groups.extend(document.groups.iter().map(|patch| patch.entry.id.clone()));
        wanted.groups.extend(document.members.iter().map(|join| join.target.clone()));
        wanted.aliases.extend(document.aliases.iter().map(|patch| patch.entry.id.clone()));
        wanted.aliases.extend(document.alias_users.iter().map(|join| join.target.clone()));
        wanted.areas.extend(document.areas.iter().map(|patch| patch.entry.id.clone()));
        wanted.areas_of_groups.extend(document.area_owners().map(|(group, _)| group.clone()));
        wanted.presets.extend(document.presets.iter().map(|patch| patch.entry.id.clone()));
        references(document, |_, _, target| match target {
            Target::User(id) => _ = wanted.users.insert(id.clone()),
            Target::Group(id) => _ = wanted.groups.insert(id.clone()),
            Target::Alias(id) => _ = wanted.aliases.insert(id.clone()),
        });
    }
    wanted
}

fn references<'a>(document: &'a Document, mut visit: impl FnMut(usize, Option<Services>, Target<'a>)) {
    for Patch { line, services, entry: user, .. } in &document.users {
        let groups = user.emergency_group.iter().chain(&user.implicit_affiliations);
        groups.for_each(|id| visit(*line, *services, Target::Group(id)));
    }
    for Patch { line, services, entry: group, .. } in &document.groups {
        let users = group.members.iter().chain(group.alerts_allowed_for.iter().flatten()).map(Target::User);
        let aliases = group.aliases_must_stay.iter().chain(&group.last_alias_holder_must_stay);
        users.chain(aliases.map(Target::Alias)).for_each(|target| visit(*line, *services, target));
    }
    for Patch { line, services, entry: alias, .. } in &document.aliases {
        alias.users.iter().for_each(|id| visit(*line, *services, Target::User(id)));
    }
    for Patch { line, services, entry: area, .. } in &document.areas {
        area.group.iter().for_each(|id| visit(*line, *services, Target::Group(id)));
    }
    for (line, id, services) in &document.listed_groups {
        visit(*line, Some(*services), Target::Group(id));
    }
}

type Defined<'a> = HashMap<(EntryKind, &'a str), Services>;

/// Warns once of each entry that is referred to but defined for none of the referrer's services.
pub(super) fn warn_of_undefined(documents: &[Document], existing: &Directory, warnings: &mut Warnings) {
    fn define<'a, T: Entry + 'a>(
        defined: &mut Defined<'a>,
        existing: &'a [T],
        patches: impl Iterator<Item = &'a Patch<T>>,
    ) {
        let patches = patches.map(|patch| (patch.entry.id(), patch.services.unwrap_or(Services::ALL)));
        for (id, services) in existing.iter().map(|entry| (entry.id(), entry.services())).chain(patches) {
            let known = defined.entry((T::KIND, id)).or_default();
            *known = *known | services;
        }
    }
    let mut defined = Defined::new();
    define(&mut defined, &existing.users, documents.iter().flat_map(|document| &document.users));
    define(&mut defined, &existing.groups, documents.iter().flat_map(|document| &document.groups));
    define(&mut defined, &existing.aliases, documents.iter().flat_map(|document| &document.aliases));
    // What a user joins is created if need be, with a warning of its own.
    for document in documents {
        let groups = document.members.iter().map(|join| (EntryKind::Group, join.target.as_str()));
        let aliases = document.alias_users.iter().map(|join| (EntryKind::Alias, join.target.as_str()));
        groups.chain(aliases).for_each(|key| _ = defined.entry(key).or_insert(Services::ALL));
    }
    for document in documents {
        references(document, |line, services, target| {
            let (kind, id) = match target {
                Target::User(id) => (EntryKind::User, id.as_str()),
                Target::Group(id) => (EntryKind::Group, id.as_str()),
                Target::Alias(id) => (EntryKind::Alias, id.as_str()),
            };
            let (known, services) =
                (defined.entry((kind, id)).or_default(), services.unwrap_or(Services::ALL));
            if !known.overlaps(services) {
                let names: Vec<_> = services.list().iter().map(|service| service.name()).collect();
                let scope =
                    if known.is_empty() { String::new() } else { format!(" for {}", names.join(" or ")) };
                warnings.add(
                    &document.name,
                    Some(line),
                    format_args!("{kind} {id} is not defined{scope} yet"),
                );
                *known = Services::ALL;
            }
        });
    }
}
