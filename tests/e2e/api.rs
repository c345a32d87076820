//! The HTTP routes.

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn every_route_under_v1_is_documented_and_needs_the_token() {
    let ocs = Ocs::start(MIXED);
    let document = http(ocs.http, "GET", "/openapi.json", &[], "").ok();
    let paths = document["paths"].as_object().unwrap();
    for path in [
        "/v1/accounts/{id}",
        "/v1/accounts/{id}/topups",
        "/v1/accounts/{id}/suspension",
        "/v1/records",
        "/v1/audit",
        "/readyz",
    ] {
        assert!(paths.contains_key(path), "{path}");
    }
    for (path, operations) in paths {
        for (method, operation) in operations.as_object().unwrap() {
            let in_path = operation["parameters"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(|parameter| parameter["in"] == "path");
            assert_eq!(in_path.count(), path.matches('{').count(), "{method} {path}");
            for headers in [
                &[][..],
                &[("Authorization", "Bearer test-toke")],
                &[("Authorization", "Basic test-token")],
            ] {
                let reply = http(
                    ocs.http,
                    &method.to_uppercase(),
                    &path.replace(['{', '}'], ""),
                    headers,
                    "",
                );
                if path.starts_with("/v1/") {
                    reply.is_problem(401, "Bearer")
                } else if path == "/saml/payments" {
                    // The payer's signature stands in for a token, and payments are off here.
                    assert_eq!(reply.status, 404)
                } else {
                    assert_eq!(reply.status, 200, "{path}")
                }
            }
        }
    }
    for reference in document.to_string().split("\"#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(document["components"]["schemas"].get(name).is_some(), "{name} is not defined");
    }
}

#[test]
fn put_replaces_the_profile_and_never_the_balance() {
    let ocs = Ocs::start(MIXED);
    let put = |id: &str, body| ocs.send("PUT", &format!("/v1/accounts/{id}"), &body);
    assert_eq!(
        put("ada", json!({ "identities": ["tel:+41790000001", "41790000001"] })).status,
        201
    );
    ocs.top_up("ada", "22");
    put("bob", json!({ "identities": ["imsi:1", "+41790000001"] }))
        .is_problem(409, "e164:41790000001 belongs to the account \"ada\"");
    ocs.send("GET", "/v1/accounts/bob", &Value::Null).is_problem(404, "no account \"bob\"");

    let account = put("ada", json!({ "identities": ["imsi:1"], "credit_limit": "10" })).ok();
    assert_eq!(
        [&account["balance"], &account["reserved"], &account["available"]],
        ["22", "0", "32"]
    );
    put("bob", json!({ "identities": ["+41790000001"] })).ok();
    assert_eq!(ocs.get("/v1/accounts?identity=tel:%2B41790000001")["items"][0]["id"], "bob");
}

#[test]
fn rule_4_a_top_up_is_booked_once_for_its_key() {
    let mut ocs = Ocs::start(MIXED);
    ocs.user("ada", "0");
    let top_up =
        |ocs: &Ocs, key, body| ocs.send_keyed("POST", "/v1/accounts/ada/topups", key, body);
    let firsts: Vec<_> = std::thread::scope(|scope| {
        let racing: Vec<_> = (0..8)
            .map(|_| scope.spawn(|| top_up(&ocs, "k1", r#"{"amount": "22"}"#).ok()))
            .collect();
        racing.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    top_up(&ocs, "k2", r#"{"amount": "1"}"#).ok();
    ocs.crash();
    let again = top_up(&ocs, "k1", r#"{ "amount": "22.0" }"#).ok();
    assert!(firsts.iter().all(|first| *first == again));
    top_up(&ocs, "k1", r#"{"amount": "23"}"#).is_problem(422, "was used for another request");
    ocs.send_keyed("POST", "/v1/accounts/ada/adjustments", "k1", r#"{"amount": "22"}"#)
        .is_problem(422, "another request");
    ocs.assert_settled("ada", "23");
    assert_eq!(
        ocs.get("/v1/accounts/ada/movements?order=newest&limit=1")["items"][0]["amount"],
        "1"
    );
}

#[test]
fn bad_input_gets_a_problem_that_names_the_cause() {
    let ocs = Ocs::start(MIXED);
    ocs.user("ada", "5");
    let (topups, long_id) =
        ("/v1/accounts/ada/topups", format!("/v1/accounts/{}", "a".repeat(129)));
    for (method, path, body, status, cause) in [
        ("POST", topups, r#"{"amount": 1.5}"#, 422, "an amount in quotes"),
        ("POST", topups, r#"{"amount": "0.0000001"}"#, 422, "six decimals"),
        ("POST", topups, r#"{"amount": "1000000000000"}"#, 422, "over the limit"),
        ("POST", topups, r#"{"amount": "-1"}"#, 422, "negative adjustment"),
        ("POST", topups, r#"{"amount": "1", "amont": "2"}"#, 422, "amont"),
        ("POST", topups, "amount=1", 400, "not JSON"),
        ("POST", "/v1/accounts/bob/topups", r#"{"amount": "1"}"#, 404, "bob"),
        ("PUT", "/v1/accounts/ada", r#"{"identities": ["ada"]}"#, 422, "not an identity"),
        ("PUT", "/v1/accounts/ada", r#"{"credit_limit": "-5"}"#, 422, "must not be negative"),
        ("PUT", "/v1/accounts/a%00b", "{}", 400, "control characters"),
        ("PUT", &long_id, "{}", 400, "1 to 128 bytes"),
        ("GET", "/v1/records?acount=ada", "", 400, "acount"),
        ("GET", "/v1/records?limit=0", "", 400, "from 1 to 1000"),
        ("GET", "/v1/records?cursor=zz", "", 400, "zz"),
        ("GET", "/v2", "", 404, "no such route"),
        ("DELETE", "/v1/audit", "", 405, "method"),
    ] {
        ocs.send_keyed(method, path, "k", body).is_problem(status, cause);
    }
    ocs.send_keyed("POST", topups, "k", &" ".repeat((4 << 20) + 1)).is_problem(413, "limit");
    http(
        ocs.http,
        "POST",
        topups,
        &[("Authorization", &format!("Bearer {TOKEN}"))],
        r#"{"amount": "1"}"#,
    )
    .is_problem(400, "Idempotency-Key");
    ocs.assert_settled("ada", "5");
}

/// One field of every item of a list, read two at a time.
fn paged(ocs: &Ocs, query: &str, field: &str) -> Vec<Value> {
    let (mut all, mut cursor) = (Vec::new(), String::new());
    loop {
        let page = ocs.get(&format!("{query}limit=2{cursor}"));
        all.extend(page["items"].as_array().unwrap().iter().map(|item| item[field].clone()));
        let Some(next) = page["next"].as_str() else { return all };
        cursor = format!("&cursor={next}");
    }
}

#[test]
fn lists_come_in_pages() {
    let ocs = Ocs::start(MIXED);
    let (ada, adam) = (ocs.user("ada", "100"), ocs.user("adam", "100"));
    ocs.user("%3Cb%3E%20%2F%C3%A9", "0");
    for length in 1..=2 {
        ada.call().talk(length);
        adam.call().talk(10 + length);
    }
    let between = jiff::Timestamp::now();
    (3..=5).for_each(|length| ada.call().talk(length));

    assert_eq!(paged(&ocs, "/v1/accounts?", "id"), ["<b> /é", "ada", "adam"]);
    assert_eq!(paged(&ocs, "/v1/records?account=ada&", "amount"), ["1", "2", "3", "4", "5"]);
    assert_eq!(
        paged(&ocs, "/v1/records?account=ada&order=newest&", "amount"),
        ["5", "4", "3", "2", "1"]
    );
    assert_eq!(
        paged(&ocs, &format!("/v1/records?to={between}&"), "amount"),
        ["1", "11", "2", "12"]
    );
    assert_eq!(
        paged(&ocs, &format!("/v1/records?from={between}&order=newest&"), "amount"),
        ["5", "4", "3"]
    );
}
