//! What a decision may depend on beside the request, the session and the subscriber's holdings.

use std::time::Duration;

use crate::balance::{Accounts, Offers, Overuse};
use crate::model::{Amount, Serial, Serials, Time};
use crate::rating::PriceList;

/// The operator's settings for charging.
#[derive(Debug, Clone, Default)]
pub(crate) struct Policy {
    /// How long a grant is good for.
    pub(crate) validity: Duration,
    /// How long a session may be silent.
    pub(crate) session_timeout: Duration,
    /// The duplicate-detection window.
    pub(crate) memory: Duration,
    pub(crate) overuse: Overuse,
    /// Sessions that one subscriber may have open.
    pub(crate) max_sessions: u32,
    /// How long charge records are kept, if not for ever.
    pub(crate) retention: Option<Duration>,
    /// A refund must name its debit.
    pub(crate) named_refunds_only: bool,
    /// The balances that the webhook is told of. `None` if there is no webhook.
    pub(crate) thresholds: Option<Vec<Amount>>,
    /// How long a token call waits for news after its last paid second.
    pub(crate) call_grace: Duration,
    /// A balance at or below this is low.
    pub(crate) low_balance: Option<Amount>,
    /// Assertions count towards their payers' limits.
    pub(crate) limits_payments: bool,
    /// The partners' realms, for the partitions that do not keep their books.
    pub(crate) partners: Vec<String>,
}

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) now: Time,
    /// When the request came. Before `now` if it has waited for funds.
    pub(crate) arrived: Time,
    pub(crate) policy: &'a Policy,
    /// The version of the catalog that prices the request, and its prices.
    pub(crate) version: u64,
    pub(crate) prices: &'a PriceList,
    /// Those of the latest version.
    pub(crate) offers: &'a Offers,
    pub(crate) serials: &'a Serials,
}

impl<'a> Context<'a> {
    pub(crate) fn serial(&self) -> Serial {
        self.serials.next(self.now)
    }

    /// With no account in it yet.
    pub(crate) fn accounts(&self) -> Accounts<'a> {
        Accounts::new(&self.prices.calendar.zone, &self.prices.realm, self.policy.overuse, self.now)
    }
}
