//! Routes that change the prices in force: reloads, decks and rollbacks.

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Path, Query, Raw};
use super::logged::Logged;
use super::problem::Problem;
use super::reloader::Reloaded;
use super::{Api, Shared};
use crate::catalog::{History, Revision, Upload};
use crate::ledger::Page;
use crate::model::Time;

pub(super) const DECK_BYTES: usize = 64 << 20;

type Changed<T> = Result<(Logged, Json<T>), Problem>;

/// A client that hangs up must not leave the files changed and the catalog not.
async fn to_its_end<T: Send + 'static>(
    change: impl Future<Output = Result<(Vec<String>, T), Problem>> + Send + 'static,
) -> Changed<T> {
    let failed = |error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error);
    let (changes, answer) = tokio::spawn(change).await.map_err(failed)??;
    Ok((Logged::changes(changes), Json(answer)))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Trial {
    /// Only say what would change.
    #[serde(default)]
    dry_run: bool,
}

/// Puts the catalog's files in force, and says what has changed.
#[utoipa::path(post, path = "/v1/reloads", params(Trial), responses((status = OK, body = Reloaded)))]
pub(super) async fn reload(State(api): Shared, Query(trial): Query<Trial>) -> Changed<Reloaded> {
    to_its_end(async move {
        api.reloader.reload(trial.dry_run).await.map(|own| {
            (if trial.dry_run { vec!["only a dry run".into()] } else { own.changes.clone() }, own)
        })
    })
    .await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Target {
    /// The number of a catalog that is kept. Without it, one step back.
    to: Option<u64>,
}

/// Puts the files of an earlier catalog back, and in force.
#[utoipa::path(post, path = "/v1/rollbacks", params(Target), responses((status = OK, body = Reloaded)))]
pub(super) async fn roll_back(
    State(api): Shared,
    Query(target): Query<Target>,
) -> Changed<Reloaded> {
    to_its_end(async move {
        api.reloader.roll_back(target.to).await.map(|own| (own.changes.clone(), own))
    })
    .await
}

#[derive(Serialize, ToSchema)]
pub(super) struct KeptCatalog {
    number: u64,
    /// When it came into force.
    time: Time,
    changes: Vec<String>,
}

/// The catalogs that are kept, the latest first.
#[utoipa::path(get, path = "/v1/catalogs", operation_id = "list_catalogs", responses((status = OK, body = Page<KeptCatalog>)))]
pub(super) async fn list(State(api): Shared) -> Json<Page<KeptCatalog>> {
    let kept =
        tokio::task::block_in_place(|| History::of(&api.reloader.config).list()).into_iter().rev();
    let items =
        kept.map(|own| KeptCatalog { number: own.number, time: own.time, changes: own.changes });
    Json(Page { items: items.collect(), next: None })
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
    let files = catalog.deck_files(&api.reloader.config.node.catalog).into_iter();
    Json(Page {
        items: files.map(|(name, _, rates)| DeckView { name, rates }).collect(),
        next: None,
    })
}

async fn upload(
    api: &Api,
    name: &str,
    Raw(bytes): Raw,
    is_changes: bool,
) -> Result<Upload, Problem> {
    let catalog = api.publisher.catalog().await;
    let found =
        catalog.deck_files(&api.reloader.config.node.catalog).into_iter().find(|own| own.0 == name);
    let missing =
        || Problem::new(StatusCode::NOT_FOUND, format!("no tariff has the deck {name:?}"));
    Ok(Upload { deck: found.ok_or_else(missing)?.1.into(), bytes, is_changes })
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Check {
    /// The file has only the rows that change.
    #[serde(default)]
    changes: bool,
    /// Answer with all changes, as CSV.
    #[serde(default)]
    csv: bool,
}

/// Checks a new file for a deck, and says what it would change for calls.
#[utoipa::path(post, path = "/v1/decks/{name}/checks", params(("name" = String, Path), Check),
    request_body(content = String, content_type = "text/csv"), responses((status = OK, content((Revision = "application/json"), (String = "text/csv")))))]
pub(super) async fn check_deck(
    State(api): Shared,
    Path(name): Path<String>,
    Query(check): Query<Check>,
    file: Raw,
) -> Result<Response, Problem> {
    let upload = upload(&api, &name, file, check.changes).await?;
    let answer = api.reloader.preview(&upload, |all, revision| match check.csv {
        true => ([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], all.as_csv()).into_response(),
        false => Json(revision).into_response(),
    });
    answer.await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Replacement {
    /// The file has only the rows that change.
    #[serde(default)]
    changes: bool,
    /// The `preview` of a check. Without it, the latest check of the same file counts.
    previewed: Option<String>,
}

/// Puts a new file for a deck in force
///
/// 409 if anything else has changed since it was checked.
#[utoipa::path(put, path = "/v1/decks/{name}", params(("name" = String, Path), Replacement),
    request_body(content = String, content_type = "text/csv"), responses((status = OK, body = Revision)))]
pub(super) async fn put_deck(
    State(api): Shared,
    Path(name): Path<String>,
    Query(wanted): Query<Replacement>,
    file: Raw,
) -> Changed<Revision> {
    let upload = upload(&api, &name, file, wanted.changes).await?;
    to_its_end(async move {
        let (revision, outcome) = api.reloader.replace(&upload, wanted.previewed).await?;
        Ok((outcome.changes, revision))
    })
    .await
}
