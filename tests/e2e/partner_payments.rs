//! Payment assertions between organisations, and what a VU is worth there.

use serde_json::{Value, json};

use crate::federation::*;
use crate::harness::wire::*;
use crate::harness::*;

pub(crate) fn issuing(setup: Setup, keys: &str) -> Setup {
    ["pp", "ada"].iter().for_each(|name| setup.certify(name, name, "ca"));
    setup.edit(
        "[charging]\n",
        &format!(
            "[payment]\nkey_file = \"pp.key\"\ncertificate_file = \"pp.crt\"\n{keys}\n[charging]\n"
        ),
    )
}

pub(crate) fn enrol_payer(home: &Ocs) {
    home.run(&[
        "account",
        "create",
        "ada",
        "--balance",
        "100",
        "--identity",
        "+4101",
        "--payer-certificate",
        "ada.crt",
    ])
    .succeeded();
}

/// Only the first issues assertions. Each has a shop, and prints at 0.5 a page.
fn start(keys: &str) -> [Ocs; 3] {
    let (all, _) = federation("", |own, setup| if own == 0 { issuing(setup, keys) } else { setup });
    enrol_payer(&all[0]);
    all.iter().for_each(|ocs| drop(ocs.user("shop", "0")));
    all
}

fn request(home: &Ocs, amount: &str) -> Ran {
    home.run(&["pay", "request", "--account", "ada", "--key", "ada.key", "--amount", amount])
}

pub(crate) fn assertion(home: &Ocs, amount: &str) -> String {
    request(home, amount).succeeded()
}

pub(crate) fn show(ocs: &Ocs, route: &str, document: &str) -> Reply {
    ocs.send_keyed("POST", &format!("/v1/payments/{route}"), "none", document)
}

fn print(ocs: &Ocs, body: Value) -> Reply {
    ocs.send("POST", "/v1/services/print/events", &body)
}

#[track_caller]
fn assert_books(all: &[Ocs; 3], in_flight: &str) {
    deliver(all);
    assert_pairs_sum_to_zero(all);
    all.iter().for_each(Ocs::assert_audit);
    assert_eq!(all[0].get("/v1/books")["payments"], in_flight);
}

#[test]
fn an_assertion_that_is_shown_at_two_partners_at_once_pays_one() {
    let mut all = start("");
    let five = assertion(&all[0], "5");
    show(&all[1], "reimbursements?payee=shop", &five).is_problem(409, "not been validated");
    show(&all[1], "validations?payee=shop", &five.replace(">5<", ">6<"))
        .is_problem(422, "signature");
    let too_small = show(&all[1], "validations?payee=shop&price=6", &five);
    too_small.is_problem(402, "not spent");
    assert_eq!(
        (&too_small.json()["price"], &too_small.json()["issuers"][0]),
        (&json!("6"), &json!("a.example"))
    );

    let validate = |ocs| show(ocs, "validations?payee=shop", &five).status;
    let statuses = std::thread::scope(|scope| {
        [&all[1], &all[2]]
            .map(|ocs| scope.spawn(move || validate(ocs)))
            .map(|own| own.join().unwrap())
    });
    assert_eq!(statuses[0] + statuses[1], 200 + 409);
    let (winner, loser) = if statuses[0] == 200 { (1, 2) } else { (2, 1) };
    for _ in 0..2 {
        all[winner].crash();
        let paid = show(&all[winner], "reimbursements?payee=shop", &five).ok();
        assert_eq!(
            [&paid["state"], &paid["issuer"], &paid["payee"]],
            ["reimbursed", "a.example", "shop"]
        );
        [0, loser].iter().for_each(|other| {
            show(&all[*other], "reimbursements?payee=shop", &five).is_problem(409, "this payee")
        });
    }
    assert_books(&all, "0");
    assert_eq!(
        [all[0].balance("ada"), all[winner].balance("shop"), all[loser].balance("shop")],
        ["95", "5", "0"]
    );
    assert_eq!([owed(&all[winner], "a.example"), owed(&all[loser], "a.example")], ["5", "0"]);
    assert_eq!(post(&all[winner], "a.example", "settlements").ok()["amount"], "5");
    assert_eq!(all.each_ref().map(|ocs| ocs.get("/v1/books")["revenue"].clone()), ["0"; 3]);
}

#[test]
fn a_visitor_pays_a_partners_service_and_can_be_refunded() {
    let mut all = start("");
    let five = assertion(&all[0], "5");
    wait_until("the third is known to issue none", || {
        print(&all[1], json!({})).json()["issuers"] == json!(["a.example"])
    });
    for body in [json!({ "units": 12 }), json!({ "units": 12, "assertion": five })] {
        let refused = print(&all[1], body);
        assert_eq!((refused.status, &refused.json()["price"]), (402, &json!("6")));
    }
    assert_eq!(
        print(&all[2], json!({ "action": "check_balance", "assertion": five })).ok()["enough_credit"],
        true
    );
    deliver(&all);
    let debit = print(&all[1], json!({ "units": 8, "assertion": five })).ok();
    print(&all[2], json!({ "assertion": five })).is_problem(409, "spent");
    assert_books(&all, "0");
    assert_eq!([all[0].balance("ada"), owed(&all[1], "a.example")], ["96", "4"]);

    all.iter_mut().for_each(Ocs::crash);
    let refund = |units: Option<u8>| {
        print(&all[1], json!({ "action": "refund", "debit": debit["debit"], "units": units }))
    };
    assert_eq!([&refund(Some(2)).ok()["cost"], &refund(None).ok()["cost"]], ["1", "3"]);
    refund(None).is_problem(409, "refunded already");
    assert_books(&all, "0");
    // In a cluster its id ends with the number of the partition.
    let accounts = all[0].get("/v1/accounts")["items"].take();
    let mut ids = accounts.as_array().unwrap().iter().map(|own| own["id"].as_str().unwrap());
    let visitors = ids.find(|id| id.starts_with("realm:(visitors)")).unwrap();
    assert_eq!(
        [all[0].balance("ada"), owed(&all[1], "a.example"), all[0].balance(visitors)],
        ["100", "0", "0"]
    );
}

