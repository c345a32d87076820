//! The people who run the server: their tokens, and the log of what they have changed.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::base::Base;
use crate::model::{Amount, Serial, Time};
use crate::store::Table;

/// Each may do all that the one before it may.
#[derive(
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Encode,
    Decode,
    Serialize,
    Deserialize,
    ToSchema,
    clap::ValueEnum,
)]
#[cbor(index_only)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Role {
    /// Looks, and changes nothing.
    #[n(0)]
    ReadOnly,
    /// Also tops up, sells bundles, suspends accounts and stops sessions.
    #[n(1)]
    Support,
    /// Also makes, changes and closes accounts, changes plans, refunds and adjusts, within ceilings.
    #[n(3)]
    Desk,
    /// Does everything.
    #[n(2)]
    Admin,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Operator {
    #[n(0)]
    pub(crate) name: String,
    #[n(1)]
    pub(crate) role: Role,
    /// Null for the token in `http.token_file`.
    #[n(2)]
    pub(crate) created: Option<Time>,
    #[n(3)]
    #[serde(skip)]
    pub(crate) token_digest: String,
    /// It sees and changes only this reseller's accounts.
    #[n(4)]
    pub(crate) reseller: Option<Box<str>>,
    /// The most money that one act may move, and all acts of one day.
    #[n(5)]
    pub(crate) max_amount: Option<Amount>,
    #[n(6)]
    pub(crate) max_per_day: Option<Amount>,
}

/// An entry of the audit log: a request to change something, or one that was not let in.
#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Change {
    #[n(0)]
    pub(crate) id: Serial,
    #[n(1)]
    pub(crate) time: Time,
    /// The name of the token. In brackets: a partner, a service, or the server itself.
    #[n(2)]
    pub(crate) by: String,
    #[n(3)]
    pub(crate) method: String,
    #[n(4)]
    pub(crate) path: String,
    /// The request's body, if that is JSON of up to 1 KiB. For the catalog, what has changed.
    #[n(5)]
    pub(crate) body: Option<String>,
    /// Null while the request runs, and if the server stopped before it ended.
    #[n(6)]
    pub(crate) status: Option<u16>,
    /// What was asked for, and what has changed, in words. Null in the entries of older releases.
    #[n(7)]
    pub(crate) summary: Option<String>,
    /// Why it was refused.
    #[n(8)]
    pub(crate) cause: Option<String>,
}

impl Change {
    /// One that no request has asked for, under the route that does the same.
    pub(crate) fn done(
        by: &str,
        (method, path): (&str, &str),
        summary: String,
        time: Time,
    ) -> Self {
        Self {
            id: Serial::default(),
            time,
            by: by.into(),
            method: method.into(),
            path: path.into(),
            body: None,
            status: Some(200),
            summary: Some(summary),
            cause: None,
        }
    }
}

pub(super) fn set(base: &mut Base, name: &str, operator: Option<Operator>) {
    match operator {
        Some(operator) => base.batch.put(Table::Operators, name.as_bytes(), &operator),
        None => base.batch.delete(Table::Operators, name.as_bytes()),
    }
}

pub(super) fn log(base: &mut Base, id: Option<Serial>, change: Change) -> Serial {
    let id = id.unwrap_or_else(|| base.serial());
    base.batch.put(Table::Changes, &id.to_bytes(), &Change { id, ..change });
    id
}
