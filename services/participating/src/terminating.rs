//! A notice or receipt from a controlling function in another process, on its way to a client
//! (TS 24.379 12.1.2.2 and 12.1.2.3).
//!
//! One of our own controlling functions names the client and keeps the record, so the client's
//! answer is passed straight back. For any other, the notice is stored before the 200 and delivered
//! from here, since the standard has no retry.

use std::collections::HashMap;

use mcalert_bodies::Info;
use mcalert_delivery::{Kind, Letter, Notice};
use mcalert_leg::{Answer, Call, Failure, Reply, letters, wire};
use mcalert_model::{ClientId, GroupId, PublicId, Service, UserId};
use mcalert_sip::{Request, SendError};
use mcalert_store::{ClientKey, Db, Lane, Lock, Result, sql};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};

use crate::ParticipatingFunction;

const LOOKUP_BATCH: usize = 1000;

type Lookup = (Service, UserId, ClientId, oneshot::Sender<Option<String>>);

/// Finds the public identities of bound clients, many in one query.
pub(crate) struct Relay(mpsc::Sender<Lookup>);

impl Relay {
    pub(crate) fn start(db: Db, tasks: &mut JoinSet<()>) -> Self {
        let (sender, mut receiver) = mpsc::channel(LOOKUP_BATCH * 4);
        tasks.spawn(async move {
            let mut batch = Vec::new();
            while receiver.recv_many(&mut batch, LOOKUP_BATCH).await > 0 {
                // On a failure the askers are dropped, and the controlling function tries again.
                let found = look_up(&db, &batch).await;
                for (index, (.., asker)) in batch.drain(..).enumerate() {
                    if let Ok(found) = &found {
                        asker.send(found.get(&(index as i64 + 1)).cloned()).ok();
                    }
                }
            }
        });
        Self(sender)
    }

    async fn identity(
        &self,
        service: Service,
        user: &UserId,
        client: ClientId,
    ) -> Result<Option<String>, Answer> {
        let (asker, answer) = oneshot::channel();
        self.0.send((service, user.clone(), client, asker)).await.ok();
        answer.await.map_err(|_| Answer::overloaded("cannot read the client's binding"))
    }
}

async fn look_up(db: &Db, batch: &[Lookup]) -> Result<HashMap<i64, String>> {
    let services: Vec<_> = batch.iter().map(|lookup| lookup.0).collect();
    let users: Vec<_> = batch.iter().map(|lookup| lookup.1.as_str()).collect();
    let clients: Vec<_> = batch.iter().map(|lookup| lookup.2.as_str()).collect();
    let query = "
        SELECT place, found.identity
        FROM unnest($1::text[], $2::text[], $3::text[]) WITH ORDINALITY AS wanted (service, user_id, client_id, place),
        LATERAL (
            SELECT (SELECT identity FROM clients WHERE id = b.client) FROM bindings b
            WHERE (b.service, b.user_id, b.client_id) = (wanted.service, wanted.user_id, wanted.client_id) LIMIT 1
        ) found";
    let rows: Vec<(i64, String)> =
        db.begin(Lane::Alert).await?.all(sql!(query, services, users, clients)).await?;
    Ok(rows.into_iter().collect())
}

impl ParticipatingFunction {
    pub(crate) async fn terminate(&self, call: &Call<'_>) -> Result<Reply, Failure> {
        let (service, info) = (call.service()?, call.info()?);
        let kind = kind_of(&info).ok_or_else(|| wire::other_message(call))?;
        let user = Call::id::<UserId>("request-uri", info.request_uri.as_deref())?;
        let user =
            user.ok_or_else(|| Answer::explained(400, "the info body names no user in request-uri"))?;
        if !self.peers.is_configured(&call.asserted) {
            self.check_host(call, service, &user, &info).await?;
        }
        self.note_terminating(service, &user, &info).await;
        let addresses = call.request.addresses("P-Asserted-Identity");
        let psi = crate::authorisation::reachable(&addresses).unwrap_or_default();
        let location = letters::alert_location(service, wire::position(call).as_ref());
        let letter = letters::message(service, psi, Info { access_token: None, ..info.clone() }, location);
        match wire::named_clients(call.request).into_iter().next() {
            Some(client) => Ok(self.relay(service, &user, client, letter).await.into()),
            None => self.store_and_deliver(call, &user, &info, kind, letter).await,
        }
    }

    /// A PSI that only the directory names is believed about the groups that name it.
    async fn check_host(
        &self,
        call: &Call<'_>,
        service: Service,
        user: &UserId,
        info: &Info,
    ) -> Result<(), Failure> {
        // The standard's receipt names no group, so there any of the user's groups will do.
        let any_group =
            info.calling_group.is_none() && info.alert_received.or(info.emergency_received).is_some();
        let query = "
            SELECT entry->>'controlling_psi' FROM groups WHERE service = $1 AND id = $2
            UNION SELECT controlling_psi FROM affiliations WHERE $4 AND service = $1 AND user_id = $3";
        let mut tx = self.context.db.begin_for(Lane::Alert, call.arrived).await?;
        let hosts: Vec<Option<String>> =
            tx.column(sql!(query, service, info.calling_group, user, any_group)).await?;
        if hosts
            .iter()
            .flatten()
            .any(|psi| psi.parse::<PublicId>().is_ok_and(|psi| call.asserted.contains(&psi)))
        {
            return Ok(());
        }
        Err(Answer::refusal(403, "P-Asserted-Identity is not the controlling function of this group").into())
    }

