//! The versions of the catalog, each kept for as long as a session could need it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use xxhash_rust::xxh3::xxh3_128;

use crate::balance::Offers;
use crate::model::Time;
use crate::rating::{PriceList, Registration};
use crate::store::{Batch, Range, Read, Result, StoreError, Table};

/// One version of the catalog.
#[derive(Default, Encode, Decode)]
pub(crate) struct CatalogVersion {
    #[n(0)]
    pub(crate) prices: PriceList,
    #[n(1)]
    pub(crate) offers: Offers,
}

/// A catalog with its encoding, which is done before the writer is asked to wait for it.
#[derive(Clone)]
pub(crate) struct Prepared {
    catalog: Arc<CatalogVersion>,
    encoded: Arc<[u8]>,
    digest: u128,
}

impl Prepared {
    pub(crate) fn new(catalog: CatalogVersion) -> Self {
        let encoded = minicbor::to_vec(&catalog).expect("writing to memory cannot fail");
        Self { digest: xxh3_128(&encoded), catalog: Arc::new(catalog), encoded: encoded.into() }
    }

    pub(crate) fn read(encoded: &[u8]) -> Result<Self> {
        let catalog = Arc::new(crate::store::decode(Table::PriceLists, b"", encoded)?);
        Ok(Self { digest: xxh3_128(encoded), catalog, encoded: encoded.into() })
    }
}

impl Encode<()> for Prepared {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        _: &mut (),
    ) -> std::result::Result<(), encode::Error<W::Error>> {
        to.bytes(&self.encoded)?.ok()
    }
}

impl Decode<'_, ()> for Prepared {
    fn decode(from: &mut Decoder<'_>, _: &mut ()) -> std::result::Result<Self, decode::Error> {
        Self::read(from.bytes()?).map_err(decode::Error::message)
    }
}

/// What one command goes by: the prices of one version, and the offers of the latest.
pub(super) struct Pricing {
    pub(super) version: u64,
    own: Arc<CatalogVersion>,
    latest: Arc<CatalogVersion>,
}

impl Pricing {
    pub(super) fn prices(&self) -> &PriceList {
        &self.own.prices
    }

    pub(super) fn offers(&self) -> &Offers {
        &self.latest.offers
    }
}

pub(super) struct Catalogs {
    versions: BTreeMap<u64, Version>,
    latest_digest: Option<u128>,
}

struct Version {
    /// Read from the store when it is needed.
    catalog: Option<Arc<CatalogVersion>>,
    users: usize,
    last_used: Time,
}

/// How long an old version without open sessions stays in memory. Far longer than a commit takes,
/// so that it is in the store by then.
const LINGER: Duration = Duration::from_secs(10);

impl Catalogs {
    pub(super) fn open(store: &dyn Read, now: Time) -> Result<Self> {
        let mut catalogs = Self { versions: BTreeMap::new(), latest_digest: None };
        store.scan(Table::PriceLists, Range::default(), &mut |key, value| {
            let number =
                key.try_into().map_err(|_| StoreError("a price list has a damaged key".into()))?;
            catalogs.versions.insert(
                u64::from_be_bytes(number),
                Version { catalog: None, users: 0, last_used: now },
            );
            catalogs.latest_digest = Some(xxh3_128(value));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(catalogs)
    }

    pub(super) fn latest(&self) -> u64 {
        self.versions.last_key_value().map_or(0, |(number, _)| *number)
    }

    pub(super) fn has(&self, number: u64) -> bool {
        self.versions.contains_key(&number)
    }

    /// A catalog that equals the latest keeps that one's number.
    pub(super) fn install(
        &mut self,
        new: Prepared,
        change: Option<(String, Option<Registration>)>,
        batch: &mut Batch,
        now: Time,
    ) -> u64 {
        match change {
            Some((service, Some(registration))) => {
                batch.put(Table::Registrations, service.as_bytes(), &registration)
            }
            Some((service, None)) => batch.delete(Table::Registrations, service.as_bytes()),
            None => {}
        }
        let number = self.latest() + u64::from(self.latest_digest != Some(new.digest));
        self.adopt(number, new, batch, now);
        number
    }

    /// Takes a catalog under the number that it has, unless a later one is here.
    pub(super) fn adopt(&mut self, number: u64, new: Prepared, batch: &mut Batch, now: Time) {
        if number < self.latest() {
            return;
        }
        self.latest_digest = Some(new.digest);
        let version = self.versions.entry(number).or_insert_with(|| {
            batch.put_encoded(Table::PriceLists, &number.to_be_bytes(), &new.encoded);
            Version { catalog: None, users: 0, last_used: now }
        });
        (version.catalog, version.last_used) = (Some(new.catalog), now);
    }

    /// By that version, or else by the latest.
    pub(super) fn pricing(
        &mut self,
        store: &dyn Read,
        version: Option<u64>,
        now: Time,
    ) -> Result<Pricing> {
        let (latest, version) = (self.latest(), version.unwrap_or(self.latest()));
        Ok(Pricing {
            version,
            own: self.get(store, version, now)?,
            latest: self.get(store, latest, now)?,
        })
    }

    fn get(&mut self, store: &dyn Read, number: u64, now: Time) -> Result<Arc<CatalogVersion>> {
        let missing = || StoreError(format!("version {number} of the catalog is missing"));
        let version = self.versions.get_mut(&number).ok_or_else(missing)?;
        version.last_used = now;
        if version.catalog.is_none() {
            version.catalog = store.load(Table::PriceLists, &number.to_be_bytes())?.map(Arc::new);
        }
        version.catalog.clone().ok_or_else(missing)
    }

    /// Counts the open sessions, composites and token calls that a version prices.
    pub(super) fn count_users(&mut self, number: Option<u64>, change: isize) {
        if let Some(version) = number.and_then(|number| self.versions.get_mut(&number)) {
            version.users = version.users.saturating_add_signed(change);
        }
    }

    /// Unloads the versions that no open session uses, and deletes those that not even late
    /// usage can ask for any more.
    pub(super) fn retire(&mut self, memory: Duration, batch: &mut Batch, now: Time) {
        let latest = self.latest();
        self.versions.retain(|&number, version| {
            if number == latest || version.users > 0 || now < version.last_used + LINGER {
                return true;
            }
            version.catalog = None;
            let needed = now < version.last_used + memory;
            if !needed {
                batch.delete(Table::PriceLists, &number.to_be_bytes());
            }
            needed
        });
    }
}
