//! Limits the wrong passwords that are tried for one account.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use hashlink::LruCache;

use crate::model::{AccountId, SessionId};

/// So many at once, and then one in each such time.
const RATION: (u32, Duration) = (10, Duration::from_secs(10));
const ACCOUNTS: usize = 100_000;

/// For each account: when its ration is whole again, and its latest wrong login.
pub(super) struct Guesses(Mutex<LruCache<AccountId, (Instant, SessionId)>>);

impl Guesses {
    pub(super) fn new() -> Self {
        Self(LruCache::new(ACCOUNTS).into())
    }

    pub(super) fn are_used_up(&self, account: &AccountId) -> bool {
        let all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.peek(account)
            .is_some_and(|(whole, _)| *whole > Instant::now() + RATION.1 * (RATION.0 - 1))
    }

    /// A packet that is sent again is no new guess.
    pub(super) fn note(&self, account: &AccountId, login: &SessionId) {
        let (mut all, now) =
            (self.0.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        let whole = match all.peek(account) {
            Some((_, latest)) if latest == login => return,
            known => known.map_or(now, |(whole, _)| now.max(*whole)),
        };
        all.insert(account.clone(), (whole + RATION.1, login.clone()));
    }
}
