//! One object as a safetensors file.
//!
//! The crate of that name makes the header. Its own writer wants each tensor whole, from a call
//! that cannot fail, so the data is written here as it is read.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use job::{Arrays, Cut, ErrorKind, Order, ToValue, Typed};
use safetensors::tensor::{Dtype, Metadata, TensorInfo};
use serde::Serialize;

use super::joined;
use super::object::{self, Object, Tensor};
use crate::context::{At, Context};
use crate::select::Filter;
use crate::{exit, show};

const EXTENSION: &str = "safetensors";
/// What `from_pretrained` looks for in a folder.
const FILE_IN_FOLDER: &str = "model.safetensors";
const MOST_NAMED_IN_A_NOTE: usize = 3;

#[derive(Serialize)]
struct Report<'a> {
    checkpoint: Option<u64>,
    step: Option<u64>,
    key: &'a str,
    path: String,
    tensors: usize,
    size: usize,
    left_out: &'a [String],
}

pub fn run(context: &Context, at: At, filter: &Filter, target: &Path) -> Result<()> {
    let path = file_for(target)?;
    let cut = at.cut(&context.job()?)?;
    let previous = before_resize(&cut)?;
    let holder = previous.as_ref().unwrap_or(&cut);
    let arrays = holder.arrays();
    let mut object = object::choose(holder, &arrays, filter)?;
    check_one_step(holder, &object)?;
    let header = lay_out(&mut object.tensors)?;
    write_new(&path, |file| write(file, &header, &object.tensors, &arrays))
        .with_context(|| format!("nothing was exported to {}", path.display()))?;

    note_left_out(&object.left_out);
    let report = Report {
        checkpoint: cut.checkpoint(),
        step: cut.step(),
        key: object.key,
        path: path.display().to_string(),
        tensors: object.tensors.len(),
        size: header.data_len(),
        left_out: &object.left_out,
    };
    context.print(&report, || {
        let step = report.step.map(|step| format!(" at step {step}")).unwrap_or_default();
        show::printable(&format!(
            "Exported {} ({}, {}) from {}{step} to {}",
            report.key,
            show::count(report.tensors, "tensor"),
            show::size(report.size as u64),
            show::cut_name(report.checkpoint),
            report.path
        ))
    })
}

fn file_for(target: &Path) -> Result<PathBuf> {
    let is_file = target.extension().is_some_and(|it| it == EXTENSION) && !target.is_dir();
    let path = if is_file { target.into() } else { target.join(FILE_IN_FOLDER) };
    if path.symlink_metadata().is_ok() {
        let message = format!("{} exists: remove it, or name another place", path.display());
        return Err(exit::error(ErrorKind::Invalid, message));
    }
    Ok(path)
}

/// The old job, while the new ranks have yet to commit a step of their own.
fn before_resize(cut: &Cut) -> Result<Option<Cut>> {
    let has_no_keys = cut.workers()[0].items()?.len() == 0;
    Ok(if has_no_keys { cut.previous()? } else { None })
}

fn check_one_step(cut: &Cut, object: &Object) -> Result<()> {
    let first = cut.workers()[0].step();
    let is_one_step = cut.workers().iter().all(|state| state.step() == first);
    if is_one_step || !object.tensors.iter().any(|tensor| tensor.is_pieced) {
        return Ok(());
    }
    let message = "the ranks are on different steps, so their pieces do not belong together: \
                   export --at line, or a checkpoint";
    Err(exit::error(ErrorKind::Invalid, message))
}

/// Puts the widest elements first: the format allows no padding, and so each tensor is aligned.
fn lay_out(tensors: &mut [Tensor]) -> Result<Metadata> {
    tensors.sort_by_key(|tensor| Reverse(dtype_of(tensor).map_or(0, |dtype| dtype.bitsize())));
    let mut entries = Vec::new();
    let mut start = 0;
    for tensor in tensors {
        let dtype = dtype_of(tensor)?;
        let shape = tensor.whole.shape.iter().map(|&len| len as usize).collect();
        let end = start + tensor.whole.size()? as usize;
        entries
            .push((tensor.name.clone(), TensorInfo { dtype, shape, data_offsets: (start, end) }));
        start = end;
    }
    // transformers refuses a file that does not say which framework it is for.
    let about = HashMap::from([("format".into(), "pt".into())]);
    Ok(Metadata::new(Some(about), entries)?)
}

fn dtype_of(tensor: &Tensor) -> Result<Dtype> {
    let whole = &tensor.whole;
    let refusal = || {
        let message = format!(
            "safetensors cannot hold {:?}, which is {whole}: use the default format",
            tensor.name
        );
        exit::error(ErrorKind::Invalid, message)
    };
    if whole.order != Order::RowMajor || tensor.name == "__metadata__" {
        return Err(refusal());
    }
    Ok(match whole.dtype.trim_start_matches(['<', '|']) {
        "b1" => Dtype::BOOL,
        "u1" => Dtype::U8,
        "u2" => Dtype::U16,
        "u4" => Dtype::U32,
        "u8" => Dtype::U64,
        "i1" => Dtype::I8,
        "i2" => Dtype::I16,
        "i4" => Dtype::I32,
        "i8" => Dtype::I64,
        "f2" => Dtype::F16,
        "f4" => Dtype::F32,
        "f8" => Dtype::F64,
        "c8" => Dtype::C64,
        "bfloat16" => Dtype::BF16,
        "float8_e4m3fn" => Dtype::F8_E4M3,
        "float8_e4m3fnuz" => Dtype::F8_E4M3FNUZ,
        "float8_e5m2" => Dtype::F8_E5M2,
        "float8_e5m2fnuz" => Dtype::F8_E5M2FNUZ,
        "float8_e8m0fnu" => Dtype::F8_E8M0,
        _ => return Err(refusal()),
    })
}

/// Tied weights are written once for each name: the format cannot share bytes, and
/// `load_state_dict` wants every name.
fn write(file: &mut File, header: &Metadata, tensors: &[Tensor], arrays: &Arrays) -> Result<()> {
    let mut json = serde_json::to_vec(header)?;
    json.resize(json.len().next_multiple_of(8), b' ');
    file.write_all(&(json.len() as u64).to_le_bytes())?;
    file.write_all(&json)?;
    for Tensor { whole, item, is_pieced, .. } in tensors {
        if *is_pieced {
            joined::in_slices(arrays, item.key(), whole, |bytes| Ok(file.write_all(bytes)?))?;
        } else {
            item.read(|value| {
                // Bytes that do not fit the type would shift every later tensor.
                Typed(&whole.clone().into(), value.bytes()).with_value(|_| ())?;
                anyhow::Ok(file.write_all(value.bytes())?)
            })??;
        }
    }
    Ok(())
}

/// The file gets its name only once it is whole.
fn write_new(path: &Path, fill: impl FnOnce(&mut File) -> Result<()>) -> Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().expect("the path names a file");
    fs::create_dir_all(folder)?;
    let mut file = tempfile::Builder::new()
        .prefix(".ctl-export-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(folder)?;
    fill(file.as_file_mut())?;
    file.as_file().sync_all()?;
    file.persist_noclobber(&path).map_err(|failure| failure.error)?;
    Ok(())
}

fn note_left_out(names: &[String]) {
    if names.is_empty() {
        return;
    }
    let named = names[..names.len().min(MOST_NAMED_IN_A_NOTE)].join(", ");
    let more = if names.len() > MOST_NAMED_IN_A_NOTE { ", …" } else { "" };
    let count = show::count(names.len(), "value");
    show::note(&show::printable(&format!("{count} left out, as no tensor: {named}{more}")));
}
