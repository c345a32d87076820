//! The rules that hold for every kind of funding source.

use std::sync::LazyLock;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;

use super::testing::{self, all_books, give, id, set_discount, sources, spent, vu};
use super::*;
use crate::model::{Amount, Cost, Cycle, Serial, Time, Unit, Units, Zone, seeded};

static ZONE: LazyLock<Zone> = LazyLock::new(Zone::default);

fn funds(source: &Source, overuse: Overuse) -> Funds<'static> {
    let now = Time::from_seconds(1_800_000_000);
    testing::funds(Accounts::new(&ZONE, "a.example", overuse, now), source)
}

/// Lines of the usual source, on the terms that it gives now.
fn open(funds: &mut Funds<'_>, count: usize) -> Vec<Line> {
    let (service, mut lines) = (ServiceName { id: "voice".into(), kind: None }, Vec::new());
    let purpose = Purpose { unit: Unit::Second, ..Purpose::money(service, Scope::Session) };
    for _ in 0..count {
        let (id, now) =
            (funds.open(&mut lines, funds.usual.clone(), purpose.clone()), funds.accounts.now);
        funds.fix_terms(&mut lines, id, Some(("voice", Cycle::Month)), now).unwrap();
    }
    lines
}

/// Seconds at 1 each, of which bundles cover the first.
fn seconds(used: u64, bundled: u64) -> Cost {
    let (list, gross, counted) = (vu(used), vu(used - bundled), Units(used - bundled));
    Cost { used: Units(used), bundled: Units(bundled), counted, list, gross, net: gross }
}

fn means(funds: &Funds<'_>, lines: &[Line], id: usize) -> Means {
    funds.means(lines, id).unwrap().unwrap()
}

#[test]
fn rule_5_a_monthly_limit_counts_what_other_lines_hold_and_have_paid() {
    for source in &sources()[..3] {
        let mut funds = funds(source, Overuse::Charge);
        funds.accounts.get_mut(source.subscriber()).profile.monthly_limit = Some(vu(45));
        let mut lines = open(&mut funds, 3);
        funds.hold(&mut lines, 0, seconds(20, 0), Amount::default);
        funds.charge(&mut lines, 1, seconds(15, 0));
        assert_eq!([0, 2].map(|id| means(&funds, &lines, id).money), [vu(45 - 15), vu(45 - 35)]);
    }
}

#[test]
fn rule_9_usage_past_the_hold_is_charged_or_written_off() {
    // In the order of `sources`. A sponsor is never overdrawn, and a partner's home decides.
    for (overuse, paid) in [
        (Overuse::Charge, [130, 130, 100, 130, 130]),
        (Overuse::WriteOff, [100, 100, 100, 100, 130]),
    ] {
        for (source, paid) in sources().iter().zip(paid) {
            let mut funds = funds(source, overuse);
            let mut lines = open(&mut funds, 1);
            funds.hold(&mut lines, 0, seconds(60, 0), Amount::default);
            let charged = funds.charge(&mut lines, 0, seconds(130, 0));
            assert_eq!(
                (spent(&funds, source), charged.written_off, charged.overdrew, lines[0].reserved()),
                (vu(paid), vu(130 - paid), paid > 100, Amount::ZERO),
                "{source:?}, {overuse:?}"
            );
        }
    }
}

#[test]
fn rule_9_a_write_off_leaves_other_holds_their_money() {
    for source in &sources()[..4] {
        let mut funds = funds(source, Overuse::WriteOff);
        let mut lines = open(&mut funds, 2);
        funds.hold(&mut lines, 0, seconds(30, 0), Amount::default);
        funds.hold(&mut lines, 1, seconds(50, 0), Amount::default);
        assert_eq!(funds.charge(&mut lines, 0, seconds(90, 0)).balance, vu(100 - 50), "{source:?}");
        assert_eq!(funds.charge(&mut lines, 1, seconds(50, 0)).balance, vu(50), "{source:?}");
    }
}

