//! Times batches of 1.5 KB requests between two endpoints in this process, over one loopback TCP connection.
//!
//! `cargo run --release -p mcalert-sip --example throughput [TARGETS]`

use std::error::Error;
use std::sync::Arc;
use std::time::Instant;

use mcalert_sip::{Batch, Config, Endpoint, Response, Target, Template};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let count: u64 = std::env::args().nth(1).map_or(Ok(10_000), |text| text.parse())?;
    let config = Config { listen: vec!["tcp:127.0.0.1:0".parse()?], ..Config::default() };
    let responder = Endpoint::bind(config.clone(), |incoming| incoming.respond(Response::new(200))).await?;
    let sender = Endpoint::bind(Config { outbound: vec![responder.contact()], ..config }, drop).await?;
    let template = Arc::new(Template {
        method: "MESSAGE".into(),
        headers: vec![("Content-Type".into(), "text/plain".into())],
        body_before: vec![b'x'; 1100],
        body_after: Vec::new(),
    });
    let target = |token| Target {
        token,
        uri: format!("sip:{token}@example.org").into(),
        header: None,
        body_fill: None,
    };

    for _ in 0..7 {
        let targets = (0..count).map(target).collect();
        let (report, mut groups) = tokio::sync::mpsc::unbounded_channel();
        let outcomes = Arc::new(move |group| drop(report.send(group)));
        let began = Instant::now();
        sender.send_batch(Batch { template: template.clone(), targets, urgent: true, gate: None, outcomes });
        let mut answered = 0;
        while answered < count {
            for outcome in groups.recv().await.ok_or("outcomes are missing")? {
                outcome.result?;
                answered += 1;
            }
        }
        println!("{count} transactions in {:.1?}", began.elapsed());
    }
    Ok(())
}
