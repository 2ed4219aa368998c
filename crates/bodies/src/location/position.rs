//! `CurrentLocation`. Each part is read by itself, so a faulty one costs only that part.

use mcalert_model::{AliasId, Coordinate, Position, Velocity};

use crate::{
    coordinates, value,
    xml::{Element, Writer},
};

/// Binary digits in the identity of an LTE cell and of an NR cell.
pub(super) const ECGI_BITS: usize = 28;
pub(super) const NCGI_BITS: usize = 36;

/// A position is stored and sent to every recipient of an alert, so its size needs a bound.
const MAX_NEIGHBOURS: usize = 32;

pub(super) fn read(current: &Element) -> Position {
    let cells = |name, bits| {
        let texts = value::extended(current, name).filter_map(value::text);
        texts.filter(move |cell| is_network_id(cell, bits)).map(str::to_owned)
    };
    let mut serving = cells("CurrentServingEcgi", ECGI_BITS).chain(cells("CurrentServingNcgi", NCGI_BITS));
    let mut position = Position {
        serving_cell: serving.next(),
        // With dual connectivity there are two serving cells; the NR one is kept as a neighbour.
        neighbouring_cells: serving
            .chain(cells("NeighbouringEcgi", ECGI_BITS))
            .chain(cells("CL_NeighbouringNcgi", NCGI_BITS))
            .take(MAX_NEIGHBOURS)
            .collect(),
        velocity: value::extended(current, "CL_BearingAndSpeed").find_map(|e| velocity(value::text(e)?)),
        time: value::extended(current, "locTimestamp").find_map(|e| value::time(value::text(e)?)),
        ..Position::default()
    };
    let point = current.child("CurrentCoordinate");
    position.coordinate = point.and_then(read_point).or_else(|| read_degrees(current));
    if let Some(point) = point {
        position.altitude_m = value::extension(point, "altitude").and_then(altitude);
        position.accuracy_m =
            value::extension(point, "horizontalaccuracy").and_then(|k| HORIZONTAL.metres(k));
        position.vertical_accuracy_m =
            value::extension(point, "verticalaccuracy").and_then(|k| VERTICAL.metres(k));
    }
    position
}

/// Leaves out whatever the schema has no form for.
pub(super) fn write(w: &mut Writer, position: &Position, alias: Option<&AliasId>) {
    let serving = |bits| position.serving_cell.iter().filter(move |cell| is_network_id(cell, bits));
    let neighbours = |bits| position.neighbouring_cells.iter().filter(move |cell| is_network_id(cell, bits));
    let nr_cell = |w: &mut Writer, name: &str, cell: &String| {
        w.element(name, &[("type", Some("Normal"))], |w| w.group("anyExt", |w| w.plain("Ncgi", Some(cell))));
    };
    w.wrapped("CurrentServingEcgi", "Ecgi", serving(ECGI_BITS).next());
    neighbours(ECGI_BITS).for_each(|cell| w.wrapped("NeighbouringEcgi", "Ecgi", Some(cell)));
    if let Some(point) = position.coordinate.filter(|point| point.is_valid()) {
        w.group("CurrentCoordinate", |w| {
            write_point(w, point);
            w.group("anyExt", |w| {
                let altitude = position.altitude_m.filter(|metres| metres.is_finite());
                w.wrapped("altitude", "twobytes", altitude.map(|metres| metres.round() as i16));
                for (name, scale, metres) in [
                    ("horizontalaccuracy", HORIZONTAL, position.accuracy_m),
                    ("verticalaccuracy", VERTICAL, position.vertical_accuracy_m),
                ] {
                    w.wrapped(name, "onebyteunsignedhalfrange", metres.and_then(|metres| scale.code(metres)));
                }
            });
        });
    }
    w.group("anyExt", |w| {
        serving(NCGI_BITS).for_each(|cell| nr_cell(w, "CurrentServingNcgi", cell));
        neighbours(NCGI_BITS).for_each(|cell| nr_cell(w, "CL_NeighbouringNcgi", cell));
        w.group("CL_BearingAndSpeed", |w| {
            w.plain("BearingAndSpeed", position.velocity.and_then(velocity_text))
        });
        w.plain("locTimestamp", position.time.and_then(value::time_text));
        w.plain("FunctionalAlias", alias);
    });
}

