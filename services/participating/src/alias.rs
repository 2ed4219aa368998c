//! Functional aliases (TS 24.379 9A, TS 24.281 20, TS 24.282 22). This function also owns the aliases
//! of its users, so activation is one transaction and has no state in between.

use std::collections::BTreeSet;

use mcalert_directory::{Alias, Right, User};
use mcalert_leg::{Answer, Failure, Warning};
use mcalert_model::{AliasId, GroupId, UserId};
use mcalert_store::{Client, Json, Lock, Result, Tx, sql};

/// The most aliases that one client may hold.
const MAX_ALIASES: usize = 64;

/// Makes `wanted` the client's whole set, as far as there is room. Returns those that it did not get
/// but could take over.
pub(crate) async fn replace(
    tx: &mut Tx,
    client: &Client,
    profile: &User,
    wanted: &[AliasId],
    take_over: bool,
) -> Result<Vec<AliasId>, Failure> {
    let (service, user) = (client.service, &client.user);
    let distinct = BTreeSet::from_iter(wanted);
    if distinct.len() > MAX_ALIASES {
        return Err(Answer::explained(403, format!("a client may hold {MAX_ALIASES} aliases at most")).into());
    }
    tx.lock(Lock::Named(&format!("aliases {}", client.key.0))).await?;
    // The row locks make activations of one alias, and changes of its entry, take turns on all replicas.
    let query = "
        SELECT entry FROM aliases
        WHERE service = $1 AND id = ANY($2 || ARRAY(SELECT alias_id FROM active_aliases WHERE client = $3))
        ORDER BY id FOR NO KEY UPDATE";
    let mut entries: Vec<Json<Alias>> = tx.column(sql!(query, service, wanted, client.key)).await?;
    entries.retain(|entry| distinct.contains(&entry.id) && entry.users.contains(user));
    if let Some(id) = distinct.into_iter().find(|&id| entries.iter().all(|entry| entry.id != *id)) {
        let reason = format!("{id} is not in the directory, or {user} may not activate it");
        return Err(Answer::warned(service, Warning::MayNotChangeAlias, reason).into());
    }
    let query = "
        WITH dropped AS (DELETE FROM active_aliases WHERE client = $1 AND alias_id <> ALL($2))
        SELECT alias_id FROM active_aliases WHERE client = $1";
    let held: Vec<AliasId> = tx.column(sql!(query, client.key, wanted)).await?;

    let mut offers = Vec::new();
    for Json(entry) in entries.into_iter().filter(|entry| !held.contains(&entry.id)) {
        let mut holders = Vec::new();
        if entry.max_holders.is_some() {
            let query = "
                SELECT user_id FROM active_aliases WHERE service = $1 AND alias_id = $2
                GROUP BY user_id ORDER BY min(since)";
            holders = tx.column(sql!(query, service, entry.id)).await?;
        }
        match in_the_way(&entry, profile, &holders) {
            Some([]) => {}
            Some(ousted) if take_over => {
                let query =
                    "DELETE FROM active_aliases WHERE service = $1 AND alias_id = $2 AND user_id = ANY($3)";
                tx.run(sql!(query, service, entry.id, ousted)).await?;
            }
            ousted => {
                offers.extend(ousted.map(|_| entry.id));
                continue;
            }
        }
        let query = "INSERT INTO active_aliases (service, alias_id, client, user_id) VALUES ($1, $2, $3, $4)";
        tx.run(sql!(query, service, entry.id, client.key, user)).await?;
    }
    Ok(offers)
}

/// The holders, oldest first, who must lose the alias for this user to get it; `None` if they cannot be made to.
fn in_the_way<'a>(alias: &Alias, profile: &User, holders: &'a [UserId]) -> Option<&'a [UserId]> {
    let limit = alias.max_holders.map_or(usize::MAX, |limit| limit as usize);
    if holders.len() < limit || holders.contains(&profile.id) {
        return Some(&[]);
    }
    let allowed = limit > 0 && alias.allow_take_over && profile.may(Right::TakeOverAlias);
    allowed.then(|| &holders[..=holders.len() - limit])
}

/// The alias for an alert: the one that the sender names, if it is active for the user (TS 24.379 12.1.2.1).
pub(crate) async fn if_active(
    tx: &mut Tx,
    client: &Client,
    named: Option<AliasId>,
) -> Result<Option<AliasId>> {
    let Some(alias) = named else { return Ok(None) };
    let query = "
        SELECT alias_id FROM active_aliases
        WHERE client = ANY(ARRAY(SELECT client FROM bindings WHERE service = $1 AND user_id = $2)) AND alias_id = $3";
    Ok(tx.column(sql!(query, client.service, client.user, alias)).await?.pop())
}

/// The groups, among these, that an alias forbids the client to leave (TS 24.379 9.2.2.3.3).
///
/// Local choice: the clause has the controlling function check this, but only this function knows the aliases.
pub(crate) async fn must_stay(tx: &mut Tx, client: &Client, leaving: &[GroupId]) -> Result<Vec<GroupId>> {
    // A user's other client may leave, as long as it is not their last one in the group.
    let query = "
        SELECT DISTINCT g.id, held.alias_id, coalesce(g.entry->'aliases_must_stay' ? held.alias_id, false)
        FROM active_aliases held, groups g
        WHERE held.client = ANY(ARRAY(SELECT client FROM bindings WHERE service = $1 AND user_id = $2))
          AND g.service = $1 AND g.id = ANY($4)
          AND (g.entry->'aliases_must_stay' ? held.alias_id OR g.entry->'last_alias_holder_must_stay' ? held.alias_id)
          AND (held.client = $3 OR NOT EXISTS (
              SELECT FROM affiliations WHERE service = $1 AND user_id = $2 AND group_id = g.id AND client <> $3))
        ORDER BY 1, 2";
    let rules: Vec<(GroupId, AliasId, bool)> =
        tx.all(sql!(query, client.service, client.user, client.key, leaving)).await?;
    let mut staying = Vec::new();
    for (group, alias, always) in rules {
        if always || is_last_holder(tx, client, &group, &alias).await? {
            staying.push(group);
        }
    }
    Ok(staying)
}

async fn is_last_holder(tx: &mut Tx, client: &Client, group: &GroupId, alias: &AliasId) -> Result<bool> {
    // Otherwise the last two holders could leave together.
    tx.lock(Lock::Named(&format!("leaving {} {group}", client.service))).await?;
    let query = "
        SELECT NOT EXISTS (
            SELECT FROM active_aliases held JOIN affiliations a USING (service, user_id)
            WHERE held.service = $1 AND held.alias_id = $2 AND a.group_id = $3 AND a.client <> $4)";
    Ok(tx.one::<(bool,)>(sql!(query, client.service, alias, group, client.key)).await?.0)
}
