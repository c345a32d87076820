//! What one client, account or partner does holds up no other.

use super::realms::*;
use super::*;

/// Opens calls of an account at a gateway with this Origin-State-Id.
fn open(ocs: &mut Realms, name: &str, (host, state): (&str, u32), count: usize) {
    for _ in 0..count {
        let mut call = ocs.call(name, HOME);
        let (host, realm, state) = (host.into(), "a.example".into(), Some(state));
        call.next.origin = Some(Origin::Diameter {
            host,
            realm,
            via: None,
            sub_session: None,
            connection: 1,
            state,
        });
        assert_eq!(
            granted(&ocs.home().credit(&call.request(RequestKind::Initial, Some(10), None))),
            10
        );
    }
}

/// What is sent within some batches, while no time passes.
fn sent(ocs: &mut Realms) -> Vec<ServerRequest> {
    (0..20).for_each(|_| ocs.wait(0));
    std::mem::take(&mut ocs.home().requests)
}

fn with_firm(sessions: usize) -> Realms {
    let mut ocs = Realms::start(&[
        VOICE,
        SMS,
        BUNDLES,
        "[[bundle]]\nid = 'texts'\nevents = 9\nservices = ['sms']",
    ]);
    ocs.subscriber("firm", 1_000_000);
    ocs.subscriber("ada", 20);
    open(&mut ocs, "firm", ("big", 1), sessions);
    ocs
}

#[test]
fn a_hung_gateway_holds_up_only_its_own_requests_and_waiting_is_no_try() {
    let mut ocs = with_firm(1000);
    open(&mut ocs, "ada", ("small", 1), 1);
    ocs.home().run(commands::set_suspension(id("firm"), Some(Suspension::default())));
    let mut unanswered = sent(&mut ocs);
    assert_eq!(unanswered.len(), 256);
    ocs.home().run(commands::set_suspension(id("ada"), Some(Suspension::default())));
    assert_eq!(sent(&mut ocs).len(), 1);

    let mut tries = Vec::new();
    while !unanswered.is_empty() {
        for request in unanswered {
            tries.push(request.pending.tries);
            ocs.home().run(commands::responded(request, Response::Taken));
        }
        unanswered = sent(&mut ocs);
    }
    assert_eq!(tries, [1; 1000]);
}

#[test]
fn a_refund_reads_only_the_subscribers_own_sessions_of_its_service() {
    use crate::ledger::index::Marks;
    let mut ocs = with_firm(3);
    ocs.subscriber("bob", 0);
    ocs.set_payer("bob", Some("firm"));
    open(&mut ocs, "bob", ("big", 1), 2);
    let index = &ocs.home().ledger.state.sessions.index;
    let read = |marks| index.of_subscriber(&id("firm"), &[marks]).count();
    assert_eq!([Marks::OWN, Marks::of("voice"), Marks::of("sms")].map(read), [3, 3, 0]);
    assert_eq!(index.of_account(&id("firm")).count(), 5);
}

#[test]
fn many_purchases_ask_each_session_twice_and_only_those_that_they_concern() {
    let mut ocs = with_firm(100);
    let answer = |ocs: &mut Realms| {
        let all = std::mem::take(&mut ocs.home().requests);
        all.iter()
            .for_each(|own| ocs.home().run(commands::responded(own.clone(), Response::Taken)));
        all.len()
    };
    for (bundle, expected) in [("texts", [0, 0]), ("minute", [100, 100])] {
        let mut asked = 0;
        for _ in 0..30 {
            ocs.sell("firm", bundle);
            ocs.wait(0);
            asked += answer(&mut ocs);
        }
        ocs.wait(5);
        assert_eq!([asked, answer(&mut ocs)], expected);
    }
}

#[test]
fn a_restart_frees_funds_at_once_while_a_large_sweep_runs() {
    let mut ocs = with_firm(1000);
    open(&mut ocs, "ada", ("small", 1), 1);
    ocs.home().run(commands::set_suspension(id("firm"), Some(Suspension::default())));
    open(&mut ocs, "ada", ("small", 2), 1);
}

#[test]
fn a_silent_home_leaves_room_for_the_roamers_of_another() {
    let mut world = World::new(ONE_A_SECOND, 0);
    let partner = |realm: &str, users: &str| PartnerTerms {
        is_plain: false,
        realm: realm.into(),
        users: AnyOf(vec![users.parse().unwrap()]),
        credit_limit: Amount::MAX,
        online: true,
    };
    let partners = vec![partner("b.example", "e164:1*"), partner("c.example", "e164:2*")];
    world.run(commands::set_partners("a.example".into(), partners));
    let mut waits = |session, home| {
        let identities = vec![format!("+{home}{session:05}").parse().unwrap()];
        let start = request(session, 0, RequestKind::Initial, Some(1), None);
        matches!(world.submit(&CreditRequest { identities, ..start }), Ran::Waits(_))
    };
    assert_eq!((0..4100).filter(|session| waits(*session, 1)).count(), 4096);
    assert!(waits(5000, 2));
}
