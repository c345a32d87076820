//! Discovery through SIP proxies: played by hand, and the real Kamailio.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::process::Command;

use aws_lc_rs::digest::{SHA256, SHA512_256, digest};
use md5::{Digest, Md5};

use crate::discovery::directory;
use crate::harness::*;

const TRUSTED: &str = "trusted = [\"127.0.0.0/8\"]";
const USER: &str = "user = [{ name = \"b.example\", password_file = \"b\" }]";

/// A proxy's TCP connection.
struct Proxy(BufReader<TcpStream>);

impl Proxy {
    fn new(stream: TcpStream) -> Self {
        stream.set_nonblocking(false).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    fn connect(sip: SocketAddr) -> Self {
        Self::new(TcpStream::connect(sip).unwrap())
    }

    fn send(&mut self, head: &str, body: &str) {
        let message = format!("{head}Content-Length: {}\r\n\r\n{body}", body.len());
        self.0.get_mut().write_all(message.as_bytes()).unwrap();
    }

    fn receive(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(self.0.read_line(&mut head).unwrap(), 0, "the connection is closed");
        }
        let mut body = vec![0; header(&head, "Content-Length").parse::<usize>().unwrap()];
        self.0.read_exact(&mut body).unwrap();
        format!("{head}{}", String::from_utf8(body).unwrap())
    }

    #[track_caller]
    fn ask(&mut self, head: &str, body: &str, status: u16) -> String {
        self.send(head, body);
        let response = self.receive();
        assert!(response.starts_with(&format!("SIP/2.0 {status}")), "{response}");
        response
    }

    fn respond(&mut self, request: &str, status: u16, more: &str) {
        let copied = ["Via", "From", "Call-ID", "CSeq"]
            .map(|name| format!("{name}: {}\r\n", header(request, name)))
            .concat();
        let to = header(request, "To");
        let tag = if to.contains(";tag=") { "" } else { ";tag=far" };
        self.send(&format!("SIP/2.0 {status} Reason\r\n{copied}To: {to}{tag}\r\n{more}"), "");
    }

    /// Challenges a request, and gives the one that is sent in its place.
    fn challenge(&mut self, request: &str, status: u16, challenges: &[String]) -> String {
        self.respond(request, status, &challenges.concat());
        self.receive()
    }
}

fn headers<'a>(message: &'a str, name: &str) -> Vec<&'a str> {
    message.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
}

#[track_caller]
fn header<'a>(message: &'a str, name: &str) -> &'a str {
    let found = headers(message, name);
    assert_eq!(found.len(), 1, "{name} in {message}");
    found[0]
}

/// The Request-URI, and then the values of Route.
fn path(request: &str) -> Vec<&str> {
    request.split(' ').nth(1).into_iter().chain(headers(request, "Route")).collect()
}

/// The head of a request to the directory. `more` may have a To and a Contact.
fn request(method: &str, name: &str, more: &str) -> String {
    let number = unique();
    let to = if more.contains("To:") { "" } else { "To: <sip:d>\r\n" };
    format!(
        "{method} sip:d SIP/2.0\r\nVia: SIP/2.0/TCP proxy.example;branch=z9hG4bK{number}\r\n{more}{to}\
         From: <sip:{name}@b.example>;tag=1\r\nCall-ID: {name}\r\nCSeq: {number} {method}\r\n\
         Event: service-discovery\r\nContent-Type: application/xml\r\n"
    )
}

/// The head of a NOTIFY from the notifier with that tag.
fn notify(subscribe: &str, (tag, number): (&str, u32), seconds: u32, more: &str) -> String {
    format!(
        "NOTIFY sip:tariffa SIP/2.0\r\nVia: SIP/2.0/TCP proxy.example;branch=z9hG4bK{}\r\n\
         From: <sip:d>;tag={tag}\r\nTo: {}\r\nCall-ID: {}\r\nCSeq: {number} NOTIFY\r\n{more}\
         Event: service-discovery\r\nSubscription-State: active;expires={seconds}\r\n",
        unique(),
        header(subscribe, "From"),
        header(subscribe, "Call-ID")
    )
}

