//! All that a writer can be asked to do, with where it is done.
//!
//! In a cluster a command travels as its name and its arguments in CBOR. Nodes of two releases
//! run side by side during an upgrade, so a command keeps its name and its arguments.

use minicbor::{Decode, Encode};

use super::editions::Prepared;
use super::ledger::Ledger;
use super::place::Place;
use super::publications::Listed;
use super::writer::{self, Job};
use super::{
    AccessChange, Ask, Change, Deposit, Engine, EngineError, Entry, Errand, Holder, ImportReport,
    Keyed, NewAccount, Opening, Operator, Publish, Published, Response, Result, Side, Statement,
};
use crate::aggregator::{CallOrder, CallView, CompositeView, Demand, Session, Summary};
use crate::balance::{Account, Bundle, Movement, Payment, Profile, UsageLimits};
use crate::model::{
    AccountId, Amount, CompositeOrder, CreditReply, CreditRequest, PaymentId, Serial, SessionId,
    Time, Units,
};
use crate::rating::Registration;
use crate::store::Table;

pub(super) trait Portable: Encode<()> + for<'b> Decode<'b, ()> + Send + 'static {}

impl<T: Encode<()> + for<'b> Decode<'b, ()> + Send + 'static> Portable for T {}

pub(super) fn pack(value: &impl Portable) -> Vec<u8> {
    minicbor::to_vec(value).expect("writing to memory cannot fail")
}

pub(super) fn unpack<T: Portable>(bytes: &[u8]) -> Result<T> {
    minicbor::decode(bytes)
        .map_err(|error| EngineError::Unavailable(format!("a node is not understood: {error}")))
}

/// Takes a command's result in CBOR.
pub(super) type Then = Box<dyn FnOnce(Result<Vec<u8>>) + Send>;

pub(super) struct Command<A, T> {
    pub(super) name: &'static str,
    pub(super) place: fn(&A) -> Place,
    pub(super) run: fn(&mut Ledger, A, Time) -> Result<T>,
}

impl<A: Portable, T: Portable> Command<A, T> {
    fn job(self, arguments: &[u8], then: Then) -> Job {
        let arguments = unpack(arguments);
        writer::job(
            move |ledger, now| (self.run)(ledger, arguments?, now),
            |result| then(result.map(|output| pack(&output))),
        )
    }
}

