//! What a command or a request says of a CDR file.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::model::Zone;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CdrFormat {
    Asterisk,
    Freeswitch,
    /// Any other, by its columns
    #[default]
    Csv,
}

#[derive(Clone, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct CdrOptions {
    /// Who has written the file
    #[arg(long, default_value = "csv")]
    pub(super) format: CdrFormat,
    /// For csv: which columns are called, start, seconds, user, id, calling, trunk, cost and clock, like called=Destination,start=3
    #[arg(long, value_name = "LIST")]
    pub(super) columns: Option<String>,
    /// The dialplan's contexts, with commas between them, in which a row without an account code goes by its caller's number
    #[arg(long, value_name = "NAMES")]
    pub(super) context: Option<String>,
    /// That of the file's times [default: the node's]
    #[arg(long, value_name = "ZONE")]
    #[param(value_type = Option<String>)]
    pub(super) timezone: Option<Zone>,
    /// Whether 01/02/2027 has the day first or the month, if no row shows it
    #[arg(long, value_parser = ["dmy", "mdy"])]
    pub(super) dates: Option<String>,
    /// Its numbers start with the country code, so a spreadsheet has dropped no zeros
    #[arg(long)]
    pub(super) international: bool,
    /// The service that its calls are for [default: the one that fits a call from an IMS]
    #[arg(long, value_name = "ID")]
    pub(crate) service: Option<String>,
}

impl CdrOptions {
    pub(super) fn has_context(&self, name: &str) -> bool {
        self.context.iter().flat_map(|own| own.split(',')).any(|own| own.trim() == name)
    }
}
