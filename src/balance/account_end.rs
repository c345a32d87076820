//! What closing and erasing do to an account.

use super::{Account, Closure, ClosureStage, Profile};
use crate::model::Time;

impl Account {
    pub(crate) fn stage(&self) -> Option<ClosureStage> {
        self.closure.as_ref().map(|own| own.stage)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.stage() >= Some(ClosureStage::Closing)
    }

    pub(crate) fn is_erased(&self) -> bool {
        self.stage() >= Some(ClosureStage::Erasing)
    }

    /// Whether anything is set aside of its funds, bundles or limits.
    pub(crate) fn has_holds(&self) -> bool {
        self.books().any(|(.., held)| !held.is_zero())
    }

    pub(crate) fn end_bundles(&mut self, now: Time) {
        self.bundles
            .iter_mut()
            .for_each(|own| own.expires = Some(own.expires.unwrap_or(now).min(now)));
    }

    /// Forgets its bundles and counters, of which nothing may be held.
    pub(crate) fn forget_usage(&mut self) {
        (self.bundles, self.counters, self.latest_charges, self.told) = Default::default();
    }

    /// Leaves only its id, its balance and its reseller.
    pub(crate) fn erase(&mut self, now: Time) {
        self.forget_usage();
        self.vigil = None;
        (self.blocked, self.gained, self.limits, self.profile_limits) = Default::default();
        self.profile = Profile { reseller: self.profile.reseller.take(), ..Profile::default() };
        self.set_suspension(Some(Default::default()));
        let at = self.closure.as_ref().map_or(now, |own| own.at);
        self.closure =
            Some(Closure { stage: ClosureStage::Erased, at, ..Closure::default() }.into());
    }
}
