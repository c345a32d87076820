//! Resellers, firms and plans over months. The clock starts at 10:00 on 10 March 2027.

use super::realms::*;
use super::*;
use crate::balance::{Suspension, SuspensionKind};

const PLANS: &str = "
[[bundle]]\nid = 'hundred'\nseconds = 100
[[plan]]\nid = 'small'\nfee = '30'\nprorate = true\nbundles = ['hundred']
[[plan]]\nid = 'large'\nfee = '60'\nprorate = true
[[plan]]\nid = 'office'\nfee = '62'\npostpaid = true\nrenews = 'calendar'\nprorate = true\nsetup_fee = '10'
new_fee = { fee = '93', from = 2027-05-01 }\n";

/// A second costs 1 on the plan `office`, and otherwise 2.
const OFFICE_VOICE: &str = "
[[service]]\nid = 'voice'\nmatch = { rating_group = 1 }\ntariff = 'voice'
tariffs = [{ match = { plan = 'office' }, tariff = 'office' }]
[[tariff]]\nid = 'voice'\nunit = 'second'\nrate = { price = '2', per = 1 }
[[tariff]]\nid = 'office'\nunit = 'second'\nrate = { price = '1', per = 1 }\n";

/// The reseller pays 0.5 a second, and 1 a message.
const NORTH: &str = "
[[tariff]]\nid = 'trade'\nunit = 'second'\nrate = { price = '0.5', per = 1 }
[[tariff]]\nid = 'trade-sms'\nunit = 'event'\nrate = { price = '1' }
[[reseller]]\nid = 'north'\naccount = 'north'\nwholesale = { voice = 'trade', texts = 'trade-sms' }\n";

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

impl Realms {
    fn set(&mut self, name: &str, change: impl FnOnce(&mut Profile)) {
        let mut profile = self.account(name).profile;
        change(&mut profile);
        self.home().put_account(id(name), profile);
    }

    fn resell(&mut self, name: &str) {
        self.set(name, |own| own.reseller = Some("north".into()));
    }

    fn plan(&mut self, name: &str, change: PlanChange) -> Result<()> {
        self.home().try_run(commands::change_plan(id(name), change, false)).map(drop)
    }

    fn speak(&mut self, name: &str, seconds: u64) {
        let call = self.call(name, HOME);
        self.talk(call, seconds);
    }

    #[track_caller]
    fn assert_balances<const N: usize>(&mut self, expected: [(&str, i64); N]) {
        assert_eq!(
            expected.map(|(name, _)| (name, self.balance(name))),
            expected.map(|(name, own)| (name, vu(own)))
        );
    }

    /// Until the timers have done what is then due.
    fn sleep(&mut self, seconds: u64) {
        self.wait(seconds - 1);
        self.wait(1);
        let soon = self.worlds[HOME].now + Duration::from_millis(300);
        self.home().ledger.tick(soon).unwrap();
    }
}

fn now(plan: &str) -> PlanChange {
    PlanChange::Now(Some(plan.into()))
}

