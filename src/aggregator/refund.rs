//! The refund of a named debit: once, and never more than it cost.

use super::record::{Ending, Record, RecordLine};
use super::{Context, Outcome};
use crate::balance::{Books, Measure, Purpose, ServiceName, Wallet};
use crate::model::{Amount, CreditReply, CreditRequest, Refusal, ServiceReply, Units};

/// Gives back all of `debit`, or as many of its units as the request names, and marks it.
pub(super) fn refund(
    request: &CreditRequest,
    debit: Option<(&mut Record, &mut Wallet)>,
    context: Context<'_>,
) -> Outcome {
    let refundable = |debit: &Record| {
        debit.ending == Ending::Event
            && debit.refunded_by.is_none()
            && debit.session.space() == request.session.space()
    };
    let record = debit.filter(|(debit, _)| refundable(debit)).map(|(debit, wallet)| {
        let at = request.at.unwrap_or(context.now);
        let mut record =
            Record::new(context.serial, request.session.clone(), wallet, Ending::Refund, (at, at));
        (record.called, record.refund_of, debit.refunded_by) =
            (debit.called.clone(), Some(debit.id), Some(record.id));
        for (index, line) in debit.lines.iter().enumerate() {
            let named =
                request.services.get(index).and_then(|service| service.asked.or(service.used));
            let named = named.map(|size| size.of(line.rated.unit)).filter(|units| !units.is_zero());
            undo(
                line,
                named.unwrap_or(line.rated.used).min(line.rated.used),
                &mut record,
                wallet,
                context,
            );
        }
        record
    });
    let refusal = record.is_none().then_some(Refusal::NotRefundable);
    let services =
        request.services.iter().map(|service| ServiceReply::bare(&service.key, refusal)).collect();
    let reply = CreditReply {
        refusal,
        services,
        cost: record.as_ref().map(|record| -record.amount),
        ..CreditReply::default()
    };
    Outcome { reply, record, ..Outcome::default() }
}

/// The last units go back first: those that cost money, and then those of bundles.
fn undo(
    line: &RecordLine,
    units: Units,
    record: &mut Record,
    wallet: &mut Wallet,
    context: Context<'_>,
) {
    let (rated, sources) = (&line.rated, &line.sources);
    let charged = rated.used - sources.bundled;
    let share = |whole: Amount| match whole.millionths().checked_mul(units.min(charged).0.into()) {
        Some(part) if units < rated.used => {
            Amount::unbounded(part.checked_div(charged.0.into()).unwrap_or(0))
        }
        _ => whole,
    };
    let service = ServiceName { id: rated.service.clone(), kind: sources.service_type.clone() };
    let purpose = Purpose {
        service,
        called: record.called.as_deref(),
        realm: &context.prices.realm,
        at_home: true,
    };
    let mut undone = RecordLine::new(
        crate::rating::Line {
            used: units,
            amount: Amount::ZERO,
            details: Vec::new(),
            ..rated.clone()
        },
        line.rating_group,
    );
    for (name, units) in wallet.restore(Measure::Usage(rated.unit), units - charged, &purpose, true)
    {
        undone
            .rated
            .add(format!("{} back to the bundle {name}", rated.unit.count(units)), Amount::ZERO);
    }
    let bonus =
        wallet.restore(Measure::Money, Measure::count(share(sources.bonus)), &purpose, true);
    let mut postings = -Books::covering(
        share(sources.discount),
        Measure::amount(bonus.iter().map(|(_, count)| *count).sum()),
        Amount::ZERO,
    );
    let money = share(rated.amount);
    wallet.postings += postings;
    wallet.pay(&purpose.service, -money);
    wallet.count_usage(&rated.tariff, |counted| counted - units.min(charged));

    undone.rated.add(format!("refund of {} of {}", units, rated.unit.count(rated.used)), -money);
    postings.revenue -= money;
    record.postings += postings;
    record.amount -= money;
    record.lines.push(undone);
}
