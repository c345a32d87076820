//! The server's own requests: Disconnect-Request and CoA-Request.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Edge;
use super::client::{Client, Values};
use crate::aggregator::Demand;
use crate::ledger::{Response, Result, ServerRequest, commands};
use crate::model::{
    Allowance, CreditReply, CreditRequest, Nas, NasEvent, NasReport, ServiceKey, SessionId, Verdict,
};
use crate::radius::{self, Builder, Packet, attribute, code};

/// The Error-Cause Session-Context-Not-Found.
const NOT_FOUND: u32 = 503;

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Accepted,
    Refused,
    UnknownSession,
    Unanswered,
}

impl Edge {
    /// A CoA-Request with those `values`, or without any a Disconnect-Request.
    async fn ask(&self, (client, nas): (&Client, &Nas), values: Option<Values<'_>>) -> Outcome {
        let Some((address, port)) = nas.address.parse().ok().zip(client.disconnect_port) else {
            return Outcome::Refused;
        };
        let (code, kind) = if values.is_some() {
            (code::COA_REQUEST, "coa")
        } else {
            (code::DISCONNECT_REQUEST, "disconnect")
        };
        let mut request = Builder::new(code);
        for name in &client.session_names {
            request
                .add(*name, if *name == attribute::USER_NAME { &nas.user } else { &nas.session });
        }
        values.iter().for_each(|values| client.write(&client.coa, values, &mut request));
        let request = request
            .request(fastrand::u8(..), &client.secret)
            .and_then(|own| Packet::parse(&own).ok());
        let (Some(request), tracer) = (request, &self.around.tracer) else {
            return Outcome::Refused;
        };
        tracer.see(address, true, request.bytes(), &request);
        let answer = radius::ask(
            request.bytes(),
            (self.address, SocketAddr::new(address, port)),
            &client.secret,
        )
        .await;
        answer.iter().for_each(|own| tracer.see(address, false, own.bytes(), &request));
        let (outcome, label) = match answer {
            None => (Outcome::Unanswered, "unanswered"),
            Some(own) if own.code() == code + 1 => (Outcome::Accepted, "accepted"),
            Some(own) if own.number(attribute::ERROR_CAUSE) == Ok(Some(NOT_FOUND)) => {
                (Outcome::UnknownSession, "unknown_session")
            }
            Some(_) => (Outcome::Refused, "refused"),
        };
        self.sent.with_label_values(&[kind, label]).inc();
        outcome
    }

    /// Tells the ledger of something that no packet of the session has said.
    async fn report(
        &self,
        (client, nas): (&Client, &Nas),
        session: &SessionId,
        event: NasEvent,
    ) -> Result<CreditReply> {
        let report = NasReport {
            login: Some(session.clone()),
            ..NasReport::new(event, nas, client.abilities())
        };
        let request =
            CreditRequest::of_nas(session.clone(), nas.clone(), report, ServiceKey::default());
        self.around.engine.run(commands::credit(request, None)).await
    }

    /// What fails here is tried again at the session's next report.
    async fn tell(
        &self,
        to: (&Client, &Nas),
        Allowance { session, verdict, totals, left, .. }: Allowance,
    ) {
        match verdict {
            Verdict::GoOn => {}
            Verdict::Change => {
                _ = self
                    .ask(
                        to,
                        Some(Values { limits: totals, seconds_left: left[0], ..Values::default() }),
                    )
                    .await
            }
            Verdict::Restrict(filter)
                if self
                    .ask(to, Some(Values { filter: Some(&filter), ..Values::default() }))
                    .await
                    == Outcome::Accepted =>
            {
                let _ = self.report(to, &session, NasEvent::Restricted).await;
            }
            Verdict::Restrict(_) | Verdict::End => _ = self.ask(to, None).await,
        }
    }

    pub(super) fn tell_soon(self: &Arc<Self>, client: Arc<Client>, nas: Nas, allowance: Allowance) {
        let Ok(place) = self.waiting.clone().try_acquire_owned() else { return };
        let edge = self.clone();
        self.runtime.spawn(async move {
            let turn = edge.demands.acquire().await;
            edge.tell((&client, &nas), allowance).await;
            drop((turn, place));
        });
    }

    pub(crate) async fn send(&self, nas: &Nas, wanted: &ServerRequest) -> Response {
        let Some(client) = nas.address.parse().ok().and_then(|own| self.client(own)) else {
            return Response::NoConnection;
        };
        let (to, _turn) = ((&**client, nas), self.demands.acquire().await);
        if wanted.pending.demand != Demand::Stop {
            let Ok(reply) = self.report(to, &wanted.session, NasEvent::Review).await else {
                return Response::None;
            };
            // Without an Acct-Session-Id, the client would take it for all of the user's sessions.
            if let Some(allowance) = reply.allowance.filter(|_| !nas.session.is_empty()) {
                self.tell(to, *allowance).await;
            }
            return Response::Taken;
        }
        match self.ask(to, None).await {
            Outcome::Accepted | Outcome::Refused => Response::Taken,
            Outcome::UnknownSession => Response::UnknownSession,
            Outcome::Unanswered => Response::None,
        }
    }
}