/// The server of b.example, with the password "secret" for the directory at `address`.
fn client_of(address: SocketAddr, publishes: bool) -> Ocs {
    let section = format!(
        "[discovery]\npublish = [\"voice\"]\ndirectory = [{{ address = \"{address}\", \
         user = \"b.example\", password_file = \"b\", publish = {publishes} }}]\n[charging]\n"
    );
    let setup = Setup::new(CAMPUS).edit("realm = \"a", "realm = \"b");
    setup.edit("[charging]\n", &section).file("b", "secret").start()
}

/// A server that subscribes through a proxy that the test plays, and its first SUBSCRIBE.
fn subscriber() -> (Ocs, Proxy, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let (ocs, mut accepted) = (client_of(listener.local_addr().unwrap(), false), None);
    wait_until("it connects", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let mut proxy = Proxy::new(accepted.unwrap().0);
    let first = proxy.receive();
    (ocs, proxy, first)
}

fn challenge(name: &str, realm: &str, nonce: &str, more: &str) -> String {
    format!("{name}: Digest realm=\"{realm}\", nonce=\"{nonce}\", qop=\"auth-int,auth\"{more}\r\n")
}

fn field<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    let mut parts = value.trim_start_matches("Digest ").split(", ");
    parts.find_map(|part| Some(part.strip_prefix(name)?.strip_prefix('=')?.trim_matches('"')))
}

/// The digest response for these credentials, with the password "secret".
fn proof(credentials: &str, method: &str) -> String {
    let get = |name: &str| field(credentials, name).unwrap().to_owned();
    let hash = |text: String| match get("algorithm").as_str() {
        "SHA-512-256" => hex::encode(digest(&SHA512_256, text.as_bytes())),
        "SHA-256" => hex::encode(digest(&SHA256, text.as_bytes())),
        _ => hex::encode(Md5::digest(text)),
    };
    let secret = hash(format!("b.example:{}:secret", get("realm")));
    let counted = match field(credentials, "qop") {
        Some(qop) => format!(":{}:{}:{qop}", get("nc"), get("cnonce")),
        None => String::new(),
    };
    hash(format!("{secret}:{}{counted}:{}", get("nonce"), hash(format!("{method}:{}", get("uri")))))
}

/// Checks a SUBSCRIBE's credentials, and gives the realm, algorithm, nonce and count of each.
fn proven(subscribe: &str, name: &str) -> Vec<String> {
    let mut all = Vec::new();
    for credentials in headers(subscribe, name) {
        assert_eq!(field(credentials, "uri"), Some(path(subscribe)[0]));
        assert_eq!(field(credentials, "response").unwrap(), proof(credentials, "SUBSCRIBE"));
        let told = ["realm", "algorithm", "nonce", "nc"].map(|name| field(credentials, name));
        all.push(told.into_iter().flatten().collect::<Vec<_>>().join(" "));
    }
    all
}

#[test]
fn all_subscribers_on_one_connection_are_answered_and_notified() {
    let (setup, sip) = directory(Setup::new(CAMPUS), TRUSTED);
    let _ocs = setup.start();
    let mut proxy = Proxy::connect(sip);
    for number in 0..200 {
        proxy.send(&request("SUBSCRIBE", &format!("pbx{number}"), "Contact: <sip:pbx>\r\n"), "");
    }
    // 200 copies are 10 MB, far more than may wait for one connection.
    let news = format!("<news>{}</news>", "x".repeat(50_000));
    Proxy::connect(sip).ask(&request("PUBLISH", "provider", ""), &news, 200);

    let (mut accepted, mut told) = (0, BTreeSet::new());
    while told.len() < 200 {
        let message = proxy.receive();
        if message.starts_with("NOTIFY") {
            proxy.respond(&message, 200, "");
        }
        if message.contains(&news) {
            told.insert(header(&message, "Call-ID").to_owned());
        }
        accepted += usize::from(message.starts_with("SIP/2.0 200"));
    }
    assert_eq!(accepted, 200);
}

