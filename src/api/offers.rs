//! Routes for an account's bundles, its plan and one-off fees.

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Shared;
use super::account_view::{AccountView, BundleView};
use super::extract::{Body, IdempotencyKey, Path, Query, Raw};
use super::problem::Problem;
use super::sight::forbidden;
use crate::aggregator::Record;
use crate::balance::Measure;
use crate::ledger::{Operator, PlanChange, commands};
use crate::model::{AccountId, Amount, Invalid, Time, Unit};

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
    Extension(operator): Extension<Operator>,
    Path(id): Path<AccountId>,
    key: IdempotencyKey,
    Body(order): Body<BundleOrder>,
) -> Result<Json<BundleView>, Problem> {
    if operator.has_ceiling() && order.expires.is_some() {
        return Err(forbidden("this token cannot change how long a bundle lasts"));
    }
    let offer = api.publisher.catalog().await.offers.bundle(&order.bundle).cloned();
    if operator.has_ceiling() && offer.as_ref().is_some_and(|own| own.price.is_zero()) {
        return Err(forbidden("this token cannot give a bundle that has no price"));
    }
    // Bonus money may be worth more than its price.
    let worth = offer.map(|own| {
        if own.cover.measure == Measure::Money {
            own.size.as_amount().max(own.price)
        } else {
            own.price
        }
    });
    let moved = (worth.unwrap_or_default(), Some(format!("{id} {}", key.0)));
    let sale = api.engine.run(commands::add_bundle(id, order.bundle, order.expires, key.0));
    Ok(Json((&api.within_ceilings(&operator, moved, sale).await?).into()))
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum When {
    #[default]
    Now,
    PeriodEnd,
}

impl When {
    fn change(self, plan: Option<String>) -> PlanChange {
        match self {
            Self::Now => PlanChange::Now(plan),
            Self::PeriodEnd => PlanChange::AtPeriodEnd(plan),
        }
    }
}

async fn change(
    State(api): Shared,
    operator: Operator,
    id: AccountId,
    change: PlanChange,
) -> Result<Json<AccountView>, Problem> {
    let refunded = match operator.has_ceiling() {
        true => api.try_plan(id.clone(), change.clone()).await?.1,
        false => Amount::ZERO,
    };
    let act = api.engine.run(commands::change_plan(id, change, false));
    api.view(api.within_ceilings(&operator, (refunded, None), act).await?.0).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct PlanOrder {
    /// Its id in the catalog.
    plan: String,
    /// At once, unless it is set here or in the query.
    when: Option<When>,
}

/// Put an account on a plan and charge the first period, now or when the running period ends
///
/// Changes nothing if it is on that plan already. 402 if the funds do not cover the fee, and 409 if the plan is closed.
#[utoipa::path(put, path = "/v1/accounts/{id}/plan", request_body = PlanOrder, params(("id" = AccountId, Path), Timing),
    responses((status = OK, body = AccountView)))]
pub(super) async fn put_plan(
    api: Shared,
    Extension(operator): Extension<Operator>,
    Path(id): Path<AccountId>,
    Query(timing): Query<Timing>,
    Body(order): Body<PlanOrder>,
) -> Result<Json<AccountView>, Problem> {
    change(api, operator, id, timing.or(order.when)?.change(Some(order.plan))).await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Timing {
    /// At once, unless set.
    when: Option<When>,
}

impl Timing {
    fn or(self, in_body: Option<When>) -> Result<When, Invalid> {
        match (self.when, in_body) {
            (Some(one), Some(other)) if one != other => {
                Err(Invalid("the query and the body differ in `when`".into()))
            }
            (one, other) => Ok(one.or(other).unwrap_or_default()),
        }
    }
}

/// Take an account off its plan; its bundles last until they expire, unless the plan prorates
#[utoipa::path(delete, path = "/v1/accounts/{id}/plan", params(("id" = AccountId, Path), Timing),
    responses((status = OK, body = AccountView)))]
pub(super) async fn delete_plan(
    api: Shared,
    Extension(operator): Extension<Operator>,
    Path(id): Path<AccountId>,
    Query(timing): Query<Timing>,
    Raw(body): Raw,
) -> Result<Json<AccountView>, Problem> {
    let in_body = Body::<Timing>::optional(&body)?.and_then(|own| own.when);
    change(api, operator, id, timing.or(in_body)?.change(None)).await
}

