//! Payment assertions between organisations.
//!
//! The issuer alone says whether one is spent. Where it pays for a session or an event, its bearer
//! roams at the partner, and the issuer is the home.

use super::error::Result;
use super::partners::{Entry, Side};
use super::payments::{Stage, paid};
use super::state::State;
use crate::aggregator::{Claim, Holdings, Record, Refunded, Session, Subscriber};
use crate::balance::{Source, TransactionKind};
use crate::model::{AccountId, Amount, PaymentId, Reserved, SessionId};
use crate::store;

/// Credits our payee with a partner's assertion that was validated for it, once. The partner
/// owes us that much, and hears so by an inter-domain record.
pub(super) fn reimburse(
    state: &mut State,
    realm: &str,
    (id, amount): (PaymentId, Amount),
    payee: &AccountId,
) -> Result<()> {
    let State { base, partners, .. } = state;
    base.require_partner(realm)?;
    partners.books_with(realm)?;
    if partners.has_reimbursed(base, realm, &id)? {
        return Ok(());
    }
    let name: SessionId = format!("{};{id}", partners.own_realm(realm)).parse()?;
    let (pricing, partner) = (base.pricing(None)?, AccountId::of_partner(realm));
    let mut accounts = base.no_accounts(&pricing);
    base.load(&mut accounts, [&partner, payee])?;
    for (account, amount) in [(&partner, -amount), (payee, amount)] {
        let reason = format!("assertion {id} of {realm}");
        base.book(&mut accounts, (account, TransactionKind::Payment, amount), Some(reason));
    }
    base.keep(accounts, None);
    partners.put_reimbursed(realm, &id, amount);
    let entry =
        Entry::new(name, Reserved::Payment(id).identity(), "payment".into(), amount, base.now);
    partners.write_entry(base, realm, Side::Guests, entry);
    Ok(())
}

/// The record of the event that a partner refunds, if one of our assertions has paid that.
pub(super) fn refunded(
    state: &mut State,
    claim: &Claim,
    refunds: &[Refunded],
) -> store::Result<Option<Record>> {
    let State { base, partners, .. } = state;
    let Some((session, _)) = refunds.iter().find_map(|part| part.reference.as_ref()) else {
        return Ok(None);
    };
    Ok(partners
        .bearer_record(base, &claim.realm, session)?
        .map(|id| base.record(id))
        .transpose()?
        .flatten())
}

/// Whose the assertion is that a partner's new session shows, or that has paid what it refunds.
pub(super) fn bearer(
    state: &mut State,
    id: &PaymentId,
    claim: &Claim,
    refunds: &[Refunded],
) -> store::Result<Option<Subscriber>> {
    let assertion = if refunds.is_empty() {
        state.payments.assertion(&state.base, id)
    } else {
        match refunded(state, claim, refunds)?
            .and_then(|own| own.charges.into_iter().next())
            .map(|own| own.source)
        {
            Some(Source::Assertion(assertion)) => Some(assertion),
            _ => None,
        }
    };
    Ok(assertion.map(|assertion| Subscriber::Bearer(assertion.into())))
}

/// Has the assertion that pays for a partner's session follow a claim. Before that the session
/// `had_paid` so much, and `was_over` or not.
pub(super) fn redeem(
    state: &mut State,
    claim: &Claim,
    session: &Session,
    holdings: &mut Holdings<'_>,
    (had_paid, was_over): (Amount, bool),
) {
    let Subscriber::Bearer(assertion) = &holdings.subscriber else { return };
    let State { base, payments, partners, .. } = state;
    let (paid, record) = (paid(&session.lines, &holdings.funds.usual), holdings.records.last());
    let refunded = record.filter(|_| !session.has_begun()).map(|record| -record.amount);
    let stage = match claim.sequence {
        _ if was_over || !session.has_begun() => Stage::Afterwards,
        Some(_) => Stage::Ending,
        None => Stage::Running,
    };
    if claim.is_event && matches!(stage, Stage::Ending) {
        record
            .iter()
            .for_each(|own| partners.put_bearer_record(&claim.realm, claim.session(), own.id));
        if paid.is_zero() {
            payments.reopen(base, &assertion.id);
        }
    }
    payments.redeem(
        base,
        &mut holdings.funds.accounts,
        assertion,
        [had_paid + refunded.unwrap_or_default(), paid],
        stage,
    );
}
