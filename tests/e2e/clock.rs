//! A system clock that jumps, by libfaketime.

use std::fs;

use serde_json::json;

use crate::harness::*;

const PLAN: &str = "plan = [{ id = 'gold', fee = '10', period = '30 days' }]\n";
const JUMP: &str = "tariffa_clock_jump_seconds";

/// Ada has paid her first fee.
fn start() -> (Ocs, User) {
    let setup = Setup::new(&format!("{PLAN}{MIXED}")).file("clock", "+0\n");
    let file = format!("FAKETIME_TIMESTAMP_FILE={}", setup.path("clock").display());
    let ocs = setup.with_clock(&[&file, "FAKETIME_NO_CACHE=1"]).start();
    let ada = ocs.user("ada", "1000");
    ocs.send("PUT", "/v1/accounts/ada/plan", &json!({ "plan": "gold" })).ok();
    (ocs, ada)
}

fn shift(ocs: &Ocs, days: i64) {
    ocs.write("next", format!("{days:+}d\n"));
    fs::rename(ocs.path("next"), ocs.path("clock")).unwrap();
}

fn await_jump(ocs: &Ocs, days: i64) {
    wait_until("the jump is seen", || {
        (ocs.metric(JUMP).parse::<i64>().unwrap() - days * 86_400).abs() < 3600
    });
}

/// How many of Ada's records are booked in this hour, by the true time.
fn of_this_hour(ocs: &Ocs) -> usize {
    let [from, to] =
        [-1, 1].map(|hours| jiff::Timestamp::now() + jiff::SignedDuration::from_hours(hours));
    ocs.get(&format!("/v1/records?account=ada&from={from}&to={to}"))["items"]
        .as_array()
        .unwrap()
        .len()
}

#[test]
fn a_jump_takes_no_fee_ends_no_call_and_misdates_no_record_even_over_a_restart() {
    let (mut ocs, ada) = start();
    let (mut call, message) = (ada.call(), ada.message());
    call.initial();
    for days in [366, -366, 0] {
        shift(&ocs, days);
        await_jump(&ocs, days);
        // The same message each time, which is charged once.
        assert_eq!(ocs.peer().ask(&message).result(), 2001);
        assert_eq!(call.update(1), Granted(30));
        assert_eq!(ocs.get("/v1/clock")["confirmed"], days == 0);
        ocs.stop();
        ocs.restart();
        call.peer = ocs.peer();
    }
    call.terminate(0);
    ocs.assert_settled("ada", "985"); // a fee of 10, a message for 2, and 3 s
    assert_eq!(of_this_hour(&ocs), 3);
}

#[test]
fn a_confirmed_jump_is_followed_and_open_calls_go_on() {
    let (ocs, ada) = start();
    let mut call = ada.call();
    call.initial();
    shift(&ocs, 95);
    await_jump(&ocs, 95);
    assert!(ocs.run(&["clock"]).succeeded().contains("tariffa clock --confirm"));
    assert_eq!(ocs.run(&["clock", "--confirm", "--json"]).json()["confirmed"], true);
    wait_until("three more fees are charged", || ocs.balance("ada") == "960");
    await_jump(&ocs, 0);
    assert_eq!(call.update(1), Granted(30));
}

#[test]
fn a_server_that_was_down_for_months_catches_up() {
    let (mut ocs, _) = start();
    ocs.stop();
    shift(&ocs, 95);
    ocs.restart();
    wait_until("three more fees are charged", || ocs.balance("ada") == "960");
    assert_eq!(ocs.metric(JUMP), "0");
}
