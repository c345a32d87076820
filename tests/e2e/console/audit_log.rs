//! What the audit log has, and what revoking a token ends.

use std::io::{Read, Write};

use serde_json::{Value, json};

use crate::harness::*;

fn send_as(ocs: &Ocs, token: &str, (method, path): (&str, &str), body: &str) -> u16 {
    http(
        ocs.http,
        method,
        path,
        &[("Authorization", &format!("Bearer {token}")), ("Idempotency-Key", "k")],
        body,
    )
    .status
}

#[track_caller]
fn assert_logged(ocs: &Ocs, by: &str, status: u16, summary: &str) -> Value {
    let latest = ocs.get("/v1/changes?limit=1")["items"][0].take();
    assert_eq!(
        json!([latest["by"], latest["status"], latest["summary"]]),
        json!([by, status, summary])
    );
    latest["cause"].clone()
}

#[test]
fn an_entry_says_what_has_changed_or_why_nothing_has() {
    let ocs = Ocs::start(MIXED);
    ocs.send("PUT", "/v1/accounts/ada", &json!({ "identities": ["+411"] })).ok();
    assert_logged(&ocs, "admin", 201, "Settings of ada: made; identities with e164:411");
    ocs.send("PUT", "/v1/accounts/ada", &json!({ "identities": ["+412"], "credit_limit": "50" }))
        .ok();
    assert_logged(
        &ocs,
        "admin",
        200,
        "Settings of ada: credit limit 0 VU → 50 VU; identities with e164:412, without e164:411",
    );
    ocs.run(&["account", "create", "bob", "--identity", "+412"]).failed_with("belongs to");
    let cause = assert_logged(&ocs, "admin", 409, "New accounts");
    assert_eq!(cause, "bob: the identity e164:412 belongs to the account \"ada\"");

    let viewer = ocs.token(json!({ "name": "vi", "role": "read-only" }));
    assert_eq!(
        send_as(&ocs, &viewer, ("POST", "/v1/accounts/ada/topups"), r#"{"amount":"5"}"#),
        403
    );
    assert_logged(&ocs, "vi", 403, "Top-up of 5 VU for ada");

    let service = ocs.send("POST", "/v1/services/voice/token", &Value::Null).ok()["token"].take();
    let map = "<stm><rate><value>3</value><sec>1</sec></rate></stm>";
    assert_eq!(
        send_as(&ocs, service.as_str().unwrap(), ("PUT", "/v1/services/voice/stm"), map),
        200
    );
    assert_logged(
        &ocs,
        "(service voice)",
        200,
        "Prices of the service voice: the tariff map is in catalog version 2",
    );

    assert_eq!(ocs.get("/v1/changes?limit=1")["items"][0]["body"], map);

    for said in ["Top-up of 5 VU for ada", "Top-up of 5 VU for ada: a repeat, which books nothing"]
    {
        ocs.send_keyed("POST", "/v1/accounts/ada/topups", "k", r#"{"amount":"5"}"#).ok();
        assert_logged(&ocs, "admin", 200, said);
    }
    ocs.run(&["token", "revoke", &viewer]).failed_with("no token");
    ocs.send(
        "PUT",
        "/v1/broker/webhook",
        &json!({ "url": "http://me:guess@127.0.0.1/?key=guess" }),
    )
    .ok();
    assert_eq!(send_as(&ocs, "", ("GET", "/v1/accounts?access_token=guess"), ""), 401);

    // A flood of wrong tokens leaves only so many entries.
    (0..200).for_each(|_| assert_eq!(send_as(&ocs, "guess", ("DELETE", "/v1/tokens/vi"), ""), 401));
    assert_logged(&ocs, "(no valid token from 127.0.0.1)", 401, "DELETE /v1/tokens/vi");
    let all = ocs.get("/v1/changes?limit=1000");
    assert!(
        all["items"].as_array().unwrap().len() < 100
            && ["guess", &viewer[3..]].iter().all(|own| !all.to_string().contains(own)),
        "{all}"
    );
}

#[test]
fn revoking_a_token_ends_its_trace() {
    let ocs = Ocs::start(MIXED);
    let (ada, token) =
        (ocs.user("ada", "100"), ocs.token(json!({ "name": "sue", "role": "support" })));
    let mut trace = std::net::TcpStream::connect(ocs.http).unwrap();
    trace.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(
        trace,
        "GET /v1/trace?identity={} HTTP/1.1\r\nHost: ocs\r\nAuthorization: Bearer {token}\r\n\r\n",
        ada.number
    )
    .unwrap();
    let mut read_until = |wanted: &str| {
        let (mut text, mut bytes) = (String::new(), [0; 4096]);
        while let Some(count @ 1..) =
            (!text.contains(wanted)).then(|| trace.read(&mut bytes).unwrap())
        {
            text += &String::from_utf8_lossy(&bytes[..count]);
        }
        text.contains(wanted)
    };
    assert!(read_until("Tracing"));
    ada.call().with(called("tel:+41440000001")).talk(1);
    assert!(read_until("41440000001"));
    ocs.run(&["token", "revoke", "sue"]).succeeded();
    ada.call().with(called("tel:+41440000002")).talk(1);
    assert!(!read_until("41440000002"), "the trace ends");
}
