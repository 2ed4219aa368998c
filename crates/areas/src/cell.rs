//! Radio cells, for places with no satellite fix.

use std::{borrow::Cow, fmt, str::FromStr};

use serde::{Deserialize, Serialize};

const LTE_BITS: usize = 28;
const NR_BITS: usize = 36;

/// An ECGI or NCGI. It is read as on the wire (MCC and MNC of three digits each, then 28 or 36 binary
/// digits) or as `mcc-mnc-id`, with `nr-` before it for a 5G cell, and written in the second form.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema,
)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String)]
pub struct Cell(u64);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a cell: expected mcc-mnc-id (LTE, 28 bits), nr-mcc-mnc-id (5G, 36 bits), \
     or six digits and then 28 or 36 binary digits"
)]
pub struct CellError(String);

impl Cell {
    fn new(mcc: u64, mnc: u64, nr: bool, id: u64) -> Self {
        Self(((mcc * 1000 + mnc) * 2 + u64::from(nr)) << NR_BITS | id)
    }

    /// The form in a location report.
    pub fn to_wire(self) -> String {
        let (network, id) = (self.0 >> NR_BITS, self.0 % (1 << NR_BITS));
        let bits = if network % 2 == 1 { NR_BITS } else { LTE_BITS };
        format!("{:06}{id:0bits$b}", network / 2)
    }

    fn from_wire(text: &str) -> Option<Self> {
        let bits = text.get(6..).filter(|bits| [LTE_BITS, NR_BITS].contains(&bits.len()))?;
        let (mcc, mnc) = (code(text.get(..3)?)?, code(text.get(3..6)?)?);
        Some(Self::new(mcc, mnc, bits.len() == NR_BITS, number(bits, 2)?))
    }

    fn from_parts(text: &str) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        let parts: Vec<_> = text.splitn(5, ['-', ':']).map(str::trim).collect();
        let (nr, mcc, mnc, id) = match parts[..] {
            ["nr", mcc, mnc, id] => (Some(true), mcc, mnc, id),
            ["lte", mcc, mnc, id] => (Some(false), mcc, mnc, id),
            [mcc, mnc, id] => (None, mcc, mnc, id),
            _ => return None,
        };
        let id = id.strip_prefix("0x").map_or_else(|| number(id, 10), |hex| number(hex, 16))?;
        let nr = nr.unwrap_or(id >> LTE_BITS != 0);
        let fits = id >> if nr { NR_BITS } else { LTE_BITS } == 0;
        fits.then_some(Self::new(code(mcc)?, code(mnc)?, nr, id))
    }
}

/// Unlike `from_str_radix` alone, refuses a sign.
fn number(text: &str, radix: u32) -> Option<u64> {
    u64::from_str_radix(text, radix).ok().filter(|_| !text.starts_with('+'))
}

fn code(text: &str) -> Option<u64> {
    number(text, 10).filter(|_| text.len() <= 3)
}

impl FromStr for Cell {
    type Err = CellError;

    fn from_str(text: &str) -> Result<Self, CellError> {
        let text = text.trim();
        Self::from_wire(text)
            .or_else(|| Self::from_parts(text))
            .ok_or_else(|| CellError(text.chars().take(60).collect()))
    }
}

impl TryFrom<String> for Cell {
    type Error = CellError;

    fn try_from(text: String) -> Result<Self, CellError> {
        text.parse()
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (network, id) = (self.0 >> NR_BITS, self.0 % (1 << NR_BITS));
        let prefix = if network % 2 == 1 { "nr-" } else { "" };
        write!(f, "{prefix}{:03}-{:02}-{id}", network / 2000, network / 2 % 1000)
    }
}

impl From<Cell> for String {
    fn from(cell: Cell) -> Self {
        cell.to_string()
    }
}

impl schemars::JsonSchema for Cell {
    fn schema_name() -> Cow<'static, str> {
        "Cell".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({
            "description": "mcc-mnc-id (LTE), nr-mcc-mnc-id (5G), or an ECGI or NCGI as on the wire.",
            "type": "string",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_a_cell_are_equal() {
        let lte = format!("262001{:028b}", 4711);
        let nr = format!("262001{:036b}", 4711);
        for (written, form) in [
            (lte.as_str(), "262-01-4711"),
            (" 262-001-0x1267 ", "262-01-4711"),
            ("LTE:262:1:4711", "262-01-4711"),
            (nr.as_str(), "nr-262-01-4711"),
            ("NR-262-01-4711", "nr-262-01-4711"),
            ("310-410-268435456", "nr-310-410-268435456"),
        ] {
            let cell: Cell = written.parse().unwrap();
            assert_eq!(cell.to_string(), form);
            assert_eq!(form.parse(), Ok(cell));
            assert_eq!(Cell::from_wire(&cell.to_wire()), Some(cell));
        }
    }

    #[test]
    fn other_text_is_refused() {
        let not_binary = format!("262001{}", "2".repeat(28));
        for text in
            ["", "0", "262-01", "2620-01-1", "262-01-+1", "lte-262-01-268435456", "26é001", &not_binary]
        {
            assert!(text.parse::<Cell>().is_err(), "{text}");
        }
        assert!("262-01-68719476736".parse::<Cell>().is_err());
    }
}
