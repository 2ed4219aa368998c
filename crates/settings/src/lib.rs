//! The settings file and its environment overrides.
//!
//! The types are the single description of the settings. Their JSON Schema drives the reading of the file
//! and the environment, and generates `schemas/settings.schema.json` and the tables of `docs/settings.md`.
//! To add a setting, add a documented field and its default in `sections.rs`, then run this crate's tests
//! with `UPDATE=1`. Mark a duration `#[serde(with = "TimeSpan")]` and a path `#[serde(with = "FilePath")]`.

mod check;
mod error;
mod psi;
mod schema;
mod sections;
mod text;
mod tree;
mod values;

use std::{ffi::OsString, path::Path};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use error::SettingsError;
pub use psi::{Psi, RemoteParticipating, ServicePsis};
pub use schema::json_schema;
pub use sections::*;
pub use text::read_text;
use tree::Tree;
pub use values::Secret;

/// The settings of one mcalert server.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// The host part of the default public service identities (PSIs), `sip:<service>-pf@<domain>` and
    /// `sip:<service>-cf@<domain>`. Clients and the IMS core must use the same.
    pub domain: String,
    /// The functions that this server plays. A missing one is reached at its PSI through `sip.outbound`,
    /// which adds a SIP leg to each request.
    #[serde(default = "Role::both")]
    pub roles: Vec<Role>,
    #[serde(default)]
    pub psi: Psi,
    #[serde(default)]
    pub database: Database,
    #[serde(default)]
    pub sip: Sip,
    #[serde(default)]
    pub auth: Auth,
    #[serde(default)]
    pub admin: Admin,
    #[serde(default)]
    pub console: Console,
    #[serde(default)]
    pub delivery: Delivery,
    #[serde(default)]
    pub alerts: Alerts,
    #[serde(default)]
    pub location: Location,
    #[serde(default)]
    pub retention: Retention,
    #[serde(default)]
    pub telemetry: Telemetry,
}

/// A function that a server can play.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Participating,
    Controlling,
}

impl Role {
    fn both() -> Vec<Self> {
        vec![Self::Participating, Self::Controlling]
    }
}

impl Settings {
    /// Reads the file, if any, and lays the process's `MCALERT_` variables over it.
    pub fn load(file: Option<&Path>) -> Result<Self, SettingsError> {
        Self::load_with(file, std::env::vars_os())
    }

    /// Like [`Self::load`], with the given variables in place of the process's.
    pub fn load_with(
        file: Option<&Path>,
        variables: impl IntoIterator<Item = (impl Into<OsString>, impl Into<OsString>)>,
    ) -> Result<Self, SettingsError> {
        let mut tree = file.map_or_else(|| Ok(Tree::default()), Tree::from_file)?;
        tree.overlay(variables.into_iter().map(|(name, value)| (name.into(), value.into())))?;
        tree.finish()
    }

    /// Reads settings from text alone. Relative paths stay relative to the working directory.
    pub fn from_toml(text: &str) -> Result<Self, SettingsError> {
        Tree::from_text(text, None)?.finish()
    }

    pub fn has_role(&self, role: Role) -> bool {
        self.roles.contains(&role)
    }
}