#[test]
fn the_directory_notifies_by_loose_and_strict_routes() {
    let (setup, sip) = directory(Setup::new(CAMPUS), TRUSTED);
    let _ocs = setup.start();
    let mut proxy = Proxy::connect(sip);
    let vias = "SIP/2.0/UDP two;branch=z9hG4bK2, SIP/2.0/UDP pbx;branch=z9hG4bK3";
    for (recorded, expected) in [
        (
            "\"One, near\" <sip:one;lr=on>, <sip:two;lr>",
            ["sip:pbx", "\"One, near\" <sip:one;lr=on>", "<sip:two;lr>", "<sip:three;lr>"],
        ),
        (
            "<sip:one;method=NOTIFY;x?y=z>;lr,<sip:two;lr>",
            ["sip:one;x", "<sip:two;lr>", "<sip:three;lr>", "<sip:pbx>"],
        ),
    ] {
        let more = format!(
            "Via: {vias}\r\nRecord-Route: {recorded}\r\nRecord-Route: <sip:three;lr>\r\n\
             Contact: <sip:pbx>;+sip.instance=\"<urn:uuid:1>\"\r\n"
        );
        let accepted = proxy.ask(&request("SUBSCRIBE", "pbx", &more), "", 200);
        assert_eq!(headers(&accepted, "Record-Route"), [recorded, "<sip:three;lr>"]);
        assert_eq!(headers(&accepted, "Via")[1], vias);
        assert_eq!(path(&proxy.receive()), expected);
    }
    let long = format!("Contact: <sip:pbx>\r\nRecord-Route: {}\r\n", ["<sip:p;lr>"; 65].join(","));
    proxy.ask(&request("SUBSCRIBE", "pbx", &long), "", 400);
}

#[test]
fn a_subscriber_changes_its_contact_and_its_connection_but_not_its_route() {
    let (setup, sip) = directory(Setup::new(CAMPUS), TRUSTED);
    let _ocs = setup.start();
    let mut proxy = Proxy::connect(sip);
    let dialog = "Record-Route: <sip:one;lr>\r\nContact: <sip:first>\r\n";
    let accepted = proxy.ask(&request("SUBSCRIBE", "pbx", dialog), "", 200);
    let first = proxy.receive();
    proxy.respond(&first, 200, "Contact: <sip:second>\r\n");
    proxy.ask(&request("PUBLISH", "provider", ""), "<news/>", 200);
    assert_eq!(path(&proxy.receive()), ["sip:second", "<sip:one;lr>"]);

    // That NOTIFY stays unanswered, and does not hold up the next.
    let mut second = Proxy::connect(sip);
    let to = header(&accepted, "To");
    let refresh = format!("To: {to}\r\nRecord-Route: <sip:two;lr>\r\nContact: <sip:third>\r\n");
    second.ask(&request("SUBSCRIBE", "pbx", &refresh), "", 200);
    assert_eq!(path(&second.receive()), ["sip:third", "<sip:one;lr>"]);
}

#[test]
fn a_datagram_goes_back_to_the_proxy_whatever_the_headers_name() {
    let (setup, sip) = directory(Setup::new(CAMPUS), TRUSTED);
    let _ocs = setup.start();
    let [proxy, named] = ["127.0.0.1:0", "127.0.0.2:0"].map(|at| UdpSocket::bind(at).unwrap());
    proxy.set_read_timeout(Some(PATIENCE)).unwrap();
    let named = named.local_addr().unwrap();
    for (name, more) in [
        ("routed", format!("Record-Route: <sip:{named};lr>\r\nContact: <sip:pbx@{named}>\r\n")),
        ("direct", format!("Contact: <sip:pbx@{named}>\r\n")),
    ] {
        let head = request("SUBSCRIBE", name, &more).replace("TCP proxy.example", "UDP p;rport");
        proxy.send_to(format!("{head}\r\n").as_bytes(), sip).unwrap();
        wait_until("the NOTIFY has come", || {
            let mut bytes = [0; 4096];
            let length = proxy.recv(&mut bytes).unwrap();
            let message = String::from_utf8_lossy(&bytes[..length]);
            message.starts_with("NOTIFY") && header(&message, "Call-ID") == name
        });
    }
}

