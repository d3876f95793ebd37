//! The replay cache that replicas share. Start at [`SharedReplayCache::claim`].
//!
//! The store decides which replica forwards an update. Since it can lose that, each answer is also
//! announced to all replicas, and each writes back all that it knows whenever it connects.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use data_encoding::HEXLOWER;
use prometheus::IntCounter;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until, timeout};

use super::Error;
use super::connection::{ReplayValue, SealedReplay, StoreConnection};
use super::local::LocalState;
use super::seal::Sealer;
use crate::proxy::replay::{EarlierCopy, ReplayCache, ReplayKey, ReplayStatus, UpdateTarget};
use crate::util::rate::LogLimiter;
use crate::util::share::Party;
use crate::util::time::Timestamp;
use crate::wire::Flags;

/// How long updates wait after a reconnection, so that other replicas can write back their entries.
/// It is twice the longest time in which a replica notices a new primary.
const WRITE_BACK_TIME: Duration = Duration::from_secs(1);

/// How long an update waits for a connection before it goes on without the store.
const WAIT_FOR_STORE: Duration = Duration::from_millis(250);

/// On how many connections an update tries to make its claim.
const ATTEMPTS: usize = 3;

/// How long the store keeps an entry after its end, for a replica whose clock is behind.
const CLOCK_MARGIN: Duration = Duration::from_secs(60);

/// How many entries one command writes back.
const PAGE: usize = 256;

pub(super) struct SharedReplayCache {
    local: LocalState,
    sealer: Arc<Sealer>,
    /// The answers that other replicas have announced.
    announced: ReplayCache,
    /// Receivers are woken when an attempt to connect has ended, well or badly.
    attachment: watch::Sender<Option<Arc<Attachment>>>,
    /// Whether the first attempt to connect is over. Updates do not wait after that one.
    has_tried: AtomicBool,
    /// Notified when a new connection is needed.
    reconnect: Arc<Notify>,
    errors: IntCounter,
    log_limiter: LogLimiter,
}

/// A connection that the cache can write to.
struct Attachment {
    connection: Arc<dyn StoreConnection>,
    epoch: Vec<u8>,
    /// When the store can be trusted to know every update.
    complete_at: Instant,
}

impl SharedReplayCache {
    pub(super) fn new(
        local: LocalState,
        sealer: Arc<Sealer>,
        reconnect: Arc<Notify>,
        errors: IntCounter,
    ) -> Self {
        Self {
            local,
            sealer,
            announced: ReplayCache::default(),
            attachment: watch::Sender::new(None),
            has_tried: AtomicBool::new(false),
            reconnect,
            errors,
            log_limiter: LogLimiter::new(2, Duration::from_secs(10)),
        }
    }

    /// Asks whether an update that is new to this replica is new to all, and settles the replica's
    /// own entry to match. Without the store, only announced answers count.
    pub(super) async fn claim(&self, key: ReplayKey) -> ReplayStatus {
        let own = &self.local.proxy.replay_cache;
        let pending = EarlierCopy { answer: None, target: own.get(key).and_then(|it| it.target) };
        let at_first = self.attachment.borrow().clone();
        let stored = match self.announced.answer(key) {
            Some(_) => None,
            None => self.claim_in_store(key, pending).await,
        };
        let announced = self.announced.get(key).filter(|copy| copy.answer.is_some());
        let status = announced.map(ReplayStatus::Seen).or(stored).unwrap_or_else(|| {
            self.warn(
                "Redis cannot be asked, so an update goes on that another replica may have seen",
            );
            ReplayStatus::New
        });
        match status {
            ReplayStatus::New => {
                own.mark_forwarded(key);
                // Redis restarts while the claim waits, and the new connection writes back only what
                // had been forwarded by then. The claim may never have reached that Redis.
                if let Some(attachment) = self.attached_since(at_first) {
                    self.write(&attachment, &[(key, pending)]).await;
                }
            }
            ReplayStatus::Seen(earlier) => own.record_copy(key, earlier),
            ReplayStatus::Full => own.record_answer(key, None),
        }
        status
    }

