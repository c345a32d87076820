//! Routes for token calls.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Shared;
use super::done::Done;
use super::extract::{Body, Path, Raw};
use super::problem::Problem;
use crate::aggregator::{self, CallView, Confirmation};
use crate::federation::NewCall;
use crate::ledger::{Token, commands};
use crate::model::{AccountId, Invalid, SessionId, Units};
use crate::payment;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Provider {
    /// Gets the provider's part of the price. The home provider's stays in our revenue without it.
    account: Option<AccountId>,
    /// The catalog's service whose tariff is the provider's.
    service: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct CallOrder {
    id: SessionId,
    /// Whose tokens pay, and who gets the change.
    payer: AccountId,
    called: String,
    home: Provider,
    /// If it is left out, the cheapest partner that agrees carries the call.
    foreign: Option<Provider>,
    /// The seconds that each token is asked for.
    interval: Units,
    /// The seconds for which partners are ranked: 180 unless set.
    expected: Option<Units>,
    /// Partners that have failed to carry this call.
    #[serde(default)]
    failed: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct CallAnswer {
    #[serde(flatten)]
    call: CallView,
    /// An assertion for what the call has left of its tokens.
    change: Option<String>,
}

fn answer(provider: &payment::Provider, call: CallView) -> Result<Json<CallAnswer>, Problem> {
    let change = call.change.as_ref().map(|change| provider.sign(change, None)).transpose()?;
    Ok(Json(CallAnswer { call, change }))
}

/// Open a call that is paid by tokens, and learn the first token's amount
#[utoipa::path(post, path = "/v1/payments/calls", request_body = CallOrder, responses((status = OK, body = CallAnswer)))]
pub(super) async fn open_call(
    State(api): Shared,
    Body(order): Body<CallOrder>,
) -> Result<Json<CallAnswer>, Problem> {
    let CallOrder { id, payer, called, home, foreign, interval, expected, failed } = order;
    if foreign
        .as_ref()
        .is_some_and(|own| own.account.is_none() || expected.is_some() || !failed.is_empty())
    {
        return Err(Invalid("`foreign` needs an account; leave it out to have a partner found, which `expected` and `failed` are for".into()).into());
    }
    let [home, foreign] = [Some(home), foreign].map(|own| {
        let (account, service) = own.map(|own| (own.account, own.service)).unwrap_or_default();
        aggregator::Provider { account: account.unwrap_or_else(AccountId::nobody), service }
    });
    let called = api.settings.numbering.international(&called).into();
    let order = aggregator::CallOrder { id, payer, called, home, foreign, interval };
    let new =
        NewCall { order, expected: expected.unwrap_or(NewCall::EXPECTED), failed, is_drawn: false };
    answer(api.federation.provider()?, api.federation.open_call(new).await?)
}

/// Show a token call
#[utoipa::path(get, path = "/v1/payments/calls/{id}", params(("id" = String, Path)), responses((status = OK, body = CallAnswer)))]
pub(super) async fn show_call(
    State(api): Shared,
    Path(id): Path<SessionId>,
) -> Result<Json<CallAnswer>, Problem> {
    answer(api.federation.provider()?, api.engine.run(commands::token_call(id)).await?)
}

/// Pay for more of a call with an assertion of any amount
#[utoipa::path(post, path = "/v1/payments/calls/{id}/tokens", params(("id" = String, Path)), request_body(content = String, content_type = "application/xml"), responses((status = OK, body = CallAnswer)))]
pub(super) async fn add_token(
    State(api): Shared,
    Path(id): Path<SessionId>,
    token: Raw,
) -> Result<Json<CallAnswer>, Problem> {
    let token = api.federation.provider()?.admit(token.0.into()).await?;
    answer(
        api.federation.provider()?,
        api.federation.extend_call(id, Token::Assertion(token)).await?,
    )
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
    answer(api.federation.provider()?, payment::end_call(&api.engine, id, length.seconds).await?)
}

/// For a partner's server: agree to carry its call for so long, at the price that we have published
#[utoipa::path(put, path = "/v1/federation/{realm}/calls/{id}", params(("realm" = String, Path), ("id" = String, Path)),
    request_body = Confirmation, responses((status = OK, body = Done)))]
pub(super) async fn carry(
    State(api): Shared,
    Path((realm, id)): Path<(String, SessionId)>,
    Body(wanted): Body<Confirmation>,
) -> Result<Json<Done>, Problem> {
    api.federation.carry_call(api.federation.partner(&realm)?, id, wanted).await?;
    Ok(Done::json())
}
