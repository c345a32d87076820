//! Decks in the layouts that carriers publish, with made-up prices.

use std::io::{Cursor, Write};

use crate::harness::wire::*;
use crate::harness::*;

/// A VU is one centime.
fn with_deck(keys: &str, deck: impl AsRef<[u8]>) -> Setup {
    let tariff = tariff(&format!("unit = \"second\"\ndeck = {{ file = \"deck\"{keys} }}"));
    let currency = "currency = { code = \"CHF\", per_unit = \"0.01\" }";
    Setup::new(&tariff).file("catalog/deck", deck).set("node", currency)
}

/// Each call is its seconds, further options, and its price or the words of its refusal.
#[track_caller]
fn assert_prices(keys: &str, deck: impl AsRef<[u8]>, calls: &[(u64, &str, &str)]) {
    let setup = with_deck(keys, deck);
    setup.run(&["check"]).succeeded();
    for (seconds, call, price) in calls {
        let options: Vec<_> = ["--called"].into_iter().chain(call.split(' ')).collect();
        if price.starts_with(char::is_numeric) {
            assert_eq!(setup.price("main", *seconds, &options)["amount"], *price, "{call}");
        } else {
            setup
                .run(&[&["price", "--tariff", "main", "--units", "1"], &options[..]].concat())
                .failed_with(price);
        }
    }
}

#[test]
fn fees_steps_and_first_prices_are_read_in_their_usual_spellings() {
    assert_prices(
        "",
        "prefix,rate,price for each call,billing increments\n385,0.6,0.15,1/1",
        &[(10, "3851", "0.25")],
    );
    assert_prices("", "prefix,rate (per second),step\n36,0.004,1", &[(90, "36", "0.36")]);
    assert_prices(
        "",
        "Prefix,Price 1,Price N,Interval 1,Interval N\n49,1.2,0.6,30,6",
        &[(1, "49", "0.6"), (31, "49", "0.66")],
    );
    assert_prices(
        "",
        "prefix,rate_cost,rate_increment,rate_minimum,rate_surcharge\n1,0.6,6,30,0.1",
        &[(31, "1", "0.46")],
    );
    assert_prices(
        "",
        "Vorwahl;Ziel;Preis pro Minute;Takt\n49;Berlin;0,6;30-6",
        &[(31, "49", "0.36")],
    );
    assert_prices(
        "",
        "Malta,356,0.06\nCyprus,357,0.03\n\nPrices exclude tax, and may change.",
        &[(60, "357", "0.03")],
    );
}

#[test]
fn money_is_converted_and_marked_up_exactly() {
    assert_prices("", "prefix,rate (CHF)\n39,0.45", &[(60, "39", "45")]);
    assert_prices("", "Rates in CHF\nprefix,rate,setup\n39,0.45,0.1", &[(60, "39", "55")]);
    assert_prices(
        ", exchange = { EUR = \"0.94\" }",
        "prefix,Price (EUR cent)\n39,50",
        &[(60, "39", "47")],
    );
    assert_prices(
        ", exchange = { USD = \"0.8\" }, markup = \"25%\"",
        "prefix,price\n52,$0.031",
        &[(60, "52", "3.1")],
    );
    // Ten minutes at 0.00000014 are 0.0000014. Rounded first, they would be free.
    assert_prices(
        "",
        "prefix,rate\n90,0.00000014\n91,0.21366912",
        &[(600, "90", "0.000001"), (6000, "91", "21.366912")],
    );
}

#[test]
fn codes_are_made_whole() {
    let split = "destination,country code,code,rate\nHolland,31,,0.1\nMobile,31,\"6, 97-98\",0.2";
    assert_prices("", split, &[(60, "3120", "0.1"), (60, "3198", "0.2"), (60, "6129", "no price")]);
    assert_prices("", "Country code,Prefix,Rate\n31,316,0.2", &[(60, "316", "0.2")]);
    for deck in [
        "NPANXX,Rate\n201555,0.4",
        "NPA,NXX,Rate\n201,555,0.4",
        "prefix,name,rate\n201,New Jersey,0.4",
    ] {
        assert_prices("", deck, &[(60, "12015550123", "0.4"), (60, "2015550123", "no price")]);
    }
}

