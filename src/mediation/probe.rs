//! The codec without a connection, for benchmarks and the fuzzer.

use bytes::{Bytes, BytesMut};

use super::{Settings, accounting, answer, request};
use crate::diameter::{self, Dictionary, Message, Node, Peer, avp, credit};
use crate::model::{CreditReply, CreditRequest};

pub(crate) struct Probe {
    settings: Settings,
    node: Node,
    peer: Peer,
}

impl Default for Probe {
    fn default() -> Self {
        let (host, realm) = ("ocs.a.example".to_owned(), "a.example".to_owned());
        Self {
            settings: Settings {
                plain_partners: Vec::new(),
                currency: Default::default(),
                strict: false,
                numbering: Default::default(),
                dictionary: Dictionary::built_in().clone(),
                selectors: Default::default(),
                radius: crate::radius::Dictionary::built_in(),
                radius_selectors: Default::default(),
                low_balance: None,
                failure_handling: None,
                session_failover: None,
                debit_failure_handling: None,
                clients: Default::default(),
                peers_without_credits: Vec::new(),
                emergencies: super::Emergencies::new(Default::default()),
            },
            peer: Peer {
                host: host.clone(),
                realm: realm.clone(),
                state: None,
                is_relay: false,
                is_partner: false,
                connection: 0,
                from: None,
            },
            node: Node {
                host,
                realm,
                application: credit::APPLICATION,
                accounting: true,
                aliases: Vec::new(),
                watchdog: Default::default(),
            },
        }
    }
}

impl Probe {
    #[cfg(feature = "fuzz")]
    pub(crate) fn read_radius(&self, bytes: &[u8]) -> Option<CreditRequest> {
        super::radius::fuzz(bytes, &self.settings)
    }

    /// The first request of a call.
    pub(crate) fn sample(&self) -> Bytes {
        let session = credit::Session {
            token_call: None,
            id: "client.a.example;1;1".into(),
            user: (0, "41790000001".into()),
            context: "32260@3gpp.org".into(),
            rating_group: Some(1),
            called: Some("tel:+41440000000".into()),
            charging_id: None,
        };
        let request = credit::Request {
            kind: credit::INITIAL,
            number: 0,
            asked: Some(60),
            used: None,
            time: 1_800_000_000,
            again: false,
        };
        session.write(request, avp::CC_TIME, &self.node, &self.node.realm).finish()
    }

    pub(crate) fn split(bytes: &[u8]) -> Option<Message> {
        diameter::split(&mut BytesMut::from(bytes)).ok()?
    }

    /// The request, or the answer that refuses it.
    pub(crate) fn read(&self, message: &Message) -> Result<CreditRequest, Bytes> {
        let read = if message.header.command == diameter::ACCOUNTING {
            accounting::read
        } else {
            request::read
        };
        (self.settings.dictionary.check(message, false))
            .and_then(|()| read(message.avps(), &self.peer, &self.settings))
            .map_err(|fault| self.node.refuse(message, &fault).finish())
    }

    pub(crate) fn write(&self, request: &Message, reply: &CreditReply) -> Bytes {
        let answer = self.node.answer(request, answer::result_code(reply.refusal), |answer| {
            answer::echo(request.avps(), answer);
            answer::write(request.avps(), reply, &self.settings, answer);
        });
        answer.finish()
    }
}
