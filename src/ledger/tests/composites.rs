//! Composites under random orders of everything that can happen to them.

use super::*;
use crate::rating::{Component, Composition, Match, Part, Rule, Service, Source, Tariff, Term};

/// By rating group. The film is cheaper with adverts, which `ads` pays for; the video gives way.
const SERVICES: [&str; 4] = ["film", "adverts", "video", "voice"];
/// For a second: each service's own price, and then the film's with adverts.
const PRICES: [u64; 5] = [5, 2, 7, 1, 3];
const FEE: u64 = 4;

fn prices() -> PriceList {
    let mut prices = PriceList::new("a.example", Default::default());
    let tariffs = PRICES.map(|price| {
        let term = Term {
            startup: millionths(FEE),
            ..Term::new("rate", Source::Rate(Rate::each(millionths(price), Units::ONE)))
        };
        let parts = vec![Part::always(prices.add_term(term))];
        prices.add_tariff(Tariff { parts, ..Tariff::new(&price.to_string(), Unit::Second) })
    });
    for ((group, id), tariff) in (0..).zip(SERVICES).zip(tariffs) {
        let when = Match { rating_group: AnyOf(vec![group]), ..Match::default() };
        prices.add_service(Service { when, ..Service::new(id, "a.example", tariff) });
    }
    let mut components = SERVICES.map(|id| Component {
        service: id.into(),

        required: id == "voice",
        ..Component::default()
    });
    components[0].rules.push(Rule {
        any: vec!["adverts".into()],

        tariff: tariffs[4],
        ..Rule::default()
    });
    components[1].sponsor = Some("ads".parse().unwrap());
    let degrade = vec![("video".into(), millionths(40))];
    prices.compositions.push(Composition {
        id: "tv".into(),
        estimate: millionths(150),
        timeout_seconds: None,
        components: components.into(),
        low_balance: None,
        degrade,
    });
    prices
}

#[derive(Debug, Clone)]
enum Step {
    Open(u8, Vec<usize>),
    Add(u8, usize),
    Remove(u8, usize),
    End(u8),
    Start(Vec<usize>),
    Event(usize),
    /// Which session, the percentage of its grants that it has used, and whether it ends.
    Report(prop::sample::Index, u64, bool),
    Repeat(prop::sample::Index),
    Wait(u64),
    Restart,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let (id, service, index) = (|| 0..3_u8, || 0..SERVICES.len(), any::<prop::sample::Index>);
    let step = prop_oneof![
        4 => (id(), vec(service(), 0..5)).prop_map(|(id, services)| Step::Open(id, services)),
        4 => (id(), service()).prop_map(|(id, service)| Step::Add(id, service)),
        2 => (id(), service()).prop_map(|(id, service)| Step::Remove(id, service)),
        1 => id().prop_map(Step::End),
        5 => prop::sample::subsequence(vec![0, 1, 2, 3], 1..3).prop_map(Step::Start),
        1 => service().prop_map(Step::Event),
        14 => (index(), 0..=100_u64, prop::bool::weighted(0.15)).prop_map(|(session, used, ends)| Step::Report(session, used, ends)),
        2 => index().prop_map(Step::Repeat),
        1 => (0..130_u64).prop_map(Step::Wait),
        2 => Just(Step::Restart),
    ];
    vec(step, 1..70)
}

/// `services` are rating groups, each with the seconds to report.
fn request_for(
    session: usize,
    number: u32,
    kind: RequestKind,
    services: &[(usize, Option<u64>)],
) -> CreditRequest {
    let service = |&(group, used): &(usize, _)| ServiceRequest {
        key: ServiceKey { rating_group: group.try_into().ok(), identifiers: Vec::new() },
        ..request(session, number, kind, Some(10), used).services.remove(0)
    };
    CreditRequest {
        services: services.iter().map(service).collect(),
        ..request(session, number, kind, None, None)
    }
}

