//! `ccid-bridge simulate` with no command: a coupler that obeys standard input.

use std::io::{self, Write};
use std::os::unix::fs::FileTypeExt;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use ccid_bridge::logging::{self, LogFilter};
use ccid_bridge::sim::Simulator;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::signal::{SigSet, Signal};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use super::options::{Args, VpcdPort};

#[tokio::main(flavor = "current_thread")]
pub async fn run(args: Args) -> Result<()> {
    crate::cli::log_to_stderr();
    logging::set_filter(LogFilter::default());
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let simulator = Arc::new(Simulator::start(args.options()?).with_context(|| args.failure())?);
    for VpcdPort { slot, address, .. } in args.serve_vpcd(&[&simulator])? {
        tracing::info!("slot {slot} is waiting for a vpcd card on {address}");
    }
    let result = tokio::select! {
        result = obey(&simulator, &args.orders) => result,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    // The vpcd thread never lets go of the simulator, so dropping it would not remove the link.
    let _ = simulator.command("unplug");
    let surprises = simulator.surprises();
    ensure!(surprises.is_empty(), "{}", surprises.join("\n"));
    result
}

async fn obey(simulator: &Simulator, first_orders: &[String]) -> Result<()> {
    let device = simulator.device();
    for order in first_orders {
        simulator
            .command(order)
            .map_err(|error| anyhow!("--do \"{order}\": {}", error.trim()))?;
    }
    writeln!(io::stdout(), "{device}")?;

    let (lines, mut orders) = mpsc::channel(1);
    std::thread::spawn(move || {
        // As a shell's background job, reading the terminal then fails instead of stopping us.
        let _ = SigSet::from(Signal::SIGTTIN).thread_block();
        read_lines(|line| lines.blocking_send(line).is_ok())
    });
    while let Some(line) = orders.recv().await {
        match line.trim() {
            "quit" => return Ok(()),
            order if order.is_empty() || order.starts_with('#') => {}
            order => match simulator.command(order) {
                Ok(result) => writeln!(io::stdout(), "{}", format!("ok {result}").trim_end())?,
                Err(message) => {
                    writeln!(io::stderr(), "{}", message.trim_end())?;
                    let asked = order.split_whitespace().any(|word| word.ends_with("help"));
                    writeln!(io::stdout(), "{}", if asked { "ok" } else { "error" })?;
                }
            },
        }
    }
    // In the background there is no input, and the coupler must stay.
    std::future::pending().await
}

/// Until `take` declines or the input ends. A FIFO ends with each writer, and so never does.
fn read_lines(take: impl Fn(String) -> bool) -> io::Result<()> {
    loop {
        for line in io::BufRead::split(io::stdin().lock(), b'\n') {
            if !take(String::from_utf8_lossy(&line?).into()) {
                return Ok(());
            }
        }
        if !std::fs::metadata("/proc/self/fd/0")?.file_type().is_fifo() {
            return Ok(());
        }
        await_writer()?;
    }
}

/// With no writer a FIFO is always ready, so only an edge tells of the next one.
fn await_writer() -> io::Result<()> {
    let (edges, mut events) = (
        Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
        [EpollEvent::empty()],
    );
    let interest = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
    edges.add(io::stdin(), interest)?;
    while !events[0].events().contains(EpollFlags::EPOLLIN) {
        match edges.wait(&mut events, EpollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
