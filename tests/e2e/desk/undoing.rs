use super::*;

pub(super) fn refund(ocs: &Ocs, record: &Value, amount: Option<&str>) -> Reply {
    post(
        ocs,
        &format!("/v1/records/{}/refunds", text(&record["id"])),
        json!({ "reason": "bad line", "amount": amount }),
    )
}

#[test]
fn a_refund_goes_once_to_whoever_has_paid_with_units_limits_and_revenue() {
    let ocs = Ocs::start(CATALOG);
    ocs.user("north", "100");
    ocs.user_with("firm", "110", json!({ "reseller": "north" }));
    let ada = ocs.user_with("ada", "0", json!({ "payer": "firm", "monthly_limit": "90" }));
    post(&ocs, "/v1/accounts/firm/bundles", json!({ "bundle": "twenty" })).ok();
    let books = ocs.get("/v1/books");
    // 20 s from the bundle and 30 s for 30. The reseller pays 25 for all 50 s.
    ada.call().talk(50);
    let record = ocs.record("ada");
    let state = || {
        json!([
            ocs.balance("firm"),
            ocs.balance("north"),
            ocs.get("/v1/accounts/ada")["spent_this_month"],
            ocs.get("/v1/accounts/firm")["bundles"][0]["left"]
        ])
    };
    assert_eq!([ocs.balance("firm"), ocs.balance("north")], ["70", "75"]);

    for _ in 0..2 {
        ocs.run(&[
            "refund",
            text(&record["id"]),
            "--amount",
            "12",
            "--reason",
            "echo",
            "--key",
            "once",
        ])
        .succeeded();
    }
    assert_eq!(state().as_array().unwrap()[..3], ["82", "85", "18"]);
    refund(&ocs, &record, Some("18.000001")).is_problem(409, "only 18 VU");
    let racing = std::thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(|| refund(&ocs, &record, None).status))
            .map(|own| own.join().unwrap())
    });
    assert_eq!(racing.iter().filter(|own| **own == 200).count(), 1, "{racing:?}");
    assert_eq!(state(), json!(["100", "100", "0", "20"]));
    assert_eq!(ocs.get("/v1/books")["revenue"], books["revenue"]);
    assert_eq!(
        ocs.get(&format!("/v1/records/{}", text(&record["id"])))["amount"],
        record["amount"]
    );
    refund(&ocs, ocs.records("ada").last().unwrap(), None).is_problem(409, "is a refund");
    ocs.assert_audit();
}

#[test]
fn a_client_cannot_refund_what_the_desk_has() {
    let ocs = Setup::new(CATALOG).start();
    let ada = ocs.user("ada", "100");
    let debit = ada.event(DEBIT, [service(3, [asked(events(5))])]);
    refund(&ocs, &ocs.record("ada"), Some("7")).ok();
    assert_eq!((debit.said(), ocs.balance("ada")), (Granted(5), "97".into()));
    ada.event(REFUND, [service(3, [asked(events(5))])]);
    ocs.assert_settled("ada", "100");
}

#[test]
fn a_top_up_and_a_sale_are_reversed_once() {
    let ocs = Ocs::start(CATALOG);
    let ada = ocs.user("ada", "100");
    let slip = post(&ocs, "/v1/accounts/ada/topups", json!({ "amount": "500" })).ok();
    let reverse = |what: &str, id: &str| {
        ocs.run(&["account", "reverse", "ada", what, id, "--reason", "a slip"])
    };
    reverse("--movement", text(&slip["id"])).succeeded();
    reverse("--movement", text(&slip["id"])).failed_with("reversed already");
    assert_eq!(ocs.balance("ada"), "100");

    // 5 of its 20 s are used, so 7.5 of its 10 go back.
    let number =
        post(&ocs, "/v1/accounts/ada/bundles", json!({ "bundle": "twenty" })).ok()["number"]
            .to_string();
    ada.call().talk(5);
    assert!(reverse("--bundle", &number).succeeded().contains("7.5"));
    reverse("--bundle", &number).failed_with("no such bundle");
    ada.call().talk(5);
    ocs.assert_settled("ada", "92.5");
}

#[test]
fn what_a_call_holds_of_a_bundle_stays_sold() {
    let ocs = Ocs::start(CATALOG);
    let mut call = ocs.user("ada", "10").call();
    post(&ocs, "/v1/accounts/ada/bundles", json!({ "bundle": "twenty" })).ok();
    assert_eq!(call.initial_for(15), Granted(15));
    post(&ocs, "/v1/accounts/ada/bundles/1/reversal", json!({ "reason": "a slip" })).ok();
    call.terminate(15);
    ocs.assert_settled("ada", "2.5");
}
