//! Passwords, refusals, bad packets, and what an operator sees of them.

use std::io::{BufRead, BufReader};

use super::wire::*;
use super::*;
use crate::harness::{TOKEN, wait_until};

const FREE: &str = "[[service]]\nid = \"free\"\ncharged = false\n";

fn chap(password: &str) -> [Attribute; 2] {
    [
        text(3, [vec![9], md5(&[&[9], password.as_bytes(), b"a challenge"])].concat()),
        text(60, "a challenge"),
    ]
}

#[test]
fn pap_chap_and_ms_chap_check_the_password() {
    let (ocs, nas) = start(FREE, "", "0");
    let long = "a password of more than one block, with ü";
    ocs.run(&["account", "set", "ada", "--password", long]).succeeded();
    assert_eq!(nas.access("ada", &[text(2, long)]).seconds(), None);
    assert_eq!(nas.access("ada", &chap(long)).seconds(), None);
    for wrong in [&[text(2, &long[..16])][..], &chap("pw")] {
        assert_eq!(nas.access("ada", wrong).refusal(), "Unknown user or wrong password.");
    }
    assert!(
        nas.access("ada", &[text(2, long), number(6, 6)]).refusal().contains("the device itself")
    );
    assert_eq!(nas.access("ada", &[]).refusal(), "The request has no password.");
    assert_eq!(
        nas.access("ada", &[number(6, 17), text(33, "one"), text(33, "two")]).attributes.last(),
        Some(&text(33, "two"))
    );

    // The exchange of RFC 2759, section 9.2.
    ocs.user_with("user", "0", json!({ "identities": ["private:User"], "password": "clientPass" }));
    let response = |last: &str| {
        let response = format!(
            "070021402324255E262A28295F2B3A337C7E000000000000000082309ECD8D708B5EA08FAA3981CD83544233114A3D85D6{last}"
        );
        let challenge = hex::decode("5B5D7C7D7B3F2F3E3C2C602132262628").unwrap();
        nas.access(
            "User",
            &[vendor(311, 11, challenge), vendor(311, 25, hex::decode(response).unwrap())],
        )
    };
    assert!(response("DF").has(&vendor(311, 26, "\x07S=407A5589115FD0D6209F510FE9C04566932CDA56")));
    assert!(response("00").get(26).unwrap()[6..].starts_with(b"\x07E=691 R=0 C="));
}

#[test]
fn a_password_is_kept_until_it_is_taken_away_and_is_never_shown() {
    let (mut ocs, nas) = serve(Setup::new(FREE).on_rocksdb(), "", "0");
    let secret = "correct-horse";
    ocs.write("list.csv", format!("id,identities,balance,password\nbob,+41790000002,0,{secret}\n"));
    (0..2).for_each(|_| _ = ocs.run(&["account", "import", "list.csv"]).succeeded());
    ocs.run(&["account", "set", "bob", "--name", "Bob"]).succeeded();
    ocs.send("PUT", "/v1/accounts/ada", &json!({ "password": secret })).ok();
    ocs.send_keyed("PUT", "/v1/accounts/ada", "k", &format!("{{\"password\": \"{secret}\""))
        .is_problem(400, "");
    ocs.send("PUT", "/v1/accounts/ada", &json!({ "Passwd": secret })).is_problem(422, "");
    assert_eq!(nas.access("41790000002", &[text(2, secret)]).code, 2);
    for path in ["accounts", "accounts/bob", "accounts/bob/export", "changes"] {
        assert!(!ocs.get(&format!("/v1/{path}")).to_string().contains(secret), "{path}");
    }
    ocs.run(&["backup", "all.backup"]).succeeded();
    ocs.stop();
    let found = crate::harness::run(
        std::process::Command::new("grep").args(["-rl", secret, "."]).current_dir(ocs.path("")),
    );
    assert_eq!(found.out, "./list.csv\n");

    // What was stored under the admin token still opens, and a new password is hashed.
    ocs.write("passwords.key", "another-key");
    ocs.write(
        "tariffa.toml",
        ocs.read("tariffa.toml")
            .replace("[radius]\n", "[radius]\nkey_file = \"passwords.key\"\npap_only = true\n"),
    );
    ocs.restart();
    assert_eq!(nas.access("+41790000002", &chap(secret)).code, 2);
    ocs.run(&["account", "set", "bob", "--password", "pw"]).succeeded();
    assert_eq!(
        [
            nas.login("41790000002"),
            nas.access("41790000002", &chap("pw")),
            nas.access("41790000002", &[text(2, "pW")])
        ]
        .map(|own| own.code),
        [2, 3, 3]
    );
    ocs.write("passwords.key", "a-lost-key");
    ocs.crash();
    assert_eq!(nas.login("41790000002").code, 3);
    assert!(ocs.run(&["status"]).succeeded().contains("stored under another radius.key_file"));
    ocs.run(&["account", "set", "bob", "--unset", "password"]).succeeded();
    assert_eq!(
        (nas.login("41790000002").code, &ocs.get("/v1/accounts/bob")["can_log_in"]),
        (3, &json!(false))
    );
}

#[test]
fn a_refusal_says_why_and_guessing_is_limited() {
    let (ocs, nas) = start(&minutes(), "", "0");
    assert_eq!(nas.login("ada").refusal(), "There is no credit left, or a limit is reached.");
    ocs.run(&["account", "suspend", "ada"]).succeeded();
    assert_eq!(nas.login("ada").refusal(), "The account is suspended.");
    let guess = || nas.access("ada", &[text(2, "guess")]).refusal();
    let checked = (0..30).take_while(|_| guess() == "Unknown user or wrong password.").count();
    assert!((10..14).contains(&checked), "{checked}");
    let reasons = || {
        let all = ocs.get("/v1/refusals?account=ada")["items"].as_array().unwrap().clone();
        let mut reasons: Vec<_> =
            all.iter().map(|own| own["reason"].as_str().unwrap().to_owned()).collect();
        reasons.dedup();
        reasons
    };
    wait_until("they are listed", || reasons() == ["wrong_password", "suspended", "no_funds"]);
}

