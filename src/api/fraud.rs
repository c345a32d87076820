//! Routes for alerts, and for an account's standing with the fraud rules.

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Body, Path, Query, page_size};
use super::problem::Problem;
use super::sight::Sight;
use super::{Api, Shared};
use crate::balance::Account;
use crate::engine;
use crate::ledger::{Alert, LedgerError, Operator, Page, Paging, commands};
use crate::model::{AccountId, Amount, FraudAction, Guard, Invalid, Serial};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct AlertFilter {
    /// The payer.
    account: Option<AccountId>,
    /// Only those that nobody has acknowledged or, with false, only the others.
    open: Option<bool>,
    /// `next` of the page before.
    cursor: Option<Serial>,
    /// Items on a page: 100 unless set, 1000 at most.
    limit: Option<usize>,
}

/// List the alerts of the last 90 days, the newest first
#[utoipa::path(get, path = "/v1/alerts", operation_id = "list_alerts", params(AlertFilter), responses((status = OK, body = Page<Alert>)))]
pub(super) async fn alerts(
    State(api): Shared,
    sight: Sight,
    Query(AlertFilter { account, open, cursor, limit }): Query<AlertFilter>,
) -> Result<Json<Page<Alert>>, Problem> {
    let paging = Paging { cursor, ..Paging::all(true, page_size(limit)?) };
    let page = api.read(move |reader| {
        let Page { items, next } = reader.lists().alerts(account.as_ref(), open, paging)?;
        Ok(Page { items: sight.keep(reader.lists(), items, |own| Some(&own.account))?, next })
    });
    page.await.map(Json)
}

/// Acknowledge an alert. It changes nothing for the account
#[utoipa::path(post, path = "/v1/alerts/{id}/acknowledgement", operation_id = "acknowledge_alert", params(("id" = Serial, Path)), responses((status = OK, body = Alert)))]
pub(super) async fn acknowledge(
    State(api): Shared,
    Extension(operator): Extension<Operator>,
    Path(id): Path<Serial>,
) -> Result<Json<Alert>, Problem> {
    Ok(Json(api.engine.run(commands::acknowledge(id, operator.name)).await?))
}

#[derive(Serialize, ToSchema)]
struct RuleStanding {
    rule: String,
    action: FraudAction,
    within_seconds: u64,
    /// Its bounds.
    spend: Option<Amount>,
    count: Option<u32>,
    concurrent: Option<u32>,
    /// What the account has of each. `spent` has what open grants hold.
    spent: Amount,
    calls: u64,
    open: u64,
    tripped: bool,
    exempt: bool,
}

#[derive(Serialize, ToSchema)]
pub(super) struct FraudStanding {
    exempt: Vec<String>,
    items: Vec<RuleStanding>,
}

async fn standing(api: &Api, account: Account) -> Json<FraudStanding> {
    let (vigil, now) = (account.vigil.unwrap_or_default(), engine::now());
    let of_rule = |(_, guard): &(_, Guard)| {
        let Guard { action, within_seconds, spend, count, concurrent, .. } = *guard;
        let watch = vigil.watch(guard.key()).cloned().unwrap_or_default();
        let (spent, calls, open, tripped) =
            (watch.spent(now), watch.calls(now), watch.open(), watch.has_tripped(now));
        RuleStanding {
            rule: guard.id.to_string(),
            action,
            within_seconds,
            spend,
            count,
            concurrent,
            spent,
            calls,
            open,
            tripped,
            exempt: vigil.exempts(&guard.id),
        }
    };
    Json(FraudStanding {
        items: api.publisher.catalog().await.prices.fraud.iter().map(of_rule).collect(),
        exempt: vigil.exempt,
    })
}

/// How much of each fraud rule a payer has used
#[utoipa::path(get, path = "/v1/accounts/{id}/fraud", operation_id = "show_fraud", params(("id" = AccountId, Path)), responses((status = OK, body = FraudStanding)))]
pub(super) async fn show(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<FraudStanding>, Problem> {
    Ok(standing(&api, api.read(move |reader| reader.account(&id)).await?).await)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Exemption {
    /// The ids of rules, or `*` for all. It replaces the list.
    exempt: Vec<String>,
}

/// Exempt an account, and the lines that it pays for, from fraud rules
#[utoipa::path(put, path = "/v1/accounts/{id}/fraud", operation_id = "exempt_account", params(("id" = AccountId, Path)), request_body = Exemption, responses((status = OK, body = FraudStanding)))]
pub(super) async fn exempt(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Body(Exemption { mut exempt }): Body<Exemption>,
) -> Result<Json<FraudStanding>, Problem> {
    let catalog = api.publisher.catalog().await;
    if let Some(unknown) = exempt
        .iter()
        .find(|own| *own != "*" && catalog.prices.fraud.iter().all(|(_, rule)| rule.id != ***own))
    {
        return Err(
            LedgerError::from(Invalid(format!("there is no fraud rule {unknown:?}"))).into()
        );
    }
    exempt.sort();
    exempt.dedup();
    Ok(standing(&api, api.engine.run(commands::guard(id, Some(exempt))).await?).await)
}

/// Let the rules that have tripped count from nothing, and lift a suspension that one has made
#[utoipa::path(post, path = "/v1/accounts/{id}/fraud/release", operation_id = "release_account", params(("id" = AccountId, Path)), responses((status = OK, body = FraudStanding)))]
pub(super) async fn release(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<FraudStanding>, Problem> {
    Ok(standing(&api, api.engine.run(commands::guard(id, None)).await?).await)
}
