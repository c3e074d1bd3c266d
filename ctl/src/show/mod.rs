//! Text for people. Keys, values and labels are users' data, and must not steer the terminal.

pub mod array;
pub mod colour;
pub mod group;
pub mod layout;
pub mod value;

use std::io::{self, Write as _};

use bytesize::ByteSize;
use comfy_table::{CellAlignment, ColumnConstraint, Table, presets};
use jiff::Timestamp;
use job_core::CheckpointStatus;
use serde::Serialize;

pub use self::colour::Tone;

/// Control characters, and the ones that reorder the text around them.
fn controls_terminal(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{2028}' | '\u{2029}')
}

fn escape(text: &str, needs: impl Fn(char) -> bool, write: impl Fn(&mut String, char)) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if needs(c) {
            write(&mut escaped, c);
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// The text on one line, with escapes for what would steer a terminal.
pub fn printable(text: &str) -> String {
    escape(text, controls_terminal, |to, c| to.extend(c.escape_default()))
}

/// The same, but lines and tabs stay.
pub fn printable_lines(text: &str) -> String {
    escape(
        text,
        |c| controls_terminal(c) && c != '\n' && c != '\t',
        |to, c| to.extend(c.escape_default()),
    )
}

/// JSON on one line. Outside strings, an embedded value may have had line breaks.
pub fn json(data: &impl Serialize) -> serde_json::Result<String> {
    Ok(escape(&serde_json::to_string(data)?, controls_terminal, |to, c| match c {
        '\n' | '\r' | '\t' => to.push(' '),
        _ => to.push_str(&format!("\\u{:04x}", u32::from(c))),
    }))
}

/// Aligned columns. A heading that starts with `>` is for a column of numbers.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table
        .load_preset(presets::NOTHING)
        .set_header(headings.map(|heading| heading.trim_start_matches('>')));
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        if heading == HIDDEN {
            column.set_constraint(ColumnConstraint::Hidden);
        }
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    let text = table.trim_fmt();
    let (head, body) = text.split_at(text.find('\n').unwrap_or(text.len()));
    Tone::Strong.paint(head) + body
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

/// A number of things, with the plural that it needs.
pub fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The heading of a column that is left out.
pub const HIDDEN: &str = "(hidden)";

/// Only jobs with steps have a column for them.
pub fn step_heading(steps: impl IntoIterator<Item = Option<u64>>) -> &'static str {
    if steps.into_iter().any(|step| step.is_some()) { ">STEP" } else { HIDDEN }
}

pub fn step(step: Option<u64>) -> String {
    step.map_or("-".into(), |step| step.to_string())
}

pub fn cut_name(checkpoint: Option<u64>) -> String {
    checkpoint.map_or("the live job".into(), |id| format!("checkpoint {id}"))
}

pub fn checkpoint(newest: Option<&CheckpointStatus>) -> String {
    newest.map_or("none yet".into(), |newest| {
        let step = newest.step.map(|step| format!(" at step {step}")).unwrap_or_default();
        format!("{}{step}, {}, {}", newest.id, age(&newest.time), size(newest.bytes))
    })
}

/// A remark on standard error, set apart from the output of the user's command.
pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{} {text}", Tone::Strong.paint_for(&io::stderr(), "ctl:"));
}

/// In the form of a checkpoint's time.
pub fn now() -> String {
    format!("{:.3}", Timestamp::now())
}

/// How long ago an RFC 3339 time was, in its largest unit.
pub fn age(time: &str) -> String {
    let seconds =
        time.parse().map_or(0, |then| Timestamp::now().duration_since(then).as_secs().max(0));
    match seconds {
        ..120 => format!("{seconds} s ago"),
        120..7200 => format!("{} min ago", seconds / 60),
        7200..172_800 => format!("{} h ago", seconds / 3600),
        _ => format!("{} days ago", seconds / 86_400),
    }
}

/// The name that a state has in JSON.
pub fn name_of(state: impl Serialize) -> String {
    serde_json::to_string(&state).unwrap_or_default().replace('"', "")
}
