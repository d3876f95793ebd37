//! Runs the real replication code through seeded faults, on simulated time, against a model.
//!
//! Start at [`simulate`]. `SIMULATION_SEEDS=7..8` picks the seeds, and a failure prints its seed and
//! what happened in its run.

mod clients;
mod model;
mod seeded;
mod server;
mod world;

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use self::clients::SimulatedClient;
use self::seeded::{below, millis};
use self::server::REPLICAS;
use self::world::{SYNC_TIME, World};
use crate::util::random;
use crate::util::sync::lock;

/// How many requests and faults one run has.
const STEPS: usize = 80;

#[test]
fn replicas_keep_their_guarantees_through_faults() {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or("0..200".into());
    let (first, end) = seeds.split_once("..").expect("SIMULATION_SEEDS is a range such as 7..8");
    let seeds = Mutex::new(first.parse::<u64>().unwrap()..end.parse().unwrap());
    let next = || lock(&seeds).next();
    let run_seeds = || {
        while let Some(seed) = next() {
            if let (trace, Some(why)) = run(seed) {
                *lock(&seeds) = 0..0;
                let trace = trace.join("\n");
                let end = seed + 1;
                panic!(
                    "{trace}\n\nseed {seed} fails: {why}\nSIMULATION_SEEDS={seed}..{end} repeats it"
                );
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(run_seeds);
        }
    });
}

/// With these seeds, a key is restored while its revocation is written back to an emptied store.
#[test]
fn a_write_back_does_not_undo_a_restoration() {
    assert_eq!([62501, 68792].map(|seed| run(seed).1), [None, None]);
}

#[test]
fn a_seed_gives_the_same_run_each_time() {
    for seed in 0..4 {
        assert_eq!(run(seed), run(seed));
        assert_ne!(run(seed), run(seed + 1));
    }
}

/// Returns what happened, and the first guarantee that was broken.
fn run(seed: u64) -> (Vec<String>, Option<String>) {
    let _seeded = random::Seeded::new(seed);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        let world = Arc::new(Mutex::new(World::new()));
        simulate(&world).await;
        let world = &mut *lock(&world);
        // The replicas' connectors refer to the network, and its notice handlers to the replicas.
        lock(&world.network).paths.iter_mut().for_each(|path| path.break_connection());
        (std::mem::take(&mut world.trace), world.failure.take())
    })
}

async fn simulate(world: &Arc<Mutex<World>>) {
    let updates = Arc::default();
    let faults_in_ten = 1 + below(4);
    (0..REPLICAS).for_each(|replica| restart(world, replica));
    tokio::spawn(sweep_each_second(world.clone()));
    for _ in 0..STEPS {
        sleep(millis([5, 5, 50, 300, 300, 2000][below(6)])).await;
        lock(world).check();
        let replica = below(REPLICAS);
        let store = lock(world).replicas[replica].store.clone();
        if below(10) >= faults_in_ten {
            let world = world.clone();
            let updates = Arc::clone(&updates);
            let began = Instant::now();
            store.map(|store| {
                tokio::spawn(SimulatedClient { world, updates, replica, store, began }.act())
            });
        } else if below(8) == 0 {
            restart(world, replica);
        } else {
            lock(world).inject_fault();
        }
    }
    lock(world).heal();
    // Facts spread to the store, then to each replica, and at last to one that knows nothing.
    for round in 0..5 {
        sleep(SYNC_TIME + Duration::from_millis(100)).await;
        lock(world).check();
        if round == 2 {
            lock(world).check_convergence();
            restart(world, 0);
        }
    }
    lock(world).check_convergence();
}

fn restart(world: &Arc<Mutex<World>>, replica: usize) {
    let start = lock(world).restart(replica);
    let world = world.clone();
    tokio::spawn(async move {
        let (process, store) = start.await;
        let world = &mut *lock(&world);
        if lock(&world.network).paths[replica].process == process {
            world.replicas[replica].store = Some(store.into());
            world.replicas[replica].disturbed_at = Instant::now();
        }
    });
}

async fn sweep_each_second(world: Arc<Mutex<World>>) {
    loop {
        sleep(Duration::from_secs(1)).await;
        lock(&world)
            .replicas
            .iter()
            .flat_map(|replica| &replica.store)
            .for_each(|store| store.sweep());
    }
}
