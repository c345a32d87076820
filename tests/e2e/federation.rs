//! Three organisations, each with a server of its own.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

/// The paper's tariff for calls.
const CATALOG: &str = r#"
service = [
    { id = "voip", match = { rating_group = 1 }, tariff = "voip" },
    { id = "sms", match = { rating_group = 2 }, tariff = "sms" },
    { id = "print", match = { context = "none" }, tariff = "page" },
]
tariff = [
    { id = "voip", unit = "second", startup = "2", minbalance = "22", rate = { price = "2", per = 20 } },
    { id = "sms", unit = "event", rate = { price = "3" } },
    { id = "page", unit = "event", rate = { price = "0.5" } },
]

[[composite]]
id = "chat"
estimate = "30"
component = [
    { service = "voip" },
    { service = "sms", when = [{ active = "voip", tariff = "page" }] },
    { service = "print", sponsor = "shop" },
]
"#;
const REALMS: [&str; 3] = ["a.example", "b.example", "c.example"];
pub(crate) const HALF_PRICE: &str = "<sucl><service>all</service><discount><domain>b.example</domain><tos>all</tos><percent>50</percent></discount></sucl>";

const SOUND: u8 = 0;
const ROUGH: u8 = 1;
/// Requests arrive, and answers do not.
const DEAF: u8 = 2;

/// A link to `server` in the state that `weather` names. A rough one drops, delays and duplicates.
fn link(server: SocketAddr, weather: &Arc<AtomicU8>) -> SocketAddr {
    let (listener, weather) = (TcpListener::bind("127.0.0.1:0").unwrap(), weather.clone());
    let address = listener.local_addr().unwrap();
    let carry = |mut from: TcpStream, mut to: TcpStream, is_back: bool, weather: Arc<AtomicU8>| {
        let mut dice = fastrand::Rng::with_seed(unique());
        let mut next = || {
            let mut message = vec![0; 4];
            from.read_exact(&mut message)?;
            message.resize(usize::from(message[2]) * 256 + usize::from(message[3]), 0);
            from.read_exact(&mut message[4..])?;
            let copies = match (weather.load(Ordering::Relaxed), dice.u8(..20)) {
                _ if message[5..8] != [0, 1, 16] => 1,
                (DEAF, _) if is_back => 0,
                (ROUGH, 0) => 0,
                (ROUGH, 1..4) => 2,
                (ROUGH, 4) => {
                    std::thread::sleep(Duration::from_millis(dice.u64(..400)));
                    1
                }
                _ => 1,
            };
            to.write_all(&message.repeat(copies))
        };
        while next().is_ok() {}
        let _ = to.shutdown(Shutdown::Both);
    };
    std::thread::spawn(move || {
        for peer in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(server) else { continue };
            for (from, to, is_back) in [(&peer, &server, false), (&server, &peer, true)] {
                let (from, to, weather) =
                    (from.try_clone().unwrap(), to.try_clone().unwrap(), weather.clone());
                std::thread::spawn(move || carry(from, to, is_back, weather));
            }
        }
    });
    address
}

/// Users of the realms have numbers that begin with 410, 411 and 412.
pub(crate) fn federation(
    charging: &str,
    adapt: impl Fn(usize, Setup) -> Setup,
) -> ([Ocs; 3], Arc<AtomicU8>) {
    let (setups, weather) = ([(); 3].map(|()| Setup::new(CATALOG)), Arc::default());
    let addresses = setups.each_ref().map(|setup| (link(setup.diameter, &weather), setup.http));
    let mut places = 0..3;
    let servers = setups.map(|setup| {
        let own = places.next().unwrap();
        let mut partners = "[federation]\n".to_owned();
        for other in (0..3).filter(|other| *other != own) {
            let (realm, (diameter, http)) = (REALMS[other], addresses[other]);
            partners += &format!("[[federation.peer]]\nrealm = \"{realm}\"\ndiameter = \"{diameter}\"\nhttp = \"http://{http}\"\ntoken_file = \"{realm}\"\nusers = [\"e164:41{other}*\"]\n");
            setup.write(realm, format!("secret-{}", own + other));
        }
        let setup = setup.edit("ocs.a.example\"\nrealm = \"a.example", &format!("ocs.{0}\"\nrealm = \"{0}", REALMS[own])).edit("*.a.example", HOST);
        adapt(own, setup.set("diameter", "aliases = [\"a.example\"]").set("charging", charging).edit("[charging]", &(partners + "[charging]"))).start()
    });
    servers.iter().for_each(wait_for_links);
    (servers, weather)
}

