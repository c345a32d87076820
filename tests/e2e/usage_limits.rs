//! Usage limits, discounts and overdrafts from SUCL documents.

use serde_json::{Value, json};

use crate::harness::*;

const PRINTED: &str = "<?xml version=\u{201c}1.0\u{201d}?>
<sucl>
  <service>all</service>
  <maxunit>
    <session>1000</session>
    <event>100</event>
    <period>
      <days>365</days>
      <limit>999999</limit>
      <used>12345</used>
    </period>
  </maxunit>
  <discount>
    <domain>home</domain>
    <tos>all</tos>
    <percent>50</percent>
  </discount>
  <negative>yes
    <domain>home
      <amount>-1000</amount>
    </domain>
  </negative>
</sucl>";

fn limit(ocs: &Ocs, holder: &str, inside: &str) {
    ocs.put_xml(&format!("/v1/{holder}/sucl"), &format!("<sucl>{inside}</sucl>")).ok();
}

fn messages(user: &User, count: u64) -> Said {
    user.event(DEBIT, [service(3, [asked(events(count))])]).said()
}

#[test]
fn the_printed_document_limits_discounts_and_permits_a_negative_balance() {
    let ocs = Ocs::start(MIXED); // 1 a second and 2 a message, so half of that
    let ada = ocs.user("ada", "200");
    ocs.write("ada.xml", PRINTED);
    ocs.run(&["account", "sucl", "ada", "ada.xml"]).succeeded();

    assert_eq!([messages(&ada, 101), messages(&ada, 100)], [Code(4012), Granted(100)]);
    let mut call = ada.call();
    assert_eq!(call.initial_for(3600), Last(2000));
    assert_eq!(call.update(1999), Last(1));
    call.terminate(1);
    let why = ocs.assert_same_price("ada", "voice", 2000, &["--sucl", "ada.xml"], "1000");
    assert_eq!(why, ["2000 s at 1 per 1 s: 2000", "discount of 50%: -1000"]);
    assert_eq!(ocs.records("ada")[1]["overdrawn"], false);
    assert_eq!(ada.call().initial_for(3600), Last(200)); // from -900 to -1000

    let books = &ocs.get("/v1/audit")["books"];
    assert_eq!([&books["revenue"], &books["discounts"]], ["2200", "-1100"]);
    let shown = ocs.send("GET", "/v1/accounts/ada/sucl", &Value::Null).text;
    assert!(shown.contains("<used>13445</used>"), "{shown}");
    ocs.put_xml("/v1/accounts/ada/sucl", &shown).ok();
    assert_eq!(ocs.send("GET", "/v1/accounts/ada/sucl", &Value::Null).text, shown);
}

#[test]
fn sessions_share_the_limit_of_a_period_for_the_services_that_it_names() {
    let mut ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "1000");
    let mut early = ada.call();
    early.initial(); // holds 30
    let period = |limit, used| {
        format!(
            "<service>voice</service><maxunit><period><days>30</days><limit>{limit}</limit>{used}</period></maxunit>"
        )
    };
    limit(&ocs, "accounts/ada", &period(100, "<used>25</used>"));
    let mut second = ada.call();
    assert_eq!(
        [second.initial_for(60), ada.call().initial(), messages(&ada, 50)],
        [Last(45), Code(4012), Granted(50)]
    );
    early.terminate(10);
    second.terminate(45);

    ocs.crash();
    assert_eq!(ada.call().initial(), Last(20));
    limit(&ocs, "accounts/ada", &period(105, "")); // raising the limit does not restart the period
    assert_eq!(ada.call().initial(), Last(5));
    ocs.assert_audit();
}

#[test]
fn the_limit_of_a_session_is_for_all_its_services_and_that_of_an_event_holds_when_it_is_reserved() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "1000");
    limit(&ocs, "accounts/ada", "<maxunit><session>35</session><event>7</event></maxunit>");
    assert_eq!(
        ada.call().send(INITIAL, [service(1, [more()]), service(2, [more()])]).services(),
        [Last(25), Last(10_000)]
    );
    assert_eq!(ada.call().send(INITIAL, [service(3, [asked(events(9))])]).said(), Last(3));
}

#[test]
fn a_users_own_limits_win_over_the_groups_and_each_member_has_its_own_period() {
    let ocs = Ocs::start(MIXED);
    let [ada, bob] =
        ["ada", "bob"].map(|id| ocs.user_with(id, "100", json!({ "group": "students" })));
    limit(
        &ocs,
        "groups/students",
        "<maxunit><period><days>7</days><limit>10</limit></period></maxunit><discount><percent>50</percent></discount>",
    );
    ada.call().talk(20);
    assert_eq!([ada.call().initial(), bob.call().initial()], [Code(4012), Last(20)]);
    limit(&ocs, "accounts/ada", "<maxunit><session>12</session></maxunit>");
    assert_eq!(ada.call().initial(), Last(12));
    ocs.run(&["account", "sucl", "ada", "--remove"]).succeeded();
    assert_eq!(ada.call().initial(), Code(4012));
    ocs.run(&["account", "sucl", "--group", "students", "--remove"]).succeeded();
    assert_eq!(ada.call().initial(), Granted(30));
}

