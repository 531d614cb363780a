//! The coupler's side of the AES channel. With a key it takes nothing else in the clear,
//! as a real one does whose `access` register says "sealed".

use bytes::Bytes;

use super::{ClientId, Coupler};
use crate::Fault;
use crate::config::key_file;
use crate::proto::{
    AUTHENTICATE, Authentication, Block, BulkCommand, BulkReply, Channel, Command, Key, KeyRole,
    LinkStatus, Message, Op, SlotError,
};

/// A guess: the vendor does not list its failure codes.
const DENIED: u8 = 0x7B;

#[derive(Debug, Default)]
pub struct Sealing {
    pub key: Option<(KeyRole, Key)>,
    /// It takes any proof, and has none of its own.
    pub is_impostor: bool,
    /// In place of a random one, for the next authentication.
    pub next_nonce: Option<[u8; 16]>,
    begun: Option<Authentication>,
    channel: Option<Channel>,
    last_reply: Option<Block>,
}

impl Sealing {
    pub(super) fn end(&mut self) {
        (self.begun, self.channel) = (None, None);
    }

    /// The answer to an escape of the authentication.
    fn authenticate(&mut self, escape: &[u8]) -> Option<Vec<u8>> {
        let ((role, key), begun) = (self.key.as_ref()?, self.begun.take());
        self.channel = None;
        if escape == Authentication::request(*role) {
            let fixed = self
                .next_nonce
                .take()
                .map(|it| Authentication::new(key, it.into()));
            let begun = fixed.or_else(|| key_file::authentication(key).ok())?;
            return Some(self.begun.insert(begun).challenge());
        }
        if self.is_impostor {
            return Some(vec![0; 17]);
        }
        let (answer, channel) = begun?.admit(escape)?;
        self.channel = Some(channel);
        Some(answer)
    }

    /// The blocks that go out for a reply.
    pub(super) fn seal(
        &mut self,
        reply: BulkReply,
        extension: BulkReply,
        fault: Option<Fault>,
    ) -> Vec<Block> {
        let clear = Block::from(&Message::Bulk(reply));
        let Some(channel) = self
            .channel
            .as_mut()
            .filter(|_| fault != Some(Fault::Clear))
        else {
            return vec![clear];
        };
        let extension = (fault == Some(Fault::Reordered))
            .then(|| channel.seal(&Block::from(&Message::Bulk(extension))));
        let mut sealed = channel.seal(&clear);
        let before = self.last_reply.replace(sealed.clone());
        match fault {
            Some(Fault::Altered) => {
                let mut data = sealed.data.to_vec();
                data[0] ^= 1;
                sealed.data = data.into();
            }
            Some(Fault::Replayed) => return Vec::from_iter(before),
            _ => {}
        }
        Vec::from_iter([sealed].into_iter().chain(extension))
    }

    pub(super) fn seal_extension(&mut self, extension: BulkReply) -> Message {
        let clear = Message::Bulk(extension);
        let sealed = self
            .channel
            .as_mut()
            .map(|it| it.seal(&Block::from(&clear)));
        sealed.map_or(clear, Message::Sealed)
    }
}

impl Coupler {
    pub(super) fn open(&mut self, client: ClientId, block: &Block) -> Option<BulkCommand> {
        let opened = self.sealing.channel.as_mut().and_then(|it| it.open(block));
        if let Some(Ok(Command::Bulk(command))) = opened.map(Command::try_from) {
            return Some(command);
        }
        // A guess, too.
        self.sealing.end();
        self.reject(client, LinkStatus::DENIED);
        None
    }

    /// Answers a clear command, if the coupler has a key.
    pub(super) fn guard(&mut self, client: ClientId, command: &BulkCommand) {
        let card = self.slots.status(command.tag.slot);
        let reply = if command.op == Op::Escape && command.data.starts_with(&AUTHENTICATE[..1]) {
            let answer = self.sealing.authenticate(&command.data);
            self.stats.authentications += u64::from(self.sealing.channel.is_some());
            self.stats.refused_keys += u64::from(answer.is_none());
            command.done(
                card,
                answer.map_or(Bytes::from_static(&[DENIED]), Bytes::from),
            )
        } else {
            self.stats.clear_commands += 1;
            command.failed(card, SlotError::CMD_NOT_SUPPORTED)
        };
        self.send(client, &Message::Bulk(reply));
    }
}
