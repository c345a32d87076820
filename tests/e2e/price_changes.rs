//! Previews, uploads, reloads and rollbacks, and what operators type.

use serde_json::{Value, json};

use crate::harness::*;

const DECK: &str = "prefix,rate\n41,1\n4179,3\n33,2\n";
const CHECKS: &str = "/v1/decks/d.csv/checks";
const WORLD: &str = "unit = \"second\"\ndeck = \"d.csv\"";

fn start(more: &str) -> Ocs {
    Setup::new(&(tariff(WORLD) + "\n" + more)).file("catalog/d.csv", DECK).start()
}

/// Of a minute, by the server. The files alone must say the same.
#[track_caller]
fn price(ocs: &Ocs, called: &str, at: Option<&str>) -> Value {
    let query = at.map(|at| format!("&at={at}")).unwrap_or_default();
    let amount =
        ocs.get(&format!("/v1/tariffs/main/price?units=60&called={called}{query}"))["amount"]
            .clone();
    let mut command =
        vec!["price", "--json", "--tariff", "main", "--units", "60", "--called", called];
    command.extend(at.into_iter().flat_map(|at| ["--at", at]));
    assert_eq!(ocs.run(&command).json()["amount"], amount);
    amount
}

#[test]
fn todays_rates_hold_until_a_later_deck_begins_also_after_a_restart() {
    let (later, then) =
        ("prefix,rate,effective\n41,2,2040-01-01\n49,5,2040-01-01\n", Some("2040-01-01T00:00:00Z"));
    for is_uploaded in [true, false] {
        let mut ocs = start("");
        let preview = ocs.send_keyed("POST", CHECKS, "", later).ok();
        assert_eq!(["added", "removed", "changed"].map(|kind| preview[kind].clone()), [1, 1, 2]);
        let order: Vec<_> = preview["changes"]
            .as_array()
            .unwrap()
            .iter()
            .map(|own| own["prefix"].clone())
            .collect();
        assert_eq!(order, ["33", "41", "4179", "49"]);
        assert_eq!(preview["changes"][1]["from"], then.unwrap());
        if is_uploaded {
            ocs.send_keyed("PUT", "/v1/decks/d.csv", "", later).ok();
        } else {
            ocs.write("catalog/d.csv", later);
            assert!(ocs.run(&["reload"]).succeeded().contains("33 loses its price"));
        }
        for _ in 0..2 {
            assert_eq!(
                ["41", "4179", "33"].map(|called| price(&ocs, called, None)),
                ["1", "3", "2"]
            );
            assert_eq!(price(&ocs, "4179", then), "2");
            ocs.crash();
        }
    }
}

#[test]
fn each_tariff_holds_its_own_rates_until_a_deck_that_is_put_off_begins() {
    let other = "[[tariff]]\nid = 'other'\nunit = 'second'\ndeck = 'e.csv'";
    let setup = Setup::new(&tariff(WORLD))
        .file("catalog/d.csv", DECK)
        .file("catalog/e.csv", "prefix,rate\n41,7");
    let ocs = setup.file("catalog/other.toml", other).start();
    ocs.write("catalog/other.toml", other.replace("e.csv", "d.csv"));
    for row in ["41,100,2040-01-01", "41,2,2040-02-01"] {
        ocs.write("catalog/d.csv", format!("prefix,rate,effective\n{row}"));
        ocs.run(&["reload"]).succeeded();
    }
    ocs.send_keyed("PUT", "/v1/decks/d.csv?changes=true", "", "prefix,rate\n49,5").ok();
    assert_eq!(
        ["41", "33", "49"].map(|called| price(&ocs, called, Some("2040-01-15T00:00:00Z"))),
        ["1", "2", "5"]
    );
    assert_eq!(ocs.get("/v1/tariffs/other/price?units=60&called=41")["amount"], "7");
}

