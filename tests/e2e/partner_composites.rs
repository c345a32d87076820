//! Composites across domains, and what a broker can say of their components.

use serde_json::{Value, json};

use crate::federation::*;
use crate::harness::wire::*;
use crate::harness::*;

/// A minute of film costs 1, or 3 in high quality.
const SERVICES: &str = r#"
service = [
    { id = "film-hd", match = { rating_group = 1, qos_class = 2 }, tariff = "dear" },
    { id = "film", match = { rating_group = 1 }, tariff = "film" },
    { id = "adverts", match = { rating_group = 2 }, tariff = "free" },
    { id = "vote", match = { rating_group = 3 }, tariff = "vote" },
]
tariff = [
    { id = "film", unit = "second", rate = { price = "1", per = 60 } },
    { id = "cheap", unit = "second", rate = { price = "0.25", per = 60 } },
    { id = "dear", unit = "second", rate = { price = "3", per = 60 } },
    { id = "free", unit = "second", rate = { price = "0" } },
    { id = "vote", unit = "event", rate = { price = "2" } },
]
"#;
const TV: &str = r#"
[[composite]]
id = "tv"
estimate = "50"
low_balance = "45"
component = [
    { service = "film", operators = ["c.example"], when = [{ charging_key = "4k", tariff = "dear" }, { active = "adverts", tariff = "cheap" }] },
    { service = "adverts" },
    { service = "vote", provider = "c.example" },
]
"#;

/// Ada has 50 at the first. The second has the composite in its catalog, or only its services.
fn start(knows_composite: bool) -> [Ocs; 3] {
    let catalog = |own| [SERVICES, if own == 1 && !knows_composite { "" } else { TV }].concat();
    let (all, _) = federation("", |own, setup| setup.file("catalog/main.toml", catalog(own)));
    enrol(&all[0], "ada", "4101", "50");
    all
}

fn open(ocs: &Ocs, id: &str, components: Value) -> Reply {
    ocs.send(
        "POST",
        "/v1/composites",
        &json!({ "id": id, "account": "e164:4101", "composite": "tv", "components": components }),
    )
}

fn order(ocs: &Ocs, method: &str, path: &str) -> Value {
    ocs.send(method, &format!("/v1/composites/{path}"), &Value::Null).ok()
}

fn vote(ocs: &Ocs, mut body: Value) -> Reply {
    body["user"] = "+4101".into();
    ocs.send("POST", "/v1/services/vote/events", &body)
}

#[test]
fn a_partners_film_joins_the_homes_composite_and_follows_its_changes() {
    let mut all = start(true);
    open(&all[0], "c1", json!(["film", "adverts"])).ok();
    assert_eq!(all[0].reserved("ada"), "50");
    let mut film = visiting(&all[1], "4101").call();
    assert_eq!(film.initial_for(900), Granted(900));
    order(&all[0], "DELETE", "c1/components/adverts");
    film.peer.accept(258);
    assert_eq!(film.update(600), Granted(300));
    assert_eq!(
        [&order(&all[0], "GET", "c1")["cost"], &order(&all[0], "GET", "c1")["held"]],
        ["2.5", "42.5"]
    );
    all[0].crash();
    wait_for_links(&all[1]);
    film.terminate(120);
    deliver(&all);
    order(&all[0], "DELETE", "c1");

    let record = all[0].record("ada");
    assert_eq!(
        [&record["composite"], &record["amount"], &record["lines"][0]["provider"]],
        ["tv", "4.5", "b.example"]
    );
    assert_eq!(post(&all[1], "a.example", "settlements").ok()["amount"], "4.5");
    all[0].assert_settled("ada", "45.5");
}

#[test]
fn where_the_partner_lacks_the_composite_the_home_bears_what_its_rule_takes_off() {
    let all = start(false);
    open(&all[0], "c1", json!(["film", "adverts"])).ok();
    visiting(&all[1], "4101").call().talk(600);
    deliver(&all);
    assert_eq!(order(&all[0], "DELETE", "c1")["cost"], "2.5");
    assert_eq!(owed(&all[1], "a.example"), "10");
    all[0].assert_settled("ada", "47.5");
}

