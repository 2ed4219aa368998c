//! The settings that a client publishes when it authorises: RFC 4354 with the 3GPP extension.

use mcalert_model::{ClientId, Service};

use crate::{
    BodyError,
    value::{self, words},
    xml::Writer,
};

words!(AnswerMode { Automatic = "automatic", Manual = "manual" });

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PocSettings {
    pub client_id: Option<ClientId>,
    /// Not written for MCData, which has no calls to answer.
    pub answer_mode: Option<AnswerMode>,
    pub profile_index: Option<u32>,
    pub multiplex: Option<bool>,
}

impl PocSettings {
    /// Reads the first entity: a client publishes only its own.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let root = value::root(bytes, "poc-settings")?;
        let entity = root.child("entity").unwrap_or(&root);
        let find = |name| value::anywhere(entity, name);
        Ok(Self {
            client_id: value::attribute(entity, "id"),
            answer_mode: find("answer-mode").and_then(value::text).and_then(AnswerMode::of),
            profile_index: find("user-profile-index")
                .or_else(|| find("selected-user-profile-index"))
                .and_then(value::parsed),
            multiplex: find("multiplex-support").and_then(value::flag),
        })
    }

    pub fn to_xml(&self, service: Service) -> String {
        Self::list_to_xml(std::slice::from_ref(self), service)
    }

    /// The settings of all a user's clients, as a NOTIFY has them.
    pub fn list_to_xml(all: &[Self], service: Service) -> String {
        let namespaces = [
            ("xmlns", Some("urn:oma:params:xml:ns:poc:poc-settings")),
            ("xmlns:mc", Some("urn:3gpp:mcsSettings:1.0")),
        ];
        Writer::document("poc-settings", &namespaces, |w| all.iter().for_each(|one| one.write(w, service)))
    }

    fn write(&self, w: &mut Writer, service: Service) {
        let answer_mode = self.answer_mode.filter(|_| service.pick([true, true, false]));
        w.element("entity", &[("id", Some(self.client_id.as_ref().map_or("", ClientId::as_str)))], |w| {
            w.group("am-settings", |w| w.plain("answer-mode", answer_mode.map(AnswerMode::as_str)));
            w.group("mc:selected-user-profile-index", |w| {
                w.plain("mc:user-profile-index", self.profile_index);
            });
            w.plain("mc:multiplex-support", self.multiplex);
        });
    }
}
