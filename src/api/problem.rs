//! Errors as RFC 9457 problem documents.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use super::logged::Logged;
use crate::files::FileError;
use crate::ledger::LedgerError;
use crate::model::{Amount, Invalid, Refusal};

pub(super) const MEDIA_TYPE: &str = "application/problem+json";

#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Problem {
    r#type: &'static str,
    title: &'static str,
    status: u16,
    /// The cause, and the way out.
    pub(super) detail: String,
    /// With 402: what an assertion must be worth, and whose we accept.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    price: Option<Box<Amount>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, value_type = Option<Vec<String>>)]
    issuers: Option<Box<[String]>>,
}

impl Problem {
    pub(super) fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    pub(super) fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self {
            r#type: "about:blank",
            title: status.canonical_reason().unwrap_or("Error"),
            status: status.as_u16(),
            detail: detail.to_string(),
            price: None,
            issuers: None,
        }
    }

    pub(super) fn asking(self, price: Option<Amount>, issuers: Vec<String>) -> Self {
        Self { price: price.map(Box::new), issuers: Some(issuers.into()), ..self }
    }
}

impl From<LedgerError> for Problem {
    fn from(error: LedgerError) -> Self {
        let status = match error {
            LedgerError::NoAccount(_) | LedgerError::NotFound(_) => StatusCode::NOT_FOUND,
            LedgerError::NoCredit(_) => StatusCode::PAYMENT_REQUIRED,
            LedgerError::Refused(refusal, _) => match refusal {
                Refusal::NoCredit => StatusCode::PAYMENT_REQUIRED,
                Refusal::Suspended => StatusCode::FORBIDDEN,
                Refusal::UnknownSession | Refusal::UnknownUser => StatusCode::NOT_FOUND,
                Refusal::Unreachable => StatusCode::SERVICE_UNAVAILABLE,
                Refusal::TooMany => StatusCode::CONFLICT,
                _ => StatusCode::UNPROCESSABLE_ENTITY,
            },
            LedgerError::Partner(_) => StatusCode::BAD_GATEWAY,
            LedgerError::Conflict(_) => StatusCode::CONFLICT,
            LedgerError::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            LedgerError::Store(_)
            | LedgerError::Stopped
            | LedgerError::Unavailable(_)
            | LedgerError::Misplaced(_)
            | LedgerError::HandedOver => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error)
    }
}

impl From<Invalid> for Problem {
    fn from(error: Invalid) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }
}

impl From<FileError> for Problem {
    fn from(error: FileError) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, error)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, logged) = (self.status(), Logged::Refusal(self.status(), self.detail.clone()));
        let mut response =
            (status, logged, [(header::CONTENT_TYPE, MEDIA_TYPE)], Json(self)).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
