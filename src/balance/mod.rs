//! The Balance Manager: accounts, reservations, bundles, limits and the books.
//!
//! Money moves only through a [`Wallet`], which books every change to an [`Account`] against one
//! of the organisation's own accounts in the [`Books`].

mod account;
mod books;
mod bundle;
mod limits;
mod notice;
mod offers;
mod payment;
mod reservation;
mod spending;
mod wallet;

pub(crate) use account::{Account, Profile};
pub(crate) use books::{Books, Movement, MovementKind};
pub(crate) use bundle::{Bundle, Cover, Measure};
pub(crate) use limits::{Discount, Overdraft, PeriodLimit, Purpose, ServiceName, UsageLimits};
pub(crate) use notice::Notice;
pub(crate) use offers::{BundleOffer, Offers, Plan, Subscription};
pub(crate) use payment::{Payment, PaymentState};
pub(crate) use reservation::{Claim, Reservation};
pub(crate) use wallet::{Budget, Overuse, Party, Wallet};
