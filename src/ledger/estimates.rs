//! The estimate of an inbound roamer's composite, which the home holds.
//!
//! The home keeps a composite of its own for it, with no rules, and lends the estimate to the
//! lines that name it. An inter-domain record of no amount ends it, so a crash loses no end.

use super::base::Base;
use super::partners::{Entry, Partners, Side};
use crate::aggregator::{Claim, Composite, Itemised};
use crate::balance::ServiceName;
use crate::model::{Amount, Reserved};

/// By how much the home outwaits the composite, for its last order to arrive.
const MARGIN_SECONDS: u64 = 60;

/// What has the home hold a composite's estimate, or go on holding it.
pub(super) fn claim(base: &Base, composite: &Composite, trial: bool) -> Option<Claim> {
    let (roamer, (id, _)) = (composite.subscriber.roamer()?, composite.at_home.clone()?);
    let mut outline = composite.composition.outline();
    let timeout = outline.timeout_seconds.unwrap_or(base.policy.session_timeout.as_secs());
    outline.timeout_seconds = Some((timeout + MARGIN_SECONDS).min(u32::MAX.into()));
    let (identities, service) = (roamer.identities.clone(), ServiceName::new(&outline.id, None));
    Some(Claim {
        at: None,
        realm: roamer.realm.clone(),
        itemised: Some(Itemised {
            identities,
            trial,
            composite: Some(outline),
            ..Itemised::empty(id.clone())
        }),
        id,
        number: 1,
        user: roamer.user.clone(),
        service,
        is_event: false,
        total: Amount::ZERO,
        asked: Amount::ZERO,
        sequence: None,
        origin: None,
        told: Default::default(),
    })
}

/// Has the home let go of the estimate of a composite that has ended.
pub(super) fn release(base: &mut Base, partners: &mut Partners, composite: &mut Composite) {
    if !composite.is_open()
        && let Some(((id, _), roamer)) = composite.at_home.take().zip(composite.subscriber.roamer())
    {
        let (user, name) = (Reserved::Composite.identity(), composite.composition.id.clone());
        let entry = Entry::new(id, user, name, Amount::ZERO, base.now);
        partners.write_entry(base, &roamer.realm, Side::Guests, entry);
    }
}
