//! The charging rules for sessions. Numbers in names of tests are those of docs/charging.md.

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

#[test]
fn rule_13_the_last_grant_is_marked_final() {
    let ocs = Ocs::start(CAMPUS); // start-up 2, then 2 per 20 s
    let mut call = ocs.user("ada", "22").call();

    assert_eq!(call.initial(), Last(200)); // (22 - 2) / 2 * 20 s
    assert_eq!((ocs.balance("ada"), ocs.reserved("ada")), ("22".into(), "22".into()));
    assert_eq!(call.terminate(130).cost(), (16, 0, 999));
    ocs.assert_settled("ada", "6"); // 22 - 2 - 7 steps of 2

    let record = ocs.record("ada");
    assert_eq!((&record["session"], &record["amount"]), (&json!(call.session.id), &json!("16")));
    let line = &record["lines"][0];
    assert_eq!(
        [&line["service"], &line["provider"], &line["used"], &line["amount"]],
        [&json!("voice"), &json!("a.example"), &json!(130), &json!("16")]
    );
    assert_eq!(
        line["details"],
        json!([{ "reason": "start-up fee", "amount": "2" }, { "reason": "140 s at 2 per 20 s", "amount": "14" }])
    );
}

#[test]
fn rule_1_cost_is_exact_in_the_currency() {
    let catalog = tariff("unit = \"second\"\nrate = { price = \"0.000001\", per = 2, step = 1 }");
    let ocs = Setup::new(&catalog)
        .set("node", r#"currency = { code = "CHF", per_unit = "0.01" }"#)
        .start();
    let mut call = ocs.user("ada", "900000000000.000001").call();
    call.initial();
    assert_eq!(call.terminate(3).cost(), (2, -8, 756)); // 1.5 millionths, half up, times 0.01
    ocs.assert_settled("ada", "899999999999.999999");
}

#[test]
fn rule_4_a_duplicate_gets_the_first_answer_however_it_comes() {
    let mut ocs = Ocs::start(MIXED);
    let mut session = ocs.user("ada", "100").session();
    let mut requests = vec![session.request(INITIAL, [service(1, [more()])])];
    requests
        .extend((0..8).map(|_| session.request(UPDATE, [service(1, [more(), used(seconds(10))])])));
    requests.push(session.request(TERMINATION, [service(1, [used(seconds(5))])]));

    // Each twice in one write, so that the second arrives while the first is being written.
    let first: Vec<_> = (requests.iter())
        .map(|request| {
            let mut answers = ocs.peer().ask_all(&[request.clone(), request.clone()]);
            assert_eq!(answers[0], answers[1]);
            answers.remove(0)
        })
        .collect();
    assert_eq!(first[8].said(), Last(20));

    ocs.crash();
    ocs.top_up("ada", "100");
    requests.iter_mut().step_by(2).for_each(|request| request.flags |= RETRANSMITTED);
    assert_eq!(ocs.peer().ask_all(&requests), first);
    ocs.assert_settled("ada", "115"); // 100 - 85 + 100
    assert_eq!(ocs.record("ada")["amount"], "85");
    assert_eq!(ocs.metric("tariffa_duplicate_requests_total"), "10");
}

#[test]
fn rule_4_the_memory_lasts_as_long_as_it_is_set_to() {
    let ocs = Setup::new(MIXED).set("charging", "duplicate_memory = \"1s\"").start();
    let event =
        ocs.user("ada", "10").session().request(EVENT, [number(ACTION, DEBIT), service(3, [])]);
    let mut peer = ocs.peer();
    wait_until("the event is charged anew", || {
        peer.ask(&event).said() == Granted(1) && ocs.balance("ada") == "6"
    });
    assert_eq!(ocs.records("ada").len(), 2);
}

#[test]
fn rule_5_sessions_share_the_balance_and_the_credit_limit() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user_with("ada", "20", json!({ "credit_limit": "50" }));
    let mut calls = [ada.call(), ada.call(), ada.call(), ada.call()];
    assert_eq!(
        calls.each_mut().map(Call::initial),
        [Granted(30), Granted(30), Last(10), Code(4012)]
    );
    calls[0].terminate(25);
    assert_eq!(ada.call().initial(), Last(5));
    assert_eq!((ocs.balance("ada"), ocs.reserved("ada")), ("-5".into(), "45".into()));
    ocs.assert_audit();
}

