//! The coding of points in TS 23.032 6.1: 24 bits each for latitude and longitude.
//!
//! A code stands for an interval of about 1.2 m (latitude) or up to 2.4 m (longitude). Decoding
//! gives the edge where the interval starts. That value is exact in an `f64`, so it encodes to the
//! same code again, and a relayed position does not drift.

use mcalert_model::Coordinate;

/// The largest code.
pub const MAX_CODE: u32 = (1 << 24) - 1;

const HALF: u32 = 1 << 23;

/// Sign and magnitude. Degrees beyond a pole are taken as the pole.
pub fn encode_latitude(degrees: f64) -> u32 {
    let magnitude = ((degrees.abs() * f64::from(HALF) / 90.0) as u32).min(HALF - 1);
    if degrees.is_sign_negative() { HALF | magnitude } else { magnitude }
}

/// Two's complement, so 180 degrees east is coded as 180 west.
pub fn encode_longitude(degrees: f64) -> u32 {
    ((degrees * f64::from(HALF) / 180.0).floor() as i64 & i64::from(MAX_CODE)) as u32
}

/// Degrees north, or `None` for a code above [`MAX_CODE`].
pub fn decode_latitude(code: u32) -> Option<f64> {
    let degrees = f64::from(code % HALF) * 90.0 / f64::from(HALF);
    (code <= MAX_CODE).then_some(if code < HALF { degrees } else { -degrees })
}

/// Degrees east, or `None` for a code above [`MAX_CODE`].
pub fn decode_longitude(code: u32) -> Option<f64> {
    let degrees = f64::from(code) * 180.0 / f64::from(HALF);
    (code <= MAX_CODE).then_some(if code < HALF { degrees } else { degrees - 360.0 })
}

/// The codes of a point: latitude, then longitude.
pub fn encode(point: Coordinate) -> (u32, u32) {
    (encode_latitude(point.lat), encode_longitude(point.lon))
}

/// The point with these codes.
pub fn decode(latitude: u32, longitude: u32) -> Option<Coordinate> {
    Some(Coordinate { lat: decode_latitude(latitude)?, lon: decode_longitude(longitude)? })
}
