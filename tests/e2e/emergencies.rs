//! Emergency services, and the two kinds of suspension.

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

/// It comes last, and is chosen first. Rating group 9 is an emergency too, and incoming calls are free.
pub(crate) const SOS: &str = r#"
[[service]]
id = "incoming"
match = { direction = "terminating" }
tariff = "free"

[[service]]
id = "voice"
tariff = "voice"

[[service]]
id = "sos"
emergency = true
match = { called = "112" }

[[service]]
id = "sos-data"
emergency = true
match = { rating_group = 9 }

[[tariff]]
id = "voice"
unit = "second"
rate = { price = "1", per = 1 }

[[tariff]]
id = "free"
unit = "second"
rate = { price = "0", per = 1 }
"#;

fn suspend(ocs: &Ocs, id: &str, body: &Value) -> Value {
    ocs.send("POST", &format!("/v1/accounts/{id}/suspension"), body).ok()
}

#[test]
fn an_emergency_call_is_granted_to_anyone_is_never_stopped_and_has_a_record() {
    let mut ocs = Ocs::start(SOS);
    let ada = ocs.user_with("ada", "0", json!({ "max_sessions": 0, "barred": ["*"] }));
    let stranger = User { server: ocs.diameter, number: "41000000009".into() };
    let mut calls = [&ada, &stranger].map(|user| user.call().with(called("tel:112")));
    assert_eq!(calls.each_mut().map(|call| call.initial_for(60)), [Granted(3600); 2]);

    suspend(&ocs, "ada", &Value::Null);
    let path = format!("/v1/sessions/{}", calls[0].session.id);
    ocs.send("DELETE", &path, &Value::Null).is_problem(409, "never interrupted");
    assert_eq!(ocs.get("/v1/sessions?account=ada")["items"][0]["stopping"], false);
    ocs.crash();
    for call in calls {
        let mut call = Call::resume(ocs.diameter, &call.session.id, 1);
        assert_eq!(call.update(100), Granted(3600));
        call.terminate(30);
    }

    let records = ocs.get("/v1/records")["items"].clone();
    let mut told = Vec::from_iter(records.as_array().unwrap().iter().map(|own| {
        json!([
            own["account"],
            own["called"],
            own["amount"],
            own["lines"][0]["service"],
            own["lines"][0]["used"]
        ])
        .to_string()
    }));
    told.sort();
    assert_eq!(told, [r#"["","112","0","sos",130]"#, r#"["ada","112","0","sos",130]"#]);
    ocs.assert_settled("ada", "0");
}

#[test]
fn a_suspension_leaves_a_bearer_its_emergency_service_and_charges_the_others() {
    let ocs = Ocs::start(SOS);
    let mut call = ocs.user("ada", "100").call();
    let both =
        |more: &[Avp]| [1, 9].map(|own| service(own, [&[asked(seconds(20))], more].concat()));
    assert_eq!(call.send(INITIAL, both(&[])).services(), [Granted(20), Granted(3600)]);

    suspend(&ocs, "ada", &Value::Null);
    call.peer.accept(RE_AUTH);
    let answer = call.send(UPDATE, both(&[used(seconds(15))]));
    assert_eq!((answer.result(), answer.services()), (2001, vec![Code(4010), Granted(3600)]));
    call.send(TERMINATION, [service(9, [used(seconds(5))])]);

    let lines = ocs.record("ada")["lines"].clone();
    assert_eq!([&lines[0]["used"], &lines[1]["used"]], [15, 20]);
    ocs.assert_settled("ada", "85");
}

#[test]
fn a_call_that_leaves_the_emergency_number_is_charged_from_there_on() {
    let ocs = Ocs::start(SOS);
    let mut call = ocs.user("ada", "100").call().with(called("tel:112"));
    assert_eq!(call.initial(), Granted(3600));
    let moved = [service(1, [asked(seconds(20)), used(seconds(50))]), called("tel:+41440000000")];
    assert_eq!(call.send(UPDATE, moved).said(), Granted(20));
    let back = [service(1, [used(seconds(20))]), called("tel:112")];
    call.send(TERMINATION, back);
    ocs.assert_settled("ada", "80");
}

#[test]
fn a_paid_call_that_moves_to_the_emergency_number_is_free_from_there_on() {
    let ocs = Ocs::start(SOS);
    let mut call = ocs.user("ada", "100").call();
    assert_eq!(call.initial_for(20), Granted(20));
    suspend(&ocs, "ada", &Value::Null);
    call.peer.accept(ABORT);
    let moved = [service(1, [more(), used(seconds(10))]), called("tel:112")];
    assert_eq!(call.send(UPDATE, moved).said(), Granted(3600));
    assert_eq!(ocs.get("/v1/accounts/ada")["reserved"], "0");
    assert_eq!(call.update(600), Granted(3600));
    call.terminate(600);

    let lines = ocs.record("ada")["lines"].clone();
    assert_eq!([&lines[0]["used"], &lines[1]["used"]], [10, 1200]);
    ocs.assert_settled("ada", "90");
}

#[test]
fn a_message_to_the_emergency_number_and_others_is_paid_for_the_others() {
    let sms = "[[service]]\nid = 'sms'\nmatch = { rating_group = 2 }\ntariff = 'sms'
        [[tariff]]\nid = 'sms'\nunit = 'event'\nrate = { price = '3' }\n";
    let ocs = Ocs::start(&[sms, SOS].concat());
    let address =
        |number| group(2026, [group(1201, [bytes(897, number).of_3gpp()]).of_3gpp()]).of_3gpp();
    let to = information(2000, ["112", "41440000001", "41440000002"].map(address));
    assert_eq!(
        ocs.user("ada", "10").event(DEBIT, [service(2, [asked(events(3))]), to]).result(),
        2001
    );
    ocs.assert_settled("ada", "4");
}

#[test]
fn any_service_over_http_can_call_the_emergency_number_and_need_not_count() {
    let ocs = Ocs::start(SOS);
    let start = json!({ "id": "1", "user": "+41000000009", "called": "<tel:112>", "timed": true });
    assert_eq!(ocs.send("POST", "/v1/services/voice/sessions", &start).ok()["granted"], 3600);
    ocs.send("POST", "/v1/services/voice/sessions/1/termination", &json!({})).ok();
    assert_eq!(ocs.get("/v1/records")["items"][0]["lines"][0]["service"], "sos");
}

#[test]
fn a_service_over_http_can_be_an_emergency() {
    let ocs = Ocs::start(SOS);
    let start = json!({ "id": "1", "user": "+41000000009" });
    assert_eq!(ocs.send("POST", "/v1/services/sos/sessions", &start).ok()["granted"], 3600);
    ocs.send("POST", "/v1/services/sos/sessions/1/termination", &json!({ "used": 7 })).ok();
    let event =
        ocs.send("POST", "/v1/services/sos/events", &json!({ "user": "+41000000009" })).ok();
    assert_eq!(event["cost"], "0");
    let records = ocs.get("/v1/records")["items"].clone();
    assert_eq!([0, 1].map(|own| records[own]["lines"][0]["used"].clone()), [7, 1]);
}

#[test]
fn a_suspension_from_what_is_chargeable_lets_incoming_calls_arrive() {
    let ocs = Ocs::start(SOS);
    let ada = ocs.user("ada", "100");
    let incoming = || ada.call().with(information(876, [number(829, 1).of_3gpp()]));
    let (mut paid, mut free) = (ada.call(), incoming());
    assert_eq!([paid.initial_for(20), free.initial_for(20)], [Granted(20); 2]);

    let why = json!({ "kind": "chargeable", "reason": "overdue" });
    assert_eq!(suspend(&ocs, "ada", &why)["suspension"], why);
    let sessions = ocs.get("/v1/sessions?account=ada")["items"].clone();
    let is_stopping = |call: &Call| {
        sessions
            .as_array()
            .unwrap()
            .iter()
            .any(|own| own["id"] == *call.session.id && own["stopping"] == true)
    };
    assert_eq!([is_stopping(&paid), is_stopping(&free)], [true, false]);
    assert_eq!([ada.call().initial_for(5), incoming().initial_for(5)], [Code(4010), Granted(5)]);

    suspend(&ocs, "ada", &Value::Null);
    assert_eq!(incoming().initial_for(5), Code(4010));
}
