//! The grammar: terms, joined by `not`, then `and`, then `or`, and grouped by parentheses.

use std::str::FromStr;

use crate::{
    Criteria, Result, Unreadable, fault, frmcs,
    term::{self, Expr, Term},
};

const MAX_BYTES: usize = 65_536;
/// Each is tested on each candidate, several times a second.
const MAX_TERMS: usize = 100;
const MAX_DEPTH: usize = 16;
const MAX_PRESETS: usize = 8;

impl FromStr for Criteria {
    type Err = Unreadable;

    fn from_str(text: &str) -> Result<Self> {
        if text.len() > MAX_BYTES {
            return fault(format!("the criteria are longer than {MAX_BYTES} bytes"));
        }
        let text = text.replace(char::is_whitespace, " ");
        if let Some(c) = text.chars().find(|c| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}')) {
            return fault(format!("the criteria contain the control character U+{:04X}", u32::from(c)));
        }
        let criteria = Self(match text.trim() {
            "" => return fault("the criteria are empty"),
            list if frmcs::starts(list) => frmcs::read(list)?,
            _ => Parser { text: &text, rest: &text }.whole()?,
        });
        let terms = criteria.0.leaves();
        if terms.len() > MAX_TERMS {
            return fault(format!("the criteria have more than {MAX_TERMS} terms and listed names"));
        }
        if terms.iter().filter(|term| matches!(term, Term::Preset(_))).count() > MAX_PRESETS {
            return fault(format!("the criteria use more than {MAX_PRESETS} presets"));
        }
        Ok(criteria)
    }
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn whole(mut self) -> Result<Expr<Term>> {
        let expr = self.any(0)?;
        if self.rest.trim().is_empty() { Ok(expr) } else { self.expected("`and`, `or` or the end") }
    }

    fn any(&mut self, depth: usize) -> Result<Expr<Term>> {
        let mut alternatives = Vec::new();
        loop {
            let mut parts = vec![self.factor(depth)?];
            while self.keyword("and") {
                parts.push(self.factor(depth)?);
            }
            alternatives.push(Expr::All(parts));
            if !self.keyword("or") {
                return Ok(Expr::Any(alternatives));
            }
        }
    }

    fn factor(&mut self, depth: usize) -> Result<Expr<Term>> {
        if depth > MAX_DEPTH {
            return fault(format!("the criteria are nested more than {MAX_DEPTH} deep"));
        }
        if self.keyword("not") {
            return Ok(Expr::Not(Box::new(self.factor(depth + 1)?)));
        }
        if self.symbol('(') {
            let inner = self.any(depth + 1)?;
            return if self.symbol(')') { Ok(inner) } else { self.expected("`and`, `or` or `)`") };
        }
        let name = self.word();
        if !name.starts_with(char::is_alphabetic) {
            return self.expected("a term, such as radius(500),");
        }
        self.rest = &self.rest[name.len()..];
        if !self.symbol('(') {
            return term::read(name, "");
        }
        let mut quoted = false;
        let closing = self.rest.split_once(|c| {
            quoted ^= c == '"';
            !quoted && c == ')'
        });
        let Some((arguments, rest)) = closing else {
            return fault(format!("{name:.40}: the closing parenthesis or a quote is missing"));
        };
        self.rest = rest;
        term::read(name, arguments)
    }

    /// The next word, which is not yet taken.
    fn word(&mut self) -> &'a str {
        self.rest = self.rest.trim_start();
        self.rest.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '-').next().unwrap_or_default()
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        let found = self.word().eq_ignore_ascii_case(keyword);
        if found {
            self.rest = &self.rest[keyword.len()..];
        }
        found
    }

    fn symbol(&mut self, symbol: char) -> bool {
        self.rest.trim_start().strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn expected<T>(&self, what: &str) -> Result<T> {
        let read = &self.text[..self.text.len() - self.rest.trim_start().len()];
        fault(format!("expected {what} at character {}", read.chars().count() + 1))
    }
}
