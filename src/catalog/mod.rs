//! Reads and checks what operators write about prices and offers: the [`Catalog`], lists of accounts
//! and partners' invoices.

mod accounts;
mod composites;
mod dates;
mod deck;
mod description;
mod enquiry;
mod folder;
mod function;
mod invoice;
mod numbers;
mod offers;
mod revision;
mod services;
mod sheet;
mod stm;
mod sucl;
mod tariffs;
mod terms;
mod values;
mod xml;

pub(crate) use accounts::AccountList;
pub(crate) use description::{Offer, describe};
pub(crate) use enquiry::{Enquiry, Priced};
pub(crate) use folder::Catalog;
pub(crate) use invoice::InvoiceRow;
pub(crate) use numbers::DecimalMark;
pub(crate) use revision::{Revision, replace_file};
pub(crate) use stm::parse_tariff_map;
pub(crate) use sucl::{parse_usage_limits, write_usage_limits};
