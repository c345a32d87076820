//! What partners earn as providers of what we sell, and what we earn at theirs.
//!
//! A share is an inter-domain record like any other. Its payer numbers it, so it stands among that
//! side's `guests`, with a negative amount.

use super::base::Base;
use super::partners::{Entry, Partners, Side};
use crate::aggregator::Record;
use crate::balance::{Accounts, Book, Charge, TransactionKind};
use crate::model::{AccountId, Amount, Identity, Reserved, SessionId};

/// The accounts of those that have earned any of `charges`.
pub(super) fn earners<'a>(
    partners: &Partners,
    charges: impl Iterator<Item = &'a Charge>,
) -> Vec<AccountId> {
    let realms = charges.filter_map(|charge| partners.listed(charge.purpose.provider.as_deref()?));
    realms.map(AccountId::of_partner).collect()
}

/// Moves `amount` from our revenue to a partner's account, which `accounts` must have.
pub(super) fn book(
    base: &mut Base,
    accounts: &mut Accounts<'_>,
    (realm, amount): (&str, Amount),
    id: &SessionId,
) {
    if !amount.is_zero() {
        let partner = AccountId::of_partner(realm);
        base.book(accounts, (&partner, TransactionKind::Roaming, amount), Some(id.to_string()));
    }
}

/// Passes the price of a record's new charges on to their providers, or takes that of a refund
/// back. `accounts` must have the [`earners`]. `user` is the subscriber, as a partner knows it.
pub(super) fn pass_on(
    (base, partners): (&mut Base, &mut Partners),
    accounts: &mut Accounts<'_>,
    record: &mut Record,
    user: impl Fn(&Accounts<'_>) -> Option<Identity>,
) {
    let mut shares: Vec<((String, String, bool), Amount)> = Vec::new();
    for charge in record.charges.iter_mut().filter(|charge| charge.shared.is_none()) {
        let Some(realm) = charge.purpose.provider.as_deref().and_then(|name| partners.listed(name))
        else {
            continue;
        };
        let kind = (
            realm.to_owned(),
            charge.purpose.service.id.to_string(),
            charge.purpose.visited.is_some(),
        );
        // A roamer's home owes the list price. A provider gets what was paid in money.
        let earned = match charge.purpose.visited {
            Some(_) => charge.postings.of(Book::Revenue),
            None => -charge.postings.of(Book::Balance),
        };
        let amount = *charge.shared.insert(earned);
        match shares.iter_mut().find(|(own, _)| *own == kind) {
            Some((_, sum)) => *sum += amount,
            None => shares.push((kind, amount)),
        }
    }
    for ((realm, service, is_roaming), amount) in
        shares.into_iter().filter(|(_, own)| !own.is_zero())
    {
        let (side, entry) = if is_roaming {
            let user = user(accounts).unwrap_or_else(|| Reserved::Share.identity());
            (Side::Abroad, Entry::new(record.session.clone(), user, service, amount, base.now))
        } else {
            let name = format!("{};{}", partners.own_realm(&realm), record.id);
            let id = SessionId::of_visit(&name, base.serial());
            (Side::Guests, Entry::new(id, Reserved::Share.identity(), service, -amount, base.now))
        };
        book(base, accounts, (&realm, amount), &entry.id);
        partners.write_entry(base, &realm, side, entry);
    }
}
