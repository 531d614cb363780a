//! The command line: parse, call, print. Results go to standard output and
//! messages to standard error. Exit status: 0 done, 1 failed, 2 wrong usage.

mod add;
mod allow;
mod apdu;
mod apply;
mod arguments;
mod card;
mod check;
mod child_signal;
mod choice;
mod demo;
mod discover;
mod doctor;
mod files;
mod install;
mod keys;
mod order;
mod pair;
mod probe;
mod reader;
mod remove;
mod root;
mod scan;
mod selftest;
mod serve;
mod set;
mod simulate;
mod status;
mod terminal;
mod trace;
mod unlock_ports;
mod values;
mod watch;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use ccid_bridge::text::printable;
use ccid_bridge::{config, logging, system};
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// These are the main words of docs/reference/glossary.md.
const TERMS: &str = "\
Terms:
  coupler  The hardware that talks to cards
  reader   A coupler's name and settings in the configuration
  slot     A place for one card in a coupler, counted from 0
  SAM      A smart card that stays in a slot and holds an application's keys
  escape   A command for the coupler itself rather than for a card
  link     The connection between this machine and a coupler
  owner    The process that holds a link open: the daemon or pcscd
  sealed   Authenticated and encrypted with a key that the coupler shares";

/// Makes a SpringCard coupler or a uFR on a serial port, TCP or Bluetooth LE a PC/SC reader
#[derive(Debug, Parser)]
#[command(name = "ccid-bridge", version = env!("PROGRAM_VERSION"), after_help = TERMS)]
struct Cli {
    /// The configuration file [default: /etc/ccid-bridge/config.toml]
    #[arg(long, global = true, value_name = "FILE", env = config::PATH_VARIABLE)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

// `--help` lists the commands in this order, which is by task.
#[derive(Debug, Subcommand)]
enum Command {
    // Setting a gate up.
    /// List the SpringCard couplers on the local network
    Discover(discover::Args),
    /// Find a coupler's framing and baud rate, and print its identity
    Probe(probe::Args),
    /// Check a coupler that is not in service against all that the driver assumes
    Selftest(selftest::Args),
    /// Make or renew the bond with a Bluetooth coupler
    Pair(pair::Args),
    /// Inspect and test a coupler, and change its registers
    Reader(reader::Args),
    /// Probe a coupler, record it as a reader and put that in service
    Add(add::Args),
    /// Let a user's services and SSH logins use the readers, and see `status`
    Allow(allow::Args),

    // Keeping it running.
    /// Show whether each reader can take a card, and why not
    Status(status::Args),
    /// Check everything between pcscd and the couplers, and say how to fix it
    Doctor(doctor::Args),
    /// Show the messages on a reader's link
    Trace(trace::Args),

    // Changing it.
    /// Change a reader's settings while the others keep running
    Set(set::Args),
    /// Close a reader's link, and keep the reader listed as an empty slot
    Disable(set::Reader),
    /// Undo `disable`
    Enable(set::Reader),
    /// Take a reader out of the configuration and out of service
    Remove(remove::Args),
    /// Undo `allow`
    Disallow(allow::Args),
    /// Look for mistakes in the configuration
    Check(check::Args),
    /// Put the configuration in force, and interrupt as little as possible
    Apply(apply::Args),

    // Using cards.
    /// Print a line for each tap and removal
    Watch(watch::Args),
    /// Identify, read, write and dump cards
    Card(card::Args),
    /// Send APDUs to a card, and explain its answers
    Apdu(apdu::Args),

    // Working without hardware.
    /// Show a tap through a private pcscd and simulated couplers; needs no root or hardware
    Demo(demo::Args),
    /// Run a command against a simulated coupler, or run such a coupler alone
    Simulate(simulate::Args),
    /// Inside `simulate -- COMMAND`: move a card, or cause a fault
    Order(order::Args),

