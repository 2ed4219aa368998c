//! Bindings: which user and client stand behind a public identity (TS 24.379 7.3).

use mcalert_bodies::Info;
use mcalert_delivery::Work;
use mcalert_directory::User;
use mcalert_leg::{Answer, Call, Failure, Warning};
use mcalert_model::{ClientId, GroupId, PublicId, Service, UserId};
use mcalert_store::{Client, Json, Lane, Lock, Result, Tx, sql};

use crate::ParticipatingFunction;

const EXPIRY_BATCH: usize = 200;

#[derive(sqlx::FromRow)]
pub(crate) struct Binding {
    #[sqlx(flatten)]
    pub(crate) client: Client,
    #[sqlx(json)]
    pub(crate) profile: User,
    pub(crate) settings_etag: Option<String>,
}

macro_rules! live_bindings {
    () => {
        "SELECT c.*, b.settings_etag, (SELECT entry FROM users WHERE service = b.service AND id = b.user_id) AS profile
         FROM bindings b JOIN clients c ON c.id = b.client
         WHERE b.client = ANY(ARRAY(SELECT client FROM binding_identities WHERE identity = ANY($2)))
           AND b.service || '' = $1 AND (b.expires_at IS NULL OR b.expires_at > now())
         ORDER BY b.authorised_at DESC"
    };
}

/// The live bindings of any of these identities, the latest authorisation first.
pub(crate) async fn of_identities(
    tx: &mut Tx,
    service: Service,
    identities: &[PublicId],
) -> Result<Vec<Binding>> {
    let mut bindings: Vec<Binding> = tx.all(sql!(live_bindings!(), service, identities)).await?;
    // An authorisation can commit just after its user was disabled.
    bindings.retain(|binding| !binding.profile.disabled);
    Ok(bindings)
}

/// The sender's binding, with its user locked. Where there is one binding to choose from, as nearly always, the
/// same round trip takes that lock and then the group's.
pub(crate) async fn lock_sender(
    tx: &mut Tx,
    call: &Call<'_>,
    info: &Info,
    group: Option<&GroupId>,
) -> Result<Option<Binding>, Failure> {
    #[derive(sqlx::FromRow)]
    struct Row {
        #[sqlx(flatten)]
        binding: Binding,
        locked: Option<Vec<String>>,
    }

    let query = concat!(
        "WITH found AS MATERIALIZED (",
        live_bindings!(),
        ") SELECT *, CASE WHEN (SELECT count(*) FROM found) = 1 THEN take_locks(array_remove(
               ARRAY['user ' || service || ' ' || user_id, 'group ' || service || ' ' || $3], NULL)) END AS locked
           FROM found"
    );
    let (service, mut bindings) = (call.service()?, Vec::new());
    for Row { binding, locked } in tx.all(sql!(query, service, call.asserted, group)).await? {
        tx.holds(locked.unwrap_or_default());
        bindings.extend(Some(binding).filter(|binding| !binding.profile.disabled));
    }
    let sender = choose(bindings, info.client_id.as_ref(), info.calling_user.as_ref());
    if let Some(sender) = &sender {
        tx.lock(Lock::User(service, &sender.client.user)).await?;
    }
    Ok(sender)
}

/// The sender's binding. What the body says only chooses among the bindings of the asserted identity.
pub(crate) fn choose(
    bindings: Vec<Binding>,
    client_id: Option<&ClientId>,
    user: Option<&UserId>,
) -> Option<Binding> {
    bindings.into_iter().min_by_key(|Binding { client, .. }| {
        (client_id.is_none() || client.client_id.as_ref() != client_id, Some(&client.user) != user)
    })
}

pub(crate) async fn sender(
    tx: &mut Tx,
    call: &Call<'_>,
    client_id: Option<&ClientId>,
    user: Option<&UserId>,
) -> Result<Binding, Failure> {
    let service = call.service()?;
    choose(of_identities(tx, service, &call.asserted).await?, client_id, user)
        .ok_or_else(|| unknown(service, call))
}

pub(crate) fn unknown(service: Service, call: &Call) -> Failure {
    let reason = match call.asserted.first() {
        Some(identity) => format!("{identity} has no service authorisation"),
        None => "the request has no usable P-Asserted-Identity".to_owned(),
    };
    Answer::warned(service, Warning::UserUnknown, reason).into()
}

/// A client whose token has been checked.
pub(crate) struct Candidate<'a> {
    pub(crate) service: Service,
    pub(crate) user: UserId,
    pub(crate) client_id: ClientId,
    /// Where requests for the client go, as the core wrote it.
    pub(crate) address: &'a str,
    pub(crate) identities: &'a [PublicId],
    pub(crate) source: Source<'a>,
}

pub(crate) enum Source<'a> {
    Publish {
        etag: &'a str,
        expires_s: Option<f64>,
        refresh: bool,
    },
    /// With the Call-ID of the client's own REGISTER.
    Register(Option<&'a str>),
}

