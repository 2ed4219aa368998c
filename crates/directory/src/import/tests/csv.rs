use serde_json::json;

use super::{Options, assert_fault, directory, import, import_over, import_with, warnings};

const CLEAN: &str = "id,organization,groups,rights\n\
    sip:al@x,\"Feuerwehr Köln, Süd\",sip:fire@x sip:ems@x,raise_alert|cancel_own_alert\n\
    sip:bo@x,,sip:fire@x,\n";

#[test]
fn rows_become_users_and_memberships() {
    let plan = import(CLEAN);
    let expected = json!({
        "users": [
            {"id": "sip:al@x", "organization": "Feuerwehr Köln, Süd", "rights": ["raise_alert", "cancel_own_alert"]},
            {"id": "sip:bo@x"},
        ],
        "groups": [
            {"id": "sip:ems@x", "members": ["sip:al@x"]},
            {"id": "sip:fire@x", "members": ["sip:al@x", "sip:bo@x"]},
        ],
    });
    assert_eq!(plan.write, directory(expected));
    assert_eq!(
        warnings(&plan)[0],
        "0, line 2: group sip:ems@x is not defined yet, and is created with defaults"
    );
}

#[test]
fn files_as_people_save_them_give_the_same_result() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let untidy = "Staff \"list;;;\r\n;;;\r\n RIGHTS ;Organisation; Id ;Groups;Notes;\r\n\r\n\
        Cancel-Own-Alert, RAISE_ALERT; \"Feuerwehr Köln,\nSüd\" ;SIP:al@X\u{a0};\"sip:fire@x;sip:ems@x\";x;\r\n\
        ;;;;;\r\n---;---\r\n;;sip:bo@x;sip:fire@x\r\n";
    let row_per_group = CLEAN.replace(" sip:ems@x", "")
        + "# more\nsip:al@x,\"Feuerwehr Köln, Süd\",sip:ems@x,cancel_own_alert raise_alert";
    for file in [
        format!("\u{feff}{CLEAN}").into_bytes(),
        CLEAN.replace('\n', "\r").into_bytes(),
        format!("sep=\t\n{}", CLEAN.replace(',', "\t").replace("\t S", ", S")).into_bytes(),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into_owned(),
        untidy.into(),
        format!("```\n{CLEAN}Total,2,,\n```").into_bytes(),
        row_per_group.into(),
    ] {
        assert_eq!(import(&file).write, import(CLEAN).write, "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn an_ambiguous_code_page_needs_the_option() {
    for (encoding, label, name) in [
        (encoding_rs::WINDOWS_1250, "cp1250", "Hasiči"),
        (encoding_rs::WINDOWS_1251, "1251", "вод"),
        (encoding_rs::SHIFT_JIS, "windows-932", "消防"),
    ] {
        let text = format!("id,organization\nsip:a@x,{name}");
        let bytes = encoding.encode(&text).0;
        assert_fault(&bytes, 2, "--encoding");
        let options = Options { encoding: Some(label.into()), ..Options::default() };
        for file in [&bytes, text.as_bytes()] {
            let plan = import_with(json!({}), &[file], &options).unwrap();
            assert_eq!(plan.write.users[0].organization.as_deref(), Some(name));
        }
    }
    assert_fault(
        b"id,organization\nsip:a@x,Hasi\xe8i",
        2,
        "\"Hasièi\" in windows-1252, \"Hasiči\" in windows-1250",
    );
    assert!(warnings(&import(b"id,organization\nsip:a@x,K\xf6ln"))[0].contains("read as windows-1252"));
}

#[test]
fn western_names_need_no_option() {
    for name in ["Pompiers de Genève", "Bomberos de España", "São Paulo", "Città di Forlì"] {
        let text = format!("id,organization\nsip:a@x,{name}");
        let plan = import(&encoding_rs::WINDOWS_1252.encode(&text).0);
        assert_eq!(plan.write.users[0].organization.as_deref(), Some(name));
        assert!(warnings(&plan)[0].contains("windows-1252"));
    }
}

#[test]
fn a_fault_names_its_line_and_cause() {
    assert_fault(
        "Title\r\nid,rights\r\n\r\nsip:a@x,\r\n\r\nsip:b@x,fly\r\n",
        6,
        "rights: unknown right \"fly\"",
    );
    assert_fault("id,organization\nsip:a@x,\"A\nB\"\n,Fire", 4, "the id is empty");
    assert_fault("id,organization,\nsip:a@x,Fire, City", 2, "\"City\" has no column");
    assert_fault("id,groups\nsip:a@x,\"g\nsip:b@x,g", 2, "not closed");
    assert_fault("id,groups\nsip:a@x,\"g\nsip:b@x,\"g\"", 2, "not closed");
    assert_fault("id,organization\nsip:a@x,A\nsip:a@X,B", 3, "also on line 2");
    assert_fault("id,organization\nsip:b@x,B\nsip:a@x,A\u{7}", 3, "control character");
    assert_fault("id,max_devices\nsip:a@x,0", 2, "max_devices: expected a whole number");
    assert_fault("id\nTotal: 2 users", 2, "expected one ID");
    assert_fault(b"id,organization\na,K\xc3\xb6ln\nb,K\xf6ln", 3, "starts as UTF-8");
    assert_fault("// users\n{}", 1, "before the JSON");
    assert_fault("id,group,groups\n", 1, "twice");
    assert_fault("name,rights\nal,", None, "id column");
    assert_fault("\u{feff} \n", None, "empty");
    assert_fault(b"PK\x03\x04", None, "workbook");
}

#[test]
fn a_row_changes_only_its_columns_and_services() {
    let existing = json!({
        "users": [{"id": "sip:a@x", "services": ["mcptt"], "organization": "Old", "rights": ["raise_alert"], "max_devices": 2}],
        "groups": [
            {"id": "g", "services": ["mcptt", "mcdata"], "members": ["sip:z@x"], "allow_alerts": false},
            {"id": "h", "members": ["sip:a@x"]},
        ],
    });
    let expected = json!({
        "users": [{"id": "sip:a@x", "services": ["mcptt"], "rights": ["raise_alert"], "max_devices": 2, "disabled": true}],
        "groups": [{"id": "g", "services": ["mcptt"], "members": ["sip:a@x", "sip:z@x"], "allow_alerts": false}],
    });
    let plan = import_over(existing, &["id,organization,groups,disabled,max_devices\nsip:a@x,,g,Yes"]);
    assert_eq!(plan.write, directory(expected));
}
