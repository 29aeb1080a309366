//! Rounds, the table and the chart.

use std::path::Path;

const ROUNDS: usize = 7;

pub type Contender<'a, T = f64> = Box<dyn FnMut() -> T + 'a>;

/// Runs each contender in turn, again and again, so that all meet the same noise.
pub fn interleave<T>(contenders: &mut [Contender<'_, T>]) -> Vec<Vec<T>> {
    let mut samples: Vec<Vec<T>> = contenders.iter().map(|_| Vec::new()).collect();
    for _ in 0..ROUNDS {
        contenders.iter_mut().zip(&mut samples).for_each(|(run, samples)| samples.push(run()));
    }
    samples
}

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples: Vec<_> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

pub fn medians<const N: usize>(mut contenders: [Contender<'_>; N]) -> [f64; N] {
    let samples = interleave(&mut contenders);
    std::array::from_fn(|index| median(samples[index].iter().copied()))
}

/// What our figure should be beside another. Lower figures are better throughout.
#[derive(Clone, Copy)]
pub enum Goal {
    /// Ours is at most this many times theirs.
    Within(f64),
    /// Theirs is at least this many times ours.
    Beats(f64),
    None,
}

struct Line {
    heading: &'static str,
    work: String,
    unit: &'static str,
    ours: f64,
    other: &'static str,
    theirs: f64,
    goal: Goal,
}

impl Line {
    fn row(&self, is_first: bool, with_target: bool) -> String {
        let Self { work, unit, ours, other, theirs, goal, .. } = self;
        let start =
            if is_first { format!("{work} | {}", figure(*ours, unit)) } else { " | ".into() };
        let row =
            format!("| {start} | {other} | {} | {:.2} |", figure(*theirs, unit), ours / theirs);
        let verdict = |limit: f64| {
            format!(
                "at most {limit:.2}: {}",
                if ours / theirs <= limit { "met" } else { "**missed**" }
            )
        };
        match *goal {
            _ if !with_target && *other == "the limit" => format!("| {start} | | | |\n"),
            _ if !with_target => format!("{row}\n"),
            Goal::Within(factor) => format!("{row} {} |\n", verdict(factor)),
            Goal::Beats(factor) => format!("{row} {} |\n", verdict(1.0 / factor)),
            Goal::None => format!("{row} |\n"),
        }
    }
}

#[derive(Default)]
pub struct Report {
    /// For the rows that are added next.
    pub heading: &'static str,
    lines: Vec<Line>,
}

fn figure(value: f64, unit: &str) -> String {
    format!("{value:.*} {unit}", usize::from(value < 100.0) + usize::from(value < 10.0))
        .trim()
        .into()
}

impl Report {
    pub fn add(
        &mut self,
        work: impl Into<String>,
        ours: f64,
        unit: &'static str,
        others: &[(&'static str, f64, Goal)],
    ) {
        let work = work.into();
        eprintln!("  {work}: {}", figure(ours, unit));
        self.lines.extend(others.iter().map(|&(other, theirs, goal)| Line {
            heading: self.heading,
            work: work.clone(),
            unit,
            ours,
            other,
            theirs,
            goal,
        }));
    }

    /// The targets are for those who work on the crate, so the manual leaves them out.
    pub fn tables(&self, with_targets: bool) -> String {
        let mut text = String::new();
        for lines in self.lines.chunk_by(|a, b| a.heading == b.heading) {
            let (target, rule) = if with_targets { (" Target |", "---|") } else { ("", "") };
            text += &format!(
                "\n## {}\n\n| Work | Ours | Beside | Theirs | Ours ÷ theirs |{target}\n|---|--:|---|--:|--:|{rule}\n",
                lines[0].heading
            );
            for lines in lines.chunk_by(|a, b| a.work == b.work) {
                lines
                    .iter()
                    .enumerate()
                    .for_each(|(index, line)| text += &line.row(index == 0, with_targets));
            }
        }
        text
    }

    /// One bar for each rival that has a target: how many times our cost theirs is.
    fn chart(&self) -> String {
        let is_cost = |line: &&Line| {
            line.unit.ends_with("CPU") || line.unit == "ns" && line.work.contains("hit,")
        };
        let lines: Vec<_> = self
            .lines
            .iter()
            .filter(is_cost)
            .filter(|line| !matches!(line.goal, Goal::None))
            .collect();
        let (axis, doubling, height) = (560.0, 48.0, 60 + 24 * lines.len());
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 900 {height}' font-family='sans-serif' font-size='13'>\n\
             <rect width='900' height='{height}' fill='white'/>\n\
             <text x='12' y='24' font-weight='bold'>Their cost divided by ours (log scale; right of the line, ours is cheaper)</text>\n"
        );
        for (row, line) in lines.iter().enumerate() {
            let (ratio, y) = (line.theirs / line.ours, 44 + 24 * row);
            let (length, colour) =
                (ratio.log2() * doubling, if ratio >= 1.0 { "#2f7de1" } else { "#d4483b" });
            svg += &format!(
                "<text x='12' y='{text}'>{}</text><text x='330' y='{text}' fill='#555'>{}</text>\
                 <rect x='{:.0}' y='{y}' width='{:.0}' height='16' fill='{colour}'/><text x='{:.0}' y='{text}'>{ratio:.2}×</text>\n",
                line.work,
                line.other,
                axis + length.min(0.0),
                length.abs(),
                axis + length.max(0.0) + 6.0,
                text = y + 13,
            );
        }
        svg + &format!("<path d='M{axis} 38V{}' stroke='black'/>\n</svg>\n", height - 12)
    }

    /// Replaces the table in `docs/performance.md`, and draws its chart.
    pub fn write_docs(&self) {
        const MARK: &str = "<!-- scripts/bench --write -->\n";
        let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs");
        let page = std::fs::read_to_string(docs.join("performance.md")).unwrap();
        let [before, _, after] = page.split(MARK).collect::<Vec<_>>()[..] else {
            panic!("the page has lost its marks")
        };
        std::fs::write(
            docs.join("performance.md"),
            [before, &format!("{}\n", self.tables(false)), after].join(MARK),
        )
        .unwrap();
        std::fs::write(docs.join("performance.svg"), self.chart()).unwrap();
    }
}
