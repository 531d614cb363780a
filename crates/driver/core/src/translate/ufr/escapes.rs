//! Answers CCID escapes for a uFR. The reader has none of its own, so it is given those of
//! SpringCard's K663 for identity, LEDs and buzzer. An application can then use the same on both.

use super::error::UfrError;
use super::line::Line;
use super::packet::{Request, code};
use crate::proto::Identity;

/// A K663's status bytes.
const OK: u8 = 0x00;
const WRONG_PARAMETER: u8 = 0x3C;
const UNKNOWN_FUNCTION: u8 = 0x64;
/// A uFR has only a short beep and a long one. A beep up to this length becomes the short one.
const LONGEST_SHORT_BEEP_MS: u16 = 300;

pub async fn escape(
    line: &Line,
    identity: &Identity,
    firmware: &str,
    command: &[u8],
) -> Result<Vec<u8>, UfrError> {
    let data = |bytes: &[u8]| Ok([&[OK], bytes].concat());
    let red = |is_on: bool| Request::new(code::RED_LED, [is_on.into(), 0]);
    let signal = |light, beep| Request::new(code::SIGNAL, [light, beep]);
    let requests = match *command {
        [0x58, 0x20, 0x01] => return data(identity.vendor.as_bytes()),
        [0x58, 0x20, 0x02] => return data(identity.product.as_bytes()),
        [0x58, 0x20, 0x03] => return data(identity.serial_number.as_bytes()),
        [0x58, 0x20, 0x05] => return data(firmware.as_bytes()),
        [0x58, 0x20, 0x80] => return data(&[1]),
        // 1C sounds the buzzer for a time in milliseconds, and 1E sets the LEDs.
        [0x58, 0x1C] | [0x58, 0x1C, 0, 0] => vec![],
        [0x58, 0x1C, high, low] => {
            let is_short = u16::from_be_bytes([high, low]) <= LONGEST_SHORT_BEEP_MS;
            vec![signal(0, if is_short { 1 } else { 2 })]
        }
        [0x58, 0x1E] => vec![red(false)],
        // Red and green: 0 is off, 1 on and 3 automatic; the others blink. Only red can stay on.
        [0x58, 0x1E, red_mode @ 0..=5, green_mode @ 0..=5] => {
            let light = match (red_mode, green_mode) {
                (0 | 1 | 3, 0 | 3) => None,
                (0 | 1 | 3, 1) => Some(1),
                (2 | 4 | 5, 2 | 4 | 5) => Some(3),
                _ => Some(4),
            };
            let mut requests = vec![red(red_mode == 1)];
            if let Some(light) = light {
                requests.push(signal(light, 0));
            }
            requests
        }
        [0x58, 0x1C | 0x1E, ..] => return Ok(vec![WRONG_PARAMETER]),
        _ => return Ok(vec![UNKNOWN_FUNCTION]),
    };
    for request in requests {
        if line.exchange(request).await?.is_err() {
            return Ok(vec![UNKNOWN_FUNCTION]);
        }
    }
    Ok(vec![OK])
}
