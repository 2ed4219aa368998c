//! Seeded generators of bodies in the form that reading gives, so that a round trip is exact.

use std::{fmt::Debug, str::FromStr};

use chrono::{DateTime, Utc};
use mcalert_bodies::*;
use mcalert_model::{Coordinate, Position, Service, Velocity};
use proptest::{
    prelude::RngExt,
    test_runner::{RngAlgorithm, TestRng},
};

pub(crate) struct Random(TestRng);

/// Declares `Body`, which lets one test cover every kind.
macro_rules! bodies {
    ($($kind:ident: $make:ident),+) => {
        #[derive(Debug, PartialEq)]
        pub(crate) enum Body {
            $($kind(Box<$kind>)),+
        }

        impl Body {
            pub(crate) fn to_xml(&self, service: Service) -> String {
                match self {
                    $(Self::$kind(body) => body.to_xml(service)),+
                }
            }

            /// Reads a body of the same kind.
            pub(crate) fn parse_like(&self, bytes: &[u8]) -> Result<Self, BodyError> {
                match self {
                    $(Self::$kind(_) => $kind::parse(bytes).map(Box::new).map(Self::$kind)),+
                }
            }
        }

        impl Random {
            /// This many bodies of each kind for each service.
            pub(crate) fn bodies(&mut self, count: usize) -> Vec<(Service, Body)> {
                let services = Service::ALL.repeat(count).into_iter();
                services.flat_map(|s| [$((s, Body::$kind(Box::new(self.$make(s))))),+]).collect()
            }
        }
    };
}

bodies!(Info: info, Location: location, Presence: presence, PocSettings: settings,
    AffiliationCommand: command, ResourceList: list, Filter: filter);

