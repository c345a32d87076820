//! How services that ask together share short funds (rule 11).

use crate::balance::{Means, Source};
use crate::model::{Amount, Unit, Units};

/// What a service would take if it asked alone.
pub(super) struct Need {
    pub(super) source: Source,
    pub(super) unit: Unit,
    pub(super) means: Means,
    pub(super) units: Units,
    /// The units that it is taken to use in a second, if it can share an interval.
    pub(super) pace: Option<Units>,
}

impl Need {
    pub(super) fn has_source_of(&self, other: &Self) -> bool {
        (&self.source, self.means.purse) == (&other.source, other.means.purse)
    }
}

/// A service's part of the means, and that of the services after it.
#[derive(Clone, Copy, Default)]
pub(super) struct Share {
    pub(super) money: [Amount; 2],
    pub(super) bundled: [Units; 2],
    /// The seconds that it is for, if it shares an interval.
    pub(super) interval: Option<Units>,
}

/// Whether it is the list price that runs short first.
pub(super) fn goes_by_list(means: Means) -> bool {
    means.list < means.money
}

pub(super) fn most(means: Means) -> Amount {
    means.list.min(means.money)
}

impl Share {
    /// The means that leave the later services theirs.
    pub(super) fn of(self, means: Means) -> Means {
        let Self { money, bundled, .. } = self;
        let left = (most(means) - money[1]).max(money[0]).min(most(means));
        let bundled = (means.bundled - bundled[1]).max(bundled[0]).min(means.bundled);
        match goes_by_list(means) {
            true => Means { list: left, bundled, ..means },
            false => Means { money: left, bundled, ..means },
        }
    }
}

/// Each gets the least that it can use, in their order and as far as `supply` goes. The rest
/// raises the smallest shares first, none past its most.
fn split(mut supply: u64, wishes: &[[u64; 2]]) -> Vec<u64> {
    let mut bounds = Vec::new();
    let whole = supply;
    for &[least, most] in wishes {
        let fits = least.min(most) <= supply;
        bounds.push(if fits { [least.min(most), most] } else { [0, 0] });
        supply -= if fits { least.min(most) } else { 0 };
    }
    let at = |level: u64| bounds.iter().map(move |&[least, most]| level.clamp(least, most));
    let fits = |level: Units| at(level.0).fold(0, u64::saturating_add) <= whole;
    at(crate::rating::largest(Units(whole), fits).0).collect()
}

/// Calls `give` for each of `needs` with its share of the largest supply among those `alike`, and
/// the shares after it.
fn among(
    needs: &[Need],
    alike: impl Fn(&Need, &Need) -> bool,
    (supply, wishes): (impl Fn(&Need) -> u64, &[[u64; 2]]),
    mut give: impl FnMut(usize, [Units; 2]),
) {
    for (first, need) in needs.iter().enumerate() {
        let group: Vec<_> = (0..needs.len()).filter(|&other| alike(need, &needs[other])).collect();
        if group[0] == first {
            let most = group.iter().map(|&own| supply(&needs[own])).max().unwrap_or(0);
            let shares = split(most, &Vec::from_iter(group.iter().map(|&own| wishes[own])));
            for (place, &own) in group.iter().enumerate() {
                give(own, [shares[place], shares[place + 1..].iter().sum()].map(Units));
            }
        }
    }
}

/// `price` is given a need's place, its bundled units and a size. It gives the least money that
/// the need takes, and the money for that size.
pub(super) fn shares(
    needs: &[Need],
    mut price: impl FnMut(usize, Units, Units) -> [Amount; 2],
) -> Vec<Share> {
    let mut shares = vec![Share::default(); needs.len()];
    // Equal amounts are taken for the same bundles. If they are not, each only asks again sooner.
    let has_same_bundles = |own: &Need, other: &Need| {
        own.has_source_of(other)
            && (own.unit, own.means.bundled) == (other.unit, other.means.bundled)
    };
    let wishes: Vec<_> = needs.iter().map(|need| [1, need.units.0]).collect();
    among(needs, has_same_bundles, (|need| need.means.bundled.0, &wishes), |own, share| {
        shares[own].bundled = share
    });

    let money = |need: &Need| Units::of_amount(most(need.means)).0;
    let wish = |own: usize| {
        let [least, most] = price(own, shares[own].bundled[0], needs[own].units)
            .map(|price| Units::of_amount(price).0);
        if least > money(&needs[own]) {
            [0, 0]
        } else {
            [least, most.min(money(&needs[own])).max(least)]
        }
    };
    let wishes: Vec<_> = (0..needs.len()).map(wish).collect();
    among(needs, Need::has_source_of, (money, &wishes), |own, share| {
        shares[own].money = share.map(Units::as_amount)
    });
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_wishes_are_met_and_large_ones_share_the_rest() {
        assert_eq!(split(100, &[[1, 500], [1, 10], [1, 500]]), [45, 10, 45]);
        assert_eq!(split(100, &[[80, 500], [1, 500]]), [80, 20]);
        assert_eq!(split(10, &[[8, 50], [5, 50], [1, 50]]), [8, 0, 2]);
        assert_eq!(split(100, &[[1, 20], [1, 30]]), [20, 30]);
    }
}
