//! A subscription whose NOTIFYs a test reads one by one.

use mcalert_bodies::Presence;
use mcalert_client::{Outcome, Received, Subscription, Topic};
use mcalert_model::UserId;
use mcalert_sip::Request;

use crate::{FOREVER, Ue};

pub struct Watch {
    ue: Ue,
    pub dialog: Subscription,
    /// Of the last NOTIFY read.
    cseq: Option<u32>,
}

impl Ue {
    /// Subscribes until further notice, and reads the first NOTIFY.
    pub async fn watch(&self, topic: Topic, user: &UserId) -> Watch {
        let mut watch = self.watch_with(self.subscription(topic, user, FOREVER, &[])).await;
        watch.next().await;
        watch
    }

    /// Sends a SUBSCRIBE that must be accepted. No NOTIFY is read yet.
    pub async fn watch_with(&self, subscribe: Request) -> Watch {
        Watch {
            ue: self.clone(),
            dialog: self.open(subscribe).await.expect("the SUBSCRIBE is accepted"),
            cseq: None,
        }
    }
}

impl Watch {
    /// The next NOTIFY, which must be the next in sequence too. A retransmission is skipped.
    pub async fn next(&mut self) -> Received {
        loop {
            let notify = self.ue.next_where("NOTIFY", |received| self.dialog.has(&received.request)).await;
            let (last, cseq) = (self.cseq, notify.request.cseq());
            if cseq != last {
                assert!(
                    last.is_none_or(|last| cseq == Some(last + 1)),
                    "NOTIFY {cseq:?} came after {last:?}"
                );
                self.cseq = cseq;
                return notify;
            }
        }
    }

    /// Reads on until a NOTIFY is `wanted`.
    pub async fn until(&mut self, wanted: impl Fn(&Received) -> bool) -> Received {
        loop {
            let notify = self.next().await;
            if wanted(&notify) {
                return notify;
            }
        }
    }

    /// Reads on until a NOTIFY's [`entries`] for this client are just these.
    pub async fn shows(&mut self, ue: &Ue, expected: &[&str]) -> Received {
        self.until(|notify| entries(notify, ue.client_id.as_str()) == expected).await
    }

    /// Reads on until the NOTIFY that answers this PUBLISH.
    pub async fn echo(&mut self, publish: &Request) -> Received {
        let ids =
            |presence: Option<&Presence>| presence.map(|body| (body.p_id.clone(), body.p_id_fa.clone()));
        let sent = ids(Received::new(publish.clone(), crate::Transport::Tcp).presence.as_ref());
        self.until(|notify| ids(notify.presence.as_ref()) == sent).await
    }

    /// Reads on until the final NOTIFY, and asserts its reason.
    pub async fn ends(&mut self, reason: &str) -> Received {
        let state = |notify: &Received| notify.request.header("Subscription-State").map(str::to_owned);
        let last = self
            .until(|notify| !state(notify).is_some_and(|state| state.starts_with("active;expires=")))
            .await;
        assert_eq!(state(&last), Some(format!("terminated;reason={reason}")));
        last
    }

    pub async fn renew(&mut self, seconds: u32) -> Outcome {
        self.ue.send(self.dialog.renewal(seconds)).await
    }
}

/// What a NOTIFY lists in one tuple: the user part of each group or alias, with its status after a blank
/// unless that is `affiliated` or `activated`; or in a group's state, each client ID.
pub fn entries(notify: &Received, tuple: &str) -> Vec<String> {
    let entry = |id: &str, status: Option<&str>| {
        let name = id.trim_start_matches("sip:").split('@').next().unwrap_or_default();
        match status {
            Some("affiliated" | "activated") => name.to_owned(),
            other => format!("{name} {}", other.unwrap_or("without a status")),
        }
    };
    let mut entries = Vec::new();
    for tuple in
        notify.presence.iter().flat_map(|presence| &presence.tuples).filter(|found| found.id == tuple)
    {
        for one in &tuple.affiliations {
            entries.extend(
                one.group.as_ref().map(|id| entry(id.as_str(), one.status.map(|status| status.as_str()))),
            );
            entries.extend(one.client.as_ref().map(ToString::to_string));
        }
        for one in &tuple.aliases {
            entries.extend(
                one.id.as_ref().map(|id| entry(id.as_str(), one.status.map(|status| status.as_str()))),
            );
        }
    }
    entries
}