#[test]
fn a_replacement_is_what_was_previewed_and_each_step_can_be_taken_back() {
    let ocs = start("");
    let (put, rise) = ("/v1/decks/d.csv", "prefix,name,rate\n41,=1+1,7\n");
    let all = ocs.send_keyed("POST", &format!("{CHECKS}?csv=true"), "", rise).text;
    assert!(all.contains("main,41,,,'=1+1,1,60,60,,1,7,60,60,,7"), "{all}");
    ocs.send_keyed(
        "PUT",
        &format!("{put}?changes=true"),
        "",
        "prefix,rate,status\n33,4,Increase\n4179,,Deleted",
    )
    .ok();
    assert_eq!(["41", "33"].map(|called| price(&ocs, called, None)), ["1", "4"]);
    ocs.send_keyed("PUT", put, "", rise).is_problem(409, "since the preview");

    ocs.write("catalog/more.toml", "[[bundle]]\nid = 'ten'\nminutes = 10");
    ocs.send_keyed("POST", CHECKS, "", rise).is_problem(409, "more.toml has changed");
    assert!(ocs.run(&["reload"]).succeeded().contains("bundle \"ten\" is added"));
    ocs.send_keyed("POST", CHECKS, "", rise).ok();
    ocs.send_keyed("PUT", put, "", rise).ok();
    assert_eq!(price(&ocs, "4179", None), "7");
    assert!(ocs.get("/v1/changes")["items"][0]["body"].as_str().unwrap().contains("from 1 to 7"));

    ocs.write("catalog/d.csv", "half written");
    ocs.run(&["rollback"]).failed_with("never in force");
    ocs.write("catalog/d.csv", rise);
    for france in ["4", "4", "2"] {
        ocs.run(&["rollback"]).succeeded();
        assert_eq!(price(&ocs, "33", None), france);
    }
    assert!(ocs.read("catalog/d.csv") == DECK && !ocs.path("catalog/more.toml").exists());
    ocs.run(&["rollback"]).failed_with("no such earlier catalog");
    ocs.run(&["rollback", "--to", "4"]).succeeded();
    assert_eq!(price(&ocs, "41", None), "7");
}

#[test]
fn a_plan_with_subscribers_and_a_stores_currency_do_not_change_unnoticed() {
    let plan = "[[plan]]\nid = 'gold'\nfee = '1'";
    let in_francs = "currency = { code = \"CHF\", per_unit = \"0.01\" }";
    let setup =
        Setup::new(&tariff(WORLD)).file("catalog/d.csv", DECK).file("catalog/plans.toml", plan);
    let mut ocs = setup.set("node", in_francs).start();
    ocs.user("ada", "10");
    ocs.run(&["account", "plan", "ada", "gold"]).succeeded();
    ocs.write("catalog/plans.toml", plan.replace("gold", "premium"));
    ocs.run(&["reload"]).failed_with("lacks the plan \"gold\"");

    ocs.stop();
    let config = ocs.read("tariffa.toml").replace("CHF", "EUR");
    ocs.write("tariffa.toml", &config);
    ocs.run(&["serve"]).failed_with("previous_currency = \"0.01 CHF\"");
    ocs.write(
        "tariffa.toml",
        config.replace("currency = {", "previous_currency = \"0.01 CHF\"\ncurrency = {"),
    );
    ocs.restart();
    assert!(ocs.process.log().contains("lacks the plan"));
    assert_eq!(ocs.get("/v1/changes")["items"][0]["by"], "(start)");
}

