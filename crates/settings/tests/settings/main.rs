//! Settings as operators write them.

mod generated;

use std::{fs, path::Path, time::Duration};

use mcalert_model::{Reporting, Service};
use mcalert_settings::{LogFormat, Role, Settings, SettingsError};

const EXAMPLE: &str = r#"domain = "mc.example.org"   # Süd
roles = ["participating", "controlling"]

[database]
data_dir = "data"

[sip]
listen = ["udp:127.0.0.1:5060", "tcp:127.0.0.1:5060"]
outbound = ["sip:127.0.0.1:6060;transport=tcp;lr"]
trusted_peers = ["127.0.0.1/32"]

[auth]
issuer = "https://idms.example.org"
jwks_file = "jwks.json"

[admin]
listen = "127.0.0.1:8080"
token = "a long secret"
"#;

fn load(dir: &Path, file: impl AsRef<[u8]>, variables: &[(&str, &str)]) -> Result<Settings, SettingsError> {
    let path = dir.join("mcalert.toml");
    fs::write(&path, file).expect("the directory is ours");
    Settings::load_with(Some(&path), variables.iter().copied())
}

fn from_variables(variables: &[(&str, &str)]) -> Result<Settings, SettingsError> {
    Settings::load_with(None, [("MCALERT_DOMAIN", "mc.example.org")].iter().chain(variables).copied())
}

#[test]
fn the_example_is_complete_and_its_paths_are_beside_it() {
    let dir = tempfile::tempdir().unwrap();
    let settings = load(dir.path(), EXAMPLE, &[]).unwrap();
    assert!(settings.has_role(Role::Participating) && settings.has_role(Role::Controlling));
    assert_eq!(settings.participating_psi(Service::Mcptt), "sip:mcptt-pf@mc.example.org");
    assert_eq!(settings.controlling_psi(Service::Mcdata), "sip:mcdata-cf@mc.example.org");
    assert_eq!(settings.database.data_dir, dir.path().join("data"));
    assert_eq!(settings.auth.jwks_file, Some(dir.path().join("jwks.json")));
    assert_eq!(settings.admin.token.as_ref().unwrap().expose(), "a long secret");
    assert_eq!(settings.database.deadline, Duration::from_millis(1800));
    assert_eq!(settings.location.reporting(), Reporting::default());
    assert!(!format!("{settings:?}").contains("long secret"));

    let bare = load(dir.path(), "domain = 'x'", &[("MCALERT_AUTH__JWKS_FILE", "keys.json")]).unwrap();
    assert_eq!(bare.database.data_dir, dir.path().join("data"));
    assert_eq!(bare.auth.jwks_file, Some("keys.json".into()));
}

#[test]
fn encodings_and_line_ends_give_the_same_settings() {
    let dir = tempfile::tempdir().unwrap();
    let expected = load(dir.path(), EXAMPLE, &[]).unwrap();
    let marked = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
    let latin1 = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
    for bytes in [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        EXAMPLE.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        EXAMPLE.replace('\n', "\r").into_bytes(),
        latin1(EXAMPLE),
    ] {
        assert_eq!(load(dir.path(), bytes, &[]).unwrap(), expected);
    }
    let error = load(dir.path(), latin1(&EXAMPLE.replace("long", "süß")), &[]).unwrap_err().to_string();
    assert!(error.ends_with("mcalert.toml, line 18: admin.token: the text is not UTF-8; save it as UTF-8"));
}

