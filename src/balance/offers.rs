//! The bundles and plans of the catalog, and an account's place in a plan.

use minicbor::{Decode, Encode};

use super::{Cover, Line};
use crate::model::{Amount, Lifetime, Time, Units};

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Offers {
    #[n(0)]
    pub(crate) bundles: Vec<BundleOffer>,
    #[n(1)]
    pub(crate) plans: Vec<Plan>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct BundleOffer {
    #[n(0)]
    pub(crate) id: String,
    #[n(1)]
    pub(crate) cover: Cover,
    #[n(2)]
    pub(crate) size: Units,
    /// Without one it lasts for ever, or for its plan's period.
    #[n(3)]
    pub(crate) validity: Option<Lifetime>,
    /// What it costs when it is not part of a plan.
    #[n(4)]
    pub(crate) price: Amount,
    /// For how many further periods of a plan what is left of it stays.
    #[n(5)]
    pub(crate) rollover: Option<u8>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Plan {
    #[n(0)]
    pub(crate) id: String,
    #[n(1)]
    pub(crate) fee: Amount,
    #[n(2)]
    pub(crate) period: Lifetime,
    /// Indexes into the offers' bundles.
    #[n(3)]
    pub(crate) bundles: Vec<usize>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Subscription {
    #[n(0)]
    pub(crate) plan: String,
    /// When the paid period ends, or else when payment is tried again.
    #[n(1)]
    pub(crate) due: Time,
    /// Periods are counted from a start, so that a short month does not shift the later ones:
    /// that start, their length, and how many are paid. Periods before the start have been paid
    /// elsewhere, and count from below zero. `None` while the fee is unpaid.
    #[n(2)]
    pub(crate) paid: Option<(Time, Lifetime, i64)>,
    /// While a fee that is due waits for grants to give the balance back: its hold, and when it
    /// is tried again.
    #[n(3)]
    pub(crate) waiting: Option<Box<(Line, Time)>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct PlanState {
    pub(crate) due: Time,
    pub(crate) is_paid: bool,
    /// When a fee that waits is tried again.
    pub(crate) retry: Option<Time>,
}

impl Subscription {
    pub(crate) fn paid_until(&self) -> Option<Time> {
        self.paid.map(|(start, ..)| start.max(self.due))
    }

    /// What the next period of its plan costs.
    pub(crate) fn next_fee(&self, plan: &Plan) -> Amount {
        if self.paid.is_some_and(|(.., count)| count < 0) { Amount::ZERO } else { plan.fee }
    }

    pub(super) fn state(&self) -> PlanState {
        let retry = self.waiting.as_deref().map(|(_, retry)| *retry);
        PlanState { due: self.due, is_paid: self.paid.is_some(), retry }
    }
}

impl Offers {
    pub(crate) fn bundle(&self, id: &str) -> Option<&BundleOffer> {
        self.bundles.iter().find(|bundle| bundle.id == id)
    }

    pub(crate) fn plan(&self, id: &str) -> Option<&Plan> {
        self.plans.iter().find(|plan| plan.id == id)
    }
}
