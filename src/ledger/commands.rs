//! All that a ledger can be asked to do, with where it is done.
//!
//! In a cluster a command travels as its name and its arguments in CBOR. Nodes of two releases
//! run side by side during an upgrade, so a command keeps its name and its arguments.

use minicbor::bytes::ByteVec;

use super::accounts::{self, Deposit, Holder, IdentityChange};
use super::alerts::Alert;
use super::billing::{self, AccountStatement, ClosedMonth, Progress};
use super::catalog_files::{self, CatalogFiles};
use super::catalogs::Prepared;
use super::effects::{Ran, Response, ServerRequest};
use super::erasure::{self, Erased};
use super::error::{LedgerError, Result};
use super::import::{self, ImportReport, NewAccount};
use super::legs::Imported;
use super::news::News;
use super::operators::{self, Change, Operator};
use super::orders::{self, Opening};
use super::parcel::Parcel;
use super::partition::Ledger;
use super::partners::{Cutoff, Entry, PartnerTerms, Side, Statement};
use super::place::{Clue, Place, Rank};
use super::plans::{PlanChange, PlanChanged};
pub(crate) use super::portable::{Portable, pack, unpack};
use super::publications::{Listed, Publish, Published};
use super::reratings::Order;
use super::runs::{self, RerateRun};
use super::services::{AccessChange, Keyed};
use super::token_calls::{Extension, Token};
use super::traces::Rewrite;
use super::upkeep::{self, Chore, ChoreDone};
use super::vouchers::{BatchState, Digest, Redemption, VoucherBatch};
use super::waiters::Task;
use super::{
    amendments, assertions, carried, closure, directory, estimates, lending, outbound, plans,
    supervision, token_calls,
};
use crate::aggregator::{
    self, CallOrder, CallView, Claim, ClaimReply, Composite, CompositeView, Confirmation, Demand,
    Foreign, Record, Refused, Subscriber, Summary,
};
use crate::balance::{
    Account, Bundle, Closure, HomeReply, Payment, Profile, Suspension, Transaction, UsageLimits,
};
use crate::model::{
    AccountId, Amount, CompositeOrder, CreditReply, CreditRequest, Identity, Month, PaymentId,
    Serial, SessionId, TaxMode, Time, Units,
};
use crate::rating::Registration;
use crate::store::Table;

pub(crate) struct Command<A, T> {
    pub(crate) name: &'static str,
    pub(crate) arguments: A,
    place: fn(&A) -> Place,
    apply: fn(&mut Ledger, A) -> Result<Ran<T>>,
}

impl<A: Portable, T: Portable> Command<A, T> {
    pub(crate) fn place(&self) -> Place {
        (self.place)(&self.arguments)
    }

    pub(super) fn again(&self) -> Self
    where
        A: Clone,
    {
        Self { arguments: self.arguments.clone(), ..*self }
    }

    pub(crate) fn run(self, ledger: &mut Ledger, now: Time) -> Result<Ran<T>> {
        ledger.state.base.now = now;
        let ran = (self.apply)(ledger, self.arguments);
        // The command stands. A session that does not hear of it now does so with its next report.
        let missing = ledger.state.base.loans.missing.take();
        let _ = ledger.supervisor.spread_news(&mut ledger.state);
        ledger.state.base.loans.missing = missing;
        ran
    }

    fn run_packed(self, ledger: &mut Ledger, now: Time) -> Result<Ran<Vec<u8>>> {
        Ok(match self.run(ledger, now)? {
            Ran::Done(output) => Ran::Done(pack(&output)),
            Ran::Waits(ticket) => Ran::Waits(ticket),
        })
    }
}

