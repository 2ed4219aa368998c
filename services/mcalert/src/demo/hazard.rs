//! A train runs into a hazard area, and its client alerts the group of that line.

use anyhow::Result;
use mcalert_client::{AlertState, Event};
use reqwest::Method;
use serde_json::{Value, json};

use super::stage::{Stage, id};

fn directory() -> Value {
    let user = |name, group| {
        json!({
            "id": id(name), "organization": "Valley Railway", "rights": ["raise_alert", "cancel_own_alert"],
            "implicit_affiliations": [id(group)],
        })
    };
    json!({
        "users": [user("train", "depot"), user("signaller", "line-7"), user("shunter", "depot")],
        "groups": [
            {"id": id("line-7"), "members": [id("train"), id("signaller")]},
            {"id": id("depot"), "members": [id("train"), id("shunter")]},
        ],
        "areas": [{
            "id": "landslide", "kind": "emergency_alert", "group": id("line-7"), "radius_m": 60,
            "geometry": {"type": "LineString", "coordinates": [[7.91, 46.62], [7.93, 46.62]]},
        }],
    })
}

pub(super) async fn play(stage: &mut Stage) -> Result<()> {
    let area = |entered| move |event: &Event| matches!(event, Event::AlertArea { entered: told, .. } if *told == entered);
    let alert = |event: &Event| matches!(event, Event::Alert(alert) if alert.group.as_str() == id("line-7"));
    stage.load(directory()).await?;

    stage.narrate("A landslide blocks line 7, and an area marks it. A train leaves the depot, still in the depot's group.");
    for name in ["train", "signaller", "shunter"] {
        stage.enter(name).await?;
    }
    stage.act("train", "report 46.62 7.90 80 90").await?;

    stage.narrate(
        "The train runs into the area. The server tells its client, which alerts the group of the line.",
    );
    stage.act("train", "report 46.62 7.912 80 90").await?;
    stage.expect("train", "the notice of entry", area(true)).await?;
    stage.expect("signaller", "the train's alert", alert).await?;
    stage
        .expect("train", "a receipt", |event| matches!(event, Event::Receipt { alert: Some(true), .. }))
        .await?;

    stage.narrate("The slide is cleared and the area deleted. The alert lasts until the driver cancels it.");
    stage.call(Method::DELETE, "/v1/areas/landslide", &Value::Null).await?;
    stage.expect("train", "the notice of exit", area(false)).await?;
    stage.act("train", "cancel").await?;
    let calm = Event::State { alert: AlertState::NoAlert, emergency: false };
    stage.expect("train", "the receipt of its cancel", |event| *event == calm).await?;
    stage.expect("signaller", "the cancel", |event| matches!(event, Event::Cancelled { .. })).await?;
    stage
        .expect_no("shunter", "an alert that is not for the depot", |event| matches!(event, Event::Alert(_)))
        .await
}
