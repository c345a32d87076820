//! The open sessions, by all that they are looked for. It is rebuilt from them at a start.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128};

use crate::aggregator::Session;
use crate::model::{AccountId, Origin, SessionId, Time};

/// Sessions in the order of some key.
struct By<K>(BTreeSet<(K, Option<SessionId>)>);

impl<K: Ord + Clone> By<K> {
    /// Moves a session from the key that it had to the one that it has.
    fn change(&mut self, id: &SessionId, old: Option<K>, new: Option<K>) {
        if old != new {
            old.map(|old| self.0.remove(&(old, Some(id.clone()))));
            new.map(|new| self.0.insert((new, Some(id.clone()))));
        }
    }

    fn from(&self, first: K) -> impl Iterator<Item = (&K, &SessionId)> + use<'_, K> {
        self.0.range((first, None)..).filter_map(|(key, id)| Some((key, id.as_ref()?)))
    }

    fn at(&self, wanted: K) -> impl Iterator<Item = &SessionId> + use<'_, K> {
        self.from(wanted.clone()).take_while(move |(key, _)| **key == wanted).map(|(_, id)| id)
    }
}

impl<K> Default for By<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

/// Under what an open session is listed. The default is for one that is not open.
#[derive(Default)]
pub(super) struct Listing {
    pub(super) version: Option<u64>,
    silent_since: Option<Time>,
    summons_due: Option<Time>,
    user: Option<Digest>,
    sponsor: Option<Digest>,
    group: Option<AccountId>,
    /// Its payer, if it is short.
    short: Option<AccountId>,
    client: Option<(u128, u32)>,
}

/// Stands for an account's id, and is compared without following a pointer.
type Digest = (u64, u64);

fn digest(account: &AccountId) -> Digest {
    (xxh3_64(account.as_ref()), xxh3_64_with_seed(account.as_ref(), 1))
}

fn host_digest(host: &str) -> u128 {
    xxh3_128(host.to_ascii_lowercase().as_bytes())
}

impl Listing {
    pub(super) fn of(session: &Session) -> Self {
        if !session.is_open() {
            return Self::default();
        }
        Self {
            version: Some(session.version),
            silent_since: Some(session.silent_since()),
            summons_due: session.summons.map(|summons| summons.due),
            user: session.account.as_ref().map(digest),
            sponsor: session.sponsor.as_ref().map(digest),
            group: session.group.clone(),
            short: session
                .sponsor
                .as_ref()
                .or(session.account.as_ref())
                .filter(|_| session.is_short())
                .cloned(),
            client: match &session.origin {
                Some(Origin::Diameter { host, state: Some(state), .. }) => {
                    Some((host_digest(host), *state))
                }
                _ => None,
            },
        }
    }
}

#[derive(Default)]
pub(super) struct Index {
    silence: By<Time>,
    summoned: By<Time>,
    accounts: By<Digest>,
    groups: By<AccountId>,
    short: By<AccountId>,
    clients: By<(u128, u32)>,
    /// How many each user has open.
    counts: FxHashMap<Digest, u32>,
}

impl Index {
    pub(super) fn change(&mut self, id: &SessionId, old: Listing, new: Listing) {
        if old.user != new.user {
            if let Some(Entry::Occupied(mut count)) = old.user.map(|user| self.counts.entry(user)) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
            new.user.into_iter().for_each(|user| *self.counts.entry(user).or_default() += 1);
        }
        self.silence.change(id, old.silent_since, new.silent_since);
        self.summoned.change(id, old.summons_due, new.summons_due);
        self.accounts.change(id, old.user, new.user);
        self.accounts.change(id, old.sponsor, new.sponsor);
        self.groups.change(id, old.group, new.group);
        self.short.change(id, old.short, new.short);
        self.clients.change(id, old.client, new.client);
    }

    pub(super) fn len(&self) -> usize {
        self.silence.0.len()
    }

    pub(super) fn count_of(&self, user: &AccountId) -> u32 {
        self.counts.get(&digest(user)).copied().unwrap_or(0)
    }

    pub(super) fn longest_silent(&self) -> Option<(Time, SessionId)> {
        self.silence.from(Time::default()).next().map(|(since, id)| (*since, id.clone()))
    }

    /// Those with a summons, the first that is due first.
    pub(super) fn summoned(&self) -> impl Iterator<Item = (&Time, &SessionId)> {
        self.summoned.from(Time::default())
    }

    /// Those that the account uses or pays for.
    pub(super) fn of_account(
        &self,
        account: &AccountId,
    ) -> impl Iterator<Item = &SessionId> + use<'_> {
        self.accounts.at(digest(account))
    }

    pub(super) fn of_group(&self, group: &AccountId) -> impl Iterator<Item = &SessionId> + use<'_> {
        self.groups.at(group.clone())
    }

    pub(super) fn short_of(&self, payer: &AccountId) -> impl Iterator<Item = &SessionId> + use<'_> {
        self.short.at(payer.clone())
    }

    /// Those that a client last spoke of with an Origin-State-Id from `first` up to `end`.
    pub(super) fn of_client(
        &self,
        host: &str,
        first: u32,
        end: u64,
    ) -> impl Iterator<Item = &SessionId> + use<'_> {
        let host = host_digest(host);
        self.clients
            .from((host, first))
            .take_while(move |((found, state), _)| *found == host && u64::from(*state) < end)
            .map(|(_, id)| id)
    }
}
