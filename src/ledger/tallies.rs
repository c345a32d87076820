//! The reports of a NAS: which session each is of, and what it adds.

use std::time::Duration;

use super::base::Base;
use super::cache::{Cache, Pending};
use super::keys;
use super::sessions::Sessions;
use crate::aggregator::{self, Evidence, Session, Tally};
use crate::model::{
    CreditReply, CreditRequest, Nas, NasEvent, NasReport, Refusal, SessionId, TallyKey, Time,
};
use crate::store::{Expiring, Result, Table};

/// How long totals are kept after a Stop. Without one they outlast the longest grant.
const MEMORY: [Duration; 2] = [Duration::from_secs(2 * 86_400), Duration::from_secs(8 * 86_400)];
/// The latest logins of one user that are compared with a report.
const LOGINS: usize = 64;
/// For how long a NAS sends a packet again.
const RESENDING: Duration = Duration::from_secs(60);

pub(super) struct Tallies {
    cache: Cache<TallyKey, Expiring<Tally>>,
    /// When this ledger began to take reports.
    since: Time,
}

/// A report's tally as it is to be stored, once the report has been charged.
pub(super) struct Counted(Option<(TallyKey, Tally)>);

/// How well a login fits accounting that does not name it.
fn fit(login: &Session, request: &CreditRequest, (nas, report): (&Nas, &NasReport)) -> Option<u8> {
    let own = login.client.origin.as_ref()?.nas()?;
    let is_other_call =
        report.abilities.has_calls && login.called() != request.conditions.called.as_deref();
    match own.session.is_empty() {
        false if own.session == nas.session => Some(2 + u8::from(own.name == nas.name)),
        _ if is_other_call => None,
        true => Some(1),
        // A gateway may ask under the id of a call's incoming leg.
        false => (report.abilities.has_calls && !nas.has_call_id).then_some(0),
    }
}

impl Tallies {
    pub(super) fn new(since: Time) -> Self {
        Self { cache: Cache::new(Table::Memory, keys::TALLY, 0), since }
    }

    /// Whether a session's Start or Stop may have been sent while nobody took it, and may yet come again.
    pub(super) fn may_be_resent(&self, session: &Session, now: Time) -> bool {
        now < self.since + RESENDING
            && session.tracking().is_some_and(|own| own.opened < self.since)
    }

    pub(super) fn cache(&mut self) -> &mut dyn Pending {
        &mut self.cache
    }

    pub(super) fn find(&mut self, base: &Base, key: &TallyKey) -> Result<Option<Tally>> {
        Ok(self.cache.get(&*base.store, key)?.and_then(|own| own.at(base.now)))
    }

    fn put(&mut self, base: &Base, key: TallyKey, value: Tally) {
        let kept = MEMORY[usize::from(value.last().is_some_and(|(_, is_stopped)| !is_stopped))];
        self.cache.put(key, Expiring { until: base.now + kept.max(base.policy.memory), value });
    }

    /// A login under the id of a running session renews that session.
    fn renew(
        &mut self,
        (base, sessions): (&mut Base, &mut Sessions),
        request: &mut CreditRequest,
        key: TallyKey,
    ) -> Result<()> {
        let Some(mut tally) = self.find(base, &key)? else { return Ok(()) };
        let running = tally
            .last()
            .filter(|(_, is_stopped)| !is_stopped)
            .and_then(|(id, _)| sessions.running(id));
        if let Some(session) = running.filter(|own| !own.is_offline())
            && sessions.find(base, &request.session)?.is_none()
        {
            let lasted = session.tracking().and_then(|own| own.unreported(base.now));
            request.report.iter_mut().for_each(|own| own.seconds = lasted);
            (request.session, request.number) = (session.id, 1);
            tally.note_login();
            self.put(base, key, tally);
        }
        Ok(())
    }

