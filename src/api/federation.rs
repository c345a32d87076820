//! Routes about partners. A partner's own token opens those about itself.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::done::Done;
use super::extract::{Body, IdempotencyKey, Path, Query, Raw, page_size};
use super::logged::Logged;
use super::problem::Problem;
use super::{Api, Shared};
use crate::engine;
use crate::federation::{Partner, Reconciliation};
use crate::ledger::{Cutoff, Entry, Page, Side, Statement};
use crate::model::{AccountId, Amount, Identity, Invalid, SessionId, limits};

#[derive(Serialize, ToSchema)]
pub(super) struct PartnerView {
    realm: String,
    /// The oVFA: positive when that realm owes us.
    balance: Amount,
    /// `up`, `down`, or `offline` for a partner that has no link.
    link: &'static str,
    /// Records that it has not taken yet.
    backlog: u64,
    settled: Option<StatementView>,
    /// The number of the last record on each side.
    written: Cutoff,
    /// The last of its users' records that was settled while it was offline.
    invoiced: u64,
    /// Sessions of our users there that have timed out here, and for which no record has come.
    unrecorded: Vec<Entry>,
    /// What a VU is worth between the two, like `0.01 CHF`.
    worth: Option<String>,
    /// Those that our assertions are signed with, in PEM.
    certificates: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct StatementView {
    #[serde(flatten)]
    statement: Statement,
    /// The amount in the currency between the two.
    money: String,
}

impl StatementView {
    fn new(partner: &Partner, statement: Statement) -> Self {
        Self { money: partner.currency.describe(statement.amount), statement }
    }
}

impl Api {
    async fn latest_statement(&self, partner: &Partner) -> Result<u64, Problem> {
        let realm = partner.realm.clone();
        Ok(self.read(move |reader| reader.partner(&realm)).await?.settled.number)
    }