#[test]
fn a_roamers_estimate_is_held_at_home_and_lent_to_the_components() {
    let mut all = start(true);
    let check = json!({ "account": "e164:4101", "composite": "tv", "dry_run": true });
    assert_eq!(all[1].send("POST", "/v1/composites", &check).ok()["state"], "checked");
    assert_eq!(all[0].reserved("ada"), "0");
    open(&all[1], "c1", json!(["film", "adverts"])).ok();
    all[1].send("POST", "/v1/composites", &check).is_problem(402, "estimate");
    [1, 2].iter().for_each(|own| open(&all[*own], "c2", json!([])).is_problem(402, "estimate"));
    vote(&all[1], json!({})).is_problem(402, "no credit");
    visiting(&all[1], "4101").call().talk(600);
    deliver(&all);
    assert_eq!([all[0].balance("ada"), all[0].reserved("ada")], ["47.5", "47.5"]);

    all[0].process.kill();
    order(&all[1], "DELETE", "c1");
    all[1].crash();
    all[0].restart();
    deliver(&all);
    all[0].assert_settled("ada", "47.5");
    all[0].top_up("ada", "2.5");
    open(&all[1], "c2", json!([])).ok();
    order(&all[1], "DELETE", "c2");
    deliver(&all);
    assert_pairs_sum_to_zero(&all);
    all[1].assert_audit();
}

#[test]
fn a_providers_share_is_posted_refunded_and_settled() {
    let all = start(true);
    let [home, _, studio] = &all;
    open(home, "c1", json!([{ "service": "film", "operator": "x.example" }]))
        .is_problem(422, "allows [\"a.example\", \"c.example\"]");
    open(home, "c1", json!([{ "service": "film", "charging_key": "8k" }]))
        .is_problem(422, "allows [\"1\", \"4k\"]");
    open(home, "c1", json!([{ "service": "film", "charging_key": 1 }, "vote"])).ok();
    let ada = visiting(home, "4101");
    ada.call().talk(60); // 1, which stays with us
    order(home, "PUT", "c1/components/film?operator=c.example&charging_key=4k");
    ada.call().talk(120); // 6
    let debit = vote(home, json!({ "units": 2 })).ok(); // 4
    assert_eq!(order(home, "DELETE", "c1")["cost"], "11");
    deliver(&all);
    assert_eq!([owed(studio, "a.example"), owed(home, "c.example")], ["10", "-10"]);

    vote(home, json!({ "action": "refund", "debit": debit["debit"], "units": 1 })).ok();
    deliver(&all);
    assert_eq!(
        [&home.get("/v1/books")["revenue"], &studio.get("/v1/books")["revenue"]],
        ["1", "8"]
    );
    assert_eq!(post(studio, "a.example", "settlements").ok()["amount"], "8");
    home.assert_settled("ada", "41");
    studio.assert_settled("realm:a.example", "0");
}

#[test]
fn a_composite_keeps_a_film_of_any_quality_is_one_session_to_limits_and_warns_its_broker() {
    let (ocs, hook) = (Ocs::start(&[SERVICES, TV].concat()), Hook::start());
    enrol(&ocs, "ada", "4101", "50");
    ocs.put_xml(
        "/v1/accounts/ada/sucl",
        "<sucl><service>all</service><maxunit><session>7</session></maxunit></sucl>",
    )
    .ok();
    ocs.send("PUT", "/v1/broker/webhook", &json!({ "url": hook.url })).ok();
    open(&ocs, "c1", json!(["film", "adverts", "vote"])).ok();
    let (ada, quality) =
        (visiting(&ocs, "4101"), group(1016, [number(1028, 2).of_3gpp()]).of_3gpp());
    ada.call().with(information(874, [quality])).talk(960); // 4
    assert_eq!(
        (
            &order(&ocs, "GET", "c1")["components"][0]["cost"],
            hook.told("composite.low_balance").len()
        ),
        (&json!("4"), 0)
    );

    vote(&ocs, json!({ "units": 2 })).is_problem(402, "limit");
    vote(&ocs, json!({})).ok();
    wait_until("the broker is warned", || !hook.told("composite.low_balance").is_empty());
    assert_eq!(ada.call().initial_for(600), Last(240)); // (7 - 4 - 2) / 0.25 minutes
    assert_eq!(
        hook.told("composite.low_balance"),
        [json!({ "account": "ada", "composite": "c1", "cost": "6" })]
    );
    ocs.assert_audit();
}

