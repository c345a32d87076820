//! Proof from the stored data that no money was made or lost.
//!
//! It knows no feature: each record must agree with its postings, each balance and counter must
//! be the sum of the postings to it, and what is set aside of each must be the sum of the holds.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;
use utoipa::ToSchema;

use super::composite::Composite;
use super::record::Record;
use super::session::Session;
use super::token_call::TokenCall;
use crate::balance::{Account, Book, Books, Charge, Line, Payment, Posting, Postings, Transaction};
use crate::model::{AccountId, Amount};

/// How many problems a report spells out.
const PROBLEMS_SHOWN: usize = 100;

/// A book of an account, with the sum of its postings and the sum of its holds.
type Sums = (Book, Amount, Amount);

/// Adds up the explanations first (transactions, records, open sessions), and then compares each
/// account and the books with them.
#[derive(Default)]
pub(crate) struct Audit {
    explained: HashMap<AccountId, Vec<Sums>>,
    /// The accounts that differed from their explanations when they were read. Another account
    /// may yet explain one, by a fee that it holds.
    in_doubt: Vec<(AccountId, Vec<Sums>)>,
    books: Books,
    in_flight: Amount,
    report: AuditReport,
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

fn explanation(explained: &[Sums], book: Book) -> Sums {
    let found = explained.iter().find(|(known, ..)| *known == book);
    found.copied().unwrap_or((book, Amount::ZERO, Amount::ZERO))
}

/// The books in which an account differs from its explanations, as it has them and as they do.
/// Postings to a bundle or a period that is gone explain nothing, but a hold must have its book.
fn differences(stored: &[Sums], explained: &[Sums]) -> Vec<(Sums, Sums)> {
    let is_lost =
        |(book, _, held): &&Sums| !held.is_zero() && stored.iter().all(|own| own.0 != *book);
    let lost = explained.iter().filter(is_lost).map(|&sums| ((sums.0, sums.1, Amount::ZERO), sums));
    let kept = stored.iter().map(|&sums| (sums, explanation(explained, sums.0)));
    kept.filter(|(stored, explained)| stored != explained).chain(lost).collect()
}

impl Audit {
    fn explain(&mut self, account: &AccountId, book: Book, posted: Amount, held: Amount) {
        let sums = self.explained.entry(account.clone()).or_default();
        match sums.iter_mut().rfind(|(known, ..)| *known == book) {
            Some(sums) => (sums.1, sums.2) = (sums.1 + posted, sums.2 + held),
            None => sums.push((book, posted, held)),
        }
    }

    /// Also for what stands in place of records: those that have expired, or are of format 1.
    pub(crate) fn postings(&mut self, postings: &Postings) {
        for Posting { book, amount, account } in postings.iter() {
            match account {
                Some(account) => self.explain(account, *book, *amount, Amount::ZERO),
                None => self.books.post(*book, *amount),
            }
        }
    }

    fn line(&mut self, line: &Line) {
        line.wholesale.iter().for_each(|own| self.line(own));
        self.postings(&line.postings);
        for Posting { book, amount, account } in
            line.hold.iter().flat_map(|hold| hold.shares.iter())
        {
            account.iter().for_each(|account| self.explain(account, *book, Amount::ZERO, *amount));
        }
    }

    pub(crate) fn transaction(&mut self, transaction: &Transaction) {
        self.report.movements += 1;
        self.books.deposit(transaction.kind, transaction.amount);
        self.explain(&transaction.account, Book::Balance, transaction.amount, Amount::ZERO);
        for book in &transaction.counted {
            self.explain(&transaction.account, *book, -transaction.amount, Amount::ZERO);
        }
    }

    /// One that has no record yet.
    pub(crate) fn composite(&mut self, composite: &Composite) {
        composite
            .charges()
            .iter()
            .flat_map(Charge::all_postings)
            .for_each(|own| self.postings(own));
        self.line(&composite.estimate);
    }

    /// What a partition says in place of entries: the postings of expired records, and the
    /// payments that it has handed to other partitions.
    pub(crate) fn partition(&mut self, expired: Books, handed_over: Amount) {
        self.books += expired;
        self.in_flight += handed_over;
    }

    pub(crate) fn payment(&mut self, payment: &Payment) {
        self.in_flight += payment.amount;
    }

    pub(crate) fn token_call(&mut self, call: &TokenCall) {
        self.in_flight += call.paid();
        call.carried.iter().for_each(|line| self.line(line));
    }

