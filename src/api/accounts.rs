//! Routes for accounts and their money.

use std::collections::BTreeSet;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::account_view::AccountView;
use super::done::Done;
use super::extract::{
    Body, IdempotencyKey, Order, Path, Query, Raw, name_after, name_cursor, page_size,
};
use super::logged::Logged;
use super::problem::Problem;
use super::queries::Kind;
use super::{Api, Shared};
use crate::balance::{Account, Profile, Suspension, Transaction, TransactionKind};
use crate::catalog;
use crate::ledger::{Deposit, ImportReport, LedgerError, NewAccount, Page, Paging, commands};
use crate::model::{AccountId, Amount, Identity, Serial};
use crate::payment::Certificates;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct AccountFilter {
    /// Only the account that has this identity.
    identity: Option<Identity>,
    /// Only the lines of this account: those that it pays for.
    payer: Option<AccountId>,
    /// `next` of the page before.
    cursor: Option<String>,
    /// Items on a page: 100 unless set, 1000 at most.
    limit: Option<usize>,
}

/// List accounts in the order of their ids
#[utoipa::path(get, path = "/v1/accounts", operation_id = "list_accounts", params(AccountFilter), responses((status = OK, body = Page<AccountView>)))]
pub(super) async fn list(
    State(api): Shared,
    headers: HeaderMap,
    Query(filter): Query<AccountFilter>,
) -> Result<Response, Problem> {
    let (after, limit) = (name_cursor(filter.cursor)?, page_size(filter.limit)?);
    if let Some(identity) = filter.identity {
        let found = api.query(Kind::Lookup, move |reader| reader.account_of(&identity)).await?;
        let is_its = |own: &Account| filter.payer.is_none() || own.profile.payer == filter.payer;
        let items = match found.filter(is_its) {
            Some(own) => vec![api.view(own).await?.0],
            None => Vec::new(),
        };
        return Ok(Json(Page { items, next: None }).into_response());
    }
    let viewer = api.viewer().await;
    api.list(&headers, move |lists, next| {
        let after = name_after(next, &after);
        let page = match &filter.payer {
            Some(payer) => lists.lines(payer, after.as_deref(), limit)?,
            None => lists.accounts(after.as_deref(), limit)?,
        };
        let items = page.items.into_iter().map(|own| viewer.view(lists, own));
        Ok(Page { items: items.collect::<Result<_, _>>()?, next: page.next })
    })
    .await
}

/// Show an account
#[utoipa::path(get, path = "/v1/accounts/{id}", params(("id" = AccountId, Path)), operation_id = "show_account", responses((status = OK, body = AccountView)))]
pub(super) async fn show(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<AccountView>, Problem> {
    api.view(api.query(Kind::Lookup, move |reader| reader.account(&id)).await?).await
}

fn check_certificate(profile: &Profile) -> Result<(), Problem> {
    let read = profile.payer_certificate.as_deref().map(Certificates::from_pem).transpose();
    read.map(drop).map_err(|cause| {
        Problem::new(StatusCode::UNPROCESSABLE_ENTITY, format!("in payer_certificate: {cause}"))
    })
}

impl Api {
    async fn profile_warnings(&self, profiles: &[&Profile]) -> Result<Vec<String>, Problem> {
        let (mut warnings, catalog) =
            (self.limit_warnings(profiles).await?, self.publisher.catalog().await);
        let barred = profiles.iter().filter_map(|own| own.barred.as_deref());
        warnings.extend(BTreeSet::from_iter(
            barred.filter_map(|own| catalog::slip_in_barred(own, &self.settings.numbering)),
        ));
        for id in BTreeSet::from_iter(profiles.iter().filter_map(|own| own.reseller.as_deref())) {
            let Some(account) = catalog.prices.reseller(Some(id)).map(|own| own.account.clone())
            else {
                warnings
                    .push(format!("the catalog has no reseller {id:?}, so nobody pays wholesale"));
                continue;
            };
            if let Err(missing @ LedgerError::NoAccount(_)) =
                self.query(Kind::Lookup, move |reader| Ok(reader.account(&account))).await?
            {
                warnings.push(format!(
                    "the customers of the reseller {id:?} are refused while {missing}"
                ));
            }
        }
        Ok(warnings)
    }
}

/// Create an account, or replace its identities and settings
///
/// Never changes the balance. 409 if another account has one of the identities.
#[utoipa::path(put, path = "/v1/accounts/{id}", params(("id" = AccountId, Path)), operation_id = "put_account", request_body = Profile,
    responses((status = OK, body = AccountView), (status = CREATED, body = AccountView)))]
pub(super) async fn put(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Body(profile): Body<Profile>,
) -> Result<(StatusCode, Json<AccountView>), Problem> {
    check_certificate(&profile)?;
    let (account, is_new) = api.engine.put_account(id, profile).await?;
    let warnings = api.profile_warnings(&[&account.profile]).await?;
    let mut view = api.view(account).await?;
    view.warnings = warnings;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, view))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Money {
    amount: Amount,
    /// Kept with the movement.
    reason: Option<String>,
}

impl Money {
    fn deposit(self, kind: TransactionKind, account: AccountId, key: IdempotencyKey) -> Deposit {
        Deposit { account, kind, amount: self.amount, reason: self.reason, key: key.0 }
    }
}

/// Add money that the user has paid
#[utoipa::path(post, path = "/v1/accounts/{id}/topups", request_body = Money,
    params(("id" = AccountId, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Transaction)))]
