//! The `GeographicalArea` of a trigger. It is passed on to a client, never evaluated here.

use std::ops::RangeInclusive;

use mcalert_model::Coordinate;

use super::position::{read_point, write_point};
use crate::{
    value,
    xml::{Element, Writer},
};

const CORNERS: RangeInclusive<usize> = 3..=15;
const MAX_BORDER_M: u8 = 127;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Area {
    /// 3 to 15 corners, or none.
    pub polygon: Vec<Coordinate>,
    pub arc: Option<EllipsoidArc>,
    /// Hysteresis, up to 127 m.
    pub inner_border_m: Option<u8>,
    pub outer_border_m: Option<u8>,
}

/// The numbers are as on the wire, because implementations disagree on their units.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EllipsoidArc {
    pub center: Coordinate,
    pub radius: u32,
    pub offset_angle: u8,
    pub included_angle: u8,
}

impl Area {
    pub(super) fn read(area: &Element) -> Option<Self> {
        let polygon = match area.child("PolygonArea") {
            Some(polygon) => polygon.children("Corner").map(read_point).collect::<Option<_>>()?,
            None => Vec::new(),
        };
        let arc = match area.child("EllipsoidArcArea") {
            Some(arc) => Some(EllipsoidArc {
                center: read_point(arc.child("Center")?)?,
                radius: value::child(arc, "Radius")?,
                offset_angle: value::child(arc, "OffsetAngle")?,
                included_angle: value::child(arc, "IncludedAngle")?,
            }),
            None => None,
        };
        Some(Self {
            polygon,
            arc,
            inner_border_m: value::extension(area, "InnerBorderWidth"),
            outer_border_m: value::extension(area, "OuterBorderWidth"),
        })
    }

    pub(super) fn is_valid(&self) -> bool {
        let shaped =
            if self.polygon.is_empty() { self.arc.is_some() } else { CORNERS.contains(&self.polygon.len()) };
        shaped
            && self.polygon.iter().copied().chain(self.arc.map(|arc| arc.center)).all(Coordinate::is_valid)
            && self.inner_border_m.max(self.outer_border_m) <= Some(MAX_BORDER_M)
    }

    pub(super) fn write(&self, w: &mut Writer) {
        w.group("GeographicalArea", |w| {
            w.group("PolygonArea", |w| {
                self.polygon.iter().for_each(|&corner| w.group("Corner", |w| write_point(w, corner)));
            });
            if let Some(arc) = self.arc {
                w.group("EllipsoidArcArea", |w| {
                    w.group("Center", |w| write_point(w, arc.center));
                    w.plain("Radius", Some(arc.radius));
                    w.plain("OffsetAngle", Some(arc.offset_angle));
                    w.plain("IncludedAngle", Some(arc.included_angle));
                });
            }
            w.group("anyExt", |w| {
                w.plain("InnerBorderWidth", self.inner_border_m);
                w.plain("OuterBorderWidth", self.outer_border_m);
            });
        });
    }
}
