//! Each kind of tariff over Diameter, against a price worked out by hand and against `price`.

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

const NOON: &str = "2026-03-02T12:00:00Z";

fn in_zurich(keys: &str) -> Ocs {
    Setup::new(&tariff(keys)).set("node", "timezone = \"Europe/Zurich\"").start()
}

fn lines(record: &Value) -> Vec<String> {
    record["lines"]
        .as_array()
        .unwrap()
        .iter()
        .map(|line| {
            format!("{} {} {}", line["service"], line["used"], line["amount"]).replace('"', "")
        })
        .collect()
}

#[test]
fn a_step_costs_what_the_band_at_its_start_says() {
    let ocs = in_zurich(
        r#"unit = "second"
        rate = { price = "2", per = 60 }
        band = [{ name = "night", days = "fri", from = "22:00", to = "06:00", rate = { price = "0.6", per = 60, step = 1 } }]"#,
    );
    // Friday: the minute begun at 21:59:30 is whole at the day's rate, and 40 s follow at 0.01.
    let why = ocs.assert_price("main", 100, "2026-03-06T21:59:30+01:00", "41", "2.4");
    assert_eq!(why, ["60 s at 2 per 60 s: 2", "40 s at 0.6 per 60 s in the band night: 0.4"]);
    ocs.assert_price("main", 120, "2026-03-06T23:59:00+01:00", "41", "1.2"); // over midnight
    ocs.assert_price("main", 31, "2026-03-07T05:59:30+01:00", "41", "2.3"); // and out on Saturday
    ocs.assert_price("main", 60, "2026-03-06T03:00:00+01:00", "41", "2"); // that night is Thursday's
}

#[test]
fn bands_follow_the_clock_when_it_changes() {
    let ocs = in_zurich(
        r#"unit = "second"
        rate = { price = "1", per = 60 }
        band = [{ from = "02:30", to = "03:10", rate = { price = "2", per = 60 } }]"#,
    );
    // Spring: 01:50 to 02:00, and from 03:00 ten minutes in the band and ten after it.
    ocs.assert_price("main", 1800, "2026-03-29T01:50:00+01:00", "41", "40");
    // Autumn: 02:50 to 03:00 in the band, 02:00 to 02:30 again outside it, and 20 minutes inside.
    ocs.assert_price("main", 3600, "2026-10-25T02:50:00+02:00", "41", "90");
}

#[test]
fn a_volume_grant_that_spans_a_change_says_so_and_is_priced_on_both_sides() {
    let ocs = in_zurich(
        r#"unit = "octet"
        rate = { price = "1", per = 1000 }
        band = [{ from = "08:00", to = "08:08", rate = { price = "3", per = 1000 } }]"#,
    );
    let (ada, tap) = (ocs.user("ada", "30"), Tap::before(ocs.diameter));
    let mut data = User { server: tap.address, ..ada }.call();
    let answer = data.send(INITIAL, [at("2026-03-02T07:59:00+01:00"), service(1, [more()])]);
    assert_eq!(answer.said(), Last(10_000)); // all of it could be at 3
    assert_eq!(
        answer.value(&[SERVICE, GRANTED, 451]),
        Some(at("2026-03-02T08:00:00+01:00").value())
    );
    assert_eq!(answer.value(&[SERVICE, VALIDITY_TIME]), Some(540)); // up to the change after that

    let side = |which, count| group(USED, [number(452, which), octets(count)]);
    let answer = data.send(
        UPDATE,
        [at("2026-03-02T08:09:00+01:00"), service(1, [more(), side(1, 2000), side(0, 4000)])],
    );
    assert_eq!((answer.said(), answer.value(&[SERVICE, GRANTED, 451])), (Last(20_000), None));
    data.send(TERMINATION, [service(1, [used(octets(1000))])]);
    ocs.assert_settled("ada", "19"); // 4 + 2 * 3 + 1
    assert_eq!(ocs.price("main", 5000, &["--at", "2026-03-02T07:59"])["amount"], "5");
    assert_eq!(ocs.price("main", 2000, &["--at", "2026-03-02T08:00"])["amount"], "6");
    tap.assert_well_formed(&ocs, "frame");
}

