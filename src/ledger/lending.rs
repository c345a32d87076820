//! The messages of a loan, at its home and at its borrower. `loans` tells how they fit together.

use std::ops::ControlFlow;

use minicbor::bytes::ByteVec;
use rustc_hash::{FxHashMap, FxHashSet};

use super::base::Base;
use super::effects::{Effect, Errand, Ran, Ticket};
use super::error::{LedgerError, Result};
use super::keys;
use super::loans::Borrowed;
use super::parcel::Parcel;
use super::place::Place;
use super::portable::{Portable, pack, unpack};
use super::state::State;
use crate::balance::Destinations;
use crate::model::{AccountId, Serial, Time};
use crate::store::{self, Expiring, Range, Table};

/// What the reply to an errand is about.
enum Asked {
    /// The errand's id is that of the loan.
    Loan(AccountId),
    Return(Serial, Box<Parcel>),
    Recall(AccountId, Serial),
}

#[derive(Default)]
pub(super) struct Lending {
    errands: FxHashMap<Serial, Asked>,
    /// The accounts that have been asked for, of their homes or of their borrowers.
    awaited: FxHashSet<AccountId>,
    /// Our loans, from when they are asked for until the home has the account again.
    open: FxHashSet<Serial>,
    /// The homes that wait to hear of the end of one.
    recalls: FxHashMap<Serial, Vec<Ticket>>,
    /// The accounts that could not be had, since `borrowing` last looked.
    pub(super) failed: FxHashMap<AccountId, LedgerError>,
}

