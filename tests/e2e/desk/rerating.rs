use super::undoing::refund;
use super::*;

fn rerate(ocs: &Ocs, mut order: Value) -> Value {
    (order["from"], order["to"]) = ("2020-01-01T00:00:00Z".into(), "2100-01-01T00:00:00Z".into());
    post(ocs, "/v1/reratings", order).ok()
}

#[test]
fn a_wrong_price_is_corrected_once_net_of_refunds_and_for_open_calls_too() {
    let mut ocs = Ocs::start(&at_price("3"));
    let [ada, bob, eve] = ["ada", "bob", "eve"].map(|id| ocs.user(id, "1000"));
    // Ada pays 10 for 20 s, and 90 for 30 s more.
    post(&ocs, "/v1/accounts/ada/bundles", json!({ "bundle": "twenty" })).ok();
    ada.call().talk(50);
    // Bob pays 60 twice, and gets back all of the one and 15 of the other.
    (0..2).for_each(|_| bob.call().talk(20));
    let calls = ocs.records("bob");
    refund(&ocs, &calls[0], None).ok();
    refund(&ocs, &calls[1], Some("15")).ok();
    let mut open = eve.call();
    assert_eq!([open.initial(), open.update(10)], [Granted(60); 2]);

    ocs.reload(CATALOG);
    let dry = rerate(&ocs, json!({ "dry_run": true }));
    assert_eq!(
        dry["accounts"],
        json!([{ "account": "ada", "difference": "-60" }, { "account": "bob", "difference": "-25" }])
    );
    assert_eq!(ocs.balance("ada"), "900");
    assert_eq!(
        [0, 1].map(|_| rerate(&ocs, json!({ "reason": "a slip" }))["difference"].take()),
        ["-85", "0"]
    );

    ocs.crash();
    open.peer = ocs.peer();
    open.terminate(5);
    assert_eq!(rerate(&ocs, json!({}))["difference"], "0");
    for (id, balance) in [("ada", "960"), ("bob", "980"), ("eve", "985")] {
        ocs.assert_settled(id, balance);
    }
    let [_, first, correction] = &ocs.records("ada")[..] else { panic!() };
    assert_eq!(
        json!([
            first["amount"],
            correction["amount"],
            correction["correction_of"],
            correction["reason"]
        ]),
        json!(["90", "-60", first["id"], "a slip"])
    );
    refund(&ocs, first, Some("31")).is_problem(409, "only 30 VU");
}

#[test]
fn it_can_be_kept_to_the_customers_favour_and_to_some_calls() {
    let ocs = Ocs::start(CATALOG);
    let ada = ocs.user("ada", "100");
    ada.call().with(called("tel:+33100")).talk(10);
    ada.call().with(called("tel:+49300")).talk(20);
    ada.event(DEBIT, [service(3, [asked(events(1))])]);
    ocs.reload(&at_price("2").replacen(
        r#""event", rate = { price = "2" }"#,
        r#""event", rate = { price = "0.5" }"#,
        1,
    ));
    let lower = rerate(&ocs, json!({ "only_lower": true }));
    assert_eq!(
        (&lower["difference"], &lower["skipped"]),
        (&json!("-1.5"), &json!({ "dearer": 2 }))
    );
    let command = ["rerate", "--from", "2020-01-01", "--to", "2100-01-01", "--called", "33*"];
    assert!(ocs.run(&command).succeeded().contains("dry run"));
    ocs.run(&[&command[..], &["--post"]].concat()).succeeded();
    ocs.assert_settled("ada", "59.5");
    post(
        &ocs,
        "/v1/reratings?catalog_version=1",
        json!({ "from": "2020-01-01T00:00:00Z", "to": "2100-01-01T00:00:00Z" }),
    )
    .is_problem(409, "catalog has changed");
}

#[test]
fn a_rise_keeps_a_rebate_also_after_a_clients_refund() {
    let ocs = Ocs::start(CATALOG);
    let ada = ocs.user("ada", "100");
    ada.event(DEBIT, [service(3, [asked(events(10))])]);
    refund(&ocs, &ocs.record("ada"), Some("2")).ok();
    ada.event(REFUND, [service(3, [asked(events(1))])]);
    assert_eq!(rerate(&ocs, json!({}))["changed"], 0);
    // Nine cost 36, of which their part of the rebate is 1.8.
    ocs.reload(&CATALOG.replace(r#"{ price = "2" }"#, r#"{ price = "4" }"#));
    assert_eq!([0, 1].map(|_| rerate(&ocs, json!({}))["difference"].take()), ["18", "0"]);
    ocs.assert_settled("ada", "65.8");
}

#[test]
fn what_cannot_be_priced_as_it_would_have_been_is_left_and_counted() {
    let tiered = |cycle| {
        CATALOG.replace(r#"rate = { price = "1" }"#, &format!(r#"rate = {{ price = "1" }}, tiers_per = "{cycle}", tier = [{{ after = 10, rate = {{ price = "0.5" }} }}]"#))
    };
    for (before, after, skipped) in
        [(at_price("0"), CATALOG.into(), "bundle"), (tiered("day"), tiered("month"), "no_price")]
    {
        let ocs = Ocs::start(&before);
        let ada = ocs.user("ada", "100");
        post(&ocs, "/v1/accounts/ada/bundles", json!({ "bundle": "twenty" })).ok();
        ada.call().talk(25);
        ocs.reload(&after);
        let run = rerate(&ocs, json!({}));
        assert_eq!(json!([run["difference"], run["skipped"]]), json!(["0", { skipped: 1 }]));
    }
}
