//! One service of a session: its meter, and the line that pays for what that counts.

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::bill::Bill;
use super::context::Context;
use super::part::Part;
use super::record::RecordLine;
use super::standing::Standing;
use super::wholesale::Wholesale;
use crate::balance::{Asked, Charge, Funds, Line, Means, Priced, Scope};
use crate::model::{
    Amount, Conditions, Cost, Percent, Pool, Serial, ServiceKey, Setting, Time, Unit, Units,
};
use crate::rating::{self, Choice, Detail, Meter, PriceList, Traffic, Usage};

/// A report may be a client's fault if it is this many times both its grant and the default quota.
const WILD_FACTOR: u64 = 100;
/// 10 Gbit/s, for a tariff that names no `peak_rate`.
const PEAK_OCTETS_A_SECOND: u64 = 1_250_000_000;

/// The lines of a session or an event, their sources, and the time of its request.
pub(super) struct Funding<'a, 'f> {
    pub(super) lines: &'a mut Vec<Line>,
    pub(super) funds: &'a mut Funds<'f>,
    pub(super) context: Context<'a>,
    /// By the client's clock, if it names one.
    pub(super) at: Time,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct ServiceUse {
    #[n(0)]
    pub(super) key: ServiceKey,
    #[n(1)]
    pub(super) meter: Meter,
    /// The place of its line among those of its session.
    #[n(2)]
    pub(super) line: usize,
    #[n(3)]
    pub(super) grant: LatestGrant,
    #[n(4)]
    pub(super) stretch: Stretch,
    /// What was disputed before it was last cut. `None` if it never was.
    #[n(5)]
    pub(super) earlier: Option<Units>,
    /// What its client has said of it alone.
    #[n(6)]
    pub(super) own: Option<Box<Conditions>>,
    /// It has no grant, and its client redirects or restricts the subscriber meanwhile.
    #[n(7)]
    pub(super) redirected: bool,
    #[n(8)]
    pub(super) standing: Option<Standing>,
    /// Closed for a change of payer or for a refund. They are one debit with what follows them,
    /// since a visited side sees no change of payer.
    #[cbor(n(9), default)]
    pub(super) charges: Vec<Charge>,
    /// When it was last debited.
    #[cbor(n(10), default)]
    pub(super) debited: Serial,
    /// Its payer or called party has changed, and the session had no line left for that.
    #[cbor(n(11), default)]
    pub(super) is_misplaced: bool,
    /// Its client has added it after the session's first request.
    #[cbor(n(12), default)]
    pub(super) is_added: bool,
    /// Which part it is of what its key names, unless it is the main one.
    #[n(13)]
    pub(super) further: Option<Part>,
    /// It has the key of an online service for its price, but its records count the whole call.
    #[cbor(n(14), default)]
    pub(super) is_whole: bool,
    /// Prices the same usage for a reseller, on the wholesale line of its own.
    #[n(15)]
    pub(super) wholesale: Option<Box<ServiceUse>>,
}

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(super) struct LatestGrant {
    /// Zero until the service has had one.
    #[n(0)]
    pub(super) size: Units,
    /// The part that has not been reported.
    #[n(1)]
    pub(super) unused: Units,
    /// When it was given, or else when the service began, by our clock.
    #[n(2)]
    pub(super) given: Time,
    /// By how much its validity is longer than the usual one.
    #[n(3)]
    pub(super) extra_seconds: u32,
    /// Its terms still price what is reported. They do until the service goes on without a grant.
    #[n(4)]
    pub(super) binds: bool,
    /// Nothing prices the service any longer, but its client goes on reporting.
    #[cbor(n(5), default)]
    pub(super) is_free: bool,
    #[n(6)]
    pub(super) pool: Option<Pool>,
    /// Its client counts a message once for each recipient.
    #[cbor(n(7), default)]
    pub(super) counts_copies: bool,
    /// The highest number of a request that has asked for one.
    #[cbor(n(8), default)]
    pub(super) number: u32,
    /// Its bundles cover the fees too.
    #[cbor(n(9), default)]
    pub(super) covers_fees: bool,
    /// What the grants before it have carried, if its tariff predicts from that.
    #[n(10)]
    pub(super) traffic: Option<Traffic>,
}

/// What the service has come to since it was last cut.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(super) struct Stretch {
    #[n(0)]
    pub(super) paid: Amount,
    #[n(1)]
    pub(super) bonus: Amount,
    #[n(2)]
    pub(super) written_off: Amount,
    #[n(3)]
    pub(super) past_grant: Units,
    #[n(4)]
    pub(super) disputed: Units,
    /// Paying for it took the balance below its floor.
    #[n(5)]
    pub(super) overdrew: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Reported {
    pub(super) is_disputed: bool,
    /// It cost more than the hold and the free means together.
    pub(super) is_beyond_funds: bool,
}

/// How the price of `periods` has come about, for a roamer's home.
pub(super) fn priced(periods: Vec<rating::Line>) -> Option<Box<Priced>> {
    let (tariff, started) = periods.first().map(|own| (own.tariff.clone(), own.started))?;
    let ended = periods.iter().filter_map(|own| own.ended).max();
    let details = periods.into_iter().flat_map(|own| own.details).filter(Detail::is_gross);
    let details = details.map(|Detail { reason, amount }| (reason, amount)).collect();
    Some(Priced { tariff, started, details, ended }).filter(Priced::is_sound).map(Box::new)
}

impl ServiceUse {
    pub(super) fn new(key: ServiceKey, choice: Choice, line: usize, at: Time, now: Time) -> Self {
        Self {
            key,
            meter: Meter::new(choice, Percent::default(), at),
            line,
            grant: LatestGrant { given: now, ..LatestGrant::default() },
            stretch: Stretch::default(),
            earlier: None,
            own: None,
            redirected: false,
            standing: None,
            charges: Vec::new(),
            debited: Serial::default(),
            is_misplaced: false,
            is_added: false,
            further: None,
            is_whole: false,
            wholesale: None,
        }
    }

