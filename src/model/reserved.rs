//! What stands in place of a subscriber between partners.

use super::{Identity, IdentityKind, PaymentId};

/// Each travels as a private identity that no client may name.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Reserved {
    /// The bearer of an assertion that the home has issued.
    Bearer(PaymentId),
    /// Such an assertion, which the sender has reimbursed to one of its payees.
    Payment(PaymentId),
    /// What the receiver has earned as a provider: of a component, or of a token call.
    Share,
    /// A roamer's composite has ended, and its estimate is no longer needed.
    Composite,
}

impl Reserved {
    pub(crate) fn identity(&self) -> Identity {
        Identity::private(&match self {
            Self::Bearer(id) => format!("(bearer) {id}"),
            Self::Payment(id) => format!("(payment) {id}"),
            Self::Share => "(share)".into(),
            Self::Composite => "(composite)".into(),
        })
    }

    pub(crate) fn of(identity: &Identity) -> Option<Self> {
        let (IdentityKind::Private, name) = identity.parts() else { return None };
        match name.split_once(' ').unwrap_or((name, "")) {
            ("(bearer)", id) => id.parse().ok().map(Self::Bearer),
            ("(payment)", id) => id.parse().ok().map(Self::Payment),
            ("(share)", "") => Some(Self::Share),
            ("(composite)", "") => Some(Self::Composite),
            _ => None,
        }
    }
}
