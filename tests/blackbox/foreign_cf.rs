//! Our participating function with a scripted controlling function of another system.

use std::{collections::VecDeque, sync::Arc};

use chrono::{DateTime, TimeDelta, Utc};
use mcalert_bodies::{Affiliation, Filter, Info, Kind as Body, Presence, Tuple};
use mcalert_client::{Outcome, free_port};
use mcalert_sip::{Config, Endpoint, Incoming, Listen, Request, Response};
use mcalert_tests::*;
use parking_lot::Mutex;

const PSI: &str = "sip:cf@rail.example.net";

/// Answers 200 unless told otherwise, and keeps the requests.
struct Foreign {
    requests: Arc<Mutex<Vec<Received>>>,
    answers: Arc<Mutex<VecDeque<(&'static str, Response)>>>,
    _endpoint: Endpoint,
}

impl Foreign {
    async fn start(world: &World) -> Self {
        let address = free_port(world.core.address().ip()).expect("a port is free");
        let listen = vec![Listen { transport: Transport::Tcp, address }];
        let (requests, answers) = (Arc::<Mutex<Vec<_>>>::default(), Arc::<Mutex<VecDeque<_>>>::default());
        let (kept, script) = (requests.clone(), answers.clone());
        let handler = move |incoming: Incoming| {
            let request = incoming.request().clone();
            let scripted = script.lock().pop_front_if(|(method, _)| *method == request.method());
            kept.lock().push(Received::new(request, Transport::Tcp));
            incoming
                .respond(scripted.map_or(Response::new(200).with_to_tag("far"), |(_, response)| response));
        };
        world.core.route(PSI, listen.clone());
        let endpoint = Endpoint::bind(Config { listen, ..Config::default() }, handler).await;
        Self { requests, answers, _endpoint: endpoint.expect("the endpoint starts") }
    }

    fn answer(&self, method: &'static str, response: Response) {
        self.answers.lock().push_back((method, response));
    }

