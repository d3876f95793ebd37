//! A request while it is handled: what arrived, how to answer it, and what to report.

use std::ops::Deref;
use std::sync::Arc;

use super::authentication::{Authentication, UnverifiedSignature};
use super::decision::TrialRefusal;
use super::egress::EgressRequest;
use super::failure::Failure;
use super::peer::Transport;
use super::received::Received;
use super::responder::Responder;
use super::update_summary::UpdateSummary;
use crate::key::{Key, KeyOwner};
use crate::policy::{Identity, Operation};
use crate::proxy::replay::ReplayKey;
use crate::util::share::Party;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Name, Tkey};

/// The state that goes with a request from step to step. It dereferences to what was [`Received`],
/// which no step can change.
pub struct Request {
    received: Received,
    pub(super) responder: Responder,
    pub details: ReportDetails,
    /// The state of a request that came to an egress listener.
    pub egress: Option<Box<EgressRequest>>,
    /// Whether the request has had its one attempt to catch the key table up with other replicas.
    pub(super) table_refreshed: bool,
    /// Why that attempt failed. A client that is told that its key is unknown throws it away, so it
    /// gets this failure instead.
    pub(super) refresh_failure: Option<Box<Failure>>,
}

/// What the steps find out for the metrics, the logs and the replay cache.
#[derive(Clone, Default)]
pub struct ReportDetails {
    /// The TKEY record of the proxy's own answer, if the query succeeded.
    pub(super) tkey_answer: Option<Box<Tkey>>,
    /// The host for which a gateway asked for a key.
    pub on_behalf_of: Option<Box<Name>>,
    /// What an update would change. This is absent if the update was unverified and refused.
    pub changes: Option<UpdateSummary>,
    /// The flags of the server's last reply that the proxy accepted.
    pub upstream_flags: Option<Flags>,
    /// When the request was decided. An egress request has no time, and neither has one that cannot be read.
    pub(super) decided_at: Option<Timestamp>,
    pub(super) upstream_key: Option<UpstreamKey>,
    /// This is present if the request is an exchange of a token. It has the subject if the token was good.
    pub token_subject: Option<Option<Identity>>,
    /// Whether the other replicas are to hear that the request's negotiated key is in use.
    pub announces_key: bool,
    /// Whether the server has shown that it holds the key of a TSIG that the proxy could not verify.
    pub(super) is_verified_by_server: bool,
    pub(super) trial_refusal: Option<Box<TrialRefusal>>,
    /// Whether the request verified with a secret that a rotation has replaced.
    pub old_secret: bool,
    /// The entry in the replay cache that waits for this request's answer.
    pub(super) replay_key: Option<ReplayKey>,
    /// Whether that entry is kept although the proxy cannot verify the request.
    pub(super) is_under_session_key: bool,
    /// Whether the request may have reached the server.
    pub(super) was_sent: bool,
    /// Whether the client has already been told that the request failed, so that this is only the
    /// wait for what the server did after all.
    pub is_late: bool,
}

/// The key that the proxy signs a request with.
#[derive(Clone)]
pub(super) struct UpstreamKey {
    pub(super) key: Arc<Key>,
    /// Whether a grant has chosen it.
    pub(super) is_chosen: bool,
}

impl Request {
    /// The request is boxed, as it is large and is handed on at every step.
    pub(super) fn new(received: Received, egress: Option<Box<EgressRequest>>) -> Box<Self> {
        Box::new(Self {
            received,
            responder: Responder::default(),
            details: ReportDetails::default(),
            egress,
            table_refreshed: false,
            refresh_failure: None,
        })
    }

    /// The same request, treated as one that could do anything because it cannot be read.
    pub(super) fn into_opaque(mut self: Box<Self>) -> Box<Self> {
        self.received.operation = Operation::Other;
        self
    }

    /// A copy that waits for the server's late reply, after the client has been told of a failure.
    pub(super) fn late_copy(&self) -> Box<Self> {
        Box::new(Self {
            received: self.received.clone(),
            responder: self.responder.for_report(),
            details: ReportDetails { is_late: true, ..self.details.clone() },
            egress: self.egress.as_ref().map(|egress| egress.without_session()),
            table_refreshed: true,
            refresh_failure: None,
        })
    }

    /// Who is charged for what the request takes. An egress listener only serves listed clients, so
    /// its requests count as verified.
    pub fn party(&self) -> Party {
        let party = match (&self.egress, self.owner()) {
            (Some(egress), _) => Party::verified(egress.listen),
            (None, Some(owner)) => owner.party(),
            (None, None) => return self.peer.party(),
        };
        match self.peer.transport {
            Transport::Udp => party.at(self.peer.address.ip()),
            Transport::Tcp => party.on_connection(self.peer.address),
        }
    }

    /// Whether the proxy's own reply is BADVERS, whatever else is wrong with the request.
    pub fn has_unknown_edns_version(&self) -> bool {
        self.responder.unknown_edns_version().is_some()
    }

    /// Whether hop-by-hop EDNS options end at the proxy. In place they do not, because the server's
    /// connection is the client's. Nor can they where a signature that is passed on covers them.
    pub(super) fn ends_hop_options(&self) -> bool {
        !self.server_authorizes && self.unverified().is_none()
    }

    /// The responder, and the facts that its methods need.
    pub(super) fn respond(&mut self) -> (&mut Responder, &Received) {
        (&mut self.responder, &self.received)
    }

    /// The longest reply that the client can take, less the length of the proxy's signature.
    pub(super) fn room(&self) -> usize {
        self.responder.room(&self.received)
    }

    /// The key that the request names, whether or not it verified.
    pub fn key_name(&self) -> Option<&Name> {
        self.responder.authentication.key_name()
    }

    /// Who sent the request, if its signature verified.
    pub fn identity(&self) -> Option<&Identity> {
        self.owner()
            .map(|owner| &owner.identity)
            .or_else(|| self.details.token_subject.as_ref()?.as_ref())
    }

    /// The word for the request in the log.
    pub fn operation_name(&self) -> &'static str {
        if self.details.token_subject.is_some() { "exchange" } else { self.operation.into() }
    }

    /// The TKEY record of the proxy's own answer or, if there is none, of the query for the proxy.
    pub fn tkey(&self) -> Option<&Tkey> {
        self.details.tkey_answer.as_deref().or(self.responder.tkey_query.as_deref())
    }

    /// The owner of the key that verified.
    pub fn owner(&self) -> Option<&KeyOwner> {
        self.responder.authentication.owner()
    }

    /// The TSIG key that verified.
    pub(super) fn client_tsig_key(&self) -> Option<&Key> {
        self.responder.authentication.tsig_key()
    }

    /// Whether the request is signed with a GSS context of the server's, whose principal the proxy cannot know.
    pub fn has_servers_gss_context(&self) -> bool {
        matches!(self.unverified(), Some(UnverifiedSignature::Tsig(it)) if it.is_for_unknown_gss_context())
    }

    /// The request's signature, if that is left to the server.
    pub(super) fn unverified(&self) -> Option<&UnverifiedSignature> {
        match &self.responder.authentication {
            Authentication::Unverified(signature) => Some(signature),
            _ => None,
        }
    }

    pub(super) fn is_verified(&self) -> bool {
        self.owner().is_some()
    }
}

impl Deref for Request {
    type Target = Received;

    fn deref(&self) -> &Received {
        &self.received
    }
}
