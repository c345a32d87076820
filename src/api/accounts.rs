//! Routes for accounts and their money.

use std::collections::BTreeSet;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Deserialize;
use tokio::task::block_in_place;
use utoipa::{IntoParams, ToSchema};

use super::account_view::AccountView;
use super::ceilings::added_credit;
use super::done::Done;
use super::extract::{
    Body, IdempotencyKey, Order, Path, Query, Raw, name_after, name_cursor, page_size,
};
use super::logged::Logged;
use super::problem::Problem;
use super::queries::Kind;
use super::search::Wanted;
use super::sight::{Sight, forbidden};
use super::{Api, Shared};
use crate::balance::{Account, Profile, Suspension, Transaction, TransactionKind};
use crate::catalog;
use crate::ledger::{
    Deposit, ImportReport, LedgerError, Lists, NewAccount, Operator, Page, Paging, Reader, commands,
};
use crate::model::{AccountId, Amount, Identity, Invalid, Serial, Sought, fold};
use crate::payment::Certificates;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct AccountFilter {
    /// Only the account that has this identity.
    identity: Option<Identity>,
    /// Only those that have this in their id, name or identities, as people type it.
    search: Option<String>,
    /// Only this reseller's customers.
    reseller: Option<Box<str>>,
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
    sight: Sight,
    headers: HeaderMap,
    Query(filter): Query<AccountFilter>,
) -> Result<Response, Problem> {
    let AccountFilter { identity, search, reseller, payer, cursor, limit } = filter;
    let (after, limit, viewer) = (name_cursor(cursor)?, page_size(limit)?, api.viewer().await);
    if search.is_some() && (identity.is_some() || payer.is_some()) {
        return Err(Invalid("search goes without identity and payer".into()).into());
    } else if reseller.is_some() && sight.reseller.is_some() && reseller != sight.reseller {
        return Err(forbidden("this token sees only its own reseller's accounts"));
    }
    let (sight, numbering) = (Sight::of(reseller.or(sight.reseller)), &api.settings.numbering);
    let wanted = Wanted {
        sought: search.as_ref().map(|own| Sought::new(own, numbering)).transpose()?,
        number: search
            .and_then(|own| numbering.international(&fold(&own)).parse::<Identity>().ok()),
        reseller: sight.reseller.clone(),
    };
    let own_payer = payer.clone();
    let shown = move |lists: Lists<'_>, Page { items, next }: Page<Account>| {
        let mut views = Vec::new();
        for account in
            items.into_iter().filter(|own| own_payer.is_none() || own.profile.payer == own_payer)
        {
            views.extend(
                sight.sees(lists, &account)?.then(|| viewer.view(lists, account)).transpose()?,
            );
        }
        Ok(Page { items: views, next })
    };
    if let Some(identity) = identity {
        let found = move |reader: Reader| {
            shown(
                reader.lists(),
                Page { items: reader.account_of(&identity)?.into_iter().collect(), next: None },
            )
        };
        return Ok(Json(api.query(Kind::Lookup, found).await?).into_response());
    } else if payer.is_none() && (wanted.sought.is_some() || wanted.reseller.is_some()) {
        let search = api.search.clone();
        let found = move |reader: Reader| {
            shown(reader.lists(), search.find(&reader, &wanted, after, limit)?)
        };
        return Ok(Json(api.read(found).await?).into_response());
    }
    api.list(&headers, move |lists, next| {
        let after = name_after(next, &after);
        shown(
            lists,
            match &payer {
                Some(payer) => Sight::of(wanted.reseller.clone())
                    .check(lists, payer)
                    .and_then(|()| lists.lines(payer, after.as_deref(), limit))?,
                None => lists.accounts(after.as_deref(), limit)?,
            },
        )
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
    /// Keeps a profile among a reseller's accounts, and an operator with a ceiling from giving a
    /// group's discounts. Gives the credit that it adds.
    async fn vet(
        &self,
        (operator, sight): (&Operator, &Sight),
        id: &AccountId,
        profile: &mut Profile,
    ) -> Result<Amount, Problem> {
        if sight.reseller.is_none() && !operator.has_ceiling() {
            return Ok(Amount::ZERO);
        }
        let (own, payer, seen) = (id.clone(), profile.payer.clone(), sight.clone());
        let old = self.query(Kind::Lookup, move |reader| {
            let old = match reader.account(&own) {
                Err(LedgerError::NoAccount(_)) => None,
                old => Some(old?.profile),
            };
            let new_payer =
                payer.filter(|new| old.as_ref().is_none_or(|old| old.payer.as_ref() != Some(new)));
            old.iter()
                .map(|_| &own)
                .chain(&new_payer)
                .try_for_each(|id| seen.check(reader.lists(), id))
                .map(|()| old)
        });
        let (old, catalog) = (old.await?, self.publisher.catalog().await);
        if profile.group.as_ref() != old.as_ref().and_then(|own| own.group.as_ref()) {
            return Err(forbidden("this token cannot change an account's group"));
        }
        if let Some(reseller) = &sight.reseller {
            let sponsors = catalog
                .prices
                .compositions
                .iter()
                .flat_map(|own| &own.components)
                .filter_map(|own| own.sponsor.as_ref());
            let is_special = catalog
                .prices
                .resellers
                .iter()
                .map(|own| &own.account)
                .chain(sponsors)
                .any(|own| own == id);
            if is_special || profile.reseller.get_or_insert_with(|| reseller.clone()) != reseller {
                return Err(forbidden(format!(
                    "this token changes only the customers of the reseller {reseller:?}"
                )));
            }
        }
        Ok(added_credit(old.as_ref(), profile))
    }

    /// Hashing takes a while.
    fn seal_password(&self, id: &AccountId, profile: &mut Profile) -> Result<(), Invalid> {
        profile.password.iter_mut().try_for_each(|own| block_in_place(|| self.vault.seal(id, own)))
    }

    async fn profile_warnings(&self, profiles: &[&Profile]) -> Result<Vec<String>, Problem> {
        let (mut warnings, catalog) =
            (self.limit_warnings(profiles).await?, self.publisher.catalog().await);
        if profiles.iter().any(|own| {
            own.identities.is_empty() && own.password.as_ref().is_some_and(|own| own.is_sealed())
        }) {
            warnings.push(
                "an account with a password needs an identity to log in by, like nai:ada".into(),
            );
        }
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
    Extension(operator): Extension<Operator>,
    sight: Sight,
    Path(id): Path<AccountId>,
    Body(mut profile): Body<Profile>,
) -> Result<(StatusCode, Json<AccountView>), Problem> {
    check_certificate(&profile)?;
    let credit = api.vet((&operator, &sight), &id, &mut profile).await?;
    api.seal_password(&id, &mut profile)?;
    let (account, is_new) =
        api.within_ceilings(&operator, (credit, None), api.engine.put_account(id, profile)).await?;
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
    async fn book(
        self,
        (api, operator): (&Api, &Operator),
        kind: TransactionKind,
        account: AccountId,
        key: IdempotencyKey,
    ) -> Result<Json<Transaction>, Problem> {
        let moved = (self.amount, Some(format!("{account} {}", key.0)));
        let deposit =
            Deposit { account, kind, amount: self.amount, reason: self.reason, key: key.0 };
        api.within_ceilings(operator, moved, api.engine.run(commands::deposit(deposit)))
            .await
            .map(Json)
    }
}

/// Add money that the user has paid
#[utoipa::path(post, path = "/v1/accounts/{id}/topups", request_body = Money,
    params(("id" = AccountId, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Transaction)))]
