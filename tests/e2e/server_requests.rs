//! The server speaks first: Re-Auth and Abort-Session requests.

use serde_json::json;

use crate::harness::wire::*;
use crate::harness::*;

#[test]
fn a_suspension_aborts_a_session_and_is_repeated_until_it_is_heard() {
    let mut ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    call.initial();
    ocs.run(&["account", "suspend", "ada"]).succeeded();
    let first = call.peer.expect(ABORT);
    assert_eq!(
        (first.application, find(&first.avps, &[SESSION_ID]).unwrap().data),
        (4, call.session.id.clone().into())
    );
    call.peer.expect(ABORT);
    ocs.crash();
    call.peer = ocs.peer();
    call.peer.accept(ABORT);
    call.terminate(9);
    ocs.assert_settled("ada", "91");
}

#[test]
fn a_session_that_an_operator_stopped_is_granted_no_more() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    call.initial();
    assert_eq!(
        ocs.run(&["session", "list", "--json", "--account", "ada"]).json()["items"][0]["id"],
        call.session.id
    );
    ocs.run(&["session", "reauthorise", &call.session.id]).succeeded();
    assert_eq!(call.peer.accept(RE_AUTH).value(&[285]), Some(0), "AUTHORIZE_ONLY");
    assert_eq!(call.update(2), Granted(30));
    ocs.run(&["session", "stop", &call.session.id]).succeeded();
    call.peer.accept(ABORT);
    assert_eq!(call.update(3), Code(4010));
    ocs.assert_settled("ada", "95");
    ocs.run(&["session", "stop", "nothing"]).failed_with("no session");
}

#[test]
fn a_change_of_credit_limit_asks_for_a_report_and_an_unknown_session_is_closed() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    let mut call = ada.call();
    call.initial();
    ocs.user_with(
        "ada",
        "0",
        json!({ "identities": [format!("e164:{}", ada.number)], "credit_limit": "5" }),
    );
    let rar = call.peer.expect(RE_AUTH);
    call.peer.send(&rar.answer().replacing(number(RESULT_CODE, 5002))).unwrap();
    wait_until("the session is closed", || ocs.reserved("ada") == "0");
    assert_eq!(ocs.record("ada")["ending"], "lost");
    ocs.assert_settled("ada", "100");
}

#[test]
fn an_idle_reservation_is_won_back_for_a_session_that_is_short() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "35");
    let (mut idle, mut short) = (ada.call(), ada.call());
    assert_eq!([idle.initial(), short.initial()], [Granted(30), Last(5)]);
    idle.peer.accept(RE_AUTH);
    idle.send(UPDATE, [service(1, [used(seconds(1))])]);
    short.peer.accept(RE_AUTH);
    assert_eq!(short.update(2), Granted(30));
    short.terminate(30);
    ocs.assert_settled("ada", "2");
}

#[test]
fn a_peer_that_restarts_loses_its_sessions_and_one_that_reconnects_does_not() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    let connect = |state| {
        let mut peer = Peer::open(ocs.diameter).unwrap();
        assert_eq!(peer.ask(&capabilities(HOST).with(number(278, state))).result(), 2001);
        peer
    };
    let mut call = Call { peer: connect(7), session: ada.session() };
    call.initial();
    call.peer = connect(7);
    assert_eq!(call.update(10), Granted(30));
    let _restarted = connect(8);
    wait_until("the funds are released", || ocs.reserved("ada") == "0");
    assert_eq!(ocs.record("ada")["ending"], "lost");
    ocs.assert_settled("ada", "90");
}
