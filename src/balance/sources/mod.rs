//! What differs between funding sources. [`FundingSource`] is all that one must answer;
//! holding, posting and reversing are the same for all, and are in `Funds`.

mod account;
mod assertion;
mod partner;

use std::time::Duration;

pub(super) use account::room;

use super::accounts::Accounts;
use super::cause::{Cause, Reason};
use super::home::{Asked, Home};
use super::line::{Line, Source, Spent};
use super::posting::Postings;
use crate::model::{Amount, Cost, Percent, Refusal, Units};

/// The most that a line can have, with what it holds already.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Means {
    /// Units that bundles cover.
    pub(crate) bundled: Units,
    /// The part of those that the line's hold has.
    pub(crate) kept: Units,
    /// The most net price: bonus money, and funds as far as the limits allow.
    pub(crate) money: Amount,
    /// What usage past a grant can have in place of `money`, if a home's composites hold more.
    pub(crate) reach: Option<Amount>,
    /// The most list price.
    pub(crate) list: Amount,
    /// What counts towards a minimum balance.
    pub(crate) funds: Amount,
    /// How soon the source wants a report, if it says.
    pub(crate) validity: Option<Duration>,
    /// It lets go of the hold then, even if that is for a last grant.
    pub(crate) lapses: bool,
    /// They are only what the source gives at a time, so a grant that takes them all is not the last.
    pub(crate) renews: bool,
    /// The bundle that is used first covers the fees.
    pub(crate) covers_fees: bool,
    /// The seconds until the first of its bundles expires.
    pub(crate) expires_in: Option<u32>,
    /// Lines of one source share its means if this is the same. A home may have several payers.
    pub(crate) purse: Option<u8>,
    /// They are none because the source is suspended from what is chargeable.
    pub(crate) is_suspended: bool,
}

impl Means {
    /// So much money, and nothing else.
    pub(crate) fn of(money: Amount) -> Self {
        Self {
            bundled: Units::ZERO,
            kept: Units::ZERO,
            money,
            reach: None,
            list: Amount::MAX,
            funds: money,
            validity: None,
            lapses: false,
            renews: false,
            covers_fees: false,
            expires_in: None,
            purse: None,
            is_suspended: false,
        }
    }

    /// Why something is refused that they do not cover.
    pub(crate) fn refusal(self) -> Refusal {
        if self.is_suspended { Refusal::Suspended } else { Refusal::NoCredit }
    }

    pub(crate) fn cover(self, cost: Cost) -> bool {
        cost.net <= self.money && cost.list <= self.list
    }
}

/// What a source sees when it is asked about a session.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) accounts: &'a Accounts<'a>,
    pub(super) home: Option<&'a Home<'a>>,
    pub(super) lines: &'a [Line],
    pub(super) beside: Option<&'a [Spent]>,
}

pub(super) trait FundingSource {
    /// Why it grants nothing, whatever its funds.
    fn refusal(&self, source: &Source, view: View<'_>) -> Asked<Option<Refusal>> {
        let is_suspended = source.accounts().iter().any(|id| view.accounts.get(id).is_stopped());
        Ok(is_suspended.then_some(Refusal::Suspended))
    }

    /// `None` if it cannot say, so that the line keeps the one that it has.
    fn discount(&self, _: View<'_>, _line: usize) -> Asked<Option<Percent>> {
        Ok(None)
    }

    /// Whether it counts its usage for tiers that go by a cycle.
    fn has_tiers(&self) -> bool {
        true
    }

    fn means(&self, view: View<'_>, line: usize) -> Asked<Result<Means, Refusal>>;

    /// Why a line cannot have a `step` of that price, or the funds that its `entry` needs.
    fn shortage(&self, view: View<'_>, line: usize, _step: Amount, _entry: Amount) -> Cause {
        Cause::new(Reason::NoFunds, Some(view.lines[line].source.payer()))
    }

    /// How far below zero the line may take the balance, unless it has a limit that others have not.
    fn plain_depth(&self, _: View<'_>, _line: usize) -> Option<Amount> {
        Some(Amount::ZERO)
    }

    /// What its payer owes for `cost`, before and after the discount.
    fn owes(&self, cost: Cost) -> (Amount, Amount) {
        (cost.gross, cost.net)
    }

    /// Which bundles and how much of the balance would pay for `cost`. Those in `held`, which
    /// the line has just let go, come first.
    fn shares(&self, accounts: &Accounts<'_>, line: &Line, cost: Cost, held: &Postings)
    -> Postings;

    /// What is still there of the `shares` of a lapsed hold. `None` if it keeps no such promise.
    fn still_has(&self, _: &Accounts<'_>, _: &Line, _shares: &Postings) -> Option<Postings> {
        None
    }

    /// The most of the balance that a charge may take. `None` if it takes all that is due.
    /// A charge `is_granted` if it is within a grant whose hold has lapsed.
    fn most_charged(&self, _: View<'_>, _line: usize, _is_granted: bool) -> Option<Amount> {
        None
    }

    /// Whether the balance that it has paid with is below its floor.
    fn is_overdrawn(&self, accounts: &Accounts<'_>, line: &Line) -> bool {
        let payer = accounts.get(line.source.payer());
        payer.balance() < -payer.profile.credit_limit
    }
}

pub(super) fn of(source: &Source) -> &'static dyn FundingSource {
    match source {
        Source::Account { .. } => &account::AccountSource { may_overdraw: true },
        Source::Sponsor(_) => &account::AccountSource { may_overdraw: false },
        Source::Assertion(_) => &assertion::AssertionSource,
        Source::Partner { .. } => &partner::PartnerSource,
    }
}
