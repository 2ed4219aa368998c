//! Decides when a client has entered or left (TS 24.281 6.3.3.1.20 and 6.3.3.1.21, which leave the
//! rules to the implementation).
//!
//! Entry needs evidence that the client is inside, and exit needs evidence that it is not. Whatever a
//! position does not say, such as a coordinate in a tunnel or a heading at a standstill, changes nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use chrono::{DateTime, TimeDelta, Utc};
use mcalert_model::{AliasId, GroupId, Position, Service, Velocity};

use crate::{
    AreaKind, CompiledArea, Index, State, derive_velocity,
    earth::Spot,
    motion::least_speed_kmh,
    shape::Fix,
    state::{Phase, Subject, Visit},
};

const MAX_CROSSING_GAP: TimeDelta = TimeDelta::seconds(60);
/// Nothing travels this far in a minute, and a longer way would set off every area along it.
const MAX_CROSSING_M: f64 = 100_000.0;
/// Bounds the state where many areas overlap. One that is left out is picked up when there is room.
const MAX_VISITS_PER_SUBJECT: usize = 8;

/// Why a client is looked at. Give each position a time: the time of arrival if the report has none.
#[derive(Clone, Copy, Debug)]
pub enum Trigger<'a> {
    /// A new position. One that is older than `previous` says nothing.
    Report { previous: Option<&'a Position>, position: &'a Position },
    /// An area, a membership, an alias or the emergency state has changed. The last position can cause an
    /// entry only while it is at most `fresh_for` old.
    Review { last: Option<&'a Position>, fresh_for: Duration },
}

/// What is known of the client's user.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub aliases: &'a [AliasId],
    pub in_emergency: bool,
    /// Asked only about [`Assessment::groups`].
    pub is_member: &'a dyn Fn(&GroupId) -> bool,
}

/// One notice that is owed to the client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub kind: AreaKind,
    pub group: Option<GroupId>,
    /// False for an exit.
    pub entered: bool,
    /// The ID of an area that caused it, for the record.
    pub area: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    pub state: State,
    /// In the order to send them: exits, then the entry and exit of each crossing, then entries.
    pub notices: Vec<Notice>,
}

/// The geometry of one client at one moment, awaiting the facts. It does not borrow the index.
#[derive(Clone, Debug)]
pub struct Assessment {
    before: Vec<Visit>,
    findings: Vec<Finding>,
    measured_at: DateTime<Utc>,
    fresh: bool,
    jump_kmh: Option<f64>,
}

/// An area in force that the client was in, is in or has passed through.
#[derive(Clone, Debug)]
struct Finding {
    area: Arc<CompiledArea>,
    phase: Option<Phase>,
    evidence: Evidence,
    crossed: bool,
}

/// What the position and the motion say.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Evidence {
    Inside,
    /// Between the entry boundary and the exit boundary.
    Near,
    Outside,
    Unknown,
}

/// What a trigger says, whichever it is.
#[derive(Default)]
struct Sighting {
    fix: Fix,
    velocity: Option<Velocity>,
    time: Option<DateTime<Utc>>,
    fresh: bool,
    /// Where the client was just before, if that counts for a crossing.
    came_from: Option<Spot>,
    least_speed_kmh: Option<f64>,
}

impl Sighting {
    fn new(trigger: Trigger<'_>, state: &State, now: DateTime<Utc>) -> Self {
        let unmoved = Self { least_speed_kmh: state.jump_kmh, ..Self::default() };
        match trigger {
            Trigger::Review { last: None, .. } => unmoved,
            Trigger::Review { last: Some(last), fresh_for } => {
                let age = last.time.map(|time| (now - time).to_std().unwrap_or_default());
                let fresh = age.is_some_and(|age| age <= fresh_for);
                Self { fresh, least_speed_kmh: state.jump_kmh, ..Self::of(last) }
            }
            Trigger::Report { previous: None, position } => Self::of(position),
            Trigger::Report { previous: Some(previous), position } => {
                let gap = position.time.zip(previous.time).map(|(time, before)| time - before);
                if gap.is_some_and(|gap| gap < TimeDelta::zero()) {
                    return unmoved;
                }
                let recent = gap.is_some_and(|gap| gap <= MAX_CROSSING_GAP);
                Self {
                    velocity: position.velocity.or_else(|| derive_velocity(previous, position)),
                    came_from: previous.coordinate.filter(|from| recent && from.is_valid()).map(Spot::from),
                    least_speed_kmh: least_speed_kmh(previous, position),
                    ..Self::of(position)
                }
            }
        }
    }

