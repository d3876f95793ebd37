//! The steps that follow authentication, in order.

use super::authentication::Authentication;
use super::context::RequestContext;
use super::failure::{Failure, UpstreamError};
use super::request::Request;
use super::update_summary::UpdateSummary;
use super::verdict::Verdict;
use crate::policy::Operation;

impl RequestContext<'_> {
    /// Refuses, answers or forwards a request whose signature has been checked.
    pub(super) fn decide(self, mut request: Box<Request>) -> Verdict {
        #[cfg(any(test, fuzzing))]
        super::side_by_side::assert_same(&self, &mut request);
        if let Authentication::Rejected(rejection) = &request.responder.authentication {
            let failure = Failure::Signature(rejection.error.clone());
            return self.refuse(request, failure);
        }
        if request.operation == Operation::Tkey {
            if !self.leaves_to_upstream(&request) {
                return match request.responder.unknown_edns_version() {
                    Some(version) => self.refuse(request, Failure::EdnsVersion(version)),
                    None => self.negotiate(request),
                };
            }
            request.responder.tkey_query = None;
        }
        if self.proxy.loop_detector.is_looping(&self.message) {
            return self.refuse(request, UpstreamError::Loop);
        }
        let route = match self.authorize(&request) {
            Ok(route) => self.check_not_refused_in_plain_text(&request).map(|()| route),
            Err(failure) => Err(self.blame_plain_text(&mut request, failure)),
        };
        if request.operation == Operation::Update && (route.is_ok() || request.is_verified()) {
            request.details.changes = Some(UpdateSummary::of(&self.message));
        }
        match route {
            Ok(route) => {
                self.announce_deletion(&mut request);
                self.forward_once(request, route)
            }
            Err(failure) => self.refuse(request, failure),
        }
    }
}
