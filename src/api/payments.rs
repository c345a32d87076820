//! Routes for payment assertions.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::Value;

use super::Shared;
use super::auth::Payee;
use super::documents::as_xml;
use super::extract::{Body, Path, Query, Raw};
use super::problem::Problem;
use crate::balance::Payment;
use crate::federation::Question;
use crate::ledger::LedgerError;
use crate::model::Invalid;

/// Turn a payer's signed request into an assertion, and hold its amount
///
/// The signature is the credential. The same request again gets the same assertion, with 200.
#[utoipa::path(post, path = "/saml/payments", security(()), request_body(content = String, content_type = "application/xml"),
    responses((status = CREATED, body = String, content_type = "application/xml"), (status = OK, body = String, content_type = "application/xml")))]
pub(super) async fn generate(State(api): Shared, request: Raw) -> Result<Response, Problem> {
    let (assertion, is_new) = api.federation.provider()?.generate(request.0.into()).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, as_xml(assertion))
        .into_response())
}

/// Check an assertion, and mark it spent for a payee
///
/// It may be a partner's. 409 if it is spent already; 422 if it is altered or has expired.
#[utoipa::path(post, path = "/v1/payments/validations", params(Payee), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = Payment)))]
pub(super) async fn validate(
    State(api): Shared,
    Query(Payee { payee, price }): Query<Payee>,
    assertion: Raw,
) -> Result<Json<Value>, Problem> {
    match api.federation.validate(assertion.0.into(), payee, price.unwrap_or_default()).await {
        Err(error @ LedgerError::NoCredit(_)) => {
            Err(Problem::from(error).asking(price, api.federation.issuers()))
        }
        payment => Ok(Json(payment?)),
    }
}

/// Credit the payee for whom an assertion was validated
///
/// Asking again credits nothing more.
#[utoipa::path(post, path = "/v1/payments/reimbursements", params(Payee), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = Payment)))]
pub(super) async fn reimburse(
    State(api): Shared,
    Query(Payee { payee, price }): Query<Payee>,
    assertion: Raw,
) -> Result<Json<Value>, Problem> {
    if price.is_some() {
        return Err(Invalid("only a validation takes a price".into()).into());
    }
    Ok(Json(api.federation.reimburse(assertion.0.into(), payee).await?))
}

/// For a partner's server: check or validate an assertion that we have issued
#[utoipa::path(post, path = "/v1/federation/{realm}/assertions", params(("realm" = String, Path)),
    request_body = Question, responses((status = OK, body = Payment)))]
pub(super) async fn answer_partner(
    State(api): Shared,
    Path(realm): Path<String>,
    Body(question): Body<Question>,
) -> Result<Json<Value>, Problem> {
    Ok(Json(api.federation.answer(api.federation.partner(&realm)?, question).await?))
}
