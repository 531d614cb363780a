//! What is checked of a Bluetooth coupler.

use super::Report;
use crate::ble;
use crate::cause::{Cause, Trouble};
use crate::config::ReaderConfig;
use crate::diagnose::search::{self, Failure, Fixed};
use crate::reader::Status;
use crate::session::Fault;
use crate::translate::BleCoupler;

/// In percent: at this level, an unattended coupler needs a visit soon.
const LOW_BATTERY: u8 = 15;
const USUAL_FIX: &str =
    "switch the coupler on and bring it near; if that does not help, restart it";

/// Adds findings for a reader whose link is not up. `status` is the daemon's, if it runs.
pub fn examine(
    coupler: BleCoupler,
    reader: &ReaderConfig,
    status: Option<&Status>,
    report: &mut Report,
) {
    let trouble = match status.map(|status| status.last_error.clone()) {
        // It tries as its own user, and a probe would fight it for the connection.
        Some(Some(trouble)) => trouble,
        Some(None) => match search::block_on(ble::check(coupler)) {
            Ok(Err(trouble)) => trouble,
            _ => {
                let finding = format!("the daemon is still connecting to {}", coupler.address);
                Trouble::new(Cause::Unreachable, finding)
            }
        },
        None => match search::find(reader, Fixed::default()) {
            Ok(found) => match (reader.serial_number.clone(), &found.identity.serial_number) {
                (Some(wanted), found) if !wanted.eq_ignore_ascii_case(found) => {
                    let found = found.clone();
                    Fault::WrongCoupler { found, wanted }.trouble()
                }
                _ => return report.ok(&reader.name, format!("the coupler answers: {found}")),
            },
            Err(Failure::Link(trouble) | Failure::Silence(trouble)) => trouble,
        },
    };
    report.fail_with(&reader.name, &trouble, USUAL_FIX);
}

/// Adds findings for a reader whose link is up.
pub fn remark(reader: &ReaderConfig, status: &Status, report: &mut Report) {
    if let Some(level) = status.battery.filter(|level| *level <= LOW_BATTERY) {
        report.warn(
            &reader.name,
            format!("its battery is at {level} %"),
            "charge it",
        );
    }
}
