//! SpringCard's protocol, and the host's side of it as a state machine. Nothing here does I/O.

pub mod cause;
pub mod proto;
pub mod session;

use ccid_bridge_text as text;
