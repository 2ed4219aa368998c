//! What other implementations send: their dialects, and their sample messages replayed.

use std::fs;

use mcalert_sip::{Part, Response};
use mcalert_tests::*;

arrangements!(
    an_alert_is_understood_in_every_dialect,
    other_implementations_messages_are_replayed,
    rfc_4475_requests_are_read
);

/// In a message, `{s}` stands for the service.
const HEAD: &str = "\
    P-Asserted-Identity: <sip:alice.phone@ims.example.org>\r\n\
    P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.{s}\r\n\
    Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.{s}\";require;explicit\r\n\
    Content-Type: multipart/mixed;boundary=b\r\n\r\n";
const INFO: &str = "--b\r\nContent-Type: application/vnd.3gpp.{s}-info+xml\r\n\r\n\
    <{s}info xmlns=\"urn:3gpp:ns:{s}Info:1.0\"><{s}-Params>\
    <{s}-request-uri type=\"Normal\"><{s}URI>sip:fire@mc.example.org</{s}URI></{s}-request-uri>\
    <alert-ind type=\"Normal\"><{s}Boolean>true</{s}Boolean></alert-ind>\
    </{s}-Params></{s}info>\r\n";
const LOCATION: &str = "--b\r\nContent-Type: application/vnd.3gpp.{s}-location-info+xml\r\n\r\n\
    <location-info xmlns=\"urn:3gpp:ns:{s}LocationInfo:1.0\"><Report ReportType=\"Emergency\"><CurrentLocation>\
    <CurrentCoordinate><longitude type=\"Normal\"><threebytes>106931</threebytes></longitude>\
    <latitude type=\"Normal\"><threebytes>{latitude}</threebytes></latitude></CurrentCoordinate>\
    </CurrentLocation></Report></location-info>\r\n";

/// Each is a name and the replacements that turn the clean message into it.
const DIALECTS: &[(&str, &[(&str, &str)])] = &[
    ("clean", &[]),
    ("unwrapped values", &[("<{s}URI>", ""), ("</{s}URI>", ""), ("<{s}Boolean>true</{s}Boolean>", "true")]),
    ("values between line ends", &[("<{s}URI>", "\r\n"), ("</{s}URI>", "\r\n")]),
    ("no type", &[(" type=\"Normal\"", "")]),
    ("1 for true", &[(">true<", ">1<")]),
    ("no namespace", &[(" xmlns=", " xmlns:unused=")]),
    (
        "a prefix",
        &[
            ("<alert-ind ", "<m:alert-ind xmlns:m=\"urn:3gpp:ns:{s}Info:1.0\" "),
            ("</alert-ind", "</m:alert-ind"),
        ],
    ),
    ("another order, and alert-ind twice", &[("<{s}-Params>", "<{s}-Params><alert-ind>true</alert-ind>")]),
    ("an opaque client ID", &[("<{s}-Params>", "<{s}-Params><{s}-client-id>client-42</{s}-client-id>")]),
    ("an invented element", &[("<{s}-Params>", "<{s}-Params><colour><red/></colour>")]),
    ("plain coordinates", &[("<threebytes>", ""), ("</threebytes>", "")]),
    (
        "a short cell",
        &[("<CurrentLocation>", "<CurrentLocation><CurrentServingEcgi><Ecgi>0</Ecgi></CurrentServingEcgi>")],
    ),
    ("the trigger last", &[("</Report>", "<TriggerId>t</TriggerId></Report>")]),
    ("a location type without a service", &[("vnd.3gpp.{s}-location-info", "vnd.3gpp.location-info")]),
    ("the location first", &[("{info}{location}", "{location}{info}")]),
    ("a quoted boundary", &[(";boundary=b", "; boundary=\"b\"")]),
    ("a blank line before a delimiter", &[(">\r\n--b", ">\r\n\r\n--b")]),
    ("Content-ID", &[("--b\r\n", "--b\r\nContent-ID: <a@b>\r\n")]),
    (
        "a signature part",
        &[(
            "--b--",
            "--b\r\nContent-Type: application/vnd.3gpp.mcptt-signed+xml\r\n\r\n<signatures/>\r\n--b--",
        )],
    ),
    ("colons in the ICSI", &[("%3A", ":"), (";require;explicit", ";require;explicit;require;explicit")]),
    ("no Accept-Contact", &[("Accept-Contact:", "Subject:")]),
    ("P-Asserted-Service-Id", &[("P-Asserted-Service:", "P-Asserted-Service-Id:")]),
    (
        "compact and other-case headers",
        &[
            ("Content-Type: multipart/mixed", "c: Multipart/Mixed"),
            ("P-Asserted-Identity", "p-asserted-identity"),
        ],
    ),
];

