//! Routes for payment assertions and token calls.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::auth::Payee;
use super::documents::as_xml;
use super::extract::{Body, Path, Query, Raw};
use super::problem::Problem;
use super::{Api, Shared};
use crate::aggregator::{CallOrder, CallView};
use crate::balance::Payment;
use crate::ledger::commands;
use crate::model::{SessionId, Units};
use crate::payment::{self, Provider};

impl Api {
    pub(super) fn provider(&self) -> Result<&Arc<Provider>, Problem> {
        self.payments.as_ref().ok_or_else(|| {
            Problem::new(
                StatusCode::NOT_FOUND,
                "payments are off; the configuration has no [payment]",
            )
        })
    }
}

/// Turn a payer's signed request into an assertion, and hold its amount
///
/// The signature is the credential. The same request again gets the same assertion, with 200.
#[utoipa::path(post, path = "/saml/payments", security(()), request_body(content = String, content_type = "application/xml"),
    responses((status = CREATED, body = String, content_type = "application/xml"), (status = OK, body = String, content_type = "application/xml")))]
pub(super) async fn generate(State(api): Shared, request: Raw) -> Result<Response, Problem> {
    let (assertion, is_new) = api.provider()?.generate(request.0.into()).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, as_xml(assertion))
        .into_response())
}

/// Check an assertion, and mark it spent for a payee
///
/// 409 if it is spent already; 422 if it is altered or has expired.
#[utoipa::path(post, path = "/v1/payments/validations", params(Payee), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = Payment)))]
pub(super) async fn validate(
    State(api): Shared,
    Query(Payee { payee }): Query<Payee>,
    assertion: Raw,
) -> Result<Json<Payment>, Problem> {
    Ok(Json(api.provider()?.validate(assertion.0.into(), payee).await?))
}

/// Credit the payee for whom an assertion was validated
///
/// Asking again credits nothing more.
#[utoipa::path(post, path = "/v1/payments/reimbursements", params(Payee), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = Payment)))]
pub(super) async fn reimburse(
    State(api): Shared,
    Query(Payee { payee }): Query<Payee>,
    assertion: Raw,
) -> Result<Json<Payment>, Problem> {
    Ok(Json(api.provider()?.reimburse(assertion.0.into(), payee).await?))
}

#[derive(Serialize, ToSchema)]
pub(super) struct CallAnswer {
    #[serde(flatten)]
    call: CallView,
    /// An assertion for what the call has left of its tokens.
    change: Option<String>,
}

fn answer(provider: &Provider, call: CallView) -> Result<Json<CallAnswer>, Problem> {
    let change = call.change.as_ref().map(|change| provider.sign(change, None)).transpose()?;
    Ok(Json(CallAnswer { call, change }))
}

/// Open a call that is paid by tokens, and learn the first token's amount
#[utoipa::path(post, path = "/v1/payments/calls", request_body = CallOrder, responses((status = OK, body = CallAnswer)))]
pub(super) async fn open_call(
    State(api): Shared,
    Body(order): Body<CallOrder>,
) -> Result<Json<CallAnswer>, Problem> {
    let order =
        CallOrder { called: api.settings.numbering.international(&order.called).into(), ..order };
    answer(api.provider()?, payment::open_call(&api.engine, order).await?)
}

/// Show a token call
#[utoipa::path(get, path = "/v1/payments/calls/{id}", params(("id" = String, Path)), responses((status = OK, body = CallAnswer)))]
pub(super) async fn show_call(
    State(api): Shared,
    Path(id): Path<SessionId>,
) -> Result<Json<CallAnswer>, Problem> {
    answer(api.provider()?, api.engine.run(commands::token_call(id)).await?)
}

/// Pay for more of a call with an assertion of any amount
#[utoipa::path(post, path = "/v1/payments/calls/{id}/tokens", params(("id" = String, Path)), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = CallAnswer)))]
pub(super) async fn add_token(
    State(api): Shared,
    Path(id): Path<SessionId>,
    token: Raw,
) -> Result<Json<CallAnswer>, Problem> {
    let token = api.provider()?.admit(token.0.into()).await?;
    answer(api.provider()?, api.engine.run(commands::add_token(id, token)).await?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct CallLength {
    /// From the answer to the end.
    seconds: Units,
}

/// End a token call: pay both providers, and give the change
#[utoipa::path(post, path = "/v1/payments/calls/{id}/termination", params(("id" = String, Path)), request_body = CallLength, responses((status = OK, body = CallAnswer)))]
pub(super) async fn end_call(
    State(api): Shared,
    Path(id): Path<SessionId>,
    Body(length): Body<CallLength>,
) -> Result<Json<CallAnswer>, Problem> {
    answer(api.provider()?, payment::end_call(&api.engine, id, length.seconds).await?)
}
