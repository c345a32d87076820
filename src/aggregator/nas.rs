//! Sessions of a NAS, which is told its limits once and never asks again.
//!
//! The server asks in its place, for what is left of those limits, so such a session is charged and
//! holds its money like any other. The reply then becomes an [`Allowance`].

use super::context::{Context, Policy};
use super::demand::Demand;
use super::session::Session;
use super::subscriber::Subscriber;
use super::tracking::{Tracking, UNITS};
use crate::model::{
    Abilities, Allowance, Conditions, CreditReply, CreditRequest, NasEvent, NasReport, Quantities,
    Refusal, RequestKind, ServiceReply, Time, Units, Verdict,
};

/// Makes a credit request of a NAS's report, which has `added` that usage. Accounting that follows no
/// login is offline charging.
pub(crate) fn translate(
    request: &mut CreditRequest,
    mut added: Quantities,
    session: Option<&Session>,
) {
    let (Some(report), [service]) = (&request.report, &mut request.services[..]) else { return };
    let (session, is_login) =
        (session.filter(|own| own.has_begun()), report.event == NasEvent::Login);
    let unheard = Tracking::default();
    let tracking = session.and_then(Session::tracking).unwrap_or(&unheard);
    request.offline = session.map_or(!is_login, |own| own.client.offline);
    request.kind = match report.event {
        NasEvent::Login if request.number == 0 => RequestKind::Initial,
        NasEvent::Start if session.is_none() => RequestKind::Initial,
        NasEvent::Stop | NasEvent::Failed => RequestKind::Termination,
        _ => RequestKind::Update,
    };
    // Totals put reports in order, so none counts as overtaken.
    if !request.offline {
        request.number = request.number.min(1);
    }
    if tracking.is_restricted {
        added = Quantities::default();
    }
    let held = session.filter(|own| {
        own.demands.sent == Some(Demand::Reclaim) && report.event == NasEvent::Review
    });
    let wanted = |place: usize| match (tracking.limits[place], held) {
        (Some(limit), _) if !tracking.can_change(report) => {
            Units(limit) - Units(tracking.used[place]) - added.of(UNITS[place])
        }
        (_, Some(own)) => {
            Units(own.services.iter().map(|own| own.grant.unused.0).max().unwrap_or(0) / 2)
        }
        _ => UNITS[place].most_granted(),
    };
    let is_at_limit =
        (0..2).any(|place| tracking.limits[place].is_some() && wanted(place).is_zero());
    let asks = !is_at_limit
        && !request.offline
        && request.kind != RequestKind::Termination
        && report.event != NasEvent::Cut;
    service.asked =
        asks.then(|| Quantities { seconds: wanted(0), octets: wanted(1), ..Quantities::default() });
    service.used = (request.offline || request.kind != RequestKind::Initial).then_some(added);
    // Accounting spells things otherwise than the login, and may even swap the parties.
    if let Some(session) = session {
        request.conditions = Conditions::default();
        session.services.first().into_iter().for_each(|own| service.key.clone_from(&own.key));
    }
}

impl Session {
    pub(crate) fn tracking(&self) -> Option<&Tracking> {
        self.client.tracking.as_deref()
    }

    /// Whether it is a login whose accounting has not begun.
    pub(crate) fn awaits_accounting(&self) -> bool {
        self.has_begun()
            && !self.is_terminated()
            && self.tracking().is_some_and(|own| own.accounting.is_none() && !own.is_over)
    }

    /// Takes a Start that only says that its login has begun, and so leaves its grants as they are.
    pub(crate) fn take_start(&mut self, request: &CreditRequest, context: Context<'_>) -> bool {
        let is_start = request.report.as_ref().is_some_and(|own| own.event == NasEvent::Start);
        let is_as_granted = self.tracking().is_some_and(|own| !own.is_reviewed);
        is_start
            && is_as_granted
            && self.is_open()
            && self.awaits_accounting()
            && self.hear(request, context).is_some()
    }

