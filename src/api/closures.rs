//! Routes for the end of an account: closing it, exporting its data and erasing that.

use std::io::Write;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::Shared;
use super::account_view::AccountView;
use super::extract::{Body, Path, Raw};
use super::logged::Logged;
use super::problem::Problem;
use super::queries::{Kind, broke_off};
use crate::balance::{Closure, Disposal};
use crate::engine;
use crate::ledger::{self, Lists, Operator, Page, Paging, Person, PlanChange, Whose, commands};
use crate::model::{AccountId, Amount, Time, limits};

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ClosureOrder {
    /// At once, unless set.
    at: Option<Time>,
    /// Needed unless the balance is 0.
    balance: Option<Disposal>,
    reason: Option<String>,
}

/// Close an account, now or on a date
///
/// It stops its sessions, ends its plan and bundles and frees its identities. The balance is dealt
/// with once the sessions have ended.
#[utoipa::path(post, path = "/v1/accounts/{id}/closure", operation_id = "close_account", params(("id" = AccountId, Path)), request_body = Option<ClosureOrder>, responses((status = OK, body = AccountView)))]
pub(super) async fn close(
    State(api): Shared,
    Extension(operator): Extension<Operator>,
    Path(id): Path<AccountId>,
    Raw(body): Raw,
) -> Result<(Logged, Json<AccountView>), Problem> {
    let (ClosureOrder { at, balance, reason }, own) =
        (Body::optional(&body)?.unwrap_or_default(), id.clone());
    let before = api.query(Kind::Lookup, move |reader| reader.account(&own)).await?;
    let (has, refunded) = match before.subscription {
        Some(_) => api.try_plan(id.clone(), PlanChange::Now(None)).await?,
        None => (before.balance(), Amount::ZERO),
    };
    let closure = Closure { at: at.unwrap_or_default(), balance, reason, ..Closure::default() };
    let moved = refunded.max(match balance {
        Some(Disposal::WriteOff) => has.max(-has),
        Some(Disposal::PayOut) => has,
        None => Amount::ZERO,
    });
    let account = api
        .within_ceilings(
            &operator,
            (moved, None),
            api.engine.run(commands::close(id, Some(closure))),
        )
        .await?;
    let when = at.filter(|_| !account.is_closed()).map(|at| format!("set for {at}"));
    let how = balance.map(|own| match own {
        Disposal::PayOut if has < Amount::ZERO => format!("the debt of {} VU stays", -has),
        Disposal::PayOut => format!("the balance, now {has} VU, is paid out"),
        Disposal::WriteOff => format!("the balance, now {has} VU, is written off"),
    });
    Ok((Logged::changes(when.into_iter().chain(how)), api.view(account).await?))
}

/// Withdraw a closure that is set for later, or open a closed account again
///
/// It does not get back its identities, its plan or its balance.
#[utoipa::path(delete, path = "/v1/accounts/{id}/closure", operation_id = "reopen_account", params(("id" = AccountId, Path)), responses((status = OK, body = AccountView)))]
pub(super) async fn reopen(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<AccountView>, Problem> {
    api.view(api.engine.run(commands::close(id, None)).await?).await
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ErasureOrder {
    /// Give the account another id. Unless set, that is done if its id has its number, address or full name.
    rename: Option<bool>,
}

/// Erase the names and numbers of a closed account's holder
///
/// Amounts stay, so that the books balance. It cannot be undone.
#[utoipa::path(post, path = "/v1/accounts/{id}/erasure", operation_id = "erase_account", params(("id" = AccountId, Path)), request_body = Option<ErasureOrder>, responses((status = OK, body = AccountView)))]
pub(super) async fn erase(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Raw(body): Raw,
) -> Result<(Logged, Json<AccountView>), Problem> {
    let (ErasureOrder { rename }, engine) =
        (Body::optional(&body)?.unwrap_or_default(), api.engine.clone());
    api.check_taxed(id.clone()).await?;
    let erased = tokio::spawn(async move { engine.erase(id, rename).await });
    let account =
        erased.await.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))??;
    let logged = Logged::Instead {
        path: format!("/v1/accounts/{}/erasure", account.id),
        summary: format!("Erasure of {}", account.id),
    };
    Ok((logged, api.view(account).await?))
}

