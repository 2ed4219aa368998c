//! Users from a spreadsheet. A row speaks of the columns that it has.

use std::{borrow::Cow, collections::HashMap, fmt::Display, str::FromStr, sync::Arc};

use csv::{ReaderBuilder, StringRecord};
use mcalert_model::{AliasId, GroupId, IdError, Service, UserId};

use super::{
    Document, Format,
    entry::Services,
    patch::{Join, Patch, Setter, copy},
    report::Fault,
    text::{self, Lines, key, trim},
};
use crate::User;

/// How far down the header may stand, under titles and empty rows.
const HEADER_LINES: usize = 100;
const MAX_COLUMNS: usize = 1024;

struct Row {
    user: User,
    services: Vec<Service>,
    groups: Vec<GroupId>,
    aliases: Vec<AliasId>,
}

struct Column {
    /// The first is the documented one.
    names: &'static [&'static str],
    parse: fn(&mut Row, &str) -> Result<(), String>,
    setter: Option<Setter<User>>,
}

macro_rules! column {
    (user.$field:ident $(or $other:literal)*, $parse:expr) => {
        Column {
            names: &[stringify!($field) $(, $other)*],
            parse: |row, cell| $parse(cell).map(|value| row.user.$field = value),
            setter: Some(copy!($field)),
        }
    };
    ($field:ident or $other:literal, $parse:expr) => {
        Column {
            names: &[stringify!($field), $other],
            parse: |row, cell| $parse(cell).map(|value| row.$field = value),
            setter: None,
        }
    };
}

const ID: &[&str] = &["id", "user_id"];
static COLUMNS: [Column; 13] = [
    Column { names: ID, parse: |_, _| Ok(()), setter: None },
    column!(services or "service", words),
    column!(groups or "group", ids),
    column!(aliases or "alias", ids),
    column!(user.organization or "organisation", |cell| Ok(text::name(cell))),
    column!(user.rights or "right", words),
    column!(user.emergency_group, |cell| optional(cell, one_id)),
    column!(user.implicit_affiliations, ids),
    column!(user.max_affiliations, text::limit),
    column!(user.max_devices, text::limit),
    column!(user.announce, |cell| optional(cell, parse).map(Option::unwrap_or_default)),
    column!(user.share_location, |cell| optional(cell, text::boolean).map(|yes| yes.unwrap_or(true))),
    column!(user.disabled, |cell| optional(cell, text::boolean).map(Option::unwrap_or_default)),
];

fn column_named(cell: &str) -> Option<&'static Column> {
    let name = key(cell);
    COLUMNS.iter().find(|column| column.names.contains(&name.as_str()))
}

fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: T::Err| error.to_string())
}

fn optional<T>(cell: &str, read: fn(&str) -> Result<T, String>) -> Result<Option<T>, String> {
    (!cell.is_empty()).then(|| read(cell)).transpose()
}

fn words<T: FromStr<Err: Display>>(cell: &str) -> Result<Vec<T>, String> {
    text::words(cell).map(parse).collect()
}

/// IDs split by blanks or `|`. A URI may itself hold `,` or `;`, so these split only before a scheme.
fn ids<T: FromStr<Err = IdError>>(cell: &str) -> Result<Vec<T>, String> {
    let mut ids = Vec::new();
    for word in cell.split(|c: char| c.is_whitespace() || c == '|').map(|word| word.trim_matches([',', ';']))
    {
        let mut start = 0;
        for (at, _) in word.match_indices([',', ';']) {
            let is_next = |scheme: &str| {
                word[at + 1..].get(..scheme.len()).is_some_and(|s| s.eq_ignore_ascii_case(scheme))
            };
            if ["sip:", "sips:", "tel:"].into_iter().any(is_next) {
                ids.push(parse(&word[start..at])?);
                start = at + 1;
            }
        }
        ids.extend(optional(&word[start..], parse)?);
    }
    Ok(ids)
}

fn one_id<T: FromStr<Err = IdError>>(cell: &str) -> Result<T, String> {
    let [id] = ids(cell)?.try_into().map_err(|_| format!("expected one ID, not {cell:?}"))?;
    Ok(id)
}

