//! Third-party REGISTER (TS 24.379 7.3.2, TS 24.229 5.4.1.7): authorisation by the token in the
//! client's own REGISTER, and the registration's refresh and end.

use mcalert_auth::TokenError;
use mcalert_bodies::{Info, Kind};
use mcalert_delivery::Work;
use mcalert_leg::{Answer, Call, Context, FOREVER, Failure, Reply};
use mcalert_model::{ClientId, PublicId, Service};
use mcalert_sip::{Message, Part, parameter};
use mcalert_store::{Lane, sql};

use crate::{
    ParticipatingFunction,
    authorisation::{reachable, required, token_refusal, with_devices},
    binding::{self, Candidate, Source},
};

/// RFC 3261 10.2.1.1 suggests it where no expiry is given.
const DEFAULT_EXPIRES: u64 = 3600;
const MAX_ASSOCIATED: usize = 64;

/// What the core passed on of the client's registration. Any of it may be missing.
#[derive(Default)]
struct Registration {
    call_id: Option<String>,
    /// The services whose feature tags the client's Contact has.
    tagged: Vec<Service>,
    associated: Vec<PublicId>,
    infos: Vec<(Service, Info)>,
}

impl Registration {
    fn read(call: &Call) -> Result<Self, Failure> {
        let mut this = Self::default();
        let mut parts: Vec<Part> = call.parts.clone();
        let mut associated = call.request.addresses("P-Associated-URI");
        for part in call.parts.iter().filter(|part| part.content_type == "message/sip") {
            match Message::parse(&part.body) {
                Ok(Message::Request(own)) => {
                    this.call_id =
                        own.call_id().filter(|id| id.len() <= 512 && !id.contains('\0')).map(str::to_owned);
                    let contact = own.header_values("Contact").collect::<String>().to_lowercase();
                    let tagged = |service: &Service| {
                        contact.contains(&format!("g.3gpp.{service}"))
                            || contact.contains(&format!("icsi.{service}"))
                    };
                    this.tagged = Service::ALL.into_iter().filter(tagged).collect();
                    parts.extend(own.parts().map_err(|error| {
                        Answer::explained(400, format!("the client's REGISTER: {error}"))
                    })?);
                }
                Ok(Message::Response(accepted)) => associated.extend(accepted.addresses("P-Associated-URI")),
                Err(error) => {
                    return Err(Answer::explained(400, format!("the message/sip body: {error}")).into());
                }
            }
        }
        this.associated = associated.iter().filter_map(|uri| uri.parse().ok()).take(MAX_ASSOCIATED).collect();
        // One for each service, in a fixed order, which is also the order of their locks.
        for service in Service::ALL {
            if let Some(part) =
                parts.iter().find(|part| Kind::of(&part.content_type) == Some(Kind::Info(service)))
            {
                this.infos.push((service, Call::read(service, part, Info::parse)?));
            }
        }
        Ok(this)
    }
}

impl ParticipatingFunction {
    pub(crate) async fn register(&self, call: &Call<'_>) -> Result<Reply, Failure> {
        let to = call.request.addresses("To");
        let address = reachable(&to).ok_or_else(|| Answer::explained(400, "To is not a public identity"))?;
        let identity: PublicId =
            address.parse().map_err(|error| Answer::explained(400, format!("To: {error}")))?;
        let contact = call.request.header("Contact");
        let in_contact = contact.and_then(|contact| parameter(contact, "expires")?.parse().ok());
        let expires = in_contact.or(call.expires()?).unwrap_or(DEFAULT_EXPIRES).min(FOREVER);
        let mut answer = Answer::ok().with_header("Expires", expires);
        if expires == 0 {
            // Whatever is wrong with the body, the registration has ended.
            let registration = Registration::read(call).unwrap_or_default();
            let mut work = self.context.begin(Lane::Signalling, call).await?;
            deregister(&mut work, &identity, &registration).await?;
            let reply = self.context.finish(work, call, answer).await;
            self.publications.notify_one();
            return reply;
        }
        if let Some(uri) = call.request.addresses("Contact").first() {
            answer = answer.with_header("Contact", format!("<{uri}>;expires={expires}"));
        }

        let mut registration = Registration::read(call)?;
        registration.associated.push(identity.clone());
        let mut checked = Vec::new();
        for (service, info) in &registration.infos {
            if let Some(token) = &info.access_token {
                checked.push((
                    *service,
                    info.client_id.clone(),
                    self.verifier.verify(token.as_str(), *service).await,
                ));
            }
        }
        let mut work = self.context.begin(Lane::Signalling, call).await?;
        refresh(&mut work, &identity, &registration, expires).await?;
        let (mut users, mut refusals) = (Vec::new(), Vec::new());
        let attempts = checked.len();
        for (service, client_id, user) in checked {
            let bound = match (user, required(client_id.clone())) {
                (Ok(user), Ok(client_id)) => {
                    users.push((service, user.clone()));
                    let (identities, source) =
                        (&registration.associated, Source::Register(registration.call_id.as_deref()));
                    self.bind(&mut work, Candidate { service, user, client_id, address, identities, source })
                        .await
                }
                // A binding outlives its token, and clients repeat the old token when they re-register.
                // Its key may have been withdrawn by then.
                (Err(TokenError::Expired | TokenError::UnknownKey | TokenError::NoKeys), Ok(client_id))
                    if is_bound(&mut work, service, &identity, &client_id).await? =>
                {
                    Ok(1)
                }
                (Err(error), _) => Err(token_refusal(service, error)),
                (_, Err(failure)) => Err(failure),
            };
            match bound {
                Ok(devices) => answer = with_devices(answer, service, devices),
                Err(Failure::Refused(refusal)) => refusals.push(*refusal),
                Err(failure) => return Err(failure),
            }
        }
        // The registration is a fact even when every token is refused, so it is committed either way.
        for refusal in &refusals {
            Context::record_refusal(&mut work, call, refusal).await?;
        }
        if refusals.len() == attempts {
            answer = refusals.into_iter().next().unwrap_or(answer);
        }
        let reply = self.context.finish(work, call, answer).await?;
        for (service, user) in users {
            self.publish_now(service, &user).await;
        }
        Ok(reply)
    }
}

