//! The versions of the price list, each kept for as long as a session could need it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_128;

use crate::model::Time;
use crate::rating::PriceList;
use crate::store::{Batch, Range, Read, Result, StoreError, Table};

/// A price list with its encoding, which is done before the writer is asked to wait for it.
pub(super) struct Prepared {
    prices: PriceList,
    encoded: Vec<u8>,
    digest: u128,
}

impl Prepared {
    pub(super) fn new(prices: PriceList) -> Self {
        let encoded = minicbor::to_vec(&prices).expect("writing to memory cannot fail");
        Self { digest: xxh3_128(&encoded), prices, encoded }
    }
}

pub(super) struct PriceLists {
    versions: BTreeMap<u64, Version>,
    latest_digest: Option<u128>,
}

struct Version {
    /// Read from the store when it is needed.
    prices: Option<Arc<PriceList>>,
    open_sessions: usize,
    last_used: Time,
}

/// How long an old version without open sessions stays in memory. Far longer than a commit takes,
/// so that it is in the store by then.
const LINGER: Duration = Duration::from_secs(10);

impl PriceLists {
    pub(super) fn open(store: &dyn Read, now: Time) -> Result<Self> {
        let mut lists = Self { versions: BTreeMap::new(), latest_digest: None };
        store.scan(Table::PriceLists, Range::default(), &mut |key, value| {
            let number =
                key.try_into().map_err(|_| StoreError("a price list has a damaged key".into()))?;
            lists.versions.insert(
                u64::from_be_bytes(number),
                Version { prices: None, open_sessions: 0, last_used: now },
            );
            lists.latest_digest = Some(xxh3_128(value));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(lists)
    }

    pub(super) fn latest(&self) -> u64 {
        self.versions.last_key_value().map_or(0, |(number, _)| *number)
    }

    pub(super) fn has(&self, number: u64) -> bool {
        self.versions.contains_key(&number)
    }

    /// A list that equals the latest keeps that one's number.
    pub(super) fn install(&mut self, new: Prepared, batch: &mut Batch, now: Time) -> u64 {
        let mut number = self.latest();
        if self.latest_digest.replace(new.digest) != Some(new.digest) {
            number += 1;
            batch.put_encoded(Table::PriceLists, &number.to_be_bytes(), &new.encoded);
        }
        let version = self.versions.entry(number).or_insert(Version {
            prices: None,
            open_sessions: 0,
            last_used: now,
        });
        version.prices.get_or_insert_with(|| Arc::new(new.prices));
        version.last_used = now;
        number
    }

    pub(super) fn get(
        &mut self,
        store: &dyn Read,
        number: u64,
        now: Time,
    ) -> Result<Arc<PriceList>> {
        let missing = || StoreError(format!("version {number} of the catalog is missing"));
        let version = self.versions.get_mut(&number).ok_or_else(missing)?;
        version.last_used = now;
        if version.prices.is_none() {
            version.prices = store.load(Table::PriceLists, &number.to_be_bytes())?.map(Arc::new);
        }
        version.prices.clone().ok_or_else(missing)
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
            version.prices = None;
            let needed = now < version.last_used + memory;
            if !needed {
                batch.delete(Table::PriceLists, &number.to_be_bytes());
            }
            needed
        });
    }
}
