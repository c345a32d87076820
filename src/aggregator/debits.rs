//! The charges that a refund may undo, wherever they are kept.

use std::cmp::Reverse;

use super::composite::Composite;
use super::context::Context;
use super::record::{Record, RecordLine};
use super::session::Session;
use crate::balance::{Charge, Funds, Line, Postings, Scope};
use crate::model::{Amount, Cost, Serial, SessionId, Units, limits};
use crate::rating::{PriceList, Usage, by_formula};

/// A charge that may be refunded, with the lines that explain it.
pub(super) struct Debit<'a> {
    pub(super) charge: &'a mut Charge,
    pub(super) lines: &'a [RecordLine],
    /// Whose record or bill has it.
    pub(super) session: &'a SessionId,
}

/// Usage of a session that a refund has undone. The session may go on, or report late.
pub(crate) struct Undone {
    pub(crate) session: SessionId,
    /// As the refund has left it.
    pub(super) charge: Charge,
    pub(super) cost: Cost,
    /// What has gone back to the balance.
    pub(super) money: Amount,
    /// What it has undone of a reseller's price.
    pub(super) wholesale: Cost,
}

impl Session {
    /// Has further usage priced and limited as if the refunded usage had never been. Says false if
    /// it goes on, and its price had too many rates for that.
    pub(crate) fn forget(
        &mut self,
        Undone { charge, cost, money, wholesale, .. }: Undone,
        composites: &mut [Composite],
        context: Context<'_>,
    ) -> bool {
        let is_own = |line: &&mut Line| match &charge.reference {
            Some(_) => line.reference == charge.reference,
            None => (&line.source, &line.purpose) == (&charge.source, &charge.purpose),
        };
        // What a roamer's session may cost goes by what the partner has been told.
        if let Some(line) = self
            .lines
            .iter_mut()
            .find(is_own)
            .filter(|line| line.source.payer().partner().is_none())
        {
            line.paid = (line.paid - money).at_least_zero();
        }
        let place = self.services.iter().position(|service| {
            service.key.rating_group == charge.rating_group
                && self.lines[service.line].purpose.is_like(&charge.purpose)
        });
        if place.is_some() && self.is_open() && charge.ladder.is_none() {
            return false;
        }
        let reached =
            |own: &Charge| Some(own.ladder.as_ref()?.descend(own.refunded.used, by_formula)?.0);
        if let Some((index, foothold)) = place.zip(reached(&charge)) {
            self.cut((index, true), composites, context);
            let service = &mut self.services[index];
            service.meter.rewind(context.prices, foothold, cost);
            for (own, foothold) in
                service.wholesale.iter_mut().zip(charge.wholesale.as_deref().and_then(reached))
            {
                own.meter.rewind(context.prices, foothold, wholesale);
            }
        }
        true
    }

    /// Whether each of its grants costs no more than is held for it.
    pub(crate) fn is_covered(&self, prices: &PriceList) -> bool {
        let sides = self.services.iter().flat_map(|own| {
            std::iter::once(own)
                .chain(own.wholesale.as_deref())
                .zip(self.lines[own.line].with_wholesale())
        });
        sides.into_iter().all(|(service, line)| {
            let held = line.held();
            let (units, covers_fees) = (held.used, service.grant.covers_fees);
            let usage = Usage { units, bundled: held.bundled, covers_fees, after_change: None };
            service
                .meter
                .cost_of(prices, usage)
                .is_some_and(|cost| cost.net <= held.net && cost.list <= held.list)
        })
    }
}

/// Copies of what has the charges of one subscriber, beside its composites.
#[derive(Default)]
pub(crate) struct Debits {
    pub(crate) records: Vec<Record>,
    sessions: Vec<(Session, Vec<RecordLine>)>,
    /// What the records, and then the sessions, had left to refund at the start.
    before: Vec<Units>,
    is_changed: Vec<bool>,
    pub(crate) undone: Vec<Undone>,
    /// A limit may have kept older ones out.
    pub(crate) are_incomplete: bool,
}

