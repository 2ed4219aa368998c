//! The MC claims of an access token (TS 33.180 B.2.2.3 and B.4.2.2).

use mcalert_model::{Service, UserId};
use serde_json::Value;

use crate::TokenError;

/// What older MCPTT clients ask for.
const OLD_MCPTT_SCOPE: &str = "3gpp:mcptt:ptt_server";

pub(crate) fn scope(service: Service) -> &'static str {
    service.pick(["3gpp:mc:ptt_service", "3gpp:mc:video_service", "3gpp:mc:data_service"])
}

pub(crate) fn id_claim(service: Service) -> &'static str {
    service.pick(["mcptt_id", "mcvideo_id", "mcdata_id"])
}

/// The user whom these verified claims admit to `service`.
pub(crate) fn user(claims: &Value, service: Service) -> Result<UserId, TokenError> {
    // One string with blanks is the standard form; some identity servers write a list.
    let scopes = claims["scope"].as_array().map_or(std::slice::from_ref(&claims["scope"]), Vec::as_slice);
    let mut scopes = scopes.iter().filter_map(Value::as_str).flat_map(str::split_whitespace);
    if !scopes.any(|given| given == scope(service) || (service == Service::Mcptt && given == OLD_MCPTT_SCOPE))
    {
        return Err(TokenError::Scope(service));
    }
    claims[id_claim(service)].as_str().and_then(|id| id.parse().ok()).ok_or(TokenError::Identity(service))
}
