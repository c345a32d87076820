//! The subjects that a use of a service can touch, and the way in and out of the core: loading
//! all that one subscriber holds, and storing it again.

use std::collections::BTreeMap;

use super::base::Base;
use super::catalogs::Pricing;
use super::composites::Composites;
use super::history;
use super::inbound::Links;
use super::index::Listing;
use super::news::News;
use super::partners::Partners;
use super::payments::Payments;
use super::refusals::Refusals;
use super::reratings::Orders;
use super::sessions::Sessions;
use super::tallies::Tallies;
use super::waiters::Task;
use super::{estimates, shares};
use crate::aggregator::{Closing, Debits, Holdings, Session, Shortfall, Subscriber};
use crate::balance::{Accounts, Charge, Funds, Line, Source};
use crate::model::{AccountId, SessionId};
use crate::store::Result;

pub(super) struct State {
    pub(super) base: Base,
    pub(super) sessions: Sessions,
    pub(super) composites: Composites,
    pub(super) payments: Payments,
    pub(super) partners: Partners,
    pub(super) links: Links,
    /// Sessions that are to be ended once their accounts are here.
    pub(super) endings: BTreeMap<SessionId, Closing>,
    pub(super) reratings: Orders,
    pub(super) refusals: Refusals,
    pub(super) tallies: Tallies,
}

impl State {
    /// Gives the account that `work` lacks, if it gives up for that.
    pub(super) fn attempt<T, E>(
        &mut self,
        work: impl FnOnce(&mut Self) -> std::result::Result<T, E>,
    ) -> std::result::Result<std::result::Result<T, E>, AccountId> {
        self.base.loans.missing = None;
        let outcome = work(self);
        self.base.loans.missing.take().filter(|_| outcome.is_err()).map_or(Ok(outcome), Err)
    }

    /// Does something that is due, and says whether it could. Each tick must try it until then.
    pub(super) fn chore(
        &mut self,
        (kind, id): (&'static str, &[u8]),
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<bool> {
        match self.attempt(work) {
            Ok(outcome) => outcome.map(|()| true),
            Err(account) => {
                self.base.wait(Task::Chore((kind, id.into())), Some(account));
                Ok(false)
            }
        }
    }

    pub(super) fn return_expired_payments(&mut self) -> Result<()> {
        for payment in self.payments.expired(self.base.now) {
            let id = payment.id.clone();
            self.chore(("payment", id.as_ref()), |own| {
                own.payments.give_back(&mut own.base, payment)
            })?;
        }
        Ok(())
    }

    /// A subscriber's holdings, with every account that they or `lines` draw on.
    pub(super) fn load<'a>(
        &mut self,
        subscriber: Subscriber,
        lines: &[Line],
        pricing: &'a Pricing,
    ) -> Result<Holdings<'a>> {
        let (base, id) = (&mut self.base, subscriber.id());
        let mut accounts = base.no_accounts(pricing);
        base.load(&mut accounts, [&id])?;
        let own = accounts.get(&id);
        let waiting = own.waiting_fee().map(|line| line.source.payer().clone());
        let (usual, issuer) = match &subscriber {
            Subscriber::Account(_) => {
                let payer = own.profile.payer.as_ref().unwrap_or(&id).clone();
                (Source::Account { subscriber: id.clone(), payer }, None)
            }
            Subscriber::Roamer(_) => {
                (Source::Partner { roamer: id.clone(), partner: subscriber.account() }, None)
            }
            Subscriber::Bearer(assertion) => {
                (Source::Assertion((**assertion).clone()), Some(&assertion.issuer))
            }
        };
        let composites = self.composites.of(&id);
        let named = lines.iter().flat_map(Line::accounts);
        let composed = composites.iter().flat_map(|composite| composite.accounts());
        base.load(
            &mut accounts,
            [usual.payer()].into_iter().chain(&waiting).chain(issuer).chain(named).chain(composed),
        )?;
        let mut funds = Funds::new(accounts, usual);
        self.load_reseller(&mut funds, pricing)?;
        Ok(Holdings { subscriber, funds, composites, records: Vec::new(), call: None })
    }

    fn load_reseller(&mut self, funds: &mut Funds<'_>, pricing: &Pricing) -> Result<()> {
        if let Some(reseller) = pricing.prices().reseller(funds.reseller())
            && self.base.any_account(&reseller.account)?.is_some()
        {
            self.base.load(&mut funds.accounts, [&reseller.account])?;
        }
        Ok(())
    }

