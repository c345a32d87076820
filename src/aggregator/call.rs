//! A call or a bearer that is told in more than one way is charged once (rule 18).
//!
//! Its online sessions are one side, and each node that sends accounting records is another. The
//! call is charged for as much as the side that tells most, for each leg and each rating group.

use minicbor::{Decode, Encode};
use xxhash_rust::xxh3::xxh3_64;

use super::part::Part;
use crate::model::{
    Conditions, Direction, Origin, ServiceKey, SessionId, Text, Unit, Units, limits,
};

/// Two sides count a little differently. So many seconds, or one part in so many, are no usage.
const SLACK: (Units, u64) = (Units(2), 100);

/// What is known under one subscriber's charging identifier.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub(crate) struct Call {
    #[n(0)]
    tallies: Vec<Tally>,
}

/// Who tells of which leg.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(super) struct Teller {
    /// Digests of its Session-Id and, if it sends accounting records, of its host.
    #[n(0)]
    session: u64,
    #[n(1)]
    node: Option<u64>,
    #[n(2)]
    is_incoming: Option<bool>,
    #[n(3)]
    called: Option<Text>,
}

/// What a teller counts.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(super) struct Stream {
    #[n(0)]
    pub(super) key: ServiceKey,
    #[n(1)]
    pub(super) part: Part,
    #[n(2)]
    pub(super) unit: Unit,
}

#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
#[cbor(index_only)]
pub(super) enum Stage {
    #[n(0)]
    Open,
    #[n(1)]
    Ended,
    /// It has timed out or was lost, so it may not have told all.
    #[n(2)]
    CutOff,
}

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
struct Tally {
    #[n(0)]
    teller: Teller,
    #[n(1)]
    stream: Stream,
    #[n(2)]
    stage: Stage,
    #[n(3)]
    told: Units,
    #[n(4)]
    charged: Units,
    /// The part of `charged` that bundles have paid.
    #[n(5)]
    bundled: Units,
    /// Its service is not charged, so no other usage can go by its price.
    #[n(6)]
    is_free: bool,
}

/// What to make of usage that is being told.
pub(super) struct Due {
    pub(super) units: Units,
    /// The usage before it that has been charged. Its price goes on from there.
    pub(super) after: Units,
    /// The part of `after` that bundles have paid.
    pub(super) bundled: Units,
}

fn may_be<T: PartialEq>(ours: Option<T>, theirs: Option<T>) -> bool {
    ours.zip(theirs).is_none_or(|(ours, theirs)| ours == theirs)
}

impl Teller {
    pub(super) fn new(
        session: &SessionId,
        conditions: &Conditions,
        offline: Option<Option<&Origin>>,
    ) -> Self {
        let node = offline.map(|origin| match origin {
            Some(Origin::Diameter { host, .. }) => xxh3_64(host.to_ascii_lowercase().as_bytes()),
            Some(Origin::Nas(nas)) => xxh3_64(nas.client().as_bytes()),
            _ => 0,
        });
        Self {
            session: xxh3_64(session.as_ref()),
            node,
            is_incoming: conditions.direction.map(|own| own == Direction::Terminating),
            called: conditions.called.clone(),
        }
    }

    /// Nodes spell the name of an access point in several ways, so only numbers tell legs apart.
    fn number(&self) -> Option<&str> {
        self.called.as_deref().filter(|called| called.bytes().all(|byte| byte.is_ascii_digit()))
    }

    fn has_leg_of(&self, other: &Self) -> bool {
        may_be(self.is_incoming, other.is_incoming) && may_be(self.number(), other.number())
    }

    /// Whether what the two tell adds up. A node may tell of a bearer or a long message in several
    /// sessions, but a call that it tells of twice is one call.
    fn has_side_of(&self, other: &Self, unit: Unit) -> bool {
        let is_call = unit == Unit::Second && (self.called.is_none() || self.number().is_some());
        self.session == other.session
            || (self.node == other.node && (self.node.is_none() || !is_call))
    }
}

