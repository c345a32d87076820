//! Rating groups of one session that share a small balance: by a split, or from a credit pool.

use crate::harness::wire::*;
use crate::harness::*;

/// Rating group 1: 1 for 1000 octets. 2: 2 for 1000 octets. Both in whole steps.
const GROUPS: &str = r#"
service = [
    { id = "web", match = { rating_group = 1 }, tariff = "web" },
    { id = "video", match = { rating_group = 2 }, tariff = "video" },
]
tariff = [
    { id = "web", unit = "octet", rate = { price = "1", per = 1000 } },
    { id = "video", unit = "octet", rate = { price = "2", per = 1000 } },
]
bundle = [{ id = "volume", octets = 60000 }]
"#;

fn both() -> [Avp; 2] {
    [service(1, [more()]), service(2, [more()])]
}

#[test]
fn rule_11_groups_that_ask_together_share_the_money_and_the_bundles() {
    let ocs = Ocs::start(GROUPS);
    assert_eq!(
        ocs.user("ada", "100").call().send(INITIAL, both()).services(),
        [Last(50_000), Last(25_000)]
    );
    let modest = [service(1, [more()]), service(2, [asked(octets(5000))])];
    assert_eq!(
        ocs.user("bob", "100").call().send(INITIAL, modest).services(),
        [Last(90_000), Last(5000)]
    );
    let cy = ocs.user("cy", "0");
    ocs.send("POST", "/v1/accounts/cy/bundles", &serde_json::json!({ "bundle": "volume" })).ok();
    assert_eq!(cy.call().send(INITIAL, both()).services(), [Last(30_000); 2]);
}

#[test]
fn a_group_that_is_refused_has_the_grants_of_its_session_reclaimed() {
    let ocs = Ocs::start(GROUPS);
    let mut bearer = ocs.user("ada", "100").call();
    assert_eq!(bearer.send(INITIAL, [service(1, [more()])]).said(), Last(100_000));
    assert_eq!(bearer.send(UPDATE, [service(2, [more()])]).services(), [Code(4012)]);
    bearer.peer.accept(RE_AUTH);
    let again = [service(1, [more(), used(octets(20_000))]), service(2, [more()])];
    assert_eq!(bearer.send(UPDATE, again).services(), [Last(40_000), Last(20_000)]);
}

#[test]
fn one_group_may_use_a_whole_pool_and_it_overdraws_nothing() {
    let ocs = Setup::new(GROUPS)
        .for_peers("credit_pools = true")
        .set("charging", "overuse = \"write_off\"")
        .start();
    let tap = Tap::before(ocs.diameter);
    for (id, together) in [("ada", true), ("bob", false)] {
        let mut bearer = User { server: tap.address, ..ocs.user(id, "100") }.call();
        let answer = bearer.send(INITIAL, both());
        let terms = answer.avps.iter().filter(|avp| avp.code == SERVICE).map(|service| {
            [&[457, 453][..], &[GRANTED, OCTETS], &[457, 445, 447]]
                .map(|path| find(&service.members(), path).unwrap().value())
        });
        let [[pool, web, cheap], [same_pool, video, dear]] = terms.collect::<Vec<_>>()[..] else {
            panic!()
        };
        // Each keeps two steps back of its 50, so the pool is worth just under 48 + 46.
        assert_eq!((pool, web, video), (same_pool, 47_999, 22_999));
        assert_eq!((web * cheap + video * dear) / cheap, 93_997);

        let reports = [service(1, [used(octets(90_001))]), service(2, [used(octets(1001))])];
        if together {
            assert_eq!(bearer.send(UPDATE, reports).services(), [Code(2001); 2]);
        } else {
            let [first, second] = reports;
            assert_eq!(bearer.send(UPDATE, [first]).said(), Code(2001));
            // The other group keeps what is left of the pool, and its two steps.
            assert_eq!([ocs.balance(id), ocs.reserved(id)], ["9", "6"]);
            assert_eq!(bearer.send(UPDATE, [second]).said(), Code(2001));
        }
        bearer.send(TERMINATION, []);
        ocs.assert_settled(id, "5");
        assert_eq!(ocs.record(id)["lines"][0]["past_grant"], 0);
    }
    tap.assert_well_formed(&ocs, "diameter.flags.request == 0");
}

#[test]
fn no_pool_passes_one_groups_limit_and_a_late_report_still_draws_on_it() {
    let ocs = Setup::new(GROUPS)
        .for_peers("credit_pools = true")
        .set("charging", "overuse = \"write_off\"\nsession_timeout = \"2s\"")
        .start();
    for (id, balance, limit) in [
        ("ada", "100", "<maxunit><period><days>30</days><limit>10</limit></period></maxunit>"),
        ("bob", "10", "<negative>yes<domain>home<amount>-100</amount></domain></negative>"),
    ] {
        let user = ocs.user(id, balance);
        let limits = format!("<sucl><service>video</service>{limit}</sucl>");
        ocs.put_xml(&format!("/v1/accounts/{id}/sucl"), &limits).ok();
        let answer = user.call().send(INITIAL, both());
        assert!(answer.result() == 2001 && find(&answer.avps, &[SERVICE, 457]).is_none());
    }
    let mut bearer = ocs.user("cy", "100").call();
    assert!(find(&bearer.send(INITIAL, both()).avps, &[SERVICE, 457]).is_some());
    wait_until("the time-out", || ocs.reserved("cy") == "0");
    bearer.send(TERMINATION, [service(1, [used(octets(90_000))])]);
    assert_eq!(ocs.balance("cy"), "10");
}
