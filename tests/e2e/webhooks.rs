//! Balance thresholds, told to a receiver that checks signatures with a library of its own.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

const SECRET: &str = "whsec_dGhpcyBpcyBvbmx5IGEgdGVzdCBrZXkh";

#[test]
fn thresholds_are_notified_in_order_through_failures_and_a_crash() {
    let receiver = free_address();
    let webhook = format!(
        "[webhook]\nurl = \"http://{receiver}/hook\"\nsecret_file = \"hook.secret\"\nthresholds = [\"10\", \"0\"]\n[charging]"
    );
    let mut ocs =
        Setup::new(MIXED).edit("[charging]", &webhook).file("hook.secret", SECRET).start();
    let ada = ocs.user_with("ada", "0", json!({ "thresholds": ["20"] }));
    ocs.top_up("ada", "30");
    [5, 5, 5].into_iter().for_each(|length| ada.call().talk(length));
    wait_until("both wait in the outbox", || ocs.metric("tariffa_outbox_backlog") == "2");
    ocs.process.kill();

    let mut python = Command::new("python3");
    python.arg(project("tests/peers/webhook_receiver.py")).args([
        &receiver.port().to_string(),
        SECRET,
        "1",
    ]);
    let python = Process::start(&mut python, ocs.path("receiver.log"));
    ocs.restart();
    ocs.run(&["account", "create", "bob", "--identity", "+41000", "--balance", "12"]).succeeded();
    wait_until("the outbox is empty", || {
        python.log().lines().count() == 3 && ocs.metric("tariffa_outbox_backlog") == "0"
    });
    User { number: "41000".into(), ..ada }.call().talk(12);
    wait_until("bob's notices have come", || python.log().lines().count() == 5);

    let calls: Vec<Value> =
        python.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let said = |call: &Value| {
        format!(
            "{} {} {} {} {}",
            call["status"],
            call["type"],
            call["data"]["account"],
            call["data"]["threshold"],
            call["data"]["balance"]
        )
        .replace('"', "")
    };
    let expected = [
        "500 balance.restored ada 20 30",
        "204 balance.restored ada 20 30",
        "204 balance.low ada 20 20",
        "204 balance.low bob 10 0",
        "204 balance.low bob 0 0",
    ];
    assert_eq!(calls.iter().map(said).collect::<Vec<_>>(), expected);
    assert!(calls[0]["id"] == calls[1]["id"] && calls[1]["id"] != calls[2]["id"]);
}
