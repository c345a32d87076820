//! Keeping the history of a meter's price, and pricing that history by another catalog.

use super::{Meter, Usage};
use crate::model::{Cost, History, Run, Setting, Unit, Units, limits};
use crate::rating::{Choice, Facts, PriceList};

impl Meter {
    /// Says what has made its latest choice, unless that has priced usage already.
    pub(crate) fn note_setting(&mut self, setting: &Setting) {
        if !self.period().used.is_zero() || (self.history.is_none() && !self.position.fees_due) {
            return;
        }
        let History { settings, runs } = &mut **self.history.get_or_insert_default();
        settings.truncate(runs.last().map_or(0, |run| run.setting + 1));
        if settings.last() != Some(setting) {
            settings.reserve_exact(1);
            settings.push(setting.clone());
        }
    }

    pub(crate) fn history(&self) -> Option<Box<History>> {
        self.history.clone()
    }

    /// Adds usage that is being priced to the history.
    pub(super) fn note_run(&mut self, prices: &PriceList, more: Usage) {
        let Some(mut history) = self.history.take() else { return };
        let tariff = self.tariff(prices);
        let run = Run {
            setting: history.settings.len() - 1,
            at: self.start(tariff.unit),
            units: more.units,
            bundled: more.bundled,
            covers_fees: more.covers_fees,
            discount: self.discount(),
            earlier: tariff.cycle.map(|cycle| (cycle, self.earlier)),
        };
        let after = more.after_change.filter(|_| self.change.is_some()).unwrap_or_default();
        let [before, after] = run.split(more.units - after);
        let band =
            |seller: &super::Seller<'_>, at| prices.calendar.band_at(&seller.term.bands, at).0;
        for new in [before, Run { at: self.change.unwrap_or(run.at), ..after }]
            .into_iter()
            .filter(|own| !own.units.is_zero())
        {
            let goes_on = |old: &&mut Run| {
                (old.setting, old.discount, old.earlier) == (new.setting, new.discount, new.earlier)
                    && (new.bundled.is_zero() || old.bundled == old.units)
                    && (old.at == new.at
                        || (tariff.unit != Unit::Second
                            && self
                                .sellers(prices)
                                .all(|own| band(&own, old.at) == band(&own, new.at))))
            };
            match history.runs.last_mut().filter(goes_on) {
                Some(old) => {
                    (old.units, old.bundled) = (old.units + new.units, old.bundled + new.bundled)
                }
                None => history.runs.push(new),
            }
        }
        self.history = Some(history).filter(|own| own.runs.len() <= limits::RUNS);
    }

    /// What the last `units` of a history cost by `prices`, and a meter that explains them. `None`
    /// if they have no price there, or one that goes by tiers which were not counted.
    pub(crate) fn replay(
        history: &History,
        units: Units,
        is_wholesale: bool,
        prices: &PriceList,
    ) -> Option<(Self, Cost)> {
        let (mut meter, mut cost, mut earlier) =
            (None::<Self>, Cost::default(), history.units() - units);
        for run in &history.runs {
            let choice = prices.choose_again(history.settings.get(run.setting)?, is_wholesale)?;
            let own = meter.get_or_insert_with(|| Self::new(choice.clone(), run.discount, run.at));
            own.switch(prices, choice, run.discount, run.at);
            (own.origin, own.granted_at) = (run.at, run.at);
            own.earlier = match own.tariff(prices).cycle {
                Some(cycle) => run.earlier.filter(|(then, _)| *then == cycle)?.1,
                None => 0,
            };
            let usage = |Run { units, bundled, covers_fees, .. }| Usage {
                units,
                bundled,
                covers_fees,
                after_change: Some(Units::ZERO),
            };
            let [before, charged] = run.split(earlier);
            if !before.units.is_zero() {
                own.add(prices, usage(before), Vec::new())?;
                own.cut();
            }
            earlier = earlier - before.units;
            cost += own.cost_of(prices, usage(charged))?;
            own.add(prices, usage(charged), Vec::new())?;
        }
        meter.map(|meter| (meter, cost))
    }
}

impl PriceList {
    /// The service stays the one that it was.
    fn choose_again(&self, setting: &Setting, is_wholesale: bool) -> Option<Choice> {
        let Setting { key, conditions, started, .. } = setting;
        let facts = Facts {
            key,
            conditions,
            own: None,
            plan: setting.plan.as_deref(),
            started: *started,
            counts: None,
        };
        let place = self.services.iter().position(|own| own.id == setting.service)?;
        let (service, reseller) =
            (&self.services[place], self.reseller(setting.reseller.as_deref()));
        let tariff = match &setting.tariff {
            _ if is_wholesale => reseller?.wholesale.of(service)?,
            _ if !service.charged => return None,
            Some(id) => self.tariffs.iter().position(|own| own.id == *id)?,
            None => reseller
                .and_then(|own| own.retail.of(service))
                .unwrap_or_else(|| service.tariff_for(facts)),
        };
        let (_, tariff) = self.by_unit(tariff).find(|(unit, _)| *unit == setting.unit)?;
        self.choose_terms(place, tariff, facts, || None).ok()
    }
}