/// Makes a function for each command that describes it, and [`job`]. A command that starts with
/// `pub` also becomes a method of [`Engine`], which waits for the durable result.
macro_rules! commands {
    ($ledger:ident, $now:ident; $(
        $(#[$doc:meta])* $(pub($scope:ident))? fn $name:ident $arguments:tt -> $output:ty,
        at $place:expr => $run:expr;
    )*) => {
        $(commands!(@one $ledger $now [$(#[$doc])*] [$($scope)?] $name $arguments $output, $place, $run);)*

        /// The job for a command that has travelled.
        pub(super) fn job(name: &str, arguments: &[u8], then: Then) -> Job {
            match name {
                $(stringify!($name) => $name().job(arguments, then),)*
                _ => writer::job(|_, _| Err(EngineError::Unavailable("the owner runs an older release".into())), then),
            }
        }
    };
    (@one $ledger:ident $now:ident [$($doc:tt)*] [] $name:ident ($($argument:ident: $kind:ty),*) $output:ty, $place:expr, $run:expr) => {
        $($doc)*
        #[allow(unused_variables, clippy::type_complexity, clippy::needless_question_mark, clippy::unit_arg)]
        pub(super) fn $name() -> Command<($($kind,)*), $output> {
            Command { name: stringify!($name), place: |($($argument,)*)| $place, run: |$ledger, ($($argument,)*), $now| $run }
        }
    };
    (@one $ledger:ident $now:ident [$($doc:tt)*] [$scope:ident] $name:ident ($($argument:ident: $kind:ty),*) $output:ty, $place:expr, $run:expr) => {
        commands!(@one $ledger $now [] [] $name ($($argument: $kind),*) $output, $place, $run);

        impl Engine {
            $($doc)*
            pub($scope) async fn $name(&self, $($argument: $kind),*) -> Result<$output> {
                self.run(self::$name(), ($($argument,)*)).await
            }
        }
    };
}

commands! {
    ledger, now;

    // Sessions

    fn credit(request: CreditRequest, key: Option<Keyed>) -> CreditReply,
    at Place::request(request, key.as_ref()) => {
        let session = request.session.clone();
        let reply = match key {
            Some(key) => ledger.credit_keyed(request, key, now),
            None => ledger.credit(&request, now).map_err(Into::into),
        };
        ledger.return_idle_advance(&session, now);
        reply
    };

    fn peer_connected(partition: u8, host: String, state: Option<u32>) -> (),
    at Place::partition(*partition) => Ok(ledger.peer_connected(&host, state, now)?);

    pub(crate) fn summon(session: SessionId, demand: Demand) -> Summary,
    at Place::of(Table::Sessions, session) => ledger.summon(&session, demand, now);

    pub(super) fn responded(errand: Errand, response: Response) -> (),
    at Place::of(Table::Sessions, &errand.session) => Ok(ledger.responded(&errand, response, now)?);

    fn sessions_of(account: AccountId, after: Option<Vec<u8>>, limit: usize) -> Vec<Session>,
    at Place::account(account) => ledger.sessions_of(&account, after.as_deref(), limit);

    /// A service broker's order, which opens the composite first if there is an `opening`.
    pub(crate) fn order(id: SessionId, opening: Option<Opening>, order: CompositeOrder) -> CompositeView,
    at Place::composite(id, opening.as_ref().map(|opening| &opening.account))
        => Ok(ledger.order(&id, opening, &order, now)?.view());

    pub(crate) fn composite(id: SessionId) -> CompositeView,
    at Place::composite(id, None) => Ok(ledger.composite(&id, now)?.view());

    // Accounts

    fn put_account(partition: u8, id: AccountId, profile: Profile) -> (Account, bool),
    at Place::partition(*partition) => ledger.put_account(id, profile, now);

    fn import(partition: u8, accounts: Vec<NewAccount>, trial: Option<Vec<AccountId>>) -> ImportReport,
    at Place::partition(*partition) => ledger.import(accounts, trial, now);

    /// A group's limits are set in the one partition that is named.
    fn set_limits(partition: u8, holder: Holder, limits: Option<UsageLimits>) -> (),
    at match holder {
        Holder::Account(id) => Place::account(id),
        Holder::Group(_) => Place::partition(*partition),
    } => ledger.set_limits(holder, limits, now);

    pub(crate) fn deposit(deposit: Deposit) -> Movement,
    at Place::account(&deposit.account) => ledger.deposit(deposit, now);

    pub(crate) fn set_suspended(id: AccountId, suspended: bool) -> Account,
    at Place::account(id) => ledger.set_suspended(&id, suspended, now);

    pub(crate) fn set_plan(id: AccountId, plan: Option<String>) -> Account,
    at Place::account(id) => ledger.set_plan(&id, plan, now);

    /// Sells a bundle of the catalog, once for each `key`.
    pub(crate) fn add_bundle(id: AccountId, bundle: String, expires: Option<Time>, key: String) -> Bundle,
    at Place::account(id) => ledger.add_bundle(&id, &bundle, expires, &key, now);

    /// Takes a letter out of the outbox.
    pub(crate) fn delivered(letter: Serial) -> (),
    at Place::of(Table::Outbox, letter.to_bytes())
        => Ok(ledger.batch.delete(Table::Outbox, &letter.to_bytes()));

    // What belongs to no account

    fn install(edition: Prepared, change: Option<(String, Option<Registration>)>) -> u64,
    at Place::default() => Ok(ledger.install(edition, change, now));

    fn version(partition: u8) -> u64,
    at Place::partition(*partition) => Ok(ledger.editions.latest());

    pub(crate) fn change_access(service: AccountId, change: AccessChange) -> (),
    at Place::default() => ledger.change_access(service, change);

    /// Gives an operator a token in place of any other, or takes it away.
    pub(crate) fn set_operator(name: String, operator: Option<Operator>) -> (),
    at Place::default() => Ok(ledger.set_operator(&name, operator));

    /// Adds to the log of changes, or with an `id` completes an entry.
    pub(crate) fn log_change(id: Option<Serial>, change: Change) -> Serial,
    at Place::default() => Ok(ledger.log_change(id, change, now));

    /// Says whether the name was free. If it was not, nothing changes.
    pub(crate) fn put_ticket(name: String, account: AccountId, until: Time) -> bool,
    at Place::default() => ledger.put_ticket(name, account, until, now);

    pub(crate) fn drop_ticket(name: String) -> (),
    at Place::default() => Ok(ledger.tickets.delete(name));

    pub(crate) fn publish(publish: Publish) -> Published,
    at Place::default() => Ok(ledger.publish(publish, now));

    /// All that is published. A document whose digest is `known` comes without its text.
    pub(crate) fn publications(known: Vec<u64>) -> Vec<Listed>,
    at Place::default() => Ok(ledger.list_publications(&known));

    // Payments

    /// Holds the money, and says whether the payment is new.
    pub(crate) fn issue_payment(new: Payment) -> (Payment, bool),
    at Place::account(&new.payer) => ledger.issue_payment(new, now);

    fn spend_payment(id: PaymentId, payee: AccountId) -> Payment,
    at Place::payment(id) => ledger.spend_payment(&id, payee, now);

    fn reimburse(id: PaymentId, payee: AccountId) -> Payment,
    at Place::payment(id) => ledger.reimburse(&id, &payee, now);

    fn owed(partition: u8) -> Vec<Payment>,
    at Place::partition(*partition) => Ok(ledger.owed());

    fn receive(payment: Payment, payee: AccountId) -> (),
    at Place::account(payee) => ledger.receive(&payment, payee, now);

    fn handed_over(id: PaymentId) -> (),
    at Place::payment(id) => Ok(ledger.handed_over(&id, now));

    fn open_call(order: CallOrder) -> CallView,
    at Place::token_call(&order.id).or(Table::Accounts, &order.payer) => ledger.open_call(order, now);

    pub(crate) fn token_call(id: SessionId) -> CallView,
    at Place::token_call(id) => ledger.token_call(&id, now).and_then(|call| ledger.view_call(&call, now));

    pub(crate) fn add_token(id: SessionId, token: PaymentId) -> CallView,
    at Place::token_call(id) => ledger.add_token(&id, &token, now);

    /// Also gives the payments that are now owed to other partitions.
    fn end_call(id: SessionId, used: Units) -> (CallView, Vec<Payment>),
    at Place::token_call(id) => {
        let call = ledger.token_call(&id, now)?;
        Ok((ledger.end_call(call, Some(used), now)?, ledger.owed()))
    };

    // Partners. A cluster that has any has one partition.

    pub(crate) fn put_partner(home: String, realm: String, credit_limit: Amount) -> (),
    at Place::default() => ledger.put_partner(home, realm, credit_limit, now);

    /// The partner has our records up to `entry`, and our statements up to `statement`.
    pub(crate) fn partner_has(realm: String, entry: u64, statement: u64) -> (),
    at Place::default() => ledger.partner_has(realm, entry, statement);

    /// Books a statement, once. With a `key` it is our own, and the partner has yet to take it.
    pub(crate) fn settle(realm: String, statement: Statement, key: Option<String>) -> (),
    at Place::default() => ledger.settle(&realm, statement, key, now);

    /// Changes the amount of a record that is not settled, and books the difference.
    pub(crate) fn correct(realm: String, side: Side, sequence: u64, amount: Amount) -> (),
    at Place::default() => ledger.correct(&realm, side, sequence, amount, now);

    /// Charges our users for all of an offline partner's records or none, and counts the new ones.
    pub(crate) fn import_entries(realm: String, cap: Amount, entries: Vec<Entry>, trial: bool) -> usize,
    at Place::default() => ledger.import_entries(&realm, cap, entries, trial, now);

    /// What a guest's home must be asked before the request is charged.
    pub(crate) fn ask_for(request: CreditRequest) -> Option<Ask>,
    at Place::default() => Ok(ledger.ask(&request, now)?);

    pub(crate) fn advanced_sessions() -> Vec<SessionId>,
    at Place::default() => Ok(ledger.advanced_sessions());

    pub(crate) fn has_advance(session: SessionId) -> bool,
    at Place::default() => Ok(ledger.partners.advances.held(&session).is_some());

    /// Passes a home's demand on to its user's session, and says whether that is open.
    pub(crate) fn summon_guest(realm: String, id: SessionId, demand: Demand) -> bool,
    at Place::default() => Ok(ledger.summon_guest(&realm, &id, demand, now));
}
