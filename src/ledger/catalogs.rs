//! The versions of the catalog, each kept for as long as a session could need it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use xxhash_rust::xxh3::xxh3_128;

use super::error::{self, LedgerError};
use super::keys;
use crate::balance::Offers;
use crate::model::{Digest, Shared, Time, limits};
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

/// A version in memory.
#[derive(Encode, Decode)]
struct Loaded {
    #[n(0)]
    prices: PriceList,
    #[n(1)]
    offers: Shared<Offers>,
}

/// A version as it is stored. Its decks and its offers are pieces, which a partition stores once
/// under their digests. One of an older release has them within.
#[derive(Encode, Decode)]
struct Stored {
    #[n(0)]
    prices: PriceList,
    #[n(1)]
    offers: Shared<Offers>,
    #[cbor(n(2), default)]
    decks: Vec<Digest>,
    #[n(3)]
    offers_apart: Option<Digest>,
}

/// Reads only the last fields of a [`Stored`].
#[derive(Decode)]
struct StoredPieces {
    #[cbor(n(2), default)]
    decks: Vec<Digest>,
    #[n(3)]
    offers_apart: Option<Digest>,
}

fn piece_key(digest: &Digest) -> Vec<u8> {
    [keys::CATALOG_PIECE, digest].concat()
}

fn piece<T>(store: &dyn Read, digest: Digest) -> Result<Shared<T>>
where
    T: for<'b> Decode<'b, ()> + Send + Sync + 'static,
{
    if let Some(known) = Shared::in_memory(digest) {
        return Ok(known);
    }
    let missing = || StoreError("a deck or the offers of the catalog are missing".into());
    store.load(Table::Shared, &piece_key(&digest))?.ok_or_else(missing)
}

impl Loaded {
    fn read(store: &dyn Read, stored: &[u8]) -> Result<Self> {
        let Stored { mut prices, offers, decks, offers_apart } =
            store::decode(Table::PriceLists, b"", stored)?;
        for digest in decks {
            prices.decks.push(piece(store, digest)?);
        }
        Ok(Self { prices, offers: offers_apart.map_or(Ok(offers), |own| piece(store, own))? })
    }
}

/// The number of a version, what a VU was worth in it, and the ids of its plans.
pub(crate) type Outline = (u64, Option<String>, Vec<String>);

pub(super) fn latest(store: &dyn Read) -> Result<Option<Outline>> {
    let mut latest = None;
    store.scan(
        Table::PriceLists,
        Range { backwards: true, ..Range::default() },
        &mut |key, value| {
            latest = key.try_into().ok().map(|key| (u64::from_be_bytes(key), value.to_vec()));
            Ok(ControlFlow::Break(()))
        },
    )?;
    let Some((number, stored)) = latest else { return Ok(None) };
    let Stored { prices, offers, offers_apart, .. } =
        store::decode(Table::PriceLists, b"", &stored)?;
    let offers = offers_apart.map_or(Ok(offers), |own| piece(store, own))?;
    Ok(Some((number, prices.currency, offers.plans.iter().map(|plan| plan.id.clone()).collect())))
}

/// A catalog with its encoding, which is done before the writer is asked to wait for it.
#[derive(Clone)]
pub(crate) struct Prepared {
    catalog: Arc<Loaded>,
    encoded: Arc<[u8]>,
    pieces: Arc<[(Digest, Vec<u8>)]>,
}

impl Prepared {
    pub(crate) fn new(CatalogVersion { prices, offers }: CatalogVersion) -> Self {
        Self::of(Loaded { prices, offers: offers.into() })
    }

    fn of(Loaded { mut prices, mut offers }: Loaded) -> Self {
        let mut decks = std::mem::take(&mut prices.decks);
        prices.share();
        let mut pieces: Vec<_> = decks.iter_mut().map(Shared::share).collect();
        let apart = offers.share();
        let stored = Stored {
            prices,
            offers: Shared::default(),
            decks: pieces.iter().map(|(digest, _)| *digest).collect(),
            offers_apart: Some(apart.0),
        };
        pieces.push(apart);
        let encoded = minicbor::to_vec(&stored).expect("writing to memory cannot fail").into();
        let prices = PriceList { decks, ..stored.prices };
        Self { catalog: Loaded { prices, offers }.into(), encoded, pieces: pieces.into() }
    }

    pub(crate) fn prices(&self) -> &PriceList {
        &self.catalog.prices
    }

    /// From its entry in `store`.
    pub(crate) fn load(store: &dyn Read, stored: &[u8]) -> Result<Self> {
        Loaded::read(store, stored).map(Self::of)
    }
}

/// It travels with its pieces.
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
        minicbor::decode(from.bytes()?).map(Self::of)
    }
}

/// What one command goes by: the prices of one version, and the offers of the latest.
pub(super) struct Pricing {
    pub(super) version: u64,
    own: Arc<Loaded>,
    latest: Arc<Loaded>,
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
    catalog: Option<Arc<Loaded>>,
    pieces: Vec<Digest>,
    /// The service whose tariff map made it. A restart forgets this.
    author: Option<String>,
    users: usize,
    last_used: Time,
    /// If it has not, no late usage can ask for it.
    has_priced: bool,
}

