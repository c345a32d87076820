//! The route that ranks providers.

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use utoipa::IntoParams;

use super::Shared;
use super::extract::Query;
use super::problem::Problem;
use crate::discovery::Quote;
use crate::engine;
use crate::ledger::Page;
use crate::model::Units;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Call {
    number: String,
    /// How long it is expected to last: 180 unless set.
    seconds: Option<u32>,
}

/// Rank the known providers by their total price for a call, the cheapest first
#[utoipa::path(get, path = "/v1/discovery/providers", params(Call), responses((status = OK, body = Page<Quote>)))]
pub(super) async fn rank(
    State(api): Shared,
    Query(call): Query<Call>,
) -> Result<Json<Page<Quote>>, Problem> {
    let (number, market) = (api.settings.numbering.international(&call.number), api.market.clone());
    let items = api
        .read(move |_| {
            Ok(market.rank(&number, Units(call.seconds.unwrap_or(180).into()), engine::now()))
        })
        .await?;
    Ok(Json(Page { items, next: None }))
}