pub(super) async fn top_up(
    State(api): Shared,
    Extension(operator): Extension<Operator>,
    Path(id): Path<AccountId>,
    key: IdempotencyKey,
    Body(money): Body<Money>,
) -> Result<Json<Transaction>, Problem> {
    money.book((&api, &operator), TransactionKind::Topup, id, key).await
}

/// Correct a balance, up or down
#[utoipa::path(post, path = "/v1/accounts/{id}/adjustments", request_body = Money,
    params(("id" = AccountId, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Transaction)))]
pub(super) async fn adjust(
    State(api): Shared,
    Extension(operator): Extension<Operator>,
    Path(id): Path<AccountId>,
    key: IdempotencyKey,
    Body(money): Body<Money>,
) -> Result<Json<Transaction>, Problem> {
    money.book((&api, &operator), TransactionKind::Adjustment, id, key).await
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
    Extension(operator): Extension<Operator>,
    sight: Sight,
    Body(import): Body<Import>,
) -> Result<(Logged, Json<ImportReport>), Problem> {
    import.accounts.iter().try_for_each(|account| check_certificate(&account.profile))?;
    let (Import { mut accounts, trial, expected_payers }, mut moved) = (import, Amount::ZERO);
    NewAccount::check_count(&accounts)?;
    for new in &mut accounts {
        if operator.has_ceiling() && (new.paid_until.is_some() || !new.bundles.is_empty()) {
            return Err(forbidden("this token cannot give paid periods or bundles for nothing"));
        }
        moved += api.vet((&operator, &sight), &new.id, &mut new.profile).await?
            + new.balance.max(-new.balance);
    }
    if !trial {
        accounts.iter_mut().try_for_each(|new| api.seal_password(&new.id, &mut new.profile))?;
    }
    // A trial comes first, so that a conflict uses up nothing of the day's ceiling.
    let mut report = ImportReport::default();
    if trial || operator.has_ceiling() {
        report = api.engine.import(accounts.clone(), Some(expected_payers)).await?;
    }
    if !trial && report.conflicts.is_empty() {
        report = api
            .within_ceilings(&operator, (moved, None), api.engine.import(accounts.clone(), None))
            .await?;
    }
    report.conflicts.iter_mut().for_each(|own| sight.veil(&mut own.cause));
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
