//! Usage that a partner has told us of, and has then lost in a crash before it answered.
//!
//! A time-out here may have put that usage in a record by the time that we learn of the loss. The
//! record's charges are then undone, so that the line can be charged anew as the partner has it.

use super::claim::{Claim, Refunded};
use super::context::Context;
use super::debits::{Debits, listed};
use super::holdings::Holdings;
use super::record::{Ending, Record};
use super::refund::Refund;
use super::session::Session;
use crate::balance::Line;
use crate::model::{Cost, Units};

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
        let mut debits = kept.latest(listed(&mut session.bill.charges, &session.bill.lines), funds);
        debits.retain(|debit| debit.charge.reference == reference);
        if debits.iter().map(|debit| debit.charge.refundable()).sum::<Units>() >= cost.used {
            let (mut left, paid_back) = (cost.used, refund.cost);
            debits.iter_mut().for_each(|debit| left = left - refund.undo(debit, left, funds));
            line.paid -= refund.cost - paid_back;
            funds.take_back(line, line.billed.unwrap_or_default());
        }
    }
    refund.finish(kept, holdings);
}