/// Makes a function for each command that describes it, and [`run_packed`]. Its body sees the
/// ledger and that ledger's state, and gives the output, or with `waits` a [`Ran`].
macro_rules! commands {
    ($ledger:ident, $state:ident; $(
        $(#[$doc:meta])* fn $name:ident ($($argument:ident: $kind:ty),*) -> $output:ty,
        at $place:expr => $($waits:ident:)? $run:block
    )*) => {
        $(
            $(#[$doc])*
            #[allow(unused_variables, clippy::type_complexity, clippy::needless_question_mark, clippy::unit_arg)]
            pub(crate) fn $name($($argument: $kind),*) -> Command<($($kind,)*), $output> {
                Command {
                    name: stringify!($name),
                    arguments: ($($argument,)*),
                    place: |($($argument,)*)| $place,
                    apply: |$ledger, ($($argument,)*)| {
                        let $state = &mut $ledger.state;
                        commands!(@ran $($waits)? $run)
                    },
                }
            }
        )*

        pub(super) fn place_of(name: &str, arguments: &[u8]) -> Option<Place> {
            match name {
                $(stringify!($name) => {
                    let ($($argument,)*) = unpack::<($($kind,)*)>(arguments).ok()?;
                    Some(self::$name($($argument),*).place())
                })*
                _ => None,
            }
        }

        /// Runs a command that has travelled.
        pub(super) fn run_packed(name: &str, arguments: &[u8], ledger: &mut Ledger, now: Time) -> Result<Ran<Vec<u8>>> {
            match name {
                $(stringify!($name) => {
                    let ($($argument,)*) = unpack::<($($kind,)*)>(arguments)?;
                    self::$name($($argument),*).run_packed(ledger, now)
                })*
                _ => Err(LedgerError::Unavailable("the owner runs an older release".into())),
            }
        }
    };
    (@ran waits $run:block) => { $run };
    (@ran $run:block) => { Ok(Ran::Done($run)) };
}

commands! {
    ledger, state;

    // Sessions and composites

    /// A service without Diameter has a `key` in place of a request number.
    fn credit(request: CreditRequest, key: Option<Keyed>) -> CreditReply,
    at Place::request(request, key.as_ref()) => waits: {
        ledger.supervisor.notice_restart(state, request.origin.as_ref())?;
        ledger.waiting.credit(state, request, key)
    }

    fn peer_connected(partition: u8, host: String, origin_state: Option<u32>) -> (),
    at Place::partition(*partition) => { ledger.supervisor.peer_connected(state, &host, origin_state)? }

    fn nas_restarted(partition: u8, client: String, until: Time) -> (),
    at Place::partition(*partition) => { ledger.supervisor.nas_restarted(state, &client, until)? }

    /// Logs a refusal that an edge has decided.
    fn note_refusal(refused: Refused) -> (),
    at refused.account.as_ref().map(Place::account).unwrap_or_default() => { state.refusals.note(Some(refused)) }

    fn demand(session: SessionId, demand: Demand) -> Summary,
    at Place::of(Clue::Session(session.clone())) => { supervision::demand(state, &session, demand)? }

    fn responded(request: ServerRequest, response: Response) -> (),
    at Place::partition(request.partition) => { ledger.supervisor.responded(state, request, response)? }

    /// Stores the time beside what the `system` clock says, for the next start.
    fn note_time(partition: u8, system: Time) -> (),
    at Place::partition(*partition) => { state.base.share.clock = Some((state.base.now, system)) }

    /// The time is about to jump `to` this.
    fn expect_jump(partition: u8, to: Time) -> (),
    at Place::partition(*partition) => {
        ledger.supervisor.bear_silence(to, &state.base.policy);
        state.base.share.clock = Some((to, to));
    }

    /// The open sessions that an account uses or pays for, in the order of their ids.
    fn sessions_of(partition: u8, account: AccountId, after: Option<Vec<u8>>, limit: usize) -> Vec<SessionId>,
    at Place::partition(*partition) => { supervision::sessions_of(state, &account, after.as_deref(), limit) }

    /// A service broker's order, which opens the composite first if there is an `opening`.
    fn order(id: SessionId, opening: Option<Opening>, order: CompositeOrder) -> CompositeView,
    at Place::composite(id, opening.as_ref().map(|opening| &opening.subscriber))
        => { orders::order(state, &id, opening, &order)?.view() }

    /// What such an order would come to, and the trial that asks a roamer's home about it.
    fn check_order(id: SessionId, opening: Opening, order: CompositeOrder) -> (CompositeView, Option<Claim>),
    at Place::composite(id, Some(&opening.subscriber)) => {
        let (composite, _) = orders::ordered(state, &id, Some(opening), &order)?;
        (composite.view(), estimates::claim(&state.base, &composite, true))
    }

    /// What has a roamer's home hold the estimate of a composite, and whether it is known to.
    fn estimate_claim(id: SessionId) -> Option<(Claim, bool)>, at Place::composite(id, None) => {
        let composite = orders::composite(state, &id)?;
        estimates::claim(&state.base, &composite, false).zip(composite.at_home.map(|(_, is_held)| is_held))
    }

    /// `name` is the id of that claim.
    fn estimate_replied(id: SessionId, name: SessionId, is_held: bool) -> (), at Place::composite(id, None) => {
        orders::estimate_replied(state, &id, (name, is_held))?
    }

    /// An order by Diameter.
    fn order_by_request(request: CreditRequest, order: CompositeOrder) -> CreditReply,
    at Place::order(request) => {
        ledger.supervisor.notice_restart(state, request.origin.as_ref())?;
        orders::by_request(state, request, &order)?
    }

    fn composite(id: SessionId) -> CompositeView,
    at Place::composite(id, None) => { orders::composite(state, &id)?.view() }

    /// The first of this partition's running composites that an account uses or pays for.
    fn composites_of(partition: u8, account: AccountId, limit: usize) -> Vec<CompositeView>, at Place::partition(*partition) => {
        state.composites.of_account(&account).take(limit).map(Composite::view).collect()
    }

    // Accounts

    fn put_account(partition: u8, id: AccountId, profile: Profile) -> (Account, bool),
    at Place::partition(*partition) => { accounts::put(&mut state.base, id, profile)? }

    fn import(partition: u8, accounts: Vec<NewAccount>, trial: Option<Vec<AccountId>>) -> ImportReport,
    at Place::partition(*partition) => { import::import(&mut state.base, accounts, trial)? }

    /// Sets or removes the document of that name. A group's is set in the one partition that is named.
    fn set_limits(partition: u8, holder: Holder, name: Option<String>, limits: Option<UsageLimits>) -> (),
    at match holder {
        Holder::Account(id) => Place::account(id),
        Holder::Group(_) => Place::partition(*partition),
    } => { accounts::set_limits(&mut state.base, holder, name, limits)? }

    fn deposit(deposit: Deposit) -> Transaction,
    at Place::account(&deposit.account) => { accounts::deposit(state, deposit)? }

    fn change_identity(id: AccountId, identity: Identity, change: IdentityChange) -> Account,
    at Place::account(id) => { accounts::change_identity(&mut state.base, id, identity, change)? }

    fn set_suspension(id: AccountId, suspension: Option<Suspension>) -> Account,
    at Place::account(id) => { accounts::set_suspension(&mut state.base, id, suspension)? }

    fn change_plan(id: AccountId, change: PlanChange, is_preview: bool) -> PlanChanged,
    at Place::account(id) => { plans::change_plan(state, id, change, is_preview)? }

    /// Books a one-off fee with its reason, once for each `key`.
    fn charge_fee(id: AccountId, fee: (String, Amount), key: String) -> Record,
    at Place::account(id) => { plans::charge_fee(state, id, fee, &key)? }

    /// Sells a bundle of the catalog, once for each `key`.
    fn add_bundle(id: AccountId, bundle: String, expires: Option<Time>, key: String) -> Bundle,
    at Place::account(id) => { plans::add_bundle(state, id, &bundle, expires, &key)? }

    /// Takes an event out of the webhooks' outbox.
    fn delivered(event: Serial) -> (),
    at Place::of(Clue::Event(*event)) => { state.base.batch.delete(Table::Outbox, &event.to_bytes()) }

    // Undoing, closing and erasing

    fn refund(record: Serial, order: (Option<Amount>, String), key: String) -> Record, at Place::of(Clue::Record(*record)) => {
        amendments::refund(state, record, order, &key)?
    }

    fn reverse(account: AccountId, transaction: Serial, reason: String, key: String) -> Transaction, at Place::account(account) => {
        amendments::reverse(state, (account, transaction), reason, &key)?
    }

    fn take_back_bundle(account: AccountId, number: u64, reason: String) -> Option<Record>, at Place::account(account) => {
        amendments::take_back_bundle(state, account, number, reason)?
    }

    /// An id for a re-rating, and the version of the catalog that it is to go by.
    fn begin_run() -> (Serial, u64), at Place::default() => {
        (state.base.serial(), state.base.pricing(None)?.version)
    }

    fn note_run(run: RerateRun) -> (), at Place::default() => {
        runs::note(state, &run)
    }

    /// Has sessions that are still open corrected when they end.
    fn place_order(partition: u8, id: Serial, order: Order) -> (), at Place::partition(*partition) => {
        runs::place(state, id, order)?
    }

    fn rerate(record: Serial, order: Order) -> Option<Vec<(AccountId, Amount)>>, at Place::of(Clue::Record(*record)) => {
        runs::correct(state, record, &order)?
    }

    /// Without a closure, it withdraws the one that the account has.
    fn close(id: AccountId, closure: Option<Closure>) -> Account, at Place::account(id) => {
        match closure {
            Some(closure) => closure::close(state, id, closure)?,
            None => closure::withdraw(state, &id)?,
        }
    }

    fn begin_erasure(id: AccountId, is_renamed: bool) -> Option<AccountId>, at Place::account(id) => {
        erasure::begin(&mut state.base, &id, is_renamed)?
    }

    fn erase_record(record: Serial, erased: Erased) -> (), at Place::of(Clue::Record(*record)) => {
        erasure::record(&mut state.base, record, &erased)?
    }

    fn erase_transactions(ids: Vec<Serial>, erased: Erased) -> (), at Place::account(&erased.0) => {
        erasure::transactions(&mut state.base, &ids, &erased)?
    }

    fn erase_carried(partition: u8, erased: Erased) -> (), at Place::partition(*partition) => {
        erasure::carried(ledger, &erased)?
    }

    fn erase_traces(partition: u8, rewrites: Vec<Rewrite>) -> (), at Place::partition(*partition) => {
        erasure::rewrite(&mut state.base, rewrites)
    }

    fn finish_erasure(id: AccountId, has_moved: bool) -> Account, at Place::account(id) => {
        erasure::finish(&mut state.base, &id, has_moved)?
    }

    // Fraud, vouchers, statements and CDR files

    fn acknowledge(alert: Serial, by: String) -> Alert, at Place::of(Clue::Alert(*alert)) => {
        let alert = Alert::acknowledged(&*state.base.store, alert, by, state.base.now)?;
        alert.write(&mut state.base.batch);
        alert
    }

    /// Sets the fraud rules that do not apply to an account. Without them, it releases the account.
    fn guard(id: AccountId, exempt: Option<Vec<String>>) -> Account, at Place::account(id) => {
        accounts::guard(&mut state.base, id, exempt)?
    }

    fn set_tax(id: AccountId, tax: Option<TaxMode>) -> Account, at Place::account(id) => {
        let mut account = accounts::existing(&mut state.base, &id)?;
        account.tax = tax;
        state.base.put_account(account.clone());
        account
    }

    fn issue_vouchers(batch: VoucherBatch, codes: Vec<Digest>) -> VoucherBatch, at Place::default() => {
        ledger.vouchers.issue(&state.base, batch, codes)?
    }

    fn set_vouchers(batch: Serial, wanted: BatchState) -> VoucherBatch, at Place::default() => {
        ledger.vouchers.set_state(&state.base, batch, wanted)?
    }

    fn redeem(account: AccountId, code: Digest, by: Option<String>, key: Option<String>) -> Redemption, at Place::default() => {
        ledger.vouchers.redeem(&mut state.base, (account, code), (by, key))?
    }

    /// Has a plan's unpaid fee tried again.
    fn renew(id: AccountId) -> (), at Place::account(id) => {
        let pricing = state.base.pricing(None)?;
        let mut holdings = state.load(Subscriber::Account(id), &[], &pricing)?;
        aggregator::renew(&mut holdings, state.base.context(&pricing));
        state.keep(holdings, None, &pricing)?
    }

    fn begin_statements(month: Month) -> Progress, at Place::default() => {
        ledger.billing.progress(&state.base, month)?
    }

    /// Once this is done, the partition has committed all that it will ever book before `time`.
    fn pass(partition: u8, time: Time) -> (), at Place::partition(*partition) => {
        let is_past = state.base.serial().time() >= time;
        is_past.then_some(()).ok_or_else(|| LedgerError::Conflict("the month is not over yet".into()))?
    }

    fn issue_statements(drafts: Vec<AccountStatement>, until: Time) -> Vec<AccountStatement>, at Place::default() => {
        ledger.billing.issue(&state.base, drafts, until)?
    }

    fn book_tax(id: AccountId, month: Month, tax: Amount) -> (), at Place::account(id) => {
        billing::book_tax(&mut state.base, id, month, tax)?
    }

    fn close_month(closed: ClosedMonth) -> (), at Place::default() => {
        ledger.billing.close(&mut state.base, closed)?
    }

    fn import_leg(id: AccountId, leg: [u8; 16], alike: Vec<Serial>, request: Box<CreditRequest>) -> Imported, at Place::account(id) => {
        ledger.legs.import(state, (id, leg), alike, *request)?
    }

    // Between partitions

    /// Gives the account under that id of a loan, once its turn has come.
    fn lend(id: AccountId, loan: Serial) -> Option<Parcel>, at Place::account(id) => waits: {
        if !state.base.is_own(&id)? {
            return Ok(Ran::Done(None));
        }
        if loan.partition() == state.base.share.number {
            return Err(LedgerError::Unavailable("the account has just been made".into()));
        }
        let ticket = state.base.ticket();
        state.base.wait(Task::Lend(ticket, id.clone(), loan), Some(id));
        Ok(Ran::Waits(ticket))
    }

    fn give_back(loan: Serial, parcel: Parcel) -> (), at Place::account(&parcel.account.id) => {
        let id = parcel.account.id.clone();
        if !state.base.is_own(&id)? {
            return Err(LedgerError::NoAccount(id));
        }
        lending::take_back(state, (&id, loan), Some(parcel))?
    }

    fn recall(loan: Serial) -> (),
    at Place::partition(loan.partition()) => waits: { Ok(ledger.lending.recall(&mut state.base, loan)) }

    /// The result of the [`Errand`](super::Errand) with this id.
    fn replied(id: Serial, result: Result<ByteVec>) -> (),
    at Place::partition(id.partition()) => { ledger.lending.replied(state, id, result)? }

    /// Of accounts that this partition's sessions may draw on.
    fn hear(partition: u8, news: Vec<News>) -> (),
    at Place::partition(*partition) => { ledger.supervisor.hear(state, news)? }

    fn ranks(partition: u8, clues: Vec<Clue>) -> Vec<Option<Rank>>,
    at Place::partition(*partition) => { clues.iter().map(|own| Ok(ledger.rank(own)?)).collect::<Result<_>>()? }

    /// Says of each name whether the partition beside it may make it.
    fn reserve(keeper: u8, names: Vec<(Clue, u8)>) -> Vec<bool>,
    at Place::partition(*keeper) => {
        names.into_iter().map(|(name, maker)| ledger.names.reserve(name, maker, state.base.now)).collect()
    }

    /// Writes or deletes those of the directory's pointers that this partition keeps.
    fn point(partition: u8, identities: Vec<(Identity, Option<u8>)>) -> (),
    at Place::partition(*partition) => { directory::point(&mut state.base.batch, &identities) }

    // What belongs to no account

    /// `change` is the registration, or its withdrawal, that the catalog is the first to have.
    fn install(catalog: Prepared, change: Option<(String, Option<Registration>)>) -> u64,
    at Place::default() => { state.base.catalogs.install(catalog, change, &mut state.base.batch, state.base.now)? }

    /// The same in a cluster, whose nodes all get the files.
    fn install_from(catalog: Prepared, files: CatalogFiles) -> u64, at Place::default() => {
        let version = state.base.catalogs.install(catalog, None, &mut state.base.batch, state.base.now)?;
        catalog_files::keep(&mut state.base.batch, files);
        version
    }

    /// Takes a catalog that partition 0 has installed.
    fn adopt(partition: u8, version: u64, catalog: Prepared) -> (),
    at Place::partition(*partition) => { state.base.catalogs.adopt(version, catalog, &mut state.base.batch, state.base.now) }

    fn version(partition: u8) -> u64,
    at Place::partition(*partition) => { state.base.catalogs.latest() }

    fn change_access(service: AccountId, change: AccessChange) -> (),
    at Place::default() => { ledger.services.change(&state.base, service, change)? }

    /// Gives an operator a token in place of any other, or takes it away.
    fn set_operator(name: String, operator: Option<Operator>) -> (),
    at Place::default() => { operators::set(&mut state.base, &name, operator) }

    /// Counts an operator's act towards the day's ceiling, once. Says whether it is new.
    fn draw_allowance(name: String, act: String, amount: Amount, most: Amount) -> bool, at Place::default() => {
        ledger.allowances.draw(&mut state.base, (&name, &act), amount, most)?
    }

    fn put_back_allowance(name: String, act: String) -> (), at Place::default() => {
        ledger.allowances.put_back(&mut state.base, (&name, &act))?
    }

    fn note_chore(chore: Chore, done: ChoreDone) -> (), at Place::default() => { upkeep::note(&mut state.base, chore, done) }

/// Adds to the log of changes, or with an `id` completes an entry.
    fn log_change(id: Option<Serial>, change: Change) -> Serial,
    at Place::default() => { operators::log(&mut state.base, id, change) }

    /// Says whether the name was free. If it was not, nothing changes.
    fn put_ticket(name: String, account: AccountId, until: Time) -> bool,
    at Place::default() => { ledger.tickets.put(&state.base, name, account, until)? }

    fn drop_ticket(name: String) -> (),
    at Place::default() => { ledger.tickets.remove(name) }

    fn publish(publish: Publish) -> Published,
    at Place::default() => { ledger.publications.publish(publish, state.base.now) }

    /// All that is published. A document whose digest is `known` comes without its text.
    fn publications(known: Vec<u64>) -> Vec<Listed>,
    at Place::default() => { ledger.publications.list(&known) }

    // Payments

    /// Holds the money, and says whether the payment is new.
    fn issue_payment(new: Payment) -> (Payment, bool),
    at Place::account(&new.payer) => { state.payments.issue(&mut state.base, new)? }

    /// One for less than `price` stays unspent.
    fn spend_payment(id: PaymentId, payee: AccountId, price: Amount) -> Payment, at Place::payment(id) => {
        state.payments.spend(&mut state.base, &id, (payee, price))?
    }

    fn validated_payment(id: PaymentId, payee: AccountId) -> Payment, at Place::payment(id) => {
        state.payments.validated_for(&state.base, &id, &payee)?
    }

    /// For an assertion that the partner has issued, and has validated for our payee.
    fn reimburse_for(realm: String, id: PaymentId, amount: Amount, payee: AccountId) -> (), at Place::default() => {
        assertions::reimburse(state, &realm, (id, amount), &payee)?
    }

    fn reimburse(id: PaymentId, payee: AccountId) -> Payment,
    at Place::payment(id) => { state.payments.reimburse(&mut state.base, &id, &payee)? }

    fn owed(partition: u8) -> Vec<Payment>,
    at Place::partition(*partition) => { state.payments.owed() }

    fn receive(payment: Payment, payee: AccountId) -> (),
    at Place::account(payee) => { state.payments.receive(&mut state.base, &payment, payee)? }

    fn handed_over(id: PaymentId) -> (),
    at Place::payment(id) => { state.payments.handed_over(&mut state.base, &id) }

    /// If it `is_drawn`, its tokens come from the payer's account.
    fn open_call(order: CallOrder, foreign: Option<Foreign>, is_drawn: bool) -> CallView,
    at Place::token_call(&order.id).or([Clue::Account(order.payer.clone())]) => {
        ledger.token_calls.begin(&mut state.base, order, foreign, is_drawn)?
    }

    fn check_call(order: CallOrder, is_drawn: bool) -> (), at Place::default() => {
        ledger.token_calls.check(&mut state.base, &order, is_drawn)?
    }

    fn token_call(id: SessionId) -> CallView, at Place::token_call(id) => {
        let call = ledger.token_calls.known(&state.base, &id)?;
        token_calls::view(&mut state.base, &call)?
    }

    fn extend_call(id: SessionId, token: Token, confirmed: Units) -> Extension, at Place::token_call(id) => {
        ledger.token_calls.extend(state, &id, token, confirmed)?
    }

    /// Also gives the payments that are now owed to other partitions.
    fn end_call(id: SessionId, used: Units) -> (CallView, Vec<Payment>), at Place::token_call(id) => {
        let call = ledger.token_calls.known(&state.base, &id)?;
        (ledger.token_calls.end(state, call, Some(used))?, state.payments.owed())
    }

    /// Agrees to be the foreign provider of a partner's call.
    fn carry_call(realm: String, id: SessionId, wanted: Confirmation, published: Vec<String>) -> (), at Place::default() => {
        carried::confirm((&mut ledger.token_calls, state), (&realm, &id), wanted, &published)?
    }

    // Partners. Partition 0 keeps their books, and has their users' sessions.

    /// Makes these the partners. `home` is our own realm.
    fn set_partners(home: String, partners: Vec<PartnerTerms>) -> (),
    at Place::default() => { state.partners.configure(&mut state.base, &home, partners)? }

    /// The reply to the [`HomeRequest`](super::HomeRequest) with this `id`.
    fn home_replied(realm: String, session: SessionId, id: Serial, reply: HomeReply) -> (),
    at Place::default() => { ledger.waiting.home_replied(state, realm, &session, id, reply) }

    /// Passes a home's demand on to its subscriber's session, and says whether that is open.
    fn home_demands(realm: String, id: SessionId, demand: Demand) -> bool,
    at Place::default() => {
        let session = state.links.session_of(&realm, &id).cloned();
        session.is_some_and(|session| supervision::demand(state, &session, demand).is_ok())
    }

    /// What has come of an update's report to a home that speaks plain Credit-Control.
    fn home_answered(realm: String, id: SessionId, number: u32, is_taken: bool, knows: bool) -> (),
    at Place::default() => { state.links.note_answer((&realm, &id), number, (is_taken, knows)) }

    /// Such a home is about to be sent our records up to `entry`.
    fn partner_may_have(realm: String, entry: u64) -> (),
    at Place::default() => {
        state.base.require_partner(&realm)?;
        state.partners.partner_may_have(&realm, entry)?
    }

    /// A partner's claim for a subscriber of ours. One session may cost `cap`.
    fn claim(claim: Claim, cap: Amount) -> ClaimReply,
    at Place::claim(claim) => {
        let reply = outbound::claim(state, &claim, cap)?;
        if claim.sequence.is_some() {
            carried::paid(&mut ledger.token_calls, state, (&claim.realm, &claim.id))?;
        }
        reply
    }

    /// The partner has our records up to `entry`, and our statements up to `statement`.
    fn partner_has(realm: String, entry: u64, statement: u64) -> (),
    at Place::default() => {
        state.base.require_partner(&realm)?;
        state.partners.partner_has(&realm, entry, statement)?;
        ledger.waiting.delivered(state, &realm, entry);
    }

    /// Books a statement, once. With a `key` it is our own, and the partner has yet to take it.
    fn settle(realm: String, statement: Statement, key: Option<String>) -> (),
    at Place::default() => {
        state.base.require_partner(&realm)?;
        state.partners.settle(&mut state.base, &realm, statement, key)?
    }

    /// Changes the amount of a record that is not settled, and books the difference.
    fn correct(realm: String, side: Side, sequence: u64, amount: Amount) -> (),
    at Place::default() => {
        state.base.require_partner(&realm)?;
        state.partners.correct(&mut state.base, &realm, side, sequence, amount)?
    }

    /// The home has these `ids` after the number `after`. Ours that have those numbers make way.
    fn align(realm: String, after: u64, ids: Vec<SessionId>) -> (),
    at Place::default() => {
        state.base.require_partner(&realm)?;
        let last = state.partners.align(&mut state.base, &realm, after, &ids)?;
        ledger.waiting.delivered(state, &realm, last);
    }

    /// The home has lost our records after `last`, which are to be delivered again.
    fn rewind(realm: String, last: u64) -> (),
    at Place::default() => {
        state.base.require_partner(&realm)?;
        state.partners.rewind(&mut state.base, &realm, last)?
    }

    /// Takes a record that the partner has and we lack. One session may cost `cap`.
    fn take_record(realm: String, side: Side, entry: Entry, cap: Amount) -> (),
    at match side {
        Side::Abroad => Place::claim(&entry.clone().bare_claim(realm)),
        Side::Guests => Place::default(),
    } => {
        state.base.require_partner(&realm)?;
        outbound::take_record(state, &realm, side, entry, cap)?
    }

    /// Bills a roamer's session that the home has charged, and that a restore has lost here.
    fn bill_forgotten(realm: String, entry: Entry) -> (),
    at Place::default() => {
        state.base.require_partner(&realm)?;
        state.partners.bill_forgotten(&mut state.base, &realm, entry)?
    }

    /// Books a statement of the partner's. Our records between `from` and its cut-off come to `amount`.
    fn adopt_statement(realm: String, from: Cutoff, statement: Statement, amount: Amount) -> (),
    at Place::default() => {
        state.base.require_partner(&realm)?;
        state.partners.adopt(&mut state.base, &realm, from, statement, amount)?
    }

    /// Takes back what the partner has had for records that it has given no number.
    fn drop_unnumbered(realm: String) -> (),
    at Place::default() => {
        state.base.require_partner(&realm)?;
        state.partners.drop_unnumbered(&mut state.base, &realm)?
    }

    /// Charges our users for all of an offline partner's records or none, and counts the new ones.
    /// With several partitions only a `trial` may have more than one.
    fn import_entries(realm: String, cap: Amount, entries: Vec<Entry>, trial: bool) -> usize,
    at Place::default().or_user(entries.first().filter(|_| !trial).map(|own| &own.user)) => { outbound::import(state, &realm, cap, entries, trial)? }
}
