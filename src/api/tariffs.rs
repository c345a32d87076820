//! Routes that try the catalog's tariffs, and replace its decks.

use std::path::PathBuf;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, mpsc, oneshot};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Path, Query, Raw};
use super::problem::Problem;
use super::queries::Kind;
use super::{Api, Shared};
use crate::catalog::{self, Enquiry, Priced, Revision};
use crate::engine;
use crate::ledger::Page;
use crate::model::{Amount, Conditions, Invalid, Time, Unit, Units};

pub(super) const DECK_BYTES: usize = 64 << 20;
const MOST_POINTS: u64 = 500;

/// Asks the server to read the catalog again, and hears what came of it.
pub(crate) type Reload = oneshot::Sender<Result<(), String>>;

pub(crate) struct Files {
    pub(crate) folder: PathBuf,
    /// It is held while a deck is replaced.
    pub(crate) reloads: Mutex<mpsc::Sender<Reload>>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Tariff)]
pub(super) struct TariffView {
    id: String,
    unit: Unit,
}

/// The tariffs in the catalog's files.
#[utoipa::path(get, path = "/v1/tariffs", operation_id = "list_tariffs", responses((status = OK, body = Page<TariffView>)))]
pub(super) async fn list(State(api): Shared) -> Json<Page<TariffView>> {
    let catalog = api.publisher.catalog().await;
    let items = catalog.tariffs.iter().map(|(id, place)| TariffView {
        id: id.clone(),
        unit: catalog.prices.tariffs[*place].unit,
    });
    Json(Page { items: items.collect(), next: None })
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Trial {
    units: u64,
    /// Beside the seconds, for a tariff that adds time and volume.
    octets: Option<u64>,
    called: Option<String>,
    at: Option<Time>,
    plan: Option<String>,
    /// Also price this many equal steps up to `units`, at most 500.
    #[serde(default)]
    points: u64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Tried {
    #[serde(flatten)]
    price: Priced,
    /// Pairs of usage and price.
    curve: Vec<(Units, Amount)>,
}

/// Prices a session, as `tariffa price` does.
#[utoipa::path(get, path = "/v1/tariffs/{id}/price", params(("id" = String, Path), Trial), responses((status = OK, body = Tried)))]
pub(super) async fn price(
    State(api): Shared,
    Path(tariff): Path<String>,
    Query(trial): Query<Trial>,
) -> Result<Json<Tried>, Problem> {
    if trial.points > MOST_POINTS {
        return Err(Invalid(format!("points must be at most {MOST_POINTS}")).into());
    }
    let conditions = Conditions {
        called: trial.called.map(|called| api.settings.numbering.international(&called)),
        ..Conditions::default()
    };
    let enquiry = Enquiry {
        tariff,
        conditions,
        at: trial.at.unwrap_or_else(engine::now),
        plan: trial.plan,
        octets: trial.octets.map(Units),
        ..Enquiry::default()
    };
    let (catalog, points) = (api.publisher.catalog().await, trial.points.min(trial.units));
    let tried = api.read(move |_| {
        let price = catalog.price(&enquiry, [Units(trial.units)])?.remove(0);
        let steps = (1..=points).map(|point| Units(trial.units.saturating_mul(point) / points));
        let amounts =
            catalog.price(&enquiry, steps.clone())?.into_iter().map(|priced| priced.amount);
        Ok(Tried { price, curve: steps.zip(amounts).collect() })
    });
    Ok(Json(tried.await?))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Deck)]
pub(super) struct DeckView {
    name: String,
    rates: usize,
}

/// The decks that the catalog names.
#[utoipa::path(get, path = "/v1/decks", responses((status = OK, body = Page<DeckView>)))]
pub(super) async fn decks(State(api): Shared) -> Json<Page<DeckView>> {
    let catalog = api.publisher.catalog().await;
    let items = catalog
        .deck_names(&api.files.folder)
        .zip(&catalog.decks)
        .map(|(name, deck)| DeckView { name, rates: deck.rates });
    Json(Page { items: items.collect(), next: None })
}

impl Api {
    async fn revise(
        &self,
        name: &str,
        bytes: axum::body::Bytes,
    ) -> Result<(Revision, PathBuf), Problem> {
        let catalog = self.publisher.catalog().await;
        let missing =
            || Problem::new(StatusCode::NOT_FOUND, format!("no tariff has the deck {name:?}"));
        let (place, path) = catalog.deck_named(&self.files.folder, name).ok_or_else(missing)?;
        Ok((self.query(Kind::Long, move |_| Ok(catalog.revise(place, &bytes))).await??, path))
    }
}

/// Checks a new file for a deck, and says what it would change.
#[utoipa::path(post, path = "/v1/decks/{name}/checks", params(("name" = String, Path)),
    request_body(content = String, content_type = "text/csv"), responses((status = OK, body = Revision)))]
pub(super) async fn check_deck(
    State(api): Shared,
    Path(name): Path<String>,
    Raw(bytes): Raw,
) -> Result<Json<Revision>, Problem> {
    Ok(Json(api.revise(&name, bytes).await?.0))
}

/// Replaces a deck's file, and reads the catalog again. If that fails, the old file is put back.
#[utoipa::path(put, path = "/v1/decks/{name}", params(("name" = String, Path)),
    request_body(content = String, content_type = "text/csv"), responses((status = OK, body = Revision)))]
pub(super) async fn put_deck(
    State(api): Shared,
    Path(name): Path<String>,
    Raw(bytes): Raw,
) -> Result<Json<Revision>, Problem> {
    // A client that hangs up must not leave the file replaced and the catalog not.
    let replaced = tokio::spawn(replace(api, name, bytes)).await;
    replaced.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?.map(Json)
}

async fn replace(
    api: Arc<Api>,
    name: String,
    bytes: axum::body::Bytes,
) -> Result<Revision, Problem> {
    let reloads = api.files.reloads.lock().await;
    let (revision, path) = api.revise(&name, bytes.clone()).await?;
    let old = tokio::task::block_in_place(|| catalog::replace_file(&path, &bytes))?;
    let (reload, outcome) = oneshot::channel();
    let _ = reloads.send(reload).await;
    if let Err(cause) = outcome.await.unwrap_or_else(|_| Err("the server is stopping".into())) {
        tokio::task::block_in_place(|| catalog::replace_file(&path, &old))?;
        return Err(Problem::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            format!("the old deck stays, because the catalog does not load: {cause}"),
        ));
    }
    Ok(revision)
}
