//! Parses a tag's name.

use fieldbridge_codec::xmlio::Pipe;

use crate::model::ValueType;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Group {
    /// `D_`
    Description,
    /// `O_`
    Common,
    /// `RP2_`
    Readings(Pipe),
    /// `P2_`
    Chart(Pipe),
    /// `L10_`
    Input(u8),
    Other,
}

#[derive(Debug, Clone, Copy)]
pub struct Name<'a> {
    pub group: Group,
    member: &'a str,
}

/// The documented settings that have a code, besides the `inp_…` ones and the gas models' `…Molar` and `…MoistAbs`.
const ENUMERATIONS: &[&str] = &["alg", "carrier", "ErrNotif", "type", "meas", "PICnum", "SENSrange"];

impl<'a> Name<'a> {
    pub fn parse(name: &'a str) -> Self {
        let (head, member) = name.split_once('_').unwrap_or(("", name));
        let number = |letters| after(head, letters)?.parse::<u8>().ok();
        let pipe = |letters| Pipe::new(number(letters)?).ok();
        let group = match head {
            "D" | "d" => Some(Group::Description),
            "O" | "o" => Some(Group::Common),
            _ => pipe("RP").map(Group::Readings).or(pipe("P").map(Group::Chart)).or(number("L").map(Group::Input)),
        };
        Self { group: group.unwrap_or(Group::Other), member }
    }

    /// An error string, which is listed only while its fault lasts.
    pub fn is_fault(self) -> bool {
        after(self.member, "ErrStr").is_some()
    }

    pub fn is_caption(self) -> bool {
        self.member.eq_ignore_ascii_case("caption")
    }

    pub fn is_carrier(self) -> bool {
        self.member.eq_ignore_ascii_case("carrier")
    }

    /// An accumulated amount (`Su`), or the time of normal or abnormal operation.
    pub fn is_total(self) -> bool {
        self.member.starts_with('S') || ["Twrk", "Tnss"].iter().any(|known| self.member.eq_ignore_ascii_case(known))
    }

    /// The type to use while the tag has no value, if the name determines it.
    pub fn usual_type(self) -> Option<ValueType> {
        let Self { group, member } = self;
        let is_enumeration = ENUMERATIONS.iter().any(|known| member.eq_ignore_ascii_case(known))
            || after(member, "inp_").is_some()
            || member.ends_with("Molar")
            || member.ends_with("MoistAbs");
        match group {
            _ if group == Group::Description || self.is_caption() || self.is_fault() => Some(ValueType::Text),
            Group::Readings(_) => Some(ValueType::Number),
            _ if is_enumeration => Some(ValueType::Integer),
            Group::Chart(_) | Group::Input(_) => None,
            _ => Some(ValueType::Number),
        }
    }
}

/// What follows `start`, in either letter case.
fn after<'a>(text: &'a str, start: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(start.len())?;
    head.eq_ignore_ascii_case(start).then_some(rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_group_is_read_from_what_precedes_the_first_underscore() {
        let pipe = Pipe::new(14).unwrap();
        let cases = [
            ("RP14_t_cels", Group::Readings(pipe)),
            ("p14_inp_dP1", Group::Chart(pipe)),
            ("L64_type", Group::Input(64)),
            ("O_3ch4", Group::Common),
            ("RP15_Pu", Group::Other),
            ("RЯ2_Pu", Group::Other),
            ("D", Group::Other),
        ];
        for (name, group) in cases {
            assert_eq!(Name::parse(name).group, group, "{name}");
        }
    }
}