fn partners(ocs: &Ocs) -> Vec<Value> {
    ocs.get("/v1/federation")["items"].as_array().unwrap().clone()
}

pub(crate) fn wait_for_links(ocs: &Ocs) {
    wait_until("the links are up", || {
        partners(ocs).iter().all(|partner| partner["link"] != "down")
    });
}

pub(crate) fn deliver(all: &[Ocs]) {
    wait_until("all records are delivered", || {
        all.iter().flat_map(partners).all(|partner| partner["backlog"] == 0)
    });
}

pub(crate) fn owed(ocs: &Ocs, realm: &str) -> String {
    ocs.get(&format!("/v1/federation/{realm}"))["balance"].as_str().unwrap().into()
}

pub(crate) fn enrol(home: &Ocs, id: &str, number: &str, balance: &str) {
    home.user_with(id, balance, json!({ "identities": [format!("e164:{number}")] }));
}

pub(crate) fn visiting(ocs: &Ocs, number: &str) -> User {
    User { server: ocs.diameter, number: number.into() }
}

fn sms(user: &User, action: u32) -> Message {
    user.event(action, [service(2, [asked(events(1))])])
}

pub(crate) fn post(ocs: &Ocs, realm: &str, what: &str) -> Reply {
    ocs.send("POST", &format!("/v1/federation/{realm}/{what}"), &Value::Null)
}

#[track_caller]
pub(crate) fn assert_pairs_sum_to_zero(all: &[Ocs; 3]) {
    for (first, second) in [(0, 1), (0, 2), (1, 2)] {
        let amounts = [owed(&all[first], REALMS[second]), owed(&all[second], REALMS[first])];
        assert!(
            amounts == ["0", "0"]
                || amounts[0] == format!("-{}", amounts[1])
                || amounts[1] == format!("-{}", amounts[0]),
            "{amounts:?}"
        );
        assert_eq!(
            post(&all[first], REALMS[second], "reconciliations").ok()["differences"],
            json!([])
        );
    }
    for ocs in all {
        let audit = ocs.get("/v1/audit");
        assert_eq!([&audit["ok"], &audit["reserved"]], [&json!(true), &json!("0")], "{audit:#}");
    }
}

#[test]
fn printing_messages_and_calls_cost_the_same_abroad_less_the_homes_discount() {
    let (all, _) = federation("", |_, setup| setup);
    let [a, b, c] = &all;
    enrol(a, "ada", "4100", "100");
    a.put_xml("/v1/accounts/ada/sucl", HALF_PRICE).ok();
    // Ten pages, a message and 130 s are 5 + 3 + 16.
    // The minbalance of 22 buys (22 - 2) / 2 steps of 20 s, or at half price (22 - 1) / 1.
    for (place, grant, balance) in [(a, 200, "76"), (b, 420, "64"), (c, 200, "40")] {
        place
            .send(
                "POST",
                "/v1/services/print/sessions",
                &json!({ "id": "job", "user": "e164:4100", "units": 12 }),
            )
            .ok();
        place
            .send("POST", "/v1/services/print/sessions/job/termination", &json!({ "used": 10 }))
            .ok();
        assert_eq!(sms(&visiting(place, "4100"), DEBIT).said(), Granted(1));
        let mut call = visiting(place, "4100").call();
        assert_eq!([call.initial(), call.update(100)], [Granted(grant), Granted(grant + 20)]);
        call.terminate(30);
        deliver(&all);
        a.assert_settled("ada", balance);
    }
    assert_eq!(
        [owed(b, "a.example"), owed(a, "b.example"), owed(c, "a.example"), owed(b, "c.example")],
        ["24", "-24", "24", "0"]
    );
    let [here, there] =
        [(b, "a.example/records?side=guests"), (a, "b.example/records?side=abroad")]
            .map(|(ocs, path)| ocs.get(&format!("/v1/federation/{path}"))["items"][2].clone());
    assert_eq!([&here["id"], &here["amount"]], [&there["id"], &json!("16")]);
    let record =
        a.records("ada").into_iter().find(|record| record["session"] == here["id"]).unwrap();
    assert_eq!(
        [&record["amount"], &record["lines"][0]["service"], &record["lines"][0]["provider"]],
        ["8", "voip", "b.example"]
    );

    let debit = find(&sms(&visiting(b, "4100"), DEBIT).avps, &[SERVICE, 2022]).unwrap();
    assert_eq!(visiting(b, "4101").event(REFUND, [service(2, [debit.clone()])]).result(), 5003);
    assert_eq!(visiting(b, "4100").event(REFUND, [service(2, [debit])]).result(), 2001);
    assert_eq!(sms(&visiting(b, "4100"), CHECK_BALANCE).value(&[CHECK_BALANCE_RESULT]), Some(0));
    assert_eq!(sms(&visiting(b, "4109"), DEBIT).result(), 5030);
    deliver(&all);
    a.assert_settled("ada", "40");
    assert_pairs_sum_to_zero(&all);
}