#[test]
fn a_reseller_a_firm_with_three_lines_and_a_prepaid_subscriber_over_three_months() {
    let mut ocs = Realms::start(&[OFFICE_VOICE, SMS, PLANS, NORTH]);
    for (name, balance) in [("north", 200), ("firm", 0), ("eve", 200)] {
        ocs.subscriber(name, balance);
    }
    ocs.set("firm", |own| {
        (own.credit_limit, own.shared_monthly_limit, own.shared_terms) =
            (vu(300), Some(vu(100)), Some(true));
    });
    ["ada", "bob", "cyrus"].into_iter().for_each(|line| ocs.set_payer(line, Some("firm")));
    ["firm", "eve"].into_iter().for_each(|name| ocs.resell(name));

    // 22 March, midnight. Ten of 31 days are left: 20 of the fee of 62, and 10 to set it up.
    ocs.sleep(11 * DAY + 14 * HOUR);
    ocs.plan("firm", now("office")).unwrap();
    ocs.speak("ada", 40);
    ocs.speak("bob", 40);
    let mut last = ocs.call("cyrus", HOME);
    assert_eq!(ocs.initial(&mut last, 40), 100 - 80);
    ocs.terminate(&mut last, 20);
    ocs.speak("eve", 10);
    ocs.assert_balances([("firm", -30 - 100), ("eve", 200 - 10 * 2), ("north", 200 - 110 / 2)]);

    // 1 April. The whole fee is due, and the limit starts anew. Eve's bundle covers only her side.
    ocs.sleep(10 * DAY);
    ocs.plan("eve", now("small")).unwrap();
    ocs.speak("eve", 20);
    ocs.set_discount("firm", "all", 20);
    ocs.speak("ada", 50);
    let debit = ocs.debit("bob", HOME, 5);
    ocs.assert_balances([
        ("firm", -130 - 62 - 40 - 20),
        ("eve", 180 - 30),
        ("north", 145 - 10 - 25 - 5),
    ]);
    assert_eq!(ocs.refund("bob", HOME, debit, 2), None);
    ocs.assert_balances([("firm", -252 + 8), ("north", 105 + 2)]);

    // 11 April. Twenty of 30 days come back, and so do 67 of the 80 seconds that are left.
    ocs.sleep(10 * DAY);
    ocs.plan("eve", now("large")).unwrap();
    ocs.speak("eve", 14);
    ocs.plan("eve", PlanChange::AtPeriodEnd(Some("small".into()))).unwrap();
    ocs.assert_balances([("eve", 150 + 20 - 60 - 2), ("north", 107 - 7)]);

    // 1 May. The new fee passes the credit limit, so the lines cannot call, but keep their price.
    ocs.sleep(20 * DAY);
    ocs.assert_balances([("firm", -244 - 93)]);
    let mut refused = ocs.call("ada", HOME);
    assert_eq!(ocs.initial(&mut refused, 10), 0);
    ocs.home().run(commands::deposit(Deposit {
        account: id("firm"),
        amount: vu(337),
        ..top_up(0, 1)
    }));
    ocs.speak("ada", 10);
    // Cyrus leaves the firm, and so its plan, its discount and its reseller.
    ocs.subscriber("cyrus", 50);
    ocs.speak("cyrus", 10);
    ocs.assert_balances([("firm", -8), ("cyrus", 50 - 20), ("north", 100 - 5)]);

    // 11 May. Eve is on the small plan again, and sets it to end.
    ocs.sleep(10 * DAY);
    ocs.assert_balances([("eve", 108 - 30)]);
    ocs.plan("eve", PlanChange::AtPeriodEnd(None)).unwrap();
    ocs.home().run(commands::charge_fee(id("bob"), ("a SIM".into(), vu(15)), "sim".into()));

    // 21 June. The firm has paid for June, and gets ten of 30 days back.
    ocs.sleep(41 * DAY);
    ocs.plan("firm", PlanChange::Now(None)).unwrap();
    assert!(ocs.account("eve").subscription.is_none());
    ocs.assert_balances([
        ("firm", -8 - 15 - 93 + 31),
        ("eve", 78),
        ("north", 95),
        ("ada", 0),
        ("bob", 0),
        ("cyrus", 30),
    ]);
    let paid_in = 200 + 200 + 337 + 50;
    let (books, discounts) = (ocs.home().reader().books().unwrap(), 10 + 5 - 2 + 2);
    assert_eq!(books.discounts, vu(-discounts));
    assert_eq!(books.revenue, vu(paid_in - (-85 + 78 + 95 + 30) + discounts));
}

#[test]
fn a_bundle_that_is_used_keeps_its_share_of_the_fee_from_coming_back() {
    let mut ocs = Realms::start(&[VOICE, PLANS]);
    ocs.subscriber("ada", 100);
    ocs.plan("ada", now("small")).unwrap();
    ocs.speak("ada", 90);
    for plan in ["large", "small", "large", "small"] {
        ocs.plan("ada", now(plan)).unwrap();
    }
    ocs.assert_balances([("ada", 100 - 27 - 30)]);
    assert_eq!(ocs.account("ada").bundles().iter().map(|own| own.left).sum::<Units>(), Units(100));
}

#[test]
fn a_change_that_the_funds_do_not_cover_changes_nothing_and_nor_does_a_preview() {
    let mut ocs = Realms::start(&[VOICE, PLANS]);
    ocs.subscriber("ada", 59);
    ocs.plan("ada", now("small")).unwrap();
    assert!(matches!(ocs.plan("ada", now("large")), Err(LedgerError::NoCredit(_))));
    let (_, fees) = ocs.home().run(commands::change_plan(id("ada"), PlanChange::Now(None), true));
    assert_eq!(Vec::from_iter(fees.iter().map(|own| own.2)), [vu(-30)]);

    ocs.assert_balances([("ada", 29)]);
    assert_eq!(ocs.account("ada").bundles()[0].left, Units(100));
}