    /// The server's own report that it has lasted to its limit, unless there is nothing more to charge.
    pub(crate) fn report_cut(&self) -> Option<CreditRequest> {
        let (nas, limit) = (
            self.client.origin.as_ref()?.nas()?,
            self.tracking().filter(|own| !own.is_over)?.limits[0]?,
        );
        let report = NasReport {
            key: self.tracking()?.accounting?.1,
            seconds: limit.try_into().ok(),
            ..NasReport::new(NasEvent::Cut, nas, Abilities::default())
        };
        Some(CreditRequest::of_nas(self.id.clone(), nas.clone(), report, Default::default()))
    }

    /// Follows a NAS's request that has been applied, and says what the NAS is to do.
    pub(crate) fn track(
        &mut self,
        request: &CreditRequest,
        reply: &CreditReply,
        (arrived, policy): (Time, &Policy),
    ) -> Option<Box<Allowance>> {
        let (report, none) = (request.report.as_ref()?, ServiceReply::default());
        let (is_login, service) =
            (report.event == NasEvent::Login, reply.services.first().unwrap_or(&none));
        let (is_open, is_emergency, is_offline) =
            (self.is_open(), self.is_only_emergency(), self.client.offline);
        let holds_nothing =
            self.lines.iter().all(|own| own.held().net.is_zero() && own.held().bundled.is_zero());
        let is_short = self.lines.iter().any(|own| own.short);
        let new = || Tracking { opened: arrived, heard: arrived, ..Tracking::default() }.into();
        let tracking = self.client.tracking.get_or_insert_with(new);
        tracking.hear(report, request.services.first()?.used.unwrap_or_default(), arrived);

        let mut filters = service.final_action.iter().flat_map(|own| &own.filters);
        let filter = filters.find(|own| report.abilities.filters.contains(own));
        let verdict = match service.refusal.or(reply.refusal) {
            _ if is_offline => Verdict::GoOn,
            // It is at its limit, where its NAS should end it.
            refusal
                if report.event == NasEvent::Interim
                    && request.services.first()?.asked.is_none() =>
            {
                if refusal.is_some() || is_short || !is_open || tracking.is_overrun() {
                    Verdict::End
                } else {
                    Verdict::GoOn
                }
            }
            _ if request.services.first()?.asked.is_none() => Verdict::GoOn,
            Some(Refusal::NotCharged) => Verdict::GoOn,
            _ if !is_open => Verdict::End,
            _ if is_emergency => Verdict::GoOn,
            Some(Refusal::NoCredit) if tracking.is_restricted && !is_login => Verdict::GoOn,
            Some(Refusal::NoCredit) => filter.cloned().map_or(Verdict::End, Verdict::Restrict),
            Some(_) => Verdict::End,
            // What is left of a step that has been paid for would let it overshoot again and again.
            None if tracking.must_end && holds_nothing => Verdict::End,
            // A NAS cannot be told to lift a filter, so the subscriber must log in again.
            None if tracking.is_restricted && service.grant.is_some() => Verdict::End,
            None if service.grant.is_some_and(|own| !UNITS.contains(&own.unit)) => Verdict::End,
            None if tracking.is_uncovered(report, service) => Verdict::End,
            // One who is to be slowed down after the last grant must not be cut at its end.
            None if tracking.adjust(report, service, filter.is_some()) => Verdict::Change,
            None if is_login && tracking.left(arrived).contains(&Some(0)) => Verdict::End,
            None => Verdict::GoOn,
        };
        if is_login && matches!(verdict, Verdict::Restrict(_)) {
            (tracking.is_restricted, tracking.limits) = (true, [None; 2]);
        }
        if !is_offline {
            let is_refused = request.kind == RequestKind::Initial && verdict == Verdict::End;
            tracking.is_over |= is_refused || report.event == NasEvent::Cut;
            tracking.must_end = verdict == Verdict::End;
            tracking.set_timers(report, arrived, policy.session_timeout);
        }
        let (totals, left) = (tracking.limits, tracking.left(arrived));
        let account = self.subscriber.as_ref().map(Subscriber::account);
        Some(Allowance { session: self.id.clone(), account, verdict, totals, left }.into())
    }
}