/// Writes a list of any length as a member of a JSON object, with what `shown` makes of each item.
fn member<T, U: Serialize>(
    to: &mut dyn Write,
    name: &str,
    page: impl Fn(Paging) -> ledger::Result<Page<T>>,
    shown: impl Fn(T) -> Option<U>,
) -> ledger::Result<()> {
    let (mut paging, mut comma) = (Paging::all(false, limits::PAGE_ITEMS), "");
    write!(to, ",\n\"{name}\":[").map_err(broke_off)?;
    loop {
        let Page { items, next } = page(paging)?;
        for item in items.into_iter().filter_map(&shown) {
            write!(to, "{}\n{}", std::mem::replace(&mut comma, ","), json!(item))
                .map_err(broke_off)?;
        }
        paging = paging.after(next.as_deref());
        if next.is_none() {
            return write!(to, "]").map_err(broke_off);
        }
    }
}

fn write_lists(lists: Lists<'_>, person: &Person, to: &mut dyn Write) -> ledger::Result<()> {
    let (id, now) = (&person.account.id, engine::now());
    member(to, "transactions", |paging| lists.transactions(id, paging), Some)?;
    // Other people's calls are their own, and so is what a reseller pays.
    member(
        to,
        "records",
        |paging| lists.records(Some(id), paging),
        |mut own| {
            if own.account != *id {
                return Some(
                    json!({ "id": own.id, "account": own.account, "started": own.started, "amount": own.paid_by(id) }),
                );
            }
            own.lines.retain(|line| !line.wholesale);
            own.amount = own.lines.iter().map(|line| line.rated.amount).sum();
            Some(json!(own.without_cost()))
        },
    )?;
    member(
        to,
        "refusals",
        |paging| lists.refusals(&Whose::Account(id.clone()), paging, now),
        Some,
    )?;
    // An entry that is also about others is shown without its details.
    member(
        to,
        "audit_log",
        |paging| lists.changes(paging),
        |own| {
            let is_own = person.is_subject_of(&own) && !own.path.starts_with("/v1/imports");
            person.is_concerned_by(&own).then(|| {
                if is_own {
                    json!(own)
                } else {
                    json!({ "id": own.id, "time": own.time, "by": own.by, "status": own.status })
                }
            })
        },
    )
}

/// All that is stored about an account's holder
///
/// One object, with `account`, `limits`, `identities`, `sessions`, `statements`, `alerts`, `transactions`, `records`, `refusals` and `audit_log`.
#[utoipa::path(get, path = "/v1/accounts/{id}/export", operation_id = "export_account", params(("id" = AccountId, Path)), responses((status = OK, body = Object)))]
pub(super) async fn export(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Response, Problem> {
    let mut sessions = api.sessions_of(id.clone(), None, limits::PAGE_ITEMS).await?.items;
    sessions.retain(|own| own.is_used_by(&id));
    let (viewer, person) =
        (api.viewer().await, api.query(Kind::Long, move |reader| reader.person(&id)).await?);
    Ok(api.download(Kind::Export, "application/json", move |reader, to| {
        let (lists, account) = (reader.lists(), &person.account);
        let limits = lists.party(account.clone())?.limits_in_force(engine::now());
        let open = lists.billing_progress()?.map(|own| own.open);
 let closed = open.into_iter().flat_map(|open| (1..).map(move |back| open.plus(-back)).take_while(|own| lists.closed_month(*own).is_ok_and(|own| own.is_some())));
 let statements = closed.filter_map(|own| lists.statement(&account.id, own).transpose()).filter(|own| own.as_ref().map_or(true, |own| own.is_of(account))).collect::<ledger::Result<Vec<_>>>()?;
 let head = json!({ "statements": statements, "alerts": lists.alerts(Some(&account.id), None, Paging::all(false, limits::PAGE_ITEMS))?.items, "account": viewer.view(lists, account.clone())?, "limits": limits, "identities": person.tenures, "sessions": sessions }).to_string();
        write!(to, "{}", &head[..head.len() - 1]).map_err(broke_off)?;
        write_lists(lists, &person, to).and_then(|()| writeln!(to, "}}").map_err(broke_off))
    }))
}
