//! In a cluster the store has the catalog's files, and each node's folder follows those.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use tokio::sync::MutexGuard;
use tokio::task::block_in_place;

use super::Reloader;
use crate::api::problem::Problem;
use crate::api::publisher::{Followed, shared_files};
use crate::catalog::{self, Catalog, History, Kept, Loading, Pieces};
use crate::engine;
use crate::ledger::LedgerError;

const POLL: Duration = Duration::from_millis(500);
/// How often a node that starts is overtaken by another's change before it gives up.
const STARTS: usize = 5;

impl Reloader {
    /// The cluster's files, unless this node has looked at those already.
    async fn news(&self) -> Result<Option<(Kept, Pieces)>, LedgerError> {
        let known = self.publisher.followed.lock().await.mark.clone();
        let shared =
            if self.engine.is_clustered() { shared_files(&self.engine).await? } else { None };
        let Some(shared) = shared.filter(|own| Some(own.mark()) != known) else { return Ok(None) };
        let read = move |reader: crate::ledger::Reader| {
            let gone =
                || LedgerError::Unavailable("another node has just changed the catalog".into());
            let piece =
                |name: &String| Ok((name.clone(), reader.catalog_file(name)?.ok_or_else(gone)?));
            let pieces =
                shared.pieces().into_iter().map(piece).collect::<Result<_, LedgerError>>()?;
            Ok(Some((shared, pieces)))
        };
        self.engine.read(read).await
    }

    /// Writes the cluster's files into the folder, and loads what that then has.
    fn fetch(&self, shared: &Kept, pieces: &Pieces) -> anyhow::Result<Catalog> {
        let history = History::of(&self.config);
        let edits = history.edits_to_follow(shared, pieces);
        let names: Vec<_> = edits.iter().map(|(path, _)| path.clone()).collect();
        history.rescue(&edits)?;
        catalog::edit(edits)?;
        names.iter().for_each(|own| tracing::warn!(file = %own.display(), "a file now is as the cluster's catalog has it"));
        // A folder that cannot be written may have the same files all the same.
        let _ = history.take_decks(shared, pieces);
        let loading = Loading { may_doubt: true, before: Some(shared), ..Loading::default() };
        Ok(Catalog::load_for(&self.config, loading)?)
    }

    async fn note(&self, shared: &Kept, trouble: Option<anyhow::Error>) {
        *self.publisher.followed.lock().await =
            Followed { mark: Some(shared.mark()), is_same: trouble.is_none() };
        if let Some(cause) = trouble {
            let cause = format!("{cause:#}");
            tracing::warn!(
                cause,
                "this node charges by the cluster's catalog, but its own files differ; a reload would put those in force"
            );
        }
    }

    /// Takes the files that another node has put in force.
    async fn follow(&self) -> Result<(), LedgerError> {
        let Some((shared, pieces)) = self.news().await? else { return Ok(()) };
        let (history, old) = (History::of(&self.config), self.publisher.catalog().await);
        let fetched = block_in_place(|| {
            let new = self.fetch(&shared, &pieces)?;
            anyhow::ensure!(
                history.is_of(&new.contents(), &shared),
                "they have changes that were never in force"
            );
            let (description, now) = ((self.vet)(&new)?, engine::now());
            let _ = history.keep(&new.contents(), &new.changes_since(&old, now), None, now);
            self.description.send_replace(description);
            Ok(new)
        });
        match fetched {
            Ok(new) => {
                self.publisher.adopt(new).await?;
                self.note(&shared, None).await;
            }
            Err(cause) => self.note(&shared, Some(cause)).await,
        }
        Ok(())
    }

    /// The right to change the catalog, and the one that this node has.
    pub(in crate::api) async fn turn(
        &self,
    ) -> Result<(MutexGuard<'_, LruCache<String, String>>, Arc<Catalog>), Problem> {
        let previews = self.previews.lock().await;
        self.follow().await?;
        Ok((previews, self.publisher.catalog().await))
    }

    /// It never returns in a cluster.
    pub(crate) async fn keep_following(self: Arc<Self>) {
        while self.engine.is_clustered() {
            tokio::time::sleep(POLL).await;
            drop(self.turn().await);
        }
    }

    /// A node that joins a cluster brings only what somebody has changed in its files since it ran.
    pub(crate) async fn start(&self, own: Catalog) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        for tries in 0..STARTS {
            outcome = match self.news().await? {
                None if tries > 0 => break,
                None => self.start_with(own.clone()).await,
                Some((shared, pieces)) => self.join_with(&own, &shared, &pieces).await,
            };
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn join_with(&self, own: &Catalog, shared: &Kept, pieces: &Pieces) -> anyhow::Result<()> {
        let history = History::of(&self.config);
        let fetched = block_in_place(|| self.fetch(shared, pieces)).and_then(|new| {
            let is_known = history.is_of(&new.contents(), shared)
                || history.has_only_edits(&new.contents(), shared);
            anyhow::ensure!(is_known, "one that is outside the catalog's folder is out of date");
            Ok(new)
        });
        match fetched {
            Ok(new) => {
                self.note(shared, None).await;
                self.start_with(new).await
            }
            Err(cause) => {
                self.note(shared, Some(cause)).await;
                self.description.send_replace((self.vet)(own)?);
                self.succeeded.set(0);
                Ok(self.publisher.adopt(own.clone()).await?)
            }
        }
    }
}
