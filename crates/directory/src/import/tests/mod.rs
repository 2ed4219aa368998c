mod csv;
mod json;
mod planning;
mod xml;

use serde_json::{Value, json};

use super::{ImportError, Options, Plan, plan, read};
use crate::Directory;

/// Imports files named `0`, `1` and so on over the entries of a directory in JSON.
fn import_with<B: AsRef<[u8]>>(existing: Value, files: &[B], options: &Options) -> Result<Plan, ImportError> {
    let documents = files.iter().enumerate().map(|(n, bytes)| read(&n.to_string(), bytes.as_ref(), options));
    plan(documents.collect::<Result<_, _>>()?, &directory(existing))
}

fn import_over(existing: Value, files: &[&str]) -> Plan {
    import_with(existing, files, &Options::default()).unwrap()
}

fn import(file: impl AsRef<[u8]>) -> Plan {
    import_with(json!({}), &[file], &Options::default()).unwrap()
}

fn directory(value: Value) -> Directory {
    serde_json::from_value(value).unwrap()
}

fn warnings(plan: &Plan) -> Vec<String> {
    plan.warnings.iter().map(ToString::to_string).collect()
}

#[track_caller]
fn assert_fault(file: impl AsRef<[u8]>, line: impl Into<Option<usize>>, cause: &str) {
    let error = import_with(json!({}), &[file], &Options::default()).unwrap_err();
    assert_eq!((error.file.as_str(), error.line), ("0", line.into()), "{error}");
    assert!(error.cause.contains(cause), "{error}");
}
