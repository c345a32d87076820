//! What the audit finds, and what it must not.

use super::*;

#[test]
fn the_audit_notices_the_loss_of_any_entry() {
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
    }
}