/// Sends a message as a core passes it on: under a Via of its own, and with the length of what it has made of it.
async fn pass_on(raw: &mut Raw, message: &str, added: &str) -> Response {
    let (head, body) = message.split_once("\r\n\r\n").expect("a message has a blank line");
    let (start, headers) = head.split_once("\r\n").expect("a message has headers");
    let headers: String = headers
        .split("\r\n")
        .filter(|line| !line.starts_with("Content-Length"))
        .flat_map(|line| [line, "\r\n"])
        .collect();
    let message = format!(
        "{start}\r\nVia: {}\r\n{added}{headers}Content-Length: {}\r\n\r\n{body}",
        raw.via(),
        body.len()
    );
    raw.exchange(message.as_bytes()).await
}

async fn an_alert_is_understood_in_every_dialect(setup: Setup) {
    let world = setup.start().await;
    let mut raw = world.raw().await;
    for service in Service::ALL {
        let [alice, bob] = world.join_all(service, ["alice", "bob"], &[fire()]).await;
        for (index, (name, edits)) in DIALECTS.iter().enumerate() {
            println!("{service}: {name}");
            let edit = |text: String| edits.iter().fold(text, |text, (from, to)| text.replace(from, to));
            let parts = |text: String| text.replace("{info}", INFO).replace("{location}", LOCATION);
            let clean = format!("{HEAD}{{info}}{{location}}--b--\r\n");
            let ordered = edits.iter().any(|(from, _)| from.contains("{info}"));
            let message = if ordered { parts(edit(clean.clone())) } else { edit(parts(clean.clone())) };
            assert_eq!(message == parts(clean), edits.is_empty());

            // Each comes from another latitude, so that a stored position cannot pass for this one.
            let message = message
                .replace("{s}", service.name())
                .replace("{latitude}", &((index + 1) << 18).to_string());
            let start = String::from_utf8_lossy(&alice.request("MESSAGE").to_bytes()).into_owned();
            pass_on(&mut raw, &format!("{}\r\n{message}", start.trim_end()), "").await.accepted();
            let notice = bob.next(Kind::Raise).await;
            assert_near(&notice, (index + 1) as f64 * 90.0 / 32.0, 2.2945);
            assert_eq!(
                (notice.info.calling_user, notice.info.calling_group),
                (Some(user("alice")), Some(fire()))
            );
        }
    }
}

