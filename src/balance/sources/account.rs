//! An account of ours as a source: the subscriber's own, a payer, or a sponsor.

use super::{FundingSource, Means, View};
use crate::balance::account::Account;
use crate::balance::accounts::{Accounts, Overuse, Party};
use crate::balance::bundle::{Bundle, Measure};
use crate::balance::cause::{Cause, Reason};
use crate::balance::home::Asked;
use crate::balance::limits::UsageLimits;
use crate::balance::line::{Line, Spent};
use crate::balance::posting::{Book, Posting, Postings};
use crate::balance::purpose::Scope;
use crate::model::{Amount, Cost, Percent, Refusal, Units};

pub(super) struct AccountSource {
    pub(super) may_overdraw: bool,
}

/// How far below zero the payer's balance may go. Only the payer's own limits can deepen it.
fn depth(accounts: &Accounts<'_>, line: &Line) -> Amount {
    let payer = accounts.party(line.source.payer());
    let limits = payer.limits().filter(|_| line.purpose.scope != Scope::Fee);
    let overdraft = limits.map(|limits| limits.overdraft(&line.purpose, accounts.realm));
    payer.account.profile.credit_limit.max(overdraft.unwrap_or_default())
}

/// What no hold has of the payer's balance. Never negative, so that what is free always fits.
fn funds(accounts: &Accounts<'_>, line: &Line) -> Amount {
    let payer = accounts.get(line.source.payer());
    // Fees that wait for grants must not wait for each other.
    let fees = if line.purpose.scope == Scope::Fee { payer.held_for_fees } else { Amount::ZERO };
    (payer.balance() + depth(accounts, line) - payer.reserved() + fees).at_least_zero()
}

fn free_in(accounts: &Accounts<'_>, line: &Line, measure: Measure) -> Vec<Posting> {
    if line.purpose.scope == Scope::Fee {
        return Vec::new();
    }
    accounts.bundles(line.source.accounts(), measure, &line.purpose, Bundle::free)
}

/// The bundles that a line holds a part of or could draw on, if they serve it.
fn usable<'a>(
    accounts: &'a Accounts<'_>,
    line: &'a Line,
    measure: Measure,
) -> impl Iterator<Item = &'a Bundle> {
    line.source.accounts().into_iter().flat_map(move |owner| {
        let is_held = move |bundle: &Bundle| {
            let mut shares = line.hold.iter().flat_map(|hold| hold.shares.iter());
            shares.any(|own| own.book == bundle.book() && own.account.as_ref() == Some(owner))
        };
        accounts.get(owner).bundles().iter().filter(move |bundle| {
            (!bundle.free().is_zero() || is_held(bundle))
                && bundle.serves(measure, &line.purpose, accounts.now)
        })
    })
}

/// Adds what a line's bundles mean for a grant beside their size.
fn with_bundle_terms(means: Means, accounts: &Accounts<'_>, line: &Line) -> Means {
    let units = || usable(accounts, line, Measure::Usage(line.purpose.unit));
    let all = units().chain(usable(accounts, line, Measure::Money));
    let left = all.filter_map(|bundle| bundle.expires).min().map(|end| end.since(accounts.now));
    let first = units().min_by_key(|bundle| bundle.turn());
    Means {
        covers_fees: first.is_some_and(|bundle| bundle.cover.covers_fees == Some(true)),
        expires_in: left.and_then(|left| left.as_micros().div_ceil(1_000_000).try_into().ok()),
        ..means
    }
}

/// What the subscriber's limits leave, after all that is spent and held.
pub(in crate::balance) fn room(view: View<'_>, line: &Line) -> Amount {
    let (subscriber, now) = (view.accounts.party(line.source.subscriber()), view.accounts.now);
    let account = &subscriber.account;
    let in_month = account.room_in_month(now);
    let sets = subscriber.limits_on(&line.purpose.service);
    let shared =
        line.source.accounts().into_iter().filter_map(|id| view.accounts.get(id).shared_room(now));
    sets.flat_map(|limits| room_in(limits, view, line))
        .flatten()
        .chain(shared)
        .fold(in_month.unwrap_or(Amount::MAX), Amount::min)
}

