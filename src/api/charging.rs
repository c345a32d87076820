//! Routes by which a service without Diameter charges events and runs sessions.

use std::num::NonZeroU64;
use std::time::Instant;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{Body, IdempotencyKey, Path};
use super::problem::Problem;
use super::secrets::{random_bytes, sha256};
use super::{Api, Shared};
use crate::ledger::{Keyed, commands};
use crate::mediation::Emergencies;
use crate::model::{
    AccountId, Action, Amount, Conditions, CreditReply, CreditRequest, Identity, Invalid, Origin,
    Quantities, Refund, Refusal, RequestKind, Serial, ServiceRequest, SessionId, Unit, Units,
    limits,
};

#[derive(Debug, Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum EventAction {
    #[default]
    Debit,
    Refund,
    CheckBalance,
    PriceEnquiry,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Event {
    user: Option<Identity>,
    /// A payment assertion, which pays in place of a user.
    assertion: Option<String>,
    /// What a subscriber who has signed in was given for this service, in place of a user.
    ticket: Option<String>,
    /// The id or the charging_id of the composite that it is part of.
    composite: Option<SessionId>,
    #[serde(default)]
    action: EventAction,
    /// In the unit of the service's tariff. One event, or a refund of all, if left out.
    #[schema(value_type = Option<u64>, minimum = 1)]
    units: Option<NonZeroU64>,
    called: Option<String>,
    /// Where the service is used: the `location` of a match.
    site: Option<String>,
    /// For a refund: the `debit` that the debit's answer had.
    debit: Option<Serial>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Start {
    /// The service's own name for the session, such as a job's number.
    id: SessionId,
    user: Option<Identity>,
    /// A payment assertion, which pays in place of a user.
    assertion: Option<String>,
    /// What a subscriber who has signed in was given for this service, in place of a user.
    ticket: Option<String>,
    /// The id or the charging_id of the composite that it is part of.
    composite: Option<SessionId>,
    /// The grant that is wanted; the tariff decides if it is left out.
    #[schema(value_type = Option<u64>, minimum = 1)]
    units: Option<NonZeroU64>,
    called: Option<String>,
    /// Where the service is used: the `location` of a match.
    site: Option<String>,
    /// The server keeps the time, and calls the webhook when the session must stop.
    #[serde(default)]
    timed: bool,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Update {
    /// Since the last report. Only a timed session goes without.
    used: Option<Units>,
    #[schema(value_type = Option<u64>, minimum = 1)]
    units: Option<NonZeroU64>,
    /// A new destination or site, for what follows this report.
    called: Option<String>,
    site: Option<String>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct End {
    /// Since the last report. Only a timed session goes without.
    used: Option<Units>,
}

/// What does not apply is null.
#[derive(Serialize, ToSchema)]
pub(super) struct Credit {
    granted: Option<Units>,
    unit: Option<Unit>,
    /// Nothing could follow this grant.
    r#final: bool,
    /// Report within this many seconds.
    validity: Option<u32>,
    /// Of the event, or of the session so far.
    cost: Option<Amount>,
    /// Names a debit for its refund.
    debit: Option<Serial>,
    enough_credit: Option<bool>,
    /// False if the service is set as not charged: go on without reporting.
    charged: bool,
}

impl TryFrom<CreditReply> for Credit {
    type Error = Problem;

    fn try_from(reply: CreditReply) -> Result<Self, Problem> {
        let refused = match reply.refusal {
            None | Some(Refusal::NotCharged) => None,
            Some(Refusal::NoCredit) => {
                Some((StatusCode::PAYMENT_REQUIRED, "no credit, or a limit is reached"))
            }
            Some(Refusal::Suspended) => Some((
                StatusCode::FORBIDDEN,
                "the account is suspended, or the session has been stopped",
            )),
            Some(Refusal::Barred) => Some((StatusCode::FORBIDDEN, "the destination is barred")),
            Some(Refusal::UnknownUser) => {
                Some((StatusCode::NOT_FOUND, "no account has that identity"))
            }
            Some(Refusal::UnknownSession) => {
                Some((StatusCode::NOT_FOUND, "the session is unknown, or has ended"))
            }
            Some(Refusal::NoTariff) => {
                Some((StatusCode::UNPROCESSABLE_ENTITY, "the catalog has no price for that"))
            }
            Some(Refusal::NotRefundable) => {
                Some((StatusCode::CONFLICT, "the debit is unknown, another's, or refunded already"))
            }
            Some(Refusal::PaymentRefused) => {
                Some((StatusCode::CONFLICT, "the assertion is unknown, spent or expired"))
            }
            Some(Refusal::NoTicket) => Some((
                StatusCode::FORBIDDEN,
                "the subscriber must sign in, and show a ticket for this service that has not expired",
            )),
            Some(Refusal::NumberUsed) => Some((StatusCode::CONFLICT, "it is no repeat")),
            Some(Refusal::TooMany) => {
                Some((StatusCode::SERVICE_UNAVAILABLE, "too many sessions are open"))
            }
            Some(Refusal::Unreachable) => {
                Some((StatusCode::SERVICE_UNAVAILABLE, "the user's home does not answer"))
            }
        };
        if let Some((status, cause)) = refused {
            return Err(Problem::new(status, cause));
        }
        let grant = reply.services.first().and_then(|service| service.grant);
        Ok(Self {
            granted: grant.map(|grant| grant.units),
            unit: grant.map(|grant| grant.unit),
            r#final: grant.is_some_and(|grant| grant.last),
            validity: grant.and_then(|grant| grant.validity_seconds),
            cost: reply.cost,
            debit: reply.debit,
            enough_credit: reply.enough_credit,
            charged: reply.refusal.is_none(),
        })
    }
}

/// A service counts in its tariff's unit, whichever that is.
fn in_any_unit(units: Units) -> Quantities {
    Quantities { seconds: units, octets: units, events: units, money: Units::ZERO }
}

fn asking(units: Option<NonZeroU64>) -> ServiceRequest {
    ServiceRequest {
        asked: Some(in_any_unit(Units(units.map_or(0, NonZeroU64::get)))),
        ..ServiceRequest::default()
    }
}

struct Payer {
    user: Option<Identity>,
    assertion: Option<String>,
    ticket: Option<String>,
    composite: Option<SessionId>,
}

impl Api {
    /// Has a request name who pays, and its composite.
    async fn identify(
        &self,
        service: &AccountId,
        request: &mut CreditRequest,
        Payer { user, assertion, ticket, composite }: Payer,
    ) -> Result<(), Problem> {
        if ticket.is_some() && (user.is_some() || assertion.is_some()) {
            return Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "a `ticket` goes without `user` and `assertion`",
            ));
        }
        if composite.is_some() && assertion.is_some() {
            return Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "what an `assertion` pays for is part of no `composite`",
            ));
        }
        (request.identities, request.conditions.composite) =
            (user.into_iter().collect(), composite.map(|own| own.to_string().into()));
        if let Some(ticket) = ticket {
            self.tickets
                .show(&ticket, request)
                .map_err(|cause| Problem::new(StatusCode::FORBIDDEN, cause))?;
            if request.conditions.ticket.as_deref().map(str::as_bytes) != Some(service.as_ref()) {
                return Err(Problem::new(
                    StatusCode::FORBIDDEN,
                    "the ticket is for another service",
                ));
            }
        }
        if let Some(assertion) = assertion {
            self.federation.pay_with(assertion.into(), request).await?;
        }
        Ok(())
    }

    /// A 402 that says what an assertion for the request must be worth, and whose we accept.
    async fn ask_for_payment(
        &self,
        problem: Problem,
        request: CreditRequest,
    ) -> Result<Problem, Problem> {
        let mut enquiry = CreditRequest::new(
            hex::encode(random_bytes()?).parse()?,
            0,
            RequestKind::Event(Action::PriceEnquiry),
        );
        let service = request.conditions.service.clone().unwrap_or_default();
        (enquiry.conditions, enquiry.services) =
            (Conditions { composite: None, ..request.conditions }, request.services);
        let price = self.engine.run(commands::credit(enquiry, None)).await?.cost;
        let prices = &self.publisher.with_maps().await?.prices;
        let entry = prices
            .services
            .iter()
            .find(|own| own.id == service)
            .map(|own| prices.tariffs[own.tariff].minbalance);
        Ok(problem.asking(
            price.map(|price| price.max(entry.unwrap_or_default())),
            self.federation.issuers(),
        ))
    }

    async fn charge(
        &self,
        service: AccountId,
        key: IdempotencyKey,
        mut request: CreditRequest,
        (called, site): (Option<String>, Option<String>),
    ) -> Result<Json<Credit>, Problem> {
        if called.as_ref().is_some_and(|called| called.len() > limits::TEXT_BYTES) {
            return Err(Invalid(format!("called has at most {} bytes", limits::TEXT_BYTES)).into());
        }
        if site.as_ref().is_some_and(|site| site.len() > limits::TEXT_BYTES) {
            return Err(Invalid(format!("site has at most {} bytes", limits::TEXT_BYTES)).into());
        }
        // Spelled out, so that it stays the same from release to release.
        let ServiceRequest { asked, used, .. } = &request.services[0];
        let [asked, used] = [asked, used].map(|size| size.map(|size| size.events));
        let mut said = serde_json::json!([
            request.session,
            format!("{:?}", request.kind),
            request.identities,
            asked,
            used,
            called,
            request.refund.debit
        ]);
        if let Some((said, payment)) = said.as_array_mut().zip(request.assertion.as_ref()) {
            said.push(payment.to_string().into());
        }
        if let Some((said, site)) = said.as_array_mut().zip(site.as_ref()) {
            said.push(serde_json::json!({ "site": site }));
        }
        if let Some(said) = said
            .as_array_mut()
            .filter(|_| request.is_timed || request.conditions.composite.is_some())
        {
            said.push(serde_json::json!({ "timed": request.is_timed, "composite": request.conditions.composite }));
        }
        request.conditions.location = site;
        request.session = request.session.of_service(&service);
        request.origin = Some(Origin::Service(service.to_string()));
        request.conditions.service = Some(service.to_string());
        request.conditions.called =
            called.map(|called| self.settings.numbering.international(&called));
        let keyed = Keyed { service, key: key.0, digest: sha256(said.to_string().as_bytes()) };
        let is_refund = request.kind == RequestKind::Event(Action::Refund);
        let is_start = request.kind == RequestKind::Initial;
        let names_composite = request.conditions.composite.is_some();
        let buys = matches!(request.kind, RequestKind::Initial | RequestKind::Event(Action::Debit));
        let fallback = self.settings.emergencies.fallback(&mut request);
        let bought = (buys && fallback.is_none() && !self.federation.issuers().is_empty())
            .then(|| request.clone());
        if let Some(bought) =
            bought.as_ref().filter(|own| own.identities.is_empty() && own.assertion.is_none())
        {
            let problem = Problem::new(
                StatusCode::PAYMENT_REQUIRED,
                "name a `user`, show a `ticket`, or pay with an `assertion`",
            );
            return Err(self.ask_for_payment(problem, bought.clone()).await?);
        }
        let (kind, arrived) = (request.kind, Instant::now());
        let reply = match (fallback, self.engine.run(commands::credit(request, Some(keyed)))) {
            (Some(fallback), answer) => Ok(Emergencies::or(fallback, answer).await),
            (None, answer) => answer.await,
        };
        self.answered.count_http(kind, &reply, arrived);
        let mut reply = reply?;
        // `granted` does not apply to a refund.
        reply.services.retain(|_| !is_refund);
        match (reply.refusal, reply.try_into(), bought) {
            (Some(Refusal::NoTariff), ..) if is_start => Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "the catalog has no price for that; a session over HTTP has one unit, and a timed one counts seconds",
            )),
            (Some(Refusal::NoCredit), Err(problem), Some(bought)) => {
                let small = || {
                    let cause = "the assertion is too small, and is not spent";
                    Problem::new(StatusCode::PAYMENT_REQUIRED, cause)
                };
                let problem = if bought.issuer.is_some() || bought.assertion.is_some() {
                    small()
                } else {
                    problem
                };
                Err(self.ask_for_payment(problem, bought).await?)
            }
            (Some(Refusal::UnknownSession), ..) if names_composite => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "the composite is unknown, has ended, or is another's",
            )),
            (_, credit, _) => credit.map(Json),
        }
    }
}

