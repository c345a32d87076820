//! Pricing a record anew, and posting the difference beside it.
//!
//! The difference is to what the record stands at now, so a second run finds none.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::amendment::{Amendment, Change};
use super::context::Context;
use super::holdings::Holdings;
use super::record::{Ending, Record};
use crate::balance::{Book, Charge, Postings};
use crate::model::{AccountId, Amount, Ladder, Pattern, Time, Unit};
use crate::rating::{Meter, PriceList};

/// Which usage is to be priced anew.
#[derive(Debug, Clone, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rerating {
    /// Sessions and events that started at or after this time.
    #[n(0)]
    pub(crate) from: Time,
    /// And before this time.
    #[n(1)]
    pub(crate) to: Time,
    /// Only say what would change.
    #[n(2)]
    #[serde(default)]
    pub(crate) dry_run: bool,
    /// Only what this account has used or paid for.
    #[n(3)]
    pub(crate) account: Option<AccountId>,
    #[n(4)]
    pub(crate) service: Option<String>,
    /// Only calls to such numbers, like `41*`.
    #[n(5)]
    #[schema(value_type = Option<String>)]
    pub(crate) called: Option<Pattern>,
    /// Only in the customer's favour: no record becomes dearer.
    #[n(6)]
    #[serde(default)]
    pub(crate) only_lower: bool,
    /// Kept with each correction.
    #[n(7)]
    pub(crate) reason: Option<String>,
}

/// Why a record that was meant keeps its price.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize, ToSchema,
)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Skipped {
    /// A partner has priced it or is paying for it, or an assertion has paid.
    #[n(0)]
    Roaming,
    /// It is of an older release, has been erased, or had too many changes of terms.
    #[n(1)]
    NoHistory,
    /// The catalog has no price for it now, or one by tiers that were not counted then.
    #[n(2)]
    NoPrice,
    /// It would have become dearer.
    #[n(3)]
    Dearer,
    /// It was free and so drew on no bundle, although one might have paid its new price.
    #[n(4)]
    Bundle,
}

/// The new price of one charge of a record, or of its wholesale charge.
struct Repriced {
    place: usize,
    change: Change,
    price: Amount,
    ladder: Option<Ladder>,
}

/// What a re-rating makes of one record.
#[derive(Default)]
pub(crate) struct Finding {
    /// The record has usage that is meant.
    pub(crate) is_meant: bool,
    pub(crate) skipped: Option<Skipped>,
    repriced: Vec<Repriced>,
}

/// What postings take from each account, bonus money included.
fn taken(postings: &Postings) -> impl Iterator<Item = (AccountId, Amount)> {
    postings.iter().filter_map(|own| match own.book {
        Book::Balance => Some((own.account.clone()?, -own.amount)),
        Book::Bonus(_) => Some((own.account.clone()?, own.amount)),
        _ => None,
    })
}

impl Finding {
    pub(crate) fn has_changes(&self) -> bool {
        !self.repriced.is_empty()
    }

    /// What each account pays more.
    pub(crate) fn differences(&self) -> Vec<(AccountId, Amount)> {
        self.repriced.iter().flat_map(|own| taken(&own.change.postings)).collect()
    }
}

fn reprice(
    charge: &Charge,
    (place, is_wholesale): (usize, bool),
    prices: &PriceList,
) -> Result<Option<Repriced>, Skipped> {
    let mut history = charge
        .history
        .clone()
        .filter(|own| own.units() >= charge.used)
        .ok_or(Skipped::NoHistory)?;
    history.shorten(charge.refunded.used);
    let used = charge.refundable();
    let (meter, cost) =
        Meter::replay(&history, used, is_wholesale, prices).ok_or(Skipped::NoPrice)?;
    let was_free = !is_wholesale
        && charge.postings.of(Book::Revenue).is_zero()
        && charge.postings.in_bundles().is_zero();
    if was_free && !cost.net.is_zero() && history.settings.iter().any(|own| own.has_bundle) {
        return Err(Skipped::Bundle);
    }
    Ok(charge.correction(cost).map(|postings| {
        let details = meter.explain(prices).into_iter().flat_map(|line| line.details).collect();
        let change =
            Change { postings, used, is_wholesale, details, reason: "charged before".into() };
        Repriced { place, change, price: cost.net, ladder: meter.ladder(prices) }
    }))
}

