//! Everything that either side can say, and its conversion from and to blocks. Both directions are
//! here, because the daemon, the translators and the simulator play the coupler's side.

use bytes::Bytes;

use super::{
    Block, BulkCommand, BulkReply, DescriptorId, Endpoint, FrameError, Identity, LinkStatus,
    Notification, RunState, SetConfiguration,
};

pub(super) const GET_STATUS: u8 = 0x00;
pub(super) const GET_DESCRIPTOR: u8 = 0x06;
pub(super) const SET_CONFIGURATION: u8 = 0x09;
pub(super) const NOTIFY_SLOT_CHANGE: u8 = 0x50;
pub(super) const HARDWARE_ERROR: u8 = 0x51;

/// What a host sends to a coupler.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    GetStatus,
    GetDescriptor(DescriptorId),
    SetConfiguration(SetConfiguration),
    Bulk(BulkCommand),
    Sealed(Block),
}

/// What a coupler sends to its host: a reply, or a notification.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Status(LinkStatus),
    Descriptor(DescriptorId, Bytes),
    Configuration {
        value: [u8; 2],
        state: RunState,
    },
    Bulk(BulkReply),
    Sealed(Block),
    Notify(Notification),
    /// An interrupt of this other type, such as the hardware error that §9.1
    /// lists as unsupported. The vendor's hosts skip them all.
    OtherNotice(u8),
}

impl Identity {
    /// What a willing coupler with this identity says to a control command. It
    /// takes the start flag in either place, and denies a bulk command.
    pub fn answer(&self, command: &Command) -> Message {
        match command {
            Command::GetStatus => Message::Status(LinkStatus::OK),
            Command::GetDescriptor(id) => Message::Descriptor(*id, self.descriptor(*id)),
            Command::SetConfiguration(set) => Message::Configuration {
                value: set.value,
                state: if set.stops() {
                    RunState::Stopped
                } else {
                    RunState::Running
                },
            },
            Command::Bulk(_) | Command::Sealed(_) => Message::Status(LinkStatus::DENIED),
        }
    }
}

/// Builds a block in the layout that control and interrupt messages share.
fn control(endpoint: Endpoint, message_type: u8, value: [u8; 2], last: u8, data: Bytes) -> Block {
    Block {
        endpoint,
        message_type,
        fields: [value[0], value[1], 0, 0, last],
        data,
        sealed: false,
    }
}

impl From<&Command> for Block {
    fn from(command: &Command) -> Self {
        let (message_type, value, option) = match command {
            Command::GetStatus => (GET_STATUS, [0, 0], 0),
            Command::GetDescriptor(id) => (GET_DESCRIPTOR, [id.kind, id.index], 0),
            Command::SetConfiguration(set) => (SET_CONFIGURATION, set.value, set.option),
            Command::Bulk(bulk) => return bulk.to_block(),
            Command::Sealed(block) => return block.clone(),
        };
        control(
            Endpoint::ControlToRdr,
            message_type,
            value,
            option,
            Bytes::new(),
        )
    }
}

impl TryFrom<Block> for Command {
    type Error = FrameError;

    fn try_from(block: Block) -> Result<Self, FrameError> {
        let [low, high, _, _, option] = block.fields;
        match (block.endpoint, block.message_type) {
            (Endpoint::BulkToRdr, _) if block.sealed => Ok(Self::Sealed(block)),
            (Endpoint::BulkToRdr, _) => BulkCommand::from_block(block).map(Self::Bulk),
            (Endpoint::ControlToRdr, _) if !block.data.is_empty() => {
                Err(FrameError::UnexpectedData)
            }
            (Endpoint::ControlToRdr, GET_STATUS) => Ok(Self::GetStatus),
            (Endpoint::ControlToRdr, GET_DESCRIPTOR) => Ok(Self::GetDescriptor(DescriptorId {
                kind: low,
                index: high,
            })),
            (Endpoint::ControlToRdr, SET_CONFIGURATION) => {
                Ok(Self::SetConfiguration(SetConfiguration {
                    value: [low, high],
                    option,
                }))
            }
            (Endpoint::ControlToRdr, other) => Err(FrameError::MessageType(other)),
            (endpoint, _) => Err(FrameError::Endpoint(endpoint as u8)),
        }
    }
}

impl From<&Message> for Block {
    fn from(message: &Message) -> Self {
        use Endpoint::{ControlToPc, InterruptToPc};
        let none = Bytes::new();
        match message {
            Message::Status(status) => control(ControlToPc, GET_STATUS, [0, 0], status.0, none),
            Message::Descriptor(id, data) => control(
                ControlToPc,
                GET_DESCRIPTOR,
                [id.kind, id.index],
                0,
                data.clone(),
            ),
            Message::Configuration { value, state } => {
                control(ControlToPc, SET_CONFIGURATION, *value, *state as u8, none)
            }
            Message::Bulk(reply) => reply.to_block(),
            Message::Sealed(block) => block.clone(),
            Message::Notify(Notification { tamper, states }) => control(
                InterruptToPc,
                NOTIFY_SLOT_CHANGE,
                [0, 0],
                *tamper,
                states.clone(),
            ),
            Message::OtherNotice(kind) => control(InterruptToPc, *kind, [0, 0], 0, none),
        }
    }
}

impl TryFrom<Block> for Message {
    type Error = FrameError;

    fn try_from(block: Block) -> Result<Self, FrameError> {
        let [low, high, _, _, last] = block.fields;
        match (block.endpoint, block.message_type) {
            (Endpoint::BulkToPc, _) if block.sealed => Ok(Self::Sealed(block)),
            (Endpoint::BulkToPc, _) => BulkReply::from_block(block).map(Self::Bulk),
            (Endpoint::ControlToPc, GET_STATUS) => Ok(Self::Status(LinkStatus(last))),
            (Endpoint::ControlToPc, GET_DESCRIPTOR) => {
                let id = DescriptorId {
                    kind: low,
                    index: high,
                };
                Ok(Self::Descriptor(id, block.data))
            }
            (Endpoint::ControlToPc, SET_CONFIGURATION) => Ok(Self::Configuration {
                value: [low, high],
                state: last.into(),
            }),
            (Endpoint::InterruptToPc, NOTIFY_SLOT_CHANGE) => Ok(Self::Notify(Notification {
                tamper: last,
                states: block.data,
            })),
            (Endpoint::InterruptToPc, other) => Ok(Self::OtherNotice(other)),
            (Endpoint::ControlToPc, other) => Err(FrameError::MessageType(other)),
            (endpoint, _) => Err(FrameError::Endpoint(endpoint as u8)),
        }
    }
}
