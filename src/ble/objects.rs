//! A copy of BlueZ's objects, kept current by its signals, and questions to it.

use std::collections::{BTreeMap, HashMap};

use zbus::{OwnedObjectPath, OwnedVariant, Variant};

use crate::translate::BleAddress;

pub const ADAPTER: &str = "org.bluez.Adapter1";
pub const DEVICE: &str = "org.bluez.Device1";
pub const CHARACTERISTIC: &str = "org.bluez.GattCharacteristic1";
const BATTERY: &str = "org.bluez.Battery1";

pub type Properties = HashMap<String, OwnedVariant>;
pub type Interfaces = HashMap<String, Properties>;

#[derive(Debug, Default)]
pub struct Objects(BTreeMap<String, Interfaces>);

impl From<HashMap<OwnedObjectPath, Interfaces>> for Objects {
    fn from(all: HashMap<OwnedObjectPath, Interfaces>) -> Self {
        let named = all.into_iter().map(|(path, it)| (path.to_string(), it));
        Self(named.collect())
    }
}

impl Objects {
    pub fn add(&mut self, path: &str, interfaces: Interfaces) {
        self.0.entry(path.into()).or_default().extend(interfaces);
    }

    pub fn remove(&mut self, path: &str, gone: &[String]) {
        if let Some(interfaces) = self.0.get_mut(path) {
            interfaces.retain(|name, _| !gone.contains(name));
            // The standard ones may never be announced as gone.
            if !interfaces.keys().any(|name| name.starts_with("org.bluez.")) {
                self.0.remove(path);
            }
        }
    }

    pub fn update(&mut self, path: &str, interface: &str, changed: Properties, gone: &[String]) {
        if let Some(properties) = self.0.get_mut(path).and_then(|it| it.get_mut(interface)) {
            properties.retain(|name, _| !gone.contains(name));
            properties.extend(changed);
        }
    }

    pub fn get(&self, path: &str, interface: &str) -> Option<Object<'_>> {
        let (path, interfaces) = self.0.get_key_value(path)?;
        let properties = interfaces.get(interface)?;
        Some(Object { path, properties })
    }

    pub fn all(&self, interface: &'static str) -> impl Iterator<Item = Object<'_>> {
        self.0.keys().filter_map(|path| self.get(path, interface))
    }

    /// Whether the object exists and has this property set.
    pub fn is(&self, path: &str, interface: &str, name: &str) -> bool {
        self.get(path, interface).is_some_and(|it| it.is(name))
    }

    pub fn characteristic(&self, device: &str, uuid: &str) -> Option<Object<'_>> {
        self.all(CHARACTERISTIC).find(|it| {
            let below = it.path.strip_prefix(device);
            below.is_some_and(|rest| rest.starts_with('/'))
                && it
                    .text("UUID")
                    .is_some_and(|its| its.eq_ignore_ascii_case(uuid))
        })
    }

    /// What bluetoothd's own battery plug-in has read, in percent.
    pub fn battery(&self, device: &str) -> Option<u8> {
        self.get(device, BATTERY)?.value("Percentage")
    }
}

/// One interface of one object.
#[derive(Clone, Copy, Debug)]
pub struct Object<'a> {
    pub path: &'a str,
    properties: &'a Properties,
}

impl<'a> Object<'a> {
    pub fn value<T: TryFrom<&'a Variant<'a>>>(self, name: &str) -> Option<T> {
        T::try_from(&**self.properties.get(name)?).ok()
    }

    pub fn is(self, name: &str) -> bool {
        self.value(name) == Some(true)
    }

    pub fn text(self, name: &str) -> Option<&'a str> {
        self.value(name)
    }

    pub fn texts(self, name: &str) -> impl Iterator<Item = &'a str> {
        let array = self.value::<&zbus::Array<'_>>(name);
        let items = array.into_iter().flat_map(|array| array.iter());
        items.filter_map(|item| item.try_into().ok())
    }

    pub fn address(self) -> Option<BleAddress> {
        self.text("Address")?.parse().ok()
    }

    /// A device's adapter.
    pub fn adapter(self) -> &'a str {
        let path = self.value::<&zbus::ObjectPath<'_>>("Adapter");
        path.map_or("", |path| path.as_str())
    }

    /// A pairing without a bond ends with its connection. Older versions of
    /// BlueZ do not tell the two apart.
    pub fn is_bonded(self) -> bool {
        self.value("Bonded").unwrap_or_else(|| self.is("Paired"))
    }
}
