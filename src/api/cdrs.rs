//! Routes that charge the legs of CDR files.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{Body, Query, Raw};
use super::logged::Logged;
use super::problem::Problem;
use super::queries::Kind;
use super::{Api, Shared};
use crate::aggregator::{Ending, Record};
use crate::catalog::{CdrFile, CdrOptions, Leg, Rejected};
use crate::engine;
use crate::ledger::{self, Imported, LedgerError, Paging, Reader, commands};
use crate::model::{
    AccountId, Amount, Conditions, CreditRequest, Direction, Identity, Invalid, Numbering,
    Quantities, Refusal, RequestKind, Serial, ServiceRequest, Time, Unit, Units, limits,
};

/// Legs that one request may have, and that are looked up together.
pub(crate) const LEGS_AT_ONCE: usize = 5_000;
/// Those that are under way at once. More would keep other requests waiting.
const CHARGED_AT_ONCE: usize = 500;
/// To read so many records takes no longer than to look up those of one account.
const RECORDS_FOR_A_LOOKUP: usize = 50;
/// By how much two clocks may differ for one call.
const SLACK: u64 = 30;
/// How the session ids of imported legs begin.
const SESSION: &str = "cdr;";

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct CdrReport {
    pub(crate) charged: u64,
    pub(crate) amount: Amount,
    /// Legs that an import has had before, and those that were charged while they ran.
    pub(crate) imported_before: u64,
    pub(crate) charged_online: u64,
    /// Rows of calls that nobody answered, that went to no number or to the account itself, or that another row has.
    pub(crate) skipped: usize,
    /// Rows that cannot be charged. Importing them again tries them again.
    pub(crate) rejected: Vec<Rejected>,
}

impl CdrReport {
    pub(crate) fn add(&mut self, more: Self) {
        (self.charged, self.amount) = (self.charged + more.charged, self.amount + more.amount);
        (self.imported_before, self.charged_online) = (
            self.imported_before + more.imported_before,
            self.charged_online + more.charged_online,
        );
        self.skipped += more.skipped;
        self.rejected.extend(more.rejected);
    }
}

/// The account that a code names, or that had the identity at the time.
fn account_of(
    reader: &Reader,
    leg: &Leg,
    numbering: &Numbering,
    known: &mut HashMap<String, Holders>,
) -> ledger::Result<Option<AccountId>> {
    let (code, name) = (
        leg.user.as_deref(),
        leg.user.as_ref().or(leg.calling.as_ref()).cloned().unwrap_or_default(),
    );
    let holders = match known.entry(format!("{} {name}", code.is_some())) {
        Entry::Occupied(own) => own.into_mut(),
        Entry::Vacant(new) => {
            let account = match code
                .and_then(|own| own.parse::<AccountId>().ok())
                .filter(|own| own.partner().is_none())
                .map(|id| reader.account(&id))
            {
                None | Some(Err(LedgerError::NoAccount(_))) => None,
                Some(account) => Some(account?.id),
            };
            let mut all = Vec::from_iter(account.map(|own| (own, Time::default(), None)));
            for identity in [name.clone(), numbering.international(&name).to_string()]
                .into_iter()
                .filter_map(|own| own.parse::<Identity>().ok())
            {
                if all.is_empty() {
                    all.extend(
                        reader
                            .holders(&identity)?
                            .into_iter()
                            .map(|own| (own.account, own.from, own.until)),
                    );
                }
            }
            new.insert(all)
        }
    };
    // Before its first holder, a number counts as that one's.
    let holder = holders.iter().rfind(|own| own.1 <= leg.answered).or(holders.first());
    Ok(holder.filter(|own| own.2.is_none_or(|until| leg.answered < until)).map(|own| own.0.clone()))
}

type Holders = Vec<(AccountId, Time, Option<Time>)>;

/// The call of a record, as a CDR could have it.
pub(super) struct Heard {
    pub(super) id: Serial,
    pub(super) started: Time,
    pub(super) seconds: u64,
    pub(super) cost: Option<Amount>,
}

impl Heard {
    /// With the called number.
    pub(super) fn of(record: &Record) -> Option<(String, Self)> {
        let timed =
            record.lines.iter().filter(|own| own.rated.unit == Unit::Second && !own.wholesale);
        let seconds = timed.map(|own| own.rated.used.0).sum();
        let heard = Self { id: record.id, started: record.started, seconds, cost: record.cost };
        Some((
            record
                .called
                .as_ref()
                .filter(|_| {
                    seconds > 0 && !matches!(record.ending, Ending::Refund | Ending::Correction)
                })?
                .to_string(),
            heard,
        ))
    }

