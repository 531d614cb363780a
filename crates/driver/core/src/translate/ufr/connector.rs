//! Opens the real link to a uFR, lets the reader out of reset, and spawns the task that runs its
//! translator. The session gets a link to that task in place of the real one.

use std::io::ErrorKind;

use tokio::task::JoinHandle;

use super::Timing;
use super::carried::Carried;
use super::remark::Remarks;
use super::transport::Transport;
use crate::cause::{Cause, Trouble};
use crate::link::{Link, ModemLine, Opener, ResetLine, port_call, port_trouble};
use crate::proto::Identity;
use crate::session::Fault;
use crate::translate::HostSocket;

#[derive(Debug)]
pub struct UfrConnector {
    real: Opener,
    timing: Timing,
    /// The wirings to try. The one that worked last comes first.
    wirings: Vec<ResetLine>,
    remarks: Option<Remarks>,
    /// The task that runs the translator while a link is open.
    relay: Option<JoinHandle<(Carried, Result<(), Trouble>)>>,
    carried: Carried,
    failure: Option<Trouble>,
}

impl UfrConnector {
    /// RTS holds a USB model in reset while it is asserted, and the vendor's RS-232 converter while
    /// it is not. Without a `reset_line`, both are tried.
    pub fn new(real: Opener, timing: Timing, reset_line: Option<ResetLine>) -> Self {
        let on_rts = [false, true].map(|inverted| ResetLine {
            line: ModemLine::Rts,
            inverted,
        });
        let wirings = match reset_line {
            Some(known) => vec![known],
            None => on_rts.into(),
        };
        Self {
            real,
            timing,
            wirings,
            remarks: None,
            relay: None,
            carried: Carried::default(),
            failure: None,
        }
    }

    /// Releases the reset line and greets the reader. After silence, it tries the next wiring.
    async fn wake(&mut self, transport: &mut Transport) -> Result<Identity, Trouble> {
        let mut tried = 0;
        loop {
            let wiring = self.wirings[0];
            let has_lines = match transport.port().cloned() {
                Some(port) => match port_call(move || port.release(wiring)).await {
                    Err(error) if error.kind() == ErrorKind::TimedOut => {
                        return Err(port_trouble(error));
                    }
                    moved => moved.is_ok(),
                },
                None => false,
            };
            tried += 1;
            match transport.greet(self.timing).await {
                Err(error) if error.cause == Cause::NoAnswer && has_lines => {
                    self.wirings.rotate_left(1);
                    if tried == self.wirings.len() {
                        return Err(error);
                    }
                }
                result => return result,
            }
        }
    }

    pub async fn connect(&mut self) -> Result<Link, Trouble> {
        self.closed().await;
        self.failure = None;
        let (mut socket, link) = HostSocket::pair();
        let mut transport = Transport::new(
            self.real.open().await?,
            self.carried.clone(),
            self.remarks.clone(),
        )?;
        match self.wake(&mut transport).await {
            Ok(identity) => socket.play(&identity),
            Err(error) => return conclude(transport, Err(error)).await,
        }
        self.relay = Some(tokio::spawn(async move {
            let result = transport.relay(&mut socket).await;
            // The session learns of it only after this, when the socket is dropped.
            let carried = transport.carried();
            let result = conclude(transport, result).await;
            (carried, result)
        }));
        Ok(link)
    }

    pub fn pass_over_address(&mut self) {
        self.real.pass_over_address();
    }

    pub async fn closed(&mut self) {
        if let Some(relay) = &mut self.relay {
            if let Ok((carried, result)) = relay.await {
                self.carried = carried;
                self.failure = result.err();
            }
            self.relay = None;
        }
    }

    pub fn last_failure(&mut self) -> Option<Trouble> {
        self.failure.take()
    }

    pub fn send_remarks_to(&mut self, remarks: Remarks) {
        self.remarks = Some(remarks);
    }
}

/// Closes the link after `result`, and gives a stalled port the blame for a silence.
async fn conclude<T>(transport: Transport, result: Result<T, Trouble>) -> Result<T, Trouble> {
    let is_stalled = transport.port().is_some_and(|port| port.has_unsent_bytes());
    transport.close().await;
    match result {
        Err(error) if is_stalled && error.cause == Cause::NoAnswer => {
            Err(Fault::PortStalled.trouble())
        }
        other => other,
    }
}
