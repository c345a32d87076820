//! Payers and sponsors whose users are in other partitions, and on other nodes.

use serde_json::{Value, json};

use super::{PARTITIONS, await_balance, three_nodes};
use crate::harness::wire::*;
use crate::harness::*;

/// The sponsor pays for rating group 1.
pub(super) const SPONSORED: &str =
    "[[composite]]\nid = \"tv\"\ncomponent = [{ service = \"voice\", sponsor = \"brand\" }]\n";

/// Ids of accounts that are each in another partition.
pub(super) fn apart(partitions: u8) -> impl Iterator<Item = String> {
    let is_in = move |id: &String, wanted: u8| {
        xxhash_rust::xxh3::xxh3_64(id.as_bytes()) % u64::from(partitions) == u64::from(wanted)
    };
    (0..partitions)
        .map(move |wanted| (0..).map(|own| format!("u{own}")).find(|id| is_in(id, wanted)).unwrap())
}

pub(super) fn give_payer(ocs: &Ocs, id: &str, user: &User, payer: Value) {
    let profile = json!({ "identities": [format!("e164:{}", user.number)], "payer": payer });
    ocs.send("PUT", &format!("/v1/accounts/{id}"), &profile).ok();
}

#[test]
fn rule_5_eight_users_in_eight_partitions_who_share_a_sponsor_with_50_are_granted_50() {
    let postgres = Postgres::start(&[]);
    let urls = [postgres.url(), new_database(postgres.address)];
    let nodes =
        [(); 2].map(|()| Setup::new(&(MIXED.to_owned() + SPONSORED)).in_cluster(&urls, 16).start());
    wait_until("both have partitions", || nodes.iter().all(|own| super::held(own) == "8"));
    nodes[0].user("brand", "50");
    let mut calls = Vec::new();
    for (place, id) in apart(16).step_by(2).enumerate() {
        let ocs = &nodes[place % 2];
        calls.push(ocs.user(&id, "100").call());
        let order = json!({ "id": id, "account": id, "composite": "tv", "components": ["voice"] });
        ocs.send("POST", "/v1/composites", &order).ok();
    }
    for call in &mut calls {
        call.peer.send(&call.session.request(INITIAL, [service(1, [asked(seconds(9))])])).unwrap();
    }
    let granted = |call: &mut Call| match call.peer.next_answer().unwrap().said() {
        Granted(seconds) | Last(seconds) => seconds,
        Code(code) => code - 4012,
    };
    let mut grants: Vec<_> = calls.iter_mut().map(granted).collect();
    assert_eq!(nodes[1].reserved("brand"), "50");
    nodes[1].assert_audit();
    for (call, seconds) in calls.iter_mut().zip(&grants).filter(|(_, own)| **own > 0) {
        call.terminate(*seconds);
    }
    grants.sort_unstable();
    assert_eq!(grants, [0, 0, 5, 9, 9, 9, 9, 9]);
    nodes[0].assert_settled("brand", "0");
}

#[test]
fn any_account_gets_any_payer_whose_suspension_reaches_its_calls() {
    let postgres = Postgres::start(&[]);
    let mut nodes = three_nodes(&[postgres.url()]);
    nodes[0].user("firm", "1000");
    let mut calls = Vec::new();
    for id in apart(PARTITIONS) {
        let user = nodes[1].user(&id, "7");
        give_payer(&nodes[2], &id, &user, json!("firm"));
        calls.push(user.call());
        assert_eq!(calls.last_mut().unwrap().initial(), Granted(30));
    }
    assert_eq!(nodes[2].reserved("firm"), "180");
    assert_eq!(nodes[0].get("/v1/sessions?account=firm")["items"].as_array().unwrap().len(), 6);
    nodes[0].send("PUT", "/v1/accounts/firm", &json!({ "payer": "u0" })).is_problem(422, "pay");

    nodes[0].process.kill();
    await_balance(&nodes[1..]);
    nodes[2].send("POST", "/v1/accounts/firm/suspension", &Value::Null).ok();
    for call in &mut calls {
        call.peer.accept(ABORT);
        call.terminate(10);
    }
    nodes[1].assert_settled("firm", "940");
    apart(PARTITIONS).for_each(|id| assert_eq!(nodes[2].balance(&id), "7"));
}