/// Debit, refund, check or price an event
///
/// 402 if the funds do not cover all of a debit.
#[utoipa::path(post, path = "/v1/services/{id}/events", request_body = Event, params(("id" = String, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Credit)))]
pub(super) async fn event(
    State(api): Shared,
    Path(id): Path<AccountId>,
    key: IdempotencyKey,
    Body(event): Body<Event>,
) -> Result<Json<Credit>, Problem> {
    let action = match (event.action, event.debit) {
        (EventAction::Refund, Some(_)) => Action::Refund,
        (EventAction::Refund, None) | (_, Some(_)) => {
            return Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "a refund, and nothing else, names its debit",
            ));
        }
        (EventAction::Debit, _) => Action::Debit,
        (EventAction::CheckBalance, _) => Action::CheckBalance,
        (EventAction::PriceEnquiry, _) => Action::PriceEnquiry,
    };
    let request = CreditRequest::new(key.0.parse()?, 0, RequestKind::Event(action));
    let refund = Refund { debit: event.debit, ..Refund::default() };
    let mut request = CreditRequest { services: vec![asking(event.units)], refund, ..request };
    let Event { user, assertion, ticket, composite, .. } = event;
    api.identify(&id, &mut request, Payer { user, assertion, ticket, composite }).await?;
    api.charge(id, key, request, (event.called, event.site)).await
}