#[test]
fn the_components_of_a_guests_composite_roam() {
    let (all, _) = federation("", |_, setup| setup);
    let [a, b, _] = &all;
    enrol(a, "ada", "4100", "29");
    enrol(a, "bob", "4101", "10");
    b.user("shop", "10");
    let open = || {
        b.send("POST", "/v1/composites", &json!({ "id": "c", "account": "+4100", "composite": "chat", "components": ["voip", "sms", "print"] }))
    };
    open().is_problem(402, "estimate of 30");
    a.top_up("ada", "71");
    open().ok();
    let mut call = visiting(b, "4100").call();
    call.initial();
    for number in ["4100", "4101"] {
        assert_eq!(sms(&visiting(b, number), DEBIT).result(), 2001);
    }
    b.send("POST", "/v1/services/print/events", &json!({ "user": "+4100", "units": 2 })).ok();
    b.send(
        "POST",
        "/v1/services/print/sessions",
        &json!({ "id": "job", "user": "+4100", "units": 4 }),
    )
    .ok();
    b.send("POST", "/v1/services/print/sessions/job/termination", &json!({ "used": 4 })).ok();
    call.terminate(130);
    assert_eq!(b.send("DELETE", "/v1/composites/c", &Value::Null).ok()["cost"], "19.5");
    deliver(&all);
    // Ada's message costs 0.5 during her call, and Bob's the usual 3. The shop pays for 6 pages.
    a.assert_settled("ada", "83.5");
    a.assert_settled("bob", "7");
    b.assert_settled("shop", "7");
    assert_pairs_sum_to_zero(&all);
}

#[test]
fn the_homes_funds_limits_and_suspension_and_a_partners_credit_limit_hold() {
    let (all, _) = federation("", |own, setup| {
        if own == 2 { setup.edit("410*\"]", "410*\"]\ncredit_limit = \"5\"") } else { setup }
    });
    let [a, b, c] = &all;
    enrol(a, "ada", "4100", "22");
    a.put_xml("/v1/accounts/ada/sucl", HALF_PRICE).ok();
    let mut call = visiting(b, "4100").call();
    assert_eq!(call.initial(), Last(420));
    assert_eq!(sms(&visiting(b, "4100"), DEBIT).result(), 4012);
    a.top_up("ada", "78");
    call.peer.accept(RE_AUTH);
    assert_eq!(call.update(20), Granted(440));
    a.run(&["account", "suspend", "ada"]).succeeded();
    call.peer.accept(ABORT);
    call.terminate(20);
    assert_eq!(sms(&visiting(b, "4100"), DEBIT).result(), 4010);
    deliver(&all);
    a.assert_settled("ada", "97");

    enrol(a, "bob", "4101", "0");
    let limits = "<sucl><maxunit><event>4</event></maxunit><negative>yes<domain>b.example<amount>-10</amount></domain></negative></sucl>";
    a.put_xml("/v1/accounts/bob/sucl", limits).ok();
    let messages = |place, count| {
        visiting(place, "4101").event(DEBIT, [service(2, [asked(events(count))])]).result()
    };
    assert_eq!([messages(c, 1), messages(b, 1), messages(b, 2)], [4012, 2001, 4012]);
    enrol(a, "cy", "4102", "100");
    assert_eq!([(); 2].map(|()| sms(&visiting(c, "4102"), DEBIT).result()), [2001, 4012]);
    deliver(&all);
    a.assert_settled("bob", "-3");
    assert_pairs_sum_to_zero(&all);
}

