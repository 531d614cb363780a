//! Whether a serial link that works is as fast as it could be.

use super::Report;
use crate::config::ReaderConfig;
use crate::proto::Generation;
use crate::reader::Status;
use crate::session::DEFAULT_BAUD;
use crate::springcard::model::Family;

pub fn remark(reader: &ReaderConfig, status: &Status, report: &mut Report) {
    let (Some(baud), Some(identity), name) = (status.baud, &status.identity, &reader.name) else {
        return;
    };
    let is_springcore = identity.device.generation() == Some(Generation::SpringCore);
    let to_115200 = format!(
        "run `ccid-bridge reader register set uart 115200 --reader {name}`, cycle the coupler's \
         power, set baud = 115200, then run `ccid-bridge apply`"
    );
    let is_k663 = Family::of_product(&identity.product) == Some(Family::Serial);
    match reader.fast_baud {
        Some(fast) if fast != baud => report.warn(
            name,
            format!("fast_baud = {fast}, but the link runs at {baud} bit/s"),
            match (is_springcore, is_k663) {
                (true, _) => "the line has failed at that rate, or the coupler refuses it: lower fast_baud".into(),
                (_, true) => format!("a K663 cannot be switched up: remove fast_baud, {to_115200}"),
                _ => "only a SpringCore coupler can be switched up: remove fast_baud".into(),
            },
        ),
        _ if baud != DEFAULT_BAUD => {}
        _ if is_springcore => report.ok(
            name,
            "it runs at 38400 bit/s; for 24 times that, set fast_baud = 921600, then run `ccid-bridge apply`",
        ),
        _ if is_k663 => report.ok(name, format!("it runs at 38400 bit/s; for three times that, {to_115200}")),
        _ => {}
    }
}
