//! Usage counts once, however it is reported. The first six tests are faults that users of other servers have had.

use super::wire::*;
use super::*;
use crate::harness::wait_until;

#[test]
fn a_counter_without_gigawords_wraps() {
    let (ocs, nas) = start(&megabytes(), "", "10000");
    let class = nas.login("ada").class();
    nas.report(ADA, START, std::slice::from_ref(&class));
    let before = [class.clone(), lasted(600), downloaded(4_000_000_000)];
    nas.report(ADA, INTERIM, &before);
    nas.report(ADA, INTERIM, &[class.clone(), lasted(900), downloaded(205_032_704)]);
    nas.report(ADA, INTERIM, &before);
    nas.report(ADA, STOP, &[class, lasted(901), downloaded(205_032_704)]);
    ocs.assert_settled("ada", "5500"); // 2^32 + 205,032,704 is 4,500 MB
}

#[test]
fn a_session_id_that_is_used_again_is_another_session() {
    let (ocs, nas) = start(&minutes(), "", "100");
    let other = Nas::new("127.0.0.2", [nas.access, nas.accounting]);
    type More = fn(u32) -> Vec<Attribute>;
    let ways: [(_, _, More); 4] = [
        ("reboot", &nas, |_| Vec::new()),
        ("address", &other, |_| Vec::new()),
        ("name", &nas, |time| vec![text(32, if time < 1000 { "north" } else { "south" })]),
        ("clock", &nas, |time| vec![stamp(time)]),
    ];
    for (id, second, more) in ways {
        for (nas, began, length) in [(&nas, 0, 600), (second, 1000, 120)] {
            nas.report(("ada", id), START, &more(began));
            nas.report(("ada", id), STOP, &[more(began + length), vec![lasted(length)]].concat());
        }
        // The first Stop once more.
        nas.report(("ada", id), STOP, &[more(600), vec![lasted(600)]].concat());
    }
    ocs.assert_settled("ada", "52"); // four times 10 + 2
}

#[test]
fn a_session_may_move_to_another_port() {
    let (ocs, nas) = start(&minutes(), "", "100");
    nas.login("ada");
    nas.report(ADA, INTERIM, &[lasted(300), number(5, 1)]);
    nas.report(ADA, STOP, &[lasted(600), number(5, 2)]);
    ocs.assert_settled("ada", "90");
}

#[test]
fn usage_after_a_time_out_is_charged_and_its_session_disconnected() {
    let (ocs, nas) =
        serve(Setup::new(&minutes()).set("charging", "session_timeout = \"3s\""), "", "100");
    nas.login("ada");
    nas.report(ADA, INTERIM, &[lasted(300)]);
    wait_until("it has timed out", || ocs.reserved("ada") == "0");
    nas.report(ADA, INTERIM, &[lasted(900)]);
    assert_eq!(nas.told(None).code, 40);
    ocs.assert_settled("ada", "85");
    assert_eq!(ocs.record("ada")["amount"], "15");
}

#[test]
fn accounting_on_ends_the_sessions_of_that_client_alone() {
    let (ocs, nas) = start(&minutes(), "", "60");
    subscribe(&ocs, "bob", "5");
    assert_eq!(nas.login("ada").seconds(), Some(3600));
    nas.report(ADA, INTERIM, &[lasted(600)]);
    nas.access("bob", &[text(2, "pw"), text(32, "other")]);
    let on = request(4, &[number(40, ACCOUNTING_ON)], SECRET);
    nas.ask(&on);
    ocs.assert_settled("ada", "50");
    assert_eq!(nas.login("ada").seconds(), Some(3000));
    nas.ask(&on);
    assert_eq!([ocs.reserved("ada"), ocs.reserved("bob")], ["50", "5"]);
}

