//! The composites that run or are remembered, and what their brokers are told.

use std::collections::BTreeSet;

use super::base::Base;
use super::cache::{Cache, Pending};
use super::effects::{Effect, ServerRequest};
use super::keys;
use super::news::News;
use crate::aggregator::{self, Composite, Demand};
use crate::balance::AccountEvent;
use crate::model::{AccountId, SessionId, Time};
use crate::store::{Expiring, Result, Table};

type ByAccount = BTreeSet<(AccountId, Option<SessionId>)>;

pub(super) struct Composites {
    /// Those without a record yet.
    running: Cache<SessionId, Composite>,
    ended: Cache<SessionId, Expiring<Composite>>,
    by_subscriber: ByAccount,
    by_payer: ByAccount,
    deadlines: BTreeSet<(Time, SessionId)>,
}

fn under_payers(composite: &Composite) -> impl Iterator<Item = (AccountId, Option<SessionId>)> {
    composite.payers().into_iter().map(|payer| (payer.clone(), Some(composite.id.clone())))
}

fn deadline(base: &Base, composite: &Composite) -> Option<(Time, SessionId)> {
    Some((composite.deadline(base.policy.session_timeout)?, composite.id.clone()))
}

impl Composites {
    pub(super) fn open(base: &mut Base) -> Result<Self> {
        let (mut by_subscriber, mut by_payer) = (ByAccount::new(), ByAccount::new());
        let (mut deadlines, mut versions) = (BTreeSet::new(), Vec::new());
        let running = Cache::whole(&*base.store, Table::Composites, |composite: &Composite| {
            by_subscriber.insert((composite.subscriber.id(), Some(composite.id.clone())));
            by_payer.extend(under_payers(composite));
            deadlines.extend(deadline(base, composite));
            versions.push(composite.version);
            composite.id.clone()
        })?;
        versions.into_iter().for_each(|version| base.catalogs.count_users(version, 1));
        Ok(Self {
            running,
            ended: Cache::new(Table::Memory, keys::ENDED_COMPOSITE, 0),
            by_subscriber,
            by_payer,
            deadlines,
        })
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 2] {
        [&mut self.running, &mut self.ended]
    }

    pub(super) fn len(&self) -> usize {
        self.by_subscriber.len()
    }

    pub(super) fn running_of(&self, subscriber: &AccountId) -> impl Iterator<Item = &Composite> {
        self.listed(&self.by_subscriber, subscriber)
    }

    /// Those that an account uses, and then those that it pays for.
    pub(super) fn of_account(&self, account: &AccountId) -> impl Iterator<Item = &Composite> {
        self.running_of(account).chain(self.listed(&self.by_payer, account))
    }

    fn listed<'a>(
        &'a self,
        list: &'a ByAccount,
        account: &AccountId,
    ) -> impl Iterator<Item = &'a Composite> {
        let own =
            list.range((account.clone(), None)..).take_while(move |(owner, _)| owner == account);
        own.filter_map(|(_, id)| self.running.held(id.as_ref()?))
    }

    pub(super) fn of(&self, subscriber: &AccountId) -> Vec<Composite> {
        self.running_of(subscriber).cloned().collect()
    }

    pub(super) fn find(&mut self, base: &Base, id: &SessionId) -> Result<Option<Composite>> {
        match self.running.held(id) {
            Some(running) => Ok(Some(running.clone())),
            None => Ok(self.ended.get(&*base.store, id)?.and_then(|ended| ended.at(base.now))),
        }
    }

    /// Those whose brokers have been silent for too long.
    pub(super) fn overdue(&self, now: Time) -> impl Iterator<Item = &Composite> {
        let due = self.deadlines.iter().take_while(move |(deadline, _)| now >= *deadline);
        due.filter_map(|(_, id)| self.running.held(id))
    }

    /// Forgets a running one that holds nothing, as if it had never been opened.
    pub(super) fn forget(&mut self, base: &mut Base, id: &SessionId) {
        let Some(old) = self.running.held(id) else { return };
        deadline(base, old).iter().for_each(|due| _ = self.deadlines.remove(due));
        base.catalogs.count_users(old.version, -1);
        base.news.push(News::Composites(old.subscriber.id()));
        self.by_subscriber.remove(&(old.subscriber.id(), Some(id.clone())));
        under_payers(old).for_each(|own| _ = self.by_payer.remove(&own));
        self.running.delete(id.clone());
    }

    /// Stores one that the session `by`, or else its broker or the clock, may have changed.
    pub(super) fn keep(&mut self, base: &mut Base, composite: Composite, by: Option<&SessionId>) {
        let (id, subscriber) = (composite.id.clone(), composite.subscriber.id());
        let old = self.running.held(&id);
        if old.is_none_or(|old| composite.differs_from(old)) {
            base.news.push(News::Composites(subscriber.clone()));
        }
        // What a member has given back is free for the others.
        if old.is_some_and(|old| composite.held() > old.held()) {
            base.news.push(News::Freed {
                payer: composite.estimate.source.payer().clone(),
                by: by.cloned(),
            });
        }
        if composite.visited.is_none() {
            tell_broker(base, old, &composite, by.is_some() || composite.heard != base.now);
        }
        if let Some(due) = old.and_then(|old| deadline(base, old)) {
            self.deadlines.remove(&due);
        }
        self.deadlines.extend(deadline(base, &composite));
        base.catalogs.count_users(
            composite.version,
            isize::from(old.is_none()) - isize::from(composite.is_over()),
        );
        old.into_iter().flat_map(under_payers).for_each(|own| _ = self.by_payer.remove(&own));
        let listed = (subscriber, Some(id.clone()));
        if composite.is_over() {
            self.by_subscriber.remove(&listed);

            self.running.delete(id.clone());
            self.ended.put(id, base.for_a_while(composite));
        } else {
            self.by_subscriber.insert(listed);
            self.by_payer.extend(under_payers(&composite));
            self.running.put(id, composite);
        }
    }
}

/// A broker on Diameter is asked once to report, if the change `is_news` to it, and sees the
/// state in its next answer. Any other gets events.
fn tell_broker(base: &mut Base, old: Option<&Composite>, new: &Composite, is_news: bool) {
    let (composite, account) = (new.id.clone(), new.subscriber.account());
    let before = old.map(Composite::degraded).unwrap_or_default();
    let degraded: Vec<_> =
        new.degraded().into_iter().filter(|service| !before.contains(service)).collect();
    let runs_low = new.is_open() && new.is_low && old.is_none_or(|old| !old.is_low);
    if let Some(origin) = new.broker.clone() {
        let ends = !new.is_open() && old.is_some_and(Composite::is_open);
        if is_news && (ends || runs_low || !degraded.is_empty()) {
            let demand = if ends { Demand::Stop } else { Demand::Report };
            let pending = aggregator::Pending { demand, issued: base.now, due: base.now, tries: 1 };
            let session = composite.of_service(&AccountId::broker());
            let partition = base.share.number;
            base.effects.push(Effect::Request(ServerRequest {
                session,
                origin,
                pending,
                partition,
            }));
        }
        return;
    }
    if runs_low {
        let (account, composite) = (account.clone(), composite.clone());
        base.post_event(AccountEvent::RunsLow { account, composite, cost: new.cost() });
    }
    for component in degraded {
        base.post_event(AccountEvent::Degraded {
            account: account.clone(),
            composite: composite.clone(),
            component,
        });
    }
    if new.is_over() {
        base.post_event(AccountEvent::Ended { account, composite, cost: new.cost() });
    }
}
