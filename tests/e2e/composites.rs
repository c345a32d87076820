//! Composite services, over real connections.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

const CATALOG: &str = r#"
service = [
    { id = "film", match = { rating_group = 1 }, tariff = "three" },
    { id = "adverts", match = { rating_group = 2 }, tariff = "two" },
    { id = "voice", match = { rating_group = 3 }, tariff = "one" },
    { id = "video", match = { rating_group = 4 }, tariff = "three", final_usage = "cumulative" },
    { id = "bearer", match = { rating_group = 5 }, tariff = "data" },
]
tariff = [
    { id = "one", unit = "second", quota = 10, rate = { price = "1" } },
    { id = "two", unit = "second", quota = 10, rate = { price = "2" } },
    { id = "three", unit = "second", quota = 10, rate = { price = "3" } },
    { id = "data", unit = "octet", quota = 10000, startup = "5", rate = { price = "1", per = 1000 } },
    { id = "free", unit = "octet", quota = 10000, rate = { price = "0" } },
]

[[composite]]
id = "tv"
estimate = "50"
component = [
    { service = "film", provider = "studio.example", when = [{ active = "adverts", tariff = "one" }] },
    { service = "adverts", sponsor = "ads" },
]

[[composite]]
id = "call"
component = [{ service = "voice" }, { service = "bearer", when = [{ active = "voice", tariff = "free" }] }]

[[composite]]
id = "video-call"
estimate = "30"
degrade = [{ service = "video", below = "20" }]
component = [{ service = "voice", required = true }, { service = "video" }]
"#;

const FILM: u32 = 1;
const ADVERTS: u32 = 2;
const VOICE: u32 = 3;
const VIDEO: u32 = 4;
const BEARER: u32 = 5;

/// A session for one rating group.
struct Part(Call, u32);

impl Part {
    #[track_caller]
    fn start(user: &User, group: u32, said: Said) -> Self {
        let mut part = Self(user.call(), group);
        assert_eq!(part.0.send(INITIAL, [service(group, [more()])]).said(), said);
        part
    }

    fn usage(&self, count: u64) -> Avp {
        used(if self.1 == BEARER { octets(count) } else { seconds(count) })
    }

    fn report(&mut self, count: u64) -> Said {
        self.0.send(UPDATE, [service(self.1, [more(), self.usage(count)])]).said()
    }

    /// Waits for the server to ask, and reports.
    #[track_caller]
    fn reauthorised(&mut self, count: u64) -> Said {
        self.0.peer.accept(RE_AUTH);
        self.report(count)
    }

    #[track_caller]
    fn end(mut self, count: u64) {
        assert_eq!(self.0.send(TERMINATION, [service(self.1, [self.usage(count)])]).result(), 2001);
    }
}

fn start(setup: Setup, balance: &str) -> (Ocs, User) {
    let ocs = setup.start();
    ocs.user("ads", "25");
    let ada = ocs.user("ada", balance);
    (ocs, ada)
}

fn open(ocs: &Ocs, id: &str, composite: &str, components: &[&str]) -> Reply {
    ocs.send(
        "POST",
        "/v1/composites",
        &json!({ "id": id, "account": "ada", "composite": composite, "components": components }),
    )
}

/// A request about the composite `c`.
fn order(ocs: &Ocs, method: &str, rest: &str) -> Reply {
    ocs.send(method, &format!("/v1/composites/c{rest}"), &Value::Null)
}

