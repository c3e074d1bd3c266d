//! Takes a job's checkpoints, and resumes the job from whatever has survived. It starts no process:
//! whoever does tells it of each start through [`Ranks`], and passes on what workers ask for.
//!
//! A [`Checkpointer`] holds a job's directory. [`Checkpointer::resume`] gives a [`Run`], in whose
//! segment workers commit until [`Run::finish`] has taken the last checkpoint.

mod attachments;
mod attempts;
mod checkpointer;
mod config;
mod member;
mod mirror;
mod ranks;
mod recover;
mod rollback;
mod run;
mod saver;
mod service;
mod socket;
mod survivors;

pub use self::attachments::Attachments;
pub use self::attempts::{Attempts, Turn};
pub use self::checkpointer::Checkpointer;
pub use self::config::{Config, Origin, ReplicaConfig};
pub use self::mirror::LastUpload;
pub use self::ranks::Ranks;
pub use self::recover::Cancellation;
pub use self::run::Run;
pub use self::saver::{Save, Saver};
pub use self::service::Notice;
pub use self::socket::{Client, ControlSocket};
pub use self::survivors::Survivors;
