//! The Balance Manager: who pays, and whether they can.
//!
//! Each [`Line`] of a session is paid by one [`Source`]: an account, its payer, a sponsor, a
//! payment assertion or a partner. [`Funds`] has the accounts of one command, and takes the same
//! calls for every source: terms, means, hold, charge, release and reverse. Money and counters
//! move only by a [`Posting`], and a [`Charge`] keeps the postings so that a refund can undo them.

mod account;
mod account_end;
mod accounts;
mod amendment;
mod books;
mod bundle;
mod cause;
mod charge;
mod closure;
mod counter;
mod destinations;
mod event;
pub(crate) mod format1;
mod funds;
mod guarded;
mod guarding;
mod home;
mod limits;
mod line;
mod offers;
mod outlook;
mod payment;
mod plan_bundles;
mod posting;
mod profile;
mod purpose;
mod service_limits;
mod sources;
mod subscription;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod used_up;
mod watch;

pub(crate) use account::{Account, Sharing};
pub(crate) use accounts::{Accounts, Overuse, Party};
pub(crate) use books::{Books, Transaction, TransactionKind};
pub(crate) use bundle::{Bundle, Cover, Measure, Sale};
pub(crate) use cause::{Cause, Reason};
pub(crate) use charge::Charge;
pub(crate) use closure::{Closure, ClosureStage, Disposal};
pub(crate) use destinations::{DestinationList, Destinations};
pub(crate) use event::AccountEvent;
pub(crate) use funds::Funds;
use guarded::Guarded;
pub(crate) use home::{
    Asked, AskedLine, Home, HomeReply, NeedsFunds, Offer, OfferedLine, Replies, Wanted,
};
pub(crate) use limits::{Discount, Overdraft, PeriodLimit, UsageLimits};
pub(crate) use line::{Assertion, Line, Priced, Source, Spent};
pub(crate) use offers::{BundleOffer, Offers, Plan, PlanTerms};
pub(crate) use outlook::{AccountState, LimitSet, Outlook};
pub(crate) use payment::{Payment, PaymentState};
pub(crate) use posting::{Book, Posting, Postings};
pub(crate) use profile::{Profile, Suspension, SuspensionKind, Tenure};
pub(crate) use purpose::{Purpose, Scope, ServiceName};
pub(crate) use service_limits::ServiceLimits;
pub(crate) use sources::Means;
pub(crate) use subscription::{Fraction, PaidPeriod, Period, PlanState, Subscription, Successor};
pub(crate) use watch::{Vigil, Watch};
