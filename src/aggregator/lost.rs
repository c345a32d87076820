//! Usage that a partner has told us of, and has then lost: in a crash before it answered, so that
//! its client reports it again, or by a restore.
//!
//! A time-out here may have put the usage of a crash in a record by the time that we learn of the loss. The
//! record's charges are then undone, so that the line can be charged anew as the partner has it.

use super::claim::{Claim, Refunded};
use super::context::Context;
use super::debits::{Debits, listed, of_composites};
use super::holdings::Holdings;
use super::record::{Ending, Record};
use super::refund::Refund;
use super::session::Session;
use crate::balance::Line;
use crate::model::{Amount, Cost, Units};

impl Claim {
    /// The places of the lines that it takes usage back from, each with what records have of it.
    pub(crate) fn lost(&self, session: &Session) -> impl Iterator<Item = (usize, Refunded)> {
        let itemised = self.itemised.as_ref().filter(|_| session.client.multiple);
        session.lines.iter().enumerate().filter_map(move |(id, line)| {
            let stands =
                (itemised?.lines.get(id)).is_some_and(|asked| asked.total.covers(line.total));
            let used = line.unbilled().used - line.unrecorded;
            let Line { purpose, reference, .. } = line;
            (!stands && !used.is_zero()).then(|| {
                let cost = Cost::money(used.as_amount());
                (id, Refunded::of_debit(purpose.clone(), cost, reference.clone()))
            })
        })
    }
}

/// Has a session go on from the totals of a partner that has been restored from a backup. What
/// that has forgotten stays charged. Gives its list price, for which a record is owed.
pub(super) fn follow_restore(
    claim: &Claim,
    session: &mut Session,
    Holdings { funds, composites, .. }: &mut Holdings<'_>,
    context: Context<'_>,
) -> Amount {
    let Some((lines, stored)) =
        claim.itemised.as_ref().and_then(|own| Some((&own.lines, own.stored.as_ref()?)))
    else {
        return Amount::ZERO;
    };
    let stored = |id: usize| stored.get(id).copied().unwrap_or_default();
    let has_fallen =
        |(id, line): (usize, &Line)| line.confirmed.is_some_and(|used| stored(id).used < used);
    let mut forgotten = Amount::ZERO;
    if session.lines.iter().enumerate().any(has_fallen) {
        for id in 0..session.lines.len() {
            session.bill_line(id, (funds, composites), context);
            let (line, billed) =
                (&mut session.lines[id], lines.get(id).and_then(|asked| asked.billed));
            forgotten += (line.unbilled() - (stored(id) - billed.unwrap_or_default())).list;
            (line.total, line.billed) = (line.total - (line.total - stored(id)), billed);
        }
    }
    forgotten
}

/// Notes what the partner has on disk.
pub(super) fn confirm(claim: &Claim, session: &mut Session) {
    let stored = claim.itemised.iter().flat_map(|own| own.stored.iter().flatten()).copied();
    for (line, stored) in
        session.lines.iter_mut().zip(stored.chain(std::iter::repeat(Cost::default())))
    {
        line.confirmed = Some(if claim.sequence.is_some() { line.total } else { stored }.used);
    }
}

/// A line stays as it is unless `kept` and the session have all that is to be undone of it.
pub(super) fn undo(
    claim: &Claim,
    session: &mut Session,
    kept: &mut Debits,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) {
    let lost: Vec<_> = claim.lost(session).collect();
    if lost.is_empty() {
        return;
    }
    let (parties, span) =
        ((&holdings.subscriber, holdings.funds.usual.payer()), (context.now, context.now));
    let mut refund = Refund::new(Record::new(
        context.serial(),
        session.id.clone(),
        parties,
        Ending::Refund,
        span,
    ));
    for (id, Refunded { cost, reference, .. }) in lost {
        let (line, funds) = (&mut session.lines[id], &mut holdings.funds);
        let mut debits = {
            let own = listed(&mut session.bill.charges, &session.bill.lines, &session.id);
            kept.latest(own.chain(of_composites(&mut holdings.composites)), funds)
        };
        debits.retain(|debit| debit.charge.reference == reference);
        if debits.iter().map(|debit| debit.charge.refundable()).sum::<Units>() >= cost.used {
            let (mut left, paid_back) = (cost.used, refund.cost);
            debits.iter_mut().for_each(|debit| left = left - refund.undo(debit, left, funds));
            line.paid -= refund.cost - paid_back;
            funds.take_back(line, line.billed.unwrap_or_default());
        }
    }
    refund.finish(kept, holdings);
    kept.undone.clear();
}
