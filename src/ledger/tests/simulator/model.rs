//! What the charging rules say, written without the core: plain integers, and search by counting.

use std::collections::BTreeMap;

use super::*;

/// A second of film, with adverts and without.
pub(super) const FILM: (u64, u64) = (3, 5);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum User {
    Local = 0,
    Viewer = 1,
    Guest = 2,
}

#[derive(Debug, Clone)]
struct Call {
    user: User,
    terms: Terms,
    used: u64,
    granted: u64,
    /// What its client holds, which the funds may no longer cover, and the latest request to ask.
    told: (u64, u32),
    /// For a viewer: what a second of the latest grant costs, and what all reports have cost.
    rate: u64,
    paid: u64,
    is_open: bool,
    has_entered: bool,
    /// A session that is refused at its start has not begun, and still may.
    has_begun: bool,
    /// Later, for a last grant that outlasts the usual validity.
    heard: Time,
}

impl Call {
    fn cost_of(&self, more: u64) -> u64 {
        match self.user {
            User::Viewer => more * self.rate,
            _ => self.terms.price(self.used + more) - self.terms.price(self.used),
        }
    }

    fn most_for(&self, money: i128, limit: u64) -> u64 {
        let (mut most, mut stride) = (0, 1 << 20);
        while stride > 0 {
            if most + stride <= limit && i128::from(self.cost_of(most + stride)) <= money.max(0) {
                most += stride;
            }
            stride /= 2;
        }
        most
    }

    /// Rules 11 and 12.
    fn grant(&self, asked: u64, available: i128) -> u64 {
        let for_minbalance = self.terms.minbalance.max(self.cost_of(1));
        let wanted = match asked {
            0 if self.terms.minbalance == 0 => QUOTA,
            0 => self.most_for(for_minbalance.into(), 604_800),
            named => named,
        };
        let may_enter = self.has_entered
            || available.max(0) >= self.terms.minbalance.into()
            || self.cost_of(wanted) == 0;
        if may_enter { self.most_for(available, wanted) } else { 0 }
    }
}

/// The visited server, as far as it has applied commands.
#[derive(Debug, Clone)]
pub(super) struct Model {
    pub(super) terms: Terms,
    /// Of each kind of user. The guest's is that of the partner's account.
    pub(super) balances: [i128; 3],
    pub(super) adverts: bool,
    calls: BTreeMap<SessionId, Call>,
    answers: BTreeMap<(SessionId, u32), CreditReply>,
}

impl Model {
    pub(super) fn new(terms: Terms) -> Self {
        Self {
            terms,
            balances: [0; 3],
            adverts: false,
            calls: BTreeMap::new(),
            answers: BTreeMap::new(),
        }
    }

    pub(super) fn reserved(&self, user: User) -> i128 {
        self.calls
            .values()
            .filter(|call| call.user == user)
            .map(|call| i128::from(call.cost_of(call.granted)))
            .sum()
    }

    fn available(&self, user: User) -> i128 {
        self.balances[user as usize] + i128::from(CREDIT) - self.reserved(user)
    }

    /// Rule 15.
    pub(super) fn time_out(&mut self, grace: Time, now: Time) {
        for call in self
            .calls
            .values_mut()
            .filter(|call| call.has_begun && now >= grace.max(call.heard + POLICY.session_timeout))
        {
            (call.is_open, call.granted) = (false, 0);
        }
    }

