//! Every operation with the role that it needs. The router and the OpenAPI document both come from here.

use axum::{Router, body::Bytes, extract::DefaultBodyLimit, http::header, middleware, routing::get};
use utoipa::openapi::{
    Content, Info, OpenApi, Paths, Ref, RefOr, Response,
    path::Operation,
    security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme},
};
use utoipa_axum::{
    router::{OpenApiRouter, UtoipaMethodRouter},
    routes,
};

use crate::{
    Api, Problem, actions, adhoc, alert_check, alerts, audit, deliveries, entries, events,
    gate::{self, Load},
    health, live, problem, report,
    tokens::{self, Role},
    uploads, webhooks,
};

fn operations() -> Vec<(Role, Load, UtoipaMethodRouter<Api>)> {
    use {Load::*, Role::*};
    vec![
        (Viewer, Ordinary, routes!(tokens::whoami)),
        (Viewer, Ordinary, routes!(health::read_status)),
        (Viewer, Ordinary, routes!(alerts::list_alerts)),
        (Viewer, Ordinary, routes!(alerts::read_alert)),
        (Viewer, Ordinary, routes!(deliveries::list_deliveries)),
        (Viewer, Ordinary, routes!(report::read_report)),
        (Viewer, Ordinary, routes!(report::read_report_csv)),
        (Viewer, Ordinary, routes!(actions::read_emergency)),
        (Viewer, Ordinary, routes!(alert_check::check_alert)),
        (Viewer, Ordinary, routes!(events::list_events)),
        (Viewer, Ordinary, routes!(events::stream_events)),
        (Viewer, Ordinary, routes!(live::list_bindings)),
        (Viewer, Ordinary, routes!(live::list_affiliations)),
        (Viewer, Ordinary, routes!(live::list_active_aliases)),
        (Viewer, Ordinary, routes!(live::list_positions)),
        (Viewer, Ordinary, routes!(live::list_area_states)),
        (Viewer, Ordinary, routes!(live::list_refusals)),
        (Viewer, Ordinary, routes!(entries::list_users)),
        (Viewer, Ordinary, routes!(entries::read_user)),
        (Viewer, Ordinary, routes!(entries::list_groups)),
        (Viewer, Ordinary, routes!(entries::read_group)),
        (Viewer, Ordinary, routes!(entries::list_aliases)),
        (Viewer, Ordinary, routes!(entries::read_alias)),
        (Viewer, Ordinary, routes!(entries::list_areas)),
        (Viewer, Ordinary, routes!(entries::read_area)),
        (Viewer, Ordinary, routes!(entries::list_presets)),
        (Viewer, Ordinary, routes!(entries::read_preset)),
        (Dispatcher, Action, routes!(actions::raise_alert)),
        (Dispatcher, Action, routes!(adhoc::raise_adhoc_alert)),
        (Dispatcher, Ordinary, routes!(adhoc::preview_adhoc_alert)),
        (Dispatcher, Action, routes!(actions::cancel_alert)),
        (Dispatcher, Action, routes!(actions::set_emergency)),
        (Dispatcher, Ordinary, routes!(entries::put_area, entries::delete_area)),
        (Admin, Bulk, routes!(entries::put_user, entries::delete_user)),
        (Admin, Bulk, routes!(entries::put_group, entries::delete_group)),
        (Admin, Bulk, routes!(entries::put_alias, entries::delete_alias)),
        (Admin, Bulk, routes!(entries::put_preset, entries::delete_preset)),
        (Admin, Bulk, routes!(uploads::save_directory, uploads::export_directory)),
        (Admin, Bulk, routes!(uploads::import_file)),
        (Admin, Ordinary, routes!(tokens::list_tokens, tokens::create_token)),
        (Admin, Ordinary, routes!(tokens::revoke_token)),
        (Admin, Ordinary, routes!(webhooks::list_webhooks)),
        (Admin, Ordinary, routes!(webhooks::read_webhook, webhooks::put_webhook, webhooks::delete_webhook)),
        (Admin, Ordinary, routes!(audit::list_audit)),
    ]
}

pub(crate) fn router(api: Api) -> Router {
    let mut router = OpenApiRouter::default()
        .routes(routes!(health::liveness))
        .routes(routes!(health::readiness))
        .routes(routes!(health::metrics));
    for (role, load, (schemas, mut paths, handlers)) in operations() {
        each_operation(&mut paths, |path, operation| describe_gate(path, operation, role));
        let admit = middleware::from_fn_with_state((api.clone(), role, load), gate::admit);
        router = router.routes((schemas, paths, handlers.route_layer(admit)));
    }
    let (router, openapi) = router.split_for_parts();
    let document = Bytes::from(document(openapi));
    router
        .route("/openapi.json", get(async move || ([(header::CONTENT_TYPE, "application/json")], document)))
        .merge(crate::console::router())
        .layer(DefaultBodyLimit::disable())
        .layer(middleware::map_response(problem::ensure))
        .layer(middleware::from_fn_with_state(api.clone(), gate::authenticate))
        .with_state(api)
}

fn each_operation(paths: &mut Paths, mut change: impl FnMut(&str, &mut Operation)) {
    for (path, item) in &mut paths.paths {
        for operation in
            [&mut item.get, &mut item.put, &mut item.post, &mut item.delete].into_iter().flatten()
        {
            change(path, operation);
        }
    }
}

fn describe_gate(path: &str, operation: &mut Operation, role: Role) {
    operation.security = Some(vec![SecurityRequirement::new("token", [role.to_string()])]);
    let has_body = operation.request_body.is_some();
    for (status, applies, description) in [
        ("400", true, "A parameter or the body is not valid"),
        ("401", true, "No valid token"),
        ("403", role > Role::Viewer, "The token's role does not allow it"),
        ("404", path.contains('{'), "There is no such thing"),
        ("408", has_body, "The body came too slowly"),
        ("413", has_body, "The body is too large"),
        ("503", true, "The database is unreachable, or the server is busy"),
    ] {
        if applies {
            operation.responses.responses.insert(status.into(), Response::new(description).into());
        }
    }
}

fn document(mut openapi: OpenApi) -> String {
    openapi.info = Info::new("mcalert", env!("CARGO_PKG_VERSION"));
    openapi.info.description = Some(
        "Provisioning, alerts and events of an mcalert server. An operation's security requirement names the \
         least role that may call it: viewer, dispatcher or admin."
            .into(),
    );
    let components = openapi.components.get_or_insert_default();
    components.add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    components.schemas.insert("Problem".into(), <Problem as utoipa::PartialSchema>::schema());
    each_operation(&mut openapi.paths, |_, operation| {
        for (status, response) in &mut operation.responses.responses {
            let RefOr::T(response) = response else { continue };
            if status.as_str() >= "400" {
                let content = Content::new(Some(Ref::from_schema_name("Problem")));
                response.content.insert(problem::MEDIA_TYPE.into(), content.into());
            } else if response.description.is_empty() {
                response.description = "Success".into();
            }
        }
    });
    openapi.to_pretty_json().expect("the document has only string keys") + "\n"
}
