//! A funding line: one purpose, the source that pays for it, its hold and its charges so far.

use minicbor::{Decode, Encode};

use super::{Book, Guarded, Posting, Postings, Purpose, ServiceName};
use crate::model::{AccountId, Amount, Cost, PaymentId, Percent, SessionId, Time, Units, limits};

/// Who pays for a line.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
#[cbor(flat)]
pub(crate) enum Source {
    /// On the subscriber's terms and within the subscriber's limits, from the payer's balance.
    /// The two are one account unless the subscriber has a payer.
    #[n(0)]
    Account {
        #[n(0)]
        subscriber: AccountId,
        #[n(1)]
        payer: AccountId,
    },
    /// An account on its own terms, which is never overdrawn.
    #[n(1)]
    Sponsor(#[n(0)] AccountId),
    #[n(2)]
    Assertion(#[n(0)] Assertion),
    /// An inbound roamer's home. We charge the partner's account, and the home its subscriber.
    #[n(3)]
    Partner {
        #[n(0)]
        roamer: AccountId,
        #[n(1)]
        partner: AccountId,
    },
}

/// A payment assertion in use.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Assertion {
    #[n(0)]
    pub(crate) id: PaymentId,
    #[n(1)]
    pub(crate) amount: Amount,
    /// Whose money it is.
    #[n(2)]
    pub(crate) issuer: AccountId,
    /// Is charged in its place, and made good from it when the use is over.
    #[n(3)]
    pub(crate) account: AccountId,
    /// The issuer's limits that it counts towards.
    #[cbor(n(4), default)]
    pub(crate) counted: Vec<Book>,
}

/// How the visited side has arrived at the price of a charge.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Priced {
    #[n(0)]
    pub(crate) tariff: String,
    #[n(1)]
    pub(crate) started: Option<Time>,
    /// Reasons and amounts, before the subscriber's discount.
    #[n(2)]
    pub(crate) details: Vec<(String, Amount)>,
    #[n(3)]
    pub(crate) ended: Option<Time>,
}

impl Priced {
    pub(crate) fn adds_up_to(&self, amount: Amount) -> bool {
        self.details.iter().map(|(_, part)| *part).sum::<Amount>() == amount
    }

    pub(crate) fn is_sound(&self) -> bool {
        let is_sound = |(reason, amount): &(String, Amount)| {
            reason.len() <= 2 * limits::TEXT_BYTES && (-Amount::MAX..=Amount::MAX).contains(amount)
        };
        self.tariff.len() <= limits::TEXT_BYTES
            && self.details.len() <= limits::DETAILS
            && self.details.iter().all(is_sound)
    }
}

/// What a composite has paid or holds for a service, and whose limits that counts against.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Spent {
    #[n(0)]
    pub(crate) subscriber: AccountId,
    #[n(1)]
    pub(crate) service: ServiceName,
    #[n(2)]
    pub(crate) amount: Amount,
}

impl Source {
    /// An account that pays for itself.
    pub(crate) fn own(account: &AccountId) -> Self {
        Self::Account { subscriber: account.clone(), payer: account.clone() }
    }

    /// Whose limits and tiers its charges count towards.
    pub(crate) fn subscriber(&self) -> &AccountId {
        match self {
            Self::Account { subscriber: id, .. }
            | Self::Sponsor(id)
            | Self::Assertion(Assertion { account: id, .. })
            | Self::Partner { roamer: id, .. } => id,
        }
    }

    /// Whose balance its charges move.
    pub(crate) fn payer(&self) -> &AccountId {
        match self {
            Self::Account { payer: id, .. }
            | Self::Sponsor(id)
            | Self::Assertion(Assertion { account: id, .. })
            | Self::Partner { partner: id, .. } => id,
        }
    }

    pub(crate) fn accounts(&self) -> [&AccountId; 2] {
        [self.subscriber(), self.payer()]
    }
}

/// What is set aside for a grant. With the terms of its line it is a contract: a charge uses up
/// these very bundles, even if they have expired since.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Hold {
    /// What is left of the grant.
    #[n(0)]
    pub(crate) cost: Cost,
    /// How much of which balance, bundle, limit and tier it holds.
    #[n(1)]
    pub(crate) shares: Postings,
}

impl Hold {
    /// Takes off it a charge of `cost` that has drawn on `shares`.
    pub(super) fn use_up(&mut self, cost: Cost, shares: &Postings) {
        self.cost = self.cost.after(cost);
        for Posting { book, amount, account } in shares.iter() {
            self.shares.add(account.as_ref(), *book, -*amount);
        }
        self.shares.retain(|share| share.amount > Amount::ZERO);
    }
}

