//! Services with several tariffs or maps, and what partners see of them.

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

/// A message costs 5 abroad, 2 at home, 1 at home from Zurich, and nothing on the plan.
/// A call costs 1 a second after a fee of 2, or 3 a second in Bern or in class 1.
const CATALOG: &str = r#"
plan = [{ id = "gold", fee = "1", period = "30d" }]
tariff = [
    { id = "abroad", unit = "event", rate = { price = "5" } },
    { id = "home", unit = "event", rate = { price = "2" } },
    { id = "campus", unit = "event", rate = { price = "1" } },
    { id = "free", unit = "event", rate = { price = "0" } },
    { id = "plain", unit = "second", startup = "2", rate = { price = "60", per = 60, step = 1 } },
    { id = "dear", unit = "second", startup = "2", cap = "500", rate = { price = "3" } },
]

[[service]]
id = "sms"
match = { rating_group = 3 }
tariff = "abroad"
tariffs = [
    { match = { plan = "gold" }, tariff = "free" },
    { match = { called = "41*", location = "zurich" }, tariff = "campus" },
    { match = { called = "41*" }, tariff = "home" },
]

[[service]]
id = "voice"
match = { rating_group = 1 }
tariff = "plain"
tariffs = [
    { match = { location = "bern" }, tariff = "dear" },
    { match = { qos_class = 1 }, tariff = "dear" },
]
"#;

fn map(price: u32) -> String {
    format!("<stm><event>{price}</event></stm>")
}

/// What one message by HTTP costs.
#[track_caller]
fn text(ocs: &Ocs, user: &User, called: &str, site: &str) -> Value {
    let event = json!({ "user": format!("e164:{}", user.number), "called": called, "site": site });
    ocs.send("POST", "/v1/services/sms/events", &event).ok()["cost"].clone()
}

/// These keys of each object, in a line.
fn rows(objects: &Value, keys: &[&str]) -> Vec<String> {
    let row = |object: &Value| {
        let values: Vec<String> = keys.iter().map(|key| object[*key].to_string()).collect();
        values.join(" ").replace('"', "")
    };
    objects.as_array().unwrap().iter().map(row).collect()
}

#[test]
fn a_message_costs_by_destination_site_and_plan_however_it_is_asked() {
    let ocs = Ocs::start(CATALOG);
    let ada = ocs.user("ada", "100");
    for (number, site, price) in
        [("+4930123", "zurich", "5"), ("+4179123", "bern", "2"), ("004179123", "Zurich", "1")]
    {
        assert_eq!(text(&ocs, &ada, number, site), price);
        let flags = ["--service", "sms", "--units", "1", "--called", number, "--site", site];
        assert_eq!(
            ocs.run(&[&["price", "--json"][..], &flags[..]].concat()).json()["amount"],
            price
        );
    }
    for (number, price) in [("tel:+4930123", 5), ("tel:+4179123", 2)] {
        assert_eq!(
            ada.event(DEBIT, [service(3, [asked(events(1))]), called(number)]).cost().0,
            price
        );
    }
    ocs.assert_settled("ada", "85"); // 5 + 2 + 1, and 5 + 2
    assert!(ocs.records("ada").iter().all(|record| record["lines"][0]["service"] == "sms"));

    ocs.send("PUT", "/v1/accounts/ada/plan", &json!({ "plan": "gold" })).ok();
    assert_eq!(text(&ocs, &ada, "+4930123", "bern"), "0");
    ocs.assert_settled("ada", "84");
}

#[test]
fn one_limit_counts_all_tariffs_of_a_service() {
    let ocs = Ocs::start(CATALOG);
    let limits = json!({ "texts": { "services": ["sms"], "period": { "days": 1, "limit": "8" } } });
    let ada = ocs.user_with("ada", "100", json!({ "limits": limits }));
    assert_eq!(
        [text(&ocs, &ada, "+49301", "bern"), text(&ocs, &ada, "+41791", "bern")],
        ["5", "2"]
    );
    let event = json!({ "user": format!("e164:{}", ada.number), "called": "+41791" });
    ocs.send("POST", "/v1/services/sms/events", &event).is_problem(402, "limit");
    assert_eq!(text(&ocs, &ada, "+41791", "zurich"), "1");
}

