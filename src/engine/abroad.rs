//! Our users at a partner. Its claims become sessions in money, and what they cost in full moves
//! from our revenue to its account.

use super::ledger::{Ledger, Receipt};
use super::partners::{Entry, Side};
use super::{EngineError, Result, keys};
use crate::aggregator::Session;
use crate::balance::MovementKind;
use crate::model::{
    AccountId, Action, Amount, CreditReply, CreditRequest, Invalid, PartnerClaim, Quantities,
    Refusal, RequestKind, ServiceRequest, Time, Unit, Units, Visit,
};
use crate::store;

fn money(amount: Amount) -> Quantities {
    Quantities::only(Unit::Money, Units(amount.millionths().try_into().unwrap_or(0)))
}

impl Ledger {
    pub(super) fn claim(
        &mut self,
        request: &CreditRequest,
        claim: PartnerClaim,
        now: Time,
    ) -> store::Result<CreditReply> {
        let visit = request.conditions.visit.as_ref();
        let Some((visit, books)) =
            visit.and_then(|visit| Some((visit, self.books_with(&visit.realm).ok()?)))
        else {
            return Ok(CreditReply::refused(Refusal::UnknownUser));
        };
        match claim.sequence {
            Some(sequence) if sequence <= books.written.abroad => return Ok(CreditReply::default()),
            Some(sequence) if sequence > books.written.abroad + 1 => {
                return Ok(CreditReply::refused(Refusal::UnknownSession));
            }
            _ => {}
        }
        let partner = self.known_account(&AccountId::of_partner(&visit.realm))?;
        let (id, key) = (
            request.session.of_service(&partner.id),
            keys::exchange(&visit.realm, keys::CHARGED_ABROAD, request.session.as_ref()),
        );
        let (session, charged) = (
            self.session(&id, now)?,
            self.partners.charged.get(&*self.store, &key)?.unwrap_or_default(),
        );
        let ended_key = keys::under(&"", &keys::under(&"", &key));
        let has_ended =
            self.receipts.get(&*self.store, &ended_key)?.and_then(|ended| ended.at(now)).is_some();
        let is_stale = match &session {
            Some(session) => {
                request.number < session.next_number() && session.answer(request.number).is_none()
            }
            None => request.kind != RequestKind::Initial,
        };
        if claim.sequence.is_none() && (has_ended || is_stale) {
            return Ok(CreditReply::refused(Refusal::UnknownSession));
        }

        let is_refund = claim.total < Amount::ZERO && claim.sequence.is_some() && charged.is_zero();
        let total = if is_refund {
            claim.total.max(-claim.cap)
        } else {
            claim.total.min(claim.cap).max(charged)
        };
        let (due, room) = (total - charged, claim.asked.min(claim.cap - total));
        let mut own = CreditRequest { session: id, claim: None, ..request.clone() };
        own.services = vec![ServiceRequest {
            asked: (room > Amount::ZERO).then(|| money(room)),
            used: Some(money(due)),
            ..ServiceRequest::default()
        }];
        if claim.sequence.is_some() {
            (own.kind, own.number, own.offline) = (
                RequestKind::Termination,
                session.as_ref().map_or(0, Session::next_number),
                session.is_none(),
            );
        }
        if is_refund {
            (own.kind, own.offline, own.services[0].used) =
                (RequestKind::Event(Action::Refund), false, Some(money(-due)));
        }
        let repeated = session.as_ref().and_then(|session| session.answer(own.number)).cloned();
        let is_empty = session.is_none() && due.is_zero() && claim.sequence.is_some();
        let reply =
            match (repeated, session.or_else(|| Session::begin(&own, self.editions.latest(), now)))
            {
                (Some(first), _) => return Ok(first),
                (None, Some(session)) if !is_empty => self.charge(&own, session, now)?,
                _ => CreditReply::default(),
            };

        // Without a user to charge we owe nothing, and reconciliation shows that.
        let due = if reply.balance.is_some() { due } else { Amount::ZERO };
        self.credit_partner(partner, MovementKind::Roaming, due, request.session.to_string(), now);
        let Some((sequence, user)) = claim.sequence.zip(request.identities.first().cloned()) else {
            if !due.is_zero() {
                self.partners.charged.put(key, charged + due);
            }
            return Ok(reply);
        };
        self.partners.charged.delete(key);
        self.receipts.put(
            ended_key,
            self.for_a_while(Receipt::Credit(String::new(), CreditReply::default()), now),
        );
        let entry = Entry {
            sequence,
            id: request.session.clone(),
            user,
            service: visit.service.clone(),
            amount: charged + due,
            time: now,
            advance: None,
        };
        self.write_entry(&visit.realm, Side::Abroad, entry);
        Ok(CreditReply::default())
    }

    /// Charges records that a partner has sent, each once by its id. Gives how many were new.
    pub(super) fn import_entries(
        &mut self,
        realm: &str,
        cap: Amount,
        entries: Vec<Entry>,
        trial: bool,
        now: Time,
    ) -> Result<usize> {
        let mut new: Vec<(Vec<u8>, Entry)> = Vec::new();
        for entry in entries {
            let key = keys::exchange(realm, keys::IMPORTED, entry.id.as_ref());
            let earlier =
                new.iter().find(|(known, _)| *known == key).map(|(_, earlier)| earlier.amount);
            let cause = match earlier.or(self.partners.charged.get(&*self.store, &key)?) {
                Some(amount) if amount == entry.amount => continue,
                Some(_) => "was imported with another amount",
                None if entry.amount.max(-entry.amount) > cap => {
                    "is over the partner's session_cap"
                }
                None if self.account_named(std::slice::from_ref(&entry.user))?.is_none() => {
                    "is for no user of ours"
                }
                None => {
                    new.push((key, entry));
                    continue;
                }
            };
            return Err(EngineError::Invalid(Invalid(format!(
                "the record {:?} {cause}",
                entry.id.to_string()
            ))));
        }
        let count = new.len();
        for (key, entry) in new.into_iter().filter(|_| !trial) {
            let mut request = CreditRequest {
                identities: vec![entry.user],
                ..CreditRequest::new(entry.id, 0, RequestKind::Termination)
            };
            request.conditions.visit = Some(Visit {
                realm: realm.into(),
                service: entry.service,
                kind: None,
                is_event: false,
            });
            let sequence = Some(self.books_with(realm)?.written.abroad + 1);
            self.claim(
                &request,
                PartnerClaim { total: entry.amount, asked: Amount::ZERO, sequence, cap },
                now,
            )?;
            self.partners.charged.put(key, entry.amount);
        }
        Ok(count)
    }
}
