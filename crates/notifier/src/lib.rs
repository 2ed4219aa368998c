//! The notifier of RFC 6665, for both functions. Dialogs are rows, so any replica takes a refresh
//! and any replica sends the next NOTIFY.
//!
//! Triggers queue a change for each subscription that it may concern, in the commit that makes it.
//! A worker then asks the function's [`Source`] what the subscriber may see now, and owes a NOTIFY if
//! that differs from the last one. A subscription has one NOTIFY under way at most, so they are in
//! order, and changes merge while a subscriber is slow.

mod dialog;
mod subscribe;
mod view;
mod worker;

use mcalert_leg::Context;
use mcalert_model::{GroupId, Service, UserId};
use mcalert_store::{ClientKey, Json, Result, Tx, sql};
use tokio::sync::Notify;

pub use view::{Document, Echo, NEVER, View};

/// What a subscription is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum Package {
    /// The groups of a user's clients.
    Affiliations,
    Aliases,
    Settings,
    /// A user's clients in one group, as its controlling function has them.
    Group,
}

/// Who watches what.
#[derive(Clone, Debug, sqlx::FromRow)]
pub struct Watch {
    pub service: Service,
    pub package: Package,
    pub subscriber: ClientKey,
    /// The user whose state it is.
    #[sqlx(rename = "user_id")]
    pub user: UserId,
    #[sqlx(rename = "group_id")]
    pub group: Option<GroupId>,
    /// The filter: only these tuples, or all if there are none.
    pub tuples: Vec<String>,
}

/// A function whose state can be subscribed to.
pub trait Source: Sync {
    /// Keeps apart the subscriptions of functions that share a database.
    const ROLE: &'static str;

    /// The function's PSI, and the URI at which it takes requests in a dialog.
    fn addresses(&self, service: Service) -> (String, String);

    /// The present state, if the subscriber still has the right to it.
    fn view(&self, tx: &mut Tx, watch: &Watch) -> impl Future<Output = Result<View>> + Send;
}

pub struct Notifier {
    context: Context,
    wake: Notify,
}

impl Notifier {
    pub fn new(context: Context) -> Self {
        Self { context, wake: Notify::new() }
    }

    /// Spares a change that has just been committed the wait for the next poll.
    pub fn wake(&self) {
        self.wake.notify_one();
    }
}

/// Owes each subscriber a NOTIFY that answers a PUBLISH, even one that changed nothing.
pub async fn announce(
    tx: &mut Tx,
    service: Service,
    package: Package,
    user: &UserId,
    group: Option<&GroupId>,
    echo: &Echo,
) -> Result<()> {
    let query = "
        INSERT INTO subscription_changes (role, subscription, echo)
        SELECT role, id, $5 FROM subscriptions
        WHERE service = $1 AND user_id = $3 AND package = $2 AND group_id IS NOT DISTINCT FROM $4";
    tx.run(sql!(query, service, package, user, group, Json(echo))).await
}
