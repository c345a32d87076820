//! The server's own requests: Disconnect-Request and CoA-Request.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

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
/// The log tells of one failed Disconnect-Request in this time.
const QUIET: Duration = Duration::from_secs(60);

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
            match *name {
                attribute::USER_NAME => request.add(*name, &nas.user),
                attribute::ACCT_SESSION_ID => request.add(*name, &nas.session),
                _ => request.add(*name, nas.framed.as_ref().map_or(&[][..], |own| own)),
            };
        }
        values.iter().for_each(|values| client.write(&client.coa, values, &mut request));
        let request = request
            .request(fastrand::u8(..), &client.secret)
            .and_then(|own| Packet::parse(&own).ok());
        let (Some(request), tracer) = (request, &self.around.tracer) else {
            return Outcome::Refused;
        };
        tracer.see(address, true, request.bytes(), &request);
        let known = self.heard.lock().ok().and_then(|all| all.peek(&address)?.1);
        let answer = radius::ask(
            request.bytes(),
            (known.unwrap_or(self.address), SocketAddr::new(address, port)),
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
        if values.is_none() && matches!(outcome, Outcome::Unanswered | Outcome::Refused) {
            let mut deaf = self.deaf.lock().unwrap_or_else(PoisonError::into_inner);
            if deaf.is_none_or(|(_, then)| then.elapsed() >= QUIET) {
                *deaf = Some((address, Instant::now()));
                tracing::warn!(
                    "a Disconnect-Request to {address} port {port} was {label}, so its subscriber may still be online"
                );
            }
        }
        outcome
    }

    /// A client that has lately not taken a Disconnect-Request.
    pub(crate) fn deaf(&self) -> Option<IpAddr> {
        let (address, then) = (*self.deaf.lock().ok()?)?;
        (then.elapsed() < 60 * QUIET).then_some(address)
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
                let values = Values { limits: totals, seconds_left: left[0], ..Values::default() };
                if self.ask(to, Some(values)).await == Outcome::Accepted {
                    let _ = self.report(to, &session, NasEvent::Changed).await;
                }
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

    /// Usage past one grant is refused more, though another of the session may have held the funds. So a
    /// session that `is_short` asks once more before it is ended.
    pub(super) fn tell_soon(
        self: &Arc<Self>,
        (client, nas): (Arc<Client>, Nas),
        mut allowance: Allowance,
        is_short: bool,
    ) {
        let Some(place) =
            client.disconnect_port.and_then(|_| self.untold.clone().try_acquire_owned().ok())
        else {
            return;
        };
        let edge = self.clone();
        self.runtime.spawn(async move {
            let (to, turn) = ((&*client, &nas), edge.demands.acquire().await);
            if is_short {
                let again = edge.report(to, &allowance.session, NasEvent::Review).await;
                allowance = again.ok().and_then(|own| own.allowance).map_or(allowance, |own| *own);
            }
            edge.tell(to, allowance).await;
            drop((turn, place));
        });
    }

    pub(crate) async fn send(&self, nas: &Nas, wanted: &ServerRequest) -> Response {
        let Some(client) = nas.address.parse().ok().and_then(|own| self.client(own)) else {
            return Response::NoConnection;
        };
        let (to, _turn) = ((&**client, nas), self.demands.acquire().await);
        // Until a login's accounting names it, the client would take a request for all of the user's sessions.
        let is_named = !nas.session.is_empty();
        if wanted.pending.demand != Demand::Stop {
            let Ok(reply) = self.report(to, &wanted.session, NasEvent::Review).await else {
                return Response::None;
            };
            if let Some(allowance) = reply.allowance.filter(|_| is_named) {
                self.tell(to, *allowance).await;
            }
            return Response::Taken;
        }
        if !is_named {
            return Response::None;
        }
        match self.ask(to, None).await {
            Outcome::Accepted | Outcome::Refused => Response::Taken,
            Outcome::UnknownSession => Response::UnknownSession,
            Outcome::Unanswered => Response::None,
        }
    }
}
