//! One connection to one run of bluetoothd.
//!
//! Returns and signals are taken from a single stream, because their order
//! matters: a card's removal must not be overtaken by a reply read after it.
//! Calls go to bluetoothd's unique name, so that its successor gets none of them.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::time::Duration;

use futures_util::StreamExt;
use serde::Serialize;
use tokio::time::timeout;
use zbus::message::Type;
use zbus::{Connection, DynamicType, Message, MessageStream, OwnedObjectPath, Variant};

use super::BleError;
use super::objects::{ADAPTER, CHARACTERISTIC, DEVICE, Interfaces, Objects, Properties};

/// For a call that takes at most a few radio exchanges. D-Bus itself sets no limit.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(5);

const BLUEZ: &str = "org.bluez";
const BROKER: &str = "org.freedesktop.DBus";
const OBJECT_MANAGER: &str = "org.freedesktop.DBus.ObjectManager";
pub const PROPERTIES: &str = "org.freedesktop.DBus.Properties";

pub type Options = HashMap<&'static str, Variant<'static>>;

/// An object's path, an interface and a method of it.
pub type Method<'a> = (&'a str, &'static str, &'static str);

/// A call that has been sent.
#[derive(Clone, Copy, Debug)]
pub struct Pending {
    serial: NonZeroU32,
    method: &'static str,
}

#[derive(Debug)]
pub enum Event {
    Returned(Message),
    /// A characteristic has indicated this value, or someone has read it.
    Value(String, Vec<u8>),
    /// bluetoothd has called our agent.
    Called(Message),
    /// `Bus::objects` may have changed.
    Other,
}

#[derive(Debug)]
pub struct Bus {
    connection: Connection,
    messages: MessageStream,
    bluez: String,
    pub objects: Objects,
    /// The latest value of each characteristic that came while nobody was listening.
    pub missed: HashMap<String, Vec<u8>>,
}

impl Bus {
    /// Uses the system bus, or the one in `DBUS_SYSTEM_BUS_ADDRESS`.
    pub async fn open() -> Result<Self, BleError> {
        let opening = async {
            let messages = zbus::connection::Builder::system()
                .build_message_stream()
                .await?;
            let mut bus = Self {
                connection: Connection::from(&messages),
                messages,
                bluez: String::new(),
                objects: Objects::default(),
                missed: HashMap::new(),
            };
            let rule = format!("sender='{BROKER}',member='NameOwnerChanged',arg0='{BLUEZ}'");
            bus.ask_broker("AddMatch", &rule).await?;
            let owner = bus.ask_broker("GetNameOwner", BLUEZ).await?;
            bus.bluez = owner.body().deserialize()?;
            for rule in [
                format!("interface='{OBJECT_MANAGER}'"),
                format!("interface='{PROPERTIES}',arg0='{ADAPTER}'"),
                format!("interface='{PROPERTIES}',arg0='{DEVICE}'"),
            ] {
                bus.listen(&rule).await?;
            }
            Ok::<_, BleError>(bus)
        };
        let opened = timeout(CALL_TIMEOUT, opening).await;
        let mut bus = opened.map_err(|_| broker_hangs())??;
        bus.refresh().await?;
        Ok(bus)
    }

    /// Asks for the signals of bluetoothd that match `rule`.
    pub async fn listen(&mut self, rule: &str) -> Result<(), BleError> {
        let rule = format!("type='signal',sender='{}',{rule}", self.bluez);
        let added = timeout(CALL_TIMEOUT, self.ask_broker("AddMatch", &rule)).await;
        added.map_err(|_| broker_hangs())?.map(drop)
    }

    pub async fn refresh(&mut self) -> Result<(), BleError> {
        let all = self
            .call(("/", OBJECT_MANAGER, "GetManagedObjects"), &())
            .await?;
        let all: HashMap<OwnedObjectPath, Interfaces> = all.body().deserialize()?;
        self.objects = all.into();
        Ok(())
    }

    pub async fn start(
        &self,
        method: Method<'_>,
        arguments: &(impl Serialize + DynamicType),
    ) -> Result<Pending, BleError> {
        self.send(&self.bluez, method, arguments).await
    }

    /// Values that arrive meanwhile go to `missed`.
    pub async fn call(
        &mut self,
        method: Method<'_>,
        arguments: &(impl Serialize + DynamicType),
    ) -> Result<Message, BleError> {
        let pending = self.start(method, arguments).await?;
        self.finish_in_time(pending).await
    }

    pub async fn finish_in_time(&mut self, pending: Pending) -> Result<Message, BleError> {
        let returned = timeout(CALL_TIMEOUT, self.finish(pending)).await;
        returned.map_err(|_| BleError::Hung(pending.method))?
    }

