//! The log of refusals and cut-offs. It is bounded by rations and by age, and is written with
//! batches that are synced anyway.

use std::collections::BTreeMap;
use std::time::Duration;

use hashlink::LinkedHashMap;

use super::error::Result;
use super::keys;
use super::lists::{Lists, Page, Paging};
use crate::aggregator::Refused;
use crate::balance::Reason;
use crate::model::{AccountId, Identity, Serial, Serials, SessionId, Time};
use crate::store::{self, Batch, Expiring, Range, Table};

const KEPT: Duration = Duration::from_secs(30 * 86_400);
/// So many entries at once, and then one in each such time: for one subscriber, for all of a
/// partition, and for all that nobody knows.
const OF_ONE: Ration = (100, Duration::from_secs(60));
const OF_ALL: Ration = (100_000, Duration::from_millis(100));
const OF_STRANGERS: Ration = (10_000, Duration::from_secs(1));
/// Those whose rations are remembered.
const SUBJECTS: usize = 20_000;
/// How long entries wait for a batch that has anything else.
const PATIENCE: Duration = Duration::from_secs(1);

type Ration = (u32, Duration);

/// `whole` is when the ration is whole again.
fn take(whole: &mut Time, (most, each): Ration, now: Time) -> bool {
    let next = (*whole).max(now) + each;
    let has_room = next <= now + each * most;
    *whole = if has_room { next } else { (*whole).min(now + each * most) };
    has_room
}

/// By what refusals are listed.
#[derive(Clone)]
pub(crate) enum Whose {
    All,
    Account(AccountId),
    Identity(Identity),
}

impl Whose {
    pub(super) fn prefix(&self) -> Vec<u8> {
        match self {
            Self::All => b"t\0".into(),
            Self::Account(id) => [b"a", id.as_ref(), &[0]].concat(),
            Self::Identity(identity) => [b"i", identity.as_ref(), &[0]].concat(),
        }
    }
}

/// All that a refusal is stored under.
pub(super) fn keys_of(refused: &Refused) -> impl Iterator<Item = Vec<u8>> {
    let identities = refused.identities.iter().cloned().map(Whose::Identity);
    let all = identities.chain(refused.account.clone().map(Whose::Account)).chain([Whose::All]);
    all.map(|own| [own.prefix(), refused.id.to_bytes().into()].concat())
}

#[derive(Default)]
struct Subject {
    whole: Time,
    latest: Option<(SessionId, Reason, Time)>,
    /// Since its ration ran out: one entry for each reason, which counts.
    floods: Vec<Refused>,
}

pub(super) struct Refusals {
    /// Its own, so that the partition's share need not be written.
    serials: Serials,
    subjects: LinkedHashMap<Vec<u8>, Subject>,
    /// Of all accounts, and of strangers.
    whole: [Time; 2],
    unwritten: BTreeMap<Serial, Refused>,
    due: Time,
}

impl Refusals {
    pub(super) fn new(partition: u8) -> Self {
        let (subjects, whole, unwritten, due) = Default::default();
        Self {
            serials: Serials::after(Serial::default(), partition),
            subjects,
            whole,
            unwritten,
            due,
        }
    }

    pub(super) fn note(&mut self, refused: Option<Refused>) {
        let Some(mut new) = refused else { return };
        let (now, own) = (new.time, new.account.as_ref().filter(|own| own.partner().is_none()));
        let name = own
            .map(AsRef::as_ref)
            .or(new.identities.first().map(AsRef::as_ref))
            .unwrap_or_default();
        let (whole, ration) = if new.account.is_some() {
            (&mut self.whole[0], OF_ALL)
        } else {
            (&mut self.whole[1], OF_STRANGERS)
        };
        if self.subjects.len() >= SUBJECTS {
            self.subjects.pop_front();
        }
        let subject = self
            .subjects
            .entry(keys::under(&name, &[u8::from(own.is_some())]))
            .or_insert_with(Subject::default);
        let is_again = |(session, reason, then): &(_, _, Time)| {
            (session, reason) == (&new.session, &new.cause.reason) && now < *then + PATIENCE
        };
        if subject.latest.as_ref().is_some_and(is_again) {
            return;
        }
        subject.latest = Some((new.session.clone(), new.cause.reason, now));
        let is_flood = !take(&mut subject.whole, OF_ONE, now);
        let earlier =
            subject.floods.extract_if(.., |old| old.cause.reason == new.cause.reason).next();
        match earlier.filter(|_| is_flood) {
            Some(old) => {
                new =
                    Refused { id: old.id, identities: old.identities, count: old.count + 1, ..new }
            }
            None if take(whole, ration, now) => new.id = self.serials.next(now),
            None => return,
        }
        subject.floods.extend(is_flood.then(|| new.clone()));
        if self.unwritten.is_empty() {
            self.due = now + PATIENCE;
        }
        self.unwritten.insert(new.id, new);
    }

    pub(super) fn seal(&mut self, batch: &mut Batch, now: Time) {
        if batch.is_empty() && (now..=now + PATIENCE).contains(&self.due) {
            return;
        }
        for refused in std::mem::take(&mut self.unwritten).values() {
            let value = Expiring { until: refused.time + KEPT, value: refused };
            keys_of(refused).for_each(|key| batch.put(Table::Refusals, &key, &value));
        }
    }
}

impl Lists<'_> {
    /// The newest first.
    pub(crate) fn refusals(
        self,
        whose: &Whose,
        paging: Paging,
        now: Time,
    ) -> Result<Page<Refused>> {
        let (prefix, Range { from, to, backwards }) = (whose.prefix(), paging.range(None));
        let range = Range {
            from: [prefix.clone(), from].concat(),
            to: to.map(|to| [prefix, to].concat()),
            backwards,
        };
        let read = |key: &[u8], value: &[u8]| {
            Ok(store::decode::<Expiring<_>>(Table::Refusals, key, value)?
                .at(now)
                .map(|own| (own, value.len())))
        };
        self.page_by(Table::Refusals, range, paging.limit, read, |own: &Refused| own.id.to_string())
    }
}
