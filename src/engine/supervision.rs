//! What happens to open sessions between their requests: time-outs, restarts of their clients,
//! and the server's own demands.
//!
//! A demand is stored in its session, and sent until the client answers or the session ends.

use std::collections::VecDeque;

use minicbor::{Decode, Encode};

use super::index::Listing;
use super::ledger::Ledger;
use super::{EngineError, Result};
use crate::aggregator::{self, Context, Demand, Session, Summary, Summons};
use crate::model::{AccountId, Origin, SessionId, Time, limits};
use crate::store::{self, StoreError};

/// Sessions that one batch deals with for each cause, so that requests never wait long.
const AT_ONCE: usize = 256;
/// How many other sessions of an account hear that one is short, or that funds are free again.
const NEIGHBOURS: usize = 16;

/// A summons on its way to a client.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Errand {
    #[n(0)]
    pub(crate) session: SessionId,
    #[n(1)]
    pub(crate) origin: Origin,
    #[n(2)]
    pub(crate) summons: Summons,
}

/// What came of an errand.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Response {
    /// The client has answered, and repeating the demand would change nothing.
    #[n(0)]
    Taken,
    #[n(1)]
    UnknownSession,
    /// It is to be sent again.
    #[n(2)]
    None,
    /// This node has no connection that leads to the client.
    #[n(3)]
    NoConnection,
}

#[derive(Clone, Copy)]
enum Chore {
    Summon(Demand),
    Close,
}

/// Work on many sessions that did not fit into one batch. A crash forgets it; those sessions then
/// learn of the change at their next report, or time out.
#[derive(Default)]
pub(super) struct Chores(VecDeque<(SessionId, Chore)>);

impl Ledger {
    pub(super) fn supervise(&mut self, now: Time) -> store::Result<()> {
        self.do_chores(now)?;
        for _ in 0..AT_ONCE {
            let silent = self.sessions.index.longest_silent();
            let Some((_, id)) = silent.filter(|(since, _)| {
                now >= self.sessions.grace.max(*since + self.policy.session_timeout)
            }) else {
                break;
            };
            self.abandon(&id, false, now)?;
            self.tally.time_outs += 1;
        }
        let due = self.sessions.index.summoned().take_while(|(due, _)| **due <= now).take(AT_ONCE);
        for id in due.map(|(_, id)| id.clone()).collect::<Vec<_>>() {
            let errand = self.change_session(&id, now, |session| {
                session.send_summons(now).zip(session.origin.clone())
            });
            self.tally.errands.extend(errand.flatten().map(|(summons, origin)| Errand {
                session: id,
                origin,
                summons,
            }));
        }
        Ok(())
    }

    fn do_chores(&mut self, now: Time) -> store::Result<()> {
        for _ in 0..AT_ONCE {
            match self.sessions.chores.0.pop_front() {
                Some((id, Chore::Summon(demand))) => {
                    self.change_session(&id, now, |session| session.summon(demand, now));
                }
                Some((id, Chore::Close)) => self.abandon(&id, true, now)?,
                None => break,
            }
        }
        Ok(())
    }

    /// Changes a session if it is open.
    fn change_session<T>(
        &mut self,
        id: &SessionId,
        now: Time,
        change: impl FnOnce(&mut Session) -> T,
    ) -> Option<T> {
        let mut session = self.sessions.running(id)?;
        let (listing, before) = (Listing::of(&session), session.summons);
        let result = change(&mut session);
        if session.summons != before {
            self.keep(session, listing, None, now);
        }
        Some(result)
    }

    fn abandon(&mut self, id: &SessionId, lost: bool, now: Time) -> store::Result<()> {
        let Some(mut session) = self.sessions.running(id) else { return Ok(()) };
        let edition = self.editions.get(&*self.store, session.version, now)?;
        let mut wallet = self.wallet_of(&session, &edition, now)?.ok_or_else(|| {
            StoreError(format!("the session {:?} has no account", id.to_string()))
        })?;

        let mut composites = self.composites_of(&session.holder(&wallet.user.account.id))?;
        let payment = self.payment_of(&session)?;
        let (listing, serial, freed) =
            (Listing::of(&session), self.next_serial(now), !session.reserved().is_zero());
        let context = Context {
            now,
            policy: &self.policy,
            version: session.version,
            prices: &edition.prices,
            serial,
        };
        let record = aggregator::abandon(&mut session, lost, &mut wallet, &mut composites, context);
        let (payer, cost) = (wallet.payer().id.clone(), session.paid());
        session.payment = None;
        self.keep(session, listing, record, now);
        self.put_wallet(wallet, now);
        self.share_funds(&payer, None, freed, false, now);
        self.keep_composites(composites, Some(id), now)?;
        payment.map_or(Ok(()), |payment| self.redeem(payment, Some(cost), now))
    }

