//! A card in another process that speaks vsmartcard's vpcd protocol, such as `vicc`.
//!
//! The card connects to us. Each message is a two-byte big-endian length and a body.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::Duration;

use super::Simulator;
use super::card::{Answer, Card};

pub const DEFAULT_PORT: u16 = 35963;

const POWER_OFF: u8 = 0x00;
const POWER_ON: u8 = 0x01;
const GET_ATR: u8 = 0x04;
const TIMEOUT: Duration = Duration::from_secs(5);
/// The protocol has no UID, but GET DATA needs one.
const UID: &[u8] = b"vpcd";

#[derive(Debug)]
struct VpcdCard {
    stream: TcpStream,
    /// The ATR that it gave when it connected. It is asked again after each power-on.
    atr: Vec<u8>,
    /// Tells the reading thread where the next answer goes.
    expect: mpsc::Sender<mpsc::Sender<Vec<u8>>>,
}

fn send(mut stream: &TcpStream, body: &[u8]) -> io::Result<()> {
    let length = u16::try_from(body.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), body].concat())
}

fn receive(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let mut body = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut body)?;
    Ok(body)
}

impl VpcdCard {
    /// Returns where the answer will come. If the card is gone, none will.
    fn ask(&self, message: &[u8]) -> Option<mpsc::Receiver<Vec<u8>>> {
        let (sender, receiver) = mpsc::channel();
        self.expect.send(sender).ok()?;
        send(&self.stream, message).ok()?;
        Some(receiver)
    }
}

impl Card for VpcdCard {
    fn uid(&self) -> &[u8] {
        UID
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        send(&self.stream, &[POWER_ON])
            .ok()
            .map(|()| self.atr.clone())
    }

    fn ask_for_atr(&mut self) -> Option<mpsc::Receiver<Vec<u8>>> {
        self.ask(&[GET_ATR])
    }

    fn power_off(&mut self) {
        // If the card is gone, the reading thread takes it out.
        let _ = send(&self.stream, &[POWER_OFF]);
    }

    fn transmit(&mut self, apdu: &[u8]) -> Answer {
        // One byte would be a power command, and a longer APDU has no encoding.
        let fits = (2..=usize::from(u16::MAX)).contains(&apdu.len());
        let answer = fits.then(|| self.ask(apdu)).flatten();
        answer.map_or(Answer::Mute, Answer::Later)
    }
}

/// Holds each card that connects in `slot` until it disconnects, one at a time.
pub fn serve(listener: &TcpListener, simulator: &Simulator, slot: u8) {
    for stream in listener.incoming().flatten() {
        if let Err(error) = hold(&stream, simulator, slot) {
            tracing::info!("the vpcd card has left: {error}");
        }
    }
}

fn hold(stream: &TcpStream, simulator: &Simulator, slot: u8) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    send(stream, &[GET_ATR])?;
    let atr = receive(stream)?;
    stream.set_read_timeout(None)?;

    let (expect, expected) = mpsc::channel();
    let card = Box::new(VpcdCard {
        stream: stream.try_clone()?,
        atr,
        expect,
    });
    simulator.with(move |coupler, now| coupler.insert(now, slot, card));
    let error = loop {
        match receive(stream) {
            // The coupler may have stopped waiting.
            Ok(answer) => drop(expected.try_recv().map(|caller| caller.send(answer))),
            Err(error) => break error,
        }
    };
    simulator.with(move |coupler, now| {
        if coupler.uid(slot) == Some(UID) {
            coupler.remove(now, slot);
        }
    });
    Err(error)
}
