//! The bounds on deferred requests, and the threads that compute for them. Start at [`TaskQueue`].

use std::hash::BuildHasher;
use std::io;
use std::sync::Arc;

use tokio::runtime::{self, Handle, Runtime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::proxy::Task;

/// How many slots each kind of task has.
const SLOTS: usize = 1024;
/// A request takes one slot, and one more for each this many octets.
const SLOT_LEN: usize = 4096;
/// Clients are hashed into this many groups, none of which can take all slots.
const GROUPS: usize = 64;
/// With this niceness, a thread gets about a tenth of a core that a forwarding thread also wants.
const NICENESS: i32 = 10;

/// Holds a request's slots, in its client's group and in the total, until it is dropped.
pub(super) type QueuePermit = [OwnedSemaphorePermit; 2];

/// Admits deferred requests up to a bound, and runs their work. All services share one queue.
pub struct TaskQueue {
    io: Handle,
    /// The low-priority threads. This is `None` only while the queue is dropped.
    compute: Option<Runtime>,
    // Anyone can cause computations and refreshes, so each kind of task has slots of its own.
    computations: QueueSlots,
    refreshes: QueueSlots,
    writes: QueueSlots,
    lookups: QueueSlots,
    egress: QueueSlots,
}

impl TaskQueue {
    /// Tasks wait on the current runtime, and compute on `threads` threads of the queue's own.
    pub fn new(threads: usize) -> io::Result<Self> {
        let compute = runtime::Builder::new_multi_thread()
            .worker_threads(threads)
            .thread_name("compute")
            .on_thread_start(|| {
                // On other systems, `nice` would slow the whole process.
                if cfg!(target_os = "linux") {
                    let _ = rustix::process::nice(NICENESS);
                }
            })
            .build()?;
        Ok(Self {
            io: Handle::current(),
            compute: Some(compute),
            computations: QueueSlots::new(SLOTS, SLOTS / 4),
            refreshes: QueueSlots::new(SLOTS, SLOTS / 4),
            writes: QueueSlots::new(SLOTS, SLOTS / 4),
            lookups: QueueSlots::new(SLOTS, SLOTS / 4),
            // Only listed clients reach an egress listener, and they usually share one address.
            egress: QueueSlots::new(8 * SLOTS, 8 * SLOTS),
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

    /// Starts `work` on the main runtime. UDP workers, which are outside it, can call this too.
    pub(super) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.io.spawn(work);
    }

    /// Takes the slots for `task`, whose request has `len` octets, if they are free.
    pub(super) fn try_enter(&self, task: &Task, len: usize) -> Option<QueuePermit> {
        let slots = match task {
            _ if task.request().egress.is_some() => &self.egress,
            Task::AwaitSession(_) => &self.egress,
            Task::Compute(_) => &self.computations,
            Task::Refresh(_) => &self.refreshes,
            Task::Commit(_) | Task::CheckReplay(_) => &self.writes,
            Task::CheckKx(_) => &self.lookups,
        };
        let group = slots.hasher.hash_one(task.request().peer.network()) as usize % GROUPS;
        let take = |free: &Arc<Semaphore>| {
            free.clone().try_acquire_many_owned(1 + (len / SLOT_LEN) as u32).ok()
        };
        Some([take(&slots.groups[group])?, take(&slots.total)?])
    }
}

impl Drop for TaskQueue {
    fn drop(&mut self) {
        // A plain drop would block, which is not allowed on the main runtime's threads.
        if let Some(runtime) = self.compute.take() {
            runtime.shutdown_background();
        }
    }
}

/// The free slots for one kind of task.
struct QueueSlots {
    total: Arc<Semaphore>,
    groups: Vec<Arc<Semaphore>>,
    hasher: foldhash::quality::RandomState,
}

impl QueueSlots {
    fn new(total: usize, per_group: usize) -> Self {
        Self {
            total: Arc::new(Semaphore::new(total)),
            groups: (0..GROUPS).map(|_| Arc::new(Semaphore::new(per_group))).collect(),
            hasher: Default::default(),
        }
    }
}
