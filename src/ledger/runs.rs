//! A run of a re-rating: its commands, its progress and its result.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::catalogs::Prepared;
use super::error::{LedgerError, Result};
use super::queries::Reader;
use super::reratings::{MOST, Order};
use super::state::State;
use super::{amendments, keys};
use crate::aggregator::{Rerating, Skipped};
use crate::model::{AccountId, Amount, Serial, Time};
use crate::store::{self, Expiring, Range, Table};

const KEPT: Duration = Duration::from_secs(90 * 86_400);
const LISTED: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode, Serialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RunState {
    #[n(0)]
    Running,
    #[n(1)]
    Done,
    /// Running it again posts the rest.
    #[n(2)]
    Interrupted,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct AccountDifference {
    #[n(0)]
    pub(crate) account: AccountId,
    #[n(1)]
    pub(crate) difference: Amount,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct RerateRun {
    #[n(0)]
    pub(crate) id: Serial,
    #[n(1)]
    #[serde(flatten)]
    pub(crate) rerating: Rerating,
    #[n(2)]
    pub(crate) catalog_version: u64,
    #[n(3)]
    pub(crate) state: RunState,
    #[n(4)]
    pub(crate) updated: Time,
    /// The records that it has read, and when the last of them was booked.
    #[n(5)]
    pub(crate) read: u64,
    #[n(6)]
    pub(crate) reached: Option<Time>,
    /// Those that it was meant for, and those of them whose price differs.
    #[n(7)]
    pub(crate) records: u64,
    #[n(8)]
    pub(crate) changed: u64,
    /// How many keep their price, by the cause.
    #[n(9)]
    pub(crate) skipped: BTreeMap<Skipped, u64>,
    /// Negative if money goes back. Bonus money and resellers' wholesale prices count too.
    #[n(10)]
    pub(crate) difference: Amount,
    /// The thousand with the largest differences, once it has ended.
    #[n(11)]
    pub(crate) accounts: Vec<AccountDifference>,
    #[n(12)]
    pub(crate) account_count: usize,
    /// Why it was interrupted, if that is known.
    #[n(13)]
    pub(crate) cause: Option<String>,
}

fn key(id: Serial) -> Vec<u8> {
    [keys::RERATING_RUN, &id.to_bytes()].concat()
}

pub(super) fn note(state: &mut State, run: &RerateRun) {
    let value = Expiring { until: state.base.now + KEPT, value: run };
    state.base.batch.put(Table::Reratings, &key(run.id), &value);
}

fn check_version(state: &State, version: u64) -> Result<()> {
    match state.base.catalogs.has(version) {
        true => Ok(()),
        false => Err(LedgerError::Conflict("the catalog has changed; run it again".into())),
    }
}

pub(super) fn place(state: &mut State, id: Serial, order: Order) -> Result<()> {
    check_version(state, order.version)?;
    let full = || {
        LedgerError::Conflict(format!(
            "{MOST} re-ratings are waiting for open sessions; try again later"
        ))
    };
    state.reratings.place(&mut state.base, id, order).then_some(()).ok_or_else(full)
}

/// Corrects one record, and gives what each account has paid more.
pub(super) fn correct(
    state: &mut State,
    id: Serial,
    order: &Order,
) -> Result<Option<Vec<(AccountId, Amount)>>> {
    check_version(state, order.version)?;
    let Some(mut record) = state.base.record(id)? else { return Ok(None) };
    let pricing = state.base.pricing(Some(order.version))?;
    let finding = order.rerating.find(&record, pricing.prices());
    if !finding.has_changes() {
        return Ok(None);
    }
    let (mut holdings, differences) =
        (amendments::holdings_of(state, &record, &pricing)?, finding.differences());
    if holdings.funds.accounts.parties.iter().any(|own| own.account.is_erased()) {
        return Ok(None);
    }
    let correction =
        order.rerating.correct(&mut record, finding, &mut holdings, state.base.context(&pricing));
    holdings.records.push(correction);
    amendments::keep(state, record, holdings, &pricing).map(|()| Some(differences))
}

impl Reader {
    pub(crate) fn catalog(&self, version: u64) -> Result<Prepared> {
        let stored = self.source().get(Table::PriceLists, &version.to_be_bytes())?;
        let stored = stored
            .ok_or_else(|| LedgerError::Conflict("the catalog has changed; run it again".into()))?;
        Ok(Prepared::load(self.source(), &stored)?)
    }

    pub(crate) fn rerate_run(&self, id: Serial) -> Result<RerateRun> {
        let run = self.lists().0.load::<Expiring<_>>(Table::Reratings, &key(id))?;
        run.map(|own| own.value)
            .ok_or_else(|| LedgerError::NotFound(format!("there is no re-rating {id}")))
    }

    /// The latest, the newest first.
    pub(crate) fn rerate_runs(&self) -> Result<Vec<RerateRun>> {
        let (mut all, range) =
            (Vec::new(), Range { backwards: true, ..Range::of_prefix(keys::RERATING_RUN) });
        self.source().scan(Table::Reratings, range, &mut |key, value| {
            all.push(store::decode::<Expiring<_>>(Table::Reratings, key, value)?.value);
            Ok(if all.len() < LISTED { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(all)
    }
}
