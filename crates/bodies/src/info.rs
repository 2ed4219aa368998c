//! The info body: TS 24.379 F.1, TS 24.281 F.1 and TS 24.282 D.1.

use std::{fmt, str::FromStr};

use mcalert_model::{AliasId, ClientId, GroupId, Service, UserId};

use crate::{
    BodyError,
    names::Names,
    value,
    xml::{Element, Writer},
};

/// The namespace of this product's own extension elements.
const OWN_NAMESPACE: &str = "urn:mcalert:info:1.0";

/// The schemas' closed lists for `request-type`. MCData has none.
const REQUEST_TYPES: [&[&str]; 3] = [
    &[
        "fa-group-binding-req",
        "forward-private-call-request",
        "forward-private-call-settings-request",
        "forward-private-call-settings-response",
        "functional-alias-status-determination",
        "group-selection-change-request",
        "private-call-call-back-cancel-request",
        "private-call-call-back-request",
        "remotely-initiated-group-call-request",
        "remotely-initiated-private-call-request",
        "transfer-private-call-request",
    ],
    &["fa-group-binding-req", "group-selection-change-request"],
    &[],
];

pub(crate) const LOCATION_OF_ALIAS: &str = "location-of-functional-alias-URI";

const CRITERIA: [&str; 3] =
    ["call-participants-criterias", "call-participants-criteria", "comn-participants-criteria"];

/// An access token. It has no `Display`, and its `Debug` hides it.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(String);

