//! A request for credit, whichever way it arrived.

use minicbor::{Decode, Encode};

use super::{
    Conditions, Funding, Guest, Identity, PartnerClaim, PaymentId, Quantities, Serial, SessionId,
    Time,
};

#[derive(Debug, Clone)]
pub(crate) struct CreditRequest {
    pub(crate) session: SessionId,
    pub(crate) number: u32,
    pub(crate) kind: RequestKind,
    /// The first of these that belongs to an account decides who pays.
    pub(crate) identities: Vec<Identity>,
    /// When the client says that it happened.
    pub(crate) at: Option<Time>,
    pub(crate) conditions: Conditions,
    /// Whether the client keeps its services apart, as in Multiple-Services-Credit-Control.
    pub(crate) multiple: bool,
    pub(crate) services: Vec<ServiceRequest>,
    pub(crate) origin: Option<Origin>,
    /// An accounting record: it tells of usage after the fact, and asks for nothing.
    pub(crate) offline: bool,
    /// The debit that a refund names.
    pub(crate) refund_of: Option<Serial>,
    /// It is a service broker's, and about the composite with its Session-Id.
    pub(crate) order: Option<CompositeOrder>,
    /// Whose it is, if no account of ours has one of its identities.
    pub(crate) guest: Option<Guest>,
    pub(crate) funding: Option<Funding>,
    /// It is a partner's, about one of our users.
    pub(crate) claim: Option<PartnerClaim>,
    /// An assertion with good signatures, which stands in for an account.
    pub(crate) payment: Option<PaymentId>,
}

/// What a service broker wants of a composite.
#[derive(Debug, Clone, Default)]
pub(crate) struct CompositeOrder {
    /// Its id in the catalog, if it is to be opened.
    pub(crate) composite: Option<String>,
    pub(crate) add: Vec<String>,
    pub(crate) remove: Vec<String>,
    pub(crate) end: bool,
    /// The broker, if that speaks Diameter.
    pub(crate) broker: Option<Origin>,
}

impl CreditRequest {
    /// A request that says nothing else yet.
    pub(crate) fn new(session: SessionId, number: u32, kind: RequestKind) -> Self {
        Self {
            session,
            number,
            kind,
            identities: Vec::new(),
            at: None,
            conditions: Conditions::default(),
            multiple: true,
            services: Vec::new(),
            origin: None,
            offline: false,
            refund_of: None,
            order: None,
            guest: None,
            funding: None,
            claim: None,
            payment: None,
        }
    }
}

/// Who runs a session, and so where the server's own requests go.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Origin {
    #[n(0)]
    Diameter {
        #[n(0)]
        host: String,
        #[n(1)]
        realm: String,
        /// The peer that the request came through, if that is not the client itself.
        #[n(2)]
        via: Option<String>,
        /// Origin-State-Id, which grows when the client restarts.
        #[n(3)]
        state: Option<u32>,
        /// Which of the peer's connections it came by.
        #[n(4)]
        connection: u64,
    },
    /// A service that uses the HTTP routes.
    #[n(1)]
    Service(#[n(0)] String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RequestKind {
    Initial,
    Update,
    Termination,
    Event(Action),
}

/// What an immediate event is to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Debit,
    Refund,
    CheckBalance,
    PriceEnquiry,
}

/// How the client names one service of a session. Either part may be missing.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct ServiceKey {
    #[n(0)]
    pub(crate) rating_group: Option<u32>,
    #[n(1)]
    pub(crate) identifiers: Vec<u32>,
}

impl ServiceKey {
    /// Whether the two agree in every part that both have.
    pub(crate) fn may_be(&self, other: &Self) -> bool {
        let groups = self.rating_group.zip(other.rating_group);
        groups.is_none_or(|(ours, theirs)| ours == theirs)
            && (self.identifiers.is_empty()
                || other.identifiers.is_empty()
                || self.identifiers.iter().any(|id| other.identifiers.contains(id)))
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct ServiceRequest {
    pub(crate) key: ServiceKey,
    /// Present if the client wants a grant; empty if it leaves the size to us.
    pub(crate) asked: Option<Quantities>,
    /// Present if the client reports usage, which ends the grant that it held.
    pub(crate) used: Option<Quantities>,
    /// The part of `used` that came after the grant's change of tariff.
    pub(crate) used_after_change: Quantities,
    /// The service's own class, where it has another than the session.
    pub(crate) qos_class: Option<u32>,
    /// `used` is the session's total so far, and not what was added since the last report.
    pub(crate) cumulative: bool,
}
