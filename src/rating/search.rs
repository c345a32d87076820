//! Finding how much usage fits a budget.

use crate::model::Units;

/// The largest number from 1 to `most` that `fits`, or zero. Whatever is below a number that fits
/// must fit too, which holds because no price falls as usage grows.
pub(crate) fn largest(most: Units, mut fits: impl FnMut(Units) -> bool) -> Units {
    if most.is_zero() || fits(most) {
        return most;
    }
    bisect(0, most.0, fits)
}

/// The same, in two tries if `guess` is right and in a few more if it is near.
pub(crate) fn largest_near(
    guess: Units,
    most: Units,
    mut fits: impl FnMut(Units) -> bool,
) -> Units {
    let (mut low, mut high, mut next, mut stride) = (0, most.0 + 1, guess.0.min(most.0).max(1), 1);
    while low < next && next < high {
        if fits(Units(next)) {
            (low, next) = (next, next.saturating_add(stride))
        } else {
            (high, next) = (next, next.saturating_sub(stride))
        }
        stride = stride.saturating_mul(4);
    }
    bisect(low, high, fits)
}

/// `low` fits and `high` does not.
fn bisect(mut low: u64, mut high: u64, mut fits: impl FnMut(Units) -> bool) -> Units {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guess_changes_only_the_effort() {
        for (most, limit, guess) in (0..40).flat_map(|most| {
            (0..45).flat_map(move |limit| (0..45).map(move |guess| (most, limit, guess)))
        }) {
            assert_eq!(
                largest_near(Units(guess), Units(most), |units| units.0 <= limit).0,
                most.min(limit)
            );
        }
    }
}
