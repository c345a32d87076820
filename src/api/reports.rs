//! The route for revenue, cost and margin.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::response::Response;
use jiff::civil::{Date, date};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Shared;
use super::extract::Query;
use super::problem::Problem;
use super::queries::Kind;
use super::tables::{self, Format};
use crate::aggregator::Sums;
use crate::ledger::{self, HEADINGS};
use crate::model::{Amount, Invalid};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct ReportOrder {
    /// Any of day, service, destination, carrier, plan and reseller, with commas between them.
    by: Option<String>,
    /// The first day, in the node's zone. A time stands for its day.
    from: Option<String>,
    /// The first day that is left out. The day of a time counts, unless that is its first moment.
    to: Option<String>,
    format: Option<Format>,
}

#[derive(Serialize, ToSchema)]
struct ReportRow {
    /// Those that it is by. One that does not apply is null.
    #[serde(flatten)]
    #[schema(value_type = Object)]
    headings: BTreeMap<&'static str, Option<String>>,
    #[serde(flatten)]
    sums: Sums,
    /// `amount`, less `resold` and `cost`.
    margin: Amount,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Report {
    items: Vec<ReportRow>,
    total: ReportRow,
}

/// Revenue, cost and margin, by the day on which usage began
///
/// A session counts once it has its record.
#[utoipa::path(get, path = "/v1/reports/revenue", operation_id = "report_revenue", params(ReportOrder), responses((status = OK, content((Report = "application/json"), (String = "text/csv")))))]
pub(super) async fn revenue(
    State(api): Shared,
    Query(ReportOrder { by, from, to, format }): Query<ReportOrder>,
) -> Result<Response, Problem> {
    let place = |name: &str| {
        HEADINGS.iter().position(|own| *own == name.trim()).ok_or_else(|| {
            Invalid(format!("a report cannot go by {name:?}, but by {}", HEADINGS.join(", ")))
        })
    };
    let by: Vec<_> = by
        .iter()
        .flat_map(|own| own.split_terminator(','))
        .take(HEADINGS.len())
        .map(place)
        .collect::<Result<_, _>>()?;
    let zone = &api.billing.zone;
    let [from, to] = [from, to].map(|own| own.map(|own| zone.parse(&own)).transpose());
    let day = |time| zone.local(time).date().max(date(0, 1, 1));
    let after = |time| {
        if zone.start_of(day(time)) == time {
            day(time)
        } else {
            day(time).tomorrow().unwrap_or(Date::MAX)
        }
    };
    let (span, names) = (
        (from?.map_or(date(0, 1, 1), day), to?.map_or(Date::MAX, after)),
        Vec::from_iter(by.iter().map(|own| HEADINGS[*own])),
    );
    api.query(Kind::Long, move |reader| {
        let row = |texts: Vec<String>, sums: Sums| ReportRow {
            headings: names
                .iter()
                .copied()
                .zip(texts.into_iter().map(|own| Some(own).filter(|own| !own.is_empty())))
                .collect(),
            sums,
            margin: sums.margin(),
        };
        let (all, mut total) = (ledger::report(reader.source(), &by, span)?, Sums::default());
        all.values().for_each(|own| total += *own);
        let report = Report {
            items: all.into_iter().map(|(texts, sums)| row(texts, sums)).collect(),
            total: row(Vec::new(), total),
        };
        Ok(tables::answer(format, report, |report| {
            let header = names
                .iter()
                .chain(&[
                    "amount", "cost", "margin", "resold", "gross", "partners", "uses", "seconds",
                    "uncosted",
                ])
                .map(|own| own.to_string());
            let cells = |ReportRow { headings, sums, margin }: &ReportRow| {
                let money =
                    [sums.amount, sums.cost, *margin, sums.resold, sums.gross, sums.partners]
                        .map(|own| own.to_string());
                names
                    .iter()
                    .map(|own| headings[own].clone().unwrap_or_default())
                    .chain(money)
                    .chain([sums.uses, sums.seconds, sums.uncosted].map(|own| own.to_string()))
                    .collect()
            };
            [header.collect()].into_iter().chain(report.items.iter().map(cells)).collect()
        }))
    })
    .await
}
