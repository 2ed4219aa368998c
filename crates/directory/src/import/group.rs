//! Group documents (TS 24.481), with their rules (RFC 4745).

use std::collections::{BTreeSet, HashMap};

use mcalert_bodies::xml::Element;
use mcalert_model::{GroupId, Service, UserId};

use super::{
    Document, Format, Options,
    entry::Services,
    patch::{Patch, Setter, copy},
    report::Fault,
    shape,
    tree::{all, any_true, attribute, fault, first, flag, id, id_list},
};
use crate::Group;

const MEMBER_ID: [Option<&str>; 3] = [None, Some("mcvideo-mcvideo-id"), Some("mcdata-mcdata-id")];
const ALLOW_ALERT: [&str; 3] = [
    "actions/allow-MCPTT-emergency-alert",
    "actions/mcvideo-allow-emergency-alert",
    "actions/mcdata-allow-emergency-alert",
];
/// Each of these conditions costs a pass over the members.
const MAX_OPEN_CONDITIONS: usize = 64;

pub(super) fn read(document: &mut Document, root: &Element, options: &Options) -> Result<(), Fault> {
    document.format = Format::GroupDocument;
    let groups = if root.is("list-service") { vec![root] } else { all(root, "list-service") };
    if groups.is_empty() {
        return Err(fault(root, "<list-service> is missing"));
    }
    let mut lines = HashMap::new();
    for element in groups {
        let uri = attribute(element, "uri").ok_or_else(|| fault(element, "the attribute uri is missing"))?;
        let group: GroupId = uri.parse().map_err(|error| fault(element, error))?;
        if let Some(line) = lines.insert(group.clone(), element.line()) {
            return Err(fault(element, format!("{group} is also on line {line}")));
        }
        let services = services(element)?;
        for service in services.list() {
            let patch = patch(document, element, group.clone(), service)?;
            document.groups.push(patch);
        }
        if first(element, "ruleset").is_none() {
            document
                .warn(element.line(), format!("{group} has no <ruleset>: if it is new, it allows no alerts"));
        }
        shape::read(document, element, &group, services, options)?;
    }
    Ok(())
}

/// Those that the document names. Without such a list, MCPTT and any service that it has elements of.
fn services(element: &Element) -> Result<Services, Fault> {
    let enablers = all(element, "supported-services/service");
    let supported = |service: &Service| {
        if enablers.is_empty() {
            let is_own = |e: &Element| e.name().to_ascii_lowercase().starts_with(service.name());
            return *service == Service::Mcptt || element.find(&is_own).is_some();
        }
        // MCData is also named by its parts, as in `...icsi.mcdata.sds`.
        let mut names = enablers.iter().filter_map(|enabler| attribute(enabler, "enabler"));
        names.any(|name| name.split(['.', ':']).any(|part| part.eq_ignore_ascii_case(service.name())))
    };
    let services: Vec<_> = Service::ALL.into_iter().filter(supported).collect();
    match enablers.first() {
        Some(enabler) if services.is_empty() => Err(fault(enabler, "no enabler is MCPTT, MCVideo or MCData")),
        _ => Ok(Services::of(&services)),
    }
}

fn patch(
    document: &mut Document,
    element: &Element,
    id: GroupId,
    service: Service,
) -> Result<Patch<Group>, Fault> {
    let members = Members::read(element, service)?;
    let mut group = Group::new(id);
    let mut setters: Vec<Setter<Group>> = vec![copy!(disabled), copy!(preconfigured_use_only)];
    group.disabled = flag(element, "on-network-disabled");
    group.preconfigured_use_only = any_true(element, "preconfigured-group-use-only")?;
    if first(element, "list").is_some() {
        group.members = members.0.values().cloned().collect();
        setters.push(copy!(members));
    }
    let allowed = members.allowed_to_alert(document, &all(element, "ruleset/rule"), service)?;
    group.allow_alerts = allowed.as_ref().is_none_or(|users| !users.is_empty());
    group.alerts_allowed_for = allowed.filter(|users| !users.is_empty()).map(Vec::from_iter);
    if first(element, "ruleset").is_some() {
        setters.extend::<[Setter<Group>; 2]>([copy!(allow_alerts), copy!(alerts_allowed_for)]);
    }
    if let Some(aliases) = id_list(element, "forbidden-deaffiliation-FAs")? {
        group.aliases_must_stay = aliases;
        setters.push(copy!(aliases_must_stay));
    }
    if let Some(aliases) = id_list(element, "forbidden-deaffiliation-if-last-FAs")? {
        group.last_alias_holder_must_stay = aliases;
        setters.push(copy!(last_alias_holder_must_stay));
    }
    Ok(Patch::new(element.line(), group, Some(Services::of(&[service])), Some(setters.into())))
}

