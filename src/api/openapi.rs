//! What the OpenAPI document has beyond what each route says of itself.

use axum::http::StatusCode;
use serde_json::json;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Components, Content, OpenApi, Ref, RefOr, ResponseBuilder, Schema};

use super::problem::{MEDIA_TYPE, Problem};
use super::{extract, offers, tables};
use crate::model::Unit;

#[derive(utoipa::OpenApi)]
#[openapi(
    info(title = "Tariffa", description = "Amounts are decimal strings. Errors are RFC 9457 problem documents."),
    security(("token" = [])),
    components(schemas(Problem, extract::Order, offers::When, tables::Format, crate::catalog::CdrFormat))
)]
struct Outline;

pub(super) fn outline() -> OpenApi {
    <Outline as utoipa::OpenApi>::openapi()
}

/// A derived schema says what a request may have. These two stand in answers too, which have more.
fn widen(components: &mut Components) {
    if let Some(RefOr::T(Schema::Object(unit))) = components.schemas.get_mut("Unit") {
        unit.enum_values.get_or_insert_default().push(json!(Unit::Money));
    }
    if let Some(RefOr::T(Schema::Object(order))) = components.schemas.get_mut("Rerating") {
        order.additional_properties = None;
    }
}

/// Gives each route its errors, a description for each answer, and a tag by which generators group it.
pub(super) fn complete(document: &mut OpenApi) {
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    let components = document.components.get_or_insert_default();
    components.add_security_scheme("token", bearer);
    widen(components);
    let problem = ResponseBuilder::new()
        .description("What went wrong")
        .content(MEDIA_TYPE, Content::new(Some(Ref::from_schema_name("Problem"))))
        .build();
    for (path, item) in &mut document.paths.paths {
        let tag = match path.strip_prefix("/v1/") {
            Some(rest) => rest.split('/').next().unwrap_or(rest),
            None if path.starts_with("/saml/") => "payments",
            None => "monitoring",
        };
        for operation in
            [&mut item.get, &mut item.put, &mut item.post, &mut item.delete].into_iter().flatten()
        {
            operation.tags = Some(vec![tag.into()]);
            let answers = &mut operation.responses.responses;
            for (status, answer) in answers.iter_mut() {
                if let RefOr::T(answer) = answer
                    && answer.description.is_empty()
                {
                    let name =
                        status.parse().ok().and_then(|own: StatusCode| own.canonical_reason());
                    answer.description = name.unwrap_or(status).into();
                }
            }
            answers.insert("default".into(), problem.clone().into());
        }
    }
}
