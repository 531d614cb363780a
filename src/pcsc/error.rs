//! PC/SC's errors.

use anyhow::anyhow;
use pcsc::Error;

/// In words that say what to do.
pub fn explain(error: Error) -> anyhow::Error {
    anyhow!(match error {
        Error::NoService | Error::ServiceStopped => "pcscd is not running",
        Error::SecurityViolation =>
            "pcscd refuses this user; for ccid-bridge's readers, run `sudo ccid-bridge allow \"$USER\"`",
        Error::NoSmartcard =>
            "there is no card; if there is, `ccid-bridge status` shows whether the link is up",
        Error::RemovedCard => "the card was removed",
        Error::ResetCard => "another application has reset the card",
        Error::UnresponsiveCard | Error::UnpoweredCard => "the card does not answer",
        Error::SharingViolation => "another application has the card to itself",
        Error::ProtoMismatch => "the card does not speak that protocol",
        Error::NotTransacted =>
            "the exchange failed; the card or the reader did not answer (see `ccid-bridge status`)",
        Error::UnknownReader | Error::ReaderUnavailable => "the reader is not available",
        _ => return error.into(),
    })
}

#[derive(Debug, thiserror::Error)]
#[error("the reader's `escapes` forbids this command to all but root, so run it with sudo")]
pub struct Forbidden;
