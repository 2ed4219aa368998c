//! An area that has been checked, in the compact form that is held in memory.

use std::sync::Arc;

use chrono::{DateTime, TimeDelta, Utc};
use mcalert_model::{GroupId, Position, Service};

use crate::{Area, AreaKind, Bounds, Criteria, Invalid, Shape, require, shape::Fix};

const MAX_MARGIN_M: f64 = 1_000_000.0;

/// A valid area.
#[derive(Clone, Debug, PartialEq)]
pub struct CompiledArea {
    pub(crate) id: Arc<str>,
    pub(crate) kind: AreaKind,
    pub(crate) group: Option<GroupId>,
    pub(crate) notify_crossing: bool,
    /// The index takes these over, so that areas which differ in nothing else are equal there.
    pub(crate) services: Services,
    shape: Shape,
    exit_margin_m: f64,
    exit_shape: Option<Box<Shape>>,
    /// Most areas have none.
    options: Option<Box<Options>>,
}

pub(crate) type Services = [bool; Service::ALL.len()];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Options {
    pub(crate) criteria: Criteria,
    pub(crate) valid_from: Option<DateTime<Utc>>,
    pub(crate) valid_until: Option<DateTime<Utc>>,
    pub(crate) entry_dwell: TimeDelta,
    pub(crate) exit_dwell: TimeDelta,
    pub(crate) max_plausible_speed_kmh: Option<f64>,
}

static NO_OPTIONS: Options = Options {
    criteria: Criteria { aliases: Vec::new(), speed_kmh: None, heading_deg: None, in_emergency: None },
    valid_from: None,
    valid_until: None,
    entry_dwell: TimeDelta::zero(),
    exit_dwell: TimeDelta::zero(),
    max_plausible_speed_kmh: None,
};

impl CompiledArea {
    pub(crate) fn new(area: &Area) -> Result<Self, Invalid> {
        require!(area.kind != AreaKind::Group || area.group.is_some(), "an area of kind group needs a group");
        require!(
            area.kind != AreaKind::Zone || (area.group.is_none() && area.criteria.is_empty()),
            "an area of kind zone takes no group and no criteria: an ad hoc alert brings its own"
        );
        let shape = Shape::new(&area.geometry, area.radius_m).map_err(|fault| fault.within("geometry"))?;
        require!(!area.notify_crossing || shape.cells().is_empty(), "notify_crossing cannot work with cells");
        let exit_shape =
            area.exit_geometry.as_ref().map(|geometry| Shape::for_exit(geometry, area.exit_radius_m));
        let exit_shape = exit_shape.transpose().map_err(|fault| fault.within("exit_geometry"))?;
        let options = Options::new(area)?;
        Ok(Self {
            id: area.id.as_str().into(),
            kind: area.kind,
            group: area.group.clone(),
            notify_crossing: area.notify_crossing,
            services: Service::ALL.map(|service| area.services.contains(&service)),
            shape,
            exit_margin_m: exit_margin_m(area)?,
            exit_shape: exit_shape.map(Box::new),
            options: (options != NO_OPTIONS).then(|| Box::new(options)),
        })
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    pub fn kind(&self) -> AreaKind {
        self.kind
    }

    pub fn group(&self) -> Option<&GroupId> {
        self.group.as_ref()
    }

    /// The shape that clients enter.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    pub fn criteria(&self) -> &Criteria {
        &self.options().criteria
    }

    /// Boxes that together hold the area out to its exit boundary.
    pub fn exit_bounds(&self) -> Vec<Bounds> {
        let mut bounds = self.shape.bounds(self.exit_margin_m);
        bounds.extend(self.exit_shape.iter().flat_map(|shape| shape.bounds(0.0)));
        bounds
    }

    /// Whether the instant is within the validity period.
    pub fn is_in_force(&self, now: DateTime<Utc>) -> bool {
        let options = self.options();
        options.valid_from.is_none_or(|from| from <= now)
            && options.valid_until.is_none_or(|until| now < until)
    }

    /// Whether the position is within the exit boundary. None if it lacks what is needed to tell.
    pub fn keeps(&self, position: &Position) -> Option<bool> {
        self.retains(&position.into())
    }

    pub(crate) fn options(&self) -> &Options {
        self.options.as_deref().unwrap_or(&NO_OPTIONS)
    }

    /// Whether the fix is within the exit boundary. None if it lacks what is needed to tell.
    pub(crate) fn retains(&self, fix: &Fix) -> Option<bool> {
        let near = self.shape.locate(fix, self.exit_margin_m);
        match self.exit_shape.as_ref().map_or(Some(false), |shape| shape.locate(fix, 0.0)) {
            Some(true) => Some(true),
            Some(false) => near,
            None => near.filter(|&near| near),
        }
    }
}

fn exit_margin_m(area: &Area) -> Result<f64, Invalid> {
    let allowed = 0.0..=MAX_MARGIN_M;
    require!(allowed.contains(&area.exit_margin_m), "exit_margin_m must be from 0 to {MAX_MARGIN_M}");
    match (&area.exit_geometry, area.exit_radius_m, area.radius_m) {
        (Some(_), ..) => Ok(0.0),
        (None, None, _) => Ok(area.exit_margin_m),
        (None, Some(_), None) => Err(Invalid("exit_radius_m needs radius_m or exit_geometry".into())),
        (None, Some(exit_m), Some(entry_m)) => {
            let margin_m = exit_m - entry_m;
            require!(
                allowed.contains(&margin_m),
                "exit_radius_m must be from radius_m to {MAX_MARGIN_M} more"
            );
            Ok(margin_m)
        }
    }
}

impl Options {
    fn new(area: &Area) -> Result<Self, Invalid> {
        let &Area { valid_from, valid_until, max_plausible_speed_kmh, .. } = area;
        let dwell = |seconds: Option<u32>| TimeDelta::seconds(seconds.unwrap_or(0).into());
        let (entry_dwell, exit_dwell) = (dwell(area.entry_dwell_s), dwell(area.exit_dwell_s));
        area.criteria.validate().map_err(|fault| fault.within("criteria"))?;
        require!(
            valid_from.zip(valid_until).is_none_or(|(from, until)| from < until),
            "valid_until must be after valid_from"
        );
        require!(
            max_plausible_speed_kmh.is_none_or(|speed| speed > 0.0 && speed.is_finite()),
            "max_plausible_speed_kmh must be above 0"
        );
        require!(
            !area.notify_crossing || entry_dwell.is_zero(),
            "notify_crossing and entry_dwell_s contradict each other"
        );
        let criteria = area.criteria.clone();
        Ok(Self { criteria, valid_from, valid_until, entry_dwell, exit_dwell, max_plausible_speed_kmh })
    }
}
