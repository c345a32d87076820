//! Routes for the usage limits of accounts and groups, as SUCL documents.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::documents::xml;
use super::done::Done;
use super::extract::{Path, Query, Raw};
use super::problem::Problem;
use super::{Api, Shared};
use crate::balance::{Account, LimitSet, Profile, UsageLimits};
use crate::catalog::{idle_limits, parse_usage_limits, unknown_services, write_usage_limits};
use crate::engine;
use crate::ledger::{Holder, Page};
use crate::model::AccountId;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Named {
    /// Which of several documents. Without it, the one that has no name.
    name: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct SuclDocument {
    name: Option<String>,
    sucl: String,
}

impl Api {
    /// Warns of services in the profiles' limits that the catalog does not have.
    pub(super) async fn limit_warnings(
        &self,
        profiles: &[&Profile],
    ) -> Result<Vec<String>, Problem> {
        let mut names: Vec<&String> = Vec::new();
        for sets in profiles.iter().filter_map(|profile| profile.limits.as_ref()) {
            names.extend(sets.values().flat_map(|set| &set.services));
        }
        if names.is_empty() {
            return Ok(Vec::new());
        }
        names.sort();
        names.dedup();
        let catalog = self.publisher.with_maps().await?;
        Ok(unknown_services(names, &catalog.prices))
    }

    /// Those that apply to an account, or are a group's. Gives 404 if there are none.
    async fn limit_documents(&self, holder: Holder) -> Result<Vec<SuclDocument>, Problem> {
        let missing = match holder {
            Holder::Account(_) => "neither the account nor its group has usage limits",
            Holder::Group(_) => "the group has no usage limits",
        };
        let found = self.read(move |reader| match holder {
            Holder::Group(id) => Ok(written(reader.group_limits(&id)?.as_ref(), None)),
            Holder::Account(id) => {
                let account = reader.account(&id)?;
                let of_group = account.profile.group.as_ref().map(|id| reader.group_limits(id));
                let of_group = of_group.transpose()?.flatten();
                Ok(written(account.limits.as_ref().or(of_group.as_ref()), Some(&account)))
            }
        });
        let documents = found.await?;
        if documents.is_empty() {
            return Err(Problem::new(StatusCode::NOT_FOUND, missing));
        }
        Ok(documents)
    }
}

/// With what the `account` has used of each period.
fn written(limits: Option<&UsageLimits>, account: Option<&Account>) -> Vec<SuclDocument> {
    let document = |set: &UsageLimits| {
        let used = account.and_then(|account| account.spent_in_period(set, engine::now()));
        SuclDocument { name: set.name.clone(), sucl: write_usage_limits(set, used) }
    };
    limits.into_iter().flat_map(UsageLimits::sets).map(document).collect()
}

async fn show(api: &Api, holder: Holder, Named { name }: Named) -> Result<Response, Problem> {
    let found = api.limit_documents(holder).await?.into_iter().find(|own| own.name == name);
    xml(found.map(|own| own.sucl), "the usage limits have other names; /sucls lists them")
}

async fn set(
    api: &Api,
    holder: Holder,
    Named { name }: Named,
    document: Option<Raw>,
) -> Result<Json<Done>, Problem> {
    if let Some(name) = &name {
        UsageLimits::check_name(name)?;
    }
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
    api.engine.set_limits(holder, name, limits).await?;
    Ok(Done::with(warnings))
}

/// Set a document of a user's usage limits
///
/// The user's own documents take the place of all of the group's.
#[utoipa::path(put, path = "/v1/accounts/{id}/sucl", params(("id" = AccountId, Path), Named), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = Done)))]
pub(super) async fn put_account_limits(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(named): Query<Named>,
    document: Raw,
) -> Result<Json<Done>, Problem> {
    set(&api, Holder::Account(id), named, Some(document)).await
}

/// Remove a document of a user's own usage limits
#[utoipa::path(delete, path = "/v1/accounts/{id}/sucl", params(("id" = AccountId, Path), Named), responses((status = OK, body = Done)))]
pub(super) async fn delete_account_limits(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(named): Query<Named>,
) -> Result<Json<Done>, Problem> {
    set(&api, Holder::Account(id), named, None).await
}

/// Show a document of the usage limits that apply to a user, with what is used of the period's
#[utoipa::path(get, path = "/v1/accounts/{id}/sucl", params(("id" = AccountId, Path), Named), responses((status = OK, body = String, content_type = "application/xml")))]
pub(super) async fn account_limits(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(named): Query<Named>,
) -> Result<Response, Problem> {
    show(&api, Holder::Account(id), named).await
}

/// List all documents that apply to a user
#[utoipa::path(get, path = "/v1/accounts/{id}/sucls", params(("id" = AccountId, Path)), responses((status = OK, body = Page<SuclDocument>)))]
pub(super) async fn list_account_limits(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<Page<SuclDocument>>, Problem> {
    Ok(Json(Page { items: api.limit_documents(Holder::Account(id)).await?, next: None }))
}

/// Set a document of the usage limits that each member of a group has
#[utoipa::path(put, path = "/v1/groups/{id}/sucl", params(("id" = String, Path), Named), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = Done)))]
pub(super) async fn put_group_limits(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(named): Query<Named>,
    document: Raw,
) -> Result<Json<Done>, Problem> {
    set(&api, Holder::Group(id), named, Some(document)).await
}

/// Remove a document of a group's usage limits
#[utoipa::path(delete, path = "/v1/groups/{id}/sucl", params(("id" = String, Path), Named), responses((status = OK, body = Done)))]
pub(super) async fn delete_group_limits(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(named): Query<Named>,
) -> Result<Json<Done>, Problem> {
    set(&api, Holder::Group(id), named, None).await
}

/// Show a document of a group's usage limits
#[utoipa::path(get, path = "/v1/groups/{id}/sucl", params(("id" = String, Path), Named), responses((status = OK, body = String, content_type = "application/xml")))]
pub(super) async fn group_limits(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(named): Query<Named>,
) -> Result<Response, Problem> {
    show(&api, Holder::Group(id), named).await
}

/// List all documents of a group
#[utoipa::path(get, path = "/v1/groups/{id}/sucls", params(("id" = String, Path)), responses((status = OK, body = Page<SuclDocument>)))]
pub(super) async fn list_group_limits(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<Page<SuclDocument>>, Problem> {
    Ok(Json(Page { items: api.limit_documents(Holder::Group(id)).await?, next: None }))
}

/// List all sets of limits that a subscriber has, with what is used of each period
#[utoipa::path(get, path = "/v1/accounts/{id}/limits", operation_id = "list_limits", params(("id" = AccountId, Path)), responses((status = OK, body = Page<LimitSet>)))]
pub(super) async fn in_force(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<Page<LimitSet>>, Problem> {
    let party = api.read(move |reader| reader.lists().party(reader.account(&id)?)).await?;
    Ok(Json(Page { items: party.limits_in_force(engine::now()), next: None }))
}
