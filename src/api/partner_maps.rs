//! Routes by which partners list and fetch each other's tariff maps.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use utoipa::IntoParams;

use super::Shared;
use super::extract::{Path, Query, page_size};
use super::problem::Problem;
use crate::catalog::{ListedMap, find_map, list_maps};
use crate::ledger::Page;
use crate::model::{Conditions, Invalid, Numbering, limits};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct MapFilter {
    /// `next` of the page before.
    cursor: Option<usize>,
    /// Items on a page: 100 unless set, 1000 at most.
    limit: Option<usize>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct MapChoice {
    /// The called number.
    called: Option<String>,
    /// Where the service is used.
    site: Option<String>,
}

impl MapChoice {
    fn conditions(self, numbering: &Numbering) -> Result<Conditions, Invalid> {
        let most = limits::TEXT_BYTES;
        if self.called.iter().chain(&self.site).any(|text| text.len() > most) {
            return Err(Invalid(format!("called and site have at most {most} bytes")));
        }
        let called = self.called.map(|called| numbering.international(&called));
        Ok(Conditions { called, location: self.site, ..Conditions::default() })
    }
}

fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// List our tariff maps, as a partner sees them
#[utoipa::path(get, path = "/v1/federation/{realm}/maps", operation_id = "list_our_maps", params(("realm" = String, Path), MapFilter), responses((status = OK, body = Page<ListedMap>)))]
pub(super) async fn list_ours(
    State(api): Shared,
    Path(realm): Path<String>,
    Query(filter): Query<MapFilter>,
) -> Result<Json<Page<ListedMap>>, Problem> {
    api.federation.partner(&realm)?;
    let (first, limit) = (filter.cursor.unwrap_or(0), page_size(filter.limit)?);
    let catalog = api.publisher.with_maps().await?;
    let items = api.read(move |_| Ok(list_maps(&catalog.prices, first, limit))).await?;
    let next = (items.len() == limit).then(|| first.saturating_add(limit).to_string());
    Ok(Json(Page { items, next }))
}

/// Show the map that a service of ours has for a destination and a site
#[utoipa::path(get, path = "/v1/federation/{realm}/maps/{service}", operation_id = "show_our_map", params(("realm" = String, Path), ("service" = String, Path), MapChoice), responses((status = OK, body = ListedMap)))]
pub(super) async fn show_ours(
    State(api): Shared,
    Path((realm, service)): Path<(String, String)>,
    Query(choice): Query<MapChoice>,
) -> Result<Json<ListedMap>, Problem> {
    api.federation.partner(&realm)?;
    let conditions = choice.conditions(&api.settings.numbering)?;
    let catalog = api.publisher.with_maps().await?;
    find_map(&catalog.prices, &service, &conditions).map(Json).ok_or_else(|| {
        Problem::new(StatusCode::NOT_FOUND, format!("there is no charged service {service:?}"))
    })
}

#[derive(Deserialize)]
struct TheirPage {
    items: Vec<ListedMap>,
    next: Option<String>,
}

/// List a partner's tariff maps
#[utoipa::path(get, path = "/v1/federation/{realm}/their-maps", operation_id = "list_their_maps", params(("realm" = String, Path), MapFilter), responses((status = OK, body = Page<ListedMap>)))]
pub(super) async fn list_theirs(
    State(api): Shared,
    Path(realm): Path<String>,
    Query(filter): Query<MapFilter>,
) -> Result<Json<Page<ListedMap>>, Problem> {
    let (first, limit) = (filter.cursor.unwrap_or(0), page_size(filter.limit)?);
    let rest = format!("?cursor={first}&limit={limit}");
    let TheirPage { items, next } = api.federation.their_maps::<TheirPage>(&realm, &rest).await?;
    // A partner that always names a next page must not keep a reader going.
    let next =
        next.filter(|_| items.len() == limit).map(|_| first.saturating_add(limit).to_string());
    Ok(Json(Page { items, next }))
}

/// Show the map that a partner's service has for a destination and a site
#[utoipa::path(get, path = "/v1/federation/{realm}/their-maps/{service}", operation_id = "show_their_map", params(("realm" = String, Path), ("service" = String, Path), MapChoice), responses((status = OK, body = ListedMap)))]
pub(super) async fn show_theirs(
    State(api): Shared,
    Path((realm, service)): Path<(String, String)>,
    Query(choice): Query<MapChoice>,
) -> Result<Json<ListedMap>, Problem> {
    let rest = their_path(&service, &choice.conditions(&api.settings.numbering)?);
    Ok(Json(api.federation.their_maps::<ListedMap>(&realm, &rest).await?))
}

fn their_path(service: &str, conditions: &Conditions) -> String {
    let called = conditions.called.as_deref().map(|called| {
        // With a plus, the partner's own numbering leaves it as it is.
        let is_number = called.bytes().all(|own| own.is_ascii_digit());
        format!("called={}{}", if is_number { "%2B" } else { "" }, escaped(called))
    });
    let site = conditions.location.as_deref().map(|site| format!("site={}", escaped(site)));
    let query: Vec<String> = called.into_iter().chain(site).collect();
    format!("/{}?{}", escaped(service), query.join("&"))
}
