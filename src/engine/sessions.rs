//! Credit requests and time-outs: finding the session, recognising duplicates, keeping the result.

use std::collections::BTreeSet;

use super::cache::{Cache, Pending};
use super::editions::{Edition, Editions};
use super::keys;
use super::ledger::Ledger;
use crate::aggregator::{self, Context, Session};
use crate::balance::Wallet;
use crate::model::{CreditReply, CreditRequest, Refusal, RequestKind, SessionId, Time, limits};
use crate::store::{Expiring, Read, Result, StoreError, Table};

/// Sessions that time out in one batch, so that requests never wait long behind them.
const TIME_OUTS_A_BATCH: usize = 256;

pub(super) struct Sessions {
    open: Cache<SessionId, Session>,
    ended: Cache<SessionId, Expiring<Session>>,
    spilled: Cache<Vec<u8>, Expiring<CreditReply>>,
    /// The open sessions, longest silent first.
    silence: BTreeSet<(Time, SessionId)>,
    /// Clients could not report while we were down, so nothing times out before this.
    grace: Time,
}

impl Sessions {
    pub(super) fn open(store: &dyn Read, editions: &mut Editions, grace: Time) -> Result<Self> {
        let mut silence = BTreeSet::new();
        let open = Cache::whole(store, Table::Sessions, |session: &Session| {
            silence.insert((session.silent_since(), session.id.clone()));
            editions.count_sessions(session.version, 1);
            session.id.clone()
        })?;
        Ok(Self {
            open,
            ended: Cache::new(Table::Memory, keys::ENDED_SESSION, 0),
            spilled: Cache::new(Table::Memory, keys::SPILLED_ANSWER, 0),
            silence,
            grace,
        })
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 3] {
        [&mut self.open, &mut self.ended, &mut self.spilled]
    }

    pub(super) fn open_count(&self) -> usize {
        self.silence.len()
    }

    fn first_answer(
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
    pub(super) fn credit(&mut self, request: &CreditRequest, now: Time) -> Result<CreditReply> {
        let latest = self.editions.latest();
        let Some(mut session) =
            self.session(&request.session, now)?.or_else(|| Session::begin(request, latest, now))
        else {
            return Ok(CreditReply::refused(Refusal::UnknownSession));
        };
        if let Some(first) =
            self.sessions.first_answer(&*self.store, &session, request.number, now)?
        {
            self.tally.duplicates += 1;
            return Ok(first);
        }
        if request.kind == RequestKind::Initial
            && self.sessions.open_count() >= limits::OPEN_SESSIONS
        {
            return Ok(CreditReply::refused(Refusal::TooMany));
        }
        let version = session.version_for(request, latest);
        let (edition, newest) =
            (self.editions.get(&*self.store, version, now)?, self.latest_edition(now)?);
        let mut wallet = self.payer(request, &session, &edition, now)?;

        // A request must not fall between the end of a period and the timer that renews it.
        if let Some(wallet) = wallet.as_mut().filter(|wallet| {
            wallet.sponsor.as_ref().map(|sponsor| &sponsor.account.id)
                == wallet.user.account.profile.payer.as_ref()
        }) {
            self.renew(wallet, &newest, now);
        }
        let serial = wallet
            .as_ref()
            .map(|wallet| self.next_serial(&wallet.payer().id, now))
            .unwrap_or_default();
        let was_open = self.unlist(&session);
        let context =
            Context { now, policy: &self.policy, version, prices: &edition.prices, serial };
        let outcome = aggregator::charge(request, &mut session, wallet.as_mut(), context);

        self.tally.disputes += outcome.disputes;
        if let Some(old) = outcome.spilled {
            self.sessions
                .spilled
                .put(keys::answer(&session.id, old.number), self.for_a_while(old.reply, now));
        }
        self.keep(session, was_open, now);
        outcome.record.iter().for_each(|record| self.put_record(record));
        wallet.into_iter().for_each(|wallet| self.put_wallet(wallet, now));
        Ok(outcome.reply)
    }

    pub(super) fn time_out_sessions(&mut self, now: Time) -> Result<()> {
        for _ in 0..TIME_OUTS_A_BATCH {
            match self.sessions.silence.first() {
                Some((since, id))
                    if now >= self.sessions.grace.max(*since + self.policy.session_timeout) =>
                {
                    self.time_out(&id.clone(), now)?
                }
                _ => break,
            }
        }
        Ok(())
    }

    fn time_out(&mut self, id: &SessionId, now: Time) -> Result<()> {
        let lost = || {
            StoreError(format!("the open session {:?} or its account is missing", id.to_string()))
        };
        let mut session = self.sessions.open.get(&*self.store, id)?.ok_or_else(lost)?;
        let edition = self.editions.get(&*self.store, session.version, now)?;
        let mut wallet = self.wallet_of(&session, &edition, now)?.ok_or_else(lost)?;

        let serial = self.next_serial(&wallet.payer().id, now);
        let was_open = self.unlist(&session);
        let context = Context {
            now,
            policy: &self.policy,
            version: session.version,
            prices: &edition.prices,
            serial,
        };
        let record = aggregator::time_out(&mut session, &mut wallet, context);

        self.tally.time_outs += 1;
        self.keep(session, was_open, now);
        self.put_record(&record);
        self.put_wallet(wallet, now);
        Ok(())
    }

    fn session(&mut self, id: &SessionId, now: Time) -> Result<Option<Session>> {
        if let Some(open) = self.sessions.open.get(&*self.store, id)? {
            return Ok(Some(open));
        }
        let ended = self.sessions.ended.get(&*self.store, id)?.and_then(|ended| ended.at(now));
        Ok(ended.filter(|session| self.editions.has(session.version)))
    }

    fn wallet_of(
        &mut self,
        session: &Session,
        edition: &Edition,
        now: Time,
    ) -> Result<Option<Wallet>> {
        let Some(account) = &session.account else { return Ok(None) };
        let user = self.known_account(account)?;
        self.wallet(user, session.sponsor.as_ref(), edition, now).map(Some)
    }

    /// A session stays with the accounts that it began with; an event says whose it is.
    fn payer(
        &mut self,
        request: &CreditRequest,
        session: &Session,
        edition: &Edition,
        now: Time,
    ) -> Result<Option<Wallet>> {
        let names_its_own =
            matches!(request.kind, RequestKind::Event(_)) && !request.identities.is_empty();
        if session.account.is_some() && !names_its_own {
            return self.wallet_of(session, edition, now);
        }
        for identity in &request.identities {
            if let Some(account) = self.identities.get(&*self.store, identity)? {
                let user = self.known_account(&account)?;
                return self.usual_wallet(user, edition, now).map(Some);
            }
        }
        Ok(None)
    }

    /// Takes a session off the list of open ones, and says whether it was on it.
    fn unlist(&mut self, session: &Session) -> bool {
        if session.is_open() {
            self.sessions.silence.remove(&(session.silent_since(), session.id.clone()));
            self.editions.count_sessions(session.version, -1);
        }
        session.is_open()
    }

    fn keep(&mut self, session: Session, was_open: bool, now: Time) {
        let id = session.id.clone();
        if session.is_open() {
            self.sessions.silence.insert((session.silent_since(), id.clone()));
            self.editions.count_sessions(session.version, 1);
            return self.sessions.open.put(id, session);
        }
        if was_open {
            self.sessions.open.delete(id.clone());
        }
        self.sessions.ended.put(id, self.for_a_while(session, now));
    }
}
