//! The six XMLio commands.

use std::{collections::HashMap, error::Error, time::Duration};

use jiff::{Timestamp, civil::DateTime};
use quick_xml::{Reader, XmlVersion, escape::escape, events::Event};

use super::{State, Summary, Tag, plant::format_duration};
use crate::sim::remember;

#[derive(Default)]
struct Command {
    name: String,
    options: HashMap<String, String>,
    tags: Vec<String>,
    pipes: Vec<u8>,
    omits_escaping: bool,
}

impl Command {
    /// Reads a request, and refuses any element that stands where the manual has none.
    fn parse(body: &[u8]) -> Result<Self, Box<dyn Error>> {
        let mut reader = Reader::from_str(str::from_utf8(body)?);
        reader.config_mut().expand_empty_elements = true;
        let (mut command, mut path) = (Self::default(), Vec::new());
        loop {
            let element = match reader.read_event()? {
                Event::Start(element) => element,
                Event::End(_) => {
                    path.pop();
                    continue;
                }
                Event::Eof if path.is_empty() => return Ok(command),
                Event::Eof => return Err("an element is not closed".into()),
                _ => continue,
            };
            path.push(element.name().into_inner().to_owned());
            let mut attributes = HashMap::new();
            for attribute in element.attributes() {
                let attribute = attribute?;
                let value = attribute.normalized_value(XmlVersion::Implicit1_0)?.into_owned();
                attributes.insert(attribute.key.into_inner().to_owned(), value);
            }
            let by_pipe = matches!(command.name.as_str(), "GetCurrentPipeValues" | "GetPipeChart");
            match path.iter().map(String::as_str).collect::<Vec<_>>()[..] {
                ["UVPinfo"] | [_, "GetTagValues", "TagList"] => {}
                [_, name] if command.name.is_empty() => command.name = name.into(),
                [_, _, "PipeList"] if by_pipe => {}
                [_, _, "PipeList", "Options"] => command.options = attributes,
                [_, _, "Options"] if !by_pipe => command.options = attributes,
                [_, _, "PipeList", "Pipes"] => command.pipes.push(pipe_number(&attributes)?),
                [_, _, "TagList", "Tags"] => command.tags.push(attributes.remove("TagName").ok_or("no TagName")?),
                _ => return Err(format!("unexpected element {}", path.join("/")).into()),
            }
        }
    }

    fn wants(&self, option: &str) -> bool {
        self.options.get(option).is_some_and(|value| value.parse::<i64>().is_ok_and(|number| number != 0))
    }

    fn escape(&self, text: &str) -> String {
        if self.omits_escaping { text.into() } else { escape(text).into() }
    }

    /// An attribute of the reply, if `option` asked for it.
    fn attribute(&self, option: &str, name: &str, value: &str) -> String {
        if self.wants(option) && !value.is_empty() {
            format!(" {name}=\"{}\"", self.escape(value))
        } else {
            String::new()
        }
    }

    fn labels(&self, comment: &str, measure: &str) -> String {
        self.attribute("ReturnComment", "Comment", comment) + &self.attribute("ReturnMeasure", "Measure", measure)
    }
}

fn pipe_number(attributes: &HashMap<String, String>) -> Result<u8, &'static str> {
    let number = attributes.get("PipeNumber").and_then(|number| number.parse().ok());
    number.filter(|number| (1..=14).contains(number)).ok_or("PipeNumber is not from 1 to 14")
}

