//! All that the owner of a link needs, whether that is the driver in pcscd or the daemon.

pub mod config;
pub mod link;
pub mod logging;
pub mod reader;
pub mod translate;

use ccid_bridge_proto::{cause, proto, session};
use ccid_bridge_text as text;
