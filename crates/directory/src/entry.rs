//! Groups, functional aliases and presets.

use mcalert_areas::whole_number;
use mcalert_model::{AliasId, GroupId, Service, UserId};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

pub(crate) fn all_services() -> Vec<Service> {
    Service::ALL.to_vec()
}

pub(crate) fn yes() -> bool {
    true
}

/// Some languages write an empty list as null.
pub(crate) fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

/// A group: what the server needs of a TS 24.481 group document.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Group {
    pub id: GroupId,
    /// Default: all three.
    #[serde(default = "all_services")]
    pub services: Vec<Service>,
    #[serde(default, deserialize_with = "list")]
    pub members: Vec<UserId>,
    /// Whether emergency alerts may be raised on the group.
    #[serde(default = "yes")]
    pub allow_alerts: bool,
    /// When set, and `allow_alerts` holds, only these users may raise an alert.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alerts_allowed_for: Option<Vec<UserId>>,
    /// The group only lends its configuration to others, and takes no alerts.
    #[serde(default)]
    pub preconfigured_use_only: bool,
    /// A disabled group cannot be used.
    #[serde(default)]
    pub disabled: bool,
    /// The SIP URI of the controlling function, for a group that is hosted elsewhere.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub controlling_psi: Option<String>,
    /// A user who holds one of these aliases cannot leave the group.
    #[serde(default, deserialize_with = "list", skip_serializing_if = "Vec::is_empty")]
    pub aliases_must_stay: Vec<AliasId>,
    /// The group's last holder of one of these aliases cannot leave it.
    #[serde(default, deserialize_with = "list", skip_serializing_if = "Vec::is_empty")]
    pub last_alias_holder_must_stay: Vec<AliasId>,
}

impl Group {
    /// An empty group in all three services that allows alerts.
    pub fn new(id: GroupId) -> Self {
        Self {
            id,
            services: all_services(),
            members: Vec::new(),
            allow_alerts: true,
            alerts_allowed_for: None,
            preconfigured_use_only: false,
            disabled: false,
            controlling_psi: None,
            aliases_must_stay: Vec::new(),
            last_alias_holder_must_stay: Vec::new(),
        }
    }
}

/// A functional alias: a role that users activate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Alias {
    pub id: AliasId,
    /// Default: all three.
    #[serde(default = "all_services")]
    pub services: Vec<Service>,
    /// Who may activate it.
    #[serde(default, deserialize_with = "list")]
    pub users: Vec<UserId>,
    /// The most users who may hold it at once. Default: no limit.
    #[serde(default, deserialize_with = "whole_number", skip_serializing_if = "Option::is_none")]
    pub max_holders: Option<u32>,
    /// Whether a user with the right `take_over_alias` may take it from its holder.
    #[serde(default = "yes")]
    pub allow_take_over: bool,
}

impl Alias {
    /// An alias in all three services that nobody may activate yet.
    pub fn new(id: AliasId) -> Self {
        Self { id, services: all_services(), users: Vec::new(), max_holders: None, allow_take_over: true }
    }
}

/// Named criteria for ad hoc group emergency alerts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Preset {
    pub id: String,
    /// Default: all three.
    #[serde(default = "all_services")]
    pub services: Vec<Service>,
    /// Who takes part, in the criteria language of ad hoc alerts.
    pub criteria: String,
    /// The most participants of one alert.
    #[serde(default, deserialize_with = "whole_number", skip_serializing_if = "Option::is_none")]
    pub max_participants: Option<u32>,
}

impl Preset {
    /// A preset in all three services, whose `criteria` must still be set.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), services: all_services(), criteria: String::new(), max_participants: None }
    }
}