#[test]
fn a_partners_assertion_pays_one_call_by_diameter_and_its_id_alone_pays_none() {
    let all = start("");
    let token = assertion(&all[0], "30");
    let id = token.split("ID=\"").nth(1).unwrap().split('"').next().unwrap();
    print(&all[1], json!({ "user": format!("private:(bearer) {id}") }))
        .is_problem(404, "no account");
    let paying = |ocs| visiting(ocs, "999").call().with(bytes(7020, &token).of_vendor(32473));
    let mut call = paying(&all[1]);
    assert_eq!((call.initial(), paying(&all[2]).initial()), (Granted(200), Code(5003)));
    assert_eq!(call.update(200), Last(80)); // (30 - 22) / 2 * 20 s
    call.terminate(10);
    assert_books(&all, "0");
    assert_eq!([all[0].balance("ada"), owed(&all[1], "a.example")], ["76", "24"]);
}

#[test]
fn payments_can_count_towards_the_payers_limits() {
    let all = start("count_towards_limits = true");
    let home = &all[0];
    let limits = "<sucl><service>all</service><maxunit><period><days>1</days><limit>10</limit></period></maxunit></sucl>";
    home.put_xml("/v1/accounts/ada/sucl", limits).ok();
    request(home, "60").failed_with("leave only 10");
    let eight = assertion(home, "8");
    print(home, json!({ "user": "+4101", "units": 5 })).is_problem(402, "limit");
    print(&all[1], json!({ "assertion": eight, "units": 6 })).ok();
    assert_books(&all, "0");
    request(home, "7.5").failed_with("leave only 7");
    assertion(home, "7");
    assert_books(&all, "7");
}

#[test]
fn partners_that_value_a_vu_differently_do_not_settle_until_they_agree() {
    let worth = |per_unit| format!("currency = {{ code = \"CHF\", per_unit = \"{per_unit}\" }}");
    let (mut all, _) =
        federation("", |own, setup| setup.set("node", &worth(if own == 1 { "1" } else { "0.01" })));
    enrol(&all[0], "ada", "4101", "100");
    visiting(&all[1], "4101").call().talk(130);
    deliver(&all);
    let report = post(&all[1], "a.example", "corrections").ok();
    assert_eq!(
        (&report["ok"], &report["differences"][0]["id"]),
        (&json!(false), &json!("worth of a VU: 1 CHF here, 0.01 CHF there"))
    );
    post(&all[1], "a.example", "settlements").is_problem(409, "what a VU is worth");

    let partner = "realm = \"a.example\"\n";
    all[1].write(
        "tariffa.toml",
        all[1].read("tariffa.toml").replace(partner, &format!("{partner}{}\n", worth("0.01"))),
    );
    all[1].crash();
    assert_eq!(post(&all[1], "a.example", "settlements").ok()["money"], "0.16 CHF");
    assert_eq!(all[0].get("/v1/federation/b.example")["settled"]["money"], "-0.16 CHF");
}

#[test]
fn the_home_knows_what_was_used_when_and_at_what_price_and_an_enquiry_what_she_pays() {
    let (all, _) = federation("", |_, setup| setup);
    let ([home, visited, _], ada) = (&all, visiting(&all[1], "4101"));
    enrol(home, "ada", "4101", "100");
    home.put_xml("/v1/accounts/ada/sucl", HALF_PRICE).ok();
    let enquiry = json!({ "user": "+4101", "action": "price_enquiry", "units": 10 });
    assert_eq!(visited.send("POST", "/v1/services/sms/events", &enquiry).ok()["cost"], "15");

    ada.call().with(at("2026-03-01T07:00:00Z")).with(called("tel:+41441112233")).talk(130);
    deliver(&all);
    let record = home.record("ada");
    assert_eq!(
        [&record["called"], &record["started"], &record["amount"]],
        ["41441112233", "2026-03-01T07:00:00Z", "8"]
    );
    let detail = |reason, amount| json!({ "reason": reason, "amount": amount });
    let details = [
        detail("start-up fee", "2"),
        detail("140 s at 2 per 20 s", "14"),
        detail("discount of 50%", "-8"),
    ];
    assert_eq!(
        (&record["lines"][0]["details"], &record["lines"][0]["provider"]),
        (&json!(details), &json!("b.example"))
    );
}
