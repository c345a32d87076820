//! Sessions whose time the server keeps, for a service that says only start and stop.
//!
//! The server reports in the client's place, so such a session is charged like any other.

use std::time::Duration;

use super::demand::Demand;
use super::session::{Session, Stopwatch};
use crate::model::{
    CreditReply, CreditRequest, Invalid, Origin, Quantities, RequestKind, ServiceRequest, Time,
    Unit, Units,
};
use crate::rating::PriceList;

/// A service that has died never says stop.
const LONGEST: Duration = Duration::from_secs(86_400);

impl Session {
    /// Whether the server answers that demand itself.
    pub(crate) fn is_timed_for(&self, demand: Demand) -> bool {
        self.client.stopwatch.is_some() && demand != Demand::Stop
    }

    /// When the server is to report on it next.
    pub(crate) fn report_due(&self) -> Option<Time> {
        let due = self.client.stopwatch?.due?;
        let demanded = self.demands.pending.filter(|own| own.demand != Demand::Stop);
        Some(demanded.map_or(due, |own| own.due.min(due)))
    }

    fn granted(&self) -> Units {
        let service = self.services.first().filter(|own| own.holds_grant(&self.lines));
        service.map_or(Units::ZERO, |own| own.grant.unused)
    }

    /// The request by which the server reports. It is at most for the grant, so after an outage
    /// the session catches up grant by grant.
    pub(crate) fn own_report(&mut self, now: Time) -> Option<CreditRequest> {
        let counted = self.client.stopwatch?.counted;
        let used = Units(now.since(counted).as_secs()).min(self.granted());
        if counted.since(self.times.started) >= LONGEST {
            self.demand(Demand::Stop, now);
        } else if self.demands.pending.is_some_and(|own| own.demand != Demand::Stop) {
            self.demands.send(now);
        }
        let (asked, used) =
            (Some(Quantities::default()), Some(Quantities::only(Unit::Second, used)));
        Some(CreditRequest {
            at: Some(counted + Duration::from_secs(used.unwrap_or_default().seconds.0)),
            origin: self.client.origin.clone(),
            services: vec![ServiceRequest { asked, used, ..ServiceRequest::default() }],
            ..CreditRequest::new(self.id.clone(), self.answers.next_number(), RequestKind::Update)
        })
    }

    /// Has a service's own request say what is used, if the server keeps the time.
    pub(crate) fn count_time(&self, request: &mut CreditRequest, now: Time) -> Result<(), Invalid> {
        let Some(service) = request.services.first_mut() else { return Ok(()) };
        let Some(Stopwatch { counted, .. }) = self.client.stopwatch else {
            if self.has_emergency() && service.used.is_none() {
                let passed = Units(now.since(self.times.heard).as_secs());
                service.used = Some(Quantities::only(Unit::Second, passed));
            }
            return service
                .used
                .map(drop)
                .ok_or(Invalid("`used` is missing, and the session is not timed".into()));
        };
        if service.used.is_some_and(|used| !used.is_empty()) {
            return Err(Invalid(
                "the server keeps this session's time, so leave `used` out".into(),
            ));
        }
        let passed = now.since(counted);
        let begun = request.kind == RequestKind::Termination && passed.subsec_nanos() > 0;
        let seconds = Units(passed.as_secs() + u64::from(begun));
        let is_bounded = self.granted().is_zero()
            || self.demands.stopped
            || self.lines.iter().any(|line| line.short);
        let seconds = if is_bounded { seconds.min(self.granted()) } else { seconds };
        (service.used, request.at) = (Some(Quantities::only(Unit::Second, seconds)), Some(now));
        Ok(())
    }

    /// Follows a request that has been applied. Says false if the session cannot be timed.
    pub(super) fn keep_time(
        &mut self,
        request: &CreditRequest,
        reply: &CreditReply,
        prices: &PriceList,
    ) -> bool {
        let service = self.services.first();
        if request.kind == RequestKind::Initial
            && matches!(request.origin, Some(Origin::Service(_)))
            && let Some(service) =
                service.filter(|own| request.is_timed || own.meter.service(prices).is_timed)
        {
            if service.unit(prices) != Unit::Second {
                return false;
            }
            self.client.stopwatch = Some(Stopwatch { counted: self.times.heard, due: None });
        }
        let Some(Stopwatch { counted, .. }) = self.client.stopwatch else { return true };
        let used = request.services.first().and_then(|own| own.used).unwrap_or_default().seconds;
        let counted = counted + Duration::from_secs(used.0);
        let grant = reply.services.first().and_then(|own| own.grant);
        let due = grant.map(|grant| {
            let validity = grant.validity_seconds.map_or(u64::MAX, u64::from);
            counted + Duration::from_secs(grant.units.0.min(validity).max(1))
        });
        self.client.stopwatch = Some(Stopwatch { counted, due });
        if due.is_none() {
            self.demand(Demand::Stop, self.times.heard);
        }
        true
    }
}
