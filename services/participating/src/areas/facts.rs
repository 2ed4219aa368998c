//! Membership, aliases and emergency state, read only for the clients whose areas ask about them.

use mcalert_areas::{Assessment, Facts, Outcome};
use mcalert_model::{AliasId, GroupId};
use mcalert_store::{ClientKey, Result, Tx, sql};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::location::Bound;

#[derive(Default)]
pub(super) struct Known {
    groups: FxHashMap<ClientKey, FxHashSet<GroupId>>,
    aliases: FxHashMap<ClientKey, Vec<AliasId>>,
    in_emergency: FxHashSet<ClientKey>,
}

impl Known {
    pub(super) async fn load(tx: &mut Tx, cases: &[(&Bound, Assessment)]) -> Result<Self> {
        let mut known = Self::default();
        let (mut clients, mut services, mut users, mut groups) = (vec![], vec![], vec![], vec![]);
        for (bound, assessment) in cases {
            for group in assessment.groups() {
                clients.push(bound.client);
                services.push(bound.service);
                users.push(bound.user.as_str());
                groups.push(group.as_str());
            }
        }
        if !clients.is_empty() {
            let query = "
                SELECT client, group_id
                FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[]) AS q (client, service, user_id, group_id)
                WHERE (SELECT true FROM members m
                       WHERE m.service = q.service AND m.group_id = q.group_id AND m.user_id = q.user_id)";
            for (client, group) in tx.all(sql!(query, clients, services, users, groups)).await? {
                known.groups.entry(client).or_default().insert(group);
            }
        }
        let needing = |needs: fn(&Assessment) -> bool| -> Vec<_> {
            cases.iter().filter(|(_, assessment)| needs(assessment)).map(|(bound, _)| bound.client).collect()
        };
        let clients = needing(Assessment::needs_aliases);
        if !clients.is_empty() {
            // An alias is the user's, whichever client activated it.
            let query = "
                SELECT b.client, alias_id FROM bindings b,
                LATERAL (SELECT client FROM bindings WHERE service = b.service AND user_id = b.user_id OFFSET 0) own,
                LATERAL (SELECT alias_id FROM active_aliases WHERE client = own.client OFFSET 0) a
                WHERE b.client = ANY($1)";
            for (client, alias) in tx.all(sql!(query, clients)).await? {
                known.aliases.entry(client).or_default().push(alias);
            }
        }
        let clients = needing(Assessment::needs_emergency);
        if !clients.is_empty() {
            let query = "
                SELECT client FROM bindings b WHERE client = ANY($1) AND (
                    SELECT true FROM alerts
                    WHERE user_id = b.user_id AND service = b.service AND cancelled_at IS NULL AND NOT unverified
                    UNION ALL
                    SELECT true FROM remote_alerts WHERE service = b.service AND user_id = b.user_id
                    LIMIT 1)";
            known.in_emergency.extend(tx.column::<ClientKey>(sql!(query, clients)).await?);
        }
        Ok(known)
    }

    pub(super) fn decide(&self, client: ClientKey, assessment: &Assessment) -> Outcome {
        assessment.decide(Facts {
            aliases: self.aliases.get(&client).map_or(&[], Vec::as_slice),
            in_emergency: self.in_emergency.contains(&client),
            is_member: &|group| self.groups.get(&client).is_some_and(|groups| groups.contains(group)),
        })
    }
}
