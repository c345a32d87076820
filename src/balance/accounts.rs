//! The accounts that one command works on, and the postings that move them.

use serde::Deserialize;
use smallvec::SmallVec;

use super::{
    Account, AccountEvent, Book, Books, Bundle, Line, Measure, PlanState, Posting, Postings,
    Purpose, ServiceName, Transaction, TransactionKind, UsageLimits,
};
use crate::model::{AccountId, Amount, Serial, Time, Units, Zone};

/// What becomes of usage that neither a hold nor the funds cover.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Overuse {
    #[default]
    Charge,
    WriteOff,
}

/// An account with its group's limits, and as it stood when the command began.
#[derive(Debug, Clone)]
pub(crate) struct Party {
    pub(crate) account: Box<Account>,
    group_limits: Option<Box<UsageLimits>>,
    pub(crate) opening_balance: Amount,
    pub(crate) opening_available: Amount,
    pub(crate) opening_plan: Option<PlanState>,
    /// A service that it has been refused for lack of funds, with the price of one step.
    pub(super) refused: Option<Box<(ServiceName, Amount)>>,
}

impl Party {
    pub(crate) fn new(account: impl Into<Box<Account>>, group_limits: Option<UsageLimits>) -> Self {
        let account = account.into();
        Self {
            opening_balance: account.balance,
            opening_available: account.available(),
            opening_plan: account.plan_state(),
            account,
            group_limits: group_limits.map(Box::new),
            refused: None,
        }
    }

    /// A subscriber's own limits take the place of the group's.
    pub(super) fn limits(&self) -> Option<&UsageLimits> {
        self.account.limits.as_ref().or(self.group_limits.as_deref())
    }

    /// The documents, and the sets of the profile.
    pub(super) fn limit_sets(&self) -> impl Iterator<Item = &UsageLimits> {
        let documents = self.limits().into_iter().flat_map(UsageLimits::sets);
        documents.chain(self.account.profile_limits.iter().flatten())
    }

    /// Those that must hold for a service.
    pub(super) fn limits_on(&self, service: &ServiceName) -> impl Iterator<Item = &UsageLimits> {
        self.limit_sets().filter(move |limits| limits.covers(service))
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Accounts<'a> {
    pub(crate) parties: Vec<Party>,
    /// What the command has changed in the organisation's own books.
    pub(crate) books: Books,
    pub(crate) events: Vec<AccountEvent>,
    pub(crate) now: Time,
    pub(crate) zone: &'a Zone,
    pub(super) realm: &'a str,
    pub(crate) overuse: Overuse,
}

impl<'a> Accounts<'a> {
    /// `zone` and `realm` are the organisation's.
    pub(crate) fn new(zone: &'a Zone, realm: &'a str, overuse: Overuse, now: Time) -> Self {
        let (parties, books, events) = Default::default();
        Self { parties, books, events, now, zone, realm, overuse }
    }

    pub(crate) fn has(&self, id: &AccountId) -> bool {
        self.parties.iter().any(|party| party.account.id == *id)
    }

    fn place(&self, id: &AccountId) -> usize {
        let place = self.parties.iter().position(|party| party.account.id == *id);
        place.expect("a command loads every account that its lines and postings name")
    }

    pub(super) fn party(&self, id: &AccountId) -> &Party {
        &self.parties[self.place(id)]
    }

    pub(crate) fn get(&self, id: &AccountId) -> &Account {
        &self.party(id).account
    }

    pub(crate) fn get_mut(&mut self, id: &AccountId) -> &mut Account {
        let place = self.place(id);
        &mut self.parties[place].account
    }

    /// Notes that a line could not have even the step that costs `price`.
    pub(crate) fn note_refused(&mut self, line: &Line, price: Amount) {
        for id in line.source.accounts() {
            let place = self.place(id);
            self.parties[place].refused = Some((line.purpose.service.clone(), price).into());
        }
    }

