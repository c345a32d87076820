//! Who is asking: the administrator, one service, or the service broker.

use axum::extract::{RawPathParams, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use serde::Deserialize;
use subtle::ConstantTimeEq;
use utoipa::IntoParams;

use super::operators::{ADMIN, run_as};
use super::problem::Problem;
use super::queries::Kind;
use super::secrets::sha256;
use super::{Api, Shared};
use crate::ledger::{Operator, Role};
use crate::model::{AccountId, Amount};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    Admin,
    /// The service, or the broker, that the route is for.
    Service,
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

fn same(first: &str, second: &str) -> bool {
    first.as_bytes().ct_eq(second.as_bytes()).into()
}

impl Api {
    /// The operator whose token a request shows. Such a token starts with its name.
    async fn operator(&self, headers: &HeaderMap) -> Result<Option<Operator>, Problem> {
        let Some(token) = bearer(headers) else { return Ok(None) };
        if same(token, &self.token) {
            return Ok(Some(Operator {
                name: ADMIN.into(),
                role: Role::Admin,
                created: None,
                token_digest: String::new(),
            }));
        }
        let Some(name) = token.rsplit_once('.').map(|(name, _)| name.to_owned()) else {
            return Ok(None);
        };
        let named = self.query(Kind::Lookup, move |reader| reader.operator(&name)).await?;
        Ok(named.filter(|operator| same(&operator.token_digest, &sha256(token.as_bytes()))))
    }
}

pub(super) async fn admin(
    State(api): Shared,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let refused = || {
        Problem::new(
            StatusCode::UNAUTHORIZED,
            "send the admin token, or an operator's, as `Authorization: Bearer TOKEN`",
        )
    };
    run_as(&api, api.operator(request.headers()).await?.ok_or_else(refused)?, request, next).await
}

/// Lets in an operator, or whoever has the token that is kept under `holder`.
async fn let_in(
    api: &Api,
    holder: &[u8],
    whose: &str,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let refused = || {
        Problem::new(
            StatusCode::UNAUTHORIZED,
            format!("send {whose} token, or the admin token, as `Authorization: Bearer TOKEN`"),
        )
    };
    if let Some(operator) = api.operator(request.headers()).await? {
        request.extensions_mut().insert(Caller::Admin);
        return run_as(api, operator, request, next).await;
    }
    let (shown, holder) =
        (sha256(bearer(request.headers()).ok_or_else(refused)?.as_bytes()), holder.to_vec());
    let access = api.query(Kind::Lookup, move |reader| reader.service_access(&holder)).await?;
    access.token_digest.filter(|digest| same(digest, &shown)).ok_or_else(refused)?;
    request.extensions_mut().insert(Caller::Service);
    Ok(next.run(request).await)
}

/// For the service whose `id` is in the path.
pub(super) async fn service(
    State(api): Shared,
    path: RawPathParams,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let id = path
        .iter()
        .find(|(name, _)| *name == "id")
        .and_then(|(_, id)| id.parse().ok())
        .unwrap_or_else(AccountId::nobody);
    let_in(&api, id.as_ref(), "this service's", request, next).await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Payee {
    pub(super) payee: AccountId,
    /// For a validation: an assertion for less gets 402, and stays unspent.
    pub(super) price: Option<Amount>,
}

/// For the service that has the payee's id.
pub(super) async fn payee(
    State(api): Shared,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let named = axum::extract::Query::<Payee>::try_from_uri(request.uri());
    let id = named.map_or_else(|_| AccountId::nobody(), |named| named.0.payee);
    let_in(&api, id.as_ref(), "the payee's service", request, next).await
}

pub(super) async fn broker(
    State(api): Shared,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let_in(&api, AccountId::broker().as_ref(), "the broker's", request, next).await
}

/// For the partner whose `realm` is in the path.
pub(super) async fn partner(
    State(api): Shared,
    path: RawPathParams,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let partner = path
        .iter()
        .find(|(name, _)| *name == "realm")
        .and_then(|(_, realm)| api.federation.partner(realm).ok());
    let secret =
        partner.and_then(|partner| partner.channels.as_ref()).map(|channels| &channels.secret);
    if secret.zip(bearer(request.headers())).is_some_and(|(secret, shown)| same(secret, shown)) {
        return Ok(next.run(request).await);
    }
    admin(State(api), request, next).await
}
