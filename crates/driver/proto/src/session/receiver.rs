//! Turns the coupler's bytes into messages, and times the frame that is still arriving.
//!
//! `proto::Decoder` finds the frames. This adds what a host must notice between them: noise, the
//! start-up string of a coupler that has restarted, and a device server that speaks Telnet.

use std::time::{Duration, Instant};

use super::settings::FRAME_TIMEOUT;
use super::trace::{TraceBuffer, Traffic};
use super::{Fault, LinkInfo, Settings};
use crate::proto::{Decoded, Decoder, Framing, Message, ReplyKind, STARTUP_STRING, Side};

/// What an RS-485 line can read as when it turns around. The tail of a frame
/// whose length has lost a bit never consists of these alone.
const GLITCHES: [u8; 2] = [0x00, 0xFF];

#[derive(Debug)]
pub enum Incoming {
    Message(Message),
    Nak,
    /// This many bytes in a row were outside any frame.
    Noise(usize),
    StartupString,
}

#[derive(Debug)]
pub struct Receiver {
    decoder: Decoder,
    /// When the unfinished frame began, and when it last grew.
    partial: Option<(Instant, Instant)>,
    /// Since when no command has been answered and every read has ended inside a frame.
    mid_frame_since: Option<Instant>,
    /// How many bytes in a row have been outside any frame.
    noise_run: usize,
    /// The last bytes of noise, in which the start-up string is looked for.
    noise_tail: [u8; STARTUP_STRING.len()],
    /// The connection's first two bytes.
    opening: Vec<u8>,
}

impl Receiver {
    pub fn new(settings: &Settings) -> Self {
        Self {
            decoder: Decoder::new(settings.framing, Side::Coupler)
                .taking_sealed(settings.is_sealed()),
            partial: None,
            mid_frame_since: None,
            noise_run: 0,
            noise_tail: Default::default(),
            opening: Vec::new(),
        }
    }

    pub fn set_max_data(&mut self, max_data: usize) {
        self.decoder.set_max_data(max_data);
    }

    /// Decodes all of `bytes` before any of it is acted on: garbage right
    /// behind a reply can mean that the reply's length was damaged.
    pub fn receive(
        &mut self,
        now: Instant,
        bytes: &[u8],
        trace: &mut TraceBuffer,
    ) -> Result<Vec<Incoming>, Fault> {
        let mut incoming = Vec::new();
        let missing = 2 - self.opening.len();
        self.opening.extend(bytes.iter().take(missing));
        self.decoder.push(bytes);
        while let Some(decoded) = self.decoder.decode()? {
            self.partial = None;
            match &decoded {
                // `Wire` traces a sealed reply once it has opened it.
                Decoded::Block(block)
                    if block.sealed && block.endpoint.sender() == Side::Coupler => {}
                Decoded::Block(block) => trace.note(now, || Traffic::Received(block.clone())),
                Decoded::Nak => trace.note(now, || Traffic::Nak),
                Decoded::Noise(_) => trace.note(now, || Traffic::Noise(1)),
            }
            match decoded {
                Decoded::Noise(byte) if !GLITCHES.contains(&byte) && follows_data(&incoming) => {
                    return Err(Fault::Noise);
                }
                Decoded::Noise(byte) => self.note_noise(byte, &mut incoming),
                Decoded::Nak => incoming.push(Incoming::Nak),
                Decoded::Block(block) => {
                    self.noise_run = 0;
                    // A two-wire RS-485 adapter echoes the host's own frames.
                    if block.endpoint.sender() == Side::Coupler {
                        incoming.push(Incoming::Message(block.try_into()?));
                    }
                }
            }
        }
        if self.decoder.pending() > 0 {
            let began = self.frame_began().unwrap_or(now);
            self.partial = Some((began, now));
            self.mid_frame_since.get_or_insert(now);
        } else {
            self.mid_frame_since = None;
        }
        Ok(incoming)
    }

    fn note_noise(&mut self, byte: u8, incoming: &mut Vec<Incoming>) {
        self.noise_run = self.noise_run.saturating_add(1);
        if let Some(Incoming::Noise(_)) = incoming.last() {
            incoming.pop();
        }
        if self.finds_startup_string(&[byte]) {
            self.noise_run = 0;
            incoming.push(Incoming::StartupString);
        } else {
            incoming.push(Incoming::Noise(self.noise_run));
        }
    }

    /// Looks for the start-up string, which may be split over several calls.
    pub fn finds_startup_string(&mut self, bytes: &[u8]) -> bool {
        for byte in bytes {
            self.noise_tail.rotate_left(1);
            self.noise_tail[STARTUP_STRING.len() - 1] = *byte;
            if self.noise_tail == *STARTUP_STRING {
                return true;
            }
        }
        false
    }

    /// Whether the other end began with Telnet's IAC and WILL, WONT, DO or DONT.
    pub fn opened_as_telnet(&self) -> bool {
        matches!(self.opening[..], [0xFF, 0xFB..=0xFE])
    }

    /// Noise from before a command says nothing about its reply.
    pub fn forget_noise(&mut self) {
        self.noise_run = 0;
    }

    pub fn frame_began(&self) -> Option<Instant> {
        self.partial.map(|(began, _)| began)
    }

    /// What the unfinished frame has taken on the line so far.
    pub fn wire_time(&self, settings: &Settings, link_info: LinkInfo) -> Duration {
        settings.wire_time(link_info, self.decoder.pending())
    }

    /// Notes that a command has been answered, so that `idle_deadline` counts from now.
    pub fn begin_idle(&mut self, now: Instant) {
        self.mid_frame_since = self.partial.map(|_| now);
    }

    /// When the unfinished frame counts as broken off while no reply is due. There is a limit even
    /// then, because the frame may be the notice of a removal.
    pub fn idle_deadline(&self, settings: &Settings, link_info: LinkInfo) -> Option<Instant> {
        let wire_time = self.wire_time(settings, link_info);
        match settings.framing {
            Framing::Binary => self.frame_deadline(settings, link_info),
            Framing::Tcp => {
                Some(self.frame_began()? + settings.bulk_timeout(link_info) + wire_time)
            }
            // Nothing can be sent inside a line, so the wait is for a gap between two.
            Framing::Ascii => {
                let limit = FRAME_TIMEOUT.max(settings.reply_timeout.unwrap_or_default());
                Some(self.mid_frame_since? + limit + wire_time)
            }
        }
    }

    /// When the unfinished frame counts as broken off.
    pub fn frame_deadline(&self, settings: &Settings, link_info: LinkInfo) -> Option<Instant> {
        let (began, grew) = self.partial?;
        let wire_time = self.wire_time(settings, link_info);
        Some(match settings.framing {
            Framing::Binary => began + FRAME_TIMEOUT + settings.medium.latency + wire_time,
            // These have no frame timeout (§3.3.4), but a dead peer must not hang us.
            Framing::Ascii | Framing::Tcp => (grew + settings.bulk_timeout(link_info))
                .min(began + wire_time + settings.command_limit),
        })
    }
}

/// Whether the last frame was a reply with a data field. If its length was
/// damaged, a data byte passes for its checksum once in 256 times.
fn follows_data(incoming: &[Incoming]) -> bool {
    let last = incoming
        .iter()
        .rfind(|item| !matches!(item, Incoming::Noise(_)));
    matches!(last, Some(Incoming::Message(Message::Bulk(reply))) if reply.kind != ReplyKind::SlotStatus)
}
