//! Made-up replies, spelt as the devices spell them.

use fastrand::Rng;

const WORDS: &[&str] =
    &["давление", "Расход", "газа", "на", "вводе", "Температура", "ВЛ-110", "секция", "№2", "резерв", "QF7", "Щит"];

/// A reply to `GetCurrentPipeValues` with comments, units and times.
pub fn tags(rng: &mut Rng, count: usize) -> String {
    pipes(rng, count, true)
}

/// The same with names and values alone.
pub fn bare_tags(rng: &mut Rng, count: usize) -> String {
    pipes(rng, count, false)
}

pub fn indented_tags(rng: &mut Rng, count: usize) -> String {
    tags(rng, count)
        .replace("\n<Tags", "\n        <Tags")
        .replace(" <Value>", "          <Value>")
        .replace("</Tags>", "\r\n        </Tags>")
}

fn pipes(rng: &mut Rng, count: usize, labelled: bool) -> String {
    let pipes = (0..count / 10).map(|index| {
        let pipe = index % 14 + 1;
        let tags: String = (0..10).map(|place| tag(rng, pipe, place, labelled)).collect();
        format!("<Pipes PipeNumber=\"{pipe}\">\r\n<TagList>\r\n{tags}</TagList>\r\n</Pipes>\r\n")
    });
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<UVPinfo>\r\n<GetCurrentPipeValuesResponse>\r\n<PipeList>\r\n\
         {}</PipeList>\r\n</GetCurrentPipeValuesResponse>\r\n</UVPinfo>\r\n",
        pipes.collect::<String>()
    )
}

/// Of a pipe's ten tags, eight are numbers and two are durations.
fn tag(rng: &mut Rng, pipe: usize, place: usize, labelled: bool) -> String {
    const NAMES: [&str; 10] = ["Pu", "t_cels", "dP", "Qu", "Qm", "Su", "Sm", "Ro", "Twrk", "Tnss"];
    const UNITS: [&str; 8] = ["кПа", "°C", "кгс/м2", "м3/ч", "т/ч", "м3", "т", "кг/м3"];
    let value = match UNITS.get(place) {
        Some(_) if rng.u8(..20) == 0 => " --- ".into(),
        Some(_) => decimal(rng, '.'),
        None if rng.bool() => format!("{}м{:02}сек", rng.u8(..60), rng.u8(..60)),
        None => format!("{}ч{:02}м{:02}с", rng.u16(1..900), rng.u8(..60), rng.u8(..60)),
    };
    let measure = UNITS.get(place).map(|unit| format!(" Measure=\"{unit}\"")).unwrap_or_default();
    let labels = format!(" Comment=\"{}\"{measure} TimeStamp=\"2025-03-09T{}\"", phrase(rng, 4), time(rng));
    let (name, labels) = (NAMES[place], if labelled { &labels } else { "" });
    format!("<Tags TagName=\"RP{pipe}_{name}\"{labels}>\r\n <Value>{value}</Value></Tags>\r\n")
}

/// A reply to `instant`: three tenths are signals, six are measurements and one is counters.
/// A fifth of the values have flags, and one in fifty is undefined.
pub fn values(rng: &mut Rng, count: usize) -> String {
    let mut readings = |tenths, value: fn(&mut Rng) -> String| {
        list(count * tenths / 10, |_| match rng.u8(..50) {
            0 => r#"{"v":"No"}"#.into(),
            1..=10 => format!(r#"{{"v":"{}","f":"{}"}}"#, value(rng), pick(rng, &["E", "M", "N", "NU", "M1", "ERZ"])),
            _ => format!(r#"{{"v":"{}"}}"#, value(rng)),
        })
    };
    let ts = readings(3, |rng| rng.u8(..2).to_string());
    let ti = readings(6, |rng| decimal(rng, ','));
    let tii = readings(1, |rng| format!(r#"{}","l":"{}"#, decimal(rng, ','), decimal(rng, ',')));
    format!(r#"{{"ts":{ts},"ti":{ti},"tii":{tii}}}"#)
}

pub fn indented_values(rng: &mut Rng, count: usize) -> String {
    values(rng, count)
        .replace("{\"v", "\n    {\n      \"v")
        .replace("\",\"", "\",\n      \"")
        .replace("\"}", "\"\n    }")
        .replace("\":", "\": ")
}

/// A reply to `events-latest`. One name in fifty has escaped quotes.
pub fn events(rng: &mut Rng, count: usize) -> String {
    let events = list(count, |_| {
        let (importance, time) = (rng.u8(..4), time(rng));
        let address = format!("#TC{}:{}:{}", rng.u8(1..30), rng.u8(1..20), rng.u16(1..2000));
        let name = phrase(rng, 5) + if rng.u8(..50) == 0 { r#" \"Юг\""# } else { "" };
        let (kind, state) = (phrase(rng, 2), pick(rng, &["Вкл", "Откл ", "Норма", "Сработал"]));
        format!(
            r#"{{"imp":{importance},"dat":"09.03.2025 {time}","adr":"{address}","n":" {name}","t":"{kind}","st":"{state}"}}"#
        )
    });
    format!(r#"{{"events":{events}}}"#)
}

/// A page of the tree.
pub fn nodes(rng: &mut Rng, count: usize) -> String {
    let nodes = list(count, |index| format!(r#"{{"n":"{}","id":{}}}"#, phrase(rng, 5), index * 3 + rng.usize(..3)));
    format!(r#"{{"total":{count},"lastId":{},"items":{nodes}}}"#, count * 3)
}

/// A reply to `startTest` that waits for the result.
pub fn states(rng: &mut Rng, count: usize) -> String {
    let states = list(count, |index| {
        let codes = match count - index {
            1 => format!(r#""Code":7,"Result":0.{}"#, rng.u16(100..999)),
            _ => format!(r#""Code":5,"AdCode":{}"#, rng.u8(..4)),
        };
        format!(r#"{{{codes},"DescrRU":"{}"}}"#, phrase(rng, 3))
    });
    format!(r#"{{"startTest":"Ok","Result":{states}}}"#)
}

fn list(count: usize, element: impl FnMut(usize) -> String) -> String {
    format!("[{}]", (0..count).map(element).collect::<Vec<_>>().join(","))
}

/// Up to six digits before the mark and up to five after it. A tenth are negative.
fn decimal(rng: &mut Rng, mark: char) -> String {
    let sign = if rng.u8(..10) == 0 { "-" } else { "" };
    let (digits, places) = (rng.u32(1..=6), rng.usize(..=5));
    let whole = rng.u32(..10_u32.pow(digits));
    match places {
        0 => format!("{sign}{whole}"),
        _ => format!("{sign}{whole}{mark}{:0places$}", rng.u32(..10_u32.pow(places as u32))),
    }
}

fn time(rng: &mut Rng) -> String {
    format!("{:02}:{:02}:{:02}.{:03}", rng.u8(..24), rng.u8(..60), rng.u8(..60), rng.u16(..1000))
}

fn phrase(rng: &mut Rng, most_words: usize) -> String {
    (0..rng.usize(1..=most_words)).map(|_| pick(rng, WORDS)).collect::<Vec<_>>().join(" ")
}

fn pick(rng: &mut Rng, choices: &[&'static str]) -> &'static str {
    choices[rng.usize(..choices.len())]
}
