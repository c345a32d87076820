//! Disconnect and CoA, each in the form that its client takes.

use super::wire::*;
use super::*;
use crate::harness::wait_until;

fn online(nas: &Nas) -> Packet {
    let login = nas.login("ada");
    nas.report(ADA, START, &[login.class()]);
    login
}

#[test]
fn a_client_without_a_volume_limit_is_disconnected_when_the_money_ends() {
    let (ocs, nas) = start(&megabytes(), "profile = \"accel-ppp\"", "10");
    assert_eq!(online(&nas).seconds(), None);
    nas.report(ADA, INTERIM, &[lasted(60), downloaded(9_000_000)]);
    nas.report(ADA, INTERIM, &[lasted(120), downloaded(11_500_000)]);
    let told = nas.told(None);
    assert_eq!((told.code, told.attributes), (40, vec![text(1, "ada"), text(44, "a1")]));
    nas.report(ADA, STOP, &[lasted(121), downloaded(11_600_000)]);
    ocs.assert_settled("ada", "-2");
    assert_eq!(
        ocs.metric(
            "tariffa_radius_server_requests_total{outcome=\"accepted\",type=\"disconnect\"}"
        ),
        "1"
    );
}

#[test]
fn a_suspension_disconnects_and_a_session_that_its_client_does_not_know_ends() {
    let (ocs, nas) = start(&minutes(), "profile = \"strongswan\"", "10");
    online(&nas);
    nas.report(ADA, INTERIM, &[lasted(60)]);
    ocs.run(&["account", "suspend", "ada"]).succeeded();
    assert_eq!(nas.told(Some(503)).attributes, [text(1, "ada")]);
    wait_until("it has ended", || ocs.reserved("ada") == "0");
    ocs.assert_settled("ada", "9");
}

#[test]
fn a_top_up_raises_the_limits_that_a_client_lets_us_change() {
    let (ocs, nas) = start(&minutes(), "profile = \"mikrotik\"", "10");
    assert_eq!(online(&nas).seconds(), Some(600));
    nas.report(ADA, INTERIM, &[lasted(240)]);
    ocs.top_up("ada", "5");
    assert_eq!(nas.told(Some(506)).seconds(), Some(900));
    assert_eq!(ocs.reserved("ada"), "11");
    let address = text(8, [10, 5, 50, 2]);
    nas.report(ADA, INTERIM, &[lasted(300), address.clone()]);
    let again = nas.told(None);
    assert!(again.seconds() == Some(900) && again.has(&address), "{again:?}");

    // CoovaChilli forgets what a CoA leaves out.
    let (ocs, nas) = start(&megabytes(), "profile = \"coovachilli\"", "10");
    assert!(online(&nas).has(&vendor(14559, 3, 10_000_000_u32.to_be_bytes())));
    ocs.top_up("ada", "4990");
    let told = nas.told(None);
    // 5,000 MB are 2^32 + 705,032,704.
    for wanted in [
        vendor(14559, 3, 705_032_704_u32.to_be_bytes()),
        vendor(14559, 23, [0, 0, 0, 1]),
        number(85, 60),
        text(1, "ada"),
    ] {
        assert!(told.has(&wanted), "{told:?}");
    }
}

#[test]
fn a_limit_moves_on_before_its_grant_ends() {
    let (ocs, nas) = start(
        &tariff("unit = \"second\"\nrate = { price = \"1\", per = 60 }"),
        "profile = \"mikrotik\"",
        "100",
    );
    assert_eq!(online(&nas).seconds(), Some(3600));
    nas.report(ADA, INTERIM, &[lasted(600)]);
    nas.report(ADA, INTERIM, &[lasted(1860)]);
    assert_eq!(nas.told(None).seconds(), Some(5460));
    nas.report(ADA, INTERIM, &[lasted(3000)]);
    assert_eq!(nas.told(None).seconds(), Some(6000));
    assert_eq!([ocs.balance("ada"), ocs.reserved("ada")], ["50", "50"]);
}