fn play(balance: u64, steps: Vec<Step>) -> std::result::Result<(), TestCaseError> {
    let (mut world, ads): (_, AccountId) = (World::new(ONE_A_SECOND, 0), "ads".parse().unwrap());
    world.install(prepared(prices()));
    world.put_account(ads.clone(), Profile::default());
    world.run(commands::deposit(top_up(balance, 0)));
    world.run(commands::deposit(Deposit { account: ads.clone(), ..top_up(60, 0) }));
    world.commit();
    // Each session's latest request and reply.
    let (mut sessions, mut history): (Vec<(usize, CreditRequest, CreditReply)>, Vec<_>) =
        Default::default();
    let (mut reported, mut opened) = ([0; 4], std::collections::BTreeSet::new());
    let names =
        |services: &[usize]| services.iter().map(|&service| SERVICES[service].to_owned()).collect();

    for (count, step) in steps.into_iter().chain([Step::Wait(200), Step::Wait(200)]).enumerate() {
        let mut order = |id: u8, opens: bool, order| {
            let opening =
                opens.then(|| Opening { subscriber: Named::Account(ada()), charging_id: None });
            let order = CompositeOrder { composite: Some("tv".into()), ..order };
            let command = commands::order(format!("c{id}").parse().unwrap(), opening, order);
            opened.extend(world.try_run(command).ok().map(|_| id));
        };
        let mut sent = None;
        match step {
            Step::Open(id, services) => {
                order(id, true, CompositeOrder { add: names(&services), ..Default::default() })
            }
            Step::Add(id, service) => {
                order(id, false, CompositeOrder { add: names(&[service]), ..Default::default() })
            }
            Step::Remove(id, service) => {
                order(id, false, CompositeOrder { remove: names(&[service]), ..Default::default() })
            }
            Step::End(id) => order(id, false, CompositeOrder { end: true, ..Default::default() }),
            Step::Start(services) => {
                let services: Vec<_> =
                    services.into_iter().map(|service| (service, None)).collect();
                sent = Some((count, request_for(count, 0, RequestKind::Initial, &services)));
            }
            Step::Event(service) => {
                sent = Some((
                    count,
                    request_for(count, 0, RequestKind::Event(Action::Debit), &[(service, None)]),
                ))
            }
            Step::Report(which, percent, ends) if !sessions.is_empty() => {
                let (id, request, reply) = sessions.remove(which.index(sessions.len()));
                let used = |service: &ServiceReply| {
                    (
                        service.key.rating_group.unwrap() as usize,
                        Some(service.grant.map_or(0, |grant| grant.units.0) * percent / 100),
                    )
                };
                let services: Vec<_> = reply.services.iter().map(used).collect();
                services.iter().for_each(|&(service, used)| reported[service] += used.unwrap());
                sent = Some((
                    id,
                    request_for(
                        id,
                        request.number + 1,
                        if ends { RequestKind::Termination } else { RequestKind::Update },
                        &services,
                    ),
                ));
            }
            Step::Repeat(which) if !history.is_empty() => {
                let (request, first) = which.get(&history);
                prop_assert_eq!(&world.credit(request), first);
            }
            Step::Wait(seconds) => {
                world.wait(Duration::from_secs(seconds));
                // Usage after a time-out has no reservation behind it, and may overdraw.
                sessions.retain(|(_, request, _)| {
                    world.ledger.state.sessions.is_open(&request.session)
                });
            }
            Step::Restart => world.restart(),
            Step::Report(..) | Step::Repeat(_) => {}
        }
        if let Some((id, request)) = sent {
            let reply = world.credit(&request);
            history.push((request.clone(), reply.clone()));
            match (request.kind, &reply.services[0]) {
                (RequestKind::Event(_), ServiceReply { key, grant: Some(grant), .. }) => {
                    reported[key.rating_group.unwrap() as usize] += grant.units.0
                }
                (RequestKind::Initial | RequestKind::Update, _) => {
                    sessions.push((id, request, reply))
                }
                _ => {}
            }
        }
        for account in [world.commit(), world.reader().account(&ads).unwrap()] {
            prop_assert!(account.available() >= Amount::ZERO, "{:?}", account);
        }
        let audit = world.reader().audit().unwrap();
        prop_assert!(audit.ok, "{:?}", audit.problems);
    }

    let (records, audit) = (world.records(), world.reader().audit().unwrap());
    let lines = || records.iter().flat_map(|record| &record.lines).map(|line| &line.rated);
    prop_assert_eq!(audit.reserved, Amount::ZERO);
    prop_assert_eq!(
        lines().map(|line| line.amount).sum::<Amount>(),
        millionths(balance + 60) - audit.balances
    );
    prop_assert_eq!(
        SERVICES.map(|id| lines()
            .filter(|line| line.service == id)
            .map(|line| line.used.0)
            .sum::<u64>()),
        reported
    );
    prop_assert_eq!(
        records.iter().filter(|record| record.composite.is_some()).count(),
        opened.len()
    );
    for line in lines() {
        let usage = line.used.0 * line.tariff.parse::<u64>().unwrap();
        prop_assert!([usage, usage + FEE].map(millionths).contains(&line.amount), "{:?}", line);
    }
    Ok(())
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_lines_add_up_to_the_money_moved_and_nothing_stays_reserved(balance in 100..900_u64, steps in steps()) {
        play(balance, steps)?;
    }
}
