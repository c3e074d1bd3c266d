//! Workers on other hosts: the daemon's side, the joined host's, and what they share.
//!
//! A joined host keeps one *link* to the daemon. The supervisor's orders go down it, reports come
//! up, and silence on it means that the other side is lost. Each connection that a process makes to
//! the host's control socket becomes a *tunnel*, which ends with the link at the latest.

mod address;
mod channel;
mod host;
mod hub;
mod link;
mod sessions;
mod token;
mod tunnel;
mod uplink;

pub use self::address::resolve;
pub use self::channel::Channel;
pub use self::hub::{Hub, HubNews, Listening};
pub use self::link::{Order, Purpose, Welcome};
pub use self::token::Token;
pub use self::uplink::{Caller, Uplink, UplinkNews};
