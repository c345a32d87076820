//! Usage that no hold covers: past its grant, after a time-out, or in accounting records.

use super::realms::*;
use super::*;

const PACK: &str =
    "[[composite]]\nid = 'pack'\nestimate = '80'\n[[composite.component]]\nservice = 'voice'\n";

fn writing_off(catalog: &[&str]) -> Realms {
    let mut ocs = Realms::start(catalog);
    ocs.home().change_policy(Policy { overuse: Overuse::WriteOff, ..POLICY });
    ocs
}

/// Ada uses 35 s of a grant of 10 s, in a composite whose estimate holds the rest of her funds.
fn overrun_in_a_composite(ocs: &mut Realms) {
    ocs.open_pack("ada", "voice").unwrap();
    let mut call = ocs.call("ada", HOME);
    assert_eq!(ocs.initial(&mut call, 10), 10);
    ocs.terminate(&mut call, 35);
    ocs.end_pack("ada");
}

/// A start record and a stop record, which both name Ada.
fn account_for(ocs: &mut Realms, mut call: Call, seconds: u64) {
    call.next.offline = true;
    ocs.open_empty(&mut call);
    call.next.identities = vec![msisdn("ada")];
    ocs.terminate(&mut call, seconds);
}

#[test]
fn usage_past_a_grant_is_not_written_off_while_an_estimate_holds_the_money() {
    let mut ocs = writing_off(&[VOICE, PACK]);
    ocs.subscriber("ada", 80);
    overrun_in_a_composite(&mut ocs);
    assert_eq!(ocs.balance("ada"), vu(80 - 35 * 2));
}

#[test]
fn usage_past_a_grant_takes_the_bonus_money_that_an_estimate_holds() {
    let mut ocs = Realms::start(&[VOICE, BUNDLES, PACK]);
    ocs.subscriber("ada", 0);
    ocs.sell("ada", "bonus");
    overrun_in_a_composite(&mut ocs);
    assert_eq!(ocs.account("ada").bundles()[0].left.as_amount(), vu(80 - 35 * 2));
    assert_eq!(ocs.balance("ada"), vu(0));
}

#[test]
fn a_late_report_is_paid_from_the_bundle_that_was_held_though_it_has_expired() {
    for (place, bundle) in
        [(HOME, "bonus"), (HOME, "minute"), (ABROAD, "bonus"), (ABROAD, "minute")]
    {
        let mut ocs = Realms::start(&[VOICE, BUNDLES, "validity = '30s'"]);
        ocs.subscriber("ada", 0);
        ocs.sell("ada", bundle);
        let mut call = ocs.call("ada", place);
        assert_eq!(ocs.initial(&mut call, 35), 35);
        ocs.wait(POLICY.session_timeout.as_secs());
        assert!(!ocs.worlds[place].ledger.state.sessions.is_open(&call.next.session));

        ocs.terminate(&mut call, 28);
        assert_eq!(ocs.balance("ada"), vu(0), "{bundle} at {place}");
        assert_eq!(ocs.owed(), vu(if place == ABROAD { 28 * 2 } else { 0 }));
    }
}

#[test]
fn an_accounting_record_is_never_written_off() {
    let mut ocs = writing_off(&[VOICE]);
    ocs.subscriber("ada", 15);
    let call = ocs.call("ada", HOME);
    account_for(&mut ocs, call, 40);
    assert_eq!(ocs.balance("ada"), vu(15 - 40 * 2));
}

#[test]
fn an_accounting_record_is_charged_for_what_a_timed_out_session_has_not_told() {
    for (reported, charged) in [(0, 40), (25, 40), (45, 45)] {
        let mut ocs = Realms::start(&[VOICE]);
        ocs.subscriber("ada", 200);
        let [mut online, mut offline] = [(); 2].map(|()| ocs.call("ada", HOME));
        for call in [&mut online, &mut offline] {
            call.next.conditions.charging_id = Some("one call".into());
        }
        ocs.initial(&mut online, 30);
        ocs.update(&mut online, Some(reported), Some(30));
        ocs.wait(POLICY.session_timeout.as_secs());
        account_for(&mut ocs, offline, 40);
        assert_eq!(ocs.balance("ada"), vu(200 - charged * 2));
    }
}

#[test]
fn usage_that_was_priced_while_the_home_was_away_draws_on_the_bundles() {
    for (used, balance) in [(45, 30), (70, 30 - 10 * 2)] {
        let mut ocs = Realms::start(&[VOICE, BUNDLES]);
        ocs.subscriber("ada", 30);
        ocs.sell("ada", "minute");
        let mut call = ocs.call("ada", ABROAD);
        ocs.initial(&mut call, 15);
        ocs.link_is_up = false;
        ocs.terminate(&mut call, used);

        ocs.link_is_up = true;
        let left: Units = ocs.account("ada").bundles().iter().map(|bundle| bundle.left).sum();
        assert_eq!((left, ocs.balance("ada")), (Units(60 - used.min(60)), vu(balance)));
        assert_eq!(ocs.owed(), vu(i64::try_from(used).unwrap() * 2));
    }
}

/// Ada has only a bundle of a minute. A call with a grant of 40 s from it has timed out.
fn timed_out_on_a_bundle(ocs: &mut Realms, place: usize) -> Call {
    ocs.subscriber("ada", 0);
    ocs.sell("ada", "minute");
    let mut call = ocs.call("ada", place);
    assert_eq!(ocs.initial(&mut call, 40), 40);
    ocs.wait(POLICY.session_timeout.as_secs());
    call
}

#[test]
fn a_late_report_within_its_grant_is_charged_though_the_bundle_is_spent() {
    for place in [HOME, ABROAD] {
        let mut ocs = writing_off(&[VOICE, BUNDLES]);
        let mut late = timed_out_on_a_bundle(&mut ocs, place);
        let mut other = ocs.call("ada", HOME);
        ocs.initial(&mut other, 45);
        ocs.terminate(&mut other, 45);
        ocs.terminate(&mut late, 40);
        assert_eq!(ocs.balance("ada"), vu(-(40 - 15) * 2));
    }
}

#[test]
fn a_late_report_of_nothing_leaves_the_claim_on_the_bundle() {
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[VOICE, BUNDLES]);
        let mut late = timed_out_on_a_bundle(&mut ocs, place);
        let mut other = ocs.call("ada", HOME);
        ocs.initial(&mut other, 60);
        ocs.update(&mut late, Some(0), None);
        ocs.terminate(&mut other, 0);
        ocs.terminate(&mut late, 40);
        assert_eq!(ocs.balance("ada"), vu(0));
    }
}
