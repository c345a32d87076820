//! Random faults under mixed load. `FAULTS=200` chooses how many, and `SEED` which.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;

use super::funds::{SPONSORED, give_payer};
use crate::harness::*;

const FUNDS: u64 = 100_000_000;

/// A relay of bytes that can be cut.
#[derive(Clone)]
struct Wire {
    address: SocketAddr,
    to: Arc<Mutex<SocketAddr>>,
    /// `None` while it is cut.
    open: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Wire {
    fn to(to: SocketAddr) -> Self {
        let (address, open) = (free_address(), Arc::new(Mutex::new(Some(Vec::new()))));
        let (listener, wire) =
            (TcpListener::bind(address).unwrap(), Self { address, to: Arc::new(to.into()), open });
        let own = wire.clone();
        std::thread::spawn(move || {
            listener.incoming().flatten().for_each(|from| drop(own.relay(from)))
        });
        wire
    }

    fn relay(&self, near: TcpStream) -> io::Result<()> {
        let mut open = self.open.lock().unwrap();
        let Some(open) = &mut *open else { return Ok(()) };
        let far = TcpStream::connect(*self.to.lock().unwrap())?;
        for (from, to) in [(&near, &far), (&far, &near)] {
            let (mut from, mut to) = (from.try_clone()?, to.try_clone()?);
            to.set_nodelay(true)?;
            std::thread::spawn(move || {
                let _ = io::copy(&mut from, &mut to);
                to.shutdown(Shutdown::Both)
            });
        }
        open.retain(|own| own.peer_addr().is_ok());
        open.push(near);
        Ok(())
    }

    fn cut_for(&self, time: Duration) {
        let open = self.open.lock().unwrap().take();
        open.into_iter().flatten().for_each(|own| drop(own.shutdown(Shutdown::Both)));
        std::thread::sleep(time);
        *self.open.lock().unwrap() = Some(Vec::new());
    }
}

/// Tops the firm up until it is told to stop, each time until that is answered. Gives the sum.
fn top_up(servers: [SocketAddr; 3], is_over: &AtomicBool) -> u64 {
    let agent: ureq::Agent = ureq::Agent::config_builder()
        .proxy(None)
        .timeout_global(Some(Duration::from_secs(1)))
        .build()
        .into();
    let (mut sum, mut servers) = (0, servers.iter().cycle());
    while !is_over.load(Ordering::Relaxed) {
        wait_until("a top-up is answered", || {
            let request =
                agent.post(format!("http://{}/v1/accounts/firm/topups", servers.next().unwrap()));
            let request = request.header("Authorization", format!("Bearer {TOKEN}"));
            request.header("Idempotency-Key", format!("k{sum}")).send(r#"{"amount": "1"}"#).is_ok()
        });
        sum += 1;
        std::thread::sleep(Duration::from_millis(20));
    }
    sum
}

#[test]
fn random_faults_under_mixed_load_lose_and_double_nothing() {
    let setting = |name, usual| std::env::var(name).map_or(usual, |own| own.parse().unwrap());
    let (faults, mut random) = (setting("FAULTS", 20), Rng::with_seed(setting("SEED", 1)));
    let mut shards = [(); 2].map(|()| {
        let primary = Postgres::start(&[]);
        (primary.synchronous_standby(), primary)
    });
    // Each node has a wire to each shard, and the others reach it by a third.
    let [(a, to_a), (b, to_b), (c, to_c)] = [(); 3].map(|()| {
        let [first, second] = shards.each_ref().map(|(_, primary)| Wire::to(primary.address));
        let urls =
            [&first, &second].map(|own| format!("postgres://tariffa@{}/postgres", own.address));
        let setup = Setup::new(&(MIXED.to_owned() + SPONSORED)).in_cluster(&urls, 16);
        let link = Wire::to(
            setup
                .read("tariffa.toml")
                .split("listen = \"")
                .nth(1)
                .unwrap()
                .split('"')
                .next()
                .unwrap()
                .parse()
                .unwrap(),
        );
        (
            setup.set("cluster", &format!("advertise = \"{}\"", link.address)).start(),
            [first, second, link],
        )
    });
    let (mut nodes, wires) = ([a, b, c], [to_a, to_b, to_c]);
    wait_until("all have partitions", || {
        nodes.iter().all(|own| !["0", "16"].contains(&&*super::held(own)))
    });

    // Three users pay themselves, three have the firm pay, and two a sponsor.
    let load = super::load_on(&nodes);
    ["firm", "brand"].iter().for_each(|id| _ = nodes[0].user(id, &FUNDS.to_string()));
    for (id, user) in load.users().skip(3).take(3) {
        give_payer(&nodes[0], &id, user, json!("firm"));
    }
    for (id, _) in load.users().skip(6) {
        let order = json!({ "id": id, "account": id, "composite": "tv", "components": ["voice"] });
        nodes[0].send("POST", "/v1/composites", &order).ok();
    }

    let (servers, is_over, mut counts) =
        (nodes.each_ref().map(|own| own.http), AtomicBool::new(false), [0; 4]);
    let (history, topped_up) = std::thread::scope(|scope| {
        let (end, topped_up) = (EndOnDrop(&is_over), scope.spawn(|| top_up(servers, &is_over)));
        let history = load.during(|| {
            for _ in 0..faults {
                let (kind, node, shard) = (random.usize(..4), random.usize(..3), random.usize(..2));
                let time = Duration::from_millis(
                    [random.u64(50..1_000), random.u64(50..4_000)]
                        [usize::from(random.u8(..3) == 0)],
                );
                counts[kind] += 1;
                match kind {
                    0 => nodes[node].crash(),
                    1 => {
                        nodes[node].process.signal("STOP");
                        std::thread::sleep(time);
                        nodes[node].process.signal("CONT");
                    }
                    2 => wires[node][random.usize(..3)].cut_for(time),
                    _ => {
                        let (standby, primary) = &mut shards[shard];
                        primary.kill();
                        assert_eq!(standby.ask("SELECT pg_promote()"), "t");
                        *primary = standby.synchronous_standby();
                        std::mem::swap(primary, standby);
                        wires
                            .iter()
                            .for_each(|own| *own[shard].to.lock().unwrap() = primary.address);
                    }
                }
                load.await_service();
            }
        });
        drop(end);
        (history, topped_up.join().unwrap())
    });
    println!("kills, pauses, cuts and failovers: {counts:?}; {topped_up} top-ups");

    load.verify_answers(&nodes[0], &history);
    let each = Load::cost(&history) / 8;
    for (place, (id, _)) in load.users().enumerate() {
        nodes[1].assert_settled(&id, &(FUNDS - if place < 3 { each } else { 0 }).to_string());
    }
    nodes[2].assert_settled("firm", &(FUNDS + topped_up - 3 * each).to_string());
    nodes[2].assert_settled("brand", &(FUNDS - 2 * each).to_string());
}
