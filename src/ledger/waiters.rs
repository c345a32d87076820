//! Work that has given up for lack of an account, with all accounts that it has lacked so far.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::effects::Ticket;
use crate::model::{AccountId, Serial, SessionId, Time};

/// What kind of thing the clock has made due, and its id.
pub(super) type Chore = (&'static str, Vec<u8>);

pub(super) enum Task {
    /// With its name, its arguments, and the session whose order it keeps.
    Command(Ticket, String, Vec<u8>, Option<SessionId>),
    /// The requests that `Waiting` has for it.
    Session(SessionId),
    /// Another partition wants this account, under that id of a loan.
    Lend(Ticket, AccountId, Serial),
    /// The next tick tries it again, if it is still due.
    Chore(Chore),
}

pub(super) struct Needs {
    pub(super) turn: u64,
    pub(super) since: Time,
    pub(super) accounts: BTreeSet<AccountId>,
}

#[derive(Default)]
pub(super) struct Waiters {
    pub(super) all: Vec<(Needs, Task)>,
    /// Those of the last tick.
    pub(super) chores: FxHashMap<Chore, Needs>,
    /// Of the task that is being tried again.
    pub(super) again: Option<Needs>,
    last_turn: u64,
}

impl Waiters {
    pub(super) fn add(&mut self, task: Task, account: Option<AccountId>, now: Time) {
        let earlier = match &task {
            Task::Chore(chore) => self.chores.remove(chore),
            _ => self.again.take(),
        };
        let mut needs = earlier.unwrap_or_else(|| {
            self.last_turn += 1;
            Needs { turn: self.last_turn, since: now, accounts: BTreeSet::new() }
        });
        needs.accounts.extend(account);
        self.all.push((needs, task));
    }

    pub(super) fn last_turn(&self) -> u64 {
        self.last_turn
    }

    /// What waits next is new work, and not the task that is being tried again.
    pub(super) fn go_on(&mut self) {
        self.again = None;
    }

    pub(super) fn has_order_for(&self, session: Option<&SessionId>) -> bool {
        let is_meant = |own: &SessionId| session.is_none_or(|wanted| wanted == own);
        self.all
            .iter()
            .any(|(_, task)| matches!(task, Task::Command(.., Some(own)) if is_meant(own)))
    }
}
