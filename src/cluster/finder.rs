//! Finds partitions where no hint tells: by the directory, or by asking everywhere.

use std::collections::BTreeMap;
use std::sync::mpsc;

use super::{Cluster, down, read};
use crate::engine::{Partitions, Wake};
use crate::ledger::commands::{self, Command, Portable};
use crate::ledger::{Clue, Key, LedgerError, Rank, Result, keeper, pointer};
use crate::model::{Identity, Serial};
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

    /// Runs commands in several partitions at once, and gives the results in the same order.
    fn ask<A: Portable, T: Portable>(
        &self,
        all: impl Iterator<Item = Command<A, T>>,
    ) -> Vec<Result<T>> {
        let queue = |command: Command<A, T>| {
            let (replied, reply) = mpsc::channel();
            let then = Box::new(move |reply| {
                let _ = replied.send(reply);
                Wake::default()
            });
            self.queue(
                command.name,
                command.place(),
                commands::pack(&command.arguments).into(),
                then,
            );
            reply
        };
        let replies: Vec<_> = all.map(queue).collect();
        self.ring();
        let replies = replies.iter().map(|own| own.recv().unwrap_or(Err(LedgerError::Stopped)));
        replies.map(|reply| commands::unpack(&reply?)).collect()
    }

    /// The owners are asked before the tables, so that no checkpoint hides a key from both.
    pub(super) fn search(&self, clues: &[Clue]) -> (Vec<Option<u8>>, Result<()>) {
        let (mut keys, mut origins, mut needs_owners) = (Vec::new(), Vec::new(), false);
        for (place, own) in clues.iter().map(Clue::keys).enumerate() {
            needs_owners |= own.is_empty() || own.iter().any(|(table, _)| lags(*table));
            origins.extend((0..own.len()).map(|key| (place, (key == 0, Serial::default()))));
            keys.extend(own);
        }
        let (mut found, mut complete) = (vec![None; clues.len()], Ok(()));
        // Partition 0 also remembers requests that were refused for want of an account, so it is the last choice.
        let mut note = |(place, rank): (usize, Rank), partition: u8| {
            found
                .get_mut(place)
                .into_iter()
                .for_each(|own| *own = Some((rank, partition)).max(*own));
        };
        let owners = (0..self.count()).filter(|_| needs_owners);
        let replies = self.ask(owners.clone().map(|own| commands::ranks(own, clues.into())));
        for (partition, reply) in owners.zip(replies) {
            let ranks = reply.map_err(|error| complete = Err(error)).unwrap_or_default();
            let ranks = ranks.into_iter().enumerate().filter_map(|(at, own)| Some((at, own?)));
            ranks.for_each(|own| note(own, partition));
        }
        for shard in (0..self.rosters.len()).filter(|_| !keys.is_empty()) {
            let rows = self.find_on(shard, &keys).map_err(|error| complete = Err(error));
            rows.into_iter()
                .flatten()
                .for_each(|(key, partition, _)| note(origins[key], partition));
        }
        (found.into_iter().map(|own| Some(own?.1)).collect(), complete)
    }

    /// Says of each name whether the partition beside it may make it. A keeper that is down stops nobody.
    pub(super) fn reserve(&self, names: Vec<(Clue, u8)>) -> Vec<bool> {
        let (mut may, mut asked) =
            (vec![true; names.len()], BTreeMap::<u8, (Vec<_>, Vec<_>)>::new());
        for (place, name) in names.into_iter().enumerate() {
            asked.entry(keeper(&name.0, self.count())).or_default().extend([(place, name)]);
        }
        let all =
            asked.iter().map(|(keeper, (_, names))| commands::reserve(*keeper, names.clone()));
        for ((places, _), reply) in asked.values().zip(self.ask(all)) {
            places.iter().zip(reply.unwrap_or_default()).for_each(|(at, own)| may[*at] = own);
        }
        may
    }
}
