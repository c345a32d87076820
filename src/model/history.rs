//! All that has gone into a price beside the catalog, so that another catalog can price it anew.

use minicbor::{Decode, Encode};

use super::{Conditions, Cycle, Percent, ServiceKey, Text, Time, Unit, Units};

/// The usage of one service from the start of its session.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct History {
    #[n(0)]
    pub(crate) settings: Vec<Setting>,
    #[n(1)]
    pub(crate) runs: Vec<Run>,
}

/// What has chosen a tariff and its terms.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Setting {
    #[n(0)]
    pub(crate) service: Text,
    #[n(1)]
    pub(crate) key: ServiceKey,
    /// When the session started.
    #[n(2)]
    pub(crate) started: Time,
    #[n(3)]
    pub(crate) unit: Unit,
    /// Only those that a tariff can go by.
    #[n(4)]
    pub(crate) conditions: Conditions,
    #[n(5)]
    pub(crate) plan: Option<Text>,
    #[n(6)]
    pub(crate) reseller: Option<Text>,
    /// The tariff that a composite's rule has put in the place of the service's.
    #[n(7)]
    pub(crate) tariff: Option<Text>,
    /// A bundle of its unit was at hand, which usage that is free does not draw on.
    #[n(8)]
    pub(crate) has_bundle: bool,
}

/// Usage that was priced on the same terms.
#[derive(Debug, Clone, Copy, Encode, Decode)]
pub(crate) struct Run {
    /// Its place among the settings.
    #[n(0)]
    pub(crate) setting: usize,
    /// When the session's seconds began, or when other usage was granted.
    #[n(1)]
    pub(crate) at: Time,
    #[n(2)]
    pub(crate) units: Units,
    /// The first so many were taken from bundles.
    #[n(3)]
    pub(crate) bundled: Units,
    #[n(4)]
    pub(crate) covers_fees: bool,
    #[n(5)]
    pub(crate) discount: Percent,
    /// Where other usage had left the tiers of the cycle, if its tariff had such.
    #[n(6)]
    pub(crate) earlier: Option<(Cycle, i64)>,
}

impl Run {
    /// Its first `units`, and the rest.
    pub(crate) fn split(self, units: Units) -> [Self; 2] {
        let units = units.min(self.units);
        [
            Self { units, bundled: self.bundled.min(units), ..self },
            Self { units: self.units - units, bundled: self.bundled - units, ..self },
        ]
    }
}

impl History {
    pub(crate) fn units(&self) -> Units {
        self.runs.iter().map(|run| run.units).sum()
    }

    /// Forgets the last `units`, which have been refunded.
    pub(crate) fn shorten(&mut self, mut units: Units) {
        while let Some(last) = self.runs.pop_if(|_| !units.is_zero()) {
            let [kept, gone] = last.split(last.units - units);
            self.runs.extend(Some(kept).filter(|own| !own.units.is_zero()));
            units = units - gone.units;
        }
    }
}
