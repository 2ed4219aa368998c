//! Where to look for the clients that criteria may select, in terms that the database has indexes for.

use mcalert_areas::{AliasPattern, Bounds, Cell};
use mcalert_model::{GroupId, UserId};

use crate::{
    selector::Test,
    term::{Expr, Trait},
};

const KM_PER_DEGREE: f64 = 111.0;

/// The union of these holds every client that is wanted, and perhaps others.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sources {
    pub boxes: Vec<Bounds>,
    pub cells: Vec<Cell>,
    pub aliases: Vec<AliasPattern>,
    pub members_of: Vec<GroupId>,
    pub affiliated_to: Vec<GroupId>,
    pub users: Vec<UserId>,
}

impl Sources {
    /// Whether no client can be found at all.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// None if it would take a walk over all clients.
    pub(crate) fn of(expr: &Expr<Test>) -> Option<Self> {
        match expr {
            Expr::All(parts) => {
                parts.iter().filter_map(Self::of).min_by(|a, b| a.size().total_cmp(&b.size()))
            }
            Expr::Any(parts) => parts.iter().try_fold(Self::default(), |mut all, part| {
                all.add(Self::of(part)?);
                Some(all)
            }),
            Expr::Is(Test::In(place)) => {
                let shape = place.shape();
                Some(Self { boxes: shape.bounds(0.0), cells: shape.cells().to_vec(), ..Self::default() })
            }
            Expr::Is(Test::Trait(label)) => Self::of_trait(label),
            Expr::Not(_) | Expr::Is(Test::Course { .. }) => None,
        }
    }

    pub(crate) fn of_trait(label: &Trait) -> Option<Self> {
        let mut sources = Self::default();
        match label.clone() {
            Trait::Alias(pattern) => sources.aliases.push(pattern),
            Trait::Member(group) => sources.members_of.push(group),
            Trait::Affiliated(group) => sources.affiliated_to.push(group),
            Trait::User(user) => sources.users.push(user),
            Trait::Speed(_) | Trait::Heading(_) => return None,
        }
        Some(sources)
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.boxes.extend(other.boxes);
        self.cells.extend(other.cells);
        self.aliases.extend(other.aliases);
        self.members_of.extend(other.members_of);
        self.affiliated_to.extend(other.affiliated_to);
        self.users.extend(other.users);
    }

    /// A guess at the number of clients, at one to the square kilometre. It only chooses the index.
    fn size(&self) -> f64 {
        let square_km = |Bounds { south, north, west, east }: &Bounds| {
            (north - south)
                * (east - west)
                * ((north + south) / 2.0).to_radians().cos()
                * KM_PER_DEGREE.powi(2)
        };
        let holders = |pattern: &AliasPattern| if pattern.as_str().contains('*') { 2000 } else { 1 };
        let groups = self.members_of.len() + self.affiliated_to.len();
        let listed = self.aliases.iter().map(holders).sum::<usize>() + self.users.len() + groups * 500;
        self.boxes.iter().map(square_km).sum::<f64>() + (listed + self.cells.len() * 10) as f64
    }
}