    /// An account, and the period limits that it has for a service with the services of each.
    pub(super) fn with_limits(
        &mut self,
        id: &AccountId,
        service: &ServiceName,
    ) -> (&mut Account, Vec<UsageLimits>) {
        let mut sets = Vec::new();
        for UsageLimits { name, services, period, .. } in self.party(id).limits_on(service) {
            if period.is_some() {
                let (name, services, period) = (name.clone(), services.clone(), *period);
                sets.push(UsageLimits { name, services, period, ..UsageLimits::default() });
            }
        }
        (self.get_mut(id), sets)
    }

    pub(crate) fn post(&mut self, postings: &Postings) {
        for Posting { book, amount, account } in postings.iter() {
            match account {
                Some(id) => self.get_mut(id).post(*book, *amount),
                None => self.books.post(*book, *amount),
            }
        }
    }

    /// Sets the shares of a hold aside or, with [`Neg::neg`](std::ops::Neg::neg), frees them.
    pub(super) fn set_aside(
        &mut self,
        shares: &Postings,
        sign: impl Fn(Amount) -> Amount,
        service: &ServiceName,
    ) {
        for Posting { book, amount, account } in shares.iter() {
            account.iter().for_each(|id| self.get_mut(id).set_aside(*book, sign(*amount), service));
        }
    }

    /// Books money that enters or leaves an account other than by a charge.
    pub(crate) fn deposit(
        &mut self,
        id: Serial,
        account: &AccountId,
        kind: TransactionKind,
        (amount, counted): (Amount, &[Book]),
        reason: Option<String>,
    ) -> Transaction {
        self.books.deposit(kind, amount);
        self.get_mut(account).balance += amount;
        counted.iter().for_each(|book| self.get_mut(account).post(*book, -amount));
        let (balance, time) = (self.get(account).balance, self.now);
        Transaction {
            id,
            account: account.clone(),
            kind,
            amount,
            balance,
            time,
            reason,
            counted: counted.into(),
            reversal_of: None,
            reversed_by: None,
            month: None,
        }
    }

    /// What each bundle of the `owners` that serves has `room` for, in the order of use.
    pub(super) fn bundles(
        &self,
        owners: [&AccountId; 2],
        measure: Measure,
        purpose: &Purpose,
        room: fn(&Bundle) -> Units,
    ) -> Vec<Posting> {
        let owners = &owners[..if owners[0] == owners[1] { 1 } else { 2 }];
        if owners.iter().all(|owner| self.get(owner).bundles.is_empty()) {
            return Vec::new();
        }
        let mut serving: SmallVec<[_; 4]> = (owners.iter())
            .flat_map(|&owner| self.get(owner).bundles.iter().map(move |bundle| (owner, bundle)))
            .filter(|(_, bundle)| !room(bundle).is_zero())
            .filter(|(_, bundle)| bundle.serves(measure, purpose, self.now))
            .collect();
        serving.sort_by_key(|(_, bundle)| bundle.turn());
        let posting = |(owner, bundle): (&AccountId, &Bundle)| Posting {
            book: bundle.book(),
            amount: room(bundle).as_amount(),
            account: Some(owner.clone()),
        };
        serving.into_iter().map(posting).collect()
    }

    /// The names of the bundles of units that `postings` draw on or give back to, with how much.
    pub(crate) fn bundle_names(&self, postings: &Postings) -> Vec<(String, Units)> {
        let name = |posting: &Posting| {
            let owner =
                posting.account.as_ref().filter(|_| matches!(posting.book, Book::Bundle(_)));
            let mut bundles = self.get(owner?).bundles.iter();
            let bundle = bundles.find(|bundle| bundle.book() == posting.book);
            let name = bundle.map_or("that has expired", |bundle| &bundle.name);
            Some((name.into(), Units::of_amount(posting.amount.max(-posting.amount))))
        };
        postings.iter().filter_map(name).collect()
    }
}
