//! Reading `job.toml`, however an editor saved it.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use serde::Deserialize;

use super::Options;

const MAX_BYTES: u64 = 4 << 20;

/// A program and its arguments. In the file it is a list of words, or a string for `sh -c`.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "Written")]
pub struct CommandLine(pub Vec<OsString>);

impl CommandLine {
    /// Whether it is like `sh -c ""`, which exits 0 at once.
    pub fn is_empty_script(&self) -> bool {
        let [_, flag, script] = &self.0[..] else { return false };
        let says_nothing = |line: &str| line.trim().is_empty() || line.trim().starts_with('#');
        flag == "-c" && script.to_string_lossy().lines().all(says_nothing)
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a command is a list of strings, or one string for the shell")]
enum Written {
    Words(Vec<String>),
    Shell(String),
}

impl From<Written> for CommandLine {
    fn from(written: Written) -> Self {
        Self(match written {
            Written::Words(words) => words.into_iter().map(OsString::from).collect(),
            Written::Shell(line) => vec!["sh".into(), "-c".into(), line.into()],
        })
    }
}

/// A `[[worker]]` table: the next `count` ranks.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    pub command: Option<CommandLine>,
    pub count: Option<usize>,
}

pub fn read(path: &Path) -> Result<Options> {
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

pub fn decode(bytes: &[u8]) -> Result<String> {
    // A byte-order mark overrides this guess. Without one, TOML starts with an ASCII character.
    let guess = match bytes {
        [1..=127, 0, ..] => UTF_16LE,
        [0, 1..=127, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (text, encoding, malformed) = guess.decode(bytes);
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\x1a')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    if malformed {
        let line = line_at(&text, text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0));
        return Err(anyhow!(
            "line {line} is not valid {}: save the file as UTF-8",
            encoding.name()
        ));
    }
    Ok(text)
}

fn parse(text: &str) -> Result<Options> {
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

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}
