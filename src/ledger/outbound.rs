//! Our subscribers at partners. A partner's claims are a session here, and with its inter-domain
//! record the full price moves from our revenue to the partner's account.

use std::collections::BTreeSet;

use super::base::Base;
use super::error::{LedgerError, Result};
use super::index::Listing;
use super::partners::{Admission, Entry, Side};

use super::state::State;
use super::{assertions, history, holders, orders, payments, spellings};
use crate::aggregator::{self, Claim, ClaimReply, Debits, Holdings, Refused, Session, Subscriber};
use crate::balance::{Charge, HomeReply, Offer, TransactionKind};
use crate::model::{AccountId, Amount, CreditReply, Invalid, Refusal, Reserved, SessionId, Units};
use crate::store::{self, Table};

fn refuse(claim: &Claim, refusal: Refusal) -> ClaimReply {
    match claim.itemised.as_ref().filter(|_| claim.sequence.is_none()) {
        None => ClaimReply::Bare(CreditReply::refused(refusal)),
        Some(_) if refusal == Refusal::UnknownSession => {
            ClaimReply::Itemised(HomeReply::Unreachable)
        }
        Some(_) => ClaimReply::Itemised(HomeReply::Offer(Offer {
            budget: Amount::ZERO,
            refusal: Some(refusal),
            ..Offer::OPEN
        })),
    }
}

/// Applies a partner's claim, up to its `cap` for a session.
pub(super) fn claim(state: &mut State, claim: &Claim, cap: Amount) -> Result<ClaimReply> {
    if let Some(outline) = claim.itemised.as_ref().and_then(|own| own.composite.as_ref()) {
        return match orders::hold_estimate(state, claim, outline, cap) {
            Err(LedgerError::Refused(refusal, _)) => Ok(refuse(claim, refusal)),
            held => held.map(|()| ClaimReply::Itemised(HomeReply::Offer(Offer::OPEN))),
        };
    }
    let State { base, partners, sessions, .. } = state;
    let id = claim.session().of_service(&AccountId::of_partner(&claim.realm));
    let known = sessions.find(base, &id)?;
    if claim.sequence.is_some() {
        base.require_partner(&claim.realm)?;
        let (sequence, earlier) = match partners.admit(base, claim)? {
            Admission::Done => return Ok(ClaimReply::Bare(CreditReply::default())),
            Admission::Refused => return Ok(refuse(claim, Refusal::UnknownSession)),
            Admission::At { sequence, earlier } => (sequence, earlier),
        };
        // A partner that has forgotten usage bills it by the total that we have told it.
        let awaited = partners.awaited(base, &claim.realm, claim.session())?;
        let recalled =
            known.as_ref().and_then(|own| claim.recalled(own)).filter(|_| awaited.is_some());
        let amount = if known.is_none() && awaited == Some(claim.total) {
            let (partner, reason) = (AccountId::of_partner(&claim.realm), claim.id.to_string());
            base.transfer((&partner, TransactionKind::Roaming, claim.total), reason)?;
            claim.total
        } else if let Some(amount) = take_reserved(state, claim, cap)? {
            amount
        } else {
            apply(state, recalled.as_ref().unwrap_or(claim), cap, known.map(|known| *known))?.1
        };
        if awaited.is_some() {
            state.partners.stop_awaiting(&claim.realm, claim.session());
        }
        let entry = Entry::new(
            claim.id.clone(),
            claim.user.clone(),
            claim.service.id.to_string(),
            amount,
            state.base.now,
        );
        state.partners.take_entry(&claim.realm, Entry { sequence, ..entry }, earlier)?;
        return Ok(ClaimReply::Bare(CreditReply::default()));
    }
    if let Some(first) = known
        .as_ref()
        .and_then(|session| session.answers.to(claim.number))
        .filter(|_| claim.itemised.is_none())
    {
        return Ok(ClaimReply::Bare(first.clone()));
    }
    // A claim may have been held up until after the next, or after its session's record.
    let is_stale = match &known {
        Some(session) => session.is_terminated() || claim.number < session.answers.next_number(),
        None => {
            (claim.itemised.is_none() && claim.number > 0)
                || partners.taken(base, &claim.realm, &claim.id)?.is_some()
        }
    };
    if is_stale && !claim.is_trial() {
        return Ok(refuse(claim, Refusal::UnknownSession));
    }
    Ok(apply(state, claim, cap, known.map(|known| *known))?.0)
}