/// From each entry's own ID to its ID in one service.
struct Members(HashMap<UserId, UserId>);

/// The users that a condition holds for, or None for every member.
type Covered = Option<BTreeSet<UserId>>;

impl Members {
    fn read(element: &Element, service: Service) -> Result<Self, Fault> {
        let ids = |entry| {
            let in_service = service.pick(MEMBER_ID).and_then(|name| first(entry, name));
            Ok((id(entry)?, id(in_service.unwrap_or(entry))?))
        };
        all(element, "list/entry").into_iter().map(ids).collect::<Result<_, Fault>>().map(Self)
    }

    /// Rules add up, and the conditions of one rule must all hold (RFC 4745 section 10).
    fn allowed_to_alert(
        &self,
        document: &mut Document,
        rules: &[&Element],
        service: Service,
    ) -> Result<Covered, Fault> {
        let open = ["conditions/identity/many", "conditions/other-identity"];
        let mut open = rules.iter().flat_map(|rule| open.iter().flat_map(|path| all(rule, path)));
        if let Some(condition) = open.nth(MAX_OPEN_CONDITIONS) {
            return Err(fault(condition, format!("a group can have {MAX_OPEN_CONDITIONS} such conditions")));
        }
        let mut allowed: Covered = Some(BTreeSet::new());
        for rule in rules {
            if !any_true(rule, service.pick(ALLOW_ALERT))? {
                continue;
            }
            let mut covered: Covered = None;
            for condition in all(rule, "conditions").into_iter().flat_map(Element::elements) {
                covered = match (covered, self.covered(document, condition, rules, service)?) {
                    (Some(some), Some(others)) => Some(&some & &others),
                    (some, others) => some.or(others),
                };
            }
            allowed = allowed.zip(covered).map(|(mut allowed, covered)| {
                allowed.extend(covered);
                allowed
            });
        }
        Ok(allowed)
    }

    fn covered(
        &self,
        document: &mut Document,
        condition: &Element,
        rules: &[&Element],
        service: Service,
    ) -> Result<Covered, Fault> {
        if condition.is("is-list-member") {
            Ok(None)
        } else if condition.is("identity") {
            self.identities(condition)
        } else if condition.is("other-identity") {
            let mut others: BTreeSet<_> = self.0.values().cloned().collect();
            for identity in rules.iter().flat_map(|rule| all(rule, "conditions/identity")) {
                match self.identities(identity)? {
                    Some(named) => named.iter().for_each(|user| _ = others.remove(user)),
                    None => others.clear(),
                }
            }
            Ok(Some(others))
        } else {
            let (name, title) = (condition.name(), service.title());
            document.warn(
                condition.line(),
                format!("<{name}> is no known condition, so its rule allows no {title} alerts"),
            );
            Ok(Some(BTreeSet::new()))
        }
    }

    /// A rule may name a member by the entry's ID or by that of the service.
    fn identities(&self, identity: &Element) -> Result<Covered, Fault> {
        let in_service = |element| id(element).map(|user: UserId| self.0.get(&user).cloned().unwrap_or(user));
        let mut users =
            all(identity, "one").into_iter().map(in_service).collect::<Result<BTreeSet<_>, _>>()?;
        for many in all(identity, "many") {
            let (domain, exceptions) =
                (attribute(many, "domain").map(str::to_ascii_lowercase), all(many, "except"));
            if domain.is_none() && exceptions.is_empty() {
                return Ok(None);
            }
            let (mut excepted_users, mut excepted_domains) = (BTreeSet::new(), BTreeSet::new());
            for except in exceptions {
                match attribute(except, "domain") {
                    Some(domain) => excepted_domains.insert(domain.to_ascii_lowercase()),
                    None => excepted_users.insert(in_service(except)?),
                };
            }
            let matches = |(entry, user): &(&UserId, &UserId)| {
                let domains = [domain_of(entry), domain_of(user)];
                domain.as_ref().is_none_or(|domain| domains.contains(domain))
                    && !domains.iter().any(|domain| excepted_domains.contains(domain))
                    && !excepted_users.contains(*user)
            };
            users.extend(self.0.iter().filter(matches).map(|(_, user)| user.clone()));
        }
        Ok(Some(users))
    }
}

fn domain_of(user: &UserId) -> String {
    let host = user.as_str().split_once('@').unwrap_or_default().1;
    host.split([':', ';', '?']).next().unwrap_or_default().to_ascii_lowercase()
}