    /// Saves the answer that copies of the update are to get. Without one, `key` is forgotten.
    pub(super) async fn record_answer(self: Arc<Self>, key: ReplayKey, copy: EarlierCopy) {
        let Some(attachment) = self.attachment.borrow().clone() else { return };
        let Attachment { connection, epoch, .. } = &*attachment;
        let mut entry = self.seal(key, copy);
        let result = match copy.answer {
            Some(_) => {
                entry.announcement = self.announcement(key, copy);
                connection.put_replays(epoch, &[entry]).await.map(drop)
            }
            None => connection.delete_replay(&entry.id).await,
        };
        if let Err(error) = result {
            self.fail(&attachment, &error);
        }
    }

    /// Begins to use `connection`, if the store takes writes, and writes back what is known here.
    pub(super) async fn attach(
        self: &Arc<Self>,
        connection: Arc<dyn StoreConnection>,
        epoch: Vec<u8>,
    ) -> Result<(), Error> {
        connection.put_replays(&epoch, &[]).await.inspect_err(|_| self.report_unreachable())?;
        let is_reconnection = self.has_tried.swap(true, Ordering::Relaxed);
        let wait = if is_reconnection { WRITE_BACK_TIME } else { Duration::ZERO };
        let attachment =
            Arc::new(Attachment { connection, epoch, complete_at: Instant::now() + wait });
        self.attachment.send_replace(Some(attachment.clone()));
        tokio::spawn(self.clone().write_back(attachment));
        Ok(())
    }

    pub(super) fn is_attached(&self) -> bool {
        self.attachment.borrow().is_some()
    }

    /// Stops using the connection. Updates go on waiting for the next attempt to connect.
    pub(super) fn detach(&self) {
        self.attachment.send_if_modified(|attachment| {
            *attachment = None;
            false
        });
    }

    /// Tells the updates that wait for a connection that there is none.
    pub(super) fn report_unreachable(&self) {
        self.has_tried.store(true, Ordering::Relaxed);
        self.attachment.send_replace(None);
    }

    /// Remembers the answer in another replica's [`Self::announcement`].
    pub(super) fn take_announcement(&self, sealed: &[u8]) {
        let read = |plain: &[u8]| {
            let (id, rest) = plain.split_first_chunk()?;
            let (until, rest) = rest.split_first_chunk()?;
            let (flags, rest) = rest.split_first_chunk()?;
            let (group, target) = rest.split_first_chunk::<2>()?;
            let key = ReplayKey { until: Timestamp::from_be_bytes(*until), id: *id };
            let flags = Flags(u16::from_be_bytes(*flags));
            Some((key, UpdateTarget::from_bytes(target), Party::verified(group), flags))
        };
        let plain = self.sealer.open(("answer", ""), sealed);
        let Some((key, target, party, flags)) = plain.and_then(|plain| read(&plain)) else {
            return;
        };
        if self.local.proxy.replay_cache.answer(key).is_none() {
            let capacity = self.local.proxy.rules().limits.replay_entries;
            self.announced.check(key, target, party, capacity, self.local.now());
            self.announced.record_answer(key, Some(flags));
        }
    }

    /// Frees the announced answers that have expired.
    pub(super) fn sweep(&self) {
        self.announced.sweep(self.local.now());
    }

    /// Enters `key` as pending unless the store knows it. Returns `None` without the store.
    async fn claim_in_store(&self, key: ReplayKey, pending: EarlierCopy) -> Option<ReplayStatus> {
        let claim = [self.seal(key, pending)];
        for _ in 0..ATTEMPTS {
            let attachment = self.await_attachment().await?;
            if Instant::now() < attachment.complete_at {
                sleep_until(attachment.complete_at).await;
            }
            match attachment.connection.put_replays(&attachment.epoch, &claim).await {
                Ok(mut earlier) => return Some(self.status(&claim[0], earlier.pop().flatten())),
                Err(error) => self.fail(&attachment, &error),
            }
        }
        None
    }

