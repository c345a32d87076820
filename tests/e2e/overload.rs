//! Clients that ask too much, or read too little.

use std::io::Write;
use std::time::Duration;

use crate::harness::wire::*;
use crate::harness::*;

#[test]
fn a_user_has_only_so_many_sessions() {
    let ocs = Setup::new(MIXED).set("charging", "max_sessions = 2").start();
    let (ada, bob) = (ocs.user("ada", "1000"), ocs.user("bob", "1000"));
    let mut calls = [ada.call(), ada.call(), ada.call(), bob.call()];
    assert_eq!(
        calls.each_mut().map(Call::initial),
        [Granted(30), Granted(30), Code(5012), Granted(30)]
    );
    calls[0].terminate(1);
    assert_eq!(ada.call().initial(), Granted(30));
}

#[test]
fn a_peer_that_stops_reading_or_dribbles_holds_up_nobody_else() {
    let ocs = Ocs::start(MIXED);
    let (ada, mut deaf, mut slow) = (ocs.user("ada", "100"), ocs.peer(), ocs.peer());
    // Each answer echoes this, so few of them fill the buffers.
    let bulky = ada
        .session()
        .request(UPDATE, [group(PROXY_INFO, [bytes(280, HOST), bytes(33, [0; 4000])])]);
    deaf.0.set_write_timeout(Some(Duration::from_secs(2))).unwrap();
    assert!(
        (0..100_000).any(|_| deaf.send(&bulky).is_err()),
        "the server goes on reading without bound"
    );

    let request = ada.session().request(INITIAL, [service(1, [more()])]).encode();
    for part in request.chunks(request.len().div_ceil(5)) {
        ada.call().talk(2);
        slow.0.write_all(part).unwrap();
    }
    assert_eq!(slow.next_answer().unwrap().said(), Granted(30));
    assert_eq!(ocs.balance("ada"), "90");
}

#[test]
fn with_a_backlog_new_sessions_are_refused_and_reports_are_not() {
    let postgres = Postgres::start(&[]);
    let ocs = Setup::new(MIXED).in_cluster(&[postgres.url()], 1).start();
    let (ada, mut flood) = (ocs.user("ada", "100"), ocs.peer());
    let mut call = ada.call();
    call.initial();

    // While a lock holds up commits, requests pile up.
    let backlog: Vec<_> =
        (0..2048).flat_map(|_| ada.session().request(UPDATE, []).encode()).collect();
    let (start, end) = (
        ada.session().request(INITIAL, []).without(SUBSCRIPTION_ID),
        call.session.request(TERMINATION, [service(1, [used(seconds(10))])]),
    );
    let server = postgres.address;
    let lock = std::thread::spawn(move || {
        psql(server, "BEGIN; LOCK tariffa.writers IN SHARE MODE; SELECT pg_sleep(60)")
    });
    let holder = "FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    wait_until("the lock is held", || postgres.ask(&format!("SELECT count(*) {holder}")) == "1");
    flood.0.write_all(&backlog).unwrap();
    flood.0.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    wait_until("a new session is refused", || {
        flood.send(&start).is_ok() && flood.0.peek(&mut [0]).is_ok()
    });
    flood.0.set_read_timeout(Some(PATIENCE)).unwrap();
    let first = flood.next_answer().unwrap();
    assert_eq!(
        (first.hop_by_hop, first.result(), first.flags & ERROR),
        (start.hop_by_hop, 3004, ERROR)
    );
    let probe = watchdog();
    flood.0.write_all(&[end.encode(), probe.encode()].concat()).unwrap();
    while flood.next_answer().unwrap().hop_by_hop != probe.hop_by_hop {}

    postgres.ask(&format!("SELECT pg_terminate_backend(pid) {holder}"));
    lock.join().unwrap();
    let last = std::iter::repeat_with(|| flood.next_answer().unwrap())
        .find(|answer| answer.hop_by_hop == end.hop_by_hop);
    assert_eq!(last.unwrap().result(), 2001);
    ocs.assert_settled("ada", "90");
}

#[test]
fn the_benchmark_runs_whole_sessions_and_leaves_the_books_right() {
    let ocs = Ocs::start(MIXED);
    let mut ended = 0;
    for pace in [&["--in-flight", "4"][..], &["--rate", "200"]] {
        let report = ocs
            .run(&[&["bench", "--json", "--seconds", "1", "--accounts", "50"], pace].concat())
            .json();
        let results: Vec<_> = report["results"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| format!("{} {}", row["type"].as_str().unwrap(), row["result"]))
            .collect();
        assert_eq!(results, ["initial 2001", "update 2001", "termination 2001"]);
        ended += report["sessions_ended"].as_u64().unwrap();
    }
    let audit = ocs.get("/v1/audit");
    assert_eq!(audit["records"], ended);
    assert_eq!((&audit["ok"], &audit["open_sessions"]), (&true.into(), &0.into()));
    assert_eq!(audit["books"]["revenue"], (40 * audit["records"].as_u64().unwrap()).to_string()); // two reports of 20 s
}

#[test]
fn the_benchmark_keeps_its_money_out_of_books_that_are_in_use() {
    let ocs = Ocs::start(MIXED);
    ocs.user("ada", "90");
    let bench = ["bench", "--json", "--seconds", "1", "--accounts", "5", "--rate", "30"];
    ocs.run(&bench).failed_with("this store has accounts");
    ocs.assert_settled("ada", "90");
    assert_eq!(ocs.get("/v1/accounts")["items"].as_array().unwrap().len(), 1);

    ocs.run(&[&bench[..], &["--mix-accounts"]].concat()).json();
    assert_eq!(ocs.get("/v1/accounts")["items"].as_array().unwrap().len(), 6);
}
