//! A subscriber of ours at a partner: the far end of the partner's funding source.
//!
//! The partner has priced the lines. They are held and charged here like any others, on the
//! subscriber's own terms. A bare total is one line of money.

use super::claim::{About, Claim, ClaimReply, Itemised, Refunded, is_near};
use super::context::Context;
use super::debits::Debits;
use super::fraud;

use super::holdings::Holdings;
use super::partner_refund::give_back;
use super::session::{Session, State};
use super::{lost, membership, plans, wholesale};
use crate::balance::{
    AskedLine, HomeReply, Line, Means, Offer, OfferedLine, Purpose, Scope, Wanted,
};
use crate::model::{
    Amount, Conditions, Cost, CreditReply, Grant, Identity, Percent, Refusal, ServiceKey,
    ServiceReply, SessionId, Unit, Units,
};
use crate::rating::largest;

impl Claim {
    /// The id of its session between the two organisations.
    pub(crate) fn session(&self) -> &SessionId {
        self.itemised.as_ref().map_or(&self.id, |itemised| &itemised.session)
    }

    /// All by which the home may know the subscriber.
    pub(crate) fn identities(&self) -> Vec<Identity> {
        let others = self.itemised.iter().flat_map(|itemised| &itemised.identities);
        [&self.user].into_iter().chain(others).cloned().collect()
    }

    pub(crate) fn is_trial(&self) -> bool {
        self.sequence.is_none() && self.itemised.as_ref().is_some_and(|itemised| itemised.trial)
    }

    /// The same claim with the lines of its session, if it has none and is for their total.
    pub(crate) fn recalled(&self, session: &Session) -> Option<Self> {
        let itemised = self.itemised.clone().filter(|itemised| itemised.lines.is_empty())?;
        let lines = session.lines.iter().map(AskedLine::reported).collect();
        (self.total == session.lines.iter().map(|line| line.unbilled().list).sum())
            .then(|| Self { itemised: Some(Itemised { lines, ..itemised }), ..self.clone() })
    }

    fn bare_purpose(&self) -> Purpose {
        let scope = if self.is_event { Scope::Event } else { Scope::Session };
        Purpose { visited: Some(self.realm.clone()), ..Purpose::money(self.service.clone(), scope) }
    }

    /// What it gives back, no more than `cap` for one charge.
    pub(crate) fn refunds(&self, cap: Amount) -> Vec<Refunded> {
        let parts = self.itemised.iter().flat_map(|itemised| &itemised.refunds);
        let is_itemised = parts.clone().next().is_some()
            && parts.clone().all(|part| part.is_credit || part.reference.is_some());
        let fits = parts.clone().all(|part| part.cost.list.max(part.cost.gross) <= cap);
        let at_partner = |part: &Refunded| Refunded {
            purpose: Purpose {
                visited: Some(self.realm.clone()),
                provider: None,
                ..part.purpose.clone()
            },
            ..part.clone()
        };
        if is_itemised && fits {
            return parts.map(at_partner).collect();
        }
        let (purpose, cost) = (self.bare_purpose(), Cost::money((-self.total).min(cap)));
        (self.total < Amount::ZERO)
            .then_some(Refunded::of_debit(purpose, cost, None))
            .into_iter()
            .collect()
    }

    /// Its lines, unless it has only a total or its session began without them.
    fn lines(&self, session: &Session, cap: Amount) -> Option<Vec<AskedLine>> {
        let itemised =
            self.itemised.as_ref().filter(|_| session.client.multiple || !session.has_begun())?;
        let (mut lines, mut left) = (itemised.lines.clone(), cap);
        for AskedLine { purpose, total, .. } in &mut lines {
            (purpose.visited, purpose.provider) = (Some(self.realm.clone()), None);
            let most = total.list.max(total.gross);
            let cut =
                |amount: Amount| amount.share(Units::of_amount(left).0, Units::of_amount(most).0);
            *total = Cost {
                list: cut(total.list),
                gross: cut(total.gross),
                net: cut(total.net),
                ..*total
            };
            left -= most.min(left);
        }
        Some(lines).filter(|lines| !lines.is_empty() || self.total <= Amount::ZERO)
    }
}