#[test]
fn without_its_home_new_use_is_refused_and_usage_is_charged_once_however_late() {
    let (mut all, weather) = federation("duplicate_memory = \"1s\"", |_, setup| {
        setup.set("federation", "timeout = \"1s\"")
    });
    enrol(&all[0], "ada", "4100", "100");
    enrol(&all[1], "bob", "4110", "100");
    let mut call = visiting(&all[1], "4100").call();
    assert_eq!(call.initial(), Granted(200));
    weather.store(DEAF, Ordering::Relaxed);
    let mut waiting = visiting(&all[1], "4100").call();
    waiting.peer.send(&waiting.session.request(INITIAL, [service(1, [more()])])).unwrap();
    let local = waiting.peer.ask(
        &visiting(&all[1], "4110")
            .session()
            .request(EVENT, [number(ACTION, DEBIT), service(2, [])]),
    );
    assert_eq!(
        (local.result(), waiting.peer.next_answer().unwrap().result()),
        (2001, 5012),
        "the local request overtakes"
    );
    // The home still holds what is left of the grant.
    assert_eq!([call.update(180), call.update(20)], [Last(20), Code(5012)]);
    call.terminate(0);
    std::thread::sleep(Duration::from_millis(2500));
    all[0].crash();
    all[1].crash();
    weather.store(SOUND, Ordering::Relaxed);
    deliver(&all);
    all[0].assert_settled("ada", "78");
    assert_pairs_sum_to_zero(&all);
}

#[test]
fn random_traffic_through_crashes_and_a_bad_link_leaves_the_books_in_agreement() {
    let (mut all, weather) =
        federation("", |_, setup| setup.set("federation", "timeout = \"300ms\""));
    (0..3).for_each(|home| enrol(&all[home], "user", &format!("41{home}0"), "5000"));
    weather.store(ROUGH, Ordering::Relaxed);
    let (mut dice, mut calls, mut paid) = (fastrand::Rng::with_seed(6), Vec::new(), [0; 3]);
    for step in 0.. {
        let (home, place) = (dice.usize(..3), dice.usize(..3));
        let user = visiting(&all[place], &format!("41{home}0"));
        match if step < 240 { dice.u8(..10) } else { 9 } {
            _ if step % 40 == 20 && step < 240 => {
                all[step / 40 % 3].crash();
                all.iter().for_each(wait_for_links);
            }
            0..2 => paid[home] += 3 * u64::from(sms(&user, DEBIT).result() == 2001),
            2..5 => {
                let mut call = user.call();
                if let Granted(granted) | Last(granted) = call.initial() {
                    calls.push((call, home, place, granted, 0));
                }
            }
            _ if calls.is_empty() && step >= 240 => break,
            _ if calls.is_empty() => {}
            roll => {
                let (mut call, home, place, granted, before) =
                    calls.swap_remove(dice.usize(..calls.len()));
                let count = dice.u64(..=granted);
                call.peer = all[place].peer();
                if roll < 8 {
                    let granted = if let Granted(granted) | Last(granted) = call.update(count) {
                        granted
                    } else {
                        0
                    };
                    calls.push((call, home, place, granted, before + count));
                } else {
                    call.terminate(count);
                    paid[home] +=
                        if before + count > 0 { 2 + 2 * (before + count).div_ceil(20) } else { 0 };
                }
            }
        }
    }
    weather.store(SOUND, Ordering::Relaxed);
    deliver(&all);
    (0..3).for_each(|home| all[home].assert_settled("user", &(5000 - paid[home]).to_string()));
    assert!(all.iter().flat_map(partners).all(|partner| partner["balance"] != "0"));
    assert_pairs_sum_to_zero(&all);
}

