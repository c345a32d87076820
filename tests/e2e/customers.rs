//! Firms, resellers, billed plans, the webhook's warnings, and moving in.

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

/// A second costs 1, and the reseller 0.5.
pub(crate) const CATALOG: &str = r#"
[[service]]
id = "voice"
tariff = "voice"

[[tariff]]
id = "voice"
unit = "second"
rate = { price = "1", per = 1 }

[[tariff]]
id = "trade"
unit = "second"
rate = { price = "0.5", per = 1 }

[[tariff]]
id = "dear"
unit = "second"
rate = { price = "3", per = 1 }

[[reseller]]
id = "north"
account = "north"
wholesale = { voice = "trade" }

[[reseller]]
id = "south"
account = "north"
wholesale = { voice = "trade" }
retail = { voice = "dear" }

[[bundle]]
id = "ten"
seconds = 10

[[bundle]]
id = "all"
minutes = "unlimited"

[[plan]]
id = "small"
fee = "20"
bundles = ["ten"]

[[plan]]
id = "office"
fee = "30"
postpaid = true
setup_fee = "5"
bundles = ["all"]

[[plan]]
id = "old"
fee = "7"
closed = true
"#;

fn account(ocs: &Ocs, words: &str) -> Ran {
    ocs.run(&Vec::from_iter(["account"].into_iter().chain(words.split(' '))))
}

#[test]
fn a_firm_has_one_limit_channels_and_barred_destinations_for_all_its_lines() {
    let ocs = Ocs::start(CATALOG);
    account(
        &ocs,
        "create firm --balance 1000 --shared-monthly-limit 50 --max-sessions 2 --barred 882*",
    )
    .succeeded();
    account(&ocs, "set firm --name Firm").succeeded();
    let slip = ocs.send("PUT", "/v1/accounts/other", &json!({ "barred": ["882"] })).ok();
    assert!(slip["warnings"][0].as_str().unwrap().contains("only that very number"), "{slip}");
    let [ada, bob] = ["ada", "bob"].map(|id| ocs.user_with(id, "0", json!({ "payer": "firm" })));
    assert_eq!(ada.call().with(called("tel:+88216000")).initial(), Code(4010));

    let mut calls = [ada.call(), bob.call()];
    assert_eq!(calls.each_mut().map(|call| call.initial_for(10)), [Granted(10); 2]);
    assert_eq!(ada.call().initial_for(10), Code(4012));
    calls[0].terminate(10);
    calls[1].terminate(5);
    let mut last = bob.call();
    assert_eq!(last.initial_for(60), Last(35));
    last.terminate(35);

    assert_eq!(ocs.get("/v1/accounts/firm")["shared_spent_this_month"], "50");
    let page = ocs.get("/v1/accounts?payer=firm&limit=1");
    let rest =
        ocs.get(&format!("/v1/accounts?payer=firm&cursor={}", page["next"].as_str().unwrap()));
    let spent =
        [page, rest].map(|own| json!([own["items"][0]["id"], own["items"][0]["spent_this_month"]]));
    assert_eq!(spent, [json!(["ada", "10"]), json!(["bob", "40"])]);
    account(&ocs, "set bob --unset payer").succeeded();
    assert_eq!(account(&ocs, "lines firm --json").json()["items"].as_array().unwrap().len(), 1);
    ocs.assert_settled("firm", "950");
}

#[test]
fn a_call_debits_the_customer_and_the_reseller_and_a_refund_reverses_both() {
    let ocs = Ocs::start(CATALOG);
    let ada = ocs.user_with("ada", "100", json!({ "reseller": "south" }));
    assert_eq!(ada.call().initial(), Code(5031));
    ocs.user("north", "10");
    let mut call = ada.call();
    assert_eq!(call.initial_for(30), Last(20));
    ocs.top_up("north", "90");
    call.peer.accept(RE_AUTH);
    assert_eq!(call.terminate(20).cost().0, 60);

    let record = ocs.record("north");
    let lines = [0, 1]
        .map(|own| &record["lines"][own])
        .map(|own| json!([own["amount"], own["payer"], own["wholesale"]]));
    assert_eq!(lines, [json!(["60", null, false]), json!(["10", "north", true])]);
    assert_eq!(ocs.get("/v1/accounts/ada/price?units=20")["amount"], "60");
    assert_eq!(ada.event(REFUND, [service(1, [asked(seconds(4))])]).result(), 2001);
    ocs.assert_settled("ada", "52");
    ocs.assert_settled("north", "92");
}

