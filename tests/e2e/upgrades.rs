//! The stores of release 67f9f6e open whole, and what was running in them goes on.
//!
//! The prices are in `tests/releases/67f9f6e/catalog.toml`: voice 1 a second, and a message 3.

use std::fs;
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

const VOICE: u32 = 1;
const MOBILE: u32 = 2;
const SMS: u32 = 3;
const FILM: u32 = 4;
const ADVERTS: u32 = 5;

#[derive(Clone, Copy)]
enum Form {
    Folder,
    Backup,
    Cluster { partitions: u8 },
}

/// A server that has opened a store of the release.
struct Upgraded {
    ocs: Ocs,
    /// The release's answers to `GET`, by path, and what its clients kept, by name.
    kept: Value,
    _postgres: Option<Postgres>,
}

/// Loads a cluster whose nodes have all stopped.
fn stopped_cluster(store: &str, partitions: u8) -> Postgres {
    let postgres = Postgres::start(&[]);
    postgres.load(&released(&format!("{store}/postgres-{partitions}.sql")));
    postgres.ask("UPDATE tariffa.nodes SET until = now() - interval '1 minute'");
    postgres
}

fn upgrade(setup: Setup, store: &str, form: Form) -> Upgraded {
    let (setup, mut postgres, mut name) = (setup.on_rocksdb(), None, "rocksdb".to_owned());
    match form {
        Form::Folder => {
            for file in fs::read_dir(released(store).join("rocksdb")).unwrap().map(Result::unwrap) {
                let name = format!("data/{}", file.file_name().display());
                setup.write(&name, fs::read(file.path()).unwrap());
            }
        }
        Form::Backup => {
            let file = released(store).join("rocksdb.backup");
            let audit = setup.run(&["restore", file.to_str().unwrap(), "--json"]).json();
            assert_eq!(audit["ok"], true, "{audit:#}");
        }
        Form::Cluster { partitions } => {
            setup.join(&[postgres.insert(stopped_cluster(store, partitions)).url()], partitions);
            name = format!("postgres-{partitions}");
        }
    }
    let kept = serde_json::from_str(&read_released(&format!("{store}/{name}.json"))).unwrap();
    Upgraded {
        ocs: setup.with_clock(&["FAKETIME=@2080-03-09 00:00:00"]).start(),
        kept,
        _postgres: postgres,
    }
}

/// `now` says all that `before` said. It may have more fields.
#[track_caller]
fn assert_keeps(now: &Value, before: &Value, place: &str) {
    match (now, before) {
        (Value::Object(now), Value::Object(before)) => {
            for (name, before) in before {
                let now = now.get(name).unwrap_or_else(|| panic!("{place} has lost {name}"));
                assert_keeps(now, before, &format!("{place} .{name}"));
            }
        }
        (Value::Array(now), Value::Array(before)) if now.len() == before.len() => {
            for (index, (now, before)) in now.iter().zip(before).enumerate() {
                assert_keeps(now, before, &format!("{place} [{index}]"));
            }
        }
        _ => assert_eq!(now, before, "{place}"),
    }
}

impl Upgraded {
    /// Balances, reserved amounts, bundles, limits and records are as the release showed them.
    fn assert_unchanged(&self) {
        self.ocs.assert_audit();
        let answers = self.kept.as_object().unwrap().iter();
        for (path, before) in answers.filter(|(path, _)| path.starts_with('/')) {
            let reply = self.ocs.send("GET", path, &Value::Null);
            let now = if before.is_string() { reply.text.into() } else { reply.ok() };
            assert_keeps(&now, before, path);
        }
    }

    /// The partner's balance, its backlog and the latest statement are as they were.
    fn assert_partner_unchanged(&self, realm: &str) {
        let now = self.ocs.get(&format!("/v1/federation/{realm}"));
        for field in ["balance", "backlog", "settled"] {
            assert_keeps(&now[field], &self.kept["partner"][field], field);
        }
    }
}

fn subscriber(ocs: &Ocs, number: &str) -> User {
    User { server: ocs.diameter, number: number.into() }
}

fn resume(ocs: &Ocs, name: &str, next: u32) -> Call {
    Call::resume(ocs.diameter, &format!("{HOST};{name}"), next)
}

#[track_caller]
fn report(call: &mut Call, group: u32, usage: u64, wanted: u64) -> Said {
    call.send(UPDATE, [service(group, [asked(seconds(wanted)), used(seconds(usage))])]).said()
}

#[track_caller]
fn end(mut call: Call, group: u32, usage: u64) {
    assert_eq!(call.send(TERMINATION, [service(group, [used(seconds(usage))])]).said(), Code(2001));
}

fn funds(ocs: &Ocs, id: &str) -> [String; 2] {
    [ocs.balance(id), ocs.reserved(id)]
}

