//! The requests of a session: charge what is reported, release, and then grant what is asked.

mod concluding;
mod finding;
mod granting;
mod pooling;
mod reporting;

use super::call::Stage;
use super::context::Context;
use super::demand::Demand;
use super::fraud::{self, Use};
use super::holdings::{Holdings, Outcome};
use super::part::Part;
use super::service::{Funding, Reported, ServiceUse};
use super::session::{Closing, Session, State};
use super::{emergency, membership, plans};
use crate::balance::Asked;
use crate::model::{CreditRequest, Quantities, Refusal, RequestKind, ServiceRequest, Time, Units};

fn has_usage(used: Option<Quantities>) -> bool {
    used.is_some_and(|used| !used.is_empty())
}

/// Answers a request of a session for which nobody could be identified.
pub(crate) fn refuse_unknown(
    request: &CreditRequest,
    session: &mut Session,
    context: Context<'_>,
) -> Outcome {
    let refusal = match session.hear(request, context) {
        None => Some(Refusal::UnknownSession),
        Some(_) if request.kind != RequestKind::Termination => Some(Refusal::UnknownUser),
        Some(_) => {
            session.state = State::Terminated;
            None
        }
    };
    Outcome::bare(request, refusal)
}

/// Applies a request that is neither a duplicate nor an immediate event. After an error the
/// session and the holdings must be thrown away.
pub(crate) fn charge(
    request: &CreditRequest,
    session: &mut Session,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Asked<Outcome> {
    let Some((at, conditions_changed)) = session.hear(request, context) else {
        return Ok(Outcome::bare(request, Some(Refusal::UnknownSession)));
    };
    session.belong_to(holdings);
    // A later request need not name the identity again.
    session.demands.stopped |=
        session.is_open() && !request.offline && holdings.funds.blocks(&request.identities);
    let terminates = request.kind == RequestKind::Termination;
    let requests = emergency::services_of(request, session);
    let (requests, emergencies) = emergency::take_out(requests, terminates, session, context);
    let is_running = session.services.iter().any(|own| !own.grant.size.is_zero());
    let goes_on =
        !terminates && !session.client.offline && (session.is_open() || !session.has_begun());
    let is_busy = goes_on && !holdings.funds.take_channel(&mut session.channel, is_running);
    // A request must not fall between the end of a plan's period and the timer that renews it.
    plans::renew(holdings, context);
    let (prompted, is_first) = (session.demands.sent.take(), !session.has_begun());
    let mut exchange = Exchange {
        request,
        session,
        holdings,
        context,
        at,
        terminates,
        is_first,
        is_busy,
        prompted,
    };
    let mut items = exchange.find_all(&requests);
    let has_no_line = |item: &Item<'_>| match item.place {
        Ok(index) => exchange.session.services[index].is_misplaced,
        Err(refusal) => refusal == Refusal::TooMany,
    };
    if items.iter().any(|item| has_no_line(item) && has_usage(item.used)) {
        return Ok(Outcome::void(request, Refusal::TooMany));
    }
    for index in items.iter().filter_map(|item| item.place.ok()).filter(|_| request.offline) {
        exchange.screen(index, Use::Was(at));
    }
    exchange.make_room();
    let pools = exchange.draw_on_pools(&items);
    exchange.report_all(&mut items)?;
    exchange.release(&mut items);
    exchange.keep_newer(&items)?;
    exchange.refill_pools(pools)?;
    membership::hold(exchange.holdings, None);
    // A fee may have waited for what has just been released.
    plans::renew(exchange.holdings, context);
    let cut_off = exchange.cut_off(&items);
    exchange.move_on(&mut items);
    let replies = exchange.grant(&items)?;
    let mut outcome = exchange.conclude(&items, replies, conditions_changed)?;
    emergencies.join(&mut outcome.reply.services);
    outcome.cut_off = cut_off;
    let is_sound = session.keep_time(request, &outcome.reply, context.prices);
    Ok(if is_sound { outcome } else { Outcome::void(request, Refusal::NoTariff) })
}

/// Ends an open session.
pub(crate) fn abandon(
    session: &mut Session,
    closing: Closing,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) {
    let stage = if closing.state() == State::Terminated { Stage::Ended } else { Stage::CutOff };
    // Nothing is asked of a roamer's home here, so nothing can wait for it.
    let _ = reporting::settle(session, stage, holdings, context);
    session.close(closing.state(), &mut holdings.funds);
    session.part_from(holdings, context);
    session.write_record(holdings, context);
    plans::renew(holdings, context);
}

struct Exchange<'a, 'f> {
    request: &'a CreditRequest,
    session: &'a mut Session,
    holdings: &'a mut Holdings<'f>,
    context: Context<'a>,
    at: Time,
    terminates: bool,
    is_first: bool,
    /// Its accounts have as many sessions as they may.
    is_busy: bool,
    /// What we had asked of the client before this request.
    prompted: Option<Demand>,
}

/// One part of one service of a request. The parts of a service follow its main one.
struct Item<'a> {
    request: &'a ServiceRequest,
    part: Part,
    /// Its place in the session, or why it has none.
    place: Result<usize, Refusal>,
    used: Option<Quantities>,
    asks: Option<Quantities>,
    /// It held a grant when the request came.
    held: bool,
    /// What a client that adds grants up keeps of that, and its size.
    kept: Option<[Quantities; 2]>,
    /// What is left of a grant that a later request has had, if this one was overtaken.
    newer: Option<Units>,
    reported: Reported,
}

/// Whether `next` is a further part of the service before it.
fn is_further(_: &Item<'_>, next: &Item<'_>) -> bool {
    next.part != Part::Main
}

impl<'f> Exchange<'_, 'f> {
    fn service(&mut self, index: usize) -> (&mut ServiceUse, Funding<'_, 'f>) {
        let (lines, funds) = (&mut self.session.lines, &mut self.holdings.funds);
        (
            &mut self.session.services[index],
            Funding { lines, funds, context: self.context, at: self.at },
        )
    }

    /// Whether the fraud rules let a service have a grant.
    fn screen(&mut self, index: usize, what: Use) -> bool {
        let Session { services, conditions, lines, .. } = &mut *self.session;
        let ServiceUse { key, own, line, .. } = &services[index];
        fraud::admits(
            (key, conditions, own.as_deref()),
            what,
            (lines, *line),
            &mut self.holdings.funds,
            self.context,
        )
    }

    fn is_over(&self) -> bool {
        self.session.has_begun() && !self.session.is_open()
    }

    /// Why no service can be granted anything, if that is so.
    fn barred(&self) -> Asked<Option<Refusal>> {
        let funds = &self.holdings.funds;
        match &*self.session {
            _ if self.is_over() => Ok(Some(Refusal::UnknownSession)),
            Session { client, .. } if client.offline => Ok(None),
            Session { demands, identities, .. }
                if demands.stopped
                    || funds.blocks(identities)
                    || funds.blocks(&self.request.identities) =>
            {
                Ok(Some(Refusal::Suspended))
            }
            Session { lines, .. } => Ok(funds
                .refusal(lines, &funds.usual)?
                .or(self.is_busy.then_some(Refusal::NoCredit))),
        }
    }
}
