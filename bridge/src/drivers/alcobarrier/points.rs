//! The breathalyser's points: their names, labels and folders, and their readings in a status.

use std::sync::Arc;

use fieldbridge_codec::alcobarrier::{AnalyzerState, Block, Field, MAX_TEXT_CHARS, Outcome, Signal};

use super::machine::{Status, TestResult};
use crate::hub::{Batch, Rules};
use crate::model::{
    Cadence, FolderPath, Limits, Point, PointId, Quality, Reading, Role, Unit, Value, ValueType, WriteRule,
};

pub const DISPLAY: &str = "DISPLAY";
pub const DISPLAY_LIMITS: Limits = Limits::Length { max: MAX_TEXT_CHARS };
const DISPLAY_RULE: WriteRule = WriteRule::within(DISPLAY_LIMITS);

/// Each block's name in `getInf`, and its title.
const ANALYZER: (&str, &str) = ("Analyzer", "Analyser");
const BC01: (&str, &str) = ("BC01", "Interface block");
const ETHERNET: (&str, &str) = ("EthBlock", "Ethernet module");
const BLOCKS: [(&str, &str); 3] = [ANALYZER, BC01, ETHERNET];

const INFO_LABELS: &[(&str, &str)] = &[
    ("SN", "serial number"),
    ("Ver", "firmware version"),
    ("ProductionDate", "production date"),
    ("ValidationDate", "verification date"),
    ("ValidationInterval", "months between verifications"),
    ("HostName", "host name"),
    ("MAC", "MAC address"),
    ("IP", "IP address"),
    ("SubnetMask", "subnet mask"),
    ("Gateway", "gateway"),
    ("User", "user"),
];

fn place((key, title): (&str, &str)) -> FolderPath {
    FolderPath::default().join(key, title)
}

/// The points of the status, which are defined when the device first gives one.
#[derive(Default)]
pub struct Points(Option<Ids>);

/// `None` for a point that the user has excluded.
struct Ids {
    outcome: Option<PointId>,
    code: Option<PointId>,
    ad_code: Option<PointId>,
    bc01: Option<PointId>,
    ethernet: Option<PointId>,
    card_in: Option<PointId>,
    card_out: Option<PointId>,
    signals: [Option<PointId>; Signal::ALL.len()],
}

impl Points {
    pub fn publish(&mut self, batch: &mut Batch, status: &Status) {
        self.0.get_or_insert_with(|| Ids::define(batch)).publish(batch, status);
    }

    pub fn publish_outcome(&mut self, batch: &mut Batch, outcome: Option<Outcome>) {
        if let Some(id) = self.0.get_or_insert_with(|| Ids::define(batch)).outcome {
            batch.set(id, Reading::good(outcome.map_or("", Outcome::name)));
        }
    }

    pub fn publish_result(&mut self, batch: &mut Batch, TestResult { value, unit, time }: TestResult) {
        self.0.get_or_insert_with(|| Ids::define(batch));
        if let Some(id) = batch.define(result_point(unit)) {
            batch.set_at(id, Reading::new(value.map(Value::from), Quality::Good), Some(time));
        }
    }
}

fn result_point(unit: Option<Unit>) -> Point {
    let point = Point::new("AnalyzerStat/Result", "Result of the latest test", ValueType::Number);
    point.with_unit(unit).with_cadence(Cadence::Occasional).placed(&place(ANALYZER))
}

impl Ids {
    fn define(batch: &mut Batch) -> Self {
        use ValueType::{Boolean, Integer, Text};
        let [analyzer, bc01, ethernet] = BLOCKS.map(place);
        let point = |name, label, value_type, place| Point::new(name, label, value_type).placed(place);
        batch.define(result_point(None));
        batch.define(point(DISPLAY, "Text on the display", Text, &analyzer).writable(&DISPLAY_RULE));
        Self {
            outcome: batch.define(point("test/outcome", "Outcome of the current test", Text, &analyzer)),
            code: batch.define(point("AnalyzerStat/Code", "Analyser state", Integer, &analyzer)),
            ad_code: batch.define(point("AnalyzerStat/AdCode", "Analyser state in detail", Integer, &analyzer)),
            bc01: batch
                .define(point("BC01Stat/Code", "Interface block state", Integer, &bc01).with_role(Role::Diagnostic)),
            ethernet: batch.define(
                point("EthBlockStat/Code", "Ethernet module state", Integer, &ethernet).with_role(Role::Diagnostic),
            ),
            card_in: batch.define(point("WiegandIN", "Last card code received", Text, &bc01)),
            card_out: batch.define(point("WiegandOUT", "Last card code sent", Text, &bc01)),
            signals: Signal::ALL.map(|signal| {
                let point = point(signal.name(), signal.description(), Boolean, &bc01);
                let point = if signal.is_tamper() { point.with_role(Role::Tamper) } else { point };
                batch.define(if signal.is_output() { point.writable(&WriteRule::ANY) } else { point })
            }),
        }
    }

