//! Which shard has each partition.

use std::sync::atomic::{AtomicU8, Ordering};

use crate::store::{Result, StoreError};

/// A partition only ever moves to a later shard, so news can come from anywhere and in any order.
pub(super) struct Homes {
    of_partitions: Vec<AtomicU8>,
    /// How many the configuration names.
    shards: usize,
}

impl Homes {
    pub(super) fn new(partitions: u8, shards: usize) -> Self {
        Self { of_partitions: (0..partitions).map(|_| AtomicU8::new(0)).collect(), shards }
    }

    pub(super) fn of(&self, partition: u8) -> usize {
        let home = self.of_partitions.get(usize::from(partition));
        home.map_or(0, |home| home.load(Ordering::Relaxed).into())
    }

    pub(super) fn learn(&self, news: impl IntoIterator<Item = (i16, i16)>) -> Result<()> {
        for (partition, shard) in news {
            let known = u8::try_from(shard).ok().filter(|own| usize::from(*own) < self.shards);
            let shard = known.ok_or_else(|| {
                StoreError(format!(
                    "partition {partition} is on shard {}, but cluster.postgres names only {}; add the missing URL",
                    shard + 1,
                    self.shards
                ))
            })?;
            let home = usize::try_from(partition).ok().and_then(|own| self.of_partitions.get(own));
            home.into_iter().for_each(|home| _ = home.fetch_max(shard, Ordering::Relaxed));
        }
        Ok(())
    }

    fn all(&self) -> impl Iterator<Item = (u8, usize)> {
        (0..).zip(&self.of_partitions).map(|(partition, _)| (partition, self.of(partition)))
    }

    /// The partitions that are on a shard, or those that are not.
    pub(super) fn on(&self, shard: usize, is_there: bool) -> Vec<i16> {
        let own = self.all().filter(|(_, home)| (*home == shard) == is_there);
        own.map(|(partition, _)| partition.into()).collect()
    }

    /// The one partition that should move now, and where to. Partition 0 never does.
    pub(super) fn next_move(&self) -> Option<(u8, usize)> {
        let load = |shard: &usize| self.on(*shard, true).len();
        let to = (0..self.shards).min_by_key(load)?;
        let from = (0..to).max_by_key(load).filter(|from| load(from) > load(&to) + 1)?;
        let (partition, _) = self.all().filter(|(_, home)| *home == from).last()?;
        Some((partition, to))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_move_to_new_shards_until_the_shares_are_even() {
        let (homes, mut moves) = (Homes::new(16, 5), 0);
        homes.learn((0..16).map(|partition| (partition, partition % 2))).unwrap();
        while let Some((partition, to)) = homes.next_move() {
            homes.learn([(partition.into(), to.try_into().unwrap())]).unwrap();
            moves += 1;
        }
        let loads = [0, 1, 2, 3, 4].map(|shard| homes.on(shard, true).len());
        assert_eq!((moves, loads, homes.of(0)), (9, [4, 3, 3, 3, 3], 0));
        assert!(homes.learn([(3, 5)]).unwrap_err().0.contains("names only 5"));
    }
}
