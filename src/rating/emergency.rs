//! An emergency service. It is chosen by the request alone, so that no account has a say.

use minicbor::{Decode, Encode};

use super::{Facts, Match};
use crate::model::{Conditions, ServiceRequest, Time};

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Emergency {
    #[n(0)]
    pub(crate) id: String,
    #[n(1)]
    pub(crate) when: Match,
}

impl Emergency {
    /// The first of `all` that a service of a request is.
    pub(crate) fn find<'a>(
        all: &'a [Self],
        service: &ServiceRequest,
        conditions: &Conditions,
    ) -> Option<&'a Self> {
        let (key, own) = (&service.key, service.own.as_deref());
        let facts =
            Facts { key, conditions, own, plan: None, started: Time::default(), counts: None };
        // A message to several is one only if it is for each of them.
        let fits_the_others = |own: &Self| {
            conditions.recipients.iter().flatten().all(|called| {
                let conditions = &Conditions { called: Some(called.clone()), ..conditions.clone() };
                own.when.fits(Facts { conditions, ..facts })
            })
        };
        all.iter().filter(|_| conditions.partner.is_none()).find(|own| {
            conditions.service.as_ref() == Some(&own.id)
                || (own.when.fits(facts) && fits_the_others(own))
        })
    }
}
