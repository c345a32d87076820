//! A request for credit, whichever way it arrived.

use minicbor::{Decode, Encode};

use super::{
    Abilities, Amount, Conditions, Dialect, Identity, Nas, NasReport, PaymentId, Quantities,
    Serial, SessionId, Text, Time,
};

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct CreditRequest {
    #[n(0)]
    pub(crate) session: SessionId,
    #[n(1)]
    pub(crate) number: u32,
    #[n(2)]
    pub(crate) kind: RequestKind,
    /// The first of these that belongs to an account names the subscriber.
    #[n(3)]
    pub(crate) identities: Vec<Identity>,
    /// When the client says that it happened.
    #[n(4)]
    pub(crate) at: Option<Time>,
    #[n(5)]
    pub(crate) conditions: Conditions,
    /// Whether the client keeps its services apart, as in Multiple-Services-Credit-Control.
    #[n(6)]
    pub(crate) multiple: bool,
    #[n(7)]
    pub(crate) services: Vec<ServiceRequest>,
    #[n(8)]
    pub(crate) origin: Option<Origin>,
    /// An accounting record: it tells of usage after the fact, and asks for nothing.
    #[n(9)]
    pub(crate) offline: bool,
    #[n(10)]
    pub(crate) refund: Refund,
    /// A payment assertion with good signatures, which stands in for the identities.
    #[n(11)]
    pub(crate) assertion: Option<PaymentId>,
    /// It has the T flag.
    #[cbor(n(12), default)]
    pub(crate) is_retransmitted: bool,
    /// Its client says that it can add services to a session.
    #[cbor(n(13), default)]
    pub(crate) adds_services: bool,
    #[n(14)]
    pub(crate) dialect: Option<Dialect>,
    /// The session of which `session` is a sub-session.
    #[n(15)]
    pub(crate) parent: Option<SessionId>,
    /// When the client says that the call was answered.
    #[n(16)]
    pub(crate) answered: Option<Time>,
    /// The partner that has issued `assertion`, unless we have.
    #[n(17)]
    pub(crate) issuer: Option<Box<str>>,
    /// When the ticket expires that names its subscriber.
    #[n(18)]
    pub(crate) ticket_until: Option<Time>,
    /// The server is to keep the session's time.
    #[cbor(n(19), default)]
    pub(crate) is_timed: bool,
    /// The most that its session may be granted, if its client is a partner.
    #[n(20)]
    pub(crate) cap: Option<Amount>,
    /// What its node knows of an emergency session, which may have begun while the store was away.
    #[n(21)]
    pub(crate) emergency: Option<Box<Conditions>>,
    #[n(22)]
    pub(crate) report: Option<Box<NasReport>>,
}

/// What a request says if it asks for a refund.
#[derive(Debug, Clone, Copy, Default, Encode, Decode)]
pub(crate) struct Refund {
    #[n(0)]
    pub(crate) debit: Option<Serial>,
    /// Its client may not have more refunded than has been debited.
    #[n(1)]
    pub(crate) forbids_credit: bool,
}

/// What a service broker wants of a composite.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct CompositeOrder {
    /// Its id in the catalog, if it is to be opened.
    #[n(0)]
    pub(crate) composite: Option<String>,
    #[n(1)]
    pub(crate) add: Vec<String>,
    #[n(2)]
    pub(crate) remove: Vec<String>,
    #[n(3)]
    pub(crate) end: bool,
    /// The broker, if that speaks Diameter.
    #[n(4)]
    pub(crate) broker: Option<Origin>,
    /// What it says of those that it adds.
    #[cbor(n(5), default)]
    pub(crate) chosen: Vec<Chosen>,
}

/// Who is to deliver a component, and under which charging key. What is left out stays.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Chosen {
    #[n(0)]
    pub(crate) service: String,
    #[n(1)]
    pub(crate) operator: Option<String>,
    #[n(2)]
    pub(crate) key: Option<String>,
}

impl CreditRequest {
    /// For one service of a NAS.
    pub(crate) fn of_nas(session: SessionId, nas: Nas, report: NasReport, key: ServiceKey) -> Self {
        let Abilities { changes, filters, .. } = &report.abilities;
        let no_final_units = *changes == [false; 2] && filters.is_empty();
        Self {
            at: report.stamp,
            multiple: false,
            services: vec![ServiceRequest { key, ..ServiceRequest::default() }],
            dialect: Some(Dialect { no_final_units, no_tariff_change: true, ..Dialect::default() }),
            origin: Some(Origin::Nas(nas)),
            report: Some(report.into()),
            ..Self::new(session, 0, RequestKind::Initial)
        }
    }

