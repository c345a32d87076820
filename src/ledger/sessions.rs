//! Open sessions, and what is remembered of ended ones, with their first answers.

use super::base::Base;
use super::cache::{Cache, Pending};
use super::calls::Calls;
use super::index::{Index, Listing};
use super::keys;
use super::packed::Packed;
use crate::aggregator::Session;
use crate::model::{CreditReply, SessionId};
use crate::store::{Expiring, Result, Table};

pub(super) struct Sessions {
    open: Packed<SessionId, Session>,
    ended: Cache<SessionId, Expiring<Box<Session>>>,
    spilled: Cache<Vec<u8>, Expiring<CreditReply>>,
    pub(super) calls: Calls,
    pub(super) index: Index,
}

impl Sessions {
    pub(super) fn open(base: &mut Base) -> Result<Self> {
        let mut index = Index::default();
        let open = Packed::whole(&*base.store, Table::Sessions, |session: &Session| {
            index.change(&session.id, Listing::default(), Listing::of(session));
            base.catalogs.count_users(session.version, 1);
            session.id.clone()
        })?;
        Ok(Self {
            ended: Cache::new(Table::Memory, keys::ENDED_SESSION, 0),
            spilled: Cache::new(Table::Memory, keys::SPILLED_ANSWER, 0),
            calls: Calls::new(),
            open,
            index,
        })
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 6] {
        let [calls, numbers, charged] = self.calls.caches();
        [&mut self.open, &mut self.ended, &mut self.spilled, calls, numbers, charged]
    }

    pub(super) fn is_open(&self, id: &SessionId) -> bool {
        self.open.is_held(id)
    }

    pub(super) fn running(&self, id: &SessionId) -> Option<Session> {
        self.open.held(id).map(|session| *session)
    }

    pub(super) fn find(&mut self, base: &mut Base, id: &SessionId) -> Result<Option<Box<Session>>> {
        if let Some(open) = self.open.get(&*base.store, id)? {
            return Ok(Some(open));
        }
        let ended = self.ended.get(&*base.store, id)?.and_then(|ended| ended.at(base.now));
        // Late usage writes the record again, and one that has expired would then count twice.
        if let Some(record) = ended.as_ref().and_then(|session| session.record)
            && base.record(record)?.is_none()
        {
            return Ok(None);
        }
        Ok(ended.filter(|session| session.version.is_none_or(|version| base.catalogs.has(version))))
    }

    pub(super) fn first_answer(
        &mut self,
        base: &Base,
        session: &Session,
        number: u32,
    ) -> Result<Option<CreditReply>> {
        match session.answers.to(number) {
            None if session.answers.may_have_spilled(number) => {
                let spilled = self.spilled.get(&*base.store, &keys::answer(&session.id, number))?;
                Ok(spilled.and_then(|old| old.at(base.now)))
            }
            held => Ok(held.cloned()),
        }
    }

    pub(super) fn remember(
        &mut self,
        base: &Base,
        session: &mut Session,
        number: u32,
        reply: CreditReply,
    ) {
        if let Some((number, old)) = session.answers.remember(number, reply) {
            self.spilled.put(keys::answer(&session.id, number), base.for_a_while(old));
        }
    }

    /// Stores a session that had this `listing` before it changed.
    pub(super) fn keep(
        &mut self,
        base: &mut Base,
        session: impl Into<Box<Session>>,
        listing: Listing,
    ) {
        let session = session.into();
        let (id, new, was_open) = (session.id.clone(), Listing::of(&session), listing.is_open());
        base.catalogs.count_users(listing.version, -1);
        base.catalogs.count_users(new.version, 1);
        self.index.change(&id, listing, new);
        if session.is_open() {
            return self.open.put(id, session);
        }
        if was_open {
            self.open.delete(id.clone());
        }
        let until = base.now + session.remembered_for(base.policy.memory);
        self.ended.put(id, Expiring { until, value: session });
    }

    /// Notes a request of a sub-session in its session, which may have had none of its own.
    pub(super) fn tell_parent(
        &mut self,
        base: &mut Base,
        id: &SessionId,
        sub_session: &Session,
    ) -> Result<()> {
        let new = Box::new(Session::new(id.clone(), sub_session.version, base.now, base.now));
        let mut parent = self.find(base, id)?.unwrap_or(new);
        let listing = Listing::of(&parent);
        parent.hear_of(sub_session);
        self.keep(base, parent, listing);
        Ok(())
    }

    /// Changes what is demanded of a session, if it is open.
    pub(super) fn change_demands<T>(
        &mut self,
        base: &mut Base,
        id: &SessionId,
        change: impl FnOnce(&mut Session) -> T,
    ) -> Option<T> {
        let mut session = self.running(id)?;
        let (listing, before) = (Listing::of(&session), session.demands.pending);
        let result = change(&mut session);
        if session.demands.pending != before {
            self.keep(base, session, listing);
        }
        Some(result)
    }
}
