//! What the writer's threads do when the store fails.

use std::collections::HashMap;

use prometheus::Registry;

use super::*;
use crate::aggregator::Policy;
use crate::balance::{Offers, Profile};
use crate::ledger::commands;
use crate::model::*;
use crate::rating::{Rate, testing};

fn ada() -> AccountId {
    "ada".parse().unwrap()
}

fn vu(amount: &str) -> Amount {
    amount.parse().unwrap()
}

fn debit_of_ten_seconds(session: usize) -> CreditRequest {
    let (id, kind) = (session.to_string().parse().unwrap(), RequestKind::Event(Action::Debit));
    let asked = Some(Quantities::only(Unit::Second, Units(10)));
    CreditRequest {
        identities: vec!["+41".parse().unwrap()],
        services: vec![ServiceRequest { asked, ..ServiceRequest::default() }],
        ..CreditRequest::new(id, 0, kind)
    }
}

#[test]
fn rules_3_and_6_a_failed_commit_is_never_answered_with_success_and_leaves_no_trace() {
    let (store, runtime) = (Journal::in_memory(), tokio::runtime::Runtime::new().unwrap());
    let policy = Policy { memory: Duration::from_secs(3600), ..Policy::default() };
    let (setup, _outgoing) = WriterSetup::new(policy, &Registry::new());
    let engine = Engine::alone(store.clone(), &setup).unwrap();
    let prices = testing::one_rate(Rate::each(vu("1"), Units::ONE), Amount::ZERO, Amount::ZERO);
    runtime.block_on(engine.install(prices, Offers::default(), Cause::Files(None))).unwrap();
    let identities = debit_of_ten_seconds(0).identities;
    let profile = Profile { identities, credit_limit: vu("100"), ..Profile::default() };
    runtime.block_on(engine.put_account(ada(), profile)).unwrap();
    let (replied, replies) = std::sync::mpsc::channel();
    let send = |session: usize| {
        let replied = replied.clone();
        let debit = commands::credit(debit_of_ten_seconds(session), None);
        runtime.block_on(
            engine.submit(debit, move |reply| replied.send((session, reply.is_ok())).unwrap()),
        );
    };

    // The second and third are applied on top of the first while that is being committed.
    let gate = store.backing().gate.lock().unwrap();
    for session in 1..=3 {
        send(session);
        assert!(
            replies.recv_timeout(Duration::from_millis(50)).is_err(),
            "an answer left before its commit"
        );
    }
    store.backing().failing.store(true, Ordering::SeqCst);
    drop(gate);
    assert_eq!(
        replies.iter().take(3).collect::<HashMap<_, _>>(),
        HashMap::from([(1, false), (2, false), (3, false)])
    );
    assert!(!engine.is_ready());

    store.backing().failing.store(false, Ordering::SeqCst);
    assert!((0..3000).any(|_| {
        std::thread::sleep(Duration::from_millis(20));
        engine.is_ready()
    }));
    send(2);
    assert_eq!(replies.recv().unwrap(), (2, true));
    assert_eq!(engine.reader().account(&ada()).unwrap().balance(), vu("-10"));
    assert!(engine.reader().audit().unwrap().ok);
    runtime.block_on(engine.stop());
}
