//! The file and the environment, merged into one tree that remembers where each value came from.
//!
//! Keys and types are checked against the schema before serde sees them, because serde's messages quote
//! the value, which may be a secret.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    path::{Path, PathBuf},
};

use serde_json::{Map, Value};
use toml::de::{DeTable, DeValue};

use crate::{
    Settings, SettingsError, check, json_schema,
    text::{check_decoded, read_text},
};

const PREFIX: &str = "MCALERT_";

/// Keys that give one thing in two ways. A variable for either overrides both in the file.
const ALTERNATIVES: [(&str, [&str; 2]); 3] = [
    ("database", ["url", "url_file"]),
    ("admin", ["token", "token_file"]),
    ("auth", ["jwks_file", "jwks_url"]),
];

enum Origin {
    Line(usize),
    Variable(String),
}

#[derive(Default)]
pub(crate) struct Tree {
    file: Option<PathBuf>,
    root: Map<String, Value>,
    /// By dotted key, with `[index]` for the items of a list.
    origins: BTreeMap<String, Origin>,
}

impl Tree {
    pub(crate) fn from_file(path: &Path) -> Result<Self, SettingsError> {
        let text = read_text(path).map_err(|cause| {
            SettingsError::new(path.display(), "", format!("cannot read the settings file: {cause}"))
        })?;
        Self::from_text(&text, Some(path))
    }

    pub(crate) fn from_text(text: &str, file: Option<&Path>) -> Result<Self, SettingsError> {
        let text = text.trim_start_matches('\u{feff}');
        let breaks: Vec<_> = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let line = |offset: usize| Origin::Line(breaks.partition_point(|&at| at < offset) + 1);
        let mut tree = Self { file: file.map(Path::to_owned), ..Self::default() };
        // The error's `Display` would print the whole line, secret and all.
        let table = DeTable::parse(text).map_err(|error| {
            let origin = error.span().map(|span| line(span.start));
            let content = match origin {
                Some(Origin::Line(number)) => text.lines().nth(number - 1).unwrap_or_default(),
                _ => "",
            };
            let cause = match check_decoded(content) {
                Err(cause) => cause,
                Ok(()) if content.contains(['\u{a0}', '“', '”', '‘', '’']) => {
                    "the line has a no-break space or a curly quote; retype it with plain ones"
                }
                Ok(()) => error.message(),
            };
            SettingsError::new(tree.place(origin.as_ref()), "", format!("not TOML: {cause}"))
        })?;
        let mut note = |key: &str, offset| drop(tree.origins.insert(key.to_owned(), line(offset)));
        if let Value::Object(root) = to_json(&DeValue::Table(table.into_inner()), "", &mut note) {
            tree.root = root;
        }
        Ok(tree)
    }

    pub(crate) fn overlay(
        &mut self,
        variables: impl Iterator<Item = (OsString, OsString)>,
    ) -> Result<(), SettingsError> {
        // Sorted, so that a table's variable comes before those of its keys.
        for (name, text) in variables.collect::<BTreeMap<_, _>>() {
            let Some(name) = name.to_str() else { continue };
            let Some(rest) = name.strip_prefix(PREFIX).map(str::to_ascii_lowercase) else { continue };
            // Kubernetes sets MCALERT_PORT and the like for a service of that name.
            let top = &json_schema()["properties"][&rest];
            if !rest.contains("__") && (top.is_null() || top["type"] == "object") {
                continue;
            }
            let steps: Vec<_> = rest.split("__").collect();
            let key = steps.join(".");
            let fail = |cause: String| SettingsError::new(name, &key, cause);
            let schema =
                steps.iter().try_fold(json_schema(), |schema, step| property(schema, step)).map_err(fail)?;
            let text = text.to_str().ok_or_else(|| fail("the value is not UTF-8".into()))?;
            // Compose and Helm pass an empty value for one that was not given.
            if !text.trim().is_empty() {
                self.set(&steps, from_variable(text, schema).map_err(fail)?, name);
            }
        }
        Ok(())
    }

