//! Past values and events, as JSON or CSV. Those of a removed device or point come from the journal alone.

use std::io;
use std::ops::Range;

use axum::extract::Path;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;

use super::budget::Requester;
use super::guard::Reader;
use super::proxy::PublicUri;
use super::reply::{self, Parameters, Problem, Reply};
use super::{State, Web, points};
use crate::config::moment;
use crate::journal::{Direction, Pager, Query, Slice, timeline};
use crate::model::csv::CsvWriter;
use crate::model::message::time_text;

const MAX_LIMIT: usize = 100_000;
/// A reply ends after so many reads, and links to the rest.
const MAX_READS: usize = 256;

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct HistoryParameters {
    from: String,
    to: String,
    limit: Option<usize>,
    before: bool,
    /// `false` reads only the journal, which answers even while the device does not.
    archive: Option<bool>,
    format: Format,
    decimal_comma: bool,
}

#[derive(Deserialize, Default, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Json,
    Csv,
}

fn time(name: &str, text: &str, now: Timestamp) -> Result<Option<Timestamp>, Problem> {
    let parse = |text: &str| moment::parse(text, &TimeZone::UTC, now);
    // A plus that was not encoded arrives as a blank.
    let parsed =
        parse(text).or_else(|| parse(&text.rsplit_once(' ').map(|(time, offset)| format!("{time}+{offset}"))?));
    let invalid = || Problem::invalid(format!("`{name}` is not a time: write it like 2026-03-01T08:00:00Z, or -2h"));
    if text.is_empty() { Ok(None) } else { parsed.map(Some).ok_or_else(invalid) }
}

impl HistoryParameters {
    /// With no `to` the span has no end, so it includes the newest values of a device whose clock is ahead.
    fn span(
        &self,
        now: Timestamp,
        default_start: impl FnOnce(Timestamp) -> Timestamp,
    ) -> Result<Range<Timestamp>, Problem> {
        let to = time("to", &self.to, now)?;
        let from = time("from", &self.from, now)?.unwrap_or_else(|| default_start(to.unwrap_or(now)));
        Some(from..to.unwrap_or(Timestamp::MAX))
            .filter(|span| span.start <= span.end)
            .ok_or_else(|| Problem::invalid("`to` lies before `from`"))
    }

    fn limit(&self, default: usize) -> usize {
        self.limit.unwrap_or(if self.format == Format::Csv { MAX_LIMIT } else { default }).clamp(1, MAX_LIMIT)
    }
}

fn link_to(rest: Option<Range<Timestamp>>, uri: &PublicUri, mut response: Response) -> Response {
    let Some(rest) = rest else { return response };
    let is_kept = |pair: &&str| !matches!(pair.split('=').next(), Some("" | "from" | "before"));
    let kept = uri.query.split('&').filter(is_kept);
    let url = kept.fold(format!("{}?from={}", uri.path, time_text(rest.start)), |url, pair| url + "&" + pair);
    if let Ok(link) = HeaderValue::try_from(format!("<{url}>; rel=\"next\"")) {
        response.headers_mut().insert(header::LINK, link);
    }
    response
}

fn csv(name: &str, decimal_comma: bool, fill: impl FnOnce(&mut CsvWriter<&mut Vec<u8>>) -> io::Result<()>) -> Reply {
    let mut body = Vec::new();
    fill(&mut CsvWriter::new(&mut body, decimal_comma)).map_err(|error| Problem::unavailable(error.to_string()))?;
    Ok(reply::download(name, "csv", "text/csv; charset=utf-8", body))
}

pub async fn values(
    web: State,
    _: Reader,
    requester: Requester,
    Path((device, point)): Path<(String, String)>,
    uri: PublicUri,
    Parameters(parameters): Parameters<HistoryParameters>,
) -> Reply {
    let client = (requester.address, parameters.archive.unwrap_or(true).then(|| device.clone()));
    let read = read_values(&web, device, point, uri, parameters);
    requester.while_connected(web.budgets.histories.run(client, read)).await
}