#[test]
fn the_environment_alone_is_enough_and_is_typed_by_the_setting() {
    let settings = from_variables(&[
        ("MCALERT_ROLES", "Controlling"),
        ("MCALERT_ADMIN__TOKEN", "007"),
        ("MCALERT_AUTH__AUDIENCE", "true"),
        ("MCALERT_DATABASE__CONNECTIONS", "20"),
        ("MCALERT_DATABASE__DEADLINE", "1.5s"),
        ("MCALERT_DATABASE__TRANSACTION_POOLING", "True"),
        ("MCALERT_DATABASE__URL", ""),
        ("MCALERT_SIP__LISTEN", "udp:[::1]:5060, tcp:[::1]:5060"),
        ("MCALERT_SIP__OUTBOUND", "['sip:a;lr', 'sip:b;lr']"),
        ("MCALERT_SIP__TRUSTED_PEERS", "[::1],10.0.0.0/8,192.0.2.1"),
        ("MCALERT_LOCATION__NORMAL__PERIOD_S", "30"),
        ("MCALERT_PSI__REMOTE_PARTICIPATING", r#"[{"domain": "b.example", "mcdata": "sip:d@b.example"}]"#),
        ("MCALERT_PSI__CONTROLLING__MCVIDEO", "sip:video@cf.example"),
        ("MCALERT_TELEMETRY__SAMPLE_RATIO", "0.25"),
        ("MCALERT_TELEMETRY__LOG_FORMAT", "TEXT"),
        ("MCALERT_PORT", "tcp://10.0.0.1:5060"),
        ("MCALERT_ADMIN_SERVICE_HOST", "10.0.0.1"),
    ])
    .unwrap();
    assert_eq!(settings.roles, [Role::Controlling]);
    assert_eq!(settings.admin.token.as_ref().unwrap().expose(), "007");
    assert_eq!(settings.auth.audience.as_deref(), Some("true"));
    assert_eq!((settings.database.connections, settings.database.transaction_pooling), (20, true));
    assert_eq!((settings.database.deadline.as_millis(), &settings.database.url), (1500, &None));
    assert_eq!(settings.sip.listen, ["udp:[::1]:5060", "tcp:[::1]:5060"]);
    assert_eq!(settings.sip.outbound, ["sip:a;lr", "sip:b;lr"]);
    assert_eq!(format!("{:?}", settings.sip.trusted_peers), "[::1/128, 10.0.0.0/8, 192.0.2.1/32]");
    assert_eq!(settings.location.normal.period_s.unwrap().get(), 30);
    assert_eq!((settings.telemetry.sample_ratio, settings.telemetry.log_format), (0.25, LogFormat::Text));
    assert_eq!(settings.controlling_psi(Service::Mcvideo), "sip:video@cf.example");
    let remote = |service, domain| settings.remote_participating_psi(service, domain);
    assert_eq!(remote(Service::Mcdata, "B.example").as_deref(), Some("sip:d@b.example"));
    assert_eq!(remote(Service::Mcptt, "b.example").as_deref(), Some("sip:mcptt-pf@b.example"));
    assert_eq!(remote(Service::Mcptt, "c.example"), None);
}

#[test]
fn a_variable_overrides_both_forms_of_a_setting_in_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let secret = dir.path().join("token");
    fs::write(&secret, "\u{feff}from a file\r\n").unwrap();
    let variables = [
        ("MCALERT_ADMIN__TOKEN_FILE", secret.to_str().unwrap()),
        ("MCALERT_AUTH__JWKS_URL", "https://idms.example.org/keys"),
    ];
    let settings = load(dir.path(), EXAMPLE, &variables).unwrap();
    assert_eq!(settings.admin.token.unwrap().expose(), "from a file");
    assert_eq!(settings.auth.jwks_file, None);
}

