//! Commit times as bars on a logarithmic axis: one panel for each size and load.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::report::{Report, Unit};

const PANEL: (u32, u32) = (460, 190);
const OURS: RGBColor = RGBColor(0x1f, 0x6f, 0xc5);
const PEER: RGBColor = RGBColor(0xb4, 0xba, 0xc2);

pub fn draw(report: &Report, path: &Path) -> Result<()> {
    if report.charted.is_empty() {
        return Ok(());
    }
    let columns = report.charted.len().div_ceil(4);
    let rows = 4;
    let canvas = SVGBackend::new(path, (PANEL.0 * columns as u32, PANEL.1 * rows as u32))
        .into_drawing_area();
    canvas.fill(&WHITE)?;
    let panels = canvas.split_evenly((rows, columns));
    for (number, (title, series)) in report.charted.iter().enumerate() {
        let times = || series.iter().map(|one| one.median());
        let least = times().fold(f64::MAX, f64::min) / 2.0;
        let most = times().fold(0.0, f64::max);
        let mut chart = ChartBuilder::on(&panels[number % rows * columns + number / rows])
            .caption(format!("{title} (log scale)"), ("sans-serif", 16))
            .margin(8)
            .margin_left(100)
            .margin_right(64)
            .build_cartesian_2d((least..most).log_scale(), series.len() as f64..0.0)?;
        for (row, one) in series.iter().enumerate() {
            let top = row as f64;
            let colour = if row == 0 { OURS } else { PEER };
            chart.draw_series([Rectangle::new(
                [(least, top + 0.1), (one.median(), top + 0.9)],
                colour.filled(),
            )])?;
            let label = |text, at, side, gap| {
                let style = TextStyle::from(("sans-serif", 14)).pos(Pos::new(side, VPos::Center));
                let (x, y) = chart.backend_coord(&(at, top + 0.5));
                canvas.draw(&Text::new(text, (x + gap, y), style))
            };
            label(one.name.clone(), least, HPos::Right, -6)?;
            label(Unit::Nanoseconds.show(one.median()), one.median(), HPos::Left, 6)?;
        }
    }
    canvas.present()?;
    println!("\nThe chart is in {}", path.display());
    Ok(())
}
