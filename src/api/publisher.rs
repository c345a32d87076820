//! The catalog in force: the operator's files, with the tariff maps that services have registered.

use std::sync::Arc;

use tokio::sync::Mutex;

use crate::catalog::{Catalog, Kept, Pieces};
use crate::engine::{self, Cause, Engine};
use crate::ledger::{CatalogFiles, LedgerError, Result};
use crate::mediation::Settings;
use crate::model::{Invalid, limits};
use crate::rating::{Composition, Coverage, Registration};

pub(crate) struct Publisher {
    engine: Engine,
    settings: Arc<Settings>,
    /// What the files said. Holding it is what keeps two changes apart.
    files: Mutex<Arc<Catalog>>,
    pub(super) followed: Mutex<Followed>,
}

/// How a node stands to the files that its cluster keeps.
#[derive(Clone, Default)]
pub(super) struct Followed {
    /// Of those that it has last looked at.
    pub(super) mark: Option<String>,
    /// It could load them.
    pub(super) is_same: bool,
}

/// The list of the files that a cluster keeps, if it has any yet.
pub(super) async fn shared_files(engine: &Engine) -> Result<Option<Kept>> {
    let list = engine.read(|reader| reader.catalog_file("")).await?;
    Ok(list.and_then(|own| serde_json::from_slice(&own).ok()))
}

async fn shared(mut catalog: Catalog) -> Result<Arc<Catalog>> {
    engine::blocking(|| {
        catalog.prices.share();
        Ok(catalog.into())
    })
    .await
}

impl Publisher {
    pub(crate) fn new(engine: Engine, settings: Arc<Settings>) -> Self {
        Self { engine, settings, files: Mutex::default(), followed: Mutex::default() }
    }

    /// Puts newly read files in force, and gives the version. A cluster gets them `packed`.
    pub(super) async fn load(
        &self,
        catalog: Catalog,
        packed: Option<(Kept, Pieces)>,
    ) -> Result<u64> {
        let (catalog, mut files) = (shared(catalog).await?, self.files.lock().await);
        let _lock = self.engine.lock().await?;
        let old = self.check_followed().await?;
        let mark = packed.as_ref().map(|(list, _)| list.mark());
        let is_new = old.as_ref().map(Kept::mark) != mark;
        let changes = packed.filter(|_| is_new).map(|(list, pieces)| {
            let old = old.as_ref().map(Kept::pieces).unwrap_or_default();
            let gone = old
                .iter()
                .filter(|own| !pieces.contains_key(**own))
                .map(|own| ((*own).clone(), None));
            let gone: Vec<_> = gone.collect();
            let list = (String::new(), serde_json::to_vec(&list).unwrap_or_default());
            let new = pieces.into_iter().filter(|(name, _)| !old.contains(name)).chain([list]);
            CatalogFiles(new.map(|(name, bytes)| (name, Some(bytes.into()))).chain(gone).collect())
        });
        let version = self.publish(&catalog, Cause::Files(changes)).await?;
        self.settings.emergencies.follow(&catalog.prices);
        (*files, *self.followed.lock().await) = (catalog, Followed { mark, is_same: true });
        Ok(version)
    }

    /// Takes files that are not put in force by this node.
    pub(super) async fn adopt(&self, catalog: Catalog) -> Result<()> {
        let catalog = shared(catalog).await?;
        self.settings.emergencies.follow(&catalog.prices);
        *self.files.lock().await = catalog;
        Ok(())
    }

    /// Refuses a change that would undo another node's. The caller holds the cluster's lock.
    async fn check_followed(&self) -> Result<Option<Kept>> {
        let shared =
            if self.engine.is_clustered() { shared_files(&self.engine).await? } else { None };
        match shared.as_ref().map(Kept::mark) == self.followed.lock().await.mark {
            true => Ok(shared),
            false => Err(LedgerError::Conflict(
                "another node has just changed the catalog; try again".into(),
            )),
        }
    }

