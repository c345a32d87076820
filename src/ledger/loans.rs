//! Accounts that one partition of a cluster lends to another.
//!
//! A command that needs a payer, a sponsor or a partner from another partition gives up, and waits
//! until that account is here. It then runs as in a single store, so no rule about money knows of
//! partitions. One loan serves all commands that wait for it.
//!
//! The home marks the account as lent before it sends it, and uses it no more. The borrower stores
//! what it has made of it in the batch of the charges, and sends that back until the home has it.
//! A home that waits asks the borrower to say when it is done, which also ends a loan that a crash
//! has made the borrower forget. `borrowing` decides who gets an account when.

use std::collections::BTreeMap;
use std::mem::{Discriminant, discriminant};

use hashlink::LruCache;
use rustc_hash::{FxHashMap, FxHashSet};

use super::news::News;
use super::waiters::Waiters;
use crate::balance::Account;
use crate::model::{AccountId, Serial};
use crate::store::StoreError;

/// Accounts that are known to be another partition's, and so are not looked for in the store.
const FOREIGN: usize = 10_000;

pub(super) struct Borrowed {
    pub(super) id: Serial,
    /// `None` if no partition has it.
    pub(super) account: Option<Box<Account>>,
    /// Since the last seal.
    pub(super) is_changed: bool,
    /// The last command that was waiting when it came. No later one may keep it here.
    pub(super) last_turn: u64,
}

pub(super) struct Loans {
    pub(super) borrowed: FxHashMap<AccountId, Borrowed>,
    pub(super) foreign: LruCache<AccountId, ()>,
    /// The account for lack of which the last command has given up.
    pub(super) missing: Option<AccountId>,
    pub(super) waiters: Waiters,
    /// The shared accounts that this batch has seen, with the partitions that have had them.
    shared: FxHashMap<AccountId, Vec<u8>>,
    /// For those partitions, and what of it need not be said twice.
    news: BTreeMap<u8, Vec<News>>,
    said: FxHashSet<(Discriminant<News>, AccountId)>,
}

impl Default for Loans {
    fn default() -> Self {
        let (borrowed, missing, waiters, shared, news, said) = Default::default();
        Self { borrowed, foreign: LruCache::new(FOREIGN), missing, waiters, shared, news, said }
    }
}

impl Loans {
    /// The error with which a command gives up. Whoever runs it finds the account in `missing`.
    pub(super) fn lack(&mut self, id: &AccountId) -> StoreError {
        self.missing = Some(id.clone());
        StoreError(format!("the account {:?} is in another partition", id.to_string()))
    }

    pub(super) fn see(&mut self, account: &Account) {
        if let Some(sharing) = &account.sharing {
            self.shared.entry(account.id.clone()).or_default().clone_from(&sharing.partitions);
        }
    }

    /// Notes news for the other partitions that may have sessions which its account pays for.
    pub(super) fn pass_on(&mut self, news: &News) {
        let Some((id, partitions)) = news.payer().and_then(|id| self.shared.get_key_value(id))
        else {
            return;
        };
        let is_frequent = matches!(news, News::Freed { .. } | News::Short { .. });
        if !is_frequent || self.said.insert((discriminant(news), id.clone())) {
            partitions.iter().for_each(|own| self.news.entry(*own).or_default().push(news.clone()));
        }
    }

    pub(super) fn take_news(&mut self) -> BTreeMap<u8, Vec<News>> {
        self.shared.clear();
        self.said.clear();
        std::mem::take(&mut self.news)
    }
}
