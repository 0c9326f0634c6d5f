//! Events and metrics in Prometheus's text format, under ClickHouse's names.

use std::fmt::Display;

use hothouse_core::{Event, Metric};

use crate::config::PrometheusConfig;
use crate::shared::Shared;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=UTF-8";

pub fn exposition(shared: &Shared, config: &PrometheusConfig) -> String {
    let engine = &shared.engine;
    let mut text = String::new();
    let mut add = |family: &str, kind: &str, name: &str, help: &str, value: &dyn Display| {
        let name = format!("ClickHouse{family}_{name}");
        text += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n");
    };
    for event in Event::ALL.iter().filter(|_| config.events) {
        add("ProfileEvents", "counter", event.name(), event.description(), &engine.events.get(*event));
    }
    for metric in Metric::ALL.iter().filter(|_| config.metrics) {
        add("Metrics", "gauge", metric.name(), metric.description(), &engine.metrics.get(*metric));
    }
    for (name, value, help) in
        shared.asynchronous_metrics().into_iter().filter(|_| config.asynchronous_metrics)
    {
        add("AsyncMetrics", "gauge", name, help, &value);
    }
    text
}