#[test]
fn a_closed_code_is_refused_from_its_date_and_falls_back_only_if_the_operator_says() {
    let deck = "code,rate,effective,change\n212,0.6,,Unchanged\n2126,0,,Deleted\n2127,0.9,2030-01-01 00:00:00 UTC,Closed";
    let calls = [
        (60, "21261", "barred"),
        (60, "2127 --at 2029-12-31T23:59:59Z", "0.9"),
        (60, "2127 --at 2030-01-01", "barred"),
    ];
    assert_prices("", deck, &calls);
    assert_prices(", statuses = { Deleted = \"dropped\" }", deck, &[(60, "21261", "0.6")]);
    let rise = "Code,Current rate,New rate,Effective date,End date\n44,1,2,2030-01-01,9999-12-31";
    assert_prices("", rise, &[(60, "44 --at 2029-12-31", "1"), (60, "44 --at 2030-01-01", "2")]);
}

#[test]
fn the_caller_decides_among_prices_by_origin() {
    let by_state = "NPANXX,Interstate,Intrastate\n201555,1,3";
    let from = [
        "1201555 --calling 19735550100",
        "1201555 --calling 12125550100",
        "1201555 --calling 4144",
    ];
    assert_prices("", by_state, &[(60, from[0], "3"), (60, from[1], "1"), (60, from[2], "3")]);

    let ocs =
        with_deck("", "prefix,origination prefixes,rate\n420,,0.3\n420,\"41, 48\",0.02").start();
    let ada = ocs.user("ada", "10");
    let parties = information(
        876,
        [bytes(831, "tel:+14155550100").of_3gpp(), bytes(832, "tel:+4202").of_3gpp()],
    );
    for (party, balance) in [(called("tel:+4202"), "9.98"), (parties, "9.68")] {
        let mut call = ada.call().with(party);
        call.initial();
        call.terminate(60);
        ocs.assert_settled("ada", balance);
    }
}

#[test]
fn a_bands_deck_has_its_own_fee_and_need_not_have_every_prefix() {
    let keys = "unit = \"second\"\ndeck = \"day.csv\"\nband = [{ from = \"19:00\", to = \"07:00\", deck = \"night.csv\" }]";
    let setup = Setup::new(&tariff(keys))
        .file("catalog/day.csv", "prefix,rate,connect fee\n46,0.3,0.25\n47,0.5,")
        .file("catalog/night.csv", "prefix,rate,connect fee\n46,0.1,0.05");
    for (called, at, price) in [
        ("46", "12:00", "0.85"),
        ("46", "21:00", "0.25"),
        ("47", "12:00", "1"),
        ("47", "21:00", "1"),
    ] {
        let at = format!("2027-04-06T{at}");
        assert_eq!(setup.price("main", 120, &["--called", called, "--at", &at])["amount"], price);
    }
}

#[test]
fn what_is_in_doubt_is_refused_with_what_to_write_but_starts_a_server_as_it_did() {
    for (deck, words, keys) in [
        (
            "prefix,rate,minimum charge\n41,1,0.5",
            "ignore = [\"minimum charge\"]",
            "ignore = [\"minimum charge\"]",
        ),
        (
            "prefix,rate,off-peak rate\n41,1,0.5",
            "could be the rate too",
            "columns = { rate = \"rate\" }",
        ),
        ("prefix,rate (EUR)\n41,1", "exchange = { EUR", "currency = \"VU\""),
        ("prefix,rate,status\n41,1,D", "statuses = { \"D\"", "statuses = { D = \"open\" }"),
        ("prefix,rate\n417555,1\n307555,1\n201555,1", "look North American", "country_code = \"\""),
    ] {
        with_deck("", deck).run(&["check"]).failed_with(words);
        assert_prices(&format!(", {keys}"), deck, &[(60, "417555", "1")]);
        let ocs = with_deck("", deck).start();
        assert!(ocs.process.log().contains("keeps its old meaning"));
        assert_eq!(ocs.get("/v1/tariffs/main/price?units=60&called=417555")["amount"], "1");
        ocs.run(&["reload"]).failed_with(words);
    }
    let corrected = with_deck("", "prefix,rate,price per call\n41,1,2").start();
    assert!(corrected.process.log().contains("release 0.1 misread this file"));
    with_deck("", "prefix,destination,rate,step\n41,Bern,0,60,")
        .run(&["check"])
        .failed_with("0,60");
}

