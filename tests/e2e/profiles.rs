//! The keys of a peer's rule that say what its client needs, and the profiles that set them.

use std::time::{Duration, Instant};

use crate::harness::wire::*;
use crate::harness::*;

#[test]
fn a_client_that_is_told_of_no_last_grant_asks_until_it_is_refused() {
    let catalog = MIXED.replace(
        "tariff = \"data\" }",
        "tariff = \"data\", redirect = \"https://pay.a.example\" }",
    );
    let ocs = Setup::new(&catalog).for_peers("profile = \"open5gs\"").start();
    let ada = ocs.user("ada", "3");
    let mut bearer = ada.call();
    assert_eq!(bearer.send(INITIAL, [service(2, [more()])]).said(), Granted(3000));
    ocs.top_up("ada", "1");
    assert_eq!(
        bearer.send(UPDATE, [service(2, [more(), used(octets(3000))])]).said(),
        Granted(1000)
    );
    assert_eq!(bearer.send(UPDATE, [service(2, [more(), used(octets(1000))])]).said(), Code(4012));
    let (mut next, began) = (ada.call(), Instant::now());
    assert_eq!(next.send(INITIAL, [service(2, [more()])]).said(), Code(4012));
    assert!(began.elapsed() >= Duration::from_millis(50));
}

#[test]
fn a_key_goes_before_its_profile_and_a_rule_can_describe_a_client_behind_a_relay() {
    let far = "[[diameter.peer]]\nhost = \"far.b.example\"\nprofile = \"kamailio\"\n\n[http]";
    let setup = Setup::new(MIXED).for_peers("profile = \"kamailio\"\nfinal_unit_indication = true");
    let ocs = setup.edit("[http]", far).start();
    assert_eq!(ocs.user("ada", "3").call().initial(), Last(3));
    let relayed = ocs.user("bob", "3").session().request(INITIAL, [service(1, [more()])]);
    assert_eq!(
        ocs.peer().ask(&relayed.replacing(bytes(ORIGIN_HOST, "far.b.example"))).said(),
        Granted(3)
    );
    Setup::new(MIXED)
        .for_peers("profile = \"asterisk\"")
        .run(&["check"])
        .failed_with("unknown value");
}

#[test]
fn a_free_service_gets_grants_also_when_it_becomes_free() {
    let free = "service = [\n{ id = \"wifi\", match = { access = \"wlan\" }, charged = false },";
    let ocs =
        Setup::new(&MIXED.replace("service = [", free)).for_peers("free_grants = true").start();
    let by = |access: u8| information(874, [bytes(21, [access]).of_3gpp()]);
    let mut bearer = ocs.user("ada", "10").call();
    let mut send = |kind, report, access| {
        bearer
            .send(kind, [service(2, [asked(octets(2000)), used(octets(report))]), by(access)])
            .said()
    };
    assert_eq!(send(INITIAL, 0, 3), Granted(1_000_000_000));
    assert_eq!(send(UPDATE, 900_000, 3), Granted(1_000_000_000));
    // What was granted for nothing costs nothing, even if it is reported from elsewhere.
    assert_eq!(send(UPDATE, 900_000, 6), Granted(2000));
    assert_eq!(send(UPDATE, 2000, 3), Granted(1_000_000_000));
    assert_eq!(send(UPDATE, 900_000, 6), Granted(2000));
    assert_eq!(send(TERMINATION, 1000, 6), Code(2001));
    ocs.assert_settled("ada", "7");
}

#[test]
fn a_client_that_adds_grants_up_has_all_of_them_held_and_outlives_its_proxy() {
    let ocs = Setup::new(MIXED).for_peers("profile = \"magma\"").start();
    let mut bearer = ocs.user("ada", "22").call();
    let mut send = |kind, state, wish, report| {
        bearer
            .send(
                kind,
                [number(278, state), service(2, [asked(octets(wish)), used(octets(report))])],
            )
            .said()
    };
    assert_eq!(send(INITIAL, 1, 10_000, 0), Granted(10_000));
    assert_eq!(send(UPDATE, 2, 5000, 8000), Granted(8000));
    assert_eq!(ocs.reserved("ada"), "10");
    // 6 are left, of which the client still has 2.
    assert_eq!(send(UPDATE, 3, 8000, 8000), Last(4000));
}

#[test]
fn without_tariff_time_change_a_grant_ends_with_its_band() {
    let band =
        "[[tariff.band]]\nfrom = \"07:00\"\nto = \"19:00\"\nrate = { price = \"4\", per = 1000 }";
    let catalog =
        tariff(&format!("unit = \"octet\"\nrate = {{ price = \"1\", per = 1000 }}\n{band}"));
    let ocs = Setup::new(&catalog).for_peers("tariff_time_change = false").start();
    let answer = ocs
        .user("ada", "100")
        .call()
        .send(INITIAL, [at("2026-03-02T06:58:30Z"), service(1, [asked(octets(5000))])]);
    assert_eq!(
        [&[SERVICE, VALIDITY_TIME][..], &[SERVICE, GRANTED, 451]].map(|path| answer.value(path)),
        [Some(90), None]
    );
    assert_eq!(ocs.reserved("ada"), "5");
}
