//! `probe`.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::once::read_once;
use super::{CliError, kind_help};
use crate::bridge::Config;
use crate::config::Source;
use crate::drivers::{DeviceConfig, Kind};
use crate::hub::Entry;
use crate::model::message::Object;

#[derive(clap::Args)]
pub struct Options {
    #[arg(value_parser = Kind::named, help = kind_help(Kind::has_address))]
    kind: &'static Kind,
    /// A host, host:port or URL
    address: String,
    /// Print one JSON object a line instead of a table
    #[arg(long)]
    json: bool,
    /// Any other key of a device's section, such as timeout=30s or timezone=Asia/Omsk
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = setting)]
    settings: Vec<(String, String)>,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.trim().into(), value.into())).ok_or("write it as KEY=VALUE")
}

pub async fn probe(options: Options) -> Result<(), CliError> {
    let (device, _) = read_once(&options.device()?).await?;
    let table = device.table();
    let mut out = BufWriter::new(io::stdout().lock());
    if options.json { write_json(table.entries(), &mut out) } else { write_table(table.entries(), &mut out) }?;
    Ok(out.flush()?)
}

impl Options {
    fn device(&self) -> Result<DeviceConfig, CliError> {
        if !self.kind.has_address() {
            let name = self.kind.name;
            return Err(CliError::Usage(format!("a {name} has no address: `decode {name} FILE` reads what it sends")));
        }
        // Written as a section, so that the device is checked as one in a file is.
        let mut text = String::from("mqtt.enabled = false\n[devices.probe]\n");
        let further = self.settings.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        for (key, value) in [("kind", self.kind.name), ("address", &self.address)].into_iter().chain(further) {
            text += &format!("{} = {}\n", toml::Value::from(key), toml::Value::from(value));
        }
        let config = Config::parse(&Source::new(text.as_bytes(), Path::new("")));
        let devices = config.map_err(|error| CliError::Usage(error.message.replace("[devices.probe] ", "")))?.devices;
        devices.into_iter().next().ok_or_else(|| CliError::Usage("no device is given".into()))
    }
}

fn write_json(entries: &[Entry], out: &mut impl Write) -> io::Result<()> {
    let mut line = Vec::new();
    for Entry { point, sample, .. } in entries {
        line.clear();
        let unit = point.unit.as_ref();
        Object::new(&mut line).field("point", &*point.name).sample(sample, unit).field("label", &point.label);
        line.push(b'\n');
        out.write_all(&line)?;
    }
    Ok(())
}

fn write_table(entries: &[Entry], out: &mut impl Write) -> io::Result<()> {
    /// One long text should not push every other row's columns off the screen.
    const WIDEST: usize = 36;
    let heading = ["POINT", "VALUE", "UNIT", "QUALITY", "LABEL"].map(String::from);
    let rows: Vec<_> = std::iter::once(heading).chain(entries.iter().map(row)).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).filter(|&width| width <= WIDEST).max();
    let [w0, w1, w2, w3] = [0, 1, 2, 3].map(|column| width(column).unwrap_or_default());
    for [point, value, unit, quality, label] in &rows {
        writeln!(out, "{}", format!("{point:w0$}  {value:w1$}  {unit:w2$}  {quality:w3$}  {label}").trim_end())?;
    }
    Ok(())
}

fn row(Entry { point, sample, .. }: &Entry) -> [String; 5] {
    let (reading, quality) = (&sample.reading, sample.reading.quality());
    let with_note =
        |main: &str, note: Option<&str>| note.map_or_else(|| main.to_owned(), |note| format!("{main} ({note})"));
    let value = reading.value().map_or_else(|| "-".into(), ToString::to_string);
    let cells = [
        point.name.to_string(),
        with_note(&value, reading.text()),
        point.unit.as_ref().map_or("", |unit| unit.as_str()).to_owned(),
        with_note(quality.grade().name(), quality.reason()),
        point.label.to_string(),
    ];
    // A device's text must not be able to steer the terminal.
    cells.map(|cell| cell.replace(char::is_control, " "))
}