/// What came of a claim.
pub(crate) struct Taken {
    pub(crate) reply: ClaimReply,
    /// If not, the session and the holdings must be thrown away.
    pub(crate) is_applied: bool,
    /// What the partner has earned in all by the session, at list prices; negative for a refund.
    pub(crate) earned: Amount,
    /// More funds would have got the subscriber more.
    pub(crate) short: bool,
    /// The list price of usage that stays charged, though the partner has forgotten it.
    pub(crate) forgotten: Amount,
}

/// Applies a partner's claim that is not stale, up to its `cap` for a session. `kept` has the
/// charges that its refunds may undo. `charged` is what a session that is forgotten had come to.
pub(crate) fn take_claim(
    (claim, cap, charged): (&Claim, Amount, Amount),
    session: &mut Session,
    kept: &mut Debits,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Taken {
    let refunds = claim.refunds(cap);
    if claim.sequence.is_some() && !refunds.is_empty() && !session.has_begun() {
        let earned = -give_back(&refunds, session, kept, holdings, context);
        return Taken {
            reply: ClaimReply::Bare(CreditReply::default()),
            is_applied: true,
            earned,
            short: false,
            forgotten: Amount::ZERO,
        };
    }
    let (lines, was_short) =
        (claim.lines(session, cap), session.lines.iter().any(|line| line.short));
    let is_new = !session.has_begun() && claim.total.is_zero();
    let is_late = session.has_begun() && !session.is_open();
    let forgotten = lost::follow_restore(claim, session, holdings, context);
    lost::undo(claim, session, kept, holdings, context);
    for composite in &mut holdings.composites {
        holdings.funds.release(std::slice::from_mut(&mut composite.estimate), 0);
    }
    (0..session.lines.len()).for_each(|id| holdings.funds.revive(&mut session.lines, id));
    if !session.has_begun() {
        session.identities = claim.identities();
    }
    session.belong_to(holdings);
    let is_running =
        is_late || session.lines.iter().any(|own| own.hold.is_some() || !own.total.used.is_zero());
    let is_busy = claim.sequence.is_none()
        && !claim.is_event
        && !holdings.funds.take_channel(&mut session.channel, is_running);
    session.times.hear(None, context.now);
    if let Some(About { span, composite, .. }) =
        claim.itemised.as_ref().and_then(|own| own.about.clone())
    {
        (session.times.started, session.times.latest) = span;
        session.conditions.composite = composite.or(session.conditions.composite.take());
    }
    // The rest of its assertion has gone back to the payer.
    session.demands.stopped |= is_late && holdings.subscriber.is_bearer();
    session.client.multiple = lines.is_some();
    session.client.origin = claim.origin.clone().or(session.client.origin.take());
    plans::renew(holdings, context);

    let mut visit = Visit { claim, cap, session, holdings, context, is_late, is_busy };
    let reply = match &lines {
        Some(lines) => visit.itemised(lines),
        None => ClaimReply::Bare(visit.bare(charged)),
    };
    let is_applied = match &reply {
        ClaimReply::Itemised(reply) => !claim.is_trial() && !matches!(reply, HomeReply::Short(_)),
        // No record may follow such a refusal, and the session would wait for one.
        ClaimReply::Bare(reply) => !(claim.is_trial() || (is_new && reply.refusal.is_some())),
    };
    session.conditions.called = session.lines.iter().find_map(|line| line.purpose.called.clone());
    session.demands.met();
    session.note_runs();
    lost::confirm(claim, session);
    let earned = session.lines.iter().map(|line| line.unbilled().list).sum();
    if claim.sequence.is_some() {
        session.close(State::Terminated, &mut holdings.funds);
        session.part_from(holdings, context);
        session.write_record(holdings, context);
        session.lines.iter_mut().for_each(|line| line.billed = Some(line.total));
        plans::renew(holdings, context);
    } else {
        session.state = State::Open;
        session.part_from(holdings, context);
    }
    let is_short = session.lines.iter().any(|line| line.short);
    Taken {
        reply,
        is_applied,
        earned,
        forgotten,
        short: is_short && !was_short && session.demands.sent.take().is_none(),
    }
}

struct Visit<'a, 'f> {
    claim: &'a Claim,
    cap: Amount,
    session: &'a mut Session,
    holdings: &'a mut Holdings<'f>,
    context: Context<'a>,
    /// Its holds have lapsed, but their terms still price what was granted from them.
    is_late: bool,
    /// Its accounts have as many sessions as they may.
    is_busy: bool,
}

impl Visit<'_, '_> {
    fn means(&self, id: usize) -> Means {
        let means = self.holdings.funds.means(&self.session.lines, id);
        means.ok().and_then(Result::ok).unwrap_or(Means::of(Amount::ZERO))
    }

    fn discount(&self, id: usize) -> Percent {
        let own = self.holdings.funds.discount(&self.session.lines, id).unwrap_or_default();
        let composed = self.session.composed(id, &self.holdings.composites, self.context.prices);
        composed.map_or(own, |(_, reduction)| own.and(reduction))
    }

    fn bill_line(&mut self, id: usize) {
        let Holdings { funds, composites, .. } = &mut *self.holdings;
        self.session.bill_line(id, (funds, composites), self.context);
    }

    /// The means for a new grant, with what its composite lends it, or why it gets none.
    fn offer(&mut self, id: usize) -> Result<Means, Refusal> {
        let (funds, composites) = (&self.holdings.funds, &self.holdings.composites);
        let barred = self.session.standing_of(id).and_then(|own| own.bar(composites));
        let line = &self.session.lines[id];
        let is_stopped = line.with_wholesale().any(|own| funds.is_stopped(&own.source));
        // A partner does not say that a call is incoming, but its called number does.
        let called = line.purpose.called.as_ref().and_then(|own| own.parse().ok());
        let is_incoming = called
            .is_some_and(|own| funds.accounts.get(funds.usual.subscriber()).profile.has(&own));
        (barred.or(is_stopped.then_some(Refusal::Suspended)))
            .or((!is_incoming && funds.bars(line)).then_some(Refusal::Barred))
            .or(wholesale::account(funds, self.context.prices).err())
            .map_or(Ok(()), Err)?;
        let called = self.session.lines[id].purpose.called.clone().filter(|_| !is_incoming);
        let (conditions, lines) =
            (Conditions { called, ..Conditions::default() }, &mut self.session.lines[..]);
        if !is_incoming
            && !fraud::admits(
                (&ServiceKey::default(), &conditions, None),
                fraud::Use::Attempts(1),
                (lines, id),
                &mut self.holdings.funds,
                self.context,
            )
        {
            return Err(Refusal::Barred);
        }
        self.session.note_runs();
        self.session.report_to(self.holdings, Some(id));
        let (funds, lines) = (&self.holdings.funds, &self.session.lines);
        let means =
            funds.grantable(lines, id).ok().and_then(Result::ok).unwrap_or(Means::of(Amount::ZERO));
        Ok(Means { list: means.list.min(wholesale::most(&lines[id], funds)), ..means })
    }

    fn refusal(&self) -> Option<Refusal> {
        let (funds, Session { demands, identities, .. }) = (&self.holdings.funds, &*self.session);
        (demands.stopped || funds.is_stopped(&funds.usual) || funds.blocks(identities))
            .then_some(Refusal::Suspended)
            .or(self.is_busy.then_some(Refusal::NoCredit))
    }

    /// The most that the session may cost in all at list prices, which a reseller pays.
    fn budget(&self) -> Amount {
        let (lines, funds) = (&self.session.lines, &self.holdings.funds);
        let claimed: Amount = lines.iter().map(|line| (line.total + line.held()).list).sum();
        let free = |line: &Line| (wholesale::most(line, funds) - line.held().list).at_least_zero();
        let resold = lines.iter().filter(|line| line.reseller().is_some());
        resold.map(|line| claimed + free(line)).fold(self.cap, Amount::min)
    }

    /// Gives a line the composite, the payer and the discount that it has now.
    fn take_terms(&mut self, id: usize) {
        let Holdings { funds, composites, .. } = &mut *self.holdings;
        let standing = self.session.standing_for(id, composites, self.context.prices);
        let source = standing
            .as_ref()
            .map_or_else(|| funds.usual.clone(), |own| own.source(composites, funds));
        let reseller = wholesale::account(funds, self.context.prices)
            .unwrap_or_default()
            .filter(|_| source == funds.usual);
        let line = &self.session.lines[id];
        if line.source != source || line.reseller() != reseller {
            funds.release(&mut self.session.lines, id);
            self.bill_line(id);
            self.session.lines[id].source = source;
        }
        self.session.lines[id].set_reseller(reseller);
        // One that is being stopped stays where it is for its last report.
        if !self.session.demands.stopped {
            self.session.move_line(id, standing, self.holdings, self.context);
        }
        self.session.lines[id].discount = self.discount(id);
    }

    /// Takes back what the partner has told us of a line and then lost, as far as no record has it.
    fn take_back(&mut self, id: usize) {
        let (funds, line) = (&mut self.holdings.funds, &mut self.session.lines[id]);
        if line.unrecorded == line.total.used - line.billed.unwrap_or_default().used {
            funds.take_back(line, line.billed.unwrap_or_default());
        }
    }

    /// Brings a line to the total that the partner names.
    fn charge(&mut self, id: usize, asked: &AskedLine) {
        let is_new = id >= self.session.lines.len();
        if is_new {
            let (total, line) = (
                asked.billed.unwrap_or_default(),
                Line::new(self.holdings.funds.usual.clone(), asked.purpose.clone()),
            );
            self.session.lines.push(Line {
                total,
                billed: asked.billed,
                reference: Some((self.claim.session().clone(), id)),
                ..line
            });
        } else if self.session.lines[id].purpose != asked.purpose {
            self.holdings.funds.release(&mut self.session.lines, id);
            self.take_back(id);
            self.bill_line(id);
            self.session.lines[id].purpose = asked.purpose.clone();
        } else if self.session.client.multiple && !asked.total.covers(self.session.lines[id].total)
        {
            self.take_back(id);
        }
        self.follow_close(id, asked);
        self.session.lines[id].composite.clone_from(&asked.composite);
        let (old, granted) = (self.session.lines[id].total, self.session.lines[id].discount);
        if is_new || !(self.is_late || self.session.lines[id].hold.is_some()) {
            self.take_terms(id);
        }
        let mut more = asked.total - old;
        if more == Cost::default() {
            return;
        }
        let net =
            |discount: Percent| discount.off(old.gross + more.gross) - discount.off(old.gross);
        let (fixed, now) = (self.session.lines[id].discount, self.discount(id));
        let known = [fixed, now].into_iter().chain((!is_new).then_some(granted));
        if !(self.session.client.multiple && known.map(net).any(|net| is_near(net, more.net))) {
            more.net = net(fixed);
        }
        // Without an offer, the partner has priced as money what bundles would have covered.
        let (held, in_bundles) = (self.session.lines[id].held(), self.means(id).bundled);
        let was_free = std::mem::replace(&mut self.session.lines[id].free, asked.free);
        let priced = more.used - (asked.free.unwrap_or_default() - was_free.unwrap_or_default());
        let due = priced.min(held.bundled + (more.used - held.used).min(in_bundles - held.bundled));
        if more.bundled < due {
            let left =
                |price: Amount| price.share((more.used - due).0, (more.used - more.bundled).0);
            more = Cost { bundled: due, gross: left(more.gross), net: left(more.net), ..more };
        }
        // Units for which the bundles no longer reach cost their share of the list price.
        let missing = more.bundled - in_bundles;
        let unpaid =
            (more.list - more.gross).at_least_zero().share(missing.0, more.bundled.0.max(1));
        let cost = Cost {
            bundled: more.bundled - missing,
            gross: more.gross + unpaid,
            net: more.net + fixed.off(unpaid),
            ..more
        };
        let paid = self.holdings.funds.charge(&mut self.session.lines, id, cost);
        self.session.bill.overdrawn |= paid.overdrew;
        wholesale::charge(&mut self.session.lines[id], cost, &mut self.holdings.funds);
        self.session.lines[id].total = old + (asked.total - old);
        self.follow_close(id, asked);
    }

    /// Closes a line's charge if the partner has closed its own at the same usage.
    fn follow_close(&mut self, id: usize, asked: &AskedLine) {
        if !asked.closed_at.is_zero() && asked.closed_at == self.session.lines[id].total.used {
            self.session.lines[id].priced.clone_from(&asked.priced);
            self.bill_line(id);
        }
    }

    fn itemised(&mut self, asked: &[AskedLine]) -> ClaimReply {
        asked.iter().enumerate().for_each(|(id, line)| self.charge(id, line));
        (asked.len()..self.session.lines.len()).for_each(|id| self.take_back(id));
        if self.claim.sequence.is_some() {
            // The other holds lapse: their grants have not been reported on.
            for (id, _) in asked.iter().enumerate().filter(|(_, line)| line.hold == Wanted::Nothing)
            {
                self.holdings.funds.release(&mut self.session.lines, id);
            }
            return ClaimReply::Bare(CreditReply::default());
        }
        let was_short: Vec<_> =
            self.session.lines.iter().map(|line| line.short && line.hold.is_none()).collect();
        for id in 0..self.session.lines.len() {
            let (funds, lines) = (&mut self.holdings.funds, &mut self.session.lines);
            lines[id].short = asked.get(id).is_some_and(|line| line.short);
            match asked.get(id).map(|line| line.hold) {
                Some(Wanted::Kept(cost)) if self.is_late || lines[id].hold.is_none() => {
                    wholesale::hold(lines, id, cost, funds)
                }
                Some(Wanted::Kept(_)) => {}
                // Its session is over, and late usage is paid by whoever was to pay for its grant.
                Some(_) if asked[id].billed.is_some() => {}
                _ => {
                    funds.release(lines, id);
                    self.take_terms(id);
                }
            }
        }
        let has_estimates = !self.holdings.composites.is_empty();
        let reach = |id| has_estimates.then(|| self.means(id).money.min(self.cap));
        let reaches: Vec<_> = (0..asked.len()).map(reach).collect();
        membership::hold(self.holdings, None);
        plans::renew(self.holdings, self.context);
        let refusal = self.refusal();
        let mut in_turn: Vec<_> = asked.iter().enumerate().filter(|_| refusal.is_none()).collect();
        in_turn.sort_by_key(|(_, line)| line.turn);
        for (id, line) in in_turn {
            let Wanted::New(cost) = line.hold else { continue };
            let Ok(means) = self.offer(id) else {
                return ClaimReply::Itemised(HomeReply::Short(self.cap));
            };
            let lines = &mut self.session.lines;
            let in_all: Amount = lines.iter().map(|line| (line.total + line.held()).list).sum();
            let is_sound = is_near(lines[id].discount.off(cost.gross), cost.net)
                && cost.bundled <= means.bundled;
            if !(is_sound
                && Means { list: means.list.min((self.cap - in_all).at_least_zero()), ..means }
                    .cover(cost))
            {
                return ClaimReply::Itemised(HomeReply::Short(self.cap));
            }
            wholesale::hold(lines, id, cost, &mut self.holdings.funds);
        }
        // The partner says that a line is short only once it has decided.
        for (id, line) in asked.iter().enumerate().filter(|(id, own)| own.short && !was_short[*id])
        {
            if !self.claim.is_trial()
                && asked.iter().all(|own| own.turn.is_none())
                && line.billed.is_none()
            {
                self.session.warn_of_line(id, &mut self.holdings.composites);
            }
        }
        let lines =
            reaches.into_iter().enumerate().map(|(id, reach)| self.offered(id, reach)).collect();
        let composed =
            |id| self.session.composed(id, &self.holdings.composites, self.context.prices);
        let composed = (0..asked.len()).filter_map(composed).map(|(own, _)| own).collect();
        let seconds = |time: std::time::Duration| time.as_secs().try_into().unwrap_or(u32::MAX);
        ClaimReply::Itemised(HomeReply::Offer(Offer {
            renews: false,
            expires: false,
            lines,
            composed,
            budget: self.budget(),
            refusal,
            validity_seconds: Some(seconds(self.context.policy.validity)),
            lapse_seconds: seconds(self.context.policy.session_timeout),
        }))
    }

    fn offered(&mut self, id: usize, reach: Option<Amount>) -> OfferedLine {
        let means = self.offer(id);
        let Means { bundled, money, funds, covers_fees, expires_in, is_suspended, .. } =
            means.unwrap_or_else(|_| self.means(id));
        let (lines, usual) = (&self.session.lines, &self.holdings.funds.usual);
        let first =
            lines.iter().position(|own| own.source == lines[id].source && own.source != *usual);
        OfferedLine {
            purse: first.and_then(|place| place.try_into().ok()),
            discount: self.discount(id),
            bundled,
            // An earlier grant keeps its bundles, even if there is nothing for a new one.
            kept: lines[id].held().bundled,
            covers_fees,
            expires_in,
            money: money.min(self.cap),
            funds: funds.min(self.cap),
            reach,
            is_suspended,
            refusal: means.err().filter(|_| self.refusal().is_none()),
        }
    }

    /// The partner's total lags one report behind, so the hold is not released but made anew from
    /// what it had: a bundle that has expired meanwhile still pays for what was granted from it.
    fn bare(&mut self, charged: Amount) -> CreditReply {
        let (claim, before) =
            (self.claim, self.session.lines.first().map_or(charged, |line| line.total.list));
        let purpose = self
            .session
            .lines
            .first()
            .map_or_else(|| claim.bare_purpose(), |line| line.purpose.clone());
        // The total of a record for late usage is only what that adds.
        let billed =
            claim.itemised.iter().flat_map(|own| &own.lines).filter_map(|line| line.billed);
        let total = (claim.total + billed.map(|cost| cost.list).sum()).min(self.cap).max(before);
        if self.session.lines.is_empty() {
            let (line, reference) = (
                Line::new(self.holdings.funds.usual.clone(), purpose.clone()),
                Some((claim.id.clone(), 0)),
            );
            self.session.lines.push(Line { total: Cost::money(charged), reference, ..line });
            self.take_terms(0);
        }
        self.charge(
            0,
            &AskedLine {
                free: None,
                composite: None,
                priced: None,
                purpose,
                total: Cost::money(total),
                hold: Wanted::Nothing,
                short: false,
                billed: None,
                turn: None,
                closed_at: Units::ZERO,
            },
        );
        if claim.sequence.is_some() {
            return CreditReply::default();
        }
        if let Some(refusal) = self.refusal() {
            return CreditReply::refused(refusal);
        }
        if self.session.lines[0].hold.is_none() {
            self.take_terms(0);
        }
        let (means, discount) = match self.offer(0) {
            Ok(means) => (means, self.session.lines[0].discount),
            Err(refusal) => return CreditReply::refused(refusal),
        };
        let cost = |units: Units| Cost {
            net: discount.off(total + units.as_amount()) - discount.off(total),
            ..Cost::money(units.as_amount())
        };
        let asked = Units::of_amount(claim.asked.min(self.cap - total));
        let units = largest(asked, |units| means.cover(cost(units)));
        wholesale::hold(&mut self.session.lines, 0, cost(units), &mut self.holdings.funds);
        self.session.lines[0].short = units.as_amount() < claim.asked;
        if units.is_zero() {
            return CreditReply::refused(means.refusal());
        }
        let validity_seconds = self.context.policy.validity.as_secs().try_into().ok();
        let grant = Grant {
            unit: Unit::Money,
            units,
            last: !means.cover(cost(units + Units::ONE)),
            validity_seconds,
            tariff_change: None,
        };
        let services = vec![ServiceReply {
            grant: Some(grant),
            ..ServiceReply::bare(&ServiceKey::default(), None)
        }];
        CreditReply { services, ..CreditReply::default() }
    }
}