#[test]
fn a_fault_in_the_file_names_line_key_and_cause_but_no_secret() {
    for (text, expected) in [
        ("[sip]\nlisen = []", "line 3: sip.lisen: unknown key; expected one of"),
        ("[spi]", "line 2: spi: unknown key"),
        ("[admin]\ntoken = 4242", "line 3: admin.token: expected text in quotes"),
        ("[admin]\ntoken = \"4242", "line 3: not TOML"),
        ("[admin]\ntoken = a4242", "line 3: not TOML"),
        ("[admin]\ntoken\u{a0}= '4242'", "line 3: not TOML: the line has a no-break space"),
        ("[admin]\ntoken = \"\u{fffd}\\ 4242\"", "line 3: not TOML: the text is not UTF-8"),
        ("admin = '4242'", "line 2: admin: expected a table"),
        ("[admin]\ntoken = ' '", "line 3: admin.token: cannot be empty"),
        (
            "[admin]\ntoken = '4242'\ntoken_file = 't'",
            "line 4: admin.token_file: set either this or admin.token",
        ),
        ("[admin]\ntoken_file = 'absent'", "line 3: admin.token_file: cannot use absent"),
        ("[admin]\ntls_key = 'k'", "line 3: admin.tls_key: needs admin.tls_certificate"),
        ("[database]\nurl = 'mysql://u:4242@h'", "line 3: database.url: expected a postgres:// URL"),
        ("[console]\ntile_url = 'http://t/1.png'", "line 3: console.tile_url: needs {z}, {x} and {y}"),
        ("[console]\ntile_url = 'http://{s}.t/{z}/{x}/{y}'", "line 3: console.tile_url: only {z}, {x}"),
        ("[console]\ntile_url = 'http://t;u/{z}/{x}/{y}'", "line 3: console.tile_url: the host must be"),
        ("[database]\nconnections = 0", "line 3: database.connections: must be at least 1"),
        ("[database]\ndeadline = 2", "line 3: database.deadline: expected a duration"),
        ("[database]\ndeadline = '2'", "line 3: database.deadline: \"2\" is not a duration"),
        ("[retention]\nalerts = '999y'", "line 3: retention.alerts: \"999y\" is more than 100 years"),
        ("[sip]\nt1 = '0s'", "line 3: sip.t1: must be at least 1ms"),
        ("[sip]\nlisten = [\n'udp:[::1]:1',\n'[::1]:1']", "line 5: sip.listen[1]: expected udp, tcp or tls"),
        ("[sip]\nlisten = ['tls:[::1]:1']", "line 3: sip.listen[0]: needs sip.tls_certificate"),
        ("[sip]\ntrusted_peers = ['core']", "line 3: sip.trusted_peers: \"core\" is neither"),
        ("[telemetry]\nsample_ratio = nan", "line 3: telemetry.sample_ratio: expected a number"),
        ("roles = ['both']", "line 2: roles[0]: unknown variant `both`"),
        (
            "[[psi.remote_participating]]",
            "line 2: psi.remote_participating[0].domain: this setting is required",
        ),
        ("psi.controlling.mcptt = 'sip:mcptt-pf@X'", "line 2: psi.controlling.mcptt: each function"),
    ] {
        let error = Settings::from_toml(&format!("domain = 'x'\n{text}")).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
        assert!(!format!("{error:?}").contains("4242"), "{error}");
    }
    assert_eq!(
        Settings::from_toml("").unwrap_err().to_string(),
        "settings: domain: this setting is required"
    );
    assert!(Settings::from_toml(&format!("domain = {}", "[".repeat(100_000))).is_err());
}

#[test]
fn a_fault_in_the_environment_names_the_variable() {
    for (name, value, expected) in [
        ("MCALERT_SIP__LISEN", "x", "sip.lisen: unknown key"),
        ("MCALERT_SPI__LISTEN", "", "spi.listen: unknown key"),
        ("MCALERT_ADMIN__TOKEN__X", "x", "admin.token.x: unknown key"),
        ("MCALERT_DATABASE__CONNECTIONS", "many", "database.connections: expected a whole number"),
        ("MCALERT_SIP__OUTBOUND", "sip:a,b", "sip.outbound[1]: expected a URI"),
        ("MCALERT_SIP__OUTBOUND", "[\"sip:a\"", "sip.outbound: expected a list"),
        ("MCALERT_DOMAIN", "sip:example.org", "domain: expected a host name"),
    ] {
        let error = from_variables(&[(name, value)]).unwrap_err().to_string();
        assert!(error.starts_with(&format!("{name}: {expected}")), "{error}");
    }
}
