//! Terms that change under a session: bands, plans and months.

use super::realms::*;
use super::*;

fn at(time: &str) -> Option<Time> {
    Some(time.parse().unwrap())
}

#[test]
fn after_a_pause_the_band_is_that_of_the_next_grant() {
    let band = "band = [{ from = '09:00', to = '17:00', rate = { price = '7', per = 1 } }]";
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[VOICE, band]);
        ocs.subscriber("ada", 900);
        let mut call = ocs.call("ada", place);
        call.next.at = at("2027-03-10T05:00:00Z");
        ocs.initial(&mut call, 30);
        call.next.at = at("2027-03-10T05:00:30Z");
        ocs.update(&mut call, Some(30), None);
        call.next.at = at("2027-03-10T13:00:00Z");
        ocs.update(&mut call, None, Some(45));
        call.next.at = at("2027-03-10T13:00:45Z");
        ocs.terminate(&mut call, 45);
        assert_eq!(ocs.balance("ada"), vu(900 - 30 * 2 - 45 * 7));
    }
}

#[test]
fn a_plan_does_not_lapse_because_a_grant_holds_the_balance() {
    let club = "[[service]]\nid = 'member'\nmatch = { plan = 'club' }\ntariff = 'member'
        [[tariff]]\nid = 'member'\nunit = 'second'\nrate = { price = '1', per = 1 }
        [[plan]]\nid = 'club'\nfee = '25'\nperiod = '50s'\n";
    let mut ocs = Realms::start(&[club, VOICE]);
    ocs.subscriber("ada", 400);
    ocs.home().run(commands::change_plan(ada(), PlanChange::Now(Some("club".into())), false));
    let mut call = ocs.call("ada", HOME);
    assert_eq!(ocs.initial(&mut call, 3000), 400 - 25);
    ocs.wait(55);
    assert_eq!(ocs.account("ada").paid_plan(), Some("club"));

    assert_eq!(ocs.update(&mut call, Some(55), Some(3000)), 400 - 2 * 25 - 55);
    ocs.terminate(&mut call, 30);
    assert_eq!(ocs.balance("ada"), vu(400 - 2 * 25 - 85));
}

#[test]
fn a_timestamp_far_ahead_does_not_keep_the_tiers_from_starting_anew() {
    let mut ocs = Realms::start(&[VOICE, TIERS]);
    ocs.subscriber("ada", 1000);
    let mut left = 1000;
    for (day, seconds, cost) in [
        ("2041-01-01", 5, 5 * 2),
        ("2027-02-20", 70, 60 * 2 + 10),
        ("2027-03-10", 40, 40 * 2),
        ("2027-03-10", 40, 20 * 2 + 20),
    ] {
        let mut call = ocs.call("ada", HOME);
        call.next.at = at(&format!("{day}T10:00:00Z"));
        ocs.talk(call, seconds);
        left -= cost;
        assert_eq!(ocs.balance("ada"), vu(left), "{day}");
    }
}

#[test]
fn a_sale_cannot_take_what_a_waiting_fee_holds() {
    let offers = "[[plan]]\nid = 'club'\nfee = '25'\nperiod = '50s'
        [[bundle]]\nid = 'extra'\nevents = 3\nprice = '4'\n";
    let mut ocs = Realms::start(&[VOICE, SMS, offers]);
    ocs.subscriber("ada", 100);
    ocs.home().run(commands::change_plan(ada(), PlanChange::Now(Some("club".into())), false));
    let mut call = ocs.call("ada", HOME);
    ocs.initial(&mut call, 35);
    ocs.wait(55);
    assert_eq!(ocs.account("ada").reserved(), vu(35 * 2 + 25));
    // The grant leaves 5 of her 75, which would cover the price.
    let sale = ocs.home().try_run(commands::add_bundle(ada(), "extra".into(), None, "k".into()));
    assert!(matches!(sale, Err(LedgerError::NoCredit(_))));

    ocs.terminate(&mut call, 10);
    ocs.sell("ada", "extra");
    assert_eq!(ocs.balance("ada"), vu(100 - 2 * 25 - 10 * 2 - 4));
}

#[test]
fn a_session_that_begins_in_a_composite_has_the_composites_catalog() {
    let pack = "[[composite]]\nid = 'pack'\n[[composite.component]]\nservice = 'voice'\n";
    let mut ocs = Realms::start(&[VOICE, pack]);
    ocs.subscriber("ada", 300);
    ocs.open_pack("ada", "voice").unwrap();
    ocs.reload(&[&VOICE.replace("'2'", "'7'"), pack]);
    ocs.home().flush();
    ocs.home().restart();
    let [inside, outside] = [(); 2].map(|()| ocs.call("ada", HOME));
    ocs.talk(inside, 20);
    ocs.end_pack("ada");
    assert_eq!(ocs.balance("ada"), vu(300 - 20 * 2));

    ocs.talk(outside, 10);
    assert_eq!(ocs.balance("ada"), vu(300 - 20 * 2 - 10 * 7));
}