const TIERS: &str = r#"unit = "second"
    rate = { price = "3", per = 60 }
    tier = [{ after = 120, rate = { price = "2", per = 60 } }, { after = 300, rate = { price = "0.6", per = 60, step = 1 } }]"#;

#[test]
fn tiers_go_by_the_usage_of_the_session() {
    let why = in_zurich(TIERS).assert_price("main", 310, NOON, "41", "12.1"); // 2 * 3 + 3 * 2 + 10 * 0.01
    assert_eq!(
        why[1..],
        [
            "180 s at 2 per 60 s in the tier after 120 s: 6",
            "10 s at 0.6 per 60 s in the tier after 300 s: 0.1"
        ]
    );
}

#[test]
fn tiers_go_by_the_usage_of_the_month_and_open_grants_keep_their_place() {
    let ocs = in_zurich(&format!("{TIERS}\ntiers_per = \"month\""));
    let ada = ocs.user("ada", "100");
    ada.call().with(at(NOON)).talk(50);
    ada.call().with(at("2026-03-31T23:00:00+02:00")).talk(100);
    ocs.assert_same_price("ada", "main", 100, &["--used-before", "60"], "5"); // the second minute and the third

    let april = || ada.call().with(at("2026-04-01T00:00:00+02:00"));
    let (mut first, mut second) = (april(), april());
    assert_eq!([first.initial_for(120), second.initial_for(120)], [Granted(120); 2]);
    assert_eq!(ocs.reserved("ada"), "10");
    assert_eq!([second.terminate(120).cost().0, first.terminate(120).cost().0], [4, 6]);
    ocs.assert_settled("ada", "82");
}

#[test]
fn a_cap_ends_the_cost_of_a_call_and_so_the_need_for_funds() {
    let ocs = in_zurich(
        "unit = \"second\"\nstartup = \"1\"\ncap = \"5\"\nrate = { price = \"1.5\", per = 60 }",
    );
    ocs.assert_price("main", 120, NOON, "41", "4");
    assert_eq!(ocs.assert_price("main", 600, NOON, "41", "5")[2], "capped at 5: -11");
    assert_eq!(ocs.user("ada", "5").call().initial_for(3600), Granted(3600));
    assert_eq!(ocs.user("bob", "4.9").call().initial_for(3600), Last(120));
}

#[test]
fn a_tariff_may_have_a_price_for_each_event_beside_its_rate() {
    let ocs = in_zurich("unit = \"second\"\nevent = \"0.25\"\nrate = { price = \"1\" }");
    ocs.assert_price("main", 7, NOON, "41", "7");
    assert_eq!(ocs.user("ada", "1").event(DEBIT, [asked(events(3))]).top(), Granted(3));
    assert_eq!(
        ocs.assert_same_price("ada", "main", 3, &["--events"], "0.75"),
        ["3 events at 0.25 each: 0.75"]
    );
}

#[test]
fn a_formula_prices_the_total_and_a_grant_is_exactly_what_the_funds_cover() {
    let ocs = in_zurich(
        "unit = \"second\"\nformula = \"0.5 * sqrt(seconds) + max(0, seconds - 600) / 100\"",
    );
    ocs.assert_price("main", 900, NOON, "41", "18"); // 15 + 3
    ocs.assert_price("main", 2, NOON, "41", "0.707107");
    let mut call = ocs.user("ada", "10").call();
    assert_eq!(call.initial(), Granted(300));
    assert_eq!(call.update(300), Last(100)); // 0.5 * sqrt(400) is 10
    call.terminate(100);
    ocs.assert_settled("ada", "0");
    assert_eq!(ocs.user("bob", "9.999999").call().initial_for(3600), Last(399));
}

