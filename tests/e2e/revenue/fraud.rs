use super::*;
use crate::harness::wire::ABORT;

fn rule(keys: &str) -> String {
    format!("[[fraud]]\nid = 'somalia'\nmatch = {{ called = '252*' }}\n{keys}")
}

fn alerts(ocs: &Ocs) -> Value {
    rows(&ocs.get("/v1/alerts")["items"], "rule account bound")
}

#[test]
fn thirty_calls_at_once_over_all_lines_get_no_more_than_one_and_raise_one_alert() {
    let mut ocs = operator(&rule("within = '1h'\nspend = '500'")).start();
    ocs.user("firm", "100000");
    let lines = ["ada", "bob"].map(|id| ocs.user_with(id, "0", json!({ "payer": "firm" })));
    let mut calls: Vec<_> = (0..30).map(|own| dial(&lines[own % 2], "252")).collect();
    let said: Vec<_> = calls.iter_mut().map(Call::initial).collect();
    assert_eq!(said[..3], [Granted(60), Last(40), Code(4012)]);
    assert!(said[2..].iter().all(|own| *own == Code(4012)));
    ocs.assert_audit();
    dial(&lines[0], "41").talk(60);
    assert!(matches!(lines[0].call().with(called("tel:112")).initial(), Granted(_)));
    calls[0].terminate(60);
    calls[1].terminate(30);
    assert_eq!(
        (alerts(&ocs), ocs.metric("tariffa_fraud_alerts_total")),
        (json!([["somalia", "firm", "spend"]]), "1".into())
    );

    ocs.crash();
    let bob = &lines[1];
    let mut last = dial(bob, "252");
    assert_eq!(last.initial(), Last(10));
    last.terminate(10);
    wait_until("it is explained", || {
        fields(&ocs.get("/v1/refusals?account=bob")["items"][0], "reason detail limit")
            == json!(["fraud", "somalia", "500"])
    });
    ocs.run(&["fraud", "acknowledge", text(&ocs.get("/v1/alerts")["items"][0]["id"])]).succeeded();
    assert!(ocs.run(&["fraud", "alerts"]).succeeded().contains("No alerts"));
    ocs.run(&["fraud", "exempt", "firm", "somalia"]).succeeded();
    dial(bob, "252").talk(60);
    assert_eq!(ocs.balance("firm"), "99180");
    ocs.assert_audit();
}

#[test]
fn unanswered_attempts_count_until_the_time_has_slid_past_them() {
    let ocs = operator(&rule("within = '3s'\ncount = 2")).start();
    let ada = ocs.user("ada", "1000");
    for mut call in [dial(&ada, "252"), dial(&ada, "252")] {
        assert_eq!(call.initial(), Granted(60));
        call.terminate(0);
    }
    assert_eq!(dial(&ada, "252").initial(), Code(4010));
    wait_until("it may call again", || dial(&ada, "252").initial() == Granted(60));
    assert_eq!(alerts(&ocs), json!([["somalia", "ada", "count"]]));
}

#[test]
fn a_rule_suspends_until_the_release_or_only_notifies() {
    let rules = rule(
        "concurrent = 1\naction = 'suspend'\n[[fraud]]\nid = 'watch'\nwithin = '1h'\nspend = '10'\naction = 'notify'",
    );
    let ocs = operator(&rules).start();
    let ada = ocs.user("ada", "10000");
    let mut first = dial(&ada, "252");
    assert_eq!(
        [first.initial(), first.update(10), dial(&ada, "252").initial()],
        [Granted(60), Granted(60), Code(4010)]
    );
    first.peer.accept(ABORT);
    first.terminate(2);
    assert_eq!(dial(&ada, "41").initial(), Code(4010));
    assert_eq!(alerts(&ocs), json!([["somalia", "ada", "concurrent"], ["watch", "ada", "spend"]]));
    ocs.run(&["fraud", "release", "ada"]).succeeded();
    dial(&ada, "252").talk(1);
    ocs.assert_settled("ada", "9935");
}

#[test]
fn the_shipped_rules_load_once_their_marks_are_off() {
    let shipped = include_str!("../../../config/catalog/fraud.toml")
        .lines()
        .filter_map(|own| own.strip_prefix("# "));
    let rules: Vec<_> =
        shipped.filter(|own| own.contains(" = ") || own.starts_with("[[")).collect();
    let ocs = operator(&rules.join("\n")).start();
    ocs.user("ada", "1");
    assert_eq!(ocs.get("/v1/accounts/ada/fraud")["items"].as_array().unwrap().len(), 4);
    operator(&rule("spend = '5'"))
        .run(&["check"])
        .failed_with("needs the time that it counts over");
}

#[test]
fn each_event_of_a_debit_counts_unless_it_is_refused() {
    let ocs = Setup::new(MIXED)
        .file("catalog/rules.toml", "[[fraud]]\nid = 'texts'\nwithin = '1h'\ncount = 3")
        .start();
    let ada = ocs.user("ada", "100");
    let said =
        [4, 2, 2, 1, 1].map(|count| ada.event(DEBIT, [service(3, [asked(events(count))])]).said());
    assert_eq!(said, [Code(4010), Granted(2), Code(4010), Granted(1), Code(4010)]);
}
