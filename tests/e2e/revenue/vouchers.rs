use super::*;

pub(crate) fn redeem(ocs: &Ocs, id: &str, code: &str) -> Reply {
    post(ocs, &format!("/v1/accounts/{id}/redemptions"), json!({ "code": code }))
}

#[test]
fn a_code_is_good_once_and_only_while_its_batch_is() {
    let mut ocs = Ocs::start(MIXED);
    ["ada", "bob"].into_iter().for_each(|id| drop(ocs.user(id, "0")));
    let batch =
        post(&ocs, "/v1/vouchers", json!({ "count": 3, "amount": "50", "active": false })).ok();
    let (id, code) = (text(&batch["id"]), |place: usize| text(&batch["codes"][place]));
    redeem(&ocs, "ada", code(0)).is_problem(409, "not been activated");
    ocs.run(&["voucher", "activate", id]).succeeded();
    assert_eq!(ocs.get("/v1/vouchers")["liability"], "150");
    let typed =
        json!({ "code": code(0).to_lowercase().replace('-', " ").replace('0', "o") }).to_string();
    (0..2).for_each(|_| {
        drop(ocs.send_keyed("POST", "/v1/accounts/ada/redemptions", "k", &typed).ok())
    });
    ocs.crash();
    redeem(&ocs, "bob", code(0)).is_problem(409, "voucher 1 was redeemed for another account");
    assert_eq!(ocs.get("/v1/vouchers")["liability"], "100");

    (0..5).for_each(|_| redeem(&ocs, "bob", "AAAA-AAAA-AAAA-AAAA").is_problem(404, "no voucher"));
    redeem(&ocs, "bob", code(1)).is_problem(429, "too many wrong codes");
    ocs.run(&["voucher", "block", id]).succeeded();
    redeem(&ocs, "ada", code(1)).is_problem(409, "is blocked");
    assert_eq!(
        post(&ocs, "/v1/vouchers", json!({ "count": 1, "amount": "5" })).ok()["first_serial"],
        4
    );
    ocs.assert_settled("ada", "50");

    let backup = ocs.path("all.backup");
    ocs.run(&["backup", backup.to_str().unwrap()]).succeeded();
    let stored = String::from_utf8_lossy(&std::fs::read(backup).unwrap()).replace('-', "");
    assert!((0..3).all(|own| !stored.contains(&code(own).replace('-', ""))));
}
