//! What the standards let a client send, and few do: none of it may be misread.

use crate::harness::wire::*;
use crate::harness::*;

const REFUND_INFORMATION: u32 = 2022;

fn with_free_group() -> String {
    MIXED.replace("tariff = \"free\" }", "charged = false }")
}

fn money(amount: i64, currency: Option<u32>) -> Avp {
    let value = group(445, [bytes(447, amount.to_be_bytes())]);
    group(413, [value].into_iter().chain(currency.map(|code| number(425, code))))
}

#[test]
fn a_free_service_makes_no_other_free() {
    let ocs = Ocs::start(&with_free_group());
    let ada = ocs.user("ada", "4");
    let both = || [service(4, [asked(events(1))]), service(3, [asked(events(2))])];
    let debit = ada.event(DEBIT, both());
    assert_eq!((debit.result(), debit.services()), (2001, vec![Code(4011), Granted(2)]));
    ocs.assert_settled("ada", "0");
    assert_eq!(ada.event(DEBIT, both()).result(), 4012);
    let first = ada.call().send(INITIAL, [service(4, [more()]), service(2, [more()])]);
    assert_eq!((first.result(), first.services()), (4012, vec![Code(4011), Code(4012)]));
    assert_eq!(ada.event(REFUND, both()).services(), [Code(2001), Granted(2)]);
    ocs.assert_settled("ada", "4");

    let ocs = Setup::new(&with_free_group()).for_peers("free_grants = true").start();
    let free = ocs.user("ada", "0").event(DEBIT, [service(4, [asked(events(3))])]);
    assert_eq!(free.said(), Granted(3));
}

#[test]
fn an_events_amount_is_never_replaced_by_another() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    let debits = [3, 2].map(|count| ada.event(DEBIT, [service(3, [asked(events(count))])]));
    let [first, second] =
        debits.map(|own| find(&own.avps, &[SERVICE, REFUND_INFORMATION]).unwrap());
    for (action, avps) in [
        (DEBIT, vec![service(1, [asked(seconds(0))])]),
        (DEBIT, vec![used(events(0)), service(3, [])]),
        (REFUND, vec![service(1, [asked(seconds(0))])]),
        (REFUND, vec![service(3, [asked(events(0)), first.clone()])]),
    ] {
        assert_eq!(ada.event(action, avps).result(), 5031);
    }
    let two = ada.event(REFUND, [service(3, [first.clone()]), service(3, [second])]);
    assert_eq!(two.result(), 5004);
    ocs.assert_settled("ada", "90");
    // It is told what has come back, and not what it asked for.
    assert_eq!(ada.event(REFUND, [service(3, [asked(events(9)), first])]).said(), Granted(3));
    let priced = service(3, [group(REQUESTED, [events(1), money(7, None)])]);
    assert_eq!(ada.event(DEBIT, [priced]).result(), 2001);
    ocs.assert_settled("ada", "89");
}

#[test]
fn rule_9_money_that_cannot_be_rated_loses_no_usage() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    let in_euros = || asked(money(5, Some(978)));
    call.send(INITIAL, [service(1, [more()]), service(2, [more()])]);
    let update = call.send(
        UPDATE,
        [service(1, [in_euros(), used(seconds(10))]), service(2, [more(), used(octets(3000))])],
    );
    assert_eq!((update.result(), update.services()), (2001, vec![Code(5031), Granted(10_000)]));
    let last = [service(2, [in_euros(), used(octets(1000))]), service(1, [used(money(3, None))])];
    assert_eq!(call.send(TERMINATION, last).services(), [Code(2001); 2]);
    ocs.assert_settled("ada", "86");
    assert!(ocs.record("ada").to_string().contains("3 VU not charged here"));
}

#[test]
fn ims_avps_count_at_the_top_of_a_record_too() {
    let ocs = Ocs::start(MIXED);
    let (ada, id) = (ocs.user("ada", "100"), || bytes(841, "icid-1").of_3gpp());
    ada.call().with(information(876, [id()])).talk(20);
    let of_call = |more| [number(RATING_GROUP, 1), number(46, 20), more];
    let failed = group(860, [number(861, 2).of_3gpp()]).of_3gpp();
    for record in
        [ada.record("a", STOP, 0, of_call(id())), ada.record("b", STOP, 0, of_call(failed))]
    {
        assert_eq!(ocs.peer().ask(&record).result(), 2001);
    }
    ocs.assert_settled("ada", "80");
}

