//! Faults that users of other charging servers have met, each with its right result.

use serde_json::json;

use crate::harness::wire::*;
use crate::harness::*;

#[test]
fn thirty_calls_at_once_share_one_balance() {
    let ocs =
        Ocs::start(&tariff("unit = \"second\"\nquota = 60\nrate = { price = \"1\", per = 60 }"));
    let ada = ocs.user("ada", "1");
    let mut calls: Vec<_> = (0..30).map(|_| ada.call()).collect();
    for call in &mut calls {
        call.peer.send(&call.session.request(INITIAL, [service(1, [more()])])).unwrap();
    }
    let said: Vec<_> = calls.iter_mut().map(|call| call.peer.receive().unwrap().said()).collect();
    assert_eq!(said.iter().filter(|said| **said == Code(4012)).count(), 29);
    calls[said.iter().position(|said| *said == Last(60)).unwrap()].terminate(60);
    ocs.assert_settled("ada", "0");
}

#[test]
fn funds_short_of_the_first_block_buy_nothing() {
    let ocs = Ocs::start(&tariff(
        "unit = \"second\"\nrate = { price = \"0.04\", per = 60, first = 60, step = 1 }",
    ));
    assert_eq!(ocs.user("ada", "0.01").call().initial(), Code(4012));
}

#[test]
fn steps_cost_the_same_in_the_balance_and_in_the_record() {
    let ocs = Ocs::start(&tariff(
        "unit = \"second\"\nrate = { price = \"0.006\", per = 60, first = 30, step = 6 }",
    ));
    // 36, 60 and 78 s at 0.0001
    for (id, length, amount, balance) in
        [("a", 32, "0.0036", "0.9964"), ("b", 57, "0.006", "0.994"), ("c", 75, "0.0078", "0.9922")]
    {
        ocs.user(id, "1").call().talk(length);
        ocs.assert_settled(id, balance);
        assert_eq!(ocs.record(id)["amount"], amount);
    }
}

#[test]
fn a_call_costs_the_same_live_in_one_report_offline_and_in_price() {
    let ocs =
        Ocs::start(&tariff("unit = \"second\"\nrate = { price = \"0.2\", per = 60, step = 1 }"));
    let mut live = ocs.user("ada", "1").call();
    live.initial();
    for _ in 0..3 {
        live.update(1);
    }
    live.terminate(1);
    ocs.user("bob", "1").call().talk(4);
    assert_eq!(
        ocs.peer().ask(&ocs.user("cy", "1").record("r", STOP, 0, [number(46, 4)])).result(),
        2001
    );
    for amount in [
        &ocs.record("ada")["amount"],
        &ocs.record("bob")["amount"],
        &ocs.record("cy")["amount"],
        &ocs.price("main", 4, &[])["amount"],
    ] {
        assert_eq!(amount, "0.013333");
    }
    ocs.assert_settled("ada", "0.986667");
}

#[test]
fn an_unanswered_call_costs_nothing() {
    let ocs = Ocs::start(CAMPUS);
    let mut call = ocs.user("ada", "22").call();
    call.initial();
    call.terminate(0);
    ocs.assert_settled("ada", "22");
    assert_eq!(ocs.record("ada")["amount"], "0");
}

#[test]
fn an_event_does_not_overdraw() {
    let ocs = Ocs::start(MIXED);
    assert_eq!(
        ocs.user("ada", "0").event(DEBIT, [service(3, [asked(events(1))])]).said(),
        Code(4012)
    );
    ocs.assert_settled("ada", "0");
}

#[test]
fn wild_usage_is_disputed_and_counted() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    assert_eq!(call.initial(), Granted(30));
    call.terminate(71_582_788);
    ocs.assert_settled("ada", "70");
    let line = &ocs.record("ada")["lines"][0];
    assert_eq!((&line["used"], &line["disputed"]), (&json!(30), &json!(71_582_758)));
    assert_eq!(ocs.metric("tariffa_disputed_reports_total"), "1");
}

#[test]
fn a_call_cancelled_before_its_first_answer_leaves_nothing_reserved() {
    let ocs = Ocs::start(CAMPUS);
    let mut session = ocs.user("ada", "22").session();
    let answers = ocs.peer().ask_all(&[
        session.request(INITIAL, [service(1, [more()])]),
        session.request(TERMINATION, []),
    ]);
    assert_eq!([answers[0].result(), answers[1].result()], [2001, 2001]);
    ocs.assert_settled("ada", "22");
}

#[test]
fn a_session_that_is_never_terminated_times_out() {
    let ocs =
        Setup::new(CAMPUS).set("charging", "validity = \"1s\"\nsession_timeout = \"2s\"").start();
    let mut session = ocs.user("ada", "50").session();
    ocs.peer().ask_all(&[
        session.request(INITIAL, [service(1, [more()])]),
        session.request(UPDATE, [service(1, [more(), used(seconds(20))])]),
    ]);
    wait_until("the session times out", || ocs.metric("tariffa_session_timeouts_total") == "1");
    ocs.assert_settled("ada", "46");
    assert_eq!([&ocs.record("ada")["ending"], &ocs.record("ada")["amount"]], ["timed_out", "4"]);
    assert_eq!(ocs.metric("tariffa_sessions_open"), "0");
}

