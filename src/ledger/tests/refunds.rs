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

/// Bob has 100, and an assertion of 45 from him has paid for a free message. Also gives the refund.
fn free_message() -> (Realms, PaymentId, CreditRequest) {
    let mut ocs = Realms::start(&[VOICE, &SMS.replace("'5'", "'0'")]);
    ocs.subscriber("bob", 100);
    let mut message = ocs.messages("stranger", HOME);
    ocs.pay_by_assertion(&mut message, "bob", 45);
    let assertion = message.next.assertion.clone().unwrap();
    let [debit, refund] = [Action::Debit, Action::Refund]
        .map(|action| message.request(RequestKind::Event(action), Some(1), None));
    assert_eq!(granted(&ocs.send(HOME, &debit)), 1);
    (ocs, assertion, refund)
}

#[test]
fn the_refund_of_a_free_event_leaves_a_spent_assertion_to_its_payee() {
    let (mut ocs, assertion, refund) = free_message();
    ocs.subscriber("shop", 0);
    ocs.home().run(commands::spend_payment(assertion.clone(), id("shop"), Amount::ZERO));
    assert_eq!(ocs.send(HOME, &refund).refusal, None);
    ocs.home().run(commands::reimburse(assertion, id("shop")));
    assert_eq!([ocs.balance("bob"), ocs.balance("shop")], [vu(100 - 45), vu(45)]);
}

#[test]
fn the_refund_of_a_free_event_leaves_an_assertion_to_the_call_that_uses_it() {
    let (mut ocs, assertion, refund) = free_message();
    let mut call = ocs.call("stranger", HOME);
    (call.next.identities, call.next.assertion) = (Vec::new(), Some(assertion));
    ocs.initial(&mut call, 12);
    ocs.update(&mut call, Some(12), Some(5));
    assert_eq!(ocs.send(HOME, &refund).refusal, None);
    assert_eq!(ocs.balance("bob"), vu(100 - 45));
    ocs.terminate(&mut call, 3);
    assert_eq!(ocs.balance("bob"), vu(100 - 15 * 2));
}

#[test]
fn a_bundle_that_a_credit_has_refilled_still_takes_a_refund() {
    let mut ocs = Realms::start(&[SMS, "[[bundle]]\nid = 'dozen'\nevents = 12"]);
    ocs.subscriber("firm", 0);
    ocs.sell("firm", "dozen");
    ocs.set_payer("ada", Some("firm"));
    ocs.set_payer("bob", Some("firm"));
    let debit = ocs.debit("bob", HOME, 4);
    ocs.refund("ada", HOME, None, 3);
    assert_eq!(ocs.account("firm").bundles()[0].left, Units(12 - 4 + 3));

    assert_eq!(ocs.refund("bob", HOME, debit, 4), None);
    assert_eq!(ocs.account("firm").bundles()[0].left, Units(12 + 3));
    assert_eq!(ocs.balance("firm"), vu(0));
}

#[test]
fn the_usage_of_an_open_session_is_refunded_once_as_of_its_latest_report() {
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[SMS]);
        ocs.subscriber("ada", 100);
        ocs.debit("ada", place, 2);
        ocs.set_discount("ada", "texts", 20);
        let mut session = ocs.messages("ada", place);
        ocs.initial(&mut session, 6);
        ocs.update(&mut session, Some(6), None);
        assert_eq!(ocs.refund("ada", place, None, 4), None);
        assert_eq!(ocs.balance("ada"), vu(100 - 2 * 5 - 2 * 4));

        ocs.terminate(&mut session, 1);
        assert_eq!(ocs.refund("ada", place, None, 5), None);
        assert_eq!([ocs.balance("ada"), ocs.owed()], [vu(100), vu(0)]);
        assert_eq!(ocs.worlds[place].refund_credits, 0);
    }
}

#[test]
fn what_a_refund_leaves_costs_what_it_would_have_cost_alone() {
    // A fee of 7, a first step of 30 s, then steps of 10 s; 2 a second, 1 after 60 s, and 160 at most.
    let steps =
        "startup = '7'\ncap = '160'\nrate = { price = '2', per = 1, first = 30, step = 10 }";
    let voice = VOICE.replace("rate = { price = '2', per = 1 }", steps);
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[&voice, &TIERS.replace("per = 1", "per = 1, step = 5")]);
        ocs.subscriber("ada", 200);
        let call = ocs.call("ada", place);
        ocs.talk(call, 110);
        for (seconds, price) in
            [(15, 160), (7, 157), (28, 127), (9, 127), (11, 87), (39, 67), (1, 0)]
        {
            let refund = ocs.call("ada", place);
            assert_eq!(ocs.event(refund, Action::Refund, seconds).refusal, None);
            let owed = if place == ABROAD { price } else { 0 };
            assert_eq!([ocs.balance("ada"), ocs.owed()], [vu(200 - price), vu(owed)], "{seconds}");
        }
    }
}

