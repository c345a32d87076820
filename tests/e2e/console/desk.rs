//! A day at the support desk. A VU is a centime.

use serde_json::json;

use super::in_francs;
use crate::desk::{CATALOG, at_price, swiss};
use crate::harness::*;

fn node(catalog: &str) -> Ocs {
    swiss(in_francs(catalog))
}

fn at_the_desk(ocs: &Ocs, page: &str) -> browser::Browser {
    ocs.console_of(&ocs.token(json!({ "name": "mia", "role": "desk" })), page)
}

#[test]
fn the_desk_sets_up_a_firm_with_a_line_a_plan_a_bundle_and_limits() {
    let ocs = node(CATALOG);
    let console = at_the_desk(&ocs, "accounts");
    console
        .click("New account")
        .fill("Account id", "firm")
        .fill("Name", "Müller AG")
        .fill("Opening balance", "500")
        .look("new-account");
    console
        .click("Create")
        .sees("at most 100.00 CHF at once")
        .fill("Opening balance", "20")
        .fill("Plan", "small")
        .click("Create");
    console.sees("The account firm is made").sees("Balance 19.80 CHF");
    console
        .click("Add a line")
        .fill("Account id", "ada")
        .fill("Numbers", "790000001")
        .click("Create")
        .sees("with its country code");
    console
        .fill("Numbers", "079 000 00 01, +41445550100..+41445550199, imsi:228010000000001")
        .click("Create")
        .sees("Lines … ada");

    console
        .click("Change the plan")
        .fill("New plan", "large")
        .click("Preview")
        .sees("The balance is then 19.30 CHF")
        .look("plan-preview");
    assert_eq!(ocs.balance("firm"), "1980");
    console.click("Change it").sees("firm has the plan large now");
    console.click("Sell a bundle").look("sell").click("Sell").sees("Balance 19.20 CHF");
    console
        .click("Take back")
        .fill("Reason", "a slip")
        .click("Take it back")
        .sees("0.10 CHF is refunded");
    console
        .click("Set limits")
        .fill("Monthly limit with", "15")
        .fill("Limit of one session", "2,50")
        .fill("Barred", "0900*")
        .look("limits");
    console.click("Save").sees(
        "at most 15.00 CHF a month … may not call 41900* … One session may cost at most 2.50 CHF",
    );
    console.click("Edit").fill("Name", "Meier AG").click("Save").sees("Name Meier AG").look("firm");
    assert_eq!(ocs.get("/v1/accounts/firm")["barred"], json!(["41900*"]));

    console
        .click("Accounts")
        .fill("Name, number", "079 000 00 01")
        .press("Enter")
        .sees("paid by firm");
    console
        .click_in("..", "Remove")
        .fill("Number or range", "044 555 01 99")
        .click("Remove")
        .sees("41445550100..41445550198");
    console.click_in("imsi:", "Block").click("Block").sees("imsi:228010000000001 is blocked");
    console
        .click("Add a number or SIM")
        .fill("Number or SIM", "imsi:228010000000002")
        .click("Add")
        .sees("is added")
        .look("line");
    assert_eq!(ocs.get("/v1/accounts/ada")["blocked"], json!(["imsi:228010000000001"]));
    ocs.assert_settled("firm", "1930");
}

#[test]
fn the_desk_explains_a_refusal_refunds_a_call_and_reverses_a_top_up() {
    let ocs = node(CATALOG);
    let ada = ocs.user_with("ada", "500", json!({ "monthly_limit": "40" }));
    ada.call().with(called("tel:+33100")).talk(40);
    assert_eq!(ada.call().with(called("tel:+49300")).initial(), Code(4012));
    let console = at_the_desk(&ocs, "accounts/ada");
    console
        .sees("to 49300 Monthly limit The limit of 0.40 CHF had 0.00 CHF left")
        .click("All refusals of this account")
        .sees("Monthly limit cut off");
    console.click("Refusals").sees("ada … Monthly limit").look("refusals");

    console
        .go("accounts/ada")
        .click("voice")
        .click("Refund")
        .fill("Amount", "0.41")
        .fill("Reason", "echo")
        .click("Refund it")
        .sees("Only 0.40 CHF");
    console
        .fill("Amount", "0.15")
        .look("refund")
        .lose("/refunds", "answer")
        .click("Refund it")
        .sees("The outcome is unknown");
    console
        .click("Refund it")
        .sees("is not booked again")
        .sees("Stands at 0.25 CHF")
        .look("refunded");
    console.click("Refund").fill("Reason", "the rest").click("Refund it").sees("Refunded 0.25 CHF");
    console
        .go("accounts/ada")
        .click("Goodwill")
        .fill("Amount", "0.25")
        .fill("Reason", "sorry")
        .click("Book it")
        .sees("Balance 5.25 CHF");
    console
        .click_in("Top-up", "Reverse")
        .fill("Reason", "wrong account")
        .click("Reverse it")
        .sees("The balance is 0.25 CHF")
        .look("reversed");
    ocs.assert_settled("ada", "25");
}

#[test]
fn an_admin_re_rates_closes_exports_and_erases() {
    let ocs = node(&at_price("3"));
    ocs.user_with("ada", "500", json!({ "name": "Zoe Winterhalder" }))
        .call()
        .with(called("tel:+33155443322"))
        .talk(40);
    ocs.reload(CATALOG);
    let console = ocs.console("re-rating");
    console
        .fill("From", "2020-01-01T00:00")
        .fill("Until", "2100-01-01T00:00")
        .look("re-rating")
        .click("Dry run");
    console.sees("0.80 CHF back to customers … ada -0.80 CHF").look("dry-run");
    assert_eq!(ocs.balance("ada"), "380");
    console
        .click("Post the corrections")
        .click("Post them")
        .sees("Corrections done")
        .click("ada")
        .sees("Balance 4.60 CHF");
    console
        .click("voice (correction)")
        .sees("40 s at 0.01 CHF … charged before -1.20 CHF")
        .look("correction")
        .back();

    assert!(
        console.step(&["download", "Export its data"]).as_str().unwrap().contains("33155443322")
    );
    console
        .click("Close")
        .look("close")
        .click("Close it")
        .sees("It was closed on")
        .sees("Payout -4.60 CHF");
    console
        .click("Erase")
        .click("Erase for good")
        .sees("has been erased")
        .misses("Winterhalder")
        .misses("33155443322")
        .look("erased");
    ocs.assert_settled("ada", "0");
}

#[test]
fn a_reseller_has_the_pages_for_its_own_customers() {
    let ocs = node(CATALOG);
    ocs.user("north", "500");
    ocs.user_with("ada", "100", json!({ "reseller": "north" })).call().talk(10);
    ocs.user("hidden", "100").call().talk(10);
    let admin = ocs.console("access");
    admin
        .fill("Name", "nora")
        .fill("Role", "desk")
        .fill("Only for", "north")
        .fill("Most at once", "20")
        .click("Make a token");
    admin.sees("desk of north 20.00 CHF at once, 1000.00 CHF a day").look("tokens");
    let token = admin.evaluate("document.querySelector('code.block').textContent");
    let console = ocs.console_of(token.as_str().unwrap(), "accounts");
    console
        .sees("ada")
        .misses("hidden")
        .misses("Overview")
        .click("ada")
        .sees("Balance 0.90 CHF")
        .look("reseller")
        .misses("cannot");
    console.click("Charges").sees("ada").misses("hidden");
}
