//! The bounds on deferred requests, and the threads that compute for them. Start at [`TaskQueue`].

use std::io;

use tokio::runtime::{self, Handle, Runtime};
use tokio::sync::Semaphore;

use crate::proxy::Task;
use crate::util::share::{Party, SharePermit, SharePool};

/// How many slots each kind of task has.
const SLOTS: usize = 1024;
/// Egress requests usually all come from one address, whose share is half of this.
const EGRESS_SLOTS: usize = 16 * SLOTS;
/// A request takes one slot, and one more for each this many octets.
const SLOT_LEN: usize = 4096;
/// Credentials are hashed into this many buckets, which take turns on the computing threads.
const BUCKETS: usize = 64;
/// With this niceness, a thread gets about a tenth of a core that a forwarding thread also wants.
const NICENESS: i32 = 10;

/// Admits deferred requests up to a bound, and runs their work. All services share one queue.
pub struct TaskQueue {
    io: Handle,
    /// The low-priority threads. This is `None` only while the queue is dropped.
    compute: Option<Runtime>,
    /// Bounds how many computations of each bucket are ahead of another bucket's next one.
    turns: Vec<Semaphore>,
    slots: TaskSlots,
}

/// Each kind of task has slots of its own, so that a slow store holds up no computation.
#[derive(Default)]
struct TaskSlots {
    computations: SharePool,
    refreshes: SharePool,
    writes: SharePool,
    lookups: SharePool,
    egress: SharePool,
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
        // A slot more than there are threads keeps the threads busy while a result is handed back.
        let turns = (0..BUCKETS).map(|_| Semaphore::new(threads + 1)).collect();
        Ok(Self {
            io: Handle::current(),
            compute: Some(compute),
            turns,
            slots: TaskSlots::default(),
        })
    }

    /// Like [`Self::compute`], where `party` takes turns with the others, however much it asks for.
    pub(super) async fn compute_for<T: Send + 'static>(
        &self,
        party: Party,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let _turn = self.turns[party.bucket(BUCKETS)].acquire().await;
        self.compute(work).await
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

    /// Takes the slots for `task`, whose request has `len` octets, if `party` is within its share.
    pub(super) fn try_enter(&self, task: &Task, party: Party, len: usize) -> Option<SharePermit> {
        let TaskSlots { computations, refreshes, writes, lookups, egress } = &self.slots;
        let (pool, capacity) = match task {
            _ if task.request().egress.is_some() => (egress, EGRESS_SLOTS),
            Task::AwaitSession(_) => (egress, EGRESS_SLOTS),
            Task::Compute(_) => (computations, SLOTS),
            Task::Refresh(_) => (refreshes, SLOTS),
            Task::Commit(_) | Task::CheckReplay(_) | Task::AwaitServer(_) => (writes, SLOTS),
            Task::CheckKx(_) => (lookups, SLOTS),
        };
        pool.try_take(party, 1 + len / SLOT_LEN, capacity)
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
