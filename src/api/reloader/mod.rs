//! Puts the catalog's files in force: at a start, a reload, an upload and a rollback.

mod following;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use axum::http::StatusCode;
use hashlink::LruCache;
use prometheus::IntGauge;
use serde::Serialize;
use tokio::sync::{Mutex, watch};
use tokio::task::block_in_place;
use utoipa::ToSchema;

use super::logged::Logged;
use super::problem::Problem;
use super::publisher::Publisher;
use super::secrets::sha256;
use crate::catalog::{self, Catalog, Comparison, Edits, History, Kept, Loading, Revision, Upload};
use crate::config::Config;
use crate::engine::{self, Engine};
use crate::ledger::{Change, commands};

/// Previews that are remembered, to hold their uploads against.
const PREVIEWS: usize = 256;

/// Checks a catalog against the rest of the set-up. Gives what discovery is to publish.
pub(crate) type Vet = Box<dyn Fn(&Catalog) -> anyhow::Result<Option<String>> + Send + Sync>;

/// When each file was saved.
type Listing = BTreeMap<PathBuf, SystemTime>;

pub(crate) struct Reloader {
    pub(super) config: Config,
    engine: Engine,
    publisher: Arc<Publisher>,
    vet: Vet,
    description: watch::Sender<Option<String>>,
    succeeded: IntGauge,
    /// The folder as it was when the catalog in force was loaded, and that one's services and tariffs.
    loaded: watch::Sender<(Listing, usize, usize)>,
    /// For each upload, the catalog that its preview was against. It is held during any change.
    previews: Mutex<LruCache<String, String>>,
}

#[derive(Default, Serialize, ToSchema)]
pub(crate) struct Reloaded {
    /// Null after a dry run.
    catalog_version: Option<u64>,
    pub(super) changes: Vec<String>,
    warnings: Vec<String>,
}

fn conflict(cause: impl ToString) -> Problem {
    Problem::new(StatusCode::CONFLICT, cause)
}

impl Reloader {
    pub(crate) fn new(
        config: Config,
        (engine, publisher): (Engine, Arc<Publisher>),
        vet: Vet,
        description: watch::Sender<Option<String>>,
        succeeded: IntGauge,
    ) -> Self {
        Self {
            config,
            engine,
            publisher,
            vet,
            description,
            succeeded,
            loaded: watch::Sender::default(),
            previews: LruCache::new(PREVIEWS).into(),
        }
    }

    /// The services and the tariffs in force.
    pub(super) fn size(&self) -> (usize, usize) {
        let (_, services, tariffs) = *self.loaded.borrow();
        (services, tariffs)
    }

    fn listing(&self) -> Listing {
        let files = std::fs::read_dir(&self.config.node.catalog).into_iter().flatten().flatten();
        let files = files.filter(|own| !own.file_name().as_encoded_bytes().starts_with(b"."));
        files
            .filter_map(|own| Some((own.path(), own.path().metadata().ok()?.modified().ok()?)))
            .collect()
    }

    /// Whether a file in the catalog's folder has come, gone or been saved since the latest load.
    pub(super) fn is_behind_its_files(&self) -> bool {
        self.listing() != self.loaded.borrow().0
    }

    /// Names one of the `old` plans that has subscribers, and that `new` lacks.
    async fn stranded(
        &self,
        mut old: Vec<String>,
        new: &Catalog,
    ) -> Result<Option<String>, Problem> {
        old.retain(|id| new.offers.plan(id).is_none());
        if old.is_empty() {
            return Ok(None);
        }
        let found = self.engine.read(move |reader| reader.subscribers_of(&old)).await?;
        Ok(found.into_iter().next().map(|(plan, (count, first))| {
            format!("the catalog lacks the plan {plan:?}, which {count} of the accounts are on, such as {:?}; move them to another plan first", first.to_string())
        }))
    }

