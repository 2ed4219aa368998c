//! `TriggeringCriteria`: the events at which a client reports.

use super::{
    Area,
    position::{ECGI_BITS, NCGI_BITS, is_network_id},
};
use crate::{
    BodyError,
    names::Names,
    value::{self, words},
    xml::{Element, Writer},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Trigger {
    /// A report lists the IDs of the triggers that caused it.
    pub id: String,
    pub condition: Condition,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Period {
        seconds: u32,
    },
    Distance {
        metres: u32,
    },
    /// From any zone of this kind to another.
    Change(Zone),
    /// Into the zone with this identity, as on the wire.
    Enter(Zone, String),
    Exit(Zone, String),
    AreaChange,
    EnterArea(Area),
    ExitArea(Area),
    /// To another radio access technology.
    RatChange,
    Signalling(Signal),
}

words!(
    /// A division of the radio network, under the word that its elements are named after.
    Zone {
        Cell = "Cell",
        NrCell = "NRCell",
        TrackingArea = "TrackingArea",
        NrTrackingArea = "5GTrackingArea",
        Plmn = "Plmn",
        MbmsServiceArea = "MbmsSa",
        MbsfnArea = "MbsfnArea",
        MbsArea = "5GMbsfsaArea",
    }
);

words!(Signal {
    InitialLogOn = "InitialLogOn",
    GroupCall = "GroupCallNonEmergency",
    PrivateCall = "PrivateCallNonEmergency",
    ConfigurationReceived = "LocationConfigurationReceived",
    AliasActivation = "FunctionalAliasActivation",
    AliasDeactivation = "FunctionalAliasDeactivation",
});

impl Zone {
    fn accepts(self, id: &str) -> bool {
        let decimal = id.bytes().all(|b| b.is_ascii_digit());
        let hex = id.bytes().all(|b| b.is_ascii_hexdigit());
        match self {
            Self::Cell => is_network_id(id, ECGI_BITS),
            Self::NrCell => is_network_id(id, NCGI_BITS),
            Self::TrackingArea => is_network_id(id, 16),
            Self::NrTrackingArea => hex && matches!(id.len(), 4 | 6),
            Self::Plmn => is_network_id(id, 0),
            Self::MbmsServiceArea => decimal && id.parse::<u16>().is_ok(),
            Self::MbsfnArea => decimal && id.parse::<u8>().is_ok(),
            Self::MbsArea => hex && id.len() == 6,
        }
    }
}

impl Condition {
    /// The name of its element.
    fn name(&self) -> String {
        match self {
            Self::Period { .. } => "PeriodicReport".into(),
            Self::Distance { .. } => "TravelledDistance".into(),
            Self::Change(Zone::NrCell) => "AnyCellChange".into(),
            Self::Change(zone) => format!("Any{}Change", zone.as_str()),
            Self::Enter(zone, _) => format!("EnterSpecific{}", zone.as_str()),
            Self::Exit(zone, _) => format!("ExitSpecific{}", zone.as_str()),
            Self::AreaChange => "AnyAreaChange".into(),
            Self::EnterArea(_) => "EnterSpecificAreaType".into(),
            Self::ExitArea(_) => "ExitSpecificAreaType".into(),
            Self::RatChange => "AnyRatTypeChange".into(),
            Self::Signalling(signal) => signal.as_str().into(),
        }
    }

    /// `None` for an element that is no trigger. What cannot be read is left invalid.
    fn read(element: &Element) -> Option<Self> {
        let number = || value::parsed(element).unwrap_or(0);
        let area = || element.child("GeographicalArea").and_then(Area::read).unwrap_or_default();
        let name = element.name().to_ascii_lowercase();
        let zone = |prefix, suffix| Zone::of(name.strip_prefix(prefix)?.strip_suffix(suffix)?);
        match &*name {
            "periodicreport" => Some(Self::Period { seconds: number() }),
            "travelleddistance" => Some(Self::Distance { metres: number() }),
            "anyareachange" => Some(Self::AreaChange),
            "enterspecificareatype" | "enterspecificarea" => Some(Self::EnterArea(area())),
            "exitspecificareatype" | "exitspecificarea" => Some(Self::ExitArea(area())),
            "anyrattypechange" => Some(Self::RatChange),
            _ => Signal::of(&name)
                .map(Self::Signalling)
                .or_else(|| zone("any", "change").map(Self::Change))
                .or_else(|| zone("enterspecific", "").map(|zone| Self::Enter(zone, element.text().into())))
                .or_else(|| zone("exitspecific", "").map(|zone| Self::Exit(zone, element.text().into()))),
        }
    }

    fn check(&self) -> Result<(), &'static str> {
        match self {
            Self::Period { seconds: 0 } | Self::Distance { metres: 0 } => {
                Err("needs a whole number above zero")
            }
            Self::Enter(zone, id) | Self::Exit(zone, id) if !zone.accepts(id) => {
                Err("names a cell or network area in the wrong format")
            }
            Self::EnterArea(area) | Self::ExitArea(area) if !area.is_valid() => {
                Err("needs a polygon of 3 to 15 corners or an ellipsoid arc, and borders up to 127 m")
            }
            _ => Ok(()),
        }
    }
}

