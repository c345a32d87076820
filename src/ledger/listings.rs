//! What accounts are searched by. Each node keeps all of it in memory: it reads the accounts once,
//! and then follows the changes that each partition lists for a while.

use std::ops::ControlFlow;
use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::balance::Profile;
use crate::model::{AccountId, Serial, Time, fold};
use crate::store::{self, Batch, Expiring, Range, Read, Result, Table};

pub(crate) const LISTED_FOR: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Listing {
    #[n(0)]
    pub(crate) id: AccountId,
    /// Its name and the values of its identities, folded.
    #[n(1)]
    pub(crate) text: String,
    #[n(2)]
    pub(crate) reseller: Option<Box<str>>,
    #[n(3)]
    pub(crate) payer: Option<AccountId>,
    /// The account has had another.
    #[n(4)]
    pub(crate) replaces: bool,
}

/// Reads only the first fields of an account.
#[derive(Decode)]
struct Named {
    #[n(0)]
    id: AccountId,
    #[n(1)]
    profile: Profile,
}

impl Listing {
    pub(crate) fn of(id: &AccountId, profile: &Profile) -> Self {
        let parts = profile
            .name
            .as_deref()
            .into_iter()
            .chain(profile.identities.iter().map(|own| own.parts().1));
        let (text, Profile { reseller, payer, .. }) =
            (parts.map(fold).collect::<Vec<_>>().join(" "), profile);
        Self {
            id: id.clone(),
            text,
            reseller: reseller.clone(),
            payer: payer.clone(),
            replaces: false,
        }
    }

    /// Goes through all accounts.
    pub(crate) fn of_all(
        stored: &dyn Read,
        mut visit: impl FnMut(Self) -> Result<()>,
    ) -> Result<()> {
        stored.each(Table::Accounts, |key, value| {
            let Named { id, profile } = store::decode(Table::Accounts, key, value)?;
            visit(Self::of(&id, &profile))
        })
    }

    /// Goes through a partition's changes after the one with that `last` key, and moves that on.
    pub(crate) fn follow(
        stored: &dyn Read,
        partition: u8,
        last: &mut Vec<u8>,
        mut visit: impl FnMut(Self),
    ) -> Result<()> {
        let (from, to) = (
            if last.is_empty() { vec![partition] } else { [&last[..], &[0]].concat() },
            Some(vec![partition, u8::MAX]),
        );
        stored.scan(Table::Listings, Range { from, to, backwards: false }, &mut |key, value| {
            store::decode::<Expiring<Vec<Self>>>(Table::Listings, key, value)?
                .value
                .into_iter()
                .for_each(&mut visit);
            *last = key.into();
            Ok(ControlFlow::Continue(()))
        })
    }

    /// The key of a partition's latest change.
    pub(crate) fn last(stored: &dyn Read, partition: u8) -> Result<Vec<u8>> {
        let (mut last, range) = (
            Vec::new(),
            Range { from: vec![partition], to: Some(vec![partition, u8::MAX]), backwards: true },
        );
        stored.scan(Table::Listings, range, &mut |key, _| {
            last = key.into();
            Ok(ControlFlow::Break(()))
        })?;
        Ok(last)
    }
}

pub(super) fn write(batch: &mut Batch, (id, now): (Serial, Time), listings: Vec<Listing>) {
    let key = [&[id.partition()], &id.to_bytes()[..]].concat();
    batch.put(Table::Listings, &key, &Expiring { until: now + LISTED_FOR, value: listings });
}
