//! Measures the index with 100,000 polygons of 32 corners spread over a country: memory and speed, on Linux.

use std::{error::Error, fs};

use chrono::Utc;
use mcalert_areas::{Area, AreaKind, Facts, Geometry, Index, LonLat, State, Trigger};
use mcalert_model::{Coordinate, Position, Service};
use rand::{RngExt, SeedableRng, rngs::StdRng};

const AREAS: u32 = 100_000;
const REPORTS: u32 = 1_000_000;

fn somewhere(random: &mut StdRng) -> Coordinate {
    Coordinate { lat: random.random_range(47.0..55.0), lon: random.random_range(6.0..15.0) }
}

fn area(random: &mut StdRng, number: u32) -> Area {
    let Coordinate { lat, lon } = somewhere(random);
    let corner = |n| {
        let ((sin, cos), size) =
            ((f64::from(n) * 11.25).to_radians().sin_cos(), random.random_range(0.01..0.015));
        LonLat::new(lon + 1.6 * size * sin, lat + size * cos)
    };
    let mut ring: Vec<_> = (0..32).map(corner).collect();
    ring.push(ring[0]);
    let area =
        Area::new(format!("area-{number}"), AreaKind::Group, Geometry::Polygon { coordinates: vec![ring] });
    Area { group: format!("sip:group-{}@example.org", number % 1000).parse().ok(), ..area }
}

/// Unlike the clock, this does not count the time given to other processes.
fn cpu_seconds() -> Result<f64, Box<dyn Error>> {
    let nanoseconds: f64 =
        fs::read_to_string("/proc/self/schedstat")?.split(' ').next().unwrap_or("").parse()?;
    Ok(nanoseconds / 1e9)
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut random = StdRng::seed_from_u64(6);
    let index = (0..AREAS).map(|number| area(&mut random, number).compile()).collect::<Result<Index, _>>()?;
    println!("checked and loaded {} areas in {:.1} CPU seconds", index.len(), cpu_seconds()?);
    let status = fs::read_to_string("/proc/self/status")?;
    status.lines().filter(|line| line.starts_with("VmHWM")).for_each(|line| println!("peak memory {line}"));

    let points: Vec<_> = (0..REPORTS).map(|_| somewhere(&mut random)).collect();
    let measure = |what: &str, hits: &dyn Fn(&Position) -> usize| {
        let started = cpu_seconds()?;
        let positions =
            points.iter().map(|&point| Position { coordinate: Some(point), ..Position::default() });
        let hits: usize = positions.map(|position| hits(&position)).sum();
        println!("{:.0} {what} a CPU second, {hits} hits", f64::from(REPORTS) / (cpu_seconds()? - started));
        Ok(())
    };
    measure("lookups", &|position| index.containing(Service::Mcptt, position).len())?;
    let (facts, now) = (Facts { aliases: &[], in_emergency: false, is_member: &|_| true }, Utc::now());
    measure("evaluations", &|position| {
        let report = Trigger::Report { previous: None, position };
        index.assess(Service::Mcptt, &State::default(), report, now).decide(facts).notices.len()
    })
}
