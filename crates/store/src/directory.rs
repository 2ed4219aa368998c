//! Writing the directory. Procedures read it in their own transactions, so a commit is in force at
//! once on every replica. Live bindings and affiliations follow by cascade.

use mcalert_directory::{Directory, Group};
use mcalert_model::Service;
use serde::Serialize;

use crate::{Json, Lock, Result, Tx, sql};

/// Entries in one statement.
const BATCH: usize = 2000;

/// The kinds of entry that exist once per service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Users,
    Groups,
    Aliases,
    Presets,
}

macro_rules! statements {
    ($table:literal) => {
        (
            concat!(
                "INSERT INTO ", $table, " AS old (service, id, entry)
                 SELECT service, e->>'id', e || jsonb_build_object('services', jsonb_build_array(service))
                 FROM jsonb_array_elements($1) e, jsonb_array_elements_text(e->'services') service
                 ON CONFLICT (service, id) DO UPDATE SET entry = excluded.entry WHERE old.entry <> excluded.entry"
            ),
            concat!("DELETE FROM ", $table, " WHERE service = ANY($1) AND id = $2 RETURNING service"),
        )
    };
}

impl Table {
    /// How to write entries, and how to delete one.
    fn statements(self) -> (&'static str, &'static str) {
        match self {
            Self::Users => statements!("users"),
            Self::Groups => statements!("groups"),
            Self::Aliases => statements!("aliases"),
            Self::Presets => statements!("presets"),
        }
    }
}

/// Creates or replaces the entries of a validated directory.
pub async fn save(tx: &mut Tx, directory: &Directory) -> Result<()> {
    write(tx, Table::Users, &directory.users).await?;
    let bare = |group: &Group| Group { members: Vec::new(), ..group.clone() };
    write(tx, Table::Groups, &directory.groups.iter().map(bare).collect::<Vec<_>>()).await?;
    write(tx, Table::Aliases, &directory.aliases).await?;
    write(tx, Table::Presets, &directory.presets).await?;
    for group in &directory.groups {
        let query = "
            INSERT INTO members SELECT service, $2, member FROM unnest($1::text[]) service, unnest($3::text[]) member
            ON CONFLICT DO NOTHING";
        tx.run(sql!(query, group.services, group.id, group.members)).await?;
    }
    // Removals come late because they lock rows that alerts use.
    for group in &directory.groups {
        let query = "
            DELETE FROM members m USING (
                SELECT service, user_id FROM members WHERE service = ANY($1) AND group_id = $2
                EXCEPT SELECT service, member FROM unnest($1::text[]) service, unnest($3::text[]) member
            ) gone
            WHERE m.service = gone.service AND m.group_id = $2 AND m.user_id = gone.user_id";
        tx.run(sql!(query, group.services, group.id, group.members)).await?;
    }
    for user in directory.users.iter().filter(|user| user.disabled) {
        end_sessions(tx, &user.services, user.id.as_str()).await?;
    }
    for areas in directory.areas.chunks(BATCH) {
        tx.lock(AREAS).await?;
        let query = "
            INSERT INTO areas AS old (id, entry) SELECT e->>'id', e FROM jsonb_array_elements($1) e
            ON CONFLICT (id) DO UPDATE SET entry = excluded.entry, revision = excluded.revision
            WHERE old.entry IS DISTINCT FROM excluded.entry";
        tx.run(sql!(query, Json(areas))).await?;
    }
    Ok(())
}

/// Removes an entry from these services, and returns those that had it.
pub async fn remove(tx: &mut Tx, table: Table, services: &[Service], id: &str) -> Result<Vec<Service>> {
    if table == Table::Users {
        end_sessions(tx, services, id).await?;
    }
    tx.column(sql!(table.statements().1, services, id)).await
}

/// Returns whether there was such an area.
pub async fn remove_area(tx: &mut Tx, id: &str) -> Result<bool> {
    tx.lock(AREAS).await?;
    let query =
        "UPDATE areas SET entry = NULL, revision = DEFAULT WHERE id = $1 AND entry IS NOT NULL RETURNING id";
    Ok(tx.maybe::<(String,)>(sql!(query, id)).await?.is_some())
}

const AREAS: Lock = Lock::Named("areas");

async fn write<T: Serialize + Sync>(tx: &mut Tx, table: Table, entries: &[T]) -> Result<()> {
    for batch in entries.chunks(BATCH) {
        tx.run(sql!(table.statements().0, Json(batch))).await?;
    }
    Ok(())
}

async fn end_sessions(tx: &mut Tx, services: &[Service], user: &str) -> Result<()> {
    tx.run(sql!("DELETE FROM bindings WHERE service = ANY($1) AND user_id = $2", services, user)).await?;
    tx.run(sql!("DELETE FROM group_clients WHERE service = ANY($1) AND user_id = $2", services, user)).await
}
