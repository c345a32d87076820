//! What the audit finds, and what it must not.

use super::realms::*;
use super::*;

#[test]
fn the_audit_notices_the_loss_of_any_entry_and_mending_keeps_the_balance() {
    for (table, problem) in [
        (Table::Accounts, "does not exist"),
        (Table::Movements, "has a balance of 0.000093, but"),
        (Table::Records, "has a balance of 0.000093, but"),
        (Table::Sessions, "has 0.00001 reserved, but"),
        (Table::Partitions, "sum to 0.000093"),
    ] {
        let mut world = World::new(ONE_A_SECOND, 0);
        world.run(commands::deposit(top_up(100, 0)));
        world.credit(&request(1, 0, RequestKind::Event(Action::Debit), Some(7), None));
        world.credit(&request(2, 0, RequestKind::Initial, Some(10), None));
        world.commit();
        assert!(world.reader().audit().unwrap().ok);

        let mut loss = Batch::default();
        keys_of(&world.store, table).iter().for_each(|key| loss.delete(table, key));
        world.store.commit(&loss).unwrap();
        let audit = world.reader().audit().unwrap();
        assert!(
            !audit.ok && audit.problems.iter().any(|found| found.contains(problem)),
            "{table:?}: {audit:?}"
        );

        let notes = mend(&*world.store, (&Default::default(), true), world.now).unwrap();
        world.restart();
        let (ada, audit) = (world.commit(), world.reader().audit().unwrap());
        assert!(
            audit.ok && notes.is_empty() == (table == Table::Partitions),
            "{notes:?} {audit:?}"
        );
        let reserved = if table == Table::Sessions { 0 } else { 10 };
        assert_eq!([ada.balance(), ada.reserved()], [93, reserved].map(millionths));
        assert_eq!(ada.suspended, table == Table::Accounts);
    }
}

/// Ada has had 60 s from a bundle, 40 s for bonus money, and 50 s from her balance.
fn bundles_and_tiers(place: usize) -> Realms {
    let mut ocs = Realms::start(&[VOICE, TIERS, SMS, BUNDLES]);
    ocs.subscriber("ada", 300);
    ocs.sell("ada", "minute");
    ocs.sell("ada", "bonus");
    let call = ocs.call("ada", place);
    ocs.talk(call, 150);
    ocs
}

#[test]
fn expired_records_still_explain_bundles_and_tiers() {
    for place in [HOME, ABROAD] {
        let mut ocs = bundles_and_tiers(place);
        let balance = ocs.balance("ada");
        let retention = Some(Duration::from_secs(10));
        for world in &mut ocs.worlds {
            world.change_policy(Policy { retention, ..POLICY });
        }
        // The records expire while the bonus money lasts, and more follow after it has gone.
        for (calls, seconds) in (0..).zip([11, 30, 11]) {
            ocs.wait(seconds);
            assert!(ocs.worlds.iter().all(|world| world.records().is_empty()));
            assert_eq!(ocs.balance("ada"), balance - vu(calls * 7));
            let call = ocs.call("ada", place);
            ocs.talk(call, 7);
        }
    }
}

/// What the audit says once the postings of the one record have been changed.
fn problems_after(change: impl FnOnce(&mut Postings)) -> Vec<String> {
    let mut ocs = bundles_and_tiers(HOME);
    assert_eq!(ocs.balance("ada"), vu(300 + 80 - 60 * 2 - 30));
    let (mut record, mut batch) = (ocs.home().records().remove(0), Batch::default());
    change(&mut record.charges[0].postings);
    batch.put(Table::Records, &record.id.to_bytes(), &record);
    ocs.home().store.commit(&batch).unwrap();
    ocs.home().reader().audit().unwrap().problems
}

#[test]
fn the_audit_finds_a_record_that_disagrees_with_its_postings() {
    let problems = problems_after(|postings| postings.add(None, Book::Revenue, vu(3)));
    assert!(problems[0].ends_with("sum to 3, not to 0"), "{problems:?}");

    let problems = problems_after(|postings| {
        postings.add(Some(&ada()), Book::Balance, vu(-3));
        postings.add(None, Book::Revenue, vu(3));
    });
    assert!(problems[0].ends_with("differ by -3 for account \"ada\""), "{problems:?}");
}

#[test]
fn the_audit_finds_a_bundle_or_a_counter_that_disagrees_with_its_postings() {
    let finds = |is_lost: fn(Book) -> bool, problem: &str| {
        let problems = problems_after(|postings| postings.retain(|posting| !is_lost(posting.book)));
        assert!(problems.len() == 1 && problems[0].contains(problem), "{problems:?}");
    };
    finds(|book| matches!(book, Book::Bundle(_)), "has used 60 of bundle 1, but");
    finds(|book| matches!(book, Book::Bonus(_)), "has used 80 of bundle 2, but");
    finds(|book| matches!(book, Book::Tier(_)), "has used 90 of a tier, but");
    finds(|book| matches!(book, Book::Month(_)), "has used 70 of its month, but");
}

#[test]
fn mending_an_older_account_charges_no_fee_again_and_leaves_it_fit_for_use() {
    let mut ocs = Realms::start(&[VOICE, "[[plan]]\nid = 'gold'\nfee = '10'\nperiod = '1 day'"]);
    ocs.subscriber("ada", 100);
    ocs.home().run(commands::change_plan(id("ada"), PlanChange::Now(Some("gold".into())), false));
    let mut older = Batch::default();
    older.put(Table::Accounts, b"ada", &ocs.account("ada"));
    let talk = |ocs: &mut Realms| {
        let call = ocs.call("ada", HOME);
        ocs.talk(call, 1);
    };
    (0..2).for_each(|_| ocs.wait(86_401));
    talk(&mut ocs);

    let world = ocs.home();
    world.store.commit(&older).unwrap();
    let notes = mend(&*world.store, (&Default::default(), true), world.now).unwrap();
    assert!(notes[0].contains("is an older copy"), "{notes:?}");
    world.restart();
    ocs.wait(1);
    ocs.home().run(commands::set_suspension(id("ada"), None));
    talk(&mut ocs);
    assert_eq!(ocs.balance("ada"), vu(100 - 3 * 10 - 2 * 2));
    ocs.wait(86_400);
    assert_eq!(ocs.balance("ada"), vu(100 - 4 * 10 - 2 * 2));
}

#[test]
fn mending_drops_a_payment_that_has_come_back() {
    let mut world = World::new(ONE_A_SECOND, 0);
    let (id, shop): (PaymentId, AccountId) = ("_1".parse().unwrap(), id("shop"));
    world.put_account(shop.clone(), Profile::default());
    world.run(commands::deposit(top_up(100, 0)));
    world.run(commands::issue_payment(Payment::open(
        id.clone(),
        ada(),
        millionths(30),
        world.now,
        Time::MAX,
    )));
    let mut older = Batch::default();
    older.put(
        Table::Payments,
        id.as_ref(),
        &world.run(commands::spend_payment(id.clone(), shop.clone(), Amount::ZERO)),
    );
    world.run(commands::reimburse(id.clone(), shop.clone()));
    world.flush();
    world.store.commit(&older).unwrap();
    assert_eq!(mend(&*world.store, (&Default::default(), true), world.now).unwrap().len(), 1);
    world.restart();
    let _ = world.try_run(commands::reimburse(id, shop.clone()));
    world.flush();
    assert_eq!(world.reader().account(&shop).unwrap().balance(), millionths(30));
    assert!(world.reader().audit().unwrap().ok);
}