#[test]
fn a_difference_is_found_by_its_record_and_holds_the_settlement_up() {
    let (all, _) = federation("", |own, setup| {
        if own == 0 {
            setup
                .edit("411*\"]", "411*\"]\nsession_cap = \"30\"")
                .set("federation", "reconcile_every = \"1s\"")
        } else {
            setup
        }
    });
    let [a, b, _] = &all;
    enrol(a, "ada", "4100", "100");
    sms(&visiting(b, "4100"), DEBIT);
    let mut call = visiting(b, "4100").call();
    assert_eq!([call.initial(), call.update(200)], [Granted(200), Last(80)]);
    // Far past its grant: 400 s cost 42.
    call.terminate(200);
    deliver(&all);
    let id = b.get("/v1/federation/a.example/records?side=guests")["items"][1]["id"].clone();
    let report = post(a, "b.example", "reconciliations").ok();
    assert_eq!(
        (&report["ok"], &report["differences"]),
        (
            &json!(false),
            &json!([{ "id": id, "side": "abroad", "sequence": 2, "ours": "30", "theirs": "42" }])
        )
    );
    assert_eq!(a.metric("tariffa_partner_differences{realm=\"b.example\"}"), "1");
    b.run(&["federation", "reconcile", "a.example"]).failed_with("1 records differ");
    post(b, "a.example", "settlements").is_problem(409, "records differ");

    a.run(&["federation", "reconcile", "b.example", "--accept"]).succeeded();
    assert_eq!(
        b.run(&["federation", "settle", "a.example"]).succeeded(),
        "Statement 1: a.example pays us 45 VU (45 VU).\n"
    );
    assert_eq!(owed(a, "b.example"), "0");
    a.assert_settled("ada", "67");
    assert_pairs_sum_to_zero(&all);
}

#[test]
fn settling_from_both_sides_under_load_pays_everything_once() {
    let (all, _) = federation("", |_, setup| setup);
    let [a, b, _] = &all;
    enrol(a, "ada", "4100", "1000");
    enrol(b, "bob", "4110", "1000");
    let mut statements = std::collections::BTreeMap::new();
    let mut settle = || {
        let (first, second) = std::thread::scope(|scope| {
            let first = scope.spawn(|| post(a, "b.example", "settlements").ok());
            (post(b, "a.example", "settlements").ok(), first.join().unwrap())
        });
        for (statement, sign) in [(first, 1), (second, -1)] {
            let amount = sign * statement["amount"].as_str().unwrap().parse::<i64>().unwrap();
            assert_eq!(*statements.entry(statement["number"].as_u64()).or_insert(amount), amount);
        }
    };
    std::thread::scope(|scope| {
        let load = [(b, "4100", 150), (a, "4110", 100)].map(|(place, number, count)| {
            scope.spawn(move || {
                (0..count)
                    .for_each(|_| assert_eq!(sms(&visiting(place, number), DEBIT).result(), 2001))
            })
        });
        while !load.iter().all(|load| load.is_finished()) {
            settle();
        }
    });
    deliver(&all);
    settle();
    assert_eq!((statements.values().sum::<i64>(), owed(a, "b.example")), (150, "0".into()));
    assert_pairs_sum_to_zero(&all);

    let keyed = || b.send_keyed("POST", "/v1/federation/a.example/settlements", "march", "").ok();
    let first = keyed();
    sms(&visiting(b, "4100"), DEBIT);
    deliver(&all);
    assert_eq!((keyed(), owed(b, "a.example")), (first, "3".into()));
}

