//! XML documents as answers.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::problem::Problem;

/// XML can carry scripts, and a browser must not run them as ours.
pub(super) fn as_xml(document: String) -> Response {
    (
        [(header::CONTENT_TYPE, "application/xml"), (header::CONTENT_SECURITY_POLICY, "sandbox")],
        document,
    )
        .into_response()
}

pub(super) fn xml(document: Option<String>, missing: &str) -> Result<Response, Problem> {
    document.map(as_xml).ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, missing))
}
