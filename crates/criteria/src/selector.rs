//! Criteria with their names looked up, and the test of one client.
//!
//! It is easier to stay than to join. A participant gets a margin on every boundary, and the benefit of the
//! doubt where its report cannot tell, so neither noise, a tunnel nor braking to a halt releases it.

use std::{collections::BTreeMap, sync::Arc};

use mcalert_areas::{CompiledArea, HeadingRange, Shape, SpeedRange, destination};
use mcalert_model::{AliasId, Coordinate, GroupId, Position, UserId};

use crate::{
    Criteria, Result, Sources, fault,
    term::{Expr, Term, Trait},
};

/// Round a drawn shape. A position's stated accuracy widens it, up to the second value.
const MARGIN_M: (f64, f64) = (30.0, 200.0);
const MARGIN_KMH: f64 = 5.0;
const MARGIN_DEG: f64 = 20.0;
/// This near the alert's place a client is at the danger, whichever way it moves.
const AT_THE_PLACE_M: f64 = 100.0;
/// How far ahead a course is followed to see whether it leads nearer.
const STEP_M: f64 = 5.0;
const EVERY_HEADING: HeadingRange = HeadingRange { from: 0.0, to: 360.0 };

/// What the names in criteria stand for. One that is missing selects nobody.
pub struct Scene<'a> {
    /// Where the alert is, if that is known.
    pub place: Option<Coordinate>,
    pub presets: &'a BTreeMap<String, Criteria>,
    /// Finds an area that is in force.
    pub area: &'a dyn Fn(&str) -> Option<Arc<CompiledArea>>,
    /// The areas in force that the alert is in.
    pub sender_areas: &'a [Arc<CompiledArea>],
}

/// A bound client.
pub struct Subject<'a> {
    pub position: Option<&'a Position>,
    /// Whether the position is recent enough to join on.
    pub fresh: bool,
    /// This and the rest are needed only as far as they are among [`Selector::labels`].
    pub user: Option<&'a UserId>,
    pub aliases: &'a [AliasId],
    pub member_of: &'a [GroupId],
    pub affiliated_to: &'a [GroupId],
}

/// Which parts of a position, beside its coordinate, can change a verdict.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Details {
    pub accuracy: bool,
    pub velocity: bool,
    pub cell: bool,
}

pub struct Selector {
    test: Expr<Test>,
    sources: Sources,
}

pub(crate) enum Test {
    In(Place),
    Course { towards: bool, target: Place },
    Trait(Trait),
}

pub(crate) enum Place {
    Named(Arc<CompiledArea>),
    Drawn(Arc<Shape>),
}

impl Selector {
    /// Refuses criteria whose participants no index can find.
    pub fn new(criteria: &Criteria, scene: &Scene) -> Result<Self> {
        let test = scene.resolve(&criteria.0);
        match Sources::of(&test) {
            Some(sources) => Ok(Self { test, sources }),
            None => fault("each alternative of the criteria must name a place, an alias, a group or a user"),
        }
    }

    /// Everyone who can join is in one of these.
    pub fn sources(&self) -> &Sources {
        &self.sources
    }

    /// The users, aliases and groups that the test asks about.
    pub fn labels(&self) -> Sources {
        let mut labels = Sources::default();
        for test in self.test.leaves() {
            if let Test::Trait(label) = test {
                labels.add(Sources::of_trait(label).unwrap_or_default());
            }
        }
        labels
    }

    /// What the test reads of a position, given whether any client takes part already.
    pub fn details(&self, participants: bool) -> Details {
        // Accuracy widens a margin, which a newcomer has only under `not`.
        let mut details = Details { accuracy: participants || negates(&self.test), ..Details::default() };
        for test in self.test.leaves() {
            details.velocity |=
                matches!(test, Test::Course { .. } | Test::Trait(Trait::Speed(_) | Trait::Heading(_)));
            details.cell |=
                matches!(test, Test::In(Place::Named(_)) | Test::Course { target: Place::Named(_), .. });
        }
        details
    }

    /// Whether the client is to take part, given whether it does so now.
    pub fn selects(&self, subject: &Subject, participant: bool) -> bool {
        let position = subject.position.filter(|_| subject.fresh || participant);
        holds(&self.test, &Subject { position, ..*subject }, participant, false)
    }
}

