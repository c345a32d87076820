//! Finds partitions where no hint tells: by the directory, or by asking everywhere.

use std::sync::mpsc;

use super::{Cluster, down, read};
use crate::engine::{Partitions, Wake};
use crate::ledger::{Clue, Key, LedgerError, Result, commands, pointer};
use crate::model::Identity;
use crate::store::postgres::lags;

type Found = (usize, u8, Option<u8>);

impl Cluster {
    fn find_on(&self, shard: usize, keys: &[Key]) -> Result<Vec<Found>> {
        let is_up = read(&self.rosters[shard]).is_some();
        is_up.then(|| self.shards.all[shard].locate(keys).ok()).flatten().ok_or_else(|| down(shard))
    }

    /// What the directory says of each identity. Each is asked of one shard, and is an error if
    /// that is down.
    pub(super) fn look_up(&self, identities: &[&Identity]) -> Vec<Result<Option<u8>>> {
        let (mut found, mut asked) =
            (vec![Ok(None); identities.len()], vec![Vec::new(); self.rosters.len()]);
        for (place, identity) in identities.iter().enumerate() {
            let (keeper, key) = pointer(identity, self.count());
            asked[self.shards.shard_of(keeper)].push((place, key));
        }
        for (shard, own) in asked.into_iter().enumerate().filter(|(_, own)| !own.is_empty()) {
            let (places, keys): (Vec<usize>, Vec<_>) = own.into_iter().unzip();
            match self.find_on(shard, &keys) {
                Ok(rows) => rows.into_iter().for_each(|(at, _, to)| found[places[at]] = Ok(to)),
                Err(error) => places.into_iter().for_each(|at| found[at] = Err(error.clone())),
            }
        }
        found
    }

    /// The owners are asked before the tables, so that no checkpoint hides a key from both.
    pub(super) fn search(&self, clues: &[Clue]) -> (Vec<Option<u8>>, Result<()>) {
        let of_clues: Vec<_> = clues.iter().map(Clue::keys).collect();
        let keys = of_clues.concat();
        let (mut found, mut complete) = (vec![None; keys.len()], Ok(()));
        // Partition 0 also remembers requests that were refused for want of an account.
        let mut note = |place: usize, partition| {
            found
                .get_mut(place)
                .into_iter()
                .for_each(|own: &mut Option<u8>| *own = Some(partition).max(*own));
        };
        let (replied, replies) = mpsc::channel();
        for partition in (0..self.count()).filter(|_| keys.iter().any(|(table, _)| lags(*table))) {
            let (command, replied) =
                (commands::has_lately(partition, clues.into()), replied.clone());
            let then = Box::new(move |reply| {
                let _ = replied.send((partition, reply));
                Wake::default()
            });
            self.queue(command.name, command.place(), commands::pack(&command.arguments), then);
        }
        drop(replied);
        self.ring();
        for (partition, reply) in replies {
            match reply.and_then(|own: Vec<u8>| commands::unpack::<Vec<usize>>(&own)) {
                Ok(places) => places.into_iter().for_each(|place| note(place, partition)),
                Err(error) => complete = Err::<(), LedgerError>(error),
            }
        }
        for shard in (0..self.rosters.len()).filter(|_| !keys.is_empty()) {
            match self.find_on(shard, &keys) {
                Ok(rows) => {
                    rows.into_iter().for_each(|(place, partition, _)| note(place, partition))
                }
                Err(error) => complete = Err(error),
            }
        }
        let mut found = found.into_iter();
        let first = |keys: &Vec<Key>| found.by_ref().take(keys.len()).fold(None, Option::or);
        (of_clues.iter().map(first).collect(), complete)
    }
}
