//! Kamailio's ims_charging, driven by SIPp.

use std::path::Path;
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

/// Kamailio 6.0 hangs up on any RAR during a last grant, and would end it without asking.
#[test]
fn version_6_keeps_a_call_up_that_is_topped_up_during_its_last_grant_and_obeys_an_abort() {
    let ocs =
        setup().for_peers("profile = \"kamailio\"").edit("ocs.a.example", "localhost").start();
    ocs.user_with("ada", "6", json!({ "identities": ["e164:41790000001"] }));
    let root = run(Command::new(project("packaging/debian-root")).arg("kamailio")).succeeded();
    let folder = tempfile::tempdir_in(Path::new(root.trim()).join("tmp")).unwrap();
    let inside = format!("/tmp/{}", folder.path().file_name().unwrap().display());
    let mut kamailio = Command::new("unshare");
    kamailio.args(["-r", "--root", root.trim(), "--wd", &inside, "/usr/sbin/kamailio"]);
    let proxy = Proxy::start(&ocs, kamailio, folder.path(), ("localhost", ocs.diameter.port()));
    wait_until("Kamailio has connected", || ocs.metric("tariffa_peers_connected") == "1");
    let settled = |count: usize| {
        wait_until("the call is settled", || ocs.records("ada").len() == count);
        ocs.records("ada")[count - 1]["lines"][0]["used"].as_i64().unwrap()
    };

    // 6 pays for the start-up and one grant of 4 s, and the top-up for 8 s more.
    let caller = proxy.dial(&ocs, "topped-up", 40_000);
    wait_until("all is reserved", || ocs.reserved("ada") == "6");
    ocs.top_up("ada", "8");
    assert!(received(&ocs, "topped-up", caller).contains("BYE"), "the proxy hangs up");
    let first = settled(1);
    assert!(first >= 12, "{first}");
    ocs.assert_settled("ada", &(12 - first).to_string());

    ocs.top_up("ada", "1000");
    let caller = proxy.dial(&ocs, "stopped", 40_000);
    wait_until("the call has run", || ocs.balance("ada") != (1012 - first).to_string());
    ocs.run(&["account", "suspend", "ada"]).succeeded();
    assert!(received(&ocs, "stopped", caller).contains("BYE"), "the proxy hangs up");
    let second = settled(2);
    ocs.assert_settled("ada", &(1010 - first - second).to_string());
    // It has not waited for its next report to be refused.
    assert_eq!(ocs.metric("tariffa_requests_total{result=\"4010\",type=\"update\"}"), "absent");
}

#[test]
fn stop_in_the_console_cuts_that_call_and_no_other() {
    let ocs = setup().edit("ocs.a.example", "localhost").start();
    ocs.user_with("ada", "1000", json!({ "identities": ["e164:41790000001"] }));
    let proxy = Proxy::start(
        &ocs,
        Command::new("kamailio"),
        &ocs.path(""),
        ("localhost", ocs.diameter.port()),
    );
    wait_until("Kamailio has connected", || ocs.metric("tariffa_peers_connected") == "1");
    let console = ocs.console("accounts/ada");
    let [mut kept, stopped] =
        ["41440000001", "41440000002"].map(|number| proxy.dial_to(&ocs, (number, number), 120_000));
    console.sees("41440000001").sees("41440000002");
    wait_until("both are answered", || {
        ocs.get("/v1/sessions")["items"].as_array().unwrap().iter().all(|own| own["paid"] != "0")
    });
    console
        .double_click("Stop", "41440000002")
        .sees("Stop ada’s call to 41440000002?")
        .click("Stop it");
    assert!(received(&ocs, "41440000002", stopped).contains("BYE"), "the proxy hangs up");
    console.sees("Latest charges … main 41440000002");
    assert_eq!(ocs.get("/v1/sessions")["items"][0]["called"], "41440000001");
    assert!(kept.is_running());
}

/// Kamailio, with a callee behind it.
struct Proxy {
    port: String,
    _programs: [Process; 2],
}

impl Proxy {
    /// `kamailio` runs in `folder`.
    fn start(
        ocs: &Ocs,
        mut kamailio: Command,
        folder: &Path,
        (peer, peer_port): (&str, u16),
    ) -> Self {
        let [port, callee] =
            [free_address(), free_address()].map(|address| address.port().to_string());
        for name in ["kamailio.cfg", "cdp.xml", "caller.xml", "callee.xml"] {
            let text = std::fs::read_to_string(project("tests/peers/kamailio").join(name)).unwrap();
            let text = text
                .replace("15060", &port)
                .replace("15080", &callee)
                .replace("localhost", peer)
                .replace("13868", &peer_port.to_string());
            std::fs::write(folder.join(name), &text).unwrap();
            ocs.write(name, text);
        }
        kamailio.args("-f kamailio.cfg -w . -Y . -DD -E".split(' ')).current_dir(folder);
        let kamailio = Process::start(&mut kamailio, ocs.path("kamailio.log"));
        Self {
            port,
            _programs: [kamailio, sipp(ocs, &format!("-sf callee.xml -p {callee}"), "callee")],
        }
    }

    /// The caller hangs up after so many `milliseconds`.
    fn dial(&self, ocs: &Ocs, name: &str, milliseconds: u32) -> Process {
        self.dial_to(ocs, (name, "41440000000"), milliseconds)
    }

    fn dial_to(&self, ocs: &Ocs, (name, number): (&str, &str), milliseconds: u32) -> Process {
        let (proxy, port) = (&self.port, free_address().port());
        let arguments = format!(
            "-sf caller.xml 127.0.0.1:{proxy} -p {port} -s {number} -m 1 -recv_timeout {milliseconds} -trace_msg -message_file {name}.sip"
        );
        sipp(ocs, &arguments, name)
    }
}

/// The SIP messages that a caller has received, once it has ended.
fn received(ocs: &Ocs, name: &str, mut caller: Process) -> String {
    assert!(caller.wait().success());
    let trace = std::fs::read_to_string(ocs.path(&format!("{name}.sip"))).unwrap();
    let received =
        trace.split("message received").skip(1).filter_map(|message| message.lines().nth(2));
    received
        .map(|line| line.split(' ').take(2).collect::<Vec<_>>().join(" "))
        .collect::<Vec<_>>()
        .join(", ")
}

fn three_calls(ocs: &Ocs, tap: &Tap, peer: (&str, u16), has_connected: impl FnMut() -> bool) {
    ocs.user_with("ada", "100", json!({ "identities": ["e164:41790000001"] }));
    let proxy = Proxy::start(ocs, Command::new("kamailio"), &ocs.path(""), peer);
    wait_until("Kamailio has connected", has_connected);
    let call = |name: &str, milliseconds| received(ocs, name, proxy.dial(ocs, name, milliseconds));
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
