//! The parts of a request, read so that whatever is wrong with them is a problem document.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;

use super::listener::PATIENCE;
use super::problem::Problem;
use crate::model::{Invalid, limits};

const DEFAULT_PAGE_ITEMS: usize = 100;

/// A body as it was sent.
pub(super) struct Raw(pub(super) Bytes);

impl<S: Sync + Send> FromRequest<S> for Raw {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        tokio::time::timeout(PATIENCE, Bytes::from_request(request, state))
            .await
            .map_err(|_| {
                Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time")
            })?
            .map(Self)
            .map_err(|refusal| Problem::new(refusal.status(), refusal.body_text()))
    }
}

/// A JSON body, whatever its Content-Type says.
pub(super) struct Body<T>(pub(super) T);

impl<S: Sync + Send, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        Self::read(&Raw::from_request(request, state).await?.0)
    }
}

impl<T: DeserializeOwned> Body<T> {
    /// For a body that may be left out.
    pub(super) fn optional(bytes: &[u8]) -> Result<Option<T>, Problem> {
        if bytes.trim_ascii().is_empty() { Ok(None) } else { Body::read(bytes).map(|own| own.0) }
    }

    fn read(bytes: &[u8]) -> Result<Self, Problem> {
        let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        serde_json::from_slice(json).map(Self).map_err(|error| match error.is_data() {
            true => Problem::new(StatusCode::UNPROCESSABLE_ENTITY, error),
            false => {
                Problem::new(StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}"))
            }
        })
    }
}

/// Wraps one of axum's extractors. utoipa knows them by these names.
macro_rules! with_problems {
    ($name:ident) => {
        pub(super) struct $name<T>(pub(super) T);

        impl<S: Sync + Send, T: DeserializeOwned + Send> FromRequestParts<S> for $name<T> {
            type Rejection = Problem;

            async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
                match axum::extract::$name::from_request_parts(parts, state).await {
                    Ok(value) => Ok(Self(value.0)),
                    Err(refusal) => Err(Problem::new(refusal.status(), refusal.body_text())),
                }
            }
        }
    };
}

with_problems!(Path);
with_problems!(Query);

pub(super) struct IdempotencyKey(pub(super) String);

impl<S: Sync> FromRequestParts<S> for IdempotencyKey {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        match parts.headers.get("idempotency-key").and_then(|key| key.to_str().ok()) {
            Some(key) if (1..=limits::TEXT_BYTES).contains(&key.len()) => Ok(Self(key.to_owned())),
            _ => Err(Invalid(format!(
                "moving money needs an Idempotency-Key header of 1 to {} ASCII characters",
                limits::TEXT_BYTES
            ))
            .into()),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Order {
    Oldest,
    Newest,
}

/// The name that a cursor stands for, in a list that goes by names.
pub(super) fn name_cursor(cursor: Option<String>) -> Result<Option<Vec<u8>>, Invalid> {
    cursor
        .map(hex::decode)
        .transpose()
        .map_err(|_| Invalid("the cursor is not one that this server gave".into()))
}

pub(super) fn page_size(limit: Option<usize>) -> Result<usize, Invalid> {
    Some(limit.unwrap_or(DEFAULT_PAGE_ITEMS))
        .filter(|limit| (1..=limits::PAGE_ITEMS).contains(limit))
        .ok_or_else(|| Invalid(format!("limit must be from 1 to {}", limits::PAGE_ITEMS)))
}

/// The name that a page of a download comes after: the `next` of the one before, or the `first`.
pub(super) fn name_after(next: Option<&str>, first: &Option<Vec<u8>>) -> Option<Vec<u8>> {
    next.and_then(|next| hex::decode(next).ok()).or_else(|| first.clone())
}
