//! What holds for every kind of tariff, with and without discounts and bundles.

use super::*;
use crate::catalog::Catalog;
use crate::config::Config;
use crate::rating::{Deck, DeckRow, Prefix};

/// Ten minutes before the bands below change.
const START: &str = "2027-01-15T07:50:00Z";

/// One tariff of each kind. `P` and `Q` are prices, `S` and `T` steps, and `N` is some usage.
const KINDS: [&str; 14] = [
    "unit = 'second'\nstartup = 'Q'\ntermination = 'P'\nrate = { price = 'P', per = 60, first = T, step = S }",
    "unit = 'second'\ndeck = 'deck.csv'",
    "unit = 'second'\nrate = { price = 'P', per = 7, step = S }\nband = [{ from = '08:00', to = '08:05', rate = { price = 'Q', per = 60, step = T } }]",
    "unit = 'octet'\nrate = { price = 'P', per = 7, step = S }\nband = [{ from = '07:50:30', rate = { price = 'Q', per = 60, step = S } }]",
    "unit = 'second'\nrate = { price = 'P', per = 60, step = S }\ntier = [{ after = N, rate = { price = 'Q', per = 60, step = T } }]",
    "unit = 'octet'\ntiers_per = 'month'\nrate = { price = 'P', per = 9, step = S }\ntier = [{ after = N, rate = { price = 'Q', per = 11, step = T } }]",
    "unit = 'second'\nstartup = 'P'\ncap = 'Q'\nrate = { price = 'P', per = 60, step = S }",
    "event = 'P'\nstartup = 'Q'",
    "unit = 'second'\nformula = 'P * sqrt(seconds) + max(0, seconds - N) * Q / 70'",
    "unit = 'octet'\nstep = S\nformula = 'Q + P * ln(1 + octets) + ceil(octets / T) / 3'",
    "stm = 'map.xml'",
    "function = 'function.xml'",
    "sum = ['home', 'foreign']\ntermination = 'Q'",
    "unit = 'second'\ntica = true\nrate = { price = 'P', per = 60, step = S }",
];

const OTHERS: &str = "
    [[tariff]]\nid = 'home'\nunit = 'second'\ncap = 'Q'\nrate = { price = 'P', per = 60, step = S }
    [[tariff]]\nid = 'foreign'\nunit = 'second'\nstartup = 'P'\nrate = { price = 'Q', per = 7, step = T }
    [[service]]\nid = 'main'\ntariff = 'main'
    [[bundle]]\nid = 'time'\nseconds = N
    [[bundle]]\nid = 'data'\noctets = N
    [[bundle]]\nid = 'texts'\nevents = N
    [[bundle]]\nid = 'bonus'\nmoney = 'Q'";

const FILES: [(&str, &str); 4] = [
    ("deck.csv", "prefix,rate,first,step,startup\n4,9,,,\n41,P,T,S,Q"),
    ("map.xml", "<stm><startup>Q</startup><rate><value>P</value><sec>S</sec></rate></stm>"),
    (
        "function.xml",
        "<tariff-function><service id='v'/><value id='a' startup='Q'>P * minutes<band from='08:00' price='Q' per='T'/></value><association value='a'/></tariff-function>",
    ),
    (
        "config",
        "node = { host = 'h', realm = 'r', data = '.', catalog = '.' }\ndiameter.listen = ['127.0.0.1:0']\nhttp = { listen = '127.0.0.1:0', token_file = 't' }",
    ),
];

#[derive(Debug, Clone)]
struct Case {
    figures: [(char, String); 5],
    discount: Option<u8>,
    bundle: bool,
    bonus: bool,
}

fn cases() -> impl Strategy<Value = Case> {
    let price = || (1..3_000_000_u64).prop_map(|price| millionths(price).to_string());
    let figures =
        (price(), price(), 1..40_u64, 1..40_u64, 1..900_u64).prop_map(|(p, q, s, t, n)| {
            [('P', p), ('Q', q), ('S', s.to_string()), ('T', t.to_string()), ('N', n.to_string())]
        });
    (figures, prop::option::of(1..100_u8), any::<bool>(), any::<bool>())
        .prop_map(|(figures, discount, bundle, bonus)| Case { figures, discount, bundle, bonus })
}

