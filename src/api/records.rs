//! Routes for charge records and the audit.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Shared;
use super::extract::{Order, Path, Query, page_size};
use super::problem::Problem;
use super::queries::Kind;
use super::sight::Sight;
use crate::aggregator::{AuditReport, Record};
use crate::balance::Books;
use crate::ledger::Chore;
use crate::ledger::{Page, Paging};
use crate::model::{AccountId, Amount, Serial, Sought, Time};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct RecordFilter {
    account: Option<AccountId>,
    /// Only calls to a number that has this in it, as people type it. A page may then be short, or empty, and still have a `next`.
    called: Option<String>,
    /// The same for the called number, the caller's or the subscriber's identity.
    number: Option<String>,
    /// Only what was booked at or after this time.
    from: Option<Time>,
    /// Only what was booked before this time.
    to: Option<Time>,
    /// Which come first: the oldest, unless set.
    order: Option<Order>,
    /// `next` of the page before.
    cursor: Option<Serial>,
    /// Items on a page: 100 unless set, 1000 at most.
    limit: Option<usize>,
}

/// List charge records in the order of booking
#[utoipa::path(get, path = "/v1/records", operation_id = "list_records", params(RecordFilter), responses((status = OK, body = Page<Record>)))]
pub(super) async fn list(
    State(api): Shared,
    sight: Sight,
    headers: HeaderMap,
    Query(filter): Query<RecordFilter>,
) -> Result<Response, Problem> {
    let RecordFilter { account, called, number, from, to, order, cursor, limit } = filter;
    let paging = Paging {
        from,
        to,
        newest_first: order == Some(Order::Newest),
        cursor,
        limit: page_size(limit)?,
    };
    let [called, number] = [called, number]
        .map(|own| own.map(|own| Sought::new(&own, &api.settings.numbering)).transpose());
    let (called, number) = (called?, number?);
    api.list(&headers, move |lists, next| {
        if called.is_none() && number.is_none() && sight.reseller.is_none() {
            return lists.records(account.as_ref(), paging.after(next));
        }
        let mut seen = HashMap::new();
        let page = lists.find_records(account.as_ref(), paging.after(next), |record| {
            let fits = called
                .as_ref()
                .is_none_or(|own| record.called_numbers().any(|text| own.is_in(text)))
                && number.as_ref().is_none_or(|own| record.numbers().any(|text| own.is_in(text)));
            match seen.entry(record.account.clone()) {
                _ if !fits => Ok(false),
                Entry::Occupied(known) => Ok(*known.get()),
                Entry::Vacant(new) => Ok(*new.insert(sight.sees_id(lists, Some(&record.account))?)),
            }
        })?;
        Ok(page.map(|own| sight.shown(own)))
    })
    .await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Span {
    /// Only what was booked at or after this time.
    from: Option<Time>,
    /// Only what was booked before this time.
    to: Option<Time>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct ProviderTotal {
    provider: String,
    amount: Amount,
}

/// Add up the lines of charge records by provider
#[utoipa::path(get, path = "/v1/revenue", params(Span), responses((status = OK, body = Page<ProviderTotal>)))]
pub(super) async fn revenue(
    State(api): Shared,
    Query(Span { from, to }): Query<Span>,
) -> Result<Json<Page<ProviderTotal>>, Problem> {
    let totals = api.query(Kind::Long, move |reader| reader.revenue(from, to)).await?;
    Ok(Json(Page {
        items: totals
            .into_iter()
            .map(|(provider, amount)| ProviderTotal { provider, amount })
            .collect(),
        next: None,
    }))
}

/// Prove from the stored data that every balance is explained
#[utoipa::path(get, path = "/v1/audit", responses((status = OK, body = AuditReport)))]
pub(super) async fn audit(State(api): Shared) -> Result<Json<AuditReport>, Problem> {
    let report = api.query(Kind::Long, |reader| reader.audit()).await?;
    api.note_chore(Chore::Audit, report.problem_count as u64);
    api.audit_problems.set(report.problem_count.try_into().unwrap_or(i64::MAX));
    Ok(Json(report))
}

#[derive(Serialize, ToSchema)]
pub(super) struct RecordView {
    #[serde(flatten)]
    record: Record,
    /// The money, bonus money included, that a refund could still give back.
    refundable: Amount,
    /// A refund of all that is left would give back units of bundles.
    refundable_units: bool,
    /// If it has sold a bundle that the account still has: the price of what is left of that. A refund
    /// without an amount gives this much, and takes the bundle back.
    bundle_refund: Option<Amount>,
}

/// One charge record.
#[utoipa::path(get, path = "/v1/records/{id}", operation_id = "show_record", params(("id" = Serial, Path)), responses((status = OK, body = RecordView)))]
pub(super) async fn show(
    State(api): Shared,
    sight: Sight,
    Path(id): Path<Serial>,
) -> Result<Json<RecordView>, Problem> {
    let read = api.read(move |reader| {
        reader.record(id).map(|own| (reader.bundle_refund(&own, crate::engine::now()), own))
    });
    let (bundle_refund, record) = read.await?;
    let record = sight.shown(record);
    Ok(Json(RecordView {
        bundle_refund,
        refundable: record.refundable(),
        refundable_units: record.has_bundled_units(),
        record,
    }))
}

/// The organisation's own accounts, such as all revenue so far. Unlike the audit, it is quick.
#[utoipa::path(get, path = "/v1/books", responses((status = OK, body = Books)))]
pub(super) async fn books(State(api): Shared) -> Result<Json<Books>, Problem> {
    Ok(Json(api.read(|reader| reader.books()).await?))
}