#[test]
fn a_change_of_site_or_class_switches_the_tariff_of_a_session() {
    let ocs = Ocs::start(CATALOG);
    let ada = ocs.user("ada", "100");
    let post = |path: &str, body: Value| {
        ocs.send("POST", &format!("/v1/services/voice/sessions{path}"), &body).ok()
    };
    let user = format!("e164:{}", ada.number);
    post("", json!({ "id": "job", "user": user, "units": 10, "site": "zurich" }));
    post("/job/updates", json!({ "used": 10, "units": 10, "site": "bern" }));
    assert_eq!(post("/job/termination", json!({ "used": 5 }))["cost"], "27"); // 2 + 10 + 5 * 3

    let mut call = ada.call();
    call.initial_for(10);
    let class = group(1016, [number(1028, 1).of_3gpp()]).of_3gpp();
    call.send(UPDATE, [service(1, [asked(seconds(10)), used(seconds(10)), class])]);
    call.terminate(5);
    for record in ocs.records("ada") {
        let lines = rows(&record["lines"], &["service", "tariff", "amount"]);
        assert_eq!(lines, ["voice plain 12", "voice dear 15"]);
    }
    ocs.assert_settled("ada", "46");
}

#[test]
fn a_key_that_is_used_again_for_another_site_is_no_repeat() {
    let ocs = Ocs::start(CATALOG);
    let user = format!("e164:{}", ocs.user("ada", "100").number);
    let send = |site: &str| {
        let event = json!({ "user": user, "called": "+41791", "site": site });
        ocs.send_keyed("POST", "/v1/services/sms/events", "k", &event.to_string())
    };
    assert_eq!(send("zurich").ok(), send("zurich").ok());
    send("bern").is_problem(422, "another request");
    ocs.assert_settled("ada", "99");
}

#[test]
fn the_most_specific_map_wins_in_any_order_and_outlives_reloads_and_restarts() {
    let mut maps = [
        ("", 9),
        ("?site=zurich", 8),
        ("?called=41*", 7),
        ("?called=41*&site=zurich", 6),
        ("?called=%2B41900*", 20),
    ];
    for _ in 0..2 {
        let mut ocs = Ocs::start(MIXED);
        let ada = ocs.user("ada", "100");
        for (query, price) in maps {
            ocs.put_xml(&format!("/v1/services/sms/stm{query}"), &map(price)).ok();
        }
        maps.reverse();
        ocs.reload(MIXED);
        ocs.crash();

        let uses = [
            ("+49", "bern"),
            ("+49", "zurich"),
            ("+4179", "bern"),
            ("+4179", "zurich"),
            ("+419001", "zurich"),
        ];
        assert_eq!(
            uses.map(|(number, site)| text(&ocs, &ada, number, site)),
            ["9", "8", "7", "6", "20"]
        );
        assert_eq!(
            ada.event(DEBIT, [service(3, [asked(events(1))]), called("tel:+4179")]).cost().0,
            7
        );
        assert_eq!(ocs.records("ada")[3]["lines"][0]["tariff"], "sms to 41* at zurich");
        assert_eq!(
            rows(&ocs.get("/v1/services/sms/stms")["items"], &["called", "site"]),
            ["41900* null", "41* zurich", "41* null", "null zurich", "null null"]
        );

        let path = "/v1/services/sms/stm?called=41*&site=zurich";
        assert_eq!(ocs.send("GET", path, &Value::Null).text, map(6));
        ocs.send("DELETE", path, &Value::Null).ok();
        ocs.send("DELETE", path, &Value::Null).is_problem(404, "no tariff map to 41* at zurich");
        ocs.send("DELETE", "/v1/services/sms/stm", &Value::Null).ok();
        assert_eq!(
            [text(&ocs, &ada, "+4179", "zurich"), text(&ocs, &ada, "+49", "bern")],
            ["7", "2"]
        );
        ocs.assert_settled("ada", "34"); // 50 + 7 + 9
    }
}