    /// Has a reseller pay for what follows, or none. All charges of another must have been taken.
    pub(super) fn resell(
        &mut self,
        wholesale: Option<Wholesale>,
        lines: &mut [Line],
        (context, at): (Context<'_>, Time),
    ) {
        let (line, (choice, account)) = (&mut lines[self.line], wholesale.unzip());
        line.set_reseller(account.as_ref());
        self.wholesale = choice.map(|choice| {
            let new = || Self::new(self.key.clone(), choice.clone(), 0, at, context.now).into();
            let mut own: Box<Self> = self.wholesale.take().unwrap_or_else(new);
            own.meter.switch(context.prices, choice, own.meter.discount(), at);
            own.meter.prepare(context.prices, at, Duration::ZERO);
            own.grant.binds = false;
            own
        });
    }

    pub(super) fn note_setting(&mut self, setting: Option<Box<Setting>>) {
        setting
            .into_iter()
            .for_each(|setting| self.on_both(|own| own.meter.note_setting(&setting)));
    }

    /// Fixes the bands of the next usage on both sides. A client is told of one change, so the
    /// first of either side is given, with `validity` cut to the next.
    pub(super) fn fix_bands(
        &mut self,
        prices: &PriceList,
        at: Time,
        validity: Duration,
    ) -> (Option<Time>, Duration) {
        let retail = self.meter.prepare(prices, at, validity);
        let Some(other) = &mut self.wholesale else { return retail };
        let wholesale = other.meter.prepare(prices, at, validity);
        let first = retail.0.into_iter().chain(wholesale.0).min();
        let mut validity = retail.1.min(wholesale.1);
        for (meter, change) in [(&mut self.meter, retail.0), (&mut other.meter, wholesale.0)] {
            if let Some(later) = change.filter(|_| change != first) {
                meter.forgo_change();
                validity =
                    validity.min(Duration::from_secs(later.seconds().abs_diff(at.seconds())));
            }
        }
        (first, validity)
    }

    /// Whether either side prices volume by the time of day.
    pub(super) fn has_volume_bands(&self, prices: &PriceList) -> bool {
        let mut sides = std::iter::once(self).chain(self.wholesale.as_deref());
        sides.any(|own| own.meter.has_volume_bands(prices))
    }

    /// Its reseller's side, if it has one.
    pub(super) fn wholesale<'s, 'f>(
        &'s mut self,
        funding: &'s mut Funding<'_, 'f>,
    ) -> Option<(&'s mut Self, Funding<'s, 'f>)> {
        let (own, Funding { lines, funds, context, at }) =
            (self.wholesale.as_deref_mut()?, funding);
        Some((
            own,
            Funding { lines: &mut lines[self.line].wholesale, funds, context: *context, at: *at },
        ))
    }

    /// Does the same to it and to its reseller's side.
    pub(super) fn on_both(&mut self, change: impl Fn(&mut Self)) {
        change(self);
        self.wholesale.as_deref_mut().into_iter().for_each(change);
    }

    pub(super) fn unit(&self, prices: &PriceList) -> Unit {
        self.meter.tariff(prices).unit
    }

    pub(super) fn part(&self) -> Part {
        self.further.unwrap_or_default()
    }

    pub(super) fn holds_grant(&self, lines: &[Line]) -> bool {
        lines[self.line].hold.is_some()
    }

    fn disputed(&self) -> Units {
        self.stretch.disputed + self.earlier.unwrap_or_default()
    }

    /// It has had neither a grant nor usage, so there is nothing to remember.
    pub(super) fn is_blank(&self) -> bool {
        (self.grant.size + self.meter.used() + self.stretch.past_grant + self.disputed()).is_zero()
            && !self.redirected
    }

    /// Whether nothing has been reported since it was last cut.
    pub(super) fn is_unused(&self) -> bool {
        self.meter.is_unused() && self.stretch.disputed.is_zero()
    }

    /// Prices what follows by the source's discount and tier as they are at `at`.
    pub(super) fn take_terms(&mut self, funding: &mut Funding<'_, '_>, at: Time) -> Asked<()> {
        let (prices, tariff) = (funding.context.prices, self.meter.tariff(funding.context.prices));
        let tiers = tariff.cycle.map(|cycle| (tariff.id.as_str(), cycle));
        let in_cycle = funding.funds.fix_terms(funding.lines, self.line, tiers, at)?;
        let discount = funding.lines[self.line].discount;
        if discount != self.meter.discount() {
            self.meter.switch(prices, self.meter.choice().clone(), discount, at);
        }
        in_cycle.into_iter().for_each(|in_cycle| self.meter.place_in_cycle(prices, in_cycle));
        self.grant.binds = true;
        Ok(())
    }

    pub(super) fn release(&mut self, funding: &mut Funding<'_, '_>) {
        (self.grant.extra_seconds, self.grant.pool) = (0, None);
        funding.funds.release(funding.lines, self.line);
    }

    /// Whether a report is too large to be believed (rule 9).
    fn is_wild(&self, used: Units, context: Context<'_>) -> bool {
        let tariff = self.meter.tariff(context.prices);
        let a_second = match tariff.unit {
            Unit::Second => 1,
            Unit::Octet => tariff.peak_rate.map_or(PEAK_OCTETS_A_SECOND, |rate| rate.0),
            Unit::Event | Unit::Money => 0,
        };
        let passed = context.arrived.since(self.grant.given).as_micros();
        let possible = passed.saturating_mul(a_second.into()) / Duration::from_secs(1).as_micros();
        used > self.grant.size.max(tariff.quota).times(WILD_FACTOR) && u128::from(used.0) > possible
    }

    /// Prices usage with the bundles that its grant held, or with more if that costs no more. It
    /// can cost more when it moves a step into a dearer band.
    fn rate(&self, prices: &PriceList, usage: Usage, more_bundled: Units) -> Option<(Usage, Cost)> {
        let rate = |bundled: Units| {
            let usage = Usage { bundled: bundled.min(usage.units), ..usage };
            let usage = self.meter.sparing_bundles(prices, usage);
            self.meter.cost_of(prices, usage).map(|cost| (usage, cost))
        };
        let with_more = (!more_bundled.is_zero()).then(|| rate(usage.bundled + more_bundled));
        with_more.flatten().into_iter().chain(rate(usage.bundled)).min_by_key(|(_, cost)| cost.net)
    }

    /// Charges usage. What its hold covers is paid as that says, and the rest by what is free now.
    pub(super) fn report(
        &mut self,
        used: Units,
        after_change: Units,
        funding: &mut Funding<'_, '_>,
    ) -> Asked<Reported> {
        if used.is_zero() {
            return Ok(Reported::default());
        }
        if !self.grant.binds {
            self.take_terms(funding, self.meter.granted_at())?;
        }
        let (prices, held) =
            (funding.context.prices, funding.funds.promised(funding.lines, self.line)?);
        let within_grant = used.min(self.grant.unused);
        let believed = if self.is_wild(used, funding.context) { within_grant } else { used };
        let unheld = believed - held.used;
        let means = match unheld.is_zero() {
            true => None,
            false => funding.funds.means(funding.lines, self.line)?.ok(),
        };
        let free = means.map_or(Units::ZERO, |means| unheld.min(means.bundled - held.bundled));
        let covers_fees = match means.filter(|_| held.bundled.is_zero()) {
            Some(means) => means.covers_fees,
            None => self.grant.covers_fees,
        };
        let usage = |units| Usage {
            units,
            bundled: held.bundled,
            covers_fees,
            after_change: Some(after_change),
        };
        let rated = self.rate(prices, usage(believed), free);
        let Some((usage, cost)) =
            rated.or_else(|| self.rate(prices, usage(within_grant), Units::ZERO))
        else {
            self.stretch.disputed += used;
            return Ok(Reported { is_disputed: true, ..Reported::default() });
        };

        let line = &mut funding.lines[self.line];
        if line.reference.is_some() && self.meter.is_free(prices, usage) {
            *line.free.get_or_insert_default() += usage.units;
        }
        let paid = funding.funds.charge(funding.lines, self.line, cost);
        self.meter.add(prices, usage, paid.bundles);
        self.meter.note_span(prices, usage.units, funding.at);
        self.debited = funding.context.serial();
        let (unused, mut is_beyond_resellers) = (self.grant.unused, false);
        if let Some((own, mut funding)) = self.wholesale(funding) {
            (own.grant.size, own.grant.unused) = (usage.units, unused);
            is_beyond_resellers =
                own.report(usage.units, after_change, &mut funding)?.is_beyond_funds;
        }
        let stretch = &mut self.stretch;
        stretch.paid += paid.balance;
        stretch.bonus += paid.bonus;
        stretch.written_off += paid.written_off;
        stretch.past_grant += usage.units - self.grant.unused;
        stretch.disputed += used - usage.units;
        stretch.overdrew |= paid.overdrew;
        self.grant.unused = self.grant.unused - usage.units;
        Ok(Reported {
            is_disputed: used > usage.units,
            is_beyond_funds: is_beyond_resellers
                || means.is_some_and(|means| {
                    !Means { money: means.reach.unwrap_or(means.money), ..means }.cover(cost)
                }),
        })
    }

    /// Charges `units` as if they had been granted and then reported. Says whether they have a price.
    pub(super) fn consume(&mut self, units: Units, funding: &mut Funding<'_, '_>) -> Asked<bool> {
        (self.grant.size, self.grant.unused) = (units, units);
        Ok(!self.report(units, Units::ZERO, funding)?.is_disputed)
    }

    /// Charges usage that others have told, as far as possible from what its grant holds.
    pub(super) fn catch_up(&mut self, units: Units, funding: &mut Funding<'_, '_>) -> Asked<()> {
        let size = self.grant.size;
        (self.grant.size, self.grant.unused) = (size.max(units), self.grant.unused.max(units));
        self.report(units, Units::ZERO, funding)?;
        self.grant.size = size.max(Units::ONE);
        Ok(())
    }

    /// What a running total must pass to add anything, if `told` is all that has been believed.
    pub(super) fn reported(&self, told: Option<Units>) -> Units {
        told.unwrap_or(self.meter.used()) + self.disputed()
    }

    /// The lines of a record for its stretch. They add up to what the payer has paid.
    pub(super) fn explain(&self, line: &Line, prices: &PriceList) -> Vec<RecordLine> {
        let explained = |rated| {
            let mut own = RecordLine::new(rated);
            line.purpose
                .provider
                .iter()
                .for_each(|provider| own.rated.provider = provider.to_string());
            RecordLine {
                rating_group: self.key.rating_group,
                payer: Some(line.source.payer().clone()),
                ..own
            }
        };
        let mut lines: Vec<_> = self.meter.explain(prices).into_iter().map(explained).collect();
        // Bonus money was spent first, and a write-off came last.
        let mut cover = |reason: &str, mut amount: Amount, backwards: bool| {
            for step in 0..lines.len() {
                let index = if backwards { lines.len() - 1 - step } else { step };
                let share = amount.min(lines[index].rated.amount);
                if !share.is_zero() {
                    lines[index].rated.add(reason, -share);
                    amount -= share;
                }
            }
        };
        cover("paid with bonus money", self.stretch.bonus, false);
        cover("written off", self.stretch.written_off, true);
        let beyond = self.stretch.paid - lines.iter().map(|line| line.rated.amount).sum();
        if let Some(last) = lines.last_mut() {
            (last.past_grant, last.disputed) = (self.stretch.past_grant, self.stretch.disputed);
            if !beyond.is_zero() {
                last.rated.add("the home's own discounts and bundles, which the home pays", beyond);
            }
        }
        for (own, line) in self.wholesale.iter().zip(&line.wholesale) {
            lines.extend(
                own.explain(line, prices)
                    .into_iter()
                    .map(|own| RecordLine { wholesale: true, ..own }),
            );
        }
        lines
    }

    /// Makes a charge of what its line has been debited, and names all its charges by `id`.
    pub(super) fn close_charge(&mut self, lines: &mut [Line], id: Serial, prices: &PriceList) {
        if let Some(mut charge) = Charge::take(&mut lines[self.line], id, self.key.rating_group) {
            if charge.used > Units::ONE || charge.purpose.scope == Scope::Session {
                charge.ladder = self.meter.ladder(prices);
                for (own, charge) in self.wholesale.iter().zip(&mut charge.wholesale) {
                    charge.ladder = own.meter.ladder(prices);
                }
            }
            charge.history = self.meter.history();
            self.wholesale
                .iter()
                .zip(&mut charge.wholesale)
                .for_each(|(own, charge)| charge.history = own.meter.history());
            self.charges.reserve_exact(1);
            self.charges.push(charge);
        }
        self.charges.iter_mut().for_each(|charge| charge.id = id);
    }

    /// Its stretch, with the charges that no record has yet. `id` names them.
    pub(super) fn bill(&mut self, lines: &mut [Line], id: Serial, prices: &PriceList) -> Bill {
        if lines[self.line].reference.is_some() && !lines[self.line].unrecorded.is_zero() {
            lines[self.line].priced = priced(self.meter.explain(prices));
        }
        self.close_charge(lines, id, prices);
        Bill {
            lines: self.explain(&lines[self.line], prices),
            charges: std::mem::take(&mut self.charges),
            overdrawn: self.stretch.overdrew,
        }
    }

    /// Gives up its stretch, and begins another.
    pub(super) fn cut(&mut self, lines: &mut [Line], context: Context<'_>) -> Bill {
        let mut bill = self.bill(lines, context.serial(), context.prices);
        bill.lines.retain(|_| !self.is_unused());
        self.on_both(|own| {
            (own.earlier, own.stretch) = (Some(own.disputed()), Stretch::default());
            own.meter.cut();
        });
        bill
    }
}
