//! A trace as the capture of a USB reader, which is the only CCID that Wireshark dissects.
//!
//! The protocol is USB's with another framing, so each frame is one of Linux's usbmon events.

use std::io::Write;
use std::time::Duration;

use anyhow::Result;
use bytes::BufMut;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::{DataLink, Endianness};

use crate::proto::{DescriptorId, Endpoint, Identity};
use crate::reader::trace::{Entry, Frame, Record};

const SUBMISSION: u8 = b'S';
const COMPLETION: u8 = b'C';
/// For what is no frame; the packet's comment says what it was.
const ERROR: u8 = b'E';
const CONTROL: u8 = 2;
const BULK: u8 = 3;
const GET_DESCRIPTOR: u8 = 0x06;
const SET_CONFIGURATION: u8 = 0x09;

#[derive(Debug, Default)]
struct Urb {
    event: u8,
    transfer: u8,
    endpoint: u8,
    setup: Option<[u8; 8]>,
    data: Vec<u8>,
    /// The bytes after `data` that are left out. Wireshark shows them as not captured.
    missing: usize,
}

impl Urb {
    fn control(request: u8, event: u8, setup: Option<[u8; 8]>, data: &[u8]) -> Self {
        Self {
            event,
            transfer: CONTROL,
            endpoint: if request == SET_CONFIGURATION {
                0x00
            } else {
                0x80
            },
            setup,
            data: data.into(),
            missing: 0,
        }
    }

    fn request(request: u8, [low, high]: [u8; 2]) -> Self {
        let setup = match request {
            // USB has the descriptor's type in the high byte.
            GET_DESCRIPTOR => [0x80, request, high, low, 0, 0, 0xFF, 0],
            SET_CONFIGURATION => [0x00, request, low, high, 0, 0, 0, 0],
            _ => [0x80, request, low, high, 0, 0, 2, 0],
        };
        Self::control(request, SUBMISSION, Some(setup), &[])
    }

    fn of(frame: &Frame) -> Option<Self> {
        let (kind, [low, high, _, _, last]) = (frame.message_type, frame.fields);
        let length = u32::try_from(frame.length).ok()?.to_le_bytes();
        let header = [&[kind][..], &length, &frame.fields].concat();
        let (event, header) = match (Endpoint::from_byte(frame.endpoint)?, frame.sent) {
            (Endpoint::ControlToRdr, true) => return Some(Self::request(kind, [low, high])),
            (Endpoint::ControlToPc, _) => {
                let is_status = ![GET_DESCRIPTOR, SET_CONFIGURATION].contains(&kind);
                let data = if is_status {
                    &[last, 0]
                } else {
                    &frame.data[..]
                };
                return Some(Self::control(kind, COMPLETION, None, data));
            }
            (Endpoint::BulkToRdr, true) => (SUBMISSION, header),
            (Endpoint::BulkToPc, _) => (COMPLETION, header),
            // Wireshark knows notifications, but looks for CCID only in bulk transfers.
            (Endpoint::InterruptToPc, _) => (COMPLETION, vec![kind]),
            // The line's echo.
            (Endpoint::ControlToRdr | Endpoint::BulkToRdr, false) => return None,
        };
        Some(Self {
            event,
            transfer: BULK,
            endpoint: frame.endpoint,
            setup: None,
            data: [&header, &frame.data[..]].concat(),
            missing: frame.length.saturating_sub(frame.data.len()),
        })
    }

    /// `struct usbmon_packet`, and the data.
    fn encode(&self, id: u64, time: Duration) -> Result<Vec<u8>> {
        let (length, mut out) = (u32::try_from(self.data.len() + self.missing)?, Vec::new());
        out.put_u64_le(id);
        // Device 2 on bus 1.
        out.put_slice(&[self.event, self.transfer, self.endpoint, 2, 1, 0]);
        out.put_u8(if self.setup.is_some() { 0 } else { b'-' });
        out.put_u8(if length > 0 { 0 } else { b'<' });
        out.put_u64_le(time.as_secs());
        out.put_u32_le(time.subsec_micros());
        // The status, the transfer's length and how much of it usbmon saw.
        [0, length, length]
            .into_iter()
            .for_each(|field| out.put_u32_le(field));
        out.put_slice(&self.setup.unwrap_or_default());
        out.put_slice(&self.data);
        Ok(out)
    }
}

#[expect(missing_debug_implementations, reason = "the writer has none")]
pub struct Capture<W: Write> {
    file: PcapNgWriter<W>,
    /// A completion has the id of its submission.
    id: u64,
}

impl<W: Write> Capture<W> {
    /// It opens with a made-up exchange, from which Wireshark learns that the endpoints are CCID's.
    pub fn begin(out: W, identity: &Identity, time: Duration) -> Result<Self> {
        let mut file = PcapNgWriter::with_endianness(out, Endianness::Little)?;
        file.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::USB_LINUX, 0))?;
        let (mut capture, id) = (Self { file, id: 0 }, DescriptorId::CONFIGURATION);
        let comment = "not from the coupler: it tells Wireshark that this is CCID";
        capture.write(
            &Urb::request(GET_DESCRIPTOR, [id.kind, id.index]),
            time,
            comment,
        )?;
        let descriptor = Urb::control(GET_DESCRIPTOR, COMPLETION, None, &identity.descriptor(id));
        capture.write(&descriptor, time, comment)?;
        Ok(capture)
    }

    pub fn add(&mut self, record: &Record, comment: &str) -> Result<()> {
        let urb = match &record.entry {
            Entry::Frame(frame) => Urb::of(frame),
            _ => None,
        };
        let other = || Urb {
            event: ERROR,
            transfer: CONTROL,
            ..Urb::default()
        };
        self.write(&urb.unwrap_or_else(other), record.time, comment)
    }

    /// Each packet is flushed, so that the file is whole whenever the program ends.
    fn write(&mut self, urb: &Urb, time: Duration, comment: &str) -> Result<()> {
        let pairs_up = urb.transfer == CONTROL && urb.event == COMPLETION;
        self.id += u64::from(!pairs_up);
        let data = urb.encode(self.id, time)?;
        self.file.write_pcapng_block(EnhancedPacketBlock {
            interface_id: 0,
            timestamp: time,
            original_len: u32::try_from(data.len() + urb.missing)?,
            data: data.into(),
            options: vec![EnhancedPacketOption::Common(CommonOption::Comment(
                comment.into(),
            ))],
        })?;
        Ok(self.file.get_mut().flush()?)
    }
}
