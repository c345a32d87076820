//! Clients that keep sessions going while servers fail, and then check every answer and balance.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::wire::*;
use super::*;

const CLIENTS: usize = 6;
const SESSIONS_EACH: usize = 8;
const UPDATES: u64 = 6;
const FUNDS: u64 = 100_000_000;
/// A client tries the next server after this long without an answer.
const FAILOVER: Duration = Duration::from_millis(500);

/// Needs the catalog `MIXED`, where a second costs 1.
pub(crate) struct Load {
    servers: Vec<SocketAddr>,
    users: Vec<User>,
    /// How many rounds of requests each client has had answered.
    rounds: [AtomicU64; CLIENTS],
    longest_wait_ms: AtomicU64,
    /// Requests that were answered with 3004, and sent again.
    pub(crate) too_busy: AtomicU64,
    is_over: AtomicBool,
}

struct Client<'a> {
    load: &'a Load,
    /// Counts through the servers.
    turn: usize,
    peer: Option<Peer>,
}

impl Client<'_> {
    fn attempt(
        &mut self,
        requests: &mut [Message],
        answers: &mut [Option<Message>],
    ) -> std::io::Result<()> {
        let mut peer = match self.peer.take() {
            Some(peer) => peer,
            None => {
                self.turn += 1;
                let mut fresh = Peer::open(self.load.servers[self.turn % self.load.servers.len()])?;
                fresh.0.set_read_timeout(Some(FAILOVER))?;
                fresh.send(&capabilities(HOST))?;
                fresh.next_answer().map(|_| fresh)?
            }
        };
        let open: Vec<_> = (0..requests.len()).filter(|&index| answers[index].is_none()).collect();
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
            self.load.too_busy.fetch_add((answer.result() == 3004).into(), Ordering::Relaxed);
            answers[index] = Some(answer).filter(|answer| answer.result() != 3004);
        }
        self.peer = Some(peer);
        Ok(())
    }

    fn exchange(&mut self, requests: &mut [Message]) -> Vec<Message> {
        let (mut answers, began) = (vec![None; requests.len()], Instant::now());
        wait_until("every request is answered", || {
            self.attempt(requests, &mut answers).is_ok() && answers.iter().all(Option::is_some)
        });
        self.load
            .longest_wait_ms
            .fetch_max(began.elapsed().as_millis().try_into().unwrap(), Ordering::Relaxed);
        answers.into_iter().flatten().collect()
    }

    /// Runs a session for each user, again and again.
    fn run(mut self, rounds: &AtomicU64) -> Vec<(Message, Message)> {
        let mut history = Vec::new();
        while !self.load.is_over.load(Ordering::Relaxed) {
            let mut sessions: Vec<_> = self.load.users.iter().map(User::session).collect();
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
                let answers = self.exchange(&mut requests);
                for answer in &answers {
                    assert_eq!(
                        answer.said(),
                        if kind == TERMINATION { Code(2001) } else { Granted(30) }
                    );
                    assert!(
                        round == 0 || answer.cost().0.cast_unsigned() == 7 * round,
                        "{answer:?}"
                    );
                }
                history.extend(requests.into_iter().zip(answers));
                rounds.fetch_add(1, Ordering::Relaxed);
            }
        }
        history
    }
}

pub(crate) struct EndOnDrop<'a>(pub(crate) &'a AtomicBool);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Load {
    pub(crate) fn new(ocs: &Ocs, servers: Vec<SocketAddr>) -> Self {
        let users = (0..SESSIONS_EACH)
            .map(|number| ocs.user(&format!("user-{number}"), &FUNDS.to_string()))
            .collect();
        Self {
            servers,
            users,
            rounds: Default::default(),
            longest_wait_ms: 0.into(),
            too_busy: 0.into(),
            is_over: false.into(),
        }
    }

    /// Returns once every client has had answers for all users to requests that it sent after this call.
    pub(crate) fn await_service(&self) {
        for (rounds, before) in self
            .rounds
            .iter()
            .map(|rounds| (rounds, rounds.load(Ordering::Relaxed)))
            .collect::<Vec<_>>()
        {
            wait_until("the clients are served", || rounds.load(Ordering::Relaxed) >= before + 2);
        }
    }

    /// Keeps the load up during `trouble`, and gives each request with its answer.
    pub(crate) fn during(&self, trouble: impl FnOnce()) -> Vec<(Message, Message)> {
        std::thread::scope(|scope| {
            let end = EndOnDrop(&self.is_over);
            let clients = self.rounds.iter().enumerate().map(|(turn, rounds)| {
                scope.spawn(move || Client { load: self, turn, peer: None }.run(rounds))
            });
            let clients: Vec<_> = clients.collect();
            self.await_service();
            trouble();
            self.await_service();
            drop(end);
            clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
        })
    }

    /// With the ids of their accounts.
    pub(crate) fn users(&self) -> impl Iterator<Item = (String, &User)> {
        self.users.iter().enumerate().map(|(number, user)| (format!("user-{number}"), user))
    }

    /// Of all users together.
    pub(crate) fn cost(history: &[(Message, Message)]) -> u64 {
        history.len() as u64 / (UPDATES + 2) * (UPDATES + 1) * 7
    }

    /// Each request gets its first answer again.
    pub(crate) fn verify_answers(&self, ocs: &Ocs, history: &[(Message, Message)]) {
        println!(
            "{} requests; the longest wait for an answer was {:?} ms",
            history.len(),
            self.longest_wait_ms
        );
        let mut client = Client { load: self, turn: 0, peer: Some(ocs.peer()) };
        for part in history.chunks(64) {
            let (mut requests, answers): (Vec<_>, Vec<_>) = part.iter().cloned().unzip();
            assert_eq!(client.exchange(&mut requests), answers);
        }
    }

    /// The same, and each report was charged once.
    pub(crate) fn verify(&self, ocs: &Ocs, history: &[(Message, Message)], other_records: u64) {
        self.verify_answers(ocs, history);
        let sessions = history.len() as u64 / (UPDATES + 2);
        let left = FUNDS - Self::cost(history) / SESSIONS_EACH as u64;
        for number in 0..SESSIONS_EACH {
            let id = format!("user-{number}");
            assert_eq!((ocs.balance(&id), ocs.reserved(&id)), (left.to_string(), "0".into()));
        }
        let audit = ocs.get("/v1/audit");
        assert_eq!(
            (&audit["ok"], &audit["records"]),
            (&true.into(), &(sessions + other_records).into()),
            "{audit:#}"
        );
    }
}
