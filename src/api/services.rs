//! Routes that set up a service without Diameter, or the service broker: a token, and a webhook.

use std::net::{IpAddr, SocketAddr};

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::{Extension, Json};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::auth::Caller;
use super::done::Done;
use super::extract::{Body, Path};
use super::problem::Problem;
use super::secrets::{random_bytes, sha256};
use super::{Api, Shared};
use crate::ledger::{AccessChange, Interrupt, commands};
use crate::model::{AccountId, limits};

#[derive(Serialize, ToSchema)]
pub(super) struct Token {
    /// Shown only this once.
    token: String,
}

/// Give a service a token, in place of any that it had
///
/// It opens the routes under /v1/services/{id}, except this one, and nothing else.
#[utoipa::path(post, path = "/v1/services/{id}/token", params(("id" = String, Path)), responses((status = OK, body = Token)))]
pub(super) async fn issue_token(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<Token>, Problem> {
    api.publisher.check_service(&id.to_string()).await?;
    new_token(&api, id).await
}

async fn new_token(api: &Api, id: AccountId) -> Result<Json<Token>, Problem> {
    let token = hex::encode(random_bytes()?);
    let digest = sha256(token.as_bytes());
    api.engine.run(commands::change_access(id, AccessChange::Token(Some(digest)))).await?;
    Ok(Json(Token { token }))
}

/// Revoke a service's token
#[utoipa::path(delete, path = "/v1/services/{id}/token", params(("id" = String, Path)), responses((status = OK, body = Done)))]
pub(super) async fn revoke_token(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<Done>, Problem> {
    api.engine.run(commands::change_access(id, AccessChange::Token(None))).await?;
    Ok(Done::json())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Hook {
    url: String,
}

#[derive(Serialize, ToSchema)]
pub(super) struct HookSecret {
    /// Signs the calls, as Standard Webhooks describes. Shown only this once.
    secret: String,
}

/// Register where a service is told to stop a session, or to report on it
///
/// With the service's own token, the URL's host must be the address that this request comes from.
#[utoipa::path(put, path = "/v1/services/{id}/interrupt", params(("id" = String, Path)), request_body = Hook, responses((status = OK, body = HookSecret)))]
pub(super) async fn put_interrupt(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Extension(caller): Extension<Caller>,
    Extension(from): Extension<SocketAddr>,
    Body(Hook { url }): Body<Hook>,
) -> Result<Json<HookSecret>, Problem> {
    api.publisher.check_service(&id.to_string()).await?;
    new_hook(&api, id, caller, from, url).await
}

async fn new_hook(
    api: &Api,
    id: AccountId,
    caller: Caller,
    from: SocketAddr,
    url: String,
) -> Result<Json<HookSecret>, Problem> {
    let parsed = url.parse::<Uri>().ok().filter(|parsed| {
        matches!(parsed.scheme_str(), Some("http" | "https")) && url.len() <= limits::TEXT_BYTES
    });
    let Some(host) = parsed.as_ref().and_then(Uri::host) else {
        return Err(Problem::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            format!("url must be an http or https URL of up to {} bytes", limits::TEXT_BYTES),
        ));
    };
    // Otherwise a service could make the server call whatever only the server can reach.
    let own = from.ip().to_canonical();
    if caller == Caller::Service && host.trim_matches(['[', ']']).parse::<IpAddr>() != Ok(own) {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            format!(
                "this token may name only its own address, {own}; the admin token may name any"
            ),
        ));
    }
    let key = random_bytes()?.to_vec();
    let secret = format!("whsec_{}", BASE64_STANDARD.encode(&key));
    api.engine
        .run(commands::change_access(id, AccessChange::Interrupt(Some(Interrupt { url, key }))))
        .await?;
    Ok(Json(HookSecret { secret }))
}

/// Withdraw that
#[utoipa::path(delete, path = "/v1/services/{id}/interrupt", params(("id" = String, Path)), responses((status = OK, body = Done)))]
pub(super) async fn delete_interrupt(
    State(api): Shared,
    Path(id): Path<AccountId>,
) -> Result<Json<Done>, Problem> {
    api.engine.run(commands::change_access(id, AccessChange::Interrupt(None))).await?;
    Ok(Done::json())
}

/// Give the service broker a token, in place of any that it had
///
/// It opens the routes under /v1/composites, and /v1/broker/webhook.
#[utoipa::path(post, path = "/v1/broker/token", responses((status = OK, body = Token)))]
pub(super) async fn issue_broker_token(State(api): Shared) -> Result<Json<Token>, Problem> {
    new_token(&api, AccountId::broker()).await
}

/// Revoke the broker's token, and withdraw its webhook
#[utoipa::path(delete, path = "/v1/broker/token", responses((status = OK, body = Done)))]
pub(super) async fn revoke_broker_token(State(api): Shared) -> Result<Json<Done>, Problem> {
    api.engine.run(commands::change_access(AccountId::broker(), AccessChange::Revoke)).await?;
    Ok(Done::json())
}

/// Register where the broker is told that a composite has degraded or ended
#[utoipa::path(put, path = "/v1/broker/webhook", request_body = Hook, responses((status = OK, body = HookSecret)))]
pub(super) async fn put_broker_webhook(
    State(api): Shared,
    Extension(caller): Extension<Caller>,
    Extension(from): Extension<SocketAddr>,
    Body(Hook { url }): Body<Hook>,
) -> Result<Json<HookSecret>, Problem> {
    new_hook(&api, AccountId::broker(), caller, from, url).await
}
