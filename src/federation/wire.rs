//! Credit-Control between partners: CC-Money in VU, with the AVP Roaming.
//!
//! Each request is signed with the secret that the two share, since an address proves little.

use aws_lc_rs::hmac;

use super::{Channels, Federation};
use crate::diameter::avp::{self, Code};
use crate::diameter::{Avp, Avps, Builder, Fault, Message, credit, result};
use crate::engine::Advance;
use crate::model::{
    Amount, CreditRequest, Currency, Identity, Origin, PartnerClaim, RequestKind, SessionId, Units,
    Visit, limits,
};

/// All that one request says.
struct Said<'a> {
    to: &'a str,
    session: &'a SessionId,
    number: u32,
    user: &'a Identity,
    visit: &'a Visit,
    claim: PartnerClaim,
}

impl Said<'_> {
    fn signed_text(&self) -> String {
        let (Visit { realm, service, kind, is_event }, PartnerClaim { total, asked, sequence, .. }) =
            (self.visit, self.claim);
        serde_json::json!([
            realm,
            self.to,
            self.session,
            self.number,
            self.user,
            total,
            asked,
            sequence,
            service,
            kind,
            is_event
        ])
        .to_string()
    }
}

impl Channels {
    fn key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.secret.as_bytes())
    }
}

fn write_money(to: &mut Builder, units: Code, amount: Amount) {
    to.group(units, |units| {
        credit::money(
            units,
            avp::CC_MONEY,
            Currency::default().convert(amount),
            Currency::default().number,
        )
    });
}

impl Federation {
    /// A request to a guest's home.
    pub(super) fn request(
        &self,
        channels: &Channels,
        advance: &Advance,
        claim: PartnerClaim,
    ) -> Builder {
        let Advance { id, guest, visit, .. } = advance;
        let (kind, number) = match claim.sequence {
            Some(_) => (
                if claim.total < Amount::ZERO { credit::EVENT } else { credit::TERMINATION },
                advance.number.saturating_add(1),
            ),
            None => {
                (if advance.number == 0 { credit::INITIAL } else { credit::UPDATE }, advance.number)
            }
        };
        let said = Said { to: &guest.realm, session: id, number, user: &guest.user, visit, claim };
        let (user_kind, data) = guest.user.subscription();
        let mut request = self.node.request(credit::COMMAND, &id.to_string());
        request
            .bytes(avp::DESTINATION_REALM, &guest.realm)
            .u32(avp::AUTH_APPLICATION_ID, credit::APPLICATION)
            .bytes(avp::SERVICE_CONTEXT_ID, format!("roaming@{}", visit.realm))
            .u32(avp::CC_REQUEST_TYPE, kind)
            .u32(avp::CC_REQUEST_NUMBER, number)
            .group(avp::SUBSCRIPTION_ID, |id| {
                id.u32(avp::SUBSCRIPTION_ID_TYPE, user_kind).bytes(avp::SUBSCRIPTION_ID_DATA, data);
            });
        match kind {
            credit::EVENT => write_money(
                request.u32(avp::REQUESTED_ACTION, credit::REFUND_ACCOUNT),
                avp::REQUESTED_SERVICE_UNIT,
                -claim.total,
            ),
            credit::INITIAL => {}
            _ => write_money(&mut request, avp::USED_SERVICE_UNIT, claim.total),
        }
        if claim.sequence.is_none() {
            write_money(&mut request, avp::REQUESTED_SERVICE_UNIT, claim.asked);
        }
        request.group(avp::ROAMING, |roaming| {
            roaming
                .bytes(avp::ROAMING_SERVICE, &visit.service)
                .u32(avp::ROAMING_EVENT, visit.is_event.into());
            visit.kind.iter().for_each(|kind| _ = roaming.bytes(avp::ROAMING_SERVICE_TYPE, kind));
            claim
                .sequence
                .into_iter()
                .for_each(|sequence| _ = roaming.u64(avp::ROAMING_SEQUENCE, sequence));
            roaming.bytes(
                avp::ROAMING_SIGNATURE,
                hmac::sign(&channels.key(), said.signed_text().as_bytes()),
            );
        });
        request
    }