    /// Waits without a limit.
    pub async fn finish(&mut self, pending: Pending) -> Result<Message, BleError> {
        loop {
            match self.next(Some(pending)).await? {
                Event::Returned(message) => return Ok(message),
                Event::Value(path, value) => drop(self.missed.insert(path, value)),
                Event::Called(_) | Event::Other => {}
            }
        }
    }

    /// Returns whether the condition came true within `limit`.
    pub async fn wait_until(
        &mut self,
        limit: Duration,
        condition: impl Fn(&Objects) -> bool,
    ) -> Result<bool, BleError> {
        let waiting = async {
            while !condition(&self.objects) {
                self.next(None).await?;
            }
            Ok(true)
        };
        timeout(limit, waiting).await.unwrap_or(Ok(false))
    }

    /// The next thing to happen. An error of the `pending` call is an error
    /// here; other calls' returns count for nothing. Safe to cancel.
    pub async fn next(&mut self, pending: Option<Pending>) -> Result<Event, BleError> {
        // The stream spends none of tokio's budget, so a burst would keep the thread from its timers and links.
        tokio::task::yield_now().await;
        let closed = || BleError::Bus("it closed the connection".into());
        let message = self.messages.next().await.ok_or_else(closed)??;
        let header = message.header();
        // Any program on the bus can address a message to this one.
        let sender = header.sender().map_or("", |name| name.as_str());
        if sender != BROKER && sender != self.bluez {
            return Ok(Event::Other);
        }
        let answered = pending.filter(|call| header.reply_serial() == Some(call.serial));
        match (message.message_type(), answered) {
            (Type::Signal, _) => self.on_signal(&message),
            (Type::MethodCall, _) => Ok(Event::Called(message.clone())),
            (Type::MethodReturn, Some(_)) => Ok(Event::Returned(message.clone())),
            (Type::Error, Some(call)) => {
                let name = header.error_name().map_or("", |name| name.as_str());
                let reason: String = message.body().deserialize().unwrap_or_default();
                Err(BleError::returned(call.method, name, &reason))
            }
            _ => Ok(Event::Other),
        }
    }

    fn on_signal(&mut self, signal: &Message) -> Result<Event, BleError> {
        let (header, body) = (signal.header(), signal.body());
        match header.member().map_or("", |member| member.as_str()) {
            "NameOwnerChanged" => {
                let (_, former, _): (&str, &str, &str) = body.deserialize()?;
                if !former.is_empty() && former == self.bluez {
                    return Err(BleError::BluezStopped);
                }
            }
            "InterfacesAdded" => {
                let (path, interfaces): (OwnedObjectPath, Interfaces) = body.deserialize()?;
                self.objects.add(path.as_str(), interfaces);
            }
            "InterfacesRemoved" => {
                let (path, gone): (OwnedObjectPath, Vec<String>) = body.deserialize()?;
                self.objects.remove(path.as_str(), &gone);
            }
            "PropertiesChanged" => {
                let path = header.path().map_or("", |path| path.as_str());
                let (interface, mut changed, gone): (&str, Properties, Vec<String>) =
                    body.deserialize()?;
                let value = changed.remove("Value");
                self.objects.update(path, interface, changed, &gone);
                if let Some(value) = value.filter(|_| interface == CHARACTERISTIC) {
                    return Ok(Event::Value(path.into(), value.try_into()?));
                }
            }
            _ => {}
        }
        Ok(Event::Other)
    }

    async fn ask_broker(
        &mut self,
        name: &'static str,
        argument: &str,
    ) -> Result<Message, BleError> {
        let method = ("/org/freedesktop/DBus", BROKER, name);
        let pending = self.send(BROKER, method, &argument).await?;
        self.finish(pending).await
    }

    async fn send(
        &self,
        destination: &str,
        (path, interface, method): Method<'_>,
        arguments: &(impl Serialize + DynamicType),
    ) -> Result<Pending, BleError> {
        let message = Message::method_call(path, method)
            .destination(destination)
            .interface(interface)
            .build(arguments)?;
        self.post(&message).await?;
        let serial = message.primary_header().serial_num();
        Ok(Pending { serial, method })
    }

    pub async fn post(&self, message: &Message) -> Result<(), BleError> {
        let sent = timeout(CALL_TIMEOUT, self.connection.send(message)).await;
        Ok(sent.map_err(|_| broker_hangs())??)
    }
}

fn broker_hangs() -> BleError {
    BleError::Bus("it does not answer".into())
}
