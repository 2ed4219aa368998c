//! What would become of a raise, for an operator who asks. It takes no lock, so no alert waits for it.

use mcalert_leg::{Answer, Failure};
use mcalert_model::{GroupId, Service, UserId};
use mcalert_store::{ClientKey, Result, Tx};

use crate::{ControllingFunction, facts::Facts, rules};

impl ControllingFunction {
    /// The refusal that the user would get, if any, and the group's affiliated clients.
    pub async fn rehearse(
        &self,
        tx: &mut Tx,
        service: Service,
        user: &UserId,
        group: &GroupId,
    ) -> Result<(Option<Answer>, Vec<ClientKey>)> {
        let facts = Facts::read(tx, service, group, user, user).await?;
        match rules::may_raise(service, user, &facts) {
            Ok(()) => Ok((None, facts.affiliated)),
            Err(Failure::Refused(answer)) => Ok((Some(*answer), facts.affiliated)),
            Err(Failure::Store(error)) => Err(error),
        }
    }
}
