//! What kind of work a request is, told on a read loop by looking for names instead of parsing.

use std::sync::LazyLock;

use mcalert_sip::Request;
use mcalert_store::Lane;
use memchr::memmem::{self, Finder};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Class {
    Alert,
    /// Notices from another process and affiliation commands, which wait for the client's answer.
    Relay,
    Signalling,
    Report,
}

impl Class {
    pub(super) fn of(request: &Request, from_controlling_function: bool) -> Self {
        match request.method() {
            "MESSAGE" if from_controlling_function => Self::Relay,
            "MESSAGE" => Self::of_message(request.body()),
            _ => Self::Signalling,
        }
    }

    /// Whether a whole request, still unparsed, is a location report.
    pub(super) fn is_report(bytes: &[u8]) -> bool {
        bytes.starts_with(b"MESSAGE ") && Self::of_message(bytes) == Self::Report
    }

    /// An alert must not be mistaken for less, so whatever could hide one counts as one.
    fn of_message(text: &[u8]) -> Self {
        static REPORT: LazyLock<Finder> = LazyLock::new(|| Finder::new("ReportType"));
        let mut command = false;
        for hyphen in memchr::memchr_iter(b'-', text) {
            let joins = |left: &str, right: &str| {
                let (start, end) = (hyphen.checked_sub(left.len()), hyphen + 1 + right.len());
                text.get(hyphen + 1..end).is_some_and(|found| found.eq_ignore_ascii_case(right.as_bytes()))
                    && start.is_some_and(|start| text[start..hyphen].eq_ignore_ascii_case(left.as_bytes()))
            };
            let encoded = || {
                let value = text[hyphen + 9..].strip_prefix(b":").map(<[u8]>::trim_ascii_start);
                value
                    .and_then(|value| value.get(..6))
                    .is_some_and(|word| word.eq_ignore_ascii_case(b"base64"))
            };
            if joins("alert", "ind")
                || joins("emergency", "ind")
                || (joins("Transfer", "Encoding") && encoded())
            {
                return Self::Alert;
            }
            command |= joins("command", "list");
        }
        // Names cannot be seen in UTF-16.
        if memchr::memchr(0, text).is_some() && memmem::find(text, b"<\0").is_some() {
            Self::Alert
        } else if command {
            Self::Relay
        } else if REPORT.find(text).is_some() {
            Self::Report
        } else {
            Self::Signalling
        }
    }

    pub(super) fn lane(self) -> Lane {
        match self {
            Self::Alert | Self::Relay => Lane::Alert,
            Self::Signalling | Self::Report => Lane::Signalling,
        }
    }

    pub(super) fn name(self) -> &'static str {
        ["alert", "relay", "signalling", "report"][self as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alert_with_a_location_is_no_report_however_it_is_written() {
        let message =
            |info: &str| format!("MESSAGE sip:pf SIP/2.0\r\n\r\n{info}<Report ReportType='Emergency'/>");
        for info in [
            "<alert-ind>true</alert-ind>",
            "<mc:Alert-IND>true</mc:Alert-IND>",
            "<emergency-ind>false</emergency-ind>",
            "content-transfer-encoding:  BASE64\r\n\r\nPGFsZXJ0LWluZD4=",
            "<\0a\0l\0e\0r\0t\0-\0i\0n\0d\0>\0",
        ] {
            assert_eq!(Class::of_message(message(info).as_bytes()), Class::Alert, "{info}");
        }
        for other in ["", "-", "-ind", "Content-Transfer-Encoding: binary\r\n", "<mcptt-client-id/>"] {
            assert!(Class::is_report(message(other).as_bytes()), "{other}");
        }
        assert_eq!(Class::of_message(b"Transfer-Encoding"), Class::Signalling);
        assert!(!Class::is_report(b"PUBLISH sip:pf SIP/2.0\r\n\r\nReportType"));
    }
}
