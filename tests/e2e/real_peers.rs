//! Programs that we did not write, as clients and as judges.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

const FROM_SERVER: &str = "diameter.Origin-Host == \"ocs.a.example\" || !diameter";

#[test]
fn python_diameter_runs_sessions_and_every_kind_of_event() {
    let ocs =
        Setup::new(MIXED).set("node", r#"currency = { code = "CHF", per_unit = "0.01" }"#).start();
    let (ada, tap) = (ocs.user("ada", "100"), Tap::before(ocs.diameter));
    let mut python = Command::new("python3");
    python
        .arg(project("tests/peers/credit_client.py"))
        .args([&tap.address.port().to_string(), &ada.number]);
    let mut python = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut answers = BufReader::new(python.stdout.take().unwrap()).lines();

    let (time, events) =
        (|n: u64| json!({ "cc_time": n }), |n: u64| json!({ "cc_service_specific_units": n }));
    let event = |session: &str, action: u32, count| json!({ "session": session, "type": 4, "number": 0, "action": action, "group": 3, "asked": events(count) });
    for (request, answer, balance, reserved) in [
        // A session, at 1 a second.
        (
            json!({ "session": "a", "type": 1, "number": 0, "group": 1, "asked": time(40) }),
            json!({ "result": 2001, "granted": 40, "validity": 600 }),
            "100",
            "40",
        ),
        (
            json!({ "session": "a", "type": 2, "number": 1, "group": 1, "asked": time(90), "used": time(40) }),
            json!({ "result": 2001, "granted": 60, "validity": 600, "final_action": 0, "cost": [4, -1, 756] }),
            "60",
            "60",
        ),
        (
            json!({ "session": "a", "type": 3, "number": 2, "group": 1, "used": time(15) }),
            json!({ "result": 2001, "cost": [55, -2, 756] }),
            "45",
            "0",
        ),
        // Volume, at 1 for every 1000 octets begun.
        (
            json!({ "session": "b", "type": 1, "number": 0, "group": 2, "asked": { "cc_total_octets": 8000 } }),
            json!({ "result": 2001, "granted": 8000, "validity": 600 }),
            "45",
            "8",
        ),
        (
            json!({ "session": "b", "type": 3, "number": 1, "group": 2, "used": { "cc_total_octets": 4001 } }),
            json!({ "result": 2001, "cost": [5, -2, 756] }),
            "40",
            "0",
        ),
        // Events with a reservation, and then immediate ones, at 2 each.
        (
            json!({ "session": "c", "type": 1, "number": 0, "group": 3, "asked": events(5) }),
            json!({ "result": 2001, "granted": 5, "validity": 600 }),
            "40",
            "10",
        ),
        (
            json!({ "session": "c", "type": 3, "number": 1, "group": 3, "used": events(3) }),
            json!({ "result": 2001, "cost": [6, -2, 756] }),
            "34",
            "0",
        ),
        (
            event("d", DEBIT, 4),
            json!({ "result": 2001, "granted": 4, "cost": [8, -2, 756] }),
            "26",
            "0",
        ),
        (
            event("e", REFUND, 1),
            json!({ "result": 2001, "granted": 1, "cost": [2, -2, 756] }),
            "28",
            "0",
        ),
        (event("f", CHECK_BALANCE, 14), json!({ "result": 2001, "check": 0 }), "28", "0"),
        (event("g", CHECK_BALANCE, 15), json!({ "result": 2001, "check": 1 }), "28", "0"),
        (
            event("h", PRICE_ENQUIRY, 21),
            json!({ "result": 2001, "cost": [42, -2, 756] }),
            "28",
            "0",
        ),
        (event("i", DEBIT, 15), json!({ "result": 4012 }), "28", "0"),
    ] {
        writeln!(python.stdin.as_ref().unwrap(), "{request}").unwrap();
        let line =
            answers.next().expect("python-diameter answers; `make test` installs it").unwrap();
        assert_eq!(serde_json::from_str::<Value>(&line).unwrap(), answer, "{request}");
        assert_eq!([ocs.balance("ada"), ocs.reserved("ada")], [balance, reserved], "{request}");
    }
    assert!(python.wait().unwrap().success());
    ocs.assert_audit();
    tap.assert_well_formed(&ocs, FROM_SERVER);
}

#[test]
fn tshark_decodes_all_that_we_send_as_server_and_as_client() {
    let mut ocs = Ocs::start(MIXED);
    let (ada, tap) = (ocs.user("ada", "40"), Tap::before(ocs.diameter));
    for usage in
        [["--seconds", "60", "--rating-group", "1"], ["--events", "1", "--rating-group", "3"]]
    {
        ocs.run(
            &[
                &[
                    "call",
                    &ada.number,
                    "--called",
                    "41440000000",
                    "--server",
                    &tap.address.to_string(),
                ],
                &usage[..],
            ]
            .concat(),
        );
    }
    let mut peer = Peer::connect(tap.address);
    let request = || ada.session().request(INITIAL, []);
    peer.ask_all(&[
        watchdog(),
        request().without(REQUEST_NUMBER),
        Message { application: 1, ..request() },
    ]);
    ocs.process.signal("TERM");
    let disconnect = peer.receive().unwrap();
    peer.send(&disconnect.answer()).unwrap();
    ocs.process.wait();

    tap.assert_well_formed(&ocs, "frame");
    let fields = [
        "diameter.cmd.code",
        "diameter.Result-Code",
        "diameter.CC-Time",
        "diameter.Final-Unit-Action",
        "diameter.Value-Digits",
    ];
    let answers = tap.tshark(&ocs, FROM_SERVER, &fields);
    assert_eq!(
        answers[..7],
        [
            "257 2001",
            "272 2001,2001 30  40",
            "272 2001,2001 10 0 30,10",
            "272 2001,2001   40,0",
            "282 2001",
            "257 2001",
            "272 4012,4012   0"
        ]
    );
    assert_eq!(answers[8..], ["257 2001", "280 2001", "272 5005", "272 3007", "282"]);

    // The same check does find a message that is wrong.
    let tap = Tap::before({
        ocs.restart();
        ocs.diameter
    });
    Peer::connect(tap.address).ask(&request().replacing(bytes(REQUEST_NUMBER, [1])));
    assert_eq!(tap.complaints(&ocs, "frame").len(), 1);
}

#[test]
fn promtool_accepts_the_metrics() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "40");
    ada.call().talk(5);
    ada.call().initial();
    ada.call().send(77, []);
    for (name, value) in [
        ("tariffa_requests_total{result=\"2001\",type=\"initial\"}", "2"),
        ("tariffa_requests_total{result=\"5004\",type=\"invalid\"}", "1"),
        ("tariffa_request_duration_seconds_count", "4"),
        ("tariffa_sessions_open", "1"),
    ] {
        assert_eq!(ocs.metric(name), value, "{name}");
    }
    assert!(
        ocs.metrics().lines().all(|line| line.starts_with("tariffa_") || line.starts_with('#'))
    );
    ocs.write("metrics.txt", ocs.metrics());
    run(Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(std::fs::File::open(ocs.path("metrics.txt")).unwrap()))
    .succeeded();
}
