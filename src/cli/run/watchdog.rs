//! Finds out whether every worker makes progress. Start at [`Watchdog::run`].

use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use sd_notify::NotifyState;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::net::udp::WorkerHandle;
use crate::util::sync::lock;

pub(super) const INTERVAL: Duration = Duration::from_millis(500);

/// Publishes the last time at which all workers were seen to move. That time also stands still if the
/// runtime or the whole process hangs.
pub(super) struct Watchdog {
    udp_workers: Mutex<Vec<Weak<WorkerHandle>>>,
    last_progress: watch::Sender<Instant>,
}

impl Watchdog {
    pub(super) fn new() -> Self {
        Self { udp_workers: Mutex::default(), last_progress: watch::Sender::new(Instant::now()) }
    }

    /// Watches a UDP worker for as long as its `handle` lives.
    pub(super) fn add(&self, handle: &Arc<WorkerHandle>) {
        lock(&self.udp_workers).push(Arc::downgrade(handle));
    }

    pub(super) fn last_progress(&self) -> watch::Receiver<Instant> {
        self.last_progress.subscribe()
    }

    /// Looks at the workers for ever, and keeps systemd's watchdog quiet while all of them move.
    pub(super) async fn run(self: Arc<Self>) {
        let is_watched = sd_notify::watchdog_enabled().is_some();
        let mut busy_before = Vec::new();
        loop {
            let busy = busy_tcp_workers();
            let is_tcp_stuck = busy.iter().any(|worker| busy_before.contains(worker));
            busy_before = busy;
            if self.have_udp_workers_answered() && !is_tcp_stuck {
                self.last_progress.send_replace(Instant::now());
                if is_watched {
                    super::notify_systemd(NotifyState::Watchdog);
                }
            }
            sleep(INTERVAL).await;
        }
    }

    fn have_udp_workers_answered(&self) -> bool {
        let workers = lock(&self.udp_workers);
        let silent = workers.iter().filter_map(Weak::upgrade).filter(|worker| !worker.ping());
        silent.count() == 0
    }
}

/// The runtime's threads that are not parked, each with readings that change while it moves on from
/// task to task. A runtime of one thread is running this very function.
fn busy_tcp_workers() -> Vec<(usize, u64, Duration)> {
    let runtime = Handle::current();
    if runtime.runtime_flavor() == RuntimeFlavor::CurrentThread {
        return Vec::new();
    }
    let metrics = runtime.metrics();
    let reading = |worker| {
        let parks_and_unparks = metrics.worker_park_unpark_count(worker);
        let time = metrics.worker_total_busy_duration(worker);
        parks_and_unparks.is_multiple_of(2).then_some((worker, parks_and_unparks, time))
    };
    (0..metrics.num_workers()).filter_map(reading).collect()
}
