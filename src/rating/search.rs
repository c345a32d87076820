//! Finding how much usage fits a budget.

use crate::model::Units;

/// The largest number from 1 to `most` that `fits`, or zero. Whatever is below a number that fits
/// must fit too, which holds because no price falls as usage grows.
pub(crate) fn largest(most: Units, mut fits: impl FnMut(Units) -> bool) -> Units {
    if most.is_zero() || fits(most) {
        return most;
    }
    let (mut low, mut high) = (0, most.0);
    while high - low > 1 {
        let middle = low + (high - low) / 2;
        if fits(Units(middle)) {
            low = middle;
        } else {
            high = middle;
        }
    }
    Units(low)
}
