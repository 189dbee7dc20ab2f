//! A bar for each ratio, in colours that show on both white and black.

use crate::Times;

const WIDTH: usize = 640;
const ROW: usize = 22;
/// Where the bars start.
const AXIS: f64 = 310.0;
const LONGEST_BAR: f64 = 280.0;
/// A ratio above this would flatten all the others, and is left to the table.
const LARGEST_RATIO: f64 = 20.0;
const INK: &str = "#768390";
const BAR: &str = "#2f81f7";

pub fn draw(outcomes: &[Times]) -> String {
    let shown: Vec<_> = outcomes.iter().filter(|times| times.ratio() < LARGEST_RATIO).collect();
    let unit = LONGEST_BAR / shown.iter().map(|times| times.ratio()).fold(1.0, f64::max);
    let bars: String = shown.iter().zip(1..).map(|(times, row)| bar(times, row * ROW + 8, unit)).collect();
    let (height, par) = ((shown.len() + 2) * ROW + 8, AXIS + unit);
    let (line_end, baseline) = (height - ROW, height - 8);
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="13" fill="{INK}">
<text y="16" font-weight="bold">How many times as fast as its peer the codec is</text>
{bars}<path d="M{par:.0} 26V{line_end}" stroke="{INK}" stroke-dasharray="3"/>
<text x="{par:.0}" y="{baseline}" text-anchor="middle">1×</text>
</svg>
"#
    )
}

fn bar(times: &Times, top: usize, unit: f64) -> String {
    let (work, peer, ratio) = (times.race.work, times.race.theirs.name, times.ratio());
    let (length, baseline) = (ratio * unit, top + 12);
    let (peer_end, figure) = (AXIS - 8.0, AXIS + length.max(unit) + 6.0);
    format!(
        r#"<text y="{baseline}">{work}</text><text x="{peer_end}" y="{baseline}" text-anchor="end">{peer}</text>
<rect x="{AXIS}" y="{top}" width="{length:.0}" height="15" fill="{BAR}"/><text x="{figure:.0}" y="{baseline}">{ratio:.1}×</text>
"#
    )
}
