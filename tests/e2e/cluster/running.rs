//! What operators do with a cluster, and with the PostgreSQL under it.

use std::process::Command;

use serde_json::{Value, json};

use super::funds::give_payer;
use super::{PARTITIONS, await_balance, load_on, one_node, three_nodes};
use crate::harness::*;

/// Rates are for a second.
const WORLD: &str = "unit = \"second\"\ndeck = { file = \"d.csv\", per = 1 }";

/// Of a call of ten seconds.
fn charged(ocs: &Ocs) -> String {
    let id = unique().to_string();
    ocs.user(&id, "100").call().with(called("tel:+41791234567")).talk(10);
    ocs.record(&id)["amount"].as_str().unwrap().into()
}

#[test]
fn no_restart_reload_or_new_node_brings_an_old_deck_back() {
    let (postgres, [old, new]) =
        (Postgres::start(&[]), ["prefix,rate\n41,1\n", "prefix,rate\n41,2\n"]);
    let node = || {
        Setup::new(&tariff(WORLD))
            .file("catalog/d.csv", old)
            .in_cluster(&[postgres.url()], 2)
            .start()
    };
    let [first, mut running, mut stopped] = [(); 3].map(|()| node());
    stopped.stop();
    first.send_keyed("PUT", "/v1/decks/d.csv", "", new).ok();
    wait_until("the deck has come", || running.read("catalog/d.csv") == new);
    running.run(&["reload"]).succeeded();
    stopped.restart();
    // As a tool that deploys files would.
    running.write("catalog/d.csv", old);
    running.crash();
    for ocs in [&first, &running, &stopped, &node()] {
        assert_eq!([ocs.read("catalog/d.csv"), charged(ocs)], [new, "20"]);
        assert_eq!(ocs.get("/v1/tariffs/main/price?units=10&called=41")["amount"], "20");
    }

    // What is new counts, also at a start, and anything does at a reload.
    stopped.write("catalog/d.csv", "prefix,rate\n41,3\n");
    stopped.crash();
    assert_eq!(charged(&first), "30");
    wait_until("the deck has come", || first.read("catalog/d.csv").contains(",3"));
    first.write("catalog/d.csv", old);
    first.run(&["reload"]).succeeded();
    assert_eq!(charged(&stopped), "10");
}

#[test]
fn a_shard_is_added_while_charging_goes_on() {
    let shards = [(); 2].map(|()| Postgres::start(&[]));
    let [one, two] = shards.each_ref().map(Postgres::url);
    let mut nodes = three_nodes(std::slice::from_ref(&one));
    nodes[0].fill(12);
    let (load, before) = (load_on(&nodes), nodes[0].read("tariffa.toml"));
    let on_second = "SELECT count(*) FROM tariffa.leases WHERE owner IS NOT NULL";
    let history = load.during(|| {
        for node in &mut nodes {
            node.write(
                "tariffa.toml",
                node.read("tariffa.toml").replace(&one, &format!("{one}\", \"{two}")),
            );
            assert!(node.process.log().matches("moving a partition").count() == 0);
            node.stop();
            node.restart();
        }
        wait_until("half of the partitions have moved", || shards[1].ask(on_second) == "3");
        await_balance(&nodes);
    });
    load.verify(&nodes[1], &history, 0);
    assert_eq!(nodes[2].get("/v1/audit")["accounts"], 12_008);
    let left = "SELECT count(DISTINCT part) FROM tariffa.entries";
    wait_until("the first shard has only its own", || shards[0].ask(left) == "3");
    load.verify(&nodes[2], &history, 0);

    nodes[0].stop();
    let both = nodes[0].read("tariffa.toml");
    nodes[0].write("tariffa.toml", before);
    nodes[0].run(&["serve"]).failed_with("add the missing URL");
    nodes[0].write("tariffa.toml", both.replace(&two, &new_database(shards[1].address)));
    nodes[0]
        .run(&["serve"])
        .failed_with("it has no tables, though the cluster has had a store there");
}

#[test]
fn a_backup_of_two_shards_under_load_restores_to_books_that_balance() {
    let shards = [(); 2].map(|()| Postgres::start(&[]));
    let nodes = three_nodes(&shards.each_ref().map(Postgres::url));
    let load = load_on(&nodes);
    nodes[0].user("firm", "100000000");
    for (id, user) in load.users() {
        give_payer(&nodes[0], &id, user, json!("firm"));
    }
    let history = load.during(|| {
        for round in 0..5 {
            let file = nodes[1].path(&format!("{round}.backup")).display().to_string();
            nodes[1].run(&["backup", &file]).succeeded();
            let audit = Setup::new(MIXED).run(&["restore", "--json", &file]).json();
            assert_eq!((&audit["ok"], &audit["accounts"]), (&json!(true), &json!(9)), "{audit:#}");
        }
    });
    nodes[2].assert_settled("firm", &(100_000_000 - Load::cost(&history)).to_string());
}