#[test]
fn a_new_login_gets_only_what_is_left() {
    let (ocs, nas) = start(&minutes(), "", "100");
    let class = nas.login("ada").class();
    nas.report(ADA, INTERIM, &[class.clone(), lasted(4200)]);
    assert!(
        nas.login("ada").refusal().contains("no credit"),
        "the first login may still use the 30"
    );
    nas.report(ADA, STOP, &[class, lasted(4200)]);
    assert!(nas.login("ADA").refusal().contains("Unknown user"));
    assert_eq!(nas.login("ada").seconds(), Some(1800));
    assert_eq!(ocs.reserved("ada"), "30");
}

#[test]
fn reports_in_any_order_and_twice_cost_the_same() {
    let (ocs, nas) = start(BOTH, "disconnect_port = 0", "0");
    let reports = [(START, 0), (INTERIM, 100), (INTERIM, 250), (STOP, 600)];
    for case in 0..48 {
        let (user, mut order) = (format!("user{case}"), [reports, reports].concat());
        fastrand::Rng::with_seed(case).shuffle(&mut order);
        subscribe(&ocs, &user, "1000");
        let class = (case % 3 > 0).then(|| nas.login(&user).class()).filter(|_| case % 3 > 1);
        for (status, seconds) in order {
            let mut all = Vec::from_iter(
                class.clone().into_iter().chain((case % 2 == 0).then(|| stamp(seconds))),
            );
            all.extend(
                [lasted(seconds), number(42, seconds * 1000), downloaded(seconds * 4000)]
                    .into_iter()
                    .filter(|_| status != START),
            );
            nas.report((&user, "s"), status, &all);
        }
        // 2, 10 minutes and 3 MB
        assert_eq!([ocs.balance(&user), ocs.reserved(&user)], ["985", "0"], "{user}");
        assert_eq!(ocs.record(&user)["amount"], "15");
    }
    ocs.assert_audit();
}

#[test]
fn gigawords_count_and_what_is_answered_outlives_a_crash() {
    let (mut ocs, nas) = start(&megabytes(), "profile = \"mikrotik\"", "10000");
    let login = nas.login("ada");
    // 10,000 MB are 2 * 2^32 + 1,410,065,408.
    assert!(
        login.has(&vendor(14988, 17, 1_410_065_408_u32.to_be_bytes()))
            && login.has(&vendor(14988, 18, [0, 0, 0, 2]))
    );
    let interim = [lasted(60), number(42, 5_032_704), number(52, 1)];
    nas.report(ADA, INTERIM, &interim);
    ocs.crash();
    nas.report(ADA, INTERIM, &interim);
    assert_eq!([ocs.balance("ada"), ocs.reserved("ada")], ["5700", "5700"]);
    let stop = [lasted(70), number(42, 5_032_704), number(52, 1), downloaded(1)];
    nas.report(ADA, STOP, &stop);
    ocs.crash();
    nas.report(ADA, STOP, &stop);
    ocs.assert_settled("ada", "5699");
}

#[test]
fn a_login_that_no_accounting_follows_is_released_and_a_silent_session_is_not() {
    let (ocs, nas) =
        serve(Setup::new(&minutes()).set("charging", "session_timeout = \"3s\""), "", "10");
    subscribe(&ocs, "bob", "10");
    nas.login("bob");
    nas.report(("bob", "b"), START, &[]);
    nas.login("ada");
    wait_until("it is released", || ocs.reserved("ada") == "0");
    assert_eq!(ocs.reserved("bob"), "10", "he may be online for 600 s without a word");
    ocs.assert_settled("ada", "10");
}

#[test]
fn a_second_login_under_a_running_sessions_id_renews_it() {
    let (ocs, nas) = start(&minutes(), "", "10");
    let login = || nas.access("ada", &[text(2, "pw"), text(44, ADA.1)]);
    let class = login().class();
    nas.report(ADA, INTERIM, &[class.clone(), lasted(240)]);
    let again = login();
    assert!(again.class() == class && (300..=360).contains(&again.seconds().unwrap()));
    nas.report(ADA, STOP, &[class, lasted(300)]);
    ocs.assert_settled("ada", "5");
}

