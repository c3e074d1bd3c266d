//! How `top` looks: the job, its workers, their values, and a line of help.

use std::io;

use job_core::WorkerState;
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span, Text};
use ratatui::widgets::{Block, Borders, Row, Table, TableState};

use super::monitor::{Monitor, Sample, WorkerSample};
use crate::show::{self, Tone};

const VALUE_HEADINGS: [&str; 5] = [">RANK", "KEY", "TYPE", ">SIZE", "VALUE"];
const HELP: &str = "q quit   ↑ ↓ choose a rank   PgUp PgDn scroll the values";
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// A pane's title and its table's headings.
const PANE_HEAD: usize = 2;
const GAP: u16 = 2;
/// As text, a frame has at most this many values.
const TEXT_VALUES: usize = 40;

#[derive(Default)]
pub struct Screen {
    rank: usize,
    /// Keeps the list of workers where it was scrolled to.
    workers: TableState,
    skipped_values: usize,
    page: usize,
}

impl Screen {
    pub fn press(&mut self, key: KeyCode, workers: usize) {
        let last = workers.saturating_sub(1);
        match key {
            KeyCode::Up | KeyCode::Char('k') => self.choose(self.rank.saturating_sub(1)),
            KeyCode::Down | KeyCode::Char('j') => self.choose(last.min(self.rank + 1)),
            KeyCode::Home | KeyCode::Char('g') => self.choose(0),
            KeyCode::End | KeyCode::Char('G') => self.choose(last),
            KeyCode::PageUp | KeyCode::Char('b') => {
                self.skipped_values = self.skipped_values.saturating_sub(self.page);
            }
            KeyCode::PageDown | KeyCode::Char(' ') => self.skipped_values += self.page,
            _ => {}
        }
    }

    fn choose(&mut self, rank: usize) {
        self.rank = rank;
        self.skipped_values = 0;
    }

    pub fn draw(&mut self, frame: &mut Frame, monitor: &Monitor) {
        let sample = &monitor.sample;
        let facts = facts(monitor);
        self.rank = self.rank.min(sample.workers.len().saturating_sub(1));
        let room = usize::from(frame.area().height).saturating_sub(facts.len() + 1);
        let height = (sample.workers.len() + PANE_HEAD).min((room / 2).max(PANE_HEAD + 1));
        let heights = [Length(facts.len() as u16), Length(height as u16), Fill(1), Length(1)];
        let [top, workers, values, bottom] = Layout::vertical(heights).areas(frame.area());
        frame.render_widget(Text::from(facts), top);
        self.draw_workers(frame, workers, sample);
        self.draw_values(frame, values, monitor);
        frame.render_widget(HELP.dim(), bottom);
    }

    fn draw_workers(&mut self, frame: &mut Frame, area: Rect, sample: &Sample) {
        let exit = sample.workers.get(self.rank).and_then(|one| one.status.last_exit.as_ref());
        let exit = exit.map(|how| format!("; rank {} last {how}", self.rank)).unwrap_or_default();
        let title = show::count(sample.workers.len(), "worker") + &exit;
        let rows = sample.workers.iter().map(|worker| {
            let tone = match worker.status.state {
                WorkerState::Running | WorkerState::Stopped => None,
                WorkerState::Finished => Some(Tone::Good),
                WorkerState::Failed => Some(Tone::Bad),
                _ => Some(Tone::Notable),
            };
            (worker_cells(worker), tone.map(style).unwrap_or_default())
        });
        let table = pane(&title, worker_headings(sample), rows.collect(), area.width);
        // A terminal that has grown may have room for the first workers again.
        let hidden = (sample.workers.len() + PANE_HEAD).saturating_sub(area.height.into());
        *self.workers.offset_mut() = self.workers.offset().min(hidden);
        self.workers.select(Some(self.rank));
        let table = table.row_highlight_style(Style::new().reversed());
        frame.render_stateful_widget(table, area, &mut self.workers);
    }

    fn draw_values(&mut self, frame: &mut Frame, area: Rect, monitor: &Monitor) {
        self.page = usize::from(area.height).saturating_sub(PANE_HEAD);
        let (title, rows) = match monitor.values(self.rank, self.skipped_values, self.page) {
            Ok(values) => {
                self.skipped_values = values.skipped;
                let first = values.skipped + 1;
                let last = values.skipped + values.rows.len();
                let part = (values.rows.len() < values.total)
                    .then(|| format!(": {first} to {last} of {}", values.total));
                let from = (self.rank > 0).then(|| format!(", from rank {}", self.rank));
                let title = format!("Values in {}", show::cut_name(values.checkpoint));
                (title + &from.unwrap_or_default() + &part.unwrap_or_default(), values.rows)
            }
            Err(cause) => (format!("No values: {cause}"), Vec::new()),
        };
        let rows = rows.into_iter().map(|row| (row, Style::new())).collect();
        frame.render_widget(pane(&title, VALUE_HEADINGS, rows, area.width), area);
    }
}

/// One frame, for a pipe or a log.
pub fn as_text(monitor: &Monitor) -> String {
    let facts: String = facts(monitor).iter().map(|line| format!("{line}\n")).collect();
    let workers = show::table(
        worker_headings(&monitor.sample),
        monitor.sample.workers.iter().map(worker_cells),
    );
    let values = match monitor.values(0, 0, TEXT_VALUES) {
        Ok(values) => {
            let more = (values.total > TEXT_VALUES)
                .then(|| format!("\nand {} more in `ctl snapshot`", values.total - TEXT_VALUES));
            show::table(VALUE_HEADINGS, values.rows) + &more.unwrap_or_default()
        }
        Err(cause) => show::printable(&format!("No values: {cause}")),
    };
    format!("{facts}\n{workers}\n\n{values}\n")
}