#[test]
fn an_import_that_breaks_off_says_how_to_finish_it() {
    let postgres = Postgres::start(&[]);
    let ocs = Setup::new(MIXED).in_cluster(&[postgres.url()], PARTITIONS).start();
    let account = |own| json!({ "id": format!("u{own}"), "profile": { "identities": [format!("+4179{own}")] }, "balance": "5" });
    let all = json!({ "accounts": (0..60).map(account).collect::<Vec<_>>() });
    postgres.ask("ALTER TABLE tariffa.entries ADD CONSTRAINT broken CHECK (tbl <> 1 OR part <> 4)");
    ocs.send("POST", "/v1/imports", &all).is_problem(503, "Run it again as it is");
    postgres.ask("ALTER TABLE tariffa.entries DROP CONSTRAINT broken");
    let mut report = Value::Null;
    wait_until("the import is finished", || {
        report = ocs.send("POST", "/v1/imports", &all).json();
        report["created"].is_number()
    });
    assert!(report["unchanged"] != 0 && report["created"] != 0, "{report}");
    let audit = ocs.get("/v1/audit");
    assert_eq!(
        [&audit["ok"], &audit["accounts"], &audit["balances"]],
        [&json!(true), &json!(60), &json!("300")]
    );
}

#[test]
fn rule_21_a_promoted_standby_that_lacks_answered_commits_is_not_served_from() {
    let mut primary = Postgres::start(&[]);
    let mut standby = primary.synchronous_standby();
    let hosts = format!("{},{}", primary.address, standby.address);
    let mut ocs = one_node(&format!("postgres://tariffa@{hosts}/postgres"));
    let ada = ocs.user("ada", "100");
    primary.ask("ALTER SYSTEM SET synchronous_standby_names = ''");
    primary.ask("SELECT pg_reload_conf()");
    standby.kill();
    ada.call().talk(30);
    primary.kill();
    standby.restart();
    assert_eq!(standby.ask("SELECT pg_promote()"), "t");

    wait_until("the loss is noticed", || {
        ocs.process.log().contains("lacks commits that were answered")
    });
    assert_eq!((ada.call().initial(), ocs.readiness()), (Code(3004), 503));
    ocs.stop();
    ocs.run(&["serve"]).failed_with("lacks commits that were answered");
    standby.ask("UPDATE tariffa.shard SET is_damaged = false");
    ocs.restart();
    ocs.assert_settled("ada", "100");
}

#[test]
fn pgbouncer_serves_by_sessions_and_is_refused_by_transactions() {
    let (postgres, address, setup) = (Postgres::start(&[]), free_address(), Setup::new(MIXED));
    let to =
        format!("host=127.0.0.1 port={} dbname=postgres user=tariffa", postgres.address.port());
    setup.write(
        "pgbouncer.ini",
        format!(
            "[databases]\nsessions = {to} pool_mode=session\ntransactions = {to} pool_mode=transaction\n\
            [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nauth_type = any\nunix_socket_dir =\n",
            address.port()
        ),
    );
    // It refuses to be root.
    let mut command = Command::new("unshare");
    command.args(["--map-user=1", "--map-group=1", "pgbouncer"]).arg(setup.path("pgbouncer.ini"));
    let _pooler = Process::start(&mut command, setup.path("pgbouncer.log"));
    wait_until("it listens", || std::net::TcpStream::connect(address).is_ok());
    let url = |database| format!("postgres://tariffa@{address}/{database}");

    let ocs = one_node(&url("sessions"));
    ocs.user("ada", "10").call().talk(3);
    ocs.assert_settled("ada", "7");
    Setup::new(MIXED)
        .in_cluster(&[url("transactions")], 1)
        .run(&["serve"])
        .failed_with("pool_mode = session");
}

fn priced(price: u32) -> String {
    tariff(&format!("unit = \"second\"\nrate = {{ price = \"{price}\" }}"))
}

fn two_nodes(postgres: &Postgres) -> [Ocs; 2] {
    [(); 2].map(|()| Setup::new(&priced(1)).in_cluster(&[postgres.url()], 2).start())
}

fn await_price(ocs: &Ocs, price: &str) {
    wait_until("the catalog has come", || {
        ocs.get("/v1/tariffs/main/price?units=1")["amount"] == price
    });
}