    fn publish(&self, batch: &mut Batch, status: &Status) {
        let mut set = |id: Option<PointId>, has_block: bool, reading: Option<Reading>| {
            let missing = if has_block { Quality::NoValue } else { Quality::DeviceFailure };
            if let Some(id) = id {
                batch.set(id, reading.unwrap_or(Reading::bad(missing)));
            }
        };
        let [has_analyzer, has_bc01] = status.blocks();
        let card = |card: Field<u64>| card.known().map(|card| Reading::good(card.to_string()));
        set(self.card_in, has_bc01, card(status.card_in));
        set(self.card_out, has_bc01, card(status.card_out));
        for (id, signal) in self.signals.into_iter().zip(status.signals) {
            set(id, has_bc01, signal.known().map(Reading::good));
        }
        set(self.bc01, has_bc01, coded(status.bc01, Block::bc01_meaning));
        set(self.ethernet, true, coded(status.ethernet, Block::ethernet_meaning));
        let state: AnalyzerState = status.analyzer.known().unwrap_or_default();
        set(self.ad_code, has_analyzer, coded(state.ad_code, |_| state.detail()));
        set(self.code, has_analyzer, coded(state.code, |_| state.meaning()));
    }
}

pub fn set_if_known(batch: &mut Batch, name: &str, reading: Reading) {
    if let Some((id, _)) = batch.table().find(name).filter(|(_, entry)| entry.is_listed()) {
        batch.set(id, reading);
    }
}

fn coded(code: Field<u16>, meaning: impl FnOnce(u16) -> Option<&'static str>) -> Option<Reading> {
    let code = code.known()?;
    Some(Reading::good(i64::from(code)).with_text(meaning(code).unwrap_or("Undocumented")))
}

/// One value from `getInf`.
pub struct InfoField {
    pub block: &'static str,
    pub field: &'static str,
    pub value: Arc<str>,
}

fn info_name(block: &str, field: &str) -> String {
    format!("info/{block}/{field}")
}

pub fn wants_info(rules: &Rules) -> bool {
    BLOCKS.iter().any(|(block, _)| INFO_LABELS.iter().any(|(field, _)| rules.wants(&info_name(block, field))))
}

pub fn publish_info(batch: &mut Batch, fields: &[InfoField]) {
    for block @ (key, title) in BLOCKS {
        let (place, of_block) = (place(block).join("info", "Information"), || fields.iter().filter(|f| f.block == key));
        for &(field, label) in INFO_LABELS {
            let name = info_name(key, field);
            if let Some(info) = of_block().find(|info| info.field == field) {
                let point = Point::new(&name, &format!("{title}: {label}"), ValueType::Text)
                    .with_role(Role::Diagnostic)
                    .placed(&place);
                if let Some(id) = batch.define(point) {
                    batch.set(id, Reading::good(Value::Text(info.value.clone())));
                }
            } else if of_block().next().is_none() {
                set_if_known(batch, &name, Reading::bad(Quality::DeviceFailure));
            } else if let Some((id, _)) = batch.table().find(&name) {
                batch.remove(id);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hub::Hub;
    use crate::model::Globs;

    #[test]
    fn a_restored_point_that_is_excluded_gets_no_value() {
        let (exclude, (writable, timeout)) = (Globs::new([DISPLAY]).unwrap(), Default::default());
        let rules = Rules { include: None, exclude, writable, timeout, ..Rules::default() };
        let (device, _commands) = Hub::default().add("door", super::super::KIND.profile, rules);
        let mut batch = device.batch();
        batch.restore(Point::new(DISPLAY, "", ValueType::Text), device.clock().now().wall);
        Ids::define(&mut batch);
        set_if_known(&mut batch, DISPLAY, Reading::good("Welcome"));
        assert_eq!(batch.table().find(DISPLAY).unwrap().1.sample.reading, Reading::bad(Quality::Undefined));
    }
}
