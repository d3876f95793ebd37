//! A permitted UPDATE's way past the replay guard.

use super::{Exchange, Failure, Report, Request, RequestContext, Route, Task, Verdict};
use crate::policy::Operation;
use crate::replay::{ReplayKey, ReplayStatus};
use crate::sig0::Sig0;
use crate::time::Timestamp;
use crate::tsig::Tsig;
use crate::wire::{Flags, Frames, Rcode};

impl RequestContext<'_> {
    pub(super) fn forward_once(self, request: Request, route: Route) -> Verdict {
        let Some(claim) = self.claim(&request) else {
            return Verdict::Forward(Exchange::new(request, route));
        };
        let check = ReplayCheck { claim, request, route };
        // Where there are replicas, we alone cannot say that a request is new.
        match (!self.proxy.table.is_shared())
            .then(|| self.proxy.replay_cache.claim(claim, self.now))
        {
            None | Some(ReplayStatus::Pending) => {
                Verdict::Defer(Task::CheckReplay(Box::new(check)))
            }
            Some(seen) => check.resume(seen, self.now, self.replies),
        }
    }

    fn claim(&self, request: &Request) -> Option<ReplayKey> {
        if request.operation != Operation::Update
            || !self.rules.replay_guard
            || !request.is_verified()
        {
            return None;
        }
        let (message, max_fudge) = (&self.message, self.rules.window.max_fudge);
        Some(match request.signing_key() {
            Some(key) => ReplayKey::of_tsig(message, &Tsig::of(message).ok()??, key, max_fudge),
            None => ReplayKey::of_sig0(message, &Sig0::of(message).ok()??, max_fudge, self.now),
        })
    }
}

/// An UPDATE that may go upstream once it is known to be new.
pub struct ReplayCheck {
    pub claim: ReplayKey,
    pub(super) request: Request,
    pub(super) route: Route,
}

impl ReplayCheck {
    pub fn resume(self, seen: ReplayStatus, now: Timestamp, replies: &mut Frames) -> Verdict {
        let Self { claim, mut request, route } = self;
        let failure = match seen {
            ReplayStatus::New => {
                request.claim = Some(claim);
                return Verdict::Forward(Exchange::new(request, route));
            }
            ReplayStatus::Answered(flags) => Failure::Replayed(flags),
            ReplayStatus::Pending => Failure::ReplayPending,
            ReplayStatus::Full => {
                Failure::Overloaded("the replay guard holds limits.replay_entries updates")
            }
        };
        request.refuse(failure, now, replies)
    }
}

impl Report {
    /// The request's claim, with the answer for its copies or `None` to let one through.
    pub fn replay_answer(&self) -> Option<(ReplayKey, Option<Flags>)> {
        let request = &self.request;
        let answer = match (&self.result, request.upstream_flags) {
            // Or whoever can hang up at the right moment could replay at will.
            (Err(Failure::ClientGone), _) => Some(request.header.flags.reply(Rcode::SERVFAIL)),
            // Our signature on a retry would be new, so the server could not tell it for one.
            (_, flags) if request.egress.is_some() => {
                flags.or(Some(request.header.flags.reply(Rcode::SERVFAIL)))
            }
            // The server refuses by address too, so a copy from elsewhere must not decide for the client.
            (_, Some(flags))
                if request.in_place && matches!(flags.rcode(), Rcode::REFUSED | Rcode::NOTAUTH) =>
            {
                None
            }
            // These ask the client to try again.
            (_, flags) => {
                flags.filter(|flags| !flags.has(Flags::TC) && flags.rcode() != Rcode::SERVFAIL)
            }
        };
        Some((request.claim?, answer))
    }
}