/// A catalog of one kind, in which every trial gets a new world.
struct Trial {
    catalog: Catalog,
    unit: Unit,
    case: Case,
}

impl Trial {
    fn new(kind: &str, case: &Case) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let catalog = format!("[[tariff]]\nid = 'main'\n{kind}\n{OTHERS}");
        for (name, text) in FILES.into_iter().chain([("main.toml", catalog.as_str())]) {
            let text = case
                .figures
                .iter()
                .fold(text.to_owned(), |text, (letter, figure)| text.replace(*letter, figure));
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let catalog = Catalog::load(&Config::load(&folder.path().join("config")).unwrap()).unwrap();
        Self {
            unit: catalog.prices.tariffs[catalog.prices.services[0].tariff].unit,
            catalog,
            case: case.clone(),
        }
    }

    fn world(&self, funds: u64) -> World {
        let mut world = World::new(ONE_A_SECOND, funds);
        world.now = START.parse().unwrap();
        let (prices, offers) = (self.catalog.prices.clone(), self.catalog.offers.clone());
        world.install(Prepared::new(CatalogVersion { prices, offers }));
        let discounts = self.case.discount.iter().map(|percent| Discount {
            domain: None,
            service: None,
            percent: percent.to_string().parse().unwrap(),
        });
        let limits = UsageLimits { discounts: discounts.collect(), ..UsageLimits::default() };
        world.run(commands::set_limits(0, Holder::Account(ada()), None, Some(limits)));
        let serves = |offer: &&BundleOffer| {
            if offer.id == "bonus" { self.case.bonus } else { self.case.bundle }
        };
        for offer in self.catalog.offers.bundles.iter().filter(serves) {
            world.run(commands::add_bundle(ada(), offer.id.clone(), None, offer.id.clone()));
        }
        world
    }

    fn request(
        &self,
        number: u32,
        kind: RequestKind,
        asked: u64,
        used: u64,
        after_change: u64,
    ) -> CreditRequest {
        let count = |units| Quantities::only(self.unit, Units(units));
        let service = ServiceRequest {
            asked: Some(count(asked)),
            used: Some(count(used)),
            used_after_change: count(after_change),
            ..ServiceRequest::default()
        };
        let conditions = Conditions { called: Some("4179".into()), ..Conditions::default() };
        CreditRequest {
            services: vec![service],
            conditions,
            ..request(0, number, kind, None, None)
        }
    }

    /// What a session of these reports costs one who can pay, after the audit has passed it.
    fn cost(&self, reports: &[u64], all_after_change: bool) -> Amount {
        let mut world = self.world(u64::pow(10, 15));
        world.credit(&self.request(0, RequestKind::Initial, 1000, 0, 0));
        for (number, &used) in (1..).zip(reports) {
            world.credit(&self.request(
                number,
                RequestKind::Update,
                1000,
                used,
                if all_after_change { used } else { 0 },
            ));
        }
        world.credit(&self.request(999, RequestKind::Termination, 0, 0, 0));
        let (account, audit) = (world.commit(), world.reader().audit().unwrap());
        assert!(audit.ok && account.reserved().is_zero(), "{audit:?}");
        -account.balance()
    }
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn the_price_never_falls_as_usage_grows(case in cases(), mut totals in vec(0..1500_u64, 6)) {
        totals.sort_unstable();
        for kind in KINDS {
            let trial = Trial::new(kind, &case);
            let prices: Vec<_> = totals.iter().flat_map(|&total| [total, total + 1]).collect::<std::collections::BTreeSet<_>>().into_iter().map(|total| trial.cost(&[total], false)).collect();
            prop_assert!(prices.is_sorted(), "{}: {:?}", kind, prices);
        }
    }

    #[test]
    fn splitting_reports_changes_nothing(case in cases(), reports in vec(0..120_u64, 1..25)) {
        for kind in KINDS {
            let trial = Trial::new(kind, &case);
            prop_assert_eq!(trial.cost(&reports, false), trial.cost(&[reports.iter().sum()], false), "{}", kind);
        }
    }

