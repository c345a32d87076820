use super::*;
use crate::harness::wire::*;

fn await_stage(ocs: &Ocs, id: &str, stage: &str) {
    wait_until(stage, || ocs.get(&format!("/v1/accounts/{id}"))["closure"]["stage"] == stage);
}

#[test]
fn closing_ends_sessions_and_the_plan_pays_out_and_frees_the_number() {
    let ocs = Ocs::start(CATALOG);
    let ada = ocs.user("ada", "100");
    ocs.send("PUT", "/v1/accounts/ada/plan", &json!({ "plan": "small" })).ok();
    let mut call = ada.call();
    assert_eq!(call.initial(), Granted(60));
    ocs.run(&["account", "close", "ada"]).failed_with("the balance is 80 VU");
    ocs.run(&["account", "close", "ada", "--balance", "pay-out"]).succeeded();
    call.peer.accept(ABORT);
    call.terminate(7);
    await_stage(&ocs, "ada", "closed");
    let payout = &ocs.get("/v1/accounts/ada/movements?order=newest")["items"][0];
    assert_eq!(
        json!([payout["kind"], payout["amount"], ocs.get("/v1/accounts/ada")["plan"]]),
        json!(["payout", "-73", null])
    );
    post(&ocs, "/v1/accounts/ada/topups", json!({ "amount": "5" })).is_problem(409, "is closed");
    ocs.send("PUT", "/v1/accounts/bob", &json!({ "identities": [ada.number] })).ok();
    ocs.assert_settled("ada", "0");
}

#[test]
fn a_closure_on_a_date_outlives_a_restart_and_writes_off_a_debt() {
    let mut ocs = Ocs::start(CATALOG);
    ocs.user_with("ada", "0", json!({ "credit_limit": "100" })).call().talk(30);
    let at = jiff::Timestamp::now() + std::time::Duration::from_secs(3);
    assert_eq!(
        post(
            &ocs,
            "/v1/accounts/ada/closure",
            json!({ "at": at.to_string(), "balance": "write_off" })
        )
        .ok()["state"],
        "active"
    );
    ocs.crash();
    await_stage(&ocs, "ada", "closed");
    super::undoing::refund(&ocs, &ocs.record("ada"), None).ok();
    assert_eq!(ocs.get("/v1/books")["write_offs"], "0");
    ocs.assert_settled("ada", "0");
    ocs.run(&["account", "reopen", "ada"]).succeeded();
    ocs.top_up("ada", "5");
}

#[test]
fn an_export_has_all_of_a_person_and_an_erasure_leaves_none_of_it() {
    for id in ["k1001", "zoey.winterhalder"] {
        let ocs = Ocs::start(CATALOG);
        ocs.user("north", "100");
        let zoe = ocs.user_with(
            id,
            "50",
            json!({ "name": "Zoe Winterhalder", "barred": ["882*"], "reseller": "north" }),
        );
        zoe.call().with(called("tel:+33155443322")).talk(10);
        zoe.call().with(called("tel:+88216997755")).initial();
        post(
            &ocs,
            &format!("/v1/accounts/{id}/adjustments"),
            json!({ "amount": "1", "reason": "her dog Bello" }),
        )
        .ok();
        super::undoing::refund(&ocs, &ocs.record(id), Some("2")).ok();
        ocs.run(&["account", "erase", id, "--yes"]).failed_with("close it first");
        ocs.run(&["account", "close", id, "--balance", "pay-out"]).succeeded();
        await_stage(&ocs, id, "closed");

        let secrets = [
            &zoe.number[zoe.number.len() - 9..],
            "interhalder",
            "33155443322",
            "88216997755",
            "Bello",
        ];
        let export = ocs.run(&["account", "export", id]).json().to_string();
        assert!(secrets.iter().all(|own| export.contains(own)), "{export}");
        let books = ocs.get("/v1/books");
        let left = ocs.run(&["account", "erase", id, "--yes", "--json"]).json();
        assert_eq!(left["id"] == id, id == "k1001");

        let backup = ocs.path("after.backup");
        ocs.run(&["backup", backup.to_str().unwrap()]).succeeded();
        let shown = ["records", "refusals", "changes", "accounts"]
            .map(|own| ocs.get(&format!("/v1/{own}")).to_string())
            .concat();
        let stored = String::from_utf8_lossy(&std::fs::read(&backup).unwrap()).into_owned();
        assert!(stored.contains(text(&left["id"])));
        for secret in secrets {
            assert!(!shown.contains(secret), "{secret} in {shown}");
            assert_eq!(
                stored.find(secret).map(|at| &stored[stored.floor_char_boundary(at - 150)..at]),
                None,
                "{secret}"
            );
        }
        assert_eq!((ocs.get("/v1/books"), ocs.records(text(&left["id"])).len()), (books, 2));
        ocs.assert_audit();
    }
}