impl Token {
    pub fn new(token: impl Into<String>) -> Self {
        Self(token.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<String> for Token {
    fn from(token: String) -> Self {
        Self(token)
    }
}

impl From<&str> for Token {
    fn from(token: &str) -> Self {
        Self::new(token)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(redacted)")
    }
}

/// Who a request is from and for, and what it indicates.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Info {
    pub access_token: Option<Token>,
    /// A user or a group, as written.
    pub request_uri: Option<String>,
    pub calling_user: Option<UserId>,
    pub calling_group: Option<GroupId>,
    pub client_id: Option<ClientId>,
    pub alert: Option<bool>,
    pub emergency: Option<bool>,
    pub alert_received: Option<bool>,
    pub emergency_received: Option<bool>,
    pub organization: Option<String>,
    /// Whose alert a cancel is for.
    pub originated_by: Option<UserId>,
    pub associated_group: Option<GroupId>,
    pub multiple_devices: Option<bool>,
    /// Entry into (true) or exit from (false) an emergency alert area.
    pub alert_area: Option<bool>,
    /// Entry into (true) or exit from (false) a group's area.
    pub group_area: Option<bool>,
    pub functional_alias: Option<AliasId>,
    /// `location-of-functional-alias-URI`: the alias whose holders a location request is for.
    pub location_of_alias: Option<AliasId>,
    pub request_type: Option<String>,
    pub adhoc_alert: Option<bool>,
    pub adhoc_alert_received: Option<bool>,
    pub adhoc_criteria: Option<String>,
    pub priority: Option<u64>,
    /// Our own extension: the sender of this alert was not authorised.
    pub unverified: bool,
    /// Writes the MCPTT `associated-group-id` unwrapped, as Release 17 has it. Reading leaves it false.
    pub plain_associated_group: bool,
}

impl Info {
    /// An unreadable element is dropped, unless that would change what a request asks for: an
    /// unreadable alert indication, or the `originated-by` of a cancel, is an error.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let root = value::in_clear(bytes)?;
        if !Names::ALL.iter().any(|names| root.is(names.info_root)) {
            return Err(BodyError::Root { expected: "mcpttinfo, mcvideoinfo or mcdatainfo" });
        }
        let mut params = Params::default();
        params.collect(&root);
        let info = Self {
            access_token: params.value("access-token").map(Token),
            request_uri: params.value("request-uri"),
            calling_user: params.value("calling-user-id"),
            calling_group: params.value("calling-group-id"),
            client_id: params.value("client-id"),
            alert: params.flag("alert-ind"),
            emergency: params.flag("emergency-ind"),
            alert_received: params.flag("alert-ind-rcvd"),
            emergency_received: params.flag("emergency-ind-rcvd"),
            organization: params.value("mc-org"),
            originated_by: params.value("originated-by"),
            associated_group: params.value("associated-group-id"),
            multiple_devices: params.flag("multiple-devices-ind"),
            alert_area: params.flag("emergency-alert-area-ind"),
            group_area: params.flag("group-geo-area-ind"),
            functional_alias: params.value("functional-alias-URI"),
            location_of_alias: params.value(LOCATION_OF_ALIAS),
            request_type: params.value("request-type").or_else(|| params.value("req-type")),
            adhoc_alert: params.flag("adhoc-alert-ind"),
            adhoc_alert_received: params.flag("adhoc-alert-ind-rcvd"),
            adhoc_criteria: CRITERIA.iter().find_map(|name| params.value(name)),
            priority: params.value("user-requested-priority"),
            unverified: params.flag("unverified") == Some(true),
            plain_associated_group: false,
        };
        if info.alert != Some(true) && info.adhoc_alert != Some(true) {
            params.check_meaning()?;
        }
        Ok(info)
    }

    pub fn to_xml(&self, service: Service) -> String {
        let names = Names::of(service);
        let priority = self.priority.map(|priority| priority.to_string());
        let rows = self.rows(service, priority.as_deref());
        let write = |w: &mut Writer, wanted| {
            for &(name, form, places, value) in &rows {
                let (Some(value), true) = (value, service.pick(places) == wanted) else { continue };
                let name = name.replace("{s}", service.name());
                match form {
                    Form::Plain => w.plain(&name, Some(value)),
                    Form::Uri => w.wrapped(&name, names.uri, Some(value)),
                    Form::Text => w.wrapped(&name, names.string, Some(value)),
                    Form::Boolean => w.wrapped(&name, names.boolean, Some(value)),
                }
            }
        };
        Writer::document(names.info_root, &[("xmlns", Some(names.info_namespace))], |w| {
            w.element(names.params, &[], |w| {
                write(w, Place::Main);
                w.group("anyExt", |w| {
                    write(w, Place::Ext);
                    if self.unverified {
                        w.element("unverified", &[("xmlns", Some(OWN_NAMESPACE))], |w| w.text("true"));
                    }
                });
            });
        })
    }

    /// The elements in the schemas' order, with what differs between the services.
    fn rows<'a>(&'a self, service: Service, priority: Option<&'a str>) -> [Row<'a>; 22] {
        use Form::{Boolean, Plain, Text, Uri};
        use Place::{Ext, Main};
        const MAIN: [Place; 3] = [Main; 3];
        const EXT: [Place; 3] = [Ext; 3];
        const DATA_EXT: [Place; 3] = [Main, Main, Ext];

        let word = |flag: Option<bool>| flag.map(|flag| if flag { "true" } else { "false" });
        let indication = service.pick([Boolean, Boolean, Plain]);
        let group = service.pick([if self.plain_associated_group { Plain } else { Uri }, Plain, Plain]);
        let request = self.request_type.as_deref();
        // Release 18 added `req-type` for the values that the closed lists lack.
        let listed = request.is_some_and(|request| service.pick(REQUEST_TYPES).contains(&request));
        let (request_name, request_form) =
            if listed || service == Service::Mcdata { ("request-type", Plain) } else { ("req-type", Text) };
        [
            ("{s}-access-token", Text, MAIN, self.access_token.as_ref().map(Token::as_str)),
            (request_name, request_form, [Ext, Ext, Main], request),
            ("{s}-request-uri", Uri, MAIN, self.request_uri.as_deref()),
            ("{s}-calling-user-id", Uri, MAIN, self.calling_user.as_ref().map(UserId::as_str)),
            ("{s}-calling-group-id", Uri, MAIN, self.calling_group.as_ref().map(GroupId::as_str)),
            ("emergency-ind", indication, DATA_EXT, word(self.emergency)),
            ("alert-ind", Boolean, MAIN, word(self.alert)),
            ("mc-org", Plain, DATA_EXT, self.organization.as_deref()),
            ("associated-group-id", group, DATA_EXT, self.associated_group.as_ref().map(GroupId::as_str)),
            ("originated-by", Uri, MAIN, self.originated_by.as_ref().map(UserId::as_str)),
            ("{s}-client-id", Text, MAIN, self.client_id.as_ref().map(ClientId::as_str)),
            ("alert-ind-rcvd", indication, DATA_EXT, word(self.alert_received)),
            ("multiple-devices-ind", Boolean, [Ext, Main, Ext], word(self.multiple_devices)),
            // MCVideo does not define it. Local choice: the MCPTT form.
            ("emergency-ind-rcvd", indication, EXT, word(self.emergency_received)),
            ("emergency-alert-area-ind", Plain, EXT, word(self.alert_area)),
            ("group-geo-area-ind", Plain, EXT, word(self.group_area)),
            ("functional-alias-URI", Uri, EXT, self.functional_alias.as_ref().map(AliasId::as_str)),
            (LOCATION_OF_ALIAS, Uri, EXT, self.location_of_alias.as_ref().map(AliasId::as_str)),
            ("user-requested-priority", Plain, EXT, priority),
            ("adhoc-alert-ind", Plain, EXT, word(self.adhoc_alert)),
            ("adhoc-alert-ind-rcvd", Plain, EXT, word(self.adhoc_alert_received)),
            (service.pick(CRITERIA), Plain, EXT, self.adhoc_criteria.as_deref()),
        ]
    }
}