#[test]
fn a_session_that_goes_on_after_a_refund_owes_its_fee_steps_and_cap_again() {
    let steps = "startup = '7'\ncap = '60'\nrate = { price = '2', per = 1, step = 10 }";
    let voice = VOICE.replace("rate = { price = '2', per = 1 }", steps);
    for (place, is_late) in [(HOME, false), (HOME, true), (ABROAD, false), (ABROAD, true)] {
        for (refunded, more, price) in [(35, 4, 7 + 20), (22, 7, 7 + 40), (22, 40, 60)] {
            let mut ocs = Realms::start(&[&voice]);
            ocs.subscriber("ada", 100);
            let [mut call, refund] = [(); 2].map(|()| ocs.call("ada", place));
            ocs.initial(&mut call, 35);
            ocs.update(&mut call, Some(35), is_late.then_some(40));
            ocs.wait(if is_late { POLICY.session_timeout.as_secs() } else { 0 });
            ocs.event(refund, Action::Refund, refunded);
            ocs.terminate(&mut call, more);
            assert_eq!(ocs.balance("ada"), vu(100 - price), "{place} {is_late} {refunded}");
        }
    }
}

#[test]
fn a_refund_waits_while_it_would_make_an_open_grant_dearer_than_its_hold() {
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[VOICE, "cap = '40'"]);
        ocs.subscriber("ada", 40);
        let [mut call, early, late] = [(); 3].map(|()| ocs.call("ada", place));
        ocs.initial(&mut call, 20);
        assert_eq!(ocs.update(&mut call, Some(20), Some(30)), 30);
        assert_eq!(ocs.event(early, Action::Refund, 15).refusal, Some(Refusal::NotRefundable));
        ocs.terminate(&mut call, 0);
        assert_eq!(ocs.event(late, Action::Refund, 15).refusal, None);
        assert_eq!(ocs.balance("ada"), vu(15 * 2));
    }
}

#[test]
fn usage_that_a_home_has_not_heard_of_is_refunded_once_its_session_has_ended() {
    let mut ocs = Realms::start(&[VOICE, BUNDLES]);
    ocs.subscriber("ada", 0);
    ocs.sell("ada", "minute");
    let [mut call, early, late] = [(); 3].map(|()| ocs.call("ada", ABROAD));
    ocs.initial(&mut call, 30);
    ocs.link_is_up = false;
    ocs.update(&mut call, Some(30), None);
    assert_eq!(ocs.event(early, Action::Refund, 30).refusal, Some(Refusal::NotRefundable));
    ocs.terminate(&mut call, 0);
    assert_eq!(ocs.event(late, Action::Refund, 30).refusal, None);
    ocs.link_is_up = true;
    assert_eq!((ocs.balance("ada"), ocs.account("ada").bundles()[0].left), (vu(0), Units(60)));
}

#[test]
fn what_a_formula_has_priced_goes_back_by_that_formula_to_each_payer() {
    let voice = VOICE.replace("rate = { price = '2', per = 1 }", "formula = '10 * sqrt(seconds)'");
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[&voice]);
        ["ada", "firm"].into_iter().for_each(|name| ocs.subscriber(name, 100));
        let [mut call, refund] = [(); 2].map(|()| ocs.call("ada", place));
        ocs.initial(&mut call, 64);
        ocs.set_payer("ada", Some("firm"));
        ocs.update(&mut call, Some(64), Some(36));
        ocs.terminate(&mut call, 36);
        ocs.event(refund, Action::Refund, 51);
        assert_eq!([ocs.balance("ada"), ocs.balance("firm")], [vu(100 - 70), vu(100)]);
    }
}

#[test]
fn a_refund_frees_the_limit_of_its_session() {
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[VOICE]);
        ocs.subscriber("ada", 200);
        ocs.set_limits("ada", "<maxunit><session>60</session></maxunit>");
        let [mut call, refund] = [(); 2].map(|()| ocs.call("ada", place));
        ocs.initial(&mut call, 20);
        ocs.subscriber("firm", 200);
        ocs.set_payer("ada", Some("firm"));
        ocs.update(&mut call, Some(20), None);
        ocs.event(refund, Action::Refund, 15);
        assert_eq!(ocs.update(&mut call, None, Some(50)), 25);
    }
}

#[test]
fn bonus_money_that_paid_last_comes_back_first() {
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[VOICE, BUNDLES]);
        ocs.subscriber("ada", 40);
        let [mut call, refund] = [(); 2].map(|()| ocs.call("ada", place));
        ocs.initial(&mut call, 20);
        ocs.sell("ada", "bonus");
        ocs.update(&mut call, Some(20), Some(20));
        ocs.terminate(&mut call, 20);
        ocs.event(refund, Action::Refund, 23);
        assert_eq!(ocs.account("ada").bundles()[0].left.as_amount(), vu(80));
        assert_eq!(ocs.balance("ada"), vu(3 * 2));
    }
}

