//! Work that waits for accounts which are in other partitions, and who gets an account when.
//!
//! Work is done in the order of its arrival, as soon as all accounts are here that it has lacked.
//! Until then it keeps here those whose ids come before the first that it lacks, and asks for that
//! one. So all partitions gather accounts in the same order, and none waits for another in a ring.

use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::base::Base;
use super::commands::{self, Command};
use super::effects::{Effect, Ran};
use super::error::{LedgerError, Result};
use super::lending;
use super::partition::Ledger;
use super::portable::{Portable, pack};
use super::waiters::{Needs, Task};
use crate::model::{AccountId, Serial, SessionId, Time};
use crate::store;

/// How long a command waits for accounts. Far longer than a node's failover takes.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
enum Whereabouts {
    /// With the last turn that may keep it here.
    Here(u64),
    Lent(Serial),
    Elsewhere,
}

fn whereabouts(base: &mut Base, id: &AccountId) -> store::Result<Whereabouts> {
    if let Some(borrowed) = base.loans.borrowed.get(id) {
        return Ok(Whereabouts::Here(borrowed.last_turn));
    }
    Ok(match base.own_account(id)?.map(|own| own.loan()) {
        Some(Some(loan)) => Whereabouts::Lent(loan),
        None if !base.is_own(id)? => Whereabouts::Elsewhere,
        _ => Whereabouts::Here(u64::MAX),
    })
}

/// One look at all that waits.
#[derive(Default)]
struct Round {
    known: FxHashMap<AccountId, Whereabouts>,
    kept: FxHashSet<AccountId>,
    wanted: Vec<(AccountId, Option<Serial>)>,
    held_up: FxHashSet<SessionId>,
}

impl Round {
    fn find(&mut self, base: &mut Base, id: &AccountId) -> store::Result<Whereabouts> {
        if let Some(known) = self.known.get(id) {
            return Ok(*known);
        }
        whereabouts(base, id).inspect(|found| _ = self.known.insert(id.clone(), *found))
    }

    fn is_ready(&mut self, base: &mut Base, needs: &Needs, task: &Task) -> store::Result<bool> {
        for id in &needs.accounts {
            if !matches!(self.find(base, id)?, Whereabouts::Here(_)) {
                return Ok(false);
            }
        }
        Ok(match task {
            Task::Command(.., Some(session)) => !self.held_up.contains(session),
            Task::Lend(_, id, _) => !self.kept.contains(id),
            Task::Chore(_) => false,
            _ => true,
        })
    }

    fn gather(&mut self, base: &mut Base, needs: &Needs, task: &Task) -> store::Result<()> {
        if let Task::Command(.., Some(session)) = task
            && !self.held_up.insert(session.clone())
        {
            return Ok(());
        }
        for id in &needs.accounts {
            let loan = match self.find(base, id)? {
                Whereabouts::Here(last) if needs.turn <= last => {
                    self.kept.insert(id.clone());
                    continue;
                }
                Whereabouts::Lent(loan) => Some(loan),
                _ => None,
            };
            self.wanted.push((id.clone(), loan));
            break;
        }
        Ok(())
    }
}

impl Ledger {
    /// Runs a command of a cluster, or has it wait for the account that it lacks.
    pub(crate) fn run_whole<A: Portable + Clone, T: Portable>(
        &mut self,
        command: &Command<A, T>,
        now: Time,
    ) -> Result<Ran<T>> {
        self.run_or_wait(
            (command.name, || pack(&command.arguments)),
            || command.place().session,
            |ledger| command.again().run(ledger, now),
            now,
        )
    }

    /// The same for one that has travelled.
    pub(crate) fn run_packed(
        &mut self,
        name: &str,
        arguments: &[u8],
        now: Time,
    ) -> Result<Ran<Vec<u8>>> {
        self.run_or_wait(
            (name, || arguments.into()),
            || commands::place_of(name, arguments)?.session,
            |ledger| commands::run_packed(name, arguments, ledger, now),
            now,
        )
    }

    fn run_or_wait<T>(
        &mut self,
        (name, arguments): (&str, impl FnOnce() -> Vec<u8>),
        session: impl Fn() -> Option<SessionId>,
        run: impl FnOnce(&mut Self) -> Result<Ran<T>>,
        now: Time,
    ) -> Result<Ran<T>> {
        let waiters = &self.state.base.loans.waiters;
        let is_behind = waiters.has_order_for(None)
            && session().is_some_and(|own| waiters.has_order_for(Some(&own)));
        let lacked = match is_behind {
            true => None,
            false => match self.attempt(run) {
                Ok(ran) => return ran,
                Err(account) => Some(account),
            },
        };
        let (base, session) = (&mut self.state.base, session());
        let ticket = base.ticket();
        base.now = now;
        base.wait(Task::Command(ticket, name.into(), arguments(), session), lacked);
        Ok(Ran::Waits(ticket))
    }

