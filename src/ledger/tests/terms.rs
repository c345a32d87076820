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
    ocs.home().run(commands::set_plan(ada(), Some("club".into())));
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