#[test]
fn a_service_is_found_by_what_is_said_in_unusual_places() {
    let ocs = Ocs::start(
        r#"
service = [
    { id = "gold", match = { context = "32260@3gpp.org", avp = { "Service-Parameter-Info/2" = "01" } }, tariff = "one" },
    { id = "seven", match = { context = "32260@3gpp.org", service_identifier = 7 }, tariff = "one" },
    { id = "wifi", match = { context = "32260@3gpp.org", access = "wlan" }, tariff = "one" },
]
tariff = [{ id = "one", unit = "event", rate = { price = "1" } }]
"#,
    );
    let ada = ocs.user("ada", "10");
    let parameter = |kind, value: u8| group(440, [number(441, kind), bytes(442, [value])]);
    assert_eq!(ada.event(DEBIT, [parameter(1, 9), parameter(2, 1)]).result(), 2001);
    let unrated = ada.event(DEBIT, [parameter(1, 1), parameter(2, 9)]);
    let failed = unrated.avps.iter().filter(|avp| avp.code == FAILED_AVP);
    let kinds: Vec<_> = failed.filter_map(|own| find(&own.members(), &[440, 441])).collect();
    assert_eq!((unrated.result(), kinds), (5031, vec![number(441, 1), number(441, 2)]));
    assert_eq!(
        ada.event(DEBIT, [number(SERVICE_IDENTIFIER, 7), group(SERVICE, [])]).result(),
        2001
    );
    assert_eq!(ada.event(DEBIT, [service(1, [bytes(21, [3]).of_3gpp()])]).result(), 2001);

    let of_new_kind = group(SUBSCRIPTION_ID, [Avp { flags: 0, ..number(450, 9) }, bytes(444, "x")]);
    let inside = group(873, [subscription(0, &ada.number)]).of_3gpp();
    let debit = ada.message().replacing(of_new_kind).with(inside).with(parameter(2, 1));
    assert_eq!(ocs.peer().ask(&debit).result(), 2001);
    ocs.assert_settled("ada", "6");

    let idle = || ada.session().request(INITIAL, [several_services()]);
    for (request, shown) in [
        (idle().replacing(bytes(CONTEXT, "x@a.example")), "x@a.example"),
        (ada.message().without(CONTEXT), ""),
    ] {
        let answer = ocs.peer().ask(&request);
        let failed = find(&answer.avps, &[FAILED_AVP, CONTEXT]).unwrap();
        assert_eq!((answer.result(), &failed.data[..]), (5031, shown.as_bytes()));
    }
    assert_eq!(ocs.peer().ask(&idle()).result(), 2001);
}

#[test]
fn the_end_of_a_rating_group_releases_all_its_services() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    let flow = |id| service(2, [more(), number(SERVICE_IDENTIFIER, id)]);
    call.send(INITIAL, [flow(1), flow(2), service(1, [more()])]);
    assert_eq!(ocs.reserved("ada"), "50");
    call.send(UPDATE, [service(2, [number(872, 2).of_3gpp()])]);
    assert_eq!(ocs.reserved("ada"), "30");
    call.send(UPDATE, [flow(1), flow(2)]);
    call.send(UPDATE, [service(2, [used(octets(2000))])]);
    assert_eq!(ocs.reserved("ada"), "30");
    // The end of one service leaves the rest of the group's quota held.
    let last = [number(SERVICE_IDENTIFIER, 5), used(seconds(4)), number(872, 2).of_3gpp()];
    call.send(UPDATE, [service(1, last)]);
    assert_eq!(ocs.reserved("ada"), "26");
}

#[test]
fn a_top_up_that_crosses_the_last_report_is_told_again() {
    let ocs = Ocs::start(
        &MIXED.replace("tariff = \"data\" }", "tariff = \"data\", redirect = \"2001:DB8:0::1\" }"),
    );
    let mut bearer = ocs.user("ada", "10").call();
    let last = bearer.send(INITIAL, [service(2, [more()])]);
    assert_eq!(find(&last.avps, &[SERVICE, FINAL_UNIT, 434, 435]).unwrap().data, b"2001:db8::1");
    ocs.top_up("ada", "50");
    bearer.peer.accept(RE_AUTH);
    bearer.send(UPDATE, [service(2, [used(octets(10_000))])]);
    bearer.peer.accept(RE_AUTH);
    assert_eq!(bearer.send(UPDATE, [service(2, [more()])]).said(), Granted(10_000));
}

