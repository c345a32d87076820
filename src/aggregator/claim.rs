//! What a partner tells a home about one of the home's subscribers, and what it is answered.

use minicbor::{Decode, Encode};

use crate::balance::{AskedLine, HomeReply, Purpose, ServiceName};
use crate::model::{
    Amount, Conditions, Cost, Identity, Ladder, Origin, Refusal, SessionId, Text, Time, limits,
};
use crate::rating::Composition;

/// Every partner reads and signs the bare totals. `itemised` is for those that offer to read it.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Claim {
    /// Of the other side: the home's while it is sent, the sender's once it has arrived.
    #[n(0)]
    pub(crate) realm: String,
    /// The session's id between the two or, with a `sequence`, the record's.
    #[n(1)]
    pub(crate) id: SessionId,
    /// Grows with each message of the session.
    #[n(2)]
    pub(crate) number: u32,
    #[n(3)]
    pub(crate) user: Identity,
    /// That of the first line.
    #[n(4)]
    pub(crate) service: ServiceName,
    #[n(5)]
    pub(crate) is_event: bool,
    /// At list prices: all that is stored as used so far; negative for a refund.
    #[n(6)]
    pub(crate) total: Amount,
    /// What is to be held beyond that.
    #[n(7)]
    pub(crate) asked: Amount,
    /// The number of the inter-domain record, if this is one. It ends the session.
    #[n(8)]
    pub(crate) sequence: Option<u64>,
    #[n(9)]
    pub(crate) itemised: Option<Itemised>,
    /// The partner's server, once it has arrived.
    #[n(10)]
    pub(crate) origin: Option<Origin>,
    #[cbor(n(11), default)]
    pub(crate) told: Told,
    /// When the usage was, if it is a record from a file or a list.
    #[n(12)]
    pub(crate) at: Option<Time>,
}

/// What updates have reported to a home that speaks plain Credit-Control, and so adds reports up.
#[derive(Debug, Clone, Copy, Default, Encode, Decode)]
pub(crate) struct Told {
    #[n(0)]
    pub(crate) taken: Amount,
    /// The number and the amount of a report that has no answer yet. No other is made until it has.
    #[n(1)]
    pub(crate) pending: Option<(u32, Amount)>,
    /// The home has been asked to open the session, and has not said that it lacks it.
    #[n(2)]
    pub(crate) may_be_open: bool,
}

/// The priced lines behind a claim's totals. Partners exchange it in CBOR, so its fields and
/// those of its parts keep their numbers.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Itemised {
    /// The session's id between the two. A record of late usage has another id of its own.
    #[n(0)]
    pub(crate) session: SessionId,
    /// The home may know the subscriber by any of these.
    #[n(1)]
    pub(crate) identities: Vec<Identity>,
    #[n(2)]
    pub(crate) lines: Vec<AskedLine>,
    #[n(3)]
    pub(crate) refunds: Vec<Refunded>,
    /// The home is to say what it would offer, and to change nothing.
    #[n(4)]
    pub(crate) trial: bool,
    /// Each line's total as it is on disk. Only a restore makes that fall.
    #[n(5)]
    pub(crate) stored: Option<Vec<Cost>>,
    #[n(6)]
    pub(crate) about: Option<About>,
    /// In place of lines: a composite that the partner opens, whose estimate the home is to hold.
    #[n(7)]
    pub(crate) composite: Option<Composition>,
}

/// What a session or an event is beside its lines.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct About {
    /// Of its first and its latest request, by its client's clock.
    #[n(0)]
    pub(crate) span: (Time, Time),
    /// By what its client may have picked a composite.
    #[n(1)]
    pub(crate) composite: Option<Box<str>>,
    /// The subscriber has signed in, and so is named in any letter case.
    #[cbor(n(2), default)]
    pub(crate) is_signed_in: bool,
}

impl About {
    pub(crate) fn new(span: (Time, Time), conditions: &Conditions) -> Self {
        let name = conditions.composite.as_deref().or(conditions.charging_id.as_deref());
        Self {
            span,
            is_signed_in: conditions.ticket.is_some(),
            composite: name.filter(|own| own.len() <= limits::SESSION_ID_BYTES).map(Box::from),
        }
    }

