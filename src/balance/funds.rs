//! The calls that every funding source takes: terms, means, hold, charge, release and reverse.
//!
//! A line is named by its place among those of its session, since limits go by all of them.

use std::convert::identity;
use std::ops::Neg;

use super::counter::Counted;
use super::line::Hold;
use super::sources::{self, View};
use super::{
    Account, Accounts, Asked, Book, Bundle, Cause, Charge, Home, Line, Means, Measure, Postings,
    Purpose, Scope, ServiceName, Source, Spent,
};
use crate::model::{Amount, Cost, Cycle, Identity, Percent, Refusal, Text, Time, Units};

/// One subscriber's sources, during one command.
#[derive(Debug, Clone)]
pub(crate) struct Funds<'a> {
    pub(crate) accounts: Accounts<'a>,
    /// What pays for the subscriber's new grants, unless a sponsor does.
    pub(crate) usual: Source,
    pub(crate) home: Option<Home<'a>>,
    /// While a part of a composite is granted: what its other parts have had. All of it is one
    /// session to the limits.
    pub(crate) beside: Option<Vec<Spent>>,
    /// The most list price that the lines may be granted together.
    pub(crate) cap: Option<Amount>,
    /// Goes on paying for a session whose catalog lacks the reseller that the subscriber has now.
    pub(crate) former_reseller: Option<Text>,
    /// Why the first line that was short of means has been.
    pub(crate) shortage: Option<Box<Cause>>,
}

/// How a charge was paid.
#[derive(Debug, Default)]
pub(crate) struct Paid {
    pub(crate) balance: Amount,
    pub(crate) bonus: Amount,
    pub(crate) written_off: Amount,
    /// The names of the bundles that covered units.
    pub(crate) bundles: Vec<(String, Units)>,
    /// It took the balance below its floor.
    pub(crate) overdrew: bool,
}

impl<'a> Funds<'a> {
    pub(crate) fn new(accounts: Accounts<'a>, usual: Source) -> Self {
        Self {
            accounts,
            usual,
            home: None,
            beside: None,
            cap: None,
            former_reseller: None,
            shortage: None,
        }
    }

    fn view<'v>(&'v self, lines: &'v [Line]) -> View<'v> {
        View {
            accounts: &self.accounts,
            home: self.home.as_ref(),
            lines,
            beside: self.beside.as_deref(),
        }
    }

