//! Routes by which a service without Diameter charges events and runs sessions.

use std::num::NonZeroU64;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{Body, IdempotencyKey, Path};
use super::problem::Problem;
use super::secrets::sha256;
use super::{Api, Shared};
use crate::ledger::{Keyed, commands};
use crate::model::{
    AccountId, Action, Amount, CreditReply, CreditRequest, Identity, Invalid, Origin, PaymentId,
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
    #[serde(default)]
    action: EventAction,
    /// In the unit of the service's tariff. One event, or a refund of all, if left out.
    #[schema(value_type = Option<u64>, minimum = 1)]
    units: Option<NonZeroU64>,
    called: Option<String>,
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
    /// The grant that is wanted; the tariff decides if it is left out.
    #[schema(value_type = Option<u64>, minimum = 1)]
    units: Option<NonZeroU64>,
    called: Option<String>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Update {
    /// Since the last report.
    used: Units,
    #[schema(value_type = Option<u64>, minimum = 1)]
    units: Option<NonZeroU64>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct End {
    /// Since the last report.
    used: Units,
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

impl Api {
    async fn payment(&self, assertion: Option<String>) -> Result<Option<PaymentId>, Problem> {
        match assertion {
            Some(assertion) => Ok(Some(self.provider()?.admit(assertion.into()).await?)),
            None => Ok(None),
        }
    }

    async fn charge(
        &self,
        service: AccountId,
        key: IdempotencyKey,
        mut request: CreditRequest,
        called: Option<String>,
    ) -> Result<Json<Credit>, Problem> {
        if called.as_ref().is_some_and(|called| called.len() > limits::TEXT_BYTES) {
            return Err(Invalid(format!("called has at most {} bytes", limits::TEXT_BYTES)).into());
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
        request.session = request.session.of_service(&service);
        request.origin = Some(Origin::Service(service.to_string()));
        request.conditions.service = Some(service.to_string());
        request.conditions.called =
            called.map(|called| self.settings.numbering.international(&called));
        let keyed = Keyed { service, key: key.0, digest: sha256(said.to_string().as_bytes()) };
        let is_refund = request.kind == RequestKind::Event(Action::Refund);
        let mut reply = self.engine.run(commands::credit(request, Some(keyed))).await?;
        // `granted` does not apply to a refund.
        reply.services.retain(|_| !is_refund);
        Ok(Json(reply.try_into()?))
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
    let request = CreditRequest {
        identities: event.user.into_iter().collect(),
        services: vec![asking(event.units)],
        refund: Refund { debit: event.debit, ..Refund::default() },
        assertion: api.payment(event.assertion).await?,
        ..request
    };
    api.charge(id, key, request, event.called).await
}

/// Start a session, and get its first grant
#[utoipa::path(post, path = "/v1/services/{id}/sessions", request_body = Start, params(("id" = String, Path), ("Idempotency-Key" = String, Header)), responses((status = OK, body = Credit)))]
pub(super) async fn start(
    State(api): Shared,
    Path(id): Path<AccountId>,
    key: IdempotencyKey,
    Body(start): Body<Start>,
) -> Result<Json<Credit>, Problem> {
    if start.user.is_none() && start.assertion.is_none() {
        return Err(Problem::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            "a session needs a `user` or an `assertion`",
        ));
    }
    let request = CreditRequest {
        identities: start.user.into_iter().collect(),
        assertion: api.payment(start.assertion).await?,
        services: vec![asking(start.units)],
        ..CreditRequest::new(start.id, 0, RequestKind::Initial)
    };
    api.charge(id, key, request, start.called).await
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
        vec![ServiceRequest { used: Some(in_any_unit(update.used)), ..asking(update.units) }];
    api.charge(
        id,
        key,
        CreditRequest { services, ..CreditRequest::new(session, 0, RequestKind::Update) },
        None,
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
        vec![ServiceRequest { used: Some(in_any_unit(end.used)), ..ServiceRequest::default() }];
    api.charge(
        id,
        key,
        CreditRequest { services, ..CreditRequest::new(session, 0, RequestKind::Termination) },
        None,
    )
    .await
}
