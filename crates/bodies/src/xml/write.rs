//! Writes compact UTF-8 documents. Names are ours; every value passes through [`escape`].

use super::escape;

/// Attributes by name. One without a value is left out.
type Attributes<'a> = [(&'a str, Option<&'a str>)];

pub(crate) struct Writer(String);

impl Writer {
    pub(crate) fn document(
        root: &str,
        attributes: &Attributes<'_>,
        content: impl FnOnce(&mut Self),
    ) -> String {
        let mut writer = Self(String::with_capacity(1024));
        writer.0.push_str(r#"<?xml version="1.0" encoding="UTF-8"?>"#);
        writer.element(root, attributes, content);
        writer.0
    }

    /// Writes an element and returns whether it has content.
    fn write(&mut self, name: &str, attributes: &Attributes<'_>, content: impl FnOnce(&mut Self)) -> bool {
        self.0.extend(["<", name]);
        for (key, value) in attributes {
            if let Some(value) = value {
                self.0.extend([" ", key, "=\"", &escape(value), "\""]);
            }
        }
        self.0.push('>');
        let start = self.0.len();
        content(self);
        let filled = self.0.len() > start;
        if filled {
            self.0.extend(["</", name, ">"]);
        } else {
            self.0.insert(start - 1, '/');
        }
        filled
    }

    pub(crate) fn element(
        &mut self,
        name: &str,
        attributes: &Attributes<'_>,
        content: impl FnOnce(&mut Self),
    ) {
        self.write(name, attributes, content);
    }

    /// An element that is left out when it would be empty.
    pub(crate) fn group(&mut self, name: &str, content: impl FnOnce(&mut Self)) {
        let start = self.0.len();
        if !self.write(name, &[], content) {
            self.0.truncate(start);
        }
    }

    pub(crate) fn empty(&mut self, name: &str, attributes: &Attributes<'_>) {
        self.element(name, attributes, |_| {});
    }

    pub(crate) fn text(&mut self, text: &str) {
        self.0.push_str(&escape(text));
    }

    /// An element that holds its value directly, if there is one.
    pub(crate) fn plain(&mut self, name: &str, value: Option<impl ToString>) {
        if let Some(value) = value {
            self.element(name, &[], |w| w.text(&value.to_string()));
        }
    }

    /// The 3GPP form of a value that could have been encrypted, if there is one.
    pub(crate) fn wrapped(&mut self, name: &str, inner: &str, value: Option<impl ToString>) {
        if value.is_some() {
            self.element(name, &[("type", Some("Normal"))], |w| w.plain(inner, value));
        }
    }
}
