//! Refunds. Each reverses the postings of charges, and so goes to whoever paid, in the kind that
//! paid, at the price paid. Only what passes all of the subscriber's charges is priced anew.

use super::bill::Bill;
use super::claim::Refunded;
use super::composite::Composite;
use super::context::Context;
use super::debits::{Debit, Debits, Undone, of_composites};
use super::event::{self, Event};
use super::holdings::{Holdings, Outcome};
use super::part::Part;
use super::record::{Ending, Record, RecordLine};
use crate::balance::{Asked, Book, Charge, Funds, Line, Postings, Purpose, Scope};
use crate::model::{
    Amount, Cost, CreditReply, CreditRequest, Ladder, Quantities, Refusal, Serial, ServiceReply,
    Text, Unit, Units, limits,
};
use crate::rating::{by_formula, largest};

/// A refund's record, as it grows.
pub(super) struct Refund {
    record: Record,
    parts: Vec<Refunded>,
    undone: Vec<Undone>,
    /// What has gone back to the subscriber, or the sponsor, in money.
    pub(super) cost: Amount,
}

/// Completes the line for a `charge` that gives something back.
pub(super) fn explain_return(
    mut line: RecordLine,
    reason: &str,
    charge: &Charge,
    funds: &Funds<'_>,
) -> RecordLine {
    for (name, units) in funds.accounts.bundle_names(&charge.postings) {
        let units = charge.purpose.unit.count(units);
        line.rated.add(format!("{units} back to the bundle {name}"), Amount::ZERO);
    }
    let (money, bonus) = (charge.postings.of(Book::Balance), -charge.postings.in_bonus());
    line.rated.add(reason, -money - bonus - line.rated.amount);
    if !bonus.is_zero() {
        line.rated.add("back to bonus money", bonus);
    }
    RecordLine { payer: Some(charge.source.payer().clone()), ..line }
}

impl Refund {
    pub(super) fn new(record: Record) -> Self {
        Self { record, parts: Vec::new(), undone: Vec::new(), cost: Amount::ZERO }
    }

    fn is_full(&self) -> bool {
        self.parts.len() >= limits::LINES
    }

    fn enter(&mut self, line: RecordLine, reason: &str, charge: Charge, funds: &Funds<'_>) {
        let explained = |line, charge: &Charge| explain_return(line, reason, charge, funds);
        self.cost += charge.postings.of(Book::Balance);
        if self.record.lines.is_empty() {
            self.record.payer = charge.source.payer().clone();
        }
        let wholesale = charge
            .wholesale
            .iter()
            .map(|own| explained(RecordLine { wholesale: true, ..line.clone() }, own));
        let lines = std::iter::once(explained(line.clone(), &charge)).chain(wholesale).collect();
        Bill { lines, charges: vec![charge], overdrawn: false }.enter(&mut self.record);
    }

    /// Undoes up to `units` of a debit, and says how many that were.
    pub(super) fn undo(
        &mut self,
        debit: &mut Debit<'_>,
        units: Units,
        funds: &mut Funds<'_>,
    ) -> Units {
        let price = debit.charge.price_of(units.min(debit.charge.refundable()), by_formula);
        self.undo_at(debit, price, funds)
    }

    /// Undoes the whole units that cost up to `money`, and says what they cost.
    fn undo_worth(&mut self, debit: &mut Debit<'_>, money: Units, funds: &mut Funds<'_>) -> Units {
        let cost = |units| debit.charge.price_of(units, by_formula);
        let price = |units| Units::of_amount(cost(units).net);
        let most = largest(debit.charge.refundable(), |units| price(units) <= money);
        let worth = price(most);
        // Money does not buy back what bundles have paid.
        let units = match cost(most).bundled.is_zero() {
            true => most,
            false => largest(most, |units| price(units) < worth) + Units::ONE,
        };
        if worth.is_zero() || self.undo(debit, units, funds).is_zero() {
            Units::ZERO
        } else {
            worth
        }
    }

