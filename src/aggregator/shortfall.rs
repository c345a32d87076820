//! What a session that is short lacks for an interval, so that another can leave it that much.

use minicbor::{Decode, Encode};

use crate::model::{Amount, Units};

/// The last is for more than a day.
const POINTS: u32 = 18;

/// The money that it lacks for 1, 2, 4 and so on seconds. It is negative while its holds suffice.
#[derive(Debug, Clone, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct Shortfall(#[n(0)] Vec<Amount>);

impl Shortfall {
    pub(super) fn new(lacks: impl Fn(Units) -> Amount) -> Self {
        Self((0..POINTS).map(|point| lacks(Units(1 << point))).collect())
    }

    /// By a straight line between the nearest two points, which is exact for fees and a rate.
    pub(super) fn at(&self, seconds: Units) -> Amount {
        let point = seconds.0.max(1).ilog2().min(POINTS - 1);
        let (start, mut known) = (1_u64 << point, self.0.iter().skip(point as usize).copied());
        let below = known.next().unwrap_or_default();
        let rise = known.next().unwrap_or(below) - below;
        (below + rise.share(seconds.0.saturating_sub(start), start)).at_least_zero()
    }
}