async fn is_bound(
    work: &mut Work,
    service: Service,
    identity: &PublicId,
    client_id: &ClientId,
) -> Result<bool, Failure> {
    let bindings = binding::of_identities(work, service, std::slice::from_ref(identity)).await?;
    Ok(bindings.iter().any(|binding| binding.client.client_id.as_ref() == Some(client_id)))
}

/// Extends the registration. A service whose feature tag the same client no longer registers is left,
/// and the bindings follow a changed registration set, since a number may pass to someone else.
async fn refresh(
    work: &mut Work,
    identity: &PublicId,
    registration: &Registration,
    expires: u64,
) -> Result<(), Failure> {
    let query = "
        WITH dropped AS (
            SELECT unnest(services) AS service FROM registrations WHERE identity = $1 AND call_id = $3
            EXCEPT SELECT unnest($4::text[])
        ), ended AS (
            DELETE FROM bindings
            WHERE client = ANY(ARRAY(SELECT client FROM binding_identities WHERE identity = $1))
              AND service IN (SELECT service FROM dropped) AND coalesce(registration, $3) = $3
            RETURNING client
        ), staying AS (
            SELECT client FROM binding_identities WHERE identity = $1 AND cardinality($2::text[]) > 1
            EXCEPT SELECT client FROM ended
        ), given_up AS (
            DELETE FROM binding_identities
            WHERE client = ANY(ARRAY(SELECT client FROM staying)) AND identity <> ALL($2)
              AND identity IN (SELECT unnest(associated) FROM registrations WHERE identity = $1)
        ), gained AS (
            INSERT INTO binding_identities (identity, client) SELECT unnest($2), client FROM staying
            ON CONFLICT DO NOTHING
        )
        INSERT INTO registrations AS old (identity, associated, call_id, services, expires_at)
        VALUES ($1, $2, $3, $4, now() + make_interval(secs => $5))
        ON CONFLICT (identity) DO UPDATE
        SET associated = CASE WHEN cardinality($2) > 1 THEN $2 ELSE old.associated END,
            call_id = $3, services = $4, expires_at = excluded.expires_at";
    let Registration { call_id, tagged, associated, .. } = registration;
    Ok(work.run(sql!(query, identity, associated, call_id, tagged, expires as f64)).await?)
}

/// Ends the identity's bindings. Where devices share it and the REGISTER shows which one left, only that one's.
async fn deregister(
    work: &mut Work,
    identity: &PublicId,
    registration: &Registration,
) -> Result<(), Failure> {
    let named: Vec<_> = registration.infos.iter().filter_map(|(_, info)| info.client_id.clone()).collect();
    let query = "
        WITH theirs AS (
            SELECT client, coalesce(client_id = ANY($2) OR registration = $3, false) AS named, registration FROM bindings
            WHERE client = ANY(ARRAY(SELECT client FROM binding_identities WHERE identity = $1))
        ), staying AS (
            SELECT client FROM theirs
            WHERE NOT named AND registration IS NOT NULL AND EXISTS (SELECT FROM theirs WHERE named)
        ), ended AS (
            DELETE FROM bindings WHERE client = ANY(ARRAY(SELECT client FROM theirs EXCEPT SELECT client FROM staying))
        )
        DELETE FROM registrations WHERE identity = $1 AND NOT EXISTS (SELECT FROM staying)";
    Ok(work.run(sql!(query, identity, named, registration.call_id)).await?)
}