fn records(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

/// The header's offset, and the separator that finds the most known columns in it.
fn find_header(text: &str) -> Option<(usize, u8)> {
    let mut offset = 0;
    for line in text.split_inclusive(['\r', '\n']).take(2 * HEADER_LINES) {
        let score = |separator: u8| {
            let cells = line.split(char::from(separator)).take(MAX_COLUMNS);
            let known: Vec<_> = cells.filter_map(|cell| column_named(trim(cell).trim_matches('"'))).collect();
            known.iter().any(|column| column.names == ID).then_some((known.len(), separator))
        };
        // The last of equals wins, so a header of one column gives commas.
        if let Some((_, separator)) =
            b"|\t;,".iter().copied().filter_map(score).max_by_key(|(known, _)| *known)
        {
            return Some((offset, separator));
        }
        offset += line.len();
    }
    None
}

/// Drops blanks before an opening quote, which the CSV reader would take for text, and refuses a quote
/// that is never closed, which would swallow the rows after it. The error is the quote's offset.
fn mend_quotes(text: &str, separator: u8) -> Result<Cow<'_, str>, usize> {
    if !text.contains('"') {
        return Ok(text.into());
    }
    let ends_cell = |c: char| c == char::from(separator) || c == '\r' || c == '\n';
    let is_blank = |c: char| c.is_whitespace() && !ends_cell(c);
    let (mut mended, mut rest) = (String::with_capacity(text.len()), text);
    while !rest.is_empty() {
        rest = rest.trim_start_matches(is_blank);
        let opened = text.len() - rest.len();
        let mut quoted = 0;
        // A doubled quote reads as one quoted part directly after another.
        while rest[quoted..].starts_with('"') {
            quoted += rest[quoted + 1..].find('"').ok_or(opened)? + 2;
        }
        let end = rest[quoted..].find(ends_cell).map_or(rest.len(), |at| quoted + at + 1);
        if rest[..quoted].contains(['\r', '\n'])
            && !rest[quoted..end].chars().all(|c| is_blank(c) || ends_cell(c))
        {
            return Err(opened);
        }
        mended.push_str(&rest[..end]);
        rest = &rest[end..];
    }
    Ok(mended.into())
}

pub(super) fn read(document: &mut Document, text: &str) -> Result<(), Fault> {
    document.format = Format::Csv;
    let (offset, separator) = find_header(text).ok_or_else(|| {
        if text.lines().take(HEADER_LINES).any(|line| line.starts_with(['{', '<'])) {
            return Fault::at(1, "a comment or other text stands before the JSON or XML: remove it");
        }
        Fault::whole("this is not JSON or XML, and as CSV it has no header with an id column, such as id,organization,groups,rights")
    })?;
    let mut lines = Lines::new(text.as_bytes());
    let header_line = lines.at(offset);
    let body = mend_quotes(&text[offset..], separator)
        .map_err(|at| Fault::at(lines.at(offset + at), "a quotation mark is not closed"))?;
    let (mut reader, mut lines) = (records(&body, separator), Lines::new(body.as_bytes()));
    let mut record = StringRecord::new();
    let mut next = |record: &mut StringRecord| {
        // The reader's position is before any line ends that it has yet to skip.
        let before = usize::try_from(reader.position().byte()).unwrap_or(body.len());
        let skipped = body.as_bytes().iter().skip(before).take_while(|b| b"\r\n".contains(b)).count();
        let line = header_line - 1 + lines.at(before + skipped);
        reader.read_record(record).map(|more| more.then_some(line)).map_err(|error| Fault::at(line, error))
    };
    next(&mut record)?;
    let mut sheet = Sheet::new(document, &record, header_line)?;
    while let Some(line) = next(&mut record)? {
        sheet.row(document, &record, line).map_err(|cause| Fault::at(line, cause))?;
    }
    Ok(())
}

