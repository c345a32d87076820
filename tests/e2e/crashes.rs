//! kill -9 in the middle of traffic.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::harness::wire::*;
use crate::harness::*;

const CLIENTS: usize = 6;
const SESSIONS_EACH: usize = 16;
const UPDATES: u64 = 18;
const CRASHES: usize = 4;

/// Sends a round of requests together until each has an answer, as a client with failover does.
fn exchange(
    server: SocketAddr,
    peer: &mut Option<Peer>,
    requests: &mut [Message],
    answered: &AtomicUsize,
) -> Vec<Message> {
    let mut answers = vec![None; requests.len()];
    wait_until("every request is answered", || {
        let mut attempt = || {
            let peer = match peer {
                Some(peer) => peer,
                None => {
                    let fresh = peer.insert(Peer::open(server)?);
                    fresh.send(&capabilities(HOST))?;
                    fresh.next_answer()?;
                    fresh
                }
            };
            let open: Vec<_> =
                (0..requests.len()).filter(|&index| answers[index].is_none()).collect();
            for &index in &open {
                peer.send(&requests[index])?;
                requests[index].flags |= RETRANSMITTED;
            }
            for _ in open {
                let answer = peer.next_answer()?;
                let index = requests
                    .iter()
                    .position(|request| request.hop_by_hop == answer.hop_by_hop)
                    .unwrap();
                answers[index] = Some(answer);
                answered.fetch_add(1, Ordering::Relaxed);
            }
            std::io::Result::Ok(())
        };
        attempt().inspect_err(|_| *peer = None).is_ok()
    });
    answers.into_iter().flatten().collect()
}

/// Runs sessions side by side. An answered request is never sent again here, so one that the
/// server had lost would be missing from the cost in the next answer.
fn client(user: &User, answered: &AtomicUsize) -> Vec<(Message, Message)> {
    let mut sessions: Vec<_> = (0..SESSIONS_EACH).map(|_| user.session()).collect();
    let (mut peer, mut history) = (None, Vec::new());
    for round in 0..=UPDATES + 1 {
        let (kind, units) = match round {
            0 => (INITIAL, vec![more()]),
            1..=UPDATES => (UPDATE, vec![more(), used(seconds(7))]),
            _ => (TERMINATION, vec![used(seconds(7))]),
        };
        let mut requests: Vec<_> = sessions
            .iter_mut()
            .map(|session| session.request(kind, [service(1, units.clone())]))
            .collect();
        let answers = exchange(user.server, &mut peer, &mut requests, answered);
        for answer in &answers {
            assert_eq!(answer.said(), if kind == TERMINATION { Code(2001) } else { Granted(30) });
            assert!(round == 0 || answer.cost().0.cast_unsigned() == 7 * round, "{answer:?}");
        }
        history.extend(requests.into_iter().zip(answers));
    }
    history
}

#[test]
fn rule_3_nothing_answered_is_lost_and_nothing_is_charged_twice() {
    let mut ocs = Ocs::start(MIXED); // 1 a second
    let users = ["ada", "bob", "eve"].map(|id| ocs.user(id, "10000"));
    let answered = AtomicUsize::new(0);
    let requests = CLIENTS * SESSIONS_EACH * 20;

    let histories: Vec<_> = std::thread::scope(|scope| {
        let clients: Vec<_> = users
            .iter()
            .cycle()
            .take(CLIENTS)
            .map(|user| scope.spawn(|| client(user, &answered)))
            .collect();
        for crash in 1..=CRASHES {
            while answered.load(Ordering::Relaxed) < crash * requests / 8
                && !clients.iter().any(|client| client.is_finished())
            {
                std::thread::yield_now();
            }
            ocs.process.kill();
            assert!(
                crash > 1 || answered.load(Ordering::Relaxed) < requests,
                "the crash came too late to test anything"
            );
            ocs.restart();
            ocs.assert_audit();
        }
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });

    ocs.crash();
    for history in histories {
        let (requests, answers): (Vec<_>, Vec<_>) = history.into_iter().unzip();
        assert_eq!(ocs.peer().ask_all(&requests), answers);
    }
    for id in ["ada", "bob", "eve"] {
        ocs.assert_settled(id, "5744"); // 32 sessions of 19 reports of 7 s
        assert_eq!(ocs.records(id).len(), 32);
    }
}

#[test]
fn rule_3_a_reservation_survives_a_crash_and_still_times_out() {
    let mut ocs = Ocs::start(CAMPUS);
    let ada = ocs.user("ada", "22");
    ada.call().initial();
    ocs.crash();
    assert_eq!(
        (ocs.reserved("ada"), ocs.metric("tariffa_sessions_open")),
        ("22".into(), "1".into())
    );
    assert_eq!(ada.call().initial(), Code(4012));

    let config = std::fs::read_to_string(ocs.path("tariffa.toml")).unwrap();
    ocs.write("tariffa.toml", config + "session_timeout = \"1s\"\n");
    ocs.crash();
    wait_until("the session times out", || ocs.reserved("ada") == "0");
    assert_eq!(ocs.record("ada")["ending"], "timed_out");
}
