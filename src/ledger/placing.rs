//! The places of requests, orders and claims, and how a partition checks that it is the one.

use super::orders::Named;
use super::partition::Ledger;
use super::place::{Clue, Place, Rank};
use super::services::Keyed;
use super::{keys, refunds};
use crate::aggregator::Claim;
use crate::model::{
    AccountId, Action, CreditRequest, NasEvent, NasReport, RequestKind, Reserved, Serial, SessionId,
};
use crate::store::{self, Table};

impl Place {
    pub(super) fn composite(id: &SessionId, subscriber: Option<&Named>) -> Self {
        let place = Self::of(Clue::Composite(id.clone()));
        match subscriber {
            Some(Named::Account(account)) => place.or([Clue::Account(account.clone())]),
            Some(Named::Identities(identities)) => place.or_user(identities),
            None => place,
        }
    }

    pub(super) fn order(request: &CreditRequest) -> Self {
        let place = Self::composite(&request.session, None).or_user(&request.identities);
        Self { session: Some(request.session.clone()), ..place }
    }

    /// A session's first request and an event go by their user, so that they need no search. Not so
    /// one that may have been answered before, or a refund of what was debited under its Session-Id.
    pub(super) fn request(request: &CreditRequest, keyed: Option<&Keyed>) -> Self {
        if let Some(report) = request.report.as_deref().filter(|own| own.event != NasEvent::Login) {
            return Self::report(request, report);
        }
        let is_event = matches!(request.kind, RequestKind::Event(_));
        let is_first = is_event || request.kind == RequestKind::Initial;
        let by_user = is_first && !request.identities.is_empty() && (is_event || keyed.is_none());
        let (id, parent) = (&request.session, &request.parent);
        let receipt = keyed.map(|own| keys::of_service(&own.service, own.key.as_bytes()));
        let session = || Clue::Session(id.clone());
        let repeats =
            (is_first && keyed.is_none()).then(|| Clue::Answer(id.clone(), request.number));
        let is_undoing =
            request.kind == RequestKind::Event(Action::Refund) && request.refund.debit.is_none();
        let place = Self::default()
            .or((!is_first).then(session))
            .or(receipt.map(|key| Clue::Receipt(key.into())))
            .or(repeats.clone().filter(|_| request.is_retransmitted || is_undoing))
            .or(is_undoing.then(|| Clue::Debit(id.clone())))
            .or((is_first && !is_event && !by_user).then(session))
            .or(request.assertion.clone().filter(|_| request.issuer.is_none()).map(Clue::Payment))
            .or_user(request.identities.iter().filter(|_| request.assertion.is_none()))
            .or(request.refund.debit.map(Clue::Record))
            .or((is_event && !by_user).then(session))
            .or(parent.clone().filter(|_| !is_event).map(Clue::Session));
        Self { session: Some(parent.as_ref().unwrap_or(id).clone()), repeats, is_event, ..place }
    }

    /// A NAS's report goes by its login, or else by its user. The end of a call may name either party.
    fn report(request: &CreditRequest, report: &NasReport) -> Self {
        let call = request.nas().filter(|own| own.has_call_id).map(|_| Clue::Tally(report.key));
        let place = Self::default()
            .or(report.login.clone().map(Clue::Session))
            .or(call.clone().filter(|_| report.login.is_none() && report.event != NasEvent::Start))
            .or_user(&request.identities);
        let session = report.login.as_ref().unwrap_or(&request.session).clone();
        Self { session: Some(session), repeats: call, ..place }
    }

    /// A partner's claim goes to the subscriber, or to whatever else it is for.
    pub(super) fn claim(claim: &Claim) -> Self {
        let partner = AccountId::of_partner(&claim.realm);
        let is_estimate = claim.itemised.as_ref().is_some_and(|own| own.composite.is_some());
        let (composite, session) =
            (claim.id.of_service(&partner), claim.session().of_service(&partner));
        let known =
            (claim.number > 0 || claim.sequence.is_some()).then(|| Clue::Session(session.clone()));
        let place = match Reserved::of(&claim.user) {
            Some(Reserved::Share) => Self::default(),
            Some(Reserved::Payment(id)) => Self::payment(&id),
            Some(Reserved::Composite) => Self::composite(&composite, None),
            _ if is_estimate => Self::composite(&composite, None).or_user(&claim.identities()),
            Some(Reserved::Bearer(id)) => Self::default().or(known).or([Clue::Payment(id)]),
            None => Self::default().or(known).or_user(&claim.identities()),
        };
        Self { session: Some(session), ..place }
    }
}

impl Ledger {
    /// Whether a guess at a command's partition was right. A no only costs a search.
    pub(crate) fn has(&mut self, clue: &Clue) -> store::Result<bool> {
        let (base, sessions) = (&mut self.state.base, &mut self.state.sessions);
        Ok(match clue {
            Clue::Identity(identity) => base.identities.get(&*base.store, identity)?.is_some(),
            Clue::Account(id) => base.is_own(id)?,
            Clue::Session(id) | Clue::Answer(id, _) if self.waiting.has(id) => true,
            Clue::Session(id) => {
                sessions.is_open(id) || sessions.find(base, id)?.is_some_and(|own| own.has_begun())
            }
            Clue::Answer(id, number) => match sessions.find(base, id)? {
                Some(session) => sessions.first_answer(base, &session, *number)?.is_some(),
                None => false,
            },
            Clue::Composite(id) => self.state.composites.find(base, id)?.is_some(),
            Clue::Payment(id) => self.state.payments.find(base, id)?.is_some(),
            Clue::TokenCall(id) => self.token_calls.find(base, id)?.is_some(),
            Clue::Record(id) => base.record(*id)?.is_some(),
            Clue::Event(id) => base.store.get(Table::Outbox, &id.to_bytes())?.is_some(),
            Clue::Alert(id) => base.store.get(Table::Alerts, &id.to_bytes())?.is_some(),
            Clue::Receipt(key) => base.receipt(key)?.is_some(),
            Clue::Tally(key) => self.state.tallies.find(base, key)?.is_some(),
            Clue::Debit(_) => self.rank(clue)?.is_some(),
        })
    }

    /// That of a clue which this partition has, if its tables may not show it.
    pub(crate) fn rank(&mut self, clue: &Clue) -> store::Result<Option<Rank>> {
        let (base, sessions) = (&mut self.state.base, &mut self.state.sessions);
        Ok(match clue {
            Clue::Answer(..) => self.has(clue)?.then(Rank::default),
            Clue::Debit(id) => match sessions.find(base, id)? {
                Some(session) => {
                    let open = refunds::latest(base, &session, |_| true)?;
                    open.or(session.answers.debit).map(|debit| (open.is_some(), debit))
                }
                None => None,
            },
            Clue::Session(id) if sessions.is_open(id) || self.waiting.has(id) => {
                Some((true, Serial::default()))
            }
            _ => (clue.keys().iter())
                .position(|(table, key)| base.store.has_lately_put(*table, key))
                .map(|place| (place == 0, Serial::default())),
        })
    }
}
