//! Mediation: Credit-Control messages become commands for the engine, and its replies answers.

mod answer;
mod conditions;
mod request;

use std::sync::Arc;
use std::time::Instant;

use prometheus::{Histogram, HistogramOpts, IntCounterVec, Opts, Registry};

pub(crate) use answer::counter;
pub(crate) use request::subscription_type;

use crate::diameter::{Dictionary, Fault, Handler, Message, Node, Responder, avp, credit, result};
use crate::engine::{Engine, EngineError, SECONDS_BUCKETS, register};
use crate::model::{CreditReply, Currency, Numbering};

/// The values of the label `type`, in the order of CC-Request-Type from 1.
const TYPES: [&str; 4] = ["initial", "update", "termination", "event"];

pub(crate) fn type_name(number: Option<u32>) -> &'static str {
    (1..).zip(TYPES).find(|(known, _)| Some(*known) == number).map_or("invalid", |(_, name)| name)
}

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub(crate) currency: Currency,
    /// Refuse a vendor's mandatory AVP that no dictionary has.
    pub(crate) strict: bool,
    pub(crate) numbering: Numbering,
}

pub(crate) struct Mediation {
    engine: Engine,
    answerer: Arc<Answerer>,
}

/// What it takes to answer, from whichever thread has the reply.
struct Answerer {
    node: Arc<Node>,
    settings: Settings,
    requests: IntCounterVec,
    seconds: Histogram,
}

impl Mediation {
    pub(crate) fn new(
        engine: Engine,
        node: Arc<Node>,
        settings: Settings,
        registry: &Registry,
    ) -> Self {
        let requests = Opts::new(
            "tariffa_requests_total",
            "Credit requests answered, by type and Result-Code.",
        );
        let requests = register(registry, IntCounterVec::new(requests, &["type", "result"]));
        for kind in TYPES {
            requests.with_label_values(&[kind, "2001"]);
        }
        let seconds = HistogramOpts::new(
            "tariffa_request_duration_seconds",
            "Time from reading a credit request to its durable answer.",
        );
        let seconds =
            register(registry, Histogram::with_opts(seconds.buckets(SECONDS_BUCKETS.into())));
        Self { engine, answerer: Arc::new(Answerer { node, settings, requests, seconds }) }
    }
}

impl Handler for Mediation {
    async fn handle(&self, message: Message, responder: Responder) {
        let (answerer, arrived) = (self.answerer.clone(), Instant::now());
        if message.header.command != credit::COMMAND {
            return responder.send(answerer.node.refuse(&message, &Fault::unsupported(&message)));
        }
        let checked = Dictionary::built_in().check(&message, answerer.settings.strict);
        match checked.and_then(|()| request::read(message.avps(), &answerer.settings.numbering)) {
            Ok(request) => {
                let then = move |reply: Result<_, _>| {
                    answerer.answer(&message, reply.map_err(failure), responder, arrived)
                };
                self.engine.credit(request, then).await;
            }
            Err(fault) => answerer.answer(&message, Err(fault), responder, arrived),
        }
    }
}

fn failure(error: EngineError) -> Fault {
    match error {
        EngineError::Stopped => Fault::new(result::TOO_BUSY, error.to_string()),
        // The cause is in our log; a peer has no use for the names of our files.
        _ => Fault::new(result::UNABLE_TO_COMPLY, "the charge could not be stored"),
    }
}

impl Answerer {
    fn answer(
        &self,
        request: &Message,
        reply: Result<CreditReply, Fault>,
        responder: Responder,
        arrived: Instant,
    ) {
        let result = reply
            .as_ref()
            .map_or_else(|fault| fault.result, |reply| answer::result_code(reply.refusal));
        let answer = self.node.answer(request, result, |answer| {
            answer::echo(request.avps(), answer);
            match &reply {
                Ok(reply) => answer::write(reply, self.settings.currency, answer),
                Err(fault) => fault.explain(answer),
            }
        });

        let kind = type_name(request.avps().u32(avp::CC_REQUEST_TYPE).ok().flatten());
        self.requests.with_label_values(&[kind, &result.to_string()]).inc();
        self.seconds.observe(arrived.elapsed().as_secs_f64());
        let session = || request.avps().get(avp::SESSION_ID).and_then(|id| id.text().ok());
        match &reply {
            Ok(_) => tracing::debug!(session = session(), kind, result, "answered"),
            Err(fault) => {
                tracing::debug!(session = session(), kind, fault = fault.to_string(), "refused")
            }
        }
        responder.send(answer);
    }
}
