//! Kamailio's ims_charging, driven by SIPp.

use std::process::Command;

use serde_json::json;

use crate::harness::*;

fn setup() -> Setup {
    // Strictness shows that we know every AVP that Kamailio sends.
    Setup::new(&tariff("unit = \"second\"\nstartup = \"2\"\nrate = { price = \"1\" }"))
        .set("diameter", "strict = true")
}

#[test]
fn one_call_is_charged_one_cut_off_and_one_refused() {
    // Kamailio looks its peer's name up.
    let ocs = setup().edit("ocs.a.example", "localhost").start();
    let tap = Tap::before(ocs.diameter);
    three_calls(&ocs, &tap, ("localhost", tap.address.port()), || {
        ocs.metric("tariffa_peers_connected") == "1"
    });
}

#[test]
fn the_same_through_a_freediameter_relay() {
    if !in_own_network() {
        return;
    }
    let ocs = setup().edit("*.a.example", RELAY_IP).start();
    let tap = Tap::before(ocs.diameter);
    let relay = Relay::start(&ocs, RELAY_IP, "proxy.a.example", tap.address);
    three_calls(&ocs, &tap, (RELAY_IP, relay.address.port()), || {
        relay.has_opened("proxy.a.example")
    });
    let routes = tap.tshark(
        &ocs,
        "diameter.CC-Request-Type == 1 && diameter.flags.request == 1",
        &["diameter.Route-Record"],
    );
    assert_eq!(routes, ["proxy.a.example"; 3]);
}

fn three_calls(
    ocs: &Ocs,
    tap: &Tap,
    (peer, peer_port): (&str, u16),
    has_connected: impl FnMut() -> bool,
) {
    ocs.user_with("ada", "100", json!({ "identities": ["e164:41790000001"] }));
    let [proxy, callee] =
        [free_address(), free_address()].map(|address| address.port().to_string());
    for name in ["kamailio.cfg", "cdp.xml", "caller.xml", "callee.xml"] {
        let text = std::fs::read_to_string(project("tests/peers/kamailio").join(name)).unwrap();
        ocs.write(
            name,
            text.replace("15060", &proxy)
                .replace("15080", &callee)
                .replace("localhost", peer)
                .replace("13868", &peer_port.to_string()),
        );
    }
    let mut kamailio = Command::new("kamailio");
    let _kamailio = Process::start(
        kamailio.args("-f kamailio.cfg -w . -Y . -DD -E".split(' ')).current_dir(ocs.path("")),
        ocs.path("kamailio.log"),
    );
    let _callee = sipp(ocs, &format!("-sf callee.xml -p {callee}"), "callee");
    wait_until("Kamailio has connected", has_connected);
    // Gives the SIP messages that the caller received.
    let call = |name: &str, milliseconds: u32| {
        let port = free_address().port();
        let arguments = format!(
            "-sf caller.xml 127.0.0.1:{proxy} -p {port} -s 41440000000 -m 1 -recv_timeout {milliseconds} -trace_msg -message_file {name}.sip"
        );
        assert!(sipp(ocs, &arguments, name).wait().success());
        let trace = std::fs::read_to_string(ocs.path(&format!("{name}.sip"))).unwrap();
        let received =
            trace.split("message received").skip(1).filter_map(|message| message.lines().nth(2));
        received
            .map(|line| line.split(' ').take(2).collect::<Vec<_>>().join(" "))
            .collect::<Vec<_>>()
            .join(", ")
    };
    // Kamailio counts whole seconds by its own clock, so the wire says how long a call was.
    let settled = |count: usize| {
        wait_until("the call is settled", || ocs.records("ada").len() == count);
        let record = ocs.records("ada").remove(count - 1);
        let filter = format!(
            "diameter.flags.request == 1 && diameter.CC-Request-Type != 1 && diameter.Session-Id == {}",
            record["session"]
        );
        let reports = tap.tshark(ocs, &filter, &["diameter.Used-Service-Unit"]);
        let seconds: i64 =
            reports.iter().map(|units| i64::from_str_radix(&units[16..24], 16).unwrap()).sum();
        assert_eq!(
            [&record["amount"], &record["called"]],
            [&json!((2 + seconds).to_string()), &json!("41440000000")]
        );
        seconds
    };

    assert!(!call("charged", 2500).contains("BYE"), "the caller hangs up");
    let first = settled(1);
    assert!(first >= 2, "{first}");
    ocs.assert_settled("ada", &(98 - first).to_string());

    // 9 pays for the start-up and 7 s: a grant of 4 s, and a final one.
    ocs.send(
        "POST",
        "/v1/accounts/ada/adjustments",
        &json!({ "amount": (9 - (98 - first)).to_string() }),
    )
    .ok();
    assert!(call("cut", 40_000).contains("BYE"), "the proxy hangs up");
    let second = settled(2);
    assert!(second >= 6, "{second}");
    ocs.assert_settled("ada", &(7 - second).to_string());
    assert_eq!(
        tap.tshark(ocs, "diameter.Final-Unit-Action", &["diameter.Result-Code"]),
        ["2001,2001"]
    );

    assert!(call("refused", 10_000).contains("SIP/2.0 402"));
    assert_eq!(ocs.metric("tariffa_requests_total{result=\"4012\",type=\"initial\"}"), "1");
    ocs.assert_settled("ada", &(7 - second).to_string());
    tap.assert_well_formed(ocs, "diameter.flags.request == 0");
}
