//! An account on its way from one partition to another.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::partners::PartnerBooks;
use crate::balance::{Account, DestinationList};

#[derive(Clone, Encode, Decode)]
pub(crate) struct Parcel {
    #[n(0)]
    pub(super) account: Box<Account>,
    /// On the way out: the destinations that it has only the digests of, in their order.
    #[n(1)]
    pub(super) destinations: Vec<DestinationList>,
    /// A partner's account brings its books.
    #[n(2)]
    pub(super) books: Option<PartnerBooks>,
    /// On the way back: what has changed in the exchange table.
    #[n(3)]
    pub(super) exchange: Vec<(ByteVec, Option<ByteVec>)>,
}
