//! Routes for the XML documents: usage limits and tariff maps.

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::auth::Caller;
use super::done::Done;
use super::extract::{Path, Query, Raw};
use super::problem::Problem;
use super::{Api, Shared};
use crate::catalog::{idle_limits, parse_tariff_map, parse_usage_limits, write_usage_limits};
use crate::engine;
use crate::ledger::Holder;
use crate::model::{AccountId, AnyOf, Pattern};
use crate::rating::{Match, Registration};

/// XML can carry scripts, and a browser must not run them as ours.
pub(super) fn as_xml(document: String) -> Response {
    (
        [(header::CONTENT_TYPE, "application/xml"), (header::CONTENT_SECURITY_POLICY, "sandbox")],
        document,
    )
        .into_response()
}

fn xml(document: Option<String>, missing: &str) -> Result<Response, Problem> {
    document.map(as_xml).ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, missing))
}

async fn set_limits(
    api: Shared,
    holder: Holder,
    document: Option<Raw>,
) -> Result<Json<Done>, Problem> {
    let limits = document
        .map(|document| parse_usage_limits("the usage limits".as_ref(), &document.0))
        .transpose()?;
    let catalog = api.publisher.with_maps().await?;
    let is_domain = |name: &str| {
        ["home", &catalog.prices.realm].iter().any(|own| own.eq_ignore_ascii_case(name))
            || api.federation.partner(&name.to_lowercase()).is_ok()
    };
    let warnings =
        limits.iter().flat_map(|limits| idle_limits(limits, &catalog.prices, is_domain)).collect();
    api.engine.set_limits(holder, limits).await?;
    Ok(Done::with(warnings))
}

/// Set a user's usage limits, which take the place of the group's
#[utoipa::path(put, path = "/v1/accounts/{id}/sucl", params(("id" = AccountId, Path)), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = Done)))]
pub(super) async fn put_account_limits(
    api: Shared,
    Path(id): Path<AccountId>,
    document: Raw,
) -> Result<Json<Done>, Problem> {
    set_limits(api, Holder::Account(id), Some(document)).await
}

/// Remove a user's own usage limits
#[utoipa::path(delete, path = "/v1/accounts/{id}/sucl", params(("id" = AccountId, Path)), responses((status = OK, body = Done)))]
pub(super) async fn delete_account_limits(
    api: Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<Done>, Problem> {
    set_limits(api, Holder::Account(id), None).await
}

/// Show the usage limits that apply to a user, with what is used of the period's
#[utoipa::path(get, path = "/v1/accounts/{id}/sucl", params(("id" = AccountId, Path)), responses((status = OK, body = String, content_type = "application/xml")))]
pub(super) async fn account_limits(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Response, Problem> {
    let found = api.read(move |reader| {
        let account = reader.account(&id)?;
        let group_limits = account
            .profile
            .group
            .as_ref()
            .map(|group| reader.group_limits(group))
            .transpose()?
            .flatten();
        Ok((account, group_limits))
    });
    let (account, group_limits) = found.await?;
    let document =
        account.limits.as_ref().or(group_limits.as_ref()).map(|limits| {
            write_usage_limits(limits, account.spent_in_period(limits, engine::now()))
        });
    xml(document, "neither the account nor its group has usage limits")
}

/// Set the usage limits that each member of a group has
#[utoipa::path(put, path = "/v1/groups/{id}/sucl", params(("id" = String, Path)), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = Done)))]
pub(super) async fn put_group_limits(
    api: Shared,
    Path(id): Path<AccountId>,
    document: Raw,
) -> Result<Json<Done>, Problem> {
    set_limits(api, Holder::Group(id), Some(document)).await
}

/// Remove a group's usage limits
#[utoipa::path(delete, path = "/v1/groups/{id}/sucl", params(("id" = String, Path)), responses((status = OK, body = Done)))]
pub(super) async fn delete_group_limits(
    api: Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<Done>, Problem> {
    set_limits(api, Holder::Group(id), None).await
}

/// Show a group's usage limits
#[utoipa::path(get, path = "/v1/groups/{id}/sucl", params(("id" = String, Path)), responses((status = OK, body = String, content_type = "application/xml")))]
pub(super) async fn group_limits(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Response, Problem> {
    let limits = api.read(move |reader| reader.group_limits(&id)).await?;
    xml(limits.map(|limits| write_usage_limits(&limits, None)), "the group has no usage limits")
}

/// Which requests are for a service that the catalog does not have.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct ServiceMatch {
    /// A Service-Context-Id; `*` stands for any text.
    context: Option<String>,
    rating_group: Option<u32>,
    service_identifier: Option<u32>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Published {
    catalog_version: u64,
}

/// Register a service's own tariff map
///
/// It replaces the tariff of the catalog's service with that id, or adds a service before the catalog's.
#[utoipa::path(put, path = "/v1/services/{id}/stm", params(("id" = String, Path), ServiceMatch), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = Published)))]
pub(super) async fn put_map(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(query): Query<ServiceMatch>,
    Extension(caller): Extension<Caller>,
    document: Raw,
) -> Result<Json<Published>, Problem> {
    let (map, document) = parse_tariff_map(&document.0)?;
    let when = Match {
        context: AnyOf::from_iter(query.context.as_deref().map(Pattern::new)).into(),
        rating_group: query.rating_group.into_iter().collect(),
        service_identifier: query.service_identifier.into_iter().collect(),
        ..Match::default()
    };
    if caller == Caller::Service && when != Match::default() {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "only the admin token may say which requests are for a service",
        ));
    }
    let registration = Registration {
        service: id.to_string(),
        when: Some(when).filter(|when| *when != Match::default()),
        map,
        document,
    };
    publish(&api, id, caller, Some(registration)).await
}

async fn publish(
    api: &Api,
    id: AccountId,
    caller: Caller,
    map: Option<Registration>,
) -> Result<Json<Published>, Problem> {
    let (method, what) =
        if map.is_some() { ("PUT", "has a new") } else { ("DELETE", "has withdrawn its") };
    let catalog_version = api.publisher.register(id.to_string(), map).await?;
    if caller == Caller::Service {
        let (path, change) =
            (format!("/v1/services/{id}/stm"), format!("the service {what} tariff map"));
        api.reloader.log(&format!("(service {id})"), (method, &path), &[change]).await;
    }
    Ok(Json(Published { catalog_version }))
}

/// Withdraw a service's tariff map
#[utoipa::path(delete, path = "/v1/services/{id}/stm", params(("id" = String, Path)), responses((status = OK, body = Published)))]
pub(super) async fn delete_map(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Extension(caller): Extension<Caller>,
) -> Result<Json<Published>, Problem> {
    publish(&api, id, caller, None).await
}

/// Show the tariff map that a service has registered
#[utoipa::path(get, path = "/v1/services/{id}/stm", params(("id" = String, Path)), responses((status = OK, body = String, content_type = "application/xml")))]
pub(super) async fn map(State(api): Shared, Path(id): Path<String>) -> Result<Response, Problem> {
    let registrations = api.read(|reader| reader.registrations()).await?;
    xml(
        registrations
            .into_iter()
            .find(|registration| registration.service == id)
            .map(|registration| registration.document),
        "the service has registered no tariff map",
    )
}
