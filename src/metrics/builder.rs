//! Makes and registers metrics. Start at [`MetricBuilder`].

use std::net::SocketAddr;

use prometheus::core::{Collector, MetricVec, MetricVecBuilder};
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result};
use strum::VariantArray;

/// The label values of an enum, in the order of its variants.
pub(super) fn labels<T: VariantArray + Copy + Into<&'static str>>()
-> impl Iterator<Item = &'static str> {
    T::VARIANTS.iter().map(|&variant| variant.into())
}

/// The series of `family` for each variant of `T`, which is the value of its only label.
pub(super) fn by_variant<T: VariantArray + Copy + Into<&'static str>, B: MetricVecBuilder>(
    family: &MetricVec<B>,
) -> Vec<B::M> {
    labels::<T>().map(|label| family.with_label_values(&[label])).collect()
}

/// Makes and registers metrics under one subsystem, with an `egress` label if there is one.
pub(super) struct MetricBuilder {
    pub registry: Registry,
    pub subsystem: &'static str,
    pub egress: Option<SocketAddr>,
}

impl MetricBuilder {
    pub fn opts(&self, name: &str, help: &str) -> Opts {
        let labels = self.egress.iter().map(|listen| ("egress".into(), listen.to_string()));
        Opts::new(name, help)
            .namespace("tsig_proxy")
            .subsystem(self.subsystem)
            .const_labels(labels.collect())
    }

    pub fn counter(&self, name: &str, help: &str) -> Result<IntCounter> {
        self.register(IntCounter::with_opts(self.opts(name, help)))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntCounterVec> {
        self.register(IntCounterVec::new(self.opts(name, help), labels))
    }

    pub fn gauge(&self, name: &str, help: &str) -> Result<IntGauge> {
        self.register(IntGauge::with_opts(self.opts(name, help)))
    }

    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntGaugeVec> {
        self.register(IntGaugeVec::new(self.opts(name, help), labels))
    }

    pub fn register<C: Collector + Clone + 'static>(&self, collector: Result<C>) -> Result<C> {
        let collector = collector?;
        self.registry.register(Box::new(collector.clone()))?;
        Ok(collector)
    }
}
