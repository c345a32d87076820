//! Decks by their digests. Each is stored once for a partition and held once in the process,
//! however many versions of the catalog have it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use xxhash_rust::xxh3::xxh3_128;

use super::keys;
use crate::rating::Deck;
use crate::store::{Read, Result, StoreError, Table};

pub(super) type Digest = [u8; 16];

fn in_memory() -> MutexGuard<'static, BTreeMap<Digest, Weak<Deck>>> {
    static DECKS: Mutex<BTreeMap<Digest, Weak<Deck>>> = Mutex::new(BTreeMap::new());
    DECKS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn key(digest: &Digest) -> Vec<u8> {
    [keys::DECK, digest].concat()
}

fn hold_once(digest: Digest, deck: &mut Arc<Deck>) {
    let mut all = in_memory();
    all.retain(|_, known| known.strong_count() > 0);
    match all.get(&digest).and_then(Weak::upgrade) {
        Some(known) => *deck = known,
        None => drop(all.insert(digest, Arc::downgrade(deck))),
    }
}

/// Puts an equal deck in its place, if one is in memory. Gives its digest and its stored form.
pub(crate) fn share_deck(deck: &mut Arc<Deck>) -> ([u8; 16], Vec<u8>) {
    let encoded = minicbor::to_vec(&**deck).expect("writing to memory cannot fail");
    let digest = xxh3_128(&encoded).to_be_bytes();
    hold_once(digest, deck);
    (digest, encoded)
}

pub(super) fn load(store: &dyn Read, digest: &Digest) -> Result<Arc<Deck>> {
    if let Some(known) = in_memory().get(digest).and_then(Weak::upgrade) {
        return Ok(known);
    }
    let missing = || StoreError("a deck of the catalog is missing".into());
    let mut deck = Arc::new(store.load(Table::Shared, &key(digest))?.ok_or_else(missing)?);
    hold_once(*digest, &mut deck);
    Ok(deck)
}
