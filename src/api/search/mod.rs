//! Finding accounts by a part of an id, a name or an identity.

mod index;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use self::index::Index;
use crate::balance::Account;
use crate::engine::Engine;
use crate::host::priority;
use crate::ledger::{self, LISTED_FOR, LedgerError, Listing, Page, Reader};
use crate::model::{AccountId, Identity, Sought};

/// How often the index catches up by itself, so that no search has much to read.
const FOLLOW_EVERY: Duration = Duration::from_secs(2);

struct Followed {
    index: Index,
    /// The last change of each partition that it has.
    keys: Vec<Vec<u8>>,
    at: Instant,
}

pub(crate) struct Search {
    partitions: u8,
    followed: Mutex<Option<Followed>>,
}

/// Which accounts are wanted. It has a text or a reseller.
#[derive(Clone)]
pub(super) struct Wanted {
    pub(super) sought: Option<Sought>,
    /// What the text is as a whole. The index has only the ends of a range.
    pub(super) number: Option<Identity>,
    pub(super) reseller: Option<Box<str>>,
}

impl Search {
    pub(crate) fn new(engine: &Engine) -> Arc<Self> {
        Arc::new(Self { partitions: engine.partitions(), followed: Mutex::default() })
    }

    /// The index, with all that is committed.
    fn current(&self, reader: &Reader) -> ledger::Result<MutexGuard<'_, Option<Followed>>> {
        let (mut followed, began) =
            (self.followed.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        followed.take_if(|own| own.index.is_worn() || own.at.elapsed() > LISTED_FOR / 2);
        let own = match &mut *followed {
            Some(own) => own,
            none => {
                let keys = (0..self.partitions)
                    .map(|own| Listing::last(reader.source(), own))
                    .collect::<Result<_, _>>()?;
                let mut index = Index::default();
                Listing::of_all(reader.source(), |own| reader.go_on().map(|()| index.add(own)))?;
                none.insert(Followed { index, keys, at: began })
            }
        };
        for (partition, key) in (0..).zip(&mut own.keys) {
            Listing::follow(reader.source(), partition, key, |listing| own.index.add(listing))?;
        }
        own.at = began;
        Ok(followed)
    }

    pub(crate) async fn keep_following(self: Arc<Self>, engine: Engine) {
        loop {
            let (search, reader, (done, result)) =
                (self.clone(), engine.reader(), tokio::sync::oneshot::channel());
            // A thread of the pool would keep its low priority.
            let _ = std::thread::Builder::new().name("search".into()).spawn(move || {
                priority::lower();
                let outcome = search.current(&reader).map(drop);
                drop(reader);
                done.send(outcome)
            });
            if let Ok(Err(error)) = result.await {
                tracing::debug!(%error, "the index of accounts lags");
            }
            tokio::time::sleep(FOLLOW_EVERY).await;
        }
    }

    /// A page in the order of their ids.
    pub(super) fn find(
        &self,
        reader: &Reader,
        wanted: &Wanted,
        after: Option<Vec<u8>>,
        limit: usize,
    ) -> ledger::Result<Page<Account>> {
        let (Wanted { sought, number, reseller }, mut after) = (wanted, after.unwrap_or_default());
        let holder = number
            .as_ref()
            .map(|own| reader.account_of(own))
            .transpose()?
            .flatten()
            .map(|own| own.id);
        let mut items = Vec::new();
        loop {
            let most = limit + 1 - items.len();
            let found =
                |own: &Followed| own.index.find(sought.as_ref(), reseller.as_deref(), &after, most);
            let mut ids: BTreeSet<_> =
                self.current(reader)?.as_ref().map(found).unwrap_or_default();
            let is_last = ids.len() < most;
            let is_in_turn =
                |id: &Vec<u8>| *id > after && (is_last || ids.last().is_some_and(|last| id < last));
            let also = holder.iter().map(|own| own.as_ref().to_vec()).find(is_in_turn);
            ids.extend(also);
            for id in ids {
                let account =
                    match reader.account(&AccountId::stored(&String::from_utf8_lossy(&id))) {
                        Err(LedgerError::NoAccount(_)) => None,
                        account => Some(account?),
                    };
                let fits = |own: &Account| {
                    let text = || format!("{} {}", own.id, Listing::of(&own.id, &own.profile).text);
                    holder.as_ref() == Some(&own.id)
                        || sought.as_ref().is_none_or(|sought| sought.is_in(&text()))
                };
                if let Some(account) = account.filter(fits)
                    && (reseller.is_none() || reader.lists().reseller_of(&account)? == *reseller)
                {
                    items.push(account);
                }
                after = id;
            }
            if is_last || items.len() > limit {
                let next = items.get(limit).map(|_| hex::encode(&items[limit - 1].id));
                items.truncate(limit);
                return Ok(Page { items, next });
            }
        }
    }
}
