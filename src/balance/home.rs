//! A funding source at the far end of a link: the same calls, as messages.
//!
//! A message is the state of a session's lines: their totals so far, and the holds that they are
//! to have. So a repeat does no harm. The core never waits. Where it needs the home's word on a
//! state that the home has not seen, it gives up with [`NeedsFunds`], and is run again on the
//! unchanged session once the reply is among the [`Replies`].

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::{Line, Priced, Purpose, Source};
use crate::model::{Amount, Composed, Cost, Percent, Refusal, SessionId, Time, Units};

/// How often holds may be refused because the subscriber's means changed after they were offered.
const RACES: usize = 4;

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct AskedLine {
    #[n(0)]
    pub(crate) purpose: Purpose,
    #[n(1)]
    pub(crate) total: Cost,
    #[n(2)]
    pub(crate) hold: Wanted,
    #[n(3)]
    pub(crate) short: bool,
    /// The part of `total` that earlier inter-domain records were for.
    #[n(4)]
    pub(crate) billed: Option<Cost>,
    /// Its place among the new holds. The first has the first claim on bundles and bonus money.
    #[n(5)]
    pub(crate) turn: Option<usize>,
    /// The usage at which its latest charge was closed. Refunds go by charges, on both sides.
    #[cbor(n(6), default)]
    pub(crate) closed_at: Units,
    /// The part of `total` that was free anyway.
    #[n(7)]
    pub(crate) free: Option<Units>,
    /// As in its [`Line`].
    #[n(8)]
    pub(crate) composite: Option<Box<SessionId>>,
    #[n(9)]
    pub(crate) priced: Option<Box<Priced>>,
}

