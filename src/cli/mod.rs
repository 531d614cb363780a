//! The command line: parse, call, print. Results go to standard output and
//! messages to standard error. Exit status: 0 done, 1 failed, 2 wrong usage.

mod demo;
mod library;
mod serve;
mod simulate;
mod values;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use ccid_bridge::config;
use ccid_bridge::logging::LogFilter;
use ccid_bridge::text::printable;
use clap::{Parser, Subcommand};
use tracing_subscriber::prelude::*;

/// Makes a SpringCard coupler on a serial port, TCP or Bluetooth LE a PC/SC reader
#[derive(Debug, Parser)]
#[command(name = "ccid-bridge", version)]
struct Cli {
    /// The configuration file [default: /etc/ccid-bridge/config.toml]
    #[arg(long, global = true, value_name = "FILE", env = config::PATH_VARIABLE)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Show a tap through a private pcscd and simulated couplers; needs no root or hardware
    Demo(demo::Args),
    /// Run a simulated coupler, taking orders from standard input
    Simulate(simulate::Args),
    /// Run the daemon that owns the links of readers with `daemon = true`
    Serve,
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = match cli.command {
        Command::Demo(args) => demo::run(&args),
        Command::Simulate(args) => simulate::run(args),
        Command::Serve => serve::run(&cli.config.unwrap_or_else(config::default_path)),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading, such as `head`, has seen enough.
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let lines: Vec<String> = format!("{error:#}").lines().map(printable).collect();
            let _ = writeln!(io::stderr(), "ccid-bridge: {}", lines.join("\n"));
            ExitCode::FAILURE
        }
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    // Only a bare one, from `writeln!`: other pipes' errors come with context.
    let bare = error
        .chain()
        .next()
        .and_then(|error| error.downcast_ref::<io::Error>());
    bare.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// For the commands that keep running.
fn log_to_stderr(filter: LogFilter) {
    let (targets, complaint) = filter.targets();
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(io::stderr);
    // The journal keeps its own time.
    let lines = match std::env::var_os("JOURNAL_STREAM") {
        Some(_) => lines.without_time().boxed(),
        None => lines.boxed(),
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(targets)
        .init();
    complaint
        .into_iter()
        .for_each(|complaint| tracing::warn!("{complaint}"));
}