    pub(crate) fn nas(&self) -> Option<&Nas> {
        self.origin.as_ref()?.nas()
    }

    /// When the usage began that an accounting record tells of, as far as it says.
    pub(crate) fn began(&self, arrived: Time) -> Time {
        let at = self.at.unwrap_or(arrived);
        let began = |own: &ServiceRequest| {
            own.began.unwrap_or(at.less_seconds(own.used.unwrap_or_default().seconds.0))
        };
        self.services.iter().map(began).fold(at, Time::min)
    }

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
            refund: Refund::default(),
            assertion: None,
            is_retransmitted: false,
            adds_services: false,
            dialect: None,
            parent: None,
            answered: None,
            issuer: None,
            ticket_until: None,
            is_timed: false,
            cap: None,
            emergency: None,
            report: None,
        }
    }
}

/// Who runs a session, and so where the server's own requests go.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Origin {
    #[n(0)]
    Diameter {
        #[n(0)]
        host: Text,
        #[n(1)]
        realm: Text,
        /// The peer that the request came through, if that is not the client itself.
        #[n(2)]
        via: Option<String>,
        /// Origin-State-Id, which grows when the client restarts.
        #[n(3)]
        state: Option<u32>,
        /// Which of the peer's connections it came by.
        #[n(4)]
        connection: u64,
        /// Its CC-Sub-Session-Id.
        #[n(5)]
        sub_session: Option<u64>,
    },
    /// A service that uses the HTTP routes.
    #[n(1)]
    Service(#[n(0)] String),
    #[n(2)]
    Nas(#[n(0)] Nas),
}

impl Origin {
    pub(crate) fn nas(&self) -> Option<&Nas> {
        match self {
            Self::Nas(nas) => Some(nas),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) enum RequestKind {
    #[n(0)]
    Initial,
    #[n(1)]
    Update,
    #[n(2)]
    Termination,
    #[n(3)]
    Event(#[n(0)] Action),
}

/// What an immediate event is to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Action {
    #[n(0)]
    Debit,
    #[n(1)]
    Refund,
    #[n(2)]
    CheckBalance,
    #[n(3)]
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

    /// Whether one names nothing, or both name the same kind of part.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        [self, other].contains(&&Self::default())
            || self.rating_group.zip(other.rating_group).is_some()
            || !(self.identifiers.is_empty() || other.identifiers.is_empty())
    }
}

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct ServiceRequest {
    #[n(0)]
    pub(crate) key: ServiceKey,
    /// Present if the client wants a grant; empty if it leaves the size to us.
    #[n(1)]
    pub(crate) asked: Option<Quantities>,
    /// Present if the client reports usage, which ends the grant that it held.
    #[n(2)]
    pub(crate) used: Option<Quantities>,
    /// The part of `used` that came after the grant's change of tariff.
    #[n(3)]
    pub(crate) used_after_change: Quantities,
    /// The class, the access and the AVPs that are named for this service alone.
    #[n(4)]
    pub(crate) own: Option<Box<Conditions>>,
    /// `used` is the session's total so far, and not what was added since the last report.
    #[n(5)]
    pub(crate) cumulative: bool,
    /// An accounting record says how long it has lasted, even if that is no time.
    #[cbor(n(6), default)]
    pub(crate) has_length: bool,
    /// When the usage began, if an accounting record says so.
    #[n(7)]
    pub(crate) began: Option<Time>,
    /// It names money that is not ours, so it is granted nothing.
    #[cbor(n(8), default)]
    pub(crate) is_unrated: bool,
    /// Its client has done with all that the key covers.
    #[cbor(n(9), default)]
    pub(crate) is_final: bool,
    /// When the usage ended, if an accounting record says so.
    #[n(10)]
    pub(crate) ended: Option<Time>,
}

impl ServiceRequest {
    /// The size of an immediate event. Some clients name it as used rather than as requested.
    pub(crate) fn size(&self) -> Quantities {
        self.asked.filter(|asked| !asked.is_empty()).or(self.used).unwrap_or_default()
    }
}
