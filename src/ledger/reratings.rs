//! Corrections of records, and the orders that stand for sessions which are still open.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use minicbor::{Decode, Encode};

use super::base::Base;
use super::keys;
use crate::aggregator::{Holdings, Record, Rerating};
use crate::balance::Charge;
use crate::model::{Serial, Time};
use crate::store::{self, Expiring, Range, Result, Table};

/// Orders that stand at once.
pub(super) const MOST: usize = 100;

#[derive(Clone, Encode, Decode)]
pub(crate) struct Order {
    #[n(0)]
    pub(crate) rerating: Rerating,
    /// Of the catalog that prices anew.
    #[n(1)]
    pub(crate) version: u64,
    #[n(2)]
    pub(crate) placed: Time,
}

/// An order stands for as long as a session, or its late usage, can have an older catalog.
pub(super) struct Orders(BTreeMap<Vec<u8>, Order>);

impl Orders {
    pub(super) fn open(base: &mut Base) -> Result<Self> {
        let mut all = BTreeMap::new();
        base.store.scan(
            Table::Reratings,
            Range::of_prefix(keys::RERATING_ORDER),
            &mut |key, value| {
                all.insert(
                    key.to_vec(),
                    store::decode::<Expiring<Order>>(Table::Reratings, key, value)?.value,
                );
                Ok(ControlFlow::Continue(()))
            },
        )?;
        all.values().for_each(|own| base.catalogs.count_users(Some(own.version), 1));
        Ok(Self(all))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Says false if there is no room for it.
    pub(super) fn place(&mut self, base: &mut Base, id: Serial, order: Order) -> bool {
        let key = [keys::RERATING_ORDER, &id.to_bytes()].concat();
        if self.0.len() < MOST && !self.0.contains_key(&key) {
            base.catalogs.count_users(Some(order.version), 1);
            base.batch.put(Table::Reratings, &key, &Expiring { until: Time::MAX, value: &order });
            self.0.insert(key.clone(), order);
        }
        self.0.contains_key(&key)
    }

    pub(super) fn expire(&mut self, base: &mut Base) {
        while let Some(first) =
            self.0.first_entry().filter(|own| !base.catalogs.has_older(own.get().version))
        {
            let (key, order) = first.remove_entry();
            base.catalogs.count_users(Some(order.version), -1);
            base.batch.delete(Table::Reratings, &key);
        }
    }

    /// Corrects the `records` that are being written, and adds the corrections to them.
    pub(super) fn apply(
        &self,
        base: &mut Base,
        records: &mut Vec<Record>,
        holdings: &mut Holdings<'_>,
    ) -> Result<()> {
        for (order, place) in self
            .0
            .values()
            .flat_map(|order| (0..records.len()).map(move |place| (order, place)))
            .collect::<Vec<_>>()
        {
            let record = &mut records[place];
            let is_older = record
                .catalog_version
                .map_or(record.started <= order.placed, |own| own < order.version);
            if is_older
                && base.catalogs.has(order.version)
                && record
                    .charges
                    .iter()
                    .flat_map(Charge::accounts)
                    .all(|id| holdings.funds.accounts.has(id))
            {
                let pricing = base.pricing(Some(order.version))?;
                let finding = order.rerating.find(record, pricing.prices());
                if finding.has_changes() {
                    let correction =
                        order.rerating.correct(record, finding, holdings, base.context(&pricing));
                    records.push(correction);
                }
            }
        }
        Ok(())
    }
}
