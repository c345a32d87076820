//! No slip at the console costs money.

use serde_json::json;

use super::in_francs;
use crate::harness::wire::*;
use crate::harness::*;

#[test]
fn a_top_up_whose_answer_is_lost_is_booked_once() {
    let ocs = in_francs(MIXED).start();
    ocs.user("ada", "1000");
    let console = ocs.console("accounts/ada");
    console
        .lose("/topups", "answer")
        .fill("Amount", "10,50")
        .press("Enter")
        .sees("The outcome is unknown");
    console
        .reload()
        .sees("The top-up of 10.50 CHF for ada was booked, although its answer was lost");
    console.fill("Amount", "10.50").press("Enter").sees("had been booked at the first try");
    assert_eq!(ocs.balance("ada"), "2050");

    console
        .lose("/topups", "request")
        .fill("Amount", "7")
        .press("Enter")
        .sees("The outcome is unknown");
    console
        .reload()
        .sees("has not been booked so far")
        .look("unknown")
        .fill("Amount", "7")
        .press("Enter")
        .sees("Added 7.00 CHF")
        .misses("booked so far");
    console.sees(
        "Transactions … Top-up 7.00 CHF 27.50 CHF … Top-up 10.50 CHF 20.50 CHF … Top-up 10.00 CHF",
    );
    ocs.assert_settled("ada", "2750");
}

#[test]
fn what_is_unusual_is_asked_about_and_errors_are_in_the_operators_words() {
    let ocs = in_francs(MIXED).start();
    ocs.user("ada", "1000");
    let console = ocs.console("accounts/ada");
    for (typed, said) in [
        ("+41 79 000 00 01", "looks like a phone number"),
        ("0790000001", "looks like a phone number"),
        ("41790000001", "is too large for an amount"),
        ("ten", "“ten” is not an amount. Write it like 10.50 or 10,50."),
        ("1,000", "can be read in two ways"),
        ("4€50", "is not an amount"),
        ("$20", "is not an amount"),
        ("5 VU", "“5 VU” is not an amount"),
        ("-5", "must not be negative"),
        ("0", "must be more than 0"),
        ("", "Fill in the field “Amount in CHF”."),
        ("0.000000001", "has too many decimals"),
    ] {
        console.fill("Amount", typed).press("Enter").sees(said);
    }
    console
        .fill("Amount", "790000001")
        .press("Enter")
        .sees("Top up ada by 790 000 001.00 CHF? It has as many digits as a phone number");
    console.look("question").press("Enter").misses("Top up ada by");
    console
        .fill("Amount", "CHF 10.-")
        .press("Enter")
        .sees("The same amount was added")
        .click("Cancel");
    assert_eq!(ocs.balance("ada"), "1000");
    console
        .fill("Amount", "1'000.05")
        .press("Enter")
        .sees("Its usual top-up is 10.00 CHF")
        .click("Top up");
    console.sees("Balance 1010.05 CHF");
    assert_eq!(ocs.balance("ada"), "101005");
    console.go("charges/nonsense").sees("There is nothing under this address.");
    console.go("accounts/nobody").sees("There is no account \"nobody\".").misses("Top up");
}

#[test]
fn rows_stay_under_the_pointer_and_the_keyboard() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "1000");
    let mut calls =
        [1, 2, 3].map(|number| ada.call().with(called(&format!("tel:+4144000000{number}"))));
    calls.iter_mut().for_each(|call| assert_eq!(call.initial(), Granted(30)));
    let console = ocs.console("accounts/ada");
    let place =
        console.sees("Reserved 90 VU").sees("41440000003").step(&["point", "Stop", "41440000002"]);
    let focused = "document.activeElement.closest('tr')?.innerText.match(/4144\\d+/)[0] ?? null";
    let order = console.evaluate("[...document.querySelector('tbody').rows].map((own) => own.innerText.match(/4144\\d{6}(\\d)/)[1])");
    let other = [&order[0], &order[2]].into_iter().find(|own| *own != "2").unwrap();
    calls[other.as_str().unwrap().parse::<usize>().unwrap() - 1].terminate(1);
    console.sees("Reserved 60 VU").sees("Latest charges … voice");
    assert_eq!(console.evaluate(focused), "41440000002");
    assert_eq!(console.step(&["point", "Stop", "41440000002"]), place);

    // A double click only asks, and the keyboard starts on Cancel.
    console
        .double_click("Stop", "41440000002")
        .sees("Stop ada’s call to 41440000002?")
        .press("Enter")
        .misses("Stop ada’s");
    assert!(
        ocs.get("/v1/sessions")["items"]
            .as_array()
            .unwrap()
            .iter()
            .all(|own| own["stopping"] == false)
    );
    console.press("Enter").click("Stop it").sees("stopping");
    calls[1].peer.accept(ABORT);
    calls[1].terminate(1);
    console.sees("Reserved 30 VU");
    assert_eq!(console.evaluate(focused), json!(null));
}

#[test]
fn charges_are_filtered_by_day_and_number_and_back_returns_to_the_same_place() {
    let ocs =
        in_francs(MIXED).edit("[charging]", "[numbering]\ncountry_code = '41'\n[charging]").start();
    let ada = ocs.user("ada", "1000");
    let call = |number: u32| {
        ada.call()
            .with(at("2026-07-01T22:30:00Z"))
            .with(called(&format!("tel:+41440000{number:03}")))
            .talk(1)
    };
    (0..60).for_each(call);
    let console = ocs.console("charges");
    console
        .sees("2 Jul 2026, 00:30:00")
        .sees("There are more than these 25")
        .click("Show more")
        .sees("41440000010");
    console.step(&["point", "voice", "41440000012"]);
    let scrolled = console.evaluate("scrollY");
    console.click_in("41440000012", "voice").sees("Called 41440000012");
    call(999);
    console.back().sees("Newer entries are not shown").sees("41440000010").misses("41440000999");
    wait_until("it is at the same place", || {
        console.evaluate("scrollY") == scrolled && scrolled != 0
    });
    console.click("Show the newest").sees("41440000999");

    console
        .fill("Number", "044 000 00 07")
        .press("Enter")
        .misses("41440000059")
        .sees("41440000007");
    console.fill("Times in", "America/New_York").sees("1 Jul 2026, 18:30:00");
    console
        .fill("Last day", "2026-01-31")
        .click("Filter")
        .sees("No charge fits")
        .back()
        .sees("41440000007");
    let found = ocs.run(&["records", "--called", "0440000007", "--json"]).json();
    assert_eq!(found["items"].as_array().unwrap().len(), 1);
}
