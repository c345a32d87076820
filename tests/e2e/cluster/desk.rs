//! The desk's work and the month's, across nodes and partitions.

use super::*;
use crate::desk::{post, text};
use crate::revenue::vouchers::redeem;

#[test]
fn each_voucher_is_redeemed_once_in_a_race_between_nodes() {
    let postgres = Postgres::start(&[]);
    let nodes = three_nodes(&[postgres.url()]);
    let ids = ["u0", "u1", "u2"];
    ids.into_iter().for_each(|id| drop(nodes[0].user(id, "0")));
    let batch = post(&nodes[1], "/v1/vouchers", json!({ "count": 10, "amount": "7" })).ok();
    for code in batch["codes"].as_array().unwrap() {
        let mut all = std::thread::scope(|scope| {
            let racing = [0, 1, 2]
                .map(|own| (&nodes[own], ids[own]))
                .map(|(node, id)| scope.spawn(move || redeem(node, id, text(code)).status));
            racing.map(|own| own.join().unwrap())
        });
        all.sort_unstable();
        assert_eq!(all, [200, 409, 409]);
    }
    assert_eq!(ids.map(|id| nodes[2].balance(id).parse::<u32>().unwrap()).iter().sum::<u32>(), 70);
    nodes[0].assert_audit();
}

#[test]
fn any_node_finds_re_rates_reports_and_erases_what_another_has() {
    let postgres = Postgres::start(&[]);
    let nodes = three_nodes(&[postgres.url()]);
    (0..6).for_each(|own| {
        nodes[own % 3]
            .user_with(&format!("person{own}"), "100", json!({ "name": "Rossi" }))
            .call()
            .talk(10)
    });
    assert_eq!(nodes[1].get("/v1/accounts?search=ross")["items"].as_array().unwrap().len(), 6);
    nodes[1].reload(&MIXED.replace("price = \"1\" }", "price = \"3\" }"));
    let span = json!({ "from": "2020-01-01T00:00:00Z", "to": "2100-01-01T00:00:00Z" });
    assert_eq!(
        [2, 0]
            .map(|own| post(&nodes[own], "/v1/reratings", span.clone()).ok()["difference"].take()),
        ["120", "0"]
    );
    assert_eq!(nodes[0].get("/v1/reports/revenue")["total"]["amount"], "180");
    for own in 0..6 {
        post(
            &nodes[own % 3],
            &format!("/v1/accounts/person{own}/closure"),
            json!({ "balance": "pay_out" }),
        )
        .ok();
        post(
            &nodes[(own + 1) % 3],
            &format!("/v1/accounts/person{own}/erasure"),
            json!({ "rename": true }),
        )
        .ok();
    }
    let left = ["accounts", "records", "changes", "accounts?search=ross"]
        .map(|own| nodes[2].get(&format!("/v1/{own}")).to_string())
        .concat();
    assert!(!left.contains("Rossi") && !left.contains("person"), "{left}");
    nodes[0].assert_audit();
}