fn lines(record: &Value) -> Vec<String> {
    let line = |line: &Value| {
        format!("{} {} {}", line["service"], line["used"], line["amount"]).replace('"', "")
    };
    record["lines"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn a_film_has_three_periods_at_two_prices_when_adverts_go_off_and_on() {
    let (mut ocs, ada) = start(Setup::new(CATALOG), "100");
    open(&ocs, "c", "tv", &["film", "adverts"]).ok();
    let mut film = Part::start(&ada, FILM, Granted(10));
    assert_eq!(film.report(10), Granted(10));
    order(&ocs, "DELETE", "/components/adverts").ok();
    assert_eq!(film.reauthorised(4), Granted(10));
    // 14 are paid, 30 reserved for the film, and 6 are left of the estimate.
    let running = order(&ocs, "GET", "").ok();
    assert_eq!(
        [&running["cost"], &running["held"], &json!(ocs.reserved("ada"))],
        ["14", "6", "36"]
    );
    assert!(ocs.run(&["composite", "show", "c"]).succeeded().contains("14"));

    ocs.crash();
    film.0.peer = ocs.peer();
    order(&ocs, "PUT", "/components/adverts").ok();
    // This client does not answer, and is priced anew all the same.
    film.0.peer.expect(RE_AUTH);
    assert_eq!(film.report(7), Granted(10));
    assert_eq!(order(&ocs, "DELETE", "").ok()["state"], "ending");
    film.end(9);

    let record = ocs.record("ada");
    assert_eq!(lines(&record), ["film 14 14", "film 7 21", "film 9 9"]);
    assert_eq!([&record["amount"], &record["composite"], &record["session"]], ["44", "tv", "c"]);
    assert_eq!(order(&ocs, "GET", "").ok()["record"], record["id"]);
    ocs.assert_settled("ada", "56");
}

#[test]
fn a_bearer_is_free_while_a_call_lasts_and_charged_before_and_after() {
    let (ocs, ada) = start(Setup::new(CATALOG), "100");
    let mut bearer = Part::start(&ada, BEARER, Granted(10_000));
    open(&ocs, "c", "call", &["voice", "bearer"]).ok();
    assert_eq!(bearer.reauthorised(3000), Granted(10_000));
    let voice = Part::start(&ada, VOICE, Granted(10));
    assert_eq!(bearer.report(10_000), Granted(10_000));
    voice.end(8);
    assert_eq!(bearer.reauthorised(6000), Granted(10_000));
    order(&ocs, "DELETE", "").ok();
    assert_eq!(bearer.reauthorised(2000), Granted(10_000));
    bearer.end(4000);

    let records = ocs.records("ada");
    assert_eq!(lines(&records[0]), ["voice 8 8", "bearer 16000 0", "bearer 2000 2"]);
    // The start-up fee of 5 is owed once.
    assert_eq!(lines(&records[1]), ["bearer 3000 8", "bearer 4000 4"]);
    ocs.assert_settled("ada", "78");
}

#[test]
fn a_video_call_falls_back_to_voice_and_its_broker_is_told() {
    let (ocs, ada) = start(Setup::new(CATALOG), "75");
    let (token, receiver) = (ocs.run(&["composite", "token"]).succeeded(), free_address());
    let as_broker = |method, path, body: Value| {
        http(
            ocs.http,
            method,
            path,
            &[("Authorization", &format!("Bearer {}", token.trim()))],
            &body.to_string(),
        )
    };
    let hook =
        as_broker("PUT", "/v1/broker/webhook", json!({ "url": format!("http://{receiver}/") }))
            .ok();
    let mut python = Command::new("python3");
    python.arg(project("tests/peers/webhook_receiver.py")).args([
        &receiver.port().to_string(),
        hook["secret"].as_str().unwrap(),
        "0",
    ]);
    let broker = Process::start(&mut python, ocs.path("broker.log"));
    as_broker("POST", "/v1/composites", json!({ "id": "c", "account": "ada", "composite": "video-call", "components": ["voice", "video"] })).ok();
    for (method, path) in [
        ("GET", "/v1/accounts/ada"),
        ("POST", "/v1/broker/token"),
        ("POST", "/v1/services/%01broker/events"),
    ] {
        assert_eq!(as_broker(method, path, json!({})).status, 401, "{path}");
    }

    let (mut voice, mut video) =
        (Part::start(&ada, VOICE, Granted(10)), Part::start(&ada, VIDEO, Granted(10)));
    // Of 45, the voice has 10 and 20 must be left, so the video gets 15.
    assert_eq!(video.report(10), Last(5));
    video.end(15);
    assert_eq!(
        order(&ocs, "GET", "").ok()["components"][1],
        json!({ "service": "video", "state": "degraded", "cost": "45", "operator": null, "charging_key": null })
    );
    ocs.top_up("ada", "1");
    Part::start(&ada, VIDEO, Code(4012));
    assert_eq!(
        [voice.report(10), voice.report(10), voice.report(10)],
        [Granted(10), Granted(10), Last(1)]
    );
    voice.end(1);

    assert_eq!(lines(&ocs.record("ada")), ["video 15 45", "voice 31 31"]);
    ocs.assert_settled("ada", "0");
    wait_until("the broker has heard of the end", || broker.log().contains("composite.ended"));
    let told: Vec<Value> =
        broker.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let of = |kind: &str| &told.iter().find(|own| own["type"] == kind).unwrap()["data"];
    assert_eq!(
        [
            &of("composite.low_balance")["composite"],
            &of("composite.degraded")["component"],
            &of("composite.ended")["cost"]
        ],
        ["c", "video", "76"]
    );
}

#[test]
fn video_gives_way_when_the_voice_is_short_even_within_one_session() {
    let (ocs, ada) = start(Setup::new(CATALOG), "60");
    open(&ocs, "c", "video-call", &["voice", "video"]).ok();
    let mut call = ada.call();
    assert_eq!(
        call.send(INITIAL, [service(VOICE, [more()]), service(VIDEO, [more()])]).services(),
        [Granted(10), Last(10)]
    );
    // Of 50, the video has 30.
    assert_eq!(
        call.send(UPDATE, [service(VOICE, [asked(seconds(25)), used(seconds(10))])]).services(),
        [Last(20)]
    );
    call.peer.accept(RE_AUTH);
    let answer = call.send(
        UPDATE,
        [service(VIDEO, [more(), used(seconds(4))]), service(VOICE, [more(), used(seconds(1))])],
    );
    assert_eq!((answer.result(), answer.services()), (2001, vec![Code(4012), Granted(10)]));
    call.send(TERMINATION, [service(VOICE, [used(seconds(10))])]);
    assert_eq!(lines(&ocs.record("ada")), ["voice 21 21", "video 4 12"]);
    ocs.assert_settled("ada", "27");
}

#[test]
fn the_estimate_is_verified_and_kept_from_other_sessions() {
    let (ocs, ada) = start(Setup::new(CATALOG), "49");
    open(&ocs, "c", "tv", &["film"]).is_problem(402, "estimate of 50");
    ocs.top_up("ada", "5");
    open(&ocs, "c", "tv", &["film", "voice"]).is_problem(422, "no component \"voice\"");
    open(&ocs, "c", "radio", &[]).is_problem(422, "no composite");
    ocs.assert_settled("ada", "54");
    order(&ocs, "GET", "").is_problem(404, "no composite");

    open(&ocs, "c", "tv", &["film"]).ok();
    open(&ocs, "c", "tv", &[]).ok();
    open(&ocs, "c", "call", &[]).is_problem(409, "another composite");
    Part::start(&ada, VOICE, Last(4)).end(4);
    assert_eq!(ada.event(DEBIT, [service(VOICE, [asked(seconds(1))])]).result(), 4012);
    assert_eq!(ada.event(DEBIT, [service(FILM, [asked(seconds(2))])]).said(), Granted(2));
    Part::start(&ada, FILM, Granted(10)).end(10);
    ocs.run(&["composite", "end", "c"]).succeeded();
    order(&ocs, "PUT", "/components/film").is_problem(409, "has ended");
    assert_eq!(lines(&ocs.records("ada")[1]), ["film 2 6", "film 10 30"]);
    ocs.assert_settled("ada", "14");
}

#[test]
fn a_sponsor_pays_for_its_component_and_is_never_overdrawn() {
    let (ocs, ada) = start(Setup::new(CATALOG), "100");
    open(&ocs, "c", "tv", &["film", "adverts"]).ok();
    let (mut film, mut adverts) =
        (Part::start(&ada, FILM, Granted(10)), Part::start(&ada, ADVERTS, Granted(10)));
    // The sponsor pays for its line, and Ada for another in the same session.
    assert_eq!(adverts.0.send(UPDATE, [service(VOICE, [more()])]).services(), [Granted(10)]);
    adverts.0.send(UPDATE, [service(VOICE, [used(seconds(0))])]);
    assert_eq!(adverts.report(10), Last(2));
    adverts.end(6);
    assert_eq!(film.reauthorised(10), Granted(10));
    film.end(2);
    order(&ocs, "DELETE", "").ok();

    let record = ocs.record("ads");
    assert_eq!(lines(&record), ["adverts 16 25", "film 10 10", "film 2 6"]);
    assert_eq!(
        [&record["lines"][0]["payer"], &record["payer"], &record["amount"]],
        ["ads", "ada", "41"]
    );
    assert!(ocs.run(&["records", "--format", "csv"]).succeeded().contains(",c,ada,ads,"));
    ocs.assert_settled("ads", "0");
    ocs.assert_settled("ada", "84");
    let totals = json!([{ "provider": "a.example", "amount": "25" }, { "provider": "studio.example", "amount": "16" }]);
    assert_eq!(
        ocs.run(&["records", "--by-provider", "--from", "2020-01-01", "--json"]).json()["items"],
        totals
    );
    assert_eq!(ocs.get("/v1/revenue?to=2020-01-01T00:00:00Z")["items"], json!([]));
}

#[test]
fn a_broker_on_diameter_runs_a_composite_and_a_required_component_stops_the_rest() {
    let (ocs, ada) = start(Setup::new(CATALOG).set("diameter", "strict = true"), "29");
    let composite = |members: &[(u32, &str)]| {
        group(7001, members.iter().map(|(code, text)| bytes(*code, text).of_vendor(32473)))
            .of_vendor(32473)
    };
    let opening = composite(&[(7002, "video-call"), (7003, "voice")]);
    assert_eq!(ada.call().send(INITIAL, [opening.clone()]).result(), 4012);
    ocs.assert_settled("ada", "29");
    ocs.top_up("ada", "171");

    let mut broker = ada.call();
    assert_eq!(broker.send(INITIAL, [opening]).result(), 2001);
    let adding = broker.session.request(UPDATE, [composite(&[(7003, "video")])]);
    let added = broker.peer.ask(&adding);
    let active = |answer: &Message| {
        find(&answer.avps, &[7001])
            .unwrap()
            .members()
            .into_iter()
            .map(|avp| String::from_utf8(avp.data).unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(active(&added), ["voice", "video"]);
    broker.send(UPDATE, [composite(&[(7004, "video")])]);
    assert_eq!(broker.peer.ask(&adding), added);
    assert_eq!(
        active(&broker.send(UPDATE, [composite(&[])])),
        ["voice"],
        "the repeat changed nothing"
    );
    broker.send(UPDATE, [composite(&[(7003, "video")])]);

    let (voice, mut video) =
        (Part::start(&ada, VOICE, Granted(10)), Part::start(&ada, VIDEO, Granted(10)));
    voice.end(6);
    video.0.peer.accept(ABORT);
    broker.peer.accept(ABORT);
    video.end(7);
    assert_eq!(broker.send(TERMINATION, [composite(&[])]).cost(), (27, 0, 999));
    assert_eq!(ocs.record("ada")["ending"], "stopped");
    ocs.assert_settled("ada", "173");
}

#[test]
fn a_request_picks_among_composites_by_its_charging_identifier() {
    let (ocs, ada) = start(Setup::new(CATALOG), "200");
    open(&ocs, "c", "tv", &["film"]).ok();
    open(&ocs, "d", "tv", &["film", "adverts"]).ok();
    ada.call().with(information(876, [bytes(841, "d").of_3gpp()])).talk(5);
    ada.call().talk(5);
    assert_eq!(
        ["c", "d"].map(|id| ocs.get(&format!("/v1/composites/{id}"))["cost"].clone()),
        ["15", "5"]
    );
    assert_eq!(ocs.metric("tariffa_composites_open"), "2");
    ocs.assert_audit();
}

#[test]
fn a_composite_whose_broker_falls_silent_times_out() {
    let catalog = CATALOG.replace("id = \"tv\"", "id = \"tv\"\ntimeout = \"3s\"");
    let (ocs, ada) = start(
        Setup::new(&catalog).set("charging", "validity = \"1s\"\nsession_timeout = \"10m\""),
        "100",
    );
    open(&ocs, "c", "tv", &["film", "adverts"]).ok();
    let mut film = Part::start(&ada, FILM, Granted(10));
    assert_eq!(film.reauthorised(5), Granted(10));
    assert_eq!([&ocs.record("ada")["ending"], &ocs.record("ada")["amount"]], ["timed_out", "5"]);
    film.end(5);
    ocs.assert_settled("ada", "80");
}

#[test]
fn check_finds_rules_that_name_the_unknown_or_can_never_apply() {
    const RULE: &str = r#"{ active = "adverts", tariff = "one" }"#;
    let never = "line 21: the rule can never apply";
    for (old, new, cause) in [
        (RULE, r#"{ active = "advert", tariff = "one" }"#, "no other component \"advert\""),
        (RULE, r#"{ inactive = "film", tariff = "one" }"#, "no other component \"film\""),
        (RULE, r#"{ all_active = ["adverts"], inactive = "adverts", tariff = "one" }"#, never),
        (
            RULE,
            r#"{ active = "adverts", tariff = "one" }, { inactive = "adverts", tariff = "two" }, { tariff = "one" }"#,
            never,
        ),
        (RULE, r#"{ active = "adverts", tariff = "free" }"#, "another unit"),
        (RULE, r#"{ active = "adverts", tariff = "uno" }"#, "no tariff \"uno\""),
        ("service = \"adverts\"", "service = \"film\"", "defined twice"),
        ("service = \"video\", below", "service = \"voice\", below", "cannot give way"),
    ] {
        Setup::new(&CATALOG.replace(old, new)).run(&["check"]).failed_with(cause);
    }
}

/// The engine's property test has many more cases; these go over the wire, and through kill -9.
#[test]
fn any_order_of_changes_reports_repeats_and_crashes_adds_up() {
    let (mut ocs, ada) = start(Setup::new(CATALOG), "3000");
    let (mut dice, mut reported) = (fastrand::Rng::with_seed(7), 0);
    for round in 0..12 {
        let (path, mut sessions, mut history) =
            (format!("/v1/composites/r{round}"), Vec::new(), Vec::new());
        open(&ocs, &format!("r{round}"), "tv", &[]).ok();
        for step in 0.. {
            let component = format!("{path}/components/{}", ["film", "adverts"][dice.usize(..2)]);
            let mut sent = None;
            match if step < 30 { dice.u8(..30) } else { 29 } {
                0..5 => {
                    assert!([200, 409].contains(&ocs.send("PUT", &component, &Value::Null).status))
                }
                5..8 => drop(ocs.send("DELETE", &component, &Value::Null).ok()),
                8 => drop(ocs.send("DELETE", &path, &Value::Null).ok()),
                9 => ocs.crash(),
                10..14 => {
                    let (mut session, group) = (ada.session(), dice.u32(FILM..=ADVERTS));
                    sent = Some((
                        session.request(INITIAL, [service(group, [more()])]),
                        Some((session, group)),
                    ));
                }
                14..17 => dice
                    .choice(&history)
                    .into_iter()
                    .for_each(|(request, first)| assert_eq!(&ocs.peer().ask(request), first)),
                _ if sessions.is_empty() && step >= 30 => break,
                _ if sessions.is_empty() => {}
                roll => {
                    let (mut session, group, granted): (Session, _, _) =
                        sessions.swap_remove(dice.usize(..sessions.len()));
                    let (count, goes_on) = (dice.u64(..=granted), roll < 28);
                    reported += count;
                    let request = session.request(
                        if goes_on { UPDATE } else { TERMINATION },
                        [service(group, [more(), used(seconds(count))])],
                    );
                    sent = Some((request, goes_on.then_some((session, group))));
                }
            }
            let Some((request, session)) = sent else { continue };
            let answer = ocs.peer().ask(&request);
            let granted = answer.value(&[SERVICE, GRANTED, TIME]).unwrap_or(0);
            sessions.extend(session.map(|(session, group)| (session, group, granted)));
            history.push((request, answer));
        }
        assert_eq!(ocs.send("DELETE", &path, &Value::Null).ok()["state"], "ended");
    }
    let records = ocs.records("ada");
    let all = || {
        records.iter().flat_map(|record| {
            record["lines"].as_array().unwrap().iter().map(move |line| (record, line))
        })
    };
    for (payer, opening) in [("ada", 3000), ("ads", 25)] {
        let own = all().filter(|(record, line)| {
            line["payer"].as_str().or(record["payer"].as_str()) == Some(payer)
        });
        let paid: u64 =
            own.map(|(_, line)| line["amount"].as_str().unwrap().parse::<u64>().unwrap()).sum();
        assert!(paid > 0);
        ocs.assert_settled(payer, &(opening - paid).to_string());
    }
    assert_eq!(all().map(|(_, line)| line["used"].as_u64().unwrap()).sum::<u64>(), reported);
    assert_eq!(records.iter().filter(|record| record["composite"] == "tv").count(), 12);
}
