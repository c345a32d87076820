//! Credit-Control between partners: CC-Money in VU, with the AVP Roaming.
//!
//! Each request is signed with the secret that the two share, since an address proves little. The
//! totals have a signature that every release checks, and the lines one of their own.

use aws_lc_rs::hmac;

use super::Federation;
use crate::aggregator::{Claim, Itemised, Told};
use crate::balance::{HomeReply, ServiceName};
use crate::diameter::avp::{self, Code};
use crate::diameter::{Avp, Avps, Builder, Fault, Message, Node, credit, result};
use crate::model::{Amount, CreditRequest, Currency, Origin, RequestKind, Units, limits};

/// Lines that are longer would not fit into a message. The total then goes alone, as it does if
/// the home would refuse them, so that no record holds up those behind it.
const LINES_BYTES: usize = 56 * 1024;

/// A session is granted no more once its lines come near that, so that its record still fits.
pub(super) fn has_too_many_lines(claim: &Claim) -> bool {
    claim.itemised.as_ref().and_then(pack).is_some_and(|lines| lines.len() > LINES_BYTES / 4 * 3)
}

/// Where room is short, the home does without the reasons of the prices.
fn pack(itemised: &Itemised) -> Option<Vec<u8>> {
    let whole = minicbor::to_vec(itemised).ok()?;
    if whole.len() <= LINES_BYTES / 2 {
        return Some(whole);
    }
    let mut bare = itemised.clone();
    bare.lines.iter_mut().for_each(|line| line.priced = None);
    minicbor::to_vec(bare).ok()
}

fn signed_text(from: &str, to: &str, claim: &Claim) -> String {
    let Claim { id, number, user, total, asked, sequence, service, is_event, .. } = claim;
    serde_json::json!([
        from,
        to,
        id,
        number,
        user,
        total,
        asked,
        sequence,
        service.id,
        service.kind,
        is_event
    ])
    .to_string()
}

pub(super) fn write_money(to: &mut Builder, units: Code, (amount, currency): (Amount, Currency)) {
    to.group(units, |units| {
        credit::money(units, avp::CC_MONEY, currency.convert(amount), currency.number)
    });
}

/// What every request to a home begins with.
pub(super) fn head(
    node: &Node,
    claim: &Claim,
    (session, kind, number): (&str, u32, u32),
    context: &str,
) -> Builder {
    let (mut request, (user_kind, data)) =
        (node.request(credit::COMMAND, session), claim.user.subscription());
    request
        .bytes(avp::DESTINATION_REALM, &claim.realm)
        .u32(avp::AUTH_APPLICATION_ID, credit::APPLICATION)
        .bytes(avp::SERVICE_CONTEXT_ID, context)
        .u32(avp::CC_REQUEST_TYPE, kind)
        .u32(avp::CC_REQUEST_NUMBER, number)
        .group(avp::SUBSCRIPTION_ID, |id| {
            id.u32(avp::SUBSCRIPTION_ID_TYPE, user_kind).bytes(avp::SUBSCRIPTION_ID_DATA, data);
        });
    request
}

/// The request that carries a claim to a roamer's home.
pub(super) fn request(node: &Node, key: &hmac::Key, claim: &Claim, with_lines: bool) -> Builder {
    let kind = match claim.sequence {
        Some(_) if claim.total < Amount::ZERO => credit::EVENT,
        Some(_) => credit::TERMINATION,
        None if claim.number == 0 => credit::INITIAL,
        None => credit::UPDATE,
    };
    let (realm, in_vu) = (node.realm.to_ascii_lowercase(), |amount| (amount, Currency::default()));
    let mut request =
        head(node, claim, (&claim.id.to_string(), kind, claim.number), &format!("roaming@{realm}"));
    match kind {
        credit::EVENT => write_money(
            request.u32(avp::REQUESTED_ACTION, credit::REFUND_ACCOUNT),
            avp::REQUESTED_SERVICE_UNIT,
            in_vu(-claim.total),
        ),
        credit::INITIAL if claim.total.is_zero() => {}
        _ => write_money(&mut request, avp::USED_SERVICE_UNIT, in_vu(claim.total)),
    }
    if claim.sequence.is_none() {
        write_money(&mut request, avp::REQUESTED_SERVICE_UNIT, in_vu(claim.asked));
    }
    let signature = hmac::sign(key, signed_text(&realm, &claim.realm, claim).as_bytes());
    let lines =
        claim.itemised.as_ref().filter(|lines| with_lines && lines.is_sound()).and_then(pack);
    request.group(avp::ROAMING, |roaming| {
        roaming
            .bytes(avp::ROAMING_SERVICE, &claim.service.id)
            .u32(avp::ROAMING_EVENT, claim.is_event.into());
        claim
            .service
            .kind
            .iter()
            .for_each(|kind| _ = roaming.bytes(avp::ROAMING_SERVICE_TYPE, kind));
        claim
            .sequence
            .into_iter()
            .for_each(|sequence| _ = roaming.u64(avp::ROAMING_SEQUENCE, sequence));
        roaming.bytes(avp::ROAMING_SIGNATURE, signature);
        if let Some(lines) = lines.filter(|lines| lines.len() <= LINES_BYTES) {
            let signature = hmac::sign(key, &[signature.as_ref(), &lines].concat());
            roaming.bytes(avp::ROAMING_LINES, lines).bytes(avp::ROAMING_LINES_SIGNATURE, signature);
        }
    });
    request
}

