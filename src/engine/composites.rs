//! Composites: the broker's orders, time-outs, and telling sessions and brokers of changes.

use std::collections::BTreeSet;

use minicbor::{Decode, Encode};

use super::cache::{Cache, Pending};
use super::ledger::{Ledger, Receipt};
use super::{EngineError, Errand, Result, keys};
use crate::aggregator::{Composite, Demand, Policy, Summons};
use crate::balance::{Notice, Wallet};
use crate::model::{
    AccountId, CompositeOrder, CreditReply, CreditRequest, Guest, Refusal, RequestKind, SessionId,
    Time, limits,
};
use crate::store::{self, Expiring, Read, Table};

/// Composites that time out in one batch, and sessions of an account that one change looks at.
const AT_ONCE: usize = 256;

pub(super) struct Composites {
    /// Those without a record yet.
    running: Cache<SessionId, Composite>,
    ended: Cache<SessionId, Expiring<Composite>>,
    by_account: BTreeSet<(AccountId, Option<SessionId>)>,
    deadlines: BTreeSet<(Time, SessionId)>,
}

impl Composites {
    pub(super) fn open(store: &dyn Read, policy: &Policy) -> store::Result<Self> {
        let (mut by_account, mut deadlines) = (BTreeSet::new(), BTreeSet::new());
        let running = Cache::whole(store, Table::Composites, |composite: &Composite| {
            by_account.insert((composite.holder(), Some(composite.id.clone())));
            deadlines.extend(
                composite
                    .deadline(policy.session_timeout)
                    .map(|deadline| (deadline, composite.id.clone())),
            );
            composite.id.clone()
        })?;
        Ok(Self {
            running,
            ended: Cache::new(Table::Memory, keys::ENDED_COMPOSITE, 0),
            by_account,
            deadlines,
        })
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 2] {
        [&mut self.running, &mut self.ended]
    }

    pub(super) fn len(&self) -> usize {
        self.by_account.len()
    }

    fn of(&self, account: &AccountId) -> Vec<Composite> {
        let own = self
            .by_account
            .range((account.clone(), None)..)
            .take_while(|(owner, _)| owner == account);
        own.filter_map(|(_, id)| self.running.held(id.as_ref()?).cloned()).collect()
    }
}

/// For whom a composite is opened, and the name by which requests may pick it.
#[derive(Encode, Decode)]
pub(crate) struct Opening {
    #[n(0)]
    pub(crate) account: AccountId,
    /// Whose it is, if `account` is a partner's.
    #[n(1)]
    pub(crate) guest: Option<Guest>,
    #[n(2)]
    pub(crate) charging_id: Option<String>,
}

fn refused<T>(refusal: Refusal, cause: String) -> Result<T> {
    Err(EngineError::Refused(refusal, cause))
}

impl Ledger {
    /// An account's composites. Their payers are read now, so that keeping them cannot fail.
    pub(super) fn composites_of(&mut self, account: &AccountId) -> store::Result<Vec<Composite>> {
        let composites = self.composites.of(account);
        composites
            .iter()
            .try_for_each(|composite| self.known_account(&composite.payer).map(drop))?;
        Ok(composites)
    }

    fn find_composite(&mut self, id: &SessionId, now: Time) -> store::Result<Option<Composite>> {
        match self.composites.running.held(id) {
            Some(running) => Ok(Some(running.clone())),
            None => {
                Ok(self.composites.ended.get(&*self.store, id)?.and_then(|ended| ended.at(now)))
            }
        }
    }

    pub(super) fn composite(&mut self, id: &SessionId, now: Time) -> Result<Composite> {
        self.find_composite(id, now)?.map_or_else(
            || {
                refused(
                    Refusal::UnknownSession,
                    format!("there is no composite {:?}", id.to_string()),
                )
            },
            Ok,
        )
    }

