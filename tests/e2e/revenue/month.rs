//! Two months of a small operator, with every figure worked out by hand. A VU is a centime.

use super::vouchers::redeem;
use super::*;

const FIGURES: &str = "opening topups charges corrections refunds tax tax_included closing";
const STATEMENTS: &str = "[statements]\ntax_rates = [{ from = '2024-01-01', percent = '8' }, { from = '2031-04-01', percent = '10' }]\n[charging]";

pub(crate) fn in_march() -> Ocs {
    let rule =
        "[[fraud]]\nid = 'somalia'\nmatch = { called = '252*' }\nwithin = '1h'\nspend = '500'";
    let setup = operator(rule).edit("[charging]", STATEMENTS).file("clock", "@2031-03-10 12:00:00");
    let clock = format!("FAKETIME_TIMESTAMP_FILE={}", setup.path("clock").display());
    swiss(setup.with_clock(&[&clock]))
}

pub(crate) fn move_to(ocs: &mut Ocs, day: &str) {
    ocs.stop();
    ocs.write("clock", format!("@{day} 12:00:00"));
    ocs.restart();
}

#[test]
fn statements_reports_and_books_agree_with_figures_worked_out_by_hand() {
    let mut ocs = in_march();
    let ada = ocs.user("ada", "1000");
    ocs.user("north", "500");
    ocs.user_with("firm", "0", json!({ "credit_limit": "10000", "name": "Firm AG" }));
    let [bob, eve] = ["bob", "eve"].map(|id| ocs.user_with(id, "0", json!({ "payer": "firm" })));
    let zoe = ocs.user_with("zoe", "100", json!({ "reseller": "north" }));
    ocs.run(&["account", "tax", "firm", "added"]).succeeded();
    ocs.send("PUT", "/v1/accounts/firm/plan", &json!({ "plan": "office" })).ok();
    let vouchers = post(&ocs, "/v1/vouchers", json!({ "count": 3, "amount": "2000" })).ok();
    redeem(&ocs, "ada", text(&vouchers["codes"][0])).ok();

    // Ada pays 15 for a bundle, which covers a minute that costs us 6, and 30 for one that costs us 36.
    post(&ocs, "/v1/accounts/ada/bundles", json!({ "bundle": "minute" })).ok();
    dial(&ada, "41").talk(60);
    dial(&ada, "49").talk(60);
    // Zoe pays her reseller 20, who pays us 12, at a cost of 6.
    dial(&zoe, "41").talk(60);
    // The firm's PBX is hacked. It gets 100 s for 500, which cost us 200, and half of that is refunded.
    dial(&bob, "252").talk(60);
    let mut last = dial(&bob, "252");
    assert_eq!(last.initial(), Last(40));
    last.terminate(40);
    assert_eq!(dial(&eve, "252").initial(), Code(4012));
    post(
        &ocs,
        &format!("/v1/records/{}/refunds", text(&ocs.records("bob")[0]["id"])),
        json!({ "reason": "fraud", "amount": "250" }),
    )
    .ok();
    // Eve's minute at home costs 200 for 20, by a wrong price.
    ocs.write("catalog/retail.csv", deck([200, 30, 300]));
    ocs.run(&["reload"]).succeeded();
    dial(&eve, "41").talk(60);
    let draft = ocs.get("/v1/accounts/firm/statements/2031-03");
    assert_eq!(fields(&draft, "draft number closing"), json!([true, null, "-1566"]));

    move_to(&mut ocs, "2031-04-11");
    let statement = |ocs: &Ocs, id: &str, month: &str| {
        ocs.get(&format!("/v1/accounts/{id}/statements/2031-{month}"))
    };
    let march = ["ada", "firm", "north", "zoe"].map(|id| statement(&ocs, id, "03"));
    // The firm owes 1,700 less 250, and 8% on that. Ada's 45 have 3.33 of tax in them.
    let wanted = [
        json!(["0", "3000", "45", "0", "0", "0", "3.333333", "2955"]),
        json!(["0", "0", "1700", "0", "250", "116", "0", "-1566"]),
        json!(["0", "500", "12", "0", "0", "0", "0.888889", "488"]),
        json!(["0", "100", "20", "0", "0", "0", "1.481481", "80"]),
    ];
    assert_eq!(march.each_ref().map(|own| fields(own, FIGURES)), wanted);
    assert_eq!(
        rows(&json!(march), "number draft"),
        json!([[1, false], [2, false], [3, false], [4, false]])
    );
    assert_eq!(
        fields(&march[1]["money"], FIGURES),
        json!(["0", "0", "17", "0", "2.5", "1.16", "0", "-15.66"])
    );
    assert_eq!(rows(&march[1]["lines"], "line money"), json!([["bob", "2.5"], ["eve", "2"]]));
    assert_eq!(
        rows(&march[2]["items"], "kind wholesale amount"),
        json!([["topup", false, "500"], ["usage", true, "-12"]])
    );
    let journal = ocs
        .run(&["month", "journal", "2031-03", "--csv"])
        .succeeded()
        .replace("2031-03,", "")
        .replace(",CHF", "");
    let entries = "debts,15.66,,\nprepaid,,35.23,\nrevenue: minute,,0.15,\nrevenue: office,,10.00,\nrevenue: voice,,5.00,\ntax due,,1.21,\n\
        tax within revenue,0.05,,\ntopup,16.00,,\nvoucher,20.00,,\nwholesale revenue: voice,,0.12,\n\
        debts,,,15.66\npartners,,,0.00\nprepaid,,,35.23\nvouchers,,,40.00\n";
    assert_eq!(journal.split_once('\n').unwrap().1, entries);

    // In April the price is put right, and a file comes with two minutes of March, at a cost of 72.
    ocs.write("catalog/retail.csv", deck([20, 30, 300]));
    ocs.run(&["reload"]).succeeded();
    assert_eq!(
        ocs.run(&["rerate", "--from", "2031-03-01", "--to", "2031-04-01", "--post", "--json"])
            .json()["difference"],
        "-180"
    );
    assert_eq!(
        import(&ocs, master("eve", "00491234567", "2031-03-31 23:50:00", 120), "--format asterisk")
            .json()["amount"],
        "60"
    );
    ocs.run(&["account", "close", "zoe", "--balance", "pay-out"]).succeeded();
    ocs.run(&["account", "erase", "zoe", "--yes", "--rename", "true"]).succeeded();

    move_to(&mut ocs, "2031-05-02");
    assert_eq!(["ada", "firm", "north", "zoe"].map(|id| statement(&ocs, id, "03")), march);
    // April's fee has 10%, and the 120 less for March have its 8%: 100 less 9.6 is 0.90 CHF.
    let april = statement(&ocs, "firm", "04");
    assert_eq!(
        fields(&april, FIGURES),
        json!(["-1566", "0", "1060", "-180", "0", "90", "0", "-2536"])
    );
    assert_eq!(
        rows(&april["items"], "kind late amount"),
        json!([["fee", false, "-1000"], ["usage", true, "-60"], ["correction", true, "180"]])
    );
    assert_eq!(
        rows(&ocs.get("/v1/months")["items"], "month first_number last_number"),
        json!([["2031-04", 5, 8], ["2031-03", 1, 4]])
    );
    ocs.assert_settled("firm", "-2536");

    let report = ocs.get("/v1/reports/revenue?by=destination");
    let by_destination = json!([
        [null, "2015", "0", "2015"],
        ["Germany", "90", "108", "-18"],
        ["Somalia", "250", "200", "50"],
        ["Switzerland", "52", "18", "14"]
    ]);
    assert_eq!(rows(&report["items"], "destination amount cost margin"), by_destination);
    assert_eq!(
        json!([report["total"]["amount"], fields(&ocs.get("/v1/books"), "revenue taxes")]),
        json!(["2407", ["2407", "206"]])
    );
    let days = ocs
        .run(&["report", "--by", "day", "--from", "2031-03-11", "--to", "2031-04-01", "--csv"])
        .succeeded();
    assert_eq!(days.lines().skip(1).collect::<Vec<_>>(), ["2031-03-31,60,72,-12,0,60,0,1,120,0"]);
}

