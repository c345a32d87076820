//! One service of a session: its grant, its reservation and what it has cost.

use minicbor::{Decode, Encode};

use super::Context;
use super::record::{Record, RecordLine};
use crate::balance::{Books, Overuse, Wallet};
use crate::model::{Amount, Quantities, ServiceKey, Unit, Units};
use crate::rating::{Meter, PriceList, largest};

/// A report is a client's fault if it is this many times both its grant and the tariff's quota.
const WILD_FACTOR: u64 = 100;

#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct ServiceUse {
    #[n(0)]
    pub(super) key: ServiceKey,
    #[n(1)]
    meter: Meter,
    /// The price of all its usage, part of which may be written off.
    #[n(2)]
    price: Amount,
    #[n(3)]
    written_off: Amount,
    /// The size of its latest grant; zero until it has had one.
    #[n(4)]
    grant: Units,
    /// The part of that grant which has not been reported.
    #[n(5)]
    unused: Units,
    /// What is set aside for the grant. `None` if it holds none; a free grant holds zero.
    #[n(6)]
    reservation: Option<Amount>,
    #[n(7)]
    past_grant: Units,
    #[n(8)]
    disputed: Units,
    /// Paying for it took the balance below its floor.
    #[n(9)]
    overdrew: bool,
}

impl ServiceUse {
    pub(super) fn new(key: ServiceKey, meter: Meter) -> Self {
        Self {
            key,
            meter,
            price: Amount::ZERO,
            written_off: Amount::ZERO,
            grant: Units::ZERO,
            unused: Units::ZERO,
            reservation: None,
            past_grant: Units::ZERO,
            disputed: Units::ZERO,
            overdrew: false,
        }
    }

    pub(super) fn unit(&self, prices: &PriceList) -> Unit {
        self.meter.tariff(prices).unit
    }

    pub(super) fn paid(&self) -> Amount {
        self.price - self.written_off
    }

    /// What it has put into the organisation's accounts.
    pub(super) fn postings(&self) -> Books {
        Books { revenue: self.price, write_offs: -self.written_off, ..Books::default() }
    }

    pub(super) fn reserved(&self) -> Amount {
        self.reservation.unwrap_or_default()
    }

    pub(super) fn holds_grant(&self) -> bool {
        self.reservation.is_some()
    }

    /// It has had neither a grant nor usage, so there is nothing to remember.
    pub(super) fn is_blank(&self) -> bool {
        (self.grant + self.past_grant + self.disputed).is_zero()
    }

    pub(super) fn release(&mut self, wallet: &mut Wallet) {
        wallet.release(self.reservation.take().unwrap_or_default());
    }

    /// Charges reported usage. Returns whether any of it is disputed.
    pub(super) fn report(
        &mut self,
        used: Quantities,
        wallet: &mut Wallet,
        context: Context<'_>,
    ) -> bool {
        let (prices, tariff) = (context.prices, self.meter.tariff(context.prices));
        let used = used.of(tariff.unit);
        let within_grant = used.min(self.unused);
        let mut affordable = Amount::MAX;
        if context.policy.overuse == Overuse::WriteOff {
            let promised = self.meter.price_with(prices, within_grant).unwrap_or(self.price);
            affordable = wallet.funds().max(promised - self.price);
        }

        let believed = if used > self.grant.max(tariff.quota).times(WILD_FACTOR) {
            within_grant
        } else {
            used
        };
        let (charged, price) = [believed, within_grant]
            .into_iter()
            .find_map(|units| Some((units, self.meter.add(prices, units)?)))
            .unwrap_or((Units::ZERO, self.price));
        let due = price - self.price;
        let paid = due.min(affordable);
        wallet.pay(paid);
        wallet.write_off(due - paid);

        self.price = price;
        self.written_off += due - paid;
        self.past_grant += charged - self.unused;
        self.unused = self.unused - charged;
        self.disputed += used - charged;
        self.overdrew |= !paid.is_zero() && wallet.is_overdrawn();
        used > charged
    }