/// `name` and `arguments` are those of one of the `commands`.
fn send(
    base: &mut Base,
    (name, arguments): (&'static str, impl Portable),
    place: Place,
    reply_to: Option<Serial>,
) {
    let arguments = pack(&arguments);
    base.effects.push(Effect::Errand(Errand { name, place, arguments, reply_to }.into()));
}

/// Marks one of our accounts as lent, and gives it.
pub(super) fn lend(
    state: &mut State,
    id: &AccountId,
    loan: Serial,
) -> store::Result<Option<Parcel>> {
    let base = &mut state.base;
    if !base.is_own(id)? {
        return Ok(None);
    }
    let mut account = base.known_account(id)?;
    let sharing = account.sharing.get_or_insert_default();
    sharing.partitions.extend([base.share.number, loan.partition()]);
    sharing.partitions.sort_unstable();
    sharing.partitions.dedup();
    let lists = account.destinations().filter_map(Destinations::set_apart);
    let destinations = lists.map(|(_, list)| list.clone()).collect();
    let mut marked = account.clone();
    marked.sharing.get_or_insert_default().loan = Some(loan);
    base.put_account(marked);
    let books = id.partner().and_then(|realm| state.partners.books_with(realm).ok());
    Ok(Some(Parcel { account, destinations, books, exchange: Vec::new() }))
}

/// Ends a loan of one of our accounts, once. Without a parcel the borrower has changed nothing.
pub(super) fn take_back(
    state: &mut State,
    (id, loan): (&AccountId, Serial),
    parcel: Option<Parcel>,
) -> store::Result<()> {
    let base = &mut state.base;
    let Some(mut account) = base.own_account(id)?.filter(|own| own.loan() == Some(loan)) else {
        return Ok(());
    };
    account.sharing.get_or_insert_default().loan = None;
    if let Some(parcel) = parcel {
        account = parcel.account;
        base.read_destinations(&mut account)?;
        state.partners.take_back(base, parcel.books, parcel.exchange);
    }
    base.put_account(account);
    state.links.give_up_idle(base, &mut state.partners)
}

impl Lending {
    /// Sends back what the partition's last owner had borrowed.
    pub(super) fn open(base: &mut Base) -> store::Result<Self> {
        let (mut lending, mut parcels) = (Self::default(), Vec::new());
        let range =
            Range { from: keys::LOAN.into(), to: Some(keys::loan(Serial::MAX)), backwards: false };
        if base.partitions > 1 {
            base.store.scan(Table::Memory, range, &mut |key, value| {
                parcels.push(store::decode::<Expiring<(Serial, Parcel)>>(
                    Table::Memory,
                    key,
                    value,
                )?);
                Ok(ControlFlow::Continue(()))
            })?;
        }
        for Expiring { value: (loan, parcel), .. } in parcels {
            lending.open.insert(loan);
            lending.send_back(base, loan, parcel.into());
        }
        Ok(lending)
    }

    fn send_back(&mut self, base: &mut Base, loan: Serial, parcel: Box<Parcel>) {
        let (id, home) = (base.serial(), Place::home(&parcel.account.id, base.partitions));
        send(base, ("give_back", (loan, parcel.clone())), home, Some(id));
        self.errands.insert(id, Asked::Return(loan, parcel));
    }

    /// Asks for an account: for one of ours that is out on a `loan`, or else for another partition's.
    pub(super) fn ask(&mut self, base: &mut Base, account: &AccountId, loan: Option<Serial>) {
        if !self.awaited.insert(account.clone()) {
            return;
        }
        let id = base.serial();
        if let Some(loan) = loan {
            send(base, ("recall", (loan,)), Place::partition(loan.partition()), Some(id));
            self.errands.insert(id, Asked::Recall(account.clone(), loan));
        } else {
            let home = Place::home(account, base.partitions);
            send(base, ("lend", (account.clone(), id)), home, Some(id));
            self.open.insert(id);
            self.errands.insert(id, Asked::Loan(account.clone()));
        }
    }

    /// Is answered once this partition neither has the loan nor can get it.
    pub(super) fn recall(&mut self, base: &mut Base, loan: Serial) -> Ran<()> {
        if !self.open.contains(&loan) {
            return Ran::Done(());
        }
        let ticket = base.ticket();
        self.recalls.entry(loan).or_default().push(ticket);
        Ran::Waits(ticket)
    }

    fn close(&mut self, base: &mut Base, loan: Serial) {
        self.open.remove(&loan);
        let tickets = self.recalls.remove(&loan).into_iter().flatten();
        base.effects.extend(tickets.map(|ticket| Effect::Answer(ticket, Ok(pack(&())))));
    }

    pub(super) fn replied(
        &mut self,
        state: &mut State,
        id: Serial,
        reply: Result<ByteVec>,
    ) -> store::Result<()> {
        let base = &mut state.base;
        match (self.errands.remove(&id), reply) {
            (None, _) => {}
            (Some(Asked::Return(loan, parcel)), Err(_)) => self.send_back(base, loan, parcel),
            (Some(Asked::Return(loan, _)), Ok(_)) => {
                base.batch.delete(Table::Memory, &keys::loan(loan));
                self.close(base, loan);
            }
            (Some(Asked::Recall(account, loan)), reply) => {
                self.awaited.remove(&account);
                match reply {
                    Ok(_) => take_back(state, (&account, loan), None)?,
                    Err(error) => drop(self.failed.insert(account, error)),
                }
            }
            (Some(Asked::Loan(account)), reply) => {
                self.awaited.remove(&account);
                match reply.and_then(|parcel| unpack(&parcel)) {
                    Ok(parcel) => receive(state, (account, id), parcel),
                    Err(error) => {
                        self.failed.insert(account, error);
                        self.close(base, id);
                    }
                }
            }
        }
        Ok(())
    }

    /// Stores what the batch has made of each borrowed account, and sends back all that need not `stay`.
    pub(super) fn seal(&mut self, state: &mut State, stay: &FxHashSet<AccountId>) {
        let State { base, partners, .. } = state;
        for (id, mut own) in std::mem::take(&mut base.loans.borrowed) {
            let realm = id.partner().filter(|realm| partners.has_changed(realm));
            // Changes to the exchange table can be read only at home, so they never wait here.
            let stays = stay.contains(&id) && realm.is_none();
            let is_changed = std::mem::take(&mut own.is_changed) || realm.is_some();
            if let Some(account) = own.account.clone().filter(|_| is_changed || !stays) {
                let (books, exchange) =
                    id.partner().map(|realm| partners.hand_back(realm, stays)).unwrap_or_default();
                let parcel = Parcel { account, destinations: Vec::new(), books, exchange };
                if is_changed {
                    let row = Expiring { until: Time::MAX, value: (own.id, &parcel) };
                    base.batch.put(Table::Memory, &keys::loan(own.id), &row);
                }
                if !stays {
                    self.send_back(base, own.id, parcel.into());
                }
            } else if !stays {
                self.close(base, own.id);
            }
            base.loans.borrowed.extend(stays.then_some((id, own)));
        }
        for (partition, news) in base.loans.take_news() {
            if partition != base.share.number && partition < base.partitions {
                send(base, ("hear", (partition, news)), Place::partition(partition), None);
            }
        }
    }
}

fn receive(state: &mut State, (id, loan): (AccountId, Serial), parcel: Option<Parcel>) {
    let loans = &mut state.base.loans;
    let account = parcel.map(|Parcel { mut account, destinations, books, .. }| {
        let unread = account.destinations().filter(|own| own.unread().is_some());
        unread.zip(destinations).for_each(|(own, list)| own.read(list));
        books.into_iter().for_each(|books| state.partners.borrow(books));
        loans.foreign.insert(id.clone(), ());
        account
    });
    let last_turn = loans.waiters.last_turn();
    loans.borrowed.insert(id, Borrowed { id: loan, account, is_changed: false, last_turn });
}
