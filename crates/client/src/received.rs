//! What a client reads in the server's messages.

use mcalert_bodies::{BodyError, Info, Kind, Location, Presence};
use mcalert_model::Service;
use mcalert_sip::{Content, Request, Response, Transport};

/// A request that reached a client. A body that it lacks, or that cannot be read, is empty here.
#[derive(Clone, Debug)]
pub struct Received {
    pub request: Request,
    pub transport: Transport,
    pub info: Info,
    pub location: Location,
    pub presence: Option<Presence>,
}

impl Received {
    pub fn new(request: Request, transport: Transport) -> Self {
        let location = read(&request, |kind| matches!(kind, Kind::Location(_)), Location::parse);
        let presence = read(&request, |kind| kind == Kind::Presence, Presence::parse);
        Self { info: info_of(&request), location: location.unwrap_or_default(), presence, request, transport }
    }

    /// Whether its headers name this service.
    pub(crate) fn is_for(&self, service: Service) -> bool {
        self.request.has_icsi(service.icsi())
            || self.request.header("P-Asserted-Service") == Some(service.icsi())
    }
}

/// The info body of a request or response; empty if there is none.
pub fn info_of(message: &Content) -> Info {
    read(message, |kind| matches!(kind, Kind::Info(_)), Info::parse).unwrap_or_default()
}

/// The text of the Warning header. An MC warning starts with its three-digit code.
pub fn warning_of(response: &Response) -> Option<String> {
    let text = response.header("Warning")?.split_once('"')?.1.rsplit_once('"')?.0;
    Some(text.replace("\\\"", "\""))
}

fn read<T>(
    message: &Content,
    wanted: fn(Kind) -> bool,
    parse: fn(&[u8]) -> Result<T, BodyError>,
) -> Option<T> {
    let part =
        message.parts().ok()?.into_iter().find(|part| Kind::of(&part.content_type).is_some_and(wanted))?;
    parse(&part.body).ok()
}
