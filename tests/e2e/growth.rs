//! Large lists, decks and catalogs: what is stored and sent stays in proportion.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn a_whole_list_is_of_one_moment() {
    let ocs = Ocs::start(MIXED);
    ocs.fill(20);
    ocs.user("zoe", "1");
    let request = ureq::get(format!("http://{}/v1/accounts?limit=1000", ocs.http))
        .config()
        .proxy(None)
        .build()
        .header("Authorization", format!("Bearer {TOKEN}"))
        .header("Accept", "application/x-ndjson");
    let lines = BufReader::new(request.call().unwrap().into_body().into_reader()).lines();
    let top_up = |_: &Value| ocs.top_up("zoe", "1");
    let pages: Vec<Value> =
        lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap()).inspect(top_up).collect();
    assert_eq!(
        json!([pages.len(), pages[20]["items"][0]["balance"], pages[20]["next"]]),
        json!([21, "1", null])
    );

    let listed = ocs.run(&["account", "list", "--json"]).json();
    assert_eq!(listed["items"][20_000]["balance"], "22");
    let table = ocs.run(&["account", "list"]).succeeded();
    assert_eq!((table.matches("BALANCE").count(), table.lines().count()), (1, 20_002));
    assert_eq!(table.lines().last().unwrap().find("22"), table.find("BALANCE"));
}

#[test]
fn decks_and_offers_are_stored_once_and_kept_for_the_last_version_that_needs_them() {
    let deck = |price: &str| {
        let rows = (0..20_000).map(|row| format!("{},{price}\n", 1_000_000 + row));
        format!("prefix,rate\n{}", rows.collect::<String>())
    };
    let wide: Vec<_> = (0..20_000).map(|row| format!("{}*", 2_000_000 + row)).collect();
    let catalog = |fee: u32| {
        tariff(&format!("unit = 'second'\nstartup = '{fee}'\ndeck = 'world.csv'"))
            + &format!("\n[[bundle]]\nid = 'wide'\nseconds = 60\ndestinations = {wide:?}\n")
    };
    let mut ocs = Setup::new(&catalog(0)).file("catalog/world.csv", deck("60")).start();
    let ada = ocs.user("ada", "10000");
    let stored =
        |ocs: &Ocs, name| ocs.run(&["backup", name, "--json"]).json()["bytes"].as_u64().unwrap();
    let before = stored(&ocs, "before");
    let mut calls = Vec::new();
    for fee in 1..=10 {
        ocs.reload(&catalog(fee));
        calls.push(ada.call().with(called("tel:+1000001")));
        assert_eq!(calls.last_mut().unwrap().initial_for(60), Granted(60));
    }
    assert!(stored(&ocs, "after") < before + before / 2);

    ocs.write("catalog/world.csv", deck("600"));
    ocs.crash();
    for call in &mut calls {
        call.peer = ocs.peer();
        call.terminate(60);
    }
    ocs.assert_settled("ada", "9345"); // ten minutes at 60, and fees of 1 to 10
}

#[test]
fn a_page_of_large_records_ends_early_and_the_next_goes_on() {
    let ocs = Ocs::start(&tariff("unit = 'event'\nrate = { price = '1' }"));
    let ada = ocs.user("ada", "100000");
    for _ in 0..400 {
        ada.event(DEBIT, (0..64).map(|group| service(group, [asked(events(1))])));
    }
    for filter in ["", "&account=ada"] {
        let (mut sizes, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(after) = cursor {
            let page = ocs
                .send("GET", &format!("/v1/records?limit=1000{filter}{after}"), &Value::Null)
                .ok();
            sizes.push(page["items"].as_array().unwrap().len());
            cursor = page["next"].as_str().map(|next| format!("&cursor={next}"));
        }
        assert!(sizes.len() > 1 && sizes.iter().sum::<usize>() == 400, "{sizes:?}");
    }
}

#[test]
fn a_catalog_past_its_limits_is_refused_with_the_cause() {
    let check = |catalog: &str| Setup::new(catalog).run(&["check"]);
    let services = |count| {
        let service = |group| {
            format!(
                "[[service]]\nid = 's{group}'\ncharged = false\nmatch = {{ rating_group = {group} }}\n"
            )
        };
        (0..count).map(service).collect::<String>()
    };
    let called = |patterns: Vec<String>| {
        format!("[[service]]\nid = 's'\ncharged = false\nmatch = {{ called = {patterns:?} }}")
    };
    let many = |count| called((0..count).map(|prefix| format!("{prefix}*")).collect());
    for (at, past, cause) in [
        (services(10_000), services(10_001), "at most 10000 services"),
        (many(100_000), many(100_001), "at most 100000 values"),
        (called(vec!["1".repeat(1024)]), called(vec!["1".repeat(1025)]), "at most 1024 bytes"),
    ] {
        check(&at).succeeded();
        check(&past).failed_with(cause);
    }
}
