//! SIP discovery, with SIPp and with messages written by hand.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};

use serde_json::json;

use crate::harness::*;

const TRUSTED: &str = "trusted = [\"127.0.0.0/8\"]";

pub(crate) fn directory(setup: Setup, keys: &str) -> (Setup, SocketAddr) {
    let sip = free_address();
    (
        setup.edit(
            "[charging]\n",
            &format!("[discovery]\nlisten = \"{sip}\"\n{keys}\n[charging]\n"),
        ),
        sip,
    )
}

fn play(ocs: &Ocs, sip: SocketAddr, scenario: &str, flags: &str) -> Process {
    ocs.write(
        scenario,
        std::fs::read(project(&format!("tests/peers/discovery/{scenario}"))).unwrap(),
    );
    sipp(
        ocs,
        &format!("-sf {scenario} {sip} -p {} -m 1 {flags}", free_address().port()),
        &unique().to_string(),
    )
}

/// Whether SIPp could publish a provider, its route, start-up fee and price a minute.
pub(crate) fn publish(ocs: &Ocs, sip: SocketAddr, offer: [&str; 4], flags: &str) -> bool {
    let keys = ["provider", "route", "startup", "price"]
        .iter()
        .zip(offer)
        .map(|(key, value)| format!(" -key {key} {value}"));
    play(ocs, sip, "publisher.xml", &format!("{flags}{}", keys.collect::<String>()))
        .wait()
        .success()
}

fn ranking(ocs: &Ocs, number: &str, seconds: &str) -> Vec<String> {
    let ranked = ocs.run(&["discover", number, "--seconds", seconds, "--json"]).json();
    let quotes = ranked["items"].as_array().unwrap().iter();
    quotes
        .map(|quote| {
            format!("{} {}", quote["provider"].as_str().unwrap(), quote["price"].as_str().unwrap())
        })
        .collect()
}

#[test]
fn sipp_publishes_and_subscribes_and_a_new_price_changes_the_cheapest() {
    for transport in ["-t u1", "-t t1"] {
        let (setup, sip) = directory(Setup::new(CAMPUS), TRUSTED);
        let mut ocs = setup.start();
        assert!(publish(&ocs, sip, ["b.example", "gw.b.example", "0", "2"], transport));
        let mut subscriber = play(&ocs, sip, "subscriber.xml", transport);
        wait_until("the first NOTIFY has come", || ocs.path("subscribed").exists());
        // A NOTIFY for this would fail the subscriber.
        assert!(publish(&ocs, sip, ["c.example", "gw.c.example", "2", "1"], transport));
        assert_eq!(ranking(&ocs, "+41440000000", "60"), ["b.example 2", "c.example 3"]);
        assert_eq!(ranking(&ocs, "+41440000000", "300"), ["c.example 7", "b.example 10"]);
        assert!(ranking(&ocs, "+33100000000", "300").is_empty());

        assert!(publish(&ocs, sip, ["b.example", "gw.b.example", "0", "0.5"], transport));
        assert!(subscriber.wait().success());
        ocs.crash();
        wait_until("b is the cheapest", || {
            ranking(&ocs, "+41440000000", "300") == ["b.example 2.5", "c.example 7"]
        });
    }
}

#[test]
fn others_need_a_password_and_publish_only_under_their_own_name() {
    let (setup, sip) =
        directory(Setup::new(CAMPUS), "user = [{ name = \"b.example\", password_file = \"b\" }]");
    let ocs = setup.file("b", "secret").start();
    for (provider, password, is_taken) in [
        ("b.example", "wrong", false),
        ("c.example", "secret", false),
        ("b.example", "secret", true),
    ] {
        assert_eq!(
            publish(
                &ocs,
                sip,
                [provider, "gw", "0", "2"],
                &format!("-au b.example -ap {password}")
            ),
            is_taken
        );
    }
    assert_eq!(ranking(&ocs, "41", "60"), ["b.example 2"]);
}

struct Client(UdpSocket, &'static str);

fn header<'a>(message: &'a str, name: &str) -> &'a str {
    message
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
        .unwrap_or_else(|| panic!("no {name} in {message}"))
}

impl Client {
    fn new(sip: SocketAddr, name: &'static str) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(sip).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket, name)
    }

    fn request(&self, method: &str, headers: &str, body: &str) -> String {
        let (us, name, number) = (self.0.local_addr().unwrap(), self.1, unique());
        format!(
            "{method} sip:d SIP/2.0\r\nVia: SIP/2.0/UDP {us};branch=z9hG4bK{number}\r\n{headers}From: <sip:{name}>;tag=1\r\n\
             Call-ID: {name}\r\nCSeq: {number} {method}\r\nContact: <sip:{us}>\r\nEvent: service-discovery\r\n{}\
             Content-Type: application/xml\r\nContent-Length: {}\r\n\r\n{body}",
            if headers.contains("To:") { "" } else { "To: <sip:d>\r\n" },
            body.len()
        )
    }