impl State {
    /// The body of the reply and the time that it takes, or what is wrong with the request. `None` is a hang-up.
    pub(super) fn answer(&mut self, request: &[u8]) -> Result<Option<(String, Duration)>, String> {
        let mut command = Command::parse(request).map_err(|problem| problem.to_string())?;
        command.omits_escaping = self.omits_escaping;
        remember(&mut self.commands, command.name.clone());
        let mut think = self.think;
        let (name, content) = match command.name.as_str() {
            "GetTagValues" => {
                let tag = |name: &String| self.tag(name).cloned().unwrap_or_else(|| Tag::new(name, "", "", ""));
                ("GetTagsValuesResponse", self.tag_list(&command, command.tags.iter().map(tag).collect()))
            }
            "GetCurrentPipeValues" => {
                ("GetCurrentPipeValuesResponse", self.pipe_list(&command, |pipe| self.group(&format!("RP{pipe}_"))))
            }
            "GetPipeChart" => ("GetCurrentPipeValuesResponse", self.pipe_list(&command, |pipe| self.chart(pipe))),
            "GetCommon" => ("GetCommonResponse", self.tag_list(&command, self.group("O_"))),
            "GetDescription" => {
                let list = self.tag_list(&command, self.group("D_"));
                ("GetDescriptionResponse", if self.closes_tag_list { list } else { list.replace("</TagList>", "") })
            }
            "GetArchives" => {
                let pipe = pipe_number(&command.options)?;
                let start = self.time_option(&command, "StartTime")?.ok_or("no StartTime")?;
                let stop = self.time_option(&command, "StopTime")?;
                if command.wants("UserMeasure") && !command.wants("ReturnHeader") {
                    return Err("UserMeasure without ReturnHeader".into());
                }
                remember(&mut self.archive_requests, (pipe, start, stop));
                if self.archive.unreadable.iter().any(|span| start < span.end && span.start < stop.unwrap_or(start)) {
                    return Ok(None);
                }
                let seconds = stop.map_or(0, |stop| stop.as_second() - start.as_second()).max(0);
                think += self.think_per_day.mul_f64(seconds as f64 / 86_400.0);
                ("GetArchivesResponse", self.archive_record(&command, pipe, start, stop))
            }
            other => return Err(format!("unknown command {other:?}")),
        };
        let declaration = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
        Ok(Some((format!("{declaration}\r\n<UVPinfo>\r\n<{name}>\r\n{content}\r\n</{name}>\r\n</UVPinfo>\r\n"), think)))
    }

    pub(super) fn note_exchange(&mut self, request_bytes: usize, reply_bytes: usize) {
        let command = self.commands.last().cloned().unwrap_or_default();
        remember(&mut self.exchanges, (command, request_bytes, reply_bytes));
    }

    fn time_option(&self, command: &Command, name: &str) -> Result<Option<Timestamp>, String> {
        let Some(text) = command.options.get(name) else { return Ok(None) };
        let time = DateTime::strptime("%Y-%m-%dT%H:%M:%S%.f", text).ok().and_then(|local| self.clock.instant(local));
        time.map(Some).ok_or_else(|| format!("{name} is not a local time: {text:?}"))
    }

    fn stamp(&self, time: Timestamp) -> String {
        format!("{:.3}", self.clock.local(time))
    }

    fn group(&self, prefix: &str) -> Vec<Tag> {
        self.tags.iter().filter(|tag| tag.name.starts_with(prefix)).cloned().collect()
    }

    /// A pipe's settings, then those of the logical inputs that it uses.
    fn chart(&self, pipe: u8) -> Vec<Tag> {
        let settings = self.group(&format!("P{pipe}_"));
        if settings.is_empty() {
            return vec![Tag::choice(&format!("P{pipe}_alg"), "Тип датчика расхода", "Трубопровод не описан", 0)];
        }
        let inputs = settings.iter().filter(|tag| tag.name.contains("_inp_")).filter_map(|tag| tag.code);
        let inputs: Vec<_> = inputs.flat_map(|code| self.group(&format!("L{}_", i64::from(code) + 1))).collect();
        [settings, inputs].concat()
    }

    fn pipe_list(&self, command: &Command, tags: impl Fn(u8) -> Vec<Tag>) -> String {
        let pipe =
            |&pipe: &u8| format!("<Pipes PipeNumber=\"{pipe}\">{}</Pipes>\r\n", self.tag_list(command, tags(pipe)));
        format!("<PipeList>\r\n{}</PipeList>", command.pipes.iter().map(pipe).collect::<String>())
    }

