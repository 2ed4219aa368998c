//! The comma-separated criteria of FRMCS (UIC FIS-7970), which address the union of their areas.
//!
//! The names are known second-hand. The forms of their values are local choices.

use crate::{
    Result, Unreadable, fault,
    term::{self, Expr, Term},
};

const PREFIX: &str = "FRMCS_";

pub(crate) fn starts(text: &str) -> bool {
    text.trim_start().get(..PREFIX.len()).is_some_and(|start| start.eq_ignore_ascii_case(PREFIX))
}

pub(crate) fn read(text: &str) -> Result<Expr<Term>> {
    // A comma that no name follows belongs to a value.
    let cuts = text.match_indices(',').map(|(at, _)| at).filter(|&at| starts(&text[at + 1..]));
    let (mut areas, mut call_type, mut from) = (Vec::new(), None, 0);
    for cut in cuts.chain([text.len()]) {
        let item = text[from..cut].trim_matches([' ', ',']);
        from = cut + 1;
        let (name, value) = item.split_once(['=', ':']).unwrap_or((item, "true"));
        let (name, value) = (name.trim(), value.trim());
        let within = |reason| Unreadable(format!("{name:.40}: {reason}"));
        match name.to_ascii_lowercase().replace("addressed", "adressed").as_str() {
            "frmcs_calltype" => call_type = Some(value),
            "frmcs_useinitiatingarea" => match value.to_ascii_lowercase().as_str() {
                "true" | "yes" | "1" => areas.push(Expr::Is(Term::SenderAreas(String::new()))),
                "false" | "no" | "0" => {}
                _ => return fault(format!("{name}: expected true or false")),
            },
            "frmcs_listofadressedarea" => {
                let ids = term::list(value, &[',', ';']).map_err(within)?;
                areas.extend(ids.into_iter().map(|id| Expr::Is(Term::Area(id.into()))));
            }
            "frmcs_adressedareapolygon" => areas.push(term::polygon(value).map_err(within)?),
            _ => return fault(format!("{name:.40} is not an FRMCS criterion that this server knows")),
        }
    }
    match call_type {
        _ if !areas.is_empty() => Ok(Expr::Any(areas)),
        Some(name) => Ok(Expr::Is(Term::Preset(name.into()))),
        None => fault("the FRMCS criteria address no area"),
    }
}
