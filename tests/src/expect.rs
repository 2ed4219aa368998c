//! Assertions on what the server sent.

use mcalert_client::{Outcome, Received, warning_of};
use mcalert_sip::Response;

/// Each assertion returns the response, for a closer look.
pub trait Expect: Sized {
    /// Any final response.
    #[track_caller]
    fn response(self) -> Response;

    #[track_caller]
    fn accepted(self) -> Response {
        self.answered(200)
    }

    #[track_caller]
    fn answered(self, status: u16) -> Response {
        let response = self.response();
        assert_eq!(response.status(), status, "{}", String::from_utf8_lossy(&response.to_bytes()));
        response
    }

    /// A status, and a Warning with code 399 whose text starts with an MC warning code.
    #[track_caller]
    fn refused(self, status: u16, code: u16) -> Response {
        let response = self.answered(status);
        let (header, text) = (response.header("Warning"), warning_of(&response).unwrap_or_default());
        let well_formed = header.is_some_and(|header| header.starts_with("399 "));
        assert!(
            well_formed && text.starts_with(&format!("{code} ")),
            "expected warning {code}, not {header:?}"
        );
        response
    }
}

impl Expect for Outcome {
    fn response(self) -> Response {
        self.expect("the server answers")
    }
}

impl Expect for Response {
    fn response(self) -> Response {
        self
    }
}

/// Asserts the coordinate in a message's location report, to within one step of the wire's coding.
#[track_caller]
pub fn assert_near(message: &Received, lat: f64, lon: f64) {
    let found = message.location.report.as_ref().and_then(|report| report.position.coordinate);
    let near = found.is_some_and(|point| (point.lat - lat).abs() < 3e-5 && (point.lon - lon).abs() < 3e-5);
    assert!(near, "expected {lat}, {lon}, not {found:?}");
}
