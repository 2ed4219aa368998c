//! Kinds of value with a form of their own. The unit structs are for `#[serde(with = "...")]`, which gives
//! a field both its reader and its schema.

use std::{borrow::Cow, fmt, net::IpAddr, time::Duration};

use ipnet::IpNet;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

macro_rules! schema {
    ($name:ident, $schema:tt) => {
        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

/// Text that must not reach a log. It has no `Display` and no `Serialize`, and `Debug` hides it.
#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct Secret(String);

schema!(Secret, {"type": "string", "format": "secret"});

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<redacted>")
    }
}

/// A `Duration` written like `500ms` or `1h 30m`.
pub(crate) struct TimeSpan;

schema!(TimeSpan, {"type": "string", "format": "time-span"});

impl TimeSpan {
    /// 100 years: adding this to any clock cannot overflow.
    const MAX: Duration = Duration::from_secs(36_525 * 86_400);

    pub(crate) fn serialize<S: Serializer>(span: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
        // humantime would print 90 days as months and hours.
        let millis = span.as_millis();
        let (size, unit) = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")]
            .into_iter()
            .find(|(size, _)| millis.is_multiple_of(*size))
            .unwrap_or((1, "ms"));
        serializer.collect_str(&format_args!("{}{unit}", millis / size))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        let text = String::deserialize(deserializer)?;
        match humantime::parse_duration(text.trim()) {
            Ok(span) if span <= Self::MAX => Ok(span),
            Ok(_) => Err(D::Error::custom(format!("{text:?} is more than 100 years"))),
            Err(cause) => Err(D::Error::custom(format!(
                "{text:?} is not a duration such as \"500ms\", \"2s\" or \"90d\": {cause}"
            ))),
        }
    }
}

/// A `PathBuf` or `Option<PathBuf>` that is relative to the settings file.
pub(crate) struct FilePath;

schema!(FilePath, {"type": "string", "format": "path"});

impl FilePath {
    pub(crate) fn serialize<S: Serializer>(path: &impl Serialize, serializer: S) -> Result<S::Ok, S::Error> {
        path.serialize(serializer)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
        deserializer: D,
    ) -> Result<T, D::Error> {
        T::deserialize(deserializer)
    }
}

/// A `Vec<IpNet>` in which a bare address stands for itself.
pub(crate) struct Networks;

schema!(Networks, {"type": "array", "items": {"type": "string"}});

impl Networks {
    pub(crate) fn serialize<S: Serializer>(networks: &[IpNet], serializer: S) -> Result<S::Ok, S::Error> {
        networks.serialize(serializer)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
        let read = |text: &String| {
            let bare = text.trim().replace(['[', ']'], "");
            bare.parse().or_else(|_| bare.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
                D::Error::custom(format!(
                    "{text:?} is neither an IP address nor a network such as 10.0.0.0/8"
                ))
            })
        };
        Vec::<String>::deserialize(deserializer)?.iter().map(read).collect()
    }
}
