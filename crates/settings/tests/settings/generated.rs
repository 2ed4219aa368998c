//! Keeps the published schema and the reference tables true to the types. `UPDATE=1` rewrites them.

use std::{env, fs, path::PathBuf};

use mcalert_settings::{Settings, json_schema};
use serde_json::Value;

const MARK: &str = "<!-- The rest is generated: UPDATE=1 cargo test -p mcalert-settings -->\n";

fn path(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..").join(name)
}

fn assert_current(name: &str, expected: &str) {
    if env::var_os("UPDATE").is_some() {
        fs::write(path(name), expected).expect("the file is writable");
    }
    let found = fs::read_to_string(path(name)).unwrap_or_default();
    assert!(found == expected, "{name} is out of date; run UPDATE=1 cargo test -p mcalert-settings");
}

/// The properties of a table, or of each table in a list, sorted whatever order the JSON library keeps.
fn children(schema: &Value) -> Vec<(&String, &Value)> {
    let table = schema.get("items").unwrap_or(schema);
    let mut children: Vec<_> = table["properties"].as_object().into_iter().flatten().collect();
    children.sort_by_key(|(name, _)| *name);
    children
}

fn kind(schema: &Value) -> String {
    if let Some(choices) = schema["enum"].as_array() {
        return choices.iter().map(|choice| format!("`{choice}`")).collect::<Vec<_>>().join(", ");
    }
    match (schema["type"].as_str().unwrap_or_default(), schema["format"].as_str()) {
        ("array", _) => format!("list of {}", kind(&schema["items"])),
        ("object", _) => "table".into(),
        ("string", Some("time-span")) => "duration".into(),
        ("string", Some(format @ ("path" | "secret"))) => format.into(),
        ("string", _) => "text".into(),
        (other, _) => other.into(),
    }
}

fn toml(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", items.iter().map(toml).collect::<Vec<_>>().join(", ")),
        Value::Object(table) => {
            let mut pairs: Vec<_> =
                table.iter().map(|(key, value)| format!("{key} = {}", toml(value))).collect();
            pairs.sort();
            format!("{{ {} }}", pairs.join(", "))
        }
        other => other.to_string(),
    }
}

fn rows(key: &str, schema: &Value) -> String {
    let meaning = schema["description"].as_str().unwrap_or_else(|| panic!("{key} needs a doc comment"));
    let default = schema.get("default").map_or("none".into(), |value| format!("`{}`", toml(value)));
    let row = format!("| `{key}` | {} | {default} | {} |\n", kind(schema), meaning.replace('|', "\\|"));
    let step = if schema["type"] == "array" { "[]." } else { "." };
    children(schema)
        .into_iter()
        .fold(row, |all, (name, child)| all + &rows(&format!("{key}{step}{name}"), child))
}

fn table(entries: &[(&String, &Value)]) -> String {
    let head = "| Key | Type | Default | Meaning |\n|---|---|---|---|\n".to_owned();
    entries.iter().fold(head, |all, (name, schema)| all + &rows(name, schema))
}

#[test]
fn the_published_schema_is_current() {
    let mut schema = json_schema().clone();
    schema.sort_all_objects();
    assert_current("schemas/settings.schema.json", &format!("{schema:#}\n"));
}

#[test]
fn the_reference_is_current() {
    let page = fs::read_to_string(path("docs/settings.md")).unwrap();
    let (sections, top): (Vec<_>, Vec<_>) =
        children(json_schema()).into_iter().partition(|(_, schema)| schema["type"] == "object");
    let mut text = format!("{}{MARK}\n## Top level\n\n{}", page.split_once(MARK).unwrap().0, table(&top));
    for (name, schema) in sections {
        let about = schema["description"].as_str().unwrap();
        text += &format!("\n## `[{name}]`\n\n{about}\n\n{}", table(&children(schema)));
    }
    assert_current("docs/settings.md", &text);
}

#[test]
fn schema_and_server_agree_on_the_manuals_example() {
    let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
    compiler.add_resource("urn:settings", json_schema().clone()).unwrap();
    let schema = compiler.compile("urn:settings", &mut schemas).unwrap();
    let page = fs::read_to_string(path("docs/settings.md")).unwrap();
    let example = page.split_once("```toml\n").unwrap().1.split_once("```").unwrap().0;
    for (text, valid) in [(example.to_owned(), true), (example.replace("outbound", "outward"), false)] {
        assert_eq!(schemas.validate(&toml::from_str(&text).unwrap(), schema).is_ok(), valid);
        assert_eq!(Settings::from_toml(&text).is_ok(), valid);
    }
}