#[test]
fn a_tariff_that_makes_no_sense_is_refused_at_load() {
    let time = "unit = \"second\"\n";
    for (keys, error) in [
        (
            format!("{time}formula = \"100 - seconds\""),
            "line 8: the formula falls from 100 at 0 s to 99 at 1 s",
        ),
        (
            format!("{time}formula = \"seconds + 1 / (60 - seconds)\""),
            "line 8: the formula is undefined at 60 s: it divides by zero",
        ),
        (time.into(), "line 6: the tariff \"main\" needs one of rate, event, deck"),
        (format!("{time}formula = \"1\"\nrate = {{ price = \"1\" }}"), "has both rate and formula"),
        ("rate = { price = \"1\" }".into(), "needs a unit"),
        (format!("{time}event = \"1\""), "names another unit"),
        ("sum = [\"main\"]".into(), "line 7: \"main\" is a sum itself"),
        (
            format!("{TIERS}\nband = [{{ from = \"8\", rate = {{ price = \"1\" }} }}]"),
            "line 10: \"8\" is not a time of day",
        ),
        (TIERS.replace("300", "100"), "line 9: each tier must start after the one before"),
        (format!("{time}deck = \"gone.csv\""), "gone.csv: cannot be read"),
        (
            format!("{time}deck = {{ file = \"a.csv\", stepp = 1 }}"),
            "line 8: unknown key \"stepp\"; did you mean \"step\"?",
        ),
    ] {
        Setup::new(&tariff(&keys)).run(&["check"]).failed_with(error);
    }
}

const FOREIGN: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<tariff-function>
  <PLAN id="gold"/>
  <SERVICE id="voip" unit="second"/>
  <SERVICE id="web" unit="octet"/>
  <LOCATION id="zurich" called="4144* 4143*"/>
  <VALUE id="local" price="0.6" per="60" step="1"><band from="18:00" to="08:00" price="0"/></VALUE>
  <VALUE id="member">if(seconds &lt;= 60, 0, minutes - 1)</VALUE>
  <VALUE id="far" startup="1">2 * sqrt(seconds)</VALUE>
  <VALUE id="volume">megabytes</VALUE>
  <ASSOCIATION service="web" value="volume"/>
  <ASSOCIATION plan="gold" service="voip" value="member"/>
  <ASSOCIATION service="voip" location="zurich" value="local"/>
  <ASSOCIATION service="voip" value="far"/>
</tariff-function>"#;

#[test]
fn a_sum_adds_the_home_tariff_and_a_foreign_tariff_function() {
    let others = r#"sum = ["home", "foreign"]
        [[tariff]]
        id = "home"
        unit = "second"
        rate = { price = "0.5", per = 60 }
        [[tariff]]
        id = "foreign"
        function = { file = "foreign.xml", service = "voip" }
        [[plan]]
        id = "gold""#;
    let ocs = Setup::new(&tariff(others)).file("catalog/foreign.xml", FOREIGN).start();
    let why = ocs.assert_price("main", 100, NOON, "41441234567", "2");
    assert_eq!(
        why,
        ["home: 120 s at 0.5 per 60 s: 1", "foreign (local): 100 s at 0.6 per 60 s: 1"]
    );
    ocs.assert_price("main", 100, "2026-03-02T17:59:30Z", "41441234567", "1.3"); // free after 30 s
    ocs.assert_price("main", 100, NOON, "33123456789", "22"); // 1 + 1 + 2 * 10

    let ada = ocs.user("ada", "10");
    ocs.send("PUT", "/v1/accounts/ada/plan", &json!({ "plan": "gold" })).ok();
    ada.call().talk(90);
    ocs.assert_same_price("ada", "main", 90, &["--plan", "gold"], "1.5");

    ocs.write("catalog/foreign.xml", FOREIGN.replace("value=\"far\"", "value=\"near\""));
    ocs.run(&["check"]).failed_with("foreign.xml, line 14: there is no VALUE \"near\"");
}

#[test]
fn with_tica_the_next_check_comes_when_the_money_would_run_out() {
    let catalog = r#"
        service = [{ id = "voice", match = { rating_group = 1 }, tariff = "voice" }, { id = "data", tariff = "data" }]
        tariff = [
            { id = "voice", unit = "second", tica = true, rate = { price = "1", per = 60 } },
            { id = "data", unit = "octet", tica = true, peak_rate = 100, rate = { price = "1", per = 1000 } },
        ]"#;
    let ocs = Setup::new(catalog).set("charging", "session_timeout = \"1s\"").start();
    let (mut call, mut data) = (ocs.user("ada", "100").call(), ocs.user("bob", "50").call());
    let said = |answer: Message| (answer.said(), answer.value(&[SERVICE, VALIDITY_TIME]));
    assert_eq!(said(call.send(INITIAL, [service(1, [more()])])), (Last(6000), Some(6000)));
    assert_eq!(said(data.send(INITIAL, [service(2, [more()])])), (Last(50_000), Some(500)));

    // Only a session whose grant is as short as usual times out as usual.
    ocs.user("eve", "1").call().initial_for(1);
    wait_until("that one times out", || ocs.reserved("eve") == "0");
    assert_eq!(ocs.reserved("ada"), "100");
    call.terminate(5000);
    ocs.assert_same_price("ada", "voice", 5000, &[], "84");
}