#[test]
fn check_names_what_can_never_have_its_effect() {
    let service = |id, called| {
        format!("[[service]]\nid = '{id}'\nmatch = {{ called = {called} }}\ntariff = 'main'\n")
    };
    for (written, words) in [
        (service("a", "'0041900*'"), "write \\\"41900*\\\""),
        (service("a", "'^4179.*'"), "can never fit a number"),
        (service("a", "'41'"), "fits only that very number"),
        (service("a", "'41*'") + &service("b", "['4179*', '4178*']"), "is never chosen"),
        ("[[bundle]]\nid = 'b'\nminutes = 1\nrollover = 1".into(), "no plan has this bundle"),
    ] {
        let setup =
            Setup::new(&tariff(WORLD)).file("catalog/d.csv", DECK).file("catalog/a.toml", &written);
        let warnings = setup.run(&["check", "--json"]).json()["warnings"].to_string();
        assert!(warnings.contains(words), "{warnings}");
    }
    Setup::new("[[plan]]\nid = 'gold'\nperiod = '1m'")
        .run(&["check"])
        .failed_with("write \"1 months\"");
    Setup::new("[[plan]]\nid = 'gold'\nprice = '1'")
        .run(&["check"])
        .failed_with("there are id, fee");
}

const OFFERS: &str = r#"
bundle = [
    { id = "ten", minutes = 10, destinations = ["41*", "!4179*"], covers_fees = true },
    { id = "pass", seconds = 3000, validity = "120s" },
    { id = "monthly", minutes = 5, rollover = 1 },
]
plan = [{ id = "gold", fee = "20", bundles = ["monthly"] }]
"#;

fn with_offers() -> Ocs {
    let setup = Setup::new(&tariff(&format!("{WORLD}\nstartup = \"0.5\"")))
        .file("catalog/offers.toml", OFFERS);
    let deck = "prefix,rate,startup\n41,1,\n4179,3,\n41800,0,0\n";
    setup
        .file("catalog/d.csv", deck)
        .edit("[charging]", "[numbering]\ncountry_code = \"41\"\n[charging]")
        .start()
}

#[test]
fn a_bundle_covers_its_fees_and_is_spared_by_free_and_excluded_calls() {
    let ocs = with_offers();
    let ada = ocs.user("ada", "3.5");
    ocs.run(&["account", "bundle", "ada", "ten"]).succeeded();
    let quote = |called| {
        ocs.run(&["price", "--json", "--account", "ada", "--units", "660", "--called", called])
            .json()
    };
    assert_eq!([&quote("4144")["amount"], &quote("4179")["amount"]], ["1", "33.5"]);
    // The last two are made with an empty balance.
    for (number, seconds) in [("41791", 60), ("418001", 300), ("41441", 300)] {
        let mut call = ada.call().with(called(number));
        assert_ne!(call.initial(), Code(4012));
        call.terminate(seconds);
        ocs.assert_settled("ada", "0");
    }
    assert_eq!(ocs.get("/v1/accounts/ada")["bundles"][0]["left"], "300");

    let bob = ocs.user("bob", "0");
    ocs.run(&["account", "bundle", "bob", "pass"]).succeeded();
    ocs.run(&["account", "topup", "bob", "0.5"]).succeeded();
    let answer = bob.call().send(INITIAL, [asked(seconds(3000)), called("41441")]);
    assert_eq!(answer.top(), Granted(3000));
    assert!((60..=120).contains(&answer.value(&[448]).unwrap()));
}

#[test]
fn an_import_keeps_a_paid_month_and_what_is_left_rolls_over() {
    let ocs = with_offers();
    let rows = "id;name;identities;balance;plan;paid until;status\n\
        ada;Ada;079 000 00 01;25;gold;31.01.2040;active\nbob;;+41 (0)79 000 00 02;25;;;suspended\n";
    ocs.write("accounts.csv", rows);
    ocs.run(&["account", "import", ocs.path("accounts.csv").to_str().unwrap()]).succeeded();
    let [ada, bob] = ["ada", "bob"].map(|id| ocs.get(&format!("/v1/accounts/{id}")));
    assert_eq!(
        [&ada["name"], &ada["balance"], &ada["identities"][0]],
        ["Ada", "25", "e164:41790000001"]
    );
    assert_eq!(ada["plan"]["paid_until"], "2040-02-01T00:00:00Z");
    let next_month =
        jiff::Timestamp::now().to_zoned_datetime(jiff::tz::TimeZone::UTC).date().first_of_month();
    let after_next = next_month.checked_add(jiff::Span::new().months(2)).unwrap();
    assert_eq!(ada["bundles"][0]["expires"], format!("{after_next}T00:00:00Z"));
    assert_eq!(
        (&bob["suspended"], &bob["identities"]),
        (&json!(true), &json!(["e164:41790000002"]))
    );

    let added =
        ocs.run(&["account", "set", "bob", "--json", "--add-identity", "sip:bob@a.example"]).json();
    assert_eq!(added["identities"].as_array().unwrap().len(), 2);
    assert!(
        ocs.run(&["account", "set", "bob", "--identity", "+41790000003"])
            .err
            .contains("sip:bob@a.example is dropped")
    );
}