#[test]
fn rounded_refunds_never_pass_the_rounded_bill() {
    let mut ocs = in_march();
    ocs.user("ada", "100");
    let fee =
        post(&ocs, "/v1/accounts/ada/fees", json!({ "amount": "1.4", "reason": "a letter" })).ok();
    for day in ["2031-04-02", "2031-05-02"] {
        move_to(&mut ocs, day);
        post(
            &ocs,
            &format!("/v1/records/{}/refunds", text(&fee["id"])),
            json!({ "reason": "half", "amount": "0.7" }),
        )
        .ok();
    }
    let all = ["03", "04", "05"]
        .map(|month| ocs.get(&format!("/v1/accounts/ada/statements/2031-{month}"))["money"].take());
    assert_eq!(
        rows(&json!(all), "charges refunds rounding closing"),
        json!([
            ["0.01", "0", "0", "0.99"],
            ["0", "0.01", "-0.01", "0.99"],
            ["0", "0", "0.01", "1"]
        ])
    );
}

#[test]
fn a_refund_is_taxed_as_its_charge_was_and_no_erasure_escapes_tax() {
    let mut ocs = in_march();
    for id in ["ada", "bob"] {
        dial(&ocs.user(id, "1000"), "252").talk(20);
        ocs.run(&["account", "tax", id, "added"]).succeeded();
    }
    ocs.run(&["account", "close", "bob", "--balance", "pay-out"]).succeeded();
    ocs.run(&["account", "erase", "bob", "--yes"]).failed_with("its tax for 2031-03");
    move_to(&mut ocs, "2031-04-02");
    ocs.run(&["month", "close", "2031-03"]).succeeded();
    assert_eq!([ocs.balance("ada"), ocs.balance("bob")], ["892", "-8"]);
    ocs.run(&["account", "tax", "ada", "exempt"]).succeeded();
    post(
        &ocs,
        &format!("/v1/records/{}/refunds", text(&ocs.record("ada")["id"])),
        json!({ "reason": "echo" }),
    )
    .ok();
    move_to(&mut ocs, "2031-05-02");
    ocs.run(&["month", "close", "2031-04"]).succeeded();
    ocs.assert_settled("ada", "1000");
}