    fn tag_list(&self, command: &Command, tags: Vec<Tag>) -> String {
        if tags.is_empty() {
            return "<TagList />".into();
        }
        let time = command.attribute("ReturnTime", "TimeStamp", &self.stamp(self.clock.now()));
        let time = if self.omits_stamps { String::new() } else { time };
        let element = |mut tag: Tag| {
            if command.wants("StdMeasure") && tag.measure == "кПа" {
                tag.measure = "МПа".into();
                tag.value = tag.value.parse().map_or(tag.value, |kilo: f64| format!("{:.6}", kilo / 1000.0));
            }
            let (name, value) = (escape(&tag.name), command.escape(&tag.value));
            let labels = command.labels(&tag.comment, &tag.measure);
            let code = tag.code.map(|code| format!("<ValueInt>{code}</ValueInt>")).unwrap_or_default();
            format!("<Tags TagName=\"{name}\"{labels}{time}>\r\n <Value>{value}</Value>{code}</Tags>\r\n")
        };
        format!("<TagList>\r\n{}</TagList>", tags.into_iter().map(element).collect::<String>())
    }

    /// The sum from `start` to `stop`, or without a `stop`, the integrators as they stood at `start`.
    fn archive_record(&self, command: &Command, pipe: u8, start: Timestamp, stop: Option<Timestamp>) -> String {
        let summary = self.archived(pipe, stop.map_or(Timestamp::MIN..start, |stop| start..stop));
        let mut times = match (&summary, stop) {
            (Some(summary), Some(_)) => vec![("BeginTime", summary.begin), ("EndTime", summary.end)],
            (Some(summary), None) => vec![("RecordTime", summary.end)],
            (None, _) => Vec::new(),
        };
        let medium = self.medium(pipe);
        let next = self.next_record(stop.unwrap_or(start)).filter(|_| !self.archive.omits_next_time);
        times.extend(medium.and(next).map(|next| ("NextTime", next)));
        let times: String = times.into_iter().map(|(name, time)| format!(" {name}=\"{}\"", self.stamp(time))).collect();
        let items = summary.zip(medium).map(|(summary, medium)| {
            let time = match stop {
                None => summary.end.as_second(),
                Some(_) if self.archive.time_omits_holes => summary.seconds,
                Some(_) => summary.end.as_second() - summary.begin.as_second(),
            };
            items(command, &summary, medium.unit(), time)
        });
        let items = items.unwrap_or_default();
        format!("<ArchData{times} PipeNumber=\"{pipe}\" />\r\n<ArchItems>\r\n{items}</ArchItems>")
    }
}

fn items(command: &Command, summary: &Summary, unit: &str, time: i64) -> String {
    let length = summary.end.as_second() - summary.begin.as_second();
    let lost = length - summary.seconds;
    let (scale, pressure_unit) = if command.wants("UserMeasure") { (1000.0, "кПа") } else { (1.0, "МПа") };
    let trouble =
        if lost > 0 { format!("\r\n ош.Питания({})\r\n", format_duration(lost)) } else { String::new() };
    let items = [
        ("Time", "Время", "сек", time.to_string()),
        ("Pabs", "Абсолютное давление", pressure_unit, format!("{:.6}", summary.pressure * scale)),
        ("T", "Температура", "°C", format!("{:.6}", summary.temperature)),
        ("S", "Накопленное количество", unit, format!("{:.6}", summary.amount)),
        ("Twrk", "Время штатной работы", "сек", summary.seconds.to_string()),
        ("Tnss", "Время нештатных ситуаций", "сек", lost.to_string()),
        ("NSS", "Нештатные ситуации", "", trouble),
    ];
    let element = |(index, comment, measure, value)| {
        let (labels, header) = (command.labels(comment, measure), command.attribute("ReturnHeader", "Header", comment));
        format!("<Value Index=\"{index}\"{labels}{header}>{value}</Value>\r\n")
    };
    items.map(element).concat()
}
