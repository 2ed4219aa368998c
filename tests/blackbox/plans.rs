//! The plans of the hot queries, as the server really runs them: Postgres's auto_explain sends each executed
//! plan, those in triggers included, to the server as a notice, and the server logs it.

use std::collections::BTreeSet;

use mcalert_client::adhoc_group;
use mcalert_tests::*;

/// What one scan may read for one small request. Every seeded table and index is much larger.
const MOST_ROWS: f64 = 200.0;
const MOST_PAGES: f64 = 45.0;

const POPULATION: &str = "
    CALL pg_temp.add_users(20000); CALL pg_temp.add_clients(20000); CALL pg_temp.add_groups('crew', 4000, 5, 5);
    CALL pg_temp.affiliate(); CALL pg_temp.add_positions(0); CALL pg_temp.add_areas(1000);
    CREATE TEMPORARY VIEW crowd AS SELECT * FROM group_clients WHERE client <= 20000;
    INSERT INTO area_visits SELECT client, now(), '[]', ARRAY['area' || client] FROM crowd;
    INSERT INTO area_notices SELECT client, 'emergency_alert', '', true, now(), client FROM crowd;
    INSERT INTO active_aliases SELECT service, 'sip:post' || client, client, user_id FROM crowd;
    INSERT INTO requests (key, answer) SELECT gen_random_uuid(), '{}' FROM crowd;
    WITH old AS (
        INSERT INTO alerts (id, service, group_id, user_id, cancelled_at)
        SELECT gen_random_uuid(), service, group_id, user_id, CASE WHEN client % 2 = 0 THEN now() END FROM crowd
        RETURNING id
    ), told AS (
        INSERT INTO notices (service, kind, topic, alert, letter, recipients)
        SELECT 'mcptt', 'raise', id, id, '{}', '{}' FROM old RETURNING id
    )
    INSERT INTO outcomes (notice, at, state, attempts, recipients) SELECT id, now(), 'delivered', 1, '{}' FROM told;
    INSERT INTO tracks (alert, measured_at) SELECT id, now() FROM alerts;
    RESET session_replication_role";

const HOT_TABLES: [&str; 14] = [
    "active_aliases",
    "affiliations",
    "alerts",
    "area_visits",
    "binding_identities",
    "bindings",
    "clients",
    "group_clients",
    "groups",
    "members",
    "notices",
    "open_notices",
    "positions",
    "users",
];

/// Authorisation, affiliation, reports into and out of an area, an alert that moves, an ad hoc one that uses
/// every index, their cancels, and log-off.
async fn busy_day(world: &World) {
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    let trainee = world.join(Service::Mcptt, "trainee", &[]).await;
    for lat in [10.0, 11.0] {
        trainee.report(at(lat, 2.0)).await.accepted();
        trainee.next(Kind::AlertArea).await;
    }
    alice.raise(&fire()).await.accepted();
    bob.next(Kind::Raise).await;
    alice.report(at(12.0, 2.0)).await.accepted();
    alice.cancel(Cancel::own(&fire())).await.accepted();
    bob.next(Kind::Cancel).await;

    let dispatcher = world.join(Service::Mcptt, "dispatcher", &[]).await;
    let criteria = format!(
        "circle(11 2; 500) or alias(sip:driver-*) or member({}) or affiliated({}) or user({})",
        police(),
        fire(),
        user("carol")
    );
    let group = adhoc_group(&dispatcher.raise_adhoc(&criteria, None).await.accepted()).expect("a group");
    trainee.next(Kind::Raise).await;
    dispatcher.cancel_adhoc(Cancel::own(&group)).await.accepted();
    trainee.next(Kind::Cancel).await;
    world.settle().await;
    for ue in [alice, bob, trainee, dispatcher] {
        ue.log_off().await.accepted();
    }
}

#[derive(Default)]
struct Review {
    tables: BTreeSet<String>,
    faults: BTreeSet<String>,
}

