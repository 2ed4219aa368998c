//! All areas, found by ID, by place and by the time at which they start or end.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    sync::Arc,
};

use chrono::{DateTime, TimeDelta, Utc};
use mcalert_model::{Position, Service};
use rstar::{
    AABB, RTree,
    primitives::{GeomWithData, Rectangle},
};

use crate::{Bounds, Cell, CompiledArea, compiled::Services, earth::Spot, shape::Fix};

/// The areas of the three services. Collect one from [`CompiledArea`]s to load many at once.
#[derive(Clone, Debug, Default)]
pub struct Index {
    by_id: HashMap<Arc<str>, Slots>,
    /// Without and with `notify_crossing`, so that the long box of a way searches only the second.
    trees: [RTree<Boxed>; 2],
    by_cell: HashMap<Cell, Vec<Entry>>,
    timetable: BTreeSet<(DateTime<Utc>, Arc<str>)>,
}

/// What one ID means in each service. Equal areas share their memory.
#[derive(Clone, Debug, Default)]
struct Slots([Option<Arc<CompiledArea>>; Service::ALL.len()]);

#[derive(Clone, Debug)]
struct Entry {
    area: Arc<CompiledArea>,
    services: Services,
}

type Boxed = GeomWithData<Rectangle<[f64; 2]>, Entry>;

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.area, &other.area)
    }
}

impl Entry {
    fn tree(&self) -> usize {
        self.area.notify_crossing.into()
    }

    fn boxes(&self) -> impl Iterator<Item = Boxed> {
        self.area.shape().envelopes().map(|envelope| Boxed::new(envelope.into(), self.clone()))
    }

    fn times(&self) -> impl Iterator<Item = (DateTime<Utc>, Arc<str>)> {
        let options = self.area.options();
        options.valid_from.into_iter().chain(options.valid_until).map(|time| (time, self.area.id.clone()))
    }
}

impl Slots {
    fn put(&mut self, mut area: CompiledArea) {
        let services = mem::take(&mut area.services);
        let equal = self.0.iter().flatten().find(|held| ***held == area).cloned();
        let area = equal.unwrap_or_else(|| Arc::new(area));
        for (slot, _) in self.0.iter_mut().zip(services).filter(|&(_, applies)| applies) {
            *slot = Some(area.clone());
        }
    }

    /// Each distinct area once.
    fn entries(&self) -> impl Iterator<Item = Entry> {
        self.0.iter().enumerate().filter_map(|(column, slot)| {
            let area = slot.as_ref()?;
            let services =
                self.0.each_ref().map(|other| other.as_ref().is_some_and(|a| Arc::ptr_eq(a, area)));
            (!services[..column].contains(&true)).then(|| Entry { area: area.clone(), services })
        })
    }
}

impl FromIterator<CompiledArea> for Index {
    fn from_iter<I: IntoIterator<Item = CompiledArea>>(areas: I) -> Self {
        let mut by_id = HashMap::<_, Slots>::new();
        for area in areas {
            by_id.entry(area.id.clone()).or_default().put(area);
        }
        let mut index = Self::default();
        let mut boxes = [Vec::new(), Vec::new()];
        for entry in by_id.values().flat_map(Slots::entries) {
            boxes[entry.tree()].extend(entry.boxes());
            index.list(&entry);
        }
        Self { by_id, trees: boxes.map(RTree::bulk_load), ..index }
    }
}

impl Index {
    /// How many IDs there are.
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// Adds an area, replacing the one with its ID in each of its services and in no other.
    pub fn insert(&mut self, area: CompiledArea) {
        self.change(&area.id.clone(), |slots| slots.put(area));
    }

    /// Removes an area from all services.
    pub fn remove(&mut self, id: &str) {
        self.change(id, |slots| *slots = Slots::default());
    }

    /// Removes an area from one service.
    pub fn remove_from(&mut self, service: Service, id: &str) {
        self.change(id, |slots| slots.0[service as usize] = None);
    }

