//! What the five kinds of entry have in common.

use std::{fmt, ops};

use mcalert_areas::Area;
use mcalert_model::Service;
use serde::Serialize;

use crate::{Alias, Group, Preset, User};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum EntryKind {
    User,
    Group,
    Alias,
    Area,
    Preset,
}

impl fmt::Display for EntryKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["user", "group", "alias", "area", "preset"][*self as usize])
    }
}

/// A set of services.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Services(u8);

impl Services {
    pub(super) const ALL: Self = Self(0b111);

    pub(super) fn of(services: &[Service]) -> Self {
        Self(services.iter().fold(0, |set, &service| set | 1 << service as u8))
    }

    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    pub(super) fn list(self) -> Vec<Service> {
        Service::ALL.into_iter().filter(|&service| self.overlaps(Self::of(&[service]))).collect()
    }
}

impl ops::BitAnd for Services {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl ops::BitOr for Services {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl ops::Sub for Services {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

pub(super) trait Entry: Clone + PartialEq + Serialize {
    const KIND: EntryKind;
    /// The entry's list in a directory.
    const LIST: &str;

    fn id(&self) -> &str;
    fn services(&self) -> Services;
    /// Entries are compared with no services, so that equal ones of different services are equal.
    fn set_services(&mut self, services: Services);
    /// Sorts the lists that are sets, so that their order makes no difference.
    fn normalize(&mut self);
}

fn as_set<T: Ord>(list: &mut Vec<T>) {
    list.sort();
    list.dedup();
}

macro_rules! entry {
    ($name:ident, $list:literal, $normalize:expr) => {
        impl Entry for $name {
            const KIND: EntryKind = EntryKind::$name;
            const LIST: &str = $list;

            fn id(&self) -> &str {
                self.id.as_str()
            }

            fn services(&self) -> Services {
                Services::of(&self.services)
            }

            fn set_services(&mut self, services: Services) {
                self.services = services.list();
            }

            fn normalize(&mut self) {
                let normalize: fn(&mut Self) = $normalize;
                normalize(self);
            }
        }
    };
}

entry!(User, "users", |user| as_set(&mut user.rights));
entry!(Group, "groups", |group| {
    as_set(&mut group.members);
    group.alerts_allowed_for.iter_mut().for_each(as_set);
    as_set(&mut group.aliases_must_stay);
    as_set(&mut group.last_alias_holder_must_stay);
});
entry!(Alias, "aliases", |alias| as_set(&mut alias.users));
entry!(Area, "areas", |_| {});
entry!(Preset, "presets", |_| {});