    /// Applies a request, and checks the server's reply. `in_composite` is whether the viewer's
    /// composite is open, and `budget` the most that a guest's home has last agreed to in all.
    pub(super) fn check(
        &mut self,
        user: User,
        request: &CreditRequest,
        reply: &CreditReply,
        (in_composite, budget): (bool, Amount),
        now: Time,
    ) {
        let key = (request.session.clone(), request.number);
        if let Some(first) = self.answers.get(&key) {
            return assert_eq!(reply, first, "rule 4: a duplicate gets the first answer");
        }
        let seconds =
            |quantities: Option<Quantities>| quantities.map(|quantities| quantities.seconds.0);
        let (asked, used) =
            (seconds(request.services[0].asked), seconds(request.services[0].used).unwrap_or(0));
        let grant = reply.services.first().and_then(|service| service.grant);
        let granted = grant.map_or(0, |grant| grant.units.0);
        assert!(grant.is_none() || granted > 0, "rule 13: no grant is of zero");

        let fresh = Call {
            user,
            terms: self.terms,
            used: 0,
            granted: 0,
            told: (0, 0),
            rate: FILM.1,
            paid: 0,
            is_open: true,
            has_entered: false,
            has_begun: false,
            heard: now,
        };
        let mut call = match (self.calls.remove(&request.session), request.kind) {
            (Some(call), _) if call.has_begun => call,
            (Some(_), _) => fresh,
            (None, RequestKind::Initial) => fresh,
            (None, RequestKind::Event(_)) => {
                let asked = asked.unwrap();
                assert_eq!(
                    granted,
                    if fresh.grant(asked, self.available(user)) == asked { asked } else { 0 },
                    "rule 14"
                );
                self.balances[user as usize] -= i128::from(fresh.cost_of(granted));
                self.answers.insert(key, reply.clone());
                return;
            }
            (None, _) => {
                return assert_eq!(reply.refusal, Some(Refusal::UnknownSession), "rule 16");
            }
        };
        let held = i128::from(call.cost_of(call.granted));
        let means = held + (self.available(user) - held).max(0);
        let is_beyond_funds = used > call.granted && i128::from(call.cost_of(used)) > means;
        self.balances[user as usize] -= i128::from(call.cost_of(used));
        (call.paid, call.used, call.heard) =
            (call.paid + call.cost_of(used), call.used + used, now);
        call.is_open &= request.kind != RequestKind::Termination;
        assert_eq!(
            reply.cost.unwrap_or_default(),
            millionths(call.paid),
            "rules 7 to 10: {call:?}"
        );

        let available = self.available(user);
        if grant.is_some() {
            call.rate = if in_composite && self.adverts { FILM.0 } else { FILM.1 };
        }
        // A request that was overtaken leaves the newer grant, and is granted on top of that.
        let is_overtaken = call.is_open && call.granted > 0 && request.number < call.told.1;
        let kept = if is_overtaken { call.most_for(available, call.told.0) } else { 0 };
        match (user, asked.filter(|_| call.is_open)) {
            (_, None) => assert_eq!(
                granted, 0,
                "rules 11 and 15: nothing is granted unasked, or after the end"
            ),
            (User::Local, Some(asked)) => {
                let available = available - i128::from(call.cost_of(kept));
                let call = Call { used: call.used + kept, ..call.clone() };
                assert_eq!(
                    granted,
                    if is_beyond_funds { 0 } else { call.grant(asked, available) },
                    "rules 5, 9, 11 and 12: {available} for {call:?}"
                );
                let is_last = i128::from(call.cost_of(granted + 1))
                    > available.max(call.cost_of(granted).into());
                assert!(
                    grant.is_none_or(|grant| grant.last == is_last),
                    "rule 13: {available} for {call:?}"
                );
                assert_eq!(
                    reply.refusal,
                    (kept + granted == 0).then_some(Refusal::NoCredit),
                    "rule 16"
                );
            }
            (User::Viewer, Some(_)) => {
                assert!(i128::from(call.cost_of(granted)) <= available.max(0), "rule 5")
            }
            (User::Guest, Some(_)) => {
                assert!(
                    !budget.is_zero() || reply.refusal.is_some() && grant.is_none(),
                    "rule 6: no credit without the home"
                );
                assert!(
                    call.cost_of(granted) == 0
                        || millionths(call.paid + call.cost_of(granted)) <= budget,
                    "rule 6: {call:?}"
                );
            }
        }
        let validity = grant.and_then(|grant| grant.validity_seconds).unwrap_or(0);
        let longer = Duration::from_secs(validity.into()).saturating_sub(POLICY.validity);
        let is_last = grant.is_some_and(|grant| grant.last);
        assert!(is_last || longer.is_zero(), "only a last grant is valid for longer");
        assert!(!is_last || user == User::Guest || u64::from(validity) >= granted, "rule 15");
        call.heard = now + longer;
        call.has_begun |= granted > 0 || used > 0 || !call.is_open;
        let told = if is_overtaken && granted == 0 { call.told.0 } else { kept + granted };
        call.told = (told, call.told.1.max(request.number));
        (call.granted, call.has_entered) = (kept + granted, call.has_entered || granted > 0);
        self.calls.insert(request.session.clone(), call);
        self.answers.insert(key, reply.clone());
    }
}
