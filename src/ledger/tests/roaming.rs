//! A roamer is granted and charged as at home (rule 18), also when the home is slow or away.

use super::realms::*;
use super::*;

fn roamer(catalog: &[&str], balance: i64) -> (Realms, Call) {
    let mut ocs = Realms::start(catalog);
    ocs.subscriber("ada", balance);
    let call = ocs.call("ada", ABROAD);
    (ocs, call)
}

#[test]
fn bonus_money_that_a_grant_holds_pays_after_it_has_expired() {
    let (mut ocs, mut call) = roamer(&[VOICE, BUNDLES], 0);
    ocs.sell("ada", "bonus");
    assert_eq!(ocs.initial(&mut call, 35), 35);
    ocs.wait(35);
    assert_eq!(ocs.update(&mut call, Some(35), Some(35)), 0);
    ocs.terminate(&mut call, 0);
    assert_eq!([ocs.balance("ada"), ocs.owed()], [vu(0), vu(35 * 2)]);
}

#[test]
fn the_limit_for_an_event_cuts_a_reservation_of_events() {
    let (mut ocs, _) = roamer(&[SMS], 500);
    ocs.set_limits("ada", "<maxunit><event>19</event></maxunit>");
    for place in [HOME, ABROAD] {
        let mut call = ocs.messages("ada", place);
        assert_eq!(ocs.initial(&mut call, 50), 19 / 5);
    }
}

#[test]
fn each_roamer_has_tiers_of_their_own() {
    let (mut ocs, _) = roamer(&[VOICE, TIERS], 500);
    ocs.subscriber("bob", 500);
    for (name, seconds) in [("ada", 50), ("bob", 50), ("ada", 30)] {
        let call = ocs.call(name, ABROAD);
        ocs.talk(call, seconds);
    }
    assert_eq!([ocs.balance("ada"), ocs.balance("bob")], [vu(500 - 60 * 2 - 20), vu(500 - 50 * 2)]);
}

#[test]
fn usage_past_a_grant_is_charged_to_the_roamer() {
    let (mut ocs, mut call) = roamer(&[VOICE], 300);
    ocs.initial(&mut call, 2);
    ocs.terminate(&mut call, 210);
    assert_eq!([ocs.balance("ada"), ocs.owed()], [vu(300 - 210 * 2), vu(210 * 2)]);
}

#[test]
fn a_roamer_need_be_named_only_in_a_first_request_without_a_service() {
    let (mut ocs, mut call) = roamer(&[VOICE], 50);
    ocs.open_empty(&mut call);
    assert_eq!(ocs.update(&mut call, None, Some(40)), 50 / 2);
}

#[test]
fn the_home_finds_a_roamer_by_any_identity() {
    let (mut ocs, _) = roamer(&[VOICE], 100);
    for place in [HOME, ABROAD] {
        let mut call = ocs.call("ada", place);
        call.next.identities.insert(0, "+41790000007".parse().unwrap());
        ocs.talk(call, 15);
    }
    assert_eq!(ocs.balance("ada"), vu(100 - 2 * 15 * 2));
}

#[test]
fn the_next_call_has_all_that_the_last_did_not_use() {
    let (mut ocs, _) = roamer(&[VOICE], 140);
    for left in [70, 55, 40] {
        let mut call = ocs.call("ada", ABROAD);
        assert_eq!(ocs.initial(&mut call, 500), left);
        // The answer waits for the record to reach the home, so no call can overtake that.
        let end = call.request(RequestKind::Termination, None, Some(15));
        let Ran::Waits(ticket) = ocs.worlds[ABROAD].submit(&end) else { panic!("it did not wait") };
        ocs.worlds[ABROAD].flush();
        assert!(ocs.worlds[ABROAD].answers.is_empty());
        ocs.carry();
        assert!(ocs.worlds[ABROAD].answer(ticket).is_some());
    }
}