/// Take back a change or a cancellation that is set for the end of the period
#[utoipa::path(delete, path = "/v1/accounts/{id}/plan/next", params(("id" = AccountId, Path)),
    responses((status = OK, body = AccountView)))]
pub(super) async fn keep_plan(
    api: Shared,
    Extension(operator): Extension<Operator>,
    Path(id): Path<AccountId>,
) -> Result<Json<AccountView>, Problem> {
    change(api, operator, id, PlanChange::Withdraw).await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Proposal {
    /// Without it, a cancellation.
    plan: Option<String>,
    /// At once, unless set.
    when: Option<When>,
}

#[derive(Serialize, ToSchema)]
struct PlanFee {
    time: Time,
    reason: String,
    /// Negative for what is given back.
    amount: Amount,
}

#[derive(Serialize, ToSchema)]
pub(super) struct PlanPreview {
    fees: Vec<PlanFee>,
    total: Amount,
    /// As it would be at once.
    account: AccountView,
}

/// Say what a change of plan or a cancellation would book, and change nothing
#[utoipa::path(get, path = "/v1/accounts/{id}/plan/preview", params(("id" = AccountId, Path), Proposal),
    responses((status = OK, body = PlanPreview)))]
pub(super) async fn preview_plan(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(order): Query<Proposal>,
) -> Result<Json<PlanPreview>, Problem> {
    let change = order.when.unwrap_or_default().change(order.plan);
    let (account, fees) = api.engine.run(commands::change_plan(id, change, true)).await?;
    let fees: Vec<_> =
        fees.into_iter().map(|(time, reason, amount)| PlanFee { time, reason, amount }).collect();
    Ok(Json(PlanPreview {
        total: fees.iter().map(|own| own.amount).sum(),
        fees,
        account: api.view(account).await?.0,
    }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Fee {
    amount: Amount,
    /// What it is for, as its record says.
    reason: String,
}

/// Book a one-off fee
///
/// 402 if the funds do not cover it, unless the account or its payer is on a postpaid plan.
#[utoipa::path(post, path = "/v1/accounts/{id}/fees", request_body = Fee,
    params(("id" = AccountId, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Record)))]
pub(super) async fn charge_fee(
    State(api): Shared,
    Extension(operator): Extension<Operator>,
    Path(id): Path<AccountId>,
    key: IdempotencyKey,
    Body(fee): Body<Fee>,
) -> Result<Json<Record>, Problem> {
    let moved = (fee.amount, Some(format!("{id} {}", key.0)));
    api.within_ceilings(
        &operator,
        moved,
        api.engine.run(commands::charge_fee(id, (fee.reason, fee.amount), key.0)),
    )
    .await
    .map(Json)
}

#[derive(Serialize, ToSchema)]
struct BundleOnOffer {
    id: String,
    price: Amount,
    /// Null for bonus money.
    unit: Option<Unit>,
    /// A decimal string. Null if it is unlimited.
    size: Option<String>,
    validity: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct PlanOnOffer {
    id: String,
    fee: Amount,
    period: String,
    bundles: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct OnOffer {
    bundles: Vec<BundleOnOffer>,
    /// Without those that are closed.
    plans: Vec<PlanOnOffer>,
}

/// The bundles and the plans that can be sold
#[utoipa::path(get, path = "/v1/offers", operation_id = "list_offers", responses((status = OK, body = OnOffer)))]
pub(super) async fn list(State(api): Shared) -> Json<OnOffer> {
    let (catalog, now) = (api.publisher.catalog().await, crate::engine::now());
    let bundles = catalog.offers.bundles.iter().map(|own| {
        let (unit, size) = match own.cover.measure {
            Measure::Usage(unit) => (Some(unit), own.size.to_string()),
            Measure::Money => (None, own.size.as_amount().to_string()),
        };
        BundleOnOffer {
            id: own.id.clone(),
            price: own.price,
            unit,
            size: (!own.is_unlimited()).then_some(size),
            validity: own.validity.map(|own| own.to_string()),
        }
    });
    let plans =
        catalog.offers.plans.iter().filter(|own| !own.terms.is_closed).map(|own| PlanOnOffer {
            id: own.id.clone(),
            fee: own.terms.new_fee.filter(|(from, _)| *from <= now).map_or(own.fee, |(_, fee)| fee),
            period: own.period.to_string(),
            bundles: own
                .bundles
                .iter()
                .map(|place| catalog.offers.bundles[*place].id.clone())
                .collect(),
        });
    Json(OnOffer { bundles: bundles.collect(), plans: plans.collect() })
}