/// Both codes, wrapped or, as in early Release 13, plain.
pub(super) fn read_point(point: &Element) -> Option<Coordinate> {
    coordinates::decode(value::child(point, "latitude")?, value::child(point, "longitude")?)
}

pub(super) fn write_point(w: &mut Writer, point: Coordinate) {
    let (latitude, longitude) = coordinates::encode(point);
    w.wrapped("longitude", "threebytes", Some(longitude));
    w.wrapped("latitude", "threebytes", Some(latitude));
}

/// `PointCoordinate` is in no schema. The one implementation that has it writes degrees, not codes.
fn read_degrees(current: &Element) -> Option<Coordinate> {
    let point = value::anywhere(current, "PointCoordinate")?;
    let point = Coordinate { lat: value::child(point, "latitude")?, lon: value::child(point, "longitude")? };
    point.is_valid().then_some(point)
}

/// MCC and MNC of three digits each, then this many binary digits.
pub(super) fn is_network_id(text: &str, bits: usize) -> bool {
    text.as_bytes().split_at_checked(6).is_some_and(|(network, id)| {
        id.len() == bits
            && network.iter().all(u8::is_ascii_digit)
            && id.iter().all(|b| matches!(b, b'0' | b'1'))
    })
}

/// The schema has signed metres; TS 23.032 6.3 has a depth bit above 15 bits. The two cannot collide.
fn altitude(code: i32) -> Option<f64> {
    match code {
        -0x8000..0x8000 => Some(code.into()),
        0x8000..=0xffff => Some((0x8000 - code).into()),
        _ => None,
    }
}

/// An uncertainty of `metres * (base^K - 1)`, for K up to 127 (TS 23.032 6.2, 6.4).
#[derive(Clone, Copy)]
struct Uncertainty {
    metres: f64,
    base: f64,
}

const HORIZONTAL: Uncertainty = Uncertainty { metres: 10.0, base: 1.1 };
const VERTICAL: Uncertainty = Uncertainty { metres: 45.0, base: 1.025 };

impl Uncertainty {
    fn metres(self, code: u8) -> Option<f64> {
        (code <= 127).then(|| self.metres * (self.base.powi(code.into()) - 1.0))
    }

    /// Rounds up, so as not to claim a better fix; the margin lets a decoded value keep its code.
    fn code(self, metres: f64) -> Option<u8> {
        (metres >= 0.0).then(|| (((metres / self.metres + 1.0).log(self.base) - 1e-6).ceil() as u8).min(127))
    }
}

/// The four velocity types of TS 23.032 8.12 to 8.15 begin alike: type, 9 bits of bearing, 16 of km/h.
fn velocity(hex: &str) -> Option<Velocity> {
    if !matches!(hex.len(), 8 | 10 | 14) || !hex.bytes().all(|b| b.is_ascii_hexdigit()) {
        return None;
    }
    let head = u32::from_str_radix(hex.get(..8)?, 16).ok()?;
    let (kind, bearing, speed) = (head >> 28, (head >> 16) & 0x1ff, head & 0xffff);
    (kind <= 3 && bearing < 360).then(|| Velocity { speed_kmh: speed.into(), heading_deg: bearing.into() })
}

/// The type that the schema asks for, with no vertical speed and both uncertainties unknown.
fn velocity_text(Velocity { speed_kmh, heading_deg }: Velocity) -> Option<String> {
    (speed_kmh >= 0.0 && heading_deg.is_finite()).then(|| {
        let bearing = heading_deg.round().rem_euclid(360.0) as u16;
        format!("3{bearing:03X}{:04X}00FFFF", speed_kmh.round() as u16)
    })
}
