//! Partners' users here. They are charged to the partner's account, within what their home has
//! advanced; a trial run of each request says how much to ask the home for.

use minicbor::{Decode, Encode};

use super::ledger::Ledger;
use super::partners::{Entry, Side};
use crate::aggregator::{self, Context, Demand, Record, Session};
use crate::balance::{Budget, Wallet};
use crate::model::{
    AccountId, Action, Amount, CreditRequest, Guest, Origin, Refusal, RequestKind, Serial,
    SessionId, Time, Visit,
};
use crate::store;

/// A guest's session, as its home knows it.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Advance {
    #[n(0)]
    pub(crate) session: SessionId,
    /// The Session-Id between us and the home.
    #[n(1)]
    pub(crate) id: SessionId,
    #[n(2)]
    pub(crate) guest: Guest,
    #[n(3)]
    pub(crate) visit: Visit,
    /// Of the latest request to the home.
    #[n(4)]
    pub(crate) number: u32,
    #[n(5)]
    pub(crate) budget: Amount,
}

/// What to ask a home for. `total` is only what is durable here.
#[derive(Encode, Decode)]
pub(crate) struct Ask {
    #[n(0)]
    pub(crate) advance: Advance,
    #[n(1)]
    pub(crate) total: Amount,
    #[n(2)]
    pub(crate) amount: Amount,
}

impl Ledger {
    fn new_advance(
        &mut self,
        session: &SessionId,
        guest: Guest,
        service: (String, Option<String>),
        is_event: bool,
        now: Time,
    ) -> Option<Advance> {
        let home = self.books_with(&guest.realm).ok()?.home;
        let id = format!("{home};{}", self.next_serial(now)).parse().ok()?;
        let visit = Visit { realm: home, service: service.0, kind: service.1, is_event };
        Some(Advance {
            session: session.clone(),
            id,
            guest,
            visit,
            number: 0,
            budget: Amount::ZERO,
        })
    }

    /// `None` if the request needs nothing of a home.
    pub(super) fn ask(&mut self, request: &CreditRequest, now: Time) -> store::Result<Option<Ask>> {
        let kind = match request.kind {
            RequestKind::Termination
            | RequestKind::Event(Action::Refund | Action::PriceEnquiry) => return Ok(None),
            RequestKind::Event(_) => RequestKind::Event(Action::Debit),
            kind => kind,
        };
        let latest = self.editions.latest();
        let Some(mut session) =
            self.session(&request.session, now)?.or_else(|| Session::begin(request, latest, now))
        else {
            return Ok(None);
        };
        let is_numbered = !matches!(request.origin, Some(Origin::Service(_)));
        let is_repeat = is_numbered
            && self.sessions.first_answer(&*self.store, &session, request.number, now)?.is_some();
        if is_repeat || request.offline || (session.has_begun() && !session.is_open()) {
            return Ok(None);
        }
        let version = session.version_for(request, latest);
        let edition = self.editions.get(&*self.store, version, now)?;
        let Some(mut wallet) = self.payer(request, &session, &edition, now)? else {
            return Ok(None);
        };
        let Some(guest) = session.guest_for(request, &wallet).filter(|guest| guest.online) else {
            return Ok(None);
        };

        let mut composites = self.composites_of(&AccountId::of_guest(&guest))?;
        let is_new = matches!(kind, RequestKind::Event(_)) || session.account.is_none();
        if session.sponsored
            || (is_new
                && aggregator::sponsor_for(request, &wallet, &composites, &edition.prices)
                    .is_some())
        {
            return Ok(None);
        }

        let (total, was_open) = (session.paid(), session.is_open());
        wallet.budget = Some(Budget { limit: Amount::MAX, wanted: Amount::ZERO, service: None });
        let context = Context {
            now,
            policy: &self.policy,
            version,
            prices: &edition.prices,
            serial: Serial::default(),
        };
        aggregator::charge(
            &CreditRequest { kind, ..request.clone() },
            &mut session,
            Some(&mut wallet),
            &mut composites,
            context,
        );
        let Some(Budget { wanted, service, .. }) = wallet.budget else { return Ok(None) };
        let advance = match (self.partners.advances.held(&request.session), service) {
            (Some(known), _) if was_open => {
                Some(Advance { number: known.number.saturating_add(1), ..known.clone() })
            }
            (None, Some(service)) => self.new_advance(
                &request.session,
                guest,
                (service.id, service.kind),
                matches!(kind, RequestKind::Event(_)),
                now,
            ),
            _ => None,
        };
        let Some(advance) = advance else { return Ok(None) };
        self.partners.advances.put(request.session.clone(), advance.clone());
        // Even for what is free, the home must say that it knows the user.
        let amount =
            (wanted.max(session.paid() + session.reserved()) - total).max(Amount::unbounded(1));
        Ok(Some(Ask { advance, total, amount }))
    }