#[test]
fn discounts_and_overdrafts_go_by_domain_and_type_of_service() {
    let ocs = Ocs::start(
        &MIXED.replace("id = \"sms\", match", "id = \"sms\", type = \"messaging\", match"),
    );
    let ada = ocs.user("ada", "30");
    let discount = |domain, tos, percent| {
        format!(
            "<discount><domain>{domain}</domain><tos>{tos}</tos><percent>{percent}</percent></discount>"
        )
    };
    let discounts = [
        discount("all", "all", "10"),
        discount("b.example", "voice", "100"),
        discount("a.example", "messaging", "33.33"),
    ]
    .concat();
    limit(
        &ocs,
        "accounts/ada",
        &format!(
            "{discounts}<negative>yes<domain>b.example<amount>-500</amount></domain></negative>"
        ),
    );
    ada.call().talk(10);
    messages(&ada, 3);
    ocs.assert_settled("ada", "16.9998"); // 9 and 4.0002
    assert_eq!(ada.call().initial(), Last(18));
    ada.event(REFUND, [service(3, [asked(events(3))])]);
    assert_eq!(ocs.balance("ada"), "21");
    ocs.assert_audit();
}

#[test]
fn a_wrong_document_is_refused_and_changes_nothing() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    limit(&ocs, "accounts/ada", "<maxunit><session>5</session></maxunit>");
    for (old, new, cause) in [
        (">50<", ">150<", "line 16: in <percent>: \"150\" is not a percentage"),
        (
            "session>",
            "sesion>",
            "line 5: <maxunit> has no element <sesion>; did you mean \"session\"?",
        ),
        (">365<", ">0<", "line 8: in <days>"),
        (">100<", ">-100<", "line 6: in <event>: -100 is negative"),
        ("yes", "maybe", "line 18: <negative> needs \"yes\" or \"no\""),
        ("<sucl>", "<!DOCTYPE sucl SYSTEM \"sucl.dtd\"><sucl>", "a DTD is not allowed"),
        ("<sucl>", &format!("<sucl><!--{}-->", "x".repeat(256 * 1024)), "larger than 256 KiB"),
    ] {
        ocs.put_xml("/v1/accounts/ada/sucl", &PRINTED.replace(old, new)).is_problem(422, cause);
    }
    ocs.put_xml("/v1/accounts/bob/sucl", PRINTED).is_problem(404, "bob");
    assert_eq!(ada.call().initial(), Last(5));
}

fn name_limit(ocs: &Ocs, holder: &str, name: &str, service: &str, most: u32) {
    let period = format!("<period><days>30</days><limit>{most}</limit></period>");
    let document = format!("<sucl><service>{service}</service><maxunit>{period}</maxunit></sucl>");
    ocs.put_xml(&format!("/v1/{holder}/sucl?name={name}"), &document).ok();
}

/// 10 for messages, 40 for calls with 25 for one, and 45 for everything.
fn three_sets() -> Value {
    json!({
        "all": { "period": { "days": 30, "limit": "45" } },
        "calls": { "services": ["voice"], "session": "25", "period": { "days": 30, "limit": "40" } },
        "texts": { "services": ["sms"], "period": { "days": 30, "limit": "10" } },
    })
}

fn spent(ocs: &Ocs, id: &str) -> [Value; 3] {
    let account = ocs.get(&format!("/v1/accounts/{id}"));
    ["all", "calls", "texts"].map(|name| account["spent_this_period"][name].clone())
}

#[test]
fn every_set_that_fits_holds_and_counts_for_itself_whoever_pays() {
    let mut ocs = Ocs::start(MIXED);
    ocs.user("firm", "1000");
    let ada = ocs.user_with("ada", "0", json!({ "payer": "firm", "limits": three_sets() }));
    let mut call = ada.call();
    assert_eq!(call.initial_for(60), Last(25));
    call.terminate(25);
    assert_eq!([messages(&ada, 6), messages(&ada, 5)], [Code(4012), Granted(5)]);
    assert_eq!(spent(&ocs, "ada"), ["35", "25", "10"]);

    ocs.crash();
    ocs.run(&["account", "set", "ada", "--name", "Ada"]).succeeded();
    let mut call = ada.call();
    assert_eq!(call.initial_for(60), Last(10)); // 45 - 35, where calls alone leave 15
    call.terminate(0);

    ada.event(REFUND, [service(3, [asked(events(2))])]);
    assert_eq!(spent(&ocs, "ada"), ["31", "25", "6"]);
    ocs.assert_settled("firm", "969");

    ocs.run(&["account", "set", "ada", "--unset", "limits"]).succeeded();
    assert_eq!(ada.call().initial_for(60), Granted(60));
}

