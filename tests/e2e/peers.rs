//! TLS, relays, connections that we open, dictionaries, and traces.

use std::net::{SocketAddr, TcpListener};

use crate::harness::wire::*;
use crate::harness::*;

/// A server whose peers must come by TLS, and where it listens for them.
fn with_tls() -> (Setup, SocketAddr) {
    let address = free_address();
    let tls = format!(
        "tls = true\n[diameter.tls]\nlisten = [\"{address}\"]\ncertificate_file = \"ocs.crt\"\nkey_file = \"ocs.key\"\nca_file = \"ca.crt\"\n[http]"
    );
    let setup = Setup::new(MIXED).edit("[http]", &tls);
    setup.certify("ocs", "ocs.a.example", "ca");
    (setup, address)
}

#[test]
fn freediameter_connects_by_tls_and_is_refused_with_a_wrong_certificate() {
    if !in_own_network() {
        return;
    }
    let (setup, address) = with_tls();
    let ocs = setup.start();
    let start = |file: &str, host: &str, authority: &str| {
        ocs.certify(file, host, authority);
        let lines = format!(
            "SecPort = 0; ConnectPeer = \"ocs.a.example\" {{ ConnectTo = \"127.0.0.1\"; Port = {}; }};\n\
             ConnectPeer = \"{HOST}\" {{ ConnectTo = \"127.0.0.1\"; Port = {}; No_TLS; }};",
            address.port(),
            free_address().port()
        );
        Relay::configured(&ocs, "relay.a.example", file, &["ca", authority], &lines)
    };
    let forged = start("forged", "relay.a.example", "other-ca");
    wait_until("the certificate is refused", || ocs.process.log().contains("peer refused"));
    assert!(!forged.has_opened("ocs.a.example") && ocs.metric("tariffa_peers_connected") == "0");
    assert_eq!(
        Peer::open(ocs.diameter).unwrap().ask(&capabilities(HOST)).result(),
        3010,
        "without TLS"
    );

    let relay = start("relay", "relay.a.example", "ca");
    wait_until("freeDiameter has connected", || relay.has_opened("ocs.a.example"));
    User { server: relay.address, ..ocs.user("ada", "10") }.call().talk(7);
    ocs.assert_settled("ada", "3");
}

#[test]
fn a_certificate_is_good_for_its_own_name_only() {
    let (setup, address) = with_tls();
    let ocs = setup.start();
    ocs.certify("client", "one.a.example", "ca");
    ocs.certify("forged", "one.a.example", "other-ca");
    let result = |file: &str, host: &str| {
        ocs.write(
            "hello",
            capabilities(host)
                .encode()
                .into_iter()
                .chain(Message::request(282, 0, origin(host)).with(number(273, 0)).encode())
                .collect::<Vec<_>>(),
        );
        let arguments = format!(
            "s_client -quiet -connect {address} -cert {file}.crt -key {file}.key -CAfile ca.crt -verify_return_error"
        );
        let mut openssl = std::process::Command::new("openssl");
        openssl
            .args(arguments.split(' '))
            .current_dir(ocs.path(""))
            .stdin(std::fs::File::open(ocs.path("hello")).unwrap());
        let answers = openssl.output().unwrap().stdout;
        let length = usize::from(*answers.get(2)?) * 256 + usize::from(answers[3]);
        find(&decode(&answers[20..length]), &[RESULT_CODE]).map(|code| code.value())
    };
    assert_eq!(
        [
            result("client", "one.a.example"),
            result("client", "two.a.example"),
            result("forged", "one.a.example")
        ],
        [Some(2001), Some(3010), None]
    );
    wait_until("the cause is logged", || ocs.process.log().contains("UnknownIssuer"));
}

