//! The state machine of one partition: a command and the time go in; a reply, changes and effects
//! come out. It has no thread and no clock, and only reads the store.
//!
//! Each subject has a module with its own state. A command reads all that it needs before it
//! changes anything, so a failed read leaves no trace. [`commands`] lists what can be asked,
//! `charging` is the way of a credit request, and `state` the one way in and out of the core.

mod accounts;
mod alerts;
mod allowances;
mod amendments;
mod assertions;
mod base;
mod billing;
mod borrowing;
mod cache;
mod calls;
mod carried;
mod catalog_files;
mod catalogs;
mod charging;
mod closure;
pub(crate) mod commands;
mod composites;
mod directory;
mod dispatch;
mod effects;
mod erasure;
mod error;
mod estimates;
mod history;
mod holders;
mod identify;
mod import;
mod inbound;
mod index;
mod keys;
mod legs;
mod lending;
mod listings;
mod lists;
mod loans;
mod mend;
mod names;
mod news;
mod operators;
mod orders;
mod outbound;
mod packed;
mod parcel;
mod partition;
mod partners;
mod payments;
mod place;
mod placing;
mod plans;
mod portable;
mod publications;
mod queries;
mod receipts;
mod refunds;
mod refusals;
mod renewals;
mod reratings;
mod retention;
mod runs;
mod services;
mod sessions;
mod settled;
mod shares;
mod spellings;
mod spread;
mod state;
mod supervision;
mod sweeps;
mod tallies;
#[cfg(test)]
mod tests;
mod tickets;
mod token_calls;
mod totals;
mod traces;
#[cfg(test)]
mod twins;
mod upgrade;
mod upkeep;
mod vouchers;
mod waiters;
mod waiting;

pub(crate) use accounts::{Deposit, Holder, IdentityChange, check_ours, taken};
pub(crate) use base::Partition;
pub(crate) use catalogs::{CatalogVersion, Prepared};

pub(crate) use alerts::Alert;
pub(crate) use billing::{AccountStatement, ClosedMonth, Terms as BillingTerms};
pub(crate) use catalog_files::CatalogFiles;
pub(crate) use directory::pointer;
pub(crate) use effects::{
    Counts, Effect, Errand, HomeRequest, Ran, Response, ServerRequest, Ticket, Topic, WebhookEvent,
};
pub(crate) use error::{LedgerError, Result};
pub(crate) use import::{ImportConflict, ImportReport, Leftover, NewAccount};
pub(crate) use keys::partition as partition_for;
pub(crate) use legs::Imported;
pub(crate) use listings::{LISTED_FOR, Listing};
pub(crate) use lists::{Lists, Page, Paging};
pub(crate) use mend::mend;
pub(crate) use names::{RESERVED_FOR, keeper};
pub(crate) use operators::{Change, Operator, Role};
pub(crate) use orders::{Named, Opening};
pub(crate) use partition::Ledger;
pub(crate) use partners::{Cutoff, Entry, PartnerBooks, PartnerTerms, Side, Statement};
pub(crate) use place::{Clue, Key, Place, Rank};
pub(crate) use plans::PlanChange;
pub(crate) use publications::{Publish, Published};
pub(crate) use queries::Reader;
pub(crate) use refusals::Whose;
pub(crate) use reratings::Order as RerateOrder;
pub(crate) use runs::{AccountDifference, RerateRun, RunState};
pub(crate) use services::{AccessChange, Interrupt, Keyed};
pub(crate) use settled::Settled;
pub(crate) use spellings::in_lower_case;
pub(crate) use spread::{index, spread};
pub(crate) use token_calls::{Extension, Token};
pub(crate) use totals::{HEADINGS, report};
pub(crate) use traces::{Person, Traces};
pub(crate) use upgrade::upgrade;
pub(crate) use upkeep::{Chore, ChoreDone};
pub(crate) use vouchers::{BatchState, Redemption, VoucherBatch};
