//! An account: its profile, balance, bundles and counters.

use std::collections::BTreeMap;

use minicbor::{Decode, Encode};

use smallvec::SmallVec;

use super::counter::{self, Counted, Counter, Limited, Told};

use super::{
    Book, Bundle, BundleOffer, Closure, Destinations, Line, PlanState, Postings, Profile,
    ServiceName, Subscription, Suspension, SuspensionKind, Tenure, UsageLimits, Vigil,
};
use crate::model::{
    AccountId, Amount, Cycle, Identity, IdentityKind, Serial, TaxMode, Text, Time, Units, Zone,
    limits,
};

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Account {
    #[n(0)]
    pub(crate) id: AccountId,
    #[n(1)]
    pub(crate) profile: Profile,
    #[n(2)]
    pub(super) balance: Amount,
    #[n(3)]
    pub(super) reserved: Amount,
    #[n(4)]
    pub(crate) suspended: bool,
    #[n(5)]
    pub(crate) created: Time,
    #[n(6)]
    pub(crate) limits: Option<UsageLimits>,
    #[n(7)]
    pub(super) bundles: Vec<Bundle>,
    /// The last number that a bundle or a counter was given.
    #[n(8)]
    last_number: u64,
    #[n(9)]
    pub(crate) subscription: Option<Subscription>,
    /// How many accounts name this one as their payer.
    #[n(11)]
    pub(crate) dependants: u64,
    /// What the subscriber's grants hold, by service, whoever pays.
    #[cbor(n(12), default)]
    pub(super) held: Vec<(ServiceName, Amount)>,
    #[cbor(n(13), default)]
    pub(super) counters: Vec<Counter>,
    /// For each service, the latest record that has a charge of the subscriber for it.
    #[cbor(n(14), default)]
    pub(super) latest_charges: Vec<(Text, Serial)>,
    /// The part of `reserved` that is for plans' fees.
    #[cbor(n(15), default)]
    pub(super) held_for_fees: Amount,
    /// The profile's `limits` in their order, with the times at which their periods began.
    #[n(16)]
    pub(super) profile_limits: Option<Vec<UsageLimits>>,
    #[n(17)]
    pub(crate) sharing: Option<Box<Sharing>>,
    /// Without it, a suspension is from everything.
    #[n(18)]
    suspension: Option<Box<Suspension>>,
    /// It may no longer have these identities.
    #[cbor(n(19), default)]
    pub(crate) blocked: Vec<Identity>,
    /// The identities that it was not made with, each with when it got them. The latest come last.
    #[cbor(n(20), default)]
    pub(super) gained: Vec<(Identity, Time)>,
    /// What the grants of its lines hold.
    #[cbor(n(21), default)]
    pub(super) held_for_lines: Amount,
    /// The open sessions that `max_sessions` has counted, each as a millionth.
    #[cbor(n(22), default)]
    pub(super) channels: Amount,
    /// What the webhook has been told of its limits in their running periods.
    #[cbor(n(23), default)]
    pub(super) told: Vec<Told>,
    #[n(24)]
    pub(crate) closure: Option<Box<Closure>>,
    #[n(25)]
    pub(crate) vigil: Option<Box<Vigil>>,
    /// In place of what the configuration says.
    #[n(26)]
    pub(crate) tax: Option<TaxMode>,
}

/// For an account that other partitions of a cluster draw on.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Sharing {
    /// All that have had it, and so may have sessions that it pays for.
    #[n(0)]
    pub(crate) partitions: Vec<u8>,
    /// The one that gave out this serial has it now, and this copy may be out of date.
    #[n(1)]
    pub(crate) loan: Option<Serial>,
}

