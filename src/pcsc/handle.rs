//! A PC/SC handle that is safe to use and to drop.
//!
//! A connect that meets a swap can succeed with no protocol, since pcscd's event thread clears the
//! field that the connect returns. The pcsc crate panics when such a handle transmits.

use std::cell::Cell;
use std::ffi::CStr;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use pcsc::{Card, Context, Disposition, Error, Protocols, ShareMode};

/// Dropping it leaves the card alone. The pcsc crate's own handle would reset the card under other
/// applications.
pub(super) struct Handle(pub Option<Card>);

impl Drop for Handle {
    fn drop(&mut self) {
        if let Some(card) = self.0.take() {
            let _ = card.disconnect(Disposition::LeaveCard);
        }
    }
}

/// `SCardConnect`, except that one that meets a swap fails with `RemovedCard`.
pub fn connect(
    context: &Context,
    reader: &CStr,
    share: ShareMode,
    protocols: Protocols,
) -> Result<Card, Error> {
    let card = context.connect(reader, share, protocols)?;
    if share == ShareMode::Direct || has_protocol(&card) {
        return Ok(card);
    }
    drop(Handle(Some(card)));
    Err(Error::RemovedCard)
}

/// The crate keeps a handle's protocol to itself, and `SCardStatus` gives the slot's, which another
/// client may have set since. So this provokes the panic, with an APDU that is too long for
/// libpcsclite to send.
pub(super) fn has_protocol(card: &Card) -> bool {
    thread_local!(static IS_EXPECTED: Cell<bool> = const { Cell::new(false) });
    static SILENCE: Once = Once::new();
    SILENCE.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_EXPECTED.get() {
                report(info);
            }
        }));
    });
    let too_long = vec![0; pcsc::MAX_BUFFER_SIZE_EXTENDED + 1];
    IS_EXPECTED.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
        card.transmit(&too_long, &mut []).is_ok()
    }));
    IS_EXPECTED.set(false);
    outcome.is_ok()
}
