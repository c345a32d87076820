//! What the console says has happened, has happened.

use serde_json::{Value, json};

use super::in_francs;
use crate::federation::federation;
use crate::harness::wire::*;
use crate::harness::*;

const SHOW: &str = r#"
[[composite]]
id = "show"
component = [{ service = "voice" }, { service = "data", sponsor = "ads" }]
"#;

#[test]
fn a_tariff_is_tried_by_the_services_map_and_the_catalog_in_force() {
    let ocs = Ocs::start(MIXED);
    let console = ocs.console("tariffs");
    console.fill("Seconds", "25").click("Price it").sees("25 VU for 25 s");
    let map = "<stm><rate><value>3</value><sec>1</sec></rate></stm>";
    ocs.put_xml("/v1/services/voice/stm", map).ok();
    console.sees("75 VU for 25 s").look("trial");
    ocs.user("ada", "100").call().talk(25);
    assert_eq!(ocs.balance("ada"), "25");
    console.fill("Seconds", "2,5").misses("75 VU").click("Price it").sees("is not a whole number");
    console
        .fill("Seconds", "2")
        .fill("Account", "bob")
        .click("Price it")
        .sees("There is no account \"bob\".");
}

#[test]
fn a_composite_shows_while_it_is_open_and_each_payer_sees_its_share() {
    let ocs = Setup::new(&(MIXED.to_owned() + SHOW)).start();
    let (ada, _) = (ocs.user("ada", "100"), ocs.user("ads", "100"));
    let opening = json!({ "id": "c", "account": "ada", "composite": "show", "components": ["voice", "data"] });
    ocs.send("POST", "/v1/composites", &opening).ok();
    let (mut first, mut second, mut data) = (ada.call(), ada.call(), ada.call());
    assert_eq!([first.initial(), second.initial()], [Granted(30); 2]);
    data.send(INITIAL, [service(2, [more()])]);
    let console = ocs.console("accounts/ada");
    data.send(TERMINATION, [service(2, [used(octets(7000))])]);
    first.terminate(20);
    second.terminate(20);
    console
        .sees("Open composites … show … 47 VU ads pays 7 VU")
        .sees("has cost 47 VU so far")
        .misses("Nothing has been charged");
    console
        .look("composite-open")
        .go("accounts/ads")
        .sees("Whose … ada show … 7 VU the subscriber’s price is 47 VU");

    ocs.send("DELETE", "/v1/composites/c", &Value::Null).ok();
    console
        .sees("show (composite) ada … 7 VU the subscriber’s price is 47 VU")
        .click("show (composite)")
        .sees("Timeline")
        .look("timeline");
    let time = |value: &Value| value.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    let record = ocs.record("ada");
    let spans: Vec<_> = record["lines"]
        .as_array()
        .unwrap()
        .iter()
        .map(|own| (time(&own["started"]), time(&own["ended"])))
        .collect();
    assert!(
        spans.iter().all(|(start, end)| time(&record["started"]) <= *start
            && start < end
            && *end <= time(&record["ended"])),
        "{record:#}"
    );
    assert!(spans[2].0 < spans[1].1, "the two calls overlap");
    assert_eq!(console.evaluate("document.querySelectorAll('.track').length"), 3);
}

#[test]
fn a_lines_start_is_its_answer_and_its_end_is_not_that_of_a_late_report() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call().with(at("2026-07-01T10:00:00Z"));
    call.initial();
    call.send(UPDATE, [at("2026-07-01T10:00:38Z"), service(1, [more(), used(seconds(30))])]);
    call.send(TERMINATION, [at("2026-07-01T10:00:55Z"), service(1, [used(seconds(5))])]);
    let line = &ocs.record("ada")["lines"][0];
    assert_eq!(
        [&line["started"], &line["ended"]],
        ["2026-07-01T10:00:08Z", "2026-07-01T10:00:43Z"]
    );
}

#[test]
fn usage_that_an_earlier_step_has_paid_for_is_not_called_free() {
    let ocs = Setup::new(
        &(CAMPUS.to_owned() + "[[composite]]\nid = 'call'\ncomponent = [{ service = 'voice' }]"),
    )
    .start();
    let mut call = ocs.user("ada", "100").call();
    call.initial();
    ocs.send(
        "POST",
        "/v1/composites",
        &json!({ "id": "c", "account": "ada", "composite": "call", "components": ["voice"] }),
    )
    .ok();
    call.peer.accept(RE_AUTH);
    call.update(5);
    call.terminate(10);
    ocs.send("DELETE", "/v1/composites/c", &Value::Null).ok();
    ocs.console("charges")
        .click("call (composite)")
        .sees("10 s of a step that was paid before 0 VU");
}

