//! The same usage by RADIUS and by Diameter (rule 18). `src/ledger/twins` has more features, without the codecs.

use super::wire::{self, lasted, stamp};
use super::*;
use crate::harness::*;

#[test]
fn radius_and_diameter_grant_and_charge_the_same() {
    let catalog = tariff(
        "unit = \"second\"\nstartup = \"2\"\ntica = true\nrate = { price = \"0.7\", per = 60, step = 10 }",
    );
    let (ocs, nas) = start(&catalog, "disconnect_port = 0", "150");
    let (twin, mut random) = (ocs.user("twin", "150"), fastrand::Rng::with_seed(27));
    for id in (0..).map(|own: u32| own.to_string()) {
        let (mut call, login) = (twin.call(), nas.login("ada"));
        let (Granted(granted) | Last(granted)) = call.initial() else {
            assert!(login.refusal().contains("no credit") && id.parse::<u32>().unwrap() > 4);
            break;
        };
        assert_eq!(login.seconds().map(u64::from), Some(granted));
        let (mut total, parts) = (0, random.u64(1..4));
        for part in 1..=parts {
            let used = random.u64(1..=granted / parts);
            total += u32::try_from(used).unwrap();
            let status = if part < parts { wire::INTERIM } else { wire::STOP };
            nas.report(("ada", &id), status, &[lasted(total), stamp(total)]);
            if part < parts {
                _ = call.update(used)
            } else {
                _ = call.terminate(used)
            }
            assert_eq!(ocs.balance("ada"), ocs.balance("twin"));
        }
    }
    ocs.assert_settled("ada", &ocs.balance("twin"));
}

#[test]
fn a_bearer_that_is_told_by_gy_and_by_radius_is_charged_once() {
    let (ocs, nas) = start(&megabytes(), "", "0");
    let user = ocs.user("bob", "100");
    let mut bearer = user
        .call()
        .with(information(874, [crate::harness::wire::bytes(2, [0, 0, 0, 7]).of_3gpp()]));
    bearer.send(INITIAL, [service(1, [more()])]);
    bearer.send(TERMINATION, [service(1, [used(octets(3_000_000))])]);
    let report = [wire::vendor(10415, 2, [0, 0, 0, 7]), lasted(60), wire::downloaded(3_000_000)];
    nas.report((&user.number, "b"), wire::STOP, &report);
    ocs.assert_settled("bob", "97");
}