    fn of(position: &Position) -> Self {
        let &Position { velocity, time, .. } = position;
        Self { fix: position.into(), velocity, time, fresh: true, ..Self::default() }
    }

    fn is_implausible_for(&self, area: &CompiledArea) -> bool {
        self.least_speed_kmh
            .zip(area.options().max_plausible_speed_kmh)
            .is_some_and(|(least, most)| least > most)
    }

    fn finding(&self, area: &Arc<CompiledArea>, clues: Clues) -> Finding {
        let believed = !self.is_implausible_for(area);
        let motion = area.criteria().admits_motion(self.velocity);
        let evidence = match motion {
            _ if !believed => Evidence::Unknown,
            Some(false) => Evidence::Outside,
            Some(true) if clues.contains => Evidence::Inside,
            None if clues.contains => Evidence::Unknown,
            _ => match area.retains(&self.fix) {
                Some(true) => Evidence::Near,
                Some(false) => Evidence::Outside,
                None => Evidence::Unknown,
            },
        };
        let crossed = clues.crossed && believed && motion == Some(true);
        Finding { area: area.clone(), phase: clues.phase, evidence, crossed }
    }
}

/// Why an area is of interest.
#[derive(Clone, Copy, Default)]
struct Clues {
    phase: Option<Phase>,
    contains: bool,
    crossed: bool,
}

impl Index {
    /// The first half of an evaluation: finds the areas that matter to this client now.
    pub fn assess(
        &self,
        service: Service,
        state: &State,
        trigger: Trigger<'_>,
        now: DateTime<Utc>,
    ) -> Assessment {
        let sighting = Sighting::new(trigger, state, now);
        let mut relevant = BTreeMap::<&str, (&Arc<CompiledArea>, Clues)>::new();
        for area in self.at(service, &sighting.fix) {
            relevant.insert(area.id(), (area, Clues { contains: true, ..Clues::default() }));
        }
        if let Some((from, to)) = sighting.came_from.zip(sighting.fix.spot)
            && (to.vector - from.vector).length() <= MAX_CROSSING_M
        {
            for area in self.crossed(service, from, to) {
                relevant.entry(area.id()).or_insert((area, Clues { crossed: true, ..Clues::default() }));
            }
        }
        for visit in &state.visits {
            // An area that has been given another kind or group is a new one.
            if let Some(area) = self.get(service, &visit.area).filter(|area| subject(area) == visit.subject())
            {
                relevant.entry(area.id()).or_insert((area, Clues::default())).1.phase = Some(visit.phase);
            }
        }
        relevant.retain(|_, (area, _)| area.kind != AreaKind::Zone);
        let doubted = relevant.values().any(|(area, _)| sighting.is_implausible_for(area));
        let in_force = relevant.into_values().filter(|(area, _)| area.is_in_force(now));
        Assessment {
            before: state.visits.iter().filter(|visit| visit.has_entered()).cloned().collect(),
            findings: in_force.map(|(area, clues)| sighting.finding(area, clues)).collect(),
            measured_at: sighting.time.unwrap_or(now),
            fresh: sighting.fresh,
            jump_kmh: sighting.least_speed_kmh.filter(|_| doubted),
        }
    }
}

impl Assessment {
    /// The groups whose membership [`Assessment::decide`] may ask about, each once.
    pub fn groups(&self) -> impl Iterator<Item = &GroupId> {
        self.findings.iter().filter_map(|finding| finding.area.group()).collect::<BTreeSet<_>>().into_iter()
    }

    /// Whether [`Facts::aliases`] can make a difference.
    pub fn needs_aliases(&self) -> bool {
        self.findings.iter().any(|finding| !finding.area.criteria().aliases.is_empty())
    }

    /// Whether [`Facts::in_emergency`] can make a difference.
    pub fn needs_emergency(&self) -> bool {
        self.findings.iter().any(|finding| finding.area.criteria().in_emergency.is_some())
    }