    fn home_of(&mut self, line: &Line) -> Option<&mut Home<'a>> {
        self.home.as_mut().filter(|_| line.source == self.usual)
    }

    pub(crate) fn subscriber(&mut self) -> &mut Account {
        self.accounts.get_mut(self.usual.subscriber())
    }

    /// The plan whose prices the subscriber has.
    pub(crate) fn plan(&self) -> Option<&str> {
        self.accounts
            .get(self.usual.subscriber())
            .pricing_plan(self.accounts.get(self.usual.payer()))
    }

    /// The id of the reseller whose customer the subscriber is.
    pub(crate) fn reseller(&self) -> Option<&str> {
        let [own, payer] =
            [self.usual.subscriber(), self.usual.payer()].map(|id| self.accounts.get(id));
        self.former_reseller.as_deref().or(own.reseller(payer))
    }

    /// The usual source as far as it is in our own books. It is never asked by a message.
    pub(crate) fn local(&self) -> Source {
        match &self.usual {
            Source::Partner { partner, .. } => Source::own(partner),
            usual => usual.clone(),
        }
    }

    pub(crate) fn is_suspended(&self, source: &Source) -> bool {
        source.accounts().iter().any(|id| self.accounts.get(id).suspended)
    }

    /// Whether it is suspended even from what is free.
    pub(crate) fn is_stopped(&self, source: &Source) -> bool {
        source.accounts().iter().any(|id| self.accounts.get(id).is_stopped())
    }

    /// Whether the subscriber's account has blocked any of these.
    pub(crate) fn blocks(&self, identities: &[Identity]) -> bool {
        self.accounts.get(self.usual.subscriber()).blocks(identities)
    }

    /// Whether the subscriber, the payer or the reseller forbids a line's destination, whoever pays for it.
    pub(crate) fn bars(&self, line: &Line) -> bool {
        let mut all = self.usual.accounts().into_iter().chain(line.reseller());
        all.any(|id| self.accounts.get(id).profile.bars(&line.purpose))
    }

    /// Has a session count among the `max_sessions` of the subscriber and the payer, as they are
    /// now. Says false if one of them has no room, unless the session `is_running` already.
    pub(crate) fn take_channel(
        &mut self,
        channel: &mut Option<Box<Line>>,
        is_running: bool,
    ) -> bool {
        let is_running = is_running || channel.is_some();
        self.free_channel(channel);
        let ([subscriber, payer], mut shares) = (self.usual.accounts(), Postings::default());
        for id in std::iter::once(subscriber).chain((payer != subscriber).then_some(payer)) {
            let account = self.accounts.get(id);
            if account.profile.max_sessions.is_none() {
                continue;
            }
            if !is_running && account.is_busy() {
                return false;
            }
            shares.add(Some(id), Book::Channels, Units::ONE.as_amount());
        }
        if !shares.is_empty() {
            let mut line = Line::new(
                self.usual.clone(),
                Purpose::money(ServiceName::default(), Scope::Estimate),
            );
            self.keep(&mut line, Hold { cost: Cost::default(), shares });
            *channel = Some(line.into());
        }
        true
    }

    pub(crate) fn free_channel(&mut self, channel: &mut Option<Box<Line>>) {
        if let Some(mut line) = channel.take() {
            self.let_go(&mut line);
        }
    }

    /// The money that a line of a [local](Self::local) source can have, outside any session.
    pub(crate) fn money_for(&self, line: &Line) -> Amount {
        let means = self.means(std::slice::from_ref(line), 0).ok().and_then(Result::ok);
        means.map_or(Amount::ZERO, |means| means.money)
    }

    /// What the limits leave for a line of an account, outside any session.
    pub(crate) fn room_for(&self, line: &Line) -> Amount {
        sources::room(self.view(std::slice::from_ref(line)), line).at_least_zero()
    }

    /// The counters of those limits.
    pub(crate) fn counters_of(&mut self, line: &Line) -> Vec<Book> {
        let mut postings = Postings::default();
        self.count_spending(line, Amount::ONE, &mut postings);
        postings.iter().map(|posting| posting.book).collect()
    }

    /// Adds a line, and gives its place.
    pub(crate) fn open(&self, lines: &mut Vec<Line>, source: Source, purpose: Purpose) -> usize {
        let home = self.home.as_ref().filter(|_| source == self.usual);
        let reference = home.map(|home| (home.id.clone(), Home::place(lines, lines.len())));
        lines.reserve_exact(1);
        lines.push(Line { reference, ..Line::new(source, purpose) });
        lines.len() - 1
    }

    /// Why a source grants nothing, whatever its funds.
    pub(crate) fn refusal(&self, lines: &[Line], source: &Source) -> Asked<Option<Refusal>> {
        sources::of(source).refusal(source, self.view(lines))
    }

    /// The discount that a new grant on a line would have.
    pub(crate) fn discount(&self, lines: &[Line], id: usize) -> Asked<Percent> {
        let discount = sources::of(&lines[id].source).discount(self.view(lines), id)?;
        Ok(discount.unwrap_or(lines[id].discount))
    }

    /// Fixes a line's discount, and the period whose tiers it counts towards: that of `tiers`,
    /// which are a tariff's id and cycle, at the time `at`. Gives the usage in that period so
    /// far, with what other lines' grants have claimed.
    pub(crate) fn fix_terms(
        &mut self,
        lines: &mut [Line],
        id: usize,
        tiers: Option<(&str, Cycle)>,
        at: Time,
    ) -> Asked<Option<Units>> {
        let source = sources::of(&lines[id].source);
        let discount = self.discount(lines, id)?;
        let line = &mut lines[id];
        (line.discount, line.tier) = (discount, None);
        let Some((tariff, cycle)) = tiers.filter(|_| source.has_tiers()) else { return Ok(None) };
        let (until, now) = (self.accounts.zone.end_of(cycle, at), self.accounts.now);
        let account = self.accounts.get_mut(line.source.subscriber());
        let counter = account.counter(Counted::Tier(tariff.into()), until, now);
        let own = line.hold.as_ref().map(|hold| hold.shares.of(counter.book())).unwrap_or_default();
        line.tier = Some(counter.number);
        Ok(Some(Units::of_amount(counter.value + counter.held - own)))
    }

    /// What a line can have, or why its source cannot say.
    pub(crate) fn means(&self, lines: &[Line], id: usize) -> Asked<Result<Means, Refusal>> {
        let mut means = sources::of(&lines[id].source).means(self.view(lines), id)?;
        if let Some((means, room)) = means.as_mut().ok().zip(self.accounts.guarded_room(&lines[id]))
        {
            means.money = means.money.min(room);
        }
        let Some(cap) = self.cap else { return Ok(means) };
        let claimed: Amount = lines.iter().map(|line| (line.total + line.held()).list).sum();
        let list = (cap - claimed).at_least_zero() + lines[id].held().list;
        Ok(means.map(|means| Means { list: means.list.min(list), ..means }))
    }

    /// The same for a new grant. A source that is suspended from what is chargeable has nothing for one.
    pub(crate) fn grantable(&self, lines: &[Line], id: usize) -> Asked<Result<Means, Refusal>> {
        match self.is_suspended(&lines[id].source) {
            true => Ok(Ok(Means { is_suspended: true, ..Means::of(Amount::ZERO) })),
            false => self.means(lines, id),
        }
    }

    /// Notes why a line cannot have a `step` of that price, or the funds that its `entry` needs.
    pub(crate) fn note_shortage(&mut self, lines: &[Line], id: usize, step: Amount, entry: Amount) {
        if let Some(cause) = self.accounts.guarded_shortage(&lines[id], step) {
            self.shortage = Some(cause.into());
        } else if self.shortage.is_none() {
            self.shortage = Some(
                sources::of(&lines[id].source).shortage(self.view(lines), id, step, entry).into(),
            );
        }
    }

    /// Lines of one source for which this is the same may use each other's money.
    pub(crate) fn plain_depth(&self, lines: &[Line], id: usize) -> Option<Amount> {
        sources::of(&lines[id].source)
            .plain_depth(self.view(lines), id)
            .filter(|_| self.accounts.guarded_room(&lines[id]).is_none())
    }

    fn shares(&self, line: &Line, cost: Cost, held: &Postings) -> Postings {
        let mut shares = sources::of(&line.source).shares(&self.accounts, line, cost, held);
        if let Some(tier) = line.tier {
            shares.add(Some(line.source.subscriber()), Book::Tier(tier), cost.counted.as_amount());
        }
        shares
    }

    fn let_go(&mut self, line: &mut Line) -> Option<Hold> {
        let hold = line.hold.take()?;
        self.accounts.set_aside(&hold.shares, Neg::neg, &line.purpose.service);
        Some(hold)
    }

    fn keep(&mut self, line: &mut Line, hold: Hold) {
        self.accounts.set_aside(&hold.shares, identity, &line.purpose.service);
        line.hold = Some(hold);
    }

    /// Holds `cost` in place of what the line held. The caller has checked the means. `spare` is
    /// the list price that its decision has looked at beyond `cost`.
    pub(crate) fn hold(
        &mut self,
        lines: &mut [Line],
        id: usize,
        cost: Cost,
        spare: impl FnOnce() -> Amount,
    ) {
        lines[id].lapsed = None;
        let held = self.let_go(&mut lines[id]).unwrap_or_default();
        let mut shares = self.shares(&lines[id], cost, &held.shares);
        lines[id].add_watched(&mut shares, cost.net, true);
        self.keep(&mut lines[id], Hold { cost, shares });
        self.accounts.count_watched(&lines[id], Amount::ZERO);
        if let Some(home) = self.home_of(&lines[id]) {
            home.has_held(id, spare());
        }
    }

    /// No grant may leave before this has passed.
    pub(crate) fn confirm(&self, lines: &[Line]) -> Asked<()> {
        self.home.as_ref().map_or(Ok(()), |home| home.confirm(lines))
    }

    /// Frees what a line holds, and remembers it for usage that is reported late.
    pub(crate) fn lapse(&mut self, lines: &mut [Line], id: usize) {
        let line = &mut lines[id];
        let held = self.let_go(line);
        line.lapsed = line.lapsed.take().or(held);
        (0..line.wholesale.len()).for_each(|own| self.lapse(&mut line.wholesale, own));
    }

    /// Holds again, for a late report, as much of a lapsed hold as its source still can.
    pub(crate) fn revive(&mut self, lines: &mut [Line], id: usize) {
        let line = &mut lines[id];
        (0..line.wholesale.len()).for_each(|own| self.revive(&mut line.wholesale, own));
        let Some(Hold { cost, shares }) = line.lapsed.as_ref().filter(|_| line.hold.is_none())
        else {
            return;
        };
        if let Some(shares) = sources::of(&line.source).still_has(&self.accounts, line, shares) {
            let cost =
                Cost { bundled: Units::of_amount(shares.in_bundles()).min(cost.used), ..*cost };
            self.keep(line, Hold { cost, shares });
        }
    }

    /// What is left of a line's grant. If its hold has lapsed here, the source says how much of
    /// the bundles it still has for it.
    pub(crate) fn promised(&self, lines: &[Line], id: usize) -> Asked<Cost> {
        let line = &lines[id];
        let Some(lapsed) = line.lapsed.as_ref().filter(|_| line.hold.is_none()) else {
            return Ok(line.held());
        };
        let bundled = self.means(lines, id)?.map_or(Units::ZERO, |means| means.kept);
        Ok(Cost { bundled, ..lapsed.cost })
    }

    pub(crate) fn release(&mut self, lines: &mut [Line], id: usize) {
        (0..lines[id].wholesale.len()).for_each(|own| self.release(&mut lines[id].wholesale, own));
        lines[id].lapsed = None;
        if let Some((hold, home)) = self.let_go(&mut lines[id]).zip(self.home_of(&lines[id])) {
            home.has_released(id, hold.cost);
        }
    }

    /// Posts `cost`. It uses the line's hold up first, and leaves the rest of that in place.
    pub(crate) fn charge(&mut self, lines: &mut [Line], id: usize, cost: Cost) -> Paid {
        let source = sources::of(&lines[id].source);
        let held = self.let_go(&mut lines[id]);
        let nothing = Postings::default();
        let promised = held.as_ref().map_or(&nothing, |hold| &hold.shares);
        let mut shares = self.shares(&lines[id], cost, promised);
        let is_granted = lines[id].lapsed.as_ref().is_some_and(|hold| cost.used <= hold.cost.used);
        let (due, most) =
            (shares.of(Book::Balance), source.most_charged(self.view(lines), id, is_granted));
        let balance = most.map_or(due, |most| due.min(most.max(promised.of(Book::Balance))));

        let line = &mut lines[id];
        let is_drawn =
            |book| !matches!(book, Book::Balance | Book::Limits | Book::Lines | Book::Fees);
        let mut postings =
            shares.iter().filter(|share| is_drawn(share.book)).cloned().collect::<Postings>();
        postings.add(Some(line.source.payer()), Book::Balance, -balance);
        if !shares.of(Book::Limits).is_zero() {
            self.count_spending(line, balance, &mut postings);
        }
        let (gross, net) = source.owes(cost);
        postings.balance(gross, net);
        self.accounts.post(&postings);

        line.add_watched(&mut shares, cost.net, false);
        line.lapsed.iter_mut().for_each(|rest| rest.use_up(cost, &shares));
        if let Some(mut rest) = held {
            rest.use_up(cost, &shares);
            self.keep(line, rest);
        }
        self.accounts.count_watched(line, cost.net);
        let (bonus, written_off) = (postings.in_bonus(), due - balance);
        (line.total, line.unrecorded) = (line.total + cost, line.unrecorded + cost.used);
        (line.paid, line.covered) = (line.paid + balance, line.covered + bonus + written_off);

        let mut bundles = self.accounts.bundle_names(&postings);
        if bundles.is_empty() && !cost.bundled.is_zero() {
            bundles.push(("at home".into(), cost.bundled));
        }
        line.postings.append(postings);
        let overdrew = !balance.is_zero() && source.is_overdrawn(&self.accounts, line);
        Paid { balance, bonus, written_off, bundles, overdrew }
    }

    /// Adds the postings by which `amount` counts against the subscriber's limits.
    fn count_spending(&mut self, line: &Line, amount: Amount, postings: &mut Postings) {
        let (id, now, zone) = (line.source.subscriber(), self.accounts.now, self.accounts.zone);
        let (account, limits) = self.accounts.with_limits(id, &line.purpose.service);
        postings.add(Some(id), account.month(Counted::Month, zone, now).book(), amount);
        for book in account.period_books(&limits, &line.purpose.service, now) {
            postings.add(Some(id), book, amount);
        }
        let payer = line.source.payer();
        if payer != id {
            let month = self.accounts.get_mut(payer).month(Counted::LinesMonth, zone, now);
            postings.add(Some(payer), month.book(), amount);
        }
    }

    /// Undoes the last units of a charge, which cost `price`, and gives the postings that do so.
    pub(crate) fn reverse(&mut self, charge: &mut Charge, price: Cost) -> Postings {
        let (gross, net) = sources::of(&charge.source).owes(price);
        let postings = charge.undo(Cost { gross, net, ..price });
        self.accounts.post(&postings);
        postings
    }

    /// Undoes what a line has been charged and no record has, so that it stands at `total` again.
    pub(crate) fn take_back(&mut self, line: &mut Line, total: Cost) {
        line.wholesale.iter_mut().for_each(|own| self.take_back(own, total));
        let postings = -std::mem::take(&mut line.postings);
        self.accounts.post(&postings);
        line.paid -= postings.of(Book::Balance);
        (line.total, line.unrecorded) = (total, Units::ZERO);
    }

    /// Puts up to `units` back into the live bundles of a line's source that have been drawn on.
    pub(crate) fn refill(&mut self, line: &Line, units: Units) -> Postings {
        let drawn =
            |bundle: &Bundle| if bundle.left.is_zero() { Units::ZERO } else { bundle.drawn() };
        let (measure, owners) = (Measure::Usage(line.purpose.unit), line.source.accounts());
        let mut postings = Postings::default();
        let room = self.accounts.bundles(owners, measure, &line.purpose, drawn);
        postings.draw(room.iter(), |_| true, units.as_amount());
        self.accounts.post(&-postings.clone());
        -postings
    }

    /// Gives a line's payer `cost` that was never debited.
    pub(crate) fn credit(&mut self, line: &Line, cost: Cost) -> Postings {
        let ((gross, net), mut postings) =
            (sources::of(&line.source).owes(cost), Postings::default());
        postings.add(Some(line.source.payer()), Book::Balance, net);
        postings.balance(-gross, -net);
        self.accounts.post(&postings);
        postings
    }
}
