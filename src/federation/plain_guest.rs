//! Our subscribers at a partner that speaks plain Credit-Control.

use super::Federation;
use crate::diameter::{Avps, Fault, Peer, avp, result};
use crate::model::{
    AccountId, Action, Conditions, CreditRequest, Origin, Quantities, RequestKind, Unit, Units,
};

/// Whether a request reports an amount, be it 0.
fn reports_money(top: Avps<'_>) -> bool {
    let services = top.each(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).map(|own| own.group());
    let mut reports = services.chain([top]).flat_map(|own| own.each(avp::USED_SERVICE_UNIT));
    reports.any(|used| used.group().get(avp::CC_MONEY).is_some())
}

/// Whether it counts in something that we cannot price.
fn lacks_money(top: Avps<'_>, request: &CreditRequest) -> bool {
    let is_other = |units: Quantities| units.money.is_zero() && !units.is_empty();
    let is_event = matches!(request.kind, RequestKind::Event(_));
    let names_none = request.services.iter().all(|own| own.asked.is_none_or(|all| all.is_empty()));
    request.offline
        || request.kind == RequestKind::Event(Action::PriceEnquiry)
        || (is_event && names_none)
        || request.services.iter().any(|own| {
            own.asked.is_some_and(is_other)
                || (own.used.is_some_and(is_other) && !reports_money(top))
        })
}

impl Federation {
    /// Makes a partner's plain request one for our subscriber there.
    pub(crate) fn admit_plain(
        &self,
        (from, top): (&Peer, Avps<'_>),
        mut request: CreditRequest,
    ) -> Result<CreditRequest, Fault> {
        let rejected = |cause: &str| Err(Fault::new(result::AUTHORIZATION_REJECTED, cause));
        let Some(partner) = self.partner(&from.realm).ok().filter(|own| own.plain.is_some()) else {
            return rejected("a partner may send only signed requests");
        };
        let is_own = |realm: &str| realm.eq_ignore_ascii_case(&partner.realm);
        let Some(Origin::Diameter { state, .. }) = request
            .origin
            .as_mut()
            .filter(|own| matches!(own, Origin::Diameter { realm, .. } if is_own(realm)))
        else {
            return rejected("a partner may speak only for its own realm");
        };
        // It must not end the sessions of a client whose name it takes.
        *state = None;
        if lacks_money(top, &request) {
            let cause = "a partner prices its services itself, and must name amounts in CC-Money";
            return Err(Fault::new(result::RATING_FAILED, cause));
        }
        let mut room = Units::of_amount(partner.session_cap);
        for used in request.services.iter_mut().filter_map(|own| own.used.as_mut()) {
            *used = Quantities::only(Unit::Money, used.money.min(room));
            room = room - used.money;
        }
        let space = AccountId::of_partner(&partner.realm);
        request.session = request.session.of_service(&space);
        request.parent = request.parent.map(|own| own.of_service(&space));
        request.conditions = Conditions {
            partner: Some(partner.realm.as_str().into()),
            called: request.conditions.called,
            ..Conditions::default()
        };
        (request.refund.forbids_credit, request.cap) = (true, Some(partner.session_cap));
        Ok(request)
    }
}
