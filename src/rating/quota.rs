//! What a service's grants tell a gateway beside their size.

use minicbor::{Decode, Encode};

use crate::model::{Advice, FinalAction, Grant, Trigger, Units};

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct QuotaRules {
    /// The client asks again when this many percent of a grant are left.
    #[n(0)]
    pub(crate) threshold: Option<u8>,
    #[n(1)]
    pub(crate) holding_seconds: Option<u32>,
    #[n(2)]
    pub(crate) triggers: Vec<Trigger>,
    /// What follows the last grant, if not the end of the service.
    #[n(3)]
    pub(crate) final_action: Option<FinalAction>,
}

impl QuotaRules {
    pub(crate) fn advice(&self, grant: &Grant) -> Option<Advice> {
        // Asking early for what cannot follow would only bring the same grant again.
        let threshold = self.threshold.filter(|_| !grant.last).map(|percent| {
            Units(
                grant.units.0 / 100 * u64::from(percent)
                    + grant.units.0 % 100 * u64::from(percent) / 100,
            )
        });
        let advice = Advice {
            threshold: threshold.filter(|units| !units.is_zero()),
            holding_seconds: self.holding_seconds,
            triggers: self.triggers.clone(),
        };
        (advice != Advice::default()).then_some(advice)
    }
}
