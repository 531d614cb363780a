//! Walks from the library to each coupler, and changes nothing.

mod bluetooth;
mod coupler;
mod report;
mod slots;
mod speed;
mod system;

pub use report::{Finding, Level, Report};

use super::{parallel, status};
use crate::system::Host;
use crate::system::reader_conf::all_readers;

pub fn examine(host: &Host) -> Report {
    let mut report = Report::default();
    let startup = system::configuration(host, &mut report);
    let config = &startup.config;
    let readers = all_readers(host, config);
    system::library(host, &mut report);
    system::reader_conf(host, config, &readers, &mut report);
    system::pcscd(host, config, &readers, &mut report);
    system::swaps(config, &readers, &mut report);
    system::polkit(host, config, &mut report);
    system::daemon(host, config, &readers, &mut report);
    system::waiting(config, &status::waiting(host, &startup), &mut report);
    let checked = parallel::map(&readers, |reader| coupler::examine(host, config, reader));
    report
        .0
        .extend(checked.into_iter().flat_map(|report| report.0));
    report
}