/// Finds the triggers at any depth, so their order and their use of `anyExt` do not matter.
pub(super) fn read(criteria: &Element) -> Result<Vec<Trigger>, BodyError> {
    let mut triggers = Vec::new();
    for element in criteria.elements() {
        match Condition::read(element) {
            Some(condition) => {
                condition.check().map_err(|fault| value::fault("the trigger", element, fault))?;
                triggers.push(Trigger {
                    id: value::attribute(element, "TriggerId").unwrap_or_default(),
                    condition,
                });
            }
            None if element.is("EmergencyTriggeringCriteria") => {}
            None => triggers.extend(read(element)?),
        }
    }
    Ok(triggers)
}

/// How many elements of one name the schema allows in their parent, and in its `anyExt`.
type Room = (usize, usize);

const ONE: Room = (1, 0);
const MANY: Room = (usize::MAX, 0);
const MORE_IN_EXT: Room = (1, usize::MAX);
const IN_EXT: Room = (0, usize::MAX);

/// Writes the content of a `TriggeringCriteria` in the schema's order. An invalid trigger, or one
/// that the schema has no room for, is left out.
pub(super) fn write(w: &mut Writer, triggers: &[Trigger], names: &Names) {
    let valid = triggers.iter().filter(|trigger| trigger.condition.check().is_ok());
    let layout = Layout(valid.map(|trigger| (trigger.condition.name(), trigger)).collect());
    let zone = |zone: Zone, any, specific| {
        let zone = zone.as_str();
        [
            (format!("Any{zone}Change"), any),
            (format!("EnterSpecific{zone}"), specific),
            (format!("ExitSpecific{zone}"), specific),
        ]
    };
    let cells = [zone(Zone::Cell, ONE, MANY), zone(Zone::NrCell, IN_EXT, IN_EXT)].concat();
    w.group("CellChange", |w| layout.write(w, &cells));
    w.group("TrackingAreaChange", |w| layout.write(w, &zone(Zone::TrackingArea, ONE, MANY)));
    w.group("PlmnChange", |w| layout.write(w, &zone(Zone::Plmn, ONE, MANY)));
    w.group("MbmsSaChange", |w| layout.write(w, &zone(Zone::MbmsServiceArea, ONE, MORE_IN_EXT)));
    w.group("MbsfnAreaChange", |w| layout.write(w, &zone(Zone::MbsfnArea, IN_EXT, MORE_IN_EXT)));
    layout.write(w, &[("PeriodicReport", ONE), ("TravelledDistance", ONE)]);
    let signals = Signal::ALL.iter().map(|signal| match signal {
        Signal::AliasActivation | Signal::AliasDeactivation => (signal.as_str(), IN_EXT),
        _ => (signal.as_str(), ONE),
    });
    w.group(names.signalling_event, |w| layout.write(w, &signals.collect::<Vec<_>>()));
    // The schema requires this one even when it is empty.
    w.element("GeographicalAreaChange", &[], |w| {
        layout.write(
            w,
            &[("AnyAreaChange", ONE), ("EnterSpecificAreaType", ONE), ("ExitSpecificAreaType", ONE)],
        );
    });
    w.group("anyExt", |w| {
        w.group("RatTypeChange", |w| layout.write(w, &[("AnyRatTypeChange", ONE)]));
        w.group("NR5GTrackingAreaChange", |w| layout.write(w, &zone(Zone::NrTrackingArea, ONE, MANY)));
        w.group("NR5GMbsfsaAreaChange", |w| layout.write(w, &zone(Zone::MbsArea, IN_EXT, MORE_IN_EXT)));
    });
}

/// The triggers to write, each with the name of its element.
struct Layout<'a>(Vec<(String, &'a Trigger)>);

impl Layout<'_> {
    fn write(&self, w: &mut Writer, rows: &[(impl AsRef<str>, Room)]) {
        for (name, (direct, _)) in rows {
            self.write_named(w, name.as_ref(), 0, *direct);
        }
        w.group("anyExt", |w| {
            for (name, (direct, extended)) in rows {
                self.write_named(w, name.as_ref(), *direct, *extended);
            }
        });
    }

    fn write_named(&self, w: &mut Writer, name: &str, skip: usize, take: usize) {
        for (_, trigger) in self.0.iter().filter(|(key, _)| key == name).skip(skip).take(take) {
            w.element(name, &[("TriggerId", Some(&trigger.id))], |w| match &trigger.condition {
                Condition::Period { seconds: number } | Condition::Distance { metres: number } => {
                    w.text(&number.to_string());
                }
                Condition::Enter(_, id) | Condition::Exit(_, id) => w.text(id),
                Condition::EnterArea(area) | Condition::ExitArea(area) => area.write(w),
                Condition::Change(_)
                | Condition::AreaChange
                | Condition::RatChange
                | Condition::Signalling(_) => {}
            });
        }
    }
}