fn amounts(ocs: &Ocs, id: &str) -> Vec<Value> {
    ocs.records(id).iter().map(|record| record["amount"].clone()).collect()
}

/// Mobile costs 2 a second for 100 s of a month and then 1, and Ada pays half. She may spend 200
/// on it in a period, and 300 on everything in a month. An earlier call of 60 s cost her 60.
fn a_session_keeps_its_bundles_tier_discount_and_limits(ocs: &Ocs) {
    // It has used 10 s of a bundle of 30 s, and holds 80 s. These are the bundle's other 20 s,
    // 40 s at 2 and 20 s at 1. Half of 100 is 50: her bonus of 20, and 30 of her balance.
    assert_eq!(funds(ocs, "ada"), ["940", "30"]);
    let mut call = resume(ocs, "ada", 2);
    // Tiers go by the client's clock: 10 March 2080, in the second era of RFC 5905.
    let then = number(55, 1_391_275_904);
    let answer =
        call.send(UPDATE, [then, service(MOBILE, [asked(seconds(1000)), used(seconds(80))])]);
    assert_eq!(answer.said(), Last(220)); // (200 - 60 - 30) / 0.5
    assert_eq!(funds(ocs, "ada"), ["910", "110"]);
    end(call, MOBILE, 20);
    ocs.assert_settled("ada", "900"); // 910 - 20 * 0.5

    let ada = ocs.get("/v1/accounts/ada");
    assert_eq!([&ada["bundles"], &ada["spent_this_month"]], [&json!([]), &json!("100")]);
    let limits = ocs.send("GET", "/v1/accounts/ada/sucl", &Value::Null).text;
    assert!(limits.contains("<used>100</used>"), "{limits}");
    let mut call = subscriber(ocs, "41790000001").call();
    assert_eq!(call.initial_for(1000), Last(200)); // 300 - 100
    call.terminate(0);
}

/// Bob's call has used 20 s and holds 30 s, all from the firm's 500.
fn a_payer_goes_on_paying(ocs: &Ocs) {
    let mut call = resume(ocs, "bob", 1);
    assert_eq!(call.update(20), Granted(30), "a repeat");
    assert_eq!(funds(ocs, "firm"), ["480", "30"]);
    assert_eq!(call.update(30), Granted(30));
    assert_eq!(call.terminate(5).cost().0, 55);
    ocs.assert_settled("firm", "445");
    ocs.assert_settled("bob", "0");
    let record = ocs.record("bob");
    assert_eq!([&record["payer"], &record["amount"]], ["firm", "55"]);
}

/// Of her 200, Cleo has paid for 10 s of film, at 1 while adverts run, and for 2 messages. Of its
/// 100, the brand has paid for 5 s of adverts at 2.
fn a_composite_goes_on_to_one_record(ocs: &Ocs) {
    assert_eq!(funds(ocs, "cleo"), ["184", "84"]); // The estimate of 100, less 16.
    assert_eq!(funds(ocs, "brand"), ["90", "20"]);
    let (mut film, mut adverts) = (resume(ocs, "film", 2), resume(ocs, "adverts", 2));
    assert_eq!(report(&mut film, FILM, 20, 20), Granted(20));
    assert_eq!(report(&mut adverts, ADVERTS, 10, 10), Granted(10));
    let vote = subscriber(ocs, "41790000003").event(DEBIT, [service(SMS, [asked(events(1))])]);
    assert_eq!(vote.said(), Granted(1));
    assert_eq!(funds(ocs, "cleo"), ["161", "61"]); // 20 + 3 less of each.
    end(film, FILM, 8);
    end(adverts, ADVERTS, 3);

    // 38 s of film, 3 messages and 18 s of adverts.
    let composite = ocs.send("DELETE", "/v1/composites/evening", &Value::Null).ok();
    assert_eq!(composite["cost"], "83"); // 38 + 9 + 36
    ocs.assert_settled("cleo", "153"); // 200 - 38 - 9
    ocs.assert_settled("brand", "64"); // 100 - 36
    assert_eq!(ocs.record("cleo")["composite"], "tv");
}

/// Dee has turned 45 of her 100 into assertions. One of 40 pays for a call that has used 10 s
/// and holds 20 s. One of 5 is unspent.
fn assertions_pay_once_and_give_change(ocs: &Ocs, unspent: &str) {
    let mut call = resume(ocs, "visitor", 2);
    assert_eq!(report(&mut call, VOICE, 15, 100), Last(15)); // 40 - 10 - 15
    end(call, VOICE, 5);
    ocs.assert_settled("dee", "65"); // 55 + (40 - 30)

    let post = |route| {
        ocs.send_keyed("POST", &format!("/v1/payments/{route}?payee=shop"), "none", unspent)
    };
    assert_eq!(post("validations").ok()["amount"], "5");
    post("validations").is_problem(409, "spent");
    post("reimbursements").ok();
    wait_until("the shop is paid", || ocs.balance("shop") == "5");
    wait_until("no payment is in flight", || ocs.get("/v1/audit")["books"]["payments"] == "0");
}

