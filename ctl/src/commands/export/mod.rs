//! `ctl export`: a cut as a folder of ordinary files, or one of its objects as safetensors.

mod folder;
mod joined;
mod names;
mod npy;
mod object;
mod safetensors;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, ValueEnum};
use job::{Cut, ToValue, Type, Typed, Value};
use serde::Serialize;

use self::folder::NewFolder;
use self::joined::Joined;
use self::names::FileNames;
use crate::context::{At, Context};
use crate::select::{CutOption, Filter, Owner};
use crate::show::{self, layout::Layout};

const INDEX: &str = "index.json";

#[derive(Args)]
pub struct Options {
    /// A new or empty folder. For safetensors any folder, or a file that ends in .safetensors
    folder: PathBuf,
    /// What to write
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    when: CutOption,
    #[command(flatten)]
    filter: Filter,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum Format {
    /// A file for each key
    #[default]
    Files,
    /// The tensors of the one object that --key names, such as a model, for PyTorch
    Safetensors,
}

/// What `index.json` holds.
#[derive(Serialize)]
pub struct Index {
    checkpoint: Option<u64>,
    /// By rank.
    commits: Vec<u64>,
    files: Vec<Exported>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    joined: Vec<Joined>,
}

#[derive(Serialize)]
struct Exported {
    rank: Owner,
    key: String,
    #[serde(rename = "type")]
    type_name: &'static str,
    size: u64,
    #[serde(flatten)]
    layout: Option<Layout>,
    path: String,
}

pub fn run(context: &Context, Options { folder, format, when, filter }: &Options) -> Result<()> {
    match format {
        Format::Files => as_files(context, when.at(), filter, folder),
        Format::Safetensors => safetensors::run(context, when.at_or(At::Line), filter, folder),
    }
}

fn as_files(context: &Context, at: At, filter: &Filter, folder: &Path) -> Result<()> {
    let index = write(&at.cut(&context.job()?)?, filter, folder)?;
    context.print(&index, || {
        let joined = match index.joined.len() {
            0 => String::new(),
            count => format!(" and {}", show::count(count, "joined array")),
        };
        show::printable(&format!(
            "Exported {} ({}){joined} from {} to {}",
            show::count(index.files.len(), "value"),
            show::size(index.files.iter().map(|file| file.size).sum()),
            show::cut_name(index.checkpoint),
            folder.display()
        ))
    })
}

/// Leaves nothing behind if it fails. The index comes last, so a folder that has one is whole.
pub fn write(cut: &Cut, filter: &Filter, path: &Path) -> Result<Index> {
    let selected = filter.select(cut)?;
    let mut folder = NewFolder::create(path)?;
    let mut files = Vec::new();
    for group in selected.chunk_by(|a, b| a.0 == b.0) {
        let subfolder = match group[0].0 {
            Owner::Rank(rank) => format!("rank-{rank}"),
            Owner::Shared => "shared".into(),
        };
        folder.add_folder(&subfolder)?;
        let mut names = FileNames::default();
        for &(rank, item) in group {
            let key = item.key();
            let value_type = item.value_type()?;
            let path = item.read(|value| {
                let (extension, head, body) = encode(&value_type, value);
                let path = format!("{subfolder}/{}.{extension}", names.stem_for(key));
                folder.add_file(&path, &[&head, body]).map(|()| path)
            })??;
            let key = key.into();
            let type_name = value_type.name();
            let size = item.size();
            // A plain array's file says all that there is to say.
            let layout = match value_type {
                Type::NdArray(array) => Some(array.into()),
                _ => None,
            };
            files.push(Exported { rank, key, type_name, size, layout, path });
        }
    }
    let joined = joined::write(cut, filter, &mut folder)?;
    let commits = cut.workers().iter().map(|state| state.commit()).collect();
    let index = Index { checkpoint: cut.checkpoint(), commits, files, joined };
    folder.add_file(INDEX, &[show::json(&index)?.as_bytes(), b"\n"])?;
    folder.keep();
    Ok(index)
}

/// A file's extension, and its contents in two parts. A value that is not what its type says, as a
/// patch can make it, goes out as bytes.
fn encode<'a>(value_type: &Type, value: Value<'a>) -> (&'static str, Vec<u8>, &'a [u8]) {
    let bytes = value.bytes();
    match value_type {
        Type::Text if str::from_utf8(bytes).is_ok() => ("txt", Vec::new(), bytes),
        Type::Array { .. } | Type::NdArray(_)
            if Typed(value_type, bytes).with_value(|_| ()).is_ok() =>
        {
            let (extension, header) = npy::frame(&value_type.as_array().expect("it is an array"));
            (extension, header, bytes)
        }
        Type::Integer | Type::Float | Type::Json => match show::value::to_json(value_type, value) {
            Some(json) => ("json", json.into(), b"\n"),
            None => ("bin", Vec::new(), bytes),
        },
        _ => ("bin", Vec::new(), bytes),
    }
}