    fn set(&mut self, steps: &[&str], value: Value, variable: &str) {
        let Some((last, parents)) = steps.split_last() else { return };
        let mut table = &mut self.root;
        for step in parents {
            // If the file has something else there, `finish` reports it.
            let Value::Object(inner) = table.entry(*step).or_insert_with(|| Map::new().into()) else {
                return;
            };
            table = inner;
        }
        for (section, pair) in ALTERNATIVES.iter().filter(|(s, pair)| parents == [*s] && pair.contains(last))
        {
            for key in pair {
                if let Some(Origin::Line(_)) = self.origins.get(&join(section, key)) {
                    table.remove(*key);
                }
            }
        }
        table.insert((*last).to_owned(), value);
        let key = steps.join(".");
        self.origins.retain(|known, _| !known.strip_prefix(&key).is_some_and(|s| s.starts_with(['.', '['])));
        self.origins.insert(key, Origin::Variable(variable.to_owned()));
    }

    pub(crate) fn finish(mut self) -> Result<Settings, SettingsError> {
        let mut root = Value::Object(std::mem::take(&mut self.root));
        self.conform(&mut root, json_schema(), "")?;
        for (section, [one, other]) in ALTERNATIVES {
            if !root[section][one].is_null() && !root[section][other].is_null() {
                return Err(self.error(&join(section, other), format!("set either this or {section}.{one}")));
            }
        }
        let mut settings: Settings = serde_path_to_error::deserialize(root)
            .map_err(|error| self.error(&error.path().to_string(), error.inner()))?;
        if self.origin("database.data_dir").is_none() {
            settings.database.data_dir = self.beside_file(&settings.database.data_dir);
        }
        check::complete(&mut settings).map_err(|(key, cause)| self.error(&key, cause))?;
        Ok(settings)
    }

    /// Checks `value` against `schema`, and resolves the paths that the file gave.
    fn conform(&self, value: &mut Value, schema: &Value, key: &str) -> Result<(), SettingsError> {
        match (schema["type"].as_str().unwrap_or_default(), value) {
            ("object", Value::Object(table)) => {
                for (name, value) in table.iter_mut() {
                    let key = join(key, name);
                    self.conform(
                        value,
                        property(schema, name).map_err(|cause| self.error(&key, cause))?,
                        &key,
                    )?;
                }
                let mut required =
                    schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
                if let Some(name) = required.find(|name| !table.contains_key(*name)) {
                    return Err(self.error(&join(key, name), "this setting is required"));
                }
            }
            ("array", Value::Array(items)) => {
                for (index, item) in items.iter_mut().enumerate() {
                    self.conform(item, &schema["items"], &format!("{key}[{index}]"))?;
                }
            }
            ("string", Value::String(text)) => {
                check_decoded(text).map_err(|cause| self.error(key, cause))?;
                *text = text.trim().to_owned();
                if text.is_empty() {
                    return Err(self.error(key, "cannot be empty"));
                } else if schema["enum"].is_array() {
                    text.make_ascii_lowercase();
                } else if schema["format"] == "path" && matches!(self.origin(key), Some(Origin::Line(_))) {
                    *text = self.beside_file(Path::new(text)).to_string_lossy().into_owned();
                }
            }
            (kind @ ("integer" | "number"), Value::Number(number))
                if kind == "number" || !number.is_f64() =>
            {
                let (min, max) = (&schema["minimum"], &schema["maximum"]);
                if min.is_number() && number.as_f64() < min.as_f64() {
                    return Err(self.error(key, format!("must be at least {min}")));
                } else if max.is_number() && number.as_f64() > max.as_f64() {
                    return Err(self.error(key, format!("must be at most {max}")));
                }
            }
            // No type: a choice of forms, which serde tells apart.
            ("boolean", Value::Bool(_)) | ("", _) => {}
            _ => return Err(self.error(key, expected(schema))),
        }
        Ok(())
    }