/// Takes a record that is for no subscriber, and gives what the partner has earned by it.
fn take_reserved(state: &mut State, claim: &Claim, cap: Amount) -> store::Result<Option<Amount>> {
    Ok(Some(match Reserved::of(&claim.user) {
        None | Some(Reserved::Bearer(_)) => return Ok(None),
        Some(Reserved::Payment(id)) => {
            state.payments.pay_partner(&mut state.base, &id, &claim.realm)?
        }
        Some(Reserved::Composite) => {
            orders::release_estimate(state, claim).map(|()| Amount::ZERO)?
        }
        Some(Reserved::Share) if claim.total.is_zero() => Amount::ZERO,
        Some(Reserved::Share) => {
            let (pricing, id) = (state.base.pricing(None)?, AccountId::of_partner(&claim.realm));
            let mut holdings = state.load(Subscriber::Account(id.clone()), &[], &pricing)?;
            // A refund may take back a share of any size that is not settled yet.
            let earned = claim.total.min(cap.max(-holdings.funds.accounts.get(&id).balance()));
            aggregator::take_share(claim, -earned, &mut holdings, state.base.context(&pricing));
            state.keep(holdings, None, &pricing)?;
            earned
        }
    }))
}

/// The charges that a claim may undo.
fn refundable(
    state: &mut State,
    claim: &Claim,
    cap: Amount,
    session: &Session,
    holdings: &mut Holdings<'_>,
) -> store::Result<Debits> {
    let mut parts: Vec<_> = claim
        .refunds(cap)
        .into_iter()
        .filter(|part| !part.is_credit)
        .chain(claim.lost(session).map(|(_, part)| part))
        .map(|part| (part, Units::ZERO))
        .collect();
    let mut debits = Debits::default();
    if parts.is_empty() {
        return Ok(debits);
    }
    if holdings.subscriber.is_bearer() {
        debits.records.extend(assertions::refunded(state, claim, &claim.refunds(cap))?);
        return Ok(debits);
    }
    let partner = AccountId::of_partner(&claim.realm);
    let named = parts.iter().filter_map(|(part, _)| part.reference.as_ref());
    let named: BTreeSet<_> = named.map(|(id, _)| id.of_service(&partner)).collect();
    let open =
        named.iter().filter(|id| **id != session.id).filter_map(|id| state.sessions.running(id));
    let is_own = |open: &Session| open.subscriber.as_ref() == Some(&holdings.subscriber);
    state.add_open(open.filter(is_own).collect(), &mut debits, holdings)?;
    let suffix = format!("\0{}", claim.realm);
    let meant: Vec<_> = parts.iter().map(|(part, _)| part.clone()).collect();
    let mut enough = |charge: &Charge| {
        let mut left = charge.refundable();
        parts.retain_mut(|(part, found)| {
            let wanted = part.units_of(charge);
            let taken = left.min(wanted - *found);
            (*found, left) = (*found + taken, left - taken);
            wanted.is_zero() || *found < wanted
        });
        parts.is_empty()
    };
    let (base, mut is_met) = (&mut state.base, false);
    for charge in holdings.composites.iter().flat_map(|own| own.charges()) {
        base.load(&mut holdings.funds.accounts, charge.accounts())?;
        is_met = enough(charge);
    }
    if is_met {
        return Ok(debits);
    }
    (debits.records, _) = history::latest(
        base,
        holdings,
        |key| key.ends_with(&suffix),
        |_, charge| {
            is_met = enough(charge);
            is_met
        },
    )?;
    if !is_met {
        let is_meant = |charge: &Charge| meant.iter().any(|part| !part.units_of(charge).is_zero());
        debits.records.extend(history::of_format1(base, holdings, is_meant, enough)?);
    }
    Ok(debits)
}

