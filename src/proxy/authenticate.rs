//! Who sent a request.

use std::sync::Arc;

use super::request::{Credential, Foreign, Signed};
use super::task::Job;
use super::{Case, Failure, Request, Verdict};
use crate::key::{Key, Signer};
use crate::policy::Operation;
use crate::sig0::{self, Sig};
use crate::tkey;
use crate::tsig::{self, Rejection, RequestError, Tsig};

impl Case<'_> {
    pub(super) fn open(self, mut request: Request) -> Verdict {
        let (tsig, sig) = match (Tsig::of(&self.message), Sig::of(&self.message)) {
            (Ok(tsig), Ok(sig)) => (tsig, sig),
            (Err(error), _) | (_, Err(error)) => return self.refuse(request, error),
        };
        request.edns = self.message.edns();
        if request.operation == Operation::Tkey {
            request.tkey = tkey::server::read_query(&self.message).map(Box::new);
        }
        if let Some(sig) = sig {
            return self.screen_sig0(request, &sig);
        }
        if let Some(tsig) = tsig {
            request.credential = self.verify_tsig(&tsig);
        }
        self.decide(request)
    }

    fn verify_tsig(&self, tsig: &Tsig<'_>) -> Credential {
        let Self { proxy, rules, now, .. } = *self;
        let verify = |key: &Arc<Key>| match tsig::verify_request(
            &self.message,
            tsig,
            key.clone(),
            rules.window,
            now,
        ) {
            Ok(signer) => Credential::Tsig(signer),
            Err(rejection) => Credential::Rejected(rejection),
        };
        let name = &tsig.names.key;
        if let Some(key) = rules.keyring.key(name) {
            return verify(key);
        }
        match proxy.table.find(name, &rules.keyring, now) {
            Ok(entry) => {
                let credential = verify(&entry.key);
                if let Credential::Tsig(_) = credential {
                    proxy.table.touch(&entry);
                }
                credential
            }
            Err(Some(removal)) if !rules.policy.passes_through(name) => {
                Credential::Rejected(Rejection::unsigned(tsig, RequestError::Removed(removal)))
            }
            Err(_) => Credential::Foreign(Foreign::Tsig(Rejection::unsigned(
                tsig,
                RequestError::UnknownKey,
            ))),
        }
    }

    /// The checks that cost nothing come first, and then the quota, as anyone can get this far.
    fn screen_sig0(self, mut request: Request, sig: &Sig<'_>) -> Verdict {
        let foreign =
            Foreign::Sig0 { signer: sig.signer.clone(), scheme: sig.scheme.0, tag: sig.tag };
        request.credential = Credential::Foreign(foreign);
        let Some(signer) = self.rules.keyring.signer(sig) else {
            return self.decide(request);
        };
        let screened = sig.check_time(self.rules.window.max_fudge, self.now).map_err(Failure::Sig0);
        match screened.and_then(|()| self.proxy.quotas.check_signature(request.peer, self.now)) {
            Ok(()) => Job::Verify(signer.clone()).defer(request),
            Err(failure) => self.refuse(request, failure),
        }
    }

    pub(super) fn verify_sig0(self, mut request: Request, signer: Arc<Signer>) -> Verdict {
        // The rules may have changed while the request waited.
        let current = |sig: &Sig<'_>| {
            self.rules.keyring.signer(sig).is_some_and(|now| now.holder == signer.holder)
        };
        let Some(sig) = Sig::of(&self.message).ok().flatten().filter(current) else {
            return self.decide(request);
        };
        if let Err(error) = sig.verify(&signer, &[], &self.message) {
            return self.refuse(request, Failure::Sig0(error));
        }
        let replies = self
            .rules
            .server_key
            .clone()
            .map(|key| sig0::ReplySigner::new(key, self.message.as_bytes()));
        request.credential = Credential::Sig0(Box::new(Signed::new(signer, replies)));
        self.decide(request)
    }
}