impl Scene<'_> {
    fn resolve(&self, expr: &Expr<Term>) -> Expr<Test> {
        let each = |parts: &[Expr<Term>]| parts.iter().map(|part| self.resolve(part)).collect();
        let round = |metres| Some(Place::Drawn(Arc::new(Shape::circle(self.place?, metres).ok()?)));
        let named = |id: &str| (self.area)(id).map(Place::Named);
        let test = match expr {
            Expr::All(parts) => return Expr::All(each(parts)),
            Expr::Any(parts) => return Expr::Any(each(parts)),
            Expr::Not(part) => return Expr::Not(Box::new(self.resolve(part))),
            Expr::Is(Term::FollowSender) => return Expr::All(Vec::new()),
            Expr::Is(Term::Preset(name)) => {
                return Expr::Any(Vec::from_iter(
                    self.presets.get(name).map(|preset| self.resolve(&preset.0)),
                ));
            }
            Expr::Is(Term::SenderAreas(start)) => {
                let areas = self.sender_areas.iter().filter(|area| area.id().starts_with(start));
                return Expr::Any(areas.map(|area| Expr::Is(Test::In(Place::Named(area.clone())))).collect());
            }
            Expr::Is(Term::Area(id)) => named(id).map(Test::In),
            Expr::Is(Term::Radius(metres)) => round(*metres).map(Test::In),
            Expr::Is(Term::Shape(shape)) => Some(Test::In(Place::Drawn(shape.clone()))),
            Expr::Is(Term::Course { towards, area }) => {
                let target = area.as_deref().map_or_else(|| round(AT_THE_PLACE_M), named);
                target.map(|target| Test::Course { towards: *towards, target })
            }
            Expr::Is(Term::Trait(label)) => Some(Test::Trait(label.clone())),
        };
        test.map_or(Expr::Any(Vec::new()), Expr::Is)
    }
}

fn negates(expr: &Expr<Test>) -> bool {
    match expr {
        Expr::All(parts) | Expr::Any(parts) => parts.iter().any(negates),
        Expr::Not(_) => true,
        Expr::Is(_) => false,
    }
}

fn holds(expr: &Expr<Test>, subject: &Subject, participant: bool, negated: bool) -> bool {
    match expr {
        Expr::All(parts) => parts.iter().all(|part| holds(part, subject, participant, negated)),
        Expr::Any(parts) => parts.iter().any(|part| holds(part, subject, participant, negated)),
        Expr::Not(part) => !holds(part, subject, participant, !negated),
        // Under `not`, the wider boundary and a false answer are what favour a participant.
        Expr::Is(test) => test.holds(subject, participant != negated).unwrap_or(participant && !negated),
    }
}

impl Test {
    /// None if the client's position lacks what is needed to tell.
    fn holds(&self, subject: &Subject, wide: bool) -> Option<bool> {
        let margin = |margin: f64| if wide { margin } else { 0.0 };
        match (self, subject.position) {
            (Self::Trait(Trait::Alias(pattern)), _) => {
                Some(subject.aliases.iter().any(|alias| pattern.matches(alias)))
            }
            (Self::Trait(Trait::Member(group)), _) => Some(subject.member_of.contains(group)),
            (Self::Trait(Trait::Affiliated(group)), _) => Some(subject.affiliated_to.contains(group)),
            (Self::Trait(Trait::User(user)), _) => Some(subject.user == Some(user)),
            (_, None) => Some(false),
            (Self::In(Place::Named(area)), Some(position)) if wide => area.keeps(position),
            (Self::In(place), Some(position)) => {
                let metres = position.accuracy_m.unwrap_or(0.0).clamp(MARGIN_M.0, MARGIN_M.1);
                place.shape().covers(position, margin(metres))
            }
            (Self::Course { towards, target }, Some(position)) => {
                // The two are opposites, and share the band from 90 to 110 degrees.
                let limit = if wide == *towards { 90.0 + MARGIN_DEG } else { 90.0 };
                Some(leads_to(target.shape(), position, limit)? == *towards)
            }
            (Self::Trait(Trait::Speed(SpeedRange { min, max })), Some(position)) => {
                let more = margin(MARGIN_KMH);
                let range = SpeedRange { min: min.map(|min| min - more), max: max.map(|max| max + more) };
                Some(range.contains(position.velocity?.speed_kmh))
            }
            (Self::Trait(Trait::Heading(range)), Some(position)) => {
                let velocity = position.velocity?;
                let off = |end: f64| ((velocity.heading_deg - end + 180.0).rem_euclid(360.0) - 180.0).abs();
                Some(range.admits(velocity)? || off(range.from).min(off(range.to)) <= margin(MARGIN_DEG))
            }
        }
    }
}

/// Whether a client is in the shape, or heads within `limit_deg` of its nearest point.
fn leads_to(shape: &Shape, position: &Position, limit_deg: f64) -> Option<bool> {
    if shape.covers(position, 0.0)? {
        return Some(true);
    }
    let (here, velocity) = (position.coordinate?, position.velocity?);
    EVERY_HEADING.admits(velocity)?;
    let gain_m = shape.distance_m(here) - shape.distance_m(destination(here, velocity.heading_deg, STEP_M));
    // Cells have no distance.
    gain_m.is_finite().then(|| gain_m >= STEP_M * limit_deg.to_radians().cos())
}

impl Place {
    pub(crate) fn shape(&self) -> &Shape {
        match self {
            Self::Named(area) => area.shape(),
            Self::Drawn(shape) => shape,
        }
    }
}
