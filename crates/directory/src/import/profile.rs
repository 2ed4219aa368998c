//! The MCPTT, MCVideo and MCData user profiles (TS 24.484).

use mcalert_bodies::xml::Element;
use mcalert_model::{GroupId, Service, UserId};

use super::{
    Document, Format,
    entry::Services,
    patch::{Join, Patch, Setter, copy},
    report::Fault,
    text,
    tree::{all, any_true, attribute, fault, first, flag, id, id_list, value},
};
use crate::{Right, User};

const USER_ID: [&str; 3] = ["Common/MCPTTUserID", "Common/MCVideoUserID", "Common/MCDataUserID"];
const GROUPS: [&str; 3] = [
    "OnNetwork/MCPTTGroupInfo/entry",
    "OnNetwork/MCVideoGroupInfo/MCVideo-Group-ID",
    "OnNetwork/MCDataGroupInfo/MCData-Group-ID",
];
const ALERT_GROUP: [&[&str]; 3] = [
    &["Common/MCPTT-group-call/EmergencyAlert/entry"],
    &["Common/MCVideo-group-call/EmergencyAlert/entry"],
    &["Common/GroupEmergencyAlert/entry", "Common/MCData-group-call/EmergencyAlert/entry"],
];

const CANCEL: &str = "allow-cancel-emergency-alert";
const RIGHTS: [(Right, [&str; 3]); 9] = [
    (Right::RaiseAlert, ["allow-activate-emergency-alert"; 3]),
    (Right::CancelOwnAlert, [CANCEL; 3]),
    // Only MCData has a right of its own for other users' alerts.
    (Right::CancelAnyAlert, [CANCEL, CANCEL, "allow-cancel-emergency-alert-any-user"]),
    (Right::CancelGroupEmergency, ["allow-cancel-group-emergency"; 3]),
    (Right::AffiliateOthers, ["allow-request-to-affiliate-other-users"; 3]),
    (Right::WatchOthers, ["allow-request-affiliated-groups"; 3]),
    (Right::RaiseAdhocAlert, ["allow-activate-adhoc-group-emergency-alert"; 3]),
    (Right::CancelAdhocAlert, ["allow-cancel-adhoc-group-emergency-alert"; 3]),
    (Right::TakeOverAlias, ["allow-takeover-functional-alias-other-user"; 3]),
];

/// Replaces the rights that a profile can express, and keeps the others.
const SET_RIGHTS: [Setter<User>; 3] = [
    |to, from| set_rights(to, from, None),
    |to, from| set_rights(to, from, None),
    |to, from| set_rights(to, from, Some(Right::CancelGroupEmergency)),
];

fn set_rights(to: &mut User, from: &User, not_in_schema: Option<Right>) {
    to.rights.retain(|right| Some(*right) == not_in_schema || RIGHTS.iter().all(|(known, _)| known != right));
    to.rights.extend(&from.rights);
}

pub(super) fn read(document: &mut Document, root: &Element, service: Service) -> Result<(), Fault> {
    document.format = Format::UserProfile;
    let services = Services::of(&[service]);
    let mut user = User::new(user_id(root, service)?);
    let mut setters: Vec<Setter<User>> = Vec::new();
    if let Some(status) = first(root, "Status") {
        user.disabled = !value(status, text::boolean)?;
        setters.push(copy!(disabled));
    }
    if let Some(organization) = first(root, "Common/MissionCriticalOrganization") {
        user.organization = text::name(organization.text());
        setters.push(copy!(organization));
    }
    if let Some(entry) = service.pick(ALERT_GROUP).iter().find_map(|path| first(root, path)) {
        user.emergency_group = dedicated_group(entry)?;
        setters.push(copy!(emergency_group));
    }
    if let Some(limit) = first(root, "OnNetwork/MaxAffiliationsN2") {
        user.max_affiliations = value(limit, text::limit)?;
        setters.push(copy!(max_affiliations));
    }
    if let Some(limit) = first(root, "OnNetwork/user-max-simultaneous-authorizations") {
        user.max_devices = value(limit, text::limit)?;
        setters.push(copy!(max_devices));
    }
    if let Some(groups) = id_list(root, "OnNetwork/ImplicitAffiliations")? {
        user.implicit_affiliations = groups;
        setters.push(copy!(implicit_affiliations));
    }
    if first(root, "ruleset").is_some() {
        for (right, names) in RIGHTS {
            if any_true(root, &format!("ruleset/rule/actions/{}", service.pick(names)))? {
                user.rights.push(right);
            }
        }
        setters.push(service.pick(SET_RIGHTS));
    } else {
        document.warn(root.line(), format!("{} has no <ruleset>: a new user gets no rights", user.id));
    }

    for entry in all(root, service.pick(GROUPS)) {
        document.listed_groups.push((entry.line(), id(entry)?, services));
    }
    for entry in all(root, "OnNetwork/FunctionalAliasList/entry") {
        let (line, target) = (entry.line(), id(entry)?);
        document.alias_users.push(Join { line, target, user: user.id.clone(), services: Some(services) });
    }
    let index = attribute(root, "user-profile-index").and_then(|index| index.parse().ok());
    document.precedence = (user.disabled, !flag(root, "Pre-selected-indication"), index.unwrap_or(u32::MAX));
    document.users.push(Patch::new(root.line(), user, Some(services), Some(setters.into())));
    Ok(())
}

/// `XUI-URI` names the document's owner on the server that keeps it, which is usually the user.
fn user_id(root: &Element, service: Service) -> Result<UserId, Fault> {
    let path = service.pick(USER_ID);
    if let Some(element) = first(root, path) {
        return id(element);
    }
    let owner = attribute(root, "XUI-URI").and_then(|uri| uri.parse::<UserId>().ok());
    let is_uri = |user: &UserId| ["sip:", "sips:", "tel:"].iter().any(|s| user.as_str().starts_with(s));
    owner.filter(is_uri).ok_or_else(|| fault(root, format!("the user's ID is missing from {path}")))
}

fn dedicated_group(entry: &Element) -> Result<Option<GroupId>, Fault> {
    match attribute(entry, "entry-info").map(str::to_ascii_lowercase).as_deref() {
        Some("usecurrentlyselectedgroup" | "locallydetermined") => Ok(None),
        Some("dedicatedgroup" | "usepreconfigured") | None => id(entry).map(Some),
        Some(_) => Err(fault(entry, "entry-info must be DedicatedGroup or UseCurrentlySelectedGroup")),
    }
}
