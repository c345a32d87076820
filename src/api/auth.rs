//! Who is asking: the administrator, or one service.

use aws_lc_rs::digest;
use axum::extract::{RawPathParams, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;

use super::problem::Problem;
use super::{Api, Shared};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    Admin,
    /// The service that the route is about.
    Service,
}

pub(super) fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes))
}

pub(super) fn random_bytes() -> Result<[u8; 32], Problem> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(bytes)
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

fn same(first: &str, second: &str) -> bool {
    first.as_bytes().ct_eq(second.as_bytes()).into()
}

impl Api {
    fn is_admin(&self, headers: &HeaderMap) -> bool {
        bearer(headers).is_some_and(|token| same(token, &self.token))
    }
}

pub(super) async fn admin(
    State(api): Shared,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if !api.is_admin(request.headers()) {
        return Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "send the admin token as `Authorization: Bearer TOKEN`",
        ));
    }
    Ok(next.run(request).await)
}

/// Lets in the administrator, and the service whose `id` is in the path.
pub(super) async fn service(
    State(api): Shared,
    path: RawPathParams,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let refused = || {
        Problem::new(
            StatusCode::UNAUTHORIZED,
            "send this service's token, or the admin token, as `Authorization: Bearer TOKEN`",
        )
    };
    let mut caller = Caller::Admin;
    if !api.is_admin(request.headers()) {
        let shown = sha256(bearer(request.headers()).ok_or_else(refused)?.as_bytes());
        let id = path.iter().find(|(name, _)| *name == "id").ok_or_else(refused)?.1.to_owned();
        let access = api.read(move |reader| reader.service_access(id.as_bytes())).await?;
        caller = access
            .token_digest
            .filter(|digest| same(digest, &shown))
            .map(|_| Caller::Service)
            .ok_or_else(refused)?;
    }
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}
