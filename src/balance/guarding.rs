//! Fraud rules at work. A line carries those that fit it, and its holds and charges count with its payer.

use super::{
    AccountEvent, Accounts, Book, Cause, Funds, Guarded, Line, Postings, Reason, Scope, Source,
    Suspension, Watch,
};
use crate::model::{Amount, Bound, FraudAction, Guard, Units};

impl Line {
    fn guards(&self) -> impl Iterator<Item = &(Guard, bool)> {
        self.guarded.iter().flat_map(Guarded::all)
    }

    /// What a hold of so much money has of its payer's watches. With `is_new`, its places among the open calls too.
    pub(super) fn add_watched(&self, shares: &mut Postings, money: Amount, is_new: bool) {
        for (guard, is_call) in self.guards() {
            if guard.spend.is_some() {
                shares.add(Some(self.source.payer()), Book::Watched(guard.key()), money);
            }
            if is_new
                && *is_call
                && guard.concurrent.is_some()
                && self.purpose.scope == Scope::Session
            {
                shares.add(
                    Some(self.source.payer()),
                    Book::Calls(guard.key()),
                    Units::ONE.as_amount(),
                );
            }
        }
    }
}

impl Accounts<'_> {
    fn watch(&self, line: &Line, guard: &Guard) -> Option<&Watch> {
        self.get(line.source.payer()).vigil.as_ref()?.watch(guard.key())
    }

    fn watch_mut(&mut self, line: &Line, guard: &Guard) -> &mut Watch {
        self.get_mut(line.source.payer()).vigil.get_or_insert_default().watch_mut(guard.key())
    }

    /// What a rule has left, which may be less than nothing.
    fn left_of(&self, line: &Line, guard: &Guard) -> Option<Amount> {
        Some(
            guard.spend?
                - self.watch(line, guard).map(|own| own.spent(self.now)).unwrap_or_default(),
        )
    }

    /// The most that a line's rules let it hold, if they say.
    pub(super) fn guarded_room(&self, line: &Line) -> Option<Amount> {
        let room = |(guard, _): &(Guard, bool)| {
            let own = line.hold.as_ref().map(|hold| hold.shares.of(Book::Watched(guard.key())));
            Some(self.left_of(line, guard)?.at_least_zero() + own.unwrap_or_default())
        };
        line.guards().filter(|own| own.0.action != FraudAction::Notify).filter_map(room).min()
    }

    /// Raises the alert if it is news. Gives the cause if the rule refuses.
    fn trip(&mut self, line: &Line, guard: &Guard, bound: Bound) -> Option<Cause> {
        let (now, [subscriber, payer], action) = (self.now, line.source.accounts(), guard.action);
        let (is_news, account) =
            (self.watch_mut(line, guard).trip(guard.within(), now), self.get_mut(payer));
        let suspends = action == FraudAction::Suspend && !account.is_stopped();
        if suspends {
            let reason = Some(format!("the fraud rule {}", guard.id));
            account.set_suspension(Some(Suspension {
                reason,
                is_for_fraud: true,
                ..Suspension::default()
            }));
        }
        if is_news || suspends {
            let (account, line, rule) = (payer.clone(), subscriber.clone(), guard.id.to_string());
            self.events.push(AccountEvent::Fraud { account, line, rule, bound, action });
        }
        let limit = guard.spend.filter(|_| bound == Bound::Spend);
        (action != FraudAction::Notify).then(|| Cause {
            limit,
            ..Cause::new(Reason::Fraud, Some(payer)).with(Some(&guard.id))
        })
    }

    /// Counts what a line has been charged, and trips the rules that its payer has passed.
    pub(super) fn count_watched(&mut self, line: &Line, charged: Amount) {
        let now = self.now;
        for (guard, _) in line.guards().filter(|own| own.0.spend.is_some()) {
            if !charged.is_zero() {
                self.watch_mut(line, guard).add(guard, (charged, 0), now);
            }
            let is_more = !charged.is_zero()
                || (guard.action == FraudAction::Notify && !line.held().net.is_zero());
            if is_more && self.left_of(line, guard) < Some(Amount::ZERO) {
                self.trip(line, guard, Bound::Spend);
            }
        }
    }

    /// Trips the rules that leave a line less than it `needs`.
    pub(super) fn guarded_shortage(&mut self, line: &Line, needs: Amount) -> Option<Cause> {
        let mut cause = None;
        for (guard, _) in line.guards().filter(|own| own.0.action != FraudAction::Notify) {
            if let Some(left) =
                self.left_of(line, guard).map(Amount::at_least_zero).filter(|left| *left < needs)
            {
                let own = self.trip(line, guard, Bound::Spend);
                cause = cause.or(own.map(|own| Cause {
                    available: Some(left),
                    needed: Some(needs),
                    ..own
                }));
            }
        }
        cause
    }
}

