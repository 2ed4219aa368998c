//! Subscriptions, functional aliases, and the affiliation of other users.

use mcalert_bodies::{Affiliation, AffiliationCommand, Alias, Filter, Info, Kind, Presence, Tuple};
use mcalert_model::{AliasId, ClientId, GroupId, UserId};
use mcalert_sip::{Part, Request, Response};

use crate::{Client, Device, FOREVER, Outcome};

/// What of a user's state to subscribe to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Affiliations,
    Aliases,
    Settings,
}

/// The subscriber's side of a dialog.
#[derive(Clone, Debug)]
pub struct Subscription {
    first: Request,
    accepted: Response,
    cseq: u32,
}

impl Subscription {
    /// The dialog that a SUBSCRIBE and its 2xx make.
    pub fn new(first: Request, accepted: Response) -> Self {
        Self { cseq: first.cseq().unwrap_or_default(), first, accepted }
    }

    /// Whether a NOTIFY is in this dialog.
    pub fn has(&self, notify: &Request) -> bool {
        notify.call_id() == self.first.call_id()
            && notify.to_tag() == self.first.from_tag()
            && notify.from_tag() == self.accepted.to_tag()
    }

    /// The next SUBSCRIBE in the dialog. 0 seconds end the subscription.
    pub fn renewal(&mut self, seconds: u32) -> Request {
        self.cseq += 1;
        let target = self.accepted.addresses("Contact").pop().unwrap_or_else(|| self.first.uri().to_owned());
        let kept = ["From", "Call-ID", "Contact", "Event"].map(|name| (name, self.first.header(name)));
        let headers = kept.into_iter().chain([("To", self.accepted.header("To"))]);
        headers
            .filter_map(|(name, value)| Some((name, value?)))
            .fold(Request::new("SUBSCRIBE", target), |request, (name, value)| {
                request.with_header(name, value)
            })
            .with_header("CSeq", format_args!("{} SUBSCRIBE", self.cseq))
            .with_header("Expires", seconds)
    }
}

impl Device {
    /// A SUBSCRIBE to a user's state, or only to that of the clients in `only`. 0 seconds fetch it once.
    pub fn subscription(&self, topic: Topic, user: &UserId, seconds: u32, only: &[&ClientId]) -> Request {
        let request_type =
            (topic == Topic::Aliases).then(|| "functional-alias-status-determination".to_owned());
        let mut parts = vec![self.info_part(&Info { request_type, ..self.about(user) })];
        if !only.is_empty() {
            let filter = Filter { tuple_ids: only.iter().map(ToString::to_string).collect() };
            parts.push(Part::new(Kind::Filter.content_type(), filter.to_xml(self.service)));
        }
        self.request("SUBSCRIBE")
            .with_header("Contact", format_args!("<{}>", self.identity))
            .with_header("Event", if topic == Topic::Settings { "poc-settings" } else { "presence" })
            .with_header("Expires", seconds)
            .with_parts(&parts)
    }

    /// Publishes the whole set of aliases that this client wants.
    pub fn aliases(&self, aliases: &[AliasId], take_over: bool) -> Request {
        let wanted = |id: &AliasId| Alias { id: Some(id.clone()), ..Alias::default() };
        let tuple = Tuple {
            id: self.client_id.to_string(),
            aliases: aliases.iter().map(wanted).collect(),
            ..Tuple::default()
        };
        let presence =
            Presence { p_id_fa: Some(p_id()), take_over, about_aliases: true, ..Presence::default() };
        self.publish_tuple(&self.user, tuple, presence)
    }

    /// Mandatory mode: publishes the whole set of groups for a client of any user.
    pub fn affiliation_of(&self, user: &UserId, client: &ClientId, groups: &[GroupId]) -> Request {
        let wanted = |group: &GroupId| Affiliation { group: Some(group.clone()), ..Affiliation::default() };
        let tuple = Tuple {
            id: client.to_string(),
            affiliations: groups.iter().map(wanted).collect(),
            ..Tuple::default()
        };
        self.publish_tuple(user, tuple, Presence { p_id: Some(p_id()), ..Presence::default() })
    }

    /// Negotiated mode: asks another user to change their affiliations.
    pub fn affiliation_command(&self, user: &UserId, command: &AffiliationCommand) -> Request {
        let command =
            Part::new(Kind::AffiliationCommand(self.service).content_type(), command.to_xml(self.service));
        self.message(&[self.info_part(&self.about(user)), command])
    }

    fn publish_tuple(&self, user: &UserId, tuple: Tuple, rest: Presence) -> Request {
        let expires = if tuple.affiliations.is_empty() && tuple.aliases.is_empty() { 0 } else { FOREVER };
        let presence = Presence { entity: user.to_string(), tuples: vec![tuple], ..rest };
        let presence = Part::new(Kind::Presence.content_type(), presence.to_xml(self.service));
        self.publish("presence", expires, &[self.info_part(&self.about(user)), presence])
    }
}

impl Client {
    /// Subscribes until further notice. NOTIFYs go to the client's observer.
    pub async fn subscribe(&self, topic: Topic, user: &UserId) -> Result<Subscription, Box<Outcome>> {
        self.open(self.subscription(topic, user, FOREVER, &[])).await
    }

    /// Sends a SUBSCRIBE that starts a dialog. Any outcome but a 2xx is the error.
    pub async fn open(&self, subscribe: Request) -> Result<Subscription, Box<Outcome>> {
        match self.send(subscribe.clone()).await {
            Ok(response) if response.status() / 100 == 2 => Ok(Subscription::new(subscribe, response)),
            other => Err(other.into()),
        }
    }

    /// Makes these the client's functional aliases, as far as they are free, and gives up all others.
    pub async fn activate(&self, aliases: &[AliasId]) -> Outcome {
        self.send(self.aliases(aliases, false)).await
    }

    /// Like [`Self::activate`], but takes an alias from its holder where that is allowed.
    pub async fn take_over(&self, aliases: &[AliasId]) -> Outcome {
        self.send(self.aliases(aliases, true)).await
    }
}

fn p_id() -> String {
    format!("{:x}", rand::random::<u32>())
}
