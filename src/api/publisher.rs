//! The catalog in force: the operator's files, with the tariff maps that services have registered.

use std::sync::Arc;

use tokio::sync::Mutex;

use crate::catalog::Catalog;
use crate::engine::{self, Engine};
use crate::ledger::{LedgerError, Result};
use crate::model::{Invalid, limits};
use crate::rating::{Composition, Registration};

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
        self.registrations().await?.iter().rev().for_each(|own| catalog.prices.register(own));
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

    /// Registers a service's map, or with `None` withdraws it.
    pub(super) async fn register(
        &self,
        service: String,
        mut registration: Option<Registration>,
    ) -> Result<u64> {
        let files = self.files.lock().await;
        // A service that was added before keeps its match when it sends new prices.
        if let Some(new) = registration.as_mut().filter(|new| {
            new.when.is_none() && files.prices.services.iter().all(|known| known.id != service)
        }) {
            new.when = self
                .registrations()
                .await?
                .into_iter()
                .find(|old| old.service == service)
                .and_then(|old| old.when);
        }
        let in_files = files.prices.services.iter().any(|known| known.id == service);
        match registration.as_ref().map(|registration| registration.when.is_some()) {
            Some(true) if in_files => Err(Invalid(format!("the catalog says what {service:?} matches, so leave the query out")).into()),
            Some(false) if !in_files => {
                Err(Invalid(format!("the catalog has no service {service:?}; to add it, name its context, rating_group or service_identifier")).into())
            }
            _ => self.publish(&files, Some((service, registration))).await,
        }
    }

    async fn publish(
        &self,
        files: &Catalog,
        change: Option<(String, Option<Registration>)>,
    ) -> Result<u64> {
        // Another node may be registering another service.
        let _lock = self.engine.lock().await?;
        let mut registrations = self.registrations().await?;
        if let Some((service, registration)) = &change {
            registrations.retain(|old| old.service != *service);
            registrations.extend(registration.clone());
        }
        if registrations.len() > limits::REGISTRATIONS {
            return Err(LedgerError::Conflict(format!(
                "at most {} services can be registered",
                limits::REGISTRATIONS
            )));
        }
        // Each new service goes to the front, so this leaves them in the order of their ids.
        registrations.sort_by(|first, second| second.service.cmp(&first.service));
        let mut prices = files.prices.clone();
        registrations.iter().for_each(|registration| prices.register(registration));
        self.engine.install(prices, files.offers.clone(), change).await
    }
}
