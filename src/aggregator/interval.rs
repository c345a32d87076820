//! TICA: services that share a balance get one interval, the longest that it pays for them all.

use super::service::ServiceUse;
use super::sharing::{Need, Share, most};
use super::shortfall::Shortfall;
use crate::balance::{Line, Source};
use crate::model::{Amount, Quantities, Time, Unit, Units};
use crate::rating::{PriceList, Traffic, Usage, largest};

/// What grants that were reclaimed leave for another session.
#[derive(Clone, Copy)]
pub(super) enum Spare<'a> {
    Nothing,
    /// It is not known how fast that one spends.
    Half,
    /// What it lacks for the same interval.
    For(&'a Shortfall),
}

/// A service that has its part in an interval.
struct Member {
    place: usize,
    pace: Units,
    /// The money for its first step or its entry.
    least: Amount,
}

/// Divides the shares of the `needs` that have a pace anew, so that they last equally long. Those
/// of the source `short` leave `spare`. `price` is as for [`shares`](super::sharing::shares).
pub(super) fn align(
    needs: &[Need],
    shares: &mut [Share],
    (short, spare): (&Source, Spare<'_>),
    mut price: impl FnMut(usize, Units, Units) -> [Amount; 2],
) {
    for (first, need) in needs.iter().enumerate() {
        let is_paced = |other: &Need| other.pace.is_some() && other.has_source_of(need);
        if is_paced(need) && !needs[..first].iter().any(is_paced) {
            let group: Vec<_> =
                (0..needs.len()).filter(|&own| needs[own].has_source_of(need)).collect();
            let spare = if need.source == *short { spare } else { Spare::Nothing };
            align_group(needs, shares, &group, spare, &mut price);
        }
    }
}

fn align_group(
    needs: &[Need],
    shares: &mut [Share],
    group: &[usize],
    spare: Spare<'_>,
    price: &mut impl FnMut(usize, Units, Units) -> [Amount; 2],
) {
    // What has no pace, is free or cannot start keeps the share that it has.
    let mut funds = group.iter().map(|&own| most(needs[own].means)).max().unwrap_or_default();
    let mut members = Vec::new();
    for &place in group {
        let [least, all] = price(place, shares[place].bundled[0], needs[place].units);
        match needs[place].pace {
            Some(pace) if !all.is_zero() && least <= shares[place].money[0] => {
                members.push(Member { place, pace, least });
            }
            _ => funds -= shares[place].money[0],
        }
    }
    if members.len() < 2 && !matches!(spare, Spare::For(_)) {
        return;
    }
    let bundled: Vec<_> = shares.iter().map(|share| share.bundled[0]).collect();
    let mut cost = |member: &Member, seconds: Units| {
        let need = &needs[member.place];
        let units = member.pace.times(seconds.0).min(need.units);
        price(member.place, bundled[member.place], units)[1].min(most(need.means)).max(member.least)
    };
    let left_by = |spare: Spare<'_>, seconds: Units| match spare {
        Spare::Nothing => Amount::ZERO,
        Spare::Half => funds.share(1, 2),
        Spare::For(shortfall) => shortfall.at(seconds),
    };
    let times = members.iter().map(|own| &needs[own.place]).filter(|own| own.unit == Unit::Second);
    let longest = times.map(|own| own.units).max().unwrap_or(Unit::Second.most_granted());
    // Funds that are too small for two sessions stay with the one that has them.
    let found = [spare, Spare::Nothing].into_iter().find_map(|spare| {
        let seconds = largest(longest, |seconds| {
            let own: Amount = members.iter().map(|member| cost(member, seconds)).sum();
            own + left_by(spare, seconds) <= funds
        });
        (!seconds.is_zero()).then(|| (seconds, left_by(spare, seconds)))
    });
    let Some((seconds, mut later)) = found else { return };
    for member in &members {
        shares[member.place].money[0] = cost(member, seconds);
        shares[member.place].interval = Some(seconds);
    }
    for &place in group.iter().rev() {
        shares[place].money[1] = later;
        later += shares[place].money[0];
    }
}

impl ServiceUse {
    /// The units that it is taken to use in a second, if it has TICA and leaves the size to us.
    pub(super) fn pace(&self, asked: Quantities, prices: &PriceList) -> Option<Units> {
        let tariff = self.meter.tariff(prices);
        tariff.pace(self.grant.traffic).filter(|_| asked.of(tariff.unit).is_zero())
    }

    /// What its hold lacks for `units`. It is negative if that has more.
    pub(super) fn lacks(&self, units: Units, lines: &[Line], prices: &PriceList) -> Amount {
        let tariff = self.meter.tariff(prices);
        let usage = Usage { units: units.min(tariff.max_grant), ..Usage::default() };
        let price = self.meter.cost_of(prices, usage).map_or(Amount::MAX, |cost| cost.net);
        let entry = if self.grant.size.is_zero() { tariff.minbalance } else { Amount::ZERO };
        price.max(entry) - lines[self.line].held().net
    }

    /// Notes the interval that a report ends, if its tariff predicts from that. A client that
    /// counts no seconds has used its grant until `now`.
    pub(super) fn note_traffic(&mut self, used: Quantities, now: Time, prices: &PriceList) {
        let Some(prediction) = self.meter.tariff(prices).prediction else { return };
        let passed = Units(now.since(self.grant.given).as_secs());
        let seconds = if used.seconds.is_zero() { passed } else { used.seconds };
        let latest = Traffic { octets: used.octets, seconds };
        self.grant.traffic = Some(prediction.after(self.grant.traffic, latest));
    }
}
