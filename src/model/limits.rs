//! The limits of the charging core. `docs/limits.md` lists them for operators.

/// Bytes in an account's id.
pub(crate) const ACCOUNT_ID_BYTES: usize = 128;
/// Bytes in an identity.
pub(crate) const IDENTITY_BYTES: usize = 256;
/// Identities of one account, and of one request.
pub(crate) const IDENTITIES: usize = 32;
/// Numbers in the ranges of one account.
pub(crate) const NUMBERS: usize = 10_000;
/// Identities that are blocked in one account, and patterns of destinations that it bars, each.
pub(crate) const BARS: usize = 256;
/// Bytes in a Session-Id.
pub(crate) const SESSION_ID_BYTES: usize = 512;
/// Bytes in any other text that is stored: a reason, an idempotency key, a called party.
pub(crate) const TEXT_BYTES: usize = 256;
/// Services in one request, and those of one session that can be granted something.
pub(crate) const SERVICES: usize = 64;
/// Recipients of one message.
pub(crate) const RECIPIENTS: usize = 64;
/// Price periods of one service in a session, after which equal ones are joined.
pub(crate) const PERIODS: usize = 256;
/// Stretches of one service's usage, between priced ones, that are remembered as paid by bundles.
pub(crate) const BUNDLED_RUNS: usize = 16;
/// Rates in one charge that a refund tells apart.
pub(crate) const RUNGS: usize = 64;
/// Funding lines of one session: its services, and their changes of payer or called party.
pub(crate) const LINES: usize = 256;
/// Services of all sessions that are remembered under one charging identifier.
pub(crate) const TALLIES: usize = 512;
/// Counters of limits and tiers that one account keeps, unless more are running.
pub(crate) const COUNTERS: usize = 256;
/// Debits under one Session-Id that a refund under that id can find.
pub(crate) const DEBITS_OF_SESSION: usize = 256;
/// Charge records through which a refund looks for its debits.
pub(crate) const REFUND_DEPTH: usize = 1_000;
/// Roamers' sessions that wait for one home at once.
pub(crate) const WAITING: usize = 4_096;
/// Bundles that one account holds.
pub(crate) const BUNDLES: usize = 512;
/// With this many, an account buys no more. The rest of the room is for its plan.
pub(crate) const BUNDLES_SOLD: usize = 256;
/// With this many, a new bundle is added to an equal one.
pub(crate) const BUNDLES_APART: usize = 64;
/// Services whose latest record an account knows.
pub(crate) const CHARGED_SERVICES: usize = 1_024;
/// Services, tariffs, bundles, plans and composites of a catalog, each.
pub(crate) const CATALOG_ITEMS: usize = 10_000;
/// Patterns or other alternatives in one list of the catalog.
pub(crate) const ALTERNATIVES: usize = 100_000;
/// Bytes in a pattern of the catalog.
pub(crate) const PATTERN_BYTES: usize = 1_024;
/// Versions of the catalog that sessions or late reports may still need.
pub(crate) const CATALOG_VERSIONS: usize = 2_000;
/// The same, when a service sends a tariff map; and those of them that one service has made.
pub(crate) const VERSIONS_FOR_MAPS: usize = 1_500;
pub(crate) const VERSIONS_OF_ONE_MAP: usize = 250;
/// Balance thresholds of one account.
pub(crate) const THRESHOLDS: usize = 16;
/// Sets of limits in an account's profile, and SUCL documents of an account or a group.
pub(crate) const LIMIT_SETS: usize = 16;
/// Bytes in the name of such a set.
pub(crate) const LIMIT_NAME_BYTES: usize = 64;
/// Services that a set in a profile names.
pub(crate) const LIMITED_SERVICES: usize = 64;
/// Bytes in an XML document.
pub(crate) const XML_BYTES: usize = 256 * 1024;
/// Tariff maps that are registered through the API.
pub(crate) const REGISTRATIONS: usize = 1_000;
/// Tariffs of one service beside its usual one: those in the catalog, and those that it registers.
pub(crate) const VARIANTS: usize = 100;
/// Bytes in a registered map's pattern. Two of them and a service's id fit [`TEXT_BYTES`].
pub(crate) const MAP_PATTERN_BYTES: usize = 48;
/// Sessions open at once on a node.
pub(crate) const OPEN_SESSIONS: usize = 4_000_000;
/// Accounts in one import request.
pub(crate) const IMPORT_ACCOUNTS: usize = 1_000;
/// Their identities together, with each number of a range.
pub(crate) const IMPORT_IDENTITIES: usize = 100_000;
/// Items on one page of a list.
pub(crate) const PAGE_ITEMS: usize = 1_000;
/// A page ends early once its items take this much in the store.
pub(crate) const PAGE_BYTES: usize = 1 << 20;
/// Components of a composite, and rules of a component.
pub(crate) const COMPONENTS: usize = 16;
/// Services of open sessions that belong to one composite.
pub(crate) const MEMBERS: usize = 64;
/// Composites of one account that have no record yet.
pub(crate) const COMPOSITES_OF_ACCOUNT: usize = 16;
/// Payments and token calls in flight on a node.
pub(crate) const PAYMENTS: usize = 1_000_000;
/// Payments in flight of one payer.
pub(crate) const PAYMENTS_OF_PAYER: usize = 1_000;
/// Bytes in an account's certificates.
pub(crate) const CERTIFICATE_BYTES: usize = 16 * 1024;
/// Documents that providers have published.
pub(crate) const PUBLICATIONS: usize = 256;
/// Parts of one line's price that a roamer's home is told.
pub(crate) const DETAILS: usize = 32;
/// Charge records that one page of a search looks at.
pub(crate) const SEARCHED_RECORDS: usize = 20_000;
/// Changes of terms in one service of a session, beyond which it cannot be re-rated.
pub(crate) const RUNS: usize = 128;
pub(crate) const FRAUD_RULES: usize = 100;