    /// Refuses a change that starts from this node's catalog, unless that is the one in force.
    pub(super) async fn check_same(&self) -> Result<()> {
        match self.followed.lock().await.is_same {
            true => Ok(()),
            false => Err(LedgerError::Conflict(
                "this node cannot load the cluster's catalog, and its log says why; ask another node".into(),
            )),
        }
    }

    /// What the files said when they were last loaded.
    pub(super) async fn catalog(&self) -> Arc<Catalog> {
        self.files.lock().await.clone()
    }

    /// The same, with the tariff maps of services.
    pub(super) async fn with_maps(&self) -> Result<Catalog> {
        let mut catalog = Catalog::clone(&*self.catalog().await);
        let registrations = self.registrations().await?;
        catalog.prices.register(&registrations);
        Ok(catalog)
    }

    async fn registrations(&self) -> Result<Vec<Registration>> {
        self.engine.read(|reader| reader.registrations()).await
    }

    pub(super) async fn composition(&self, id: &str) -> Option<Composition> {
        self.files.lock().await.prices.compositions.iter().find(|known| known.id == id).cloned()
    }

    /// Refuses an id that is neither in the files nor registered.
    pub(super) async fn check_service(&self, id: &str) -> Result<()> {
        let in_files = self.files.lock().await.prices.services.iter().any(|known| known.id == id);
        if in_files || self.registrations().await?.iter().any(|known| known.service == id) {
            return Ok(());
        }
        Err(LedgerError::NotFound(format!("the catalog has no service {id:?}")))
    }

    /// Registers one of a service's maps, or with `None` withdraws it.
    pub(super) async fn register(
        &self,
        service: String,
        coverage: &Coverage,
        mut registration: Option<Registration>,
    ) -> Result<u64> {
        let files = self.files.lock().await;
        let in_files = files.prices.services.iter().any(|known| known.id == service);
        let mut own = self.registrations().await?;
        own.retain(|old| old.service == service);
        // The match of a service that a map has added.
        let added = own.iter().find_map(|old| old.when.clone()).filter(|_| !in_files);
        let is_known = own.iter().any(|old| old.coverage == *coverage);
        let further = own.iter().filter(|old| !old.coverage.is_all()).count();
        match (registration.as_mut(), coverage.is_all()) {
            (Some(new), _) if in_files && new.when.is_some() => {
                return Err(Invalid(format!(
                    "the catalog says what {service:?} matches, so leave the query out"
                ))
                .into());
            }
            (Some(new), _) if !in_files && new.when.is_none() && added.is_none() => {
                return Err(Invalid(format!("the catalog has no service {service:?}; to add it, name its context, rating_group or service_identifier")).into());
            }
            // It keeps its match when it sends new prices.
            (Some(new), true) => new.when = new.when.take().or(added),
            (Some(_), false) if !is_known && further >= limits::VARIANTS => {
                return Err(LedgerError::Conflict(format!(
                    "a service can register at most {} maps by called and site",
                    limits::VARIANTS
                )));
            }
            (None, true) if added.is_some() && further > 0 => {
                return Err(LedgerError::Conflict(format!(
                    "{service:?} ends with this map; withdraw those by called and site first"
                )));
            }
            (None, false) if !is_known => {
                return Err(LedgerError::NotFound(format!(
                    "the service has registered no tariff map{coverage}"
                )));
            }
            _ => {}
        }
        let _lock = self.engine.lock().await?;
        self.check_followed().await.map(drop).and(self.check_same().await)?;
        self.publish(&files, Cause::Map(coverage.key(&service), registration.into())).await
    }

    /// The caller holds the cluster's lock, since another node may be registering another service.
    async fn publish(&self, files: &Catalog, cause: Cause) -> Result<u64> {
        let mut registrations = self.registrations().await?;
        if let Cause::Map(key, registration) = &cause {
            registrations.retain(|old| old.key() != *key);
            registrations.extend(Option::clone(registration));
        }
        if registrations.len() > limits::REGISTRATIONS {
            return Err(LedgerError::Conflict(format!(
                "at most {} tariff maps can be registered",
                limits::REGISTRATIONS
            )));
        }
        let mut prices = files.prices.clone();
        prices.register(&registrations);
        self.engine.install(prices, files.offers.clone(), cause).await
    }
}