    /// Limits a guest's wallet to what its home has advanced. Gives the home's refusal of new use.
    pub(super) fn fund(
        &mut self,
        request: &CreditRequest,
        session: &mut Session,
        wallet: &mut Wallet,
        now: Time,
    ) -> Option<Refusal> {
        session.guest = session.guest_for(request, wallet);
        session
            .guest
            .as_ref()
            .filter(|guest| guest.online && !request.offline && !session.sponsored)?;
        let advance = self.partners.advances.held(&request.session).cloned();
        let limit = advance.as_ref().map_or(Amount::ZERO, |advance| {
            request.funding.map_or(advance.budget, |funding| funding.budget)
        });
        wallet.budget = Some(Budget { limit, wanted: Amount::ZERO, service: None });
        let (funding, advance) = request.funding.zip(advance)?;
        if funding.may_hold {
            self.partners
                .advances
                .put(request.session.clone(), Advance { budget: limit, ..advance });
        } else {
            self.partners.advances.delete(request.session.clone());
        }
        if funding.refusal == Some(Refusal::Suspended) {
            session.summon(Demand::Stop, now);
        }
        funding.refusal.filter(|_| !session.is_open())
    }

    /// Writes the inter-domain record for a guest's session or event, or for what late usage added.
    pub(super) fn bill(
        &mut self,
        session: &mut Session,
        mut record: Option<&mut Record>,
        now: Time,
    ) {
        let Some(guest) = session.guest.clone() else { return };
        record.iter_mut().for_each(|record| record.guest = Some(guest.user.clone()));
        let amount = session.unbilled(record.as_deref());
        let known =
            self.partners.advances.held(&session.id).filter(|_| !session.is_open()).cloned();
        if known.is_some() {
            self.partners.advances.delete(session.id.clone());
        } else if amount.is_zero() {
            return;
        }
        let service = record
            .and_then(|record| record.lines.first())
            .map(|line| line.rated.service.clone())
            .unwrap_or_default();
        if let Some(advance) =
            known.or_else(|| self.new_advance(&session.id, guest, (service, None), false, now))
        {
            self.close_advance(advance, amount, now);
        }
    }

    fn close_advance(&mut self, advance: Advance, amount: Amount, now: Time) {
        let Advance { id, guest: Guest { realm, user, .. }, visit, .. } = advance.clone();
        self.write_entry(
            &realm,
            Side::Guests,
            Entry {
                sequence: 0,
                id,
                user,
                service: visit.service,
                amount,
                time: now,
                advance: Some(advance),
            },
        );
    }

    /// Has the home release an advance from which no open session has come.
    pub(super) fn return_idle_advance(&mut self, session: &SessionId, now: Time) {
        if let Some(advance) = self
            .partners
            .advances
            .held(session)
            .filter(|_| self.sessions.open.held(session).is_none())
            .cloned()
        {
            self.partners.advances.delete(session.clone());
            self.close_advance(advance, Amount::ZERO, now);
        }
    }

    pub(super) fn summon_guest(
        &mut self,
        realm: &str,
        id: &SessionId,
        demand: Demand,
        now: Time,
    ) -> bool {
        let advance = self
            .partners
            .advances
            .values()
            .find(|advance| advance.id == *id && advance.guest.realm == realm);
        advance
            .map(|advance| advance.session.clone())
            .is_some_and(|session| self.summon(&session, demand, now).is_ok())
    }

    pub(super) fn advanced_sessions(&self) -> Vec<SessionId> {
        self.partners.advances.values().map(|advance| advance.session.clone()).collect()
    }
}
