//! The token call from discovery to settlement, with each provider on a server of its own.

use serde_json::{Value, json};

use crate::federation::*;
use crate::harness::wire::*;
use crate::harness::*;
use crate::partner_payments::{assertion, enrol_payer, issuing, show};

/// A minute of a call costs `price`. A film is cheaper, and is no call.
fn catalog(price: usize) -> String {
    format!(
        r#"
service = [{{ id = "film", match = {{ context = "film@a.example" }}, tariff = "film" }}, {{ id = "voice", tariff = "voice" }}]
tariff = [
    {{ id = "film", unit = "second", rate = {{ price = "0.1", per = 60 }} }},
    {{ id = "voice", unit = "second", rate = {{ price = "{price}", per = 60, step = 1 }} }},
]
"#
    )
}

/// The first has the directory and Ada, and asks 1 a minute. The others publish 2 and 3.
fn start() -> [Ocs; 3] {
    start_with(["gw1.example", "gw2.example"].map(String::from), 1)
}

/// With the others' `routes`, and all prices so many `times` as high.
pub(crate) fn start_with(routes: [String; 2], times: usize) -> [Ocs; 3] {
    let sip = free_address();
    let (all, _) = federation("", |own, setup| {
        let keys = match own {
            0 => format!("listen = \"{sip}\"\ntrusted = [\"127.0.0.0/8\"]"),
            _ => format!(
                "route = \"{}\"\ndirectory = [{{ address = \"{sip}\", publish = true }}]",
                routes[own - 1]
            ),
        };
        let section = format!("[discovery]\npublish = [\"film\", \"voice\"]\n{keys}\n[charging]\n");
        let setup = setup
            .file("catalog/main.toml", catalog((own + 1) * times))
            .edit("[charging]\n", &section);
        if own == 0 { issuing(setup.edit(HOST, "*.a.example"), "") } else { setup }
    });
    enrol_payer(&all[0]);
    wait_for_quotes(&all[0], [1, 2, 3].map(|price| price * times));
    all
}