    /// Makes a request with the AVP Roaming a partner's claim, if that partner has signed it.
    pub(crate) fn admit(
        &self,
        roaming: Avps<'_>,
        request: CreditRequest,
    ) -> Result<CreditRequest, Fault> {
        let refused = || {
            Fault::new(
                result::AUTHORIZATION_REJECTED,
                "the request is not signed by the partner of its Origin-Realm",
            )
        };
        let (Some(Origin::Diameter { host, realm, via, connection, .. }), [user], [service]) =
            (&request.origin, &request.identities[..], &request.services[..])
        else {
            return Err(refused());
        };
        let partner = self.partner(realm).map_err(|_| refused())?;
        let text = |avp: Avp<'_>| match avp.text()? {
            text if text.len() <= limits::TEXT_BYTES => Ok(text.to_owned()),
            _ => Err(Fault::invalid(avp, "it is too long")),
        };
        let visit = Visit {
            realm: partner.realm.clone(),
            service: text(roaming.require(avp::ROAMING_SERVICE)?)?,
            kind: roaming.get(avp::ROAMING_SERVICE_TYPE).map(text).transpose()?,
            is_event: roaming.u32(avp::ROAMING_EVENT)? == Some(1),
        };
        let [asked, used] = [service.asked, service.used].map(|units| {
            Amount::unbounded(units.map_or(Units::ZERO, |units| units.money).0.into())
        });
        let (total, asked) = if matches!(request.kind, RequestKind::Event(_)) {
            (-asked, Amount::ZERO)
        } else {
            (used, asked)
        };
        let claim = PartnerClaim {
            total,
            asked,
            sequence: roaming.u64(avp::ROAMING_SEQUENCE)?,
            cap: partner.session_cap,
        };
        let said = Said {
            to: &self.node.realm.to_ascii_lowercase(),
            session: &request.session,
            number: request.number,
            user,
            visit: &visit,
            claim,
        };
        let key = partner.channels.as_ref().ok_or_else(refused)?.key();
        hmac::verify(
            &key,
            said.signed_text().as_bytes(),
            roaming.require(avp::ROAMING_SIGNATURE)?.data,
        )
        .map_err(|_| refused())?;

        // Nothing that is not signed has a say, least of all an Origin-State-Id.
        let kind = if request.number == 0 { RequestKind::Initial } else { RequestKind::Update };
        let mut own = CreditRequest::new(request.session.clone(), request.number, kind);
        own.origin = Some(Origin::Diameter {
            host: host.clone(),
            realm: realm.clone(),
            via: via.clone(),
            state: None,
            connection: *connection,
        });
        (own.identities, own.conditions.visit, own.claim, own.multiple) =
            (vec![user.clone()], Some(visit), Some(claim), false);
        Ok(own)
    }
}

/// What a home has answered.
pub(super) struct Reply {
    pub(super) result: u32,
    pub(super) granted: Amount,
    pub(super) validity_seconds: Option<u32>,
}

impl Reply {
    pub(super) fn read(answer: &Message) -> Result<Self, Fault> {
        let top = answer.avps();
        let granted = top
            .at(&[avp::GRANTED_SERVICE_UNIT, avp::CC_MONEY])
            .map(credit::read_money)
            .transpose()?;
        Ok(Self {
            result: top.require(avp::RESULT_CODE)?.u32()?,
            granted: granted
                .and_then(|(digits, exponent, currency)| {
                    Currency::default().to_units(digits, exponent, currency)
                })
                .unwrap_or_default()
                .at_least_zero(),
            validity_seconds: top.u32(avp::VALIDITY_TIME)?,
        })
    }
}
