//! Keeping an egress entry supplied with a server and a key.

mod tenure;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{Mutex, Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

pub use self::tenure::Tenure;
use super::Service;
use crate::metrics::{EgressMetrics, Throttle};
use crate::proxy::{Cause, Failure, Lease, Leasing, Passage, Remote, Report, Rules};
use crate::wire::Name;

/// Between two attempts, whatever prompts them. It is all that forged BADKEYs can cause.
const SPACING: Duration = Duration::from_millis(500);

pub struct Egress {
    listen: SocketAddr,
    metrics: EgressMetrics,
    current: ArcSwapOption<Tenure>,
    /// Held for the length of an attempt, so that all who wait share it.
    attempts: Mutex<LastAttempt>,
    /// Wakes [`Self::maintain`].
    changed: Notify,
    /// The last key that the server has said, under its signature, that it did not have.
    forgotten: watch::Sender<Option<Name>>,
    throttle: Throttle,
}

#[derive(Default)]
struct LastAttempt {
    began: Option<Instant>,
    failure: Option<Failure>,
}

impl Egress {
    pub fn new(listen: SocketAddr, metrics: EgressMetrics) -> Self {
        Self {
            listen,
            metrics,
            current: ArcSwapOption::empty(),
            attempts: Mutex::default(),
            changed: Notify::new(),
            forgotten: watch::Sender::new(None),
            throttle: Throttle::default(),
        }
    }

    pub(super) fn passage(&self, rules: &Rules) -> Passage {
        Passage {
            listen: self.listen,
            lease: self.usable(rules).map(|tenure| tenure.lease.clone()),
        }
    }

    /// The lease for a request that found none, or whose own was answered with BADKEY.
    pub(super) async fn lease(
        &self,
        service: &Arc<Service>,
        leasing: &mut Leasing,
    ) -> Result<Arc<Lease>, Failure> {
        let rejected = leasing.take_rejected().map(|lease| {
            lease.rejected.store(true, Ordering::Relaxed);
            lease.key.name.clone()
        });
        let lease = self.renew(service, None).await?;

        // Anyone can forge a BADKEY, and then the update may well have been applied.
        if rejected.is_some() && !leasing.can_repeat() {
            let mut forgotten = self.forgotten.subscribe();
            if timeout(service.upstream.timeout, forgotten.wait_for(|name| *name == rejected))
                .await
                .is_err()
            {
                let why = "a BADKEY that the server does not confirm; the update is not sent again";
                return Err(Failure::EgressNoKey(why.into()));
            }
        }
        Ok(lease)
    }

    pub(super) fn observe(&self, service: &Service, report: &Report) {
        self.metrics.requests[report.outcome() as usize].inc();
        let Some(outbound) = &report.request.outbound else { return };
        outbound.deleted.iter().for_each(|name| self.reject(name));
        match &report.result {
            Ok(()) => service.leg.up.set(1),
            Err(failure @ Failure::Remote(_)) => {
                service.leg.up.set(0);
                let same = |tenure: &Arc<Tenure>| {
                    outbound.lease.as_ref().is_some_and(|lease| Arc::ptr_eq(lease, &tenure.lease))
                };
                if let Some(tenure) = self.current.load_full().filter(same)
                    && failure.cause() == Cause::EgressUnreachable
                    && !matches!(tenure.outlet.remote, Remote::Address(_))
                {
                    tenure.doubted.store(true, Ordering::Relaxed);
                    self.changed.notify_one();
                }
            }
            Err(_) => {}
        }
    }