    fn status(&self, claim: &SealedReplay, earlier: Option<ReplayValue>) -> ReplayStatus {
        // An attempt that seemed to fail may have made this very claim.
        let Some(sealed) = earlier.filter(|earlier| earlier.answer != claim.value.answer) else {
            return ReplayStatus::New;
        };
        let plain = self.sealer.open(("replay", &claim.id), &sealed.answer);
        let flags = plain.and_then(|plain| plain[..].try_into().ok()).map(u16::from_be_bytes);
        let target = self.sealer.open(("target", &claim.id), &sealed.target);
        let target = target.and_then(|plain| UpdateTarget::from_bytes(&plain));
        ReplayStatus::Seen(EarlierCopy { answer: flags.map(Flags), target })
    }

    async fn await_attachment(&self) -> Option<Arc<Attachment>> {
        let mut attachment = self.attachment.subscribe();
        if attachment.borrow_and_update().is_none() {
            self.reconnect.notify_one();
            let _ = timeout(WAIT_FOR_STORE, attachment.changed()).await;
        }
        attachment.borrow().clone()
    }

    /// The connection in use, unless that is still `earlier`.
    fn attached_since(&self, earlier: Option<Arc<Attachment>>) -> Option<Arc<Attachment>> {
        let current = self.attachment.borrow().clone()?;
        earlier.is_none_or(|earlier| !Arc::ptr_eq(&earlier, &current)).then_some(current)
    }

    async fn write_back(self: Arc<Self>, attachment: Arc<Attachment>) {
        let known = [&self.local.proxy.replay_cache, &self.announced].map(ReplayCache::forwarded);
        self.write(&attachment, &known.concat()).await;
    }

    /// Tells the store of updates that have gone to the server. After an error, the next connection does.
    async fn write(&self, attachment: &Arc<Attachment>, updates: &[(ReplayKey, EarlierCopy)]) {
        for page in updates.chunks(PAGE) {
            let entries: Vec<_> = page.iter().map(|&(key, copy)| self.seal(key, copy)).collect();
            if let Err(error) = attachment.connection.put_replays(&attachment.epoch, &entries).await
            {
                return self.fail(attachment, &error);
            }
        }
    }

    /// Reports an error, and asks for a new connection unless there already is one.
    fn fail(&self, attachment: &Arc<Attachment>, error: &Error) {
        self.errors.inc();
        self.warn(format_args!("the replay guard connects to the store again: {error}"));
        self.attachment.send_if_modified(|current| {
            if current.take_if(|current| Arc::ptr_eq(current, attachment)).is_some() {
                self.reconnect.notify_one();
            }
            false
        });
    }

    fn warn(&self, message: impl std::fmt::Display) {
        if let Some(suppressed) = self.log_limiter.admit(Instant::now().into()) {
            tracing::warn!(suppressed, "{message}");
        }
    }

    /// The store's entry for an update.
    fn seal(&self, key: ReplayKey, EarlierCopy { answer, target }: EarlierCopy) -> SealedReplay {
        let id = HEXLOWER.encode(&key.id);
        let flags = answer.map(|flags| flags.0.to_be_bytes());
        let target = target.map(|target| self.sealer.seal(("target", &id), &target.to_bytes()));
        let sealed = self.sealer.seal(("replay", &id), flags.as_slice().as_flattened());
        SealedReplay {
            value: ReplayValue { answer: sealed, target: target.unwrap_or_default() },
            id,
            seconds: key.until.0.saturating_sub(self.local.now().0) + CLOCK_MARGIN.as_secs(),
            overwrites: answer.is_some(),
            announcement: None,
        }
    }

    /// The message that tells other replicas of a signed update's answer. It includes a number for
    /// the credential, by which they share out their room.
    fn announcement(&self, key: ReplayKey, copy: EarlierCopy) -> Option<Vec<u8>> {
        let party = self.local.proxy.replay_cache.party(key).filter(|party| party.is_verified())?;
        let group = party.bucket(1 << u16::BITS) as u16;
        let until = key.until.to_be_bytes();
        let flags = copy.answer?.0.to_be_bytes();
        let target = copy.target.map(UpdateTarget::to_bytes).unwrap_or_default();
        let plain = [&key.id[..], &until, &flags, &group.to_be_bytes(), &target].concat();
        Some(self.sealer.seal(("answer", ""), &plain))
    }
}
