//! Proof from the stored data that no money was made or lost.

use std::collections::HashMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::{Composite, Record, RecordLine, Session, TokenCall};
use crate::balance::{Account, Books, Movement, Payment};
use crate::model::{AccountId, Amount};

/// How many problems a report spells out.
const PROBLEMS_SHOWN: usize = 100;

/// Adds up the explanations first (movements, records, open sessions), and then compares each
/// account and the books with them.
#[derive(Default)]
pub(crate) struct Audit {
    explained: HashMap<AccountId, Explained>,
    postings: Books,
    in_flight: Amount,
    report: AuditReport,
}

#[derive(Default)]
struct Explained {
    balance: Amount,
    reserved: Amount,
    in_bundles: u128,
}

#[derive(Debug, Default, Serialize, ToSchema)]
pub(crate) struct AuditReport {
    pub(crate) ok: bool,
    pub(crate) accounts: u64,
    pub(crate) movements: u64,
    pub(crate) records: u64,
    pub(crate) open_sessions: u64,
    /// The sum of all users' balances.
    pub(crate) balances: Amount,
    pub(crate) reserved: Amount,
    pub(crate) books: Books,
    pub(crate) problem_count: u64,
    /// The first hundred problems.
    pub(crate) problems: Vec<String>,
}

impl Audit {
    pub(crate) fn movement(&mut self, movement: &Movement) {
        self.report.movements += 1;
        self.postings.post(movement.kind, movement.amount);
        self.explained.entry(movement.account.clone()).or_default().balance += movement.amount;
    }

    fn debit(&mut self, usual_payer: &AccountId, lines: &[RecordLine]) {
        for line in lines {
            self.explained
                .entry(line.payer.as_ref().unwrap_or(usual_payer).clone())
                .or_default()
                .balance -= line.rated.amount;
        }
    }

    /// One that has no record yet.
    pub(crate) fn composite(&mut self, composite: &Composite) {
        self.debit(&composite.payer, &composite.tab.lines);
        self.explained.entry(composite.payer.clone()).or_default().reserved += composite.held;
        self.postings += composite.tab.postings;
    }

    /// What an account paid in records that have expired.
    pub(crate) fn carried(&mut self, account: AccountId, paid: Amount) {
        self.explained.entry(account).or_default().balance -= paid;
    }

    /// What a partition says in place of entries: the postings of expired records, and the
    /// payments that it has handed to other partitions.
    pub(crate) fn partition(&mut self, expired: Books, handed_over: Amount) {
        self.postings += expired;
        self.in_flight += handed_over;
    }

    pub(crate) fn payment(&mut self, payment: &Payment) {
        self.in_flight += payment.amount;
    }

    pub(crate) fn token_call(&mut self, call: &TokenCall) {
        self.in_flight += call.paid();
    }

    pub(crate) fn record(&mut self, record: &Record) {
        self.report.records += 1;
        self.postings += record.postings;
        self.debit(&record.payer, &record.lines);
        let lines = || record.lines.iter().map(|line| &line.rated);
        let by_lines: Amount = lines().map(|line| line.amount).sum();
        let by_details: Amount =
            lines().flat_map(|line| &line.details).map(|detail| detail.amount).sum();
        if by_lines != record.amount || by_details != record.amount {
            self.problem(format!(
                "record {} is for {}, but its lines add up to {by_lines} and their details to {by_details}",
                record.id, record.amount
            ));
        }
    }

    pub(crate) fn open_session(&mut self, session: &Session) {
        self.report.open_sessions += 1;
        let Some(account) = &session.account else {
            return self
                .problem(format!("the open session {:?} has no account", session.id.to_string()));
        };
        for reservation in
            session.services.iter().filter_map(|service| service.reservation.as_ref())
        {
            for (owner, is_sponsor) in [(account, false)]
                .into_iter()
                .chain(session.sponsor.iter().map(|sponsor| (sponsor, true)))
            {
                self.explained.entry(owner.clone()).or_default().in_bundles +=
                    reservation.holds_of(is_sponsor);
            }
        }
        let explained =
            self.explained.entry(session.sponsor.as_ref().unwrap_or(account).clone()).or_default();
        explained.balance -=
            session.tab.amount() + session.services.iter().map(|service| service.paid()).sum();
        self.postings += session.tab.postings;
        explained.reserved += session.reserved();
        for service in &session.services {
            self.postings += service.postings();
        }
    }

    pub(crate) fn account(&mut self, account: &Account) {
        self.report.accounts += 1;
        self.report.balances += account.balance();
        self.report.reserved += account.reserved();
        let explained = self.explained.remove(&account.id).unwrap_or_default();
        let name = format!("account {:?}", account.id.to_string());
        if account.balance() != explained.balance {
            self.problem(format!(
                "{name} has a balance of {}, but its movements, records and open sessions give {}",
                account.balance(),
                explained.balance
            ));
        }
        let held: u128 = account.bundles().iter().map(|bundle| u128::from(bundle.held.0)).sum();
        if held != explained.in_bundles {
            self.problem(format!(
                "{name} has {held} held in bundles, but open sessions hold {}",
                explained.in_bundles
            ));
        }
        if account.reserved() != explained.reserved {
            self.problem(format!(
                "{name} has {} reserved, but its open sessions hold {}",
                account.reserved(),
                explained.reserved
            ));
        }
    }

    pub(crate) fn finish(mut self, books: Books) -> AuditReport {
        for id in std::mem::take(&mut self.explained).into_keys() {
            self.problem(format!(
                "money is booked to account {:?}, which does not exist",
                id.to_string()
            ));
        }
        for ((name, booked), (_, explained)) in
            books.accounts().into_iter().zip(self.postings.accounts())
        {
            if booked != explained {
                self.problem(format!(
                    "the books have {booked} in {name}, but the entries give {explained}"
                ));
            }
        }
        if books.payments != self.in_flight {
            self.problem(format!(
                "the books have {} in payments, but assertions and token calls hold {}",
                books.payments, self.in_flight
            ));
        }
        let sum = books.sum() + self.report.balances;
        if !sum.is_zero() {
            self.problem(format!("the books and all balances sum to {sum}, not to 0"));
        }
        AuditReport { ok: self.report.problem_count == 0, books, ..self.report }
    }

    fn problem(&mut self, problem: String) {
        self.report.problem_count += 1;
        if self.report.problems.len() < PROBLEMS_SHOWN {
            self.report.problems.push(problem);
        }
    }
}
