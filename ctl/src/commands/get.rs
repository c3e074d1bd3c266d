//! `ctl get`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};

use anyhow::{Context as _, Result};
use clap::Args;
use job::{ArrayType, Cut, ErrorKind, ToValue, Typed, Value};
use job_core::RANK_VARIABLE;

use crate::context::{Context, state_of};
use crate::exit;
use crate::select::CutOption;
use crate::show::{self, value::Described};

#[derive(Args)]
pub struct Options {
    key: String,
    /// Whose key [default: this worker's; outside a job, whoever has it, or all pieces joined]
    #[arg(long, short, env = RANK_VARIABLE, hide_env_values = true)]
    rank: Option<usize>,
    /// Read the shared key of this name
    #[arg(long)]
    shared: bool,
    #[command(flatten)]
    when: CutOption,
    /// Print this if there is no such key
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    default: Option<OsString>,
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let own_rank = context.rank_under_launcher()?;
    let cut = options.when.at().cut(&context.job()?)?;
    let key = &options.key;
    let value = match (options.shared, options.rank.or(own_rank)) {
        (true, _) => cut.shared().get(key)?,
        (false, Some(rank)) => state_of(&cut, rank)?.get(key)?,
        (false, None) => match joined(&cut, key)? {
            Some((whole, bytes)) => {
                return Typed(&whole.into(), &bytes).with_value(|value| print(context, value))?;
            }
            None => unique_value(&cut, key)?,
        },
    };
    match (value, &options.default) {
        (Some(value), _) => print(context, value),
        (None, Some(default)) => match default.to_str() {
            Some(text) => text.with_value(|value| print(context, value))?,
            None => default.as_encoded_bytes().with_value(|value| print(context, value))?,
        },
        (None, None) => {
            let message = format!(
                "there is no key {key:?}: `ctl snapshot` lists the keys, and --default stands in for one"
            );
            Err(exit::error(ErrorKind::NotFound, message))
        }
    }
}

/// The global array, if the key has pieces.
fn joined(cut: &Cut, key: &str) -> Result<Option<(ArrayType, Vec<u8>)>> {
    let arrays = cut.arrays();
    let whole = arrays.covered_type(key).context("cannot join the pieces; --rank shows one")?;
    let Some(whole) = whole else { return Ok(None) };
    let mut bytes = vec![0; whole.size()? as usize];
    arrays.read(key, &whole, &mut bytes)?;
    Ok(Some((whole, bytes)))
}

fn unique_value<'a>(cut: &'a Cut, key: &str) -> Result<Option<Value<'a>>> {
    let states = cut.workers().iter().chain([cut.shared()]);
    let mut found =
        states.filter_map(|state| state.get(key).transpose()).collect::<job::Result<Vec<_>>>()?;
    if found.len() > 1 {
        let message =
            format!("{key:?} has {} values: choose one with --rank, or --shared", found.len());
        return Err(exit::error(ErrorKind::Invalid, message));
    }
    Ok(found.pop())
}

/// Numbers in decimal and all else byte for byte, except that a terminal gets only text.
fn print(context: &Context, value: Value) -> Result<()> {
    if context.json {
        return context.print(&Described::value(value)?, String::new);
    }
    let value_type = value.value_type()?;
    let mut out = io::stdout().lock();
    if out.is_terminal() {
        let text = show::printable_lines(&show::value::text(&value_type, value));
        return context.print_text(text.trim_end_matches('\n'));
    }
    let number = show::value::number(&value_type, value);
    let bytes = number.as_ref().map_or(value.bytes(), String::as_bytes);
    out.write_all(bytes)?;
    Ok(out.flush()?)
}