#[test]
fn what_is_unused_goes_back_to_whoever_paid_the_period() {
    let mut ocs = Realms::start(&[VOICE, PLANS]);
    ocs.subscriber("firm", 100);
    ocs.set_payer("ada", Some("firm"));
    ocs.plan("ada", now("large")).unwrap();
    ocs.set_payer("ada", None);
    ocs.plan("ada", PlanChange::Now(None)).unwrap();
    ocs.assert_balances([("firm", 100), ("ada", 0)]);
}

#[test]
fn abroad_a_reseller_pays_what_the_partner_is_owed_and_bounds_the_grant() {
    let mut ocs = Realms::start(&[VOICE, SMS, NORTH]);
    ocs.subscriber("north", 45);
    ocs.subscriber("ada", 100);
    ocs.resell("ada");
    let debit = ocs.debit("ada", ABROAD, 1);
    let mut call = ocs.call("ada", ABROAD);
    assert_eq!(ocs.initial(&mut call, 50), (45 - 5) / 2);
    ocs.terminate(&mut call, 15);
    ocs.assert_balances([("ada", 100 - 5 - 30), ("north", 45 - 5 - 30)]);

    assert_eq!(ocs.refund("ada", ABROAD, debit, 1), None);
    ocs.assert_balances([("ada", 70), ("north", 15)]);
    assert_eq!(ocs.owed(), vu(30));
}

#[test]
fn a_firms_channels_count_at_home_and_abroad_and_come_back_with_a_time_out() {
    let mut ocs = Realms::start(&[VOICE]);
    ocs.subscriber("firm", 1000);
    ocs.set("firm", |own| own.max_sessions = Some(2));
    ["ada", "bob"].into_iter().for_each(|line| ocs.set_payer(line, Some("firm")));
    let mut calls = [("ada", HOME), ("bob", ABROAD), ("firm", HOME), ("ada", ABROAD)]
        .map(|(name, place)| ocs.call(name, place));
    assert_eq!(calls.each_mut().map(|call| ocs.initial(call, 10)), [10, 10, 0, 0]);
    assert_eq!(ocs.update(&mut calls[0], Some(10), Some(10)), 10);

    ocs.terminate(&mut calls[1], 10);
    ocs.speak("bob", 5);
    ocs.wait(POLICY.session_timeout.as_secs());
    let mut calls = [(); 3].map(|()| ocs.call("bob", HOME));
    assert_eq!(calls.each_mut().map(|call| ocs.initial(call, 10)), [10, 10, 0]);
}

/// An octet costs `price`, and five times that in the band.
fn by_octet(id: &str, price: u8, from: &str) -> String {
    format!(
        "[[tariff]]\nid = '{id}'\nunit = 'octet'\nrate = {{ price = '{price}', per = 1 }}
        band = [{{ from = '{from}', to = '18:00', rate = {{ price = '{}', per = 1 }} }}]\n",
        5 * price
    )
}

#[test]
fn a_grant_of_volume_tells_the_first_change_of_band_on_either_side_and_ends_with_the_next() {
    const DATA: &str = "[[service]]\nid = 'data'\ntariff = 'retail'
        [[reseller]]\nid = 'north'\naccount = 'north'\nwholesale = { data = 'trade' }\n";
    // Ten octets are granted at 10:00. One is used before the change, and nine after it.
    for (bands, validity, held, paid) in [
        (["10:01", "10:01"], None, [100, 50], [2 + 90, 1 + 45]),
        (["17:00", "10:01"], None, [20, 50], [20, 1 + 45]),
        (["10:01", "10:02"], Some(120), [100, 10], [2 + 90, 10]),
        (["10:02", "10:01"], Some(120), [20, 50], [20, 1 + 45]),
    ] {
        let mut ocs = Realms::start(&[
            DATA,
            &by_octet("retail", 2, bands[0]),
            &by_octet("trade", 1, bands[1]),
        ]);
        ocs.home().change_policy(Policy { validity: Duration::from_secs(600), ..POLICY });
        let names = ["ada", "north"];
        names.into_iter().for_each(|name| ocs.subscriber(name, 1000));
        ocs.resell("ada");
        let mut call = Call { unit: Unit::Octet, ..ocs.call("ada", HOME) };
        let reply = ocs.send(HOME, &call.request(RequestKind::Initial, Some(10), None));
        let grant = reply.services[0].grant.unwrap();
        assert_eq!(grant.tariff_change, "2027-03-10T10:01:00Z".parse().ok());
        assert_eq!(grant.validity_seconds.filter(|own| *own <= 120), validity);
        assert_eq!(names.map(|name| ocs.account(name).reserved()), held.map(vu));

        let mut end = call.request(RequestKind::Termination, None, Some(10));
        end.services[0].used_after_change = Quantities::only(Unit::Octet, Units(9));
        ocs.send(HOME, &end);
        ocs.assert_balances([("ada", 1000 - paid[0]), ("north", 1000 - paid[1])]);
    }
}

