//! The answer of a route that has nothing to tell but its success.

use axum::Json;
use serde::Serialize;
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub(super) struct Done {
    ok: bool,
}

impl Done {
    pub(super) fn json() -> Json<Self> {
        Json(Self { ok: true })
    }
}
