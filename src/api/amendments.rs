//! Routes that undo what was booked: refunds, reversals and re-ratings.

use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Shared;
use super::extract::{Body, IdempotencyKey, Path, Query};
use super::logged::Logged;
use super::problem::Problem;
use crate::aggregator::{Record, Rerating};
use crate::balance::Transaction;
use crate::ledger::{Operator, Page, RerateRun, RunState, commands};
use crate::model::{AccountId, Amount, Invalid, Serial, limits};
use crate::{catalog, engine};

/// A run that has not told of its progress for so long has lost its node.
const SILENCE: Duration = Duration::from_secs(30);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RefundOrder {
    reason: String,
    /// Money alone. Without it, all that is left goes back, units of bundles too.
    amount: Option<Amount>,
}

/// Refund a charge to whoever has paid it
///
/// Gives the refund's record. 409 if less is left of the charge.
#[utoipa::path(post, path = "/v1/records/{id}/refunds", operation_id = "refund", request_body = RefundOrder, params(("id" = Serial, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Record)))]
pub(super) async fn refund(
    State(api): Shared,
    Extension(operator): Extension<Operator>,
    Path(id): Path<Serial>,
    key: IdempotencyKey,
    Body(order): Body<RefundOrder>,
) -> Result<(Logged, Json<Record>), Problem> {
    let own = key.0.clone();
    let (is_repeat, left, unused) = api
        .read(move |reader| {
            let record = reader.record(id)?;
            let unused = reader.bundle_refund(&record, engine::now());
            Ok((reader.has_receipt(&record.account, &own)?, record.refundable(), unused))
        })
        .await?;
    let moved =
        if is_repeat { Amount::ZERO } else { order.amount.or(unused).unwrap_or(left).min(left) };
    let (name, act) = (
        Some(format!("{id} {}", key.0)),
        api.engine.run(commands::refund(id, (order.amount, order.reason), key.0)),
    );
    let refund = api.within_ceilings(&operator, (moved, name), act).await?;
    let told = if is_repeat {
        "a repeat, which books nothing".into()
    } else {
        format!("{} VU back for {}", -refund.amount, refund.account)
    };
    Ok((Logged::changes([told]), Json(refund)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Reversal {
    reason: String,
}

/// Undo a top-up or an adjustment, once
///
/// The balance may go below zero.
#[utoipa::path(post, path = "/v1/accounts/{id}/movements/{movement}/reversal", operation_id = "reverse_movement", request_body = Reversal, params(("id" = AccountId, Path), ("movement" = Serial, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Transaction)))]
pub(super) async fn reverse(
    State(api): Shared,
    Extension(operator): Extension<Operator>,
    Path((id, movement)): Path<(AccountId, Serial)>,
    key: IdempotencyKey,
    Body(Reversal { reason }): Body<Reversal>,
) -> Result<(Logged, Json<Transaction>), Problem> {
    let own = id.clone();
    let moved = api.read(move |reader| reader.transaction(&own, movement)).await?.amount;
    let (name, act) = (
        Some(format!("{movement} {}", key.0)),
        api.engine.run(commands::reverse(id, movement, reason, key.0)),
    );
    let reversal = api.within_ceilings(&operator, (moved, name), act).await?;
    Ok((Logged::changes([format!("{} VU", reversal.amount)]), Json(reversal)))
}

#[derive(Serialize, ToSchema)]
pub(super) struct TakenBack {
    /// Null if the bundle cost nothing, or nothing was left of it.
    refund: Option<Record>,
}

/// Take back a bundle that was sold, and refund the price of what is left of it
///
/// 409 the second time.
#[utoipa::path(post, path = "/v1/accounts/{id}/bundles/{number}/reversal", operation_id = "reverse_sale", request_body = Reversal, params(("id" = AccountId, Path), ("number" = u64, Path)), responses((status = OK, body = TakenBack)))]
pub(super) async fn take_back(
    State(api): Shared,
    Extension(operator): Extension<Operator>,
    Path((id, number)): Path<(AccountId, u64)>,
    Body(Reversal { reason }): Body<Reversal>,
) -> Result<(Logged, Json<TakenBack>), Problem> {
    let own = id.clone();
    let price = api.read(move |reader| {
        let sale = reader
            .account(&own)?
            .bundles()
            .iter()
            .find(|own| own.number == number)
            .and_then(|own| own.sale?.record);
        Ok(sale
            .and_then(|id| reader.record(id).ok())
            .and_then(|own| reader.bundle_refund(&own, engine::now()))
            .unwrap_or_default())
    });
    let refund = api
        .within_ceilings(
            &operator,
            (price.await?, None),
            api.engine.run(commands::take_back_bundle(id, number, reason)),
        )
        .await?;
    Ok((
        Logged::changes(refund.iter().map(|own| format!("{} VU back", -own.amount))),
        Json(TakenBack { refund }),
    ))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Waiting {
    /// With false, the answer is 202 at once, and the run's own route shows its progress.
    wait: Option<bool>,
    /// That of a dry run. 409 if another catalog is in force by now.
    catalog_version: Option<u64>,
}

/// Price a span of time anew by the catalog in force, and post the differences
///
/// Running it again posts nothing twice. Sessions that are still open are corrected when they end.
#[utoipa::path(post, path = "/v1/reratings", operation_id = "rerate", params(Waiting), request_body = Rerating, responses((status = OK, body = RerateRun), (status = ACCEPTED, body = RerateRun)))]
pub(super) async fn rerate(
    State(api): Shared,
    Query(Waiting { wait, catalog_version }): Query<Waiting>,
    Body(rerating): Body<Rerating>,
) -> Result<(StatusCode, Logged, Json<RerateRun>), Problem> {
    let invalid = |cause: &str| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, cause);
    let slip = rerating.called.as_ref().and_then(|own| {
        catalog::slip_in_barred(std::slice::from_ref(own), &api.settings.numbering)
    });
    if rerating.from >= rerating.to {
        return Err(invalid("`from` must lie before `to`"));
    } else if slip.is_some() {
        return Err(invalid(
            "no number fits `called`; write it in its international form, like 41*",
        ));
    } else if rerating.reason.as_ref().is_some_and(|own| own.len() > limits::TEXT_BYTES) {
        return Err(Invalid(format!("a reason has at most {} bytes", limits::TEXT_BYTES)).into());
    }
    if let Some(service) = &rerating.service {
        api.publisher.check_service(service).await?;
    }
    if let Some(id) = rerating.account.clone() {
        api.read(move |reader| reader.account(&id)).await?;
    }
    let busy = |_| {
        Problem::new(
            StatusCode::CONFLICT,
            "this node is running as many re-ratings as it may; wait for one to end",
        )
    };
    let (turn, engine) =
        (api.turns.reratings.clone().try_acquire_owned().map_err(busy)?, api.engine.clone());
    let begun = engine.begin_rerating(rerating, catalog_version).await?;
    let (run, kind) = (begun.clone(), if begun.rerating.dry_run { "dry run" } else { "run" });
    let running = tokio::spawn(async move { (engine.rerate(run).await, turn).0 });
    if wait == Some(false) {
        return Ok((
            StatusCode::ACCEPTED,
            Logged::changes([format!("the {kind} {} has begun", begun.id)]),
            Json(begun),
        ));
    }
    let run =
        running.await.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    let told = format!(
        "the {kind} {} has a difference of {} VU in {} records",
        run.id, run.difference, run.changed
    );
    match &run.cause {
        Some(cause) => Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{told}, and broke off there: {cause}; running it again does the rest"),
        )),
        None => Ok((StatusCode::OK, Logged::changes([told]), Json(run))),
    }
}

fn as_it_stands(run: RerateRun) -> RerateRun {
    let is_lost = run.state == RunState::Running && run.updated + SILENCE < engine::now();
    RerateRun { state: if is_lost { RunState::Interrupted } else { run.state }, ..run }
}

/// Show a re-rating's progress, or its result
#[utoipa::path(get, path = "/v1/reratings/{id}", operation_id = "show_rerating", params(("id" = Serial, Path)), responses((status = OK, body = RerateRun)))]
pub(super) async fn show_run(
    State(api): Shared,
    Path(id): Path<Serial>,
) -> Result<Json<RerateRun>, Problem> {
    Ok(Json(as_it_stands(api.read(move |reader| reader.rerate_run(id)).await?)))
}

/// List the latest 20 re-ratings, without their accounts
#[utoipa::path(get, path = "/v1/reratings", operation_id = "list_reratings", responses((status = OK, body = Page<RerateRun>)))]
pub(super) async fn list_runs(State(api): Shared) -> Result<Json<Page<RerateRun>>, Problem> {
    let runs = api.read(|reader| reader.rerate_runs()).await?.into_iter();
    Ok(Json(Page {
        items: runs.map(|own| as_it_stands(RerateRun { accounts: Vec::new(), ..own })).collect(),
        next: None,
    }))
}
