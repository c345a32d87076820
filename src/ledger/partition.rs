//! All subjects of one partition together, and the life of a batch.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::allowances::Allowances;
use super::base::{Base, Partition};
use super::billing::Billing;
use super::cache::Pending;
use super::carried;
use super::composites::Composites;
use super::effects::{Counts, Effect};
use super::inbound::Links;
use super::legs::Legs;
use super::lending::Lending;
use super::names::Names;
use super::partners::Partners;
use super::payments::Payments;
use super::publications::Publications;
use super::refusals::Refusals;
use super::renewals::Renewals;
use super::reratings::Orders;
use super::retention::Retention;
use super::services::Services;
use super::sessions::Sessions;
use super::state::State;
use super::supervision::Supervisor;
use super::tallies::Tallies;
use super::tickets::Tickets;
use super::token_calls::TokenCalls;
use super::vouchers::Vouchers;
use super::waiting::Waiting;
use crate::aggregator::Policy;
use crate::model::{AccountId, Time};
use crate::store::{Batch, Result, Store};

pub(crate) struct Ledger {
    pub(super) state: State,
    pub(super) waiting: Waiting,
    pub(super) supervisor: Supervisor,
    pub(super) token_calls: TokenCalls,
    pub(super) services: Services,
    pub(super) tickets: Tickets,
    pub(super) allowances: Allowances,
    pub(super) vouchers: Vouchers,
    pub(super) billing: Billing,
    pub(super) legs: Legs,
    pub(super) publications: Publications,
    pub(super) lending: Lending,
    pub(super) names: Names,
    /// The borrowed accounts that the next seal does not send back.
    pub(super) kept: FxHashSet<AccountId>,
    renewals: Renewals,
    pub(super) retention: Retention,
}

impl Ledger {
    /// Takes up what is open in `store`, which it only reads.
    pub(crate) fn open(
        store: Arc<dyn Store>,
        policy: Policy,
        partition: Partition,
        now: Time,
    ) -> Result<Self> {
        let mut base = Base::open(store, policy, partition, now)?;
        let mut state = State {
            sessions: Sessions::open(&mut base)?,
            composites: Composites::open(&mut base)?,
            payments: Payments::open(&mut base)?,
            partners: Partners::open(&base)?,
            links: Links::open(&base)?,
            endings: Default::default(),
            reratings: Orders::open(&mut base)?,
            refusals: Refusals::new(base.share.number),
            tallies: Tallies::new(now),
            base,
        };
        // No request that was waiting for a home is waiting still.
        state.links.note_idle(|id| !state.sessions.is_open(id));
        state.links.give_up_idle(&mut state.base, &mut state.partners)?;
        Ok(Self {
            lending: Lending::open(&mut state.base)?,
            kept: FxHashSet::default(),
            names: Names::default(),
            waiting: Waiting::default(),
            supervisor: Supervisor::new(&state),
            token_calls: TokenCalls::open(&mut state.base)?,
            services: Services::default(),
            tickets: Tickets::default(),
            allowances: Allowances::default(),
            vouchers: Vouchers::default(),
            billing: Billing::default(),
            legs: Legs::default(),
            publications: Publications::open(&state.base)?,
            renewals: Renewals::default(),
            retention: Retention::new(&state.base),
            state,
        })
    }

    fn caches(&mut self) -> impl Iterator<Item = &mut dyn Pending> {
        let State { base, sessions, composites, payments, partners, links, tallies, .. } =
            &mut self.state;
        let single = [
            links.cache(),
            tallies.cache(),
            self.services.cache(),
            self.tickets.cache(),
            self.allowances.cache(),
            self.legs.cache(),
            self.publications.cache(),
            self.retention.cache(),
        ];
        (single
            .into_iter()
            .chain(base.caches())
            .chain(sessions.caches())
            .chain(composites.caches()))
        .chain(payments.caches())
        .chain(partners.caches())
        .chain(self.token_calls.caches())
        .chain(self.vouchers.caches())
        .chain(self.billing.caches())
    }

    /// Everything that has changed since the last seal. At most one batch may be uncommitted.
    pub(crate) fn seal(&mut self) -> (Batch, Counts, Vec<Effect>) {
        self.lending.seal(&mut self.state, &std::mem::take(&mut self.kept));
        let mut batch = self.state.base.take_batch();
        self.caches().for_each(|cache| cache.seal(&mut batch));
        self.state.refusals.seal(&mut batch, self.state.base.now);
        self.renewals.sealed(self.state.base.first_reminder.take());
        let Counts { open_sessions, open_composites, version, .. } = self.gauges();
        let counts = Counts {
            open_sessions,
            open_composites,
            version,
            ..std::mem::take(&mut self.state.base.counts)
        };
        (batch, counts, std::mem::take(&mut self.state.base.effects))
    }

    pub(crate) fn gauges(&self) -> Counts {
        Counts {
            open_sessions: self.state.sessions.index.len(),
            open_composites: self.state.composites.len(),
            version: self.state.base.catalogs.latest(),
            ..Counts::default()
        }
    }

    /// The batch last sealed is on disk.
    pub(crate) fn committed(&mut self) {
        self.caches().for_each(|cache| cache.committed());
    }

    /// Does what is due. No batch may be uncommitted, and after an error the ledger is of no use.
    pub(crate) fn tick(&mut self, now: Time) -> Result<()> {
        let state = &mut self.state;
        state.base.now = now;
        state.base.catalogs.retire(state.base.policy.memory, &mut state.base.batch, now);
        self.waiting.time_out(state);
        self.waiting.report_timed(state)?;
        self.waiting.end_unreported(state)?;
        carried::time_out(&mut self.token_calls, state)?;
        state.return_expired_payments()?;
        self.publications.expire(now);
        state.reratings.expire(&mut state.base);
        self.retention.expire(&mut state.base)?;
        self.renewals.renew(state)?;
        self.supervisor.tick(state, &self.waiting)
    }
}