#[test]
fn an_edit_of_a_file_that_the_cluster_has_changed_since_is_set_aside() {
    let postgres = Postgres::start(&[]);
    let [first, mut second] = two_nodes(&postgres);
    second.stop();
    second.write("catalog/main.toml", priced(1) + "# forgotten\n");
    first.reload(&priced(5));
    second.restart();
    assert_eq!([charged(&second), second.read("catalog/main.toml")], ["50".into(), priced(5)]);
    assert!(second.process.log().contains("never in force is set aside"));

    // An edit of another file waits for its reload, and hides none of the cluster's changes.
    second.write("catalog/more.toml", "[[bundle]]\nid = 'small'\nseconds = 60\n");
    first.reload(&priced(6));
    await_price(&second, "6");
    let changes = second.run(&["reload"]).succeeded();
    assert!(changes.contains("small") && !changes.contains("main"), "{changes}");
    assert_eq!(charged(&first), "60");
}

#[test]
fn each_rollback_goes_one_step_back_whichever_node_is_asked() {
    let postgres = Postgres::start(&[]);
    let nodes = two_nodes(&postgres);
    for price in [2, 3] {
        nodes[0].reload(&priced(price));
        await_price(&nodes[1], &price.to_string());
    }
    for (node, amount) in [(1, "20"), (0, "10")] {
        nodes[node].run(&["rollback"]).succeeded();
        assert_eq!(charged(&nodes[node]), amount);
    }
    nodes[1].run(&["rollback"]).failed_with("no such earlier catalog");
}

#[test]
fn a_new_shard_that_is_named_first_is_refused_and_stays_empty() {
    let postgres = Postgres::start(&[]);
    let (old, new) = (postgres.url(), new_database(postgres.address));
    let node = |urls: &[String]| Setup::new(MIXED).in_cluster(urls, 2);
    node(std::slice::from_ref(&old)).start().user("ada", "7");
    node(&[new.clone(), old.clone()]).run(&["serve"]).failed_with("add new ones at the end");
    assert_eq!(node(&[old, new]).start().balance("ada"), "7");
}

#[test]
fn a_commit_that_the_sweep_has_waited_for_stays_in_the_journal() {
    let postgres = Postgres::start(&[]);
    let mut ocs = Setup::new(MIXED).in_cluster(&[postgres.url()], 1).start();
    ocs.stop();
    // The checkpoint has all of this writer's entries. Its next commit ends while the sweep waits for it.
    postgres.ask("INSERT INTO tariffa.writers SELECT 0, 1, ARRAY[number] FROM tariffa.checkpoints");
    std::thread::scope(|scope| {
        let commit = scope.spawn(|| {
            postgres.ask(
                "DO $$ BEGIN
                UPDATE tariffa.writers SET batch = 2, entries = '{1000000}' WHERE id = 0;
                WHILE NOT EXISTS (SELECT FROM pg_locks WHERE NOT granted AND transactionid = pg_current_xact_id()::xid)
                LOOP PERFORM pg_sleep(0.05); END LOOP; END $$",
            )
        });
        wait_until("the commit has begun", || {
            postgres.ask("SELECT xmax <> '0' FROM tariffa.writers WHERE id = 0") == "t"
        });
        ocs.restart();
        commit.join().unwrap();
    });
    assert_eq!(
        postgres.ask("SELECT entries FROM tariffa.writers WHERE id = 0 FOR UPDATE"),
        "{1000000}"
    );
}

#[test]
fn a_commit_whose_wait_for_the_standby_is_cancelled_is_not_answered_as_done() {
    let postgres = Postgres::start(&[]);
    let ocs = one_node(&postgres.url());
    let (message, mut peer) = (ocs.user("ada", "100").message(), ocs.peer());
    let name_standby = |name: &str| {
        postgres.ask(&format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'"));
        postgres.ask("SELECT pg_reload_conf()");
    };
    name_standby("absent");
    let waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    wait_until("commits wait", || postgres.ask(&format!("SELECT count(*) {waiting}")) != "0");
    std::thread::scope(|scope| {
        let answer = scope.spawn(|| peer.ask(&message).result());
        while !answer.is_finished() {
            postgres.ask(&format!("SELECT pg_cancel_backend(pid) {waiting}"));
        }
        assert_eq!(answer.join().unwrap(), 3004);
    });
    name_standby("");
    wait_until("it is charged", || peer.ask(&message).result() == 2001);
    ocs.assert_settled("ada", "98");
}
