//! What format 1 stored of counters, reservations and debits, as postings.

use minicbor::Decode;

use super::counter::Counted;
use super::line::Hold;
use super::{
    Account, Accounts, Book, Books, Bundle, Line, Measure, Postings, Purpose, ServiceName, Source,
    UsageLimits,
};
use crate::model::{AccountId, Amount, Cost, Time, Units};

/// The part of a stored account that format 2 no longer has.
#[derive(Decode)]
pub(crate) struct OldAccount {
    #[n(10)]
    spending: Option<Spending>,
}

#[derive(Decode)]
struct Spending {
    #[n(0)]
    held: Vec<(ServiceName, Amount)>,
    /// Each with the end of its period.
    #[n(1)]
    in_period: (Time, Amount),
    #[n(2)]
    in_month: (Time, Amount),
    /// The tariff, the end of the period, what is used and what is held.
    #[n(3)]
    tiers: Vec<(String, Time, Units, Units)>,
}

impl OldAccount {
    /// Gives `account` its counters, and returns the postings that they and its bundles open
    /// with. `None` if it has been converted already.
    pub(crate) fn convert(
        self,
        account: &mut Account,
        group: Option<&UsageLimits>,
    ) -> Option<Postings> {
        let Spending { held, in_period, in_month, tiers } = self.spending?;
        // A partner's account counted all of its subscribers as one.
        if account.id.partner().is_none() {
            let period = account.limits.as_ref().or(group).and_then(|limits| limits.period);
            let at_start = period.map(|period| period.current(in_period.0.less_seconds(1)).1);
            let money = [
                (Counted::Month, in_month.0, in_month.1),
                (Counted::Period, in_period.0, in_period.1 - at_start.unwrap_or_default()),
            ];
            for (counted, until, value) in money.into_iter().filter(|old| old.1 != Time::default())
            {
                account.counter(counted, until, Time::default()).value = value;
            }
            for (tariff, until, used, held) in tiers {
                let counter = account.counter(Counted::Tier(tariff), until, Time::default());
                (counter.value, counter.held) = (used.as_amount(), held.as_amount());
            }
            account.held = held;
        }
        let mut opening = Postings::default();
        for (book, value, _) in account.books().filter(|(book, ..)| !book.is_money()) {
            opening.add(Some(&account.id), book, value);
        }
        Some(opening)
    }
}

#[derive(Decode)]
pub(crate) struct Reservation {
    #[n(0)]
    money: Amount,
    /// Whether the bundle is the payer's, its number, its measure, and how much of it.
    #[n(2)]
    shares: Vec<(bool, u64, Measure, Units)>,
    #[n(3)]
    tier: Option<(String, Units)>,
}

impl Reservation {
    pub(crate) fn of(money: Amount) -> Self {
        Self { money, shares: Vec::new(), tier: None }
    }

    /// Makes it the hold of `line`, for a grant of `used`. `user` is the session's account.
    pub(crate) fn convert(self, line: &mut Line, used: Units, user: &Account) {
        let (payer, mut shares) = (line.source.payer(), Postings::default());
        for (is_payers, number, measure, units) in self.shares {
            let book = if measure == Measure::Money { Book::Bonus } else { Book::Bundle };
            shares.add(
                Some(if is_payers { payer } else { &user.id }),
                book(number),
                units.as_amount(),
            );
        }
        shares.add(Some(payer), Book::Balance, self.money);
        let is_limited =
            matches!(line.source, Source::Account { .. }) && user.id.partner().is_none();
        if is_limited && line.purpose.is_usage() {
            shares.add(Some(&user.id), Book::Limits, self.money);
        }
        let (tariff, counted) = self.tier.unwrap_or_default();
        if let Some(tier) = tier_of(user, &tariff) {
            shares.add(Some(&user.id), Book::Tier(tier), counted.as_amount());
        }
        let (net, bundled) =
            (self.money + shares.in_bonus(), Units::of_amount(shares.in_bundles()));
        line.hold =
            Some(Hold { cost: Cost { used, bundled, counted, ..Cost::money(net) }, shares });
    }
}

fn tier_of(account: &Account, tariff: &str) -> Option<u64> {
    let counted = Counted::Tier(tariff.into());
    account.counters.iter().rfind(|counter| counter.counted == counted).map(|tier| tier.number)
}

/// Lets `line` go on counting towards the tiers of `tariff`.
pub(crate) fn continue_tier(line: &mut Line, user: &Account, tariff: &str) {
    line.tier = tier_of(user, tariff).filter(|_| *line.source.subscriber() == user.id);
}

/// The postings of charges that moved `books`, and each payer's balance by what it `paid`.
pub(crate) fn postings<'a>(
    books: Books,
    paid: impl Iterator<Item = (&'a AccountId, Amount)>,
) -> Postings {
    let mut postings = Postings::default();
    paid.for_each(|(payer, amount)| postings.add(Some(payer), Book::Balance, -amount));
    postings.add(None, Book::Revenue, books.revenue);
    postings.add(None, Book::Discounts, books.discounts);
    postings.add(None, Book::Bonuses, books.bonuses);
    postings.add(None, Book::WriteOffs, books.write_offs);
    postings
}

/// What a record's line says of how it was paid, beside the balance.
#[derive(Debug, Clone, Default, minicbor::Encode, Decode)]
pub(crate) struct PaidBy {
    #[n(0)]
    bundled: Units,
    #[n(1)]
    bonus: Amount,
    #[n(2)]
    discount: Amount,
    #[n(3)]
    pub(crate) service_type: Option<String>,
}

impl PaidBy {
    /// The postings that a debit would have left. Its record names no bundle or period, so they
    /// are those that serve now, as far as they have been drawn on.
    pub(crate) fn postings(
        &self,
        accounts: &Accounts<'_>,
        (source, purpose): (&Source, &Purpose),
        (tariff, used, paid): (&str, Units, Amount),
    ) -> Postings {
        let mut postings = Postings::default();
        let drawn = [
            (Measure::Usage(purpose.unit), self.bundled.as_amount()),
            (Measure::Money, self.bonus),
        ];
        let [_, lost] = drawn.map(|(measure, amount)| {
            let room = accounts.bundles(source.accounts(), measure, purpose, Bundle::drawn);
            postings.draw(room.iter(), |_| true, amount)
        });
        let party = accounts.party(source.subscriber());
        let tier = tier_of(&party.account, tariff);
        for counter in party.account.counters.iter().filter(|counter| accounts.now < counter.until)
        {
            let amount = match counter.counted {
                Counted::Month => paid,
                Counted::Period if party.limits_on(&purpose.service).next().is_some() => paid,
                _ if Some(counter.number) == tier => (used - self.bundled).as_amount(),
                _ => continue,
            };
            postings.add(
                Some(&party.account.id),
                counter.book(),
                amount.min(counter.value).at_least_zero(),
            );
        }
        postings.add(Some(source.payer()), Book::Balance, -paid);
        let net = paid + self.bonus - lost;
        postings.balance(net + self.discount, net);
        postings
    }
}
