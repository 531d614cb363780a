//! The cards that the simulator can hold. They share no tables with the crate `cards`, so
//! that each can catch the other's mistakes; only dumps and scripts are read by the same code.

mod blocks;
mod classic;
mod desfire;
mod echo;
mod interface;
mod kind;
mod memory;
mod reply;
mod scripted;
mod smart;
mod storage;
mod twn4;
mod type2;

pub use classic::Classic;
pub use interface::{Answer, Card, contactless_atr};
pub use kind::{Kind, from_dump};
pub use memory::Memory;
pub use reply::{DENIED, MUTE, NOT_SUPPORTED, Reply, WRONG_LENGTH, with_status};
pub use scripted::{Scripted, Surprises};
