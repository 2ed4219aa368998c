//! Criteria as written, and the reading of each term's arguments.

use std::{collections::BTreeSet, fmt::Display, str::FromStr, sync::Arc};

use mcalert_areas::{AliasPattern, HeadingRange, Shape, SpeedRange};
use mcalert_model::{Coordinate, GroupId, UserId};

use crate::{Result, Unreadable, fault};

const TERMS: &str = "area, sender_areas, radius, circle, polygon, approaching, departing, speed, heading, \
                     alias, member, affiliated, user, preset or follow_sender";

/// Criteria that could be read. The names in them have not been looked up.
#[derive(Clone, Debug, PartialEq)]
pub struct Criteria(pub(crate) Expr<Term>);

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expr<T> {
    All(Vec<Self>),
    Any(Vec<Self>),
    Not(Box<Self>),
    Is(T),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Term {
    Area(String),
    /// Those whose ID starts with this.
    SenderAreas(String),
    Radius(f64),
    Shape(Arc<Shape>),
    /// Towards or away from an area, or else the alert's place.
    Course {
        towards: bool,
        area: Option<String>,
    },
    Trait(Trait),
    Preset(String),
    FollowSender,
}

/// What can be told from the client alone.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Trait {
    Speed(SpeedRange),
    Heading(HeadingRange),
    Alias(AliasPattern),
    Member(GroupId),
    Affiliated(GroupId),
    User(UserId),
}

/// The directory entries that criteria refer to.
#[derive(Debug, Default, PartialEq)]
pub struct Names<'a> {
    pub presets: BTreeSet<&'a str>,
    pub areas: BTreeSet<&'a str>,
    pub groups: BTreeSet<&'a str>,
}

impl<T> Expr<T> {
    pub(crate) fn leaves(&self) -> Vec<&T> {
        match self {
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::leaves).collect(),
            Self::Not(part) => part.leaves(),
            Self::Is(leaf) => vec![leaf],
        }
    }
}

impl Criteria {
    /// Reads a preset's text, which may not name another preset.
    pub fn of_preset(text: &str) -> Result<Self> {
        let criteria: Self = text.parse()?;
        match criteria.names().presets.first() {
            Some(name) => fault(format!("a preset cannot use the preset {name}")),
            None => Ok(criteria),
        }
    }

    pub fn names(&self) -> Names<'_> {
        let mut names = Names::default();
        for term in self.0.leaves() {
            match term {
                Term::Preset(name) => names.presets.insert(name),
                Term::Area(id) | Term::Course { area: Some(id), .. } => names.areas.insert(id),
                Term::Trait(Trait::Member(id) | Trait::Affiliated(id)) => names.groups.insert(id.as_str()),
                _ => false,
            };
        }
        names
    }

    /// Whether a [`crate::Scene`] for them needs the areas.
    pub fn uses_areas(&self) -> bool {
        let uses = |term: &&Term| {
            matches!(term, Term::Area(_) | Term::SenderAreas(_) | Term::Course { area: Some(_), .. })
        };
        self.0.leaves().iter().any(uses)
    }

    /// Whether the alert's place moves with its sender's reports.
    pub fn follows_sender(&self) -> bool {
        self.0.leaves().contains(&&Term::FollowSender)
    }
}

/// Reads one term. Several arguments mean any of them.
pub(crate) fn read(name: &str, arguments: &str) -> Result<Expr<Term>> {
    let name = name.to_ascii_lowercase().replace('-', "_");
    let arguments = arguments.trim();
    let each = |term: &dyn Fn(&str) -> Result<Term>| -> Result<_> {
        let terms = list(arguments, &[','])?.into_iter().map(|item| term(item).map(Expr::Is));
        terms.collect::<Result<_>>().map(Expr::Any)
    };
    let towards = name == "approaching";
    let read = match (name.as_str(), arguments) {
        ("area", _) => each(&|id| Ok(Term::Area(id.into()))),
        ("sender_areas", "") => Ok(Expr::Is(Term::SenderAreas(String::new()))),
        ("sender_areas", _) => each(&|pattern| match pattern.strip_suffix('*') {
            Some(start) if !start.contains('*') => Ok(Term::SenderAreas(start.into())),
            _ => fault("expected the start of an ID and then *, such as line-*"),
        }),
        ("radius", _) => metres(arguments).map(|metres| Expr::Is(Term::Radius(metres))),
        ("circle", _) => circle(arguments),
        ("polygon", _) => polygon(arguments),
        ("approaching" | "departing", "") => Ok(Expr::Is(Term::Course { towards, area: None })),
        ("approaching" | "departing", _) => each(&|id| Ok(Term::Course { towards, area: Some(id.into()) })),
        ("speed", _) => each(&speed),
        ("heading", _) => each(&heading),
        ("alias", _) => each(&|pattern| id(pattern, Trait::Alias)),
        ("member", _) => each(&|group| id(group, Trait::Member)),
        ("affiliated", _) => each(&|group| id(group, Trait::Affiliated)),
        ("user", _) => each(&|user| id(user, Trait::User)),
        ("preset", _) => each(&|name| Ok(Term::Preset(name.into()))),
        ("follow_sender", "") => Ok(Expr::Is(Term::FollowSender)),
        ("follow_sender", _) => fault("it takes no argument"),
        _ => return fault(format!("unknown term {name:.40}: expected {TERMS}")),
    };
    read.map_err(|reason| Unreadable(format!("{name}: {reason}")))
}