const MAP: &str = "\n<?xml version=\u{201d}1.0\u{201d}?>\r\n<stm>\r\n  <startup>2</startup>\r\n  <termination>0</termination>\r\n  <event>0</event>\r\n  \
                   <rate>\r\n    <value>2</value>\r\n    <sec>20</sec>\r\n  </rate>\r\n  <minbalance>22</minbalance>\r\n</stm>\r\n";

#[test]
fn a_tariff_map_is_read_as_it_is_printed() {
    let ocs = Setup::new(&tariff("stm = \"map.xml\""))
        .file("catalog/map.xml", format!("\u{feff}{MAP}"))
        .start();
    assert_eq!(ocs.user("ada", "22").call().initial(), Last(200));
    ocs.assert_price("main", 130, NOON, "41", "16");

    let latin =
        [b"<?xml version='1.0' encoding='ISO-8859-1'?><stm><\xe9vent>1</\xe9vent></stm>".to_vec()];
    for (document, error) in [
        (latin[0].clone(), "line 1: <stm> has no element <évent>; did you mean \"event\"?"),
        (
            MAP.replace("<stm>", "<!DOCTYPE stm [<!ENTITY a \"2\">]><stm>").into(),
            "map.xml, line 3: a DTD is not allowed",
        ),
        (
            MAP.replace(">20<", ">twenty<").into(),
            "map.xml, line 9: in <sec>: \"twenty\" is not a whole number",
        ),
        (MAP.replace("</rate>", "").into(), "the XML is malformed"),
        (MAP.replace("</stm>", "").into(), "line 3: <stm> is not closed"),
        (format!("<stm>{}", "<a>".repeat(50_000)).into(), "nested more than 16 deep"),
        ("<?xml version=\"1.0\" encoding=\"EBCDIC\"?><stm/>".into(), "unknown encoding \"EBCDIC\""),
        ("<sucl/>".into(), "the document must be <stm>"),
    ] {
        ocs.write("catalog/map.xml", document);
        ocs.run(&["check"]).failed_with(error);
    }
}

#[test]
fn a_service_registers_its_map_and_keeps_it_through_reloads_and_restarts() {
    let mut ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    let mut before = ada.call();
    before.initial();
    let pages = "<stm><startup>1</startup><event>0.2</event><rate><value>0</value><sec>0</sec></rate></stm>";
    ocs.put_xml("/v1/services/print/stm", pages).is_problem(422, "name its context");
    ocs.put_xml("/v1/services/print/stm?rating_group=9", "<stm/>")
        .is_problem(422, "line 1: <stm> needs a <rate> or an <event>");
    ocs.put_xml("/v1/services/print/stm?rating_group=9", pages).ok();
    ocs.put_xml("/v1/services/voice/stm", MAP).ok();
    assert_eq!(before.terminate(10).cost().0, 10);

    ocs.reload(MIXED);
    ocs.crash();
    assert_eq!(ada.event(DEBIT, [service(9, [asked(events(10))])]).cost().0, 3);
    ada.call().talk(130);
    assert_eq!(ocs.send("GET", "/v1/services/print/stm", &Value::Null).text, pages);
    ocs.send("DELETE", "/v1/services/voice/stm", &Value::Null).ok();
    ada.call().talk(5);
    ocs.assert_settled("ada", "66"); // 10 + 3 + 16 + 5
}