impl Rerating {
    fn means(&self, started: Time, service: &str, called: Option<&str>) -> bool {
        (self.from..self.to).contains(&started)
            && self.service.as_deref().is_none_or(|own| own == service)
            && self
                .called
                .as_ref()
                .is_none_or(|own| Pattern::list_has(std::slice::from_ref(own), called))
    }

    /// Changes nothing.
    pub(crate) fn find(&self, record: &Record, prices: &PriceList) -> Finding {
        let mut finding = Finding::default();
        if matches!(record.ending, Ending::Refund | Ending::Correction | Ending::Fee)
            || self.account.as_ref().is_some_and(|own| !record.parties().contains(&own))
        {
            return finding;
        }
        if record.is_format1() {
            let is_meant = record.lines.iter().any(|own| {
                self.means(record.started, &own.rated.service, record.called.as_deref())
            });
            return Finding {
                is_meant,
                skipped: is_meant.then_some(Skipped::NoHistory),
                ..finding
            };
        }
        for (place, charge) in record.charges.iter().enumerate() {
            let (purpose, first) =
                (&charge.purpose, charge.history.as_ref().and_then(|own| own.settings.first()));
            let has_usage =
                !charge.refundable().is_zero() || (charge.is_folded && !charge.drawn().is_zero());
            if !has_usage
                || !self.means(
                    first.map_or(record.started, |own| own.started),
                    &purpose.service.id,
                    purpose.called.as_deref(),
                )
            {
                continue;
            }
            finding.is_meant = true;
            if purpose.visited.is_some() || !record.is_ours_to_amend() {
                finding.skipped = Some(Skipped::Roaming);
            } else if purpose.unit != Unit::Money {
                for (side, own) in charge.with_wholesale().enumerate() {
                    match reprice(own, (place, side > 0), prices) {
                        Ok(repriced) => finding.repriced.extend(repriced),
                        Err(skipped) => finding.skipped = Some(skipped),
                    }
                }
            }
        }
        let all = finding.differences();
        let rises = |id: &AccountId| {
            all.iter().filter(|own| own.0 == *id).map(|own| own.1).sum::<Amount>() > Amount::ZERO
        };
        let is_dearer = |own: &mut Repriced| {
            self.only_lower && taken(&own.change.postings).any(|(id, _)| rises(&id))
        };
        if finding.repriced.extract_if(.., is_dearer).count() > 0 {
            finding.skipped = finding.skipped.or(Some(Skipped::Dearer));
        }
        finding
    }

    /// Posts what was found in `record` by the prices of `context`, and gives the correction.
    pub(crate) fn correct(
        &self,
        record: &mut Record,
        finding: Finding,
        holdings: &mut Holdings<'_>,
        context: Context<'_>,
    ) -> Record {
        let mut correction =
            Amendment::new(record, Ending::Correction, self.reason.as_deref(), holdings, context);
        for Repriced { place, change, price, ladder } in finding.repriced {
            let retail = &mut record.charges[place];
            let charge = match retail.wholesale.as_deref_mut() {
                Some(wholesale) if change.is_wholesale => wholesale,
                _ => &mut record.charges[place],
            };
            charge.correct(&change.postings, price, ladder);
            correction.post((charge, &record.lines), change, &mut holdings.funds);
        }
        (correction.0.correction_of, correction.0.catalog_version) =
            (Some(record.id), Some(context.version));
        record.corrected_by = Some(correction.0.id);
        correction.0
    }
}