#[test]
fn a_session_may_come_through_a_second_proxy() {
    let (ocs, nas) = start(&minutes(), "", "100");
    let (class, other) =
        (nas.login("ada").class(), Nas::new("127.0.0.2", [nas.access, nas.accounting]));
    for (by, status, seconds) in
        [(&nas, INTERIM, 60), (&other, INTERIM, 120), (&nas, INTERIM, 180), (&other, STOP, 240)]
    {
        by.report(("anonymous", "a"), status, &[class.clone(), lasted(seconds)]);
    }
    ocs.assert_settled("ada", "96");
}

#[test]
fn a_strangers_usage_is_answered_and_recorded() {
    let (ocs, nas) = start(&minutes(), "", "1");
    (0..2).for_each(|_| nas.report(("eve", "e"), STOP, &[lasted(60)]));
    let records = ocs.get("/v1/records")["items"].clone();
    assert_eq!(records.as_array().unwrap().len(), 1);
    assert!(
        records.to_string().contains("60 s not charged here: no account has nai:eve"),
        "{records}"
    );
}

#[test]
fn a_repeat_after_a_login_or_a_reboot_is_no_new_session() {
    let (ocs, nas) = start(
        &tariff("unit = \"second\"\nrate = { price = \"1\", per = 60 }"),
        "disconnect_port = 0",
        "0",
    );
    // Each step is a login (0), an Accounting-On, or a report at so many seconds, and each case ends with its price.
    let cases: [(&[(u32, u32)], u32); 7] = [
        (&[(0, 0), (START, 0), (STOP, 600), (0, 0), (STOP, 600)], 10),
        (&[(0, 0), (START, 0), (INTERIM, 600), (0, 0), (START, 0), (STOP, 660)], 11),
        (
            &[
                (0, 0),
                (START, 0),
                (INTERIM, 300),
                (INTERIM, 600),
                (0, 0),
                (START, 0),
                (INTERIM, 300),
                (STOP, 660),
            ],
            11,
        ),
        (&[(0, 0), (START, 0), (INTERIM, 600), (ACCOUNTING_ON, 0), (START, 0), (STOP, 660)], 11),
        // The Stop leaves out idle time.
        (&[(0, 0), (START, 0), (INTERIM, 600), (STOP, 480), (STOP, 480)], 10),
        // These two are reboots.
        (&[(0, 0), (START, 0), (INTERIM, 600), (0, 0), (START, 0), (INTERIM, 60), (STOP, 120)], 12),
        (
            &[
                (0, 0),
                (START, 0),
                (INTERIM, 600),
                (ACCOUNTING_ON, 0),
                (0, 0),
                (START, 0),
                (STOP, 900),
            ],
            25,
        ),
    ];
    for (case, (steps, price)) in cases.into_iter().enumerate() {
        let (user, name) = (format!("user{case}"), text(32, case.to_string()));
        subscribe(&ocs, &user, "1000");
        for (step, &(status, seconds)) in (0..).zip(steps) {
            match status {
                0 => assert_eq!(
                    nas.access(&user, &[text(2, "pw"), text(44, "a"), name.clone()]).code,
                    2
                ),
                _ => nas.report(
                    (&user, "a"),
                    status,
                    &[name.clone(), lasted(seconds), number(5, step)],
                ),
            }
        }
        assert_eq!(ocs.balance(&user), (1000 - price).to_string(), "{user}");
    }
    ocs.assert_audit();
}

#[test]
fn a_client_without_interim_reports_can_renew_at_its_limit() {
    let (ocs, nas) = start(
        &tariff("unit = \"second\"\nrate = { price = \"1\" }\nquota = 2\nmax_grant = 2"),
        "",
        "100",
    );
    let login = || nas.access("ada", &[text(2, "pw"), text(44, ADA.1)]).seconds();
    assert_eq!(login(), Some(2));
    nas.report(ADA, START, &[]);
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(login().is_some());
    assert_eq!([ocs.balance("ada"), ocs.reserved("ada")], ["98", "2"]);
    nas.report(ADA, STOP, &[lasted(3)]);
    ocs.assert_settled("ada", "97");
}
