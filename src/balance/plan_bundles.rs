//! The bundles that a plan brings to an account, and taking bundles back.

use super::{Account, Bundle, BundleOffer, Fraction, Offers, Period, Plan, Sale};
use crate::model::{Time, Units, Zone};

impl Account {
    /// Gives it a plan's bundles for a period, and says their numbers and sizes.
    pub(crate) fn add_bundles_of(
        &mut self,
        (plan, offers): (&Plan, &Offers),
        period: &Period,
        zone: &Zone,
        now: Time,
    ) -> Vec<(u64, Units)> {
        let mut added = Vec::new();
        for offer in plan.bundles.iter().map(|&bundle| &offers.bundles[bundle]) {
            let (more, lasts) = (i64::from(offer.rollover.unwrap_or(0)), offer.validity);
            let expires = match lasts.filter(|_| more == 0) {
                Some(validity) => zone.after(period.start, validity, 1),
                None => zone.after(period.anchor, plan.period, period.count + more),
            };
            let size =
                if offer.is_unlimited() { offer.size } else { period.part.of_units(offer.size) };
            added.push((self.add_bundle(offer, (size, Some(expires)), now).number, size));
        }
        added
    }

    /// Takes back the same part of each of a period's `bundles`: `most`, or as much as all of them
    /// have left. Gives that part. Unlimited ones expire.
    pub(crate) fn take_back_bundles(
        &mut self,
        bundles: &[(u64, Units)],
        most: Fraction,
        now: Time,
    ) -> Fraction {
        let given =
            |number| bundles.iter().filter(|own| own.0 == number).map(|own| own.1).sum::<Units>();
        let mut own: Vec<_> = (self.bundles.iter_mut())
            .map(|bundle| (given(bundle.number), bundle))
            .filter(|(size, bundle)| !size.is_zero() && !bundle.has_expired(now))
            .collect();
        let counted = own.iter().filter(|(_, bundle)| !bundle.is_unlimited());
        let part = counted
            .map(|(size, bundle)| Fraction(bundle.free().0, size.0))
            .fold(most, Fraction::min);
        for (size, bundle) in &mut own {
            // Grants that are open keep what they hold of it, but nothing that they leave is used again.
            if bundle.is_unlimited() {
                bundle.expires = Some(now);
                continue;
            }
            let kept = Fraction(part.1 - part.0, part.1).of_units(*size);
            let taken = bundle.free().min(*size - kept);
            (bundle.size, bundle.left, bundle.told) =
                (bundle.size - taken, bundle.left - taken, 100);
        }
        part
    }

    /// Takes back what is left of the sale of the bundle with this number, and says which part of
    /// the sale that was. What open grants hold stays sold.
    pub(crate) fn take_back_sale(&mut self, number: u64, now: Time) -> Option<(Sale, Fraction)> {
        let bundle = self.bundles.iter_mut().find(|own| own.number == number)?;
        let sale = bundle.sale.take()?;
        let part = match bundle.is_unlimited() && !(bundle.drawn() + bundle.held).is_zero() {
            true => Fraction::after(now, (sale.time, bundle.expires.unwrap_or(now))),
            false => Fraction(bundle.left.min(sale.size).0, sale.size.0),
        };
        if (bundle.size > sale.size || !bundle.held.is_zero()) && !bundle.is_unlimited() {
            let taken = bundle.free().min(sale.size);
            (bundle.size, bundle.left) = (bundle.size - taken, bundle.left - taken);
            return Some((sale, Fraction(taken.0, sale.size.0)));
        }
        (bundle.expires, bundle.told) = (Some(bundle.expires.unwrap_or(now).min(now)), 100);
        Some((sale, part))
    }

    /// Gives it what is `left` of a bundle from elsewhere, in place of one that its plan has just brought.
    pub(crate) fn carry_over(
        &mut self,
        offer: &BundleOffer,
        (left, expires): (Units, Option<Time>),
        of_plan: &[(u64, Units)],
        (zone, now): (&Zone, Time),
    ) {
        let is_same = |own: &mut Bundle| {
            own.name == offer.id && of_plan.iter().any(|(number, _)| *number == own.number)
        };
        let replaced = self.bundles.extract_if(.., is_same).next();
        let usual = replaced
            .and_then(|own| own.expires)
            .or(offer.validity.map(|own| zone.after(now, own, 1)));
        self.add_bundle(offer, (left, expires.or(usual)), now);
    }
}
