//! Rounds, medians and the tables that show them, in Markdown.

use std::time::Duration;

use anyhow::Result;

#[derive(Clone, Copy)]
pub enum Unit {
    Nanoseconds,
    Bytes,
}

impl Unit {
    pub fn show(self, number: f64) -> String {
        let (step, names) = match self {
            Self::Nanoseconds => (1000f64, ["ns", "µs", "ms", "s"]),
            Self::Bytes => (1024f64, ["B", "KiB", "MiB", "GiB"]),
        };
        let power = (0..4).rfind(|&power| number >= step.powi(power)).unwrap_or(0);
        format!("{} {}", significant(number / step.powi(power)), names[power as usize])
    }
}

pub fn size_name(bytes: usize) -> String {
    Unit::Bytes.show(bytes as f64)
}

/// Three significant digits, without trailing zeros.
fn significant(number: f64) -> String {
    let decimals = (2.0 - number.abs().max(1e-4).log10().floor()).max(0.0) as usize;
    let text = format!("{number:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').into() }
}

pub fn nanos(time: Duration) -> f64 {
    time.as_nanos() as f64
}

/// One contender's figure in each round.
#[derive(Clone, Default)]
pub struct Series {
    pub name: String,
    pub rounds: Vec<f64>,
    pub note: String,
}

impl Series {
    pub fn new(name: impl Into<String>, rounds: Vec<f64>) -> Self {
        Self { name: name.into(), rounds, note: String::new() }
    }

    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.rounds.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    fn combined(&self, other: &Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        Self::new("", self.rounds.iter().zip(&other.rounds).map(|(&a, &b)| combine(a, b)).collect())
    }

    /// Round by round.
    pub fn over(&self, other: &Self) -> Self {
        self.combined(other, |a, b| a / b)
    }

    pub fn minus(&self, other: &Self) -> Self {
        self.combined(other, |a, b| a - b)
    }

    pub fn scaled(&self, factor: f64) -> Self {
        self.combined(self, |a, _| a * factor)
    }
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

pub struct Report {
    pub rounds: u32,
    /// The groups that the chart shows.
    pub charted: Vec<(String, Vec<Series>)>,
    targets: Vec<String>,
}

impl Report {
    pub fn new(rounds: u32) -> Self {
        Self { rounds, charted: Vec::new(), targets: Vec::new() }
    }

    /// Measures each contender once a round. Who goes first rotates.
    pub fn interleave(
        &self,
        names: &[&str],
        mut measure: impl FnMut(usize) -> Result<f64>,
    ) -> Result<Vec<Series>> {
        let mut series: Vec<_> = names.iter().map(|&name| Series::new(name, Vec::new())).collect();
        for round in 0..self.rounds as usize {
            for turn in (0..names.len()).map(|turn| (turn + round) % names.len()) {
                series[turn].rounds.push(measure(turn)?);
            }
        }
        Ok(series)
    }

    pub fn table(&self, title: &str, unit: Unit, series: &[Series]) {
        println!("\n### {title}\n\n| | Median | Least to most | Notes |\n|---|--:|--:|---|");
        for one in series {
            let [least, median, most] = [0.0, 0.5, 1.0].map(|share| unit.show(one.quantile(share)));
            println!("| {} | {median} | {least} to {most} | {} |", one.name, one.note);
        }
    }

    pub fn target(&mut self, what: impl AsRef<str>, measured: &Series, bound: Bound) {
        let (wanted, met) = match bound {
            Bound::AtMost(most) => (format!("≤ {most}"), measured.median() <= most),
            Bound::AtLeast(least) => (format!("≥ {least}"), measured.median() >= least),
        };
        let [least, median, most] =
            [0.0, 0.5, 1.0].map(|share| significant(measured.quantile(share)));
        let verdict = if met { "met" } else { "**missed**" };
        self.targets.push(format!(
            "| {} | {median} | {least} to {most} | {wanted} | {verdict} |",
            what.as_ref()
        ));
    }

    pub fn print_targets(&self) {
        println!("\n### Targets\n\n| | Median | Least to most | Target | |\n|---|--:|--:|--:|---|");
        self.targets.iter().for_each(|line| println!("{line}"));
    }
}