#[test]
fn rar_and_asr_arrive_through_a_freediameter_relay() {
    if !in_own_network() {
        return;
    }
    let ocs = Ocs::start(MIXED);
    let tap = Tap::before(ocs.diameter);
    let relay = Relay::start(&ocs, "relay.a.example", HOST, tap.address);
    let mut call = User { server: relay.address, ..ocs.user("ada", "10") }.call();
    assert_eq!(call.initial(), Last(10));
    ocs.top_up("ada", "90");
    let rar = call.peer.accept(RE_AUTH);
    assert_eq!(
        [293, 282].map(|code| find(&rar.avps, &[code]).unwrap().data),
        [HOST, "ocs.a.example"].map(Vec::from)
    );
    assert_eq!(call.update(4), Granted(30));

    // The client is away when it is to be stopped, so the relay cannot deliver at first.
    let Call { peer, session } = call;
    drop(peer);
    wait_until("the relay has noticed", || relay.process.log().contains("-> 'STATE_CLOSED'"));
    ocs.run(&["session", "stop", &session.id]).succeeded();
    wait_until("a try has failed", || {
        ocs.metric("tariffa_server_requests_total{outcome=\"undelivered\",type=\"abort\"}") == "1"
    });
    let mut call = Call { peer: Peer::connect(relay.address), session };
    call.peer.accept(ABORT);
    call.terminate(3);
    ocs.assert_settled("ada", "93");
    tap.assert_well_formed(&ocs, "diameter.Origin-Host == \"ocs.a.example\"");
}

#[test]
fn a_request_for_another_node_or_in_a_loop_is_not_charged() {
    let ocs = Setup::new(MIXED).set("diameter", "aliases = [\"old.a.example\"]").start();
    let ada = ocs.user("ada", "10");
    for (avp, result) in [
        (bytes(293, "other.a.example"), 3002),
        (bytes(283, "b.example"), 3003),
        (bytes(282, "ocs.a.example"), 3005),
        (bytes(293, "OCS.a.example"), 2001),
        (bytes(293, "old.a.example"), 2001),
        (bytes(282, "relay.a.example"), 2001),
    ] {
        let answer = ocs.peer().ask(
            &ada.session()
                .request(EVENT, [number(ACTION, DEBIT), service(3, [asked(events(1))])])
                .replacing(avp),
        );
        assert_eq!((answer.result(), answer.flags & ERROR != 0), (result, result != 2001));
    }
    ocs.assert_settled("ada", "4");
}

#[test]
fn the_server_connects_to_a_peer_and_again_when_it_is_lost() {
    let listener = TcpListener::bind(free_address()).unwrap();
    let rule = format!(
        "[[diameter.peer]]\nhost = \"{HOST}\"\nconnect = \"{}\"\n[http]",
        listener.local_addr().unwrap()
    );
    let ocs = Setup::new(MIXED).edit("[http]", &rule).start();
    let ada = ocs.user("ada", "10");
    for _ in 0..2 {
        let mut peer = Peer::on(listener.accept().unwrap().0).unwrap();
        let hello = peer.expect(257);
        peer.send(&hello.answer().with(number(AUTH_APPLICATION_ID, 4))).unwrap();
        Call { peer, session: ada.session() }.talk(3);
    }
    ocs.assert_settled("ada", "4");
}

#[test]
fn services_match_on_avps_of_wiresharks_dictionaries_and_a_trace_names_them() {
    let catalog = MIXED.replacen("service = [", "service = [\n{ id = \"staff\", match = { avp = { Badge = \"staff-*\" } }, tariff = \"free\" },", 1);
    let ocs = Setup::new(&catalog)
        .file("acme.xml", "<vendor vendor-id=\"Acme\" code=\"32473\"/>\n<avp name=\"Badge\" code=\"7\" vendor-id=\"Acme\"><type type-name=\"UTF8String\"/></avp>")
        .set("diameter", "strict = true\ndictionaries = [\"/usr/share/wireshark/diameter\", \"acme.xml\"]")
        .start();
    let (ada, bob) = (ocs.user("ada", "10"), ocs.user("bob", "10"));
    let trace = Process::start(
        tariffa()
            .args(["trace", "--user", &format!("+{}", ada.number), "--config"])
            .arg(ocs.path("tariffa.toml")),
        ocs.path("trace"),
    );
    wait_until("the trace runs", || trace.log().contains("Tracing"));
    bob.call().with(bytes(7, "guest").of_vendor(32473)).talk(3);
    ada.call().with(bytes(7, "staff-1\n\u{1b}[2J").of_vendor(32473)).talk(3);
    ocs.assert_settled("ada", "10");
    ocs.assert_settled("bob", "7");
    wait_until("all four messages are shown", || {
        trace.log().matches("CC-Request-Type").count() == 4
    });
    let text = trace.log();
    assert!(
        text.contains("Badge")
            && text.contains("staff-1\\n")
            && !text.contains('\u{1b}')
            && !text.contains("guest"),
        "{text}"
    );

    ocs.write("acme.xml", "\n<avp name=\"Badge\" code=\"seven\"/>");
    ocs.run(&["check"]).failed_with("acme.xml, line 2");
}
