//! What goes by the server's clock: timed sessions, and tickets.

use super::*;
use crate::aggregator::Demand;

/// The paper's: 2 to start, 2 for each 20 s, and 22 in the account.
const PAPER: Terms = Terms { fee: 2, minbalance: 22, price: 2, per: 20, first: 20, step: 20 };

fn timed(number: u32, kind: RequestKind) -> CreditRequest {
    let asked = (kind == RequestKind::Initial).then_some(0);
    let (origin, is_timed) = (Some(Origin::Service("room".into())), true);
    CreditRequest { origin, is_timed, ..request(1, number, kind, asked, None) }
}

#[test]
fn a_balance_of_22_is_stopped_at_200_seconds_and_pays_22_across_a_restart() {
    let mut world = World::new(PAPER, 22);
    world.credit(&timed(0, RequestKind::Initial));
    let mut seconds = 0;
    while world.requests.is_empty() && seconds < 300 {
        world.wait(Duration::from_secs(1));
        world.flush();
        seconds += 1;
        if seconds == 90 {
            world.restart();
        }
    }
    assert_eq!((seconds, world.requests[0].pending.demand), (200, Demand::Stop));
    assert_eq!(world.commit().balance(), -millionths(22));
}

#[test]
fn a_ticket_charges_until_it_expires_and_a_repeat_gets_its_answer_after_that() {
    let mut world = World::new(ONE_A_SECOND, 100);
    let ticket_until = Some(world.now + Duration::from_secs(30));
    let start = |session| CreditRequest {
        ticket_until,
        ..request(session, 0, RequestKind::Initial, Some(10), None)
    };
    assert_eq!(granted(&world.credit(&start(1))), 10);
    world.wait(Duration::from_secs(31));
    assert_eq!(world.credit(&start(2)).refusal, Some(Refusal::NoTicket));
    assert_eq!(granted(&world.credit(&start(1))), 10);
}