#[test]
fn rule_8_fees_are_reserved_at_once_and_owed_with_usage() {
    let ocs = Ocs::start(&tariff(
        "unit = \"second\"\nstartup = \"2\"\ntermination = \"3\"\nrate = { price = \"1\", per = 10 }",
    ));
    assert_eq!(ocs.user("poor", "5.9").call().initial(), Code(4012)); // 2 + 3 + one step is 6
    let mut call = ocs.user("ada", "8").call();
    assert_eq!(call.initial(), Last(30));
    assert_eq!(call.update(0), Last(30));
    assert_eq!(ocs.balance("ada"), "8");
    call.terminate(1);
    ocs.assert_settled("ada", "2");
}

#[test]
fn rule_9_usage_past_the_grant_is_charged_even_with_a_refusal() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "10").call();
    assert_eq!(call.initial(), Last(10));
    assert_eq!(call.update(14), Code(4012));
    call.terminate(1);
    ocs.assert_settled("ada", "-5");
    let record = ocs.record("ada");
    assert_eq!(
        (&record["overdrawn"], &record["lines"][0]["past_grant"]),
        (&json!(true), &json!(5))
    );
}

#[test]
fn rule_9_a_setting_writes_off_what_the_funds_do_not_cover() {
    let ocs = Setup::new(MIXED).set("charging", "overuse = \"write_off\"").start();
    let mut call = ocs.user("ada", "35").call();
    assert_eq!(call.initial(), Granted(30));
    call.terminate(44);
    ocs.assert_settled("ada", "0");
    let record = ocs.record("ada");
    assert_eq!((&record["amount"], &record["overdrawn"]), (&json!("35"), &json!(false)));
    assert_eq!(
        record["lines"][0]["details"][1],
        json!({ "reason": "written off", "amount": "-9" })
    );
    assert_eq!(ocs.get("/v1/audit")["books"]["write_offs"], "-9");
}

#[test]
fn rule_9_usage_after_a_time_out_goes_into_the_same_record() {
    let ocs = Setup::new(MIXED).set("charging", "session_timeout = \"1s\"").start();
    let mut call = ocs.user("ada", "100").call();
    call.initial();
    wait_until("the session times out", || ocs.reserved("ada") == "0");
    assert_eq!(call.update(30), Code(5002));
    call.terminate(4);
    ocs.assert_settled("ada", "66");
    let record = ocs.record("ada");
    assert_eq!((&record["amount"], &record["ending"]), (&json!("34"), &json!("timed_out")));
}

#[test]
fn rule_9_a_hundred_times_the_quota_is_still_believed() {
    let ocs = Ocs::start(MIXED); // quota 30
    for (id, report, balance) in [("ada", 3000, "-2900"), ("bob", 3001, "95")] {
        let mut call = ocs.user(id, "100").call();
        assert_eq!(call.initial_for(5), Granted(5));
        call.terminate(report);
        ocs.assert_settled(id, balance);
    }
}

#[test]
fn rule_10_a_session_keeps_its_tariff_across_reloads_and_restarts() {
    let mut ocs = Ocs::start(MIXED); // 1 a second, 1 for 1000 octets
    let ada = ocs.user("ada", "1000");
    let mut old = ada.call();
    old.initial();
    ocs.reload(&tariff("unit = \"second\"\nrate = { price = \"5\" }"));
    assert_eq!(old.update(10), Granted(30));

    ocs.crash();
    old.peer = ocs.peer();
    assert_eq!(old.send(UPDATE, [service(2, [more()])]).said(), Granted(10_000));
    old.send(TERMINATION, [service(1, [used(seconds(10))]), service(2, [used(octets(3000))])]);
    ada.call().talk(10);
    ocs.assert_settled("ada", "927"); // 20 s at 1, 3000 octets for 3, 10 s at 5
    let versions: Vec<_> =
        ocs.records("ada").iter().map(|record| record["catalog_version"].clone()).collect();
    assert_eq!(versions, [1, 2]);
}

#[test]
fn rule_11_the_size_of_a_grant() {
    let ocs = Ocs::start(CAMPUS);
    let ada = ocs.user("ada", "10000");
    assert_eq!(ada.call().initial_for(45), Granted(45));
    assert_eq!(ada.call().initial_for(100_000), Granted(3600));
    assert_eq!(ada.call().initial_for(0), Granted(200));
    let mut call = ada.call();
    assert_eq!(call.initial(), Granted(200)); // what 22 buys with the start-up fee
    assert_eq!(call.update(195), Granted(225)); // 5 s left of a paid step, and 11 steps
    assert_eq!(call.send(UPDATE, [service(1, [used(seconds(5))])]).said(), Code(2001));
}