    /// The second half of an evaluation: the client's new state, and the notices that lead to it.
    pub fn decide(&self, facts: Facts<'_>) -> Outcome {
        let before = entered(&self.before);
        let (mut visits, mut passed) = (Vec::new(), BTreeMap::new());
        for finding in &self.findings {
            let area = &*finding.area;
            if !area.criteria().admits_user(facts.aliases, facts.in_emergency)
                || area.group().is_some_and(|group| !(facts.is_member)(group))
            {
                continue;
            }
            if let Some(phase) = self.next_phase(finding, before.contains_key(&subject(area))) {
                visits.push(Visit {
                    area: area.id().into(),
                    kind: area.kind,
                    group: area.group.clone(),
                    phase,
                });
            } else if finding.crossed {
                passed.entry(subject(area)).or_insert(area.id());
            }
        }
        visits.sort_by(|a, b| (a.subject(), a.phase).cmp(&(b.subject(), b.phase)));
        let subjects = visits.chunk_by(|a, b| a.subject() == b.subject());
        let visits: Vec<_> =
            subjects.flat_map(|same| same.iter().take(MAX_VISITS_PER_SUBJECT)).cloned().collect();

        let after = entered(&visits);
        let mut notices = Vec::new();
        for (cases, sequence) in [(&before, &[false][..]), (&passed, &[true, false]), (&after, &[true])] {
            for (subject @ &(kind, group), &area) in cases {
                // The sequence must lead from what the client was last told to what is now true.
                let (was_inside, is_inside) = (before.contains_key(subject), after.contains_key(subject));
                if sequence.first() != Some(&was_inside) && sequence.last() == Some(&is_inside) {
                    let notice =
                        |&entered| Notice { kind, group: group.cloned(), entered, area: area.into() };
                    notices.extend(sequence.iter().map(notice));
                }
            }
        }
        Outcome { state: State { visits, jump_kmh: self.jump_kmh }, notices }
    }

    /// `subject_entered`: the client is already inside some area of this kind and group, so that joining
    /// another causes no notice, and needs neither a dwell time nor a fresh position.
    fn next_phase(&self, finding: &Finding, subject_entered: bool) -> Option<Phase> {
        let (options, now) = (finding.area.options(), self.measured_at);
        let has_dwelt = |since: DateTime<Utc>, dwell| (now - since).max(TimeDelta::zero()) >= dwell;
        let arriving = |since| {
            if subject_entered || has_dwelt(since, options.entry_dwell) {
                Phase::Inside
            } else {
                Phase::Arriving(since)
            }
        };
        let leaving = |since| (!has_dwelt(since, options.exit_dwell)).then_some(Phase::Leaving(since));
        match (finding.phase, finding.evidence) {
            (Some(Phase::Inside | Phase::Leaving(_)), Evidence::Inside) => Some(Phase::Inside),
            (phase, Evidence::Inside) if !self.fresh && !subject_entered => phase,
            (Some(Phase::Arriving(since)), Evidence::Inside) => Some(arriving(since)),
            (None, Evidence::Inside) => Some(arriving(now)),
            (None, Evidence::Near | Evidence::Unknown) if finding.crossed => Some(Phase::Inside),
            (Some(Phase::Leaving(_)), Evidence::Near) => Some(Phase::Inside),
            (phase, Evidence::Near | Evidence::Unknown) => phase,
            (Some(Phase::Inside), Evidence::Outside) => leaving(now),
            (Some(Phase::Leaving(since)), Evidence::Outside) => leaving(since),
            (None | Some(Phase::Arriving(_)), Evidence::Outside) => None,
        }
    }
}

fn subject(area: &CompiledArea) -> Subject<'_> {
    (area.kind, area.group())
}

/// The subjects that the client is inside, each with the first area that makes it so.
fn entered(visits: &[Visit]) -> BTreeMap<Subject<'_>, &str> {
    let mut subjects = BTreeMap::new();
    for visit in visits.iter().filter(|visit| visit.has_entered()) {
        subjects.entry(visit.subject()).or_insert(visit.area.as_str());
    }
    subjects
}