    /// Undoes units whose `price` is known.
    pub(super) fn undo_at(
        &mut self,
        Debit { charge, lines, session }: &mut Debit<'_>,
        price: Cost,
        funds: &mut Funds<'_>,
    ) -> Units {
        let units = price.used.min(charge.refundable());
        if units.is_zero() || self.is_full() {
            return Units::ZERO;
        }
        let (wholesale_price, wholesale) = (charge.wholesale.as_deref_mut())
            .map(|own| {
                let price = own.price_of(units.min(own.refundable()), by_formula);
                let postings = funds.reverse(own, price);
                (
                    price,
                    Charge::fixed(
                        self.record.id,
                        own.source.clone(),
                        own.purpose.clone(),
                        postings,
                    )
                    .into(),
                )
            })
            .unzip();
        let (postings, purpose) = (funds.reverse(charge, price), &charge.purpose);
        let like =
            lines.iter().map(|line| &line.rated).find(|line| line.service == purpose.service.id);
        let (provider, tariff) = like.map_or(("", ""), |line| (&line.provider, &line.tariff));
        let line = RecordLine::blank(&purpose.service.id, provider, tariff, purpose.unit, units);
        let cost = Cost { used: units, list: -postings.of(Book::Revenue), ..price };
        self.parts.push(Refunded::of_debit(purpose.clone(), cost, charge.reference.clone()));
        self.undone.extend((purpose.scope == Scope::Session).then(|| Undone {
            session: charge.session.as_ref().unwrap_or(session).clone(),
            charge: charge.clone(),
            money: postings.of(Book::Balance),
            cost,
            wholesale: wholesale_price.unwrap_or_default(),
        }));
        self.record.called = self.record.called.take().or(purpose.called.clone());
        let reason = format!("refund of {units} of {}", purpose.unit.count(charge.used));
        let undone =
            Charge::fixed(self.record.id, charge.source.clone(), purpose.clone(), postings);
        self.enter(
            RecordLine { rating_group: charge.rating_group, ..line },
            &reason,
            Charge { wholesale, ..undone },
            funds,
        );
        units
    }

    /// Gives `cost` to the payer of `line`, with `postings` that have refilled its bundles.
    pub(super) fn credit(
        &mut self,
        line: &Line,
        explained: RecordLine,
        (cost, ladder): (Cost, Option<Ladder>),
        mut postings: Postings,
        funds: &mut Funds<'_>,
    ) {
        postings.extend(&funds.credit(line, cost));
        // No provider has had a share of it.
        let purpose = Purpose { provider: None, ..line.purpose.clone() };
        self.parts.push(Refunded {
            purpose: purpose.clone(),
            cost,
            reference: None,
            is_credit: true,
            ladder,
        });
        let reason =
            format!("credit of {}, for which there is no debit", purpose.unit.count(cost.used));
        let charge = Charge::fixed(self.record.id, line.source.clone(), purpose, postings);
        self.enter(RecordLine { credit: true, ..explained }, &reason, charge, funds);
    }

    /// Writes the record, and notes it in the `debits` that it has changed.
    pub(super) fn finish(
        self,
        debits: &mut Debits,
        holdings: &mut Holdings<'_>,
    ) -> Option<(Amount, Vec<Refunded>)> {
        debits.mark(self.record.id);
        debits.undone = self.undone;
        let done = (!self.parts.is_empty()).then_some((self.cost, self.parts))?;
        holdings.records.push(self.record);
        Some(done)
    }
}

/// `moved` has what has been given back for each service of the request.
fn outcome(
    request: &CreditRequest,
    moved: &[Quantities],
    done: Result<(Amount, Vec<Refunded>), Refusal>,
) -> Outcome {
    let (refusal, services) = (done.as_ref().err().copied(), event::services_of(request));
    let services = (services.iter().enumerate())
        .map(|(place, own)| match moved.get(place).filter(|_| refusal.is_none()) {
            Some(moved) => ServiceReply::of_event(&own.key, *moved),
            None => ServiceReply::bare(&own.key, refusal),
        })
        .collect();
    let (cost, refunded) = done.map_or((None, Vec::new()), |(cost, parts)| (Some(cost), parts));
    Outcome {
        reply: CreditReply { refusal, services, cost, ..CreditReply::default() },
        refunded,
        ..Outcome::default()
    }
}

