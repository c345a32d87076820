//! In a cluster the store has the catalog's files, and each node's folder follows those.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use tokio::sync::MutexGuard;
use tokio::task::block_in_place;

use super::Reloader;
use crate::api::problem::Problem;
use crate::api::publisher::{Followed, shared_files};
use crate::catalog::{self, Catalog, History, Kept, Loading, Pieces, Source};
use crate::ledger::LedgerError;

const POLL: Duration = Duration::from_millis(500);
/// How often a node that starts is overtaken by another's change before it gives up.
const STARTS: usize = 5;
const OWN_FILES: &str = "this node charges by the cluster's catalog, but its own files may differ; a reload would put those in force";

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

    /// Loads the cluster's catalog, and makes this node's folder follow it. Says whether that could be written.
    fn fetch(&self, shared: &Kept, pieces: &Pieces) -> anyhow::Result<(Catalog, bool)> {
        let source = Source::Cluster(&self.config.node.catalog, shared, pieces);
        let new = Catalog::load_for(
            &self.config,
            Loading { may_doubt: true, source, ..Loading::default() },
        )?;
        self.description.send_replace((self.vet)(&new)?);
        let history = History::of(&self.config);
        let written = || -> anyhow::Result<()> {
            let edits = history.edits_to_follow(shared, pieces);
            history.rescue(&edits)?;
            for (path, _) in catalog::edit(edits)? {
                tracing::warn!(file = %path.display(), "a file now is as the cluster's catalog has it");
            }
            Ok(history.keep_shared(&new.contents(), shared, pieces)?)
        };
        let is_written =
            written().inspect_err(|cause| tracing::warn!(%cause, "{OWN_FILES}")).is_ok();
        Ok((new, is_written))
    }

    /// Takes a catalog that another node has put in force. Says whether the folder has followed.
    async fn take(&self, shared: &Kept, pieces: &Pieces) -> Result<bool, LedgerError> {
        let (is_same, is_written) = match block_in_place(|| self.fetch(shared, pieces)) {
            Ok((new, is_written)) => (self.publisher.adopt(new).await.map(|()| true)?, is_written),
            Err(cause) => {
                let cause = format!("{cause:#}");
                tracing::warn!(
                    cause,
                    "this node charges by the cluster's catalog, but cannot load its files"
                );
                (false, false)
            }
        };
        *self.publisher.followed.lock().await = Followed { mark: Some(shared.mark()), is_same };
        self.succeeded.set(is_same.into());
        Ok(is_written)
    }

    /// The right to change the catalog, and the one that this node has.
    pub(in crate::api) async fn turn(
        &self,
    ) -> Result<(MutexGuard<'_, LruCache<String, String>>, Arc<Catalog>), Problem> {
        let previews = self.previews.lock().await;
        if let Some((shared, pieces)) = self.news().await? {
            self.take(&shared, &pieces).await?;
        }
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
        self.description.send_replace((self.vet)(own)?);
        self.publisher.adopt(own.clone()).await?;
        if !self.take(shared, pieces).await? {
            return Ok(());
        }
        let old = self.publisher.catalog().await;
        let edited = || -> anyhow::Result<_> {
            let loading = Loading { may_doubt: true, in_force: Some(&old), ..Loading::default() };
            let new = Catalog::load_for(&self.config, loading)?;
            match History::of(&self.config).differing_outside(&new.contents(), shared) {
                Some(file) => anyhow::bail!("{} is outside the catalog's folder", file.display()),
                None => Ok(new),
            }
        };
        match block_in_place(edited) {
            Ok(new) => self.start_with(new).await?,
            Err(cause) => tracing::warn!(%cause, "{OWN_FILES}"),
        }
        Ok(())
    }
}