    /// The same opening again only shows that the broker is there.
    fn open_composite(
        &mut self,
        id: &SessionId,
        name: &str,
        opening: Opening,
        now: Time,
    ) -> Result<Composite> {
        let holder =
            opening.guest.as_ref().map_or_else(|| opening.account.clone(), AccountId::of_guest);
        match self.find_composite(id, now)? {
            Some(known)
                if known.is_open()
                    && (&known.holder(), known.composition.id.as_str()) == (&holder, name) =>
            {
                return Ok(known);
            }
            Some(_) => {
                return Err(EngineError::Conflict(format!(
                    "the id {:?} is that of another composite, or of one that has ended",
                    id.to_string()
                )));
            }
            None => {}
        }
        let edition = self.latest_edition(now)?;
        let Some(composition) =
            edition.prices.compositions.iter().find(|composition| composition.id == name)
        else {
            return refused(Refusal::NoTariff, format!("the catalog has no composite {name:?}"));
        };
        if self.composites.of(&holder).len() >= limits::COMPOSITES_OF_ACCOUNT
            || self.composites.len() >= limits::OPEN_SESSIONS
        {
            return refused(Refusal::TooMany, "too many composites are open".into());
        }
        if opening.guest.is_none() {
            super::accounts::check_ours(&opening.account)?;
        }
        let user = self.existing(&opening.account)?;
        let wallet = self.usual_wallet(user, &edition, now)?;
        let mut composite = match Composite::open(id.clone(), composition.clone(), &wallet, now) {
            Err(Refusal::NoCredit) => {
                return refused(
                    Refusal::NoCredit,
                    format!("the funds do not cover the estimate of {}", composition.estimate),
                );
            }
            opened => {
                opened.or_else(|refusal| refused(refusal, "the account is suspended".into()))?
            }
        };
        (composite.charging_id, composite.guest) = (opening.charging_id, opening.guest);
        Ok(composite)
    }

    /// Applies all of a broker's order, or none of it.
    pub(super) fn order(
        &mut self,
        id: &SessionId,
        opening: Option<Opening>,
        order: &CompositeOrder,
        now: Time,
    ) -> Result<Composite> {
        let mut composite = match opening {
            Some(opening) => self.open_composite(
                id,
                order.composite.as_deref().unwrap_or_default(),
                opening,
                now,
            )?,
            None => self.composite(id, now)?,
        };
        for service in order.add.iter().chain(&order.remove) {
            let Some(component) = composite.composition.component(service) else {
                return refused(
                    Refusal::NoTariff,
                    format!("the composite has no component {service:?}"),
                );
            };
            if let Some(sponsor) =
                component.sponsor.as_ref().filter(|_| order.add.contains(service))
                && self.account(sponsor)?.is_none()
            {
                return refused(
                    Refusal::NoTariff,
                    format!("the sponsor {:?} has no account", sponsor.to_string()),
                );
            }
        }
        if !composite.is_open() {
            return if order.add.is_empty() {
                Ok(composite)
            } else {
                Err(EngineError::Conflict("the composite has ended".into()))
            };
        }
        self.known_account(&composite.payer)?;
        if order.end {
            composite.end(false);
        }
        order.remove.iter().for_each(|service| composite.remove(service));
        order.add.iter().for_each(|service| composite.add(service));
        (composite.heard, composite.broker) = (now, order.broker.clone().or(composite.broker));
        self.keep_composites(vec![composite], None, now)?;
        self.composite(id, now)
    }

    /// An order by Diameter, applied once for its number.
    pub(super) fn order_by_request(
        &mut self,
        request: &CreditRequest,
        order: &CompositeOrder,
        now: Time,
    ) -> store::Result<CreditReply> {
        let key =
            keys::of_service(&AccountId::broker(), &keys::answer(&request.session, request.number));
        if let Some(Receipt::Credit(_, first)) =
            self.receipts.get(&*self.store, &key)?.and_then(|first| first.at(now))
        {
            self.tally.duplicates += 1;
            return Ok(first);
        }
        let mut opening = None;
        if request.kind == RequestKind::Initial {
            let Some(account) = self.account_named(&request.identities)? else {
                return Ok(CreditReply::refused(Refusal::UnknownUser));
            };
            opening = Some(Opening {
                guest: None,
                account,
                charging_id: request.conditions.charging_id.clone(),
            });
        }
        let reply = match self.order(&request.session, opening, order, now) {
            Ok(composite) => CreditReply {
                cost: Some(composite.cost()),
                components: Some(composite.active()),
                ..CreditReply::default()
            },
            Err(EngineError::Store(error)) => return Err(error),
            Err(EngineError::Refused(refusal, _)) => CreditReply::refused(refusal),
            Err(_) => CreditReply::refused(Refusal::UnknownSession),
        };
        self.receipts
            .put(key, self.for_a_while(Receipt::Credit(String::new(), reply.clone()), now));
        Ok(reply)
    }