#[test]
fn spending_outlives_a_change_of_group_and_a_receipt_the_duplicate_window() {
    let setup = Setup::new(&tariff("unit = \"second\"\nrate = { price = \"1\" }"));
    let ocs = setup.set("charging", "duplicate_memory = \"1s\"").start();
    let limit = |limit| {
        format!(
            "<sucl><maxunit><period><days>30</days><limit>{limit}</limit></period></maxunit></sucl>"
        )
    };
    ocs.send_keyed("PUT", "/v1/groups/big/sucl", "", &limit(100)).ok();
    let ada = ocs.user_with("ada", "0", json!({ "group": "big" }));
    let top_up = || {
        ocs.send_keyed("POST", "/v1/accounts/ada/topups", "receipt-1041", r#"{"amount": "200"}"#)
            .ok()
    };
    top_up();
    let mut call = ada.call();
    call.initial();
    call.terminate(40);
    std::thread::sleep(std::time::Duration::from_millis(1200));
    top_up();
    ocs.assert_settled("ada", "160");

    ocs.send_keyed("PUT", "/v1/groups/small/sucl", "", &limit(50)).ok();
    ocs.run(&["account", "set", "ada", "--group", "small"]).succeeded();
    assert_eq!(ada.call().initial(), Last(10));
    let idle = ocs
        .send_keyed("PUT", "/v1/groups/odd/sucl", "", "<sucl><service>Main</service></sucl>")
        .ok();
    assert!(idle["warnings"][0].as_str().unwrap().contains("did you mean \"main\""));
    ocs.send_keyed("PUT", "/v1/groups/odd/sucl", "", "<sucl><maxunit>5</maxunit></sucl>")
        .is_problem(422, "outside any limit");
}

#[test]
fn a_clock_that_was_never_set_or_is_not_to_be_believed_gives_way_to_ours() {
    let deck = "prefix,rate,effective\n41,1,2020-01-01\n41,2,2022-01-01\n";
    for (keys, day, balance) in [
        ("", "1970-01-01", "8"),
        ("", "2021-01-01", "9"),
        ("timestamps = false", "2021-01-01", "8"),
    ] {
        let setup = Setup::new(&tariff(WORLD)).file("catalog/d.csv", deck);
        let ocs = setup.edit("[[diameter.peer]]", &format!("[[diameter.peer]]\n{keys}")).start();
        let ada = ocs.user("ada", "10");
        let mut call = ada.call().with(called("41441")).with(at(&format!("{day}T00:10:00Z")));
        call.initial();
        call.terminate(60);
        ocs.assert_settled("ada", balance);
        assert_eq!(ocs.process.log().contains("a peer's clock"), keys.is_empty());
    }
}

#[test]
fn records_from_a_clock_that_was_never_set_keep_their_distance() {
    let ocs = Setup::new(&tariff("unit = \"second\"\nrate = { price = \"1\" }")).start();
    let (ada, mut peer) = (ocs.user("ada", "100"), ocs.peer());
    for (count, kind, time) in
        [(0, START, "1970-01-01T00:10:00Z"), (1, STOP, "1970-01-01T00:11:00Z")]
    {
        assert_eq!(peer.ask(&ada.record("late", kind, count, [at(time)])).result(), 2001);
    }
    ocs.assert_settled("ada", "40");
}
