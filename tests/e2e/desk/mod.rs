//! The support desk: finding, explaining, undoing and closing.

mod closing;
mod explaining;
mod rerating;
mod roles;
mod undoing;

use serde_json::{Value, json};

use crate::harness::*;

/// A second costs 1, and the reseller 0.5.
pub(crate) const CATALOG: &str = r#"
service = [
    { id = "voice", match = { rating_group = 1 }, tariff = "voice" },
    { id = "sms", match = { rating_group = 3 }, tariff = "sms" },
]
tariff = [
    { id = "voice", unit = "second", quota = 60, rate = { price = "1" } },
    { id = "trade", unit = "second", quota = 60, rate = { price = "0.5" } },
    { id = "sms", unit = "event", rate = { price = "2" } },
]
reseller = [
    { id = "north", account = "north", wholesale = { voice = "trade" } },
    { id = "south", account = "south", wholesale = { voice = "trade" } },
]
bundle = [{ id = "twenty", seconds = 20, price = "10" }]
plan = [{ id = "small", fee = "20" }, { id = "large", fee = "50", bundles = ["twenty"] }]
"#;

pub(crate) fn at_price(price: &str) -> String {
    CATALOG.replace(r#"{ price = "1" }"#, &format!("{{ price = \"{price}\" }}"))
}

pub(crate) fn swiss(setup: Setup) -> Ocs {
    setup.edit("[charging]", "[numbering]\ncountry_code = '41'\n[charging]").start()
}

pub(crate) fn post(ocs: &Ocs, path: &str, body: Value) -> Reply {
    ocs.send_keyed("POST", path, &unique().to_string(), &body.to_string())
}

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn found(ocs: &Ocs, typed: &str) -> Vec<String> {
    let page = ocs.run(&["account", "find", "--json", typed]).json();
    page["items"].as_array().unwrap().iter().map(|own| text(&own["id"]).into()).collect()
}

#[test]
fn an_account_is_found_as_a_caller_says_it_and_as_it_is_pasted() {
    let mut ocs = swiss(Setup::new(CATALOG));
    let put = |ocs: &Ocs, id: &str, profile| {
        ocs.send("PUT", &format!("/v1/accounts/{id}"), &profile).ok()
    };
    put(
        &ocs,
        "K-1001",
        json!({ "name": "Zoë Müller", "identities": ["+41790000001", "imsi:228010000000077", "sip:Zoe@example.com"] }),
    );
    put(
        &ocs,
        "K-1002",
        json!({ "name": "Max Muller", "identities": ["+41440000100..+41440000199"] }),
    );
    for typed in [
        "079 000 00 01",
        "0041 79 000 00 01",
        "+41 (0)79 000 00 01",
        "\u{202a}+41\u{a0}79\u{a0}000\u{a0}00\u{a0}01\u{202c}",
        "tel:+41790000001",
        "079/000.00.01",
        "k-1001",
        "MUELLER zoe",
        "0000077",
        "<sip:zoe@example.com>",
    ] {
        assert_eq!(found(&ocs, typed), ["K-1001"], "{typed}");
    }
    assert_eq!(found(&ocs, "müller"), ["K-1001", "K-1002"]);
    assert_eq!(found(&ocs, "044 000 01 50"), ["K-1002"]);
    let first = ocs.get("/v1/accounts?search=muller&limit=1");
    let rest = ocs.get(&format!("/v1/accounts?search=muller&cursor={}", text(&first["next"])));
    assert_eq!((&rest["items"][0]["id"], &rest["next"]), (&json!("K-1002"), &Value::Null));

    put(&ocs, "K-1001", json!({ "name": "Zoë Meier" }));
    for _ in 0..2 {
        assert_eq!(
            [found(&ocs, "müller"), found(&ocs, "meier"), found(&ocs, "079 000")],
            [vec!["K-1002"], vec!["K-1001"], vec![]]
        );
        ocs.crash();
    }
}