    pub(super) fn time_composites_out(&mut self, now: Time) -> store::Result<()> {
        let due = self
            .composites
            .deadlines
            .iter()
            .take_while(|(deadline, _)| now >= self.sessions.grace.max(*deadline));
        let due: Vec<_> = due
            .take(AT_ONCE)
            .filter_map(|(_, id)| self.composites.running.held(id).cloned())
            .collect();
        for mut composite in due {
            composite.end(true);
            self.keep_composites(vec![composite], None, now)?;
        }
        Ok(())
    }

    /// Stores composites of one account, after the wallet and the session `by` that changed them.
    pub(super) fn keep_composites(
        &mut self,
        composites: Vec<Composite>,
        by: Option<&SessionId>,
        now: Time,
    ) -> store::Result<()> {
        let mut changed = None;
        for mut composite in composites {
            let mut wallet = Wallet::of(self.known_account(&composite.payer)?, now);
            let (id, old) =
                (composite.id.clone(), self.composites.running.held(&composite.id).cloned());
            let available = wallet.payer().available();
            composite.hold(&mut wallet, None);
            let record =
                composite.is_over().then(|| composite.close(&wallet, self.next_serial(now), now));
            let freed = wallet.payer().available() > available
                || old.as_ref().is_some_and(|old| composite.held() > old.held());
            self.put_wallet(wallet, now);
            self.share_funds(&composite.payer, by, freed, false, now);
            if old.as_ref().is_none_or(|old| composite.differs_from(old)) {
                changed = Some((composite.account.clone(), composite.holder()));
            }
            self.tell_broker(old.as_ref(), &composite, by.is_some() || composite.heard != now, now);

            let deadline = |composite: &Composite| {
                Some((composite.deadline(self.policy.session_timeout)?, id.clone()))
            };
            let (was_due, is_due) = (old.as_ref().and_then(deadline), deadline(&composite));
            was_due.map(|entry| self.composites.deadlines.remove(&entry));
            self.composites.deadlines.extend(is_due);
            let listed = (composite.holder(), Some(id.clone()));
            if let Some(record) = record {
                self.put_record(record);
                self.composites.by_account.remove(&listed);
                self.composites.running.delete(id.clone());
                self.composites.ended.put(id, self.for_a_while(composite, now));
            } else {
                self.composites.by_account.insert(listed);
                self.composites.running.put(id, composite);
            }
        }
        changed
            .into_iter()
            .for_each(|(account, holder)| self.summon_affected(&account, &holder, now));
        Ok(())
    }

    fn summon_affected(&mut self, account: &AccountId, holder: &AccountId, now: Time) {
        let composites = self.composites.of(holder);
        let own =
            self.sessions.index.of_account(account).filter_map(|id| self.sessions.running(id));
        let own: Vec<_> = own
            .filter(|session| {
                session.account.as_ref().is_some_and(|user| session.holder(user) == *holder)
            })
            .take(AT_ONCE)
            .collect();
        for session in own {
            let demand = match self.editions.get(&*self.store, session.version, now) {
                Ok(edition) => session.demand_for(&composites, &edition.prices),
                Err(_) => Some(Demand::Report),
            };
            demand
                .into_iter()
                .for_each(|demand| self.summon_all(vec![session.id.clone()], demand, now));
        }
    }

    /// A broker on Diameter is asked once to report, if the change `is_news` to it, and sees the
    /// state in its next answer. Any other gets letters.
    fn tell_broker(&mut self, old: Option<&Composite>, new: &Composite, is_news: bool, now: Time) {
        let (composite, account) = (new.id.clone(), new.account.clone());
        let before = old.map(Composite::degraded).unwrap_or_default();
        let degraded = new.degraded().into_iter().filter(|service| !before.contains(service));
        let mut notices: Vec<_> = degraded
            .map(|component| Notice::Degraded {
                account: account.clone(),
                composite: composite.clone(),
                component,
            })
            .collect();
        if let Some(origin) = &new.broker {
            let ends = !new.is_open() && old.is_some_and(Composite::is_open);
            if is_news && (ends || !notices.is_empty()) {
                let summons = Summons {
                    demand: if ends { Demand::Stop } else { Demand::Report },
                    issued: now,
                    due: now,
                    tries: 1,
                };
                self.tally.errands.push(Errand {
                    session: composite.of_service(&AccountId::broker()),
                    origin: origin.clone(),
                    summons,
                });
            }
            return;
        }
        notices.extend(new.is_over().then(|| Notice::Ended {
            account,
            composite,
            cost: new.cost(),
        }));
        for notice in notices {
            self.post(notice, now);
        }
    }
}
