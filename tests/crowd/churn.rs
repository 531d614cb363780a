//! Many idle clients, while others come and go so fast that pcscd's threads never stand still.

use std::process::Command;

use pcsc::{Context, Scope, ffi};

use crate::common::*;
use crate::crowd::application::Application;
use crate::crowd::card::Ticket;

const IDLE_CLIENTS: usize = 150;
const CHURNING_PROCESSES: usize = 8;
const SWAPS: u32 = 200;

const CHURNER: &str = "
import time
from smartcard import scard

print('churning', flush=True)
while True:
    _, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_SYSTEM)
    time.sleep(0.002)
    scard.SCardReleaseContext(context)
";

/// The churn lasts until the result is dropped.
fn start_churn() -> (Vec<Context>, Vec<Background>) {
    let idle = (0..IDLE_CLIENTS).map(|_| Context::establish(Scope::System).unwrap());
    let start_process = |index| {
        let mut python: Command = Background::command("/usr/bin/python3");
        let process = Background::spawn(&format!("churn{index}"), python.args(["-c", CHURNER]));
        eventually("it churns", || process.log().contains("churning"));
        process
    };
    let processes = (0..CHURNING_PROCESSES).map(start_process);
    (idle.collect(), processes.collect())
}

#[test]
fn no_fresh_handle_is_refused() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::tcp()).coupler("reader");
        let rig = Rig::start(&coupler.table());
        let client = rig.client("reader", 0);
        let _churn = start_churn();
        let mut application = Application::new(&client.reader);
        let mut refused = 0;
        for number in 0..SWAPS {
            let ticket = Ticket::insert(&coupler, number, true);
            client.await_state("the new card", |state| ticket.is_announced(state));
            // A RAW client makes no call before its first APDU, so only a census can clear it.
            application
                .connect(ffi::SCARD_SHARE_SHARED, ffi::SCARD_PROTOCOL_RAW)
                .unwrap();
            refused += u32::from(application.transmit(&marked(number)) != Ok(echo_of(number)));
            application.disconnect(ffi::SCARD_LEAVE_CARD).unwrap();
        }
        assert_eq!(refused, 0);
        assert!(!rig.log().contains("after a swap"));
    });
}

#[test]
fn a_seeded_crowd_finds_no_fault_in_it() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::tcp()).coupler("reader");
        let rig = Rig::start(&coupler.table());
        rig.client("reader", 0);
        let _churn = start_churn();
        crate::assert_no_fault(&coupler, false);
    });
}
