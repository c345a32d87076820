//! Which features the histories have really met, so that twins cannot agree by being idle.

use std::collections::{BTreeMap, BTreeSet};

use super::network::Network;
use crate::aggregator::{Ending, Record};
use crate::balance::{Book, Source};
use crate::ledger::Paging;

macro_rules! features {
    ($($name:ident),*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub(super) enum Feature { $($name),* }

        const FEATURES: &[Feature] = &[$(Feature::$name),*];
    };
}

features!(
    Bundle,
    BonusMoney,
    Tier,
    Band,
    Discount,
    LimitReached,
    Payer,
    Sponsor,
    Composite,
    PlanRenewal,
    TimeOut,
    LateReport,
    PastGrant,
    ShortFunds,
    SeveralServices,
    Neighbour,
    NamedRefund,
    UnnamedRefund,
    Loan,
    Death,
    Wholesale,
    Emergency,
    Proration
);

/// How the Session-Ids of the neighbour begin, whose records do not count.
pub(super) const NEIGHBOURS: &str = "neighbour-";

/// By one history.
#[derive(Default)]
pub(super) struct Reached(BTreeSet<Feature>);

impl Reached {
    pub(super) fn note(&mut self, feature: Feature, is_reached: bool) {
        self.0.extend(is_reached.then_some(feature));
    }

    pub(super) fn note_records(&mut self, network: &Network) {
        let all =
            Paging { from: None, to: None, newest_first: false, cursor: None, limit: usize::MAX };
        for node in &network.nodes {
            self.note(Feature::Loan, node.partitions.loans > 0);
            self.note(Feature::Death, node.partitions.deaths > 0);
            let records = node.reader().lists().records(None, all).unwrap().items;
            records
                .iter()
                .filter(|record| !record.session.as_ref().starts_with(NEIGHBOURS.as_bytes()))
                .for_each(|record| self.note_record(record));
            let is_renewal = |record: &&Record| {
                record.ending == Ending::Fee
                    && records.iter().any(|old| {
                        old.id < record.id
                            && old.ending == Ending::Fee
                            && old.started < old.ended
                            && old.ended == record.started
                    })
            };
            self.note(Feature::PlanRenewal, records.iter().any(|record| is_renewal(&record)));
        }
    }

    fn note_record(&mut self, record: &Record) {
        self.note(Feature::Wholesale, record.lines.iter().any(|line| line.wholesale));
        for charge in record.charges.iter().filter(|charge| !charge.used.is_zero()) {
            let has_payer = matches!(&charge.source, Source::Account { subscriber, payer } if subscriber != payer);
            self.note(Feature::Bundle, !charge.postings.in_bundles().is_zero());
            self.note(Feature::BonusMoney, !charge.postings.in_bonus().is_zero());
            self.note(Feature::Discount, !charge.postings.of(Book::Discounts).is_zero());
            self.note(Feature::Payer, has_payer);
            self.note(Feature::Sponsor, matches!(charge.source, Source::Sponsor(_)));
            self.note(Feature::Composite, record.composite.is_some());
            self.note(
                Feature::TimeOut,
                record.ending == Ending::TimedOut && record.composite.is_none(),
            );
            let is_another = charge.rating_group != record.charges[0].rating_group;
            self.note(Feature::SeveralServices, is_another && record.composite.is_none());
        }
        for line in &record.lines {
            let says = |word| line.rated.details.iter().any(|detail| detail.reason.contains(word));
            self.note(Feature::Band, says("night"));
            self.note(Feature::Tier, says("tier"));
            self.note(Feature::Emergency, says("emergency"));
            self.note(Feature::Proration, says("unused of the plan"));
            self.note(Feature::PastGrant, !line.past_grant.is_zero());
        }
    }
}

/// How many histories have reached each feature.
#[derive(Debug, Default)]
pub(super) struct Coverage(BTreeMap<Feature, u64>);

impl Coverage {
    pub(super) fn add(&mut self, reached: Reached) {
        reached.0.into_iter().for_each(|feature| *self.0.entry(feature).or_default() += 1);
    }

    /// Those that fewer than `least` histories have reached.
    pub(super) fn rare(&self, least: u64) -> Vec<Feature> {
        let is_rare = |feature: &Feature| self.0.get(feature).copied().unwrap_or(0) < least;
        FEATURES.iter().copied().filter(is_rare).collect()
    }
}