#[test]
fn rule_10_a_hold_is_paid_by_its_bundles_and_its_payer_whatever_has_changed() {
    for source in &sources()[..3] {
        let mut funds = funds(source, Overuse::Charge);
        let expires = funds.accounts.now + Duration::from_secs(5);
        give(&mut funds, Measure::Usage(Unit::Second), Units(20), Some(expires));
        give(&mut funds, Measure::Money, Units::of_amount(vu(15)), Some(expires));
        let mut lines = open(&mut funds, 2);
        funds.hold(&mut lines, 0, seconds(50, 20), Amount::default);

        (funds.accounts.now, funds.usual) = (expires, Source::own(&id("roamer")));
        funds.accounts.get_mut(source.subscriber()).drop_expired_bundles(expires);
        assert_eq!(means(&funds, &lines, 1).bundled, Units::ZERO);
        let paid = funds.charge(&mut lines, 0, seconds(50, 20));
        assert_eq!(paid.bundles, [("gift".into(), Units(20))]);
        assert_eq!((paid.bonus, spent(&funds, source)), (vu(15), vu(50 - 20 - 15)));
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    /// Each step is a line, the seconds that it reports of its hold, and those that it asks for.
    #[test]
    fn rule_5_holds_never_pass_the_means(steps in vec((0..4_usize, 0..30_u64, 0..70_u64), 1..25)) {
        for source in &sources() {
            let mut funds = funds(source, Overuse::Charge);
            let (mut lines, mut used) = (open(&mut funds, 4), 0);
            for &(id, report, asked) in &steps {
                let report = report.min(lines[id].held().used.0);
                funds.charge(&mut lines, id, seconds(report, 0));
                funds.release(&mut lines, id);
                used += report;
                let held: u64 = lines.iter().map(|line| line.held().used.0).sum();
                let fits = means(&funds, &lines, id).cover(seconds(asked, 0));
                prop_assert_eq!(fits, used + held + asked <= 100, "{:?}", source);
                if fits {
                    funds.hold(&mut lines, id, seconds(asked, 0), Amount::default);
                }
            }
            (0..4).for_each(|id| funds.release(&mut lines, id));
            prop_assert_eq!(spent(&funds, source), vu(used));
            prop_assert!(all_books(&funds).0.iter().all(|(.., held)| held.is_zero()));
        }
    }

    #[test]
    fn rule_19_refunds_in_any_parts_never_pass_a_charge_and_together_undo_it(
        parts in vec(1..40_u64, 1..8),
        (bundle, bonus, discount) in (0..60_u64, 0..50_000_000_u64, 0..=100_u8),
        price in 0..3_000_000_i128,
        overuse in prop::sample::select(vec![Overuse::Charge, Overuse::WriteOff]),
    ) {
        let (used, price) = (parts.iter().sum(), |units: u64| Amount::from_millionths(price * i128::from(units) / 7 * 3).unwrap());
        for source in &sources() {
            let mut funds = funds(source, overuse);
            give(&mut funds, Measure::Usage(Unit::Second), Units(bundle), None);
            give(&mut funds, Measure::Money, Units(bonus), None);
            set_discount(&mut funds, discount);
            let (mut lines, before) = (open(&mut funds, 1), all_books(&funds));
            let bundled = means(&funds, &lines, 0).bundled.0.min(used);
            let (list, gross) = (price(used), price(used - bundled));
            let cost = Cost { list, gross, net: lines[0].discount.off(gross), ..seconds(used, bundled) };
            funds.charge(&mut lines, 0, cost);
            let mut charge = Charge::take(&mut lines[0], Serial::default(), None).unwrap();
            let (all, mut left) = (charge.postings.clone(), charge.postings.clone());
            prop_assert_eq!(all.sum(Book::is_money), Amount::ZERO, "rule 2");

            for &part in &parts {
                let price = charge.price_of(Units(part), |_, _| None);
                let undone = funds.reverse(&mut charge, price);
                prop_assert_eq!(undone.sum(Book::is_money), Amount::ZERO, "rule 2");
                prop_assert!(undone.of(Book::Balance) >= Amount::ZERO, "{:?}", undone);
                left.extend(&undone);
                for Posting { book, amount, .. } in left.iter() {
                    let whole = all.of(*book);
                    let within = whole.min(Amount::ZERO)..=whole.max(Amount::ZERO);
                    prop_assert!(within.contains(amount), "{:?} is left of {:?}", left, all);
                }
            }
            prop_assert!(funds.reverse(&mut charge, seconds(1, 0)).is_empty());
            prop_assert_eq!(all_books(&funds), before, "{:?}", source);
        }
    }
}