/// Refunds the immediate event `debit`: all that is left of it, or the units that the request names.
/// `kept` must have its charges, unless a running composite does.
pub(crate) fn named(
    request: &CreditRequest,
    debit: Serial,
    kept: &mut Debits,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Outcome {
    let mut refund = Refund::new(Event::record(request, Ending::Refund, holdings, context));
    (refund.record.refund_of, refund.record.called, refund.record.catalog_version) =
        (Some(debit), None, None);
    kept.records.iter_mut().for_each(|record| record.adopt_format1(&holdings.funds));
    let is_split = kept.records.iter().all(|record| record.id != debit || record.is_split);
    let is_running = |own: &Composite| own.charges().iter().any(|charge| charge.id == debit);
    let is_too_old = kept.are_incomplete && !holdings.composites.iter().any(is_running);
    let mut debits = kept.latest(of_composites(&mut holdings.composites), &holdings.funds);
    if is_split && (is_too_old || debits.iter().any(|own| own.charge.may_have_folded(debit))) {
        return Outcome::void(request, Refusal::NotRefundable);
    }
    debits.retain(|Debit { charge, .. }| {
        let is_own =
            request.conditions.service.as_ref().is_none_or(|id| *id == charge.purpose.service.id);
        charge.id == debit && charge.purpose.scope == Scope::Event && is_own
    });
    let services = event::services_of(request);
    let mut moved = vec![Quantities::default(); services.len()];
    for (service, moved) in services.iter().zip(&mut moved) {
        let mut left = service.size();
        let (is_whole, is_money) = (left.is_empty(), left.special_unit() == Some(Unit::Money));
        let is_named = |debit: &Debit<'_>| {
            service.key.rating_group.is_some()
                && debit.charge.rating_group == service.key.rating_group
        };
        let names_one = debits.iter().any(is_named) || services.len() > 1;
        let is_meant = |debit: &&mut Debit<'_>| {
            !names_one || debit.charge.rating_group == service.key.rating_group
        };
        let mut meant: Vec<_> = debits.iter_mut().filter(is_meant).collect();
        // A request that names recipients is for those.
        let is_for = |debit: &&mut Debit<'_>| {
            let (named, called) = (&request.conditions, debit.charge.purpose.called.as_ref());
            named
                .called
                .iter()
                .chain(named.recipients.iter().flatten())
                .any(|own| Some(own) == called)
        };
        if meant.iter().any(is_for) {
            meant.retain(is_for);
        }
        let (size, conditions) = (left, &request.conditions);
        for debit in meant {
            let unit = debit.charge.purpose.unit;
            if is_money && unit != Unit::Money {
                let worth = refund.undo_worth(debit, left.money, &mut holdings.funds);
                (left.money, moved.money) = (left.money - worth, moved.money + worth);
                continue;
            }
            // Recipients share a refund as they have shared the debit.
            let is_shared = conditions.recipients.is_some() && !is_money && !is_whole;
            let units = match is_shared {
                true => Part::share(size, conditions).of(unit),
                false if is_whole => debit.charge.used,
                false => left.of(unit),
            };
            let undone = refund.undo(debit, units, &mut holdings.funds);
            let told = if is_shared { undone.min(left.of(unit)) } else { undone };
            (left, *moved) = (left.less(unit, told), *moved + Quantities::only(unit, told));
        }
        // Money buys units back only whole, and no other amount may stand in for the one named.
        let is_short = |debit: &Debit<'_>| {
            !debit.charge.refundable().is_zero() && (!names_one || is_named(debit))
        };
        if is_money && !left.money.is_zero() && debits.iter().any(is_short) {
            return Outcome::void(request, Refusal::NotRefundable);
        }
    }
    let done = refund.finish(kept, holdings);
    outcome(request, &moved, done.ok_or(Refusal::NotRefundable))
}

/// How a charge is found to be one that a refund means. A plan or a condition may choose another
/// service for the same rating group today than it did then.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kinship {
    Service,
    RatingGroup,
}

impl Kinship {
    pub(crate) const ALL: [Self; 2] = [Self::Service, Self::RatingGroup];
}

/// One service of a refund that names no debit.
pub(crate) struct Wanted {
    /// Under what its charges are found.
    pub(crate) key: String,
    pub(crate) units: Units,
    unit: Unit,
    visited: Option<String>,
    pub(crate) service: Text,
    pub(crate) rating_group: Option<u32>,
}

