//! One service of a session: what it has used, and who has paid for that.

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::Context;
use super::membership::Standing;
use super::record::{RecordLine, Sources};
use super::tab::Tab;
use crate::balance::{Books, Measure, Overuse, Purpose, Reservation, ServiceName, Wallet};
use crate::model::{Amount, Quantities, Refusal, ServiceKey, Time, Unit, Units, Visit};
use crate::rating::{Choice, Meter, Price, PriceList, Service, Usage};

/// A report is a client's fault if it is this many times both its grant and the tariff's quota.
const WILD_FACTOR: u64 = 100;

/// What all services of one request have in common.
#[derive(Clone, Copy)]
pub(super) struct Occasion<'a> {
    pub(super) context: Context<'a>,
    pub(super) called: Option<&'a str>,
    /// By the client's clock, if it names one.
    pub(super) at: Time,
    /// An immediate event.
    pub(super) immediate: bool,
    pub(super) visit: Option<&'a Visit>,
}

impl<'a> Occasion<'a> {
    fn purpose(&self, service: &Service) -> Purpose<'a> {
        if let Some(Visit { realm, service, kind, .. }) = self.visit {
            return Purpose {
                service: ServiceName { id: service.clone(), kind: kind.clone() },
                called: None,
                realm,
                at_home: false,
            };
        }
        let service = ServiceName { id: service.id.clone(), kind: service.kind.clone() };
        Purpose { service, called: self.called, realm: &self.context.prices.realm, at_home: true }
    }
}

#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct ServiceUse {
    #[n(0)]
    pub(super) key: ServiceKey,
    #[n(1)]
    pub(super) meter: Meter,
    /// The price of all its usage. Bonus money paid for some, and some may be written off.
    #[n(2)]
    pub(super) price: Price,
    #[n(3)]
    bonus: Amount,
    #[n(4)]
    written_off: Amount,
    /// The size of its latest grant; zero until it has had one.
    #[n(5)]
    pub(super) grant: Units,
    /// The part of that grant which has not been reported.
    #[n(6)]
    pub(super) unused: Units,
    /// `None` if it holds no grant.
    #[n(7)]
    pub(super) reservation: Option<Reservation>,
    /// By how much that grant's validity is longer than the usual one.
    #[n(8)]
    pub(super) extra_seconds: u32,
    #[n(9)]
    past_grant: Units,
    #[n(10)]
    disputed: Units,
    /// Paying for it took the balance below its floor.
    #[n(11)]
    overdrew: bool,
    #[n(12)]
    pub(super) qos_class: Option<u32>,
    /// It was refused, or given its last grant, when it last asked.
    #[n(13)]
    pub(super) short: bool,
    /// It has no grant, and its client redirects or restricts the user meanwhile.
    #[n(14)]
    pub(super) redirected: bool,
    #[n(15)]
    pub(super) standing: Option<Standing>,
    /// What it had paid, and what was disputed, before it last joined or left a composite.
    #[n(16)]
    earlier: (Amount, Units),
}

/// Usage with its price, and what it counts towards the tariff's tiers.
struct Rated {
    usage: Usage,
    price: Price,
    counted: Units,
}

impl ServiceUse {
    pub(super) fn new(
        key: ServiceKey,
        choice: Choice,
        wallet: &mut Wallet,
        occasion: Occasion<'_>,
    ) -> Self {
        let discount =
            wallet.discount(&occasion.purpose(occasion.context.prices.service(choice.service)));
        let mut service = Self {
            key,
            meter: Meter::new(choice, discount, occasion.at),
            price: Price::default(),
            bonus: Amount::ZERO,
            written_off: Amount::ZERO,
            grant: Units::ZERO,
            unused: Units::ZERO,
            reservation: None,
            extra_seconds: 0,
            past_grant: Units::ZERO,
            disputed: Units::ZERO,
            overdrew: false,
            qos_class: None,
            short: false,
            redirected: false,
            standing: None,
            earlier: Default::default(),
        };
        service.prepare(wallet, occasion);
        service
    }

    /// Prices what follows by `choice`, and by the user's discount as it is now.
    pub(super) fn rerate(
        &mut self,
        choice: Choice,
        wallet: &mut Wallet,
        occasion: Occasion<'_>,
    ) -> Result<(), Refusal> {
        let prices = occasion.context.prices;
        let discount = wallet.discount(&occasion.purpose(prices.service(choice.service)));
        self.meter.switch(prices, choice, discount, occasion.at)?;
        self.prepare(wallet, occasion);
        Ok(())
    }