#[test]
fn a_settlement_that_is_cut_short_is_finished_after_a_restart() {
    // This stands before b's HTTP port, and lets no statement through until it is told to.
    let (gate, is_open) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicU8::new(0)));
    let (mut all, _) = federation("", |_, setup| setup);
    let (config, behind, flag) = (
        std::fs::read_to_string(all[0].path("tariffa.toml")).unwrap(),
        all[1].http,
        is_open.clone(),
    );
    all[0].write(
        "tariffa.toml",
        config.replace(&behind.to_string(), &gate.local_addr().unwrap().to_string()),
    );
    std::thread::spawn(move || {
        for mut client in gate.incoming().flatten() {
            let mut first = [0];
            if client.peek(&mut first).is_ok()
                && (first == *b"G" || flag.load(Ordering::Relaxed) == 1)
            {
                let mut server = TcpStream::connect(behind).unwrap();
                let (mut from, mut to) = (server.try_clone().unwrap(), client.try_clone().unwrap());
                std::thread::spawn(move || std::io::copy(&mut from, &mut to));
                std::thread::spawn(move || std::io::copy(&mut client, &mut server));
            }
        }
    });
    all[0].crash();
    all.iter().for_each(wait_for_links);
    enrol(&all[0], "ada", "4100", "10");
    wait_until("a message is sent", || sms(&visiting(&all[1], "4100"), DEBIT).result() == 2001);
    deliver(&all);
    post(&all[0], "b.example", "settlements").is_problem(502, "partner");
    assert_eq!([owed(&all[0], "b.example"), owed(&all[1], "a.example")], ["0", "3"]);
    all[0].crash();
    is_open.store(1, Ordering::Relaxed);
    wait_until("the partner has booked it", || owed(&all[1], "a.example") == "0");
    assert_pairs_sum_to_zero(&all);
}

#[test]
fn a_partner_is_refused_as_another_and_for_anothers_users() {
    let (mut all, _) = federation("", |own, setup| {
        if own == 1 { setup.edit("e164:410*\"]", "e164:410*\", \"e164:412*\"]") } else { setup }
    });
    enrol(&all[0], "ada", "4100", "100");
    enrol(&all[2], "cy", "4120", "100");
    assert_eq!(sms(&visiting(&all[1], "4120"), DEBIT).result(), 5030, "a does not pass it on to c");

    let mut peer = Peer::open(all[0].diameter).unwrap();
    assert_eq!(peer.ask(&capabilities("ocs.c.example")).result(), 2001);
    assert_eq!(
        peer.ask(
            &visiting(&all[0], "4100")
                .session()
                .request(EVENT, [number(ACTION, DEBIT), service(2, [])])
        )
        .result(),
        5003
    );
    for (path, status) in [
        ("federation/c.example", 200),
        ("federation/b.example", 401),
        ("federation", 401),
        ("accounts/ada", 401),
    ] {
        assert_eq!(
            http(
                all[0].http,
                "GET",
                &format!("/v1/{path}"),
                &[("Authorization", "Bearer secret-2")],
                ""
            )
            .status,
            status,
            "{path}"
        );
    }

    // c takes b's name, but has only its own secret.
    let config = std::fs::read_to_string(all[2].path("tariffa.toml")).unwrap();
    all[2].write(
        "tariffa.toml",
        config
            .replace("realm = \"b.example\"", "realm = \"d.example\"")
            .replace("c.example", "b.example"),
    );
    all[2].crash();
    wait_until("it has connected", || partners(&all[2])[0]["link"] == "up");
    assert_eq!(sms(&visiting(&all[2], "4100"), DEBIT).result(), 5012);
    assert_eq!(all[0].metric("tariffa_requests_total{result=\"5003\",type=\"update\"}"), "1");
    all[0].assert_settled("ada", "100");
    all[0]
        .send("POST", "/v1/accounts/realm:b.example/topups", &json!({ "amount": "1" }))
        .is_problem(422, "kept for a partner");
}

