//! Rule 3 where it is hardest: processes that are killed, and disks that are full or fail.

use std::collections::BTreeSet;

use crate::harness::wire::*;
use crate::harness::*;

/// `CRASHES=200` makes it a long test.
#[test]
fn rule_3_nothing_answered_is_lost_and_nothing_is_charged_twice() {
    let mut ocs = Ocs::start(MIXED);
    let load = Load::new(&ocs, vec![ocs.diameter]);
    let history = load.during(|| {
        for _ in 0..std::env::var("CRASHES").map_or(4, |count| count.parse().unwrap()) {
            ocs.crash();
            load.await_service();
        }
    });
    ocs.crash();
    load.verify(&ocs, &history, 0);
}

#[test]
fn rule_3_a_reservation_survives_a_crash_and_still_times_out() {
    let mut ocs = Ocs::start(CAMPUS);
    let ada = ocs.user("ada", "22");
    ada.call().initial();
    ocs.crash();
    assert_eq!(
        (ocs.reserved("ada"), ocs.metric("tariffa_sessions_open")),
        ("22".into(), "1".into())
    );
    assert_eq!(ada.call().initial(), Code(4012));

    let config = std::fs::read_to_string(ocs.path("tariffa.toml")).unwrap();
    ocs.write("tariffa.toml", config + "session_timeout = \"1s\"\n");
    ocs.crash();
    wait_until("the session times out", || ocs.reserved("ada") == "0");
    assert_eq!(ocs.record("ada")["ending"], "timed_out");
}

#[test]
fn rule_3_no_answer_is_written_before_its_sync_has_returned() {
    let setup = Setup::new(MIXED);
    let trace = setup.path("trace").display().to_string();
    let calls = "trace=write,pwrite64,writev,sendto,sendmsg,fdatasync,fsync";
    let mut ocs = setup
        .under(&["strace", "-D", "-f", "-y", "-s", "1000000", "-e", calls, "-o", &trace])
        .start();
    let ada = ocs.user("ada", "1000");
    let requests: Vec<_> = (0..200)
        .map(|number| ada.message().replacing(bytes(SESSION_ID, format!("mark{number}kram"))))
        .collect();
    let requests: Vec<_> = requests
        .into_iter()
        .map(|mut request| {
            request.avps.rotate_right(1);
            request
        })
        .collect();
    std::thread::scope(|scope| {
        for share in requests.chunks(50) {
            let mut peer = ocs.peer();
            scope.spawn(move || {
                share
                    .chunks(5)
                    .flat_map(|five| peer.ask_all(five))
                    .for_each(|answer| assert_eq!(answer.result(), 2001))
            });
        }
    });
    ocs.process.signal("TERM");
    ocs.process.wait();

    let [mut written, mut syncing, mut durable, mut answered] = [(); 4].map(|()| BTreeSet::new());
    let (trace, mut syncer) = (ocs.read("trace"), None);
    for (thread, call) in trace.lines().filter_map(|line| line.split_once(' ')) {
        let sessions =
            call.split("mark").filter_map(|rest| rest.split_once("kram")?.0.parse::<u32>().ok());
        if call.contains("<socket:") {
            answered.extend(sessions.inspect(|session| {
                assert!(durable.contains(session), "{session} was answered before its sync")
            }));
        } else if call.contains("/journal-") && call.contains("sync(") {
            (syncing, syncer) = (written.clone(), Some(thread));
        } else if call.contains("/journal-") {
            written.extend(sessions);
        }
        if syncer == Some(thread) && call.ends_with("= 0") {
            (durable, syncer) = (syncing.clone(), None);
        }
    }
    assert_eq!(answered.len(), 200);
}

/// Sends messages, at 2 each, until one is refused. Gives that one, and how many were charged.
fn until_refused(ocs: &Ocs, user: &User) -> (Message, u64) {
    let mut peer = ocs.peer();
    let mut results = (0..1000)
        .map(|charged| (user.message(), charged))
        .map(|(request, charged)| (peer.ask(&request).result(), request, charged));
    let (result, request, charged) =
        results.find(|(result, ..)| *result != 2001).expect("a request is refused");
    assert_eq!((result, ocs.readiness()), (5012, 503));
    (request, charged)
}

