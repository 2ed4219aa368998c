//! The requests that a client sends, as it writes them: before a core has asserted anything.

use mcalert_bodies::{Affiliation, Info, Kind, Location, PocSettings, Presence, Report, Tuple};
use mcalert_model::{ClientId, GroupId, Position, Service, UserId};
use mcalert_sip::{Part, Request};
use uuid::Uuid;

/// The Expires value with which the MC specifications ask for "until further notice".
pub const FOREVER: u32 = u32::MAX;

/// One user's client for one service.
#[derive(Clone, Debug)]
pub struct Device {
    pub service: Service,
    pub user: UserId,
    /// The public user identity, by which the core knows the device.
    pub identity: String,
    pub client_id: ClientId,
    /// The PSI of the participating function.
    pub psi: String,
}

/// What to cancel.
#[derive(Clone, Debug)]
pub struct Cancel {
    pub group: GroupId,
    /// Whose alert, if not the sender's own.
    pub owner: Option<UserId>,
    /// Also end the group's in-progress emergency.
    pub group_emergency: bool,
}

impl Cancel {
    pub fn own(group: &GroupId) -> Self {
        Self { group: group.clone(), owner: None, group_emergency: false }
    }

    pub fn of(owner: &UserId, group: &GroupId) -> Self {
        Self { owner: Some(owner.clone()), ..Self::own(group) }
    }

    #[must_use]
    pub fn with_group_emergency(self) -> Self {
        Self { group_emergency: true, ..self }
    }
}

impl Device {
    /// A device with a new client ID, whose identity is the user's ID and whose PSI is the default in `domain`.
    pub fn new(service: Service, user: UserId, domain: &str) -> Self {
        let client_id = Uuid::new_v4().urn().to_string().parse().expect("a UUID URN is a valid ID");
        Self {
            service,
            identity: user.to_string(),
            user,
            client_id,
            psi: format!("sip:{service}-pf@{domain}"),
        }
    }

    /// A request to the PSI, without a body. Sending it twice is a repeat: it has its Call-ID, tag and CSeq.
    pub fn request(&self, method: &str) -> Request {
        let to = if method == "MESSAGE" { &self.psi } else { &self.identity };
        self.start(method, &self.psi, to).with_header("P-Preferred-Service", self.service.icsi())
    }

    fn start(&self, method: &str, uri: &str, to: &str) -> Request {
        Request::new(method, uri)
            .with_header("From", format_args!("<{}>;tag={:x}", self.identity, rand::random::<u32>()))
            .with_header("To", format_args!("<{to}>"))
            .with_header("Call-ID", Uuid::new_v4().simple())
            .with_header("CSeq", format_args!("1 {method}"))
    }

    /// A MESSAGE with the headers of TS 24.281 11.2.1.1.
    pub fn message(&self, parts: &[Part]) -> Request {
        let icsi = self.service.icsi().replace(':', "%3A");
        let accept = format!("*;+g.3gpp.icsi-ref=\"{icsi}\";require;explicit");
        self.request("MESSAGE").with_header("Accept-Contact", accept).with_parts(parts)
    }

    pub fn publish(&self, event: &str, expires: u32, parts: &[Part]) -> Request {
        self.request("PUBLISH").with_header("Event", event).with_header("Expires", expires).with_parts(parts)
    }

    pub fn info_part(&self, info: &Info) -> Part {
        Part::new(Kind::Info(self.service).content_type(), info.to_xml(self.service))
    }

    pub fn location_part(&self, location: impl Into<Location>) -> Part {
        Part::new(Kind::Location(Some(self.service)).content_type(), location.into().to_xml(self.service))
    }

    /// An info body about a user or group, from this client.
    pub fn about(&self, subject: impl ToString) -> Info {
        Info {
            request_uri: Some(subject.to_string()),
            client_id: Some(self.client_id.clone()),
            ..Info::default()
        }
    }

    fn credentials(&self, token: &str) -> Part {
        let client_id = Some(self.client_id.clone());
        self.info_part(&Info { access_token: Some(token.into()), client_id, ..Info::default() })
    }

    pub fn settings_part(&self) -> Part {
        let settings = PocSettings { client_id: Some(self.client_id.clone()), ..PocSettings::default() };
        Part::new(Kind::Settings.content_type(), settings.to_xml(self.service))
    }

    /// Service authorisation by PUBLISH.
    pub fn authorisation(&self, token: &str) -> Request {
        self.publish("poc-settings", FOREVER, &[self.credentials(token), self.settings_part()])
    }

    /// The device's own REGISTER, for the domain of the PSI. With a token it asks for service authorisation.
    pub fn register(&self, contact: &str, expires: u32, token: Option<&str>) -> Request {
        let domain = self.psi.rsplit(['@', ':']).next().unwrap_or_default();
        let parts = Vec::from_iter(token.map(|token| self.credentials(token)));
        self.start("REGISTER", &format!("sip:{domain}"), &self.identity)
            .with_header("Contact", format_args!("<{contact}>;+g.3gpp.{}", self.service))
            .with_header("Expires", expires)
            .with_parts(&parts)
    }

    pub fn log_off(&self) -> Request {
        self.publish("poc-settings", 0, &[self.info_part(&self.about(&self.user))])
    }

    /// Publishes the whole set of groups that this client wants.
    pub fn affiliation<'a>(&self, groups: impl IntoIterator<Item = &'a GroupId>) -> Request {
        let wanted = |group: &GroupId| Affiliation { group: Some(group.clone()), ..Affiliation::default() };
        let affiliations: Vec<_> = groups.into_iter().map(wanted).collect();
        let expires = if affiliations.is_empty() { 0 } else { FOREVER };
        let presence = Presence {
            entity: self.user.to_string(),
            tuples: vec![Tuple { id: self.client_id.to_string(), affiliations, ..Tuple::default() }],
            p_id: Some(format!("{:x}", rand::random::<u32>())),
            ..Presence::default()
        };
        let info = Info { request_uri: Some(self.user.to_string()), ..Info::default() };
        let presence = Part::new(Kind::Presence.content_type(), presence.to_xml(self.service));
        self.publish("presence", expires, &[self.info_part(&info), presence])
    }

    /// An alert. Its report is empty while the client does not know where it is.
    pub fn raise(&self, group: &GroupId, position: &Position) -> Request {
        let info = Info { alert: Some(true), ..self.about(group) };
        let report = Report { emergency: true, position: position.clone(), ..Report::default() };
        self.message(&[self.info_part(&info), self.location_part(report)])
    }

    pub fn cancel(&self, cancel: &Cancel) -> Request {
        self.message(&[self.info_part(&Info {
            alert: Some(false),
            originated_by: cancel.owner.clone(),
            emergency: cancel.group_emergency.then_some(false),
            ..self.about(&cancel.group)
        })])
    }

    /// A location report, as the only body.
    pub fn report(&self, report: Report) -> Request {
        self.message(&[self.location_part(report)])
    }
}
