//! Ranges of numbers, blocked SIMs, and numbers that change hands.

use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::wire::{self, *};
use crate::harness::*;

fn caller(ocs: &Ocs, number: &str) -> User {
    User { server: ocs.diameter, number: number.into() }
}

fn change(ocs: &Ocs, method: &str, rest: &str) -> Reply {
    ocs.send(method, &format!("/v1/accounts/{rest}"), &Value::Null)
}

#[test]
fn a_number_is_ported_out_of_a_range() {
    let ocs = Ocs::start(MIXED);
    ocs.user_with("pbx", "100", json!({ "identities": ["e164:41445550100..41445550199"] }));
    ocs.user("bob", "100");
    change(&ocs, "PUT", "bob/identities/e164:41445550190..41445550210")
        .is_problem(409, "belongs to the account \"pbx\"");
    change(&ocs, "PUT", "bob/identities/e164:41445550100..99").is_problem(400, "two whole numbers");

    let pbx = change(&ocs, "DELETE", "pbx/identities/e164:41445550150").ok();
    assert_eq!(
        pbx["identities"],
        json!(["e164:41445550100..41445550149", "e164:41445550151..41445550199"])
    );
    assert_eq!(caller(&ocs, "41445550150").call().initial(), Code(5030));
    change(&ocs, "PUT", "bob/identities/e164:41445550150").ok();
    for (number, length) in [("41445550149", 1), ("41445550150", 2), ("41445550199", 4)] {
        caller(&ocs, number).call().talk(length);
    }
    assert_eq!(caller(&ocs, "41445550200").call().initial(), Code(5030));

    let used =
        |id| Vec::from_iter(ocs.records(id).iter().map(|own| own["lines"][0]["used"].clone()));
    assert_eq!([used("pbx"), used("bob")], [vec![json!(1), json!(4)], vec![json!(2)]]);
    assert_eq!(ocs.records("pbx")[1]["identity"], "e164:41445550199");
}

#[test]
fn a_blocked_sim_is_aborted_and_refused_even_beside_the_number() {
    let ocs = Ocs::start(MIXED);
    ocs.user_with(
        "ada",
        "1000",
        json!({ "identities": ["e164:41790000001", "imsi:001010000000001"] }),
    );
    let (ada, sim) = (caller(&ocs, "41790000001"), || subscription(1, "001010000000001"));
    let (mut own, mut thief) = (ada.call(), ada.call().with(sim()));
    assert_eq!([own.initial_for(10), thief.initial_for(10)], [Granted(10); 2]);

    change(&ocs, "POST", "ada/identities/imsi:001010000000002/block")
        .is_problem(404, "no identity");
    change(&ocs, "POST", "ada/identities/imsi:001010000000001/block").ok();
    thief.peer.accept(ABORT);
    assert_eq!(thief.update(10), Code(4010));
    assert!(matches!(own.update(10), Granted(_)));
    change(&ocs, "DELETE", "ada/identities/imsi:001010000000001").ok();
    assert_eq!(ada.call().with(sim()).initial(), Code(4010));
    assert_eq!(ada.event(DEBIT, [sim(), service(3, [asked(events(1))])]).result(), 4010);

    change(&ocs, "DELETE", "ada/identities/imsi:001010000000001/block").ok();
    assert_eq!(ada.call().with(sim()).initial_for(10), Granted(10));
}

#[test]
fn a_late_record_goes_to_who_had_the_number_when_the_usage_began() {
    let ocs = Ocs::start(MIXED);
    let number = ocs.user("ada", "100");
    ocs.user("bob", "100");
    let identity = format!("identities/e164:{}", number.number);
    let pause = || {
        std::thread::sleep(Duration::from_millis(1100));
        let now = jiff::Timestamp::now();
        std::thread::sleep(Duration::from_millis(100));
        now.to_string()
    };
    let adas = pause();
    change(&ocs, "DELETE", &format!("ada/{identity}")).ok();
    let nobodys = pause();
    pause();
    change(&ocs, "PUT", &format!("bob/{identity}")).ok();
    let bobs = pause();

    let record = |name: &str, time: &str| {
        number.record(name, EVENT_RECORD, 0, [at(time), wire::number(RATING_GROUP, 3)])
    };
    let records = [
        record("1", &adas),
        record("1", &adas),
        record("2", &nobodys),
        record("3", &bobs),
        record("4", &bobs),
    ];
    let mut peer = ocs.peer();
    assert_eq!(records.map(|own| peer.ask(&own).result()), [2001, 2001, 5030, 2001, 2001]);
    assert_eq!([ocs.records("ada").len(), ocs.records("bob").len()], [1, 2]);
    let holders =
        ocs.run(&["account", "holders", &number.number, "--json"]).json()["items"].clone();
    assert_eq!(
        [&holders[0]["account"], &holders[1]["account"], &holders[1]["until"]],
        [&json!("ada"), &json!("bob"), &Value::Null]
    );
    ocs.assert_audit();
}

#[test]
fn a_record_keeps_the_identity_the_caller_the_trunk_group_and_the_charging_identifier() {
    let ocs = Ocs::start(MIXED);
    ocs.user_with("ada", "100", json!({ "identities": ["imsi:001010000000001"] }));
    let trunks =
        group(851, [bytes(852, "in").of_3gpp(), bytes(853, "=carrier").of_3gpp()]).of_3gpp();
    let ims = information(
        876,
        [bytes(831, "tel:+41790000007").of_3gpp(), bytes(841, "icid").of_3gpp(), trunks],
    );
    caller(&ocs, "41000000009").call().with(subscription(1, "001010000000001")).with(ims).talk(1);

    let csv = ocs.run(&["records", "--format", "csv"]).succeeded();
    assert!(
        csv.trim_end().ends_with(",imsi:001010000000001,41790000007,'=carrier,icid,no"),
        "{csv}"
    );
}
