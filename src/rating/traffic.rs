//! What a service has carried so far, from which TICA predicts its next interval.

use minicbor::{Decode, Encode};

use crate::model::Units;

/// The intervals that a prediction goes by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum Prediction {
    #[n(0)]
    Last,
    #[n(1)]
    All,
}

/// The sum of those intervals.
#[derive(Debug, Clone, Copy, Encode, Decode)]
pub(crate) struct Traffic {
    #[n(0)]
    pub(crate) octets: Units,
    #[n(1)]
    pub(crate) seconds: Units,
}

impl Prediction {
    /// What to go by once the interval `latest` has followed those `before`.
    pub(crate) fn after(self, before: Option<Traffic>, latest: Traffic) -> Traffic {
        match (self, before) {
            (Self::All, Some(before)) => Traffic {
                octets: before.octets + latest.octets,
                seconds: before.seconds + latest.seconds,
            },
            _ => latest,
        }
    }
}

impl Traffic {
    /// Octets a second, rounded up and never none.
    pub(super) fn rate(self) -> Units {
        Units(self.octets.0.div_ceil(self.seconds.0.max(1)).max(1))
    }
}
