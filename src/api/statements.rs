//! Routes for statements, closed months and tax.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::{IntoParams, ToSchema};

use super::account_view::AccountView;
use super::extract::{Body, Path, Query, name_after, name_cursor, page_size};
use super::problem::Problem;
use super::queries::Kind;
use super::tables::{self, Wanted, fixed};
use super::{Api, Shared};
use crate::engine;
use crate::ledger::{AccountStatement, ClosedMonth, LedgerError, Page, commands};
use crate::model::{AccountId, Amount, Month, TaxMode};

/// How long a request for a month that is over waits for its closing.
const PATIENCE: Duration = Duration::from_secs(3);

impl Api {
    fn running_month(&self) -> Month {
        Month::of(engine::now(), &self.billing.zone)
    }

    /// The closing goes on even if nobody waits for it.
    async fn close(&self, last: Month, is_sure: bool) -> Result<Month, Problem> {
        let (engine, terms) = (self.engine.clone(), self.billing.clone());
        let closing = tokio::spawn(async move { engine.close_months(&terms, last, is_sure).await });
        Ok(closing
            .await
            .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))??)
    }

    async fn await_closing(&self, month: Month) {
        if month < self.running_month()
            && self
                .read(move |reader| reader.lists().closed_month(month))
                .await
                .is_ok_and(|own| own.is_none())
        {
            let _ = tokio::time::timeout(PATIENCE, self.close(month, false)).await;
        }
    }

    /// Refuses while an open month has tax to add to a closed account.
    pub(super) async fn check_taxed(&self, id: AccountId) -> Result<(), Problem> {
        let (terms, running) = (self.billing.clone(), self.running_month());
        self.query(Kind::Long, move |reader| {
   let (lists, account) = (reader.lists(), reader.account(&id)?);
   let open = lists.billing_progress()?.map_or(running, |own| own.open);
   for month in (0..).map(|own| open.plus(own)).take_while(|own| *own <= running && account.is_closed()) {
     if !lists.draft_statement(&account, month, &terms)?.units.tax.is_zero() {
       return Err(LedgerError::Conflict(format!("its tax for {month} is booked when that month is closed; erase it after that")));
     }
   }
   Ok(())
 }).await
    }

    async fn closed(&self, month: Month) -> Result<ClosedMonth, Problem> {
        let closed = self.read(move |reader| reader.lists().closed_month(month)).await?;
        closed.ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, format!("{month} is not a closed month"))
        })
    }
}

fn statement_rows(statement: &AccountStatement) -> Vec<Vec<String>> {
    let AccountStatement {
        account, month, number, units, money, currency, decimals, items, ..
    } = statement;
    let word = |value: serde_json::Value| value.as_str().unwrap_or_default().to_owned();
    let row = |kind: &str, about: [String; 7], [amount, money]: [Amount; 2]| {
        let head = [
            account.to_string(),
            month.to_string(),
            number.map(|own| own.to_string()).unwrap_or_default(),
            kind.into(),
        ];
        head.into_iter()
            .chain(about)
            .chain([amount.to_string(), fixed(money, *decimals), currency.clone()])
            .collect()
    };
    let header =
        "account month number kind line name wholesale late count used unit amount money currency";
    let mut rows = vec![
        header.split(' ').map(String::from).collect(),
        row("opening", Default::default(), [units.opening, money.opening]),
    ];
    rows.extend(items.iter().map(|item| {
        let (own, tally) = (&item.subject, &item.tally);
        let about = [
            word(json!(own.line)),
            own.name.clone(),
            own.wholesale.to_string(),
            own.late.to_string(),
            tally.count.to_string(),
            tally.used.to_string(),
            word(json!(tally.unit)),
        ];
        row(&word(json!(own.kind)), about, [tally.amount, tally.money])
    }));
    let ends = [
        ("tax", [-units.tax, -money.tax]),
        ("rounding", [units.rounding, money.rounding]),
        ("closing", [units.closing, money.closing]),
        ("tax_included", [units.tax_included, money.tax_included]),
    ];
    rows.extend(ends.map(|(kind, both)| row(kind, Default::default(), both)));
    rows
}

