//! Forms that other implementations send and the schemas do not allow.

use mcalert_bodies::{Condition, Info, Kind, LocationRequest, Presence, service_of};
use mcalert_model::Service;

use crate::support::{ECGI, assert_near, id, info, location, location_body, position, report};

fn alert() -> Info {
    Info { request_uri: id("tel:g006"), alert: Some(true), ..Info::default() }
}

#[test]
fn unwrapped_values() {
    assert_eq!(info("<mcptt-request-uri>tel:g006</mcptt-request-uri><alert-ind>1</alert-ind>"), alert());
}

#[test]
fn a_typed_element_with_its_value_between_line_ends() {
    let read =
        info("<mcptt-calling-user-id type=\"Normal\">\r\nsip:a@example.org\r\n</mcptt-calling-user-id>");
    assert_eq!(read.calling_user, id("sip:a@example.org"));
}

#[test]
fn a_wrapper_without_type_or_with_the_wrong_child() {
    let params = "<mcptt-request-uri>\n <mcpttString> tel:g006 </mcpttString>\n</mcptt-request-uri>\
                  <alert-ind><mcpttBoolean>true</mcpttBoolean></alert-ind>";
    assert_eq!(info(params), alert());
}

#[test]
fn no_namespace() {
    let body = b"<mcdatainfo><mcdata-Params><mcdata-request-uri>tel:g006</mcdata-request-uri>\
                 <alert-ind>true</alert-ind></mcdata-Params></mcdatainfo>";
    assert_eq!((Info::parse(body), service_of(body)), (Ok(alert()), None));
}

#[test]
fn prefixes_an_unused_namespace_and_no_declaration() {
    let body = br#"<m:mcvideoinfo xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
        xmlns:m="urn:3gpp:ns:mcvideoInfo:1.0"><m:mcvideo-Params><m:alert-ind>true</m:alert-ind>
        <m:mcvideo-request-uri><m:mcvideoURI>tel:g006</m:mcvideoURI></m:mcvideo-request-uri>
        </m:mcvideo-Params></m:mcvideoinfo>"#;
    assert_eq!((Info::parse(body), service_of(body)), (Ok(alert()), Some(Service::Mcvideo)));
}

#[test]
fn wrong_order() {
    let read = info(
        "<mcptt-client-id>c</mcptt-client-id><alert-ind>true</alert-ind><emergency-ind>0</emergency-ind>",
    );
    assert_eq!((read.client_id, read.alert, read.emergency), (id("c"), Some(true), Some(false)));
    assert_eq!(report("<CurrentLocation/><TriggerId>t</TriggerId>").trigger_ids, ["t"]);
    let read = Presence::parse(b"<presence><p-id-fa>1</p-id-fa><tuple id='c'/></presence>").unwrap();
    assert_eq!((read.p_id_fa, &*read.tuples[0].id), (id("1"), "c"));
}

#[test]
fn alert_ind_twice_is_true_if_either_is() {
    for (first, second) in [(true, false), (false, true), (false, false)] {
        let read = info(&format!("<alert-ind>{first}</alert-ind><alert-ind>{second}</alert-ind>"));
        assert_eq!(read.alert, Some(first || second));
    }
}

#[test]
fn extensions_outside_their_any_ext() {
    let body =
        b"<mcpttinfo><mcptt-Params><emergency-alert-area-ind>true</emergency-alert-area-ind></mcptt-Params>\
                 <anyExt><adhoc-alert-ind>false</adhoc-alert-ind></anyExt></mcpttinfo>";
    let read = Info::parse(body).unwrap();
    assert_eq!((read.alert_area, read.adhoc_alert), (Some(true), Some(false)));
}

#[test]
fn plain_integer_coordinates_are_codes() {
    let read = position(
        "<CurrentCoordinate><longitude>106931</longitude><latitude>4553932</latitude></CurrentCoordinate>",
    );
    assert_near(read.coordinate, 48.8584, 2.2945);
}

#[test]
fn decimal_degrees_are_never_read_as_codes() {
    let read = |name, lat, lon| {
        position(&format!("<{name}><longitude>{lon}</longitude><latitude>{lat}</latitude></{name}>"))
            .coordinate
    };
    assert_near(read("PointCoordinate", "38.5", "-121.5"), 38.5, -121.5);
    assert_near(read("PointCoordinate", "48", "2"), 48.0, 2.0);
    assert_eq!(read("PointCoordinate", "4553932", "106931"), None);
    assert_eq!(read("PointCoordinate", "NaN", "2"), None);
    assert_eq!(read("CurrentCoordinate", "48.5", "2.5"), None);
}

#[test]
fn a_southern_latitude_offset_by_one_less() {
    let code = (33.8688_f64 * 8_388_608.0 / 90.0).round() + 8_388_607.0;
    let point = format!(
        "<CurrentCoordinate><longitude>7046864</longitude><latitude>{code}</latitude></CurrentCoordinate>"
    );
    assert_near(position(&point).coordinate, -33.8688, 151.2093);
}

#[test]
fn a_short_ecgi_costs_only_that_cell() {
    let read = position(&format!(
        "<CurrentServingEcgi><Ecgi>000</Ecgi></CurrentServingEcgi><NeighbouringEcgi><Ecgi>2080010</Ecgi>\
         </NeighbouringEcgi><NeighbouringEcgi><Ecgi>{ECGI}</Ecgi></NeighbouringEcgi>"
    ));
    assert_eq!((read.serving_cell, read.neighbouring_cells), (None, vec![ECGI.to_owned()]));
}

#[test]
fn a_request_without_id_and_criteria_without_area_change() {
    assert_eq!(location("<Request/>").request, Some(LocationRequest::default()));
    let read = location(
        "<Configuration><TriggeringCriteria><PeriodicReport>9</PeriodicReport></TriggeringCriteria></Configuration>",
    );
    assert_eq!(read.configuration.unwrap().triggers[0].condition, Condition::Period { seconds: 9 });
}

#[test]
fn a_location_type_without_service_and_an_unknown_type() {
    assert_eq!(Kind::of("application/vnd.3gpp.location-info+xml"), Some(Kind::Location(None)));
    assert_eq!(service_of(&location_body("")), Some(Service::Mcptt));
    assert_eq!(Kind::of("application/vnd.3gpp.mcptt-signed+xml"), None);
}

#[test]
fn ids_that_are_no_sip_uris() {
    let read = info(
        "<mcptt-calling-user-id>chief@example.org</mcptt-calling-user-id>\
         <mcptt-calling-group-id>tel:g101</mcptt-calling-group-id><mcptt-client-id>client-42</mcptt-client-id>",
    );
    assert_eq!(read.calling_user.unwrap().as_str(), "chief@example.org");
    assert_eq!(read.calling_group.unwrap().as_str(), "tel:g101");
    assert_eq!(read.client_id.unwrap().as_str(), "client-42");
}

#[test]
fn wrong_namespaces_and_invented_elements() {
    let params = "<invented><alert-ind-rcvd>true</alert-ind-rcvd></invented>\
                  <mcptt-request-uri xmlns='urn:other'>tel:g006</mcptt-request-uri><x:alert-ind>true</x:alert-ind>";
    assert_eq!(info(params), alert());
    let body =
        b"<presence xmlns='urn:ietf:params:xml:ns:pidf'><tuple><affiliation group='g'/></tuple></presence>";
    assert_eq!(Presence::parse(body).unwrap().tuples[0].affiliations[0].group, id("g"));
}
