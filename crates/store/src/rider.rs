//! Writes that share a later statement's round trip. sqlx has no pipelining, and a round trip costs more than
//! a small write.

use std::fmt::Write;

use sqlx::{
    Encode, Postgres, Type,
    encode::IsNull,
    error::BoxDynError,
    postgres::{PgArgumentBuffer, PgTypeInfo},
};

use crate::Statement;

/// A [`Rider`] from constant SQL and its parameters.
#[macro_export]
macro_rules! rider {
    ($sql:expr $(, $parameter:expr)* $(,)?) => {
        $crate::Rider::new($sql)$(.bind(&$parameter))*
    };
}

/// One INSERT, UPDATE or DELETE with no WITH, and no `$` but its parameters. Those may be arrays only of
/// Postgres's own types: sqlx completes any other array after asking the server.
pub struct Rider {
    sql: &'static str,
    values: Result<Vec<Encoded>, BoxDynError>,
}

struct Encoded {
    kind: PgTypeInfo,
    bytes: Option<Vec<u8>>,
}

impl Rider {
    pub fn new(sql: &'static str) -> Self {
        Self { sql, values: Ok(Vec::new()) }
    }

    pub fn bind<'a, T: Encode<'a, Postgres> + Type<Postgres>>(mut self, value: T) -> Self {
        self.values = self.values.and_then(|mut values| {
            let (kind, mut buffer) =
                (value.produces().unwrap_or_else(T::type_info), PgArgumentBuffer::default());
            let is_null = value.encode(&mut buffer)?.is_null();
            values.push(Encoded { kind, bytes: (!is_null).then(|| std::mem::take(&mut *buffer)) });
            Ok(values)
        });
        self
    }
}

impl Type<Postgres> for Encoded {
    fn type_info() -> PgTypeInfo {
        <[u8]>::type_info()
    }
}

impl Encode<'_, Postgres> for Encoded {
    fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        buffer.extend_from_slice(self.bytes.as_deref().unwrap_or_default());
        Ok(if self.bytes.is_some() { IsNull::No } else { IsNull::Yes })
    }

    fn produces(&self) -> Option<PgTypeInfo> {
        Some(self.kind.clone())
    }
}

/// Puts the riders into a WITH clause of the statement, which must have none.
pub(crate) fn board(mut statement: Statement, riders: Vec<Rider>) -> Result<Statement, BoxDynError> {
    let mut sql = String::new();
    for (index, rider) in riders.into_iter().enumerate() {
        let keyword = if index == 0 { "WITH" } else { "," };
        write!(sql, "{keyword} rider{index} AS ({})", renumbered(rider.sql, statement.parameters()))?;
        statement = rider.values?.into_iter().fold(statement, Statement::bind);
    }
    statement.sql = format!("{sql} {}", statement.sql).into();
    Ok(statement)
}

fn renumbered(sql: &str, by: usize) -> String {
    let mut pieces = sql.split('$');
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |text, piece| {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_digit());
        let number: usize = piece[..piece.len() - rest.len()].parse().expect("each $ starts a parameter");
        text + "$" + &(number + by).to_string() + rest
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn riders_parameters_follow_those_of_the_statement() {
        let riders = vec![rider!("A $1, $2, $1", 1, None::<&str>), rider!("B"), rider!("C $1::text", "x")];
        let statement = board(crate::sql!("SELECT $1", true), riders).unwrap();
        assert_eq!(
            statement.sql,
            "WITH rider0 AS (A $2, $3, $2), rider1 AS (B), rider2 AS (C $4::text) SELECT $1"
        );
        assert_eq!(statement.parameters(), 4);
    }
}
