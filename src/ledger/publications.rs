//! The documents that providers have published, with their entity tags (RFC 3903).

use std::time::Duration;

use minicbor::{Decode, Encode};
use xxhash_rust::xxh3::xxh3_64;

use super::base::Base;
use super::cache::{Cache, Pending};
use crate::model::{Time, limits};
use crate::store::{Result, Table};

#[derive(Clone, Encode, Decode)]
struct Publication {
    #[n(0)]
    name: String,
    #[n(1)]
    owner: String,
    #[n(2)]
    tag: String,
    #[n(3)]
    until: Time,
    #[n(4)]
    document: String,
    #[n(5)]
    digest: u64,
}

/// Publishes, changes, refreshes or, for no seconds, withdraws a document.
#[derive(Clone, Encode, Decode)]
pub(crate) struct Publish {
    #[n(0)]
    pub(crate) owner: String,
    #[n(1)]
    pub(crate) if_match: Option<String>,
    #[n(2)]
    pub(crate) new_tag: String,
    #[n(3)]
    pub(crate) seconds: u32,
    /// With its name. A document takes the place of its owner's earlier one of that name.
    #[n(4)]
    pub(crate) document: Option<(String, String)>,
}

#[derive(Debug, PartialEq, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum Published {
    #[n(0)]
    Done,
    #[n(1)]
    UnknownTag,
    #[n(2)]
    SomeoneElses,
    #[n(3)]
    TooMany,
}

#[derive(Encode, Decode)]
pub(crate) struct Listed {
    #[n(0)]
    pub(crate) digest: u64,
    /// Left out if its digest was known.
    #[n(1)]
    pub(crate) document: Option<String>,
}

pub(super) struct Publications(Cache<String, Publication>);

impl Publications {
    pub(super) fn open(base: &Base) -> Result<Self> {
        Cache::whole(&*base.store, Table::Publications, |known: &Publication| known.name.clone())
            .map(Self)
    }

    pub(super) fn cache(&mut self) -> &mut dyn Pending {
        &mut self.0
    }

    pub(super) fn publish(&mut self, publish: Publish, now: Time) -> Published {
        let Publish { owner, if_match, new_tag, seconds, document } = publish;
        self.expire(now);
        let tagged = self.0.values().find(|known| Some(&known.tag) == if_match.as_ref()).cloned();
        let named = document.as_ref().and_then(|(name, _)| self.0.held(name));
        if tagged.iter().chain(named).any(|known| known.owner != owner) {
            return Published::SomeoneElses;
        }
        let is_new = tagged.is_none() && named.is_none();
        let (name, document) = match (&tagged, document) {
            (None, _) if if_match.is_some() => return Published::UnknownTag,
            (None, None) => return Published::UnknownTag,
            _ if is_new && self.0.values().count() >= limits::PUBLICATIONS => {
                return Published::TooMany;
            }
            (Some(old), None) => (old.name.clone(), old.document.clone()),
            (_, Some(new)) => new,
        };
        tagged.into_iter().for_each(|old| self.0.delete(old.name));
        let (until, digest) =
            (now + Duration::from_secs(seconds.into()), xxh3_64(document.as_bytes()));
        self.0
            .put(name.clone(), Publication { name, owner, tag: new_tag, until, document, digest });
        self.expire(now);
        Published::Done
    }

    pub(super) fn expire(&mut self, now: Time) {
        let expired: Vec<_> = self
            .0
            .values()
            .filter(|known| known.until <= now)
            .map(|known| known.name.clone())
            .collect();
        expired.into_iter().for_each(|name| self.0.delete(name));
    }

    pub(super) fn list(&self, known: &[u64]) -> Vec<Listed> {
        let list = |Publication { digest, document, .. }: &Publication| Listed {
            digest: *digest,
            document: (!known.contains(digest)).then(|| document.clone()),
        };
        self.0.values().map(list).collect()
    }
}