/// Its place among the lines of its session is the id of its hold.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Line {
    #[n(0)]
    pub(crate) source: Source,
    #[n(1)]
    pub(crate) purpose: Purpose,
    /// The terms of its latest grant: the discount, and the number of the tier's counter.
    #[n(2)]
    pub(crate) discount: Percent,
    #[n(3)]
    pub(crate) tier: Option<u64>,
    #[n(4)]
    pub(crate) hold: Option<Hold>,
    /// All that has been charged to it.
    #[n(5)]
    pub(crate) total: Cost,
    /// What has left the payer's balance for that.
    #[n(6)]
    pub(crate) paid: Amount,
    /// The part of the net price that bonus money covered, or that was written off.
    #[n(7)]
    pub(crate) covered: Amount,
    /// The usage that is in no [`Charge`](super::Charge) yet, and its postings.
    #[n(8)]
    pub(crate) unrecorded: Units,
    #[n(9)]
    pub(crate) postings: Postings,
    /// More funds would have got it a larger grant.
    #[n(10)]
    pub(crate) short: bool,
    /// If it crosses organisations: the session's id between them, and the line's place there.
    #[n(11)]
    pub(crate) reference: Option<(SessionId, usize)>,
    /// The part of `total` that inter-domain records have been written for.
    #[n(12)]
    pub(crate) billed: Option<Cost>,
    /// The hold that it had when its session ended without a report. It sets nothing aside.
    #[n(13)]
    pub(crate) lapsed: Option<Hold>,
    /// The usage that the partner who prices it has said to have on disk.
    #[n(14)]
    pub(crate) confirmed: Option<Units>,
    /// If it crosses organisations: the usage that was free anyway, and so takes no bundle.
    #[n(15)]
    pub(crate) free: Option<Units>,
    /// If it crosses organisations: the composite, as the home knows it, by whose rules the
    /// visited side prices it, and how that has priced its latest charge.
    #[n(16)]
    pub(crate) composite: Option<Box<SessionId>>,
    #[n(17)]
    pub(crate) priced: Option<Box<Priced>>,
    /// The line on which the subscriber's reseller pays for the same usage, if one does. Its
    /// hold ends when this one's does.
    #[cbor(n(18), default)]
    pub(crate) wholesale: Vec<Line>,
    #[n(19)]
    pub(crate) guarded: Option<Guarded>,
}

impl Line {
    pub(crate) fn new(source: Source, purpose: Purpose) -> Self {
        Self {
            source,
            purpose,
            discount: Percent::default(),
            tier: None,
            hold: None,
            total: Cost::default(),
            paid: Amount::ZERO,
            covered: Amount::ZERO,
            unrecorded: Units::ZERO,
            postings: Postings::default(),
            short: false,
            reference: None,
            billed: None,
            lapsed: None,
            confirmed: None,
            free: None,
            composite: None,
            priced: None,
            wholesale: Vec::new(),
            guarded: None,
        }
    }

    /// Itself, and its wholesale line.
    pub(crate) fn with_wholesale(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.wholesale)
    }

    /// All that it draws on.
    pub(crate) fn accounts(&self) -> impl Iterator<Item = &AccountId> {
        self.with_wholesale().flat_map(|own| own.source.accounts())
    }

    pub(crate) fn reseller(&self) -> Option<&AccountId> {
        self.wholesale.first().map(|own| own.source.payer())
    }

    /// Has that account pay wholesale from now on. All charges of another must have been taken.
    pub(crate) fn set_reseller(&mut self, reseller: Option<&AccountId>) {
        if self.reseller() != reseller {
            self.wholesale =
                Vec::from_iter(reseller.map(|id| Self::new(Source::own(id), self.purpose.clone())));
        }
        self.wholesale.iter_mut().for_each(|own| own.purpose.clone_from(&self.purpose));
    }

    /// Whether it can go on with another payer or called party. Its totals count towards the same
    /// limits then, and all its charges have been taken.
    pub(crate) fn can_become(&self, source: &Source, purpose: &Purpose) -> bool {
        let are_accounts =
            [&self.source, source].iter().all(|own| matches!(own, Source::Account { .. }));
        are_accounts
            && Purpose { called: purpose.called.clone(), ..self.purpose.clone() } == *purpose
            && self.hold.is_none()
            && self.postings.is_empty()
            && self.unrecorded.is_zero()
    }

    /// What its hold is for. Nothing, if it has none.
    pub(crate) fn held(&self) -> Cost {
        self.hold.as_ref().map(|hold| hold.cost).unwrap_or_default()
    }

    /// What its hold has of the payer's balance.
    pub(crate) fn reserved(&self) -> Amount {
        self.hold.as_ref().map(|hold| hold.shares.of(Book::Balance)).unwrap_or_default()
    }

    /// What it has cost the subscriber, or the sponsor, in money.
    pub(crate) fn cost(&self) -> Amount {
        self.total.net - self.covered
    }

    pub(crate) fn unbilled(&self) -> Cost {
        self.total - self.billed.unwrap_or_default()
    }
}