struct Sheet {
    /// Whether each header cell has a name, and its column if that is known.
    header: Vec<(bool, Option<&'static Column>)>,
    id_at: usize,
    /// The setters of a row, by its number of cells.
    setters: Vec<Arc<[Setter<User>]>>,
    /// Each user's first row for each service, as an index of the document's users.
    seen: HashMap<UserId, [Option<u32>; 3]>,
}

impl Sheet {
    fn new(document: &mut Document, record: &StringRecord, line: usize) -> Result<Self, Fault> {
        let mut header = Vec::<(bool, Option<&Column>)>::new();
        for cell in record.iter().map(trim).take(MAX_COLUMNS) {
            let column = column_named(cell);
            match column {
                Some(new) if header.iter().any(|(_, old)| old.is_some_and(|old| old.names == new.names)) => {
                    return Err(Fault::at(line, format!("the column {} is there twice", new.names[0])));
                }
                None if !cell.is_empty() => document.warn(line, format!("the column {cell:?} is ignored")),
                _ => {}
            }
            header.push((!cell.is_empty(), column));
        }
        let id_at = header.iter().position(|(_, column)| column.is_some_and(|column| column.names == ID));
        let id_at = id_at.ok_or_else(|| Fault::at(line, "the header has no id column"))?;
        let setters = |cells| header.iter().take(cells).filter_map(|(_, column)| (*column)?.setter).collect();
        Ok(Self { setters: (0..=header.len()).map(setters).collect(), header, id_at, seen: HashMap::new() })
    }

    fn row(&mut self, document: &mut Document, record: &StringRecord, line: usize) -> Result<(), String> {
        let id = record.get(self.id_at).map(trim).unwrap_or_default();
        let is_comment = record.get(0).is_some_and(|cell| trim(cell).starts_with('#') && self.id_at == 0);
        let is_rule = || record.iter().all(|cell| trim(cell).chars().all(|c| "-=_*`".contains(c)));
        let is_header = || ID.iter().any(|name| name.eq_ignore_ascii_case(id));
        if is_comment || is_rule() || is_header() {
            return Ok(());
        }
        if ["total", "totals", "grand total", "sum"].iter().any(|word| word.eq_ignore_ascii_case(id)) {
            document.warn(line, format!("the row {id:?} is taken for a sum, and ignored"));
            return Ok(());
        }
        if id.is_empty() {
            return Err("the id is empty".into());
        }
        let user = User::new(one_id(id).map_err(|cause| format!("id: {cause}"))?);
        let mut row = Row { user, services: Vec::new(), groups: Vec::new(), aliases: Vec::new() };
        // Unnamed columns before the last named one are padding or row numbers.
        let named = self.header.iter().rposition(|(named, _)| *named).unwrap_or_default();
        for (index, cell) in record.iter().map(trim).enumerate() {
            if let Some((_, Some(column))) = self.header.get(index) {
                (column.parse)(&mut row, cell).map_err(|cause| format!("{}: {cause}", column.names[0]))?;
            } else if index > named && !cell.is_empty() {
                return Err(format!(
                    "{cell:?} has no column: put quotes round a cell that holds the separator"
                ));
            }
        }
        if !id.contains([':', '@']) {
            document.warn(line, format!("{id:?} is imported as a user, but is not a URI"));
        }
        let services = Some(Services::of(&row.services)).filter(|services| !services.is_empty());
        let user = row.user.id.clone();
        document.members.extend(row.groups.into_iter().map(|target| Join {
            line,
            target,
            user: user.clone(),
            services,
        }));
        document.alias_users.extend(row.aliases.into_iter().map(|target| Join {
            line,
            target,
            user: user.clone(),
            services,
        }));

        let setters = self.setters[record.len().min(self.header.len())].clone();
        let patch = Patch::new(line, row.user, services, Some(setters));
        // A user may have a row per group, as long as the rows agree on the rest.
        let firsts = self.seen.entry(user).or_default();
        let index = u32::try_from(document.users.len()).map_err(|_| "there are too many rows")?;
        for service in services.unwrap_or(Services::ALL).list() {
            let first = document.users.get(*firsts[service as usize].get_or_insert(index) as usize);
            if let Some(first) = first.filter(|first| first.entry != patch.entry) {
                return Err(format!("{id} is also on line {}, with other values", first.line));
            }
        }
        document.users.push(patch);
        Ok(())
    }
}