    /// All but the change itself. Also gives what discovery is to publish.
    async fn check(
        &self,
        old: &Catalog,
        new: &Catalog,
    ) -> Result<(Reloaded, Option<String>), Problem> {
        let description = (self.vet)(new)
            .map_err(|error| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, error))?;
        if let Some(cause) =
            self.stranded(old.offers.plans.iter().map(|own| own.id.clone()).collect(), new).await?
        {
            return Err(conflict(cause));
        }
        let doubts = new.doubts.iter().map(|own| format!("{own}\nIt keeps its old meaning for now, but a reload is refused until this is mended."));
        let warnings = doubts.chain(new.warnings.iter().map(ToString::to_string)).collect();
        let changes = block_in_place(|| new.changes_since(old, engine::now()));
        Ok((Reloaded { catalog_version: None, changes, warnings }, description))
    }

    async fn install(
        &self,
        new: Catalog,
        (mut outcome, description): (Reloaded, Option<String>),
        restored: Option<&Kept>,
    ) -> Result<Reloaded, Problem> {
        outcome.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        for deck in new.decks.iter().map(|own| &own.summary) {
            tracing::info!(file = deck.file, rates = deck.rates, ignored_columns = ?deck.ignored_columns, "deck read");
        }
        let (services, tariffs) = (new.prices.services.len(), new.tariffs.len());
        let history = History::of(&self.config);
        let step = history.step(&outcome.changes, restored, engine::now());
        let packed = self
            .engine
            .is_clustered()
            .then(|| block_in_place(|| history.pack(&new.contents(), &step)));
        let version = self.publisher.load(new, packed.transpose()?).await?;
        let new = self.publisher.catalog().await;
        if let Err(error) = block_in_place(|| history.keep(&new.contents(), step)) {
            let warning = format!(
                "the catalog cannot be kept in its folder, so there is no rollback to it, and rates that wait for a later date are lost at a restart: {error}"
            );
            tracing::warn!("{warning}");
            outcome.warnings.push(warning);
        }
        self.description.send_replace(description);
        self.succeeded.set(1);
        self.loaded.send_replace((self.listing(), services, tariffs));
        outcome.changes.iter().for_each(|change| tracing::info!(change, "the catalog changes"));
        tracing::info!(version, services, tariffs, "catalog loaded");
        Ok(Reloaded { catalog_version: Some(version), ..outcome })
    }

    /// For a change of prices that no operator's request has logged.
    async fn log(&self, by: &str, changes: &[String]) {
        let mut change = Change::done(
            by,
            ("POST", "/v1/reloads"),
            "Reload of the catalog".into(),
            engine::now(),
        );
        Logged::changes(changes.to_vec()).complete(&mut change);
        if let Err(error) = self.engine.run(commands::log_change(None, change)).await {
            tracing::warn!(%error, "a change of prices is not in the audit log");
        }
    }

    /// The catalog that a server starts with is held against the one in its store.
    async fn start_with(&self, new: Catalog) -> anyhow::Result<()> {
        let stored = self.engine.read(|reader| reader.latest_catalog()).await.ok().flatten();
        let (version, currency, plans) = stored.unwrap_or_default();
        if let Some(old) = currency.filter(|old| new.prices.currency.as_ref() != Some(old)) {
            let now = new.prices.currency.as_deref().unwrap_or("no currency");
            anyhow::ensure!(
                self.config.node.previous_currency.as_ref() == Some(&old),
                "the store's balances are in VU of {old}, but the configuration says {now}. Put the currency back; or, if each balance is to keep its number and change its worth, add previous_currency = {old:?} to [node]"
            );
            tracing::warn!("a VU was {old}, and is {now} from now on");
        }
        let started = async {
            let (mut outcome, description) = self.check(&new, &new).await?;
            outcome.warnings.extend(self.stranded(plans, &new).await?);
            outcome.changes = History::of(&self.config).changes_in(&new.contents());
            self.install(new, (outcome, description), None).await
        };
        let outcome = started.await.map_err(|problem: Problem| anyhow::anyhow!(problem.detail))?;
        if version > 0 && outcome.catalog_version != Some(version) {
            self.log("(start)", &outcome.changes).await;
        }
        Ok(())
    }

    pub(super) async fn reload(&self, is_dry_run: bool) -> Result<Reloaded, Problem> {
        let reloaded = async {
            let (_turn, old) = self.turn().await?;
            let loading = Loading { in_force: Some(&old), ..Loading::default() };
            let new = block_in_place(|| Catalog::load_for(&self.config, loading))?;
            let checked = self.check(&old, &new).await?;
            if is_dry_run { Ok(checked.0) } else { self.install(new, checked, None).await }
        };
        reloaded.await.inspect_err(|Problem { detail: error, .. }| {
            if !is_dry_run {
                tracing::error!(error, "the catalog was not reloaded; the old one stays in force");
                self.succeeded.set(0);
            }
        })
    }

    pub(crate) async fn hang_up(&self) {
        if let Some(outcome) = self.reload(false).await.ok().filter(|own| !own.changes.is_empty()) {
            self.log("(SIGHUP)", &outcome.changes).await;
        }
    }

    /// The catalog that an upload would leave, and the name of the upload.
    fn with(&self, upload: &Upload, old: &Catalog) -> Result<(Catalog, String), Problem> {
        let loading = Loading { in_force: Some(old), upload: Some(upload), ..Loading::default() };
        let new = Catalog::load_for(&self.config, loading).map_err(|error| {
            let error = error.renaming(&upload.deck, "the new deck");
            Problem::new(StatusCode::UNPROCESSABLE_ENTITY, format!("the old deck stays: {error}"))
        })?;
        if let Some(file) = new.differing_file(old, &upload.deck) {
            let file = file.display();
            return Err(conflict(format!(
                "the old deck stays: {file} has changed since the catalog was loaded, and would come into force too; reload first"
            )));
        }
        Ok((new, format!("{} {}", sha256(&upload.bytes), upload.deck.display())))
    }

    /// Says what an upload would change, by `view`, which also gets the preview's id.
    pub(super) async fn preview<T>(
        &self,
        upload: &Upload,
        view: impl FnOnce(Comparison<'_>, Revision) -> T,
    ) -> Result<T, Problem> {
        let (mut previews, old) = self.turn().await?;
        self.publisher.check_same().await?;
        block_in_place(|| {
            let (new, name) = self.with(upload, &old)?;
            let comparison = Comparison::of(&old, &new, Some(&upload.deck), engine::now());
            let mut revision = comparison.revision(&new, &upload.deck);
            revision.preview = old.fingerprint() + &new.fingerprint();
            previews.insert(name, revision.preview.clone());
            Ok(view(comparison, revision))
        })
    }

    /// Makes the edits, and undoes them unless the catalog then comes into force.
    async fn edited(
        &self,
        edits: Edits,
        change: impl Future<Output = Result<Reloaded, Problem>>,
    ) -> Result<Reloaded, Problem> {
        let undo = block_in_place(|| catalog::edit(edits))?;
        let outcome = change.await;
        if outcome.is_err() {
            block_in_place(|| catalog::edit(undo))?;
        }
        outcome
    }

    pub(super) async fn replace(
        &self,
        upload: &Upload,
        previewed: Option<String>,
    ) -> Result<(Revision, Reloaded), Problem> {
        let (mut previews, old) = self.turn().await?;
        self.publisher.check_same().await?;
        let (new, name) = block_in_place(|| self.with(upload, &old))?;
        let preview = old.fingerprint() + &new.fingerprint();
        let previewed = previewed.as_ref().or(previews.get(&name));
        if previewed.is_some_and(|own| *own != preview) && old.fingerprint() != new.fingerprint() {
            return Err(conflict(
                "the old deck stays: the catalog or the file has changed since the preview; check it again",
            ));
        }
        let compare = || {
            Comparison::of(&old, &new, Some(&upload.deck), engine::now())
                .revision(&new, &upload.deck)
        };
        let (mut revision, checked) = (block_in_place(compare), self.check(&old, &new).await?);
        let edits = upload.edits(&new);
        block_in_place(|| History::of(&self.config).rescue(&edits)).map_err(|error| {
            conflict(format!("the old deck stays, since it cannot be kept: {error}"))
        })?;
        let outcome = self.edited(edits, self.install(new, checked, None)).await?;
        previews.remove(&name);
        revision.preview = preview;
        Ok((revision, outcome))
    }

    /// To the catalog of that number, or else one step back.
    pub(super) async fn roll_back(&self, number: Option<u64>) -> Result<Reloaded, Problem> {
        let (_turn, old) = self.turn().await?;
        let history = History::of(&self.config);
        let all = history.list();
        let is_kept = history.changes_in(&old.contents()).is_empty();
        let number = number.or(all
            .last()
            .and_then(|latest| if is_kept { latest.previous } else { Some(latest.number) }));
        let here = if self.engine.is_clustered() {
            " here; ask a node that ran when it was in force"
        } else {
            ""
        };
        let missing = || {
            Problem::new(StatusCode::NOT_FOUND, format!("no such earlier catalog is kept{here}"))
        };
        let kept = all.iter().find(|own| Some(own.number) == number).ok_or_else(missing)?;
        let edits =
            block_in_place(|| history.edits_for(kept, &old.contents())).map_err(conflict)?;
        let restore = async {
            let loading = Loading { may_doubt: true, before: Some(kept), ..Loading::default() };
            let new = block_in_place(|| Catalog::load_for(&self.config, loading))?;
            if let Some(file) = history.stranger_in(&new.contents(), kept) {
                return Err(conflict(format!(
                    "{} was not in that catalog; move it away first",
                    file.display()
                )));
            }
            let checked = self.check(&old, &new).await?;
            self.install(new, checked, Some(kept)).await
        };
        self.edited(edits, restore).await
    }
}
