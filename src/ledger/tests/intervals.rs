//! TICA: one interval for the services that share a balance, and its prediction from traffic.

use super::*;
use crate::catalog::Catalog;
use crate::config::Config;

const CONFIG: &str = "node = { host = 'h', realm = 'r', data = '.', catalog = '.' }
    diameter.listen = ['127.0.0.1:0']
    http = { listen = '127.0.0.1:0', token_file = 't' }";

const PARTS: &str = "
    [[tariff]]\nid = 'time'\nunit = 'second'\nrate = { price = '1' }
    [[tariff]]\nid = 'volume'\nunit = 'octet'\nrate = { price = '1', per = 1000, step = 1 }\n";

const ONE: &str = "unit = 'second'\ntica = true\nrate = { price = '1' }";
const THREE: &str = "unit = 'second'\ntica = true\nrate = { price = '3' }";

/// 1 a second and 1 for 1000 octets, so 10 a second at the peak.
fn both(tica: &str) -> String {
    format!("sum = ['time', 'volume']\npeak_rate = 9000\ntica = {tica}")
}

/// One session, with a rating group for each tariff.
struct Bearer {
    world: World,
    groups: u32,
    number: u32,
}

impl Bearer {
    fn new(funds: u64, tariffs: &[&str]) -> Self {
        let (mut catalog, mut groups) = (PARTS.to_owned(), 0);
        for keys in tariffs {
            catalog += &format!(
                "[[service]]\nid = '{groups}'\nmatch.rating_group = {groups}\ntariff = '{groups}'
                 [[tariff]]\nid = '{groups}'\n{keys}\n"
            );
            groups += 1;
        }
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("main.toml"), catalog).unwrap();
        std::fs::write(folder.path().join("config"), CONFIG).unwrap();
        let config = Config::load(&folder.path().join("config")).unwrap();
        let mut world = World::new(ONE_A_SECOND, funds * 1_000_000);
        world.install(prepared(Catalog::load(&config).unwrap().prices));
        Self { world, groups, number: 0 }
    }

    /// Each group reports any `used` seconds and octets, and asks for more.
    fn ask(&mut self, used: Option<[u64; 2]>) -> Vec<ServiceReply> {
        let kind = if self.number == 0 { RequestKind::Initial } else { RequestKind::Update };
        let used = used.map(|[seconds, octets]| Quantities {
            seconds: Units(seconds),
            octets: Units(octets),
            ..Quantities::default()
        });
        let services = (0..self.groups).map(|group| ServiceRequest {
            key: ServiceKey { rating_group: Some(group), identifiers: Vec::new() },
            asked: Some(Quantities::default()),
            used,
            ..ServiceRequest::default()
        });
        let reply = self.world.credit(&CreditRequest {
            services: services.collect(),
            multiple: true,
            ..request(1, self.number, kind, None, None)
        });
        self.number += 1;
        assert!(self.world.commit().available() >= Amount::ZERO, "rule 5");
        reply.services
    }

    /// The seconds and the octets that its one service is granted next.
    fn next(&mut self, used: Option<[u64; 2]>) -> [u64; 2] {
        let reply = self.ask(used).remove(0);
        let grant = reply.grant.unwrap();
        assert!(!grant.last, "what one part leaves can pay for more");
        [grant.units.0, reply.volume.unwrap().0.0]
    }
}

fn first_grants(funds: u64, tariffs: &[&str]) -> Vec<u64> {
    let replies = Bearer::new(funds, tariffs).ask(None);
    replies.iter().map(|reply| reply.grant.map_or(0, |grant| grant.units.0)).collect()
}

#[test]
fn services_that_share_a_balance_share_one_interval() {
    assert_eq!(first_grants(100, &[ONE, THREE]), [25, 25]);
    assert_eq!(first_grants(103, &[THREE, ONE]), [25, 25]);
    assert_eq!(first_grants(100, &[ONE, ONE, THREE]), [20, 20, 20]);
}

#[test]
fn the_interval_allows_for_fees_steps_and_the_peak_rate() {
    let with_fee = format!("{THREE}\nstartup = '20'");
    assert_eq!(first_grants(100, &[ONE, &with_fee]), [20, 20]); // 20 + 20 + 60
    let in_steps = "unit = 'second'\ntica = true\nrate = { price = '30', per = 10 }";
    assert_eq!(first_grants(100, &[ONE, in_steps]), [20, 20]); // a third step would make 111
    let data = "sum = ['volume']\ntica = true\npeak_rate = 3000";
    assert_eq!(first_grants(100, &[ONE, data]), [25, 75_000]);
}

#[test]
fn a_service_that_has_no_tica_is_free_or_cannot_start_stays_out_of_the_interval() {
    let plain = "sum = ['time']\nquota = 20";
    assert_eq!(first_grants(100, &[ONE, plain, THREE]), [20, 20, 20]); // 80 for the two
    let free = "unit = 'second'\ntica = true\nrate = { price = '0' }";
    assert_eq!(first_grants(100, &[ONE, free, THREE]), [25, 86_400, 25]);
    let dear = format!("{ONE}\nminbalance = '200'");
    assert_eq!(first_grants(100, &[ONE, &dear, THREE]), [25, 0, 25]);
}

#[test]
fn time_and_volume_are_split_by_the_peak_the_last_interval_or_all_of_them() {
    // The first interval costs 100 + 100, and leaves 800.
    let [mut peak, mut last, mut all] =
        ["true", "'last'", "'all'"].map(|tica| Bearer::new(1000, &[&both(tica)]));
    for bearer in [&mut peak, &mut last, &mut all] {
        assert_eq!(bearer.next(None), [100, 900_000]);
    }
    assert_eq!(peak.next(Some([100, 100_000])), [80, 720_000]);
    // The second costs 50 + 250, and leaves 500.
    for bearer in [&mut last, &mut all] {
        assert_eq!(bearer.next(Some([100, 100_000])), [400, 400_000]);
        bearer.world.restart();
    }
    assert_eq!(last.next(Some([50, 250_000])), [83, 417_000]); // 6 a second
    assert_eq!(all.next(Some([50, 250_000])), [149, 351_000]); // 1 + 2.334 a second
}

#[test]
fn a_wrong_prediction_costs_a_request_and_no_money() {
    let mut bearer = Bearer::new(1000, &[&both("'last'")]);
    bearer.next(None);
    // An idle client is expected to send one octet a second, and then sends all that it has.
    assert_eq!(bearer.next(Some([100, 0])), [899, 1000]);
    assert_eq!(bearer.next(Some([0, 1000])), [449, 450_000]);
    assert_eq!(bearer.ask(Some([449, 450_000]))[0].refusal, Some(Refusal::NoCredit));
}

#[test]
fn a_prediction_lengthens_the_validity_of_volume_and_not_its_size() {
    for (tica, validity) in [("true", 90), ("'last'", 900)] {
        let keys = format!("sum = ['volume']\npeak_rate = 10000\ntica = {tica}");
        let mut bearer = Bearer::new(1000, &[&keys]);
        let said = |replies: Vec<ServiceReply>| {
            replies[0].grant.map(|grant| (grant.units.0, grant.validity_seconds))
        };
        assert_eq!(said(bearer.ask(None)), Some((1_000_000, Some(100))));
        bearer.world.wait(Duration::from_secs(100));
        assert_eq!(said(bearer.ask(Some([0, 100_000]))), Some((900_000, Some(validity))));
    }
}