impl ParticipatingFunction {
    /// Makes or renews a binding, and returns how many the user now has. A refusal has changed nothing.
    pub(crate) async fn bind(&self, work: &mut Work, candidate: Candidate<'_>) -> Result<usize, Failure> {
        let Candidate { service, user, client_id, address, identities, source } = candidate;
        work.lock(Lock::User(service, &user)).await?;
        let query = "
            SELECT entry,
                   (SELECT count(*) FROM bindings WHERE service = $1 AND user_id = $2 AND client_id <> $3),
                   (SELECT ARRAY[c.identity, coalesce(b.registration, '')] FROM bindings b JOIN clients c ON c.id = b.client
                    WHERE b.service = $1 AND b.user_id = $2 AND b.client_id = $3)
            FROM users WHERE service = $1 AND id = $2";
        let found: Option<(Json<User>, i64, Option<[String; 2]>)> =
            work.maybe(sql!(query, service, user, client_id)).await?;
        let Some((Json(profile), others, earlier)) = found.filter(|(profile, ..)| !profile.disabled) else {
            let reason = format!("{user} is not in the directory for {service}, or is disabled");
            return Err(Answer::warned(service, Warning::AuthorisationFailed, reason).into());
        };
        let limit = profile.max_devices.or(self.context.settings.auth.max_devices);
        if earlier.is_none() && limit.is_some_and(|limit| others >= i64::from(limit)) {
            let reason = format!("{user} is already authorised on {others} other devices");
            return Err(Answer::warned(service, Warning::TooManyAuthorisations, reason).into());
        }

        // A client that comes back under another identity starts afresh.
        let same_identity =
            |known: &str| known.parse::<PublicId>().is_ok_and(|known| identities.contains(&known));
        let kept = earlier.as_ref().filter(|[known, _]| same_identity(known));
        if earlier.is_some() && kept.is_none() {
            let query = "DELETE FROM bindings WHERE service = $1 AND user_id = $2 AND client_id = $3";
            work.run(sql!(query, service, user, client_id)).await?;
        }
        let address = kept.map_or(address, |[known, _]| known);
        let client =
            Client::intern(work, service, &user, Some(&client_id), address, mcalert_store::Route::Direct)
                .await?;
        let (etag, expires_s, registration, refresh) = match source {
            Source::Publish { etag, expires_s, refresh } => (Some(etag), expires_s, None, refresh),
            Source::Register(call_id) => {
                (None, None, call_id, kept.is_some_and(|[_, known]| known == call_id.unwrap_or_default()))
            }
        };
        // The binding takes on the asserted identity's registration set, unless several sets share it.
        let query = "
            WITH sets AS (
                SELECT identity, associated FROM registrations WHERE associated && $8
            ), bound AS (
                INSERT INTO bindings AS old (client, service, user_id, client_id, settings_etag, registration, expires_at)
                VALUES ($1, $2, $3, $4, $5, $6, now() + make_interval(secs => $7))
                ON CONFLICT (client) DO UPDATE
                SET settings_etag = coalesce($5, old.settings_etag), registration = coalesce($6, old.registration),
                    expires_at = excluded.expires_at, authorised_at = now()
            )
            INSERT INTO binding_identities (identity, client)
            SELECT unnest($8::text[]), $1
            UNION SELECT unnest(associated), $1 FROM sets WHERE identity = ANY($8) OR (SELECT count(*) FROM sets) = 1
            ON CONFLICT DO NOTHING";
        work.run(sql!(
            query,
            client.key,
            service,
            user,
            client_id,
            etag,
            registration,
            expires_s,
            identities
        ))
        .await?;

        if kept.is_none() || !refresh {
            self.context.delivery.remember(&client);
            self.welcome(work, &Binding { client, profile, settings_etag: None }).await?;
        }
        Ok(others as usize + 1)
    }

    /// What a client needs when it has just started, whether or not its binding survived.
    async fn welcome(&self, work: &mut Work, binding: &Binding) -> Result<()> {
        self.start_reporting(work, binding).await?;
        self.affiliate_implicitly(work, binding).await
    }

    /// Ends bindings whose publication or registration has run out. Returns whether more are waiting.
    pub(crate) async fn expire_bindings(&self) -> Result<bool> {
        let mut tx = self.context.db.begin(Lane::Background).await?;
        let query = "
            WITH lapsed AS (
                DELETE FROM registrations WHERE identity = ANY(ARRAY(
                    SELECT identity FROM registrations WHERE expires_at <= now() LIMIT $1 FOR UPDATE SKIP LOCKED))
                RETURNING identity
            ), ended AS (
                DELETE FROM bindings WHERE client = ANY(ARRAY(
                    SELECT client FROM bindings WHERE expires_at <= now() LIMIT $1 FOR UPDATE SKIP LOCKED
                ) || ARRAY(
                    SELECT client FROM binding_identities i WHERE identity = ANY(ARRAY(SELECT identity FROM lapsed))
                    AND NOT EXISTS (
                        SELECT FROM binding_identities other JOIN registrations r USING (identity)
                        WHERE other.client = i.client AND r.expires_at > now())
                ))
                RETURNING client
            )
            SELECT greatest((SELECT count(*) FROM lapsed), (SELECT count(*) FROM ended))";
        let (count,): (i64,) = tx.one(sql!(query, EXPIRY_BATCH as i64)).await?;
        tx.commit().await?;
        Ok(count as usize >= EXPIRY_BATCH)
    }
}
