//! A list of JSON objects, as a table or as it is.

use chrono::DateTime;
use serde_json::Value;

use super::print;

/// `columns` are field names split by blanks; `a.b` is a field of a field.
pub(super) fn show(items: &[Value], columns: &str, as_json: bool) -> anyhow::Result<()> {
    if as_json {
        return print(serde_json::to_string_pretty(items)?);
    }
    let columns = Vec::from_iter(columns.split(' '));
    let title = |column: &&str| column.rsplit('.').next().unwrap_or_default().to_uppercase();
    let mut rows = vec![Vec::from_iter(columns.iter().map(title))];
    for item in items {
        let field = |column: &&str| cell(column.split('.').fold(item, |value, name| &value[name]));
        rows.push(columns.iter().map(field).collect());
    }
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..columns.len()).map(|column| width(column).min(80)));
    let line = |row: &Vec<String>| {
        let padded: String =
            row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  ")).collect();
        padded.trim_end().to_owned()
    };
    print(Vec::from_iter(rows.iter().map(line)).join("\n"))
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) if items.len() > 3 => format!("{} and {} more", cell(&items[0]), items.len() - 1),
        Value::Array(items) => Vec::from_iter(items.iter().map(cell)).join(","),
        Value::String(text) => match DateTime::parse_from_rfc3339(text) {
            Ok(time) => time.to_utc().format("%Y-%m-%dT%H:%M:%SZ").to_string(),
            // Clients choose some of this text, and it must not drive the terminal.
            Err(_) => text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect(),
        },
        Value::Number(number) if number.is_f64() => {
            ((number.as_f64().unwrap_or_default() * 1e5).round() / 1e5).to_string()
        }
        other => other.to_string(),
    }
}