impl Wanted {
    fn of(event: &Event<'_>, index: usize) -> Self {
        let ((service, units), purpose) = (&event.services[index], &event.lines[index].purpose);
        Self {
            key: purpose.debit_key().into(),
            service: purpose.service.id.clone(),
            units: *units,
            unit: purpose.unit,
            visited: purpose.visited.clone(),
            rating_group: service.key.rating_group,
        }
    }

    /// Whether it names money for a charge of units.
    pub(crate) fn is_price_of(&self, charge: &Charge) -> bool {
        self.unit == Unit::Money && charge.purpose.unit != Unit::Money
    }

    pub(crate) fn is_for(&self, charge: &Charge, kinship: Kinship) -> bool {
        (charge.purpose.unit == self.unit || self.is_price_of(charge))
            && match kinship {
                Kinship::Service => charge.purpose.debit_key() == self.key,
                Kinship::RatingGroup => {
                    self.rating_group.is_some()
                        && charge.rating_group == self.rating_group
                        && charge.purpose.visited == self.visited
                }
            }
    }
}

pub(crate) fn wanted(
    request: &CreditRequest,
    holdings: &Holdings<'_>,
    context: Context<'_>,
) -> Vec<Wanted> {
    let Ok(event) = Event::new(request, holdings, context) else { return Vec::new() };
    (0..event.services.len()).map(|index| Wanted::of(&event, index)).collect()
}

/// Refunds the subscriber's latest charges of each service, which `kept` must have.
pub(crate) fn unnamed(
    request: &CreditRequest,
    may_credit: bool,
    kept: &mut Debits,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Asked<Outcome> {
    let mut event = match Event::new(request, holdings, context) {
        Ok(event) => event,
        Err((refusal, culprit)) => {
            let mut refused = outcome(request, &[], Err(refusal));
            refused.reply.culprit = Some(culprit);
            return Ok(refused);
        }
    };
    let mut refund = Refund::new(Event::record(request, Ending::Refund, holdings, context));
    let mut moved = vec![Quantities::default(); event::services_of(request).len()];
    for index in 0..event.services.len() {
        let wanted = Wanted::of(&event, index);
        let mut left = wanted.units;
        for kinship in Kinship::ALL {
            let mut debits = kept.latest(of_composites(&mut holdings.composites), &holdings.funds);
            // Among the recipients of one message, the one that is named goes first.
            for of_one in debits.chunk_by_mut(|one, next| one.charge.id == next.charge.id) {
                let called = &event.lines[index].purpose.called;
                of_one.sort_by_key(|Debit { charge, .. }| {
                    charge.purpose.scope == Scope::Event && charge.purpose.called != *called
                });
            }
            for mut debit in debits {
                if wanted.is_for(debit.charge, kinship) {
                    if debit.charge.is_folded && !left.is_zero() {
                        return Ok(Outcome::void(request, Refusal::NotRefundable));
                    }
                    left = left
                        - match wanted.is_price_of(debit.charge) {
                            true => refund.undo_worth(&mut debit, left, &mut holdings.funds),
                            false => refund.undo(&mut debit, left, &mut holdings.funds),
                        };
                }
            }
        }
        // Neither a credit nor a part may stand in for debits that a limit hides.
        if !left.is_zero() && (kept.are_incomplete || refund.is_full()) {
            return Ok(Outcome::void(request, Refusal::NotRefundable));
        }
        let (given, moved) = (
            wanted.units - if may_credit { Units::ZERO } else { left },
            &mut moved[event.named[index]],
        );
        *moved = *moved + Quantities::only(wanted.unit, given);
        if left.is_zero() || !may_credit {
            continue;
        }
        let refilled = holdings.funds.refill(&event.lines[index], left);
        let priced = left - Units::of_amount(-refilled.in_bundles());
        let cost = Cost { used: left, ..event.price(index, priced, holdings)?.unwrap_or_default() };
        let (service, prices) = (&event.services[index].0, context.prices);
        let (own, tariff) = (service.meter.service(prices), service.meter.tariff(prices));
        let line = RecordLine::blank(&own.id, &own.provider, &tariff.id, tariff.unit, left);
        let line = RecordLine { rating_group: service.key.rating_group, ..line };
        let ladder = service.meter.ladder_with(prices, priced);
        refund.credit(&event.lines[index], line, (cost, ladder), refilled, &mut holdings.funds);
    }
    Ok(outcome(request, &moved, refund.finish(kept, holdings).ok_or(Refusal::NotRefundable)))
}
