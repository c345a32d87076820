//! Bundles, plans and shared payers.

use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::*;

const OFFERS: &str = r#"
bundle = [
    { id = "swiss", seconds = 100, services = ["voice"], destinations = "41*", validity = "30d" },
    { id = "any", minutes = 1, priority = -1 },
    { id = "promo", seconds = 10, priority = 5 },
    { id = "data", octets = 5000, price = "3" },
    { id = "texts", events = 3 },
    { id = "bonus", money = "4.5", services = ["sms", "voice"] },
]
plan = [
    { id = "monthly", fee = "10", bundles = ["swiss", "texts"] },
    { id = "quick", fee = "1", period = "2s", bundles = ["texts"] },
]
"#;

fn start() -> Ocs {
    Ocs::start(&format!("{MIXED}{OFFERS}"))
}

fn give(ocs: &Ocs, id: &str, bundles: &[&str]) {
    for bundle in bundles {
        ocs.run(&["account", "bundle", id, bundle]).succeeded();
    }
}

fn left(ocs: &Ocs, id: &str) -> Vec<String> {
    let account = ocs.get(&format!("/v1/accounts/{id}"));
    account["bundles"]
        .as_array()
        .unwrap()
        .iter()
        .map(|bundle| format!("{} {}", bundle["bundle"], bundle["left"]).replace('"', ""))
        .collect()
}

fn messages(user: &User, action: u32, count: u64) -> Said {
    user.event(action, [service(3, [asked(events(count))])]).said()
}

#[test]
fn bundles_are_used_in_their_order_and_before_money_within_one_grant() {
    let ocs = start();
    let ada = ocs.user("ada", "20");
    give(&ocs, "ada", &["any", "swiss", "promo"]);
    let mut call = ada.call().with(called("41441234567"));
    assert_eq!(call.initial_for(500), Last(190)); // 170 s of bundles and 20 s of money
    assert_eq!(ada.call().initial(), Code(4012));
    call.terminate(175);
    let flags =
        ["--bundle", "any", "--bundle", "swiss", "--bundle", "promo", "--called", "41441234567"];
    let why = ocs.assert_same_price("ada", "voice", 175, &flags, "5");
    assert_eq!(
        why,
        [
            "10 s from the bundle promo: 0",
            "100 s from the bundle swiss: 0",
            "60 s from the bundle any: 0",
            "5 s at 1 per 1 s: 5"
        ]
    );
    assert_eq!(left(&ocs, "ada"), [""; 0]);
}

#[test]
fn a_bundle_covers_only_its_services_and_destinations_and_needs_no_balance() {
    let ocs =
        Ocs::start(&format!("{}{OFFERS}", MIXED.replace("quota = 30", "minbalance = \"30\"")));
    let ada = ocs.user("ada", "0");
    give(&ocs, "ada", &["swiss"]);
    assert_eq!(
        [ada.call().with(called("33123")).initial(), messages(&ada, DEBIT, 1)],
        [Code(4012); 2]
    );
    let mut call = ada.call().with(called("41441"));
    assert_eq!(call.initial(), Granted(30));
    call.terminate(12);
    assert_eq!(left(&ocs, "ada"), ["swiss 88"]);
    ocs.assert_settled("ada", "0");
}

#[test]
fn an_expired_bundle_still_pays_for_the_grant_that_it_backed() {
    let ocs = start();
    let ada = ocs.user("ada", "0");
    let expires = jiff::Timestamp::now() + Duration::from_secs(3);
    let mut call = ada.call();
    ocs.send(
        "POST",
        "/v1/accounts/ada/bundles",
        &json!({ "bundle": "any", "expires": expires.to_string() }),
    )
    .ok();
    assert_eq!(call.initial(), Granted(30));
    wait_until("the bundle expires", || left(&ocs, "ada").is_empty());
    assert_eq!(call.update(30), Code(4012));
    ocs.assert_settled("ada", "0");
}

#[test]
fn a_bundle_with_a_price_is_bought_once_and_only_with_funds() {
    let mut ocs = start();
    let ada = ocs.user("ada", "5");
    let buy = |ocs: &Ocs, key, bundle| {
        ocs.send_keyed(
            "POST",
            "/v1/accounts/ada/bundles",
            key,
            &json!({ "bundle": bundle }).to_string(),
        )
    };
    let first = buy(&ocs, "k1", "data").ok();
    ocs.crash();
    assert_eq!(buy(&ocs, "k1", "data").ok(), first);
    buy(&ocs, "k1", "texts").is_problem(422, "another request");
    buy(&ocs, "k2", "data").is_problem(402, "price of 3");
    buy(&ocs, "k3", "gold").is_problem(422, "no bundle \"gold\"");
    assert_eq!([&ocs.record("ada")["ending"], &ocs.record("ada")["amount"]], ["fee", "3"]);

    let mut data = ada.call();
    assert_eq!(data.send(INITIAL, [service(2, [more()])]).said(), Last(7000));
    data.send(TERMINATION, [service(2, [used(octets(5001))])]);
    ocs.assert_same_price("ada", "data", 5001, &["--bundle", "data"], "1");
}

