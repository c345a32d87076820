//! The Balance Manager: accounts, reservations and the books.
//!
//! Money moves only through a [`Wallet`], which books every change to an [`Account`] against one
//! of the organisation's own accounts in the [`Books`].

mod account;
mod books;
mod wallet;

pub(crate) use account::{Account, Profile};
pub(crate) use books::{Books, Movement, MovementKind};
pub(crate) use wallet::{Overuse, Wallet};