fn facts(monitor: &Monitor) -> Vec<Line<'static>> {
    let Sample { state, protocol, error, segment_bytes, checkpoint, workers, .. } = &monitor.sample;
    let line = |name: &str, lead: Span<'static>, rest: String| {
        Line::from(vec![format!("{name:<12}").bold(), lead, show::printable(&rest).into()])
    };
    let state = Span::styled(show::name_of(state), style(Tone::of_job(*state)));
    let restarts = workers.iter().map(|worker| worker.status.restarts as usize).sum();
    let activity = [
        monitor.sample.commits_per_second.map(|total| format!("{} commits/s", rate(total))),
        Some(show::count(restarts, "restart")),
        segment_bytes.map(|bytes| format!("{} of shared memory", show::size(bytes))),
        Some(protocol.clone()).filter(|name| !name.is_empty()),
    ];
    let mut lines = vec![
        line("Job", state, format!(" in {}", monitor.path().display())),
        line("Activity", "".into(), activity.into_iter().flatten().collect::<Vec<_>>().join(", ")),
        line("Checkpoint", "".into(), show::checkpoint(checkpoint.as_ref())),
    ];
    let step = monitor.sample.step;
    lines.extend(step.map(|step| line("Line", "".into(), format!("step {step}"))));
    let problem = error.as_ref().map(|text| Span::styled(show::printable(text), style(Tone::Bad)));
    lines.extend(problem.map(|problem| line("Problem", problem, String::new())));
    lines
}

fn worker_headings(sample: &Sample) -> [&'static str; 9] {
    let step = show::step_heading(sample.workers.iter().map(|worker| worker.status.step));
    [">RANK", "STATE", ">PID", ">RESTARTS", ">COMMIT", step, ">COMMITS/S", ">SIZE", "TREND"]
}

fn worker_cells(
    WorkerSample { status, commits_per_second, state_bytes, trend }: &WorkerSample,
) -> [String; 9] {
    let peak = trend.iter().copied().fold(0.0, f64::max);
    let bar = |&rate: &f64| match (rate / peak * BARS.len() as f64).ceil() as usize {
        0 => ' ',
        height => BARS[height.min(BARS.len()) - 1],
    };
    [
        status.rank.to_string(),
        show::name_of(status.state),
        status.pid.map_or("-".into(), |pid| pid.to_string()),
        status.restarts.to_string(),
        status.commit.to_string(),
        show::step(status.step),
        commits_per_second.map_or("-".into(), rate),
        state_bytes.map_or("-".into(), show::size),
        trend.iter().map(bar).collect(),
    ]
}

fn rate(per_second: f64) -> String {
    match per_second {
        ..100.0 => format!("{per_second:.1}"),
        ..10_000.0 => format!("{per_second:.0}"),
        ..1e6 => format!("{:.1}k", per_second / 1e3),
        _ => format!("{:.2}M", per_second / 1e6),
    }
}

/// A table under a title, with headings as for [`show::table`]. Its last column takes the width
/// that is left, and columns that would be cut in the middle of a number are left out.
fn pane<const N: usize>(
    title: &str,
    headings: [&str; N],
    rows: Vec<([String; N], Style)>,
    width: u16,
) -> Table<'static> {
    let head = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows: Vec<_> = rows
        .iter()
        .map(|(row, style)| (row.each_ref().map(|cell| show::printable(cell)), *style))
        .collect();
    let mut widths = Vec::new();
    let mut left = width;
    for column in (0..N).filter(|&column| headings[column] != show::HIDDEN) {
        let cells = rows.iter().map(|(cells, _)| &cells[column]).chain([&head[column]]);
        let widest = cells.map(|cell| Span::raw(cell).width()).max().unwrap_or(0);
        let wanted =
            if column == N - 1 { left } else { widest.min(usize::from(width / 4).max(12)) as u16 };
        if wanted > left || left == 0 {
            break;
        }
        widths.push(wanted);
        left = left.saturating_sub(wanted + GAP);
    }
    let row = |cells: [String; N]| {
        let shown = cells.into_iter().zip(headings).filter(|&(_, heading)| heading != show::HIDDEN);
        Row::new(shown.zip(&widths).map(|((cell, heading), &width)| {
            let line = Line::from(if heading == "TREND" { cell } else { clip(cell, width.into()) });
            if heading.starts_with('>') { line.right_aligned() } else { line }
        }))
    };
    let title = format!("─ {} ", show::printable(title));
    Table::new(rows.into_iter().map(|(cells, style)| row(cells).style(style)), widths.clone())
        .header(row(head).bold())
        .column_spacing(GAP)
        .block(Block::new().borders(Borders::TOP).title(title))
}

/// A number that is cut short must not pass for a smaller one.
fn clip(mut text: String, width: usize) -> String {
    if Span::raw(&text).width() > width {
        while !text.is_empty() && Span::raw(&text).width() >= width {
            text.pop();
        }
        text.push('…');
    }
    text
}

fn style(tone: Tone) -> Style {
    match tone {
        _ if !show::colour::is_wanted(&io::stdout()) => Style::new(),
        Tone::Strong => Style::new().bold(),
        Tone::Good => Style::new().fg(Color::Green),
        Tone::Notable => Style::new().fg(Color::Yellow),
        Tone::Bad => Style::new().fg(Color::Red).bold(),
    }
}
