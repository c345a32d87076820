//! How the lines that a partner prices join our subscriber's composites.
//!
//! A line moves only between its holds, as a service of ours does. The partner prices it by the
//! rules of its own composite of that name. If it has none, our rule becomes a discount.

use super::composite::Composite;
use super::context::Context;
use super::holdings::Holdings;
use super::quote;
use super::session::{Joined, Session};
use super::standing::Standing;
use crate::balance::{Scope, Source};
use crate::model::{Composed, Percent};
use crate::rating::PriceList;

impl Composite {
    /// Fixes what each rule takes off its service's own price.
    pub(crate) fn note_reductions(&mut self, context: Context<'_>) {
        for component in &mut self.composition.components {
            for rule in &mut component.rules {
                let service = rule.names[0].as_ref().unwrap_or(&component.service);
                rule.reduction =
                    quote::reduction(service, rule.tariff, context).unwrap_or_default();
            }
        }
    }
}

impl Session {
    /// Where a line belongs now. The partner says so if it runs the composite.
    pub(super) fn standing_for(
        &self,
        id: usize,
        composites: &[Composite],
        prices: &PriceList,
    ) -> Option<Standing> {
        let (line, current) = (&self.lines[id], self.standing_of(id));
        let service = &*line.purpose.service.id;
        let Some(theirs) = line.composite.as_deref().filter(|id| id.space().is_some()) else {
            return Standing::find(service, current, &self.conditions, composites, prices);
        };
        let is_meant = |own: &&Composite| own.id == *theirs && own.visited == line.purpose.visited;
        let composite = composites.iter().find(is_meant).filter(|own| own.takes(service))?;
        Some(Standing::in_composite(composite, service, prices))
    }

    /// How a composite of our own stands for a line, and its discount if the partner has not
    /// followed its rules.
    pub(super) fn composed(
        &self,
        id: usize,
        composites: &[Composite],
        prices: &PriceList,
    ) -> Option<(Composed, Percent)> {
        let (line, place) =
            (&self.lines[id], self.standing_for(id, composites, prices)?.place(composites)?);
        let composite = Some(&composites[place]).filter(|own| own.visited.is_none())?;
        let composed = composite.composed(&line.purpose.service.id);
        let rule = composite.composition.component(&composed.service)?.rule(&composed);
        let rule = rule.filter(|_| line.composite.as_deref() != Some(&composite.id));
        let reduction = rule.map(|rule| rule.reduction).unwrap_or_default();
        Some((composed, reduction))
    }

    /// Its charges so far stay with the composite that it leaves.
    pub(super) fn move_line(
        &mut self,
        line: usize,
        standing: Option<Standing>,
        Holdings { funds, composites, .. }: &mut Holdings<'_>,
        context: Context<'_>,
    ) {
        let stays = self.standing_of(line).map(|own| &own.composite)
            == standing.as_ref().map(|own| &own.composite);
        if !stays {
            self.bill_line(line, (funds, composites), context);
        }
        let mut all = self.joined.take().unwrap_or_default();
        let old = all.extract_if(.., |own| own.line == line).last();
        let has_run = old.is_some_and(|old| old.has_run) || !self.lines[line].total.used.is_zero();
        all.extend(standing.map(|standing| Joined { line, standing, has_run }));
        self.joined = Some(all).filter(|all| !all.is_empty());
        self.note_runs();
    }

    /// An immediate event keeps no component running.
    pub(super) fn note_runs(&mut self) {
        for Joined { line, has_run, .. } in self.joined.iter_mut().flatten() {
            let line = &self.lines[*line];
            *has_run |= line.hold.is_some() || !line.total.used.is_zero();
            *has_run &= line.purpose.scope == Scope::Session;
        }
    }

    /// Lets a composite of our own degrade for a line that is short.
    pub(super) fn warn_of_line(&self, id: usize, composites: &mut [Composite]) {
        let line = &self.lines[id];
        if let Some(standing) = self.standing_of(id)
            && let Some(place) = standing.place(composites)
            && composites[place].visited.is_none()
            && !matches!(line.source, Source::Sponsor(_))
        {
            composites[place].runs_low(&standing.service, line.hold.is_none());
        }
    }
}
