//! The entries of one kind while documents are applied to them.
//!
//! An ID has one variant for each set of services that agree, so the usual entry is held only once.

use std::collections::{BTreeMap, HashMap};

use super::{
    difference::{Action, Change},
    entry::{Entry, Services},
    patch::Patch,
};

/// The document, by its index, and the line that last spoke of an entry.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub document: usize,
    pub line: usize,
}

struct Variant<T> {
    services: Services,
    /// Its own `services` are empty.
    entry: T,
    origin: Option<Origin>,
}

pub(super) struct Table<'a, T> {
    existing: HashMap<&'a str, Vec<&'a T>>,
    touched: BTreeMap<String, Vec<Variant<T>>>,
}

impl<'a, T: Entry> Table<'a, T> {
    pub(super) fn new(entries: &'a [T]) -> Self {
        let mut existing = HashMap::<_, Vec<_>>::with_capacity(entries.len());
        entries.iter().for_each(|entry| existing.entry(entry.id()).or_default().push(entry));
        Self { existing, touched: BTreeMap::new() }
    }

    /// The services in which the ID is defined by now.
    pub(super) fn services(&self, id: &str) -> Services {
        let none = Services::default();
        match (self.touched.get(id), self.existing.get(id)) {
            (Some(variants), _) => union(variants),
            (None, entries) => entries.into_iter().flatten().fold(none, |all, entry| all | entry.services()),
        }
    }

    /// Applies a patch. Returns where the entry had been given other values, if `is_rival` says that
    /// the place counts.
    pub(super) fn apply(
        &mut self,
        patch: Patch<T>,
        document: usize,
        is_rival: impl Fn(Origin) -> bool,
    ) -> Option<Origin> {
        let Patch { line, entry, services, setters } = patch;
        let origin = Origin { document, line };
        let variants = self.touch(entry.id());
        let defined = union(variants);
        let services = services.unwrap_or(if defined.is_empty() { Services::ALL } else { defined });
        let mut overridden = None;
        for variant in select(variants, services) {
            let rival = variant.origin.replace(origin).filter(|&earlier| is_rival(earlier));
            let before = rival.map(|_| variant.entry.clone());
            match &setters {
                Some(setters) => setters.iter().for_each(|set| set(&mut variant.entry, &entry)),
                None => variant.entry.clone_from(&entry),
            }
            overridden = overridden.or(rival.filter(|_| before.as_ref() != Some(&variant.entry)));
        }
        if !(services - defined).is_empty() {
            variants.reserve_exact(1);
            variants.push(Variant { services: services - defined, entry, origin: Some(origin) });
        }
        overridden
    }

    /// Edits the entry in those of `services` that it has.
    pub(super) fn edit(&mut self, id: &str, services: Services, origin: Origin, edit: impl Fn(&mut T)) {
        for variant in select(self.touch(id), services) {
            variant.origin = Some(origin);
            edit(&mut variant.entry);
        }
    }

    /// Adds to `changes`, and returns the entries that differ from the existing ones, by ID, with their origins.
    pub(super) fn finish(self, changes: &mut Vec<Change>) -> (Vec<T>, Vec<Option<Origin>>) {
        let (mut entries, mut origins) = (Vec::new(), Vec::new());
        for (id, variants) in self.touched {
            let before = variants_of(self.existing.get(id.as_str()).into_iter().flatten().copied().cloned());
            for Variant { services, mut entry, origin } in merged(variants) {
                let mut changed = services - union(&before);
                if !changed.is_empty() {
                    changes.push(Change::new(Action::Create, T::KIND, &id, changed));
                }
                for old in before.iter().filter(|old| old.services.overlaps(services) && old.entry != entry) {
                    changes.push(Change::update(&old.entry, &entry, old.services & services));
                    changed = changed | (old.services & services);
                }
                if !changed.is_empty() {
                    entry.set_services(changed);
                    entries.push(entry);
                    origins.push(origin);
                }
            }
        }
        (entries, origins)
    }

    fn touch(&mut self, id: &str) -> &mut Vec<Variant<T>> {
        let existing = || variants_of(self.existing.get(id).into_iter().flatten().copied().cloned());
        self.touched.entry(id.to_owned()).or_insert_with(existing)
    }
}

/// Sorts by ID, and makes one entry of those that differ only in their services.
pub(super) fn merge<T: Entry>(mut entries: Vec<T>) -> Vec<T> {
    entries.sort_by(|a, b| a.id().cmp(b.id()));
    let (mut entries, mut result) = (entries.into_iter().peekable(), Vec::new());
    while let Some(first) = entries.next() {
        let mut same = vec![first];
        while let Some(next) = entries.next_if(|next| next.id() == same[0].id()) {
            same.push(next);
        }
        for Variant { services, mut entry, .. } in variants_of(same.into_iter()) {
            entry.set_services(services);
            result.push(entry);
        }
    }
    result
}

fn union<T>(variants: &[Variant<T>]) -> Services {
    variants.iter().fold(Services::default(), |all, variant| all | variant.services)
}

/// The variants for these services, split off from those that cover more.
fn select<T: Clone>(
    variants: &mut Vec<Variant<T>>,
    services: Services,
) -> impl Iterator<Item = &mut Variant<T>> {
    for index in 0..variants.len() {
        let variant = &mut variants[index];
        let rest = variant.services - services;
        if variant.services.overlaps(services) && !rest.is_empty() {
            variant.services = variant.services & services;
            let rest = Variant { services: rest, entry: variant.entry.clone(), origin: variant.origin };
            variants.push(rest);
        }
    }
    variants.iter_mut().filter(move |variant| variant.services.overlaps(services))
}

fn variants_of<T: Entry>(entries: impl Iterator<Item = T>) -> Vec<Variant<T>> {
    merged(entries.map(|mut entry| {
        let services = entry.services();
        entry.set_services(Services::default());
        Variant { services, entry, origin: None }
    }))
}

fn merged<T: Entry>(variants: impl IntoIterator<Item = Variant<T>>) -> Vec<Variant<T>> {
    let mut merged = Vec::<Variant<T>>::new();
    for mut variant in variants {
        variant.entry.normalize();
        match merged.iter_mut().find(|known| known.entry == variant.entry) {
            Some(known) => {
                (known.services, known.origin) =
                    (known.services | variant.services, known.origin.or(variant.origin));
            }
            None => {
                merged.reserve_exact(1);
                merged.push(variant);
            }
        }
    }
    merged.sort_by_key(|variant| variant.services.list());
    merged
}