    pub(crate) fn record(&mut self, record: &Record) {
        self.report.records += 1;
        let (id, mut postings) = (record.id, record.postings());
        self.postings(&postings);
        let lines = || record.lines.iter().map(|line| &line.rated);
        let by_lines: Amount = lines().map(|line| line.amount).sum();
        let by_details: Amount =
            lines().flat_map(|line| &line.details).map(|detail| detail.amount).sum();
        if by_lines != record.amount || by_details != record.amount {
            let amount = record.amount;
            self.problem(format!("record {id} is for {amount}, but its lines add up to {by_lines} and their details to {by_details}"));
        }
        let sum = postings.sum(Book::is_money);
        if !sum.is_zero() {
            self.problem(format!("the postings of record {id} sum to {sum}, not to 0"));
        }
        if record.charges.iter().any(|charge| charge.refunded.used > charge.used) {
            self.problem(format!("more is refunded of record {id} than it has charged"));
        }
        record.paid().for_each(|(payer, amount)| postings.add(Some(payer), Book::Balance, amount));
        if let Some(Posting { amount, account: Some(account), .. }) =
            postings.iter().find(|posting| posting.book == Book::Balance)
        {
            self.problem(format!(
                "the lines and the postings of record {id} differ by {amount} for account {:?}",
                account.to_string()
            ));
        }
    }

    pub(crate) fn open_session(&mut self, session: &Session) {
        self.report.open_sessions += 1;
        session.charges().flat_map(Charge::all_postings).for_each(|own| self.postings(own));
        session.lines.iter().chain(session.channel.as_deref()).for_each(|line| self.line(line));
    }

    pub(crate) fn account(&mut self, account: &Account) {
        self.report.accounts += u64::from(!account.id.is_roamer());
        self.report.balances += account.balance();
        self.report.reserved += account.reserved();
        account.waiting_fee().into_iter().for_each(|line| self.line(line));
        let stored: Vec<_> = account.books().collect();
        if differences(&stored, self.explained.get(&account.id).map_or(&[], Vec::as_slice))
            .is_empty()
        {
            self.explained.remove(&account.id);
        } else {
            self.in_doubt.push((account.id.clone(), stored));
        }
    }

    pub(crate) fn balances(&self) -> Amount {
        self.report.balances
    }

    /// In place of a report: the accounts that are not as explained, or are missing, each with the
    /// sums of the postings to its books. Also what the organisation's books should have.
    pub(crate) fn unexplained(mut self) -> (BTreeMap<AccountId, Postings>, Books, Amount) {
        for (id, stored) in self.in_doubt {
            if differences(&stored, self.explained.entry(id.clone()).or_default()).is_empty() {
                self.explained.remove(&id);
            }
        }
        let posted = |(id, sums): (AccountId, Vec<Sums>)| {
            let posting = |(book, amount, _)| Posting { book, amount, account: None };
            (id, sums.into_iter().map(posting).collect())
        };
        (self.explained.into_iter().map(posted).collect(), self.books, self.in_flight)
    }

    fn compare(&mut self, id: &AccountId, stored: &[Sums]) {
        let (name, explained) =
            (format!("account {:?}", id.to_string()), self.explained.remove(id));
        for ((book, value, held), (_, posted, holds)) in
            differences(stored, &explained.unwrap_or_default())
        {
            let count = |amount: Amount| match book {
                Book::Bundle(_) | Book::Tier(_) | Book::Channels | Book::Calls(_) => {
                    amount.millionths().to_string()
                }
                _ => amount.to_string(),
            };
            let [value, held, posted, holds] = [value, held, posted, holds].map(count);
            let what = match book {
                Book::Bundle(number) | Book::Bonus(number) => format!(" of bundle {number}"),
                Book::Month(_) => " of its month".into(),
                Book::LinesMonth(_) | Book::Lines => " for its lines".into(),
                Book::Channels => " of its sessions".into(),
                Book::Watched(_) | Book::Calls(_) => " for a fraud rule".into(),
                Book::Period(_) | Book::NamedPeriod(..) | Book::Limits => {
                    " of its usage limits".into()
                }
                Book::Tier(_) => " of a tier".into(),
                Book::Fees => " for fees".into(),
                _ => String::new(),
            };
            if value != posted {
                let has = if book == Book::Balance {
                    format!("a balance of {value}")
                } else {
                    format!("used {value}{what}")
                };
                self.problem(format!(
                    "{name} has {has}, but its transactions and postings give {posted}"
                ));
            }
            if held != holds {
                self.problem(format!(
                    "{name} has {held} reserved{what}, but its holds have {holds}"
                ));
            }
        }
    }

    pub(crate) fn finish(mut self, books: Books) -> AuditReport {
        for (id, stored) in std::mem::take(&mut self.in_doubt) {
            self.compare(&id, &stored);
        }
        for id in std::mem::take(&mut self.explained).into_keys() {
            self.problem(format!(
                "money is booked to account {:?}, which does not exist",
                id.to_string()
            ));
        }
        for ((name, booked), (_, explained)) in
            books.accounts().into_iter().zip(self.books.accounts())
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
