//! The catalog of all histories, and the names in it.

use std::fs;
use std::sync::LazyLock;

use crate::catalog::Catalog;
use crate::config::Config;
use crate::ledger::{CatalogVersion, Prepared};
use crate::model::{Quantities, ServiceKey, Unit, Units};

pub(super) const HOME: &str = "home.example";
pub(super) const VISITED: &str = "visited.example";

pub(super) const BUNDLES: [&str; 6] =
    ["minutes", "swiss-minutes", "volume", "messages", "bonus", "call-bonus"];
/// Two plans that differ only in that the second has a tariff of its own for voice.
pub(super) const PLANS: [&str; 2] = ["basic", "club"];
/// A postpaid plan, and one that renews by the calendar. Both prorate.
pub(super) const BILLED_PLANS: [&str; 2] = ["office", "monthly"];
pub(super) const EMERGENCY: &str = "112";
pub(super) const TV: &str = "tv";
/// Two composites that differ only in that the second holds an estimate.
pub(super) const MEETINGS: [&str; 2] = ["meeting", "meeting-with-estimate"];

/// Each is its rating group.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Service {
    Voice = 1,
    Conference,
    Data,
    Sms,
    Film,
    Adverts,
}

impl Service {
    pub(super) const ALL: [Self; 6] =
        [Self::Voice, Self::Conference, Self::Data, Self::Sms, Self::Film, Self::Adverts];

    pub(super) fn components_of(composite: &str) -> [Self; 3] {
        match composite {
            TV => [Self::Film, Self::Adverts, Self::Sms],
            _ => [Self::Conference, Self::Data, Self::Sms],
        }
    }

    pub(super) fn id(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub(super) fn key(self) -> ServiceKey {
        ServiceKey { rating_group: Some(self as u32), identifiers: Vec::new() }
    }

    pub(super) fn unit(self) -> Unit {
        match self {
            Self::Data => Unit::Octet,
            Self::Sms => Unit::Event,
            _ => Unit::Second,
        }
    }

    /// What a client that overruns has used without any grant.
    pub(super) fn a_little(self) -> u64 {
        match self.unit() {
            Unit::Octet => 4_500,
            Unit::Second => 17,
            _ => 2,
        }
    }

    pub(super) fn count(self, units: u64) -> Quantities {
        Quantities::only(self.unit(), Units(units))
    }
}

fn prepare(realm: &str, text: &str) -> Prepared {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("catalog.toml"), text).unwrap();
    let config = format!(
        "node = {{ host = 'ocs.{realm}', realm = '{realm}', data = '', catalog = {:?}, timezone = 'UTC' }}
         diameter = {{ listen = [] }}
         http = {{ listen = '127.0.0.1:0', token_file = '' }}",
        folder.path()
    );
    let Catalog { prices, offers, .. } =
        Catalog::load(&toml::from_str::<Config>(&config).unwrap()).unwrap();
    Prepared::new(CatalogVersion { prices, offers })
}

/// The catalog of `realm`, or a version of it with `dearer` rates.
pub(super) fn prepared(realm: &str, dearer: bool) -> Prepared {
    static ALL: LazyLock<[[Prepared; 2]; 2]> = LazyLock::new(|| {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/src/ledger/twins/catalog.toml");
        let usual = fs::read_to_string(path).unwrap();
        let dearer = usual.replace(r#"{ price = "1","#, r#"{ price = "1.3","#);
        [HOME, VISITED].map(|realm| [&usual, &dearer].map(|text| prepare(realm, text)))
    });
    ALL[usize::from(realm == VISITED)][usize::from(dearer)].clone()
}