    pub fn get(&self, service: Service, id: &str) -> Option<&Arc<CompiledArea>> {
        self.by_id.get(id)?.0[service as usize].as_ref()
    }

    /// The areas whose shape holds the position, in order of ID, whatever their criteria and validity.
    pub fn containing(&self, service: Service, position: &Position) -> Vec<&Arc<CompiledArea>> {
        self.at(service, &position.into())
    }

    /// The starts and ends of validity periods that are later than `after`, earliest first, each with its
    /// area's ID. At each of them the clients in that area need a review.
    pub fn validity_changes(&self, after: DateTime<Utc>) -> impl Iterator<Item = (DateTime<Utc>, &str)> {
        let first = after.checked_add_signed(TimeDelta::nanoseconds(1));
        let later = first.into_iter().flat_map(|first| self.timetable.range((first, Arc::default())..));
        later.map(|(time, id)| (*time, &**id))
    }

    pub(crate) fn at(&self, service: Service, fix: &Fix) -> Vec<&Arc<CompiledArea>> {
        let by_place = fix.spot.iter().flat_map(|spot| {
            let point = AABB::from_point([spot.coordinate.lon, spot.coordinate.lat]);
            self.trees.iter().flat_map(move |tree| tree.locate_in_envelope_intersecting(point))
        });
        let by_cell = fix.cell.and_then(|cell| self.by_cell.get(&cell)).into_iter().flatten();
        let entries = by_place.map(|hit| &hit.data).chain(by_cell);
        select(entries, service, |area| area.shape().locate(fix, 0.0) == Some(true))
    }

    /// The areas with `notify_crossing` that the way passes through, having started outside.
    pub(crate) fn crossed(&self, service: Service, from: Spot, to: Spot) -> Vec<&Arc<CompiledArea>> {
        let tree = &self.trees[1];
        let windows = Bounds::along(&[from, to]).envelopes();
        let hits = windows.flat_map(|window| tree.locate_in_envelope_intersecting(window));
        select(hits.map(|hit| &hit.data), service, |area| area.shape().is_crossed(from, to))
    }

    fn change(&mut self, id: &str, change: impl FnOnce(&mut Slots)) {
        let mut slots = self.by_id.remove(id).unwrap_or_default();
        slots.entries().for_each(|entry| self.unlink(&entry));
        change(&mut slots);
        for entry in slots.entries() {
            entry.boxes().for_each(|boxed| self.trees[entry.tree()].insert(boxed));
            self.list(&entry);
        }
        if let Some(id) = slots.0.iter().flatten().next().map(|area| area.id.clone()) {
            self.by_id.insert(id, slots);
        }
    }

    /// Enters an area everywhere but in the trees.
    fn list(&mut self, entry: &Entry) {
        for &cell in entry.area.shape().cells() {
            self.by_cell.entry(cell).or_insert_with(|| Vec::with_capacity(1)).push(entry.clone());
        }
        self.timetable.extend(entry.times());
    }

    fn unlink(&mut self, entry: &Entry) {
        for boxed in entry.boxes() {
            self.trees[entry.tree()].remove(&boxed);
        }
        for cell in entry.area.shape().cells() {
            let Some(entries) = self.by_cell.get_mut(cell) else { continue };
            entries.retain(|other| other != entry);
            if entries.is_empty() {
                self.by_cell.remove(cell);
            }
        }
        for time in entry.times() {
            self.timetable.remove(&time);
        }
    }
}

/// The distinct areas of a service that pass a test, in order of ID.
fn select<'a>(
    entries: impl Iterator<Item = &'a Entry>,
    service: Service,
    test: impl Fn(&CompiledArea) -> bool,
) -> Vec<&'a Arc<CompiledArea>> {
    let mut areas: Vec<_> =
        entries.filter(|entry| service.pick(entry.services)).map(|entry| &entry.area).collect();
    areas.sort_unstable_by_key(|&area| &area.id);
    areas.dedup_by(|a, b| Arc::ptr_eq(a, b));
    areas.retain(|area| test(area));
    areas
}