impl Review {
    async fn of_a_busy_day(world: &World) -> Self {
        let before = world.servers[0].log().lines().count();
        busy_day(world).await;
        let mut review = Self::default();
        for line in world.servers[0].log().lines().skip(before) {
            let entry: Value = line.parse().unwrap_or_default();
            if let Some((_, plan)) = entry["message"].as_str().and_then(|text| text.split_once("plan:")) {
                let plan: Value = plan.parse().expect("auto_explain writes JSON");
                review.visit(&plan["Plan"], plan["Query Text"].as_str().unwrap_or_default());
            }
        }
        review
    }

    fn visit(&mut self, node: &Value, query: &str) {
        let number = |name: &str| node[name].as_f64().unwrap_or_default();
        let kind = node["Node Type"].as_str().unwrap_or_default();
        let children = node["Plans"].as_array().map_or(&[][..], Vec::as_slice);
        if let Some(table) = node["Relation Name"].as_str().filter(|_| kind.ends_with("Scan")) {
            let each = number("Actual Rows") + number("Rows Removed by Filter");
            let rows = each * number("Actual Loops");
            // An index that is searched by a later column returns few rows, and yet is read whole.
            let pages = (number("Shared Hit Blocks") + number("Shared Read Blocks"))
                / number("Actual Loops").max(1.0);
            if rows > MOST_ROWS || pages > MOST_PAGES || (kind == "Seq Scan" && HOT_TABLES.contains(&table)) {
                self.faults.insert(format!("{kind} of {table}, {rows} rows and {pages} pages, in: {query}"));
            }
            self.tables.insert(table.to_owned());
        }
        children.iter().for_each(|child| self.visit(child, query));
    }

    #[track_caller]
    fn assert_clean(&self, when: &str) {
        assert!(
            self.faults.is_empty(),
            "{when}:\n{}",
            Vec::from_iter(self.faults.iter().cloned()).join("\n\n")
        );
        let unseen = Vec::from_iter(HOT_TABLES.iter().filter(|&&table| !self.tables.contains(table)));
        assert!(unseen.is_empty(), "{when}: no plan was seen to read {unseen:?}");
    }
}

#[tokio::test]
async fn hot_queries_read_only_what_they_need() {
    let geometry = json!({"type": "Point", "coordinates": [2.0, 10.0]});
    let area = json!({"id": "yard", "kind": "emergency_alert", "group": fire(), "geometry": geometry, "radius_m": 500});
    let world = Setup::new().directory(json!({"areas": [area]})).prepare().await;
    let (database, name) = (&world.databases[0], &world.databases[0].name);
    let settings = [
        "session_preload_libraries = auto_explain",
        "auto_explain.log_min_duration = 0",
        "auto_explain.log_level = notice",
        "auto_explain.log_format = json",
        "auto_explain.log_analyze = on",
        "auto_explain.log_buffers = on",
        "auto_explain.log_timing = off",
        "auto_explain.log_nested_statements = on",
    ];
    database
        .administer(&settings.map(|setting| format!("ALTER DATABASE {name} SET {setting}")).join(";"))
        .await;
    world.servers[0].set("telemetry.log", "info,sqlx::postgres::notice=info");
    world.start().await;
    // The seed numbers its clients from 1. Statistics must not arrive before the test asks for them.
    let prepare = "
        SELECT setval(pg_get_serial_sequence('clients', 'id'), 1000000);
        DO $$ DECLARE name text; BEGIN
            FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = 'public' LOOP
                EXECUTE format('ALTER TABLE %I SET (autovacuum_enabled = off)', name);
            END LOOP;
        END $$; ANALYZE";
    database.execute(prepare).await;
    busy_day(&world).await;

    database.execute(&[include_str!("../bench/seed.sql"), POPULATION].concat()).await;
    // The server reads the new areas, once.
    busy_day(&world).await;
    Review::of_a_busy_day(&world)
        .await
        .assert_clean("with plans and statistics from when the tables were empty");
    database.execute("ANALYZE").await;
    Review::of_a_busy_day(&world).await.assert_clean("with fresh statistics");

    database.execute("DROP INDEX alerts_by_user").await;
    let faults = Review::of_a_busy_day(&world).await.faults;
    assert!(faults.iter().any(|fault| fault.contains("of alerts")), "a missing index went unnoticed");
}
