//! iceoryx2's blackboard. Its values have a size that is fixed when compiling.

use std::path::Path;

use anyhow::{Result, bail};
use iceoryx2::port::writer::EntryHandleMut;
use iceoryx2::prelude::*;
use tempfile::TempDir;

use super::contender::{Scanner, Writer};
use crate::rig::{self, KIB, MIB};

pub fn writer(size: usize) -> Result<Box<dyn Writer>> {
    Ok(match size {
        64 => Box::new(Board::<64>::create()?),
        4096 => Box::new(Board::<{ 4 * KIB }>::create()?),
        MIB => Box::new(Board::<MIB>::create()?),
        _ => bail!("no blackboard is compiled for {size} bytes"),
    })
}

pub fn scanner(path: &Path, size: usize) -> Result<Scanner> {
    match size {
        64 => Board::<64>::scanner(path),
        4096 => Board::<{ 4 * KIB }>::scanner(path),
        _ => Board::<MIB>::scanner(path),
    }
}

struct Board<const N: usize> {
    entry: Option<EntryHandleMut<ipc::Service, u32, [u8; N]>>,
    _owners: Box<dyn std::any::Any>,
    folder: TempDir,
}

fn node_in(folder: &Path) -> Result<(Node<ipc::Service>, ServiceName)> {
    set_log_level(LogLevel::Error);
    let mut config = Config::default();
    config
        .global
        .set_root_path(&iceoryx2::prelude::Path::new(folder.as_os_str().as_encoded_bytes())?);
    let name = folder.to_string_lossy().as_ref().try_into()?;
    Ok((
        NodeBuilder::new()
            .config(&config)
            .signal_handling_mode(SignalHandlingMode::Disabled)
            .create()?,
        name,
    ))
}

impl<const N: usize> Board<N> {
    fn create() -> Result<Self> {
        let folder = rig::in_memory()?;
        let (node, name) = node_in(folder.path())?;
        let service =
            node.service_builder(&name).blackboard_creator::<u32>().add(0, [0u8; N]).create()?;
        let writer = service.writer_builder().create()?;
        Ok(Self {
            entry: Some(writer.entry(&0)?),
            _owners: Box::new((writer, service, node)),
            folder,
        })
    }

    /// A read retries until no write has run into it.
    fn scanner(path: &Path) -> Result<Scanner> {
        let (node, name) = node_in(path)?;
        let service = node.service_builder(&name).blackboard_opener::<u32>().open()?;
        let reader = service.reader_builder().create()?;
        let entry = reader.entry::<[u8; N]>(&0)?;
        let owners = (reader, service, node);
        Ok(Box::new(move |_| {
            std::hint::black_box((&entry.get(), &owners));
            Ok(true)
        }))
    }
}

impl<const N: usize> Writer for Board<N> {
    #[inline(always)]
    fn commit(&mut self, value: &[u8]) -> Result<()> {
        let mut loan = self.entry.take().expect("put back below").loan_uninit();
        // SAFETY: all `N` bytes of the loan are written before it is published.
        self.entry = Some(unsafe {
            std::ptr::copy_nonoverlapping(
                value[..N].as_ptr(),
                loan.value_mut().as_mut_ptr().cast(),
                N,
            );
            loan.assume_init_and_update()
        });
        Ok(())
    }

    fn path(&self) -> &Path {
        self.folder.path()
    }
}