#[test]
fn messages_and_bonus_money_go_first_and_a_refund_goes_back_to_its_bundle() {
    let ocs = start();
    let ada = ocs.user("ada", "2");
    give(&ocs, "ada", &["texts", "bonus"]);
    messages(&ada, DEBIT, 2);
    messages(&ada, REFUND, 2);
    assert_eq!(
        (left(&ocs, "ada"), ocs.balance("ada")),
        (vec!["texts 3".into(), "bonus 4.5".into()], "2".into())
    );
    assert_eq!(ada.call().send(INITIAL, [service(2, [asked(octets(1))])]).said(), Granted(1)); // 1, and not from the bonus
    assert_eq!([messages(&ada, DEBIT, 6), messages(&ada, DEBIT, 5)], [Code(4012), Granted(5)]);
    ocs.top_up("ada", "10");
    give(&ocs, "ada", &["texts"]);
    messages(&ada, DEBIT, 4);
    assert_eq!(ocs.records("ada").pop().unwrap()["amount"], "1.5"); // 2, less the last 0.5 of the bonus

    let bob = ocs.user("bob", "10");
    give(&ocs, "bob", &["bonus"]);
    bob.call().talk(7);
    assert_eq!(
        ocs.assert_same_price("bob", "voice", 7, &["--bundle", "bonus"], "2.5")[1],
        "paid with bonus money: -4.5"
    );
    assert_eq!(ocs.get("/v1/audit")["books"]["bonuses"], "-9");
}

#[test]
fn a_plan_charges_its_fee_once_and_brings_its_bundles() {
    let ocs = start();
    ocs.user("ada", "9");
    ocs.run(&["account", "plan", "ada", "monthly"]).failed_with("do not cover the plan's fee");
    ocs.run(&["account", "plan", "ada", "yearly"]).failed_with("no plan \"yearly\"");
    ocs.top_up("ada", "16");
    for _ in 0..2 {
        assert!(
            ocs.run(&["account", "plan", "ada", "monthly"])
                .succeeded()
                .contains("The plan monthly is paid until")
        );
    }
    assert_eq!(left(&ocs, "ada"), ["swiss 100", "texts 3"]);
    assert_eq!(
        ocs.run(&["account", "plan", "ada", "--cancel", "--json"]).json()["plan"],
        Value::Null
    );
    ocs.assert_settled("ada", "15");
}

#[test]
fn a_plan_is_renewed_once_each_period_across_downtime_until_the_money_ends() {
    let mut ocs = start();
    let ada = ocs.user("ada", "4");
    ocs.send("PUT", "/v1/accounts/ada/plan", &json!({ "plan": "quick" })).ok();
    ocs.process.kill();
    std::thread::sleep(Duration::from_secs(5));
    ocs.restart();
    wait_until("the plan is unpaid", || {
        ocs.get("/v1/accounts/ada")["plan"]["paid_until"].is_null()
    });
    let periods = ocs.records("ada");
    assert_eq!(periods.len(), 4);
    assert!(periods.windows(2).all(|pair| pair[0]["ended"] == pair[1]["started"]), "{periods:#?}");
    assert_eq!(messages(&ada, DEBIT, 1), Code(4012));

    ocs.top_up("ada", "1");
    assert_eq!(messages(&ada, DEBIT, 3), Granted(3));
    ocs.assert_settled("ada", "0");
}

#[test]
fn users_share_a_payers_balance_and_bundles_each_up_to_a_limit() {
    let ocs = start();
    ocs.user("firm", "100");
    let [ada, bob] = [("ada", json!("25")), ("bob", Value::Null)].map(|(id, limit)| {
        ocs.user_with(id, "0", json!({ "payer": "firm", "monthly_limit": limit }))
    });
    give(&ocs, "firm", &["promo"]);
    let (mut first, mut second) = (ada.call(), bob.call());
    assert_eq!(
        [first.initial_for(60), ada.call().initial(), second.initial_for(100)],
        [Last(35), Code(4012), Last(75)]
    );
    ocs.assert_audit();

    // A session ends with the payer that it began with.
    ocs.run(&["account", "set", "bob", "--unset", "payer"]).succeeded();
    second.terminate(40);
    first.terminate(35);
    ocs.assert_settled("firm", "35");
    assert_eq!([ada.call().initial(), bob.call().initial()], [Code(4012); 2]);
    assert_eq!(
        [&ocs.record("ada")["payer"], &ocs.get("/v1/accounts/ada")["spent_this_month"]],
        ["firm", "25"]
    );
    assert_eq!(ocs.records("firm").len(), 2);

    ocs.run(&["account", "set", "ada", "--monthly-limit", "99"]).succeeded();
    ocs.run(&["account", "suspend", "firm"]).succeeded();
    assert_eq!(ada.call().initial(), Code(4010));
    for (id, payer, cause) in [
        ("bob", "ada", "has a payer itself"),
        ("firm", "bob", "pays for others"),
        ("bob", "bob", "its own payer"),
        ("bob", "eve", "no account \"eve\""),
    ] {
        ocs.run(&["account", "set", id, "--payer", payer]).failed_with(cause);
    }
}

#[test]
fn an_import_brings_plans_groups_and_payers() {
    let ocs = start();
    let rows = "Members\nPayer;ID;Identities;Balance;Plan;Group;Monthly limit\nfirm;ada;+41790000001;0;monthly;staff;12,5\n;firm;;1.000,50;;;\n";
    ocs.write("accounts.csv", rows.replace("monthly;", "weekly;"));
    ocs.run(&["account", "import", "accounts.csv"])
        .failed_with("line 3: the catalog has no plan \"weekly\"");
    assert_eq!(ocs.get("/v1/audit")["accounts"], 0);
    ocs.write("accounts.csv", rows);
    ocs.run(&["account", "import", "accounts.csv"]).succeeded();
    wait_until("the first fee is charged", || ocs.balance("firm") == "990.5");
    let ada = ocs.get("/v1/accounts/ada");
    assert_eq!(
        [&ada["group"], &ada["monthly_limit"], &ada["plan"]["id"]],
        ["staff", "12.5", "monthly"]
    );
    ocs.assert_audit();
}