    fn receive(&self) -> String {
        let mut bytes = vec![0; 1 << 16];
        let length = self.0.recv(&mut bytes).unwrap();
        String::from_utf8(bytes[..length].into()).unwrap()
    }

    #[track_caller]
    fn ask(&self, request: &str, status: u16) -> String {
        self.0.send(request.as_bytes()).unwrap();
        let response = std::iter::repeat_with(|| self.receive())
            .find(|message| !message.starts_with("NOTIFY"))
            .unwrap();
        assert!(response.starts_with(&format!("SIP/2.0 {status}")), "{response}");
        response
    }

    /// Accepts the NOTIFY with that number, and gives its state and its body.
    fn notified(&self, number: u32) -> String {
        let notify = std::iter::repeat_with(|| self.receive())
            .find(|message| header(message, "CSeq") == format!("{number} NOTIFY"))
            .unwrap();
        let copied = ["Via", "From", "To", "Call-ID", "CSeq"]
            .map(|name| format!("{name}: {}\r\n", header(&notify, name)));
        self.0.send(format!("SIP/2.0 200 OK\r\n{}\r\n", copied.concat()).as_bytes()).unwrap();
        format!(
            "{} {}",
            header(&notify, "Subscription-State").split(';').next().unwrap(),
            notify.split_once("\r\n\r\n").unwrap().1
        )
    }
}

#[test]
fn publications_and_subscriptions_are_refreshed_changed_withdrawn_and_expire() {
    let (setup, sip) = directory(Setup::new(CAMPUS), TRUSTED);
    let _ocs = setup.start();
    let [owner, other, watcher] = ["b", "c", "w"].map(|name| Client::new(sip, name));
    let subscribed = watcher.ask(&watcher.request("SUBSCRIBE", "Expires: 99999\r\n", ""), 200);
    assert_eq!(header(&subscribed, "Expires"), "3600");
    assert_eq!(watcher.receive(), watcher.receive(), "an unanswered NOTIFY is sent again");
    assert_eq!(watcher.notified(1), "active <sdd></sdd>");

    let first = owner.request("PUBLISH", "", "<?xml version=\"1.0\"?><one/>");
    let published = owner.ask(&first, 200);
    assert_eq!(owner.ask(&first, 200), published);
    assert_eq!(watcher.notified(2), "active <sdd><one/></sdd>");
    let matching = |response: &str| format!("SIP-If-Match: {}\r\n", header(response, "SIP-ETag"));
    other.ask(&other.request("PUBLISH", &matching(&published), "<evil/>"), 403);
    let refreshed = owner.ask(&owner.request("PUBLISH", &matching(&published), ""), 200);
    owner.ask(&owner.request("PUBLISH", &matching(&published), "<stale/>"), 412);
    let changed = owner.ask(&owner.request("PUBLISH", &matching(&refreshed), "<two/>"), 200);
    assert_eq!(watcher.notified(3), "active <sdd><two/></sdd>");
    owner.ask(&owner.request("PUBLISH", &(matching(&changed) + "Expires: 0\r\n"), ""), 200);
    assert_eq!(watcher.notified(4), "active <sdd></sdd>");
    owner.ask(&owner.request("PUBLISH", "Expires: 2\r\n", "<brief/>"), 200);
    assert_eq!(
        [watcher.notified(5), watcher.notified(6)],
        ["active <sdd><brief/></sdd>", "active <sdd></sdd>"]
    );

    let dialog = format!("To: {}\r\nExpires: 2\r\n", header(&subscribed, "To"));
    watcher.ask(&watcher.request("SUBSCRIBE", &dialog, ""), 200);
    assert_eq!(
        [watcher.notified(7), watcher.notified(8)],
        ["active <sdd></sdd>", "terminated <sdd></sdd>"]
    );
    watcher.ask(&watcher.request("SUBSCRIBE", &dialog, ""), 481);
}