    /// The same for a session.
    pub(super) fn load_for<'a>(
        &mut self,
        subscriber: Subscriber,
        session: &Session,
        pricing: &'a Pricing,
    ) -> Result<Holdings<'a>> {
        let mut holdings = self.load(subscriber, &session.lines, pricing)?;
        let reseller = holdings.funds.reseller();
        if reseller.is_some() && pricing.prices().reseller(reseller).is_none() {
            holdings.funds.former_reseller.clone_from(&session.reseller);
            self.load_reseller(&mut holdings.funds, pricing)?;
        }
        if let Some(channel) = &session.channel {
            self.base.load(&mut holdings.funds.accounts, channel.accounts())?;
        }
        Ok(holdings)
    }

    /// Adds the partners that have earned any of what is about to be recorded, and says whether there
    /// are any. After this, storing the holdings cannot fail.
    pub(super) fn load_earners(&mut self, holdings: &mut Holdings<'_>) -> Result<bool> {
        let Holdings { funds, composites, records, .. } = holdings;
        let ending = composites.iter().filter(|own| own.is_over()).flat_map(|own| own.charges());
        // A re-rating may correct what accounts have paid that pay no longer.
        let paid = records
            .iter()
            .flat_map(|own| &own.charges)
            .chain(ending.clone())
            .filter(|_| !self.reratings.is_empty());
        history::load_known(&mut self.base, &mut funds.accounts, paid.flat_map(Charge::accounts))?;
        let earners = shares::earners(
            &self.partners,
            records.iter().flat_map(|own| &own.charges).chain(ending),
        );
        self.base.load(&mut funds.accounts, &earners).map(|()| !earners.is_empty())
    }

    /// Stores holdings that the session `by`, or something else, has worked on.
    pub(super) fn keep(
        &mut self,
        mut holdings: Holdings<'_>,
        by: Option<&SessionId>,
        pricing: &Pricing,
    ) -> Result<()> {
        let has_earners = self.load_earners(&mut holdings)?;
        let mut records = std::mem::take(&mut holdings.records);
        for mut composite in std::mem::take(&mut holdings.composites) {
            composite.hold(&mut holdings.funds, None);
            composite.note_credit(&holdings.funds, &self.base.policy);
            estimates::release(&mut self.base, &mut self.partners, &mut composite);
            if composite.is_over() {
                let record = composite.close(self.base.context(pricing));
                records.extend(
                    (composite.visited.is_none() || !record.lines.is_empty()).then_some(record),
                );
            }
            self.composites.keep(&mut self.base, composite, by);
        }
        self.reratings.apply(&mut self.base, &mut records, &mut holdings)?;
        let Holdings { subscriber, mut funds, .. } = holdings;
        records.iter_mut().for_each(|own| {
            own.tally(&funds, pricing.prices(), |heading, sums| self.base.totals.add(heading, sums))
        });
        let id = funds.usual.subscriber();
        for record in records.iter_mut().filter(|_| has_earners) {
            let user = |accounts: &Accounts<'_>| accounts.get(id).profile.members().next();
            shares::pass_on(
                (&mut self.base, &mut self.partners),
                &mut funds.accounts,
                record,
                user,
            );
        }
        // Bearers share an account, but not their charges.
        let (has_history, account) = (!subscriber.is_bearer(), funds.accounts.get_mut(id));
        for mut record in records {
            let is_new = |charge: &&mut Charge| {
                has_history
                    && (charge.is_folded || !charge.used.is_zero())
                    && charge.previous.is_none()
            };
            for charge in record.charges.iter_mut().filter(is_new) {
                charge.previous =
                    account.note_charge(charge.purpose.debit_key(), record.id).or(Some(record.id));
            }
            self.base.put_record(record);
        }
        self.base.keep(funds.accounts, by);
        Ok(())
    }

    /// Lets a refund undo the usage of open sessions, and loads the accounts that they have drawn on.
    pub(super) fn add_open(
        &mut self,
        sessions: Vec<Session>,
        debits: &mut Debits,
        holdings: &mut Holdings<'_>,
    ) -> Result<()> {
        for session in sessions {
            let (base, funds) = (&mut self.base, &mut holdings.funds);
            let closed = session.charges().flat_map(Charge::accounts);
            base.load(
                &mut funds.accounts,
                session.lines.iter().flat_map(Line::accounts).chain(closed),
            )?;
            let pricing = base.pricing(session.version)?;
            debits.add_open(session, funds, base.context(&pricing));
        }
        Ok(())
    }

    /// Stores what a refund has changed, unless that would leave a session with a wrong price, or a
    /// grant dearer than its hold: then
    /// it gives `false`, and the holdings must be thrown away. `own` is the session of its request, which is stored later.
    pub(super) fn keep_refunded(
        &mut self,
        mut debits: Debits,
        own: &mut Session,
        holdings: &mut Holdings<'_>,
    ) -> Result<bool> {
        let (undone, (records, open)) = (std::mem::take(&mut debits.undone), debits.changed());
        let listed = |session: Session| (Listing::of(&session), session);
        let mut sessions: Vec<_> = open.into_iter().map(listed).collect();
        for undone in undone {
            let is_meant = |session: &Session| session.id == undone.session;
            if !sessions.iter().any(|(_, session)| is_meant(session)) {
                sessions.extend(
                    self.sessions
                        .find(&mut self.base, &undone.session)?
                        .map(|found| listed(*found)),
                );
            }
            if let Some((_, session)) = sessions.iter_mut().find(|(_, session)| is_meant(session)) {
                let pricing = self.base.pricing(session.version)?;
                if !session.forget(undone, &mut holdings.composites, self.base.context(&pricing)) {
                    return Ok(false);
                }
            }
        }
        for (_, session) in &sessions {
            if !session.is_covered(self.base.pricing(session.version)?.prices()) {
                return Ok(false);
            }
        }
        records.into_iter().for_each(|record| self.base.records.put(record.id.to_bytes(), record));
        for (listing, session) in sessions {
            if session.id == own.id {
                *own = session;
            } else {
                self.sessions.keep(&mut self.base, session, listing);
            }
        }
        Ok(true)
    }

    /// Has the other sessions of whoever pays for short `lines` asked for what they do not need.
    pub(super) fn note_short(
        &mut self,
        lines: &[Line],
        by: &SessionId,
        shortfall: Option<Shortfall>,
    ) {
        let mut payers: Vec<&AccountId> =
            (lines.iter().filter(|line| line.short).flat_map(Line::with_wholesale))
                .filter(|line| line.short)
                .map(|line| line.source.payer())
                .collect();
        payers.dedup();
        self.base.news.extend(payers.into_iter().map(|payer| News::Short {
            payer: payer.clone(),
            by: Some(by.clone()),
            shortfall: shortfall.clone(),
        }));
    }
}
