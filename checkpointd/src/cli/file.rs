//! Reading `job.toml`, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

use super::options::RunOptions;
use crate::text::{decode, line_at};

const MAX_BYTES: u64 = 4 << 20;

pub fn read(path: &Path) -> Result<RunOptions> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read --config {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "{} is over 4 MiB: is it the right file?",
        path.display()
    );
    decode(&bytes).and_then(|text| parse(&text)).with_context(|| path.display().to_string())
}

fn parse(text: &str) -> Result<RunOptions> {
    toml::from_str(text).map_err(|error| {
        let line = line_at(text, error.span().map_or(0, |span| span.start));
        let source = text.lines().nth(line - 1).unwrap_or_default().trim();
        let shown: String =
            source.chars().take(120).map(|c| if c.is_control() { ' ' } else { c }).collect();
        anyhow!("line {line}: {}\n    {shown}", explain(error.message().trim(), source))
    })
}

fn explain(message: &str, source: &str) -> String {
    // serde lists the names in backquotes: first the one it found, then the ones it knows.
    let mut names = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown ")
        && let Some(found) = names.next()
        && let Some((likeness, closest)) = names
            .map(|name| (strsim::jaro(&found.to_lowercase(), name), name))
            .max_by(|a, b| a.0.total_cmp(&b.0))
        && likeness > 0.75
    {
        return format!("`{found}` is not known: did you mean `{closest}`?");
    }
    let bare_word = |(_, value): (&str, &str)| {
        !value.contains(['"', '\'', '[']) && value.contains(char::is_alphabetic)
    };
    if source.contains(['“', '”', '‘', '’', '\u{a0}']) {
        format!("{message} (the line has curly quotes or a no-break space: retype them)")
    } else if source.split_once('=').is_some_and(bare_word) && !message.starts_with("unknown ") {
        format!("{message} (text and values with a unit need quotes, as in \"5s\")")
    } else {
        message.into()
    }
}
