//! What twins must agree on after each step, read from what is committed.

use std::sync::LazyLock;

use jiff::civil::Date;

use super::catalog::{HOME, VISITED};
use super::history::Who;
use super::network::Network;
use crate::balance::{Account, Book, Books, PlanState};
use crate::ledger::{self, BillingTerms, Reader};
use crate::model::{
    AccountId, Amount, CreditReply, Currency, Identity, Invoicing, Month, Time, Zone,
};
use crate::store::{Read, Table};

pub(super) static MSISDN: LazyLock<Identity> = LazyLock::new(|| "+41791234567".parse().unwrap());
pub(super) static NEIGHBOUR: LazyLock<Identity> = LazyLock::new(|| "+41797654321".parse().unwrap());
static ACCOUNTS: LazyLock<[AccountId; 4]> =
    LazyLock::new(|| ["ada", "firm", "brand", "north"].map(|id| id.parse().unwrap()));

/// The node that has an account, and its id. A sponsor is where its composite runs.
pub(super) fn account_of(who: Who, network: &Network) -> (usize, AccountId) {
    (if who == Who::Sponsor { network.broker } else { 0 }, ACCOUNTS[who as usize].clone())
}

pub(super) fn read(who: Who, network: &Network) -> Account {
    let (node, id) = account_of(who, network);
    network.nodes[node].reader().account(&id).unwrap()
}

/// The accounts that the two sides keep for each other.
fn partners(network: &Network) -> Vec<Account> {
    let sides = network.nodes.iter().zip([VISITED, HOME]).filter(|_| network.nodes.len() > 1);
    sides
        .map(|(node, realm)| node.reader().account(&AccountId::of_partner(realm)).unwrap())
        .collect()
}

/// Those of both sides together, without what one earns from the other.
fn books(network: &Network) -> Books {
    let revenue = partners(network).iter().map(Account::balance).sum();
    let mut books = Books { revenue, ..Books::default() };
    network.nodes.iter().for_each(|node| books += node.reader().books().unwrap());
    books
}

/// What the account has that pays for the subscriber.
pub(super) fn available(network: &Network) -> Amount {
    let own = read(Who::Subscriber, network);
    if own.profile.payer.is_some() { read(Who::Payer, network) } else { own }.available()
}

/// Each pair is a sum, and what grants hold beside it.
#[derive(Debug, PartialEq)]
pub(super) struct Standing {
    balance: [Amount; 2],
    bundles: Vec<(String, [u64; 2], Option<Time>)>,
    spent_in_month: Amount,
    shared_spent_in_month: Amount,
    spent_in_period: Option<Amount>,
    held_against_limits: Amount,
    tiers: [i128; 2],
    plan: Option<PlanState>,
}

