//! The journal against a store that has none.

use std::ops::ControlFlow;
use std::sync::mpsc;
use std::time::Duration;

use super::memory::Memory;
use super::*;

fn listed(store: &dyn Read, range: Range, most: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), value.to_vec()));
        Ok(if found.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    };
    store.scan(Table::Accounts, range, &mut visit).unwrap();
    found
}

#[test]
fn reads_see_each_commit_through_checkpoints_failures_and_crashes() {
    for seed in 0..300 {
        let (mut journal, plain) = (Journal::in_memory(), Memory::default());
        let random = &mut fastrand::Rng::with_seed(seed);
        for step in 0..60_u8 {
            let (mut batch, key) = (Batch::default(), [random.u8(..12)]);
            let is_new = plain.get(Table::Accounts, &key).unwrap().is_none();
            match random.u8(..12) {
                0 => journal.checkpoint().unwrap(),
                1 => journal = journal.crashed(random.usize(..)),
                2 => {
                    *journal.backing().breaks_after.lock().unwrap() = Some(random.usize(..));
                    assert_eq!(journal.checkpoint().is_err(), journal.commit(&batch).is_err());
                    journal.backing().breaks_after.lock().unwrap().take();
                    let all = |store: &dyn Read| listed(store, Range::default(), 99);
                    assert_eq!(all(&*journal), all(&plain), "seed {seed}");
                    journal.recover().unwrap();
                }
                3..7 => batch.delete(Table::Accounts, &key),
                _ => batch.put_under(Table::Accounts, [b"", &key], &step, is_new),
            }
            journal.commit(&batch).and(plain.commit(&batch)).unwrap();

            let to = random.bool().then(|| vec![random.u8(..14)]);
            let range = Range { from: vec![random.u8(..6)], to, backwards: random.bool() };
            let most = random.usize(1..10);
            let read = |store: &dyn Read| {
                (store.get(Table::Accounts, &key).unwrap(), listed(store, range.clone(), most))
            };
            assert_eq!(read(&*journal), read(&plain), "seed {seed}");
        }
    }
}

#[test]
fn a_snapshot_stands_still_through_commits_and_checkpoints() {
    let journal = Journal::in_memory();
    let put = |value: u8| {
        let mut batch = Batch::default();
        batch.put_encoded(Table::Accounts, b"ada", &[value]);
        journal.commit(&batch).unwrap();
    };
    put(1);
    let mut query = |stored: &dyn Read| {
        put(2);
        journal.checkpoint()?;
        stored.get(Table::Accounts, b"ada").map(|value| assert_eq!(value.unwrap(), [1]))
    };
    journal.with_snapshot(&mut query).unwrap();
}

#[test]
fn commits_wait_while_checkpoints_are_far_behind() {
    let (journal, mut batch, (done, results)) =
        (Journal::in_memory(), Batch::default(), mpsc::channel());
    batch.put_encoded(Table::Records, b"1", &vec![0; Memory::PACE.0]);
    std::thread::scope(|threads| {
        threads.spawn(|| (0..3).for_each(|_| done.send(journal.commit(&batch)).unwrap()));
        assert!(results.iter().take(2).all(|result| result.is_ok()));
        assert!(results.recv_timeout(Duration::from_millis(100)).is_err());
        journal.checkpoint().unwrap();
        results.recv().unwrap().unwrap();
    });
    assert_eq!(journal.backlog(), batch.bytes().len());
}