impl Tally {
    fn is_online(&self) -> bool {
        self.teller.node.is_none()
    }
}

fn sum<'a>(tallies: impl IntoIterator<Item = &'a &'a Tally>, count: fn(&Tally) -> Units) -> Units {
    tallies.into_iter().map(|tally| count(tally)).sum()
}

fn is_slack(more: Units, charged: Units, unit: Unit) -> bool {
    let least = if unit == Unit::Second { SLACK.0 } else { Units::ZERO };
    unit != Unit::Event && !charged.is_zero() && more <= least.max(Units(charged.0 / SLACK.1))
}

impl Call {
    fn place(&self, teller: &Teller, stream: &Stream) -> Option<usize> {
        let is_own = |own: &Tally| own.teller.session == teller.session && own.stream == *stream;
        self.tallies.iter().position(is_own)
    }

    fn of_leg<'a>(&'a self, teller: &'a Teller) -> impl Iterator<Item = &'a Tally> + Clone {
        self.tallies.iter().filter(|other| other.teller.has_leg_of(teller))
    }

    /// Those that may count the same usage. A side without rating groups counts all of them, and
    /// one without Service-Identifiers all of a group's. Recipients differ by their legs.
    fn overlapping<'a>(&'a self, teller: &'a Teller, stream: &'a Stream) -> Vec<&'a Tally> {
        let kind = |own: &Stream| (own.unit, own.part == Part::Volume);
        let mut all: Vec<_> =
            self.of_leg(teller).filter(|own| kind(&own.stream) == kind(stream)).collect();
        if all.iter().all(|own| own.stream.key.rating_group.is_some()) {
            all.retain(|own| may_be(own.stream.key.rating_group, stream.key.rating_group));
        }
        let is_told_apart = |own: &&Tally| {
            own.stream.key.identifiers.len() == 1
                && own.stream.key.rating_group == stream.key.rating_group
        };
        if all.iter().all(is_told_apart) {
            all.retain(|own| own.stream.key.may_be(&stream.key));
        }
        all
    }

    /// Begins to count a stream, of which `so_far` has been charged before.
    pub(super) fn follow(&mut self, teller: &Teller, stream: Stream, so_far: Units) {
        if self.place(teller, &stream).is_some() {
            return;
        }
        if self.tallies.len() >= limits::TALLIES {
            let oldest = self.tallies.iter().position(|tally| tally.stage != Stage::Open);
            self.tallies.remove(oldest.unwrap_or(0));
        }
        let (teller, stage) = (teller.clone(), Stage::Open);
        let (told, charged, bundled) = (so_far, so_far, Units::ZERO);
        self.tallies.push(Tally { teller, stream, stage, told, charged, bundled, is_free: false });
    }

    pub(super) fn rename(&mut self, teller: &Teller, old: (&ServiceKey, Part), new: &ServiceKey) {
        for own in self.tallies.iter_mut().filter(|own| own.teller.session == teller.session) {
            if (&own.stream.key, own.stream.part) == old {
                own.stream.key.clone_from(new);
            }
        }
    }

    pub(super) fn told(&self, teller: &Teller, stream: &Stream) -> Option<Units> {
        self.place(teller, stream).map(|place| self.tallies[place].told)
    }

    /// Counts so many units as told, as charged, and as paid by bundles.
    pub(super) fn add(
        &mut self,
        teller: &Teller,
        stream: &Stream,
        [told, charged, bundled]: [Units; 3],
    ) {
        if let Some(own) = self.place(teller, stream).map(|place| &mut self.tallies[place]) {
            (own.told, own.charged, own.bundled) =
                (own.told + told, own.charged + charged, own.bundled + bundled);
        }
    }

    /// Counts the usage of a group that is free, since a total for the whole bearer includes it.
    pub(super) fn add_free(&mut self, teller: &Teller, stream: &Stream, units: Units) {
        let is_new = self.place(teller, stream).is_none();
        self.follow(teller, stream.clone(), Units::ZERO);
        self.tallies.last_mut().into_iter().for_each(|own| own.is_free |= is_new);
        let due = self.due(teller, stream, units).units.min(units);
        self.add(teller, stream, [units, due, Units::ZERO]);
    }

    pub(super) fn set_stage(&mut self, teller: &Teller, stage: Stage) {
        for own in self.tallies.iter_mut().filter(|own| own.teller.session == teller.session) {
            own.stage = stage;
            if !matches!(own.stream.part, Part::Recipient(_)) {
                own.teller = teller.clone();
            }
        }
    }

    /// The name of the leg's one online service, for a record that names no rating group.
    pub(super) fn online_key(&self, teller: &Teller, counts_events: bool) -> Option<ServiceKey> {
        let fits = |own: &&Tally| {
            own.is_online() && !own.is_free && (own.stream.unit == Unit::Event) == counts_events
        };
        let mut keys = self.of_leg(teller).filter(fits).map(|own| &own.stream.key);
        keys.next().filter(|first| keys.all(|other| other == *first)).cloned()
    }

    /// Whether an online session charges for that group's time or volume, in whichever unit.
    pub(super) fn is_online(
        &self,
        teller: &Teller,
        group: Option<u32>,
        counts_events: bool,
    ) -> bool {
        self.of_leg(teller).any(|own| {
            own.is_online()
                && may_be(own.stream.key.rating_group, group)
                && !own.is_free
                && (own.stream.unit == Unit::Money
                    || (own.stream.unit == Unit::Event) == counts_events)
                && (own.stage != Stage::CutOff || !own.charged.is_zero())
        })
    }

    /// How much is to be charged if `units` more are told. While an online session is open, that
    /// is left to it, and to [`Call::untold`] at its end.
    pub(super) fn due(&self, teller: &Teller, stream: &Stream, units: Units) -> Due {
        let all = self.overlapping(teller, stream);
        let (side, others): (Vec<_>, Vec<_>) =
            all.iter().partition(|own| own.teller.has_side_of(teller, stream.unit));
        let (charged, elsewhere) = (sum(&all, |own| own.charged), sum(&others, |own| own.charged));
        let more = sum(&side, |own| own.told) + units - charged;
        let own = self.place(teller, stream).map(|place| &self.tallies[place]);
        let (after, bundled) = (
            elsewhere + sum(&own, |own| own.charged),
            sum(&others, |own| own.bundled) + sum(&own, |own| own.bundled),
        );
        if teller.node.is_none() {
            let after = if elsewhere.is_zero() { Units::ZERO } else { after };
            return Due { units: more.min(units), after, bundled };
        }
        let mut online = others.iter().filter(|other| other.is_online()).peekable();
        let is_covered = match online.peek() {
            Some(_) => online.any(|other| other.stage == Stage::Open),
            None => self.is_online(teller, stream.key.rating_group, stream.unit == Unit::Event),
        };
        let is_exact = others.iter().all(|other| other.stage == Stage::CutOff);
        let is_free = is_covered || (!is_exact && is_slack(more, elsewhere, stream.unit));
        Due { units: if is_free { Units::ZERO } else { more }, after, bundled }
    }

    /// What accounting records have told beyond all that is charged, as an online session ends.
    pub(super) fn untold(&self, teller: &Teller, stream: &Stream, stage: Stage) -> Due {
        let all = self.overlapping(teller, stream);
        let told = |one: &&Tally| {
            let side = all.iter().filter(|own| own.teller.has_side_of(&one.teller, stream.unit));
            sum(side, |own| own.told)
        };
        let most = all.iter().filter(|own| !own.is_online()).map(told).max().unwrap_or_default();
        let charged = sum(&all, |own| own.charged);
        let goes_on = all.iter().any(|other| {
            other.is_online()
                && other.stage == Stage::Open
                && other.teller.session != teller.session
        });
        let is_free =
            goes_on || (stage == Stage::Ended && is_slack(most - charged, charged, stream.unit));
        let units = if is_free { Units::ZERO } else { most - charged };
        Due { units, ..self.due(teller, stream, Units::ZERO) }
    }
}
