//! What is sent, and the rules for each kind. Names and JSON forms here are stored in the database.

use std::time::Duration;

use mcalert_model::Service;
use mcalert_store::ClientKey;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Local extension: names the one client that a relaying participating function is to reach.
pub const CLIENT_HEADER: &str = "Mcalert-Client";

pub struct Notice {
    pub service: Service,
    pub kind: Kind,
    /// Notices on one topic reach each recipient in order. Transactions that owe notices on one topic
    /// to one recipient must hold a common lock.
    pub topic: String,
    pub alert: Option<Uuid>,
    pub letter: Letter,
    pub recipients: Vec<ClientKey>,
}

/// A SIP request, rendered once for all its recipients.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Letter {
    pub method: String,
    /// Replaces the recipient's address, for a request in a dialog.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uri: Option<String>,
    pub headers: Vec<(String, String)>,
    pub body: String,
    /// When present, the body goes on with the recipient's MC service ID and then this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub after_user: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum Kind {
    Raise,
    Cancel,
    RaiseReceipt,
    CancelReceipt,
    /// The end of a group's in-progress emergency, when no alert ends with it.
    EmergencyEnd,
    /// Entry into or exit from an area.
    Area,
    /// The exit that follows the entry when a client passed through an area between two reports.
    AreaCrossed,
    /// A location configuration, request or report.
    Location,
    /// A NOTIFY in a subscription.
    Notify,
}

pub(crate) struct Policy {
    /// Never waits for an earlier notice.
    pub(crate) urgent: bool,
    /// Replaces earlier notices on its topic, instead of queueing behind them.
    pub(crate) supersedes: bool,
    /// Retries after any answer but 200, not only a temporary refusal.
    pub(crate) insists: bool,
    /// How long after its creation it may be tried again; otherwise for as long as it is current.
    pub(crate) retry_for: Option<Duration>,
}

impl Kind {
    pub(crate) fn policy(self) -> Policy {
        let plain = Policy {
            urgent: false,
            supersedes: true,
            insists: false,
            retry_for: Some(Duration::from_secs(600)),
        };
        match self {
            Self::Raise => Policy { urgent: true, retry_for: None, ..plain },
            Self::RaiseReceipt => Policy { urgent: true, ..plain },
            Self::Cancel | Self::CancelReceipt | Self::EmergencyEnd | Self::Location => plain,
            // TS 24.281 6.3.3.1.20 and .21 count an area notice only on its 200.
            Self::Area => Policy { insists: true, retry_for: None, ..plain },
            Self::AreaCrossed => Policy { insists: true, retry_for: None, supersedes: false, ..plain },
            // RFC 6665 4.2.2: a failed NOTIFY ends its subscription.
            Self::Notify => Policy { supersedes: false, retry_for: Some(Duration::ZERO), ..plain },
        }
    }

    /// Whether it is about an alert, and so goes ahead of routine traffic.
    pub(crate) fn is_alert(self) -> bool {
        matches!(
            self,
            Self::Raise | Self::Cancel | Self::RaiseReceipt | Self::CancelReceipt | Self::EmergencyEnd
        )
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Raise => "raise",
            Self::Cancel => "cancel",
            Self::RaiseReceipt => "raise_receipt",
            Self::CancelReceipt => "cancel_receipt",
            Self::EmergencyEnd => "emergency_end",
            Self::Area => "area",
            Self::AreaCrossed => "area_crossed",
            Self::Location => "location",
            Self::Notify => "notify",
        }
    }
}

/// What became of a notice for one recipient. All but `Pending` are final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum State {
    Pending,
    /// The client answered 2xx.
    Delivered,
    /// The client's participating function answered 2xx; the client may not have it.
    HandedOver,
    /// Refused for good, or retried until its time ran out.
    Failed,
    /// The client's binding ended first.
    Unbound,
    /// A later notice replaced it first.
    Superseded,
    /// The notice that replaced it released the client from an ad hoc alert. Only the record tells these apart.
    Released,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Delivered => "delivered",
            Self::HandedOver => "handed_over",
            Self::Failed => "failed",
            Self::Unbound => "unbound",
            Self::Superseded => "superseded",
            Self::Released => "released",
        }
    }
}
