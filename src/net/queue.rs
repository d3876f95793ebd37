//! The slow lane: where a request goes when it cannot be decided at once, so that the threads
//! that forward never wait for it.

use std::hash::BuildHasher;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::{self, Handle, Runtime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::sleep;

use super::Service;
use crate::proxy::{Failure, Task, Verdict};
use crate::replay::{ReplayKey, ReplayStatus};
use crate::time::Timestamp;
use crate::wire::Frames;

/// Requests in each [`QueueSlots`] at once. A large one takes a place for each [`PLACE_LEN`] octets.
const PLACES: usize = 1024;
const PLACE_LEN: usize = 4096;

/// Clients are hashed into groups, none of which can fill a queue alone.
const GROUPS: usize = 64;

/// The scheduler gives such a thread about a tenth of a core that a forwarding thread wants.
const NICENESS: i32 = 10;

pub struct TaskQueue {
    io: Handle,
    /// Present until we are dropped.
    compute: Option<Runtime>,
    /// Anyone can fill the first two, so each kind of task has its own.
    computations: QueueSlots,
    refreshes: QueueSlots,
    writes: QueueSlots,
    lookups: QueueSlots,
    /// Only listed clients get here, and usually all from one address.
    egress: QueueSlots,
}

struct QueueSlots {
    places: Arc<Semaphore>,
    groups: Vec<Arc<Semaphore>>,
    hasher: foldhash::quality::RandomState,
}

impl QueueSlots {
    /// One group can fill one `part` of it.
    fn new(places: usize, part: usize) -> Self {
        Self {
            places: Arc::new(Semaphore::new(places)),
            groups: (0..GROUPS).map(|_| Arc::new(Semaphore::new(places / part))).collect(),
            hasher: Default::default(),
        }
    }
}

/// A request that is back from the lane.
pub(super) struct FinishedRequest {
    /// Never to defer again.
    pub(super) verdict: Verdict,
    pub(super) request: Arc<[u8]>,
    pub(super) replies: Frames,
    _places: Option<[OwnedSemaphorePermit; 2]>,
}

impl TaskQueue {
    /// Waiting is done on the current runtime, and computing on `threads` of our own.
    pub fn new(threads: usize) -> io::Result<Self> {
        let compute = runtime::Builder::new_multi_thread()
            .worker_threads(threads)
            .thread_name("compute")
            .on_thread_start(|| {
                // Elsewhere, this would slow the whole process.
                if cfg!(target_os = "linux") {
                    let _ = rustix::process::nice(NICENESS);
                }
            })
            .build()?;
        Ok(Self {
            io: Handle::current(),
            compute: Some(compute),
            computations: QueueSlots::new(PLACES, 4),
            refreshes: QueueSlots::new(PLACES, 4),
            writes: QueueSlots::new(PLACES, 4),
            lookups: QueueSlots::new(PLACES, 4),
            egress: QueueSlots::new(8 * PLACES, 1),
        })
    }

    /// Runs `work` on a thread that gives way to forwarding.
    pub async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let runtime = self.compute.as_ref().map_or(&self.io, Runtime::handle);
        match runtime.spawn(async { work() }).await {
            Ok(result) => result,
            Err(error) => std::panic::resume_unwind(Box::new(error)),
        }
    }

    /// For threads that are outside the runtime.
    pub(super) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.io.spawn(work);
    }

    fn enter(&self, task: &Task, len: usize) -> Option<[OwnedSemaphorePermit; 2]> {
        let queue = match task {
            _ if task.request().egress.is_some() => &self.egress,
            Task::AwaitSession(_) => &self.egress,
            Task::Compute(_) => &self.computations,
            Task::Refresh(_) => &self.refreshes,
            Task::Commit(_) | Task::CheckReplay(_) => &self.writes,
            Task::CheckKx(_) => &self.lookups,
        };
        let group =
            &queue.groups[queue.hasher.hash_one(task.request().peer.network()) as usize % GROUPS];
        let take = |places: &Arc<Semaphore>| {
            places.clone().try_acquire_many_owned(1 + (len / PLACE_LEN) as u32).ok()
        };
        Some([take(group)?, take(&queue.places)?])
    }
}