impl AskedLine {
    /// What a line has been charged, with no hold.
    pub(crate) fn reported(line: &Line) -> Self {
        Self {
            purpose: line.purpose.clone(),
            total: line.total,
            hold: Wanted::Nothing,
            short: line.short,
            billed: line.billed,
            turn: None,
            free: line.free,
            composite: line.composite.clone(),
            priced: line.priced.clone(),
            closed_at: line.total.used - line.unrecorded,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub(crate) enum Wanted {
    #[n(0)]
    Nothing,
    /// The client has this grant already.
    #[n(1)]
    Kept(#[n(0)] Cost),
    /// The client gets this grant if the home can hold it.
    #[n(2)]
    New(#[n(0)] Cost),
}

impl Wanted {
    pub(crate) fn cost(self) -> Cost {
        match self {
            Self::Nothing => Cost::default(),
            Self::Kept(cost) | Self::New(cost) => cost,
        }
    }
}

/// What a home would pay for each line, with what that holds already.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Offer {
    /// Empty if the home reads no lines, and so gives no terms.
    #[n(0)]
    pub(crate) lines: Vec<OfferedLine>,
    /// The most that the session may cost in all, at list prices.
    #[n(1)]
    pub(crate) budget: Amount,
    /// Why it grants nothing, whatever the funds.
    #[n(2)]
    pub(crate) refusal: Option<Refusal>,
    /// How soon the client must report.
    #[n(3)]
    pub(crate) validity_seconds: Option<u32>,
    /// How long the home keeps the holds if it hears nothing.
    #[n(4)]
    pub(crate) lapse_seconds: u32,
    /// For each line that belongs to one of the home's own composites.
    #[cbor(n(5), default)]
    pub(crate) composed: Vec<Composed>,
    /// The budget is only what it grants at a time.
    #[cbor(n(6), default)]
    pub(crate) renews: bool,
    /// Not even a last grant may outlast its validity.
    #[cbor(n(7), default)]
    pub(crate) expires: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub(crate) struct OfferedLine {
    #[n(0)]
    pub(crate) discount: Percent,
    #[n(1)]
    pub(crate) bundled: Units,
    #[n(2)]
    pub(crate) money: Amount,
    #[n(3)]
    pub(crate) funds: Amount,
    /// The part of `bundled` that the line's hold has.
    #[cbor(n(4), default)]
    pub(crate) kept: Units,
    #[cbor(n(5), default)]
    pub(crate) covers_fees: bool,
    /// The seconds until the first of its bundles expires.
    #[n(6)]
    pub(crate) expires_in: Option<u32>,
    /// If a sponsor pays: the place of the first line that has the same one.
    #[n(8)]
    pub(crate) purse: Option<u8>,
    /// As in [`Means`](super::Means).
    #[n(9)]
    pub(crate) reach: Option<Amount>,
    /// Why its composite or its sponsor grants it nothing.
    #[n(7)]
    pub(crate) refusal: Option<Refusal>,
    /// Its source is suspended from what is chargeable.
    #[cbor(n(10), default)]
    pub(crate) is_suspended: bool,
}

impl Offer {
    /// Any amount, on no terms.
    pub(crate) const OPEN: Self = Self {
        lines: Vec::new(),
        budget: Amount::MAX,
        refusal: None,
        validity_seconds: None,
        lapse_seconds: 0,
        composed: Vec::new(),
        renews: false,
        expires: false,
    };
}

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) enum HomeReply {
    #[n(0)]
    Offer(#[n(0)] Offer),
    /// The new holds do not fit. It has the budget, as far as the home names one.
    #[n(1)]
    Short(#[n(0)] Amount),
    #[n(2)]
    Unreachable,
}

impl HomeReply {
    /// Whether all of it is within the limits, as what arrives must be.
    pub(crate) fn is_sound(&self) -> bool {
        let in_range = |amount: &Amount| (Amount::ZERO..=Amount::MAX).contains(amount);
        match self {
            Self::Offer(Offer { lines, budget, composed, .. }) => {
                in_range(budget)
                    && composed.iter().all(Composed::is_sound)
                    && lines.iter().all(|line| {
                        [line.money, line.funds].iter().chain(&line.reach).all(in_range)
                    })
            }
            Self::Short(budget) => in_range(budget),
            Self::Unreachable => true,
        }
    }
}

/// The home must first hear of these lines.
#[derive(Debug, Clone)]
pub(crate) struct NeedsFunds {
    pub(crate) lines: Vec<AskedLine>,
    /// What the decision depends on beyond the holds: a minimum balance, or one more step.
    pub(crate) spare: Amount,
}

impl NeedsFunds {
    /// Without new holds the home only says what it would offer, and changes nothing.
    pub(crate) fn is_trial(&self) -> bool {
        self.lines.iter().all(|line| !matches!(line.hold, Wanted::New(_)))
    }
}

pub(crate) type Asked<T> = Result<T, NeedsFunds>;

/// What a home has said while one request waited.
#[derive(Debug, Clone, Default)]
pub(crate) struct Replies {
    offers: Vec<(NeedsFunds, Offer)>,
    budget: Option<Amount>,
    races: usize,
    unreachable: bool,
}

impl Replies {
    pub(crate) fn add(&mut self, asked: NeedsFunds, reply: HomeReply) {
        let budget = match reply {
            HomeReply::Offer(offer) => {
                let budget = offer.budget;
                self.offers.push((asked, offer));
                budget
            }
            HomeReply::Short(budget) => {
                self.offers.clear();
                self.races += 1;
                self.unreachable |= self.races > RACES;
                budget
            }
            HomeReply::Unreachable => return self.unreachable = true,
        };
        self.budget = Some(budget.min(self.budget.unwrap_or(budget)));
        self.unreachable |= self.offers.len() > RACES * crate::model::limits::SERVICES;
    }

    pub(crate) fn were_asked(&self) -> bool {
        self.unreachable || self.budget.is_some()
    }

    pub(crate) fn is_unreachable(&self) -> bool {
        self.unreachable
    }

    pub(crate) fn refusal(&self) -> Option<Refusal> {
        self.offers.iter().find_map(|(_, offer)| offer.refusal)
    }

    /// The latest state that the home has taken over, with its reply.
    pub(crate) fn held(&self) -> Option<&(NeedsFunds, Offer)> {
        self.offers.iter().rfind(|(asked, _)| !asked.is_trial()).filter(|_| !self.unreachable)
    }
}

/// An inbound roamer's home, during one run of one request.
#[derive(Debug, Clone)]
pub(crate) struct Home<'a> {
    /// The session's id between us and the home.
    pub(crate) id: SessionId,
    /// `None` if the partner is charged offline, and so asked nothing.
    replies: Option<&'a Replies>,
    /// Until when what the home holds is sure to be there.
    usable_until: Option<Time>,
    /// The lines whose holds this run has made, each with its `spare`.
    new: Vec<(usize, Amount)>,
    /// What was left of the holds that this run has released.
    rests: Vec<(usize, Cost)>,
}

impl<'a> Home<'a> {
    pub(crate) fn new(id: SessionId, replies: Option<&'a Replies>, until: Option<Time>) -> Self {
        Self { id, replies, usable_until: until, new: Vec::new(), rests: Vec::new() }
    }

    /// Those of `lines` that a home pays for, with their places.
    pub(crate) fn lines_among(lines: &[Line]) -> impl Iterator<Item = (usize, &Line)> {
        lines.iter().enumerate().filter(|(_, line)| matches!(line.source, Source::Partner { .. }))
    }

    /// The place of a line among those that the home hears of.
    pub(super) fn place(lines: &[Line], id: usize) -> usize {
        Self::lines_among(&lines[..id]).count()
    }

    /// The state of `lines`, once their grants have been given.
    pub(crate) fn state_of(lines: &[Line]) -> Vec<AskedLine> {
        Self::state(lines, &[]).lines
    }

    fn state(lines: &[Line], new: &[(usize, Amount)]) -> NeedsFunds {
        let asked = |(id, line): (usize, &Line)| AskedLine {
            hold: match &line.hold {
                None => Wanted::Nothing,
                Some(hold) if new.iter().any(|(new, _)| *new == id) => Wanted::New(hold.cost),
                Some(hold) => Wanted::Kept(hold.cost),
            },
            turn: new.iter().position(|(new, _)| *new == id),
            ..AskedLine::reported(line)
        };
        let spare = new.iter().map(|(_, spare)| *spare).max().unwrap_or_default();
        NeedsFunds { lines: Self::lines_among(lines).map(asked).collect(), spare }
    }

    pub(super) fn has_held(&mut self, id: usize, spare: Amount) {
        self.new.push((id, spare));
    }

    pub(super) fn has_released(&mut self, id: usize, rest: Cost) {
        self.new.retain(|(new, _)| *new != id);
        self.rests.push((id, rest));
    }

    /// The offer for `lines` as they are now. `None` if the home cannot be reached.
    pub(super) fn offer(&self, lines: &[Line]) -> Asked<Option<Offer>> {
        let Some(replies) = self.replies else { return Ok(Some(Offer::OPEN)) };
        if replies.unreachable {
            return Ok(None);
        }
        let state = Self::state(lines, &self.new);
        let known = replies.offers.iter().rfind(|(asked, _)| asked.lines == state.lines);
        let budget = replies.budget.unwrap_or(Amount::MAX);
        // A home that reads no lines names these only when it is asked to hold something.
        let (_, offer) = known.ok_or(state)?;
        let &Offer { validity_seconds, renews, expires, .. } =
            replies.held().map_or(offer, |(_, held)| held);
        let validity_seconds = offer.validity_seconds.or(validity_seconds);
        Ok(Some(Offer { budget, validity_seconds, renews, expires, ..offer.clone() }))
    }

    /// Sees to it that the new holds are the last thing that the home has taken over.
    pub(super) fn confirm(&self, lines: &[Line]) -> Asked<()> {
        let Some(replies) = self.replies.filter(|replies| !replies.unreachable) else {
            return Ok(());
        };
        let state = Self::state(lines, &self.new);
        let is_held = replies.held().is_some_and(|(asked, _)| asked.lines == state.lines);
        if is_held || state.is_trial() { Ok(()) } else { Err(state) }
    }

    pub(super) fn refusal(&self, lines: &[Line]) -> Asked<Option<Refusal>> {
        match self.replies.filter(|replies| !replies.offers.is_empty()) {
            Some(replies) => Ok(replies.refusal()),
            None => Ok(self.offer(lines)?.and_then(|offer| offer.refusal)),
        }
    }

    /// The discount does not depend on the state, so any offer for the line has it.
    pub(super) fn discount(&self, lines: &[Line], id: usize) -> Asked<Option<Percent>> {
        let (place, own) = (Self::place(lines, id), &lines[id]);
        let is_alike =
            |line: &AskedLine| line.purpose == own.purpose && line.composite == own.composite;
        let of =
            |offer: &Offer| offer.lines.get(place).map(|line| line.discount).unwrap_or_default();
        let mut offers = self.replies.iter().flat_map(|replies| &replies.offers);
        let known = offers.rfind(|(asked, _)| asked.lines.get(place).is_some_and(is_alike));
        match known.filter(|_| self.replies.is_some_and(|replies| !replies.unreachable)) {
            Some((_, offer)) => Ok(Some(of(offer))),
            None => Ok(self.offer(lines)?.as_ref().map(of)),
        }
    }

    /// The home's own composite that a service belongs to. The outer `None` says that the home
    /// has not been asked about the service.
    pub(crate) fn composed(&self, service: &str) -> Option<Option<&'a Composed>> {
        let has =
            |asked: &NeedsFunds| asked.lines.iter().any(|own| own.purpose.service.id == *service);
        let (_, offer) = self.replies?.offers.iter().rfind(|(asked, _)| has(asked))?;
        Some(offer.composed.iter().find(|own| own.service == service))
    }

    /// While the home is away: what it still holds for a line, and for how long at the least.
    pub(super) fn rest(&self, line: &Line, id: usize, now: Time) -> Option<(Cost, Duration)> {
        let released = self.rests.iter().find(|(old, _)| *old == id).map(|(_, rest)| *rest);
        let rest = released.or(line.hold.as_ref().map(|hold| hold.cost))?;
        let time = Duration::from_secs(self.usable_until?.since(now).as_secs());
        (!rest.used.is_zero() && !time.is_zero()).then_some((rest, time))
    }
}