    /// How unlike a leg it is, if it can be that leg at all. It began between the leg's start and its answer, or up to `slack` beside.
    pub(super) fn distance(&self, leg: &Leg, slack: u64) -> Option<u64> {
        let apart = |answered: Time| {
            self.started
                .since(answered)
                .max(answered.less_seconds(leg.ringing).since(self.started))
                .as_secs()
        };
        leg.times()
            .map(apart)
            .min()
            .filter(|own| *own <= slack)
            .map(|own| own + self.seconds.abs_diff(leg.seconds))
    }
}

/// Calls by their accounts and numbers.
type Calls = HashMap<(AccountId, String), Vec<Heard>>;

/// The calls of one account or of all that other clients have charged around the time of these
/// legs. Gives up once it has read more than `most` records.
fn heard(
    reader: &Reader,
    (id, most): (Option<&AccountId>, usize),
    legs: &[&Leg],
    late: Duration,
) -> ledger::Result<Option<Calls>> {
    let from = legs.iter().map(|own| own.started().less_seconds(SLACK)).min();
    let to = legs
        .iter()
        .flat_map(|own| own.times().map(|time| time + Duration::from_secs(own.seconds) + late))
        .max();
    let mut paging = Paging { from, to, ..Paging::all(false, limits::PAGE_ITEMS) };
    let (mut all, mut read) = (Calls::new(), 0);
    while read <= most {
        let page = reader.lists().records(id, paging)?;
        for own in
            page.items.iter().filter(|own| !own.session.as_ref().starts_with(SESSION.as_bytes()))
        {
            if let Some((called, call)) = Heard::of(own) {
                all.entry((own.account.clone(), called)).or_default().push(call);
            }
        }
        (read, paging) = (read + page.items.len(), paging.after(page.next.as_deref()));
        if page.next.is_none() {
            return Ok(Some(all));
        }
    }
    Ok(None)
}

/// The accounting record of a leg, and the key by which it counts once.
fn request(leg: &Leg, service: Option<&String>) -> Result<([u8; 16], CreditRequest), Invalid> {
    let texts = [&leg.calling, &leg.trunk_group].into_iter().flatten().chain([&leg.called]);
    let key = hex::decode(&leg.key)
        .ok()
        .and_then(|own| own.try_into().ok())
        .ok_or_else(|| Invalid("its key is not 32 hexadecimal digits".into()))?;
    if texts.into_iter().any(|own| own.len() > limits::TEXT_BYTES)
        || !(1..=7 * 86_400).contains(&leg.seconds)
    {
        return Err(Invalid(
            "a number is too long, or the call has not lasted from a second to a week".into(),
        ));
    } else if leg.answered > engine::now() + Duration::from_secs(600) {
        return Err(Invalid(format!(
            "its time, {}, lies in the future; is the zone right?",
            leg.answered
        )));
    }
    let mut request =
        CreditRequest::new(format!("{SESSION}{}", leg.key).parse()?, 0, RequestKind::Termination);
    (request.offline, request.at) = (true, Some(leg.answered + Duration::from_secs(leg.seconds)));
    request.conditions = Conditions {
        context: Some("32260@3gpp.org".into()),
        direction: Some(Direction::Originating),
        service: service.cloned(),
        called: Some(leg.called.as_str().into()),
        calling: leg.calling.as_deref().map(Into::into),
        trunk_group: leg.trunk_group.as_deref().map(Into::into),
        ..Conditions::default()
    };
    let used = Some(Quantities::only(Unit::Second, Units(leg.seconds)));
    request.services = vec![ServiceRequest {
        used,
        cumulative: true,
        has_length: true,
        ..ServiceRequest::default()
    }];
    Ok((key, request))
}