#[test]
fn rule_12_a_started_session_spends_down_to_its_last_step() {
    let ocs = Ocs::start(CAMPUS);
    assert_eq!(ocs.user("poor", "21.999999").call().initial_for(1), Code(4012));
    let mut call = ocs.user("ada", "27").call();
    assert_eq!(call.initial(), Granted(200));
    assert_eq!(call.update(200), Last(40)); // 5 left buys two steps
    assert_eq!(call.update(33), Last(7)); // what is left of the step
    assert_eq!(call.update(7), Code(4012));
    call.terminate(0);
    ocs.assert_settled("ada", "1");
}

#[test]
fn rule_12_a_free_service_needs_no_funds() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "0");
    ocs.send("POST", "/v1/accounts/ada/adjustments", &json!({ "amount": "-3" })).ok();
    let mut call = ada.call();
    assert_eq!(call.send(INITIAL, [service(4, [more()])]).said(), Granted(60));
    call.send(TERMINATION, [service(4, [used(seconds(60))])]);
    ocs.assert_settled("ada", "-3");
}

#[test]
fn rule_15_termination_releases_the_services_that_it_does_not_name() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    let answer = call.send(
        INITIAL,
        [service(1, [more()]), service(2, [more()]), service(3, [asked(events(4))])],
    );
    assert_eq!(answer.services(), [Granted(30), Granted(10_000), Granted(4)]);
    assert_eq!(ocs.reserved("ada"), "48");
    let both_ways =
        group(USED, [bytes(412, 1000_u64.to_be_bytes()), bytes(414, 1001_u64.to_be_bytes())]);
    call.send(TERMINATION, [service(2, [both_ways])]);
    ocs.assert_settled("ada", "97");
}

#[test]
fn rule_16_each_service_has_its_result_and_the_message_speaks_for_the_session() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "1").call();
    let answer =
        call.send(INITIAL, [service(9, [more()]), service(1, [more()]), service(2, [more()])]);
    assert_eq!((answer.result(), answer.services()), (2001, vec![Code(5031), Last(1), Code(4012)]));
    let answer = call.send(UPDATE, [service(2, [more()])]);
    assert_eq!((answer.result(), answer.services()), (2001, vec![Code(4012)])); // group 1 holds a grant
    assert_eq!(call.update(1), Code(4012));
    call.terminate(0);
    ocs.assert_settled("ada", "0");
}

#[test]
fn rule_16_every_refusal_has_its_code_and_may_be_followed_by_a_termination() {
    let ocs = Ocs::start(MIXED);
    let (ada, bob, eve) = (ocs.user("ada", "10"), ocs.user("bob", "0"), ocs.user("eve", "10"));
    ocs.send("POST", "/v1/accounts/eve/suspension", &Value::Null).ok();
    let stranger = User { number: "41000".into(), ..ada.clone() };
    for (user, rating_group, code) in
        [(&bob, 1, 4012), (&eve, 1, 4010), (&stranger, 1, 5030), (&ada, 9, 5031)]
    {
        let mut call = user.call();
        assert_eq!(call.send(INITIAL, [service(rating_group, [more()])]).said(), Code(code));
        assert_eq!(
            call.send(TERMINATION, [service(rating_group, [used(seconds(0))])]).said(),
            Code(2001)
        );
    }
    assert_eq!(ada.call().update(5), Code(5002));
    assert_eq!(bob.call().send(INITIAL, [number(455, 1)]).said(), Code(2001)); // nothing was asked for
    assert_eq!(ocs.get("/v1/records")["items"], json!([]));
    ocs.assert_settled("ada", "10");
}

#[test]
fn a_suspension_charges_what_was_used_and_grants_no_more() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    let mut call = ada.call();
    call.initial();
    ocs.send("POST", "/v1/accounts/ada/suspension", &Value::Null).ok();
    assert_eq!(call.update(12), Code(4010));
    ocs.assert_settled("ada", "88");
    ocs.send("DELETE", "/v1/accounts/ada/suspension", &Value::Null).ok();
    assert_eq!(ada.call().initial(), Granted(30));
}

