//! An account's place in a plan: its periods, and what each brings and costs.

use minicbor::{Decode, Encode};

use super::{Line, Plan};
use crate::model::{AccountId, Amount, Cycle, Lifetime, Serial, Time, Units, Zone};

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
    #[n(4)]
    pub(crate) next: Option<Successor>,
    /// The set-up fee goes with the next period's fee.
    #[cbor(n(5), default)]
    pub(crate) is_new: bool,
    #[n(6)]
    pub(crate) running: Option<Box<PaidPeriod>>,
}

/// What follows a plan when it is paid no further: another plan, or none.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Successor(#[n(0)] pub(crate) Option<String>);

/// What the running period has cost and brought.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct PaidPeriod {
    #[n(0)]
    pub(crate) start: Time,
    #[n(1)]
    pub(crate) fee: Amount,
    #[n(2)]
    pub(crate) payer: AccountId,
    /// Their numbers and sizes.
    #[n(3)]
    pub(crate) bundles: Vec<(u64, Units)>,
    /// That of its fee.
    #[n(4)]
    pub(crate) record: Option<Serial>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct PlanState {
    pub(crate) due: Time,
    pub(crate) is_paid: bool,
    /// When a fee that waits is tried again.
    pub(crate) retry: Option<Time>,
}

/// A part of a whole.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Fraction(pub(super) u64, pub(super) u64);

impl Fraction {
    const ALL: Self = Self(1, 1);

    /// The part of a span that lies after `from`, in whole seconds.
    pub(crate) fn after(from: Time, (start, end): (Time, Time)) -> Self {
        let seconds = |from: Time| u64::try_from(end.seconds() - from.seconds()).unwrap_or(0);
        Self(seconds(from.max(start)), seconds(start).max(1))
    }

    pub(crate) fn of(self, amount: Amount) -> Amount {
        amount.share(self.0, self.1)
    }

    pub(super) fn of_units(self, units: Units) -> Units {
        Units::of_amount(self.of(units.as_amount()))
    }

    pub(super) fn min(self, other: Self) -> Self {
        let wide = u128::from;
        if wide(self.0) * wide(other.1) <= wide(other.0) * wide(self.1) { self } else { other }
    }
}

/// A period that has yet to begin.
pub(crate) struct Period {
    pub(crate) start: Time,
    pub(crate) end: Time,
    /// It ends `count` whole periods after `anchor`.
    pub(crate) anchor: Time,
    pub(crate) count: i64,
    pub(super) part: Fraction,
    pub(crate) fee: Amount,
    pub(crate) setup_fee: Amount,
}

impl Period {
    /// One that has been paid elsewhere, or is about to be given its fees.
    pub(crate) fn new(plan: &Plan, (start, anchor, count): (Time, Time, i64), zone: &Zone) -> Self {
        let (end, (fee, setup_fee)) = (zone.after(anchor, plan.period, count), Default::default());
        Self { start, end, anchor, count, part: Fraction::ALL, fee, setup_fee }
    }

    pub(crate) fn cost(&self) -> Amount {
        self.fee + self.setup_fee
    }

    /// Its fee and its set-up fee, each with what it is for.
    pub(crate) fn fees(&self, plan: &Plan) -> [(String, Amount); 2] {
        let length = match self.part == Fraction::ALL {
            true => plan.period.to_string(),
            false => "the rest of the month".into(),
        };
        [
            (format!("the plan {} for {length}", plan.id), self.fee),
            (format!("setting up the plan {}", plan.id), self.setup_fee),
        ]
    }
}

impl Subscription {
    /// One whose first fee is due now.
    pub(crate) fn new(plan: String, now: Time) -> Self {
        Self { plan, due: now, paid: None, waiting: None, next: None, is_new: false, running: None }
    }

    pub(crate) fn paid_until(&self) -> Option<Time> {
        self.paid.map(|(start, ..)| start.max(self.due))
    }

    /// Whether its next period has been paid elsewhere.
    pub(crate) fn is_paid_ahead(&self) -> bool {
        self.paid.is_some_and(|(.., count)| count < 0)
    }

    pub(crate) fn next_period(&self, plan: &Plan, zone: &Zone, now: Time) -> Period {
        let start = if self.paid.is_some() { self.due } else { now };
        let first = zone.end_of(Cycle::Month, start.less_seconds(1));
        let is_aligned = !plan.terms.is_by_calendar || first == start || self.is_paid_ahead();
        let period = match self.paid {
            Some((anchor, length, count)) if length == plan.period && is_aligned => {
                Period::new(plan, (start, anchor, count + 1), zone)
            }
            _ if is_aligned => Period::new(plan, (start, start, 1), zone),
            _ => {
                let first = zone.end_of(Cycle::Month, start);
                let part = Fraction::after(start, (zone.after(first, plan.period, -1), first));
                Period { part, ..Period::new(plan, (start, first, 0), zone) }
            }
        };
        let fee =
            plan.terms.new_fee.filter(|(from, _)| *from <= start).map_or(plan.fee, |(_, fee)| fee);
        Period {
            fee: if self.is_paid_ahead() { Amount::ZERO } else { period.part.of(fee) },
            setup_fee: if self.is_new { plan.terms.setup_fee } else { Amount::ZERO },
            ..period
        }
    }

    pub(super) fn state(&self) -> PlanState {
        let retry = self.waiting.as_deref().map(|(_, retry)| *retry);
        PlanState { due: self.due, is_paid: self.paid.is_some(), retry }
    }
}
