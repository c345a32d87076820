//! Peers and HTTP clients that take a lot, and leave enough for the others.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;

use serde_json::json;

use crate::harness::wire::*;
use crate::harness::*;

/// With a hard limit, which the server cannot raise.
fn with_few_files() -> Ocs {
    Setup::new(MIXED).under(&["prlimit", "--nofile=256"]).start()
}

#[test]
fn connections_leave_the_store_its_files_and_idle_ones_make_way() {
    let ocs = with_few_files();
    let (ada, mut peer) = (ocs.user("ada", "100"), ocs.peer());
    let connect =
        |address| (0..250).map(|_| TcpStream::connect(address).unwrap()).collect::<Vec<_>>();
    let _idle = [ocs.diameter, ocs.http].map(connect);
    assert_eq!(ocs.readiness(), 200);
    let checkpoints = || ocs.metric("tariffa_checkpoint_duration_seconds_count");
    let before = checkpoints();
    assert_eq!(peer.ask(&ada.message()).result(), 2001);
    wait_until("new table files are written", || checkpoints() != before);
    ocs.assert_settled("ada", "98");
    assert_eq!(ocs.metric("tariffa_store_failures_total"), "0");
}

#[test]
fn health_checks_are_answered_while_all_connections_are_busy() {
    let ocs = with_few_files();
    let head = format!(
        "PUT /v1/accounts/ada HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 9\r\n\r\n"
    );
    let stall = |_| {
        let mut stream = TcpStream::connect(ocs.http).unwrap();
        stream.write_all(head.as_bytes()).map(|()| stream)
    };
    let _stalled: Vec<_> = (0..200).map(stall).collect();
    assert_eq!(ocs.readiness(), 200);
    ocs.send("GET", "/v1/whoami", &json!(null)).is_problem(503, "all connections are busy");
}

#[test]
fn downloads_that_nobody_reads_hold_up_no_query_and_are_dropped() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    let token = ocs.send("POST", "/v1/services/sms/token", &json!(null)).ok()["token"].clone();
    ocs.fill(30);
    let _downloads: Vec<_> = (0..10).map(|_| ocs.begin_download("/v1/backup")).collect();
    let headers = [
        ("Authorization", &*format!("Bearer {}", token.as_str().unwrap())),
        ("Idempotency-Key", "1"),
    ];
    let debit = json!({ "user": format!("+{}", ada.number) }).to_string();
    http(ocs.http, "POST", "/v1/services/sms/events", &headers, &debit).ok();
    assert_eq!(ocs.records("ada").len(), 1);
    assert!(!ocs.process.log().contains("broken off"));

    wait_until("a download is dropped", || ocs.process.log().contains("stopped reading"));
}

#[test]
fn a_backlog_of_records_gets_no_call_refused() {
    let ocs = Ocs::start(MIXED);
    let (trunk, ada, gateway) =
        (ocs.user("trunk", "100000"), ocs.user("ada", "100000"), ocs.peer());
    let record = |count| {
        trunk.record(&format!("trunk;{count}"), STOP, 0, [number(46, 1), number(RATING_GROUP, 1)])
    };
    let backlog: Vec<_> = (0..20_000).flat_map(|count| record(count).encode()).collect();
    let (mut writing, mut reading) = (&gateway.0, BufReader::new(&gateway.0));
    std::thread::scope(|scope| {
        scope.spawn(move || writing.write_all(&backlog).unwrap());
        let answers = scope.spawn(move || {
            (0..20_000).all(|_| Message::read(&mut reading).unwrap().result() == 2001)
        });
        while !answers.is_finished() {
            ada.call().talk(1);
        }
        assert!(answers.join().unwrap());
    });
    ocs.assert_settled("trunk", "80000");
}

#[test]
fn a_webhook_call_that_hangs_holds_up_only_its_own_account() {
    let receiver = TcpListener::bind("127.0.0.1:0").unwrap();
    let webhook = format!(
        "[webhook]\nurl = 'http://{}/'\nsecret_file = 'hook.secret'\nthresholds = ['10']\n[charging]",
        receiver.local_addr().unwrap()
    );
    let ocs =
        Setup::new(MIXED).edit("[charging]", &webhook).file("hook.secret", "h".repeat(32)).start();
    let (calls, called) = mpsc::channel();
    std::thread::spawn(move || receiver.incoming().try_for_each(|call| calls.send(call.unwrap())));
    let stranger = ocs.user("stranger", "11");
    let _unanswered = called.recv_timeout(PATIENCE).unwrap();
    let there_and_back = |count: u32| {
        stranger
            .session()
            .request(EVENT, [number(ACTION, count % 2), service(3, [asked(events(1))])])
    };
    ocs.peer().ask_all(&Vec::from_iter((0..1100).map(there_and_back)));

    ocs.user("ada", "11");
    // On a slow machine the stranger's first event has been tried again by now.
    let is_for_ada = |call| {
        let mut text = Vec::new();
        BufReader::new(call).read_until(b'}', &mut text).unwrap();
        String::from_utf8_lossy(&text).contains("\"ada\"")
    };
    assert!((0..4).map(|_| called.recv_timeout(PATIENCE).unwrap()).any(is_for_ada));
}
