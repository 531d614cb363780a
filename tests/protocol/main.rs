//! The protocol, the session and the simulated coupler, with no I/O and on a made-up clock.

#![allow(clippy::unwrap_used)]

mod closing;
mod codec;
mod escapes;
mod model;
mod quirks;
mod rates;
mod recorded;
mod repair;
mod sealing;
mod sight;
mod simulator;
mod slots;
mod timing;
mod trickles;
mod ufr;
mod ufr_packets;
mod uid;
mod unpowered;
mod vectors;
mod vendors_channel;
mod world;
