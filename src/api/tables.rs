//! Answers that come as JSON or as CSV.

use axum::Json;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::files::text::inert;
use crate::model::Amount;

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Format {
    Json,
    Csv,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    pub(super) format: Option<Format>,
}

/// With at least so many decimals.
pub(super) fn fixed(amount: Amount, decimals: u32) -> String {
    let text = amount.to_string();
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    if decimals == 0 { text.clone() } else { format!("{whole}.{fraction:0<0$}", decimals as usize) }
}

/// The first of the `rows` is the header. No cell but a number can be taken for a formula.
pub(super) fn answer<T: Serialize>(
    format: Option<Format>,
    value: T,
    rows: impl FnOnce(&T) -> Vec<Vec<String>>,
) -> Response {
    if format != Some(Format::Csv) {
        return Json(value).into_response();
    }
    let mut file = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
    for row in rows(&value) {
        // Memory takes all that is written.
        let _ = file.write_record(row.into_iter().map(|own| {
            if !own.starts_with('+') && own.parse::<Amount>().is_ok() { own } else { inert(&own) }
        }));
    }
    ([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], file.into_inner().unwrap_or_default())
        .into_response()
}
