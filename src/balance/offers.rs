//! The bundles and plans of the catalog.

use minicbor::{Decode, Encode};

use super::{Bundle, Cover, Measure};
use crate::model::{Amount, Invalid, Lifetime, Time, Unit, Units};

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Offers {
    #[n(0)]
    pub(crate) bundles: Vec<BundleOffer>,
    #[n(1)]
    pub(crate) plans: Vec<Plan>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct BundleOffer {
    #[n(0)]
    pub(crate) id: String,
    #[n(1)]
    pub(crate) cover: Cover,
    #[n(2)]
    pub(crate) size: Units,
    /// Without one it lasts for ever, or for its plan's period.
    #[n(3)]
    pub(crate) validity: Option<Lifetime>,
    /// What it costs when it is not part of a plan.
    #[n(4)]
    pub(crate) price: Amount,
    /// For how many further periods of a plan what is left of it stays.
    #[n(5)]
    pub(crate) rollover: Option<u8>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Plan {
    #[n(0)]
    pub(crate) id: String,
    #[n(1)]
    pub(crate) fee: Amount,
    #[n(2)]
    pub(crate) period: Lifetime,
    /// Indexes into the offers' bundles.
    #[n(3)]
    pub(crate) bundles: Vec<usize>,
    #[cbor(n(4), default)]
    pub(crate) terms: PlanTerms,
}

/// How a plan is sold and billed. The default is a prepaid plan that runs from its sale.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct PlanTerms {
    /// Its fee is booked whatever the funds.
    #[n(0)]
    pub(crate) is_postpaid: bool,
    /// Its periods begin on the 1st.
    #[n(1)]
    pub(crate) is_by_calendar: bool,
    /// Whoever leaves it gets back what is unused of the period.
    #[n(2)]
    pub(crate) prorates: bool,
    #[n(3)]
    pub(crate) setup_fee: Amount,
    /// Only those who are on it stay on it.
    #[n(4)]
    pub(crate) is_closed: bool,
    /// The fee of the periods that begin at that time or later.
    #[n(5)]
    pub(crate) new_fee: Option<(Time, Amount)>,
}

impl BundleOffer {
    pub(crate) fn is_unlimited(&self) -> bool {
        self.cover.measure != Measure::Money && self.size >= Bundle::UNLIMITED
    }

    /// Reads how much is left of it, like `42min` or `1.5GB`.
    pub(crate) fn read_left(&self, text: &str) -> Result<Units, Invalid> {
        let (factors, example): (&[(&str, u64)], _) = match self.cover.measure {
            _ if self.is_unlimited() && text.eq_ignore_ascii_case("unlimited") => {
                return Ok(self.size);
            }
            _ if self.is_unlimited() => (&[], "unlimited"),
            Measure::Usage(Unit::Second) => {
                (&[("s", 1), ("min", 60), ("h", 3600)], "42min or 2520s")
            }
            Measure::Usage(Unit::Octet) => (
                &[("", 1), ("kb", 1_000), ("mb", 1_000_000), ("gb", 1_000_000_000)],
                "1.5GB, or in octets",
            ),
            Measure::Usage(_) => (&[("", 1)], "20"),
            Measure::Money => (&[("", 1_000_000)], "2.5"),
        };
        let number = text.trim_end_matches(char::is_alphabetic);
        let read = || {
            let factor =
                factors.iter().find(|(name, _)| text[number.len()..].eq_ignore_ascii_case(name))?.1;
            let millionths =
                number.trim().parse::<Amount>().ok()?.millionths() * i128::from(factor);
            let units = Units((millionths / 1_000_000).try_into().ok()?);
            Some(units).filter(|own| millionths % 1_000_000 == 0 && *own < Bundle::UNLIMITED)
        };
        read().ok_or_else(|| {
            Invalid(format!(
                "{text:?} cannot be left of the bundle {:?}; write it like {example}",
                self.id
            ))
        })
    }
}

impl Offers {
    pub(crate) fn bundle(&self, id: &str) -> Option<&BundleOffer> {
        self.bundles.iter().find(|bundle| bundle.id == id)
    }

    pub(crate) fn plan(&self, id: &str) -> Option<&Plan> {
        self.plans.iter().find(|plan| plan.id == id)
    }
}
