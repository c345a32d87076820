//! Finding and keeping sessions, with their first answers.

use super::cache::{Cache, Packed, Pending};
use super::editions::Editions;
use super::index::{Index, Listing};
use super::keys;
use super::ledger::Ledger;
use super::supervision::Chores;
use crate::aggregator::{Record, Session};
use crate::model::{CreditReply, SessionId, Time};
use crate::store::{Expiring, Read, Result, Table};

/// Open sessions, and what is remembered of ended ones.
pub(super) struct Sessions {
    pub(super) open: Cache<SessionId, Packed<Session>>,
    ended: Cache<SessionId, Expiring<Session>>,
    pub(super) spilled: Cache<Vec<u8>, Expiring<CreditReply>>,
    /// By account and charging identifier: the session that charges the call.
    pub(super) calls: Cache<Vec<u8>, Expiring<SessionId>>,
    pub(super) index: Index,
    pub(super) chores: Chores,
    /// Clients could not report while we were down, so nothing times out before this.
    pub(super) grace: Time,
}

impl Sessions {
    pub(super) fn open(store: &dyn Read, editions: &mut Editions, grace: Time) -> Result<Self> {
        let mut index = Index::default();
        let open = Cache::whole_packed(store, Table::Sessions, |session: &Session| {
            index.change(&session.id, Listing::default(), Listing::of(session));
            editions.count_sessions(session.version, 1);
            session.id.clone()
        })?;
        Ok(Self {
            ended: Cache::new(Table::Memory, keys::ENDED_SESSION, 0),
            spilled: Cache::new(Table::Memory, keys::SPILLED_ANSWER, 0),
            calls: Cache::new(Table::Memory, keys::CHARGED_CALL, 0),
            chores: Chores::default(),
            open,
            index,
            grace,
        })
    }

    pub(super) fn running(&self, id: &SessionId) -> Option<Session> {
        self.open.held(id).map(Packed::unpack)
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 4] {
        [&mut self.open, &mut self.ended, &mut self.spilled, &mut self.calls]
    }

    pub(super) fn first_answer(
        &mut self,
        store: &dyn Read,
        session: &Session,
        number: u32,
        now: Time,
    ) -> Result<Option<CreditReply>> {
        match session.answer(number) {
            None if session.may_have_spilled(number) => Ok(self
                .spilled
                .get(store, &keys::answer(&session.id, number))?
                .and_then(|old| old.at(now))),
            held => Ok(held.cloned()),
        }
    }
}

impl Ledger {
    pub(super) fn session(&mut self, id: &SessionId, now: Time) -> Result<Option<Session>> {
        if let Some(open) = self.sessions.running(id) {
            return Ok(Some(open));
        }
        let ended = self.sessions.ended.get(&*self.store, id)?.and_then(|ended| ended.at(now));
        // Late usage writes the record again, and one that has expired would then count twice.
        if let Some(record) = ended.as_ref().and_then(Session::record_id)
            && self.records.get(&*self.store, &record.to_bytes())?.is_none()
        {
            return Ok(None);
        }
        Ok(ended.filter(|session| self.editions.has(session.version)))
    }

    /// Stores a session that had this `listing` before it changed.
    pub(super) fn keep(
        &mut self,
        mut session: Session,
        listing: Listing,
        mut record: Option<Record>,
        now: Time,
    ) {
        self.bill(&mut session, record.as_mut(), now);
        let (id, new, was_open) =
            (session.id.clone(), Listing::of(&session), listing.version.is_some());
        for (version, change) in [(listing.version, -1), (new.version, 1)] {
            version.into_iter().for_each(|version| self.editions.count_sessions(version, change));
        }
        self.sessions.index.change(&id, listing, new);
        record.into_iter().for_each(|record| self.put_record(record));
        if session.is_open() {
            return self.sessions.open.put(id, Packed::new(&session));
        }
        if was_open {
            self.sessions.open.delete(id.clone());
        }
        self.sessions.ended.put(id, self.for_a_while(session, now));
    }
}
