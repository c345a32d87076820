//! One funding source of each kind, for the tests of this room and of the aggregator.

use super::*;
use crate::model::{AccountId, Amount, AnyOf, Serial, Time, Units};

pub(crate) fn vu(whole: u64) -> Amount {
    whole.to_string().parse().unwrap()
}

pub(crate) fn id(name: &str) -> AccountId {
    name.parse().unwrap()
}

/// Ada herself, her payer, a sponsor, an assertion and a partner. Each has 100 to spend.
pub(crate) fn sources() -> [Source; 5] {
    let (issuer, account) = (id("firm"), AccountId::visitors(0));
    [
        Source::own(&id("ada")),
        Source::Account { subscriber: id("ada"), payer: id("firm") },
        Source::Sponsor(id("brand")),
        Source::Assertion(Assertion {
            id: "_1".parse().unwrap(),
            counted: Vec::new(),
            amount: vu(100),
            issuer,
            account,
        }),
        Source::Partner { roamer: id("roamer"), partner: AccountId::of_partner("b.example") },
    ]
}

/// Adds the accounts of all [`sources`]. The partner is one that is asked nothing.
pub(crate) fn funds<'a>(mut accounts: Accounts<'a>, usual: &Source) -> Funds<'a> {
    for id in sources().iter().flat_map(Source::accounts) {
        if !accounts.has(id) {
            accounts.parties.push(Party::new(Account::new(id.clone(), accounts.now), None));
            accounts.deposit(Serial::default(), id, TransactionKind::Topup, (vu(100), &[]), None);
        }
    }
    let has_home = matches!(usual, Source::Partner { .. });
    let home = has_home.then(|| Home::new("visit".parse().unwrap(), None, None));
    Funds { home, ..Funds::new(accounts, usual.clone()) }
}

/// Gives the subscriber of the usual source a bundle for all services.
pub(crate) fn give(funds: &mut Funds<'_>, measure: Measure, size: Units, expires: Option<Time>) {
    let cover = Cover {
        covers_fees: None,
        measure,
        services: Vec::new(),
        destinations: AnyOf(Vec::new()).into(),
        priority: 0,
    };
    let offer = BundleOffer {
        rollover: None,
        id: "gift".into(),
        cover,
        size,
        validity: None,
        price: Amount::ZERO,
    };
    let now = funds.accounts.now;
    funds.accounts.get_mut(funds.usual.subscriber()).add_bundle(&offer, (offer.size, expires), now);
}

pub(crate) fn set_discount(funds: &mut Funds<'_>, percent: u8) {
    let percent = percent.to_string().parse().unwrap();
    let discounts = vec![Discount { domain: None, service: None, percent }];
    let limits = UsageLimits { discounts, ..UsageLimits::default() };
    funds.accounts.get_mut(funds.usual.subscriber()).limits = Some(limits);
}

/// What has left the balance of a source's payer.
pub(crate) fn spent(funds: &Funds<'_>, source: &Source) -> Amount {
    vu(100) - funds.accounts.get(source.payer()).balance()
}

/// Every book of every account that has anything, and the organisation's own.
pub(crate) fn all_books(funds: &Funds<'_>) -> (Vec<(Book, Amount, Amount)>, Books) {
    let books = funds.accounts.parties.iter().flat_map(|party| party.account.books());
    let used = books.filter(|(_, value, held)| !(value.is_zero() && held.is_zero()));
    (used.collect(), funds.accounts.books)
}
