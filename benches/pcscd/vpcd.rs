//! An echo card for Debian's vpcd driver, which listens for it.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::os::linux::net::TcpStreamExt;
use std::sync::Mutex;

use crate::common::{ECHO_ATR, hex};

const GET_ATR: u8 = 4;

pub struct VpcdCard {
    port: u16,
    connection: Mutex<Option<TcpStream>>,
}

impl VpcdCard {
    /// vpcd takes two ports in a row, one for each of its slots.
    pub fn new() -> Self {
        let free = |port: u16| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
        let mut ports = std::iter::repeat_with(|| fastrand::u16(20_000..30_000));
        Self {
            port: ports.find(|port| free(*port) && free(port + 1)).unwrap(),
            connection: Mutex::new(None),
        }
    }

    pub fn device_name(&self) -> String {
        format!("/dev/null:{}", self.port)
    }

    pub fn set_present(&self, present: bool) {
        // Its queue holds one caller, and a card that finds it full is not seen.
        let address = (Ipv4Addr::LOCALHOST, self.port).into();
        let connect = || TcpStream::connect_timeout(&address, std::time::Duration::from_millis(2));
        let new = present.then(connect).and_then(Result::ok);
        if let Some(stream) = new.as_ref().map(|stream| stream.try_clone().unwrap()) {
            std::thread::spawn(move || answer(&stream));
        }
        if let Some(old) = std::mem::replace(&mut *self.connection.lock().unwrap(), new) {
            let _ = old.shutdown(Shutdown::Both);
        }
    }
}

fn answer(mut stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    loop {
        let mut length = [0; 2];
        stream.read_exact(&mut length)?;
        // vpcd writes the length and the body apart, and would wait out a delayed ACK.
        stream.set_quickack(true)?;
        let mut body = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut body)?;
        let reply = match body[..] {
            [GET_ATR] => hex(ECHO_ATR),
            [_, _, _, _, ref rest @ ..] => [rest, &[0x90, 0x00]].concat(),
            _ => continue,
        };
        stream.write_all(
            &[
                &u16::try_from(reply.len()).unwrap().to_be_bytes(),
                &reply[..],
            ]
            .concat(),
        )?;
    }
}
