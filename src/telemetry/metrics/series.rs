//! Hands values and their labels to the Prometheus exporter, which makes the text.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::formatting::{write_help_line, write_metric_line, write_type_line};
use metrics_exporter_prometheus::{LabelSet, PrometheusRecorder};
use metrics_util::storage::Histogram;

use crate::telemetry::counts::Counts;

static METADATA: Metadata = Metadata::new(module_path!(), Level::INFO, None);

/// Writes series that have some labels in common.
pub struct TimeSeries<'a> {
    recorder: &'a PrometheusRecorder,
    labels: Arc<[Label]>,
}

impl<'a> TimeSeries<'a> {
    pub fn new(recorder: &'a PrometheusRecorder) -> Self {
        Self { recorder, labels: Arc::default() }
    }

    pub fn with(&self, name: &'static str, value: impl Display) -> Self {
        // The exporter takes a backslash before another, or before a quote, for an escape that has been made
        // already. Doubling each one keeps the value as it is.
        let label = Label::new(name, value.to_string().replace('\\', r"\\"));
        Self { recorder: self.recorder, labels: self.labels.iter().cloned().chain([label]).collect() }
    }

    fn key(&self, name: &'static str) -> Key {
        Key::from_parts(name, self.labels.clone())
    }

    pub fn counter(&self, name: &'static str, help: &'static str, value: u64) {
        self.recorder.describe_counter(name.into(), None, help.into());
        self.recorder.register_counter(&self.key(name), &METADATA).absolute(value);
    }

    pub fn counters<K>(&self, name: &'static str, help: &'static str, label: &'static str, counts: &Counts<K>)
    where
        K: Copy + PartialEq + Into<&'static str>,
    {
        for (value, count) in counts.labelled() {
            self.with(label, value).counter(name, help, count);
        }
    }

    pub fn gauge(&self, name: &'static str, help: &'static str, value: f64) {
        self.recorder.describe_gauge(name.into(), None, help.into());
        self.recorder.register_gauge(&self.key(name), &METADATA).set(value);
    }

    pub fn flag(&self, name: &'static str, help: &'static str, holds: bool) {
        self.gauge(name, help, holds.into());
    }

    pub fn size(&self, name: &'static str, help: &'static str, size: usize) {
        self.gauge(name, help, size as f64);
    }

    pub fn seconds(&self, name: &'static str, help: &'static str, time: Duration) {
        self.gauge(name, help, time.as_secs_f64());
    }
}

/// Appends the histograms of one name to `page`.
///
/// A recorder takes only single samples, so a new one cannot be given the counts so far. One that lasted could
/// lose a removed peer only by resetting every other. So the ledger holds the exporter's histograms itself.
pub fn write_histograms(page: &mut String, name: &'static str, help: &str, histograms: &[(TimeSeries, &Histogram)]) {
    if histograms.is_empty() {
        return;
    }
    write_help_line(page, name, None, None, help);
    write_type_line(page, name, None, None, "histogram");
    for (series, histogram) in histograms {
        let labels = LabelSet::from_key_and_global(&series.key(name), &Default::default());
        let mut line = |suffix, bound: Option<&dyn Display>, value: &dyn Display| {
            write_metric_line(page, name, Some(suffix), &labels, bound.map(|bound| ("le", bound)), value, None);
        };
        for (bound, count) in histogram.buckets() {
            line("bucket", Some(&bound), &count);
        }
        line("bucket", Some(&"+Inf"), &histogram.count());
        line("sum", None, &histogram.sum());
        line("count", None, &histogram.count());
    }
}