#[test]
fn what_is_said_of_one_service_is_not_taken_for_another() {
    let ocs = Ocs::start(
        r#"
service = [
    { id = "wifi", match = { access = "wlan" }, tariff = "1" },
    { id = "gold", match = { avp = { "QoS-Class-Identifier" = "2" } }, tariff = "5" },
    { id = "seven", match = { service_identifier = 7 }, tariff = "7" },
    { id = "five", match = { service_identifier = 5 }, tariff = "5" },
    { id = "rest", match = { rating_group = [1, 2, 3] }, tariff = "2" },
]
tariff = [
    { id = "1", unit = "second", quota = 10, rate = { price = "1" } },
    { id = "2", unit = "second", quota = 10, rate = { price = "2" } },
    { id = "5", unit = "second", quota = 10, rate = { price = "5" } },
    { id = "7", unit = "second", quota = 10, rate = { price = "7" } },
]
"#,
    );
    let (ada, id) = (ocs.user("ada", "1000"), |id| number(SERVICE_IDENTIFIER, id));
    let (wifi, gold) =
        (bytes(21, [3]).of_3gpp(), group(1016, [number(1028, 2).of_3gpp()]).of_3gpp());
    let mut call = ada.call();
    call.send(
        INITIAL,
        [service(1, [more(), wifi]), service(2, [more(), gold]), service(3, [more()])],
    );
    assert_eq!(ocs.reserved("ada"), "80");
    call.send(TERMINATION, [1, 2, 3].map(|group| service(group, [used(seconds(1))])));
    ocs.assert_settled("ada", "992");

    // A report that names nothing of the only grant is priced by its own name, if that has a price.
    for (named, left) in [(7, "985"), (8, "983")] {
        let mut call = ada.call();
        call.send(INITIAL, [service(3, [more()])]);
        call.send(TERMINATION, [group(SERVICE, [id(named), used(seconds(1))])]);
        ocs.assert_settled("ada", left);
    }
    let both =
        |ids: [u32; 2]| ada.event(DEBIT, [service(3, [asked(seconds(1)), id(ids[0]), id(ids[1])])]);
    assert_eq!((both([5, 7]).result(), both([5, 8]).result()), (5031, 2001));
    ocs.assert_settled("ada", "978");
}

#[test]
fn a_service_keeps_to_money_or_to_units() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    call.send(INITIAL, [service(1, [asked(money(5, None))]), service(2, [more()])]);
    call.send(UPDATE, [service(1, [more(), used(money(5, None))])]);
    assert_eq!(ocs.reserved("ada"), "15");
    let crossed =
        [service(1, [asked(seconds(9)), used(seconds(4))]), service(2, [asked(money(1, None))])];
    assert_eq!(call.send(UPDATE, crossed).services(), [Code(5031); 2]);
    call.send(TERMINATION, []);
    ocs.assert_settled("ada", "95");
    assert!(ocs.record("ada").to_string().contains("not charged here"));
}

#[test]
fn a_message_is_priced_by_its_recipients_numbers_and_its_copies() {
    let catalog = tariff("unit = \"event\"\nquota = 1\ndeck = \"sms.csv\"");
    let deck = "prefix,rate\n41,1\n228,9\n882,40\n";
    let ocs = Setup::new(&catalog).file("catalog/sms.csv", deck).start();
    let ada = ocs.user("ada", "100");
    let address = |kind, text| {
        group(1201, [number(899, kind).of_3gpp(), bytes(897, text).of_3gpp()]).of_3gpp()
    };
    let (imsi, phone) = (|| address(7, "228010000000001"), || address(1, "tel:%2B%341790000002"));
    let to = |addresses: Vec<Avp>| group(2026, addresses).of_3gpp();
    let debit = |recipient| ada.event(DEBIT, [information(2000, [recipient])]);
    assert_eq!(debit(to(vec![imsi(), phone()])).result(), 2001);
    let unrated = debit(to(vec![imsi()]));
    assert!(unrated.result() == 5031 && find(&unrated.avps, &[FAILED_AVP, 2026]).is_some());
    ocs.assert_settled("ada", "99");

    let both = [to(vec![phone()]), to(vec![address(1, "88216000000")]), number(2019, 2).of_3gpp()];
    let mut reserved = ada.call().with(information(2000, both));
    assert_eq!(reserved.send(INITIAL, [service(1, [more()])]).said(), Last(4));
    reserved.send(TERMINATION, [service(1, [used(events(3))])]);
    ocs.assert_settled("ada", "57");
}

