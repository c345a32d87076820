//! The Charge Aggregator: it decides on each request, follows sessions and composites, and writes
//! charge records.
//!
//! [`charge`] and [`abandon`] are the main ways in. They change a [`Session`] and the
//! subscriber's [`Holdings`], and return what else is to be stored. They do no I/O, read no
//! clock, and do not know which kind of source pays. [`Audit`] proves that the results add up.

mod amendment;
mod audit;
mod bill;
mod call;
mod claim;
mod composite;
mod composite_view;
mod context;
mod debits;
mod demand;
pub(crate) mod emergency;
mod event;
mod exchange;
mod fees;
pub(crate) mod format1;
mod fraud;
mod grant;
mod holdings;
mod interval;
mod joining;
mod lost;
mod membership;
mod nas;
mod outbound;
mod part;
mod partner_refund;
mod plans;
mod priced;
mod quote;
mod record;
pub(crate) mod refund;
mod refused;
mod rerating;
mod service;
mod session;
mod sharing;
mod shortfall;
mod standing;
mod stopwatch;
mod subscriber;
mod summary;
mod tally;
#[cfg(test)]
mod tests;
mod token_call;
mod totals;
mod tracking;
mod uncharged;
mod wholesale;

pub(crate) use amendment::{Unrefunded, refund_record};
pub(crate) use audit::{Audit, AuditReport};
pub(crate) use call::Call;
pub(crate) use claim::{About, Claim, ClaimReply, Itemised, Refunded, Told};
pub(crate) use composite::Composite;
pub(crate) use composite_view::CompositeView;
pub(crate) use context::{Context, Policy};
pub(crate) use debits::Debits;
pub(crate) use demand::{Demand, Pending};
pub(crate) use event::charge as charge_event;
pub(crate) use exchange::{abandon, charge, refuse_unknown};
pub(crate) use fees::{Unsold, charge_fee, sell};
pub(crate) use holdings::{Holdings, Outcome};
pub(crate) use membership::joined;
pub(crate) use nas::translate as translate_report;
pub(crate) use outbound::take_claim;
pub(crate) use plans::{leave_plan, renew};
pub(crate) use priced::take_share;
pub(crate) use quote::{Quote, choose_for_call, price_call};
pub(crate) use record::{Ending, Record};
pub(crate) use refused::Refused;
pub(crate) use rerating::{Rerating, Skipped};
pub(crate) use session::{Closing, Session};
pub(crate) use shortfall::Shortfall;
pub(crate) use subscriber::Subscriber;
pub(crate) use summary::Summary;
pub(crate) use tally::{Evidence, Tally};
pub(crate) use token_call::{CallOrder, CallView, Confirmation, Foreign, Provider, TokenCall};
pub(crate) use totals::{Heading, Sums};
pub(crate) use uncharged::of_stranger as record_stranger;
