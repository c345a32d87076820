//! Starting, reloading and stopping a server.

use serde_json::Value;

use crate::harness::wire::*;
use crate::harness::*;

#[test]
fn a_bad_catalog_leaves_the_old_one_in_force() {
    let ocs = Ocs::start(CAMPUS);
    let ada = ocs.user("ada", "1000");
    ocs.reload(&CAMPUS.replace("price = \"2\"", "price = \"2.5.0\""));
    assert!(ocs.process.log().contains("main.toml, line 11: "), "the log names the place");
    wait_until("the metric shows it", || {
        ocs.metric("tariffa_catalog_last_reload_successful") == "0"
    });
    assert_eq!(ada.call().initial(), Granted(200));

    ocs.reload(&CAMPUS.replace("price = \"2\"", "price = \"4\""));
    assert_eq!(ada.call().initial(), Granted(100));
    ocs.reload(&format!(
        "# The same prices.\n{}",
        CAMPUS.replace("price = \"2\"", "price = \"4\"")
    ));
    assert_eq!(
        [
            ocs.metric("tariffa_catalog_last_reload_successful"),
            ocs.metric("tariffa_catalog_version")
        ],
        ["1", "2"]
    );
}

#[test]
fn sigterm_disconnects_peers_and_keeps_their_sessions() {
    let mut ocs = Ocs::start(CAMPUS);
    let mut call = ocs.user("ada", "50").call();
    call.initial();
    let _never_answers = ocs.peer();

    ocs.process.signal("TERM");
    let disconnect = call.peer.receive().unwrap();
    assert_eq!(
        (disconnect.command, disconnect.flags, disconnect.value(&[273])),
        (282, REQUEST, Some(0))
    );
    call.peer.send(&disconnect.answer()).unwrap();
    assert!(call.peer.is_closed());
    assert!(ocs.process.wait().success());

    ocs.restart();
    call.peer = ocs.peer();
    call.terminate(20);
    ocs.assert_settled("ada", "46");
}

#[test]
fn a_second_server_on_the_same_data_or_port_is_refused() {
    let ocs = Setup::new(CAMPUS).on_rocksdb().start();
    ocs.run(&["serve"]).failed_with("another server is using it");
    let other = Setup::new(CAMPUS);
    let port = other.http.to_string();
    other
        .edit(&port, &ocs.http.to_string())
        .run(&["serve"])
        .failed_with(&format!("cannot listen on {}", ocs.http));
}

#[test]
fn what_a_peer_says_stays_one_line_of_the_log() {
    for format in ["json", "text"] {
        let ocs = Setup::new(MIXED)
            .edit("[charging]", &format!("[log]\nformat = \"{format}\"\nlevel = \"debug\""))
            .start();
        let request = ocs
            .user("ada", "1")
            .session()
            .request(INITIAL, [])
            .replacing(bytes(SESSION_ID, "x\nERROR forged"));
        assert_eq!(ocs.peer().ask(&request).result(), 5004);
        let log = ocs.process.log();
        assert!(log.contains("x\\nERROR forged") && !log.contains("\nERROR"), "{log}");
        assert!(
            log.lines()
                .all(|line| serde_json::from_str::<Value>(line).is_ok() == (format == "json")),
            "{log}"
        );
    }
}

#[test]
fn every_stop_is_clean() {
    let mut ocs = Ocs::start(CAMPUS);
    for round in 0..20 {
        ocs.user(&round.to_string(), "1");
        ocs.process.signal("TERM");
        assert!(ocs.process.wait().success());
        ocs.restart();
    }
    assert_eq!(ocs.get("/v1/audit")["balances"], "20");
}