#[test]
fn a_bundle_that_was_bought_during_a_call_gets_back_the_units_that_it_paid() {
    for place in [HOME, ABROAD] {
        let mut ocs = Realms::start(&[VOICE, BUNDLES]);
        ocs.subscriber("ada", 100);
        let [mut call, refund] = [(); 2].map(|()| ocs.call("ada", place));
        ocs.initial(&mut call, 20);
        ocs.sell("ada", "minute");
        ocs.update(&mut call, Some(20), Some(15));
        ocs.terminate(&mut call, 15);
        ocs.event(refund, Action::Refund, 18);
        assert_eq!(ocs.account("ada").bundles()[0].left, Units(60));
        assert_eq!(ocs.balance("ada"), vu(100 - 17 * 2));
    }
}

#[test]
fn a_debit_is_found_by_its_rating_group_after_its_plan_has_ended() {
    let club = "[[service]]\nid = 'member'\nmatch = { plan = 'club' }\ntariff = 'member'
        [[tariff]]\nid = 'member'\nunit = 'event'\nrate = { price = '2', per = 1 }
        [[plan]]\nid = 'club'\nfee = '10'\nperiod = '30d'\n";
    let mut ocs = Realms::start(&[club, SMS]);
    ocs.subscriber("ada", 60);
    ocs.home().run(commands::change_plan(ada(), PlanChange::Now(Some("club".into())), false));
    ocs.debit("ada", HOME, 7);
    assert_eq!(ocs.balance("ada"), vu(60 - 10 - 7 * 2));

    ocs.home().run(commands::change_plan(ada(), PlanChange::Now(None), false));
    ocs.refund("ada", HOME, None, 7);
    assert_eq!(ocs.balance("ada"), vu(60 - 10));
}

#[test]
fn refunds_under_the_session_id_of_two_debits_undo_the_later_and_then_the_earlier() {
    let mut ocs = Realms::start(&[SMS]);
    ocs.subscriber("ada", 80);
    let mut call = ocs.messages("ada", HOME);
    for (action, messages, refusal, balance) in [
        (Action::Debit, 3, None, 80 - 3 * 5),
        (Action::Debit, 4, None, 80 - 7 * 5),
        (Action::Refund, 9, None, 80 - 3 * 5),
        (Action::Refund, 9, None, 80),
        (Action::Refund, 9, Some(Refusal::NotRefundable), 80),
    ] {
        call.next.identities = vec![msisdn("ada")];
        let reply = ocs.send(HOME, &call.request(RequestKind::Event(action), Some(messages), None));
        assert_eq!((reply.refusal, ocs.balance("ada")), (refusal, vu(balance)));
    }
}

#[test]
fn a_refund_abroad_may_pass_the_session_cap_if_none_of_its_debits_does() {
    let mut ocs = Realms::start(&[SMS]);
    ocs.cap = vu(45);
    ocs.subscriber("ada", 90);
    ocs.debit("ada", ABROAD, 8);
    ocs.debit("ada", ABROAD, 6);
    assert_eq!(ocs.owed(), vu(14 * 5));

    ocs.refund("ada", ABROAD, None, 14);
    assert_eq!([ocs.balance("ada"), ocs.owed()], [vu(90), vu(0)]);
}

#[test]
fn a_credit_abroad_refills_bundles_before_it_pays_out() {
    let mut ocs = Realms::start(&[VOICE, BUNDLES]);
    ocs.subscriber("ada", 0);
    ocs.sell("ada", "minute");
    let [call, refund] = [HOME, ABROAD].map(|place| ocs.call("ada", place));
    ocs.talk(call, 25);
    ocs.event(refund, Action::Refund, 32);
    assert_eq!(ocs.account("ada").bundles()[0].left, Units(60));
    assert_eq!([ocs.balance("ada"), ocs.owed()], [vu(7 * 2), vu(-32 * 2)]);
}

#[test]
fn a_refund_abroad_goes_to_the_account_that_was_charged_though_its_number_has_moved() {
    let mut ocs = Realms::start(&[SMS]);
    ocs.subscriber("ada", 70);
    let debit = ocs.debit("ada", ABROAD, 9);
    ocs.home().put_account(ada(), Profile::default());
    let heir = Profile { identities: vec![msisdn("ada")], ..Profile::default() };
    ocs.home().put_account(id("bob"), heir);

    assert_eq!(ocs.refund("ada", ABROAD, debit, 9), None);
    assert_eq!([ocs.balance("ada"), ocs.balance("bob"), ocs.owed()], [vu(70), vu(0), vu(0)]);
}
