//! Runs the slow steps of requests, so that the threads that forward never wait for one.
//!
//! The core describes each such step as a [`Task`]. Start at [`TaskRunner::defer`].

mod queue;

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use tokio::time::sleep;

pub use self::queue::TaskQueue;
use crate::egress::EgressSessions;
use crate::egress::kx::KxResolver;
use crate::proxy::replay::{ReplayKey, ReplayStatus};
use crate::proxy::{Computation, Failure, Proxy, ReplayCheck, Task, Verdict};
use crate::store::Store;
use crate::upstream::health::{Outage, OutageEffect, ServerHealth};
use crate::util::share::SharePermit;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Frames};

/// How long an update waits for a server that is down. Two probes fit in this time.
const WAIT_FOR_SERVER: Duration = Duration::from_millis(500);

/// Does the I/O and the computing that tasks ask for.
#[derive(Clone)]
pub(super) struct TaskRunner {
    pub proxy: Arc<Proxy>,
    pub store: Arc<Store>,
    pub queue: Arc<TaskQueue>,
    /// The health of the server that the requests go to.
    pub health: Arc<ServerHealth>,
    pub kx_resolver: Arc<KxResolver>,
    pub direction: Direction,
}

/// Which server a listener's requests go to.
#[derive(Clone)]
pub(super) enum Direction {
    /// They go to the upstream.
    Inbound,
    /// They go to an egress entry's remote server, under the keys of these sessions.
    Egress(Arc<EgressSessions>),
}

/// A request whose deferred work has finished.
pub(super) struct FinishedRequest {
    /// What the transport is to do next. This is never [`Verdict::Defer`].
    pub verdict: Verdict,
    /// The request as the client sent it.
    pub request: Arc<[u8]>,
    /// The replies that the transport is to send to the client.
    pub replies: Frames,
    _permit: Option<SharePermit>,
}

impl TaskRunner {
    /// A runner for the tasks of an egress listener, which shares this runner's queue.
    pub fn for_egress(&self, egress: Arc<EgressSessions>) -> Self {
        Self { health: egress.health.clone(), direction: Direction::Egress(egress), ..self.clone() }
    }

    /// Runs `task` and those that follow from it, and then calls `deliver`.
    ///
    /// If the queue is full, the request goes on without the task and `deliver` is called at once.
    pub fn defer(
        self: &Arc<Self>,
        task: Task,
        request: &[u8],
        deliver: impl FnOnce(FinishedRequest) + Send + 'static,
    ) {
        let party = match &task {
            // Anyone who has captured an update can send copies, so those are not charged to its signer.
            Task::CheckReplay(check) if self.proxy.replay_cache.contains(check.key) => {
                task.request().peer.party()
            }
            _ => task.request().party(),
        };
        let permit = self.queue.try_enter(&task, party, request.len());
        let request = Arc::<[u8]>::from(request);
        let mut verdict = Verdict::Defer(task);
        let mut replies = Frames::default();
        if permit.is_none() {
            while let Verdict::Defer(task) = verdict {
                verdict = task.skip(&self.proxy, &request, Timestamp::now(), &mut replies);
            }
            return deliver(FinishedRequest { verdict, request, replies, _permit: None });
        }
        let runner = self.clone();
        self.queue.spawn(async move {
            // Only the last task of a request writes a reply.
            while let Verdict::Defer(task) = verdict {
                (verdict, replies) = runner.run(task, &request).await;
                verdict = runner.hold_if_down(verdict, Instant::now());
            }
            if let Verdict::Forward(exchange) = &mut verdict {
                exchange.follow_failover(&runner.proxy.rules());
            }
            deliver(FinishedRequest { verdict, request, replies, _permit: permit });
        });
    }

