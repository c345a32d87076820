//! Fraud rules, cost and margin, vouchers, statements and CDR files.

mod cdrs;
mod fraud;
pub(crate) mod month;
pub(crate) mod vouchers;

use serde_json::{Value, json};

use crate::desk::{post, swiss, text};
use crate::harness::*;

/// A minute costs 20 to Switzerland, 30 to Germany and 300 to Somalia, by the second. The carrier takes 6, 36 and 120.
pub(crate) const CATALOG: &str = r#"
service = [
    { id = "voice", tariff = "retail", cost = { "*" = "carrier", backup = "dear" } },
    { id = "sos", emergency = true, match = { called = "112" } },
]
tariff = [
    { id = "retail", unit = "second", quota = 60, deck = "retail.csv" },
    { id = "carrier", unit = "second", deck = "carrier.csv" },
    { id = "dear", unit = "second", rate = { price = "0.25" } },
    { id = "trade", unit = "second", rate = { price = "0.2" } },
]
reseller = [{ id = "north", account = "north", wholesale = { voice = "trade" } }]
bundle = [{ id = "minute", seconds = 60, price = "15" }]
plan = [{ id = "office", fee = "1000", postpaid = true }]
"#;

pub(crate) fn deck([swiss, german, somali]: [u32; 3]) -> String {
    format!(
        "prefix,rate,name,first,step\n41,{swiss},Switzerland,1,1\n49,{german},Germany,1,1\n252,{somali},Somalia,1,1\n"
    )
}

/// A VU is a centime.
pub(crate) fn operator(rules: &str) -> Setup {
    let decks = [("retail", [20, 30, 300]), ("carrier", [6, 36, 120])];
    let setup = crate::console::in_francs(CATALOG).file("catalog/rules.toml", rules);
    decks
        .into_iter()
        .fold(setup, |setup, (name, rates)| setup.file(&format!("catalog/{name}.csv"), deck(rates)))
}

pub(crate) fn dial(user: &User, number: &str) -> Call {
    user.call().with(called(&format!("tel:+{number}1234567")))
}

/// A row of Asterisk's `Master.csv`, whose times are local.
pub(crate) fn master(code: &str, number: &str, time: &str, seconds: u32) -> String {
    let channel = unique();
    format!(
        "\"{code}\",\"0445550100\",\"{number}\",\"out\",\"\"\"Doe, J\"\" <100>\",\"PJSIP/100-{channel:08x}\",\"PJSIP/trunk-0000000a\",\"Dial\",\"PJSIP/x,60\",\"{time}\",\"{time}\",\"{time}\",{seconds},{seconds},\"ANSWERED\",\"DOCUMENTATION\"\n"
    )
}

fn import(ocs: &Ocs, file: impl AsRef<[u8]>, options: &str) -> Ran {
    ocs.write("cdr.csv", file);
    let path = ocs.path("cdr.csv");
    ocs.run(&Vec::from_iter(
        ["records", "import", path.to_str().unwrap(), "--json"]
            .into_iter()
            .chain(options.split_whitespace()),
    ))
}

fn fields(object: &Value, names: &str) -> Value {
    names.split(' ').map(|name| object[name].clone()).collect()
}

fn rows(list: &Value, names: &str) -> Value {
    list.as_array().unwrap().iter().map(|own| fields(own, names)).collect()
}

#[test]
fn check_names_what_is_sold_below_its_cost() {
    let warnings = operator("").run(&["check", "--json"]).json()["warnings"].to_string();
    assert!(warnings.contains(r#"\"retail\", is sold below cost by \"carrier\" for 49 (60 s for 30, at a cost of 36)""#), "{warnings}");
    assert!(warnings.contains(r#"\"trade\", is sold below cost by \"dear\" for *"#), "{warnings}");
}

#[test]
fn the_cost_follows_the_called_number_even_if_the_price_does_not() {
    let catalog = CATALOG.replacen("tariff = \"retail\"", "tariff = \"trade\"", 1);
    let ocs = operator("");
    ocs.write("catalog/main.toml", catalog);
    let ocs = ocs.start();
    let mut call = dial(&ocs.user("ada", "1000"), "252");
    assert_eq!(call.initial_for(60), Granted(60));
    call.send(
        UPDATE,
        [service(1, [used(seconds(60)), asked(seconds(60))]), called("tel:+411234567")],
    );
    call.terminate(60);
    assert_eq!(fields(&ocs.record("ada"), "amount cost"), json!(["24", "126"]));
}

#[test]
fn a_carriers_file_shows_calls_that_are_missing_longer_or_dearer() {
    let ocs = swiss(operator(""));
    let ada = ocs.user("ada", "1000");
    ["41", "4179", "49", "4930"].into_iter().for_each(|number| dial(&ada, number).talk(60));
    let now = jiff::Timestamp::now().strftime("%d.%m.%Y %H:%M:%S").to_string();
    let calls =
        [("0041", 61, "0,06"), ("004179", 90, "0,09"), ("0049", 60, "0,40"), ("00252", 30, "0,60")];
    let file: String = calls
        .map(|(number, seconds, cost)| format!("{now};{number}1234567;{seconds};{cost}\r\n"))
        .concat();
    ocs.write("invoice.csv", format!("Invoice 7\r\nTime;To;Duration;Price\r\n{file}"));
    let (path, columns) =
        (ocs.path("invoice.csv"), "called=To,start=Time,seconds=Duration,cost=Price");
    let found = ocs
        .run(&[
            "records",
            "compare",
            path.to_str().unwrap(),
            "--carrier",
            "carrier",
            "--columns",
            columns,
            "--timezone",
            "UTC",
            "--json",
        ])
        .json();
    assert_eq!(
        rows(&found["items"], "line finding cost our_cost"),
        json!([[4, "longer", "9", "6"], [5, "dearer", "40", "36"], [6, "missing", "60", null]])
    );
    assert_eq!(fields(&found, "agreeing excess unbilled"), json!([1, "67", 1]));
}