    fn is_sound(&self) -> bool {
        self.composite.as_ref().is_none_or(|own| own.len() <= limits::SESSION_ID_BYTES)
    }
}

/// One part of a refund.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Refunded {
    #[n(0)]
    pub(crate) purpose: Purpose,
    #[n(1)]
    pub(crate) cost: Cost,
    /// The line that was charged, if that crossed organisations.
    #[n(2)]
    pub(crate) reference: Option<(SessionId, usize)>,
    /// It undoes no debit.
    #[n(3)]
    pub(crate) is_credit: bool,
    /// That of a credit, of which the home's bundles may take the last units.
    #[n(4)]
    pub(crate) ladder: Option<Ladder>,
}

impl Refunded {
    pub(super) fn of_debit(
        purpose: Purpose,
        cost: Cost,
        reference: Option<(SessionId, usize)>,
    ) -> Self {
        Self { purpose, cost, reference, is_credit: false, ladder: None }
    }
}

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) enum ClaimReply {
    #[n(0)]
    Itemised(#[n(0)] HomeReply),
    /// For a bare total, and for a record: a grant in money or a refusal, as for any client.
    #[n(1)]
    Bare(#[n(0)] crate::model::CreditReply),
}

impl Itemised {
    pub(crate) fn empty(session: SessionId) -> Self {
        Self {
            session,
            identities: Vec::new(),
            lines: Vec::new(),
            refunds: Vec::new(),
            trial: false,
            stored: None,
            about: None,
            composite: None,
        }
    }

    /// Whether all of it is within the limits, as what arrives must be.
    pub(crate) fn is_sound(&self) -> bool {
        let fits = |text: &Text| text.len() <= limits::TEXT_BYTES;
        let is_purpose = |Purpose { service, called, .. }: &Purpose| {
            service.kind.iter().chain(called).chain([&service.id]).all(fits)
        };
        let is_id = |id: &SessionId| {
            str::from_utf8(id.as_ref()).is_ok_and(|text| text.parse::<SessionId>().is_ok())
        };
        let is_line = |line: &AskedLine| {
            let costs = [line.total, line.hold.cost(), line.billed.unwrap_or_default()];
            is_purpose(&line.purpose)
                && line.purpose.is_usage()
                && line.priced.iter().all(|own| own.is_sound())
                && line
                    .composite
                    .iter()
                    .all(|id| AsRef::<[u8]>::as_ref(&**id).len() <= 2 * limits::SESSION_ID_BYTES)
                && costs.into_iter().all(Cost::is_sound)
        };
        let is_refund = |part: &Refunded| {
            is_purpose(&part.purpose)
                && part.cost.is_sound()
                && part.ladder.iter().all(Ladder::is_sound)
        };
        is_id(&self.session)
            && self.identities.len() <= 2 * limits::IDENTITIES
            && self.identities.iter().all(|user| user.as_ref().len() <= 2 * limits::IDENTITY_BYTES)
            && self.lines.len() <= limits::LINES
            && self.refunds.len() <= limits::LINES
            && self.lines.iter().all(is_line)
            && self.stored.iter().flatten().all(|total| total.is_sound())
            && self.refunds.iter().all(is_refund)
            && self.about.iter().all(About::is_sound)
            && self.composite.iter().all(Composition::is_sound)
    }
}

/// The partner's meter carries fractions of a millionth, which ours cannot see.
const ROUNDING: i128 = 2;

pub(super) fn is_near(ours: Amount, theirs: Amount) -> bool {
    (ours - theirs).millionths().abs() <= ROUNDING
}

impl ClaimReply {
    /// What it refuses outright. Whether its funds are enough, the visited side decides.
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Bare(reply) => reply.refusal,
            Self::Itemised(HomeReply::Offer(offer)) => {
                offer.refusal.or(offer.lines.iter().find_map(|line| line.refusal))
            }
            Self::Itemised(_) => None,
        }
    }
}