pub(super) fn listed<'a>(
    charges: impl IntoIterator<Item = &'a mut Charge>,
    lines: &'a [RecordLine],
    session: &'a SessionId,
) -> impl Iterator<Item = Debit<'a>> {
    charges.into_iter().map(move |charge| Debit { charge, lines, session })
}

impl Debits {
    /// Adds an open session, whose usage so far is a debit of the time of its latest report.
    /// `context` has that session's prices.
    pub(crate) fn add_open(
        &mut self,
        mut session: Session,
        funds: &Funds<'_>,
        context: Context<'_>,
    ) {
        if session.version.is_none() {
            (0..session.lines.len())
                .for_each(|id| session.bill_line(id, (funds, &mut []), context));
        }
        let mut lines = session.bill.lines.clone();
        for service in session.services.iter_mut().filter(|own| own.charges.len() < limits::PERIODS)
        {
            service.close_charge(&mut session.lines, service.debited, context.prices);
            lines.extend(service.explain(&session.lines[service.line], context.prices));
        }
        self.sessions.push((session, lines));
    }

    pub(crate) fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.sessions.iter().map(|(session, _)| session)
    }

    fn refundable(&self) -> Vec<Units> {
        let recorded =
            self.records.iter().map(|own| own.charges.iter().map(Charge::refundable).sum());
        recorded
            .chain(self.sessions().map(|own| own.charges().map(Charge::refundable).sum()))
            .collect()
    }

    /// Its own and `more` whose accounts are at hand, the latest first.
    pub(super) fn latest<'a>(
        &'a mut self,
        more: impl IntoIterator<Item = Debit<'a>>,
        funds: &Funds<'_>,
    ) -> Vec<Debit<'a>> {
        if self.before.is_empty() {
            self.before = self.refundable();
        }
        let recorded = self
            .records
            .iter_mut()
            .flat_map(|own| listed(&mut own.charges, &own.lines, &own.session));
        let open = self.sessions.iter_mut().flat_map(|(session, lines)| {
            let closed = session.services.iter_mut().flat_map(|service| &mut service.charges);
            listed(session.bill.charges.iter_mut().chain(closed), lines, &session.id)
        });
        let mut debits: Vec<_> = (recorded.chain(open).chain(more))
            .filter(|debit| {
                debit
                    .charge
                    .all_postings()
                    .flat_map(Postings::accounts)
                    .all(|id| funds.accounts.has(id))
            })
            .enumerate()
            .collect();
        // The charges of one session follow each other, whereas those of one event stand side by side.
        debits.sort_by_key(|(place, Debit { charge, .. })| {
            Reverse((charge.id, if charge.purpose.scope == Scope::Session { *place } else { 0 }))
        });
        debits.into_iter().map(|(_, debit)| debit).collect()
    }

    /// Notes what the refund with this record has changed.
    pub(super) fn mark(&mut self, refund: Serial) {
        let both = std::mem::take(&mut self.before).into_iter().zip(self.refundable());
        self.is_changed = both.map(|(before, after)| before != after).collect();
        for (record, _) in self.records.iter_mut().zip(&self.is_changed).filter(|(_, is)| **is) {
            record.refunded_by = Some(refund);
        }
    }

    /// The records and the open sessions that the refund has changed.
    pub(crate) fn changed(mut self) -> (Vec<Record>, Vec<Session>) {
        let mut is_changed = self.is_changed.into_iter();
        self.records.retain(|_| is_changed.next() == Some(true));
        self.sessions.retain(|_| is_changed.next() == Some(true));
        (self.records, self.sessions.into_iter().map(|(session, _)| session).collect())
    }
}

pub(super) fn of_composites(composites: &mut [Composite]) -> impl Iterator<Item = Debit<'_>> {
    composites.iter_mut().flat_map(|own| listed(&mut own.bill.charges, &own.bill.lines, &own.id))
}