const BY_CONDITIONS: &str = r#"
    service = [
        { id = "member", match = { plan = "gold" }, tariff = "1" },
        { id = "video", match = { service_identifier = [7, 8] }, tariff = "2" },
        { id = "fast", match = { qos_class = 1 }, tariff = "3" },
        { id = "roaming", match = { visited_network = ["208*", "*.fr.example"] }, tariff = "4" },
        { id = "campus", match = { location = ["22801-0001-*", "2280100ab*"] }, tariff = "5" },
        { id = "wifi", match = { access = "wlan" }, tariff = "6" },
        { id = "incoming", match = { direction = "terminating" }, tariff = "7" },
        { id = "rest", tariff = "minutes" },
    ]
    plan = [{ id = "gold" }]
    [[tariff]]
    id = "minutes"
    unit = "second"
    startup = "5"
    rate = { price = "10", per = 60 }
"#;

fn by_conditions() -> Ocs {
    let tariffs: String = (1..=7)
        .map(|n| {
            format!("[[tariff]]\nid = \"{n}\"\nunit = \"second\"\nrate = {{ price = \"{n}\" }}\n")
        })
        .collect();
    Ocs::start(&format!("{BY_CONDITIONS}{tariffs}"))
}

fn qos(class: u32) -> Avp {
    group(1016, [number(1028, class).of_3gpp()]).of_3gpp()
}

#[test]
fn a_service_is_chosen_by_what_the_client_says() {
    let ocs = by_conditions();
    let (packet, ims) = (
        |avp: Avp| information(874, [avp.of_3gpp()]),
        |avp: Avp| information(876, [avp.of_3gpp()]),
    );
    // Tracking area 1 and a cell, in the network 228 01 or 208 01.
    let cell =
        |first: u8| bytes(22, [130, first, 0xf8, 0x10, 0, 1, first, 0xf8, 0x10, 0, 0, 0x12, 0x34]);
    for (said, service, tariff, amount) in [
        (number(SERVICE_IDENTIFIER, 8), "video", "2", "20"),
        (packet(qos(1)), "fast", "3", "30"),
        (packet(bytes(18, "20801")), "roaming", "4", "40"),
        (packet(cell(0x02)), "roaming", "4", "40"),
        (ims(bytes(2713, "\"ims.fr.example\"")), "roaming", "4", "40"),
        (packet(cell(0x22)), "campus", "5", "50"),
        (
            ims(bytes(1263, "3GPP-E-UTRAN-FDD; utran-cell-id-3gpp=2280100AB0001234")),
            "campus",
            "5",
            "50",
        ),
        (packet(bytes(21, [3])), "wifi", "6", "60"),
        (number(1032, 0).of_3gpp(), "wifi", "6", "60"),
        (ims(bytes(1263, "IEEE-802.11n")), "wifi", "6", "60"),
        (ims(number(829, 1)), "incoming", "7", "70"),
        (packet(bytes(21, [6])), "rest", "minutes", "15"),
    ] {
        let id = unique().to_string();
        ocs.user(&id, "100").event(DEBIT, [asked(seconds(10)), said]);
        assert_eq!(ocs.record(&id)["lines"][0]["service"], service);
        ocs.assert_same_price(&id, tariff, 10, &[], amount);
    }
}

#[test]
fn a_change_in_mid_session_rerates_from_then_on() {
    let ocs = by_conditions();
    let mut call = ocs.user("ada", "1000").call();
    let report = |count, more_avps: Vec<Avp>| {
        service(1, [asked(seconds(50)), used(seconds(count))].into_iter().chain(more_avps))
    };
    call.initial_for(50);
    call.send(UPDATE, [report(50, vec![]), information(874, [bytes(21, [3]).of_3gpp()])]);
    assert_eq!(ocs.reserved("ada"), "240"); // 10 s of the minute are paid, and 40 s cost 6 each
    call.send(UPDATE, [report(15, vec![qos(1)])]);
    ocs.send("PUT", "/v1/accounts/ada/plan", &json!({ "plan": "gold" })).ok();
    call.send(UPDATE, [report(20, vec![])]);
    call.terminate(7);
    assert_eq!(lines(&ocs.record("ada")), ["rest 50 15", "wifi 15 30", "fast 20 60", "member 7 7"]);
    ocs.assert_settled("ada", "888");
}