    /// Replaces a lease that is half spent or in doubt, while requests go on using it.
    pub async fn maintain(&self, service: &Arc<Service>) {
        // No news is good news until the first request.
        service.leg.up.set(1);
        loop {
            let tenure = self.usable(&service.proxy.rules());
            let due = tenure.as_ref().and_then(|tenure| tenure.times).map(|[due, _]| due);
            match (tenure, due) {
                (Some(tenure), _) if due.is_some_and(|due| due <= Instant::now()) => {
                    drop(self.renew(service, Some(&tenure)).await)
                }
                (Some(tenure), _) if tenure.doubted.swap(false, Ordering::Relaxed) => {
                    if !tenure.is_sound(service).await {
                        let _ = self.renew(service, Some(&tenure)).await;
                    }
                    sleep(SPACING).await;
                }
                (_, Some(due)) => drop(timeout_at(due, self.changed.notified()).await),
                (_, None) => self.changed.notified().await,
            }
        }
    }

    fn usable(&self, rules: &Rules) -> Option<Arc<Tenure>> {
        self.current.load_full().filter(|tenure| {
            !tenure.lease.rejected.load(Ordering::Relaxed)
                && tenure.is_in_time()
                && rules.outlet(self.listen).is_some_and(|outlet| outlet.continues(&tenure.outlet))
        })
    }

    fn reject(&self, key: &Name) {
        if let Some(tenure) = self
            .current
            .load()
            .as_ref()
            .filter(|tenure| tenure.lease.renewable && tenure.lease.key.name == *key)
        {
            tenure.lease.rejected.store(true, Ordering::Relaxed);
        }
    }

    /// A usable lease other than `stale`, from an attempt that began after this call if need be.
    async fn renew(
        &self,
        service: &Arc<Service>,
        stale: Option<&Arc<Tenure>>,
    ) -> Result<Arc<Lease>, Failure> {
        let (asked, mut last) = (Instant::now(), self.attempts.lock().await);
        if let Some(tenure) = self
            .usable(&service.proxy.rules())
            .filter(|tenure| stale.is_none_or(|stale| !Arc::ptr_eq(stale, tenure)))
        {
            return Ok(tenure.lease.clone());
        }
        match (last.began, &last.failure) {
            (Some(began), Some(failure)) if began > asked => return Err(failure.clone()),
            (Some(began), _) => sleep_until(began + SPACING).await,
            (None, _) => {}
        }

        *last = LastAttempt { began: Some(Instant::now()), failure: None };
        let rules = service.proxy.rules();
        let outlet = rules
            .outlet(self.listen)
            .ok_or(Failure::EgressRefused("its entry has left the configuration"))?;
        match Tenure::begin(outlet, &rules, &service.finder, service.upstream.timeout).await {
            Ok(tenure) => Ok(self.install(service, tenure)),
            Err(why) => {
                self.metrics.failed_renewals.inc();
                service.leg.up.set(0);
                if let Some(suppressed) =
                    stale.and_then(|_| self.throttle.admit(Instant::now().into()))
                {
                    tracing::warn!(egress = %self.listen, suppressed, "cannot renew the key or the address: {why}");
                }
                Err(last.failure.insert(Failure::EgressNoKey(why.into())).clone())
            }
        }
    }

    fn install(&self, service: &Service, tenure: Tenure) -> Arc<Lease> {
        let lease = tenure.lease.clone();
        tracing::info!(egress = %self.listen, server = %lease.address, key = %lease.key.name, "signing with a new key or toward a new address");
        self.metrics.renewals.inc();
        service.leg.up.set(1);
        if let Some(old) =
            self.current.swap(Some(Arc::new(tenure))).filter(|old| old.lease.renewable)
        {
            let signer =
                if old.lease.address == lease.address { &lease } else { &old.lease }.key.clone();
            let (forgotten, patience) = (self.forgotten.clone(), service.upstream.timeout);
            tokio::spawn(async move {
                while Arc::strong_count(&old.lease) > 1 && old.is_in_time() {
                    sleep(Duration::from_millis(20)).await;
                }
                if old.lease.rejected.load(Ordering::Relaxed)
                    && old.is_forgotten(signer.clone(), patience).await
                {
                    forgotten.send_replace(Some(old.lease.key.name.clone()));
                } else {
                    old.delete(signer, patience).await;
                }
            });
        }
        self.changed.notify_one();
        lease
    }
}
