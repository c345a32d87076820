//! A refund undoes a charge (rule 19), whoever paid and wherever.

use super::realms::*;
use super::*;

const PACK: &str = "[[composite]]\nid = 'pack'\n[[composite.component]]\nservice = 'sms'\n";

#[test]
fn a_sponsored_debit_goes_back_to_the_sponsor() {
    for is_named in [true, false] {
        let mut ocs = Realms::start(&[SMS, PACK, "sponsor = 'brand'"]);
        ocs.subscriber("brand", 70);
        ocs.subscriber("ada", 0);
        ocs.open_pack("ada", "sms").unwrap();
        let debit = ocs.debit("ada", HOME, 4);
        assert_eq!(ocs.balance("brand"), vu(70 - 4 * 5));

        assert_eq!(ocs.refund("ada", HOME, debit.filter(|_| is_named), 4), None);
        assert_eq!([ocs.balance("ada"), ocs.balance("brand")], [vu(0), vu(70)]);
    }
}

#[test]
fn a_debit_comes_back_at_the_discount_that_it_had() {
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[SMS]);
        ocs.subscriber("ada", 90);
        ocs.set_discount("ada", "texts", 20);
        let debit = ocs.debit("ada", place, 6);
        assert_eq!(ocs.balance("ada"), vu(90 - 6 * 4));

        ocs.set_discount("ada", "texts", 60);
        ocs.refund("ada", place, debit, 2);
        assert_eq!(ocs.balance("ada"), vu(90 - 4 * 4));
        ocs.refund("ada", place, debit, 4);
        assert_eq!([ocs.balance("ada"), ocs.owed()], [vu(90), vu(0)]);
    }
}

#[test]
fn a_debit_goes_back_to_the_payer_that_it_had() {
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[SMS]);
        ocs.subscriber("firm", 40);
        ocs.set_payer("ada", Some("firm"));
        let debit = ocs.debit("ada", place, 3);
        assert_eq!(ocs.balance("firm"), vu(40 - 3 * 5));

        ocs.set_payer("ada", None);
        ocs.refund("ada", place, debit, 3);
        assert_eq!([ocs.balance("ada"), ocs.balance("firm")], [vu(0), vu(40)]);
    }
}

#[test]
fn bonus_money_comes_back_as_bonus_money() {
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[SMS, BUNDLES]);
        ocs.subscriber("ada", 0);
        ocs.sell("ada", "bonus");
        ocs.debit("ada", place, 7);
        assert_eq!(ocs.account("ada").bundles()[0].left.as_amount(), vu(80 - 7 * 5));

        ocs.refund("ada", place, None, 7);
        assert_eq!(ocs.account("ada").bundles()[0].left.as_amount(), vu(80));
        assert_eq!(ocs.balance("ada"), vu(0));
    }
}

#[test]
fn a_debit_that_an_assertion_paid_goes_back_to_its_issuer() {
    let mut ocs = Realms::start(&[SMS]);
    ocs.subscriber("bob", 100);
    let [mut debit, mut refund] = [(); 2].map(|()| ocs.messages("stranger", HOME));
    ocs.pay_by_assertion(&mut debit, "bob", 45);
    refund.next.refund.debit = ocs.event(debit, Action::Debit, 6).debit;
    assert_eq!(ocs.balance("bob"), vu(100 - 6 * 5));

    refund.next.identities.clear();
    assert_eq!(ocs.event(refund, Action::Refund, 4).refusal, None);
    assert_eq!(ocs.balance("bob"), vu(100 - 2 * 5));
    assert_eq!(ocs.home().reader().account(&AccountId::visitors(0)).unwrap().balance(), vu(0));
}

#[test]
fn a_debit_in_a_composite_is_refunded_once_before_and_after_the_end() {
    let mut ocs = Realms::start(&[SMS, PACK]);
    ocs.subscriber("ada", 100);
    ocs.open_pack("ada", "sms").unwrap();
    let debit = ocs.debit("ada", HOME, 8);
    assert_eq!(ocs.refund("ada", HOME, debit, 3), None);
    assert_eq!(ocs.balance("ada"), vu(100 - 5 * 5));

    ocs.end_pack("ada");
    ocs.debit("ada", HOME, 1);
    assert_eq!(ocs.refund("ada", HOME, debit, 8), None);
    assert_eq!(ocs.balance("ada"), vu(100 - 5)); // Only five of the eight were left.
    assert_eq!(ocs.refund("ada", HOME, debit, 1), Some(Refusal::NotRefundable));
}

#[test]
fn what_passes_the_debits_is_marked_and_counted_as_a_credit() {
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[SMS]);
        ocs.subscriber("ada", 50);
        ocs.debit("ada", place, 3);
        ocs.refund("ada", place, None, 1);
        assert_eq!(ocs.worlds[place].refund_credits, 0);

        ocs.refund("ada", place, None, 6);
        assert_eq!(ocs.balance("ada"), vu(50 + 4 * 5));
        for world in &ocs.worlds[..=place] {
            let lines = world.records().pop().unwrap().lines;
            let parts: Vec<_> = lines.iter().map(|line| (line.credit, line.rated.amount)).collect();
            assert_eq!(parts, [(false, vu(-2 * 5)), (true, vu(-4 * 5))]);
            assert_eq!(world.refund_credits, 1);
        }
    }
}

#[test]
fn a_client_that_may_not_credit_gets_back_only_the_debits() {
    let mut ocs = Realms::start(&[SMS]);
    ocs.subscriber("ada", 50);
    ocs.debit("ada", HOME, 3);
    for refusal in [None, Some(Refusal::NotRefundable)] {
        let mut refund = ocs.messages("ada", HOME);
        refund.next.refund.forbids_credit = true;
        assert_eq!(ocs.event(refund, Action::Refund, 9).refusal, refusal);
        assert_eq!((ocs.balance("ada"), ocs.home().refund_credits), (vu(50), 0));
    }
}

#[test]
fn late_usage_is_among_the_latest_debits_and_the_rest_of_its_session_is_not() {
    let mut ocs = Realms::start(&[SMS]);
    ocs.subscriber("ada", 100);
    let mut session = ocs.messages("ada", HOME);
    ocs.initial(&mut session, 6);
    ocs.update(&mut session, Some(6), Some(2));
    ocs.wait(POLICY.session_timeout.as_secs());
    ocs.set_discount("ada", "all", 80);
    ocs.debit("ada", HOME, 3);
    ocs.terminate(&mut session, 2);
    assert_eq!(ocs.balance("ada"), vu(100 - 6 * 5 - 3 - 2 * 5));

    ocs.refund("ada", HOME, None, 5);
    assert_eq!(ocs.balance("ada"), vu(100 - 6 * 5));
}
