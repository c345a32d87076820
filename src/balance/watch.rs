//! What a payer has spent and dialled lately, for each fraud rule.

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::Book;
use crate::model::{Amount, Few, Guard, Time, Units};

/// A window slides in so many steps. What is counted stays until the end of its step.
const STEPS: i64 = 24;

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Vigil {
    #[n(0)]
    watches: Vec<Watch>,
    /// The ids of the rules that do not apply, or `*`.
    #[n(1)]
    pub(crate) exempt: Vec<String>,
}

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Watch {
    #[n(0)]
    key: u32,
    /// Until when it counts, the money, and the calls. The oldest come first.
    #[n(1)]
    steps: Few<(Time, Amount, u32)>,
    /// What open grants hold, and how many calls have one, each as a millionth.
    #[n(2)]
    held: Amount,
    #[n(3)]
    open: Amount,
    /// It has raised an alert, and raises no other before this.
    #[n(4)]
    quiet_until: Time,
}

impl Watch {
    fn steps(&self, now: Time) -> impl Iterator<Item = &(Time, Amount, u32)> {
        self.steps.iter().filter(move |own| now < own.0)
    }

    /// With what open grants hold.
    pub(crate) fn spent(&self, now: Time) -> Amount {
        self.held + self.steps(now).map(|own| own.1).sum()
    }

    pub(crate) fn calls(&self, now: Time) -> u64 {
        self.steps(now).map(|own| u64::from(own.2)).sum()
    }

    pub(crate) fn open(&self) -> u64 {
        Units::of_amount(self.open).0
    }

    pub(crate) fn has_tripped(&self, now: Time) -> bool {
        now < self.quiet_until
    }

    /// Says whether that is news.
    pub(super) fn trip(&mut self, within: Duration, now: Time) -> bool {
        std::mem::replace(&mut self.quiet_until, now + within) <= now
    }

    pub(super) fn take_back(&mut self, calls: u32) {
        self.steps.last_mut().into_iter().for_each(|own| own.2 = own.2.saturating_sub(calls));
    }

    pub(super) fn add(&mut self, guard: &Guard, (money, calls): (Amount, u32), now: Time) {
        let step = (Time::default() + guard.within()).micros() / STEPS + 1;
        let until = Time::from_micros(((now + guard.within()).micros() / step + 1) * step);
        match self.steps.last_mut().filter(|own| own.0 >= until) {
            Some(last) => (last.1, last.2) = (last.1 + money, last.2.saturating_add(calls)),
            None => self.steps.push((until, money, calls)),
        }
    }
}

impl Vigil {
    pub(crate) fn watch(&self, key: u32) -> Option<&Watch> {
        self.watches.iter().find(|own| own.key == key)
    }

    pub(super) fn watch_mut(&mut self, key: u32) -> &mut Watch {
        let place = self.watches.iter().position(|own| own.key == key).unwrap_or_else(|| {
            self.watches.push(Watch { key, ..Watch::default() });
            self.watches.len() - 1
        });
        &mut self.watches[place]
    }

    pub(crate) fn exempts(&self, rule: &str) -> bool {
        self.exempt.iter().any(|own| own == "*" || own == rule)
    }

    pub(super) fn set_aside(&mut self, book: Book, amount: Amount) {
        match book {
            Book::Watched(key) => self.watch_mut(key).held += amount,
            Book::Calls(key) => self.watch_mut(key).open += amount,
            _ => {}
        }
    }

    pub(super) fn holds(&self) -> impl Iterator<Item = (Book, Amount)> {
        self.watches
            .iter()
            .flat_map(|own| [(Book::Watched(own.key), own.held), (Book::Calls(own.key), own.open)])
    }

    pub(super) fn drop_holds(&mut self) {
        self.watches.iter_mut().for_each(|own| (own.held, own.open) = Default::default());
    }

    /// Lets the rules that have tripped count from nothing. Calls that are still open raise no new alert.
    pub(crate) fn release(&mut self, now: Time) {
        for own in self.watches.iter_mut().filter(|own| own.has_tripped(now)) {
            own.steps.clear();
            if own.held.is_zero() && own.open.is_zero() {
                own.quiet_until = Time::default();
            }
        }
    }

    /// Forgets what no longer counts, and says whether that was all.
    pub(crate) fn forget(&mut self, now: Time) -> bool {
        self.watches.retain_mut(|own| {
            own.steps.retain(|step| now < step.0);
            !(own.steps.is_empty() && own.held.is_zero() && own.open.is_zero())
                || own.has_tripped(now)
        });
        self.watches.is_empty() && self.exempt.is_empty()
    }
}
