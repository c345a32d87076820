//! Routes by which a service registers its tariff maps.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::auth::Caller;
use super::documents::xml;
use super::extract::{Path, Query, Raw};
use super::logged::Logged;
use super::problem::Problem;
use super::{Api, Shared};
use crate::catalog::{idle_coverage, parse_tariff_map};
use crate::ledger::Page;
use crate::model::{AccountId, AnyOf, Pattern};
use crate::rating::{Coverage, Match, Registration};

/// Which of a service's maps is meant, or which requests are for a service that the catalog does
/// not have.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct MapAddress {
    /// The destinations that the map is for, like `41*`.
    called: Option<String>,
    /// The sites that the map is for; `*` stands for any text.
    site: Option<String>,
    /// A Service-Context-Id; `*` stands for any text.
    context: Option<String>,
    rating_group: Option<u32>,
    service_identifier: Option<u32>,
}

impl MapAddress {
    /// What the map covers, and the match of the service that it adds.
    fn parts(&self) -> Result<(Coverage, Option<Match>), Problem> {
        let coverage = Coverage::new(self.called.as_deref(), self.site.as_deref())?;
        let when = Match {
            context: AnyOf::from_iter(self.context.as_deref().map(Pattern::new)).into(),
            rating_group: self.rating_group.into_iter().collect(),
            service_identifier: self.service_identifier.into_iter().collect(),
            ..Match::default()
        };
        let when = Some(when).filter(|when| *when != Match::default());
        if when.is_some() && !coverage.is_all() {
            return Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "context, rating_group and service_identifier belong to the map without called and site",
            ));
        }
        Ok((coverage, when))
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Published {
    catalog_version: u64,
    /// What was accepted, but is unlikely to do what is meant.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct RegisteredMap {
    called: Option<String>,
    site: Option<String>,
    /// The document as it was sent.
    stm: String,
}

/// Register a service's own tariff map
///
/// It replaces the tariff of the catalog's service with that id, or adds a service before the catalog's.
/// With `called` or `site` it is one more map of the service, for those alone.
#[utoipa::path(put, path = "/v1/services/{id}/stm", params(("id" = String, Path), MapAddress), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = Published)))]
pub(super) async fn put_map(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(address): Query<MapAddress>,
    Extension(caller): Extension<Caller>,
    document: Raw,
) -> Result<(Logged, Json<Published>), Problem> {
    let (map, document) = parse_tariff_map(&document.0)?;
    let (coverage, when) = address.parts()?;
    if caller == Caller::Service && when.is_some() {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "only the admin token may say which requests are for a service",
        ));
    }
    let warnings = Vec::from_iter(idle_coverage(&coverage, &api.settings.numbering));
    let registration =
        Registration { service: id.to_string(), when, map, document, coverage: coverage.clone() };
    publish(&api, (id, coverage), Some(registration), warnings).await
}

async fn publish(
    api: &Api,
    (id, coverage): (AccountId, Coverage),
    map: Option<Registration>,
    warnings: Vec<String>,
) -> Result<(Logged, Json<Published>), Problem> {
    let what = if map.is_some() { "is in" } else { "is withdrawn from" };
    let _turn = api.reloader.turn().await?;
    let catalog_version = api.publisher.register(id.to_string(), &coverage, map).await?;
    let change = format!("the tariff map{coverage} {what} catalog version {catalog_version}");
    Ok((Logged::changes([change]), Json(Published { catalog_version, warnings })))
}

/// Withdraw one of a service's tariff maps
#[utoipa::path(delete, path = "/v1/services/{id}/stm", params(("id" = String, Path), MapAddress), responses((status = OK, body = Published)))]
pub(super) async fn delete_map(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(address): Query<MapAddress>,
) -> Result<(Logged, Json<Published>), Problem> {
    publish(&api, (id, address.parts()?.0), None, Vec::new()).await
}

/// Show a tariff map that a service has registered, by the query that registered it
#[utoipa::path(get, path = "/v1/services/{id}/stm", params(("id" = String, Path), MapAddress), responses((status = OK, body = String, content_type = "application/xml")))]
pub(super) async fn map(
    State(api): Shared,
    Path(id): Path<String>,
    Query(address): Query<MapAddress>,
) -> Result<Response, Problem> {
    let (coverage, _) = address.parts()?;
    let all = api.read(|reader| reader.registrations()).await?;
    let found = all.into_iter().find(|own| own.service == id && own.coverage == coverage);
    xml(
        found.map(|own| own.document),
        &format!("the service has registered no tariff map{coverage}"),
    )
}

/// List the tariff maps that a service has registered, in the order in which they are tried
#[utoipa::path(get, path = "/v1/services/{id}/stms", params(("id" = String, Path)), responses((status = OK, body = Page<RegisteredMap>)))]
pub(super) async fn registered_maps(
    State(api): Shared,
    Path(id): Path<String>,
) -> Result<Json<Page<RegisteredMap>>, Problem> {
    api.publisher.check_service(&id).await?;
    let mut all = api.read(|reader| reader.registrations()).await?;
    all.retain(|own| own.service == id);
    all.sort_by_cached_key(|own| own.coverage.rank());
    let items = all.into_iter().rev().map(|own| RegisteredMap {
        called: own.coverage.called,
        site: own.coverage.site,
        stm: own.document,
    });
    Ok(Json(Page { items: items.collect(), next: None }))
}
