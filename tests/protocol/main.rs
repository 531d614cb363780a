//! The protocol, the session and the simulated coupler, with no I/O and on a made-up clock.

#![allow(clippy::unwrap_used)]

mod codec;
mod model;
mod simulator;
mod slots;
mod timing;
mod vectors;
mod world;
