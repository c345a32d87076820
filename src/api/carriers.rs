//! The route that holds a carrier's CDR file against our records.

use std::collections::HashMap;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use super::Shared;
use super::cdrs::Heard;
use super::extract::{Path, Query, Raw};
use super::problem::Problem;
use super::queries::Kind;
use crate::catalog::{CdrFile, CdrOptions, Leg, Rejected};
use crate::ledger::{self, LedgerError, Paging, Reader};
use crate::model::{Amount, Currency, Serial, Time, limits};

/// A carrier's call begins when it is answered, and ours may begin with the ringing.
const SLACK_SECONDS: u64 = 120;
/// Two switches may round a call's length differently.
const ROUNDING_SECONDS: u64 = 1;
const LISTED: usize = 10_000;

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Finding {
    /// We have no such call by this carrier.
    Missing,
    Longer,
    Dearer,
}

#[derive(Serialize, ToSchema)]
struct DoubtfulCall {
    line: usize,
    finding: Finding,
    called: String,
    time: Time,
    /// The carrier's figures, with the cost in VU, and ours.
    seconds: u64,
    cost: Option<Amount>,
    record: Option<Serial>,
    our_seconds: Option<u64>,
    our_cost: Option<Amount>,
}

#[derive(Default, Serialize, ToSchema)]
pub(super) struct CarrierComparison {
    agreeing: u64,
    missing: u64,
    longer: u64,
    dearer: u64,
    /// What the carrier bills for those three kinds beyond our cost, in VU.
    excess: Amount,
    /// Its calls that name no cost, and so cannot be dearer.
    without_cost: usize,
    /// Our calls in the file's time that it does not have.
    unbilled: usize,
    /// The first 10,000 of the calls that do not agree.
    items: Vec<DoubtfulCall>,
    rejected: Vec<Rejected>,
}

/// Our calls by that carrier that began in a span of time, by their numbers and in the order of their times.
fn ours(
    reader: &Reader,
    carrier: &str,
    [from, to]: [Time; 2],
) -> ledger::Result<HashMap<String, Vec<Heard>>> {
    let (mut all, mut paging) = (
        HashMap::<_, Vec<Heard>>::new(),
        Paging { from: Some(from), ..Paging::all(false, limits::PAGE_ITEMS) },
    );
    loop {
        let page = reader
            .go_on()
            .map_err(LedgerError::from)
            .and_then(|()| reader.lists().records(None, paging))?;
        let own = page.items.iter().filter(|own| {
            own.carrier.as_deref() == Some(carrier) && (from..=to).contains(&own.started)
        });
        own.filter_map(Heard::of)
            .for_each(|(called, own)| all.entry(called).or_default().push(own));
        paging = paging.after(page.next.as_deref());
        if page.next.is_none() {
            all.values_mut().for_each(|own| own.sort_by_key(|own| own.started));
            return Ok(all);
        }
    }
}

fn compare(
    reader: &Reader,
    carrier: &str,
    CdrFile { legs, rejected, .. }: CdrFile,
    currency: Currency,
) -> ledger::Result<CarrierComparison> {
    let mut found = CarrierComparison {
        rejected,
        without_cost: legs.iter().filter(|own| own.cost.is_none()).count(),
        ..CarrierComparison::default()
    };
    let near = |leg: &Leg| {
        [
            leg.answered.less_seconds(SLACK_SECONDS + leg.ringing),
            leg.times().last().unwrap_or(leg.answered) + Duration::from_secs(SLACK_SECONDS),
        ]
    };
    let Some((first, last)) = legs.first().zip(legs.last()) else { return Ok(found) };
    let mut ours = ours(reader, carrier, [near(first)[0], near(last)[1]])?;
    // The calls that agree best are paired first, so that one that is missing takes no other's record.
    let mut pairs = Vec::new();
    for (place, leg) in legs.iter().enumerate() {
        let (all, [from, to]) = (ours.get(&leg.called).map_or(&[][..], Vec::as_slice), near(leg));
        let within = all[all.partition_point(|own| own.started < from)..]
            .iter()
            .take_while(|own| own.started <= to);
        pairs.extend(
            within
                .take(limits::PAGE_ITEMS)
                .filter_map(|own| Some((own.distance(leg, SLACK_SECONDS)?, place, own.id))),
        );
    }
    pairs.sort_unstable();
    let (mut left, mut paired): (HashMap<_, _>, _) =
        (ours.drain().flat_map(|own| own.1).map(|own| (own.id, own)).collect(), HashMap::new());
    for (_, place, id) in pairs {
        if !paired.contains_key(&place) {
            paired.extend(left.remove(&id).map(|own| (place, own)));
        }
    }
    for (place, leg) in legs.into_iter().enumerate() {
        let (own, theirs) =
            (paired.get(&place), leg.cost.map(|own| own.map(|own| currency.in_units(own))));
        let (cost, our_cost) = (theirs.map(|[own, _]| own), own.and_then(|own| own.cost));
        let (finding, count) = match own {
            None => (Finding::Missing, &mut found.missing),
            Some(own) if leg.seconds > own.seconds + ROUNDING_SECONDS => {
                (Finding::Longer, &mut found.longer)
            }
            _ if theirs
                .zip(our_cost)
                .is_some_and(|([theirs, rounding], ours)| theirs >= ours + rounding) =>
            {
                (Finding::Dearer, &mut found.dearer)
            }
            _ => {
                found.agreeing += 1;
                continue;
            }
        };
        *count += 1;
        found.excess +=
            cost.map_or(Amount::ZERO, |own| (own - our_cost.unwrap_or_default()).at_least_zero());
        let (Leg { line, called, answered: time, seconds, .. }, record, our_seconds) =
            (leg, own.map(|own| own.id), own.map(|own| own.seconds));
        found.items.extend((found.items.len() < LISTED).then_some(DoubtfulCall {
            line,
            finding,
            called,
            time,
            seconds,
            cost,
            record,
            our_seconds,
            our_cost,
        }));
    }
    Ok(CarrierComparison { unbilled: left.len(), ..found })
}

/// List the calls of a carrier's CDR file that we do not have, or that are longer or dearer there
///
/// The carrier is a tariff that a service names as its `cost`. The file's costs are in the node's currency.
#[utoipa::path(post, path = "/v1/cdrs/comparisons/{carrier}", operation_id = "compare_cdrs", params(("carrier" = String, Path), CdrOptions), request_body(content = String, content_type = "text/csv"), responses((status = OK, body = CarrierComparison)))]
pub(super) async fn check(
    State(api): Shared,
    Path(carrier): Path<String>,
    Query(options): Query<CdrOptions>,
    file: Raw,
) -> Result<Json<CarrierComparison>, Problem> {
    let (catalog, currency) = (api.publisher.catalog().await, api.settings.currency);
    let mut costs = catalog.prices.services.iter().flat_map(|own| own.costs.iter().flatten());
    if costs.all(|(_, own)| catalog.prices.tariffs[*own].id != carrier) {
        return Err(LedgerError::NotFound(format!(
            "no service has the tariff {carrier:?} as its cost"
        ))
        .into());
    }
    let file = api.read_cdrs(file, options, false).await?;
    api.query(Kind::Long, move |reader| compare(&reader, &carrier, file, currency)).await.map(Json)
}