    /// What granting `more` would add to the reservation.
    fn cost(&self, prices: &PriceList, more: Units) -> Option<Amount> {
        let held = if self.holds_grant() { self.unused } else { Units::ZERO };
        Some(self.meter.price_with(prices, held + more)? - self.price - self.reserved())
    }

    fn fits(&self, prices: &PriceList, more: Units, budget: Amount) -> bool {
        self.cost(prices, more).is_some_and(|cost| cost <= budget)
    }

    /// The size of a grant before the funds cut it.
    fn wanted(&self, prices: &PriceList, asked: Quantities) -> Units {
        let tariff = self.meter.tariff(prices);
        let named = asked.of(tariff.unit);
        if !named.is_zero() {
            return named.min(tariff.max_grant);
        }
        let most = tariff.unit.most_granted();
        if tariff.minbalance.is_zero() || self.fits(prices, most, Amount::ZERO) {
            return tariff.quota;
        }
        // A minbalance too small for the fees and one step still buys that step.
        let budget = tariff.minbalance.max(self.cost(prices, Units::ONE).unwrap_or_default());
        largest(most, |more| self.fits(prices, more, budget))
    }

    /// Whether the service may start with a grant of `units`.
    fn may_enter(&self, prices: &PriceList, units: Units, wallet: &Wallet) -> bool {
        wallet.funds() >= self.meter.tariff(prices).minbalance
            || self.fits(prices, units, Amount::ZERO)
    }

    /// Grants what was asked, or as much of it as the funds cover. `None` if that is nothing.
    pub(super) fn grant(
        &mut self,
        asked: Quantities,
        wallet: &mut Wallet,
        prices: &PriceList,
    ) -> Option<Units> {
        let wanted = self.wanted(prices, asked);
        if self.grant.is_zero() && !self.may_enter(prices, wanted, wallet) {
            return None;
        }
        let units = largest(wanted, |more| self.fits(prices, more, wallet.funds()));
        self.hold(units, wallet, prices).then_some(units)
    }

    /// Grants exactly `units`, or nothing.
    pub(super) fn grant_whole(
        &mut self,
        units: Units,
        wallet: &mut Wallet,
        prices: &PriceList,
    ) -> bool {
        self.may_enter(prices, units, wallet)
            && self.fits(prices, units, wallet.funds())
            && self.hold(units, wallet, prices)
    }

    fn hold(&mut self, units: Units, wallet: &mut Wallet, prices: &PriceList) -> bool {
        let Some(cost) = self.cost(prices, units).filter(|_| !units.is_zero()) else {
            return false;
        };
        wallet.reserve(cost);
        // A request that names a service twice gets two grants, which count as one.
        self.unused = if self.holds_grant() { self.unused + units } else { units };
        self.grant = self.unused;
        self.reservation = Some(self.reserved() + cost);
        true
    }

    /// Whether the funds cover anything after the grant that it holds.
    pub(super) fn can_go_on(&self, wallet: &Wallet, prices: &PriceList) -> bool {
        self.fits(prices, Units::ONE, wallet.funds())
    }

    /// Prices `units` without touching any money. `None` if that is beyond the limits.
    pub(super) fn quote(&mut self, units: Units, prices: &PriceList) -> Option<Amount> {
        self.price = self.meter.add(prices, units)?;
        Some(self.price)
    }

    /// Adds its lines to a charge record.
    pub(super) fn explain(&self, record: &mut Record, prices: &PriceList) {
        let mut lines: Vec<_> = (self.meter.explain(prices).into_iter())
            .map(|line| RecordLine::new(line, self.key.rating_group))
            .collect();
        if let Some(last) = lines.last_mut() {
            last.past_grant = self.past_grant;
            last.disputed = self.disputed;
            if !self.written_off.is_zero() {
                last.rated.add("written off", -self.written_off);
            }
        }
        record.lines.append(&mut lines);
        record.amount += self.paid();
        record.overdrawn |= self.overdrew;
        record.postings += self.postings();
    }
}