    // What the package and its service run.
    /// Put the driver, the daemon's service and a starting configuration in place
    Install(install::Args),
    /// Take the readers out of service and remove what `install` placed
    Uninstall(root::Root),
    /// Run the daemon that owns the links of readers with `daemon = true`
    Serve,
    /// For the service's unit: free the ports of a daemon that was killed
    #[command(hide = true)]
    UnlockPorts,
}

fn parse() -> Cli {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    // The variable may be meant for other commands, as it is inside `simulate`.
    let is_config_typed = matches.value_source("config") == Some(ValueSource::CommandLine);
    if is_config_typed && matches!(cli.command, Command::Simulate(_) | Command::Demo(_)) {
        terminal::wrong_usage(
            "a simulation makes its own configuration, and takes no --config; \
             `ccid-bridge simulate --help` lists the options that describe its readers",
        );
    }
    cli
}

pub fn main() -> ExitCode {
    simulate::play_any_role();
    let cli = parse();
    // `simulate` does this later, since its command inherits what we did.
    if !matches!(cli.command, Command::Simulate(_)) {
        child_signal::set_ignored(false);
    }
    let result = match cli.command {
        Command::Demo(args) => demo::run(&args),
        Command::Simulate(args) => simulate::run(args),
        Command::Order(args) => order::run(args),
        Command::Serve => serve::run(&cli.config.unwrap_or_else(config::default_path)),
        Command::UnlockPorts => unlock_ports::run(&cli.config.unwrap_or_else(config::default_path)),
        Command::Install(args) => install::run(&args, cli.config),
        Command::Uninstall(root) => system::install::uninstall(&root.host(cli.config)),
        Command::Add(args) => add::run(&args, cli.config),
        Command::Pair(args) => pair::run(&args, cli.config),
        Command::Set(args) => set::run(&args, cli.config),
        Command::Disable(reader) => set::disable(&reader, cli.config),
        Command::Enable(reader) => set::enable(&reader, cli.config),
        Command::Remove(args) => remove::run(&args, cli.config),
        Command::Allow(args) => allow::allow(&args, cli.config),
        Command::Disallow(args) => allow::disallow(&args, cli.config),
        Command::Check(args) => check::run(&args, cli.config),
        Command::Apply(args) => apply::run(&args, cli.config),
        Command::Probe(args) => probe::run(&args, cli.config),
        Command::Discover(args) => discover::run(&args, cli.config),
        Command::Selftest(args) => selftest::run(&args, cli.config),
        Command::Trace(args) => trace::run(&args, cli.config),
        Command::Status(args) => status::run(&args, cli.config),
        Command::Doctor(args) => doctor::run(&args, cli.config),
        Command::Watch(args) => watch::run(&args, cli.config.as_deref()),
        Command::Apdu(args) => apdu::run(&args, cli.config.as_deref()),
        Command::Card(args) => card::run(&args, cli.config.as_deref()),
        Command::Reader(args) => reader::run(&args, cli.config.as_deref()),
    };
    let complaint = match result {
        Ok(()) => None,
        // Whoever was reading, such as `head`, has seen enough.
        Err(error) if is_broken_pipe(&error) => None,
        Err(error) => {
            let lines: Vec<String> = format!("{error:#}").lines().map(printable).collect();
            Some(format!("ccid-bridge: {}", lines.join("\n")))
        }
    };
    let status = ExitCode::from(u8::from(complaint.is_some()));
    logging::finish(complaint);
    status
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
fn log_to_stderr() {
    // The journal keeps its own time.
    let shows_time = std::env::var_os("JOURNAL_STREAM").is_none();
    logging::start(move |line| {
        let time = humantime::format_rfc3339_micros(line.time.max(std::time::UNIX_EPOCH));
        let text = match line.level {
            Some(level) if shows_time => format!("{time} {level:>5} {}\n", line.text),
            Some(level) => format!("{level:>5} {}\n", line.text),
            None => format!("{}\n", line.text),
        };
        let _ = io::stderr().write_all(text.as_bytes());
    });
}