impl Funds<'_> {
    /// Takes back the `attempts` that a line has just been counted as, since another of its request is refused.
    pub(crate) fn uncount(&mut self, line: &Line, attempts: u32) {
        for (guard, _) in line.guards().filter(|(guard, is_call)| *is_call && guard.count.is_some())
        {
            self.accounts.watch_mut(line, guard).take_back(attempts);
        }
    }

    /// Puts a line under the rules that `fit` it, and counts it as so many `attempts` for those
    /// that are new to it. Says false if one of them refuses it.
    pub(crate) fn screen<'g>(
        &mut self,
        lines: &mut [Line],
        id: usize,
        fit: impl Iterator<Item = &'g Guard>,
        attempts: u32,
    ) -> bool {
        let (line, accounts) = (&lines[id], &mut self.accounts);
        let is_exempt = |guard: &Guard| {
            let mut vigils =
                line.source.accounts().into_iter().filter_map(|id| accounts.get(id).vigil.as_ref());
            !matches!(line.source, Source::Account { .. })
                || vigils.any(|own| own.exempts(&guard.id))
        };
        let fit: smallvec::SmallVec<[_; 4]> = fit.filter(|own| !is_exempt(own)).collect();
        if fit.iter().copied().eq(line.guards().map(|own| &own.0)) {
            return true;
        }
        let (mut all, mut counted, mut refusal, now) =
            (Vec::with_capacity(fit.len()), Vec::new(), None, accounts.now);
        for guard in fit {
            let known =
                |line: &Line| line.guards().find(|own| own.0.id == guard.id).map(|own| own.1);
            // The services of one call count once.
            let is_new = attempts > 0
                && lines
                    .iter()
                    .filter(|own| own.purpose.called == line.purpose.called)
                    .all(|own| known(own).is_none());
            all.push((guard.clone(), known(line).unwrap_or(is_new)));
            if !is_new {
                continue;
            }
            let [calls, open] =
                accounts.watch(line, guard).map_or([0; 2], |own| [own.calls(now), own.open()]);
            let is_reached =
                |most: Option<u32>, count| most.is_some_and(|most| count >= u64::from(most));
            let bound = match () {
                () if is_reached(guard.count, calls + u64::from(attempts) - 1) => {
                    Some(Bound::Count)
                }
                () if is_reached(guard.concurrent, open)
                    && line.purpose.scope == Scope::Session =>
                {
                    Some(Bound::Concurrent)
                }
                // A visited network sizes its grants itself, and does not say that it has refused one.
                () => accounts
                    .left_of(line, guard)
                    .filter(|own| line.purpose.visited.is_some() && *own <= Amount::ZERO)
                    .map(|_| Bound::Spend),
            };
            refusal = refusal.or(bound.and_then(|bound| accounts.trip(line, guard, bound)));
            counted.extend(guard.count.map(|_| guard));
        }
        if refusal.is_some() {
            self.shortage = refusal.map(Box::new);
            return false;
        }
        counted.into_iter().for_each(|guard| {
            accounts.watch_mut(line, guard).add(guard, (Amount::ZERO, attempts), now)
        });
        lines[id].guarded = (!all.is_empty()).then(|| Guarded::new(all));
        true
    }
}
