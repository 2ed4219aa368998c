//! `Configuration`: what a client reports and when, normally and during its emergency.

use std::num::NonZeroU32;

use mcalert_model::{Reporting, Triggers};

use super::{Condition, Trigger, Zone, trigger};
use crate::{
    BodyError,
    names::Names,
    value::{self, words},
    xml::{Element, Writer},
};

words!(
    /// Whether a configuration replaces the client's present one or amends it.
    #[derive(Default)]
    Scope {
        #[default]
        Full = "Full",
        Update = "Update",
    }
);

/// The default asks for nothing, which stops the client's reports.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Configuration {
    pub scope: Scope,
    pub items: Option<Items>,
    pub emergency_items: Option<Items>,
    pub triggers: Vec<Trigger>,
    pub emergency_triggers: Vec<Trigger>,
}

/// What a report should contain.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Items {
    pub serving_cell: bool,
    pub neighbouring_cells: bool,
    pub mbms_service_area: bool,
    pub mbsfn_area: bool,
    pub coordinate: bool,
    pub serving_nr_cell: bool,
    pub neighbouring_nr_cells: bool,
    pub mbs_area: bool,
    pub velocity: bool,
    /// Least seconds between two reports. The schema's minimum of 1 stands in for 0.
    pub min_interval_s: u32,
}

impl Configuration {
    /// The triggers that [`Reporting`] can express. Without emergency items or triggers of its own,
    /// a client keeps the normal ones during an emergency.
    pub fn reporting(&self) -> Reporting {
        let emergency =
            if self.emergency_triggers.is_empty() { &self.triggers } else { &self.emergency_triggers };
        Reporting {
            normal: summary(self.items, &self.triggers),
            emergency: summary(self.emergency_items.or(self.items), emergency),
        }
    }

    pub(super) fn read(configuration: &Element) -> Result<Self, BodyError> {
        let scope = configuration.attribute("ConfigScope").map_or(Some(Scope::Full), Scope::of);
        let items = |name| configuration.child(name).map(Items::read).transpose();
        let triggers = |name| value::anywhere(configuration, name).map_or(Ok(Vec::new()), trigger::read);
        Ok(Self {
            scope: scope
                .ok_or_else(|| value::fault("ConfigScope", configuration, "is neither Full nor Update"))?,
            items: items("NonEmergencyLocationInformation")?,
            emergency_items: items("EmergencyLocationInformation")?,
            triggers: triggers("TriggeringCriteria")?,
            emergency_triggers: triggers("EmergencyTriggeringCriteria")?,
        })
    }

    pub(super) fn write(&self, w: &mut Writer, names: &Names) {
        w.element("Configuration", &[("ConfigScope", Some(self.scope.as_str()))], |w| {
            w.group("NonEmergencyLocationInformation", |w| {
                self.items.iter().for_each(|items| items.write(w))
            });
            w.group("EmergencyLocationInformation", |w| {
                self.emergency_items.iter().for_each(|items| items.write(w))
            });
            w.group("TriggeringCriteria", |w| trigger::write(w, &self.triggers, names));
            if !self.emergency_triggers.is_empty() {
                w.group("anyExt", |w| {
                    w.group("EmergencyTriggeringCriteria", |w| {
                        trigger::write(w, &self.emergency_triggers, names)
                    });
                });
            }
        });
    }
}

impl From<&Reporting> for Configuration {
    /// Asks for all that areas are evaluated on: coordinate, serving cell, speed and heading.
    fn from(reporting: &Reporting) -> Self {
        let items = |triggers: Triggers| Items {
            serving_cell: true,
            coordinate: true,
            serving_nr_cell: true,
            velocity: true,
            min_interval_s: triggers.min_interval_s.get(),
            ..Items::default()
        };
        let list = |triggers: Triggers, prefix: &str| {
            let conditions = [
                ("cell", triggers.cell_change.then_some(Condition::Change(Zone::Cell))),
                ("period", triggers.period_s.map(|seconds| Condition::Period { seconds: seconds.get() })),
                ("distance", triggers.distance_m.map(|metres| Condition::Distance { metres: metres.get() })),
            ];
            let trigger = |(name, condition): (&str, Option<Condition>)| {
                Some(Trigger { condition: condition?, id: format!("{prefix}{name}") })
            };
            conditions.into_iter().filter_map(trigger).collect()
        };
        Self {
            scope: Scope::Full,
            items: Some(items(reporting.normal)),
            emergency_items: Some(items(reporting.emergency)),
            triggers: list(reporting.normal, ""),
            emergency_triggers: list(reporting.emergency, "emergency-"),
        }
    }
}

fn summary(items: Option<Items>, triggers: &[Trigger]) -> Triggers {
    let min_interval_s =
        items.and_then(|items| NonZeroU32::new(items.min_interval_s)).unwrap_or(NonZeroU32::MIN);
    let mut summary = Triggers { min_interval_s, ..Triggers::default() };
    for trigger in triggers {
        match trigger.condition {
            Condition::Period { seconds } => summary.period_s = NonZeroU32::new(seconds),
            Condition::Distance { metres } => summary.distance_m = NonZeroU32::new(metres),
            Condition::Change(Zone::Cell | Zone::NrCell) => summary.cell_change = true,
            _ => {}
        }
    }
    summary
}

const INTERVAL: &str = "minimumIntervalLength";

impl Items {
    /// Each item's element in the schema's order. The last four belong in `anyExt`.
    fn flags(&mut self) -> [(&'static str, &mut bool); 9] {
        [
            ("ServingEcgi", &mut self.serving_cell),
            ("NeighbouringEcgi", &mut self.neighbouring_cells),
            ("MbmsSaId", &mut self.mbms_service_area),
            ("MbsfnArea", &mut self.mbsfn_area),
            ("GeographicalCoordinate", &mut self.coordinate),
            ("ServingNcgi", &mut self.serving_nr_cell),
            ("NeighbouringNcgi", &mut self.neighbouring_nr_cells),
            ("NR5GMbsfsaArea", &mut self.mbs_area),
            ("R_BearingAndSpeed", &mut self.velocity),
        ]
    }

    fn read(element: &Element) -> Result<Self, BodyError> {
        let interval = element.child(INTERVAL).map_or(Ok(1), |interval| {
            value::parsed::<u32>(interval)
                .ok_or_else(|| value::fault(INTERVAL, interval, "is not a whole number"))
        });
        let mut items = Self { min_interval_s: interval?.max(1), ..Self::default() };
        for (name, wanted) in items.flags() {
            *wanted = value::extended(element, name).next().is_some();
        }
        Ok(items)
    }

    fn write(mut self, w: &mut Writer) {
        let wanted = self.flags().map(|(name, wanted)| wanted.then_some(name));
        let (direct, extended) = wanted.split_at(5);
        direct.iter().flatten().for_each(|name| w.empty(name, &[]));
        w.plain(INTERVAL, Some(self.min_interval_s.max(1)));
        w.group("anyExt", |w| extended.iter().flatten().for_each(|name| w.empty(name, &[])));
    }
}