#[test]
fn a_busy_payer_is_lent_once_for_many_requests() {
    let postgres = Postgres::start(&[]);
    let ocs = Setup::new(MIXED).in_cluster(&[postgres.url()], 2).start();
    let [firm, line] = <[_; 2]>::try_from(apart(2).collect::<Vec<_>>()).unwrap();
    ocs.user(&firm, "1000");
    let user = ocs.user(&line, "0");
    give_payer(&ocs, &line, &user, json!(firm));
    let commits = || postgres.ask("SELECT sum(batch) FROM tariffa.writers").parse::<u64>().unwrap();
    let (messages, before): (Vec<_>, _) = ((0..400).map(|_| user.message()).collect(), commits());
    assert!(ocs.peer().ask_all(&messages).iter().all(|answer| answer.result() == 2001));
    // A loan takes four commits.
    assert!(commits() - before < 400);
    ocs.assert_settled(&firm, "200");
}

#[test]
fn a_firms_limit_its_channels_and_its_reseller_hold_across_partitions() {
    let postgres = Postgres::start(&[]);
    let ocs = Setup::new(crate::customers::CATALOG).in_cluster(&[postgres.url()], 16).start();
    ocs.user("north", "100");
    ocs.user_with(
        "firm",
        "1000",
        json!({ "shared_monthly_limit": "50", "max_sessions": 6, "reseller": "north" }),
    );
    let line = |id: String| {
        let user = ocs.user(&id, "0");
        give_payer(&ocs, &id, &user, "firm".into());
        user
    };
    let lines: Vec<_> = apart(16).step_by(2).map(line).collect();
    let mut calls: Vec<_> = lines.iter().map(User::call).collect();
    let said: Vec<_> = calls.iter_mut().map(|call| call.initial_for(5)).collect();
    assert_eq!(said, [&[Granted(5); 6][..], &[Code(4012); 2]].concat());

    calls[..6].iter_mut().for_each(|call| drop(call.terminate(5)));
    let mut last = lines[7].call();
    assert_eq!(last.initial_for(60), Last(20));
    last.terminate(20);
    ocs.assert_settled("firm", "950");
    ocs.assert_settled("north", "75");
    assert_eq!(ocs.get("/v1/accounts?payer=firm")["items"].as_array().unwrap().len(), 8);
}

#[test]
fn an_emergency_call_goes_on_while_the_store_is_frozen_or_gone() {
    let mut postgres = Postgres::start(&[]);
    let ocs = Setup::new(crate::emergencies::SOS).in_cluster(&[postgres.url()], 16).start();
    let ada = ocs.user("ada", "100");
    postgres.freeze();
    let mut call = ada.call().with(called("tel:112"));
    assert_eq!(call.initial(), Granted(3600));
    postgres.kill();
    assert_eq!(call.update(60), Granted(3600));
    assert_eq!(ada.call().send(INITIAL, [service(1, [more()])]).result(), 3004);
    call.terminate(60);
}

#[test]
fn an_emergency_call_that_began_without_the_store_gets_a_record_once_that_is_back() {
    let mut postgres = Postgres::start(&[]);
    let ocs = Setup::new(crate::emergencies::SOS).in_cluster(&[postgres.url()], 16).start();
    let ada = ocs.user("ada", "100");
    postgres.kill();
    let mut bearer = ada.call();
    assert_eq!(bearer.send(INITIAL, [service(9, [more()])]).said(), Granted(3600));
    let beside = bearer.send(UPDATE, [service(1, [asked(seconds(10))])]);
    assert_eq!((beside.result(), beside.services()), (2001, vec![Code(5012)]));

    postgres.restart();
    wait_until("the store is back", || {
        ada.event(DEBIT, [service(1, [asked(seconds(1))])]).result() == 2001
    });
    assert_eq!(bearer.send(TERMINATION, [service(9, [used(seconds(60))])]).result(), 2001);
    wait_until("it has a record", || {
        let all = ocs.get("/v1/records?account=ada")["items"].clone();
        let mut lines =
            all.as_array().unwrap().iter().flat_map(|own| own["lines"].as_array().unwrap());
        lines.any(|own| own["service"] == "sos-data" && own["used"] == 60)
    });
}
