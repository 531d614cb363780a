//! An application's view of one slot, through libpcsclite.

use std::ffi::CString;
use std::time::{Duration, Instant};

use ccid_bridge::pcsc::{await_change, connect, list_readers, look};
use pcsc::{Card, Context, Error, Protocols, ReaderState, Scope, ShareMode, State};

use super::{PATIENCE, echo_of, eventually, hex, marked};

pub const ECHO_ATR: &str = "3B 8B 80 01 63 63 69 64 2D 62 72 69 64 67 65 35";

pub fn reader_names() -> Vec<String> {
    let names = Context::establish(Scope::System)
        .unwrap()
        .list_readers_owned()
        .unwrap();
    names
        .into_iter()
        .map(|name| name.into_string().unwrap())
        .collect()
}

pub struct Client {
    pub context: Context,
    pub reader: CString,
    /// Whether no other thread asks pcscd for states meanwhile, so that this one need never poll.
    is_alone: bool,
}

impl Client {
    /// pcscd calls a slot "LABEL RR SS", where RR counts the library's readers.
    #[track_caller]
    pub fn new(label: &str, slot: u8) -> Self {
        let names = reader_names();
        let found = names.iter().find(|name| {
            name[..name.len() - 6] == *label && name.ends_with(&format!(" {slot:02X}"))
        });
        let name = found.unwrap_or_else(|| panic!("no slot {slot} of {label} in {names:?}"));
        Self {
            context: Context::establish(Scope::System).unwrap(),
            reader: CString::new(name.as_str()).unwrap(),
            is_alone: false,
        }
    }

    /// For a measure, in which no other thread asks pcscd for states.
    pub fn alone(label: &str) -> Self {
        Self {
            is_alone: true,
            ..Self::new(label, 0)
        }
    }

    #[track_caller]
    pub fn await_state(&self, what: &str, wanted: impl Fn(&ReaderState) -> bool) -> ReaderState {
        let end = Instant::now() + PATIENCE;
        // libpcsclite 2.5 can hang a wait while another thread asks too, but only with several slots.
        let may_wait =
            self.is_alone || list_readers(&self.context).is_ok_and(|names| names.len() == 1);
        let look = || look(&self.context, std::slice::from_ref(&self.reader));
        let mut result = look();
        loop {
            let mut states = match result {
                Ok(states) => states,
                Err(error) => panic!("waited in vain for {what}: {error:?}"),
            };
            if wanted(&states[0]) {
                return states.remove(0);
            }
            let state = states[0].event_state();
            assert!(Instant::now() < end, "waited in vain for {what}: {state:?}");
            result = if may_wait {
                // libpcsclite does not wake for a change of a counter that stands at zero.
                await_change(&self.context, Duration::from_secs(1), &mut states).map(|()| states)
            } else {
                std::thread::sleep(Duration::from_millis(2));
                look()
            };
        }
    }

    pub fn state(&self) -> ReaderState {
        self.await_state("any state", |_| true)
    }

    /// pcscd's count of insertions and removals.
    pub fn events(&self) -> u32 {
        self.state().event_count()
    }

    /// Returns the ATR.
    #[track_caller]
    pub fn await_card(&self) -> Vec<u8> {
        self.await_card_after(0)
    }

    /// Waits for a card, and for pcscd to have counted `events`.
    #[track_caller]
    pub fn await_card_after(&self, events: u32) -> Vec<u8> {
        let state = self.await_state("a card", |state| {
            state.event_state().contains(State::PRESENT) && state.event_count() >= events
        });
        state.atr().to_vec()
    }

    #[track_caller]
    pub fn await_empty(&self) {
        self.await_state("an empty slot", |state| {
            state.event_state().contains(State::EMPTY)
        });
    }

    pub fn try_connect(&self) -> Result<Handle, Error> {
        let card = connect(
            &self.context,
            &self.reader,
            ShareMode::Shared,
            Protocols::ANY,
        )?;
        Ok(Handle(Some(card)))
    }

    #[track_caller]
    pub fn connect(&self) -> Handle {
        self.try_connect().unwrap()
    }

    /// To the reader itself, with or without a card.
    pub fn connect_direct(&self) -> Handle {
        let card = self
            .context
            .connect(&self.reader, ShareMode::Direct, Protocols::UNDEFINED);
        Handle(Some(card.unwrap()))
    }

    /// On a new direct handle. It has no protocol, which only the C interface can say.
    pub fn transmit_direct(&self, apdu: &[u8]) -> Result<Vec<u8>, String> {
        let script = "import sys; from ctypes import *
lib, apdu = CDLL('libpcsclite.so.1'), bytes.fromhex(sys.argv[2])
context, card, protocol, size, reply = c_long(), c_long(), c_long(), c_long(300), create_string_buffer(300)
lib.SCardEstablishContext(c_long(2), None, None, byref(context))
lib.SCardConnect(context, sys.argv[1].encode(), c_long(3), c_long(0), byref(card), byref(protocol))
code = lib.SCardTransmit(card, (c_long * 2)(protocol, 16), apdu, c_long(len(apdu)), None, reply, byref(size))
print(f'error {code & 0xFFFFFFFF:X}' if code else reply.raw[:size.value].hex())";
        let mut python = std::process::Command::new("/usr/bin/python3");
        let printed = super::run(python.args([
            "-c",
            script,
            self.reader.to_str().unwrap(),
            &::hex::encode(apdu),
        ]));
        ::hex::decode(printed.trim()).map_err(|_| printed)
    }
}

/// A card handle that leaves the card alone when it is dropped.
pub struct Handle(Option<Card>);

impl Handle {
    pub fn send(&self, apdu: &[u8]) -> Result<Vec<u8>, Error> {
        let mut buffer = vec![0; 2 * apdu.len().clamp(300, pcsc::MAX_BUFFER_SIZE_EXTENDED / 2)];
        Ok(self.transmit(apdu, &mut buffer)?.to_vec())
    }

    pub fn escape(&self, code: pcsc::ffi::DWORD, data: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self
            .control(pcsc::ctl_code(code), data, &mut [0; 300])?
            .to_vec())
    }

    /// As the simulator prints it.
    #[track_caller]
    pub fn uid(&self) -> String {
        let reply = self.send(&hex("FF CA 00 00 00")).unwrap();
        ::hex::encode_upper(reply.strip_suffix(&[0x90, 0x00]).unwrap())
    }

    #[track_caller]
    pub fn assert_echoes(&self, mark: u32) {
        assert_eq!(self.send(&marked(mark)), Ok(echo_of(mark)));
    }

    /// Until pcscd knows that the card has left, this must fail in some other way.
    #[track_caller]
    pub fn assert_removed(&self) {
        eventually("the handle reports the card removed", || {
            self.send(&marked(u32::MAX))
                .expect_err("an old handle reached a card")
                == Error::RemovedCard
        });
    }

    pub fn into_card(mut self) -> Card {
        self.0.take().unwrap()
    }
}

impl std::ops::Deref for Handle {
    type Target = Card;

    fn deref(&self) -> &Card {
        self.0.as_ref().unwrap()
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let _ = self
            .0
            .take()
            .map(|card| card.disconnect(pcsc::Disposition::LeaveCard));
    }
}
