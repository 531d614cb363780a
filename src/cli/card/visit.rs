//! One command's transaction with a card, which ends the command's secrets however it ends itself.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use ccid_bridge::card::{Channel, Interpreter, Leftovers};
use ccid_bridge::pcsc::{Connection, Exchange, Reader};
use pcsc::Protocols;

use super::signals::Postponed;
use crate::cli::terminal::{note, warn};

/// How long to wait for any card, without which a reader's key slot cannot be wiped.
const WIPE_PATIENCE: Duration = Duration::from_secs(5);
const WIPE_PAUSE: Duration = Duration::from_millis(20);

/// A channel that hears from the user, and whose warnings reach the user.
struct Attended<'a, 'b> {
    exchange: &'a mut Exchange<'b>,
    signals: &'a Postponed,
}

impl Channel for Attended<'_, '_> {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>> {
        self.exchange.transmit(apdu)
    }

    fn reset(&mut self) -> Result<()> {
        self.exchange.reset()
    }

    fn power_cycle(&mut self) -> Result<()> {
        self.exchange.power_cycle()
    }

    fn check_interruption(&mut self) -> Result<()> {
        ensure!(!self.signals.has_come(), "interrupted");
        Ok(())
    }

    fn warn(&mut self, about: &str) {
        warn(about);
    }
}

/// `work` gets the card and its ATR.
pub fn visit<T>(
    connection: &mut Connection,
    work: impl FnOnce(&mut Interpreter, &[u8]) -> Result<T>,
) -> Result<T> {
    let mut signals = None;
    let mut leftovers = Rc::default();
    let result = connection.transaction(|exchange| {
        // Until now nothing was sent, and another application's transaction could have taken for ever.
        let signals = signals.insert(Postponed::begin()?);
        let atr = exchange.atr()?;
        let dialect = exchange.dialect;
        let mut channel = Attended { exchange, signals };
        let mut card = Interpreter::new(&mut channel, dialect);
        leftovers = Rc::clone(&card.leftovers);
        card.ending_secrets(|card| work(card, &atr))
    });
    if leftovers.has_a_key() {
        wipe_with_next_card(&connection.reader, &leftovers);
    }
    if leftovers.has_a_key() {
        // A signal that was put off ends the program before an error could be printed.
        note("the key is still in the reader's volatile slot, so switch the reader off and on");
        return result.and(Err(anyhow!(
            "the command was carried out, but its key could not be wiped"
        )));
    }
    result
}

fn wipe_with_next_card(reader: &Reader, leftovers: &Rc<Leftovers>) {
    note("the card has left with the key still in the reader; present any card to have it wiped");
    let start = Instant::now();
    // pcscd may go on showing the card that has left for a moment, so one try is not enough.
    while leftovers.has_a_key() && start.elapsed() < WIPE_PATIENCE {
        let wiped = Connection::to_card(reader, Protocols::ANY).transaction(|exchange| {
            let dialect = exchange.dialect;
            let mut card = Interpreter::new(exchange, dialect);
            card.leftovers = Rc::clone(leftovers);
            card.wipe_loaded_keys()
        });
        if wiped.is_err() {
            std::thread::sleep(WIPE_PAUSE);
        }
    }
}
