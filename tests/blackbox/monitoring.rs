//! The alarm rules and the dashboard in deploy/monitoring, against what a server really exposes, and the
//! health check of the image.

use std::{fs, process::Command};

use mcalert_tests::{
    Answer, Expect, Kind, Service, Setup, Transport, Value, binary, fire, police, repository, run, until,
};

fn file(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

fn is_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// Each metric that a text mentions, with the label matchers that follow it.
fn selectors(text: &str) -> Vec<(&str, Vec<&str>)> {
    let selector = |(start, _)| {
        let rest: &str = &text[start..];
        let (name, rest) = rest.split_at(rest.find(|c| !is_name(c)).unwrap_or(rest.len()));
        let matchers = rest.strip_prefix('{').and_then(|rest| rest.split_once('}')).map(|(inside, _)| inside);
        (name, Vec::from_iter(matchers.into_iter().flat_map(|inside| inside.split(',')).map(str::trim)))
    };
    text.match_indices("mcalert_").map(selector).collect()
}

/// What a query uses and a scrape lacks: metrics, labels, and the values that it asks for by `=`.
fn unknown(query: &str, scrape: &str) -> Vec<String> {
    let series = selectors(scrape);
    let grouped = query.split("by (").skip(1).filter_map(|rest| rest.split_once(')'));
    let grouped = Vec::from_iter(grouped.flat_map(|(labels, _)| labels.split(',')).map(str::trim));
    let mut unknown = Vec::new();
    for (name, matchers) in selectors(query) {
        let own = Vec::from_iter(series.iter().filter(|(other, _)| *other == name));
        if own.is_empty() {
            unknown.push(name.to_owned());
        }
        for matcher in matchers.iter().chain(&grouped) {
            let (label, rest) = matcher.split_at(matcher.find(|c| !is_name(c)).unwrap_or(matcher.len()));
            let wanted = if rest.starts_with("=\"") { (*matcher).to_owned() } else { format!("{label}=") };
            let exposed = own.iter().flat_map(|(_, labels)| labels).any(|other| other.starts_with(&wanted));
            // Prometheus adds these two.
            if !exposed && !["job", "instance"].contains(&label) {
                unknown.push(format!("{name}{{{matcher}}}"));
            }
        }
    }
    unknown
}

/// The text of each rule, starting with its name.
fn alarms() -> Vec<String> {
    file("deploy/monitoring/alarms.yaml").split("- alert: ").skip(1).map(str::to_owned).collect()
}

fn dashboard_queries() -> Vec<String> {
    let dashboard: Value =
        serde_json::from_str(&file("deploy/monitoring/dashboard.json")).expect("it is JSON");
    let list = |value: &Value| value.as_array().expect("a dashboard has this list").clone();
    let targets = list(&dashboard["panels"]).into_iter().flat_map(|panel| list(&panel["targets"]));
    let variables =
        list(&dashboard["templating"]["list"]).into_iter().map(|variable| variable["query"].clone());
    let queries = targets.map(|target| target["expr"].clone()).chain(variables);
    queries.map(|query| query.as_str().expect("a query is text").to_owned()).collect()
}

#[tokio::test]
async fn alarms_and_dashboard_use_only_what_a_server_exposes() {
    let world = Setup::new().set("sip.trusted_peers", vec!["127.0.0.1/32"]).start().await;
    let server = &world.servers[0];
    let [alice, bob, carol] =
        world.join_all(Service::Mcptt, ["alice", "bob", "carol"], &[fire(), police()]).await;
    // A series exists only after its first event, so each is brought about. First, a notice to take over.
    bob.answer(Kind::Raise, [Answer::silence()]);
    alice.raise(&police()).await.accepted();
    bob.next(Kind::Raise).await;
    server.stop().await;
    server.start().await;
    carol.answer(Kind::Raise, std::iter::repeat_with(|| Answer::Status(403)));
    alice.raise(&fire()).await.accepted();
    alice.report(mcalert_tests::at(48.0, 2.0)).await.expect("a report is answered");
    let stranger = tokio::net::UdpSocket::bind("127.0.0.2:0").await.expect("a port is free");
    let options = world.raw_to(server, Transport::Udp).await.bytes(alice.device().request("OPTIONS"));
    stranger.send_to(&options, server.sip).await.expect("a datagram can be sent");

    let queries = [alarms(), dashboard_queries()].concat();
    assert!(queries.len() > 25, "{queries:?}");
    let lacking = async || {
        let scrape = server.api.get("/metrics").await.ok().text;
        Vec::from_iter(queries.iter().flat_map(|query| unknown(query, &scrape)))
    };
    until("every metric and label to be exposed", lacking, Vec::is_empty).await;
}

#[test]
fn a_misspelt_metric_label_or_value_is_noticed() {
    let scrape = "mcalert_a_total{kind=\"raise\"} 1\n";
    assert!(unknown("sum by (job, kind) (mcalert_a_total{kind=\"raise\", kind=~\"x\"})", scrape).is_empty());
    for query in [
        "mcalert_a",
        "mcalert_a_total{knd=~\"raise\"}",
        "mcalert_a_total{kind=\"rais\"}",
        "sum by (knd) (mcalert_a_total)",
    ] {
        assert_eq!(unknown(query, scrape).len(), 1, "{query}");
    }
}

#[test]
fn each_alarm_is_explained_and_has_a_test() {
    let (manual, tests) = (file("docs/operations.md"), file("deploy/monitoring/alarms.test.yaml"));
    for alarm in alarms() {
        let name = alarm.lines().next().unwrap_or_default();
        assert!(manual.contains(&format!("| `{name}`")) && tests.contains(name), "{name}");
    }
}

#[tokio::test]
async fn the_health_command_tells_ready_from_alive_from_gone() {
    let world = Setup::new().empty_directory().start().await;
    let (server, database) = (&world.servers[0], &world.databases[0]);
    let health = async |arguments: &[&str]| {
        let mut command = Command::new(binary());
        let listen = server.api.base.replace("http://127.0.0.1", "0.0.0.0");
        command.arg("health").args(arguments).env("MCALERT_ADMIN__LISTEN", listen);
        run(command, "").await
    };
    until("the server to be ready", async || health(&[]).await, |run| run.status.success()).await;

    let name = &database.name;
    database.administer(&format!("ALTER DATABASE {name} ALLOW_CONNECTIONS false")).await;
    database
        .administer(&format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'"
        ))
        .await;
    let unready = until("a 503", async || health(&[]).await, |run| run.stderr.contains("503")).await;
    unready.failed_saying(&["database"]);
    until("the server to be alive", async || health(&["--live"]).await, |run| run.status.success()).await;

    server.kill();
    health(&["--live"]).await.failed_saying(&["no answer from 127.0.0.1:"]);
}
