//! The health check, and Prometheus's metrics.

use std::fmt::{Display, Write as _};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;

use super::guard::Reader;
use super::{State, reply};
use crate::hub::{Device, Stats};
use crate::outputs::BrokerDrops;
use crate::outputs::status::{OutputState, OutputStates};

pub async fn health(web: State) -> Response {
    let journal = web.context.journal.health();
    let (code, status) =
        if journal.is_ok() { (StatusCode::OK, "ok") } else { (StatusCode::SERVICE_UNAVAILABLE, "degraded") };
    reply::object(code, |object| _ = object.field("status", status).field("journal", &journal))
}

struct Page(String);

impl Page {
    /// Each sample is its labels and its value.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, impl Display)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP fieldbridge_{name} {help}\n# TYPE fieldbridge_{name} {kind}");
        for (labels, value) in samples {
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            let _ = writeln!(self.0, "fieldbridge_{name}{labels} {value}");
        }
    }
}

fn label(device: &Device) -> String {
    format!("device=\"{}\"", device.name().replace('\\', "\\\\").replace('"', "\\\""))
}

fn seconds(time: Timestamp) -> f64 {
    time.as_millisecond() as f64 / 1000.0
}

/// A device or an output has no sample of what is not known yet.
fn diagnostics(page: &mut Page, devices: &[(Stats, Arc<Device>)], outputs: &OutputStates) {
    let mut of_devices = |name, help, value: fn(&Device, &Stats) -> Option<f64>| {
        let samples = devices.iter().filter_map(|(stats, device)| Some((label(device), value(device, stats)?)));
        page.family(name, help, samples);
    };
    of_devices("device_enabled", "0 if it has `enabled = false`.", |device, _| {
        Some((!device.rules().is_disabled).into())
    });
    of_devices("device_last_read_timestamp_seconds", "Its last good read.", |_, stats| stats.last_read.map(seconds));
    of_devices("device_last_error_timestamp_seconds", "Its last error.", |device, _| {
        device.last_error().get().map(|(time, _)| seconds(time))
    });
    of_devices("device_clock_offset_seconds", "Device clock minus bridge clock.", |device, _| {
        device.table().clock_offset().map(|offset| offset as f64)
    });
    of_devices("device_backlog_seconds", "How much of its past is still to be recovered.", |_, stats| {
        Some(stats.backlog().as_secs_f64())
    });
    let traffic = devices.iter().flat_map(|(_, device)| {
        let (received, sent) = device.traffic().bytes();
        [("in", received), ("out", sent)].map(|(way, bytes)| (format!("{},direction=\"{way}\"", label(device)), bytes))
    });
    page.family("device_bytes_total", "The bytes received from it and sent to it.", traffic);

    let outputs = outputs.snapshot();
    let mut of_outputs = |name, help, value: fn(&OutputState) -> Option<f64>| {
        let samples = outputs.iter().filter_map(|(it, state)| Some((format!("output=\"{it}\""), value(state)?)));
        page.family(name, help, samples);
    };
    of_outputs("output_online", "Whether the output works.", |state| Some(state.status.is_online().into()));
    of_outputs("output_clients", "The open connections of its clients.", |state| Some(state.clients.len() as f64));
    of_outputs("output_last_error_timestamp_seconds", "Its last error.", |state| {
        state.last_error.as_ref().map(|(time, _)| seconds(*time))
    });
}

pub async fn prometheus(web: State, _: Reader) -> Response {
    let (journal, mut page) = (&web.context.journal, Page(String::new()));
    let devices: Vec<_> =
        web.context.hub.devices().into_iter().map(|device| (device.stats().clone(), device.clone())).collect();
    let mut of_devices = |name, help, value: fn(&Device, &Stats) -> f64| {
        page.family(name, help, devices.iter().map(|(stats, device)| (label(device), value(device, stats))));
    };
    of_devices("device_online", "Whether the device answers.", |device, _| device.status().is_online().into());
    of_devices("device_points", "Its points.", |device, _| {
        device.table().entries().iter().filter(|entry| !entry.removed).count() as f64
    });
    of_devices("polls_total", "Its polls.", |_, stats| stats.polls as f64);
    of_devices("poll_errors_total", "Its polls that failed.", |_, stats| stats.failed_polls as f64);
    of_devices("feed_dropped_events_total", "Its events that OPC UA or a web stream missed.", |_, stats| {
        stats.dropped_events as f64
    });
    of_devices("commands_unanswered_total", "Its commands that were not run and got no result.", |_, stats| {
        stats.unanswered_commands as f64
    });
    of_devices("poll_seconds_total", "The time that its polls took.", |_, stats| stats.poll_time.as_secs_f64());
    let commands = devices.iter().flat_map(|(stats, device)| {
        stats.commands.iter().map(|(result, count)| (format!("{},result=\"{result}\"", label(device)), count))
    });
    page.family("commands_total", "Its commands, by their result.", commands);
    let tasks = devices.iter().flat_map(|(stats, device)| {
        stats.task_states().map(|(task, fails)| (format!("{},task=\"{task}\"", label(device)), u8::from(fails)))
    });
    page.family("device_task_failing", "Whether the last run of a periodic task failed.", tasks);
    diagnostics(&mut page, &devices, &web.context.output_states);

    let is_current = !web.context.reload_status.read().is_outdated;
    let help = "Whether all of the configuration is in force, as it was last read.";
    page.family("config_current", help, [(String::new(), u8::from(is_current))]);

    let BrokerDrops { messages, events, sessions } = &*web.context.broker_drops;
    let drops = [("messages", messages), ("events", events), ("sessions", sessions)];
    let drops = drops.map(|(kind, count)| (format!("kind=\"{kind}\""), count.load(Relaxed)));
    page.family("broker_dropped_total", "What the embedded broker has dropped.", drops);

    let depths = journal.depths().await.unwrap_or_default().into_iter();
    let depths =
        depths.map(|(outbox, queue, rows)| (format!("outbox=\"{outbox:?}\",lane=\"{queue:?}\"").to_lowercase(), rows));
    page.family("outbox_depth", "What the broker has not confirmed: events, or rows of up to 1024 values.", depths);
    let crate::journal::Health { problem, dropped, coverage, .. } = journal.health();
    let help = "Whether the journal reaches the disk.";
    page.family("journal_healthy", help, [(String::new(), u8::from(problem.is_none()))]);
    let help = "How many days of the busiest device's history the journal holds.";
    page.family("journal_days", help, coverage.map(|coverage| (String::new(), coverage.days)));
    let when_full = coverage.and_then(|coverage| coverage.days_when_full);
    let help = "An estimate of how many days it holds at `max_size` or `max_age`.";
    page.family("journal_days_when_full", help, when_full.map(|days| (String::new(), days)));
    let drops = [
        ("values", true, dropped.values),
        ("events", true, dropped.events),
        ("values", false, dropped.unconfirmed_values),
        ("events", false, dropped.unconfirmed_events),
    ];
    let drops = drops.map(|(kind, confirmed, count)| (format!("kind=\"{kind}\",confirmed=\"{confirmed}\""), count));
    page.family("journal_dropped_total", "What the journal has dropped.", drops);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page.0).into_response()
}
