//! Reads the files that operators have, and works out what they change. No I/O and no database.
//!
//! [`read`] each file, load what [`wanted`] names, then [`plan`] and write the result, all or nothing.

mod csv;
mod difference;
mod entry;
mod geojson;
mod group;
mod json;
mod patch;
mod plan;
mod profile;
mod references;
mod report;
mod shape;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod tree;

use std::fmt;

use mcalert_areas::AreaKind;
use mcalert_bodies::{BodyError, xml};
use mcalert_model::GroupId;
use serde::{Deserialize, Serialize};

use self::report::Fault;
pub use self::{
    difference::{Action, Change, Difference, FieldChange},
    entry::EntryKind,
    patch::Document,
    plan::{AreaRemoval, Plan, merge, plan},
    references::{Wanted, wanted},
    report::{ImportError, Warning},
};

/// The largest file. XML has the lower limits of [`xml::Limits::DOCUMENT`].
pub const MAX_BYTES: usize = 1 << 30;

/// What a file cannot say about itself. Messages call these by their flags, such as `--encoding`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    /// The code page of files that are not Unicode and declare none, such as `windows-1250`.
    pub encoding: Option<String>,
    /// Metres per unit of an ellipsoid arc's `Radius`. Default 5, with a warning.
    pub arc_radius_unit_m: Option<f64>,
    /// The kind of GeoJSON features that name none.
    pub area_kind: Option<AreaKind>,
    /// The group of GeoJSON features that name none.
    pub area_group: Option<GroupId>,
}

/// A file format. Within one import, a later format here overrides an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = ImportFormat)]
pub enum Format {
    DirectoryJson,
    Csv,
    GroupDocument,
    UserProfile,
    Geojson,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::DirectoryJson => "directory JSON",
            Self::Csv => "CSV",
            Self::GroupDocument => "group document",
            Self::UserProfile => "user profile",
            Self::Geojson => "GeoJSON",
        })
    }
}

/// Reads one file. Its content decides the format; `name` goes into messages, and names GeoJSON
/// features that have no name of their own.
pub fn read(name: &str, bytes: &[u8], options: &Options) -> Result<Document, ImportError> {
    let mut document = Document::new(name);
    fill(&mut document, bytes, options).map_err(|fault| fault.in_file(name))?;
    Ok(document)
}

fn fill(document: &mut Document, bytes: &[u8], options: &Options) -> Result<(), Fault> {
    if bytes.len() > MAX_BYTES {
        return Err(Fault::whole(format!("the file is over the limit of {MAX_BYTES} bytes: split it")));
    }
    let code_page = options.encoding.as_deref().map(text::code_page).transpose()?;
    let is_padding = |byte: &&u8| byte.is_ascii_whitespace() || b"\0\xef\xbb\xbf\xfe\xff".contains(byte);
    let mut start = bytes.iter().filter(|byte| !is_padding(byte));
    match (start.next(), start.next()) {
        (None, _) => Err(Fault::whole("the file is empty")),
        (Some(b'P'), Some(b'K')) if bytes.starts_with(b"PK\x03\x04") => {
            Err(Fault::whole("this is a workbook or ZIP archive: save the sheet as CSV, or unpack it"))
        }
        (Some(0xd0), Some(0xcf)) if bytes.starts_with(b"\xd0\xcf\x11\xe0") => {
            Err(Fault::whole("this is an Excel 97 workbook: save the sheet as CSV"))
        }
        (Some(0x1f), Some(0x8b)) => Err(Fault::whole("the file is compressed with gzip: unpack it")),
        (Some(b'<'), _) => {
            let root = match xml::parse_with(bytes, xml::Limits::DOCUMENT) {
                // The byte-order mark overrides a declaration that has proved wrong.
                Err(BodyError::Encoding { .. }) => {
                    let marked = format!("\u{feff}{}", text::decode(bytes, code_page, document)?);
                    xml::parse_with(marked.as_bytes(), xml::Limits::DOCUMENT)
                }
                result => result,
            }?;
            match root.name().to_ascii_lowercase().as_str() {
                "group" | "list-service" => group::read(document, &root, options),
                name => match name.strip_suffix("-user-profile").map(str::parse) {
                    Some(Ok(service)) => profile::read(document, &root, service),
                    _ => Err(Fault::at(
                        root.line(),
                        format!("<{name}> is neither a group document nor a user profile"),
                    )),
                },
            }
        }
        (Some(b'{'), _) | (Some(b'['), Some(b'{' | b'[' | b']' | b'"')) => {
            let text = text::decode(bytes, code_page, document)?;
            json::read(document, &text, options)
        }
        _ => {
            let text = text::decode(bytes, code_page, document)?;
            csv::read(document, &text)
        }
    }
}