fn refused() -> Fault {
    Fault::new(
        result::AUTHORIZATION_REJECTED,
        "the request is not signed by the partner of its Origin-Realm",
    )
}

impl Federation {
    /// The claim in a request with the AVP Roaming, if its partner has signed it, and the most
    /// that one of that partner's sessions may cost.
    pub(crate) fn admit(
        &self,
        roaming: Avps<'_>,
        request: &CreditRequest,
    ) -> Result<(Claim, Amount), Fault> {
        let (Some(Origin::Diameter { host, realm, via, connection, .. }), [user], [service]) =
            (request.origin.clone(), &request.identities[..], &request.services[..])
        else {
            return Err(refused());
        };
        let partner = self.partner(&realm).map_err(|_| refused())?;
        let text = |avp: Avp<'_>| match avp.text()? {
            text if text.len() <= limits::TEXT_BYTES => Ok(text.to_owned()),
            _ => Err(Fault::invalid(avp, "it is too long")),
        };
        let [asked, used] = [service.asked, service.used]
            .map(|units| units.map_or(Units::ZERO, |units| units.money).as_amount());
        let (total, asked) = if matches!(request.kind, RequestKind::Event(_)) {
            (-asked, Amount::ZERO)
        } else {
            (used, asked)
        };
        let mut claim = Claim {
            at: None,
            realm: partner.realm.clone(),
            id: request.session.clone(),
            number: request.number,
            user: user.clone(),
            service: ServiceName {
                id: text(roaming.require(avp::ROAMING_SERVICE)?)?.into(),
                kind: roaming.get(avp::ROAMING_SERVICE_TYPE).map(text).transpose()?.map(Into::into),
            },
            is_event: roaming.u32(avp::ROAMING_EVENT)? == Some(1),
            total,
            asked,
            sequence: roaming.u64(avp::ROAMING_SEQUENCE)?,
            itemised: None,
            told: Told::default(),
            // Nothing that is not signed has a say, least of all an Origin-State-Id.
            origin: Some(Origin::Diameter {
                host,
                realm,
                via,
                state: None,
                connection,
                sub_session: None,
            }),
        };
        let (key, signature) = (
            &partner.channels.as_ref().ok_or_else(refused)?.key,
            roaming.require(avp::ROAMING_SIGNATURE)?.data,
        );
        let signed = signed_text(&partner.realm, &self.node.realm.to_ascii_lowercase(), &claim);
        hmac::verify(key, signed.as_bytes(), signature).map_err(|_| refused())?;
        if let Some(lines) = roaming.get(avp::ROAMING_LINES) {
            let own = roaming.require(avp::ROAMING_LINES_SIGNATURE)?.data;
            hmac::verify(key, &[signature, lines.data].concat(), own).map_err(|_| refused())?;
            let itemised = minicbor::decode(lines.data).ok().filter(Itemised::is_sound);
            claim.itemised =
                Some(itemised.ok_or_else(|| {
                    Fault::invalid(lines, "these are no lines within the limits")
                })?);
        }
        Ok((claim, partner.session_cap))
    }
}

/// What a home has answered.
pub(super) struct Reply {
    pub(super) result: u32,
    pub(super) granted: Amount,
    pub(super) validity_seconds: Option<u32>,
    /// Nothing follows the grant.
    pub(super) is_final: bool,
    /// If it has read lines.
    pub(super) offer: Option<HomeReply>,
}

impl Reply {
    pub(super) fn read(answer: &Message, currency: Currency) -> Result<Self, Fault> {
        let top = answer.avps();
        let service = top.get(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).map_or(top, Avp::group);
        let granted = service
            .at(&[avp::GRANTED_SERVICE_UNIT, avp::CC_MONEY])
            .map(credit::read_money)
            .transpose()?;
        let granted = granted
            .and_then(|(digits, exponent, named)| currency.to_units(digits, exponent, named));
        let result = match top.require(avp::RESULT_CODE)?.u32()? {
            result::SUCCESS => service.u32(avp::RESULT_CODE)?.unwrap_or(result::SUCCESS),
            refusal => refusal,
        };
        let offer = |avp: Avp<'_>| {
            minicbor::decode(avp.data)
                .ok()
                .filter(HomeReply::is_sound)
                .ok_or_else(|| Fault::invalid(avp, "it is no offer"))
        };
        Ok(Self {
            result,
            granted: granted.unwrap_or_default().at_least_zero(),
            validity_seconds: service.u32(avp::VALIDITY_TIME)?,
            is_final: service.get(avp::FINAL_UNIT_INDICATION).is_some(),
            offer: top.get(avp::ROAMING_OFFER).map(offer).transpose()?,
        })
    }
}
