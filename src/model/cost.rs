//! Usage with its price, as rating hands it to a funding source.

use std::ops::{Add, AddAssign, Sub};

use minicbor::{Decode, Encode};

use super::{Amount, Units};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Cost {
    #[n(0)]
    pub(crate) used: Units,
    /// The part of `used` that bundles cover.
    #[n(1)]
    pub(crate) bundled: Units,
    /// What it counts towards the tiers of its tariff.
    #[n(2)]
    pub(crate) counted: Units,
    /// The price without bundles or a discount: what a partner owes for it.
    #[n(3)]
    pub(crate) list: Amount,
    /// The price of what bundles leave.
    #[n(4)]
    pub(crate) gross: Amount,
    /// The same after the discount.
    #[n(5)]
    pub(crate) net: Amount,
}

impl Cost {
    /// A bare amount, counted in millionths.
    pub(crate) fn money(amount: Amount) -> Self {
        let used = Units::of_amount(amount);
        Self { used, list: amount, gross: amount, net: amount, ..Self::default() }
    }

    /// Whether no part of it is less than that of `other`.
    pub(crate) fn covers(self, other: Self) -> bool {
        other - self == Self::default()
    }

    /// What is left of a hold for this once `charged` has been taken from it.
    pub(crate) fn after(self, charged: Self) -> Self {
        let rest = self - charged;
        Self { bundled: rest.bundled.min(rest.used), ..rest }
    }

    /// Whether it could have come from a tariff. What a partner sends is checked by this.
    pub(crate) fn is_sound(self) -> bool {
        let in_range = |amount| (Amount::ZERO..=Amount::MAX).contains(&amount);
        self.bundled <= self.used && [self.list, self.gross, self.net].into_iter().all(in_range)
    }
}

impl Add for Cost {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            used: self.used + other.used,
            bundled: self.bundled + other.bundled,
            counted: self.counted + other.counted,
            list: self.list + other.list,
            gross: self.gross + other.gross,
            net: self.net + other.net,
        }
    }
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// Each part stops at zero.
impl Sub for Cost {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self {
            used: self.used - other.used,
            bundled: self.bundled - other.bundled,
            counted: self.counted - other.counted,
            list: (self.list - other.list).at_least_zero(),
            gross: (self.gross - other.gross).at_least_zero(),
            net: (self.net - other.net).at_least_zero(),
        }
    }
}