#[test]
fn a_map_that_could_not_apply_is_refused_or_draws_a_warning() {
    let ocs = Ocs::start(MIXED);
    let put = |rest: &str| ocs.put_xml(&format!("/v1/services/{rest}"), &map(1));
    put("sms/stm?called=").is_problem(400, "1 to 48 bytes");
    put("sms/stm?called=!41*").is_problem(400, "excludes nothing");
    let warnings = put("sms/stm?called=0041*").ok()["warnings"].to_string();
    assert!(warnings.contains("can never fit"), "{warnings}");

    put("fax/stm?called=41*").is_problem(422, "name its context");
    put("fax/stm?called=41*&rating_group=9").is_problem(422, "without called and site");
    put("fax/stm?rating_group=9").ok();
    put("fax/stm?called=41*").ok();
    ocs.send("DELETE", "/v1/services/fax/stm", &Value::Null).is_problem(409, "withdraw those");
}

#[test]
fn check_names_the_mistakes_in_a_list_of_tariffs() {
    let check =
        |old: &str, new: &str| Setup::new(&CATALOG.replace(old, new)).run(&["check", "--json"]);
    check("tariff = \"home\"", "tariff = \"hone\"").failed_with("there is no tariff \"hone\"");
    check("plan = \"gold\"", "plan = \"gilt\"").failed_with("there is no plan \"gilt\"");
    for (old, new, warning) in [
        (", location = \"zurich\"", "", "comes first and fits all that it does"),
        ("{ called = \"41*\" }", "{ called = \"0041*\" }", "can never fit"),
    ] {
        let warnings = check(old, new).json()["warnings"].to_string();
        assert!(warnings.contains(warning), "{warnings}");
    }
}

#[test]
fn partners_list_and_fetch_each_others_maps() {
    let (home, visited) = (Setup::new(MIXED), Setup::new(CATALOG));
    let (of_home, of_visited) = ((home.diameter, home.http), (visited.diameter, visited.http));
    let a = home.home_with_partner(of_visited.0, of_visited.1).start();
    let b = visited.visited_with_partner(of_home.0, of_home.1).start();
    b.put_xml("/v1/services/sms/stm?called=33*", &map(4)).ok();

    let listed = a.run(&["federation", "maps", "b.example", "--json"]).json();
    assert_eq!(
        rows(&listed["items"], &["service", "called", "site", "other_conditions", "reason"]),
        [
            "sms [33*] [] [] null",
            "sms [41*] [zurich] [] null",
            "sms [41*] [] [] null",
            "sms [] [] [] null",
            "voice [] [bern] [] it has a cap",
            "voice [] [] [qos_class] it has a cap",
            "voice [] [] [] null",
        ]
    );
    let page = a.get("/v1/federation/b.example/their-maps?cursor=2&limit=2");
    assert_eq!(rows(&page["items"], &["called"]), ["[41*]", "[]"]);
    assert_eq!(page["next"], "4");

    let fetch = |more: &[&str]| {
        a.run(&[&["federation", "maps", "b.example"][..], more].concat()).succeeded()
    };
    assert!(fetch(&["sms", "--called", "+41791", "--site", "zurich"]).contains("<event>1</event>"));
    assert!(fetch(&["sms", "--called", "00331"]).contains("<event>4</event>"));
    assert_eq!(
        fetch(&["voice", "--site", "bern"]),
        "No map can express the tariff: it has a cap.\n"
    );

    // A map that is fetched gives the prices of the tariff that it stands for.
    a.put_xml("/v1/services/voice/stm", &fetch(&["voice"])).ok();
    a.user("ada", "100").call().talk(10);
    a.assert_settled("ada", "88"); // 2 + 10

    let token = format!("Bearer {PARTNERS_SECRET}");
    let status =
        |path: &str| http(b.http, "GET", path, &[("Authorization", token.as_str())], "").status;
    let paths = ["a.example/maps", "a.example/maps/fax", "a.example/their-maps", "c.example/maps"];
    assert_eq!(paths.map(|path| status(&format!("/v1/federation/{path}"))), [200, 404, 401, 401]);
}