impl Api {
    async fn charge_legs(
        &self,
        legs: Vec<Leg>,
        service: Option<String>,
    ) -> Result<CdrReport, Problem> {
        let (settings, late) = (
            self.settings.clone(),
            self.reloader.config.charging.session_timeout() + Duration::from_secs(SLACK),
        );
        let prepared = self.query(Kind::Long, move |reader| {
            let (mut report, mut known, mut by_account, mut orders) =
                (CdrReport::default(), HashMap::new(), HashMap::<_, Vec<_>>::new(), Vec::new());
            for leg in &legs {
                match account_of(&reader, leg, &settings.numbering, &mut known)? {
                    Some(id) => by_account.entry(id).or_default().push(leg),
                    None => report.rejected.push(Rejected {
                        line: leg.line,
                        cause: format!(
                            "no account has the id or had the identity {:?}",
                            leg.user.as_ref().or(leg.calling.as_ref()).map_or("", |own| own)
                        ),
                    }),
                }
            }
            // Legs that are close in time are best looked up together.
            let most = RECORDS_FOR_A_LOOKUP * by_account.len();
            let of_all = match by_account.len() {
                0 | 1 => None,
                _ => heard(&reader, (None, most), &Vec::from_iter(&legs), late)?,
            };
            for (id, legs) in by_account {
                let own = match of_all {
                    Some(_) => None,
                    None => heard(&reader, (Some(&id), usize::MAX), &legs, late)?,
                };
                let (heard, profile) =
                    (of_all.as_ref().or(own.as_ref()), reader.account(&id)?.profile);
                for leg in legs {
                    // It has been called itself.
                    if leg.called.parse().is_ok_and(|own| profile.has(&own)) {
                        report.skipped += 1;
                        continue;
                    }
                    let mut alike: Vec<_> = heard
                        .and_then(|all| all.get(&(id.clone(), leg.called.clone())))
                        .into_iter()
                        .flatten()
                        .filter_map(|own| Some((own.distance(leg, SLACK)?, own.id)))
                        .collect();
                    alike.sort_unstable();
                    match request(leg, service.as_ref()) {
                        Ok((key, own)) => orders.push((
                            leg.line,
                            commands::import_leg(
                                id.clone(),
                                key,
                                alike.into_iter().map(|own| own.1).collect(),
                                own.into(),
                            ),
                        )),
                        Err(cause) => {
                            report.rejected.push(Rejected { line: leg.line, cause: cause.0 })
                        }
                    }
                }
            }
            Ok((report, orders))
        });
        let (mut report, mut orders) = prepared.await?;
        while !orders.is_empty() {
            let some = orders.drain(..orders.len().min(CHARGED_AT_ONCE));
            for (line, outcome) in try_join_all(
                some.map(async |(line, own)| self.engine.run(own).await.map(|own| (line, own))),
            )
            .await?
            {
                let mut reject =
                    |cause: &str| report.rejected.push(Rejected { line, cause: cause.into() });
                match outcome {
                    Imported::Charged(amount) => {
                        (report.charged, report.amount) =
                            (report.charged + 1, report.amount + amount)
                    }
                    Imported::Before => report.imported_before += 1,
                    Imported::Online => report.charged_online += 1,
                    Imported::AccountClosed => reject("its account is closed"),
                    Imported::Refused(Refusal::Barred) => {
                        reject("the tariff bars its number, and so has no price for it")
                    }
                    Imported::Refused(_) => {
                        reject("the catalog has no service or no price for it; --service names one")
                    }
                }
            }
        }
        Ok(report)
    }

    pub(super) async fn read_cdrs(
        &self,
        Raw(file): Raw,
        options: CdrOptions,
        needs_user: bool,
    ) -> Result<CdrFile, Problem> {
        let (terms, settings) = (self.billing.clone(), self.settings.clone());
        let read = move |_| {
            CdrFile::read(&file, &options, (&terms.zone, &settings.numbering), needs_user)
                .map_err(|cause| Invalid(format!("the file is refused: {cause}")).into())
        };
        self.query(Kind::Long, read).await
    }
}

fn logged(mut report: CdrReport) -> (Logged, Json<CdrReport>) {
    report.rejected.sort_by_key(|own| own.line);
    (Logged::changes([format!("{} calls for {} VU", report.charged, report.amount)]), Json(report))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Legs {
    /// 5,000 at most.
    legs: Vec<Leg>,
    service: Option<String>,
}

/// Charge legs that `tariffa records import` has read from a file
#[utoipa::path(post, path = "/v1/cdrs/legs", operation_id = "import_legs", request_body = Legs, responses((status = OK, body = CdrReport)))]
pub(super) async fn import_legs(
    State(api): Shared,
    Body(Legs { legs, service }): Body<Legs>,
) -> Result<(Logged, Json<CdrReport>), Problem> {
    if legs.len() > LEGS_AT_ONCE {
        return Err(Invalid(format!("one request has at most {LEGS_AT_ONCE} legs")).into());
    }
    if let Some(service) = &service {
        api.publisher.check_service(service).await?;
    }
    api.charge_legs(legs, service).await.map(logged)
}

/// Charge the calls of a CDR file of up to 64 MiB. Each leg counts once
#[utoipa::path(post, path = "/v1/cdrs/imports", operation_id = "import_cdrs", params(CdrOptions), request_body(content = String, content_type = "text/csv"), responses((status = OK, body = CdrReport)))]
pub(super) async fn import(
    State(api): Shared,
    Query(options): Query<CdrOptions>,
    file: Raw,
) -> Result<(Logged, Json<CdrReport>), Problem> {
    let service = options.service.clone();
    if let Some(service) = &service {
        api.publisher.check_service(service).await?;
    }
    let CdrFile { legs, rejected, skipped, .. } = api.read_cdrs(file, options, true).await?;
    let mut report = CdrReport { skipped, rejected, ..CdrReport::default() };
    for some in legs.chunks(LEGS_AT_ONCE) {
        report.add(api.charge_legs(some.into(), service.clone()).await?);
    }
    Ok(logged(report))
}
