//! Routes for an account's bundles and its plan.

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use utoipa::ToSchema;

use super::Shared;
use super::accounts::{AccountView, BundleView};
use super::extract::{Body, IdempotencyKey, Path};
use super::problem::Problem;
use crate::ledger::commands;
use crate::model::{AccountId, Time};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct BundleOrder {
    /// Its id in the catalog.
    bundle: String,
    /// In place of what its validity gives.
    expires: Option<Time>,
}

/// Give an account a bundle, for its price
///
/// 402 if the funds do not cover that.
#[utoipa::path(post, path = "/v1/accounts/{id}/bundles", request_body = BundleOrder,
    params(("id" = AccountId, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = BundleView)))]
pub(super) async fn add_bundle(
    State(api): Shared,
    Path(id): Path<AccountId>,
    key: IdempotencyKey,
    Body(order): Body<BundleOrder>,
) -> Result<Json<BundleView>, Problem> {
    Ok(Json(
        (&api.engine.run(commands::add_bundle(id, order.bundle, order.expires, key.0)).await?)
            .into(),
    ))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct PlanOrder {
    /// Its id in the catalog.
    plan: String,
}

/// Put an account on a plan, and charge the first period
///
/// Changes nothing if it is on that plan already. 402 if the funds do not cover the fee.
#[utoipa::path(put, path = "/v1/accounts/{id}/plan", request_body = PlanOrder, params(("id" = AccountId, Path)), responses((status = OK, body = AccountView)))]
pub(super) async fn put_plan(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Body(order): Body<PlanOrder>,
) -> Result<Json<AccountView>, Problem> {
    Ok(Json(api.engine.run(commands::set_plan(id, Some(order.plan))).await?.into()))
}

/// Take an account off its plan; its bundles last until they expire
#[utoipa::path(delete, path = "/v1/accounts/{id}/plan", params(("id" = AccountId, Path)), responses((status = OK, body = AccountView)))]
pub(super) async fn delete_plan(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<AccountView>, Problem> {
    Ok(Json(api.engine.run(commands::set_plan(id, None)).await?.into()))
}
