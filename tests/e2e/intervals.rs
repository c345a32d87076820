//! Tariff functions of time, volume, hour and quality, and the intervals that TICA finds.

use crate::harness::wire::*;
use crate::harness::*;

const TWO_RATES: &str = r#"
service = [
    { id = "voice", match = { rating_group = 1 }, tariff = "voice" },
    { id = "video", match = { rating_group = 2 }, tariff = "video" },
]
tariff = [
    { id = "voice", unit = "second", tica = true, rate = { price = "1" } },
    { id = "video", unit = "second", tica = true, rate = { price = "3" } },
]
"#;

#[test]
fn a_balance_of_100_at_1_and_3_a_second_gives_each_25_seconds() {
    let ocs = Ocs::start(TWO_RATES);
    let mut bearer = ocs.user("ada", "100").call();
    let answer = bearer.send(INITIAL, [1, 2].map(|own| service(own, [more()])));
    assert_eq!(answer.services(), [Last(25); 2]);
    bearer.send(TERMINATION, [1, 2].map(|own| service(own, [used(seconds(25))])));
    ocs.assert_settled("ada", "0");
}

#[test]
fn a_service_that_is_added_shares_the_interval_once_the_first_is_reclaimed() {
    let ocs = Ocs::start(TWO_RATES);
    let mut bearer = ocs.user("ada", "10000").call();
    assert_eq!(bearer.initial(), Last(10_000));
    assert_eq!(bearer.send(UPDATE, [service(2, [more()])]).services(), [Code(4012)]);
    bearer.peer.accept(RE_AUTH);
    let again = [service(1, [more(), used(seconds(4))]), service(2, [more()])];
    assert_eq!(bearer.send(UPDATE, again).services(), [Last(2499); 2]); // 9996 / 4
}

#[test]
fn two_sessions_share_the_interval_once_the_first_is_reclaimed() {
    let ocs = Ocs::start(TWO_RATES);
    let ada = ocs.user("ada", "102");
    let video = || ada.session().request(INITIAL, [service(2, [more()])]);
    let mut call = ada.call();
    assert_eq!(call.initial(), Last(102));
    assert_eq!(call.peer.ask(&video()).said(), Code(4012));
    call.peer.accept(RE_AUTH);
    assert_eq!(call.update(2), Granted(25));
    assert_eq!(call.peer.ask(&video()).said(), Last(25));
    assert_eq!(ocs.reserved("ada"), "100");
}

const STREAM: &str = r#"<tariff-function>
  <SERVICE id="stream" unit="second"/>
  <QUALITY id="voice" qos_class="1"/>
  <QUALITY id="hd" qos_class="2 3" value="3"/>
  <QUALITY id="other" value="1"/>
  <VALUE id="talk" price="0.5" per="60"/>
  <VALUE id="watch" startup="1">quality * minutes + if(hour >= 18, 0.5, 2) * megabytes</VALUE>
  <VALUE id="night">if(hour >= 6, 1, 0.25) * minutes + sqrt(megabytes)</VALUE>
  <ASSOCIATION quality="voice" value="talk"/>
  <ASSOCIATION quality="hd" value="watch"/>
  <ASSOCIATION value="night"/>
</tariff-function>"#;

fn with_function(keys: &str, function: &str) -> Setup {
    Setup::new(&tariff(keys)).set("node", "timezone = \"UTC\"").file("catalog/f.xml", function)
}

fn qos(class: u32) -> Avp {
    group(1016, [number(1028, class).of_3gpp()]).of_3gpp()
}

fn report(time: u64, volume: u64) -> Avp {
    group(USED, [seconds(time), octets(volume)])
}

