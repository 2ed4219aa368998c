//! A firefighter raises an alert, a latecomer learns of it, and she cancels it.

use anyhow::Result;
use mcalert_client::{AlertState, Event};
use serde_json::{Value, json};

use super::stage::{GUEST, Stage, id};

const ALERTS: &str = "/v1/alerts?state=active";

fn directory() -> Value {
    let user = |name, announce, rights: &[&str]| {
        json!({
            "id": id(name), "organization": "City Fire", "rights": rights, "announce": announce,
            "implicit_affiliations": [id("fire")],
        })
    };
    let own = ["raise_alert", "cancel_own_alert"];
    let any = ["raise_alert", "cancel_own_alert", "cancel_any_alert", "cancel_group_emergency"];
    let users = [
        user("alice", "audible", &own),
        user("bob", "visual", &own),
        user("carol", "silent", &own),
        user("dispatcher", "audible", &any),
        user(GUEST, "audible", &any),
    ];
    let members: Vec<_> = users.iter().map(|user| &user["id"]).collect();
    json!({"users": users, "groups": [{"id": id("fire"), "members": members}]})
}

pub(super) async fn play(stage: &mut Stage) -> Result<()> {
    let alert = |event: &Event| matches!(event, Event::Alert(alert) if alert.user.as_str() == id("alice") && alert.position.is_usable());
    stage.load(directory()).await?;

    stage.narrate(
        "Three clients authorise with their tokens. Their profiles affiliate them to the group fire.",
    );
    for name in ["alice", "bob", "dispatcher"] {
        stage.enter(name).await?;
    }

    stage.narrate("Alice is in danger, and raises an emergency alert.");
    stage.act("alice", "move 48.8584 2.2945").await?;
    stage.act("alice", "raise").await?;
    stage
        .expect("alice", "a receipt", |event| matches!(event, Event::Receipt { alert: Some(true), .. }))
        .await?;
    for name in ["bob", "dispatcher"] {
        stage.expect(name, "the alert", alert).await?;
    }
    let list = stage.watch(ALERTS, |list| list["items"][0]["delivery"]["delivered"] == 2).await?;
    let total = &list["items"][0]["delivery"]["total"];
    stage.narrate(&format!("The server's record shows the alert delivered to 2 of {total} clients."));
    stage.expect_no("alice", "her own alert", alert).await?;

    stage.narrate("Carol switches on late, and is told of the alert.");
    stage.enter("carol").await?;
    stage.expect("carol", "the alert", alert).await?;

    stage.narrate("Alice is safe, and cancels.");
    stage.act("alice", "cancel").await?;
    let calm = Event::State { alert: AlertState::NoAlert, emergency: false };
    stage.expect("alice", "the receipt of her cancel", |event| *event == calm).await?;
    for name in ["bob", "carol", "dispatcher"] {
        stage.expect(name, "the cancel", |event| matches!(event, Event::Cancelled { .. })).await?;
    }
    stage.watch(ALERTS, |list| list["items"] == json!([])).await.map(drop)
}
