//! What is wrong with the settings, and where.

/// Says where (file and line, or variable), which key and why. It never holds a secret's value.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {}{cause}", key.as_ref().map_or(String::new(), |key| format!("{key}: ")))]
pub struct SettingsError {
    place: String,
    key: Option<String>,
    cause: String,
}

impl SettingsError {
    pub(crate) fn new(place: impl ToString, key: &str, cause: impl ToString) -> Self {
        let key = (!key.is_empty()).then(|| key.to_owned());
        Self { place: place.to_string(), key, cause: cause.to_string() }
    }

    /// The dotted name of the setting at fault, if it is a single one.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }
}