#[test]
fn bad_and_costly_requests_are_refused() {
    let (setup, sip) = directory(Setup::new(CAMPUS), TRUSTED);
    let _ocs = setup.start();
    let [client, other, watcher] = ["b", "c", "w"].map(|name| Client::new(sip, name));
    let filter = |expression: &str| format!("<ssd><xpath>{expression}</xpath></ssd>");
    let offer = r#"<rdd provider="b"><service><tariff-function><SERVICE id="v"/><VALUE id="v" price="1"/><ASSOCIATION value="v"/></tariff-function></service></rdd>"#;
    client.0.send(b"\xff\r\n\r\n").unwrap();
    for (request, status) in [
        (client.request("INVITE", "", ""), 405),
        (client.request("PUBLISH", "", ""), 400),
        (client.request("PUBLISH", "", "<a>"), 400),
        (client.request("PUBLISH", "", "<!DOCTYPE a []><a/>"), 400),
        (client.request("PUBLISH", "", &offer.replace("\"1\"", "\"-1\"")), 400),
        (
            client.request(
                "PUBLISH",
                "",
                &offer.replace("provider", "route=\"x&amp;Local/1\" provider"),
            ),
            400,
        ),
        (client.request("PUBLISH", "", "<a/>").replace("service-discovery", "presence"), 489),
        (client.request("PUBLISH", "", "<a/>").replace("application/xml", "text/plain"), 415),
        (client.request("PUBLISH", "Require: x\r\n", "<a/>"), 420),
        (client.request("SUBSCRIBE", "Accept: text/plain\r\n", ""), 406),
        (client.request("SUBSCRIBE", "", &filter("//[")), 400),
        (client.request("SUBSCRIBE", "", &filter(&"/a".repeat(600))), 400),
        (client.request("PUBLISH", "", offer), 200),
    ] {
        client.ask(&request, status);
    }
    other.ask(&other.request("PUBLISH", "", offer), 403);

    client.ask(&client.request("PUBLISH", "", &format!("<a>{}</a>", "<b/>".repeat(2000))), 200);
    watcher.ask(
        &watcher.request("SUBSCRIBE", "", &filter("count(//b[count(//b[count(//b) > 1]) > 1])")),
        200,
    );
    assert_eq!(watcher.notified(1), "active <sdd></sdd>");
    for count in 1..=101 {
        other.ask(
            &other.request("SUBSCRIBE", "", &filter("/none")),
            if count <= 100 { 200 } else { 503 },
        );
    }

    let (mut stream, mut response) = (TcpStream::connect(sip).unwrap(), String::new());
    stream.write_all(client.request("PUBLISH", "", &" ".repeat(257 << 10)).as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    assert!(response.starts_with("SIP/2.0 413"), "{response}");
}

#[test]
fn servers_publish_their_own_tariffs_and_subscribe_to_each_others() {
    let (setup, sip) = directory(
        Setup::new(CAMPUS),
        "publish = [\"voice\"]\nuser = [{ name = \"b.example\", password_file = \"b\" }]",
    );
    let a = setup.file("b", "secret").start();
    let catalog = tariff("unit = \"second\"\nsum = [\"deck\", \"root\"]")
        + "[[tariff]]\nid = \"deck\"\nunit = \"second\"\ndeck = \"world.csv\"\n\
           [[tariff]]\nid = \"root\"\nunit = \"second\"\nformula = \"99 * seconds\"\n\
           [[tariff.band]]\ndays = [\"mon-sun\"]\nrate = { price = \"1\", per = 60 }\n";
    let section = format!(
        "[discovery]\npublish = [\"main\"]\nroute = \"gw.b.example:5080\"\n\
         directory = [{{ address = \"{sip}\", user = \"b.example\", password_file = \"b\", publish = true }}]\n[charging]\n"
    );
    let b = Setup::new(&catalog).edit("realm = \"a", "realm = \"b").edit("[charging]\n", &section);
    let b = b
        .file("b", "secret")
        .file("catalog/world.csv", "prefix,rate\n41,2\n4179,9\n41900,blocked\n")
        .start();

    // For 120 s, a asks 2 + 6 * 2; b asks 2 * (2 or 9), and 2 * 1.
    for server in [&a, &b] {
        wait_until("both offers are known", || {
            ranking(server, "41440000000", "120") == ["b.example 6", "a.example 14"]
        });
        assert_eq!(ranking(server, "41790000000", "120"), ["a.example 14", "b.example 20"]);
        assert_eq!(ranking(server, "41900000000", "120"), ["a.example 14"]);
    }
    assert_eq!(
        a.get("/v1/discovery/providers?number=4144")["items"][0],
        json!({ "provider": "b.example", "route": "gw.b.example:5080", "price": "9" })
    );
    a.reload(&CAMPUS.replace("price = \"2\"", "price = \"0.5\""));
    wait_until("b knows a's new price", || {
        ranking(&b, "41440000000", "120") == ["a.example 5", "b.example 6"]
    });
    a.write("catalog/main.toml", format!("{CAMPUS}cap = \"9\"\n"));
    a.run(&["check"]).failed_with("cannot be published: its tariff has a cap");
}
