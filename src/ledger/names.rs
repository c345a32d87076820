//! Keeps two partitions from making the same composite, token call or idempotency key at once.
//!
//! A name that a search has not found is reserved at the partition that it spreads to. That need
//! last only until its command has reached the maker, where the next search finds it.

use std::time::Duration;

use hashlink::LinkedHashMap;

use super::keys;
use super::place::Clue;
use crate::model::Time;

/// How long a name stays reserved.
pub(crate) const RESERVED_FOR: Duration = Duration::from_secs(1);
/// More than a partition can be asked for in that time.
const MOST: usize = 1 << 16;

/// The partition where a name is reserved.
pub(crate) fn keeper(name: &Clue, partitions: u8) -> u8 {
    name.keys().first().map_or(0, |(_, key)| keys::spread(key, partitions))
}

/// Each with its maker and until when, the oldest first.
#[derive(Default)]
pub(super) struct Names(LinkedHashMap<Clue, (u8, Time)>);

impl Names {
    pub(super) fn reserve(&mut self, name: Clue, maker: u8, now: Time) -> bool {
        while self.0.front().is_some_and(|(_, (_, until))| *until <= now || self.0.len() >= MOST) {
            self.0.pop_front();
        }
        let is_free = self.0.get(&name).is_none_or(|(other, _)| *other == maker);
        if is_free {
            self.0.insert(name, (maker, now + RESERVED_FOR));
        }
        is_free
    }
}