    pub(super) fn summon_all(&mut self, mut sessions: Vec<SessionId>, demand: Demand, now: Time) {
        let later = sessions.split_off(sessions.len().min(AT_ONCE));
        for id in sessions {
            self.change_session(&id, now, |session| session.summon(demand, now));
        }
        let room = limits::OPEN_SESSIONS.saturating_sub(self.sessions.chores.0.len());
        self.sessions
            .chores
            .0
            .extend(later.into_iter().take(room).map(|id| (id, Chore::Summon(demand))));
    }

    /// Makes a demand of every session that an account uses or pays for.
    pub(super) fn summon_account(&mut self, account: &AccountId, demand: Demand, now: Time) {
        self.summon_all(self.sessions.index.of_account(account).cloned().collect(), demand, now);
    }

    pub(super) fn summon_group(&mut self, group: &AccountId, now: Time) {
        self.summon_all(
            self.sessions.index.of_group(group).cloned().collect(),
            Demand::Report,
            now,
        );
    }

    /// Tells the sessions that are short that their payer has more now.
    pub(super) fn summon_short(&mut self, payer: &AccountId, now: Time) {
        self.summon_all(
            self.sessions.index.short_of(payer).cloned().collect(),
            Demand::Report,
            now,
        );
    }

    /// After one session has `freed` funds, others that are short may ask again. After it has
    /// come `short`, others are asked for what they do not need.
    pub(super) fn share_funds(
        &mut self,
        payer: &AccountId,
        except: Option<&SessionId>,
        freed: bool,
        short: bool,
        now: Time,
    ) {
        // A partner's users share an account, but not their funds.
        if payer.partner().is_some() {
            return;
        }
        let others = |sessions: &mut dyn Iterator<Item = &SessionId>| {
            sessions.filter(|id| Some(*id) != except).take(NEIGHBOURS).cloned().collect()
        };
        if freed {
            let waiting = others(&mut self.sessions.index.short_of(payer));
            self.summon_all(waiting, Demand::Report, now);
        } else if short {
            let holding = others(&mut self.sessions.index.of_account(payer));
            self.summon_all(holding, Demand::Yield, now);
        }
    }

    /// An operator's demand on one session.
    pub(super) fn summon(&mut self, id: &SessionId, demand: Demand, now: Time) -> Result<Summary> {
        let summoned = self.change_session(id, now, |session| {
            session.summon(demand, now);
            session.summary()
        });
        summoned.ok_or_else(|| {
            EngineError::NotFound(format!("no session {:?} is open", id.to_string()))
        })
    }

    pub(super) fn sessions_of(
        &mut self,
        account: &AccountId,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Session>> {
        self.existing(account)?;
        let ids = self
            .sessions
            .index
            .of_account(account)
            .filter(|id| after.is_none_or(|after| id.as_ref() > after));
        Ok(ids.filter_map(|id| self.sessions.running(id)).take(limit).collect())
    }

    pub(super) fn responded(
        &mut self,
        errand: &Errand,
        response: Response,
        now: Time,
    ) -> store::Result<()> {
        let is_this = |summons: &mut Summons| {
            (summons.issued, summons.demand) == (errand.summons.issued, errand.summons.demand)
        };
        let was_pending = self.change_session(&errand.session, now, |session| {
            session.summons.take_if(is_this).is_some()
        });
        if response == Response::UnknownSession && was_pending == Some(true) {
            self.abandon(&errand.session, true, now)
        } else {
            Ok(())
        }
    }

    /// A peer has connected: what waited for a way out goes now, and if the peer has another
    /// Origin-State-Id than its sessions had, those are over.
    pub(super) fn peer_connected(
        &mut self,
        host: &str,
        state: Option<u32>,
        now: Time,
    ) -> store::Result<()> {
        for id in self
            .sessions
            .index
            .summoned()
            .take(4 * AT_ONCE)
            .map(|(_, id)| id.clone())
            .collect::<Vec<_>>()
        {
            self.change_session(&id, now, |session| session.hurry_summons(now));
        }
        let Some(state) = state else { return Ok(()) };
        let index = &self.sessions.index;
        let later =
            state.checked_add(1).into_iter().flat_map(|next| index.of_client(host, next, u64::MAX));
        self.close_all(index.of_client(host, 0, state.into()).chain(later).cloned().collect(), now)
    }

    /// A request may be an old one that was held up, so only a higher number is a restart.
    pub(super) fn notice_restart(
        &mut self,
        origin: Option<&Origin>,
        now: Time,
    ) -> store::Result<()> {
        match origin {
            Some(Origin::Diameter { host, state: Some(state), .. })
                if self.sessions.chores.0.is_empty() =>
            {
                self.close_all(
                    self.sessions.index.of_client(host, 0, (*state).into()).cloned().collect(),
                    now,
                )
            }
            _ => Ok(()),
        }
    }

    fn close_all(&mut self, sessions: Vec<SessionId>, now: Time) -> store::Result<()> {
        self.sessions.chores.0.extend(sessions.into_iter().map(|id| (id, Chore::Close)));
        self.do_chores(now)
    }
}
