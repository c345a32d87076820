//! The open sessions, by all that they are looked for. It is rebuilt from them at a start.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash};
use std::ops::Bound::{Excluded, Unbounded};

use rustc_hash::{FxBuildHasher, FxHashMap};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_128;

use crate::aggregator::{Session, Subscriber};
use crate::model::{AccountId, Origin, SessionId, Time};

/// Sessions in the order of some key.
struct By<K>(BTreeSet<(K, Option<SessionId>)>);

impl<K: Ord + Clone> By<K> {
    /// Moves a session from the keys that it had to those that it has.
    fn change<Keys: PartialEq + IntoIterator<Item = K>>(
        &mut self,
        id: &SessionId,
        old: Keys,
        new: Keys,
    ) {
        if old != new {
            old.into_iter().for_each(|old| _ = self.0.remove(&(old, Some(id.clone()))));
            self.0.extend(new.into_iter().map(|new| (new, Some(id.clone()))));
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
    demand: Option<Due>,
    /// When the server reports on it, if that keeps its time.
    report: Option<Time>,
    /// When the server ends it, if it is a NAS's.
    cut: Option<Time>,
    subscriber: Option<Digest>,
    marks: Marks,
    /// The other accounts that it draws on, and of all those the ones that it is short of.
    payers: Vec<Digest>,
    short: Vec<Digest>,
    group: Option<AccountId>,
    /// With its Origin-State-Id or, for a NAS, the second in which it was opened.
    client: Option<(u128, u32)>,
    /// For a login whose accounting has not begun: its user and address, and a number that falls with time.
    login: Option<(u128, u32)>,
}

/// A pending demand: when it is to be sent, a digest of its client's name, and when it was made.
type Due = (Time, u128, Time);

fn by_client((due, client, issued): Due) -> (u128, Time, Time) {
    (client, due, issued)
}

/// Stands for an account's id, and is compared without following a pointer.
type Digest = (u64, u64);

fn digest(account: &AccountId) -> Digest {
    let [a, b, c, d, e, f, g, h, rest @ ..] = xxh3_128(account.as_ref()).to_le_bytes();
    (u64::from_le_bytes([a, b, c, d, e, f, g, h]), u64::from_le_bytes(rest))
}

/// A Bloom filter of the services and rating groups that a subscriber's session may have charged,
/// so that a refund need not read the others. It is empty for an account that only pays.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Marks(u64);

impl Marks {
    /// What every session has for its subscriber.
    pub(super) const OWN: Self = Self(1);

    /// For a service's id or a rating group.
    pub(super) fn of(name: impl Hash) -> Self {
        let hash = FxBuildHasher.hash_one(name);
        Self(1 | 2 << (hash % 63) | 2 << (hash / 63 % 63))
    }

    fn of_session(session: &Session) -> Self {
        // A roamer's home has yet to make charges of its lines.
        if session.version.is_none() {
            return Self(u64::MAX);
        }
        let purposes = (session.lines.iter().map(|line| &line.purpose))
            .chain(session.charges().map(|charge| &charge.purpose));
        let groups =
            (session.rating_groups()).chain(session.charges().map(|charge| charge.rating_group));
        let all = (purposes.map(|purpose| Self::of(&*purpose.service.id)))
            .chain(groups.flatten().map(Self::of));
        Self(all.fold(Self::OWN.0, |all, own| all | own.0))
    }
}

fn host_digest(host: &str) -> u128 {
    let mut lower = SmallVec::<[u8; 64]>::from_slice(host.as_bytes());
    lower.make_ascii_lowercase();
    xxh3_128(&lower)
}

impl Listing {
    pub(super) fn of(session: &Session) -> Self {
        if !session.is_open() {
            return Self::default();
        }
        let id = session.subscriber.as_ref().map(Subscriber::id);
        let (mut payers, mut short) = (Vec::new(), Vec::new());
        payers.extend(
            session
                .subscriber
                .iter()
                .filter(|own| own.roamer().is_some())
                .map(|own| digest(&own.account())),
        );
        for line in session.current_lines() {
            let payer = line.source.payer();
            payers.extend((Some(payer) != id.as_ref()).then(|| digest(payer)));
            short.extend(session.awaits_funds(line).then(|| digest(payer)));
            for own in &line.wholesale {
                payers.push(digest(own.source.payer()));
                short.extend(
                    (own.short && session.awaits_funds(line)).then(|| digest(own.source.payer())),
                );
            }
        }
        let nas = session.client.origin.as_ref().and_then(Origin::nas).zip(session.tracking());
        let nas = nas.map(|(nas, own)| (nas, u32::try_from(own.opened.seconds()).unwrap_or(0)));
        Self {
            login: (nas.filter(|_| session.awaits_accounting()))
                .map(|(nas, opened)| (host_digest(&nas.user_at_address()), !opened)),
            version: session.version,
            silent_since: Some(session.silent_since()),
            report: session.report_due(),
            cut: session.tracking().and_then(|own| own.due),
            demand: session.demands.pending.filter(|own| !session.is_timed_for(own.demand)).map(
                |pending| {
                    let client = match &session.client.origin {
                        Some(Origin::Diameter { host, .. }) => host_digest(host),
                        Some(Origin::Service(service)) => xxh3_128(service.as_bytes()),
                        Some(Origin::Nas(nas)) => host_digest(&nas.client()),
                        None => 0,
                    };
                    (pending.due, client, pending.issued)
                },
            ),
            subscriber: id.as_ref().map(digest),
            marks: Marks::of_session(session),
            group: session.group.clone(),
            client: match &session.client.origin {
                Some(Origin::Diameter { host, state: Some(state), .. }) => {
                    Some((host_digest(host), *state))
                }
                _ => nas.map(|(nas, opened)| (host_digest(&nas.client()), opened)),
            },
            payers,
            short,
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.silent_since.is_some()
    }
}

#[derive(Default)]
pub(super) struct Index {
    silence: By<Time>,
    reports: By<Time>,
    cuts: By<Time>,
    /// A demand moves from the first to the second when it is due.
    demands: By<Due>,
    due: By<(u128, Time, Time)>,
    accounts: BTreeMap<(Digest, Option<SessionId>), Marks>,
    groups: By<AccountId>,
    short: By<Digest>,
    clients: By<(u128, u32)>,
    logins: By<(u128, u32)>,
    /// How many each subscriber has open.
    counts: FxHashMap<Digest, u32>,
}

impl Index {
    pub(super) fn change(&mut self, id: &SessionId, old: Listing, new: Listing) {
        if old.subscriber != new.subscriber {
            if let Some(Entry::Occupied(mut count)) =
                old.subscriber.map(|user| self.counts.entry(user))
            {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
            new.subscriber.into_iter().for_each(|user| *self.counts.entry(user).or_default() += 1);
        }
        self.silence.change(id, old.silent_since, new.silent_since);
        self.reports.change(id, old.report, new.report);
        self.cuts.change(id, old.cut, new.cut);
        if old.demand != new.demand {
            self.due.change(id, old.demand.map(by_client), None);
            self.demands.change(id, old.demand, new.demand);
        }
        if (old.subscriber, old.marks, &old.payers) != (new.subscriber, new.marks, &new.payers) {
            for account in old.payers.into_iter().chain(old.subscriber) {
                self.accounts.remove(&(account, Some(id.clone())));
            }
            let payers = new.payers.into_iter().map(|payer| (payer, Marks::default()));
            let all = payers.chain(new.subscriber.map(|own| (own, new.marks)));
            self.accounts.extend(all.map(|(account, marks)| ((account, Some(id.clone())), marks)));
        }
        self.groups.change(id, old.group, new.group);
        self.short.change(id, old.short, new.short);
        self.clients.change(id, old.client, new.client);
        self.logins.change(id, old.login, new.login);
    }

    pub(super) fn len(&self) -> usize {
        self.silence.0.len()
    }

    pub(super) fn count_of(&self, user: &AccountId) -> u32 {
        self.counts.get(&digest(user)).copied().unwrap_or(0)
    }

    /// With the time since when each has been silent, the longest first.
    pub(super) fn silent(&self) -> impl Iterator<Item = (&Time, &SessionId)> {
        self.silence.from(Time::default())
    }

    /// The timed ones that the server is to report on.
    pub(super) fn reports_due(&self, now: Time) -> impl Iterator<Item = &SessionId> {
        self.reports
            .from(Time::default())
            .take_while(move |(due, _)| **due <= now)
            .map(|(_, id)| id)
    }

    /// Those of a NAS that the server is to end.
    pub(super) fn cuts_due(&self, now: Time) -> impl Iterator<Item = &SessionId> {
        self.cuts.from(Time::default()).take_while(move |(due, _)| **due <= now).map(|(_, id)| id)
    }

    /// Those with a demand that is not due yet.
    pub(super) fn demanded_later(&self) -> impl Iterator<Item = &SessionId> {
        self.demands.from(Due::default()).map(|(_, id)| id)
    }

    /// Notes up to `most` demands as due.
    pub(super) fn find_due(&mut self, now: Time, most: usize) {
        for _ in 0..most {
            if self.demands.0.first().is_none_or(|((due, ..), _)| *due > now) {
                break;
            }
            self.due.0.extend(self.demands.0.pop_first().map(|(due, id)| (by_client(due), id)));
        }
    }

    /// The next client for which a demand is due, from `first` on.
    pub(super) fn client_with_due(&self, first: u128) -> Option<u128> {
        self.due.from((first, Time::default(), Time::default())).next().map(|((own, ..), _)| *own)
    }

    /// A client's due demands, the oldest first, each with when it was made.
    pub(super) fn due_for(&self, client: u128) -> impl Iterator<Item = (&SessionId, Time)> {
        let all = self.due.from((client, Time::default(), Time::default()));
        all.take_while(move |((own, ..), _)| *own == client).map(|((.., issued), id)| (id, *issued))
    }

    /// Those that the account uses or pays for, whose ids come after this one.
    pub(super) fn of_account_after(
        &self,
        account: &AccountId,
        after: Option<SessionId>,
    ) -> impl Iterator<Item = &SessionId> + use<'_> {
        let account = digest(account);
        self.marked_after(account, after).map(|(id, _)| id)
    }

    fn marked_after(
        &self,
        account: Digest,
        after: Option<SessionId>,
    ) -> impl Iterator<Item = (&SessionId, Marks)> {
        let later = self.accounts.range((Excluded((account, after)), Unbounded));
        let own = later.take_while(move |((own, _), _)| *own == account);
        own.filter_map(|((_, id), marks)| Some((id.as_ref()?, *marks)))
    }

    /// The subscriber's own that may have any of what is `wanted`.
    pub(super) fn of_subscriber<'a>(
        &'a self,
        subscriber: &AccountId,
        wanted: &'a [Marks],
    ) -> impl Iterator<Item = &'a SessionId> + use<'a> {
        let fits = |marks: Marks| wanted.iter().any(|own| marks.0 & own.0 == own.0);
        self.marked_after(digest(subscriber), None)
            .filter(move |(_, marks)| fits(*marks))
            .map(|(id, _)| id)
    }

    /// Those that the account uses or pays for.
    pub(super) fn of_account(
        &self,
        account: &AccountId,
    ) -> impl Iterator<Item = &SessionId> + use<'_> {
        self.of_account_after(account, None)
    }

    pub(super) fn of_group(&self, group: &AccountId) -> impl Iterator<Item = &SessionId> + use<'_> {
        self.groups.at(group.clone())
    }

    pub(super) fn short_of(&self, payer: &AccountId) -> impl Iterator<Item = &SessionId> + use<'_> {
        self.short.at(digest(payer))
    }

    /// A user's logins at an address whose accounting has not begun, the latest first.
    pub(super) fn logins_of(
        &self,
        user_at_address: &str,
    ) -> impl Iterator<Item = &SessionId> + use<'_> {
        let wanted = host_digest(user_at_address);
        self.logins
            .from((wanted, 0))
            .take_while(move |((own, _), _)| *own == wanted)
            .map(|(_, id)| id)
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