#[test]
fn a_single_service_may_change_its_identifier() {
    let ocs = Ocs::start(
        r#"
service = [
    { id = "six", match = { service_identifier = 6 }, tariff = "2" },
    { id = "eight", match = { service_identifier = 8 }, tariff = "1" },
]
tariff = [
    { id = "1", unit = "second", quota = 10, rate = { price = "1" } },
    { id = "2", unit = "second", quota = 50, rate = { price = "2" } },
]
"#,
    );
    let (ada, id) = (ocs.user("ada", "100"), |id| number(SERVICE_IDENTIFIER, id));
    let mut call = ada.call();
    call.send(INITIAL, [id(6)]);
    call.send(UPDATE, [id(8), used(seconds(5))]);
    assert_eq!((ocs.balance("ada"), ocs.reserved("ada")), ("90".into(), "10".into()));
    assert_eq!(call.send(UPDATE, [id(9), used(seconds(10))]).result(), 5031);
    ocs.assert_settled("ada", "80");
}

#[test]
fn rule_5_a_report_that_was_overtaken_leaves_the_newer_grant_held() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    call.send(INITIAL, [service(1, [more()])]);
    let report = call.session.request(UPDATE, [service(1, [used(seconds(10))])]);
    assert_eq!(call.send(UPDATE, [service(1, [asked(seconds(60))])]).said(), Granted(60));
    assert_eq!(call.peer.ask(&report).result(), 2001);
    assert_eq!((ocs.balance("ada"), ocs.reserved("ada")), ("90".into(), "60".into()));
    call.send(TERMINATION, [service(1, [used(seconds(60))])]);
    ocs.assert_settled("ada", "30");
}

#[test]
fn rule_19_a_refund_in_money_or_for_recipients_undoes_what_was_debited() {
    let offers = "[[bundle]]\nid = \"two\"\nevents = 2\n[[bundle]]\nid = \"bonus\"\nmoney = \"1\"";
    let catalog = format!("{}\n{offers}", tariff("unit = \"event\"\ndeck = \"sms.csv\""));
    let ocs = Setup::new(&catalog).file("catalog/sms.csv", "prefix,rate\n41,1\n33,5\n").start();
    let to = |numbers: &[&str]| {
        let one =
            |number| group(2026, [group(1201, [bytes(897, number).of_3gpp()]).of_3gpp()]).of_3gpp();
        information(2000, numbers.iter().map(one))
    };
    let send = |user: &User, action, size, name: Option<Avp>, numbers: &[&str]| {
        let answer =
            user.event(action, [service(1, [asked(size)].into_iter().chain(name)), to(numbers)]);
        assert_eq!(answer.result(), 2001);
        find(&answer.avps, &[SERVICE, REFUND_INFORMATION])
    };
    let (ada, both) = (ocs.user("ada", "100"), ["411", "331"]);
    let debit = send(&ada, DEBIT, events(4), None, &both);
    send(&ada, REFUND, events(2), debit, &both);
    ocs.assert_settled("ada", "94");
    send(&ada, REFUND, events(1), None, &["331"]);
    ocs.assert_settled("ada", "99");

    // Bonus money comes back as such, and a bundle's units not for money.
    let left = |id| {
        ocs.get(&format!("/v1/accounts/{id}"))["bundles"][0]["left"].to_string().replace('"', "")
    };
    for (id, bundle, count, is_named, in_bundle) in
        [("bob", "bonus", 1, false, "1"), ("cy", "two", 3, true, "null")]
    {
        let user = ocs.user(id, "10");
        ocs.run(&["account", "bundle", id, bundle]).succeeded();
        let debit = send(&user, DEBIT, events(count), None, &["411"]);
        send(&user, REFUND, money(1, None), debit.filter(|_| is_named), &["411"]);
        ocs.assert_settled(id, "10");
        assert_eq!(left(id), in_bundle);
    }
}

#[test]
fn rule_9_a_report_past_the_funds_is_not_granted_the_rest_of_its_step() {
    let ocs = Ocs::start(MIXED);
    let mut bearer = ocs.user("ada", "3").call();
    assert_eq!(bearer.send(INITIAL, [service(2, [more()])]).said(), Last(3000));
    assert_eq!(bearer.send(UPDATE, [service(2, [more(), used(octets(2100))])]).said(), Last(900));
    assert_eq!(bearer.send(UPDATE, [service(2, [more(), used(octets(1021))])]).result(), 4012);
    ocs.assert_settled("ada", "-1");
}
