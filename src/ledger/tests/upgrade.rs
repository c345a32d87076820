//! The upgrade of the stores of release 67f9f6e.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::realms::{id, vu};
use super::*;
use crate::store::{self, StoreError, Visitor, backup};

/// Takes only so many commits.
struct Stopping<'a>(&'a Memory, AtomicUsize);

impl Read for Stopping<'_> {
    fn get(&self, table: Table, key: &[u8]) -> store::Result<Option<Vec<u8>>> {
        self.0.get(table, key)
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> store::Result<()> {
        self.0.scan(table, range, visit)
    }
}

impl Store for Stopping<'_> {
    fn commit(&self, batch: &Batch) -> store::Result<()> {
        let left =
            self.1.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1));
        left.map_err(|_| StoreError("killed".into())).and_then(|_| self.0.commit(batch))
    }

    fn checkpointed(&self) -> &dyn Read {
        self
    }

    fn recover(&self) -> store::Result<()> {
        Ok(())
    }
}

fn restored(name: &str) -> Memory {
    let path =
        format!("{}/tests/releases/67f9f6e/{name}/rocksdb.backup", env!("CARGO_MANIFEST_DIR"));
    let (store, file) = (Memory::default(), std::fs::read(path).unwrap());
    assert!(backup::read(&file[..], |batch| store.commit(batch)).unwrap().is_older);
    store
}

fn bytes(store: &Memory) -> Vec<u8> {
    let mut bytes = Vec::new();
    backup::write(store, &mut bytes).unwrap();
    bytes
}

#[test]
fn an_upgrade_that_is_stopped_after_any_commit_can_be_run_again() {
    let now = "2080-03-10T08:01:00Z".parse().unwrap();
    for name in ["features", "home", "visited"] {
        let whole = Arc::new(restored(name));
        crate::ledger::upgrade(&*whole, 0, now).unwrap();
        let audit = Reader::of(whole.clone()).audit().unwrap();
        assert!(audit.ok && audit.open_sessions > 0, "{name}: {audit:?}");

        for commits in 0.. {
            let store = restored(name);
            let first = crate::ledger::upgrade(&Stopping(&store, commits.into()), 0, now);
            crate::ledger::upgrade(&store, 0, now).unwrap();
            assert!(bytes(&store) == bytes(&whole), "{name}, stopped after {commits} commits");
            if first.is_ok() {
                assert!(commits > 1, "{name} was never stopped half way");
                break;
            }
        }
    }
}

/// The prices are in `tests/releases/67f9f6e/catalog.toml`: voice 1 a second, and a message 3.
fn upgraded() -> World {
    let (store, now) = (restored("features"), "2080-03-10T08:01:00Z".parse().unwrap());
    crate::ledger::upgrade(&store, 0, now).unwrap();
    World::on(Arc::new(Journal::open(store).unwrap()), now)
}

fn audited(world: &mut World, name: &str) -> Account {
    world.flush();
    let audit = world.reader().audit().unwrap();
    assert!(audit.ok, "{:?}", audit.problems);
    world.reader().account(&id(name)).unwrap()
}

fn service(group: u32, asked: Option<Quantities>, used: Option<Quantities>) -> Vec<ServiceRequest> {
    let key = ServiceKey { rating_group: Some(group), identifiers: Vec::new() };
    vec![ServiceRequest { key, asked, used, ..ServiceRequest::default() }]
}

fn refund(session: usize, user: &str, services: Vec<ServiceRequest>) -> CreditRequest {
    let request = request(session, 0, RequestKind::Event(Action::Refund), None, None);
    CreditRequest { identities: vec![user.parse().unwrap()], services, ..request }
}

/// Eve has 44, after a debit of 7 messages that took the 5 of her bundle and 6 of her balance.
/// Each step says whether its refund is named, its messages, and then her balance and her bundle.
/// Together they leave nothing of the debit.
fn refund_eve(steps: &[(bool, u64, i64, u64)]) {
    let (mut world, debit) = (upgraded(), "0c5a92166bcc4100".parse().ok());
    let send = |world: &mut World, session, is_named: bool, messages| {
        let asked = Quantities::only(Unit::Event, Units(messages));
        let mut request = refund(session, "+41790000005", service(3, Some(asked), None));
        request.refund.debit = debit.filter(|_| is_named);
        world.credit(&request).refusal
    };
    for (session, &(is_named, messages, balance, left)) in steps.iter().enumerate() {
        assert_eq!(send(&mut world, session, is_named, messages), None);
        let eve = audited(&mut world, "eve");
        assert_eq!((eve.balance(), eve.bundles()[0].left), (vu(balance), Units(left)));
    }
    assert_eq!(send(&mut world, steps.len(), true, 1), Some(Refusal::NotRefundable));
    assert_eq!(world.refund_credits, 0);
}

#[test]
fn a_refund_that_names_no_debit_finds_one_of_format_1() {
    refund_eve(&[(false, 7, 44 + 6, 5)]);
}

#[test]
fn a_debit_of_format_1_is_refunded_in_parts() {
    refund_eve(&[(true, 3, 44 + 6, 1), (true, 4, 44 + 6, 5)]);
}

/// Bob's call has used 20 s, which leave the firm 480.
#[test]
fn a_second_of_a_call_that_spans_the_upgrade_comes_back_at_the_price_of_a_second() {
    let (mut world, seconds) =
        (upgraded(), |count| Some(Quantities::only(Unit::Second, Units(count))));
    let end =
        CreditRequest::new("test.a.example;bob".parse().unwrap(), 2, RequestKind::Termination);
    world.credit(&CreditRequest { services: service(1, None, seconds(4)), ..end });
    assert_eq!(audited(&mut world, "firm").balance(), vu(480 - 4));

    world.credit(&refund(0, "+41790000002", service(1, seconds(1), None)));
    assert_eq!((audited(&mut world, "firm").balance(), world.refund_credits), (vu(480 - 3), 0));
}