#[test]
fn a_line_shows_its_payers_state_and_a_payer_whose_sessions_it_pays() {
    let ocs = in_francs(MIXED).start();
    ocs.user("firm", "0");
    let limits = json!({ "calls": { "services": ["voice"], "session": "500", "period": { "days": 7, "limit": "9000" } } });
    let line = ocs.user_with(
        "line",
        "100",
        json!({ "payer": "firm", "limits": limits, "barred": ["882*", "!8821*"] }),
    );
    ocs.put_xml("/v1/accounts/line/sucl", crate::federation::HALF_PRICE).ok();
    let console = ocs.console("accounts/line");
    console.sees("Available 0.00 CHF paid by firm State payer has no funds");
    console
        .sees("One session of voice may cost at most 5.00 CHF.")
        .sees("It may not call 882*, except for 8821*.");
    console.sees("Usage in the network of b.example has a discount of 50%.");
    ocs.top_up("firm", "10000");
    line.call().talk(12);
    console
        .sees("Available 99.88 CHF … State active")
        .sees("at most 90.00 CHF in 7 days. 0.12 CHF is used")
        .look("line");

    let mut calls: Vec<_> = (0..101).map(|_| line.call()).collect();
    calls.iter_mut().for_each(|call| assert_eq!(call.initial(), Granted(30)));
    console
        .click("firm")
        .sees("Started Whose … line voice")
        .sees("There are more than these 100")
        .sees("Charge Whose … voice line");
    console.click_in("Open sessions", "Show more").misses("There are more than these 100");
    ocs.send("POST", "/v1/accounts/firm/suspension", &json!({ "kind": "chargeable" })).ok();
    console.click("Accounts").sees("line … payer suspended 1.00 CHF firm pays");
}

#[test]
fn books_with_a_partner_are_said_to_agree_or_be_settled_only_if_they_are() {
    let ([mut home, visited, _third], _) = federation("", |_, setup| setup);
    home.user_with("ada", "100", json!({ "identities": ["e164:41000001"] }));
    let roam = || {
        User { server: visited.diameter, number: "41000001".into() }.call().talk(40);
        wait_until("it is delivered", || visited.get("/v1/federation/a.example")["backlog"] == 0);
    };
    let console = visited.console("partners");
    console.click_in("a.example", "Settle").sees("There is nothing to settle with a.example.");
    roam();
    console.click_in("a.example", "Reconcile").sees("Both sides agree … a.example owes us 6 VU");
    console
        .click_in("a.example", "Settle")
        .sees("Settle? a.example pays us 6 VU.")
        .misses("Both sides agree");
    // What comes after the question is not settled by its answer.
    roam();
    console
        .click("Settle")
        .sees("Statement 1: a.example pays us 6 VU.")
        .sees("Balance 6 VU they owe us")
        .look("partners");
    let log = home.console("access");
    log.sees("(partner b.example) … Settlement with b.example: statement 1, by which we pay b.example 6 VU");
    log.click("Partners")
        .click_in("b.example", "Settle")
        .sees("Settle? We pay b.example 6 VU.")
        .click("Settle")
        .sees("Statement 2");
    console
        .click("Access")
        .sees("(partner a.example) … statement 2, by which a.example pays us 6 VU")
        .click("Partners");
    console.click_in("a.example", "Settle").sees("There is nothing to settle");

    home.stop();
    console
        .click_in("a.example", "Reconcile")
        .sees("were not compared. The partner does not answer.")
        .misses("agree");
}

#[test]
fn a_difference_is_accepted_in_the_question_before_a_settlement() {
    let ([home, mut visited, _third], _) = federation("", |_, setup| setup.on_rocksdb());
    home.user_with("ada", "100", json!({ "identities": ["e164:41000001"] }));
    visited.run(&["backup", "before.backup"]).succeeded();
    User { server: visited.diameter, number: "41000001".into() }.call().talk(40);
    wait_until("it is delivered", || visited.get("/v1/federation/a.example")["backlog"] == 0);
    visited.stop();
    std::fs::remove_dir_all(visited.path("data")).unwrap();
    visited.run(&["restore", "before.backup"]).succeeded();
    visited.restart();

    let console = home.console("partners");
    console
        .click_in("b.example", "Settle")
        .sees("The books with b.example differ in 1 record")
        .sees("6 VU missing")
        .click("Cancel");
    let console = visited.console("partners");
    console
        .click_in("a.example", "Settle")
        .sees("missing 6 VU")
        .look("difference")
        .click("Accept their figures");
    console.sees("Settle? a.example pays us 6 VU.").click("Settle").sees("Statement 1");
}
