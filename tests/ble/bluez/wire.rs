//! The stand-in's messages.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;
use zbus::{DynamicType, Message, ObjectPath, Variant};

pub const PROPERTIES: &str = "org.freedesktop.DBus.Properties";
pub const OBJECT_MANAGER: &str = "org.freedesktop.DBus.ObjectManager";
pub const ADAPTER: &str = "org.bluez.Adapter1";
pub const DEVICE: &str = "org.bluez.Device1";
pub const CHARACTERISTIC: &str = "org.bluez.GattCharacteristic1";

pub type Properties = HashMap<&'static str, Variant<'static>>;
pub type Interfaces = HashMap<&'static str, Properties>;
pub type Tree = BTreeMap<String, Interfaces>;

pub fn object_path(path: &str) -> ObjectPath<'static> {
    path.to_owned().try_into().unwrap()
}

pub fn path_of(call: &Message) -> String {
    call.header().path().unwrap().to_string()
}

pub fn method_of(call: &Message) -> String {
    call.header().member().unwrap().to_string()
}

pub fn sender_of(call: &Message) -> String {
    call.header().sender().unwrap().to_string()
}

#[derive(Default)]
pub struct Outbox(pub Vec<Message>);

impl Outbox {
    pub fn reply(&mut self, call: &Message, body: &(impl Serialize + DynamicType)) {
        self.0
            .push(Message::method_return(&call.header()).build(body).unwrap());
    }

    /// `name` is one of BlueZ's errors, such as `Failed`.
    pub fn fail(&mut self, call: &Message, name: &str, reason: &str) {
        self.error(call, &format!("org.bluez.Error.{name}"), reason);
    }

    pub fn unknown(&mut self, call: &Message) {
        let reason = format!("Method \"{}\" doesn't exist", method_of(call));
        self.error(call, "org.freedesktop.DBus.Error.UnknownObject", &reason);
    }

    fn error(&mut self, call: &Message, name: &str, reason: &str) {
        self.0
            .push(Message::error(&call.header(), name).build(&reason).unwrap());
    }

    pub fn value(&mut self, path: &str, value: &[u8]) {
        let changed = Properties::from([("Value", value.to_vec().into())]);
        self.changed(path, CHARACTERISTIC, changed, Vec::new());
    }

    /// The signals that take a client from one tree to the other.
    pub fn differences(&mut self, before: &Tree, after: &Tree) {
        let nothing = Interfaces::new();
        for (path, old) in before.iter().rev() {
            let new = after.get(path).unwrap_or(&nothing);
            let gone: Vec<_> = old.keys().filter(|name| !new.contains_key(*name)).collect();
            if !gone.is_empty() {
                self.signal(
                    "/",
                    OBJECT_MANAGER,
                    "InterfacesRemoved",
                    &(object_path(path), gone),
                );
            }
        }
        for (path, new) in after {
            for (interface, properties) in new {
                let Some(old) = before.get(path).and_then(|old| old.get(interface)) else {
                    let added = (object_path(path), HashMap::from([(interface, properties)]));
                    self.signal("/", OBJECT_MANAGER, "InterfacesAdded", &added);
                    continue;
                };
                let mut changed = properties.clone();
                changed.retain(|name, value| old.get(name) != Some(value));
                let gone = old.keys().filter(|name| !properties.contains_key(*name));
                if old != properties {
                    self.changed(path, interface, changed, gone.copied().collect());
                }
            }
        }
    }

    fn changed(&mut self, path: &str, interface: &str, changed: Properties, gone: Vec<&str>) {
        self.signal(
            path,
            PROPERTIES,
            "PropertiesChanged",
            &(interface, changed, gone),
        );
    }

    fn signal(
        &mut self,
        path: &str,
        interface: &str,
        name: &str,
        body: &(impl Serialize + DynamicType),
    ) {
        self.0
            .push(Message::signal(path, interface, name).build(body).unwrap());
    }
}