#[test]
fn http_usage_names_its_composite_at_home_and_abroad() {
    let all = start(true);
    all[0].top_up("ada", "50");
    ["c1", "c2"].iter().for_each(|id| drop(open(&all[0], id, json!(["vote"])).ok()));
    vote(&all[0], json!({ "composite": "c3" })).is_problem(404, "composite is unknown");
    vote(&all[0], json!({ "composite": "c2" })).ok();
    let debit = vote(&all[1], json!({ "composite": "c2", "units": 3 })).ok();
    deliver(&all);
    assert_eq!(["c1", "c2"].map(|id| order(&all[0], "GET", id)["cost"].clone()), ["0", "8"]);
    vote(&all[1], json!({ "action": "refund", "debit": debit["debit"] })).ok();
    deliver(&all);
    ["c1", "c2"].iter().for_each(|id| drop(order(&all[0], "DELETE", id)));
    all[0].assert_settled("ada", "98");
    assert_eq!([owed(&all[0], "b.example"), owed(&all[0], "c.example")], ["0", "-2"]);
}

#[test]
fn a_share_is_what_was_paid_in_money_and_a_credit_takes_none_back() {
    let catalog = [SERVICES, "bundle = [{ id = \"bonus\", money = \"3\" }]\n", TV].concat();
    let (all, _) = federation("", |_, setup| setup.file("catalog/main.toml", &catalog));
    let home = &all[0];
    enrol(home, "ada", "4101", "100");
    home.put_xml("/v1/accounts/ada/sucl", "<sucl><service>all</service><discount><domain>home</domain><tos>all</tos><percent>50</percent></discount></sucl>").ok();
    open(home, "c1", json!(["vote"])).ok();
    let credit = visiting(home, "4101").event(REFUND, [service(3, [asked(events(4))])]);
    assert_eq!(credit.result(), 2001);
    home.send("POST", "/v1/accounts/ada/bundles", &json!({ "bundle": "bonus" })).ok();
    vote(home, json!({ "units": 10 })).ok();
    order(home, "DELETE", "c1");
    deliver(&all);
    assert_eq!(owed(&all[2], "a.example"), "7"); // half of 20, less the bonus
    home.assert_settled("ada", "97");
}

#[test]
fn a_broker_on_diameter_names_an_operator_and_a_key_and_hears_of_a_low_balance() {
    let ocs = Ocs::start(&[SERVICES, TV].concat());
    enrol(&ocs, "ada", "4101", "50");
    let text = |code, text| bytes(code, text).of_vendor(32473);
    let film = group(7006, [text(7003, "film"), text(7007, "c.example"), text(7008, "4k")]);
    let opening = group(7001, [text(7002, "tv"), film.of_vendor(32473)]).of_vendor(32473);
    let (ada, low) = (visiting(&ocs, "4101"), |answer: Message| answer.value(&[2020]));
    let mut broker = ada.call();
    assert_eq!(low(broker.send(INITIAL, [opening])), None);

    ada.call().talk(120); // 6, which leaves less than 45
    broker.peer.accept(258);
    let no_order = || [group(7001, []).of_vendor(32473)];
    assert_eq!(low(broker.send(UPDATE, no_order())), Some(1));
    broker.send(TERMINATION, no_order());
    assert_eq!(ocs.record("ada")["lines"][0]["provider"], "c.example");
    ocs.assert_settled("ada", "44");
}
