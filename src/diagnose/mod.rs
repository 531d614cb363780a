//! Finding couplers, their state, and what is wrong, all as values. Nothing here prints.

pub mod bond;
pub mod direct;
pub mod discover;
pub mod doctor;
pub mod in_service;
mod listing;
mod owners;
mod parallel;
pub mod probe;
pub mod search;
pub mod selftest;
pub mod status;
pub mod trace;
pub mod verdict;
