//! The end of an account.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Account, Profile};
use crate::model::{AccountId, Time};

/// What becomes of the balance.
#[derive(
    Debug, Clone, Copy, PartialEq, Encode, Decode, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Disposal {
    /// What is left goes to the holder. A debt stays
    #[n(0)]
    PayOut,
    /// What is left is given up, and so is a debt
    #[n(1)]
    WriteOff,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Encode, Decode, Serialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ClosureStage {
    #[n(0)]
    Scheduled,
    /// It is refused, and waits for its sessions to end and its lines to go.
    #[n(1)]
    Closing,
    #[n(2)]
    Closed,
    /// An erasure has begun. If it has broken off, asking again completes it.
    #[n(3)]
    Erasing,
    #[n(4)]
    Erased,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Closure {
    #[n(0)]
    pub(crate) stage: ClosureStage,
    #[n(1)]
    pub(crate) at: Time,
    #[n(2)]
    pub(crate) balance: Option<Disposal>,
    #[n(3)]
    pub(crate) reason: Option<String>,
    /// The id that an erasure is giving it.
    #[n(4)]
    #[serde(skip)]
    pub(crate) alias: Option<AccountId>,
}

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
        (self.blocked, self.gained, self.limits, self.profile_limits) = Default::default();
        self.profile = Profile { reseller: self.profile.reseller.take(), ..Profile::default() };
        self.set_suspension(Some(Default::default()));
        let at = self.closure.as_ref().map_or(now, |own| own.at);
        self.closure = Some(
            Closure { stage: ClosureStage::Erased, at, balance: None, reason: None, alias: None }
                .into(),
        );
    }
}