fn named(base: &mut Base, claim: &Claim) -> store::Result<Option<AccountId>> {
    let about = claim.itemised.as_ref().and_then(|own| own.about.as_ref());
    // A record may come long after its usage.
    let account =
        match about.map(|own| own.span.0).or(claim.at).filter(|_| claim.sequence.is_some()) {
            Some(time) => holders::at(base, &claim.identities(), time)?,
            None => base.account_named(&claim.identities())?,
        };
    match account {
        None if about.is_some_and(|own| own.is_signed_in) => {
            spellings::only_holder(base.everywhere(), &claim.user)
        }
        found => Ok(found),
    }
}

/// Also gives what the partner has earned, if the claim is a record.
fn apply(
    state: &mut State,
    claim: &Claim,
    cap: Amount,
    known: Option<Session>,
) -> Result<(ClaimReply, Amount)> {
    let State { base, partners, .. } = state;
    let partner = AccountId::of_partner(&claim.realm);
    let mut session = known.unwrap_or_else(|| {
        Session::new(claim.session().of_service(&partner), None, base.now, base.now)
    });
    let credited = partners.credited(base, &claim.realm, &claim.id)?;
    // A refund is for whoever was charged, even if the number is another's by now.
    let refunds = claim.refunds(cap);
    let charged = refunds.iter().find_map(|part| part.reference.as_ref());
    let owner =
        charged.map(|(id, _)| partners.owner(base, &claim.realm, id)).transpose()?.flatten();
    let known = session.subscriber.clone().or(owner.map(Subscriber::Account));
    let subscriber = match (known, Reserved::of(&claim.user)) {
        (Some(known), _) => Ok(known),
        (None, Some(Reserved::Bearer(id))) => {
            assertions::bearer(state, &id, claim, &refunds)?.ok_or(Refusal::PaymentRefused)
        }
        (None, _) => named(base, claim)?.map(Subscriber::Account).ok_or(Refusal::UnknownUser),
    };
    // Without a subscriber to charge we owe nothing, and reconciliation shows that.
    let subscriber = match subscriber {
        Ok(subscriber) => subscriber,
        Err(refusal) => return Ok((refuse(claim, refusal), credited)),
    };
    let State { base, sessions, .. } = state;
    if let Subscriber::Account(id) = &subscriber {
        holders::check_here(base, id)?;
    }
    let is_new = !session.has_begun() && claim.sequence.is_none();
    if is_new
        && !claim.is_event
        && !subscriber.is_bearer()
        && sessions.index.count_of(&subscriber.id()) >= base.policy.max_sessions
    {
        return Ok((refuse(claim, Refusal::TooMany), credited));
    }

    let (pricing, listing) = (base.pricing(None)?, Listing::of(&session));
    let mut holdings = state.load_for(subscriber, &session, &pricing)?;
    let mut debits = refundable(state, claim, cap, &session, &mut holdings)?;
    let base = &mut state.base;
    if claim.sequence.is_some() {
        base.load(&mut holdings.funds.accounts, [&partner])?;
    }
    let before = (
        payments::paid(&session.lines, &holdings.funds.usual),
        session.has_begun() && !session.is_open(),
    );
    let taken = aggregator::take_claim(
        (claim, cap, credited),
        &mut session,
        &mut debits,
        &mut holdings,
        base.context(&pricing),
    );
    let called = session.lines.iter().find_map(|line| line.purpose.called.as_ref());
    let named = (&session.identities[..], called);
    let refusal = taken.reply.refusal().filter(|_| claim.sequence.is_none());
    state
        .refusals
        .note(refusal.and_then(|own| {
            Refused::new(own, &session.id, named, Some(&holdings), state.base.now)
        }));
    if !taken.is_applied {
        return Ok((taken.reply, credited));
    }
    state.load_earners(&mut holdings)?;
    if !taken.forgotten.is_zero() {
        state.base.require_partner(&claim.realm)?;
    }
    state.keep_refunded(debits, &mut session, &mut holdings)?;
    assertions::redeem(state, claim, &session, &mut holdings, before);
    let base = &mut state.base;
    if !taken.forgotten.is_zero() {
        let id = SessionId::of_visit(&format!("{};lost", claim.session()), base.serial());
        let (user, service) = (claim.user.clone(), claim.service.id.clone());
        state.partners.await_record(
            &claim.realm,
            Entry::new(id, user, service.into(), taken.forgotten, base.now),
        );
    }
    if claim.sequence.is_none() {
        let reply = if let ClaimReply::Bare(reply) = &taken.reply {
            reply.clone()
        } else {
            CreditReply::default()
        };
        session.answers.remember(claim.number, reply);
    } else if taken.earned != credited {
        base.book(
            &mut holdings.funds.accounts,
            (&partner, TransactionKind::Roaming, taken.earned - credited),
            Some(claim.id.to_string()),
        );
    }
    if claim.sequence.is_some() && refunds.is_empty() && !holdings.subscriber.is_bearer() {
        state.partners.put_owner(&claim.realm, claim.session(), holdings.subscriber.id());
    }
    let lines = holdings.records.iter().flat_map(|record| &record.lines);
    base.counts.refund_credits += u64::from(lines.into_iter().any(|line| line.credit));
    state.keep(holdings, Some(&session.id), &pricing)?;
    if taken.short {
        state.note_short(&session.lines, &session.id, None);
    }
    if session.has_begun() {
        state.sessions.keep(&mut state.base, session, listing);
    }
    Ok((taken.reply, taken.earned))
}