/// Start a session, and get its first grant
#[utoipa::path(post, path = "/v1/services/{id}/sessions", request_body = Start, params(("id" = String, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Credit)))]
pub(super) async fn start(
    State(api): Shared,
    Path(id): Path<AccountId>,
    key: IdempotencyKey,
    Body(start): Body<Start>,
) -> Result<Json<Credit>, Problem> {
    let Start { user, assertion, ticket, composite, .. } = start;
    if user.is_none()
        && assertion.is_none()
        && ticket.is_none()
        && api.federation.issuers().is_empty()
    {
        return Err(Problem::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            "a session needs a `user`, a `ticket` or an `assertion`",
        ));
    }
    let (services, is_timed) = (vec![asking(start.units)], start.timed);
    let mut request = CreditRequest {
        services,
        is_timed,
        ..CreditRequest::new(start.id, 0, RequestKind::Initial)
    };
    api.identify(&id, &mut request, Payer { user, assertion, ticket, composite }).await?;
    api.charge(id, key, request, (start.called, start.site)).await
}

/// Report usage, and get the next grant
///
/// The usage is charged even when the answer is 402.
#[utoipa::path(post, path = "/v1/services/{id}/sessions/{session}/updates", request_body = Update,
    params(("id" = String, Path), ("session" = String, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Credit)))]
pub(super) async fn update(
    State(api): Shared,
    Path((id, session)): Path<(AccountId, SessionId)>,
    key: IdempotencyKey,
    Body(update): Body<Update>,
) -> Result<Json<Credit>, Problem> {
    let services =
        vec![ServiceRequest { used: update.used.map(in_any_unit), ..asking(update.units) }];
    api.charge(
        id,
        key,
        CreditRequest { services, ..CreditRequest::new(session, 0, RequestKind::Update) },
        (update.called, update.site),
    )
    .await
}

/// Report the last usage, and end the session
#[utoipa::path(post, path = "/v1/services/{id}/sessions/{session}/termination", request_body = End,
    params(("id" = String, Path), ("session" = String, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Credit)))]
pub(super) async fn end(
    State(api): Shared,
    Path((id, session)): Path<(AccountId, SessionId)>,
    key: IdempotencyKey,
    Body(end): Body<End>,
) -> Result<Json<Credit>, Problem> {
    let services =
        vec![ServiceRequest { used: end.used.map(in_any_unit), ..ServiceRequest::default() }];
    api.charge(
        id,
        key,
        CreditRequest { services, ..CreditRequest::new(session, 0, RequestKind::Termination) },
        (None, None),
    )
    .await
}