impl Account {
    pub(crate) fn new(id: AccountId, now: Time) -> Self {
        Self {
            id,
            profile: Profile::default(),
            balance: Amount::ZERO,
            reserved: Amount::ZERO,
            suspended: false,
            created: now,
            limits: None,
            bundles: Vec::new(),
            last_number: 0,
            subscription: None,
            dependants: 0,
            held: Vec::new(),
            counters: Vec::new(),
            latest_charges: Vec::new(),
            held_for_fees: Amount::ZERO,
            profile_limits: None,
            sharing: None,
            suspension: None,
            blocked: Vec::new(),
            gained: Vec::new(),
            held_for_lines: Amount::ZERO,
            channels: Amount::ZERO,
            told: Vec::new(),
            closure: None,
            vigil: None,
            tax: None,
        }
    }

    pub(crate) fn suspension(&self) -> Option<Suspension> {
        self.suspended.then(|| self.suspension.as_deref().cloned().unwrap_or_default())
    }

    pub(crate) fn set_suspension(&mut self, suspension: Option<Suspension>) {
        self.suspended = suspension.is_some();
        self.suspension = suspension.filter(|own| *own != Suspension::default()).map(Box::new);
    }

    /// Whether it is suspended even from what is free.
    pub(crate) fn is_stopped(&self) -> bool {
        self.suspended && self.suspension.as_ref().is_none_or(|own| own.kind == SuspensionKind::All)
    }

    pub(crate) fn blocks(&self, identities: &[Identity]) -> bool {
        self.blocked.iter().any(|blocked| identities.iter().any(|own| blocked.overlaps(own)))
    }

    /// Of an identity that it has.
    pub(crate) fn tenure(&self, identity: &Identity) -> Tenure {
        let gained = self.gained.iter().rfind(|(own, _)| own.overlaps(identity));
        let from = gained.map_or(self.created, |(_, time)| *time);
        Tenure { identity: identity.clone(), account: self.id.clone(), from, until: None }
    }

    /// Notes which of its identities are not among the `old` ones.
    pub(crate) fn note_gains(&mut self, old: &[Identity], now: Time) {
        let Self { profile, gained, created, .. } = self;
        let new: Vec<_> = profile.identities.iter().flat_map(|own| own.without(old)).collect();
        gained.retain(|(own, _)| profile.has(own) && !own.without(&new).is_empty());
        gained.extend(new.into_iter().filter(|_| now != *created).map(|own| (own, now)));
    }

    /// The reseller whose customer it is, if this is its `payer`.
    pub(crate) fn reseller<'a>(&'a self, payer: &'a Self) -> Option<&'a str> {
        self.profile.reseller.as_deref().or(payer.profile.reseller.as_deref())
    }

    /// The plan whose prices it has.
    pub(crate) fn pricing_plan<'a>(&'a self, payer: &'a Self) -> Option<&'a str> {
        self.paid_plan().or_else(|| payer.profile.shared_terms.and(payer.paid_plan()))
    }

    pub(crate) fn loan(&self) -> Option<Serial> {
        self.sharing.as_ref()?.loan
    }

    pub(crate) fn balance(&self) -> Amount {
        self.balance
    }

    pub(crate) fn reserved(&self) -> Amount {
        self.reserved
    }

    pub(crate) fn bundles(&self) -> &[Bundle] {
        &self.bundles
    }

    /// The subscriber's first phone number.
    pub(crate) fn number(&self) -> Option<Text> {
        let roamer = self.id.partner().and_then(|rest| rest.split_once(" e164:"));
        let mut parts = self.profile.identities.iter().map(Identity::parts);
        let own = parts.find(|(kind, _)| *kind == IdentityKind::E164);
        let own = own.and_then(|(_, numbers)| numbers.split('.').next());
        own.or(roamer.map(|(_, number)| number)).map(Text::from)
    }

    pub(crate) fn paid_plan(&self) -> Option<&str> {
        let paid = self.subscription.as_ref().filter(|subscription| subscription.paid.is_some());
        paid.map(|subscription| subscription.plan.as_str())
    }

    pub(crate) fn plan_state(&self) -> Option<PlanState> {
        self.subscription.as_ref().map(Subscription::state)
    }

