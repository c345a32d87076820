//! Alerts, reports, vouchers, CDR files and statements.

use serde_json::json;

use crate::harness::*;
use crate::revenue::month::{in_march, move_to};
use crate::revenue::{dial, master};

#[test]
fn an_operator_sees_to_a_fraud_sells_vouchers_imports_calls_and_prints_the_month() {
    let mut ocs = in_march();
    ocs.user_with("firm", "5000", json!({ "name": "Müller AG" }));
    let bob = ocs.user_with("bob", "0", json!({ "payer": "firm" }));
    dial(&bob, "252").talk(60);
    let mut last = dial(&bob, "252");
    assert_eq!(last.initial(), Last(40));
    last.terminate(40);

    let console = ocs.console("overview");
    console
        .sees("A fraud rule has tripped for firm")
        .click("See the alerts")
        .sees("bob: spent too much")
        .look("alerts")
        .click("Acknowledge")
        .sees("No fraud rule has tripped");
    console
        .click("firm")
        .sees("somalia tripped 5.00 CHF of 5.00 CHF in 1 h")
        .look("tripped")
        .click("Release")
        .sees("0.00 CHF of 5.00 CHF");
    console.click("Tax").fill("Tax is", "added").click("Save").sees("Tax added");

    console
        .click("Revenue")
        .click("Vouchers")
        .fill("How many", "2")
        .fill("Each", "20")
        .click("Make a batch")
        .sees("Liability 40.00 CHF")
        .look("vouchers");
    let codes = console.step(&["download", "Save the codes"]);
    let code = codes.as_str().unwrap().trim().rsplit(',').next().unwrap();
    console
        .go("accounts/firm")
        .click("Redeem a voucher")
        .fill("Code", code)
        .click("Redeem")
        .sees("Balance 65.00 CHF");

    let file = master("bob", "00491234567", "2031-03-05 10:00:00", 120)
        + &master("eve", "00491234567", "2031-03-05 10:00:00", 60);
    console
        .go("cdrs")
        .fill("File", &file)
        .click("Import")
        .sees("1, for 0.60 CHF … 2 no account has the id")
        .look("cdrs");
    console
        .click("Margin")
        .fill("By", "destination")
        .click("Show")
        .sees("Margin 2.88 CHF … Germany loss … -0.12 CHF … Somalia")
        .look("margin");
    assert!(console.step(&["download", "CSV"]).as_str().unwrap().contains("Germany,60,72,-12"));

    move_to(&mut ocs, "2031-04-02");
    console
        .go("months/2031-03")
        .sees("tax due 0.45 CHF … At its end … repaid 63.95 CHF")
        .look("journal")
        .click("1");
    console.sees("Statement no. 1 … Subtotal of bob -5.60 CHF 8% tax on 5.60 CHF -0.45 CHF Closing balance 63.95 CHF").look("statement");
    console.go("months").sees("2031-03").look("months");
}