    fn beside_file(&self, path: &Path) -> PathBuf {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).join(path)
    }

    /// Where `key` was set, or the variable that set something around it.
    fn origin(&self, key: &str) -> Option<&Origin> {
        self.origins
            .get(key)
            .or_else(|| self.enclosing(key).filter(|origin| matches!(origin, Origin::Variable(_))))
    }

    fn enclosing(&self, key: &str) -> Option<&Origin> {
        key.rmatch_indices(['.', '[']).find_map(|(end, _)| self.origins.get(&key[..end]))
    }

    fn error(&self, key: &str, cause: impl ToString) -> SettingsError {
        SettingsError::new(self.place(self.origins.get(key).or_else(|| self.enclosing(key))), key, cause)
    }

    fn place(&self, origin: Option<&Origin>) -> String {
        let file = self.file.as_deref().unwrap_or(Path::new("settings")).display();
        match origin {
            Some(Origin::Variable(name)) => name.clone(),
            Some(Origin::Line(line)) => format!("{file}, line {line}"),
            None => file.to_string(),
        }
    }
}

fn join(parent: &str, name: &str) -> String {
    let name = name.escape_debug();
    if parent.is_empty() { name.to_string() } else { format!("{parent}.{name}") }
}

fn property<'a>(schema: &'a Value, name: &str) -> Result<&'a Value, String> {
    let known = schema["properties"].as_object().ok_or("unknown key; what precedes it is not a table")?;
    known.get(name).ok_or_else(|| {
        format!("unknown key; expected one of {}", known.keys().cloned().collect::<Vec<_>>().join(", "))
    })
}

fn expected(schema: &Value) -> &'static str {
    match schema["type"].as_str().unwrap_or_default() {
        "object" => "expected a table",
        "array" => "expected a list in square brackets",
        "boolean" => "expected true or false",
        "integer" => "expected a whole number",
        "number" => "expected a number",
        _ if schema["format"] == "time-span" => {
            "expected a duration with its unit, in quotes, such as \"2s\""
        }
        _ => "expected text in quotes",
    }
}

/// Tells `note` the offset of each key. What no setting can hold (a date, NaN) becomes null.
fn to_json(value: &DeValue, key: &str, note: &mut dyn FnMut(&str, usize)) -> Value {
    let mut child = |key: String, offset, value| {
        note(&key, offset);
        to_json(value, &key, note)
    };
    match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok().into(),
        DeValue::Float(number) => number.as_str().parse::<f64>().ok().into(),
        DeValue::Boolean(flag) => (*flag).into(),
        DeValue::Datetime(_) => Value::Null,
        DeValue::Array(items) => (items.iter().enumerate())
            .map(|(index, item)| child(format!("{key}[{index}]"), item.span().start, item.get_ref()))
            .collect(),
        DeValue::Table(table) => (table.iter())
            .map(|(name, value)| {
                let text = name.get_ref().to_string();
                let value = child(join(key, &text), name.span().start, value.get_ref());
                (text, value)
            })
            .collect(),
    }
}

/// The schema, not the look of the text, decides a variable's type.
fn from_variable(text: &str, schema: &Value) -> Result<Value, String> {
    let text = text.trim();
    let literal = || {
        let toml = || DeValue::parse(text).ok().map(|value| to_json(value.get_ref(), "", &mut |_, _| {}));
        serde_json::from_str(text).ok().or_else(toml)
    };
    let value = match schema["type"].as_str().unwrap_or_default() {
        "string" => Some(text.into()),
        "boolean" => match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Some(true.into()),
            "false" | "no" | "off" | "0" => Some(false.into()),
            _ => None,
        },
        "array" => match literal().filter(Value::is_array) {
            // Quotes and braces mean an array gone wrong. A bracket alone may open an IPv6 address.
            None if !text.contains(['"', '\'', '{']) => {
                let items = text.split(',').filter(|item| !item.trim().is_empty());
                Some(items.map(|item| from_variable(item, &schema["items"])).collect::<Result<_, _>>()?)
            }
            array => array,
        },
        "" => literal().or_else(|| Some(text.into())),
        _ => literal(),
    };
    value.ok_or_else(|| expected(schema).to_owned())
}
