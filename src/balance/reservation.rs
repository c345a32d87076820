//! Setting money and bundles aside for a grant, and drawing on bundles.

use std::cmp::Reverse;

use minicbor::{Decode, Encode};

use super::{Bundle, Measure, Purpose, ServiceName, Wallet};
use crate::model::{Amount, Time, Unit, Units};

/// What a grant needs.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Claim {
    pub(crate) money: Amount,
    pub(crate) bonus: Amount,
    pub(crate) bundled: Units,
    /// What it counts towards the tiers of its tariff.
    pub(crate) counted: Units,
}

/// What is set aside for one grant.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Reservation {
    #[n(0)]
    pub(crate) money: Amount,
    #[n(1)]
    service: ServiceName,
    #[n(2)]
    shares: Vec<Share>,
    #[n(3)]
    tier: Option<(String, Units)>,
}

/// A part of one bundle.
#[derive(Debug, Clone, Copy, Encode, Decode)]
struct Share {
    /// It is the sponsor's, not the user's.
    #[n(0)]
    sponsored: bool,
    #[n(1)]
    bundle: u64,
    #[n(2)]
    measure: Measure,
    #[n(3)]
    units: Units,
}

impl Reservation {
    pub(crate) fn holds(&self, measure: Measure) -> Units {
        self.shares.iter().filter(|share| share.measure == measure).map(|share| share.units).sum()
    }

    /// What it has claimed towards its tariff's tiers.
    pub(crate) fn counted(&self) -> Units {
        self.tier.as_ref().map(|(_, units)| *units).unwrap_or_default()
    }

    /// All that it holds of the user's bundles, or of the sponsor's.
    pub(crate) fn holds_of(&self, sponsor: bool) -> u128 {
        self.shares
            .iter()
            .filter(|share| share.sponsored == sponsor)
            .map(|share| u128::from(share.units.0))
            .sum()
    }
}

impl Wallet {
    fn bundle(&mut self, share: Share) -> Option<&mut Bundle> {
        let owner = if share.sponsored { self.sponsor.as_mut()? } else { &mut self.user };
        owner.account.bundles.iter_mut().find(|bundle| bundle.number == share.bundle)
    }

    /// Spreads `wanted` over the bundles that serve, in their order, each up to its `room`.
    fn spread(
        &self,
        measure: Measure,
        purpose: &Purpose<'_>,
        mut wanted: Units,
        room: fn(&Bundle) -> Units,
    ) -> Vec<Share> {
        let own = self
            .user
            .account
            .bundles
            .iter()
            .filter(|_| !self.spares_user)
            .map(|bundle| (false, bundle));
        let sponsored = self
            .sponsor
            .iter()
            .flat_map(|sponsor| &sponsor.account.bundles)
            .map(|bundle| (true, bundle));
        let mut serving: Vec<_> = own
            .chain(sponsored)
            .filter(|(_, bundle)| bundle.serves(measure, purpose, self.now))
            .collect();
        serving.sort_by_key(|(_, bundle)| {
            (Reverse(bundle.cover.priority), bundle.expires.unwrap_or(Time::MAX))
        });
        let share = |(sponsored, bundle): (bool, &Bundle)| {
            let units = wanted.min(room(bundle));
            wanted = wanted - units;
            Share { sponsored, bundle: bundle.number, measure, units }
        };
        serving.into_iter().map(share).filter(|share| !share.units.is_zero()).collect()
    }

    /// What bundles have free for a purpose.
    pub(crate) fn in_bundles(&self, measure: Measure, purpose: &Purpose<'_>) -> Units {
        self.spread(measure, purpose, Units(u64::MAX), Bundle::free)
            .iter()
            .map(|share| share.units)
            .sum()
    }

    pub(crate) fn reserve(
        &mut self,
        claim: Claim,
        unit: Unit,
        tariff: &str,
        purpose: &Purpose<'_>,
    ) -> Reservation {
        let mut shares = self.spread(Measure::Usage(unit), purpose, claim.bundled, Bundle::free);
        shares.extend(self.spread(
            Measure::Money,
            purpose,
            Measure::count(claim.bonus),
            Bundle::free,
        ));
        let tier = (!claim.counted.is_zero()).then(|| (tariff.to_owned(), claim.counted));
        let reservation =
            Reservation { money: claim.money, service: purpose.service.clone(), shares, tier };
        self.change_holds(&reservation, reservation.money, |held, units| held + units);
        reservation
    }

    /// Changes a plain reservation from `held` to `wanted`, or as near as the funds allow.
    pub(crate) fn hold(&mut self, held: Amount, wanted: Amount) -> Amount {
        let new = wanted.min(self.payer().available() + held).at_least_zero();
        self.payer_mut().reserved += new - held;
        new
    }

    pub(crate) fn release(&mut self, reservation: &Reservation) {
        self.change_holds(reservation, -reservation.money, |held, units| held - units);
    }

    fn change_holds(
        &mut self,
        reservation: &Reservation,
        money: Amount,
        change: fn(Units, Units) -> Units,
    ) {
        self.payer_mut().reserved += money;
        if !self.spares_user {
            self.user.account.spending.hold(&reservation.service, money);
        }
        if let Some((tariff, units)) = &reservation.tier {
            self.user.account.spending.count(tariff, |_, held| *held = change(*held, *units));
        }
        for &share in &reservation.shares {
            if let Some(bundle) = self.bundle(share) {
                bundle.held = change(bundle.held, share.units);
            }
        }
    }

    /// Takes up to `wanted` from bundles, and says how much from which. What `released` held
    /// comes first, and counts even if its bundle has expired since.
    pub(crate) fn draw(
        &mut self,
        measure: Measure,
        mut wanted: Units,
        purpose: &Purpose<'_>,
        released: Option<&Reservation>,
    ) -> Vec<(String, Units)> {
        let mut drawn = Vec::new();
        let mut take = |wallet: &mut Self, share: Share, wanted: &mut Units| {
            if let Some(bundle) =
                wallet.bundle(share).filter(|_| share.measure == measure && !wanted.is_zero())
            {
                let units = share.units.min(*wanted).min(bundle.free());
                (bundle.left, *wanted) = (bundle.left - units, *wanted - units);
                drawn.push((bundle.name.clone(), units));
            }
        };
        for &share in released.iter().flat_map(|released| &released.shares) {
            take(self, share, &mut wanted);
        }
        for share in self.spread(measure, purpose, wanted, Bundle::free) {
            take(self, share, &mut wanted);
        }
        drawn
    }

    /// Puts refunded units back, as far as bundles that serve have been drawn on. One that is
    /// used up takes them only if they are `known` to have come from a bundle.
    pub(crate) fn restore(
        &mut self,
        measure: Measure,
        units: Units,
        purpose: &Purpose<'_>,
        known: bool,
    ) -> Vec<(String, Units)> {
        let room: fn(&Bundle) -> Units = match known {
            true => |bundle| bundle.size - bundle.left,
            false => {
                |bundle| if bundle.left.is_zero() { Units::ZERO } else { bundle.size - bundle.left }
            }
        };
        let shares = self.spread(measure, purpose, units, room);
        let restore = |share: Share| {
            let bundle = self.bundle(share)?;
            bundle.left += share.units;
            Some((bundle.name.clone(), share.units))
        };
        shares.into_iter().filter_map(restore).collect()
    }
}