    /// Takes the oldest request of a method that is about this client's user and service.
    async fn next(&self, method: &str, ue: &Ue) -> Received {
        let wanted = |Received { request, info, .. }: &Received| {
            request.method() == method
                && request.has_icsi(ue.service.icsi())
                && info.calling_user.as_ref() == Some(&ue.user)
        };
        let take = async || {
            let mut requests = self.requests.lock();
            requests.iter().position(wanted).map(|at| requests.remove(at))
        };
        eventually(method, take).await
    }
}

fn hosted(psi: Option<&str>) -> Value {
    let fields = json!({"controlling_psi": psi});
    json!({"groups": [group_entry("rail", &["alice", "bob", "carol"], fields)]})
}

fn clients_of(publish: &Received) -> Vec<String> {
    let mut clients = entries(publish, publish.info.calling_user.as_ref().map_or("", |user| user.as_str()));
    clients.sort();
    clients
}

/// A NOTIFY in the dialog of `subscribe`, which lists this client until `expires`, or no client.
fn notify(subscribe: &Received, cseq: u32, ue: &Ue, expires: Option<DateTime<Utc>>) -> Request {
    let listed = expires.map(|_| Affiliation {
        client: Some(ue.client_id.clone()),
        expires,
        ..Affiliation::default()
    });
    let tuple = Tuple { id: ue.user.to_string(), affiliations: Vec::from_iter(listed), ..Tuple::default() };
    let presence = Presence { entity: group("rail").to_string(), tuples: vec![tuple], ..Presence::default() };
    let header = |name| subscribe.request.header(name).expect("a SUBSCRIBE has this header");
    Request::new("NOTIFY", &subscribe.request.addresses("Contact")[0])
        .with_header("From", format_args!("{};tag=far", header("To")))
        .with_header("To", header("From"))
        .with_header("Call-ID", header("Call-ID"))
        .with_header("CSeq", format_args!("{cseq} NOTIFY"))
        .with_header("Event", "presence")
        .with_header("Subscription-State", "active;expires=4294967295")
        .with_body(Body::Presence.content_type(), presence.to_xml(ue.service))
}

async fn send_as(world: &World, psi: &str, request: Request) -> Outcome {
    world.core.send(request.with_header("P-Asserted-Identity", format_args!("<{psi}>"))).await
}

#[tokio::test]
async fn affiliations_are_published_followed_and_renewed() {
    let world = Setup::new().directory(hosted(Some(PSI))).start().await;
    let cf = Foreign::start(&world).await;
    let (rail, later) = (group("rail"), Some(Utc::now() + TimeDelta::days(1)));
    for service in Service::ALL {
        let alice = world.join(service, "alice", &[rail.clone(), fire()]).await;
        let mut watch = alice.watch(Topic::Affiliations, &alice.user).await;
        let publish = cf.next("PUBLISH", &alice).await;
        assert_eq!(publish.request.addresses("P-Asserted-Identity"), [&*alice.psi]);
        assert_eq!(
            (publish.info.request_uri.as_deref(), publish.request.header("Expires")),
            (Some(rail.as_str()), Some("4294967295"))
        );
        assert_eq!(clients_of(&publish), [alice.client_id.as_str()]);
        let replaced = cf.next("SUBSCRIBE", &alice).await;
        let parts = replaced.request.parts().expect("the body is well-formed");
        let filter = parts.iter().find_map(|part| Filter::parse(&part.body).ok()).expect("there is a filter");
        assert_eq!(filter.tuple_ids, [alice.user.as_str()]);

        // At half its life the affiliation is published again, and the old dialog no longer counts.
        let soon = Some(Utc::now() + TimeDelta::seconds(2));
        send_as(&world, PSI, notify(&replaced, 1, &alice, soon)).await.accepted();
        cf.next("PUBLISH", &alice).await;
        let current = cf.next("SUBSCRIBE", &alice).await;
        send_as(&world, PSI, notify(&replaced, 2, &alice, None)).await.answered(481);
        send_as(&world, PSI, notify(&current, 5, &alice, later)).await.accepted();
        send_as(&world, PSI, notify(&current, 4, &alice, None)).await.accepted();
        send_as(&world, "sip:other@rail.example.net", notify(&current, 6, &alice, None)).await.answered(403);
        watch.renew(FOREVER).await.accepted();
        assert_eq!(entries(&watch.next().await, alice.client_id.as_str()), ["fire", "rail"]);
        send_as(&world, PSI, notify(&current, 7, &alice, None)).await.accepted();
        watch.shows(&alice, &["fire"]).await;
    }
}

#[tokio::test]
async fn a_passing_fault_is_retried_a_refusal_is_final_and_only_the_last_client_withdraws() {
    let world = Setup::new().directory(hosted(Some(PSI))).start().await;
    let cf = Foreign::start(&world).await;
    let rail = [group("rail")];
    for service in Service::ALL {
        let [alice, radio] = world.join_all(service, ["alice", "alice/radio"], &[]).await;
        let mut watch = alice.watch(Topic::Affiliations, &alice.user).await;
        cf.answer("PUBLISH", Response::new(500));
        cf.answer("PUBLISH", Response::new(403));
        alice.affiliate(&rail).await.accepted();
        watch.shows(&alice, &["rail affiliating"]).await;
        watch.shows(&alice, &[]).await;
        cf.requests.lock().clear();

        let mut both = [&alice, &radio].map(|ue| ue.client_id.to_string());
        both.sort();
        let only_radio = [radio.client_id.to_string()];
        for (ue, groups, clients) in [
            (&radio, &rail[..], &only_radio[..]),
            (&alice, &rail, &both),
            (&alice, &[], &only_radio),
            (&radio, &[], &[]),
        ] {
            ue.affiliate(groups).await.accepted();
            let publish = cf.next("PUBLISH", ue).await;
            assert_eq!(clients_of(&publish), clients);
            assert_eq!(publish.request.header("Expires") == Some("0"), clients.is_empty());
        }
    }
}

#[tokio::test]
async fn alerts_go_out_and_refusals_notices_and_receipts_come_back() {
    let world = Setup::new().directory(hosted(Some(PSI))).start().await;
    let cf = Foreign::start(&world).await;
    let rail = group("rail");
    for service in Service::ALL {
        let [alice, radio] = world.join_all(service, ["alice", "alice/radio"], &[]).await;
        let refused = alice.info_part(&Info { alert: Some(false), ..Info::default() });
        cf.answer(
            "MESSAGE",
            Response::new(403).with_warning("rail.example.net", "168 not \"here\"").with_parts(&[refused]),
        );
        let refusal = alice.raise(&rail).await.refused(403, 168);
        assert_eq!(
            (warning_of(&refusal).as_deref(), info_of(&refusal).alert),
            (Some("168 not \"here\""), Some(false))
        );
        cf.next("MESSAGE", &alice).await;
        let mut watch =
            alice.watch_with(alice.subscription(Topic::Affiliations, &alice.user, FOREVER, &[])).await;
        assert_eq!(entries(&watch.next().await, alice.client_id.as_str()), [""; 0]);

        // What the client writes of itself is replaced from its binding.
        let claim = Info { alert: Some(true), calling_user: Some(user("bob")), ..alice.about(&rail) };
        let report =
            mcalert_bodies::Report { emergency: true, position: at(48.1, 11.5), ..Default::default() };
        alice.send(alice.message(&[alice.info_part(&claim), alice.location_part(report)])).await.accepted();
        let alert = cf.next("MESSAGE", &alice).await;
        assert_near(&alert, 48.1, 11.5);
        assert_eq!((alert.info.alert, alert.info.client_id.as_ref()), (Some(true), Some(&alice.client_id)));
        watch.shows(&alice, &["rail"]).await;

        let to = |name: &str, info: Info| {
            alice.message(&[alice.info_part(&Info { request_uri: Some(user(name).to_string()), ..info })])
        };
        let receipt = Info {
            alert: Some(true),
            alert_received: Some(true),
            client_id: alert.info.client_id,
            ..Info::default()
        };
        send_as(&world, PSI, to("alice", receipt.clone())).await.accepted();
        alice.next(Kind::Receipt).await;
        let notice = |alert, group| Info {
            alert: Some(alert),
            calling_user: Some(user("sip:driver@rail.example.net")),
            calling_group: Some(group),
            ..Info::default()
        };
        // The standard has no retry between functions, so ours tries again by itself.
        alice.answer(Kind::Raise, [Answer::Status(480)]);
        send_as(&world, PSI, to("alice", notice(true, rail.clone()))).await.accepted();
        for _ in 0..2 {
            assert_eq!(alice.next(Kind::Raise).await.info.calling_group.as_ref(), Some(&rail));
        }
        send_as(&world, PSI, to("alice", notice(false, rail.clone()))).await.accepted();
        alice.next(Kind::Cancel).await;

        let bob = world.join(service, "bob", &[fire()]).await;
        send_as(&world, PSI, to("carol", notice(true, rail.clone()))).await.answered(404);
        send_as(&world, PSI, to("bob", notice(true, fire()))).await.answered(403);
        send_as(&world, PSI, to("bob", receipt)).await.answered(403);
        send_as(&world, "sip:other@rail.example.net", to("alice", notice(true, rail.clone())))
            .await
            .refused(404, 141);
        for kind in [Kind::Raise, Kind::Receipt] {
            world.assert_no(kind, &[&alice, &radio, &bob]).await;
        }
    }
}

#[tokio::test]
async fn affiliations_follow_a_group_that_moves() {
    let world = Setup::new().directory(hosted(None)).start().await;
    let cf = Foreign::start(&world).await;
    let mut ues = Vec::new();
    for service in Service::ALL {
        ues.push(world.join(service, "alice", &[group("rail")]).await);
    }
    world.load(hosted(Some(PSI))).await;
    for alice in &ues {
        assert_eq!(clients_of(&cf.next("PUBLISH", alice).await), [alice.client_id.as_str()]);
    }
    assert_eq!(world.databases[0].number("SELECT count(*) FROM group_clients").await, 0);
    world.load(hosted(None)).await;
    for alice in &ues {
        assert_eq!(cf.next("PUBLISH", alice).await.request.header("Expires"), Some("0"));
        world.join(alice.service, "bob", &[]).await.raise(&group("rail")).await.accepted();
        alice.next(Kind::Raise).await;
    }
}