    async fn relay(&self, service: Service, user: &UserId, client: ClientId, letter: Letter) -> Answer {
        let identity = match self.relay.identity(service, user, client).await {
            Ok(Some(identity)) => identity,
            Ok(None) => return Answer::refusal(404, "the client is not bound"),
            Err(answer) => return answer,
        };
        // The notice may have been superseded by way of another replica. If not, it will come again.
        if !self.context.delivery.is_steady() {
            return Answer::overloaded("this replica has just stalled");
        }
        Answer { status: self.hand_to(&identity, user, &letter, true).await, ..Answer::default() }
    }

    /// Sends a letter to a client once, and gives the status to pass back.
    pub(crate) fn hand_to(
        &self,
        identity: &str,
        user: &UserId,
        letter: &Letter,
        urgent: bool,
    ) -> impl Future<Output = u16> + use<> {
        let Letter { method, headers, body, after_user, .. } = letter;
        let body =
            [body, &*mcalert_bodies::xml::escape(user.as_str()), after_user.as_deref().unwrap_or_default()];
        let request =
            headers.iter().fold(Request::new(method, identity), |request, (name, value)| match &**name {
                "Content-Type" => request.with_body(value, body.concat()),
                _ => request.with_header(name, value),
            });
        let endpoint = self.context.endpoint.clone();
        async move {
            let sent =
                if urgent { endpoint.request_urgent(request).await } else { endpoint.request(request).await };
            match sent.map(|response| response.status()) {
                Ok(200..=299) => 200,
                Err(SendError::Timeout) => 408,
                // A 503 would make the core shun this server.
                Ok(503) | Err(_) => 500,
                Ok(status) => status,
            }
        }
    }

    async fn store_and_deliver(
        &self,
        call: &Call<'_>,
        user: &UserId,
        info: &Info,
        kind: Kind,
        letter: Letter,
    ) -> Result<Reply, Failure> {
        let service = call.service()?;
        let mut work = self.context.begin(Lane::Alert, call).await?;
        work.lock(Lock::User(service, user)).await?;
        let query = "
            SELECT client, coalesce(client_id = $3, false),
                   EXISTS (SELECT FROM affiliations a WHERE a.client = b.client AND a.group_id = $4)
            FROM bindings b WHERE service = $1 AND user_id = $2";
        let mut bound: Vec<(ClientKey, bool, bool)> =
            work.all(sql!(query, service, user, info.client_id, info.calling_group)).await?;
        if bound.is_empty() && kind != Kind::Raise && self.is_unverified_group(info) {
            // The sender of an unverified alert has an address but no binding. Anyone can give one, and
            // if it leads back here the notice must not go round for ever.
            let query = "
                SELECT id, true, true FROM clients
                WHERE service = $1 AND user_id = $2 AND client_id IS NULL AND route = 'direct' AND identity <> $3";
            bound = work.all(sql!(query, service, user, call.request.uri())).await?;
        }
        if bound.is_empty() {
            return Err(Answer::refusal(404, format!("{user} has no service authorisation")).into());
        }
        // A receipt is for the client that asked, and a raise for those in the group. A cancel must
        // also reach a client that has left the group since.
        let receipt = matches!(kind, Kind::RaiseReceipt | Kind::CancelReceipt);
        let fits = |&&(_, asked, affiliated): &&(ClientKey, bool, bool)| {
            if receipt { asked } else { affiliated && kind == Kind::Raise }
        };
        let narrow = bound.iter().any(|row| fits(&row));
        let recipients = bound.iter().filter(|row| !narrow || fits(row)).map(|row| row.0).collect();
        let group = info.calling_group.as_ref().map_or("", GroupId::as_str);
        let named = info.originated_by.as_ref().or(info.calling_user.as_ref());
        let subject = match (kind, info.alert) {
            (Kind::Raise | Kind::Cancel, _) => named.map_or("", UserId::as_str),
            // The owner's receipts and the cancels of its alert keep one order.
            (Kind::RaiseReceipt, _) | (_, Some(false)) if info.originated_by.is_none() => user.as_str(),
            _ if receipt => "receipt",
            _ => "emergency",
        };
        let topic = format!("terminating {service} {user} {group} {subject}");
        work.owe(Notice { service, kind, topic, alert: None, letter, recipients }).await?;
        self.context.finish(work, call, self.ok(service)).await
    }

    fn is_unverified_group(&self, info: &Info) -> bool {
        info.calling_group.is_some() && info.calling_group == self.context.settings.alerts.unverified_group
    }
}

fn kind_of(info: &Info) -> Option<Kind> {
    let receipt = info.alert_received.or(info.emergency_received).or(info.adhoc_alert_received).is_some();
    match (receipt, info.alert.or(info.adhoc_alert), info.emergency) {
        (true, Some(true), None) => Some(Kind::RaiseReceipt),
        (true, ..) => Some(Kind::CancelReceipt),
        (false, Some(true), _) => Some(Kind::Raise),
        (false, Some(false), _) => Some(Kind::Cancel),
        (false, None, Some(false)) => Some(Kind::EmergencyEnd),
        (false, None, _) => None,
    }
}
