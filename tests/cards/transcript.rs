//! A reader that is nothing but the exchanges that a manual gives.

use std::collections::VecDeque;

use anyhow::Result;
use ccid_bridge::card::Channel;
use ccid_bridge::springcard::Control;
use ccid_bridge::text::spaced_hex;

use crate::common::hex;

/// Lines of `COMMAND > ANSWER`, or `reset`. Anything else that is sent, or
/// not sent, fails the test.
pub struct Transcript(VecDeque<String>);

impl Transcript {
    pub fn new(text: &str) -> Self {
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        Self(lines.map(String::from).collect())
    }
}

impl Channel for Transcript {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>> {
        let (sent, line) = (spaced_hex(apdu), self.0.pop_front().unwrap_or_default());
        let (command, answer) =
            (line.split_once('>')).unwrap_or_else(|| panic!("{sent} instead of {line:?}"));
        assert_eq!(sent, spaced_hex(&hex(command)));
        Ok(hex(answer))
    }

    fn reset(&mut self) -> Result<()> {
        assert_eq!(self.0.pop_front().as_deref(), Some("reset"));
        Ok(())
    }
}

impl Control for Transcript {
    fn escape(&mut self, command: &[u8]) -> Result<Vec<u8>> {
        self.transmit(command)
    }
}

impl Drop for Transcript {
    fn drop(&mut self) {
        assert!(
            self.0.is_empty() || std::thread::panicking(),
            "never sent: {:?}",
            self.0
        );
    }
}
