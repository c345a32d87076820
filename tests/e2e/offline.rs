//! Offline charging: accounting records.

use crate::harness::wire::*;
use crate::harness::*;

#[test]
fn a_call_is_posted_once_whatever_is_repeated_even_past_the_balance() {
    let mut ocs = Ocs::start(CAMPUS);
    let ada = ocs.user("ada", "5");
    let records = [(START, "10:00:00"), (INTERIM, "10:00:30"), (STOP, "10:01:05")];
    let records: Vec<_> = (0..)
        .zip(records)
        .map(|(count, (kind, time))| {
            ada.record("call", kind, count, [at(&format!("2026-03-02T{time}Z"))])
        })
        .collect();
    for record in &records {
        let answer = ocs.peer().ask(record);
        assert_eq!((answer.result(), answer.application), (2001, 3));
        assert_eq!(
            [480, 485].map(|code| answer.value(&[code])),
            [480, 485].map(|code| record.value(&[code]))
        );
        ocs.crash();
        assert_eq!(ocs.peer().ask(record).result(), 2001);
    }
    let tap = Tap::before(ocs.diameter);
    Peer::connect(tap.address).ask_all(&records);
    // 65 s are four blocks of 2, after a start-up of 2.
    ocs.assert_settled("ada", "-5");
    assert_eq!(ocs.record("ada")["offline"], true);
    tap.assert_well_formed(&ocs, "frame");
}

#[test]
fn events_and_data_containers_are_rated_and_an_unknown_user_is_reported() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    let container = |up: u64, down: u64| {
        information(
            874,
            [group(
                2040,
                [
                    number(RATING_GROUP, 2),
                    bytes(363, up.to_be_bytes()),
                    bytes(364, down.to_be_bytes()),
                ],
            )
            .of_3gpp()],
        )
    };
    let records = [
        ada.record("sms", EVENT_RECORD, 0, [number(RATING_GROUP, 3)]),
        ada.record("data", START, 0, [information(874, [bytes(30, "internet")])]),
        ada.record("data", INTERIM, 1, [container(1000, 1500)]),
        ada.record("data", STOP, 2, [container(100, 1300)]),
        User { number: "1".into(), ..ada.clone() }.record("x", STOP, 0, [number(46, 5)]),
    ];
    assert_eq!(
        ocs.peer().ask_all(&records).iter().map(Message::result).collect::<Vec<_>>(),
        [2001, 2001, 2001, 2001, 5030]
    );
    // 2 for the message, and 4 for 3900 octets.
    ocs.assert_settled("ada", "94");
}

/// IMS-Information of one leg of the call `icid`.
fn leg(role: u32, to: &str, more: impl IntoIterator<Item = Avp>) -> Avp {
    let own = [number(829, role), bytes(832, to), bytes(841, "icid")].map(Avp::of_3gpp);
    information(876, own.into_iter().chain(more))
}

fn stop(ocs: &Ocs, user: &User, session: &str, length: u32, about: Avp) -> u64 {
    ocs.peer().ask(&user.record(session, STOP, 1, [number(46, length), about])).result()
}

fn reasons(ocs: &Ocs, account: &str) -> String {
    serde_json::Value::from(ocs.records(account)).to_string()
}

#[test]
fn rule_18_each_leg_is_charged_once_for_as_much_as_any_side_tells() {
    let ocs = Ocs::start(CAMPUS);
    let (ada, out) = (ocs.user("ada", "100"), || leg(0, "tel:+41440000000", []));
    ada.call().with(out()).talk(60);
    ocs.assert_settled("ada", "92");
    // A second more is another way to count. 40 s more are two more steps, without another fee.
    assert_eq!(stop(&ocs, &ada, "proxy", 61, out()), 2001);
    ocs.assert_settled("ada", "92");
    assert!(
        reasons(&ocs, "ada")
            .contains("61 s not charged here: another session tells of the same call")
    );
    assert_eq!(stop(&ocs, &ada, "gateway", 100, out()), 2001);
    ocs.assert_settled("ada", "88");
    assert_eq!(stop(&ocs, &ada, "forwarded", 20, leg(2, "tel:+33100000000", [])), 2001);
    assert_eq!(stop(&ocs, &ada, "incoming", 20, leg(1, "tel:+41440000000", [])), 2001);
    ocs.assert_settled("ada", "80");
}