#[test]
fn services_that_ask_together_share_what_their_reseller_can_pay() {
    let mut ocs = Realms::start(&[VOICE, SMS, NORTH]);
    ocs.subscriber("north", 10);
    ocs.subscriber("ada", 1000);
    ocs.resell("ada");
    let mut start = ocs.call("ada", HOME).request(RequestKind::Initial, Some(60), None);
    start
        .services
        .extend(ocs.messages("ada", HOME).request(RequestKind::Initial, Some(60), None).services);
    let grants = ocs.send(HOME, &start).services.into_iter().map(|own| own.grant.unwrap().units.0);
    assert_eq!(Vec::from_iter(grants), [10, 5]);
}

#[test]
fn a_session_whose_catalog_lacks_the_new_reseller_stays_with_the_former() {
    let mut ocs = Realms::start(&[VOICE, SMS, NORTH]);
    ["ada", "north", "south"].into_iter().for_each(|name| ocs.subscriber(name, 100));
    ocs.resell("ada");
    let mut call = ocs.call("ada", HOME);
    ocs.initial(&mut call, 10);
    let south = "[[reseller]]\nid = 'south'\naccount = 'south'\nwholesale = { voice = 'trade' }";
    ocs.reload(&[VOICE, SMS, NORTH, south]);
    ocs.set("ada", |own| own.reseller = Some("south".into()));
    for _ in 0..2 {
        assert_eq!(ocs.update(&mut call, Some(10), Some(10)), 10);
    }
    ocs.terminate(&mut call, 10);
    ocs.speak("ada", 2);
    ocs.assert_balances([("ada", 100 - 64), ("north", 100 - 15), ("south", 100 - 1)]);
}

#[test]
fn an_unlimited_bundle_ends_with_its_plan_even_if_a_grant_holds_some_of_it() {
    let flat = "[[bundle]]\nid = 'all'\nseconds = 'unlimited'
        [[plan]]\nid = 'flat'\nfee = '30'\nprorate = true\nbundles = ['all']\n";
    let mut ocs = Realms::start(&[VOICE, flat]);
    ocs.subscriber("ada", 30);
    ocs.plan("ada", now("flat")).unwrap();
    let mut call = ocs.call("ada", HOME);
    assert_eq!(ocs.initial(&mut call, 100), 100);
    ocs.plan("ada", PlanChange::Now(None)).unwrap();
    ocs.terminate(&mut call, 3);
    ocs.speak("ada", 10);
    ocs.assert_balances([("ada", 30 - 20)]);
}

#[test]
fn a_roamers_late_report_keeps_its_bundle_under_a_suspension_from_what_is_chargeable() {
    let voice = VOICE.replace("rate =", "startup = '7'\nrate =");
    let paid = [HOME, ABROAD].map(|place| {
        let mut ocs = Realms::start(&[&voice, BUNDLES]);
        ocs.subscriber("ada", 100);
        ocs.sell("ada", "minute");
        let mut call = ocs.call("ada", place);
        assert_eq!(ocs.initial(&mut call, 70), 70);
        let suspension = Suspension { kind: SuspensionKind::Chargeable, ..Suspension::default() };
        ocs.home().run(commands::set_suspension(id("ada"), Some(suspension)));
        ocs.wait(1000);
        ocs.update(&mut call, Some(70), Some(10));
        ocs.balance("ada")
    });
    assert_eq!(paid, [vu(100 - 7 - 10 * 2); 2]);
}