    /// Gives a NAS's request its session. Says false if there is none for it, and none is needed.
    pub(super) fn assign(
        &mut self,
        (base, sessions): (&mut Base, &mut Sessions),
        request: &mut CreditRequest,
        is_waiting: impl Fn(&SessionId) -> bool,
    ) -> Result<bool> {
        let (Some(report), Some(nas)) = (request.report.as_deref(), request.nas()) else {
            return Ok(true);
        };
        let (mut key, moment) = (report.key, report.moment(base.now));
        match report.event {
            NasEvent::Login if !nas.session.is_empty() && !report.abilities.has_calls => {
                return self.renew((base, sessions), request, key).map(|()| true);
            }
            NasEvent::Start | NasEvent::Interim | NasEvent::Stop | NasEvent::Failed => {}
            _ => return Ok(true),
        }
        let mut tally = self.find(base, &key)?;
        let named =
            report.login.as_ref().filter(|id| !tally.as_ref().is_some_and(|own| own.has(id)));
        // A copy, since the request takes the decoded session itself.
        let mut copy = |id| {
            sessions.running(id).map_or_else(|| sessions.find(base, id), |own| Ok(Some(own.into())))
        };
        let named = named.map(&mut copy).transpose()?.flatten();
        let named = named.filter(|own| own.tracking().is_some());
        // The same session may be reported from another address, as through a second proxy.
        let is_same = |own: &&Session| {
            own.client
                .origin
                .as_ref()
                .and_then(|own| own.nas())
                .is_some_and(|own| own.session == nas.session)
        };
        if let Some((_, first)) =
            named.as_deref().filter(is_same).and_then(|own| own.tracking()?.accounting)
        {
            (key, tally) = (first, self.find(base, &first)?);
        }
        let login = match &named {
            _ if report.login.is_none() => {
                let all =
                    sessions.index.logins_of(&nas.user_at_address()).filter(|id| !is_waiting(id));
                let all = all.take(LOGINS).filter_map(|id| sessions.running(id));
                let fitting =
                    all.filter_map(|own| Some((fit(&own, request, (nas, report))?, own.id)));
                fitting.min_by_key(|(rank, _)| std::cmp::Reverse(*rank)).map(|(_, id)| id)
            }
            Some(own) if own.awaits_accounting() && !is_waiting(&own.id) => Some(own.id.clone()),
            _ => None,
        };
        if report.event == NasEvent::Failed {
            return Ok(login.map(|id| request.session = id).is_some());
        }
        let mut tally = tally.unwrap_or_default();
        let is_lost = match tally
            .last()
            .filter(|(id, _)| report.event == NasEvent::Start && !sessions.is_open(id))
        {
            Some((id, _)) => sessions.find(base, id)?.is_some_and(|own| own.is_lost()),
            None => false,
        };
        let (has_login, has_call_id) = (login.is_some(), nas.has_call_id);
        let evidence =
            Evidence { has_login, is_named: has_login && named.is_some(), is_lost, has_call_id };
        let known = tally.session_of(report, moment, evidence);
        request.session = known.unwrap_or_else(|| {
            let id = login.unwrap_or_else(|| request.session.made_unique(base.serial()));
            tally.begin(id.clone(), report, moment);
            id
        });
        // An accounting session may have another user name than its login.
        if let Some(login) = named.filter(|own| !own.identities.is_empty() && own.has_begun()) {
            request.identities = login.identities;
        }
        request.report.iter_mut().for_each(|own| own.key = key);
        self.put(base, key, tally);
        Ok(true)
    }

    /// Has a NAS's request say what it adds and asks for. `None` if it has no news.
    pub(super) fn count(
        &mut self,
        base: &Base,
        (request, arrived): (&mut CreditRequest, Time),
        session: Option<&Session>,
    ) -> Result<Option<Counted>> {
        let Some(report) = request.report.as_deref() else { return Ok(Some(Counted(None))) };
        let (mut added, mut counted, moment) = (Default::default(), None, report.moment(arrived));
        match report.event {
            NasEvent::Login if request.number == 0 || report.seconds.is_none() => {}
            NasEvent::Review | NasEvent::Changed | NasEvent::Restricted | NasEvent::Failed => {
                if !session.is_some_and(Session::has_begun) {
                    return Ok(None);
                }
                request.number = 1;
            }
            NasEvent::Login
            | NasEvent::Start
            | NasEvent::Interim
            | NasEvent::Stop
            | NasEvent::Cut => {
                let mut tally = self.find(base, &report.key)?.unwrap_or_default();
                // These two have their effect even if they add nothing.
                let nothing =
                    matches!(report.event, NasEvent::Login | NasEvent::Cut).then_some((added, 1));
                let Some(news) = tally.count(&request.session, report, moment).or(nothing) else {
                    return Ok(None);
                };
                ((added, request.number), counted) = (news, Some((report.key, tally)));
                request.at = request.at.or((report.delay > 0).then_some(moment));
            }
        }
        aggregator::translate_report(request, added, session);
        Ok(Some(Counted(counted)))
    }

    /// A report that finds no room is not answered, and counts when it comes again.
    pub(super) fn keep(&mut self, base: &Base, Counted(counted): Counted, reply: &CreditReply) {
        if let Some((key, mut tally)) = counted.filter(|_| reply.refusal != Some(Refusal::TooMany))
        {
            tally.account =
                reply.allowance.as_ref().and_then(|own| own.account.clone()).or(tally.account);
            self.put(base, key, tally);
        }
    }
}