    /// Holds back an update for a server that is down. If it were sent, its client could only be told
    /// that the result is unknown, and could not send it again.
    pub fn hold_if_down(&self, verdict: Verdict, now: Instant) -> Verdict {
        let holds_updates = |outage: Outage| outage.effect == OutageEffect::HoldsUpdates;
        let is_down = || self.health.outage(now).is_some_and(holds_updates);
        match verdict {
            Verdict::Forward(exchange) if !exchange.can_repeat() && is_down() => {
                Verdict::Defer(Task::AwaitServer(exchange))
            }
            verdict => verdict,
        }
    }

    /// Gives an update's answer to the replay cache, on this replica and on all others.
    pub fn record_answer(&self, key: ReplayKey, answer: Option<Flags>) {
        if let Some(share) = self.store.record_answer(key, answer) {
            self.queue.spawn(share);
        }
    }

    async fn run(&self, task: Task, request: &Arc<[u8]>) -> (Verdict, Frames) {
        let mut replies = Frames::default();
        let verdict = match task {
            Task::Compute(computation) => return self.compute(computation, request.clone()).await,
            Task::Commit(commit) => match self.store.commit(commit.change.clone()).await {
                Ok(result) => commit.resume(result, Timestamp::now(), &mut replies),
                Err(error) => commit.fail(error, Timestamp::now(), &mut replies),
            },
            Task::Refresh(refresh) => {
                let error = self.store.refresh().await.err();
                let failure = error.map(|error| Failure::StoreUnread(error.to_string().into()));
                refresh.resume(failure, &self.proxy, request, Timestamp::now(), &mut replies)
            }
            Task::CheckKx(check) => {
                let trust = self.proxy.rules().tkey.trust.clone();
                let look_up =
                    self.kx_resolver.exchangers_for(check.party(), trust.as_ref(), &check.host);
                let exchangers = look_up.await;
                check.resume(exchangers, Timestamp::now(), &mut replies)
            }
            Task::AwaitSession(mut waiting) => {
                let session = match &self.direction {
                    Direction::Egress(egress) => egress.session_for(&mut waiting).await,
                    Direction::Inbound => Err(Failure::EgressRefused("this is no egress listener")),
                };
                waiting.resume(session, Timestamp::now(), &mut replies)
            }
            Task::AwaitServer(exchange) => match self.health.wait_until_up(WAIT_FOR_SERVER).await {
                Ok(()) => Verdict::Forward(exchange),
                Err(error) => exchange.fail(error.into(), Timestamp::now(), &mut replies),
            },
            Task::CheckReplay(mut check) => {
                let status = self.check_replay(&mut check).await;
                check.resume(status, &self.proxy, Timestamp::now(), &mut replies)
            }
        };
        (verdict, replies)
    }

    async fn compute(
        &self,
        computation: Box<Computation>,
        request: Arc<[u8]>,
    ) -> (Verdict, Frames) {
        let proxy = self.proxy.clone();
        let party = computation.party();
        let run = move || {
            let sender = computation.token_sender();
            let began = thread_cpu_time();
            let mut replies = Frames::default();
            let verdict = computation.run(&proxy, &request, Timestamp::now(), &mut replies);
            if let Some(peer) = sender {
                proxy.charge_token(peer, thread_cpu_time() - began, Timestamp::now());
            }
            (verdict, replies)
        };
        self.queue.compute_for(party, run).await
    }

    /// Finds out whether an update is new. If an earlier copy is still at the server, this waits
    /// for as long as that copy can take.
    async fn check_replay(&self, check: &mut ReplayCheck) -> ReplayStatus {
        let deadline = Instant::now() + check.timeout() + Duration::from_millis(500);
        let mut pause = Duration::from_millis(2);
        loop {
            let mut status = check.look_up(&self.proxy, Timestamp::now());
            if status == ReplayStatus::New {
                status = self.store.claim_update(check.key).await;
            }
            if !check.must_wait(status, &self.proxy) || Instant::now() > deadline {
                return status;
            }
            sleep(pause).await;
            pause = (2 * pause).min(Duration::from_millis(200));
        }
    }
}

/// The CPU time that this thread has used. Unlike wall time, it leaves out waits for a core.
fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