/// Of her 100, Eve has paid 50 for a plan with 5 messages, and then 6 for a debit of 7.
fn a_debit_is_refunded_by_name_to_the_bundle_and_the_balance(ocs: &Ocs, name: &str) {
    let refund = || {
        let name = bytes(2022, hex::decode(name).unwrap()).of_3gpp();
        subscriber(ocs, "41790000005").event(REFUND, [service(SMS, [name])]).result()
    };
    assert_eq!([refund(), refund()], [2001, 5003]);
    ocs.assert_settled("eve", "50");
    let eve = ocs.get("/v1/accounts/eve");
    assert_eq!([&eve["plan"]["id"], &eve["bundles"][0]["left"]], ["student", "5"]);
    assert_eq!(amounts(ocs, "eve"), ["50", "6", "-6"]);
}

/// Fay's call had used 10 s of her 100, and held 30 s, when it timed out.
fn late_usage_goes_into_the_record_of_a_session_that_timed_out(ocs: &Ocs) {
    end(resume(ocs, "fay", 2), VOICE, 25);
    ocs.assert_settled("fay", "65");
    assert_eq!(amounts(ocs, "fay"), ["35"]);
}

/// Gus was topped up with 100, and has ended a call of 12 s.
fn repeats_get_their_first_answers(ocs: &Ocs, top_up: &Value) {
    assert_eq!(resume(ocs, "gus", 0).initial(), Granted(30));
    assert_eq!(resume(ocs, "gus", 1).terminate(12).cost().0, 12);
    let post = |body| ocs.send_keyed("POST", "/v1/accounts/gus/topups", "receipt-1", body);
    assert_keeps(&post(r#"{"amount": "100"}"#).ok(), top_up, "the top-up");
    post(r#"{"amount": "101"}"#).is_problem(422, "receipt-1");
    ocs.assert_settled("gus", "88");
    assert_eq!(amounts(ocs, "gus"), ["12"]);
}

#[track_caller]
fn assert_nothing_is_open(ocs: &Ocs) {
    let audit = ocs.get("/v1/audit");
    assert_eq!([&audit["ok"], &audit["reserved"]], [&json!(true), &json!("0")], "{audit:#}");
    assert_eq!(ocs.get("/v1/sessions")["items"], json!([]));
}

fn everything_goes_on(form: Form) {
    let payment = "[payment]\nkey_file = \"new.key\"\ncertificate_file = \"new.crt\"\n\
        retired_certificate_files = [\"old.crt\"]\n[charging]";
    let setup = Setup::as_released().file("old.crt", read_released("provider.crt"));
    setup.certify("new", "provider", "ca");
    let mut upgraded = upgrade(setup.edit("[charging]", payment), "features", form);
    upgraded.assert_unchanged();
    upgraded.ocs.crash();
    upgraded.assert_unchanged();

    let Upgraded { ocs, kept, .. } = &mut upgraded;
    let text = |name: &str| kept[name].as_str().unwrap();
    a_session_keeps_its_bundles_tier_discount_and_limits(ocs);
    a_payer_goes_on_paying(ocs);
    a_composite_goes_on_to_one_record(ocs);
    assertions_pay_once_and_give_change(ocs, text("unspent_assertion"));
    a_debit_is_refunded_by_name_to_the_bundle_and_the_balance(ocs, text("refund_information"));
    late_usage_goes_into_the_record_of_a_session_that_timed_out(ocs);
    repeats_get_their_first_answers(ocs, &kept["top_up"]);
    assert_nothing_is_open(ocs);
    ocs.crash();
    assert_nothing_is_open(ocs);
}

#[test]
fn all_in_a_data_folder_goes_on() {
    everything_goes_on(Form::Folder);
}

#[test]
fn all_in_a_backup_goes_on() {
    everything_goes_on(Form::Backup);
}

#[test]
fn all_in_a_cluster_of_one_partition_goes_on() {
    everything_goes_on(Form::Cluster { partitions: 1 });
}

/// Cleo and her sponsor happen to share a partition, without which the release had no sponsors.
#[test]
fn all_in_a_cluster_of_four_partitions_goes_on() {
    everything_goes_on(Form::Cluster { partitions: 4 });
}

/// Ada had 200 at a.example, and pays half at b.example. There she has made three calls: one of
/// 20 s that is settled, one of 10 s whose record is not delivered, and one that is open, which
/// has used 30 s and holds 30 s.
fn partners_finish_a_call_and_settle(form: Form) {
    let (a, b) = (Setup::as_released(), Setup::as_released());
    let (diameter, http) = (a.diameter, a.http);
    let a = a.home_with_partner(b.diameter, b.http);
    let b = b.visited_with_partner(diameter, http);

    // Each is looked at alone, before the record can be delivered.
    let mut home = upgrade(a, "home", form);
    home.assert_unchanged();
    home.assert_partner_unchanged("b.example");
    home.ocs.process.kill();
    let visited = upgrade(b, "visited", form);
    visited.assert_unchanged();
    visited.assert_partner_unchanged("a.example");
    home.ocs.restart();

    let (a, b) = (&home.ocs, &visited.ocs);
    b.deliver_to("a.example");
    a.deliver_to("b.example");
    let mut call = Call::resume(b.diameter, "test.b.example;open", 3);
    assert_eq!(call.update(30), Granted(30));
    assert_eq!(call.terminate(5).cost().0, 65);
    b.deliver_to("a.example");
    a.assert_settled("ada", "152.5"); // 200 - (20 + 10 + 65) / 2
    assert_eq!(amounts(a, "ada"), ["10", "5", "32.5"]);
    assert_eq!([b.owed_by("a.example"), a.owed_by("b.example")], ["75", "-75"]); // 10 + 65

    let post = |ocs: &Ocs, path| ocs.send("POST", &format!("/v1/federation/{path}"), &Value::Null);
    let agreed = |amount| json!({ "ok": true, "amount": amount, "differences": [] });
    assert_keeps(&post(a, "b.example/reconciliations").ok(), &agreed("-75"), "at home");
    assert_keeps(&post(b, "a.example/reconciliations").ok(), &agreed("75"), "abroad");
    let statement = post(b, "a.example/settlements").ok();
    assert_keeps(&statement, &json!({ "number": 2, "amount": "75" }), "the statement");
    assert_eq!([b.owed_by("a.example"), a.owed_by("b.example")], ["0", "0"]);
    assert_nothing_is_open(a);
    assert_nothing_is_open(b);
}

#[test]
fn partners_go_on_from_their_data_folders() {
    partners_finish_a_call_and_settle(Form::Folder);
}

#[test]
fn partners_go_on_from_their_backups() {
    partners_finish_a_call_and_settle(Form::Backup);
}

#[test]
fn partners_go_on_from_their_clusters() {
    partners_finish_a_call_and_settle(Form::Cluster { partitions: 1 });
}

/// How a node of the release joins, and renews its leases.
fn old_renewal() -> String {
    format!(
        "INSERT INTO tariffa.nodes (id, address, leaving, until)
        VALUES ('old', '{}', false, clock_timestamp() + 3600 * interval '1 second')
        ON CONFLICT (id) DO UPDATE SET leaving = excluded.leaving, until = excluded.until",
        free_address()
    )
}

/// How a node of the release commits an empty batch.
const OLD_COMMIT: &str = "SELECT tariffa.write('{0}'::int2[], '{1}'::int8[], '{1}'::int8[],
    '{}'::int2[], '{}'::int2[], '{}'::bytea[], '{}'::bytea[], '{}'::int8[])";
const OLD_NODE_STOPS: &str = "UPDATE tariffa.nodes SET until = now() - interval '1 second'";
const FORMAT: &str = "SELECT format FROM tariffa.shard";

#[test]
fn a_cluster_is_not_upgraded_while_an_old_node_lives() {
    let postgres = stopped_cluster("features", 4);
    postgres.ask(&old_renewal());
    let setup = Setup::as_released().in_cluster(&[postgres.url()], 4);
    let mut serve = tariffa();
    serve.args(["serve", "--config"]).arg(setup.path("tariffa.toml"));
    let mut node = Process::start(&mut serve, setup.path("refused.log"));
    wait_until("the node gives up", || {
        assert!(TcpStream::connect(setup.http).is_err(), "it serves beside the old node");
        !node.is_running()
    });
    assert!(!node.wait().success() && node.log().contains("stop all nodes"));
    assert_eq!(postgres.ask(FORMAT), "1");
    postgres.ask(OLD_COMMIT);

    postgres.ask(OLD_NODE_STOPS);
    setup.start().assert_settled("gus", "88");
}

#[test]
fn an_old_node_can_neither_join_nor_commit_after_the_upgrade() {
    let postgres = stopped_cluster("features", 4);
    for statement in [&old_renewal(), OLD_COMMIT, OLD_NODE_STOPS] {
        postgres.ask(statement);
    }
    let ocs = Setup::as_released().in_cluster(&[postgres.url()], 4).start();
    ocs.assert_settled("gus", "88");

    assert_eq!(postgres.ask(FORMAT), "2");
    psql(postgres.address, &old_renewal()).failed_with("ERROR");
    psql(postgres.address, OLD_COMMIT).failed_with("ERROR");
}
