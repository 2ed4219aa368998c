//! What members and senders are told (TS 24.379 6.3.3.1.11, .12 and .20).

use mcalert_bodies::Info;
use mcalert_delivery::{Kind, Notice};
use mcalert_leg::{AlertRequest, letters};
use mcalert_model::{GroupId, Position, Service, UserId};
use mcalert_store::{Client, ClientKey};
use uuid::Uuid;

use crate::{ControllingFunction, facts::Alert, rules::indicators};

/// Who ends an alert or a group's emergency, as the members see it.
pub(crate) struct Canceller<'a> {
    pub(crate) user: Option<&'a UserId>,
    pub(crate) originated_by: Option<&'a UserId>,
}

impl ControllingFunction {
    pub(crate) fn raise_notice(&self, alert: &Alert, recipients: Vec<ClientKey>) -> Notice {
        let info = Info {
            calling_user: Some(alert.user.clone()),
            calling_group: Some(alert.group.clone()),
            organization: alert.organization.clone(),
            functional_alias: alert.alias.clone(),
            unverified: alert.unverified,
            ..indicators(Some(true), None)
        };
        let about =
            About { service: alert.service, kind: Kind::Raise, topic: topic(alert), alert: Some(alert.id) };
        self.notice(about, info, alert.position.as_ref(), recipients)
    }

    pub(crate) fn cancel_notice(
        &self,
        alert: &Alert,
        by: &Canceller,
        with_emergency: bool,
        recipients: Vec<ClientKey>,
    ) -> Notice {
        let info = Info {
            calling_user: by.user.cloned(),
            calling_group: Some(alert.group.clone()),
            originated_by: by.originated_by.cloned(),
            ..indicators(Some(false), with_emergency.then_some(false))
        };
        let about =
            About { service: alert.service, kind: Kind::Cancel, topic: topic(alert), alert: Some(alert.id) };
        self.notice(about, info, None, recipients)
    }

    pub(crate) fn emergency_end_notice(
        &self,
        service: Service,
        group: &GroupId,
        by: Option<&UserId>,
        recipients: Vec<ClientKey>,
    ) -> Notice {
        let info = Info {
            calling_user: by.cloned(),
            calling_group: Some(group.clone()),
            ..indicators(None, Some(false))
        };
        let about = About {
            service,
            kind: Kind::EmergencyEnd,
            topic: format!("emergency {service} {group}"),
            alert: None,
        };
        self.notice(about, info, None, recipients)
    }

    /// `owner` is the user whose alert the request was about.
    pub(crate) fn receipt(
        &self,
        sender: &Client,
        request: &AlertRequest,
        owner: &UserId,
        kind: Kind,
        alert: Option<Uuid>,
        state: Info,
    ) -> Notice {
        let (service, group) = (sender.service, &request.group);
        let topic = match (kind, state.alert) {
            // An owner learns its alert's state from receipts as well as cancels, so one order covers both.
            (Kind::RaiseReceipt, _) | (_, Some(false)) if *owner == sender.user => {
                topic_of(service, group, owner)
            }
            (_, Some(_)) => format!("receipt {service} {group} {owner}"),
            // One about the group's emergency alone must not replace one about an alert.
            (_, None) => format!("receipt {service} {group}"),
        };
        let about = About { service, kind, topic, alert };
        let info = Info { calling_group: Some(group.clone()), client_id: request.client_id.clone(), ..state };
        self.notice(about, info, None, vec![sender.key])
    }

    fn notice(
        &self,
        about: About,
        info: Info,
        position: Option<&Position>,
        recipients: Vec<ClientKey>,
    ) -> Notice {
        let About { service, kind, topic, alert } = about;
        let psi = self.context.settings.controlling_psi(service);
        let letter = letters::message(service, &psi, info, letters::alert_location(service, position));
        Notice { service, kind, topic, alert, letter, recipients }
    }
}

struct About {
    service: Service,
    kind: Kind,
    topic: String,
    alert: Option<Uuid>,
}

/// A client knows an alert by its group and user, so successive alerts of one user share a topic.
fn topic(alert: &Alert) -> String {
    topic_of(alert.service, &alert.group, &alert.user)
}

fn topic_of(service: Service, group: &GroupId, owner: &UserId) -> String {
    format!("alert {service} {group} {owner}")
}
