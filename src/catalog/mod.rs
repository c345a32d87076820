//! Reads and checks what operators write about prices and offers: the [`Catalog`], lists of accounts
//! and partners' invoices.

mod accounts;
mod composites;
mod currencies;
mod dates;
mod deck;
mod description;
mod difference;
mod enquiry;
mod folder;
mod function;
mod function_value;
mod history;
mod invoice;
mod items;
mod map_list;
mod numbers;
mod offers;
mod resellers;
mod revision;
mod services;
mod sharing;
mod sheet;
mod shelf;
mod slips;
mod source;
mod stm;
mod sucl;
mod tariffs;
mod terms;
mod values;
mod workbook;
mod xml;

pub(crate) use accounts::{AccountList, AccountRow};
pub(crate) use description::{Offer, describe};
pub(crate) use enquiry::{Enquiry, Priced};
pub(crate) use folder::{Catalog, Loading};
pub(crate) use history::{Edits, History, Kept, edit};
pub(crate) use invoice::InvoiceRow;
pub(crate) use map_list::{ListedMap, find_map, list_maps};
pub(crate) use numbers::DecimalMark;
pub(crate) use revision::{Comparison, Revision};
pub(crate) use shelf::Upload;
pub(crate) use source::{Pieces, Source};
pub(crate) use stm::{idle_coverage, parse_tariff_map};
pub(crate) use sucl::{idle_limits, parse_usage_limits, unknown_services, write_usage_limits};