#[test]
fn a_refresh_follows_the_route_of_the_first_notify_or_else_of_the_response() {
    let loose = "Record-Route: <sip:far;lr>, <sip:near;lr>\r\n";
    let strict = "Record-Route: <sip:strict>\r\nRecord-Route: <sip:far;lr>\r\n";
    for (in_response, in_notify, expected) in [
        (loose, "", ["sip:notifier", "<sip:near;lr>", "<sip:far;lr>"]),
        (loose, strict, ["sip:strict", "<sip:far;lr>", "<sip:notifier>"]),
    ] {
        for notify_is_first in [false, true] {
            let (_ocs, mut proxy, first) = subscriber();
            let [accepted, notified] =
                [in_response, in_notify].map(|route| format!("{route}Contact: <sip:notifier>\r\n"));
            if !notify_is_first {
                proxy.respond(&first, 200, &accepted);
            }
            let answer = proxy.ask(&notify(&first, ("far", 1), 2, &notified), "", 200);
            assert_eq!(headers(&answer, "Record-Route"), headers(in_notify, "Record-Route"));
            if notify_is_first {
                proxy.respond(&first, 200, &accepted);
            }
            let refresh = proxy.receive();
            assert_eq!(path(&refresh), expected);
            assert!(header(&refresh, "To").ends_with(";tag=far"), "{refresh}");
        }
    }
}

#[test]
fn a_notifier_changes_its_contact_and_forked_or_late_notifies_change_nothing() {
    let (_ocs, mut proxy, first) = subscriber();
    proxy.respond(&first, 200, "Record-Route: <sip:one;lr>\r\nContact: <sip:first>\r\n");
    let moved = |to: &str| format!("Record-Route: <sip:two;lr>\r\nContact: <sip:{to}>\r\n");
    proxy.ask(&notify(&first, ("far", 1), 120, ""), "", 200);
    proxy.ask(&notify(&first, ("far", 3), 120, &moved("second")), "", 200);
    proxy.ask(&notify(&first, ("far", 2), 120, &moved("late")), "", 500);
    proxy.ask(&notify(&first, ("fork", 9), 120, &moved("fork")), "", 481);
    proxy.ask(&notify(&first, ("far", 4), 2, ""), "", 200);
    let refresh = proxy.receive();
    assert_eq!(path(&refresh), ["sip:second", "<sip:one;lr>"]);

    // The credentials are for the new Request-URI.
    let again = proxy.challenge(&refresh, 407, &[challenge("Proxy-Authenticate", "p", "1", "")]);
    assert_eq!(proven(&again, "Proxy-Authorization"), ["p MD5 1 00000001"]);
    proxy.respond(&again, 200, &format!("{}Expires: 2\r\n", moved("third")));
    assert_eq!(path(&proxy.receive()), ["sip:third", "<sip:one;lr>"]);
}

#[test]
fn each_realm_gets_an_answer_to_its_topmost_challenge_that_we_support() {
    let (_ocs, mut proxy, first) = subscriber();
    let second = proxy.challenge(
        &first,
        407,
        &[
            "Proxy-Authenticate: Bearer realm=\"p\"\r\n".to_owned(),
            challenge("Proxy-Authenticate", "p", "1", ", algorithm=AKAv1-MD5"),
            challenge("Proxy-Authenticate", "p", "2", ", algorithm=SHA-256, opaque=\"o\""),
            challenge("Proxy-Authenticate", "p", "3", ", algorithm=SHA-512-256"),
        ],
    );
    assert_eq!(proven(&second, "Proxy-Authorization"), ["p SHA-256 2 00000001"]);
    assert_eq!(field(header(&second, "Proxy-Authorization"), "opaque"), Some("o"));

    // A forking proxy gathers the challenges of both kinds in one response.
    let third = proxy.challenge(
        &second,
        401,
        &[
            "Proxy-Authenticate: Digest realm=\"old\", nonce=\"4\"\r\n".to_owned(),
            challenge(
                "WWW-Authenticate",
                "d",
                "5",
                ", algorithm=SHA-512-256, Digest realm=\"d\", nonce=\"6\"",
            ),
        ],
    );
    assert_eq!(proven(&third, "Proxy-Authorization"), ["p SHA-256 2 00000002", "old MD5 4"]);
    assert_eq!(proven(&third, "Authorization"), ["d SHA-512-256 5 00000001"]);
}

#[test]
fn a_stale_nonce_is_replaced_but_a_refused_password_is_not_tried_again() {
    let (ocs, mut proxy, first) = subscriber();
    let asking = |nonce: &str, more: &str| [challenge("Proxy-Authenticate", "p", nonce, more)];
    let second = proxy.challenge(&first, 407, &asking("1", ""));
    let third = proxy.challenge(&second, 407, &asking("2", ", stale=TRUE"));
    assert_eq!(proven(&third, "Proxy-Authorization"), ["p MD5 2 00000001"]);
    proxy.respond(&third, 407, &asking("3", "").concat());
    wait_until("it gives up", || ocs.process.log().contains("the password is refused"));
}

