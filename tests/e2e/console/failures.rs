//! The console while the server is frozen, restarted or refusing.

use serde_json::json;

use super::in_francs;
use crate::harness::*;

/// Each page with something that it shows once it is read.
fn pages(ocs: &Ocs) -> Vec<(String, &'static str)> {
    ocs.user("ada", "100").call().with(called("tel:+41440000000")).talk(12);
    let charge = format!("charges/{}", ocs.record("ada")["id"].as_str().unwrap());
    let others = [
        ("overview", "Revenue 0.12 CHF"),
        ("accounts", "ada … active 0.88 CHF"),
        ("accounts/ada", "Balance 0.88 CHF"),
        ("charges", "voice 41440000000 ada"),
        ("tariffs", "Service or tariff"),
        ("partners", "There are no partners"),
        ("access", "Top-up of 1.00 CHF for ada"),
    ];
    others
        .into_iter()
        .map(|(page, text)| (page.into(), text))
        .chain([(charge, "12 s at 0.01 CHF per 1 s")])
        .collect()
}

#[test]
fn every_page_says_when_the_server_is_frozen_or_away_and_recovers_by_itself() {
    let mut ocs = in_francs(MIXED).start();
    let (pages, console) = (pages(&ocs), ocs.console("overview"));
    for (page, text) in &pages {
        console.go(page).sees(text).look(&page.replace('/', "-")[..page.len().min(12)]);
        ocs.process.signal("STOP");
        console.sees("The server does not answer. The figures on this page are not current.");
        if page.starts_with("accounts") {
            console.sees("Not current: read at").look("frozen");
        }
        ocs.process.signal("CONT");
        console.misses("not current").misses("Not current").sees(text);
    }

    // A page that is opened, or signed in to, while the server is away.
    ocs.stop();
    for (page, _) in &pages {
        console.go(page).sees("The server does not answer.").misses("0.88").sees("Sign out");
    }
    ocs.restart();
    console.sees(pages.last().unwrap().1).misses("does not answer");
    for (page, text) in &pages {
        console.go(page).sees(text);
    }
    console.lose("/v1/whoami", "request").reload().sees("You are still signed in").sees("Sign out");
}

#[test]
fn a_database_that_is_down_shows_beside_the_refusals_that_it_causes() {
    let mut postgres = Postgres::start(&[]);
    let ocs = in_francs(MIXED).in_cluster(&[postgres.url()], 1).start();
    let (pages, bob) = (pages(&ocs), ocs.user("bob", "100"));
    let desk = ocs.console_of(&ocs.token(json!({ "name": "sue", "role": "support" })), "overview");
    let console = ocs.console("overview");
    console.sees("Shard State … up").sees("Nothing was refused from");
    postgres.kill();
    assert!(matches!(bob.call().initial(), Code(3004 | 5012)));
    console
        .sees("Shard State … down")
        .sees("1 shard of the database cannot be reached")
        .sees("Refused 1");
    console.misses("Nothing was refused").sees("Not current: read at").look("database-down");
    // Her token cannot be checked, which is no reason to sign her out.
    desk.sees("not current").sees("Refused 1").sees("Sign out");
    for (page, _) in &pages {
        console
            .go(page)
            .sees("of the database cannot be reached")
            .misses("Loading…")
            .misses("0.88");
    }
    postgres.restart();
    console.sees(pages.last().unwrap().1).misses("cannot be reached");
    desk.misses("not current").sees("Shard State … up");
}

#[test]
fn all_refusals_are_counted_and_no_rate_is_negative_after_a_restart() {
    let mut ocs = Ocs::start(MIXED);
    let (broke, console) = (ocs.user("broke", "0"), ocs.console("overview"));
    console.sees("Nothing was refused");
    let both = broke.call().send(INITIAL, [service(4, [more()]), service(1, [more()])]);
    assert_eq!((both.result(), both.services()), (2001, vec![Granted(60), Code(4012)]));
    let event = json!({ "user": broke.number });
    ocs.send("POST", "/v1/services/sms/events", &event).is_problem(402, "no credit");
    assert_eq!(ocs.metric("tariffa_service_refusals_total{result=\"4012\"}"), "1");
    assert_eq!(ocs.metric("tariffa_requests_total{result=\"4012\",type=\"event\"}"), "1");
    console.sees("4012 no credit: 2");

    // More requests than before, with fewer refusals.
    ocs.crash();
    ocs.top_up("broke", "10");
    for _ in 0..5 {
        ocs.send("POST", "/v1/services/sms/events", &event).ok();
    }
    assert_eq!(broke.call().initial(), Code(4012));
    assert_eq!(ocs.metric("tariffa_requests_total{result=\"2001\",type=\"event\"}"), "5");
    console.sees("4012 no credit: 3");
    let axes =
        console.evaluate("[...document.querySelectorAll('.y')].map((own) => own.innerText).join()");
    assert!(!axes.as_str().unwrap().contains('-'), "{axes}");
}