/// Takes a record that the partner lists and we lack. One for our subscriber is charged.
pub(super) fn take_record(
    state: &mut State,
    realm: &str,
    side: Side,
    entry: Entry,
    cap: Amount,
) -> Result<()> {
    match side {
        Side::Guests => state.partners.recover(&mut state.base, realm, entry),
        Side::Abroad => claim(state, &entry.bare_claim(realm), cap).map(drop),
    }
}

fn is_ours(base: &mut Base, Entry { user, time, .. }: &Entry) -> store::Result<bool> {
    Ok(holders::at(base, std::slice::from_ref(user), *time)?.is_some()
        || (base.partitions > 1
            && base.everywhere().get(Table::Identities, user.as_ref())?.is_some()))
}

/// Charges records that a partner has sent, each once by its id. Gives how many were new.
pub(super) fn import(
    state: &mut State,
    realm: &str,
    cap: Amount,
    entries: Vec<Entry>,
    trial: bool,
) -> Result<usize> {
    let mut new: Vec<Entry> = Vec::new();
    state.base.require_partner(realm)?;
    for entry in entries {
        let earlier = new.iter().find(|known| known.id == entry.id).map(|earlier| earlier.amount);
        let cause = match earlier.or(state.partners.taken(&state.base, realm, &entry.id)?) {
            Some(amount) if amount == entry.amount => continue,
            Some(_) => "was imported with another amount",
            None if entry.amount.max(-entry.amount) > cap => "is over the partner's session_cap",
            None if !is_ours(&mut state.base, &entry)? => "is for no user of ours",
            None => {
                new.push(entry);
                continue;
            }
        };
        return Err(LedgerError::Invalid(Invalid(format!(
            "the record {:?} {cause}",
            entry.id.to_string()
        ))));
    }
    let count = new.len();
    for entry in new.into_iter().filter(|_| !trial) {
        let sequence = state.partners.books_with(realm)?.written.abroad + 1;
        claim(state, &Entry { sequence, ..entry }.bare_claim(realm), cap)?;
    }
    Ok(count)
}
