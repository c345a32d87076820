//! What a route has to say in the audit log.

use std::convert::Infallible;

use axum::http::StatusCode;
use axum::response::{IntoResponseParts, ResponseParts};
use serde_json::json;

use crate::ledger::Change;

/// Of a body, a path, a summary or a cause.
pub(super) const LOGGED_BYTES: usize = 1024;
/// The hexadecimal digits of a token.
const SECRET_DIGITS: usize = 64;

/// What a route adds to its entry.
#[derive(Clone)]
pub(super) enum Logged {
    Changes(Vec<String>),
    Refusal(StatusCode, String),
    /// The request itself says too much.
    Instead {
        path: String,
        summary: String,
    },
}

impl Logged {
    pub(super) fn changes(changes: impl IntoIterator<Item = String>) -> Self {
        Self::Changes(changes.into_iter().collect())
    }

    pub(super) fn complete(self, change: &mut Change) {
        match self {
            Self::Refusal(status, cause) => {
                (change.status, change.cause) = (Some(status.as_u16()), Some(cut(&cause)))
            }
            Self::Instead { path, summary } => {
                (change.path, change.summary, change.body) = (path, Some(summary), None)
            }
            Self::Changes(all) => {
                let act = change.summary.take().unwrap_or_default();
                change.summary = Some(if all.is_empty() {
                    act
                } else {
                    cut(&format!("{act}: {}", all.join("; ")))
                });
                change.body.get_or_insert_with(|| json!({ "changes": all }).to_string());
            }
        }
    }
}

impl IntoResponseParts for Logged {
    type Error = Infallible;

    fn into_response_parts(self, mut parts: ResponseParts) -> Result<ResponseParts, Infallible> {
        parts.extensions_mut().insert(self);
        Ok(parts)
    }
}

/// A text within its limit, and without any token that has strayed into it.
pub(super) fn cut(text: &str) -> String {
    let pieces = text.split_inclusive(|own: char| !own.is_ascii_hexdigit());
    let hide = |piece: &str| {
        let rest = piece.trim_start_matches(|own: char| own.is_ascii_hexdigit());
        let is_secret = piece.len() - rest.len() >= SECRET_DIGITS;
        if is_secret { format!("…{rest}") } else { piece.into() }
    };
    let text: String = pieces.map(hide).collect();
    match text.len() > LOGGED_BYTES {
        true => format!("{}…", &text[..text.floor_char_boundary(LOGGED_BYTES)]),
        false => text,
    }
}