#[test]
fn both_channels_run_over_tls() {
    let setups = [(); 2].map(|()| Setup::new(CATALOG));
    let ports = [(); 2].map(|()| (free_address(), free_address()));
    // The name in an https URL must resolve, so the certificates have the address too.
    let certificates = Setup::new(CATALOG);
    let mut places = 0..2;
    let [a, b] = setups.map(|setup| {
        let own = places.next().unwrap();
        let (realm, other, folder) = (REALMS[own], REALMS[1 - own], certificates.path(""));
        certificates.certify(realm, &format!("ocs.{realm},IP:127.0.0.1"), "ca");
        let lines = format!(
            "[diameter.tls]\nlisten = [\"{}\"]\ncertificate_file = \"{folder}/{realm}.crt\"\nkey_file = \"{folder}/{realm}.key\"\nca_file = \"{folder}/ca.crt\"\n\
             [federation]\nlisten = \"{}\"\n[[federation.peer]]\nrealm = \"{other}\"\ntls_host = \"ocs.{other}\"\ndiameter = \"{}\"\n\
             http = \"https://{}\"\ntoken_file = \"secret\"\nusers = \"e164:41{}*\"\n[charging]",
            ports[own].0, ports[own].1, ports[1 - own].0, ports[1 - own].1, 1 - own, folder = folder.display()
        );
        let setup = setup.edit("ocs.a.example\"\nrealm = \"a.example", &format!("ocs.{realm}\"\nrealm = \"{realm}")).edit("*.a.example", HOST);
        setup.set("diameter", "aliases = [\"a.example\"]").edit("[charging]", &lines).file("secret", "ours").start()
    });
    wait_for_links(&b);
    enrol(&a, "ada", "4100", "10");
    assert_eq!(sms(&visiting(&b, "4100"), DEBIT).result(), 2001);
    deliver(std::slice::from_ref(&b));
    assert_eq!(post(&b, "a.example", "settlements").ok()["amount"], "3");
    assert_eq!(Peer::open(a.diameter).unwrap().ask(&capabilities("ocs.b.example")).result(), 3010);
}

#[test]
fn an_offline_partners_users_have_a_limit_and_its_records_are_imported_once() {
    let partner = "[[federation.peer]]\nrealm = \"x.example\"\nusers = \"e164:419*\"\ncredit_limit = \"7\"\n[charging]";
    let ocs = Setup::new(CATALOG).edit("[charging]", partner).start();
    enrol(&ocs, "ada", "4100", "10");
    assert_eq!([(); 3].map(|()| sms(&visiting(&ocs, "4190"), DEBIT).result()), [2001, 2001, 4012]);
    assert_eq!(
        ocs.run(&["federation", "export", "x.example"])
            .succeeded()
            .matches(",e164:4190,sms,3\n")
            .count(),
        2
    );

    let import = |rows: &str| {
        ocs.write("theirs.csv", format!("id,user,service,amount\n{rows}"));
        ocs.run(&["federation", "import", "x.example", "theirs.csv"])
    };
    import("r1,+4100,print,2.5\nr2,+4101,print,1\n").failed_with("\"r2\" is for no user of ours");
    assert_eq!(import("r1,+4100,print,2.5\n").succeeded(), "New records: 1.\n");
    assert_eq!(import("r1,+4100,print,2.5\nr2,+4100,print,-1\n").succeeded(), "New records: 1.\n");
    import("r1,+4100,print,3\n").failed_with("another amount");
    import("r3,+4100,print,1\n\nr4,+4100,print,n/a\n").failed_with("line 4");
    ocs.write("theirs.csv", "Amount;Service;User;Id\r\n2,5;print;+4100;r1\r\n");
    assert_eq!(
        ocs.run(&["federation", "import", "x.example", "theirs.csv"]).succeeded(),
        "New records: 0.\n"
    );
    ocs.assert_settled("ada", "8.5");
    assert_eq!(post(&ocs, "x.example", "settlements").ok()["amount"], "4.5");
    assert_eq!(owed(&ocs, "x.example"), "0");
    ocs.assert_audit();
}

#[test]
fn the_books_are_settled_on_schedule() {
    let schedule = "reconcile_every = \"1s\"\nsettle_every = \"1s\"";
    let (all, _) = federation("", |_, setup| setup.set("federation", schedule));
    let [a, b, _] = &all;
    enrol(a, "ada", "4100", "10");
    assert_eq!(sms(&visiting(b, "4100"), DEBIT).result(), 2001);
    let settled = || b.get("/v1/federation/a.example")["settled"].clone();
    wait_until("a statement has come", || !settled().is_null());
    assert_eq!([&settled()["amount"], &json!(owed(b, "a.example"))], ["3", "0"]);
    assert_pairs_sum_to_zero(&all);
}
