//! PIDF (RFC 3863) as it carries affiliations (TS 24.281 8.3.1) and functional aliases.

use chrono::{DateTime, Utc};
use mcalert_model::{AliasId, ClientId, GroupId, Service, UserId};

use crate::{
    BodyError,
    names::{Names, PIDF},
    value::{self, words},
    xml::{Element, Writer},
};

words!(AffiliationStatus { Affiliating = "affiliating", Affiliated = "affiliated", Deaffiliating = "deaffiliating" });

words!(AliasStatus {
    Activating = "activating",
    Activated = "activated",
    Deactivating = "deactivating",
    TakeOverPossible = "take-over-possible",
});

/// The state of a user (a tuple per client), or of a group or alias (a tuple per user).
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Presence {
    /// As written; empty when the sender left it out.
    pub entity: String,
    pub tuples: Vec<Tuple>,
    pub p_id: Option<String>,
    pub p_id_fa: Option<String>,
    pub take_over: bool,
    /// Whether this is about functional aliases, even with none listed. Nothing outside the body
    /// tells that apart from an empty set of affiliations.
    pub about_aliases: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tuple {
    /// A client or user ID, as written.
    pub id: String,
    pub affiliations: Vec<Affiliation>,
    pub aliases: Vec<Alias>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Affiliation {
    pub group: Option<GroupId>,
    pub client: Option<ClientId>,
    pub status: Option<AffiliationStatus>,
    pub expires: Option<DateTime<Utc>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Alias {
    pub id: Option<AliasId>,
    pub user: Option<UserId>,
    pub status: Option<AliasStatus>,
    pub expires: Option<DateTime<Utc>>,
}

impl Presence {
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let root = value::root(bytes, "presence")?;
        let text = |name| value::anywhere(&root, name).and_then(value::parsed);
        Ok(Self {
            entity: value::attribute(&root, "entity").unwrap_or_default(),
            tuples: root.children("tuple").map(Tuple::read).collect(),
            p_id: text("p-id"),
            p_id_fa: text("p-id-fa"),
            take_over: value::anywhere(&root, "take-over")
                .is_some_and(|element| value::text(element).is_none() || value::flag(element) == Some(true)),
            about_aliases: is_about_aliases(&root),
        })
    }

    pub fn to_xml(&self, service: Service) -> String {
        let names = Names::of(service);
        let affiliations = !self.about_aliases
            || self.p_id.is_some()
            || self.tuples.iter().any(|tuple| !tuple.affiliations.is_empty());
        let aliases = self.about_aliases
            || self.p_id_fa.is_some()
            || self.take_over
            || self.tuples.iter().any(|tuple| !tuple.aliases.is_empty());
        let attributes = [
            ("xmlns", Some(PIDF)),
            ("xmlns:mc", affiliations.then_some(names.affiliation_namespace)),
            ("xmlns:fa", aliases.then_some(names.alias_namespace)),
            ("entity", Some(&*self.entity)),
        ];
        Writer::document("presence", &attributes, |w| {
            self.tuples.iter().for_each(|tuple| tuple.write(w));
            w.plain("mc:p-id", self.p_id.as_ref());
            w.plain("fa:p-id-fa", self.p_id_fa.as_ref());
            w.plain("fa:take-over", self.take_over.then_some(true));
        })
    }
}

/// Elements decide before namespaces, because a client may declare both in every body.
fn is_about_aliases(root: &Element) -> bool {
    let signs = [
        ("affiliation", false),
        ("functionalAlias", true),
        ("p-id-fa", true),
        ("p-id", false),
        ("take-over", true),
    ];
    let sign = signs.into_iter().find(|(name, _)| value::anywhere(root, name).is_some());
    sign.map(|(_, aliases)| aliases).unwrap_or_else(|| {
        let declares = |pick: fn(&Names) -> &str| {
            let mut declared = root.descendants().flat_map(Element::declarations);
            declared.any(|namespace| Names::ALL.iter().any(|names| pick(names) == namespace))
        };
        declares(|names| names.alias_namespace) && !declares(|names| names.affiliation_namespace)
    })
}

impl Tuple {
    fn read(tuple: &Element) -> Self {
        let all = |name| tuple.descendants().filter(move |element| element.is(name));
        let expires = |element: &Element| element.attribute("expires").and_then(value::time);
        let affiliation = |element: &Element| Affiliation {
            group: value::attribute(element, "group"),
            client: value::attribute(element, "client"),
            status: element.attribute("status").and_then(AffiliationStatus::of),
            expires: expires(element),
        };
        let alias = |element: &Element| Alias {
            id: value::attribute(element, "functionalAliasID"),
            user: value::attribute(element, "user"),
            status: element.attribute("status").and_then(AliasStatus::of),
            expires: expires(element),
        };
        Self {
            id: value::attribute(tuple, "id").unwrap_or_default(),
            affiliations: all("affiliation").map(affiliation).collect(),
            aliases: all("functionalAlias").map(alias).collect(),
        }
    }

    fn write(&self, w: &mut Writer) {
        w.element("tuple", &[("id", Some(&self.id))], |w| {
            w.element("status", &[], |w| {
                for affiliation in &self.affiliations {
                    let expires = affiliation.expires.and_then(value::time_text);
                    let attributes = [
                        ("group", affiliation.group.as_ref().map(GroupId::as_str)),
                        ("client", affiliation.client.as_ref().map(ClientId::as_str)),
                        ("status", affiliation.status.map(AffiliationStatus::as_str)),
                        ("expires", expires.as_deref()),
                    ];
                    w.empty("mc:affiliation", &attributes);
                }
                for alias in &self.aliases {
                    let expires = alias.expires.and_then(value::time_text);
                    let attributes = [
                        ("functionalAliasID", alias.id.as_ref().map(AliasId::as_str)),
                        ("user", alias.user.as_ref().map(UserId::as_str)),
                        ("status", alias.status.map(AliasStatus::as_str)),
                        ("expires", expires.as_deref()),
                    ];
                    w.empty("fa:functionalAlias", &attributes);
                }
            });
        });
    }
}