async fn other_implementations_messages_are_replayed(setup: Setup) {
    let Some(samples) = shared("samples") else { return };
    let sample = |name: &str| fs::read_to_string(samples.join(name)).expect("the sample is there");
    let (cims, caller, owner) = ("tel:+15555550101", "sip:caller@example.test", "tel:+8250&1");
    let users = [cims, caller, owner, "sip:driver@example.test"].map(|id| user_entry(id, json!({})));
    let groups = ["tel:g101", "tel:g103", "sip:test_group@example.test", "sip:g005@ptt.d"];
    let members = [cims, caller, owner, "sip:driver@example.test", "bob", "dispatcher"];
    let entries = groups.map(|id| group_entry(id, &members, json!({})));
    let world = setup.directory(json!({"users": users, "groups": entries})).start().await;
    let mut raw = world.raw().await;
    let asserted = |ue: &Ue| format!("P-Asserted-Identity: <{}>\r\n", ue.identity);
    // A core routes to our PSI, which is not the one that each sample was written for.
    let readdressed = |name: &str, ue: &Ue| {
        let text = sample(name);
        text.replacen(text.split(' ').nth(1).expect("a request has a URI"), &ue.psi, 1)
    };
    let [ptt_bob, video_bob] = [
        world.join(Service::Mcptt, "bob", &groups.map(group)).await,
        world.join(Service::Mcvideo, "bob", &[]).await,
    ];
    let cims_client = |service| {
        let client_id = "urn:uuid:2f6b8c4e-1a2b-4c3d-9e8f-0a1b2c3d4e5f".parse().expect("a valid ID");
        world.attach(Device { client_id, ..world.device(service, cims) })
    };

    let ue = cims_client(Service::Mcptt);
    let publish = readdressed("cims-poc-settings-publish.sip", &ue);
    let placeholder =
        publish.split(['<', '>']).find(|text| text.starts_with("PLACEHOLDER-TOKEN")).expect("it has one");
    pass_on(&mut raw, &publish.replace("CSeq: 1", "CSeq: 0"), &asserted(&ue)).await.refused(403, 101);
    pass_on(&mut raw, &publish.replace(placeholder, &ue.token), &asserted(&ue)).await.accepted();
    ue.raise(&group("tel:g101")).await.accepted();
    assert_eq!(ue.next(Kind::Receipt).await.info.client_id.as_ref(), Some(&ue.client_id));
    assert_eq!(ptt_bob.next(Kind::Raise).await.info.calling_user, Some(user(cims)));

    let ue = cims_client(Service::Mcvideo);
    ue.authorise(&ue.token).await.accepted();
    pass_on(&mut raw, &readdressed("cims-mcvideo-affiliation-publish.sip", &ue), &asserted(&ue))
        .await
        .accepted();
    let southwest = Part::new(
        "application/vnd.3gpp.mcvideo-location-info+xml",
        sample("openmcx-mcvideo-location-southwest.xml"),
    );
    for id in ["tel:g101", "tel:g103"].map(group) {
        let info = video_bob.info_part(&mcalert_bodies::Info { alert: Some(true), ..video_bob.about(&id) });
        video_bob.send(video_bob.message(&[info, southwest.clone()])).await.accepted();
        let notice = ue.next(Kind::Raise).await;
        assert_near(&notice, -45.0, -90.0);
        assert_eq!(notice.info.calling_group, Some(id));
    }

    // An alias activation must not be taken for an empty set of affiliations.
    let driver = Device::new(Service::Mcptt, user("sip:driver@example.test"), DOMAIN);
    let driver = world.attach(Device { client_id: "t1".parse().expect("a valid ID"), ..driver });
    driver.authorise(&driver.token).await.accepted();
    driver.affiliate(&[group("sip:test_group@example.test")]).await.accepted();
    pass_on(&mut raw, &readdressed("vectorcore-functional-alias-publish.sip", &driver), "").await;

    let ue = world.join(Service::Mcptt, caller, &[]).await;
    pass_on(&mut raw, &readdressed("vectorcore-mcptt-alert.sip", &ue), &asserted(&ue)).await.accepted();
    for recipient in [&ptt_bob, &driver] {
        let info = recipient.next(Kind::Raise).await.info;
        assert_eq!(
            (info.calling_user, info.calling_group),
            (Some(user(caller)), Some(group("sip:test_group@example.test")))
        );
    }

    let [ue, dispatcher] = world.join_all(Service::Mcptt, [owner, "dispatcher"], &[]).await;
    ue.raise(&group("sip:g005@ptt.d")).await.accepted();
    world.set_group_emergency(Service::Mcptt, &group("sip:g005@ptt.d"), true).await;
    let cancel =
        Part::new("application/vnd.3gpp.mcptt-info+xml", sample("cims-mcptt-alert-cancel-prefixed.xml"));
    dispatcher.send(dispatcher.message(&[cancel])).await.accepted();
    let info = ptt_bob.next(Kind::Cancel).await.info;
    assert_eq!((info.originated_by, info.emergency), (Some(user(owner)), Some(false)));

    // It has no token, so it is accepted and authorises nobody.
    pass_on(&mut raw, &sample("clearwater-third-party-register.sip"), "").await.accepted();
    let ue = world.attach(Device {
        identity: "sip:6505550169@example.com".into(),
        ..world.device(Service::Mcptt, "alice")
    });
    ue.raise(&fire()).await.refused(404, 141);
}

async fn rfc_4475_requests_are_read(setup: Setup) {
    let Some(samples) = shared("samples/rfc4475-valid") else { return };
    let world = setup.start().await;
    let mut raw = world.raw().await;
    let mut files = Vec::from_iter(
        fs::read_dir(samples).expect("the samples are there").flatten().map(|entry| entry.path()),
    );
    files.retain(|path| path.extension().is_some_and(|extension| extension == "dat"));
    assert_eq!(files.len(), 13);
    for path in files {
        let mut bytes = fs::read(&path).expect("a sample can be read");
        if bytes.starts_with(b"SIP/2.0") {
            // A stray response is dropped.
            raw.send(&bytes).await;
        } else if raw.transport == Transport::Udp || !path.ends_with("dblreq.dat") {
            let headers = bytes.iter().position(|&byte| byte == b'\n').expect("it has a start line") + 1;
            bytes.splice(headers..headers, format!("Via: {}\r\n", raw.via()).into_bytes());
            let response = raw.exchange(&bytes).await;
            assert!(response.status() != 400 && response.status() != 500, "{}: {response:?}", path.display());
        }
    }
    raw.request(world.device(Service::Mcptt, "alice").request("OPTIONS")).await.accepted();
}
