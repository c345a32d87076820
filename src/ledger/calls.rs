//! What is remembered of calls and bearers after their sessions, since accounting records can be
//! days late.

use std::time::Duration;

use super::base::Base;
use super::cache::{Cache, Pending};
use super::keys;
use crate::aggregator::{Call, Subscriber};
use crate::model::{AccountId, SessionId};
use crate::store::{Expiring, Result, Table};

const CALL_MEMORY: Duration = Duration::from_secs(2 * 86_400);
/// Runs of record numbers for one session. Past that the lowest is forgotten.
const RUNS: usize = 256;

type Key = Vec<u8>;

pub(super) struct Calls {
    /// By subscriber and charging identifier, or else Session-Id.
    calls: Cache<Key, Expiring<Call>>,
    /// By subscriber and Session-Id: the accounting records that have been taken.
    numbers: Cache<Key, Expiring<Vec<[u32; 2]>>>,
    /// From before an upgrade: the session that has charged a call.
    charged: Cache<Key, Expiring<SessionId>>,
}

fn for_days<T>(base: &Base, value: T) -> Expiring<T> {
    Expiring { until: base.now + CALL_MEMORY.max(base.policy.memory), value }
}

fn live<T>(cache: &mut Cache<Key, Expiring<T>>, base: &Base, key: &Key) -> Result<Option<T>>
where
    T: Clone + minicbor::Encode<()> + for<'b> minicbor::Decode<'b, ()>,
{
    Ok(cache.get(&*base.store, key)?.and_then(|known| known.at(base.now)))
}

/// Under what a session's call is remembered. `None` if nothing else could tell of it.
pub(super) fn key(
    subscriber: &Subscriber,
    charging_id: Option<&str>,
    offline: Option<&SessionId>,
) -> Option<Key> {
    let name = charging_id.map(str::as_bytes).or(offline.map(AsRef::as_ref))?;
    Some(keys::under(&subscriber.id(), name))
}

impl Calls {
    pub(super) fn new() -> Self {
        Self {
            calls: Cache::new(Table::Memory, keys::CALL, 0),
            numbers: Cache::new(Table::Memory, keys::RECORD_NUMBERS, 0),
            charged: Cache::new(Table::Memory, keys::CHARGED_CALL, 0),
        }
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 3] {
        [&mut self.calls, &mut self.numbers, &mut self.charged]
    }

    pub(super) fn load(&mut self, base: &Base, key: Option<&Key>) -> Result<Option<Call>> {
        key.map(|key| Ok(live(&mut self.calls, base, key)?.unwrap_or_default())).transpose()
    }

    pub(super) fn keep(&mut self, base: &Base, key: Option<Key>, call: Option<Call>) {
        if let Some((key, call)) = key.zip(call).filter(|(_, call)| *call != Call::default()) {
            self.calls.put(key, for_days(base, call));
        }
    }

    /// Whether another session than this has charged the call before an upgrade.
    pub(super) fn was_charged(
        &mut self,
        base: &Base,
        key: &Key,
        session: &SessionId,
    ) -> Result<bool> {
        Ok(live(&mut self.charged, base, key)?.is_some_and(|other| other != *session))
    }

    pub(super) fn has_record(
        &mut self,
        base: &Base,
        (subscriber, session): (&AccountId, &SessionId),
        number: u32,
    ) -> Result<bool> {
        let runs = live(&mut self.numbers, base, &keys::under(subscriber, session.as_ref()))?;
        Ok(runs.iter().flatten().any(|[first, last]| (first..=last).contains(&&number)))
    }

    pub(super) fn note_record(
        &mut self,
        base: &Base,
        (subscriber, session): (&AccountId, &SessionId),
        number: u32,
    ) -> Result<()> {
        let key = keys::under(subscriber, session.as_ref());
        let mut runs = live(&mut self.numbers, base, &key)?.unwrap_or_default();
        runs.push([number; 2]);
        runs.sort_unstable();
        runs.dedup_by(|next, run| {
            let joins = next[0] <= run[1].saturating_add(1);
            run[1] = if joins { run[1].max(next[1]) } else { run[1] };
            joins
        });
        runs.drain(..runs.len().saturating_sub(RUNS));
        self.numbers.put(key, for_days(base, runs));
        Ok(())
    }
}
