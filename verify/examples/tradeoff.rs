//! Measures both hybrids for every c, and draws their update steps against their scan steps beside
//! the lower bound of Brodsky and Fich's theorem 5.2.

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, value_parser};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use snapshot::catalogue::Steps;
use verify::explore::WorstCase;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const HYBRIDS: [(&str, RGBColor); 2] =
    [("bf-hybrid-process", RGBColor(213, 94, 0)), ("bf-hybrid", RGBColor(0, 114, 178))];
const GREY: RGBColor = RGBColor(90, 90, 90);
const FONT: &str = "sans-serif";

/// Measures the hybrids' worst steps in the simulator, prints them and draws them
#[derive(Parser)]
struct Options {
    /// The SVG file to write
    picture: PathBuf,
    #[arg(short = 'n', long, default_value_t = 64, value_parser = value_parser!(u8).range(2..=100))]
    processes: u8,
    #[arg(short = 'm', long, default_value_t = 64, value_parser = value_parser!(u8).range(2..=100))]
    components: u8,
}

/// Theorem 5.2 says 2^μ ≤ (2μ(2μ+1))^(2^(U−2)·(S+1)). This is the least U, and at least one step.
fn least_update(mu: f64, scan: f64) -> f64 {
    let bits_per_step = (2.0 * mu * (2.0 * mu + 1.0)).log2();
    (2.0 + (mu / ((scan + 1.0) * bits_per_step)).log2()).max(1.0)
}

/// A hybrid's worst steps for each c, from 1 up.
fn measure(name: &str, n: usize, m: usize) -> Result<Vec<Steps>> {
    let measure = |c| {
        let protocol = format!("{name}:{c}").parse()?;
        Ok(WorstCase::measure(&protocol, n, m).map_err(|failure| failure.to_string())?.steps)
    };
    (1..=n.min(m)).map(measure).collect()
}

fn draw(n: usize, m: usize, measured: &[Vec<Steps>]) -> Result<String> {
    let point = |steps: &Steps| (steps.scan as f64, steps.update as f64);
    let farthest = |(x, y): (f64, f64), (scan, update): (f64, f64)| (x.max(scan), y.max(update));
    let (right, top) = measured.iter().flatten().map(point).fold((1.0, 1.0), farthest);
    let right = right * 1.4;
    let mut svg = String::new();
    let canvas = SVGBackend::with_string(&mut svg, (820, 500)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&canvas)
        .caption(format!("Worst steps for each c, {n} processes and {m} components"), (FONT, 22))
        .margin(16)
        .x_label_area_size(48)
        .y_label_area_size(52)
        .build_cartesian_2d((1.0..right).log_scale().base(2.0), 0.0..top * 1.15)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .label_style((FONT, 16))
        .x_label_formatter(&|steps| format!("{steps:.0}"))
        .y_label_formatter(&|steps| format!("{steps:.0}"))
        .x_desc("steps of a scan (logarithmic)")
        .y_desc("steps of an update")
        .draw()?;

    let key = |colour: RGBColor| {
        move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2))
    };
    for ((name, colour), steps) in HYBRIDS.into_iter().zip(measured) {
        let line = LineSeries::new(steps.iter().map(point), colour.filled().stroke_width(2));
        chart.draw_series(line.point_size(3))?.label(name).legend(key(colour));
        let style = (FONT, 15).into_font().color(&colour).pos(Pos::new(HPos::Right, VPos::Top));
        let labelled = (1..).zip(steps).filter(|&(c, _): &(usize, _)| c.is_power_of_two());
        chart.draw_series(labelled.map(|(c, steps)| {
            EmptyElement::at(point(steps)) + Text::new(format!("c={c}"), (-6, 0), style.clone())
        }))?;
    }
    let scans = (0..=100).map(|percent| right.powf(f64::from(percent) / 100.0));
    let bound = scans.map(|scan| (scan, least_update(n.min(m) as f64, scan)));
    chart
        .draw_series(LineSeries::new(bound, GREY.stroke_width(2)))?
        .label("lower bound, theorem 5.2")
        .legend(key(GREY));
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font((FONT, 16))
        .background_style(WHITE)
        .draw()?;
    canvas.present()?;
    drop(chart);
    drop(canvas);
    Ok(svg)
}

fn run(Options { picture, processes, components }: Options) -> Result<()> {
    let n = processes.into();
    let m = components.into();
    let measured = HYBRIDS.map(|(name, _)| measure(name, n, m));
    let measured: Vec<_> = measured.into_iter().collect::<Result<_>>()?;
    std::fs::write(&picture, draw(n, m, &measured)?)
        .map_err(|error| format!("cannot write {}: {error}", picture.display()))?;
    let mut table = String::from("protocol\tc\tscan\tupdate\tleast update\n");
    for ((name, _), steps) in HYBRIDS.iter().zip(&measured) {
        for (c, Steps { update, scan }) in (1..).zip(steps) {
            let least = least_update(n.min(m) as f64, *scan as f64).ceil();
            table += &format!("{name}\t{c}\t{scan}\t{update}\t{least}\n");
        }
    }
    match io::stdout().write_all(table.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn main() -> ExitCode {
    let result = run(Options::parse()).inspect_err(|error| eprintln!("error: {error}"));
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
