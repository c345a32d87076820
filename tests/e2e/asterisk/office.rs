//! An office of three phones with a trunk, where calls cost 1 a second in grants of 4 s.

use std::time::Duration;

use serde_json::json;

use super::pbx::{Pbx, file};
use super::phone::{Line, Phones};
use crate::harness::*;

pub(super) const USERS: [(&str, &str); 3] = [("ada", "201"), ("bob", "202"), ("cy", "203")];

const MODULES: &str = "res_pjsip_refer res_pjsip_diversion res_pjsip_dtmf_info bridge_holding bridge_softmix \
    bridge_builtin_features app_queue app_followme app_confbridge app_directed_pickup res_parking pbx_spool";
const CATALOG: &str = r#"
service = [
    { id = "unpriced", match = { called = "41999*" }, tariff = "deck" },
    { id = "helpline", match = { called = "41800*" }, charged = false },
    { id = "voice", tariff = "voice" },
]
tariff = [
    { id = "voice", unit = "second", quota = 4, rate = { price = "1" } },
    { id = "deck", unit = "second", deck = "deck.csv" },
]
"#;

pub(super) struct Office {
    pub(super) phones: Phones,
    pub(super) trunk: Phones,
    pub(super) pbx: Pbx,
}

pub(super) fn talk(seconds: f64) {
    std::thread::sleep(Duration::from_secs_f64(seconds));
}

impl Office {
    /// Ada has `balance`, and the others 1000. `keys` are the gateway's.
    pub(super) fn start(balance: &str, keys: &str) -> Self {
        Self::with_dialplan(balance, keys, "packaging/asterisk/extensions.conf")
    }

    pub(super) fn with_dialplan(balance: &str, keys: &str, dialplan: &str) -> Self {
        let address = free_address();
        let endpoints = USERS.map(|(_, own)| {
            // Cy's is inherited, as under FreePBX.
            let inherited = if own == "203" { "__" } else { "" };
            format!(
                "[{own}](audio)\ncontext=office\naors={own}\nset_var={inherited}TARIFFA_USER=+41790000{own}\n\
                 set_var=TRANSFER_CONTEXT=office\n[{own}]\ntype=aor\ncontact=sip:{address}\n"
            )
        });
        let modules: String = MODULES.split(' ').map(|name| format!("load={name}.so\n")).collect();
        let more = [
            ("=extensions", &*(file(dialplan) + &file("tests/peers/asterisk/office.conf"))),
            ("modules", &modules),
            (
                "pjsip",
                &(endpoints.concat()
                    + "[outsider](audio)\ncontext=inbound\n[trunk](+type=endpoint)\ncontext=office\n"),
            ),
            ("features", "[featuremap]\nblindxfer=#1\natxfer=*2\n"),
            (
                "queues",
                "[mobiles]\nmember => Local/+41790000202*41601@charged-to\nmember => Local/+41790000203*41602@charged-to\n",
            ),
            (
                "followme",
                "[bob]\ncontext=charged-to\nenable_callee_prompt=false\nnumber=>+41790000202*41603,20\n",
            ),
            ("res_parking", "[default]\n"),
            ("confbridge", "[default_user]\ntype=user\nquiet=yes\n"),
        ];
        let setup = Setup::new(CATALOG).file("catalog/deck.csv", "prefix,rate\n1,1\n");
        let (phones, pbx) = (Phones::at(address), Pbx::start(setup, keys, &more));
        for (id, own) in USERS {
            let identities = json!({ "identities": [format!("e164:41790000{own}")] });
            pbx.ocs.user_with(id, if id == "ada" { balance } else { "1000" }, identities);
        }
        let trunk = Phones::at(pbx.trunk);
        [&phones, &trunk].iter().for_each(|own| own.use_pbx(pbx.sip));
        Self { phones, trunk, pbx }
    }

    /// Waits until the trunk carries a call to this number.
    #[track_caller]
    pub(super) fn leg(&self, number: &str) -> Line {
        self.trunk.rung(number).up()
    }

    /// What each called number has cost, and whom.
    fn charges(&self) -> Vec<(String, &'static str, f64)> {
        let all = USERS.iter().flat_map(|(id, _)| {
            self.pbx.ocs.records(id).into_iter().map(move |record| (*id, record))
        });
        let charges = all.map(|(id, record)| {
            (
                record["called"].as_str().unwrap_or("").to_owned(),
                id,
                record["amount"].as_str().unwrap().parse().unwrap(),
            )
        });
        charges.filter(|(.., amount)| *amount != 0.0).collect()
    }

    /// These are all the calls that were charged, each for the seconds that the trunk has counted.
    /// A second that has begun is owed, and the two clocks differ by the time that messages take.
    #[track_caller]
    pub(super) fn assert_paid(&self, payers: &[(&str, &str)]) {
        let legs: Vec<_> =
            (self.trunk.received().into_iter().chain(self.phones.received())).collect();
        let carried = |number: &str| -> Vec<f64> {
            legs.iter()
                .filter(|(own, _)| own.trim_start_matches('0') == number)
                .map(|(_, leg)| leg.length())
                .collect()
        };
        payers.iter().for_each(|(number, _)| _ = carried(number));
        self.pbx.settle();
        let charges = self.charges();
        for (number, payer) in payers {
            let own = charges.iter().filter(|(called, id, _)| called == number && id == payer);
            let (paid, lengths) = (own.map(|(.., amount)| amount).sum::<f64>(), carried(number));
            let (seconds, count): (f64, f64) =
                (lengths.iter().sum(), lengths.iter().map(|_| 1.0).sum());
            assert!(
                paid > 0.0 && (-0.5 * count..=1.3 * count).contains(&(paid - seconds)),
                "{payer} has paid {paid} for {lengths:?} s to {number}: {charges:?}"
            );
        }
        assert!(
            charges.iter().all(|(called, id, _)| payers.contains(&(called, id))),
            "{charges:?}"
        );
        self.pbx.ocs.assert_audit();
    }
}