#[test]
fn a_change_of_plan_is_previewed_set_for_later_and_taken_back() {
    let ocs = Ocs::start(CATALOG);
    let ada = ocs.user("ada", "20");
    account(&ocs, "plan ada old").failed_with("closed to new sales");
    account(&ocs, "plan ada small").succeeded();
    assert_eq!(account(&ocs, "plan ada office --preview --json").json()["total"], "35");
    assert!(
        account(&ocs, "plan ada office --at-period-end")
            .succeeded()
            .contains("the plan office follows")
    );
    let next = |method, query: &str, body| {
        ocs.send(method, &format!("/v1/accounts/ada/plan{query}"), &body).ok()["plan"]["next"]
            .clone()
    };
    assert_eq!(next("DELETE", "", json!({ "when": "period_end" })), json!({ "id": null }));
    assert_eq!(
        next("PUT", "?when=period_end", json!({ "plan": "office" })),
        json!({ "id": "office" })
    );
    assert_eq!(account(&ocs, "plan ada --keep --json").json()["plan"]["next"], Value::Null);
    account(&ocs, "fee ada 15 --reason SIM").failed_with("no postpaid plan");
    ocs.assert_settled("ada", "0");

    account(&ocs, "plan ada office").succeeded();
    for _ in 0..2 {
        account(&ocs, "fee ada 15 --reason SIM --key once").succeeded();
    }
    account(&ocs, "fee ada 16 --reason SIM --key once").failed_with("another request");
    ada.call().talk(3600);
    assert!(account(&ocs, "show ada").succeeded().contains("unlimited"));
    ocs.assert_settled("ada", "-50");
}

#[test]
fn the_webhook_hears_of_80_and_100_percent_once() {
    let hook = Hook::start();
    let section =
        format!("[webhook]\nurl = \"{}\"\nsecret_file = \"admin.token\"\n\n[charging]\n", hook.url);
    let ocs = Setup::new(CATALOG).edit("[charging]\n", &section).start();
    let ada = ocs.user_with("ada", "0", json!({ "credit_limit": "20", "monthly_limit": "10.5" }));
    account(&ocs, "bundle ada ten").succeeded();
    for length in [7, 1, 1, 1, 9, 1] {
        ada.call().talk(length);
    }
    // Half a step is left of the limit.
    assert_eq!([ada.call().initial(), ada.call().initial()], [Code(4012); 2]);
    account(&ocs, "fee ada 6 --reason SIM").succeeded();

    wait_until("the last event has come", || hook.told("limit.used").len() == 3);
    let told = |kind: &str| {
        Value::from_iter(
            hook.told(&format!("{kind}.used")).iter().map(|own| json!([own[kind], own["percent"]])),
        )
    };
    assert_eq!(told("bundle"), json!([["ten", 80], ["ten", 100]]));
    assert_eq!(
        told("limit"),
        json!([["monthly_limit", 80], ["monthly_limit", 100], ["credit_limit", 80]])
    );
}

#[test]
fn an_import_takes_suspensions_and_bundles_and_its_dry_run_has_the_totals() {
    let ocs = Ocs::start(CATALOG);
    let file = |left: &str| {
        let text = format!(
            "id,identities,balance,plan,paid_until,status,suspension_reason,bundles\n\
             ada,+41790000001,50,small,2099-01-31,,,ten={left} until 2099-01-15\n\
             bob,+41790000002,10,small,,,,\n\
             eve,+41790000003,10,old,,,,\n\
             pbx,+41445550100..+41445550199,-5,office,,incoming only,overdue,\n"
        );
        ocs.write("in.csv", text);
    };
    file("4");
    account(&ocs, "import in.csv")
        .failed_with("line 2: \"4\" cannot be left of the bundle \"ten\"");
    file("4s");
    let totals = json!({ "created": 4, "unchanged": 0, "balances": "65", "fees": "37", "unpaid_fees": "20" });
    assert_eq!(account(&ocs, "import in.csv --dry-run --json").json(), totals);
    assert_eq!(account(&ocs, "import in.csv --json").json(), totals);

    wait_until("the fees are booked", || ocs.get("/v1/books")["revenue"] == "37");
    let bundles = ocs.get("/v1/accounts/ada")["bundles"].clone();
    assert_eq!(
        json!([bundles[0]["left"], bundles[0]["expires"], bundles[1]]),
        json!(["4", "2099-01-16T00:00:00Z", null])
    );
    assert_eq!(
        ocs.get("/v1/accounts/pbx")["suspension"],
        json!({ "kind": "chargeable", "reason": "overdue" })
    );
    ocs.assert_settled("pbx", "-35");

    ocs.write("in.csv", "id;identities;balance;bundles\ndora;+41790000004;1.234,50;ten=0,1min\n");
    account(&ocs, "import in.csv").succeeded();
    assert_eq!(ocs.get("/v1/accounts/dora")["bundles"][0]["left"], "6");
}

#[test]
fn a_catalog_that_cannot_mean_what_it_says_is_refused() {
    for (more, cause) in [
        (
            "[[service]]\nid = 'sos'\nemergency = true\nmatch = { called = '!112' }",
            "ordinary calls do not fit",
        ),
        ("[[service]]\nid = 'sos'\nemergency = true", "needs a match"),
        ("[[plan]]\nid = 'p'\nrenews = 'calendar'\nperiod = '30d'", "whole months"),
        ("[[plan]]\nid = 'p'\nnew_fee = { fee = '1', from = 'March' }", "is not a date"),
        ("[[bundle]]\nid = 'b'\nminutes = 'all'", "nor \"unlimited\""),
        (
            "[[tariff]]\nid = 't'\nunit = 'octet'\nrate = { price = '1' }\n\
             [[reseller]]\nid = 'r'\naccount = 'r'\nwholesale = { voice = 't' }",
            "is not sold by",
        ),
    ] {
        Setup::new(&[CATALOG, more].concat()).run(&["check"]).failed_with(cause);
    }
}
