//! Workers and readers on another host than the segment. `job_core::session` has what they say.

mod reader;
mod session;
mod writer;

pub(crate) use self::reader::RemoteReader;
pub(crate) use self::writer::RemoteRank;
