//! An account: its profile, balance, bundles and counters.

use std::collections::BTreeMap;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use utoipa::ToSchema;

use super::counter::{self, Counted, Counter, Limited};
use super::{
    Book, Bundle, BundleOffer, Destinations, Line, Offers, Plan, PlanState, Postings,
    ServiceLimits, ServiceName, Subscription, UsageLimits,
};
use crate::model::{
    AccountId, Amount, Cycle, Identity, IdentityKind, Invalid, Serial, Text, Time, Units, Zone,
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
    latest_charges: Vec<(Text, Serial)>,
    /// The part of `reserved` that is for plans' fees.
    #[cbor(n(15), default)]
    pub(super) held_for_fees: Amount,
    /// The profile's `limits` in their order, with the times at which their periods began.
    #[n(16)]
    pub(super) profile_limits: Option<Vec<UsageLimits>>,
    #[n(17)]
    pub(crate) sharing: Option<Box<Sharing>>,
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

/// What the operator says about an account. None of it is money.
#[derive(
    Debug, Clone, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize, ToSchema,
)]
#[serde(deny_unknown_fields)]
pub(crate) struct Profile {
    /// By which the network names the user. Each belongs to one account.
    #[n(0)]
    #[serde(default)]
    pub(crate) identities: Vec<Identity>,
    /// How far the balance may go below zero. More than 0 makes the account postpaid.
    #[n(1)]
    #[serde(default)]
    pub(crate) credit_limit: Amount,
    /// Whose usage limits apply while the account has none of its own.
    #[n(2)]
    pub(crate) group: Option<AccountId>,
    /// The account that pays for this one's usage and plan, and shares its bundles.
    #[n(3)]
    pub(crate) payer: Option<AccountId>,
    /// The most that this user may spend on usage in a calendar month.
    #[n(4)]
    pub(crate) monthly_limit: Option<Amount>,
    /// Balances at which the webhook is called, in place of those in the configuration.
    #[n(5)]
    pub(crate) thresholds: Option<Vec<Amount>>,
    /// In PEM, one or more: whose keys may sign this account's requests for payment assertions.
    #[n(6)]
    pub(crate) payer_certificate: Option<String>,
    /// The subscriber's, for people to read.
    #[n(7)]
    pub(crate) name: Option<Box<str>>,
    /// Sets of limits by name, each for its own services. They hold beside any SUCL documents.
    #[n(8)]
    pub(crate) limits: Option<BTreeMap<String, ServiceLimits>>,
}

impl Profile {
    /// Drops identities that are named twice, and checks the limits.
    pub(crate) fn checked(mut self) -> Result<Self, Invalid> {
        if self.identities.len() > limits::IDENTITIES {
            return Err(Invalid(format!(
                "an account has at most {} identities",
                limits::IDENTITIES
            )));
        }
        if self.credit_limit < Amount::ZERO {
            return Err(Invalid(
                "credit_limit must not be negative: 100 lets the balance go to -100".into(),
            ));
        }
        if self.monthly_limit.is_some_and(|limit| limit < Amount::ZERO) {
            return Err(Invalid("monthly_limit must not be negative".into()));
        }
        if self.thresholds.as_ref().is_some_and(|thresholds| thresholds.len() > limits::THRESHOLDS)
        {
            return Err(Invalid(format!(
                "an account has at most {} thresholds",
                limits::THRESHOLDS
            )));
        }
        if self.payer_certificate.as_ref().is_some_and(|pem| pem.len() > limits::CERTIFICATE_BYTES)
        {
            return Err(Invalid(format!(
                "payer_certificate has at most {} bytes",
                limits::CERTIFICATE_BYTES
            )));
        }
        if self.name.as_ref().is_some_and(|name| name.len() > limits::TEXT_BYTES) {
            return Err(Invalid(format!("a name has at most {} bytes", limits::TEXT_BYTES)));
        }
        self.limits.take_if(|sets| sets.is_empty());
        self.limits.iter().try_for_each(ServiceLimits::check_all)?;
        let mut seen = std::collections::HashSet::new();
        self.identities.retain(|identity| seen.insert(identity.clone()));
        Ok(self)
    }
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
        }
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
        let own = parts.find(|(kind, _)| *kind == IdentityKind::E164).map(|(_, number)| number);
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
        counter::month(&self.counters, now).map(|month| month.value).unwrap_or_default()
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

    pub(super) fn month(&mut self, zone: &Zone, now: Time) -> &mut Counter {
        let running = counter::month(&self.counters, now).map(|month| month.until);
        self.counter(Counted::Month, running.unwrap_or_else(|| zone.end_of(Cycle::Month, now)), now)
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
        use Book::{Bonus, Bundle, Month, NamedPeriod, Period, Tier};
        for posting in postings.iter() {
            if let Bundle(own)
            | Bonus(own)
            | Month(own)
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
        own.into_iter().chain(bundles).chain(counters)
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
        expires: Option<Time>,
        now: Time,
    ) -> &Bundle {
        let BundleOffer { id, cover, size, .. } = offer;
        if let Some(place) = self.same_bundle(offer, expires) {
            let same = &mut self.bundles[place];
            (same.size, same.left) = (same.size + *size, same.left + *size);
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
            size: *size,
            left: *size,
            held: Units::ZERO,
            expires,
        });
        &self.bundles[self.bundles.len() - 1]
    }

    /// Gives it a plan's bundles for the period that begins at `start`, and ends `count` periods
    /// after `anchor`.
    pub(crate) fn add_bundles_of(
        &mut self,
        (plan, offers): (&Plan, &Offers),
        (start, anchor, count): (Time, Time, i64),
        zone: &Zone,
        now: Time,
    ) {
        for offer in plan.bundles.iter().map(|&bundle| &offers.bundles[bundle]) {
            let (more, lasts) = (i64::from(offer.rollover.unwrap_or(0)), offer.validity);
            let expires = match lasts.filter(|_| more == 0) {
                Some(validity) => zone.after(start, validity, 1),
                None => zone.after(anchor, plan.period, count + more),
            };
            self.add_bundle(offer, Some(expires), now);
        }
    }

    /// What new grants may cost. Negative after usage past a grant.
    pub(crate) fn available(&self) -> Amount {
        self.balance + self.profile.credit_limit - self.reserved
    }
}
