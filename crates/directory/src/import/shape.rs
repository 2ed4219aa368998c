//! A group document's geographic areas, whose shapes are coded as in TS 23.032.

use mcalert_areas::{Area, AreaKind, Geometry, LonLat};
use mcalert_bodies::{coordinates, xml::Element};
use mcalert_model::GroupId;

use super::{
    Document, Options,
    entry::Services,
    patch::{Patch, Setter, copy},
    report::Fault,
    tree::{all, fault, required},
};

const SETTERS: [Setter<Area>; 6] =
    [copy!(kind), copy!(group), copy!(geometry), copy!(radius_m), copy!(exit_geometry), copy!(exit_radius_m)];

struct Shape {
    line: usize,
    geometry: Geometry,
    radius_m: Option<f64>,
}

/// The group whose document made this area, which its ID tells.
pub(super) fn owner(area: &Area) -> Option<&GroupId> {
    let group = area.group.as_ref()?;
    let number = area.id.strip_prefix(group.as_str())?.strip_prefix(":area:")?;
    number.parse::<usize>().ok().map(|_| group)
}

/// A client may affiliate inside the permitted area, and must leave outside the mandatory one. So, as a
/// local choice, the first is where it enters and the second where it exits. Either alone serves for both.
pub(super) fn read(
    document: &mut Document,
    service: &Element,
    group: &GroupId,
    services: Services,
    options: &Options,
) -> Result<(), Fault> {
    let mut entries = shapes(document, service, "permitted-geographic-area", options)?;
    let mut exits = shapes(document, service, "mandatory-geographic-area", options)?;
    if entries.is_empty() {
        std::mem::swap(&mut entries, &mut exits);
    }
    let polygon = |shape: &Shape| match &shape.geometry {
        Geometry::Polygon { coordinates } => Some(coordinates.clone()),
        _ => None,
    };
    let exit = match (&exits[..], exits.iter().map(polygon).collect::<Option<Vec<_>>>()) {
        ([], _) => None,
        ([only], _) => Some((only.geometry.clone(), only.radius_m)),
        // Each area gets a copy of the exit, so their product is what must stay small.
        (_, Some(coordinates)) if entries.len() * exits.len() <= 10_000 => {
            Some((Geometry::MultiPolygon { coordinates }, None))
        }
        ([first, ..], _) => {
            document
                .warn(first.line, "the mandatory area is ignored: it must be one shape, or a few polygons");
            None
        }
    };
    for (index, shape) in entries.into_iter().enumerate() {
        let mut area = Area::new(format!("{group}:area:{}", index + 1), AreaKind::Group, shape.geometry);
        (area.group, area.radius_m) = (Some(group.clone()), shape.radius_m);
        if let Some((geometry, radius_m)) = &exit {
            (area.exit_geometry, area.exit_radius_m) = (Some(geometry.clone()), *radius_m);
        }
        document.areas.push(Patch::new(shape.line, area, Some(services), Some(SETTERS.into())));
    }
    Ok(())
}

fn shapes(
    document: &mut Document,
    service: &Element,
    name: &str,
    options: &Options,
) -> Result<Vec<Shape>, Fault> {
    let mut shapes = Vec::new();
    for element in all(service, name).into_iter().flat_map(Element::elements) {
        if element.is("PolygonArea") {
            shapes.push(polygon(element)?);
        } else if element.is("EllipsoidArcArea") {
            if options.arc_radius_unit_m.is_none() {
                let message =
                    "the arc's radius is read in steps of 5 m; if it is in metres, use --arc-radius-unit-m 1";
                document.warn(element.line(), message);
            }
            shapes.push(arc(element, options.arc_radius_unit_m.unwrap_or(5.0))?);
        } else if !element.is("anyExt") {
            document.warn(element.line(), format!("<{}> is no known shape, and is ignored", element.name()));
        }
    }
    Ok(shapes)
}

fn polygon(element: &Element) -> Result<Shape, Fault> {
    let mut ring = all(element, "Corner").into_iter().map(point).collect::<Result<Vec<_>, _>>()?;
    if ring.first() != ring.last() {
        ring.extend(ring.first().copied());
    }
    // The schema stops at 15 corners. Some room above that costs little.
    if !(4..=257).contains(&ring.len()) {
        return Err(fault(element, "expected from 3 to 256 corners"));
    }
    Ok(Shape {
        line: element.line(),
        geometry: Geometry::Polygon { coordinates: vec![ring] },
        radius_m: None,
    })
}

/// Angles come in steps of 2 degrees, and the included one is one step more than its code.
fn arc(element: &Element, unit_m: f64) -> Result<Shape, Fault> {
    let coordinates = point(required(element, "Center")?)?;
    let radius_m = f64::from(number(element, "Radius", u32::MAX)?) * unit_m;
    let offset = number(element, "OffsetAngle", 255)?;
    let geometry = match number(element, "IncludedAngle", 255)? {
        179.. => Geometry::Point { coordinates },
        included => Geometry::EllipsoidArc {
            coordinates,
            inner_radius_m: 0.0,
            offset_angle_deg: f64::from(2 * offset % 360),
            included_angle_deg: f64::from(2 * (included + 1)),
        },
    };
    Ok(Shape { line: element.line(), geometry, radius_m: Some(radius_m) })
}

fn point(element: &Element) -> Result<LonLat, Fault> {
    let code = |name| number(element, name, coordinates::MAX_CODE);
    let coordinate = coordinates::decode(code("Latitude")?, code("Longitude")?);
    coordinate.map(LonLat).ok_or_else(|| fault(element, "the point is out of range"))
}

/// A plain number, or one wrapped as in a location body.
fn number(parent: &Element, name: &str, most: u32) -> Result<u32, Fault> {
    let element = required(parent, name)?;
    let text = element.elements().next().unwrap_or(element).text();
    let number = text.parse().ok().filter(|number| *number <= most);
    number.ok_or_else(|| fault(element, format!("expected a TS 23.032 code from 0 to {most}, not {text:?}")))
}