#[test]
fn several_documents_hold_together_and_each_keeps_what_it_has_counted() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user_with("ada", "1000", json!({ "group": "students" }));
    limit(
        &ocs,
        "groups/students",
        "<maxunit><period><days>30</days><limit>50</limit></period></maxunit>",
    );
    name_limit(&ocs, "groups/students", "calls", "voice", 30);
    name_limit(&ocs, "groups/students", "texts", "sms", 10);
    ada.call().talk(30);
    assert_eq!(
        [ada.call().initial(), messages(&ada, 6), messages(&ada, 5)],
        [Code(4012), Code(4012), Granted(5)]
    );

    name_limit(&ocs, "groups/students", "calls", "voice", 35);
    let mut call = ada.call();
    assert_eq!(call.initial(), Last(5));
    call.terminate(0);
    ocs.run(&["account", "sucl", "--group", "students", "--name", "calls", "--remove"]).succeeded();
    let mut call = ada.call();
    assert_eq!(call.initial(), Last(10)); // 50 - 30 - 10
    call.terminate(0);

    let shown = ocs.run(&["account", "sucl", "ada"]).succeeded();
    assert!(shown.contains("<used>40</used>") && shown.contains("texts:"), "{shown}");
    let texts = ocs.send("GET", "/v1/accounts/ada/sucl?name=texts", &Value::Null).text;
    assert!(texts.contains("<used>10</used>"), "{texts}");

    // Her own document takes the place of all of the group's, and goes on from the one of its name.
    name_limit(&ocs, "accounts/ada", "texts", "sms", 12);
    assert_eq!(
        [messages(&ada, 2), messages(&ada, 1), ada.call().initial()],
        [Code(4012), Granted(1), Granted(30)]
    );
    ocs.assert_audit();
}

#[test]
fn the_discount_of_the_document_for_a_service_goes_before_that_for_all() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    limit(&ocs, "accounts/ada", "<discount><percent>10</percent></discount>");
    let texts = "<sucl><service>sms</service><discount><percent>50</percent></discount></sucl>";
    ocs.put_xml("/v1/accounts/ada/sucl?name=texts", texts).ok();
    ada.call().talk(10);
    messages(&ada, 3);
    ocs.assert_settled("ada", "88"); // 9 and 3
}

#[test]
fn a_roamer_meets_the_same_sets() {
    let (home, visited) = (Setup::new(MIXED), Setup::new(MIXED));
    let (of_home, of_visited) = ((home.diameter, home.http), (visited.diameter, visited.http));
    let a = home.home_with_partner(of_visited.0, of_visited.1).start();
    let b = visited.visited_with_partner(of_home.0, of_home.1).start();
    a.user_with("ada", "1000", json!({ "identities": ["e164:41791"], "limits": three_sets() }));
    b.deliver_to("a.example");

    let ada = User { server: b.diameter, number: "41791".into() };
    assert_eq!([messages(&ada, 6), messages(&ada, 5)], [Code(4012), Granted(5)]);
    let mut call = ada.call();
    assert_eq!(call.initial_for(60), Last(25));
    call.terminate(25);
    b.deliver_to("a.example");
    assert_eq!(spent(&a, "ada"), ["35", "25", "10"]);
    a.assert_settled("ada", "965");
}

#[test]
fn sets_that_could_not_hold_are_refused_or_draw_a_warning() {
    let ocs = Ocs::start(MIXED);
    let put = |limits: Value| ocs.send("PUT", "/v1/accounts/ada", &json!({ "limits": limits }));
    put(json!({ "calls": { "services": ["voice"] } })).is_problem(422, "need a session");
    put(json!({ "calls": { "session": "-1" } })).is_problem(422, "must not be negative");
    put(json!({ "calls": { "period": { "days": 0, "limit": "1" } } })).is_problem(422, "nonzero");
    put(json!({ "my calls": { "session": "1" } })).is_problem(422, "a name of limits");
    let warned = put(json!({ "calls": { "services": ["voise"], "session": "1" } })).ok();
    assert!(warned["warnings"][0].as_str().unwrap().contains("did you mean \"voice\""));

    (0..16).for_each(|name| name_limit(&ocs, "accounts/ada", &format!("n{name}"), "sms", 1));
    ocs.put_xml("/v1/accounts/ada/sucl", PRINTED).is_problem(422, "at most 16 documents");
    ocs.send("DELETE", "/v1/accounts/ada/sucl?name=n16", &Value::Null).is_problem(422, "n16");
}
