//! `ctl top`: the job, live.

mod monitor;
mod view;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use clap::Args;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGTERM};

use self::monitor::Monitor;
use self::view::Screen;
use crate::context::Context;
use crate::show;

/// The first rates come after this long, and a signal is noticed within it.
const SHORT_WAIT: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Options {
    /// Time between frames
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// Print this many frames and exit [default: 1 as text without a terminal; no end with --json]
    #[arg(long, short = 'n', value_name = "N")]
    frames: Option<u64>,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let time = cli_help::parse_time(text).ok();
    time.filter(|time| (10..=86_400_000).contains(&time.as_millis()))
        .ok_or("give a time from 10ms to 24h")
}

pub fn run(context: &Context, &Options { interval, frames }: &Options) -> Result<()> {
    let mut monitor = Monitor::new(context)?;
    if !context.json && frames.is_none() && show::colour::is_capable(&io::stdout()) {
        let terminal = ratatui::try_init().context("cannot take over the terminal");
        let watched = terminal.and_then(|mut terminal| watch(&mut terminal, monitor, interval));
        let _ = ratatui::try_restore();
        return watched;
    }
    for frame in 0..frames.unwrap_or(if context.json { u64::MAX } else { 1 }) {
        std::thread::sleep(if frame == 0 { interval.min(SHORT_WAIT) } else { interval });
        monitor.refresh()?;
        context.print(&monitor.sample, || view::as_text(&monitor))?;
    }
    Ok(())
}

fn watch(terminal: &mut DefaultTerminal, mut monitor: Monitor, interval: Duration) -> Result<()> {
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, signalled.clone())?;
    }
    let mut screen = Screen::default();
    let mut due = Instant::now() + interval.min(SHORT_WAIT);
    loop {
        terminal.draw(|frame| screen.draw(frame, &monitor))?;
        let left = || due.saturating_duration_since(Instant::now());
        while !event::poll(left().min(SHORT_WAIT))? && !left().is_zero() && !signalled.load(Relaxed)
        {
        }
        // Keys that came faster than we draw share one frame.
        while event::poll(Duration::ZERO)? {
            match event::read()? {
                Event::Key(key) if quits(key) => return Ok(()),
                Event::Key(key) => screen.press(key.code, monitor.sample.workers.len()),
                _ => {}
            }
        }
        if signalled.load(Relaxed) {
            return Ok(());
        }
        if left().is_zero() {
            monitor.refresh()?;
            due = Instant::now() + interval;
        }
    }
}

fn quits(key: KeyEvent) -> bool {
    matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
        || (key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL))
}
