//! The answer of a route that has nothing to tell but its success.

use axum::Json;
use serde::Serialize;
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub(super) struct Done {
    ok: bool,
    /// What was accepted, but is unlikely to do what is meant.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

impl Done {
    pub(super) fn json() -> Json<Self> {
        Self::with(Vec::new())
    }

    pub(super) fn with(warnings: Vec<String>) -> Json<Self> {
        Json(Self { ok: true, warnings })
    }
}
