//! Sessions whose time the server keeps.

use serde_json::json;

use crate::federation::{deliver, enrol, federation, owed};
use crate::harness::*;

/// Start-up 2, and 2 a second, in grants of 2 s.
const CATALOG: &str = r#"
service = [{ id = "room", tariff = "room", timed = true }, { id = "desk", tariff = "room" }, { id = "print", tariff = "page" }]
tariff = [
    { id = "room", unit = "second", startup = "2", quota = 2, rate = { price = "2" } },
    { id = "page", unit = "event", rate = { price = "1" } },
]
"#;

#[test]
fn a_service_is_stopped_when_the_money_ends_also_across_a_crash() {
    let (mut ocs, hook) = (Ocs::start(CATALOG), Hook::start());
    ocs.user_with("ada", "13", json!({ "identities": ["private:ada"] }));
    ocs.send("PUT", "/v1/services/room/interrupt", &json!({ "url": hook.url })).ok();
    ocs.send("POST", "/v1/services/room/sessions", &json!({ "id": "s", "user": "private:ada" }))
        .ok();
    ocs.crash();
    wait_until("it is told to stop", || hook.told("session.stop").len() == 1);
    let ended = ocs.send("POST", "/v1/services/room/sessions/s/termination", &json!({})).ok();
    assert_eq!((&ended["cost"], &ocs.record("ada")["lines"][0]["used"]), (&json!("12"), &json!(5))); // 2 + 5 * 2
    assert_eq!(hook.told("session.report").len(), 0);
    ocs.assert_settled("ada", "1");
}

#[test]
fn a_roamer_pays_for_the_seconds_begun_and_nobody_else_may_count_them() {
    let (all, _) = federation("", |_, setup| setup.file("catalog/main.toml", CATALOG));
    let [home, visited, _] = &all;
    enrol(home, "ada", "4101", "1000");
    let send = |path: &str, body| visited.send("POST", &format!("/v1/services/{path}"), &body);
    send("print/sessions", json!({ "id": "s", "user": "+4101", "timed": true }))
        .is_problem(422, "no price");
    send("desk/sessions", json!({ "id": "counted", "user": "+4101" })).ok();
    send("desk/sessions/counted/termination", json!({})).is_problem(422, "`used` is missing");
    send("desk/sessions/counted/termination", json!({ "used": 0 })).ok();

    send("desk/sessions", json!({ "id": "s", "user": "+4101", "timed": true })).ok();
    wait_until("the server has reported", || home.balance("ada") != "1000");
    send("desk/sessions/s/termination", json!({ "used": 1 }))
        .is_problem(422, "keeps this session's time");
    send("desk/sessions/s/termination", json!({})).ok();
    deliver(&all);
    let seconds = home.record("ada")["lines"][0]["used"].as_u64().unwrap();
    assert!(seconds >= 3, "{seconds}");
    assert_eq!(owed(visited, "a.example"), (2 + 2 * seconds).to_string());
    home.assert_settled("ada", &(998 - 2 * seconds).to_string());
}

#[test]
fn a_roamers_clock_runs_on_while_the_visited_server_is_down_but_not_past_the_money() {
    let (mut all, _) = federation("", |_, setup| setup.file("catalog/main.toml", CATALOG));
    enrol(&all[0], "ada", "4101", "13");
    all[1].send("POST", "/v1/services/room/sessions", &json!({ "id": "s", "user": "+4101" })).ok();
    all[1].process.kill();
    std::thread::sleep(std::time::Duration::from_secs(7));
    all[1].restart();
    let ended = all[1].send("POST", "/v1/services/room/sessions/s/termination", &json!({})).ok();
    assert_eq!(ended["cost"], "12"); // 2 + 5 * 2
    deliver(&all);
    all[0].assert_settled("ada", "1");
}
