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

/// Shows seconds since 1970 as in RFC 3339.
pub fn utc_time(seconds: u64) -> String {
    /// The end of the year 9999, and of that format.
    const LAST_SECOND: u64 = 253_402_300_799;
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds.min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}