    /// The hold of a plan's fee that waits for grants.
    pub(crate) fn waiting_fee(&self) -> Option<&Line> {
        self.subscription.as_ref()?.waiting.as_deref().map(|(line, _)| line)
    }

    pub(crate) fn spent_in_month(&self, now: Time) -> Amount {
        self.in_month(&Counted::Month, now)
    }

    /// The same together with its lines.
    pub(crate) fn shared_spent_in_month(&self, now: Time) -> Amount {
        self.spent_in_month(now) + self.in_month(&Counted::LinesMonth, now)
    }

    fn in_month(&self, counted: &Counted, now: Time) -> Amount {
        counter::month(&self.counters, counted, now).map(|month| month.value).unwrap_or_default()
    }

    /// `None` if the limits have no period.
    pub(crate) fn spent_in_period(&self, limits: &UsageLimits, now: Time) -> Option<Amount> {
        Some(counter::spent_in(&self.counters, (limits, limits.period.as_ref()?), now).0)
    }

    /// For each of the profile's limits that has a period.
    pub(crate) fn spent_in_periods(&self, now: Time) -> BTreeMap<String, Amount> {
        let names = self.profile.limits.iter().flat_map(|sets| sets.keys());
        let sets = names.zip(self.profile_limits.iter().flatten());
        sets.filter_map(|(name, set)| Some((name.clone(), self.spent_in_period(set, now)?)))
            .collect()
    }

    /// Puts the limits of a new profile in force.
    pub(crate) fn start_limits(&mut self, now: Time) {
        let old = self.profile_limits.take().unwrap_or_default();
        self.profile_limits = (self.profile.limits.as_ref())
            .map(|sets| sets.iter().map(|(name, set)| set.in_force(name, &old, now)).collect());
    }

    /// The books of the periods that spending on a service counts in: those of the `sets` in force,
    /// and those of earlier ones that are still running.
    pub(super) fn period_books(
        &mut self,
        sets: &[UsageLimits],
        service: &ServiceName,
        now: Time,
    ) -> SmallVec<[Book; 2]> {
        for (limits, period) in sets.iter().filter_map(|own| Some((own, own.period.as_ref()?))) {
            let (sum, first) = counter::spent_in(&self.counters, (limits, period), now);
            let counter = self.counter(Counted::of(limits), period.current(now).0, now);
            let (days, services, opening) = (period.days, Vec::new(), sum - counter.value);
            let new = || Limited { days, services, opening, spent: (first, now) }.into();
            counter.limited.get_or_insert_with(new).services.clone_from(&limits.services);
        }
        let counting = self.counters.iter_mut().filter(|own| now < own.until).filter_map(|own| {
            own.limited.as_mut().filter(|own| service.is_among(&own.services))?.spent.1 = now;
            Some(own.book())
        });
        counting.collect()
    }

    pub(super) fn held_for(&self, counts: impl Fn(&ServiceName) -> bool) -> Amount {
        self.held.iter().filter(|(service, _)| counts(service)).map(|(_, held)| *held).sum()
    }

    fn find(&self, counted: &Counted, until: Time) -> Option<usize> {
        self.counters.iter().position(|old| old.until == until && old.counted == *counted)
    }

    /// The counter of the period that ends at `until`, which starts at zero if it is new.
    pub(super) fn counter(&mut self, counted: Counted, until: Time, now: Time) -> &mut Counter {
        let place = self.find(&counted, until).unwrap_or_else(|| {
            counter::make_room(&mut self.counters, &counted, limits::COUNTERS, now);
            self.last_number += 1;
            let (number, value, held) = (self.last_number, Amount::ZERO, Amount::ZERO);
            self.counters.push(Counter { number, counted, until, value, held, limited: None });
            self.counters.len() - 1
        });
        &mut self.counters[place]
    }