    /// Gives the account that `run` lacks, if it gives up for that.
    fn attempt<T>(
        &mut self,
        run: impl FnOnce(&mut Self) -> Result<T>,
    ) -> std::result::Result<Result<T>, AccountId> {
        self.state.base.loans.missing = None;
        let ran = run(self);
        self.state.base.loans.missing.take().filter(|_| ran.is_err()).map_or(Ok(ran), Err)
    }

    /// With a `refusal` it is only ended.
    fn try_again(&mut self, task: Task, refusal: Option<LedgerError>) {
        let (now, state) = (self.state.base.now, &mut self.state);
        let (ticket, answer) = match (task, refusal) {
            (Task::Chore(_), _) => return,
            (Task::Session(id), refusal) => return self.waiting.try_again(state, &id, refusal),
            (Task::Command(ticket, ..) | Task::Lend(ticket, ..), Some(refusal)) => {
                (ticket, Err(refusal))
            }
            (Task::Lend(ticket, id, loan), None) => {
                (ticket, lending::lend(state, &id, loan).map(|own| pack(&own)).map_err(Into::into))
            }
            (Task::Command(ticket, name, arguments, session), None) => {
                state.base.given_ticket = Some(ticket);
                let tried = self.attempt(|own| commands::run_packed(&name, &arguments, own, now));
                self.state.base.given_ticket = None;
                match tried {
                    Ok(Ok(Ran::Done(output))) => (ticket, Ok(output)),
                    Ok(Ok(Ran::Waits(_))) => return,
                    Ok(Err(error)) => (ticket, Err(error)),
                    Err(account) => {
                        let task = Task::Command(ticket, name, arguments, session);
                        return self.state.base.wait(task, Some(account));
                    }
                }
            }
        };
        self.state.base.effects.push(Effect::Answer(ticket, answer));
    }

    /// Does the work whose accounts are here, and asks for what the rest lacks. It comes last before
    /// a seal, which sends back the accounts that nothing keeps here.
    pub(crate) fn use_loans(&mut self) -> store::Result<()> {
        let (waiters, failed) =
            (&mut self.state.base.loans.waiters, std::mem::take(&mut self.lending.failed));
        let (mut left, mut round, mut waiting) =
            (std::mem::take(&mut waiters.all), Round::default(), Vec::new());
        waiters.chores.clear();
        left.sort_unstable_by_key(|(needs, _)| std::cmp::Reverse(needs.turn));
        while let Some((needs, task)) = left.pop() {
            let base = &mut self.state.base;
            let is_ready = round.is_ready(base, &needs, &task)?;
            let is_late = base.now >= needs.since + PATIENCE && !matches!(task, Task::Chore(_));
            let late =
                || LedgerError::Unavailable("another partition does not lend an account".into());
            let refusal = needs.accounts.iter().find_map(|id| failed.get(id)).cloned();
            let refusal = refusal.or_else(|| is_late.then(late)).filter(|_| !is_ready);
            if !is_ready && refusal.is_none() {
                round.gather(base, &needs, &task)?;
                waiting.push((needs, task));
                continue;
            }
            if let Task::Lend(_, id, _) = &task {
                round.known.remove(id);
            }
            base.loans.waiters.again = refusal.is_none().then_some(needs);
            let is_refused = refusal.is_some();
            self.try_again(task, refusal);
            let waiters = &mut self.state.base.loans.waiters;
            waiters.go_on();
            // What waits again has its turn at once, unless it has just been told no.
            if is_refused { &mut waiting } else { &mut left }.append(&mut waiters.all);
        }
        let base = &mut self.state.base;
        for (needs, task) in waiting {
            match task {
                Task::Chore(chore) => drop(base.loans.waiters.chores.insert(chore, needs)),
                task => base.loans.waiters.all.push((needs, task)),
            }
        }
        for (id, loan) in round.wanted {
            // One that stays here is asked for again when it has gone.
            if !(round.kept.contains(&id) && base.loans.borrowed.contains_key(&id)) {
                self.lending.ask(base, &id, loan);
            }
        }
        self.kept = round.kept;
        self.supervisor.spread_news(&mut self.state)
    }
}