fn assert_recovers(ocs: &Ocs, refused: &Message, charged: u64) {
    wait_until("the server is ready", || ocs.readiness() == 200);
    assert_eq!(ocs.peer().ask(refused).result(), 2001);
    ocs.assert_settled("ada", &(10_000 - 2 * (charged + 1)).to_string());
    assert_eq!(ocs.metric("tariffa_store_failures_total"), "1");
}

#[test]
fn rule_6_a_full_disk_refuses_charges_until_there_is_space() {
    let setup = Setup::new(MIXED).file("data/.keep", "");
    let data = setup.path("data").display().to_string();
    let ocs = setup
        .under(&[
            "unshare",
            "-rm",
            "sh",
            "-c",
            r#"mount -t tmpfs -o size=16m none "$0" && exec "$@""#,
            &data,
        ])
        .start();
    let (ada, ballast) =
        (ocs.user("ada", "10000"), format!("/proc/{}/root{data}/ballast", ocs.process.id()));
    assert_eq!(
        std::fs::write(&ballast, vec![1; 16 << 20]).unwrap_err().kind(),
        std::io::ErrorKind::StorageFull
    );

    let (refused, charged) = until_refused(&ocs, &ada);
    assert_eq!(ocs.peer().ask(&ada.message()).result(), 5012);
    ocs.send("POST", "/v1/accounts/ada/topups", &serde_json::json!({ "amount": "1" }))
        .is_problem(503, "the store failed");
    ocs.assert_settled("ada", &(10_000 - 2 * charged).to_string());
    ocs.run(&["backup", "rescue"]).succeeded();
    ocs.run(&["status"]).failed_with("charging is down");

    std::fs::remove_file(ballast).unwrap();
    assert_recovers(&ocs, &refused, charged);
}

#[test]
fn rule_6_a_sync_that_fails_is_not_answered_with_success() {
    let setup = Setup::new(MIXED);
    let [a, b] = ["a", "b"].map(|file| setup.path(&format!("data/journal-{file}.log")));
    let ocs = setup
        .under(&[
            "strace",
            "-D",
            "-f",
            "-o",
            "/dev/null",
            "-P",
            a.to_str().unwrap(),
            "-P",
            b.to_str().unwrap(),
            "-e",
            "inject=fdatasync:error=EIO:when=20",
        ])
        .start();
    let (refused, charged) = until_refused(&ocs, &ocs.user("ada", "10000"));
    assert_recovers(&ocs, &refused, charged);
}

#[test]
fn a_backup_that_nobody_reads_does_not_keep_charging_down() {
    let ocs = Setup::new(MIXED).under(&["sh", "-c", r#"trap "" XFSZ; exec "$0" "$@""#]).start();
    let ada = ocs.user("ada", "10000");
    ocs.fill(40);
    let limit = |size: &str| {
        let limit = [format!("--pid={}", ocs.process.id()), format!("--fsize={size}:")];
        run(std::process::Command::new("prlimit").args(limit)).succeeded();
    };
    let mut download = ocs.begin_download("/v1/backup");
    std::io::Read::read_exact(&mut download, &mut [0; 1000]).unwrap();
    // The next checkpoint fails, after which RocksDB must be opened again.
    ocs.top_up("ada", "2");
    limit("1");
    wait_until("the store fails", || {
        ocs.send("GET", "/v1/sessions?account=ada", &serde_json::Value::Null).status == 503
    });
    limit("unlimited");
    wait_until("the server is ready", || ocs.readiness() == 200);
    assert_eq!(ocs.peer().ask(&ada.message()).result(), 2001);
    assert!(!ocs.process.log().contains("the client has stopped reading"));
    ocs.assert_settled("ada", "10000");
}