/// What one set of them leaves in its period, for the session and for an event.
fn room_in(
    limits: &UsageLimits,
    View { accounts, lines, beside, .. }: View<'_>,
    line: &Line,
) -> [Option<Amount>; 3] {
    let (account, now) = (accounts.get(line.source.subscriber()), accounts.now);
    let in_period = account.room_in_period(limits, now);
    let spent = |only_events: bool| -> Amount {
        let counted = lines.iter().filter(|other| {
            other.source.subscriber() == &account.id
                && limits.covers(&other.purpose.service)
                && (other.purpose.is_event() || !only_events)
        });
        counted.map(|other| other.paid + other.reserved()).sum()
    };
    let is_counted = |own: &&Spent| own.subscriber == account.id && limits.covers(&own.service);
    let others: Amount =
        beside.into_iter().flatten().filter(is_counted).map(|own| own.amount).sum();
    let in_session =
        limits.session.filter(|_| line.purpose.scope == Scope::Session || beside.is_some());
    let in_event = limits.event.filter(|_| line.purpose.is_event());
    [
        in_period,
        in_session.map(|limit| limit - spent(false) - others),
        in_event.map(|limit| limit - spent(true)),
    ]
}

/// The limit that leaves a line the least.
fn tightest(view: View<'_>, line: &Line) -> Option<Cause> {
    let (subscriber, now) = (view.accounts.party(line.source.subscriber()), view.accounts.now);
    let cause = |reason, of: &Account, limit, available| Cause {
        limit,
        available,
        ..Cause::new(reason, Some(&of.id))
    };
    let own = &*subscriber.account;
    let mut all =
        vec![cause(Reason::MonthlyLimit, own, own.profile.monthly_limit, own.room_in_month(now))];
    let shared = line.source.accounts().map(|id| view.accounts.get(id));
    all.extend(shared.map(|of| {
        cause(Reason::SharedMonthlyLimit, of, of.profile.shared_monthly_limit, of.shared_room(now))
    }));
    for set in subscriber.limits_on(&line.purpose.service) {
        let kinds = [
            (Reason::PeriodLimit, set.period.map(|own| own.limit)),
            (Reason::SessionLimit, set.session),
            (Reason::EventLimit, set.event),
        ];
        let name = set.name.as_deref().map(|own| own.trim_start_matches("profile/"));
        all.extend(
            kinds
                .into_iter()
                .zip(room_in(set, view, line))
                .map(|((reason, limit), room)| cause(reason, own, limit, room).with(name)),
        );
    }
    all.into_iter().filter(|own| own.available.is_some()).min_by_key(|own| own.available)
}

impl FundingSource for AccountSource {
    fn discount(
        &self,
        View { accounts, lines, .. }: View<'_>,
        id: usize,
    ) -> Asked<Option<Percent>> {
        let of = |party: &Party| party.limits()?.discount(&lines[id].purpose, accounts.realm);
        let [subscriber, payer] = lines[id].source.accounts().map(|own| accounts.party(own));
        let shared = || payer.account.profile.shared_terms.and(of(payer));
        Ok(Some(of(subscriber).or_else(shared).unwrap_or_default()))
    }

    fn means(&self, view: View<'_>, id: usize) -> Asked<Result<Means, Refusal>> {
        let (accounts, line) = (view.accounts, &view.lines[id]);
        let free = |measure| -> Amount {
            free_in(accounts, line, measure).iter().map(|bundle| bundle.amount).sum()
        };
        let held = |sum: fn(&Postings) -> Amount| {
            line.hold.as_ref().map(|hold| sum(&hold.shares)).unwrap_or_default()
        };
        let bonus = held(Postings::in_bonus) + free(Measure::Money);
        let (funds, own) = (funds(accounts, line), line.reserved() + bonus);
        let room = if line.purpose.is_usage() { room(view, line) } else { Amount::MAX };
        let bundled = held(Postings::in_bundles) + free(Measure::Usage(line.purpose.unit));
        let means = Means {
            bundled: Units::of_amount(bundled),
            kept: line.held().bundled,
            funds: funds + own,
            ..Means::of(funds.min(room).at_least_zero() + own)
        };
        let has_bundles = !(bundled + bonus).is_zero();
        Ok(Ok(if has_bundles { with_bundle_terms(means, accounts, line) } else { means }))
    }