async fn read_values(web: &Web, device: String, point: String, uri: PublicUri, parameters: HistoryParameters) -> Reply {
    let (journal, served) = (&web.context.journal, web.device(&device));
    let served = served.and_then(|device| Ok((points::entry(&device, &point)?.point, device)));
    let (name, served) = match served {
        Ok((point, device)) => (point.name.clone(), Some((point, device))),
        Err(problem) => (journal.former_point(&device, &point).await.ok_or(problem)?, None),
    };
    let now = web.context.hub.clock().now().wall;
    let span = parameters.span(now, |to| to.checked_sub(SignedDuration::from_hours(1)).unwrap_or(to))?;
    let (mut records, from_journal) = (Vec::new(), |query| journal.values(device.as_str().into(), name.clone(), query));
    if parameters.before {
        let query = Query { span: Timestamp::MIN..span.start, direction: Direction::Backward, limit: 1 };
        records.extend(Pager::collect(query, MAX_READS, from_journal).await?.items.into_iter().next());
    }
    let query = Query { span, direction: Direction::Forward, limit: parameters.limit(10_000) };
    let slice = match served.filter(|_| parameters.archive != Some(false)) {
        Some((point, device)) => {
            Pager::collect(query, MAX_READS, |query| timeline::values(journal, &device, &point, query)).await?
        }
        None => Pager::collect(query, MAX_READS, from_journal).await?,
    };
    records.extend(slice.items);
    let response = if parameters.format == Format::Csv {
        csv(&format!("{device} {name}"), parameters.decimal_comma, |writer| {
            writer.start_values().and_then(|()| writer.values(&records))
        })?
    } else {
        reply::array(&records, |object, record| _ = object.record(record))
    };
    Ok(link_to(slice.rest, &uri, response))
}

pub async fn events(
    web: State,
    _: Reader,
    requester: Requester,
    Path(device): Path<String>,
    uri: PublicUri,
    Parameters(parameters): Parameters<HistoryParameters>,
) -> Reply {
    let may_need_archive = parameters.archive.unwrap_or(true) && !parameters.from.is_empty();
    let client = (requester.address, may_need_archive.then(|| device.clone()));
    requester.while_connected(web.budgets.histories.run(client, read_events(&web, device, uri, parameters))).await
}

async fn read_events(web: &Web, device: String, uri: PublicUri, parameters: HistoryParameters) -> Reply {
    let journal = &web.context.journal;
    let served = match web.device(&device) {
        Err(_) if journal.has_device(&device).await => None,
        served => Some(served?),
    };
    let now = web.context.hub.clock().now().wall;
    let span = parameters.span(now, |_| Timestamp::MIN)?;
    let from_journal = |query| journal.events(device.as_str().into(), query);
    let forward = Query { span: span.clone(), direction: Direction::Forward, limit: parameters.limit(10_000) };
    let Slice { items: events, rest } = if parameters.from.is_empty() {
        // The newest events come from the journal alone, so that refreshing a list puts no load on the device.
        let newest = Query { span, direction: Direction::Backward, limit: parameters.limit(100) };
        let newest = Pager::collect(newest, MAX_READS, from_journal).await?;
        Slice { items: newest.items.into_iter().rev().collect(), rest: None }
    } else if parameters.archive == Some(false) || served.is_none() {
        Pager::collect(forward, MAX_READS, from_journal).await?
    } else {
        let merged = |query| timeline::events(journal, served.as_slice(), query);
        Pager::collect(forward, MAX_READS, merged).await?.without_keys()
    };
    let response = if parameters.format == Format::Csv {
        csv(&format!("{device} events"), parameters.decimal_comma, |writer| {
            let types = served.map_or(&[][..], |device| device.profile().events);
            writer.start_events(types, &events).and_then(|fields| writer.events(&events, &fields))
        })?
    } else {
        reply::array(&events, |object, event| _ = object.event(event))
    };
    Ok(link_to(rest, &uri, response))
}
