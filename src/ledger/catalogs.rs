//! The versions of the catalog, each kept for as long as a session could need it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use xxhash_rust::xxh3::xxh3_128;

use super::decks::{self, Digest};
use super::error::{self, LedgerError};
use crate::balance::Offers;
use crate::model::{Time, limits};
use crate::rating::{PriceList, Registration};
use crate::store::{self, Batch, Range, Read, Result, StoreError, Table};

/// One version of the catalog.
#[derive(Default, Encode, Decode)]
pub(crate) struct CatalogVersion {
    #[n(0)]
    pub(crate) prices: PriceList,
    #[n(1)]
    pub(crate) offers: Offers,
}

/// A version as it is stored. One of an older release has its decks within.
#[derive(Encode, Decode)]
struct Stored {
    #[n(0)]
    prices: PriceList,
    #[n(1)]
    offers: Offers,
    #[cbor(n(2), default)]
    decks: Vec<Digest>,
}

/// Reads only the last field of a [`Stored`].
#[derive(Decode)]
struct StoredDecks {
    #[cbor(n(2), default)]
    decks: Vec<Digest>,
}

impl CatalogVersion {
    fn load(store: &dyn Read, stored: &[u8]) -> Result<Self> {
        let Stored { mut prices, offers, decks } = store::decode(Table::PriceLists, b"", stored)?;
        prices.decks.iter_mut().for_each(|deck| drop(decks::share_deck(deck)));
        for digest in &decks {
            prices.decks.push(decks::load(store, digest)?);
        }
        Ok(Self { prices, offers })
    }
}

/// A catalog with its encoding, which is done before the writer is asked to wait for it.
#[derive(Clone)]
pub(crate) struct Prepared {
    catalog: Arc<CatalogVersion>,
    encoded: Arc<[u8]>,
    decks: Arc<[(Digest, Vec<u8>)]>,
}

impl Prepared {
    pub(crate) fn new(CatalogVersion { mut prices, offers }: CatalogVersion) -> Self {
        let mut shared = std::mem::take(&mut prices.decks);
        let decks: Arc<[_]> = shared.iter_mut().map(decks::share_deck).collect();
        let stored = Stored { prices, offers, decks: decks.iter().map(|(own, _)| *own).collect() };
        let encoded = minicbor::to_vec(&stored).expect("writing to memory cannot fail").into();
        let prices = PriceList { decks: shared, ..stored.prices };
        Self { catalog: CatalogVersion { prices, offers: stored.offers }.into(), encoded, decks }
    }

    /// From its entry in `store`.
    pub(crate) fn load(store: &dyn Read, stored: &[u8]) -> Result<Self> {
        CatalogVersion::load(store, stored).map(Self::new)
    }
}

/// It travels with its decks.
impl Encode<()> for Prepared {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        _: &mut (),
    ) -> std::result::Result<(), encode::Error<W::Error>> {
        to.bytes(&minicbor::to_vec(&*self.catalog).map_err(encode::Error::message)?)?.ok()
    }
}

impl Decode<'_, ()> for Prepared {
    fn decode(from: &mut Decoder<'_>, _: &mut ()) -> std::result::Result<Self, decode::Error> {
        minicbor::decode(from.bytes()?).map(Self::new)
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
    /// The catalog that a server starts with is never refused.
    has_installed: bool,
}

struct Version {
    /// Read from the store when it is needed.
    catalog: Option<Arc<CatalogVersion>>,
    decks: Vec<Digest>,
    users: usize,
    last_used: Time,
    /// If it has not, no late usage can ask for it.
    has_priced: bool,
}

/// How long an old version without open sessions stays in memory. Far longer than a commit takes,
/// so that it is in the store by then.
const LINGER: Duration = Duration::from_secs(10);

impl Catalogs {
    pub(super) fn open(store: &dyn Read, now: Time) -> Result<Self> {
        let mut catalogs =
            Self { versions: BTreeMap::new(), latest_digest: None, has_installed: false };
        store.scan(Table::PriceLists, Range::default(), &mut |key, value| {
            let number =
                key.try_into().map_err(|_| StoreError("a price list has a damaged key".into()))?;
            let StoredDecks { decks } = store::decode(Table::PriceLists, key, value)?;
            let version =
                Version { catalog: None, decks, users: 0, last_used: now, has_priced: true };
            catalogs.versions.insert(u64::from_be_bytes(number), version);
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

    fn has_deck(&self, digest: &Digest) -> bool {
        self.versions.values().rev().any(|version| version.decks.contains(digest))
    }

    /// A catalog that equals the latest keeps that one's number.
    pub(super) fn install(
        &mut self,
        new: Prepared,
        change: Option<(String, Option<Registration>)>,
        batch: &mut Batch,
        now: Time,
    ) -> error::Result<u64> {
        let number = self.latest() + u64::from(self.latest_digest != Some(xxh3_128(&new.encoded)));
        let is_full = !self.has(number) && self.versions.len() >= limits::CATALOG_VERSIONS;
        if std::mem::replace(&mut self.has_installed, true) && is_full {
            return Err(LedgerError::Conflict(format!(
                "sessions may still need {} earlier versions of the catalog; try again when some have ended",
                limits::CATALOG_VERSIONS
            )));
        }
        match change {
            Some((service, Some(registration))) => {
                batch.put(Table::Registrations, service.as_bytes(), &registration)
            }
            Some((service, None)) => batch.delete(Table::Registrations, service.as_bytes()),
            None => {}
        }
        self.adopt(number, new, batch, now);
        Ok(number)
    }

    /// Takes a catalog under the number that it has, unless a later one is here.
    pub(super) fn adopt(&mut self, number: u64, new: Prepared, batch: &mut Batch, now: Time) {
        if number < self.latest() {
            return;
        }
        self.latest_digest = Some(xxh3_128(&new.encoded));
        for (digest, deck) in new.decks.iter().filter(|(digest, _)| !self.has_deck(digest)) {
            batch.put_encoded(Table::Shared, &decks::key(digest), deck);
        }
        let version = self.versions.entry(number).or_insert_with(|| {
            batch.put_encoded(Table::PriceLists, &number.to_be_bytes(), &new.encoded);
            let decks = new.decks.iter().map(|(digest, _)| *digest).collect();
            Version { catalog: None, decks, users: 0, last_used: now, has_priced: false }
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
        (version.last_used, version.has_priced) = (now, true);
        if version.catalog.is_none() {
            let stored =
                store.get(Table::PriceLists, &number.to_be_bytes())?.ok_or_else(missing)?;
            version.catalog = Some(CatalogVersion::load(store, &stored)?.into());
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
        let (latest, mut unused) = (self.latest(), Vec::new());
        self.versions.retain(|&number, version| {
            if number == latest || version.users > 0 || now < version.last_used + LINGER {
                return true;
            }
            version.catalog = None;
            let needed = version.has_priced && now < version.last_used + memory;
            if !needed {
                batch.delete(Table::PriceLists, &number.to_be_bytes());
                unused.append(&mut version.decks);
            }
            needed
        });
        for digest in unused.iter().filter(|digest| !self.has_deck(digest)) {
            batch.delete(Table::Shared, &decks::key(digest));
        }
    }
}
