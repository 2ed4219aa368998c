//! The location body (TS 24.379 F.3; the other services rename two of its elements).

mod area;
mod configuration;
mod position;
mod trigger;

use mcalert_model::{AliasId, Position, Service, UserId};

use crate::{
    BodyError,
    info::LOCATION_OF_ALIAS,
    names::Names,
    value,
    xml::{Element, Writer},
};
pub use area::{Area, EllipsoidArc};
pub use configuration::{Configuration, Items, Scope};
pub use trigger::{Condition, Signal, Trigger, Zone};

/// Release 17 allows only one of the three in a body.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Location {
    pub report: Option<Report>,
    pub request: Option<LocationRequest>,
    pub configuration: Option<Configuration>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub emergency: bool,
    /// The ID of the request that this answers.
    pub report_id: Option<String>,
    pub trigger_ids: Vec<String>,
    /// Whose position this is, when it is passed on to another user.
    pub reporting_user: Option<UserId>,
    pub alias: Option<AliasId>,
    pub position: Position,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocationRequest {
    /// The schema requires it, so `None` is written as an empty ID.
    pub request_id: Option<String>,
    /// Ask the client even if a stored report is fresh.
    pub refresh: bool,
    /// `location-of-functional-alias-URI` inside the request. The schemas put it in the info body,
    /// so a reader needs [`Info::location_of_alias`](crate::Info::location_of_alias) as well.
    pub alias: Option<AliasId>,
    pub filter: Option<LocationFilter>,
}

/// Limits the answers to the clients inside, or outside, a named area.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocationFilter {
    pub area: String,
    pub inside: bool,
}

impl Location {
    /// Of several reports, the newest that places the client is kept. A faulty request or
    /// configuration is an error, except beside a report, which may belong to an alert.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let root = value::root(bytes, "location-info")?;
        let reports = root.children("Report").map(Report::read);
        let report = reports.max_by_key(|report| (report.position.is_usable(), report.position.time));
        let request = root.child("Request").map(LocationRequest::read).transpose();
        let configuration = root.child("Configuration").map(Configuration::read).transpose();
        Ok(match report {
            Some(_) => Self {
                report,
                request: request.unwrap_or(None),
                configuration: configuration.unwrap_or(None),
            },
            None => Self { report, request: request?, configuration: configuration? },
        })
    }

    pub fn to_xml(&self, service: Service) -> String {
        let names = Names::of(service);
        Writer::document("location-info", &[("xmlns", Some(names.location_namespace))], |w| {
            self.configuration.iter().for_each(|configuration| configuration.write(w, names));
            self.request.iter().for_each(|request| request.write(w, names));
            self.report.iter().for_each(|report| report.write(w, names));
        })
    }
}

impl From<Report> for Location {
    fn from(report: Report) -> Self {
        Self { report: Some(report), ..Self::default() }
    }
}

impl From<LocationRequest> for Location {
    fn from(request: LocationRequest) -> Self {
        Self { request: Some(request), ..Self::default() }
    }
}

impl From<Configuration> for Location {
    fn from(configuration: Configuration) -> Self {
        Self { configuration: Some(configuration), ..Self::default() }
    }
}

impl Report {
    fn read(report: &Element) -> Self {
        let current = report.child("CurrentLocation").unwrap_or(report);
        Self {
            emergency: report
                .attribute("ReportType")
                .is_some_and(|kind| kind.eq_ignore_ascii_case("Emergency")),
            report_id: value::attribute(report, "ReportID"),
            trigger_ids: report.children("TriggerId").filter_map(value::parsed).collect(),
            reporting_user: Names::ALL.iter().find_map(|names| value::extension(report, names.reporting_uri)),
            alias: value::extension(current, "FunctionalAlias"),
            position: position::read(current),
        }
    }

    fn write(&self, w: &mut Writer, names: &Names) {
        let kind = if self.emergency { "Emergency" } else { "NonEmergency" };
        w.element("Report", &[("ReportType", Some(kind)), ("ReportID", self.report_id.as_deref())], |w| {
            self.trigger_ids.iter().for_each(|id| w.plain("TriggerId", Some(id)));
            w.plain(names.reporting_uri, self.reporting_user.as_ref());
            w.element("CurrentLocation", &[], |w| position::write(w, &self.position, self.alias.as_ref()));
        });
    }
}

impl LocationRequest {
    /// An unreadable filter is an error: without it, more positions would be disclosed than asked for.
    fn read(request: &Element) -> Result<Self, BodyError> {
        let filter = value::extended(request, "LocationFilter").next().map(|filter| {
            value::child(filter, "AreaIdentifier")
                .zip(filter.child("AreaIn").and_then(value::flag))
                .map(|(area, inside)| LocationFilter { area, inside })
                .ok_or_else(|| value::fault("LocationFilter", filter, "needs AreaIdentifier and AreaIn"))
        });
        Ok(Self {
            request_id: value::attribute(request, "RequestId"),
            refresh: request.attribute("refresh").and_then(value::boolean) == Some(true),
            alias: value::extension(request, LOCATION_OF_ALIAS),
            filter: filter.transpose()?,
        })
    }

    fn write(&self, w: &mut Writer, names: &Names) {
        let id = self.request_id.as_deref().unwrap_or_default();
        w.element("Request", &[("RequestId", Some(id)), ("refresh", self.refresh.then_some("true"))], |w| {
            w.group("anyExt", |w| {
                if let Some(filter) = &self.filter {
                    w.group("LocationFilter", |w| {
                        w.plain("AreaIdentifier", Some(&filter.area));
                        w.plain("AreaIn", Some(filter.inside));
                    });
                }
                if let Some(alias) = &self.alias {
                    let attributes = [("xmlns", Some(names.info_namespace)), ("type", Some("Normal"))];
                    w.element(LOCATION_OF_ALIAS, &attributes, |w| w.plain(names.uri, Some(alias)));
                }
            });
        });
    }
}