    async fn partner_view(&self, partner: &Partner) -> Result<PartnerView, Problem> {
        let realm = partner.realm.clone();
        let (books, account, unrecorded) = self
            .read(move |reader| {
                let account = reader.account(&AccountId::of_partner(&realm));
                Ok((reader.partner(&realm)?, account?, reader.unrecorded(&realm)?))
            })
            .await?;
        let (link, backlog) = match partner.is_online() {
            true => (
                if partner.is_connected() { "up" } else { "down" },
                books.written.guests - books.delivered,
            ),
            false => ("offline", 0),
        };
        let settled =
            (books.settled.number > 0).then(|| StatementView::new(partner, books.settled));
        Ok(PartnerView {
            realm: partner.realm.clone(),
            balance: -account.balance(),
            link,
            backlog,
            settled,
            written: books.written,
            invoiced: books.invoiced,
            unrecorded,
            worth: partner.currency.worth(),
            certificates: self.federation.provider().ok().map(|own| own.certificates().to_pem()),
        })
    }
}

/// List the partners
#[utoipa::path(get, path = "/v1/federation", operation_id = "list_partners", responses((status = OK, body = Page<PartnerView>)))]
pub(super) async fn list(State(api): Shared) -> Result<Json<Page<PartnerView>>, Problem> {
    let mut items = Vec::new();
    for partner in api.federation.partners() {
        items.push(api.partner_view(partner).await?);
    }
    Ok(Json(Page { items, next: None }))
}

/// Show the books with a partner
#[utoipa::path(get, path = "/v1/federation/{realm}", operation_id = "show_partner", params(("realm" = String, Path)), responses((status = OK, body = PartnerView)))]
pub(super) async fn show(
    State(api): Shared,
    Path(realm): Path<String>,
) -> Result<Json<PartnerView>, Problem> {
    Ok(Json(api.partner_view(api.federation.partner(&realm)?).await?))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct EntryFilter {
    #[param(inline)]
    side: Side,
    /// Only those after this sequence number.
    cursor: Option<u64>,
    limit: Option<usize>,
}

/// List inter-domain records
#[utoipa::path(get, path = "/v1/federation/{realm}/records", operation_id = "list_entries", params(("realm" = String, Path), EntryFilter), responses((status = OK, body = Page<Entry>)))]
pub(super) async fn entries(
    State(api): Shared,
    Path(realm): Path<String>,
    Query(filter): Query<EntryFilter>,
) -> Result<Json<Page<Entry>>, Problem> {
    let (realm, after, limit) = (
        api.federation.partner(&realm)?.realm.clone(),
        filter.cursor.unwrap_or(0),
        page_size(filter.limit)?,
    );
    let items = api
        .read(move |reader| {
            reader.entries(&realm, filter.side, after, after.saturating_add(limit as u64))
        })
        .await?;
    Ok(Json(Page {
        next: items.last().filter(|_| items.len() == limit).map(|last| last.sequence.to_string()),
        items,
    }))
}

/// Compare the books with the partner's
#[utoipa::path(post, path = "/v1/federation/{realm}/reconciliations", params(("realm" = String, Path)), responses((status = OK, body = Reconciliation)))]
pub(super) async fn reconcile(
    State(api): Shared,
    Path(realm): Path<String>,
) -> Result<Json<Reconciliation>, Problem> {
    Ok(Json(api.federation.reconcile(api.federation.partner(&realm)?).await?))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Acceptance {
    /// That of a reconciliation. 409 if the differences are no longer those.
    mark: Option<String>,
}

/// Take the partner's amounts, and the records and the statement that we lack
#[utoipa::path(post, path = "/v1/federation/{realm}/corrections", params(("realm" = String, Path)), request_body = Option<Acceptance>, responses((status = OK, body = Reconciliation)))]
pub(super) async fn accept_differences(
    State(api): Shared,
    Path(realm): Path<String>,
    Raw(body): Raw,
) -> Result<Json<Reconciliation>, Problem> {
    let Acceptance { mark } = Body::optional(&body)?.unwrap_or_default();
    Ok(Json(api.federation.accept_differences(api.federation.partner(&realm)?, mark).await?))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Settlement {
    /// The `cutoff` of a reconciliation, so that its amount is settled and no later record.
    cutoff: Option<Cutoff>,
}

/// Settle both sides
///
/// 409 while records differ. With nothing to settle, it gives the latest statement.
#[utoipa::path(post, path = "/v1/federation/{realm}/settlements", params(("realm" = String, Path), ("Idempotency-Key" = String, Header)), request_body = Option<Settlement>, responses((status = OK, body = StatementView)))]
pub(super) async fn settle(
    State(api): Shared,
    Path(realm): Path<String>,
    key: IdempotencyKey,
    Raw(body): Raw,
) -> Result<(Logged, Json<StatementView>), Problem> {
    let (partner, Settlement { cutoff }) =
        (api.federation.partner(&realm)?, Body::optional(&body)?.unwrap_or_default());
    let latest = api.latest_statement(partner).await?;
    let statement = api.federation.settle(partner, key.0, cutoff).await?;
    Ok((logged(partner, &statement, latest), Json(StatementView::new(partner, statement))))
}

/// `latest` is the number of the statement before the request.
fn logged(partner: &Partner, statement: &Statement, latest: u64) -> Logged {
    Logged::changes([if statement.number > latest {
        partner.tell(statement)
    } else {
        "nothing new".into()
    }])
}

/// For the partner's server: have its latest statement booked
#[utoipa::path(put, path = "/v1/federation/{realm}/statement", params(("realm" = String, Path)), request_body = Statement, responses((status = OK, body = Done)))]
pub(super) async fn take_statement(
    State(api): Shared,
    Path(realm): Path<String>,
    Body(statement): Body<Statement>,
) -> Result<(Logged, Json<Done>), Problem> {
    let partner = api.federation.partner(&realm)?;
    let latest = api.latest_statement(partner).await?;
    api.federation.take_statement(partner, statement).await?;
    Ok((logged(partner, &statement, latest), Done::json()))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct PartnerRecord {
    id: SessionId,
    user: Identity,
    service: String,
    amount: Amount,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct PartnerRecords {
    records: Vec<PartnerRecord>,
    /// Only check them.
    #[serde(default)]
    trial: bool,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Imported {
    /// How many had not been imported before.
    imported: usize,
}

/// Charge an offline partner's records to our users, all or none, each once
#[utoipa::path(post, path = "/v1/federation/{realm}/imports", operation_id = "import_entries", params(("realm" = String, Path)), request_body = PartnerRecords, responses((status = OK, body = Imported)))]
pub(super) async fn import(
    State(api): Shared,
    Path(realm): Path<String>,
    Body(PartnerRecords { records, trial }): Body<PartnerRecords>,
) -> Result<Json<Imported>, Problem> {
    let partner = api.federation.partner(&realm)?;
    if partner.is_online() {
        return Err(Invalid("this partner delivers its records itself".into()).into());
    }
    if records.len() > limits::PAGE_ITEMS
        || records.iter().any(|record| record.service.len() > limits::TEXT_BYTES)
    {
        return Err(Invalid(format!(
            "send at most {} records, each with a service of at most {} bytes",
            limits::PAGE_ITEMS,
            limits::TEXT_BYTES
        ))
        .into());
    }
    let entry = |PartnerRecord { id, user, service, amount }| {
        Entry::new(id, user, service, amount, engine::now())
    };
    let entries = records.into_iter().map(entry).collect();
    let imported =
        api.engine.import_entries((&partner.realm, partner.session_cap), entries, trial).await?;
    Ok(Json(Imported { imported }))
}
