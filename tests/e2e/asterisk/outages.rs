//! What callers hear, and what becomes of calls without money, a gateway or a server.

use std::time::Duration;

use super::office::{Office, talk};
use super::phone::Habit;
use crate::harness::*;

#[test]
fn an_emergency_call_needs_no_money_no_account_no_server_and_no_gateway() {
    let mut office = Office::start("0", "trunks = [\"PJSIP/trunk\"]");
    let mut calls =
        vec![office.phones.dial("201", "112").up(), office.phones.dial("trunk", "999").up()];
    calls.push(office.phones.dial("201", "58").up());
    office.pbx.ocs.stop();
    calls.push(office.phones.dial("201", "911").up());
    office.pbx.gateway.kill();
    calls.push(office.phones.dial("201", "110").up());
    assert_eq!(office.phones.dial("202", "41000").status(), 503);
    assert!(calls.iter().all(|call| call.is_up()));
}

#[test]
fn a_caller_hears_the_balance_a_warning_and_why_a_call_is_refused() {
    let office = Office::start("8.25", "warn_before = \"3s\"");
    assert!(office.phones.dial("201", "*100").up().length() > 1.0);
    let played = || -> Vec<String> {
        let log = office.pbx.log();
        log.split("Playing '").skip(1).map(|rest| rest.split('.').next().unwrap().into()).collect()
    };
    assert_eq!(played(), ["vm-youhave", "digits/8", "letters/dot", "digits/2", "digits/5"]);

    let call = office.phones.dial("201", "41000").up();
    assert_eq!(call.length().round(), 8.0);
    let heard = call.sounds();
    assert!(heard.first().is_some_and(|first| (4.9..7.0).contains(first)), "{heard:?}");
    assert_eq!(office.leg("41000").sounds(), [0.0; 0]);

    office.pbx.ocs.run(&["account", "suspend", "cy"]).succeeded();
    for (from, number, status, words) in [
        ("201", "41001", 403, "digits/0"),
        ("202", "41999", 404, "cannot-complete-as-dialed"),
        ("203", "41001", 403, "feature-not-avail-line"),
    ] {
        let (before, call) = (played().len(), office.phones.dial(from, number));
        assert_eq!(call.status(), status);
        assert!(
            !call.sounds().is_empty() && played()[before..].contains(&words.into()),
            "{:?}",
            played()
        );
    }
    // Neither an extension nor a free service needs money.
    let free = ["202", "41800"].map(|number| office.phones.dial("201", number).up());
    talk(1.0);
    assert!(free.iter().all(|call| call.is_up()));
    office.assert_paid(&[("41000", "ada")]);
}

#[test]
fn without_the_gateway_each_leg_ends_with_its_grant_and_is_settled_later() {
    let mut office = Office::start("100", "");
    let numbers = ["41010", "41011"];
    numbers
        .iter()
        .for_each(|number| office.trunk.on(number, Habit::AnswerAfter(Duration::from_secs(1))));
    let calls = numbers.map(|number| office.phones.dial("201", &format!("51{number}")));
    numbers.iter().for_each(|number| _ = office.trunk.rung(number));
    office.pbx.gateway.kill();
    talk(2.5);
    calls[0].hang_up();
    assert_eq!(office.leg("41011").length().round(), 4.0);
    talk(2.0);
    office.pbx.start_gateway();
    office.assert_paid(&[("41010", "ada"), ("41011", "ada")]);

    // One that is answered meanwhile goes on.
    office.trunk.on("41012", Habit::AnswerAfter(Duration::from_millis(700)));
    let call = office.phones.dial("201", "5141012");
    office.trunk.rung("41012");
    office.pbx.gateway.kill();
    let call = call.up();
    office.pbx.start_gateway();
    talk(6.0);
    assert!(call.is_up());
    call.hang_up();
    office.assert_paid(&[("41010", "ada"), ("41011", "ada"), ("41012", "ada")]);
}

#[test]
fn while_the_server_is_away_calls_go_on_for_a_bounded_time_and_are_charged_afterwards() {
    let mut office = Office::start("2", "while_away = \"6s\"");
    let running = office.phones.dial("202", "41020").up();
    office.pbx.ocs.stop();
    let [short, long] = [("201", "41021"), ("203", "41022")]
        .map(|(from, number)| office.phones.dial(from, number).up());
    talk(3.0);
    short.hang_up();
    assert_eq!(long.length().round(), 6.0);
    assert!((9.5..13.0).contains(&running.length()));
    office.pbx.ocs.restart();
    office.assert_paid(&[("41020", "bob"), ("41021", "ada"), ("41022", "cy")]);
    assert!(office.pbx.ocs.balance("ada").starts_with('-'));
}

#[test]
fn a_dialplan_and_a_calls_file_of_the_first_release_still_work() {
    let mut office = Office::with_dialplan("7", "", "tests/peers/asterisk/first-release.conf");
    assert_eq!(office.phones.dial("201", "5141030").up().length().round(), 7.0);
    assert!(office.phones.dial("201", "112").up().is_up());

    let call = office.phones.dial("202", "41031").up();
    wait_until("it is renewed", || office.pbx.ocs.balance("bob") != "1000");
    talk(0.2);
    office.pbx.gateway.kill();
    let path =
        std::fs::read_dir(office.pbx.ocs.path("calls")).unwrap().next().unwrap().unwrap().path();
    let mut saved: serde_json::Value =
        serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    saved.as_object_mut().unwrap().remove("legs").unwrap();
    saved["progress"]
        .as_object_mut()
        .unwrap()
        .retain(|name, _| name != "lent" && name != "is_warned");
    std::fs::write(path, saved.to_string()).unwrap();
    office.pbx.start_gateway();
    talk(5.0);
    assert!(call.is_up());
    call.hang_up();
    office.assert_paid(&[("41030", "ada"), ("41031", "bob")]);
}