fn zipped(parts: &[(&str, &str)]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in parts {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn workbooks_that_other_programs_wrote_are_read_by_their_sheets() {
    let folder = tempfile::tempdir().unwrap();
    run(std::process::Command::new("python3")
        .arg(project("tests/peers/workbooks.py"))
        .arg(folder.path()))
    .succeeded();
    for kind in ["xlsx", "xls", "ods"] {
        let book = std::fs::read(folder.path().join(format!("rates.{kind}"))).unwrap();
        with_deck("", &book).run(&["check"]).failed_with("sheet = \"Standard\"");
        let calls = [
            (60, "649 --at 2027-03-01", "5"),
            (60, "6421 --at 2027-03-01", "30"),
            (60, "64 --at 2027-02-28", "no price"),
        ];
        assert_prices(", sheet = \"Standard\"", &book, &calls);
        with_deck("", &book[..book.len() / 2])
            .run(&["check"])
            .failed_with("cannot be read as a workbook");
    }
    let huge = zipped(&[("xl/sharedStrings.xml", &" ".repeat(65 << 20))]);
    with_deck("", huge).run(&["check"]).failed_with("unpacks to more than 64 MiB");
    let row = "<table-row number-rows-repeated='999999999'><table-cell number-columns-repeated='9999'><p>all the same</p></table-cell></table-row>";
    let repeated = zipped(&[("content.xml", &format!("<table name='a'>{row}</table>"))]);
    with_deck("", repeated).run(&["check"]).failed_with("more than 128 MiB of text");
}

#[test]
fn words_that_only_look_like_units_dates_or_codes_change_no_price() {
    for (deck, called, price) in [
        ("Code,Rate per minute (billed per second)\n44,2", "44", "2"),
        ("Code,Customer's rate\n44,2", "44", "2"),
        ("Code,Rate P/Min CHF\n44,2", "44", "200"),
        ("All prices in cents per minute\nCode,Rate\n44,2", "44", "2"),
        ("Code,Rate per 100 min\n44,200", "44", "2"),
        ("Code,Rate,Termination date\n44,1,\n447,2,2040-01-01", "447", "2"),
        ("Code,Rate,Status,End date\n44,1,,\n447,2,Pending deletion,2040-01-01", "447", "2"),
        ("Country code,City code,Rate\n44,20,1\n,7,2", "447", "2"),
        ("Code,Old rate,Current rate\n44,1,2", "44", "2"),
        ("Zone,Country,Dial,Rate\n1,UK,+590 590,2\n1,FR,590,3", "5905901", "2"),
        ("Code,Rate,Available\n44,1,Yes\n4490,0,No", "4490", "barred"),
    ] {
        let keys = if deck.starts_with("Zone") { ", ignore = [1]" } else { "" };
        assert_prices(keys, deck, &[(60, called, price)]);
    }
    for deck in [
        "Code,Rate,Surcharge per minute\n44,1,2",
        "Code,Rate,Intra-EU rate\n44,1,2",
        "List (EUR)\nCode,Rate\n44,1",
    ] {
        with_deck("", deck).run(&["check"]).failed_with("deck");
    }
}
