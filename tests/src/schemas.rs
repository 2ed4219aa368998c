//! Collects the XML that a server emits, to validate it in one run of xmllint.

use std::{collections::BTreeSet, fs, process::Command};

use mcalert_sip::Content;
use parking_lot::Mutex;

use crate::{repository, shared, temp_dir};

/// Validating costs more than fanning out, and a large test's bodies differ only in their recipient.
const MOST: usize = 2000;

#[derive(Default)]
pub(crate) struct Emitted(Mutex<BTreeSet<Vec<u8>>>);

impl Emitted {
    pub(crate) fn add(&self, message: &Content) {
        let parts = message.parts();
        let mut bodies = self.0.lock();
        match parts {
            Ok(parts) => {
                let xml = parts.iter().filter(|part| part.content_type.ends_with("xml"));
                let room = MOST.saturating_sub(bodies.len());
                bodies.extend(xml.take(room).map(|part| part.body.to_vec()));
            }
            // This runs on a read loop, where a panic would fail no test. The whole body fails later.
            Err(_) => drop(bodies.insert(message.body().to_vec())),
        }
    }

    /// Panics with the bodies that fail our own schemas or the outside ones.
    pub(crate) fn validate(&self, release_17: bool) {
        let bodies = std::mem::take(&mut *self.0.lock());
        if bodies.is_empty() {
            return;
        }
        let directory = temp_dir();
        let files: Vec<_> =
            bodies.iter().enumerate().map(|(index, body)| (format!("{index}.xml"), body)).collect();
        for (name, body) in &files {
            fs::write(directory.path().join(name), body).expect("a body can be saved");
        }
        let own = Some(repository().join("schemas/bodies.xsd"));
        let outside = shared(if release_17 { "xsd/all-rel17.xsd" } else { "xsd/all.xsd" });
        // The outside set has no schema for subscription filters.
        let is_filter = |body: &[u8]| String::from_utf8_lossy(body).contains("<filter-set ");
        for (schema, has_filters) in [(own, true), (outside, false)] {
            let names = Vec::from_iter(
                files.iter().filter(|(_, body)| has_filters || !is_filter(body)).map(|(name, _)| name),
            );
            let Some(schema) = schema.filter(|_| !names.is_empty()) else { continue };
            let mut xmllint = Command::new("xmllint");
            xmllint.args(["--nonet", "--nowarning", "--noout", "--schema"]).arg(&schema);
            xmllint.args(names).current_dir(directory.path());
            let output =
                xmllint.output().expect("xmllint runs (Debian and Ubuntu: the package libxml2-utils)");
            let faults: Vec<_> = String::from_utf8_lossy(&output.stderr)
                .lines()
                .filter(|line| !line.ends_with(" validates"))
                .map(|line| {
                    match files.iter().find(|(name, _)| line == format!("{name} fails to validate")) {
                        Some((_, body)) => format!("{line}: {}", String::from_utf8_lossy(body)),
                        None => line.to_owned(),
                    }
                })
                .collect();
            assert!(output.status.success(), "against {}:\n{}", schema.display(), faults.join("\n"));
        }
    }
}
