//! Three real nodes on real PostgreSQL servers, and what happens when any of them fails.

mod desk;
mod faults;
mod funds;
mod routing;
mod running;

use std::io::{Read, Write};
use std::sync::atomic::Ordering;

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;
use crate::storage::{assert_whole, fill};

const PARTITIONS: u8 = 6;

fn held(node: &Ocs) -> String {
    node.metric("tariffa_cluster_partitions_held")
}

fn await_balance(nodes: &[Ocs]) {
    let share = (usize::from(PARTITIONS) / nodes.len()).to_string();
    wait_until("the partitions are shared", || {
        nodes.iter().all(|node| {
            held(node) == share && node.metric("tariffa_cluster_partitions_unowned") == "0"
        })
    });
}

fn three_nodes(urls: &[String]) -> [Ocs; 3] {
    let nodes = [(); 3].map(|()| Setup::new(MIXED).in_cluster(urls, PARTITIONS).start());
    await_balance(&nodes);
    nodes
}

fn load_on(nodes: &[Ocs]) -> Load {
    Load::new(&nodes[0], nodes.iter().map(|node| node.diameter).collect())
}

#[test]
fn any_node_serves_any_request() {
    let postgres = Postgres::start(&[]);
    let nodes = three_nodes(&[postgres.url()]);
    for number in 0..6 {
        let (id, [first, second, third]) =
            (format!("u{number}"), [0, 1, 2].map(|step| &nodes[(number + step) % 3]));
        let user = first.user(&id, "100");
        second
            .send("PUT", "/v1/accounts/thief", &json!({ "identities": [user.number] }))
            .is_problem(409, &id);

        // Only the first request names the user, and the demand finds the only connection.
        let mut call = user.call();
        assert_eq!(call.initial(), Granted(30));
        call.peer = second.peer();
        assert_eq!(call.update(10), Granted(30));
        third.send("DELETE", &format!("/v1/sessions/{}", call.session.id), &Value::Null).ok();
        call.peer.accept(ABORT);
        call.peer = third.peer();
        call.terminate(5);
        first.assert_settled(&id, "85");
    }

    nodes[1].reload(&MIXED.replace("price = \"1\" }", "price = \"3\" }"));
    for number in 0..6 {
        nodes[2].user(&format!("v{number}"), "100").call().talk(10);
        assert_eq!(nodes[0].balance(&format!("v{number}")), "70");
    }
    assert_eq!(nodes.each_ref().map(|node| node.metric("tariffa_catalog_version")), ["2"; 3]);
    let shown = nodes[0].run(&["cluster"]).succeeded();
    assert_eq!(shown.matches("serving").count(), 3, "{shown}");
    let names = |order| {
        nodes[1].get(&format!("/v1/records?order={order}&limit=5"))["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|record| record["account"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!([names("oldest"), names("newest")], ["u0 u1 u2 u3 u4", "v5 v4 v3 v2 v1"]);
}

#[test]
fn timers_and_the_outbox_run_once() {
    let (postgres, receiver) =
        (Postgres::start(&[]), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let keys = format!(
        "[webhook]\nurl = 'http://{}'\nsecret_file = 'admin.token'\nthresholds = ['95']\n[charging]\nsession_timeout = '2s'",
        receiver.local_addr().unwrap()
    );
    let nodes = [(); 3].map(|()| {
        Setup::new(MIXED)
            .edit("[charging]", &keys)
            .in_cluster(&[postgres.url()], PARTITIONS)
            .start()
    });
    await_balance(&nodes);
    std::thread::spawn(move || {
        for mut stream in receiver.incoming().flatten() {
            let _ = stream
                .read(&mut [0; 1])
                .and_then(|_| stream.write_all(b"HTTP/1.1 204 OK\r\nConnection: close\r\n\r\n"));
            let _ = std::io::copy(&mut stream, &mut std::io::sink());
        }
    });
    // Each top-up and each report crosses the threshold.
    for number in 0..6 {
        let mut call = nodes[number % 3].user(&format!("u{number}"), "100").call();
        assert_eq!((call.initial(), call.update(10)), (Granted(30), Granted(30)));
    }
    let total = |name| nodes.iter().map(|node| node.metric(name).parse().unwrap_or(0)).sum::<u64>();
    wait_until("all is done", || {
        total("tariffa_sessions_open") == 0
            && postgres.ask("SELECT count(*) FROM tariffa.entries WHERE tbl = 11") == "0"
    });
    assert_eq!(
        [
            total("tariffa_session_timeouts_total"),
            total("tariffa_webhook_deliveries_total{result=\"delivered\"}")
        ],
        [6, 12]
    );
    (0..6).for_each(|number| nodes[0].assert_settled(&format!("u{number}"), "90"));
}

#[test]
fn a_node_that_is_killed_loses_nothing() {
    let postgres = Postgres::start(&[]);
    let mut nodes = three_nodes(&[postgres.url()]);
    let load = load_on(&nodes);
    let history = load.during(|| nodes[0].process.kill());
    await_balance(&nodes[1..]);
    load.verify(&nodes[1], &history, 0);
}

#[test]
fn a_node_that_was_paused_past_its_lease_commits_nothing_stale() {
    let postgres = Postgres::start(&[]);
    let nodes = three_nodes(&[postgres.url()]);
    let (load, users) = (
        load_on(&nodes),
        [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]
            .map(|number| nodes[0].user(&format!("u{number}"), "2")),
    );
    let messages = || {
        users.each_ref().map(|user| {
            user.session().request(EVENT, [number(ACTION, DEBIT), service(3, [asked(events(1))])])
        })
    };
    let history = load.during(|| {
        // These wait in the paused node's socket, while its memory says that each user can pay one.
        let mut stale = nodes[0].peer();
        nodes[0].process.signal("STOP");
        messages().iter().for_each(|request| stale.send(request).unwrap());
        await_balance(&nodes[1..]);
        assert!(nodes[1].peer().ask_all(&messages()).iter().all(|answer| answer.result() == 2001));

        nodes[0].process.signal("CONT");
        for _ in &users {
            assert!(matches!(stale.next_answer().unwrap().result(), 3004 | 4012));
        }
        await_balance(&nodes);
    });
    (0..users.len()).for_each(|number| assert_eq!(nodes[0].balance(&format!("u{number}")), "0"));
    load.verify(&nodes[0], &history, 12);
}

#[test]
fn a_commit_of_an_old_epoch_is_refused_before_the_node_knows() {
    let postgres = Postgres::start(&[]);
    let ocs = Setup::new(MIXED).in_cluster(&[postgres.url()], 1).start();
    let (ada, mut peer) = (ocs.user("ada", "100"), ocs.peer());
    let message =
        ada.session().request(EVENT, [number(ACTION, DEBIT), service(3, [asked(events(1))])]);
    // The node looks only for a greater epoch, so it is the commit that finds this.
    // That may be an earlier commit, so the partition must not be taken again before the request.
    postgres.ask("UPDATE tariffa.leases SET epoch = 0; ALTER TABLE tariffa.leases ADD CONSTRAINT kept CHECK (epoch = 0)");
    assert_eq!((peer.ask(&message).result(), ocs.balance("ada")), (3004, "100".into()));
    postgres.ask("ALTER TABLE tariffa.leases DROP CONSTRAINT kept");
    wait_until("the partition is taken again", || peer.ask(&message).result() == 2001);
    ocs.assert_settled("ada", "98");
}

#[test]
fn a_damaged_journal_stops_its_own_partition_and_no_other() {
    let postgres = Postgres::start(&[]);
    let mut ocs = Setup::new(MIXED).in_cluster(&[postgres.url()], 4).start();
    ocs.stop();
    // Partition 1 has lost its last entry, and that of 2 is changed.
    postgres.ask(
        "INSERT INTO tariffa.writers
            SELECT 0, 1, array_agg(number + (part IN (1, 2))::int ORDER BY part) FROM tariffa.checkpoints;
        INSERT INTO tariffa.journal SELECT 0, 1, ARRAY[NULL, NULL, entries[3]], '', 0 FROM tariffa.writers WHERE id = 0",
    );
    let mut serve = tariffa();
    serve.args(["serve", "--config"]).arg(ocs.path("tariffa.toml"));
    ocs.process = Process::start(&mut serve, ocs.path("log"));
    let sound = "SELECT string_agg(part::text, ' ' ORDER BY part) FROM tariffa.leases WHERE owner IS NOT NULL";
    wait_until("the sound partitions are held", || postgres.ask(sound) == "0 3");
    for partition in [1, 2] {
        let cause = format!("the journal of partition {partition} is damaged");
        wait_until("the log says why", || ocs.process.log().contains(&cause));
    }
}

/// As after the promotion of a standby that was behind.
#[test]
fn a_checkpoint_is_refused_by_a_database_that_lacks_what_came_before() {
    let postgres = Postgres::start(&[]);
    let mut ocs = Setup::new(MIXED).in_cluster(&[postgres.url()], 1).start();
    ocs.user("ada", "100");
    ocs.process.signal("TERM");
    ocs.process.wait();
    let checkpoint = |entries: i64, after: i64, last: i64| {
        postgres.ask(&format!(
            "INSERT INTO tariffa.writers SELECT {}, 1, ARRAY[number + {entries}] FROM tariffa.checkpoints",
            unique()
        ));
        postgres.ask(&format!(
            "SELECT tariffa.write_checkpoint(part, epoch, number + {after}, number + {last},
            '{{}}', '{{}}', '{{}}', '{{}}', '{{}}', '{{}}', '{{}}', '{{}}', '{{}}', '{{}}') FROM tariffa.checkpoints"
        ))
    };
    assert_eq!([checkpoint(1, 0, 2), checkpoint(2, 1, 2), checkpoint(0, 0, 2)], ["f", "f", "t"]);
}

#[test]
fn commits_whose_answer_is_lost_are_repeated_and_counted_once() {
    let postgres = Postgres::start(&[]);
    let nodes = three_nodes(&[postgres.url()]);
    let load = load_on(&nodes);
    let history = load.during(|| {
        for _ in 0..15 {
            postgres.ask("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE query LIKE 'SELECT tariffa.write%'");
            load.await_service();
        }
    });
    assert_eq!(nodes.each_ref().map(|node| node.metric("tariffa_store_failures_total")), ["0"; 3]);
    load.verify(&nodes[0], &history, 0);
}

#[test]
fn nodes_follow_a_promoted_standby_and_nothing_is_lost() {
    let mut primary = Postgres::start(&[]);
    let standby = primary.synchronous_standby();
    let nodes = three_nodes(&[format!(
        "postgres://tariffa@{},{}/postgres",
        standby.address, primary.address
    )]);
    let load = load_on(&nodes);
    let history = load.during(|| {
        primary.kill();
        assert_eq!(standby.ask("SELECT pg_promote()"), "t");
    });
    await_balance(&nodes);
    load.verify(&nodes[2], &history, 0);
}

#[test]
fn a_rolling_restart_on_two_shards_fails_no_session() {
    let shards = [(); 2].map(|()| Postgres::start(&[]));
    let mut nodes = three_nodes(&shards.each_ref().map(Postgres::url));
    let load = load_on(&nodes);
    let history = load.during(|| {
        for number in 0..nodes.len() {
            nodes[number].process.signal("TERM");
            assert!(nodes[number].process.wait().success());
            load.await_service();
            nodes[number].restart();
            await_balance(&nodes);
        }
    });
    assert_eq!(load.too_busy.load(Ordering::Relaxed), 0);
    load.verify(&nodes[0], &history, 0);
    let accounts = accounts_by_shard(&shards);
    assert!(accounts.iter().all(|own| !own.is_empty()), "{accounts:?}");
}

/// The ids of eight accounts, once checkpoints have written them.
fn accounts_by_shard(shards: &[Postgres; 2]) -> [Vec<String>; 2] {
    let query = "SELECT string_agg(encode(key, 'escape'), ' ') FROM tariffa.entries WHERE tbl = 0";
    let ask = |shard: &Postgres| shard.ask(query).split_whitespace().map(String::from).collect();
    let mut accounts = [Vec::new(), Vec::new()];
    wait_until("the tables have all accounts", || {
        accounts = shards.each_ref().map(ask);
        accounts.concat().len() == 8
    });
    accounts
}

#[test]
fn a_shard_that_is_down_refuses_only_its_own_accounts() {
    let mut shards = [(); 2].map(|()| Postgres::start(&[]));
    let nodes = three_nodes(&shards.each_ref().map(Postgres::url));
    let users: Vec<_> = (0..8)
        .map(|number| (format!("u{number}"), nodes[0].user(&format!("u{number}"), "100")))
        .collect();
    let [on_first, on_second] = accounts_by_shard(&shards);
    assert!(!on_first.is_empty() && !on_second.is_empty());
    shards[0].kill();
    wait_until("the nodes notice", || {
        nodes.iter().all(|node| node.metric("tariffa_cluster_shards_down") == "1")
    });

    for (id, user) in &users {
        let mut call = user.call();
        assert_eq!(
            call.initial(),
            if on_first.contains(id) { Code(3004) } else { Granted(30) },
            "{id}"
        );
        if !on_first.contains(id) {
            call.terminate(10);
            nodes[1].top_up(id, "10");
        }
    }
    shards[0].restart();
    for (id, user) in &users {
        let (mut peer, start) =
            (nodes[2].peer(), user.session().request(INITIAL, [service(1, [more()])]));
        wait_until("the account is served", || peer.ask(&start).result() == 2001);
        assert_eq!(nodes[2].balance(id), "100");
    }
    nodes[0].assert_audit();
}

#[test]
fn a_store_moves_to_two_shards_and_back() {
    let shards = [(); 2].map(|()| Postgres::start(&[]));
    let mut ocs = Setup::new(MIXED).on_rocksdb().start();
    let (alone, load) = (ocs.read("tariffa.toml"), Load::new(&ocs, vec![ocs.diameter]));
    let history = load.during(|| fill(&ocs));
    ocs.run(&["migrate", "--to", "postgres"]).failed_with("needs a [cluster] section");
    ocs.join(&shards.each_ref().map(Postgres::url), PARTITIONS);
    ocs.run(&["migrate", "--to", "postgres"]).failed_with("another server is using it");
    ocs.process.kill();
    ocs.run(&["migrate", "--to", "postgres"]).succeeded();
    ocs.run(&["migrate", "--to", "postgres"]).failed_with("holds data already");

    ocs.restart();
    load.verify(&ocs, &history, 1);
    assert_whole(&ocs);
    ocs.run(&["migrate", "--to", "rocksdb"]).failed_with("stop all nodes first");
    ocs.process.signal("TERM");
    ocs.process.wait();
    ocs.run(&["migrate", "--to", "rocksdb"]).failed_with("is not empty");
    std::fs::remove_dir_all(ocs.path("data")).unwrap();
    ocs.run(&["migrate", "--to", "rocksdb"]).succeeded();

    ocs.write("tariffa.toml", alone);
    ocs.restart();
    load.verify(&ocs, &history, 2);
    ocs.assert_settled("firm", "475");
}

#[test]
fn strangers_and_wrong_layouts_are_refused() {
    let postgres = Postgres::start(&[]);
    let ocs = Setup::new(MIXED).in_cluster(&[postgres.url()], 1).start();
    Setup::new(MIXED)
        .in_cluster(&[postgres.url()], 2)
        .run(&["serve"])
        .failed_with("with 1 partitions in all, but is configured as shard 1 of 1 with 2");

    let node = |urls: &[String]| Setup::new(MIXED).in_cluster(urls, 1);
    node(&[postgres.url()])
        .file("cluster.token", "another")
        .run(&["serve"])
        .failed_with("is not that of the running node at");
    let address = postgres.ask("SELECT address FROM tariffa.nodes");
    node(&[postgres.url()])
        .set("cluster", &format!("advertise = '{address}'"))
        .run(&["serve"])
        .failed_with(&format!("a running node has the address {address}"));
    let mut stranger = std::net::TcpStream::connect(address).unwrap();
    stranger.write_all(&[0; 64]).unwrap();
    wait_until("a stranger is turned away", || {
        ocs.process.log().contains("has not proved that it knows the token")
    });

    postgres.ask("UPDATE tariffa.shard SET format = 3");
    Setup::new(MIXED)
        .in_cluster(&[postgres.url()], 1)
        .run(&["serve"])
        .failed_with("its format is 3");
}

#[test]
fn postgresql_is_reached_by_tls_and_its_certificate_is_checked() {
    let setup = Setup::new(MIXED);
    setup.self_signed("db");
    setup.self_signed("other");
    let file = |setting, name| format!("{setting}={}", setup.path(name).display());
    let postgres = Postgres::start(&[
        "ssl=on".into(),
        file("ssl_cert_file", "db.crt"),
        file("ssl_key_file", "db.key"),
    ]);
    drop(Setup::new(MIXED).in_cluster(&[postgres.url()], 2).start());
    let (bare, strict) = (Postgres::start(&[]), Setup::new(MIXED));
    strict.self_signed("db");
    let strict = strict.in_cluster(&[bare.url() + "?sslmode=prefer"], 2);
    strict.set("cluster", "ca_file = \"db.crt\"").run(&["serve"]).failed_with("TLS");
    let setup = setup.in_cluster(&[postgres.url()], 2).set("cluster", "ca_file = \"other.crt\"");
    setup.run(&["serve"]).failed_with("invalid peer certificate");

    let ocs = setup.edit("other.crt", "db.crt").start();
    ocs.user("ada", "10").call().talk(3);
    assert_eq!(postgres.ask("SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'tariffa'"), "t");
}

fn one_node(url: &str) -> Ocs {
    Setup::new(MIXED).in_cluster(&[url.into()], 1).start()
}

#[test]
fn a_first_host_that_hangs_hides_no_other_and_an_administrators_schema_is_filled() {
    let (postgres, hung) =
        (Postgres::start(&[]), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    postgres.ask("CREATE USER ocs; CREATE SCHEMA tariffa AUTHORIZATION ocs");
    let hosts = format!("{},{}", hung.local_addr().unwrap(), postgres.address);
    let ocs = one_node(&format!("postgres://ocs@{hosts}/postgres"));
    ocs.user("ada", "10").call().talk(3);
    ocs.assert_settled("ada", "7");
}

#[test]
fn a_primary_that_falls_silent_is_left_for_the_promoted_standby() {
    let mut primary = Postgres::start(&[]);
    let standby = primary.synchronous_standby();
    let hosts = format!("{},{}", primary.address, standby.address);
    let nodes = three_nodes(&[format!("postgres://tariffa@{hosts}/postgres")]);
    let load = load_on(&nodes);
    let history = load.during(|| {
        primary.freeze();
        assert_eq!(standby.ask("SELECT pg_promote()"), "t");
    });
    await_balance(&nodes);
    load.verify(&nodes[2], &history, 0);
    primary.kill();
}

#[test]
fn an_answered_charge_outlives_a_crash_after_a_reload_has_made_commits_asynchronous() {
    let mut postgres = Postgres::start(&["wal_writer_delay=10s".into()]);
    let mut ocs = one_node(&postgres.url());
    let ada = ocs.user("ada", "100");
    postgres.ask("ALTER SYSTEM SET synchronous_commit = off");
    postgres.ask("SELECT pg_reload_conf()");
    wait_until("it is reloaded", || postgres.ask("SHOW synchronous_commit") == "off");
    ada.call().talk(30);
    postgres.kill();
    ocs.process.kill();
    postgres.restart();
    ocs.restart();
    ocs.assert_settled("ada", "70");
}

#[test]
fn a_certificate_that_is_made_as_in_postgresqls_manual_can_be_its_own_authority() {
    let setup = Setup::new(MIXED);
    setup.certify("unused", "db.a.example", "db");
    let file = |setting, name| format!("{setting}={}", setup.path(name).display());
    let settings =
        ["ssl=on".into(), file("ssl_cert_file", "db.crt"), file("ssl_key_file", "db.key")];
    let postgres = Postgres::start(&settings);
    let ocs = setup.in_cluster(&[postgres.url()], 1).set("cluster", "ca_file = \"db.crt\"").start();
    ocs.user("ada", "10").call().talk(3);
    ocs.assert_settled("ada", "7");
}