/// Name, form, place in each service, and value.
type Row<'a> = (&'static str, Form, [Place; 3], Option<&'a str>);

/// Text directly in the element, or in the child that names its type.
#[derive(Clone, Copy)]
enum Form {
    Plain,
    Uri,
    Text,
    Boolean,
}

/// Directly in the parameters, or in their `anyExt`.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Main,
    Ext,
}

/// The parameters wherever a peer put them, each under its name without the service's prefix.
#[derive(Default)]
struct Params<'a>(Vec<(&'a str, &'a Element)>);

impl<'a> Params<'a> {
    fn collect(&mut self, parent: &'a Element) {
        for element in parent.elements() {
            let name = match element.name().split_once('-') {
                Some((prefix, rest))
                    if Service::ALL.iter().any(|s| s.name().eq_ignore_ascii_case(prefix)) =>
                {
                    rest
                }
                _ => element.name(),
            };
            if name.eq_ignore_ascii_case("Params") || element.is("anyExt") {
                self.collect(element);
            } else {
                self.0.push((name, element));
            }
        }
    }

    fn named(&self, name: &str) -> impl Iterator<Item = &'a Element> {
        self.0.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name)).map(|&(_, element)| element)
    }

    fn value<T: FromStr>(&self, name: &str) -> Option<T> {
        self.named(name).find_map(value::parsed)
    }

    /// Where an indication is repeated, true wins: a false alarm costs less than a lost one.
    fn flag(&self, name: &str) -> Option<bool> {
        self.named(name).filter_map(value::flag).max()
    }

    /// Dropping these would turn an alert into a mere report, or the cancel of another user's
    /// alert into that of the sender's own.
    fn check_meaning(&self) -> Result<(), BodyError> {
        for name in ["alert-ind", "adhoc-alert-ind"] {
            if let Some(element) = self.named(name).find(|element| value::flag(element).is_none()) {
                return Err(value::fault(name, element, "is neither true nor false"));
            }
        }
        let unusable =
            |element: &&Element| value::text(element).is_some_and(|id| UserId::from_str(id).is_err());
        match self.named("originated-by").find(unusable) {
            Some(element) => Err(value::fault("originated-by", element, "is not a usable ID")),
            None => Ok(()),
        }
    }
}