impl Random {
    pub(crate) fn new(seed: u8) -> Self {
        Self(TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]))
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        self.0.random_range(0..bound)
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    fn flag(&mut self) -> bool {
        self.0.random()
    }

    fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.flag().then(|| make(self))
    }

    fn several<T>(&mut self, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.below(4)).map(|_| make(self)).collect()
    }

    fn text(&mut self) -> String {
        let pieces = ["&", "<", "]]>", "\"", "'", " ", "\t", "\r\n", "ü", "🚒", "&amp;", "<!--", "@id"];
        format!("a{}z", self.several(|r| r.pick(&pieces)).concat())
    }

    fn id<T: FromStr<Err: Debug>>(&mut self) -> T {
        let stem = self.pick(&["sip:a&b@example.org", "tel:+1555", "urn:uuid:0-1", "client-", "sip:o'süd@h"]);
        format!("{stem}{}", self.below(1000)).parse().unwrap()
    }

    fn time(&mut self) -> DateTime<Utc> {
        DateTime::from_timestamp_millis(self.0.random_range(0..7_000_000_000_000)).unwrap()
    }

    fn network_id(&mut self, bits: usize) -> String {
        (0..bits).fold(format!("{:06}", self.below(1_000_000)), |id, _| id + self.pick(&["0", "1"]))
    }

    fn point(&mut self) -> Coordinate {
        coordinates::decode(self.below(1 << 24) as u32, self.below(1 << 24) as u32).unwrap()
    }

    fn info(&mut self, _: Service) -> Info {
        let request_types = ["functional-alias-status-determination", "fa-group-binding-req", "other"];
        Info {
            access_token: self.maybe(Self::text).map(Token::new),
            request_uri: self.maybe(Self::id),
            calling_user: self.maybe(Self::id),
            calling_group: self.maybe(Self::id),
            client_id: self.maybe(Self::id),
            alert: self.maybe(Self::flag),
            emergency: self.maybe(Self::flag),
            alert_received: self.maybe(Self::flag),
            emergency_received: self.maybe(Self::flag),
            organization: self.maybe(Self::text),
            originated_by: self.maybe(Self::id),
            associated_group: self.maybe(Self::id),
            multiple_devices: self.maybe(Self::flag),
            alert_area: self.maybe(Self::flag),
            group_area: self.maybe(Self::flag),
            functional_alias: self.maybe(Self::id),
            location_of_alias: self.maybe(Self::id),
            request_type: self.maybe(|r| r.pick(&request_types).into()),
            adhoc_alert: self.maybe(Self::flag),
            adhoc_alert_received: self.maybe(Self::flag),
            adhoc_criteria: self.maybe(Self::text),
            priority: self.maybe(|r| r.0.random()),
            unverified: self.flag(),
            plain_associated_group: false,
        }
    }

    fn location(&mut self, _: Service) -> Location {
        Location {
            report: self.maybe(|r| Report {
                emergency: r.flag(),
                report_id: r.maybe(Self::text),
                trigger_ids: r.several(Self::text),
                reporting_user: r.maybe(Self::id),
                alias: r.maybe(Self::id),
                position: r.position(),
            }),
            request: self.maybe(|r| LocationRequest {
                request_id: r.maybe(Self::text),
                refresh: r.flag(),
                alias: r.maybe(Self::id),
                filter: r.maybe(|r| LocationFilter { area: r.text(), inside: r.flag() }),
            }),
            configuration: self.maybe(|r| Configuration {
                scope: r.pick(Scope::ALL),
                items: r.maybe(Self::items),
                emergency_items: r.maybe(Self::items),
                triggers: r.triggers(),
                emergency_triggers: r.maybe(Self::triggers).unwrap_or_default(),
            }),
        }
    }

    fn position(&mut self) -> Position {
        let coordinate = self.maybe(Self::point);
        let mut with_point = |value| coordinate.and(self.maybe(|_| value));
        Position {
            coordinate,
            altitude_m: with_point(-412.0),
            // Other codes stand for inexact numbers; the location tests cover them.
            accuracy_m: with_point(0.0),
            vertical_accuracy_m: with_point(0.0),
            velocity: self
                .maybe(|r| Velocity { speed_kmh: r.below(65_536) as f64, heading_deg: r.below(360) as f64 }),
            serving_cell: self.pick(&[None, Some(28), Some(36)]).map(|bits| self.network_id(bits)),
            neighbouring_cells: [28, 36].map(|bits| self.several(|r| r.network_id(bits))).concat(),
            time: self.maybe(Self::time),
        }
    }

    fn items(&mut self) -> Items {
        Items {
            serving_cell: self.flag(),
            neighbouring_cells: self.flag(),
            mbms_service_area: self.flag(),
            mbsfn_area: self.flag(),
            coordinate: self.flag(),
            serving_nr_cell: self.flag(),
            neighbouring_nr_cells: self.flag(),
            mbs_area: self.flag(),
            velocity: self.flag(),
            min_interval_s: self.0.random_range(1..100),
        }
    }

    fn area(&mut self) -> Area {
        let arc = self.maybe(|r| EllipsoidArc {
            center: r.point(),
            radius: r.0.random(),
            offset_angle: r.0.random(),
            included_angle: r.0.random(),
        });
        let corners = if arc.is_some() { self.pick(&[0, 4]) } else { self.pick(&[3, 15]) };
        Area {
            polygon: (0..corners).map(|_| self.point()).collect(),
            arc,
            inner_border_m: self.maybe(|r| r.below(128) as u8),
            outer_border_m: self.maybe(|r| r.below(128) as u8),
        }
    }

    /// Sorted by ID, since writing puts them in the schema's order.
    fn triggers(&mut self) -> Vec<Trigger> {
        let mut all = vec![
            Condition::Period { seconds: self.0.random_range(1..1000) },
            Condition::Distance { metres: self.0.random_range(1..1000) },
            Condition::AreaChange,
            Condition::EnterArea(self.area()),
            Condition::ExitArea(self.area()),
            Condition::RatChange,
        ];
        all.extend(Signal::ALL.iter().copied().map(Condition::Signalling));
        for &zone in Zone::ALL {
            let id = match zone {
                Zone::Cell => self.network_id(28),
                Zone::NrCell => self.network_id(36),
                Zone::TrackingArea => self.network_id(16),
                Zone::Plmn => self.network_id(0),
                Zone::NrTrackingArea | Zone::MbsArea => "00a1FF".into(),
                Zone::MbmsServiceArea => "65535".into(),
                Zone::MbsfnArea => "255".into(),
            };
            all.extend((zone != Zone::NrCell).then_some(Condition::Change(zone)));
            all.extend(
                [Condition::Enter, Condition::Exit].repeat(2).iter().map(|make| make(zone, id.clone())),
            );
        }
        let numbered = all.into_iter().enumerate();
        numbered
            .filter_map(|(n, condition)| {
                self.maybe(|r| Trigger { id: format!("{n:02}{}", r.text()), condition })
            })
            .collect()
    }

    fn presence(&mut self, _: Service) -> Presence {
        let about_aliases = self.flag();
        let affiliation = |r: &mut Self| Affiliation {
            group: r.maybe(Self::id),
            client: r.maybe(Self::id),
            status: r.maybe(|r| r.pick(AffiliationStatus::ALL)),
            expires: r.maybe(Self::time),
        };
        let alias = |r: &mut Self| Alias {
            id: r.maybe(Self::id),
            user: r.maybe(Self::id),
            status: r.maybe(|r| r.pick(AliasStatus::ALL)),
            expires: r.maybe(Self::time),
        };
        Presence {
            entity: self.id(),
            tuples: self.several(|r| match about_aliases {
                true => Tuple { id: r.text(), aliases: r.several(alias), ..Tuple::default() },
                false => Tuple { id: r.text(), affiliations: r.several(affiliation), ..Tuple::default() },
            }),
            p_id: self.maybe(Self::text).filter(|_| !about_aliases),
            p_id_fa: self.maybe(Self::text).filter(|_| about_aliases),
            take_over: about_aliases && self.flag(),
            about_aliases,
        }
    }

    fn settings(&mut self, service: Service) -> PocSettings {
        PocSettings {
            client_id: self.maybe(Self::id),
            answer_mode: self.maybe(|r| r.pick(AnswerMode::ALL)).filter(|_| service != Service::Mcdata),
            profile_index: self.maybe(|r| r.0.random()),
            multiplex: self.maybe(Self::flag),
        }
    }

    fn command(&mut self, _: Service) -> AffiliationCommand {
        AffiliationCommand { affiliate: self.several(Self::id), deaffiliate: self.several(Self::id) }
    }

    fn list(&mut self, _: Service) -> ResourceList {
        ResourceList { entries: self.several(Self::id) }
    }

    fn filter(&mut self, _: Service) -> Filter {
        Filter { tuple_ids: self.several(Self::text) }
    }
}