/// The items of a list, without their quotes. There is at least one.
pub(crate) fn list<'a>(text: &'a str, separators: &[char]) -> Result<Vec<&'a str>> {
    let mut quoted = false;
    let items = text.split(|c| {
        quoted ^= c == '"';
        !quoted && separators.contains(&c)
    });
    let unquoted =
        |item: &'a str| item.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(item);
    let items: Vec<_> = items.map(str::trim).map(unquoted).filter(|item| !item.is_empty()).collect();
    if items.is_empty() { fault("an argument is missing") } else { Ok(items) }
}

fn explained(reason: impl Display) -> Unreadable {
    Unreadable(reason.to_string())
}

fn id<T: FromStr<Err: Display>>(text: &str, term: fn(T) -> Trait) -> Result<Term> {
    Ok(Term::Trait(term(text.parse().map_err(explained)?)))
}

fn number(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|number: &f64| number.is_finite())
}

fn metres(text: &str) -> Result<f64> {
    let text = text.trim().to_ascii_lowercase();
    let metres = match text.strip_suffix("km") {
        Some(kilometres) => number(kilometres).map(|kilometres| kilometres * 1000.0),
        None => number(text.strip_suffix('m').unwrap_or(&text)),
    };
    let Some(metres) = metres else { return fault("expected a distance, such as 500 or 2.5 km") };
    Shape::circle(Coordinate { lat: 0.0, lon: 0.0 }, metres).map(|_| metres).map_err(explained)
}

fn point(text: &str) -> Option<Coordinate> {
    let mut numbers = text.split([' ', ',']).filter(|word| !word.is_empty()).map(number);
    let point = Coordinate { lat: numbers.next()??, lon: numbers.next()?? };
    (numbers.next().is_none() && point.is_valid()).then_some(point)
}

fn circle(text: &str) -> Result<Expr<Term>> {
    match text.split_once(';').and_then(|(centre, radius)| Some((point(centre)?, radius))) {
        Some((centre, radius)) => shape(Shape::circle(centre, metres(radius)?)),
        None => fault("expected latitude longitude; radius"),
    }
}

pub(crate) fn polygon(text: &str) -> Result<Expr<Term>> {
    let corner = |(index, text)| {
        point(text).ok_or_else(|| {
            let expected = "a latitude from -90 to 90 and a longitude from -180 to 180, with decimal points";
            Unreadable(format!("corner {} is not {expected}; a semicolon ends each corner", index + 1))
        })
    };
    let corners = list(text, &[';'])?.into_iter().enumerate().map(corner).collect::<Result<Vec<_>>>()?;
    if corners.len() < 3 {
        return fault("it needs at least three corners");
    }
    // The reason that a shape gives may name a coordinate.
    shape(Shape::polygon(&corners).map_err(|_| "its edges cross, it has no inside, or it is too large"))
}

fn shape(shape: Result<Shape, impl Display>) -> Result<Expr<Term>> {
    Ok(Expr::Is(Term::Shape(Arc::new(shape.map_err(explained)?))))
}

/// `from..to`, where either end may be left out.
fn range(text: &str) -> Option<[Option<f64>; 2]> {
    let end = |text: &str| if text.trim().is_empty() { Some(None) } else { number(text).map(Some) };
    let (from, to) = text.split_once("..")?;
    Some([end(from)?, end(to)?])
}

fn speed(text: &str) -> Result<Term> {
    let Some([min, max]) = range(text) else { return fault("expected km/h as 20..80, 20.. or ..5") };
    let range = SpeedRange { min, max };
    range.validate().map(|()| Term::Trait(Trait::Speed(range))).map_err(explained)
}

fn heading(text: &str) -> Result<Term> {
    let Some([Some(from), Some(to)]) = range(text) else {
        return fault("expected degrees clockwise from north, such as 350..10");
    };
    let range = HeadingRange { from, to };
    range.validate().map(|()| Term::Trait(Trait::Heading(range))).map_err(explained)
}