#[test]
fn records_make_up_for_a_lost_termination_and_its_late_report_adds_nothing() {
    let ocs = Setup::new(CAMPUS).set("charging", "session_timeout = \"2s\"").start();
    for (id, is_early) in [("ada", true), ("bob", false)] {
        let (user, out) = (ocs.user(id, "100"), || leg(0, "tel:+41440000000", []));
        let mut call = user.call().with(out());
        call.initial();
        call.update(30);
        let has_timed_out = || reasons(&ocs, id).contains("timed_out");
        wait_until("the time-out", || is_early || has_timed_out());
        assert_eq!(stop(&ocs, &user, id, 130, out()), 2001);
        wait_until("the time-out", has_timed_out);
        ocs.assert_settled(id, "84");
        call.terminate(100);
        ocs.assert_settled(id, "84");
    }
}

#[test]
fn groups_that_only_records_tell_are_charged_each_by_its_own_time_and_once() {
    let band =
        "band = [{ from = \"08:00\", to = \"18:00\", rate = { price = \"5\", per = 1000 } }],";
    let catalog =
        MIXED.replace("quota = 10000,", band).replace("rating_group = 2", "rating_group = [2, 5]");
    let ocs = Setup::new(&catalog).set("charging", "duplicate_memory = \"1s\"").start();
    let (ada, bearer) = (ocs.user("ada", "100"), || number(2, 77).of_3gpp());
    let mut online = ada.call().with(information(874, [bearer()]));
    online.send(INITIAL, [at("2026-03-02T06:00:00Z"), service(2, [more()])]);
    online.send(TERMINATION, [service(2, [used(octets(4000))])]);
    let container = |rating_group, size: u64, time: &str| {
        let first = Avp { code: 2043, ..at(&format!("2026-03-02T{time}:00Z")) }.of_3gpp();
        group(2040, [number(RATING_GROUP, rating_group), bytes(364, size.to_be_bytes()), first])
            .of_3gpp()
    };
    let all = [
        bearer(),
        container(2, 4000, "06:00"),
        container(5, 3000, "07:00"),
        container(5, 2000, "08:01"),
    ];
    let record = ada.record("bearer", STOP, 1, [at("2026-03-02T09:00:00Z"), information(874, all)]);
    assert_eq!(ocs.peer().ask(&record).result(), 2001);
    ocs.assert_settled("ada", "83");
    std::thread::sleep(std::time::Duration::from_millis(1500));
    assert_eq!(ocs.peer().ask(&record).result(), 2001);
    ocs.assert_settled("ada", "83");
}

#[test]
fn what_is_not_charged_is_kept_and_says_why() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    let ask = |record: Message| ocs.peer().ask(&record).result();
    assert_eq!(
        ask(ada.record("unrated", STOP, 0, [number(46, 5), number(RATING_GROUP, 77)])),
        5031
    );
    assert!(reasons(&ocs, "ada").contains("5 s not charged here: no service or rate fits"));

    // A call that was never set up, one part of three of a message, and a leg that the caller did not forward.
    let voice = || number(RATING_GROUP, 1);
    ask(ada.record("failed", START, 0, [at("2026-03-02T12:00:00Z"), voice()]));
    let cause = information(876, [number(861, 2).of_3gpp()]);
    ask(ada.record("failed", STOP, 1, [at("2026-03-02T12:00:32Z"), voice(), cause]));
    let part = information(2000, [number(2019, 3).of_3gpp(), number(3408, 2).of_3gpp()]);
    ask(ada.record("part", EVENT_RECORD, 0, [number(RATING_GROUP, 3), part]));
    let caller = bytes(831, format!("tel:+{}", ada.number)).of_3gpp();
    let forwarded = ada.record(
        "forwarded",
        STOP,
        0,
        [number(46, 9), voice(), leg(2, "tel:+33100000000", [caller])],
    );
    assert_eq!([(); 2].map(|()| ask(forwarded.clone().without(SUBSCRIPTION_ID))), [5030; 2]);
    ocs.assert_settled("ada", "98");
    let all = ocs.get("/v1/records").to_string();
    assert_eq!(
        all.matches("9 s not charged here: the accounting record names no subscriber").count(),
        1
    );
}