#[test]
fn a_function_combines_time_volume_hour_and_quality_and_price_agrees() {
    let ocs = with_function("function = \"f.xml\"", STREAM).start();
    for (class, hour, amount) in [
        (1, "12:00", "1"),    // two minutes at 0.5, and free volume
        (2, "12:00", "15"),   // 1 + 3 * 2 + 2 * 4
        (3, "19:00", "9"),    // 1 + 3 * 2 + 0.5 * 4
        (9, "12:00", "4"),    // 2 + sqrt(4)
        (9, "05:59", "3.25"), // 0.25 + 1 + sqrt(4)
    ] {
        let (id, start) = (unique().to_string(), format!("2026-03-02T{hour}:00Z"));
        let mut call = ocs.user(&id, "1000").call().with(at(&start));
        assert_eq!(call.send(INITIAL, [service(1, [more(), qos(class)])]).said(), Granted(300));
        call.send(TERMINATION, [service(1, [report(120, 4_000_000)])]);
        let class = class.to_string();
        let price =
            ocs.price("main", 120, &["--octets", "4000000", "--at", &start, "--qos-class", &class]);
        assert_eq!([&ocs.record(&id)["amount"], &price["amount"]], [amount; 2], "{price:#}");
    }
    ocs.assert_audit();
}

#[test]
fn a_change_of_quality_prices_what_follows_also_in_a_sum() {
    let function = r#"<tariff-function><SERVICE id="s"/>
        <QUALITY id="hd" qos_class="2" value="3"/><QUALITY id="other" value="1"/>
        <VALUE id="v">quality * (minutes + 2 * megabytes)</VALUE><ASSOCIATION value="v"/>
        </tariff-function>"#;
    let keys = "sum = ['f']\nstartup = '1'\n[[tariff]]\nid = 'f'\nfunction = 'f.xml'";
    let ocs = with_function(keys, function).start();
    let mut call = ocs.user("ada", "1000").call();
    call.initial();
    call.send(UPDATE, [service(1, [more(), report(60, 1_000_000), qos(2)])]);
    call.send(TERMINATION, [service(1, [report(120, 500_000)])]);
    ocs.assert_settled("ada", "987"); // 1 + (1 + 2) + 3 * (2 + 1)
}

#[test]
fn tica_splits_the_funds_of_a_function_by_the_traffic_that_it_has_seen() {
    let function = r#"<tariff-function><SERVICE id="s"/>
        <VALUE id="v">seconds + kilobytes</VALUE><ASSOCIATION value="v"/></tariff-function>"#;
    let keys = "function = 'f.xml'\ntica = 'last'\npeak_rate = 9000";
    let ocs = with_function(keys, function).start();
    let said = |answer: Message| (answer.said(), answer.value(&[SERVICE, GRANTED, OCTETS]));
    let mut call = ocs.user("ada", "1000").call();
    assert_eq!(said(call.send(INITIAL, [service(1, [more()])])), (Granted(100), Some(900_000)));
    let answer = call.send(UPDATE, [service(1, [more(), report(100, 100_000)])]);
    assert_eq!(said(answer), (Granted(400), Some(400_000)));
    call.send(TERMINATION, [service(1, [report(400, 400_000)])]);
    ocs.assert_settled("ada", "0");
}

#[test]
fn what_cannot_be_priced_exactly_is_refused_with_what_to_write() {
    for (keys, value, error) in [
        ("", "seconds * megabytes", "may only add a price for time and a price for volume"),
        ("", "hour * sqrt(megabytes)", "must be a rate, like 2 * megabytes"),
        ("", "(12 - hour) * seconds", "the formula is negative at 1 s"),
        ("", "quality * seconds", "like <QUALITY id="),
        ("", "hour * seconds<band days='sun' price='1'/>", "names hour cannot have bands"),
        ("cap = '5'", "seconds + octets", "cannot have a cap"),
        ("tica = true", "seconds + octets", "tica needs peak_rate"),
        ("tica = 'all'", "seconds", "has nothing to predict"),
        ("tica = 'some'", "seconds", "tica must be true, false, \"last\" or \"all\""),
    ] {
        let function = format!(
            "<tariff-function><SERVICE id='s'/><VALUE id='v'>{value}</VALUE>\
             <ASSOCIATION value='v'/></tariff-function>"
        );
        let setup = with_function(&format!("function = 'f.xml'\n{keys}"), &function);
        setup.run(&["check"]).failed_with(error);
    }
}
