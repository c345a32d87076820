//! Sponsors, assertions and the estimates of composites.

use super::realms::*;
use super::*;

const SPONSORED: &str = "[[composite]]\nid = 'pack'\ntimeout = '1h'
    [[composite.component]]\nservice = 'voice'\nsponsor = 'brand'";

fn sponsored(brand: i64, ada: i64) -> Realms {
    let mut ocs = Realms::start(&[VOICE, SPONSORED]);
    ocs.subscriber("brand", brand);
    ocs.subscriber("ada", ada);
    ocs.open_pack("ada", "voice").unwrap();
    ocs
}

#[test]
fn a_sponsor_pays_the_tariff_whatever_the_subscribers_discount() {
    let mut ocs = sponsored(90, 0);
    ocs.set_discount("ada", "all", 75);
    let call = ocs.call("ada", HOME);
    ocs.talk(call, 25);
    assert_eq!([ocs.balance("brand"), ocs.balance("ada")], [vu(90 - 25 * 2), vu(0)]);
}

#[test]
fn late_usage_that_a_sponsor_cannot_pay_is_written_off() {
    let mut ocs = sponsored(80, 500);
    let [mut silent, next] = [(); 2].map(|()| ocs.call("ada", HOME));
    ocs.initial(&mut silent, 25);
    ocs.wait(POLICY.session_timeout.as_secs());
    ocs.talk(next, 35);
    ocs.terminate(&mut silent, 25);

    assert_eq!([ocs.balance("brand"), ocs.balance("ada")], [vu(0), vu(500)]);
    assert_eq!(ocs.home().reader().books().unwrap().write_offs, vu(80 - (35 + 25) * 2));
}

#[test]
fn a_sponsor_pays_for_a_service_that_is_named_after_the_session_has_opened() {
    let mut ocs = sponsored(90, 70);
    let mut call = ocs.call("ada", HOME);
    ocs.open_empty(&mut call);
    assert_eq!(ocs.update(&mut call, None, Some(20)), 20);
    ocs.terminate(&mut call, 20);
    assert_eq!([ocs.balance("brand"), ocs.balance("ada")], [vu(90 - 20 * 2), vu(70)]);
}

#[test]
fn an_overdraft_and_bonus_money_count_towards_an_estimate() {
    let pack =
        "[[composite]]\nid = 'pack'\nestimate = '75'\n[[composite.component]]\nservice = 'voice'";
    let mut ocs = Realms::start(&[VOICE, BUNDLES, pack]);
    for name in ["ada", "bob"] {
        ocs.subscriber(name, 0);
        let refused = ocs.open_pack(name, "voice");
        assert!(matches!(refused, Err(LedgerError::Refused(Refusal::NoCredit, _))));
    }
    ocs.set_limits("ada", "<negative>yes<domain>home<amount>-75</amount></domain></negative>");
    ocs.sell("bob", "bonus");
    for name in ["ada", "bob"] {
        ocs.open_pack(name, "voice").unwrap();
    }
    assert_eq!(ocs.account("ada").reserved(), vu(75));
    assert_eq!(ocs.account("bob").bundles()[0].held.as_amount(), vu(75));
}

#[test]
fn a_late_report_on_an_assertion_is_taken_from_its_issuer() {
    let mut ocs = Realms::start(&[VOICE]);
    ocs.subscriber("bob", 200);
    let mut call = ocs.call("stranger", HOME);
    ocs.pay_by_assertion(&mut call, "bob", 90);
    assert_eq!(ocs.initial(&mut call, 10), 10);
    assert_eq!(ocs.update(&mut call, Some(10), Some(100)), 90 / 2 - 10);
    ocs.wait(POLICY.session_timeout.as_secs());
    assert_eq!(ocs.balance("bob"), vu(200 - 10 * 2));

    ocs.terminate(&mut call, 25);
    assert_eq!(ocs.balance("bob"), vu(200 - 35 * 2));
    assert_eq!(ocs.home().reader().account(&AccountId::visitors(0)).unwrap().balance(), vu(0));
}
