//! The catalog in force: the operator's files, with the tariff maps that services have registered.

use std::sync::Arc;

use tokio::sync::Mutex;

use crate::catalog::Catalog;
use crate::engine::{self, Engine};
use crate::ledger::{LedgerError, Result};
use crate::model::{Invalid, limits};
use crate::rating::{Composition, Coverage, Registration};

pub(crate) struct Publisher {
    engine: Engine,
    /// What the files said. Holding it is what keeps two changes apart.
    files: Mutex<Arc<Catalog>>,
}

impl Publisher {
    pub(crate) fn new(engine: Engine) -> Self {
        Self { engine, files: Mutex::default() }
    }

    /// Puts newly read files in force, and gives the version.
    pub(super) async fn load(&self, mut catalog: Catalog) -> Result<u64> {
        let catalog = engine::blocking(|| {
            catalog.prices.share();
            Ok(catalog)
        })
        .await?;
        let mut files = self.files.lock().await;
        let version = self.publish(&catalog, None).await?;
        *files = Arc::new(catalog);
        Ok(version)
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
        self.publish(&files, Some((coverage.key(&service), registration))).await
    }

    async fn publish(
        &self,
        files: &Catalog,
        change: Option<(String, Option<Registration>)>,
    ) -> Result<u64> {
        // Another node may be registering another service.
        let _lock = self.engine.lock().await?;
        let mut registrations = self.registrations().await?;
        if let Some((key, registration)) = &change {
            registrations.retain(|old| old.key() != *key);
            registrations.extend(registration.clone());
        }
        if registrations.len() > limits::REGISTRATIONS {
            return Err(LedgerError::Conflict(format!(
                "at most {} tariff maps can be registered",
                limits::REGISTRATIONS
            )));
        }
        let mut prices = files.prices.clone();
        prices.register(&registrations);
        self.engine.install(prices, files.offers.clone(), change).await
    }
}
