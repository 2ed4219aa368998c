//! A user and their rights: what the server needs of a TS 24.484 user profile.

use std::{fmt, str::FromStr};

use mcalert_areas::whole_number;
use mcalert_model::{GroupId, Reporting, Service, UserId};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::{
    DirectoryError,
    entry::{all_services, list, yes},
};

/// Someone who may use the services.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct User {
    pub id: UserId,
    /// Default: all three.
    #[serde(default = "all_services")]
    pub services: Vec<Service>,
    /// Shown to those who receive the user's alerts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub organization: Option<String>,
    /// Absent rights are not granted.
    #[serde(default, deserialize_with = "list")]
    pub rights: Vec<Right>,
    /// The dedicated group for the user's alerts. Null means the currently selected group.
    #[serde(default)]
    pub emergency_group: Option<GroupId>,
    /// Groups that each client is affiliated to on service authorisation.
    #[serde(default, deserialize_with = "list")]
    pub implicit_affiliations: Vec<GroupId>,
    /// The most groups that the user may be affiliated to at once (N2).
    #[serde(default, deserialize_with = "whole_number", skip_serializing_if = "Option::is_none")]
    pub max_affiliations: Option<u32>,
    /// The most clients that the user may have authorised at once.
    #[serde(default, deserialize_with = "whole_number", skip_serializing_if = "Option::is_none")]
    pub max_devices: Option<u32>,
    #[serde(default)]
    pub announce: Announce,
    /// Replaces the server's location reporting configuration for this user.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reporting: Option<Reporting>,
    /// Whether authorised users may request this user's location.
    #[serde(default = "yes")]
    pub share_location: bool,
    /// A disabled user cannot use the services.
    #[serde(default)]
    pub disabled: bool,
}

impl User {
    /// A user of all three services, with no rights.
    pub fn new(id: UserId) -> Self {
        Self {
            id,
            services: all_services(),
            organization: None,
            rights: Vec::new(),
            emergency_group: None,
            implicit_affiliations: Vec::new(),
            max_affiliations: None,
            max_devices: None,
            announce: Announce::default(),
            reporting: None,
            share_location: true,
            disabled: false,
        }
    }

    /// Whether the user holds the right. A disabled user holds none.
    pub fn may(&self, right: Right) -> bool {
        !self.disabled && self.rights.contains(&right)
    }
}

/// Declares an enum of words that are written in snake case and read in any letter case.
macro_rules! words {
    ($(#[$meta:meta])* $name:ident, $what:literal { $($(#[$each:meta])* $variant:ident = $word:literal,)+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, JsonSchema, ToSchema)]
        #[serde(rename_all = "snake_case")]
        $(#[$meta])*
        pub enum $name {
            $($(#[$each])* $variant,)+
        }

        impl $name {
            pub const ALL: [Self; [$($word),+].len()] = [$(Self::$variant),+];

            /// The name in JSON.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl FromStr for $name {
            type Err = DirectoryError;

            fn from_str(text: &str) -> Result<Self, DirectoryError> {
                let word = text.trim().replace('-', "_");
                Self::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(&word)).ok_or_else(|| {
                    let known = [$($word),+].join(", ");
                    DirectoryError::new(format!("unknown {} {text:?}: expected one of {known}", $what))
                })
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.name())
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

words!(
    /// Something that a user is allowed to do.
    Right, "right" {
        RaiseAlert = "raise_alert",
        CancelOwnAlert = "cancel_own_alert",
        CancelAnyAlert = "cancel_any_alert",
        CancelGroupEmergency = "cancel_group_emergency",
        AffiliateOthers = "affiliate_others",
        WatchOthers = "watch_others",
        RequestLocation = "request_location",
        ConfigureLocation = "configure_location",
        RaiseAdhocAlert = "raise_adhoc_alert",
        CancelAdhocAlert = "cancel_adhoc_alert",
        TakeOverAlias = "take_over_alias",
    }
);

words!(
    /// How the user's client announces an alert.
    #[derive(Default)]
    Announce, "announcement" {
        Visual = "visual",
        #[default]
        Audible = "audible",
        Silent = "silent",
    }
);