    pub(super) fn month(&mut self, counted: Counted, zone: &Zone, now: Time) -> &mut Counter {
        let running = counter::month(&self.counters, &counted, now).map(|month| month.until);
        self.counter(counted, running.unwrap_or_else(|| zone.end_of(Cycle::Month, now)), now)
    }

    /// A bundle or a period that is gone takes nothing.
    pub(crate) fn post(&mut self, book: Book, amount: Amount) {
        if book == Book::Balance {
            self.balance += amount;
        } else if let Some(counter) = self.counters.iter_mut().find(|old| old.book() == book) {
            counter.value += amount;
        } else if let Some(bundle) = self.bundles.iter_mut().find(|old| old.book() == book) {
            bundle.left = Units::of_amount(bundle.left.as_amount() - amount);
        }
    }

    pub(super) fn set_aside(&mut self, book: Book, amount: Amount, service: &ServiceName) {
        if book == Book::Balance {
            self.reserved += amount;
        } else if book == Book::Fees {
            self.held_for_fees += amount;
        } else if book == Book::Lines {
            self.held_for_lines += amount;
        } else if book == Book::Channels {
            self.channels += amount;
        } else if matches!(book, Book::Watched(_) | Book::Calls(_)) {
            self.vigil.get_or_insert_default().set_aside(book, amount);
        } else if book == Book::Limits {
            match self.held.iter().position(|(known, _)| known == service) {
                _ if amount.is_zero() => {}
                Some(place) if self.held[place].1 == -amount => drop(self.held.remove(place)),
                Some(place) => self.held[place].1 += amount,
                None => self.held.push((service.clone(), amount)),
            }
        } else if let Some(counter) = self.counters.iter_mut().find(|old| old.book() == book) {
            counter.held += amount;
        } else if let Some(bundle) = self.bundles.iter_mut().find(|old| old.book() == book) {
            bundle.held = Units::of_amount(bundle.held.as_amount() + amount);
        }
    }

    /// Gives no new bundle or counter a number that `postings` have.
    pub(crate) fn skip_numbers(&mut self, postings: &Postings) {
        use Book::{Bonus, Bundle, LinesMonth, Month, NamedPeriod, Period, Tier};
        for posting in postings.iter() {
            if let Bundle(own)
            | Bonus(own)
            | Month(own)
            | LinesMonth(own)
            | Period(own)
            | NamedPeriod(own, _)
            | Tier(own) = posting.book
            {
                self.last_number = self.last_number.max(own);
            }
        }
    }

    /// Sets aside what the holds of `lines` have of it, and nothing else.
    pub(crate) fn hold_only(&mut self, lines: &[Line]) {
        (self.reserved, self.held_for_fees, self.held) = Default::default();
        (self.held_for_lines, self.channels) = Default::default();
        self.vigil.iter_mut().for_each(|own| own.drop_holds());
        self.counters.iter_mut().for_each(|counter| counter.held = Amount::ZERO);
        self.bundles.iter_mut().for_each(|bundle| bundle.held = Units::ZERO);
        for line in lines {
            for share in line.hold.iter().flat_map(|hold| hold.shares.iter()) {
                if share.account.as_ref() == Some(&self.id) {
                    self.set_aside(share.book, share.amount, &line.purpose.service);
                }
            }
        }
    }

    /// Each of its books, with the sum of its postings and what holds have of it.
    pub(crate) fn books(&self) -> impl Iterator<Item = (Book, Amount, Amount)> {
        let own = [
            (Book::Balance, self.balance, self.reserved),
            (Book::Fees, Amount::ZERO, self.held_for_fees),
            (Book::Limits, Amount::ZERO, self.held_for(|_| true)),
            (Book::Lines, Amount::ZERO, self.held_for_lines),
            (Book::Channels, Amount::ZERO, self.channels),
        ];
        let bundles = (self.bundles.iter()).map(|bundle| {
            (
                bundle.book(),
                bundle.size.as_amount() - bundle.left.as_amount(),
                bundle.held.as_amount(),
            )
        });
        let counters =
            self.counters.iter().map(|counter| (counter.book(), counter.value, counter.held));
        let watched = self
            .vigil
            .iter()
            .flat_map(|own| own.holds())
            .map(|(book, held)| (book, Amount::ZERO, held));
        own.into_iter().chain(bundles).chain(counters).chain(watched)
    }