impl Drop for TaskQueue {
    fn drop(&mut self) {
        // A plain drop would block, which the other runtime's threads may not.
        if let Some(runtime) = self.compute.take() {
            runtime.shutdown_background();
        }
    }
}

impl Service {
    /// Sees `task` through, and then calls `deliver`, perhaps at once.
    pub(super) fn defer(
        self: &Arc<Self>,
        task: Task,
        request: &[u8],
        deliver: impl FnOnce(FinishedRequest) + Send + 'static,
    ) {
        let (places, request) =
            (self.queue.enter(&task, request.len()), Arc::<[u8]>::from(request));
        let (mut verdict, mut replies) = (Verdict::Defer(task), Frames::default());
        if places.is_none() {
            while let Verdict::Defer(task) = verdict {
                verdict = task.shed(&self.proxy, &request, Timestamp::now(), &mut replies);
            }
            return deliver(FinishedRequest { verdict, request, replies, _places: None });
        }
        let service = self.clone();
        self.queue.spawn(async move {
            while let Verdict::Defer(task) = verdict {
                (verdict, replies) = service.perform(task, &request).await;
            }
            deliver(FinishedRequest { verdict, request, replies, _places: places });
        });
    }

    /// Only the last step of a request writes a reply.
    async fn perform(self: &Arc<Self>, task: Task, request: &Arc<[u8]>) -> (Verdict, Frames) {
        let mut replies = Frames::default();
        let verdict = match task {
            Task::Compute(computation) => {
                let (service, request) = (self.clone(), request.clone());
                let run = move || {
                    let (sender, began) = (computation.token_sender(), Instant::now());
                    let verdict =
                        computation.run(&service.proxy, &request, Timestamp::now(), &mut replies);
                    sender.inspect(|&peer| {
                        service.proxy.charge_token(peer, began.elapsed(), Timestamp::now())
                    });
                    (verdict, replies)
                };
                return self.queue.compute(run).await;
            }
            Task::Commit(commit) => match self.store.commit(commit.change.clone()).await {
                Ok(result) => commit.resume(result, Timestamp::now(), &mut replies),
                Err(error) => commit.fail(error, Timestamp::now(), &mut replies),
            },
            Task::Refresh(refresh) => {
                self.store.refresh().await;
                refresh.resume(&self.proxy, request, Timestamp::now(), &mut replies)
            }
            Task::CheckKx(check) => {
                let found = self
                    .kx_resolver
                    .exchangers(self.proxy.rules().tkey.trust.as_ref(), &check.host)
                    .await;
                check.resume(found, Timestamp::now(), &mut replies)
            }
            Task::AwaitSession(mut waiting) => {
                let session = match &self.egress {
                    Some(egress) => egress.session(self, &mut waiting).await,
                    None => Err(Failure::EgressRefused("this is no egress listener")),
                };
                waiting.resume(session, Timestamp::now(), &mut replies)
            }
            Task::CheckReplay(check) => {
                let seen = self.claim(check.claim).await;
                check.resume(seen, Timestamp::now(), &mut replies)
            }
        };
        (verdict, replies)
    }

    /// Waits for as long as an earlier copy of the request can take.
    async fn claim(&self, claim: ReplayKey) -> ReplayStatus {
        let deadline = Instant::now() + self.upstream.timeout + Duration::from_millis(500);
        let mut pause = Duration::from_millis(2);
        loop {
            let mut seen = self.proxy.replay_cache.claim(claim, Timestamp::now());
            if let (ReplayStatus::New, Some(shared)) = (seen, self.store.shared_replay_cache()) {
                seen = shared.claim(claim).await;
                match seen {
                    ReplayStatus::New => {}
                    ReplayStatus::Answered(flags) => {
                        self.proxy.replay_cache.record_answer(claim, Some(flags))
                    }
                    ReplayStatus::Pending | ReplayStatus::Full => {
                        self.proxy.replay_cache.record_answer(claim, None)
                    }
                }
            }
            if seen != ReplayStatus::Pending || Instant::now() > deadline {
                return seen;
            }
            sleep(pause).await;
            pause = (2 * pause).min(Duration::from_millis(200));
        }
    }
}
