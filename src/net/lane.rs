//! The slow lane: where a request goes when it cannot be decided at once, so that the threads
//! that forward never wait for it.

use std::hash::BuildHasher;
use std::io;
use std::sync::Arc;

use tokio::runtime::{self, Handle, Runtime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Service;
use crate::proxy::{Peer, Task, Verdict};
use crate::time::Timestamp;
use crate::wire::Frames;

/// Requests in the lane at once. A large one takes a place for each [`PLACE_LEN`] octets.
const PLACES: usize = 1024;
const PLACE_LEN: usize = 4096;

/// Clients are hashed into groups, each of which can fill a quarter of the lane.
const GROUPS: usize = 64;

/// The scheduler gives such a thread about a tenth of a core that a forwarding thread wants.
const NICENESS: i32 = 10;

pub struct Lane {
    io: Handle,
    /// Present until we are dropped.
    compute: Option<Runtime>,
    places: Arc<Semaphore>,
    groups: Vec<Arc<Semaphore>>,
    hasher: foldhash::quality::RandomState,
}

/// A request that is back from the lane.
pub(super) struct Settled {
    /// Never to defer again.
    pub(super) verdict: Verdict,
    pub(super) request: Arc<[u8]>,
    pub(super) replies: Frames,
    _places: Option<[OwnedSemaphorePermit; 2]>,
}

impl Lane {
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
            places: Arc::new(Semaphore::new(PLACES)),
            groups: (0..GROUPS).map(|_| Arc::new(Semaphore::new(PLACES / 4))).collect(),
            hasher: Default::default(),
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

    fn enter(&self, peer: Peer, len: usize) -> Option<[OwnedSemaphorePermit; 2]> {
        let group = &self.groups[self.hasher.hash_one(peer.network()) as usize % GROUPS];
        let take = |places: &Arc<Semaphore>| {
            places.clone().try_acquire_many_owned(1 + (len / PLACE_LEN) as u32).ok()
        };
        Some([take(group)?, take(&self.places)?])
    }
}

impl Drop for Lane {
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
        deliver: impl FnOnce(Settled) + Send + 'static,
    ) {
        let Some(places) = self.lane.enter(task.peer(), request.len()) else {
            let mut replies = Frames::default();
            let verdict = task.shed(Timestamp::now(), &mut replies);
            return deliver(Settled { verdict, request: Arc::default(), replies, _places: None });
        };
        let (service, request) = (self.clone(), Arc::<[u8]>::from(request));
        self.lane.io.spawn(async move {
            let (mut verdict, mut replies) = (Verdict::Defer(task), Frames::default());
            while let Verdict::Defer(task) = verdict {
                (verdict, replies) = service.perform(task, &request).await;
            }
            deliver(Settled { verdict, request, replies, _places: Some(places) });
        });
    }

    /// Only the last step of a request writes a reply.
    async fn perform(self: &Arc<Self>, task: Task, request: &Arc<[u8]>) -> (Verdict, Frames) {
        let mut replies = Frames::default();
        match task {
            Task::Compute(computation) => {
                let (service, request) = (self.clone(), request.clone());
                let run = move || {
                    (
                        computation.run(&service.proxy, &request, Timestamp::now(), &mut replies),
                        replies,
                    )
                };
                self.lane.compute(run).await
            }
            Task::Commit(commit) => {
                let now = Timestamp::now();
                let result =
                    self.proxy.table.apply(&commit.change, &self.proxy.rules().keyring, now);
                (commit.resume(result, now, &mut replies), replies)
            }
        }
    }
}