    #[test]
    fn a_grant_never_costs_more_than_the_funds_and_one_more_unit_would(case in cases(), funds in 0..30_000_000_u64) {
        for kind in KINDS {
            let trial = Trial::new(kind, &case);
            let grant = trial.world(funds).credit(&trial.request(0, RequestKind::Initial, 1000, 0, 0)).services[0].grant;
            let (units, is_last) = grant.map_or((0, true), |grant| (grant.units.0, grant.last));
            // Volume may be used on either side of a change of band.
            let dearest = |units| trial.cost(&[units], false).max(trial.cost(&[units], true));
            prop_assert!(dearest(units) <= millionths(funds), "{}", kind);
            prop_assert_eq!(dearest(units + 1) > millionths(funds), is_last, "{}", kind);
            prop_assert!(is_last || units == 1000, "{}", kind);
        }
    }

    #[test]
    fn no_split_of_a_volume_between_two_bands_costs_more_than_its_reservation(case in cases(), funds in 0..30_000_000_u64, share in 0..=100_u64) {
        let trial = Trial::new(&KINDS[3].replace("60, step = S", "60, step = T"), &case);
        let mut world = trial.world(funds);
        if let Some(grant) = world.credit(&trial.request(0, RequestKind::Initial, 1000, 0, 0)).services[0].grant {
            let reserved = world.commit().reserved();
            let cost = world.credit(&trial.request(1, RequestKind::Termination, 0, grant.units.0, grant.units.0 * share / 100)).cost;
            prop_assert!(grant.tariff_change.is_some() && cost <= Some(reserved) && reserved <= millionths(funds));
        }
    }
}

#[test]
fn each_period_of_a_plan_is_charged_once_however_long_the_server_was_down() {
    let mut world = World::new(ONE_A_SECOND, 0);
    let plan = Plan {
        terms: PlanTerms::default(),
        id: "daily".into(),
        fee: millionths(10),
        period: "1d".parse().unwrap(),
        bundles: Vec::new(),
    };
    let offers = Offers { plans: vec![plan], ..Offers::default() };
    world.install(Prepared::new(CatalogVersion { prices: ONE_A_SECOND.prices(), offers }));
    world.run(commands::deposit(top_up(3000, 0)));
    world.run(commands::change_plan(ada(), PlanChange::Now(Some("daily".into())), false));
    // Days down, and the balance once the timer has caught up: one period is paid at the start.
    for (days, balance) in [(0, 2990), (1, 2980), (250, 480), (100, 0)] {
        world.commit();
        world.now = world.now + Duration::from_secs(days * 86_400);
        world.restart();
        for _ in 0..5 {
            world.wait(Duration::from_secs(1));
            world.commit();
        }
        assert_eq!(world.commit().balance(), millionths(balance));
    }
    // The 52 days that could not be paid are not owed.
    world.run(commands::deposit(top_up(100, 1)));
    assert_eq!(world.commit().balance(), millionths(90));
    assert!(world.reader().audit().unwrap().ok);
}

#[test]
fn an_open_session_holds_no_copy_of_its_deck() {
    let figures = [('P', "1"), ('Q', "1"), ('S', "1"), ('T', "1"), ('N', "1")]
        .map(|(letter, figure)| (letter, figure.to_owned()));
    let mut trial =
        Trial::new(KINDS[1], &Case { figures, discount: None, bundle: false, bonus: false });
    let stored_bytes = |trial: &Trial| {
        let mut world = trial.world(1_000_000_000);
        world.credit(&trial.request(0, RequestKind::Initial, 10, 0, 0));
        world.commit();
        world.store.get(Table::Sessions, b"0").unwrap().unwrap().len()
    };
    let with_two_rows = stored_bytes(&trial);
    let row = trial.catalog.prices.decks[0].find("41", None, Time::default()).unwrap().clone();
    let rows = (0..10_000)
        .map(|prefix| DeckRow { prefix: Prefix::new(&prefix.to_string()).unwrap(), ..row.clone() });
    trial.catalog.prices.decks[0] =
        Deck::new(Units(60), rows.collect(), Vec::new(), Vec::new()).into();
    assert_eq!(stored_bytes(&trial), with_two_rows);
}