#[test]
fn a_login_that_is_sent_again_gets_the_same_answer_and_holds_once() {
    let (mut ocs, nas) =
        start(&tariff("unit = \"second\"\nrate = { price = \"1\", per = 60 }"), "", "100");
    let login = request(1, &[text(1, "ada"), text(2, "pw"), text(80, [0; 16])], SECRET);
    let first = nas.ask(&login);
    ocs.crash();
    assert_eq!(nas.ask(&login).attributes, first.attributes);
    assert_eq!((first.seconds(), ocs.reserved("ada").as_str()), (Some(3600), "60"));
    assert_eq!(nas.login("ada").seconds(), Some(2400));
}

#[test]
fn bad_packets_are_dropped_counted_and_explained() {
    let (ocs, nas) = start(&minutes(), "", "10");
    let (stranger, login) = (
        Nas::new("127.0.0.9", [nas.access, nas.accounting]),
        [text(1, "ada"), text(2, "pw"), text(80, [0; 16])],
    );
    let stop = [text(1, "ada"), text(44, "a"), number(40, STOP), lasted(60)];
    let good = request(4, &stop, SECRET);
    for _ in 0..3 {
        stranger.send(&good);
        [request(1, &login, "other"), request(4, &stop, "other"), request(1, &login[..2], SECRET)]
            .iter()
            .for_each(|own| nas.send(own));
        [&good[..19], &good[..30], &request(4, &[&stop[..3], &[text(46, "1")]].concat(), SECRET)]
            .iter()
            .for_each(|own| nas.send(own));
    }
    for (cause, count) in
        [("unknown_client", "3"), ("wrong_secret", "6"), ("unsigned", "3"), ("malformed", "9")]
    {
        wait_until(cause, || {
            ocs.metric(&format!("tariffa_radius_dropped_total{{cause=\"{cause}\"}}")) == count
        });
    }
    assert!(nas.has_no_answer());
    assert_eq!(ocs.process.log().matches("its secret is not the one").count(), 1);
    assert!(
        ocs.get("/v1/status").to_string().contains(r#"[[radius.client]]\nfrom = \"127.0.0.9/32\""#)
    );
    assert_eq!(nas.ask(&request(12, &login[2..], SECRET)).code, 2);
    assert!(ocs.run(&["status"]).succeeded().contains("127.0.0.1 was heard just now"));
    ocs.assert_settled("ada", "10");
}

#[test]
fn a_trace_shows_the_packets_and_the_console_the_session() {
    let (ocs, nas) = start(&minutes(), "", "10");
    let mut stream = std::net::TcpStream::connect(ocs.http).unwrap();
    let head =
        format!("GET /v1/trace?identity=nai:ada HTTP/1.0\r\nAuthorization: Bearer {TOKEN}\r\n\r\n");
    std::io::Write::write_all(&mut stream, head.as_bytes()).unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    assert!(lines.any(|line| line == "Tracing."));
    nas.login("bob");
    nas.access("ada", &[text(2, "pw"), text(32, "lobby")]);
    let seen = lines
        .take_while(|line| !line.contains("Session-Timeout = 600"))
        .take(100)
        .collect::<Vec<_>>()
        .join("\n");
    assert!(seen.contains("from 127.0.0.1: Access-Request\n  User-Name = ada"), "{seen}");
    assert!(
        seen.contains("User-Password = (hidden)")
            && seen.contains("Access-Accept")
            && !seen.contains("bob"),
        "{seen}"
    );

    nas.report(ADA, START, &[text(32, "lobby")]);
    let console = ocs.console("accounts/ada");
    console.sees("127.0.0.1 lobby").click("Stop").click("Stop it");
    assert_eq!(nas.told(None).code, 40);
}

#[test]
fn a_catalog_matches_on_attributes_and_a_wrong_entry_is_named() {
    let catalog = minutes().replacen(
        "tariff = ",
        "match = { avp = { WISPr-Location-Name = \"lobby*\" } }\ntariff = ",
        1,
    );
    let keys = "accept = { Idle-Timeout = 300, Acct-Interim-Interval = \"\", Aruba-User-Role = [\"guest\"] }";
    let (setup, nas) = with_client(Setup::new(&catalog), keys);
    setup.run(&["check"]).failed_with("no dictionary has the attribute \"Aruba-User-Role\"");
    let ocs = setup.set("radius", "dictionaries = [\"/usr/share/freeradius/dictionary\"]").start();
    subscribe(&ocs, "ada", "1");
    assert_eq!(nas.login("ada").refusal(), "There is no price for this service.");
    let login = nas.access("ada", &[text(2, "pw"), vendor(14122, 2, "lobby 1")]);
    assert_eq!(
        login.attributes[1..],
        [vendor(14823, 1, "guest"), number(28, 300), number(SESSION_TIMEOUT, 60)]
    );

    for (keys, cause) in [
        ("profile = \"microtik\"", "did you mean \"mikrotik\"?"),
        ("accept = { Idle-Timeout = \"long\" }", "Idle-Timeout takes a whole number"),
        ("accept = { Filter-Id = \"{speed}\" }", "has none of the placeholders"),
        ("filters = { slow = \"1M\" }", "filters needs"),
        ("profile = \"coovachilli\"\nfilters = { slow = \"1M\" }", "takes a whole number"),
    ] {
        with_client(Setup::new(FREE), keys).0.run(&["check"]).failed_with(cause);
    }
}
