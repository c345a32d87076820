//! The versions of the catalog, each kept for as long as a session could need it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use xxhash_rust::xxh3::xxh3_128;

use crate::balance::Offers;
use crate::model::Time;
use crate::rating::PriceList;
use crate::store::{Batch, Range, Read, Result, StoreError, Table};

/// One version of the catalog.
#[derive(Default, Encode, Decode)]
pub(super) struct Edition {
    #[n(0)]
    pub(super) prices: PriceList,
    #[n(1)]
    pub(super) offers: Offers,
}

/// An edition with its encoding, which is done before the writer is asked to wait for it.
#[derive(Clone)]
pub(super) struct Prepared {
    edition: Arc<Edition>,
    encoded: Arc<[u8]>,
    digest: u128,
}

impl Prepared {
    pub(super) fn new(edition: Edition) -> Self {
        let encoded = minicbor::to_vec(&edition).expect("writing to memory cannot fail");
        Self { digest: xxh3_128(&encoded), edition: Arc::new(edition), encoded: encoded.into() }
    }

    pub(super) fn read(encoded: &[u8]) -> Result<Self> {
        let edition = Arc::new(crate::store::decode(Table::PriceLists, b"", encoded)?);
        Ok(Self { digest: xxh3_128(encoded), edition, encoded: encoded.into() })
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

pub(super) struct Editions {
    versions: BTreeMap<u64, Version>,
    latest_digest: Option<u128>,
}

struct Version {
    /// Read from the store when it is needed.
    edition: Option<Arc<Edition>>,
    open_sessions: usize,
    last_used: Time,
}

/// How long an old version without open sessions stays in memory. Far longer than a commit takes,
/// so that it is in the store by then.
const LINGER: Duration = Duration::from_secs(10);

impl Editions {
    pub(super) fn open(store: &dyn Read, now: Time) -> Result<Self> {
        let mut editions = Self { versions: BTreeMap::new(), latest_digest: None };
        store.scan(Table::PriceLists, Range::default(), &mut |key, value| {
            let number =
                key.try_into().map_err(|_| StoreError("a price list has a damaged key".into()))?;
            editions.versions.insert(
                u64::from_be_bytes(number),
                Version { edition: None, open_sessions: 0, last_used: now },
            );
            editions.latest_digest = Some(xxh3_128(value));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(editions)
    }

    pub(super) fn latest(&self) -> u64 {
        self.versions.last_key_value().map_or(0, |(number, _)| *number)
    }

    pub(super) fn has(&self, number: u64) -> bool {
        self.versions.contains_key(&number)
    }

    /// An edition that equals the latest keeps that one's number.
    pub(super) fn install(&mut self, new: Prepared, batch: &mut Batch, now: Time) -> u64 {
        let number = self.latest() + u64::from(self.latest_digest != Some(new.digest));
        self.adopt(number, new, batch, now);
        number
    }

    /// Takes an edition under the number that it has, unless a later one is here.
    pub(super) fn adopt(&mut self, number: u64, new: Prepared, batch: &mut Batch, now: Time) {
        if number < self.latest() {
            return;
        }
        self.latest_digest = Some(new.digest);
        let version = self.versions.entry(number).or_insert_with(|| {
            batch.put_encoded(Table::PriceLists, &number.to_be_bytes(), &new.encoded);
            Version { edition: None, open_sessions: 0, last_used: now }
        });
        (version.edition, version.last_used) = (Some(new.edition), now);
    }

    pub(super) fn get(&mut self, store: &dyn Read, number: u64, now: Time) -> Result<Arc<Edition>> {
        let missing = || StoreError(format!("version {number} of the catalog is missing"));
        let version = self.versions.get_mut(&number).ok_or_else(missing)?;
        version.last_used = now;
        if version.edition.is_none() {
            version.edition = store.load(Table::PriceLists, &number.to_be_bytes())?.map(Arc::new);
        }
        version.edition.clone().ok_or_else(missing)
    }

    pub(super) fn count_sessions(&mut self, number: u64, change: isize) {
        if let Some(version) = self.versions.get_mut(&number) {
            version.open_sessions = version.open_sessions.saturating_add_signed(change);
        }
    }

    /// Unloads the versions that no open session uses, and deletes those that not even late
    /// usage can ask for any more.
    pub(super) fn retire(&mut self, memory: Duration, batch: &mut Batch, now: Time) {
        let latest = self.latest();
        self.versions.retain(|&number, version| {
            if number == latest || version.open_sessions > 0 || now < version.last_used + LINGER {
                return true;
            }
            version.edition = None;
            let needed = now < version.last_used + memory;
            if !needed {
                batch.delete(Table::PriceLists, &number.to_be_bytes());
            }
            needed
        });
    }
}
