//! Trains on two lines, and an ad hoc alert that reaches those heading for the danger.

use anyhow::Result;
use mcalert_client::{AlertState, Event};
use serde_json::{Value, json};

use super::stage::{Stage, id};

/// Name, and its first report: latitude, longitude, km/h and heading. The lines run east, 330 m apart.
const TRAINS: [(&str, &str); 6] = [
    ("driver", "46.620 7.900 0 90"),
    ("following", "46.620 7.870 100 90"),
    ("oncoming", "46.620 7.940 80 270"),
    ("departing", "46.620 7.920 100 90"),
    ("other-line", "46.623 7.890 100 90"),
    ("latecomer", "46.620 7.780 120 90"),
];

fn directory() -> Value {
    let names = TRAINS.map(|(name, _)| name).into_iter().chain(["controller"]);
    let rights = ["raise_adhoc_alert", "cancel_adhoc_alert"];
    let user = |name| json!({"id": id(name), "organization": "Valley Railway", "rights": rights});
    let line = |name, lat| {
        let geometry = json!({"type": "LineString", "coordinates": [[7.7, lat], [8.1, lat]]});
        json!({"id": name, "kind": "zone", "geometry": geometry, "radius_m": 50})
    };
    json!({
        "users": Vec::from_iter(names.map(user)),
        "aliases": [{"id": id("control-valley"), "users": [id("controller")]}],
        "areas": [line("line-1", 46.620), line("line-2", 46.623)],
        "presets": [{
            "id": "obstruction",
            "criteria": "(sender_areas(line-*) and radius(5 km) and approaching) or alias(sip:control-*)",
        }],
    })
}

pub(super) async fn play(stage: &mut Stage) -> Result<()> {
    let alert = |event: &Event| matches!(event, Event::Alert(alert) if alert.user.as_str() == id("driver"));
    let ended = |event: &Event| matches!(event, Event::Cancelled { .. });
    stage.add_replica().await?;
    stage.load(directory()).await?;

    stage.narrate("Two servers share a database. Five trains are on line 1, and one on line 2 beside it.");
    for (name, report) in TRAINS {
        stage.enter(name).await?;
        stage.act(name, &format!("report {report}")).await?;
    }
    stage.narrate("The controller reports no position, and is known by a functional alias.");
    stage.enter("controller").await?;
    stage.act("controller", "activate control-valley").await?;

    stage.narrate("A driver stops at a fallen tree. The alert is for trains within 5 km that head for it, and for control.");
    stage.act("driver", "adhoc preset(obstruction)").await?;
    stage
        .expect("driver", "a receipt", |event| matches!(event, Event::Receipt { alert: Some(true), .. }))
        .await?;
    for name in ["following", "oncoming", "controller"] {
        stage.expect(name, "the alert", alert).await?;
    }

    stage.narrate("The server that took the alert is killed. Then another train comes within 5 km.");
    stage.replicas[0].kill();
    stage.act("latecomer", "report 46.620 7.845 120 90").await?;
    stage.expect("latecomer", "the alert", alert).await?;

    stage.narrate("The oncoming train sets back, away from the tree, and is released.");
    stage.act("oncoming", "report 46.620 7.945 30 90").await?;
    stage.expect("oncoming", "its release", ended).await?;

    stage.narrate("The line is clear, and the driver cancels.");
    stage.act("driver", "cancel").await?;
    let calm = Event::State { alert: AlertState::NoAlert, emergency: false };
    stage.expect("driver", "the receipt of its cancel", |event| *event == calm).await?;
    for name in ["following", "oncoming", "latecomer", "controller"] {
        stage.expect(name, "the cancel", ended).await?;
    }
    stage.narrate("The departing train and the other line were never disturbed.");
    for name in ["departing", "other-line"] {
        stage.expect_no(name, "an alert that is not for it", |event| alert(event) || ended(event)).await?;
    }
    Ok(())
}
