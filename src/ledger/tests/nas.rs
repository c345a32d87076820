//! How long a NAS's session keeps its money, by a clock that the test turns.

use super::*;

/// Ada's session at a NAS that takes a limit of time. A second costs a millionth.
fn tell(
    world: &mut World,
    event: NasEvent,
    seconds: Option<u32>,
    cuts_silently: bool,
) -> Option<Verdict> {
    let nas = Nas {
        address: "192.0.2.1".into(),
        name: "".into(),
        user: "ada".into(),
        session: "a".into(),
        has_call_id: false,
        framed: None,
    };
    let abilities = Abilities { limits: [true, false], cuts_silently, ..Abilities::default() };
    let report = NasReport { seconds, ..NasReport::new(event, &nas, abilities) };
    let request =
        CreditRequest::of_nas("login".parse().unwrap(), nas, report, ServiceKey::default());
    let reply = world.credit(&CreditRequest { identities: profile(0).identities, ..request });
    reply.allowance.map(|own| own.verdict)
}

/// What is reserved after so many more seconds.
fn reserved_after(world: &mut World, seconds: u64) -> Amount {
    world.wait(Duration::from_secs(seconds));
    world.commit().reserved()
}

fn online(cuts_silently: bool) -> World {
    let mut world = World::new(ONE_A_SECOND, 1000);
    tell(&mut world, NasEvent::Login, None, cuts_silently);
    tell(&mut world, NasEvent::Start, None, cuts_silently);
    world
}

#[test]
fn a_login_without_accounting_is_released_after_a_minute_even_just_after_a_start() {
    let mut world = World::new(ONE_A_SECOND, 1000);
    world.change_policy(Policy {
        validity: Duration::from_secs(600),
        session_timeout: Duration::from_secs(1200),
        ..POLICY
    });
    tell(&mut world, NasEvent::Login, None, false);
    assert_eq!([59, 1].map(|own| reserved_after(&mut world, own)), [1000, 0].map(millionths));
}

#[test]
fn a_session_is_silent_from_its_limit_or_else_from_its_own_interval() {
    // The time-out is 120 s.
    let mut world = online(false);
    assert_eq!([1119, 1].map(|own| reserved_after(&mut world, own)), [1000, 0].map(millionths));

    let mut world = online(false);
    world.wait(Duration::from_secs(300));
    tell(&mut world, NasEvent::Interim, Some(300), false);
    assert_eq!([419, 1].map(|own| reserved_after(&mut world, own)), [700, 0].map(millionths));
    assert_eq!(tell(&mut world, NasEvent::Interim, Some(720), false), Some(Verdict::End));
    assert_eq!(world.commit().balance(), -millionths(720));
}

#[test]
fn a_session_that_is_cut_without_a_stop_is_charged_to_its_limit_once() {
    let mut world = online(true);
    world.flush();
    world.restart();
    assert_eq!(
        [1004, 1, 0].map(|own| reserved_after(&mut world, own)),
        [1000, 0, 0].map(millionths)
    );
    tell(&mut world, NasEvent::Stop, Some(1000), true);
    assert_eq!((world.commit().balance(), world.records().len()), (-millionths(1000), 1));
}