#[test]
fn requests_that_do_not_wait_for_their_answers_keep_their_order_behind_a_slow_home() {
    let (mut ocs, mut call) = roamer(&[VOICE], 100);
    let requests = [
        call.request(RequestKind::Initial, Some(20), None),
        call.request(RequestKind::Update, Some(45), Some(20)),
        call.request(RequestKind::Termination, None, Some(12)),
    ];
    let visited = &mut ocs.worlds[ABROAD];
    let tickets = requests.map(|request| match visited.submit(&request) {
        Ran::Waits(ticket) => ticket,
        Ran::Done(reply) => panic!("{reply:?} came before the home's word"),
    });
    visited.wait(Duration::from_secs(2));
    visited.flush();
    assert_eq!((visited.asks.len(), visited.answers.len()), (1, 0));

    ocs.carry();
    let answers = ocs.worlds[ABROAD].answers.iter();
    let answers: Vec<_> =
        answers.map(|(ticket, reply)| (*ticket, reply.refusal, granted(reply))).collect();
    assert_eq!(
        answers,
        [(tickets[0], None, 20), (tickets[1], None, 100 / 2 - 20), (tickets[2], None, 0)]
    );
    assert_eq!(ocs.balance("ada"), vu(100 - 32 * 2));
}

#[test]
fn while_the_home_is_away_a_session_makes_do_with_its_hold_and_no_other_starts() {
    let (mut ocs, mut call) = roamer(&[VOICE], 500);
    ocs.initial(&mut call, 50);
    ocs.link_is_up = false;
    assert_eq!(ocs.update(&mut call, Some(20), Some(50)), 50 - 20);
    assert_eq!(ocs.update(&mut call, Some(30), Some(50)), 0);
    let second = ocs.call("ada", ABROAD).request(RequestKind::Initial, Some(5), None);
    assert_eq!(ocs.send(ABROAD, &second).refusal, Some(Refusal::Unreachable));
    ocs.terminate(&mut call, 0);

    ocs.link_is_up = true;
    assert_eq!([ocs.balance("ada"), ocs.owed()], [vu(500 - 50 * 2), vu(50 * 2)]);
}

#[test]
fn nothing_is_granted_from_a_hold_that_the_home_may_have_released() {
    let (mut ocs, mut abroad) = roamer(&[VOICE], 120);
    assert_eq!(ocs.initial(&mut abroad, 60), 60);
    ocs.link_is_up = false;
    let grants = [(); 3].map(|()| {
        ocs.wait(POLICY.session_timeout.as_secs() / 3);
        ocs.update(&mut abroad, Some(0), Some(60))
    });
    assert_eq!((grants[0], grants[2]), (60, 0));
    // The home lets a last grant run to its end.
    ocs.wait(60);
    let mut at_home = ocs.call("ada", HOME);
    assert_eq!(ocs.initial(&mut at_home, 60), 60);
}

#[test]
fn after_a_restart_the_home_releases_what_it_held_for_a_request_that_waited() {
    let (mut ocs, mut call) = roamer(&[VOICE], 100);
    let request = call.request(RequestKind::Initial, Some(30), None);
    ocs.worlds[ABROAD].submit(&request);
    loop {
        ocs.worlds[ABROAD].flush();
        let ask = ocs.worlds[ABROAD].asks.remove(0);
        let reply = ocs.tell_home(&ask.claim);
        if ocs.home().commit().reserved() == vu(30 * 2) {
            break;
        }
        ocs.worlds[ABROAD].home_replied(ask, reply);
    }
    ocs.worlds[ABROAD].restart();
    assert_eq!([ocs.balance("ada"), ocs.owed()], [vu(100), vu(0)]);
    assert_eq!(granted(&ocs.send(ABROAD, &request)), 30);
}

#[test]
fn a_report_that_the_visited_side_has_lost_is_undone_even_after_the_homes_time_out() {
    let (mut ocs, mut call) = roamer(&[VOICE], 200);
    ocs.initial(&mut call, 10);
    ocs.update(&mut call, Some(10), Some(25));
    ocs.worlds[ABROAD].submit(&call.request(RequestKind::Update, Some(5), Some(25)));
    while ocs.home().commit().balance() > vu(200 - 35 * 2) {
        ocs.worlds[ABROAD].flush();
        let ask = ocs.worlds[ABROAD].asks.remove(0);
        let reply = ocs.tell_home(&ask.claim);
        ocs.worlds[ABROAD].home_replied(ask, reply);
    }
    ocs.worlds[ABROAD].restart();
    ocs.wait(POLICY.session_timeout.as_secs());
    assert_eq!([ocs.balance("ada"), ocs.owed()], [vu(200 - 10 * 2), vu(10 * 2)]);
}