impl Version {
    fn new(pieces: Vec<Digest>, now: Time) -> Self {
        Self { catalog: None, pieces, author: None, users: 0, last_used: now, has_priced: false }
    }
}

/// How long an old version without open sessions stays in memory. Far longer than a commit takes,
/// so that it is in the store by then.
const LINGER: Duration = Duration::from_secs(10);

impl Catalogs {
    pub(super) fn open(store: &dyn Read, now: Time) -> Result<Self> {
        let mut catalogs =
            Self { versions: BTreeMap::new(), latest_digest: None, has_installed: false };
        let mut latest = None;
        store.scan(Table::PriceLists, Range::default(), &mut |key, value| {
            let number =
                key.try_into().map_err(|_| StoreError("a price list has a damaged key".into()))?;
            let StoredPieces { decks, offers_apart } =
                store::decode(Table::PriceLists, key, value)?;
            let pieces = decks.into_iter().chain(offers_apart).collect();
            let version = Version { has_priced: true, ..Version::new(pieces, now) };
            catalogs.versions.insert(u64::from_be_bytes(number), version);
            latest = Some((value.to_vec(), offers_apart.is_some()));
            Ok(ControlFlow::Continue(()))
        })?;
        catalogs.latest_digest = match latest {
            Some((stored, false)) => Some(xxh3_128(&Prepared::load(store, &stored)?.encoded)),
            other => other.map(|(stored, _)| xxh3_128(&stored)),
        };
        Ok(catalogs)
    }

    pub(super) fn latest(&self) -> u64 {
        self.versions.last_key_value().map_or(0, |(number, _)| *number)
    }

    pub(super) fn has(&self, number: u64) -> bool {
        self.versions.contains_key(&number)
    }

    pub(super) fn has_older(&self, number: u64) -> bool {
        self.versions.range(..number).next().is_some()
    }

    fn has_piece(&self, digest: &Digest) -> bool {
        self.versions.values().rev().any(|version| version.pieces.contains(digest))
    }

    /// Services leave room for the operator, and each for the others.
    fn check_room(&self, author: Option<&str>) -> error::Result<()> {
        let all = self.versions.len();
        let own = self.versions.values().filter(|known| known.author.as_deref() == author).count();
        let needed = match author {
            None if all >= limits::CATALOG_VERSIONS => {
                format!("{all} earlier versions of the catalog")
            }
            Some(_) if all >= limits::VERSIONS_FOR_MAPS => {
                format!("{all} earlier versions of the catalog")
            }
            Some(service) if own >= limits::VERSIONS_OF_ONE_MAP => {
                format!("{own} earlier tariff maps of {service:?}")
            }
            _ => return Ok(()),
        };
        Err(LedgerError::Conflict(format!(
            "sessions may still need {needed}; try again when some have ended"
        )))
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
        let author = change.as_ref().map(|(key, _)| Registration::service_of(key).to_owned());
        let is_new = !self.has(number);
        if std::mem::replace(&mut self.has_installed, true) && is_new {
            let map = change.as_ref().and_then(|(_, map)| map.as_ref());
            self.check_room(map.map(|map| map.service.as_str()))?;
        }
        match change {
            Some((key, Some(registration))) => {
                batch.put(Table::Registrations, key.as_bytes(), &registration)
            }
            Some((key, None)) => batch.delete(Table::Registrations, key.as_bytes()),
            None => {}
        }
        self.adopt(number, new, batch, now);
        if let Some(version) = self.versions.get_mut(&number).filter(|_| is_new) {
            version.author = author;
        }
        Ok(number)
    }

    /// Takes a catalog under the number that it has, unless a later one is here.
    pub(super) fn adopt(&mut self, number: u64, new: Prepared, batch: &mut Batch, now: Time) {
        if number < self.latest() {
            return;
        }
        self.latest_digest = Some(xxh3_128(&new.encoded));
        for (digest, piece) in new.pieces.iter().filter(|(digest, _)| !self.has_piece(digest)) {
            batch.put_encoded(Table::Shared, &piece_key(digest), piece);
        }
        let pieces: Vec<_> = new.pieces.iter().map(|(digest, _)| *digest).collect();
        let version = self.versions.entry(number).or_insert_with(|| Version::new(Vec::new(), now));
        // It is new, or an older release has stored it whole.
        if version.pieces != pieces {
            batch.put_encoded(Table::PriceLists, &number.to_be_bytes(), &new.encoded);
            version.pieces = pieces;
        }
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

    fn get(&mut self, store: &dyn Read, number: u64, now: Time) -> Result<Arc<Loaded>> {
        let missing = || StoreError(format!("version {number} of the catalog is missing"));
        let version = self.versions.get_mut(&number).ok_or_else(missing)?;
        (version.last_used, version.has_priced) = (now, true);
        if version.catalog.is_none() {
            let stored =
                store.get(Table::PriceLists, &number.to_be_bytes())?.ok_or_else(missing)?;
            version.catalog = Some(Loaded::read(store, &stored)?.into());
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
                unused.append(&mut version.pieces);
            }
            needed
        });
        for digest in unused.iter().filter(|digest| !self.has_piece(digest)) {
            batch.delete(Table::Shared, &piece_key(digest));
        }
    }
}