    /// Fixes the band and the tier for what follows. Gives a change of band, and the validity.
    pub(super) fn prepare(
        &mut self,
        wallet: &mut Wallet,
        occasion: Occasion<'_>,
    ) -> (Option<Time>, Duration) {
        let Context { prices, policy, .. } = occasion.context;
        let tariff = self.meter.tariff(prices);
        let in_cycle =
            tariff.cycle.map(|cycle| wallet.tier_position(&tariff.id, cycle, occasion.at));
        let own = self.reservation.as_ref().map(Reservation::counted).unwrap_or_default();
        let validity = if occasion.immediate { Duration::ZERO } else { policy.validity };
        self.meter.prepare(prices, occasion.at, validity, in_cycle.unwrap_or_default() - own)
    }

    pub(super) fn purpose<'a>(&self, occasion: Occasion<'a>) -> Purpose<'a> {
        occasion.purpose(self.meter.service(occasion.context.prices))
    }

    pub(super) fn unit(&self, prices: &PriceList) -> Unit {
        self.meter.tariff(prices).unit
    }

    pub(super) fn paid(&self) -> Amount {
        self.price.net - self.bonus - self.written_off
    }

    /// The same with what has been cut off.
    pub(super) fn paid_in_all(&self) -> Amount {
        self.paid() + self.earlier.0
    }

    /// What it has put into the organisation's accounts.
    pub(super) fn postings(&self) -> Books {
        let mut books =
            Books::covering(self.price.gross - self.price.net, self.bonus, self.written_off);
        books.revenue += self.paid();
        books
    }

    pub(super) fn reserved(&self) -> Amount {
        self.reservation.as_ref().map(|reservation| reservation.money).unwrap_or_default()
    }

    pub(super) fn holds_grant(&self) -> bool {
        self.reservation.is_some()
    }

    /// It has had neither a grant nor usage, so there is nothing to remember.
    pub(super) fn is_blank(&self) -> bool {
        (self.grant + self.meter.used() + self.past_grant + self.disputed + self.earlier.1)
            .is_zero()
            && !self.redirected
    }

    pub(super) fn release(&mut self, wallet: &mut Wallet) -> Option<Reservation> {
        self.extra_seconds = 0;
        self.reservation.take().inspect(|reservation| wallet.release(reservation))
    }

    /// Prices usage with the bundles that its grant held, or with all that serve if that costs
    /// no more. It can cost more when it moves a step into a dearer band.
    fn rate(
        &self,
        prices: &PriceList,
        units: Units,
        after_change: Units,
        bundled: [Units; 2],
    ) -> Option<Rated> {
        let rate = |bundled: Units| {
            let usage =
                Usage { units, bundled: bundled.min(units), after_change: Some(after_change) };
            self.meter.price_with(prices, usage).map(|(price, counted)| Rated {
                usage,
                price,
                counted,
            })
        };
        let [held, all] = bundled.map(|bundled| bundled.min(units));
        rate(all)
            .into_iter()
            .chain((held < all).then(|| rate(held)).flatten())
            .min_by_key(|rated| rated.price.net)
    }

    /// Ends the grant and charges its usage. Returns whether any of that is disputed.
    pub(super) fn report(
        &mut self,
        used: Quantities,
        after_change: Quantities,
        wallet: &mut Wallet,
        occasion: Occasion<'_>,
    ) -> bool {
        let (prices, purpose) = (occasion.context.prices, self.purpose(occasion));
        let tariff = self.meter.tariff(prices);
        let (used, measure) = (used.of(tariff.unit), Measure::Usage(tariff.unit));
        let (released, within_grant) = (self.release(wallet), used.min(self.unused));

        // What the grant held may have expired since, and then is not among what is free.
        let held = released.as_ref().map(|released| released.holds(measure)).unwrap_or_default();
        let bundled = [held, held.max(wallet.in_bundles(measure, &purpose))];
        let rate = |units| self.rate(prices, units, after_change.of(tariff.unit), bundled);
        let believed = if used > self.grant.max(tariff.quota).times(WILD_FACTOR) {
            within_grant
        } else {
            used
        };
        let Some(rated) = rate(believed).or_else(|| rate(within_grant)) else {
            self.disputed += used;
            return true;
        };
        let promised = (occasion.context.policy.overuse == Overuse::WriteOff)
            .then(|| rate(within_grant).map_or(self.price, |rated| rated.price));

        let due = rated.price.net - self.price.net;
        let drawn = wallet.draw(Measure::Money, Measure::count(due), &purpose, released.as_ref());
        let bonus = Measure::amount(drawn.into_iter().map(|(_, count)| count).sum());
        let affordable = promised
            .map(|promised| wallet.funds(&purpose).max(promised.net - self.price.net - bonus));
        let paid = (due - bonus).min(affordable.unwrap_or(due));
        wallet.pay(&purpose.service, paid);
        wallet.postings +=
            Books::covering(rated.price.gross - self.price.gross - due, bonus, due - bonus - paid);
        wallet.count_usage(&tariff.id, |counted| counted + rated.counted);
        self.meter.add(
            prices,
            rated.usage,
            wallet.draw(measure, rated.usage.bundled, &purpose, released.as_ref()),
        );

        let charged = rated.usage.units;
        self.price = rated.price;
        self.bonus += bonus;
        self.written_off += due - bonus - paid;
        self.past_grant += charged - self.unused;
        self.unused = self.unused - charged;
        self.disputed += used - charged;
        self.overdrew |= !paid.is_zero() && wallet.is_overdrawn(&purpose);
        used > charged
    }

    /// What a running total adds to the reports so far.
    pub(super) fn since_last_report(&self, total: Quantities, prices: &PriceList) -> Quantities {
        Quantities::only(
            self.unit(prices),
            total.of(self.unit(prices)) - self.meter.used() - self.disputed - self.earlier.1,
        )
    }

    /// Charges `units` as if they had been granted and then reported.
    pub(super) fn consume(
        &mut self,
        units: Units,
        wallet: &mut Wallet,
        occasion: Occasion<'_>,
    ) -> bool {
        (self.grant, self.unused) = (units, units);
        !self.report(
            Quantities::only(self.unit(occasion.context.prices), units),
            Quantities::default(),
            wallet,
            occasion,
        )
    }

    /// Undoes a debit of `units`: they go back to bundles that were drawn on, or else their price
    /// goes back to the balance.
    pub(super) fn refund(&mut self, units: Units, wallet: &mut Wallet, occasion: Occasion<'_>) {
        let (prices, purpose) = (occasion.context.prices, self.purpose(occasion));
        let restored = wallet.restore(Measure::Usage(self.unit(prices)), units, &purpose, false);
        let usage = Usage {
            units,
            bundled: restored.iter().map(|(_, units)| *units).sum(),
            after_change: None,
        };
        wallet.count_usage(&self.meter.tariff(prices).id, |counted| {
            counted - (units - usage.bundled)
        });
        self.prepare(wallet, occasion);
        self.price = self.meter.add(prices, usage, restored).unwrap_or_default();
        wallet.pay(&purpose.service, -self.price.net);
        wallet.postings +=
            -Books::covering(self.price.gross - self.price.net, Amount::ZERO, Amount::ZERO);
    }

    pub(super) fn lines(&self, prices: &PriceList) -> Vec<RecordLine> {
        let mut lines: Vec<_> = self
            .meter
            .explain(prices)
            .into_iter()
            .map(|line| RecordLine::new(line, self.key.rating_group))
            .collect();
        if let Some(last) = lines.last_mut() {
            (last.past_grant, last.disputed) = (self.past_grant, self.disputed);
            let (discount, service_type) =
                (self.price.gross - self.price.net, self.meter.service(prices).kind.clone());
            last.sources = Sources {
                bundled: self.meter.bundled(),
                bonus: self.bonus,
                discount,
                service_type,
            };
        }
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
        cover("paid with bonus money", self.bonus, false);
        cover("written off", self.written_off, true);
        lines
    }

    /// Its part of a charge record.
    pub(super) fn charges(&self, prices: &PriceList) -> Tab {
        Tab { lines: self.lines(prices), postings: self.postings(), overdrawn: self.overdrew }
    }

    pub(super) fn is_unused(&self) -> bool {
        self.meter.is_unused() && self.disputed.is_zero()
    }

    /// Gives up its charges so far, and goes on from nothing.
    pub(super) fn cut(&mut self, prices: &PriceList) -> Tab {
        let charges = if self.is_unused() { Tab::default() } else { self.charges(prices) };
        self.earlier = (self.paid_in_all(), self.earlier.1 + self.disputed);
        (self.price, self.bonus, self.written_off, self.past_grant, self.disputed, self.overdrew) =
            Default::default();
        self.meter.cut();
        charges
    }
}