#[test]
fn a_subscriber_without_funds_is_slowed_down_for_nothing_until_a_top_up() {
    let catalog =
        megabytes().replacen("tariff = ", "restrict = { filters = [\"slow\"] }\ntariff = ", 1);
    let (ocs, nas) =
        start(&catalog, "profile = \"mikrotik\"\nfilters = { slow = \"1M/1M\" }", "10");
    let slow = vendor(14988, 8, "1M/1M");
    assert_eq!(online(&nas).get(26), None, "a limit would cut the session");
    nas.report(ADA, INTERIM, &[lasted(60), downloaded(10_000_000)]);
    // A client that does not apply the filter is disconnected, and its usage is charged.
    assert!(nas.told(Some(401)).has(&slow));
    assert_eq!(nas.told(Some(504)).code, 40);
    wait_until("status says so", || {
        ocs.get("/v1/status")["attention"].to_string().contains("has not taken a Disconnect")
    });
    nas.report(ADA, INTERIM, &[lasted(120), downloaded(11_000_000)]);
    let told = nas.peek();
    let heard = || ocs.get("/v1/sessions")["items"][0]["heard"].clone();
    let before = heard();
    assert!(told == 43 && nas.told(None).has(&slow));
    wait_until("the server has the confirmation", || heard() != before);
    nas.report(ADA, STOP, &[lasted(600), downloaded(70_000_000)]);
    ocs.assert_settled("ada", "-1");

    assert!(nas.login("ada").has(&slow));
    nas.report(("ada", "a2"), INTERIM, &[lasted(60), downloaded(5_000_000)]);
    ocs.top_up("ada", "21");
    assert_eq!(nas.told(None).code, 40);
    nas.report(("ada", "a2"), STOP, &[lasted(70), downloaded(6_000_000)]);
    ocs.assert_settled("ada", "20");
    assert!(!nas.login("ada").has(&slow));
}

#[test]
fn time_and_volume_stay_within_the_funds_together() {
    // Half of 102 pays the fee and 49 minutes, and half 51 MB. The volume limit cannot change, so the time must not.
    let (ocs, nas) = start(BOTH, "profile = \"mikrotik\"", "102");
    assert_eq!(online(&nas).seconds(), Some(2940));
    nas.report(ADA, INTERIM, &[lasted(2400), downloaded(1)]);
    assert!(nas.is_told_nothing());
    assert_eq!([ocs.balance("ada"), ocs.reserved("ada")], ["59", "59"]);

    // Without a volume limit, traffic may take what was held for time.
    let (ocs, nas) = start(BOTH, "", "102");
    online(&nas);
    nas.report(ADA, INTERIM, &[lasted(60), downloaded(55_000_000)]);
    wait_until("it has new grants", || ocs.reserved("ada") == "44");
}

#[test]
fn a_limit_that_is_ignored_or_no_longer_covered_brings_a_disconnect() {
    let (ocs, nas) =
        start(&tariff("unit = \"second\"\nrate = { price = \"1\", per = 60 }"), "", "100");
    online(&nas);
    nas.report(ADA, INTERIM, &[lasted(4200)]);
    assert_eq!(nas.told(None).code, 40);
    assert_eq!([ocs.balance("ada"), ocs.reserved("ada")], ["30", "0"]);
    assert_eq!(nas.login("ada").seconds(), Some(1800));

    nas.report(("ada", "a2"), INTERIM, &[lasted(1800)]);
    assert_eq!(nas.told(None).get(44), Some(&b"a2"[..]), "the money has ended");

    let (ocs, nas) = start(&megabytes(), "profile = \"mikrotik\"", "30");
    online(&nas);
    ocs.run(&["account", "set", "ada", "--monthly-limit", "10"]).succeeded();
    assert_eq!(nas.told(None).code, 40);
}

#[test]
fn a_top_up_before_the_start_is_told_after_it() {
    let (ocs, nas) = start(&minutes(), "profile = \"mikrotik\"", "10");
    nas.login("ada");
    let heard = || ocs.get("/v1/sessions")["items"][0]["heard"].clone();
    let before = heard();
    ocs.top_up("ada", "20");
    wait_until("the session knows", || heard() != before);
    nas.report(ADA, START, &[]);
    assert_eq!(nas.told(None).seconds(), Some(1800));
}

#[test]
fn a_login_that_overtakes_the_stop_before_it_is_charged_and_must_be_repeated() {
    let (ocs, nas) = start(&minutes(), "", "20");
    let login = || nas.access("ada", &[text(2, "pw"), text(44, ADA.1)]).class();
    let report = |class: &Attribute, status, seconds| {
        nas.report(ADA, status, &[class.clone(), lasted(seconds)])
    };
    let first = login();
    [(START, 0), (INTERIM, 300)]
        .into_iter()
        .for_each(|(status, seconds)| report(&first, status, seconds));
    let second = login();
    report(&first, STOP, 600);
    report(&second, START, 0);
    assert_eq!(nas.told(None).code, 40);
    report(&second, STOP, 120);
    ocs.assert_settled("ada", "8");
}
