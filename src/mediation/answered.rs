//! The metrics of answered requests, whichever way they came.

use std::time::Instant;

use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry};

use super::answer::result_code;
use crate::diameter::result;
use crate::engine::{SECONDS_BUCKETS, register};
use crate::ledger::{LedgerError, Result};
use crate::model::{CreditReply, Refusal, RequestKind};

/// The values of the label `type`, in the order of CC-Request-Type from 1.
const TYPES: [&str; 4] = ["initial", "update", "termination", "event"];

pub(crate) fn type_name(number: Option<u32>) -> &'static str {
    (1..).zip(TYPES).find(|(known, _)| Some(*known) == number).map_or("invalid", |(_, name)| name)
}

#[derive(Clone)]
pub(crate) struct Answered {
    requests: IntCounterVec,
    /// Of `requests`, those for each of the types with success, which are most.
    successes: [IntCounter; 4],
    services: IntCounterVec,
    seconds: Histogram,
}

impl Answered {
    pub(crate) fn new(registry: &Registry) -> Self {
        let counters = |name, help, labels| {
            register(registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let requests = counters(
            "tariffa_requests_total",
            "Credit and accounting requests answered, by type and Result-Code.",
            &["type", "result"],
        );
        let services = counters(
            "tariffa_service_refusals_total",
            "Services that were refused in an answer with success, by Result-Code.",
            &["result"],
        );
        let seconds = HistogramOpts::new(
            "tariffa_request_duration_seconds",
            "Time from reading a request to its durable answer.",
        );
        Self {
            successes: TYPES.map(|kind| requests.with_label_values(&[kind, "2001"])),
            seconds: register(
                registry,
                Histogram::with_opts(seconds.buckets(SECONDS_BUCKETS.into())),
            ),
            requests,
            services,
        }
    }

    pub(super) fn count(
        &self,
        kind: &str,
        code: u32,
        reply: Option<&CreditReply>,
        arrived: Instant,
    ) {
        match TYPES.iter().position(|known| *known == kind).filter(|_| code == result::SUCCESS) {
            Some(place) => self.successes[place].inc(),
            None => self.requests.with_label_values(&[kind, &code.to_string()]).inc(),
        }
        let services =
            reply.filter(|own| own.refusal.is_none()).into_iter().flat_map(|own| &own.services);
        for refusal in
            services.filter_map(|own| own.refusal).filter(|own| *own != Refusal::NotCharged)
        {
            self.services.with_label_values(&[result_code(Some(refusal)).to_string()]).inc();
        }
        self.seconds.observe(arrived.elapsed().as_secs_f64());
    }

    /// Counts a request that has come by HTTP, under the Result-Code that Diameter would give it.
    pub(crate) fn count_http(
        &self,
        kind: RequestKind,
        reply: &Result<CreditReply>,
        arrived: Instant,
    ) {
        let place = match kind {
            RequestKind::Initial => 0,
            RequestKind::Update => 1,
            RequestKind::Termination => 2,
            RequestKind::Event(_) => 3,
        };
        let code = match reply {
            Ok(reply) => result_code(reply.refusal),
            Err(LedgerError::Stopped | LedgerError::Unavailable(_)) => result::TOO_BUSY,
            Err(LedgerError::Invalid(_) | LedgerError::Conflict(_)) => result::INVALID_AVP_VALUE,
            Err(_) => result::UNABLE_TO_COMPLY,
        };
        self.count(TYPES[place], code, reply.as_ref().ok(), arrived);
    }
}