pub(super) async fn top_up(
    State(api): Shared,
    Path(id): Path<AccountId>,
    key: IdempotencyKey,
    Body(money): Body<Money>,
) -> Result<Json<Transaction>, Problem> {
    Ok(Json(
        api.engine.run(commands::deposit(money.deposit(TransactionKind::Topup, id, key))).await?,
    ))
}

/// Correct a balance, up or down
#[utoipa::path(post, path = "/v1/accounts/{id}/adjustments", request_body = Money,
    params(("id" = AccountId, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Transaction)))]
pub(super) async fn adjust(
    State(api): Shared,
    Path(id): Path<AccountId>,
    key: IdempotencyKey,
    Body(money): Body<Money>,
) -> Result<Json<Transaction>, Problem> {
    Ok(Json(
        api.engine
            .run(commands::deposit(money.deposit(TransactionKind::Adjustment, id, key)))
            .await?,
    ))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct TransactionFilter {
    /// Which come first: the oldest, unless set.
    order: Option<Order>,
    /// `next` of the page before.
    cursor: Option<Serial>,
    /// Items on a page: 100 unless set, 1000 at most.
    limit: Option<usize>,
}

/// List an account's top-ups and adjustments
#[utoipa::path(get, path = "/v1/accounts/{id}/movements", operation_id = "movements", params(("id" = AccountId, Path), TransactionFilter), responses((status = OK, body = Page<Transaction>)))]
pub(super) async fn transactions(
    State(api): Shared,
    Path(id): Path<AccountId>,
    headers: HeaderMap,
    Query(filter): Query<TransactionFilter>,
) -> Result<Response, Problem> {
    let newest_first = filter.order == Some(Order::Newest);
    let paging = Paging {
        from: None,
        to: None,
        newest_first,
        cursor: filter.cursor,
        limit: page_size(filter.limit)?,
    };
    api.list(&headers, move |lists, next| lists.transactions(&id, paging.after(next))).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NoQuery {}

/// Refuse all new use, or only what is chargeable
///
/// The body may be left out. Emergency services are never refused.
#[utoipa::path(post, path = "/v1/accounts/{id}/suspension", params(("id" = AccountId, Path)),
    request_body = Option<Suspension>, responses((status = OK, body = AccountView)))]
pub(super) async fn suspend(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(NoQuery {}): Query<NoQuery>,
    Raw(body): Raw,
) -> Result<Json<AccountView>, Problem> {
    let suspension = Body::optional(&body)?;
    api.view(
        api.engine.run(commands::set_suspension(id, Some(suspension.unwrap_or_default()))).await?,
    )
    .await
}

/// Lift a suspension
#[utoipa::path(delete, path = "/v1/accounts/{id}/suspension", params(("id" = AccountId, Path)), responses((status = OK, body = AccountView)))]
pub(super) async fn resume(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<AccountView>, Problem> {
    api.view(api.engine.run(commands::set_suspension(id, None)).await?).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Import {
    /// A thousand at most.
    accounts: Vec<NewAccount>,
    /// Only say what would happen.
    #[serde(default)]
    trial: bool,
    /// For a trial: payers that will exist by the time of the real request.
    #[serde(default)]
    expected_payers: Vec<AccountId>,
}

/// Create accounts with their opening balances
///
/// All of them or, if the report has conflicts, none. Sending the same accounts again changes nothing.
#[utoipa::path(post, path = "/v1/imports", request_body = Import, responses((status = OK, body = ImportReport)))]
pub(super) async fn import(
    State(api): Shared,
    Body(import): Body<Import>,
) -> Result<(Logged, Json<ImportReport>), Problem> {
    import.accounts.iter().try_for_each(|account| check_certificate(&account.profile))?;
    let Import { accounts, trial, expected_payers } = import;
    let report = api.engine.import(accounts.clone(), trial.then_some(expected_payers)).await?;
    // Only what has been accepted is within the limits of a profile.
    let accepted = if report.conflicts.is_empty() { &accounts[..] } else { &[] };
    let profiles: Vec<&Profile> = accepted.iter().map(|account| &account.profile).collect();
    let warnings = [api.profile_warnings(&profiles).await?, report.warnings].concat();
    let ids: Vec<_> = accounts.iter().map(|own| own.id.to_string()).collect();
    let logged = match report.conflicts.first() {
        Some(first) => {
            Logged::Refusal(StatusCode::CONFLICT, format!("{}: {}", ids[first.index], first.cause))
        }
        None if trial => Logged::changes(["only a trial".into()]),
        None => Logged::changes([format!("made {} of {}", report.created, ids.join(", "))]),
    };
    Ok((logged, Json(ImportReport { warnings, ..report })))
}

/// Whether an `Idempotency-Key` has moved money of an account
///
/// 404 if it has not. A request that is still on its way may do so yet.
#[utoipa::path(get, path = "/v1/accounts/{id}/receipts/{key}", params(("id" = AccountId, Path), ("key" = String, Path)), responses((status = OK, body = Done)))]
pub(super) async fn receipt(
    State(api): Shared,
    Path((id, key)): Path<(AccountId, String)>,
) -> Result<Json<Done>, Problem> {
    match api.query(Kind::Lookup, move |reader| reader.has_receipt(&id, &key)).await? {
        true => Ok(Done::json()),
        false => Err(Problem::new(StatusCode::NOT_FOUND, "nothing has been booked under that key")),
    }
}
