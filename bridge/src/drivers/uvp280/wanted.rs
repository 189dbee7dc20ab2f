//! Which groups of tags `include` and `exclude` leave something of, judged before the device has listed any names.

use fieldbridge_codec::xmlio::Pipe;

use crate::hub::Rules;

const MAX_INPUTS: u8 = 64;

/// Each answer is `false` only if no point of the group can be wanted.
#[derive(Clone, Copy)]
pub struct Wanted<'a>(pub &'a Rules);

impl Wanted<'_> {
    fn any_under(self, prefix: &str) -> bool {
        let Rules { include, exclude, .. } = self.0;
        !exclude.matches_all_under(prefix) && include.as_ref().is_none_or(|include| include.may_match_under(prefix))
    }

    pub fn description(self) -> bool {
        self.any_under("D_")
    }

    pub fn common(self) -> bool {
        self.any_under("O_")
    }

    pub fn readings(self, pipe: Pipe) -> bool {
        self.any_under(&format!("RP{pipe}_"))
    }

    pub fn archive(self, pipe: Pipe) -> bool {
        self.any_under(&format!("archive/{pipe}/"))
    }

    /// A pipe's chart also lists its logical inputs.
    pub fn chart(self, pipe: Pipe) -> bool {
        self.any_under(&format!("P{pipe}_")) || (1..=MAX_INPUTS).any(|input| self.any_under(&format!("L{input}_")))
    }

    /// The pipes that anything is wanted of.
    pub fn pipes(self) -> impl Iterator<Item = Pipe> {
        Pipe::all().filter(move |&pipe| self.readings(pipe) || self.archive(pipe) || self.chart(pipe))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Globs;

    #[test]
    fn a_group_is_left_out_only_if_none_of_its_names_can_be_wanted() {
        let pipes = |include: &str, exclude: &str| {
            let include = Some(Globs::new([include]).unwrap());
            let rules = Rules { include, exclude: Globs::new([exclude]).unwrap(), ..Rules::default() };
            Pipe::all().filter(|&pipe| Wanted(&rules).readings(pipe)).map(Pipe::get).collect::<Vec<_>>()
        };
        assert_eq!(pipes("RP1_Pu", "x"), [1]);
        assert_eq!(pipes("RP1*", "RP1[0-2]_*"), [1, 13, 14]);
        assert_eq!(pipes("{RP2,O}_*", "RP{1?,[3-9]}_*"), [1, 2]);
        assert_eq!(pipes("RP2_*", "RP2_*u"), [2]);
        assert_eq!(pipes("archive/*", "x"), [0; 0]);
    }
}
