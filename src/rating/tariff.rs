//! A tariff: fees, a rate, and how much is granted at a time.

use minicbor::{Decode, Encode};

use crate::model::{Amount, Unit, Units};

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Tariff {
    #[n(0)]
    pub(crate) id: String,
    #[n(1)]
    pub(crate) unit: Unit,
    /// What must be available to start, and what an unsized grant may cost. Zero if there is none.
    #[n(2)]
    pub(crate) minbalance: Amount,
    /// The size of an unsized grant, if there is no `minbalance`.
    #[n(3)]
    pub(crate) quota: Units,
    /// The most that a client gets by naming an amount.
    #[n(4)]
    pub(crate) max_grant: Units,
    #[n(5)]
    pub(crate) startup: Amount,
    #[n(6)]
    pub(crate) termination: Amount,
    #[n(7)]
    pub(crate) rate: Rate,
}

/// `price` for every `per` units, sold as one block of `first` units and then in steps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Rate {
    #[n(0)]
    pub(crate) price: Amount,
    #[n(1)]
    pub(crate) per: Units,
    #[n(2)]
    pub(crate) first: Units,
    #[n(3)]
    pub(crate) step: Units,
}

impl Rate {
    /// The whole steps to sell so that `billed` units reach at least `total`.
    pub(super) fn steps_to_cover(&self, billed: Units, total: Units) -> Units {
        if total <= billed {
            return Units::ZERO;
        }
        let block = if billed.is_zero() { self.first } else { Units::ZERO };
        block + self.step.times((total - billed - block).0.div_ceil(self.step.0))
    }
}