    fn shortage(&self, view: View<'_>, id: usize, step: Amount, entry: Amount) -> Cause {
        let (accounts, line) = (view.accounts, &view.lines[id]);
        let bonus: Amount =
            free_in(accounts, line, Measure::Money).iter().map(|own| own.amount).sum();
        let (payer, needed) = (accounts.get(line.source.payer()), step.max(entry));
        let has_funds = funds(accounts, line) + bonus >= needed;
        let limit = tightest(view, line)
            .filter(|own| has_funds && own.available < Some(funds(accounts, line)));
        limit.map(|own| Cause { needed: Some(step), ..own }).unwrap_or_else(|| Cause {
            available: Some(payer.balance() + depth(accounts, line) - payer.reserved() + bonus),
            needed: Some(needed),
            reserved: Some(payer.reserved()).filter(|own| !own.is_zero()),
            ..Cause::new(Reason::NoFunds, Some(&payer.id))
        })
    }

    fn plain_depth(&self, view: View<'_>, id: usize) -> Option<Amount> {
        let (line, subscriber) = (&view.lines[id], view.lines[id].source.subscriber());
        let mut sets = view.accounts.party(subscriber).limits_on(&line.purpose.service);
        // A limit on all of the session's services alike bounds their sum.
        let is_shared =
            sets.all(|limits| view.lines.iter().all(|other| limits.covers(&other.purpose.service)));
        is_shared.then(|| depth(view.accounts, line))
    }

    fn shares(
        &self,
        accounts: &Accounts<'_>,
        line: &Line,
        cost: Cost,
        held: &Postings,
    ) -> Postings {
        let mut shares = Postings::default();
        let is_bundle = |book| matches!(book, Book::Bundle(_));
        let is_bonus = |book| matches!(book, Book::Bonus(_));
        let units = shares.draw(held.iter(), is_bundle, cost.bundled.as_amount());
        let due = shares.draw(held.iter(), is_bonus, cost.net);
        let promised = due.min(held.of(Book::Balance));

        // The rest comes from what was free beside the hold.
        let mut draw_free = |measure, wanted: Amount| {
            if wanted.is_zero() {
                return wanted;
            }
            let mut free = free_in(accounts, line, measure);
            for bundle in &mut free {
                let is_same =
                    |old: &&Posting| (old.book, &old.account) == (bundle.book, &bundle.account);
                bundle.amount -=
                    shares.iter().find(is_same).map(|old| old.amount).unwrap_or_default();
            }
            shares.draw(free.iter(), |_| true, wanted)
        };
        draw_free(Measure::Usage(line.purpose.unit), units);
        let money = promised + draw_free(Measure::Money, due - promised);
        shares.add(Some(line.source.payer()), Book::Balance, money);
        if line.purpose.is_usage() {
            shares.add(Some(line.source.subscriber()), Book::Limits, money);
            if line.source.payer() != line.source.subscriber() {
                shares.add(Some(line.source.payer()), Book::Lines, money);
            }
        } else if line.purpose.scope == Scope::Fee {
            shares.add(Some(line.source.payer()), Book::Fees, money);
        }
        shares
    }

    fn still_has(
        &self,
        accounts: &Accounts<'_>,
        line: &Line,
        shares: &Postings,
    ) -> Option<Postings> {
        let mut left = Postings::default();
        for Posting { book, amount, account } in shares.iter() {
            let bundle =
                accounts.get(account.as_ref()?).bundles().iter().find(|own| own.book() == *book);
            let most = match book {
                Book::Balance if self.may_overdraw => *amount,
                Book::Balance => funds(accounts, line),
                _ => bundle.map(|bundle| bundle.free().as_amount()).unwrap_or_default(),
            };
            left.add(account.as_ref(), *book, most.min(*amount));
        }
        Some(left)
    }

    fn most_charged(
        &self,
        View { accounts, lines, .. }: View<'_>,
        id: usize,
        is_granted: bool,
    ) -> Option<Amount> {
        let writes_off =
            !self.may_overdraw || (accounts.overuse == Overuse::WriteOff && !is_granted);
        writes_off.then(|| funds(accounts, &lines[id]))
    }

    fn is_overdrawn(&self, accounts: &Accounts<'_>, line: &Line) -> bool {
        accounts.get(line.source.payer()).balance() < -depth(accounts, line)
    }
}