#[test]
fn updates_in_flight_together_may_arrive_in_any_order() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    call.send(INITIAL, [service(1, [more()]), service(2, [more()]), service(3, [more()])]);
    let [first, second, third] =
        [(1, seconds(7)), (2, octets(5000)), (3, events(1))].map(|(group, units)| {
            call.session.request(UPDATE, [service(group, [more(), used(units)])])
        });
    let said: Vec<_> =
        call.peer.ask_all(&[third, first, second]).iter().map(Message::said).collect();
    assert_eq!(said, [Granted(1), Granted(30), Granted(10_000)]);
    call.send(TERMINATION, []);
    ocs.assert_settled("ada", "86"); // 7 + 5 + 2
}

const PEAK: &str = r#"
unit = "second"
rate = { price = "1", per = 60 }

[[tariff.band]]
days = ["mon", "tue", "wed", "thu", "fri"]
from = "08:00"
to = "18:00"
rate = { price = "3", per = 60 }
"#;

#[test]
fn a_holidays_rate_wins_and_bands_that_overlap_are_reported() {
    let band = |days| {
        format!("[[tariff.band]]\ndays = [\"{days}\"]\nrate = {{ price = \"0.5\", per = 60 }}\n")
    };
    let ocs = Ocs::start(&tariff(&format!(
        "{PEAK}{}[calendar]\nholidays = [\"12-25\", 2026-04-06]",
        band("holiday")
    )));
    // A Thursday and a Friday in December, and two Mondays.
    for (day, amount) in
        [("2026-12-24", "3"), ("2026-12-25", "0.5"), ("2026-04-06", "0.5"), ("2027-04-06", "3")]
    {
        ocs.assert_price("main", 60, &format!("{day}T10:00:00Z"), "41", amount);
    }
    let overlapping = Setup::new(&tariff(&format!("{PEAK}{}", band("fri"))));
    overlapping
        .run(&["check"])
        .failed_with("main.toml, line 16: this band overlaps the band mon-fri 08:00-18:00");
}

#[test]
fn a_call_inside_the_peak_has_the_peak_rate_throughout() {
    let why =
        Ocs::start(&tariff(PEAK)).assert_price("main", 120, "2026-03-02T09:00:00Z", "41", "6");
    assert_eq!(why, ["120 s at 3 per 60 s in the band mon-fri 08:00-18:00: 6"]);
}

#[test]
fn blank_rows_cost_a_deck_no_rate_and_the_count_is_shown() {
    let rows: String = (0..15_000)
        .map(|n| format!("41{n:05},0.{n:05}\n{}", ["", "\n", ",\n", "  \r\n"][n % 4]))
        .collect();
    let setup = Setup::new(&tariff("unit = \"second\"\ndeck = \"deck.csv\""))
        .file("catalog/deck.csv", format!("prefix,rate\n{rows}"));
    assert!(setup.run(&["check"]).succeeded().contains("deck.csv: 15000 rates."));
    assert_eq!(setup.price("main", 60, &["--called", "41149991"])["amount"], "0.14999");
}

#[test]
fn a_carriers_deck_loads_as_it_is() {
    let rows: String =
        (0..260_000).map(|n| format!("55{n:06};Brasil, zona {};0,{n:06}\r\n", n / 100)).collect();
    for header in ["prefix;description;price\r\n", ""] {
        let setup = Setup::new(&tariff("unit = \"second\"\ndeck = \"deck.csv\""))
            .file("catalog/deck.csv", format!("{header}{rows}"));
        let price = setup.price("main", 60, &["--called", "552599990000"]);
        assert_eq!(
            price["details"],
            json!([{ "reason": "60 s at 0.259999 per 60 s to Brasil, zona 2599 (55259999)", "amount": "0.259999" }])
        );
    }
}

#[test]
fn a_call_charged_online_is_not_charged_again_by_its_record() {
    let mut ocs = Ocs::start(CAMPUS);
    let ada = ocs.user("ada", "100");
    let named = |id: &str| information(876, [bytes(841, id).of_3gpp()]);
    let mut call = ada.call().with(named("icid-1"));
    call.initial();
    assert_eq!(ocs.peer().ask(&ada.record("r1", START, 0, [named("icid-1")])).result(), 2001);
    call.terminate(20);
    ocs.crash();
    for (session, count) in [("r1", 1), ("another node's", 0)] {
        assert_eq!(
            ocs.peer()
                .ask(&ada.record(session, STOP, count, [named("icid-1"), number(46, 20)]))
                .result(),
            2001
        );
    }
    ocs.assert_settled("ada", "96");
    ocs.peer().ask(&ada.record("r2", STOP, 0, [named("icid-2"), number(46, 20)]));
    ocs.assert_settled("ada", "92");
}

#[test]
fn a_top_up_lets_a_redirected_session_go_on() {
    let ocs = Ocs::start(&CAMPUS.replacen(
        "[[service]]",
        "[[service]]\nredirect = \"https://pay.a.example\"",
        1,
    ));
    let mut call = ocs.user("ada", "0").call();
    let blocked = call.send(INITIAL, [service(1, [more()])]);
    assert_eq!((blocked.result(), blocked.services()), (2001, vec![Code(4012)]));
    assert_eq!(blocked.value(&[SERVICE, FINAL_UNIT, 449]), Some(1));
    ocs.top_up("ada", "100");
    call.peer.accept(RE_AUTH);
    assert_eq!(call.send(UPDATE, [service(1, [asked(seconds(20))])]).said(), Granted(20));
    call.terminate(20);
    ocs.assert_settled("ada", "96");
}