    /// Whether it has nothing that its id does not say. A roamer's account is then not stored.
    pub(crate) fn is_blank(&self) -> bool {
        self.counters.is_empty() && self.latest_charges.is_empty()
    }

    /// `key` is a [`Purpose::debit_key`](super::Purpose::debit_key).
    pub(crate) fn latest_charge(&self, key: &str) -> Option<Serial> {
        self.latest_charges.iter().find(|(known, _)| known == key).map(|(_, record)| *record)
    }

    pub(crate) fn latest_charges(&self) -> impl Iterator<Item = &str> {
        self.latest_charges.iter().map(|(key, _)| key.as_str())
    }

    pub(crate) fn may_have_forgotten_charges(&self) -> bool {
        self.latest_charges.len() >= limits::CHARGED_SERVICES
    }

    /// Notes a record as the latest for `key`, and gives the one that was.
    pub(crate) fn note_charge(&mut self, key: Text, record: Serial) -> Option<Serial> {
        let old = self.latest_charges.extract_if(.., |(known, _)| *known == key).next();
        if self.may_have_forgotten_charges() {
            self.latest_charges.remove(0);
        }
        self.latest_charges.push((key, record));
        old.map(|(_, record)| record)
    }

    /// One that is used up stays, for refunds, until its place is needed.
    pub(crate) fn drop_expired_bundles(&mut self, now: Time) {
        self.bundles.retain(|bundle| !bundle.has_expired(now) || !bundle.held.is_zero());
    }

    pub(crate) fn destinations(&mut self) -> impl Iterator<Item = &mut Destinations> {
        self.bundles.iter_mut().map(|bundle| &mut bundle.cover.destinations)
    }

    /// How many of its bundles can still be used.
    pub(crate) fn live_bundles(&self, now: Time) -> usize {
        self.bundles.iter().filter(|bundle| bundle.is_live(now)).count()
    }

    /// The place of the bundle that a new one would be added to, which changes no price.
    pub(crate) fn same_bundle(&self, offer: &BundleOffer, expires: Option<Time>) -> Option<usize> {
        let is_same = |own: &Bundle| {
            own.name == offer.id && own.expires == expires && own.cover == offer.cover
        };
        self.bundles
            .iter()
            .rposition(is_same)
            .filter(|_| self.bundles.len() >= limits::BUNDLES_APART)
    }

    pub(crate) fn add_bundle(
        &mut self,
        offer: &BundleOffer,
        (size, expires): (Units, Option<Time>),
        now: Time,
    ) -> &mut Bundle {
        let BundleOffer { id, cover, .. } = offer;
        if let Some(place) = self.same_bundle(offer, expires) {
            let same = &mut self.bundles[place];
            (same.size, same.left, same.told) = (same.size + size, same.left + size, 0);
            return same;
        }
        if self.bundles.len() >= limits::BUNDLES {
            let idle = (0..self.bundles.len()).filter(|&place| {
                self.bundles[place].held.is_zero() && !self.bundles[place].is_live(now)
            });
            if let Some(place) = idle.min_by_key(|&place| !self.bundles[place].has_expired(now)) {
                self.bundles.remove(place);
            }
        }
        self.last_number += 1;
        self.bundles.push(Bundle {
            number: self.last_number,
            name: id.clone(),
            cover: cover.clone(),
            size,
            left: size,
            held: Units::ZERO,
            expires,
            told: 0,
            sale: None,
        });
        self.bundles.last_mut().expect("it has just been added")
    }

    /// What new grants may cost. Negative after usage past a grant.
    pub(crate) fn available(&self) -> Amount {
        self.balance + self.profile.credit_limit - self.reserved
    }
}