fn wait_for_quotes(home: &Ocs, prices: [usize; 3]) {
    wait_until("the prices are known", || {
        let quotes = home.get("/v1/discovery/providers?number=4930123&seconds=60");
        quotes["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|quote| &quote["price"])
            .eq(&prices.map(|own| json!(own.to_string())))
    });
}

fn open(home: &Ocs, id: &str, failed: &[&str]) -> Reply {
    let order = json!({ "id": id, "payer": "ada", "called": "+4930123", "interval": 60, "home": { "service": "voice" }, "failed": failed });
    home.send("POST", "/v1/payments/calls", &order)
}

fn own() -> Avp {
    group(7030, [bytes(7031, "voice").of_vendor(32473)]).of_vendor(32473)
}

fn crash(all: &mut [Ocs; 3]) {
    all[..2].iter_mut().for_each(Ocs::crash);
    all.iter().for_each(wait_for_links);
    all.iter().for_each(Ocs::assert_audit);
}

#[test]
fn a_subscriber_goes_through_discovery_a_token_call_and_settlement_with_a_crash_at_each_step() {
    let mut all = start();
    crash(&mut all);
    wait_for_quotes(&all[0], [1, 2, 3]);
    let opened = open(&all[0], "c", &[]).ok();
    assert_eq!(
        [&opened["provider"], &opened["route"], &opened["ask"]],
        ["b.example", "gw1.example", "3"]
    );
    all[1].write("catalog/main.toml", catalog(9));
    crash(&mut all);
    assert_eq!(open(&all[0], "c", &[]).ok(), opened);

    for (amount, seconds, held) in [("3", 60, "2"), ("1.5", 90, "3")] {
        let token = assertion(&all[0], amount);
        all[1].process.kill();
        show(&all[0], "calls/c/tokens", &token).is_problem(502, "b.example");
        all[1].restart();
        for _ in 0..2 {
            assert_eq!(show(&all[0], "calls/c/tokens", &token).ok()["seconds"], seconds);
            crash(&mut all);
        }
        assert_eq!(all[1].reserved("realm:a.example"), held);
    }

    all[1].process.kill();
    let ended = show(&all[0], "calls/c/termination", r#"{"seconds": 70}"#).ok();
    assert_eq!([&ended["home"], &ended["foreign"]], ["1.166667", "2.333333"]);
    crash(&mut all);
    for step in ["validations", "reimbursements"] {
        assert_eq!(
            show(&all[0], &format!("{step}?payee=ada"), ended["change"].as_str().unwrap()).ok()["amount"],
            "1"
        );
        crash(&mut all);
    }
    deliver(&all);
    all[0].assert_settled("ada", "96.5");
    all[1].assert_settled("realm:a.example", "-2.333333");
    for (record, amount) in
        [(all[0].record("ada"), "3.5"), (all[1].record("realm:a.example"), "2.333333")]
    {
        assert_eq!(
            [&record["amount"], &record["called"], &record["lines"][0]["used"]],
            [&json!(amount), &json!("4930123"), &json!(70)]
        );
    }

    assert_eq!(post(&all[1], "a.example", "settlements").ok()["amount"], "2.333333");
    crash(&mut all);
    assert_pairs_sum_to_zero(&all);
    assert_eq!(owed(&all[0], "b.example"), "0");
    let books = all.each_ref().map(|ocs| ocs.get("/v1/books"));
    assert_eq!(
        [&books[0]["revenue"], &books[1]["revenue"], &books[0]["payments"]],
        ["1.166667", "2.333333", "0"]
    );
}

#[test]
fn the_next_provider_is_taken_when_one_refuses_or_has_failed() {
    let all = start();
    assert_eq!(open(&all[0], "failed", &["b.example"]).ok()["provider"], "c.example");
    all[1].send("POST", "/v1/accounts/realm:a.example/suspension", &Value::Null).ok();
    assert_eq!(open(&all[0], "refused", &[]).ok()["provider"], "c.example");
    open(&all[0], "none", &["c.example"]).is_problem(422, "suspended");
    ["failed", "refused"].iter().for_each(|id| {
        drop(show(&all[0], &format!("calls/{id}/termination"), r#"{"seconds": 0}"#).ok())
    });
    deliver(&all);
    all[2].assert_settled("realm:a.example", "0");
}

#[test]
fn the_command_line_calls_by_the_cheapest_partner_whose_film_is_no_call() {
    let all = start();
    let order = "pay call +4930123 --account ada --key ada.key --seconds 70 --home voice --json";
    let call: Value =
        serde_json::from_str(&all[0].run(&Vec::from_iter(order.split(' '))).succeeded()).unwrap();
    assert_eq!(
        [&call["provider"], &call["foreign"], &call["change"]],
        ["b.example", "2.333333", "2.5"]
    );
    all[0].assert_settled("ada", "96.5");
}

#[test]
fn a_switch_draws_the_tokens_from_the_account_within_its_limits() {
    let all = start();
    let home = &all[0];
    home.run(&["account", "set", "ada", "--monthly-limit", "5"]).succeeded();
    let mut call = visiting(home, "4101").call().with(called("tel:+4930123"));
    let first = call.send(INITIAL, [own(), service(1, [more()])]);
    assert_eq!(
        (first.said(), find(&first.avps, &[7030, 7034]).unwrap().data),
        (Granted(60), b"gw1.example".into())
    );
    let update = call.session.request(UPDATE, [own(), service(1, [more(), used(seconds(45))])]);
    // 5 buy 100 s.
    assert_eq!([call.peer.ask(&update).said(), call.peer.ask(&update).said()], [Last(55); 2]);
    assert_eq!(home.balance("ada"), "95");
    call.send(TERMINATION, [own(), service(1, [used(seconds(25))])]);
    deliver(&all);
    home.assert_settled("ada", "96.5");
    assert_eq!(owed(&all[1], "a.example"), "2.333333");
    assert_eq!(visiting(home, "4101").call().initial_for(60), Granted(60));
}

#[test]
fn a_switchs_requests_count_once_in_any_order_and_a_cancelled_call_is_free() {
    let all = start();
    let dial = || visiting(&all[0], "4101").call().with(called("tel:+4930123"));
    let mut call = dial();
    let mut request = |kind, avps: Vec<Avp>| call.session.request(kind, [own(), service(1, avps)]);
    let start = request(INITIAL, vec![more()]);
    let [first, second] = [20, 10].map(|count| request(UPDATE, vec![used(seconds(count))]));
    let end = request(TERMINATION, vec![used(seconds(30))]);
    assert_eq!(call.peer.ask(&start).said(), Granted(60));
    assert!(find(&call.peer.ask(&second).avps, &[SERVICE, 431]).is_none());
    [&first, &first, &end].iter().for_each(|request| call.peer.send(request).unwrap());
    assert_eq!([(); 3].map(|()| call.peer.next_answer().unwrap().result()), [2001; 3]);

    let mut call = dial();
    for (kind, units) in [(INITIAL, more()), (TERMINATION, used(seconds(0)))] {
        call.peer.send(&call.session.request(kind, [own(), service(1, [units])])).unwrap();
    }
    assert_eq!([(); 2].map(|()| call.peer.next_answer().unwrap().result()), [2001; 2]);
    deliver(&all);
    all[0].assert_settled("ada", "97");
    all[1].assert_settled("realm:a.example", "-2");
}

#[test]
fn a_call_that_the_home_cannot_make_holds_nothing_at_the_partner() {
    let all = start();
    let order = json!({ "id": "c", "payer": "ada", "called": "+4930123", "interval": 60, "home": { "service": "nope" } });
    all[0].send("POST", "/v1/payments/calls", &order).is_problem(422, "no service of the catalog");
    let dial = || {
        let mut call = visiting(&all[0], "4101").call().with(called("tel:+4930123"));
        call.send(INITIAL, [own(), service(1, [asked(seconds(2_000))])]).said()
    };
    let guarded =
        catalog(1).replace("id = \"voice\", tariff", "id = \"voice\", ticket = true, tariff");
    all[0].write("catalog/main.toml", guarded);
    all[0].run(&["reload"]).succeeded();
    assert_eq!((dial(), all[1].reserved("realm:a.example")), (Code(5003), "0".into()));

    all[0].write("catalog/main.toml", catalog(1));
    all[0].run(&["reload"]).succeeded();
    assert_eq!(dial(), Last(2_000)); // 100 at 3 a minute
}