/// An account's statement for a month, which is a draft until the month is closed
#[utoipa::path(get, path = "/v1/accounts/{id}/statements/{month}", operation_id = "show_statement", params(("id" = AccountId, Path), ("month" = Month, Path), Wanted), responses((status = OK, content((AccountStatement = "application/json"), (String = "text/csv")))))]
pub(super) async fn show(
    State(api): Shared,
    Path((id, month)): Path<(AccountId, Month)>,
    Query(Wanted { format }): Query<Wanted>,
) -> Result<Response, Problem> {
    let (terms, gone) =
        (api.billing.clone(), move |cause| LedgerError::NotFound(format!("{month} {cause}")));
    if month > api.running_month() {
        return Err(gone("has not begun").into());
    } else if terms.zone.after(month.span(&terms.zone)[1], terms.invoicing.retention, 1)
        <= engine::now()
    {
        return Err(gone("is past the time for which statements are kept").into());
    }
    api.await_closing(month).await;
    api.query(Kind::Long, move |reader| {
        let mut answer = None;
        reader.with_lists(|lists| {
            let statement = match (lists.statement(&id, month)?, lists.account(&id)) {
                (Some(stored), Ok(account)) if stored.is_of(&account) => stored,
                // Its account has been erased under another id.
                (Some(stored), Err(LedgerError::NoAccount(_))) => stored,
                (_, account) => {
                    let mut draft = lists.draft_statement(&account?, month, &terms)?;
                    draft.draft = !draft.is_empty() || lists.closed_month(month)?.is_none();
                    draft
                }
            };
            answer = Some(tables::answer(format, statement, statement_rows));
            Ok(())
        })?;
        answer.ok_or(LedgerError::Stopped)
    })
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct TaxOrder {
    /// Null for what the configuration says.
    tax: Option<TaxMode>,
}

/// Say how an account is taxed, in all months that are not closed
#[utoipa::path(put, path = "/v1/accounts/{id}/tax", operation_id = "set_tax", params(("id" = AccountId, Path)), request_body = TaxOrder, responses((status = OK, body = AccountView)))]
pub(super) async fn set_tax(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Body(TaxOrder { tax }): Body<TaxOrder>,
) -> Result<Json<AccountView>, Problem> {
    api.view(api.engine.run(commands::set_tax(id, tax)).await?).await
}

#[derive(Serialize, ToSchema)]
pub(super) struct Months {
    /// Those that are closed, the latest first.
    items: Vec<ClosedMonth>,
    /// The first that is not, and the one that is running.
    open: Month,
    running: Month,
}

/// List the closed months
#[utoipa::path(get, path = "/v1/months", operation_id = "list_months", responses((status = OK, body = Months)))]
pub(super) async fn months(State(api): Shared) -> Result<Json<Months>, Problem> {
    let running = api.running_month();
    let months = api.read(move |reader| {
        let open = reader.lists().billing_progress()?.map_or(running, |own| own.open);
        let items = (1..)
            .map_while(|back| reader.lists().closed_month(open.plus(-back)).transpose())
            .collect::<Result<_, _>>()?;
        Ok(Months { items, open, running })
    });
    months.await.map(Json)
}

/// A closed month's journal, and the balances at its end
#[utoipa::path(get, path = "/v1/months/{month}", operation_id = "show_month", params(("month" = Month, Path), Wanted), responses((status = OK, content((ClosedMonth = "application/json"), (String = "text/csv")))))]
pub(super) async fn journal(
    State(api): Shared,
    Path(month): Path<Month>,
    Query(Wanted { format }): Query<Wanted>,
) -> Result<Response, Problem> {
    api.await_closing(month).await;
    Ok(tables::answer(
        format,
        api.closed(month).await?,
        |ClosedMonth { journal, balances, currency, decimals, .. }| {
            let row = |name: &str, figures: [Option<Amount>; 3]| {
                let figures =
                    figures.map(|own| own.map(|own| fixed(own, *decimals)).unwrap_or_default());
                [month.to_string(), name.into()]
                    .into_iter()
                    .chain(figures)
                    .chain([currency.clone()])
                    .collect()
            };
            let side = |own: Amount| Some(own).filter(|own| *own > Amount::ZERO);
            let entries = journal
                .iter()
                .map(|(name, sum)| row(name, [side(sum.money), side(-sum.money), None]));
            let header = ["month", "account", "debit", "credit", "balance", "currency"]
                .map(String::from)
                .into();
            [header]
                .into_iter()
                .chain(entries)
                .chain(balances.iter().map(|(name, sum)| row(name, [None, None, Some(sum.money)])))
                .collect()
        },
    ))
}

/// Close a month that is over, with those before it
///
/// The server does this by itself, unless it has been away for months.
#[utoipa::path(post, path = "/v1/months/{month}/closure", operation_id = "close_month", params(("month" = Month, Path)), responses((status = OK, body = ClosedMonth)))]
pub(super) async fn close(
    State(api): Shared,
    Path(month): Path<Month>,
) -> Result<Json<ClosedMonth>, Problem> {
    if month >= api.running_month() {
        return Err(Problem::new(StatusCode::CONFLICT, format!("{month} is not over yet")));
    }
    api.close(month, true).await?;
    api.closed(month).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Part {
    /// `next` of the page before.
    cursor: Option<String>,
    /// Items on a page: 100 unless set, 1000 at most.
    limit: Option<usize>,
}

/// List a closed month's statements
#[utoipa::path(get, path = "/v1/months/{month}/statements", operation_id = "list_statements", params(("month" = Month, Path), Part), responses((status = OK, body = Page<AccountStatement>)))]
pub(super) async fn list(
    State(api): Shared,
    headers: HeaderMap,
    Path(month): Path<Month>,
    Query(Part { cursor, limit }): Query<Part>,
) -> Result<Response, Problem> {
    let (after, limit) = (name_cursor(cursor)?, page_size(limit)?);
    api.await_closing(month).await;
    api.closed(month).await?;
    api.list(&headers, move |lists, next| {
        lists.statements(month, name_after(next, &after).as_deref(), (limit, engine::now()))
    })
    .await
}
