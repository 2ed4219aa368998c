//! A client's ad hoc group emergency alerts (TS 24.379 12.1A.1).

use mcalert_bodies::{Info, Report};
use mcalert_model::{AliasId, GroupId, Position};
use mcalert_sip::{Request, Response};

use crate::{Action, AlertState, Cancel, Client, Device, Outcome, client::accepted, info_of};

/// The group that the server assigned, from its answer to a raise.
pub fn adhoc_group(response: &Response) -> Option<GroupId> {
    info_of(response).calling_group
}

impl Device {
    /// An alert to whoever matches the criteria, under a functional alias if one is given.
    pub fn adhoc_raise(&self, criteria: &str, alias: Option<&AliasId>, position: &Position) -> Request {
        let info = Info {
            adhoc_alert: Some(true),
            adhoc_criteria: Some(criteria.to_owned()),
            functional_alias: alias.cloned(),
            client_id: Some(self.client_id.clone()),
            ..Info::default()
        };
        let report = Report { emergency: true, position: position.clone(), ..Report::default() };
        self.message(&[self.info_part(&info), self.location_part(report)])
    }

    pub fn adhoc_cancel(&self, cancel: &Cancel) -> Request {
        let info = Info {
            adhoc_alert: Some(false),
            originated_by: cancel.owner.clone(),
            ..self.about(&cancel.group)
        };
        self.message(&[self.info_part(&info)])
    }
}

impl Client {
    /// Sets the emergency state and sends an ad hoc alert with the client's position. Once it is accepted, the
    /// state's `alert_group` is the assigned group.
    pub async fn raise_adhoc(&self, criteria: &str, alias: Option<&AliasId>) -> Outcome {
        let before = self.change(|state| {
            state.emergency = true;
            (std::mem::replace(&mut state.alert, AlertState::ConfirmPending), state.alert_group.take())
        });
        let outcome =
            self.act(Action::Raise, self.adhoc_raise(criteria, alias, &self.state().position)).await;
        self.change(|state| match accepted(&outcome).and_then(adhoc_group) {
            Some(group) => {
                state.adhoc_groups.insert(group.clone());
                (state.alert, state.alert_group) = (AlertState::Initiated, Some(group));
            }
            None => (state.alert, state.alert_group) = before,
        });
        outcome
    }

    /// Like [`Self::cancel`], even for a group that this client does not know to be ad hoc.
    pub async fn cancel_adhoc(&self, cancel: Cancel) -> Outcome {
        self.change(|state| state.adhoc_groups.insert(cancel.group.clone()));
        self.cancel(cancel).await
    }
}
