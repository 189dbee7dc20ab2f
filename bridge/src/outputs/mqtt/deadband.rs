//! Leaves out changes that are too small to matter. The journal and the other outputs still get them.

use std::collections::HashMap;
use std::sync::Arc;

use crate::hub::Change;
use crate::model::{Cadence, Globs, Reading, Value};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Width {
    /// In the point's unit.
    Absolute(f64),
    /// Of the value that was last published.
    Percent(f64),
}

impl Width {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (number, kind) =
            text.strip_suffix('%').map_or((text, Self::Absolute as fn(_) -> _), |number| (number, Self::Percent));
        let width =
            number.trim().replace(',', ".").parse::<f64>().ok().filter(|width| width.is_finite() && *width >= 0.0);
        width.map(kind).ok_or_else(|| "give a number such as 0.5, or a share such as \"1%\"".into())
    }

    fn hides(self, published: &Reading, new: &Reading) -> bool {
        let number = |reading: &Reading| reading.value().and_then(Value::as_number);
        let (Some(old), Some(value)) = (number(published), number(new)) else { return false };
        let width = match self {
            Self::Absolute(width) => width,
            Self::Percent(percent) => old.abs() * percent / 100.0,
        };
        (value - old).abs() < width && (published.quality(), published.flags()) == (new.quality(), new.flags())
    }
}

/// Globs over `device/point`. The first that matches counts.
pub type Rules = Vec<(Globs, Width)>;

pub struct Deadband<'a> {
    rules: &'a Rules,
    /// By device and point id.
    published: HashMap<Arc<str>, Vec<Option<(Width, Reading)>>>,
}

impl<'a> Deadband<'a> {
    pub fn new(rules: &'a Rules) -> Self {
        Self { rules, published: HashMap::new() }
    }

    /// Whether to publish the change. It is compared with the last published one, so a slow drift still shows.
    pub fn admits(&mut self, device: &Arc<str>, change: &Change) -> bool {
        if self.rules.is_empty() {
            return true;
        }
        let (points, index, reading) =
            (self.published.entry(device.clone()).or_default(), change.id.index(), &change.sample.reading);
        if points.len() <= index {
            points.resize(index + 1, None);
        }
        match &mut points[index] {
            band if change.described => {
                let name = format!("{device}/{}", change.point.name);
                let rule = self
                    .rules
                    .iter()
                    .find(|(globs, _)| change.point.cadence == Cadence::Continuous && globs.matches(&name));
                *band = rule.map(|&(_, width)| (width, reading.clone()));
            }
            Some((width, published)) if width.hides(published, reading) => return false,
            Some((_, published)) => *published = reading.clone(),
            None => {}
        }
        true
    }

    pub fn remove_device(&mut self, device: &str) {
        self.published.remove(device);
    }

    /// Admits the next change of every point.
    pub fn reset(&mut self) {
        let bands = self.published.values_mut().flatten().flatten();
        bands.for_each(|(_, published)| *published = Reading::bad(crate::model::Quality::Waiting));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Flags, Quality};

    #[test]
    fn only_a_small_change_of_the_number_alone_is_hidden() {
        let hides = |width: &str, new: Reading| Width::parse(width).unwrap().hides(&Reading::good(-200.0), &new);
        assert!(hides("0,5", Reading::good(-200.4)) && hides("1 %", Reading::good(-198.1)));
        assert!(
            !hides("0.5", Reading::good(-200.5))
                && !hides("1%", Reading::good(-197.9))
                && !hides("0", Reading::good(-200.1))
        );
        let others = [
            Reading::new(Some((-200.0).into()), Quality::Blocked),
            Reading::bad(Quality::Offline),
            Reading::good(-200.0).with_flags(Flags::new("N")),
        ];
        assert!(others.into_iter().all(|new| !hides("1000", new)));
        assert!(Width::parse("-1").is_err() && Width::parse("inf").is_err());
    }
}
