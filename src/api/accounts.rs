//! Routes for accounts and their money.

use std::collections::{BTreeMap, BTreeSet};

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{
    Body, IdempotencyKey, Order, Path, Query, Raw, name_after, name_cursor, page_size,
};
use super::problem::Problem;
use super::queries::Kind;
use super::{Api, Shared};
use crate::balance::{
    Account, Bundle, Measure, Profile, ServiceLimits, Subscription, Suspension, Transaction,
    TransactionKind,
};
use crate::ledger::{Deposit, ImportReport, LedgerError, NewAccount, Page, Paging, commands};
use crate::model::{AccountId, Amount, Identity, Pattern, Serial, Time, Unit, Units};
use crate::payment::Certificates;
use crate::{catalog, engine};

#[derive(Serialize, ToSchema)]
#[schema(as = Account)]
pub(super) struct AccountView {
    id: AccountId,
    name: Option<String>,
    balance: Amount,
    /// What open sessions hold.
    reserved: Amount,
    /// The balance and the credit limit, less what is reserved.
    available: Amount,
    credit_limit: Amount,
    identities: Vec<Identity>,
    group: Option<AccountId>,
    payer: Option<AccountId>,
    monthly_limit: Option<Amount>,
    limits: Option<BTreeMap<String, ServiceLimits>>,
    thresholds: Option<Vec<Amount>>,
    payer_certificate: Option<String>,
    reseller: Option<Box<str>>,
    shared_monthly_limit: Option<Amount>,
    max_sessions: Option<u32>,
    #[schema(value_type = Option<Vec<String>>)]
    barred: Option<Vec<Pattern>>,
    shared_terms: bool,
    /// Identities that are refused.
    blocked: Vec<Identity>,
    suspended: bool,
    suspension: Option<Suspension>,
    /// How many accounts it pays for.
    lines: u64,
    /// What it and its lines have spent on usage in this calendar month.
    shared_spent_this_month: Amount,
    /// What the user has spent on usage in this calendar month, whoever paid.
    spent_this_month: Amount,
    /// The same for the running period of each of `limits` that has one.
    spent_this_period: BTreeMap<String, Amount>,
    plan: Option<PlanView>,
    bundles: Vec<BundleView>,
    created: Time,
    /// What a change has accepted, but is unlikely to do what is meant.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

impl From<Account> for AccountView {
    fn from(account: Account) -> Self {
        let now = engine::now();
        Self {
            balance: account.balance(),
            reserved: account.reserved(),
            available: account.available(),
            spent_this_month: account.spent_in_month(now),
            shared_spent_this_month: account.shared_spent_in_month(now),
            suspension: account.suspension(),
            spent_this_period: account.spent_in_periods(now),
            plan: account.subscription.as_ref().map(PlanView::from),
            bundles: account
                .bundles()
                .iter()
                .filter(|bundle| bundle.is_live(now))
                .map(BundleView::from)
                .collect(),
            id: account.id,
            name: account.profile.name.map(String::from),
            credit_limit: account.profile.credit_limit,
            identities: account.profile.identities,
            group: account.profile.group,
            payer: account.profile.payer,
            monthly_limit: account.profile.monthly_limit,
            limits: account.profile.limits,
            thresholds: account.profile.thresholds,
            payer_certificate: account.profile.payer_certificate,
            suspended: account.suspended,
            reseller: account.profile.reseller,
            shared_monthly_limit: account.profile.shared_monthly_limit,
            max_sessions: account.profile.max_sessions,
            barred: account.profile.barred,
            shared_terms: account.profile.shared_terms.is_some(),
            blocked: account.blocked,
            lines: account.dependants,
            created: account.created,
            warnings: Vec::new(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Bundle)]
pub(super) struct BundleView {
    /// Its id in the catalog.
    bundle: String,
    /// Null for bonus money.
    unit: Option<Unit>,
    /// A decimal string, as `reserved` is.
    left: String,
    reserved: String,
    expires: Option<Time>,
    /// `left` then only counts down from a very large number.
    unlimited: bool,
}

impl From<&Bundle> for BundleView {
    fn from(bundle: &Bundle) -> Self {
        let unit = if let Measure::Usage(unit) = bundle.cover.measure { Some(unit) } else { None };
        let text = |count: Units| {
            if unit.is_some() { count.to_string() } else { count.as_amount().to_string() }
        };
        Self {
            bundle: bundle.name.clone(),
            unit,
            left: text(bundle.left),
            reserved: text(bundle.held),
            expires: bundle.expires,
            unlimited: bundle.is_unlimited(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Plan)]
struct PlanView {
    id: String,
    /// Null while the fee is unpaid.
    paid_until: Option<Time>,
    /// What is set for the end of the period.
    next: Option<NextPlan>,
}

#[derive(Serialize, ToSchema)]
struct NextPlan {
    /// Null for a cancellation.
    id: Option<String>,
}

impl From<&Subscription> for PlanView {
    fn from(subscription: &Subscription) -> Self {
        let next = subscription.next.clone().map(|own| NextPlan { id: own.0 });
        Self { id: subscription.plan.clone(), paid_until: subscription.paid_until(), next }
    }
}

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
        let items = found.into_iter().filter(is_its).map(AccountView::from).collect();
        return Ok(Json(Page { items, next: None }).into_response());
    }
    api.list(&headers, move |lists, next| {
        let after = name_after(next, &after);
        let page = match &filter.payer {
            Some(payer) => lists.lines(payer, after.as_deref(), limit)?,
            None => lists.accounts(after.as_deref(), limit)?,
        };
        Ok(page.map(AccountView::from))
    })
    .await
}

/// Show an account
#[utoipa::path(get, path = "/v1/accounts/{id}", params(("id" = AccountId, Path)), operation_id = "show_account", responses((status = OK, body = AccountView)))]
pub(super) async fn show(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<AccountView>, Problem> {
    Ok(Json(api.query(Kind::Lookup, move |reader| reader.account(&id)).await?.into()))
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
    let view = AccountView { warnings, ..AccountView::from(account) };
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(view)))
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
    Ok(Json(
        api.engine
            .run(commands::set_suspension(id, Some(suspension.unwrap_or_default())))
            .await?
            .into(),
    ))
}

/// Lift a suspension
#[utoipa::path(delete, path = "/v1/accounts/{id}/suspension", params(("id" = AccountId, Path)), responses((status = OK, body = AccountView)))]
pub(super) async fn resume(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<AccountView>, Problem> {
    Ok(Json(api.engine.run(commands::set_suspension(id, None)).await?.into()))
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
) -> Result<Json<ImportReport>, Problem> {
    import.accounts.iter().try_for_each(|account| check_certificate(&account.profile))?;
    let Import { accounts, trial, expected_payers } = import;
    let report = api.engine.import(accounts.clone(), trial.then_some(expected_payers)).await?;
    // Only what has been accepted is within the limits of a profile.
    let accepted = if report.conflicts.is_empty() { &accounts[..] } else { &[] };
    let profiles: Vec<&Profile> = accepted.iter().map(|account| &account.profile).collect();
    let warnings = [api.profile_warnings(&profiles).await?, report.warnings].concat();
    Ok(Json(ImportReport { warnings, ..report }))
}