#[test]
fn rule_17_an_update_that_the_termination_overtook_is_charged_once() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    call.initial();
    let late = call.session.request(UPDATE, [service(1, [used(seconds(20))])]);
    call.terminate(5);
    assert_eq!(
        call.peer.ask_all(&[late.clone(), late]).iter().map(Message::said).collect::<Vec<_>>(),
        [Code(2001); 2]
    );
    ocs.assert_settled("ada", "75");
    assert_eq!(ocs.record("ada")["lines"][0]["used"], 25);
}

#[test]
fn units_at_the_top_level_are_answered_there() {
    let ocs = Setup::new(CAMPUS).set("charging", "validity = \"90s\"").start();
    let mut call = ocs.user("ada", "30").call();
    let answer = call.send(INITIAL, []);
    assert_eq!(
        (answer.top(), answer.services(), answer.value(&[VALIDITY_TIME])),
        (Granted(200), vec![], Some(90))
    );
    assert_eq!(call.send(UPDATE, [asked(seconds(500)), used(seconds(200))]).top(), Last(80));
    assert_eq!(call.send(TERMINATION, [used(seconds(20))]).top(), Code(2001));
    ocs.assert_settled("ada", "6");
}

#[test]
fn a_service_is_known_again_when_it_is_named_less_fully() {
    let ocs = Ocs::start(CAMPUS);
    let mut call = ocs.user("ada", "30").call();
    let answer = call.send(INITIAL, [service(1, [more(), number(SERVICE_IDENTIFIER, 1000)])]);
    let echoed = [SERVICE_IDENTIFIER, RATING_GROUP, VALIDITY_TIME]
        .map(|code| answer.value(&[SERVICE, code]));
    assert_eq!(echoed, [Some(1000), Some(1), Some(600)]);
    call.update(5);
    call.send(TERMINATION, [used(seconds(5))]);
    ocs.assert_settled("ada", "26"); // one start-up fee and one step
}

#[test]
fn a_service_asked_for_twice_in_a_request_has_both_grants_reserved() {
    let ocs = Ocs::start(MIXED);
    let answer =
        ocs.user("ada", "40").call().send(INITIAL, [service(1, [more()]), service(1, [more()])]);
    assert_eq!((answer.services(), ocs.reserved("ada")), (vec![Last(20), Last(20)], "40".into()));
}

#[test]
fn a_user_is_found_by_any_spelling_of_any_identity() {
    let ocs = Ocs::start(MIXED);
    let identities =
        json!({ "identities": ["e164:+41790000001", "imsi:001010000000001", "sip:ada@A.example"] });
    let nobody = ocs.user_with("ada", "1000", identities);
    for (kind, data, expected) in [
        (0, "41790000001", Granted(30)),
        (0, "+41790000001", Granted(30)),
        (0, "tel:+41790000001", Granted(30)),
        (2, "tel:+41-79-000-00-01", Granted(30)),
        (1, "001010000000001", Granted(30)),
        (2, "sip:ada@a.EXAMPLE;transport=udp", Granted(30)),
        (2, "sip:Ada@a.example", Code(5030)),
        (1, "41790000001", Code(5030)),
    ] {
        assert_eq!(nobody.call().with(subscription(kind, data)).initial(), expected, "{data}");
    }
    assert_eq!(
        nobody.call().with(group(659, [bytes(661, "001010000000001")])).initial(),
        Granted(30)
    );
}

#[test]
fn the_first_service_that_matches_is_chosen() {
    let ocs = Ocs::start(
        r#"
        service = [
            { id = "data", match = { context = "*32251@3gpp.org" }, tariff = "a" },
            { id = "swiss", match = { context = "*32260@3gpp.org", rating_group = 1, called = "41*" }, tariff = "a" },
            { id = "rest", tariff = "a", provider = "carrier.example" },
        ]
        tariff = [{ id = "a", unit = "second", rate = { price = "1" } }]
        "#,
    );
    let ada = ocs.user("ada", "100");
    ada.call().with(called("sip:+41440000000@a.example;user=phone")).talk(1);
    ada.call().with(called("tel:+33100000000")).with(at("2040-01-02T03:04:05Z")).talk(1);
    let records = ocs.records("ada");
    assert_eq!(
        [&records[0]["lines"][0]["service"], &records[0]["called"]],
        ["swiss", "41440000000"]
    );
    assert_eq!(
        [&records[1]["lines"][0]["provider"], &records[1]["started"]],
        ["carrier.example", "2040-01-02T03:04:05Z"]
    );
}