impl Standing {
    /// A roamer's tiers are counted by the visited side, in an account of its own.
    fn new(account: &Account, roamer: Option<Account>, now: Time) -> Self {
        let (mut tiers, mut held_against_limits) = ([0; 2], Amount::ZERO);
        for (book, sum, held) in roamer.iter().chain([account]).flat_map(Account::books) {
            match book {
                Book::Tier(_) => {
                    tiers = [tiers[0] + sum.millionths(), tiers[1] + held.millionths()]
                }
                Book::Limits | Book::Lines => held_against_limits += held,
                _ => {}
            }
        }
        let bundles = (account.bundles().iter())
            .filter(|bundle| bundle.is_live(now) || !bundle.held.is_zero())
            .map(|bundle| (bundle.name.clone(), [bundle.left.0, bundle.held.0], bundle.expires));
        Self {
            balance: [account.balance(), account.reserved()],
            bundles: bundles.collect(),
            spent_in_month: account.spent_in_month(now),
            shared_spent_in_month: account.shared_spent_in_month(now),
            spent_in_period: account
                .limits
                .as_ref()
                .and_then(|own| account.spent_in_period(own, now)),
            held_against_limits,
            tiers,
            plan: account.plan_state(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(super) struct Seen {
    pub(super) reply: Option<CreditReply>,
    subscriber: Standing,
    payer: Standing,
    sponsor: Standing,
    reseller: Standing,
    books: Books,
}

impl Seen {
    pub(super) fn new(reply: Option<CreditReply>, network: &Network) -> Self {
        let roamer = network.nodes.get(1).and_then(|node| {
            (&*node.partitions.store() as &dyn Read)
                .load(Table::Roamers, AccountId::of_roamer(HOME, &MSISDN).as_ref())
                .unwrap()
        });
        let standing = |who, roamer| Standing::new(&read(who, network), roamer, network.now);
        Self {
            // The name of a debit is a serial number.
            reply: reply.map(|reply| CreditReply { debit: None, ..reply }),
            subscriber: standing(Who::Subscriber, roamer),
            payer: standing(Who::Payer, None),
            sponsor: standing(Who::Sponsor, None),
            reseller: standing(Who::Reseller, None),
            books: books(network),
        }
    }

    /// For a correction, which counts in the latest month of a call that has crossed into another.
    pub(super) fn forget_months(&mut self) {
        for own in [&mut self.subscriber, &mut self.payer, &mut self.sponsor, &mut self.reseller] {
            (own.spent_in_month, own.shared_spent_in_month) = Default::default();
        }
    }

    /// The parts that differ, one above the other.
    pub(super) fn differences(&self, other: &Self) -> String {
        let parts = |Self { reply, subscriber, payer, sponsor, reseller, books }: &Self| {
            [
                format!("reply: {reply:?}"),
                format!("subscriber: {subscriber:?}"),
                format!("payer: {payer:?}"),
                format!("sponsor: {sponsor:?}"),
                format!("reseller: {reseller:?}"),
                format!("books: {books:?}"),
            ]
        };
        let pairs = parts(self).into_iter().zip(parts(other));
        pairs
            .filter(|(one, other)| one != other)
            .map(|(one, other)| format!("1 {one}\n2 {other}\n"))
            .collect()
    }
}

pub(super) fn audit(network: &Network) -> Result<(), String> {
    for node in &network.nodes {
        let report = node.reader().audit().unwrap();
        if !report.ok {
            return Err(format!("the audit finds {:?}", report.problems));
        }
    }
    Ok(())
}

/// Once all is over, nothing is reserved, and partners agree on what they owe each other.
pub(super) fn is_settled(network: &Network) -> Result<(), String> {
    let partners = partners(network);
    if !partners.iter().map(Account::balance).sum::<Amount>().is_zero() {
        return Err(format!("the partners disagree: {partners:?}"));
    }
    let own =
        [Who::Subscriber, Who::Payer, Who::Sponsor, Who::Reseller].map(|who| read(who, network));
    network
        .nodes
        .iter()
        .try_for_each(|node| is_accounted_for(&node.reader(), network.now).unwrap())?;
    match own
        .iter()
        .chain(&partners)
        .find(|account| account.books().any(|(.., held)| !held.is_zero()))
    {
        Some(account) => Err(format!("something stays reserved: {account:?}")),
        None => Ok(()),
    }
}

/// The totals have the books' revenue, and each account's statement ends with its balance.
fn is_accounted_for(reader: &Reader, now: Time) -> ledger::Result<Result<(), String>> {
    let sums = ledger::report(reader.source(), &[], (Date::ZERO, Date::MAX))?
        .into_values()
        .next()
        .unwrap_or_default();
    if sums.gross - sums.partners != reader.books()?.revenue {
        return Ok(Err(format!("the totals have {sums:?}, and the books {:?}", reader.books()?)));
    }
    let terms = BillingTerms {
        zone: Zone::default(),
        currency: Currency::default(),
        invoicing: Invoicing::default(),
        late_seconds: 0,
    };
    for account in reader.lists().accounts(None, 100)?.items {
        let statement =
            reader.lists().draft_statement(&account, Month::of(now, &terms.zone), &terms)?;
        if statement.units.closing != account.balance() {
            return Ok(Err(format!("the balance is {}, after {statement:?}", account.balance())));
        }
    }
    Ok(Ok(()))
}