#[test]
fn endless_challenges_are_given_up() {
    let (ocs, mut proxy, mut subscribe) = subscriber();
    let stale = [challenge("Proxy-Authenticate", "p", "1", ", stale=true")];
    for _ in 0..6 {
        subscribe = proxy.challenge(&subscribe, 407, &stale);
    }
    proxy.respond(&subscribe, 407, &stale.concat());
    wait_until("it gives up", || ocs.process.log().contains("too many challenges"));
}

#[test]
fn the_directory_offers_three_algorithms_and_takes_each_once() {
    let (setup, sip) = directory(Setup::new(CAMPUS), USER);
    let _ocs = setup.file("b", "secret").start();
    let mut proxy = Proxy::connect(sip);
    for (index, algorithm) in ["MD5", "SHA-512-256", "SHA-256"].into_iter().enumerate() {
        let refused = proxy.ask(&request("PUBLISH", "b", ""), "<a/>", 401);
        let offered = headers(&refused, "WWW-Authenticate")[index];
        assert_eq!(field(offered, "algorithm"), Some(algorithm));
        let credentials = format!(
            "Digest username=\"b.example\", realm=\"a.example\", nonce=\"{}\", uri=\"sip:d\", \
             algorithm={algorithm}, qop=auth, nc=00000001, cnonce=\"c\"",
            field(offered, "nonce").unwrap()
        );
        let signed = |method: &str| {
            let response = proof(&credentials, method);
            let more = format!(
                "Authorization: Digest realm=\"other\"\r\n\
                 Authorization: {credentials}, response=\"{response}\"\r\n"
            );
            request("PUBLISH", "b", &more)
        };
        assert!(!proxy.ask(&signed("SUBSCRIBE"), "<a/>", 401).contains("stale"));
        proxy.ask(&signed("PUBLISH"), "<a/>", 200);
        assert_eq!(proxy.ask(&signed("PUBLISH"), "<a/>", 401).matches("stale=true").count(), 3);
    }
}

/// Each provider and its price for 120 s, by name.
fn offers(ocs: &Ocs) -> Vec<String> {
    let quotes = ocs.get("/v1/discovery/providers?number=4144&seconds=120");
    let mut all = Vec::new();
    for quote in quotes["items"].as_array().unwrap() {
        all.push(["provider", "price"].map(|key| quote[key].as_str().unwrap()).join(" "));
    }
    all.sort();
    all
}

#[test]
fn two_servers_follow_each_others_prices_through_kamailio() {
    for transport in ["tcp", "udp"] {
        let (setup, sip) = directory(Setup::new(CAMPUS), &format!("publish = [\"voice\"]\n{USER}"));
        let (a, proxy) = (setup.file("b", "secret").start(), free_address());
        let config =
            std::fs::read_to_string(project("tests/peers/discovery/kamailio.cfg")).unwrap();
        let config = config
            .replace("127.0.0.1:15060", &proxy.to_string())
            .replace("127.0.0.1:15070;transport=tcp", &format!("{sip};transport={transport}"));
        a.write("kamailio.cfg", config);
        let mut command = Command::new("kamailio");
        command.args("-f kamailio.cfg -w . -Y . -DD -E".split(' ')).current_dir(a.path(""));
        let kamailio = Process::start(&mut command, a.path("kamailio.log"));
        wait_until("Kamailio listens", || TcpStream::connect(proxy).is_ok());

        // Kamailio challenges each request with 407, and then the directory with 401.
        let b = client_of(proxy, true);
        let both_know = |expected: [&str; 2]| {
            wait_until("both know both", || offers(&a) == expected && offers(&b) == expected);
        };
        both_know(["a.example 14", "b.example 14"]); // 2 + 6 * 2

        // With a new price b also refreshes its subscription, which works only by the route.
        b.reload(&CAMPUS.replace("price = \"2\"", "price = \"1\""));
        wait_until("b has refreshed", || kamailio.log().contains("routed SUBSCRIBE got 200"));
        a.reload(&CAMPUS.replace("price = \"2\"", "price = \"0.5\""));
        both_know(["a.example 5", "b.example 8"]); // 2 + 6 * 0.5, and 2 + 6 * 1
        assert!(!b.process.log().contains("a directory cannot be used"));
    }
}
