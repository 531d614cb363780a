//! Decides what pcscd is shown of one slot, so that no handle outlives its card.
//!
//! pcscd calls the driver from two kinds of threads. Each slot has an *event thread*,
//! which waits in the driver, asks whether a card is present, and tells applications of
//! a change. Each application's context has a *client thread*, which carries out its
//! calls. One lock for each slot lets them into the driver in turn, except for the wait.
//!
//! pcscd invalidates handles only when the event thread sees an empty slot. What that
//! thread sees therefore changes only when its wait returns, and its next wait proves
//! that it has acted.
//!
//! | file | its job |
//! |---|---|
//! | `state` | The card that is really there, and the phases of showing it |
//! | `wait` | Moves from phase to phase while the event thread waits |
//! | `calls` | Answers all other calls of pcscd's |
//! | `shown_card` | Skips power actions that would only restart a fresh card |
//! | `suspects` | Refuses an APDU that pcscd accepted for an earlier card |
//! | `pending_writes` | Keeps a client thread's late result from overwriting a newer state |
//! | `caller` | What these are told about pcscd's threads and the time |
//!
//! This folder does no I/O, reads no clock and needs only `std`, so that `tests/explore`
//! can drive it through every interleaving of pcscd's threads. `ifd/slot.rs` drives it
//! in pcscd. `Card` identifies one card from its arrival to its removal.

mod caller;
mod calls;
mod pending_writes;
mod shown_card;
mod state;
mod suspects;
mod wait;

pub use caller::{Caller, Now, READS_OF_AN_APDU, ThreadId, ThreadState, Visibility};
pub use calls::{Power, Refusal};
pub use shown_card::PowerAction;
pub use state::Presence;
pub use suspects::Census;
pub use wait::Wait;
