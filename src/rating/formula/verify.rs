//! Checks that a formula is defined, and never falls, for all usage that a session can have.
//!
//! A range is passed if its bounds show that it rises. Any other is split, down to neighbours.
//! Every refusal names usage at which the formula was really evaluated.

use std::collections::VecDeque;

use rust_decimal::Decimal;

use super::evaluate::NoValue;
use super::{Tree, slope};
use crate::model::{Amount, Invalid, Unit, Units};
use crate::rating::largest;

/// How often ranges are split before the points tried so far have to do.
const SPLITS: usize = 20_000;
/// A formula may be too large to work out only where its price has already passed this.
const FAR_BEYOND_ANY_BALANCE: i64 = 1_000_000_000;

/// Says whether it was shown for every usage.
pub(super) fn verify(tree: &Tree, unit: Unit) -> Result<bool, Invalid> {
    let count = |used| unit.count(Units(used));
    let point = |used: u64| match tree.at(used) {
        Ok(price) if price < Decimal::ZERO => {
            Err(Invalid(format!("the formula is negative at {}", count(used))))
        }
        Ok(price) => Ok((used, price)),
        Err(NoValue::Undefined(cause)) => {
            Err(Invalid(format!("the formula is undefined at {}: it {cause}", count(used))))
        }
        Err(NoValue::TooLarge) => {
            Err(Invalid(format!("the formula is too large to work out at {}", count(used))))
        }
    };
    let dearest = Decimal::from_i128_with_scale(Amount::MAX.millionths(), 6);
    let end = largest(unit.most_usage(), |used| {
        tree.at(used.0).map_or_else(|none| none != NoValue::TooLarge, |price| price <= dearest)
    });

    // From small usage up, so that a refusal names the first sign of trouble.
    let mut ranges = VecDeque::new();
    let mut from = point(0)?;
    while from.0 < end.0 {
        let to = point((from.0 * 2).clamp(1, end.0))?;
        check_rise(from, to, unit)?;
        ranges.push_back((from, to));
        from = to;
    }
    if end < unit.most_usage() && from.1 < FAR_BEYOND_ANY_BALANCE.into() {
        point(end.0 + 1)?;
    }

    for _ in 0..SPLITS {
        let doubtful = std::iter::from_fn(|| ranges.pop_front())
            .find(|(from, to)| to.0 - from.0 > 1 && !slope::rises(tree, from.0, to.0));
        let Some((from, to)) = doubtful else { return Ok(true) };
        let middle = point(from.0.midpoint(to.0))?;
        check_rise(from, middle, unit)?;
        check_rise(middle, to, unit)?;
        ranges.extend([(from, middle), (middle, to)]);
    }
    Ok(false)
}

fn check_rise(from: (u64, Decimal), to: (u64, Decimal), unit: Unit) -> Result<(), Invalid> {
    // The last digits of roots and logarithms are noise.
    if from.1 - to.1 <= Decimal::new(1, 15) {
        return Ok(());
    }
    let [from, to] = [from, to].map(|(used, price)| {
        format!("{} at {}", price.round_dp(9).normalize(), unit.count(Units(used)))
    });
    Err(Invalid(format!("the formula falls from {from} to {to}, and no price may")))
}
