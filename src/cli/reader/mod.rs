//! `ccid-bridge reader`.

mod coupler;
mod info;
mod link_test;
mod register;
mod restart;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use ccid_bridge::card::script::Kind;
use ccid_bridge::proto::Generation;
use ccid_bridge::springcard::action::{Action, Led, MAX_BEEP_MS};
use ccid_bridge::springcard::model::Model;

use super::apdu::{Commands, Report};
use super::card::Postponed;
use super::choice::Choice;
use super::terminal::{Output, wrong_usage};
use ccid_bridge::config::Device;
use ccid_bridge::pcsc::Connection;
use coupler::{AtDevice, Coupler};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    choice: Choice,
    /// Instead, a coupler that is not in service: a serial port's path, tcp://HOST[:PORT] or ble://ADDRESS
    #[arg(long, global = true, conflicts_with_all = ["reader", "dialect"], help_heading = "Reader")]
    device: Option<Device>,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Show the product, its serial number and its firmware
    Info,
    /// Set the LEDs; red and green go off unless named, and with no option the coupler drives them again
    Led {
        #[arg(long, value_name = "STATE")]
        red: Option<Led>,
        #[arg(long, value_name = "STATE")]
        green: Option<Led>,
        /// The third LED, where there is one
        #[arg(long, visible_alias = "yellow", value_name = "STATE")]
        blue: Option<Led>,
        /// Instead, a SpringCore coupler's row of up to four LEDs, such as on,off,slow
        #[arg(long, value_name = "STATES", value_delimiter = ',', conflicts_with_all = ["red", "green", "blue"])]
        ramp: Vec<Led>,
    },
    /// Sound the buzzer, and then let the coupler beep for each card again
    Beep {
        /// For how many milliseconds; 0 ends a tone
        #[arg(default_value_t = 200, value_parser = clap::value_parser!(u16).range(..=i64::from(MAX_BEEP_MS)))]
        ms: u16,
        /// Instead, only give back a buzzer that an application has kept
        #[arg(long, conflicts_with = "ms")]
        auto: bool,
    },
    /// Stop or start a slot; a stopped slot sees no card
    Slot { action: Run },
    /// Switch the RF field
    #[command(visible_alias = "rf")]
    Field { action: Field },
    /// Switch the coupler's checks that the card is still there
    Tracking { action: Switch },
    /// Test the link with the TEST instruction, and report errors and throughput
    Test(link_test::Args),
    /// Restart a SpringCore coupler, which applies its stored registers
    Restart(restart::Args),
    /// Send escape commands, and explain the answers
    Escape(Commands),
    /// Show and change configuration registers
    Register(register::Args),
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Run {
    Stop,
    Start,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Field {
    Off,
    On,
    Reset,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Switch {
    Off,
    On,
}

pub fn run(args: &Args, config: Option<&Path>) -> Result<()> {
    // An escape or a register's value may be a secret.
    super::arguments::hide("reader", 0)?;
    let connect = || match &args.device {
        Some(device) => {
            let slot = args.choice.slot.unwrap_or(0);
            AtDevice::open(device, slot, config).map(Coupler::AtDevice)
        }
        None => {
            let reader = args.choice.find(config)?;
            Ok(Coupler::InService(Connection::to_reader(&reader)))
        }
    };
    let springcard = || {
        let mut coupler = connect()?;
        ensure_springcard(&mut coupler)?;
        anyhow::Ok(coupler)
    };
    let action = match &args.command {
        Command::Info => return info::run(connect()?, args.output),
        Command::Escape(commands) => return send_escapes(commands, args.output, connect),
        Command::Test(test) => return link_test::run(test, springcard()?, args.output),
        Command::Register(register) => return register::run(register, springcard()?, args.output),
        Command::Restart(restart) => return restart::run(restart, springcard()?),
        Command::Led { ramp, .. } if ramp.len() > 4 => wrong_usage("the ramp has four LEDs"),
        Command::Led { ramp, .. } if !ramp.is_empty() => Action::Ramp(std::array::from_fn(|at| {
            ramp.get(at).copied().unwrap_or(Led::Off)
        })),
        Command::Led {
            red, green, blue, ..
        } => match red.or(*green).or(*blue) {
            Some(_) => Action::Leds(red.unwrap_or(Led::Off), green.unwrap_or(Led::Off), *blue),
            None => Action::LedsAuto,
        },
        Command::Beep { auto: true, .. } => Action::BeepAuto,
        Command::Beep { ms, .. } => return beep(*ms, args.device.is_some(), connect),
        Command::Slot { action: Run::Stop } => Action::StopSlot,
        Command::Slot { action: Run::Start } => Action::StartSlot,
        Command::Field { action: Field::Off } => Action::FieldOff,
        Command::Field { action: Field::On } => Action::FieldOn,
        Command::Field {
            action: Field::Reset,
        } => Action::FieldReset,
        Command::Tracking {
            action: Switch::Off,
        } => Action::SuspendTracking,
        Command::Tracking { action: Switch::On } => Action::ResumeTracking,
    };
    act(action, &mut connect()?)
}

/// A coupler that has been told to beep stays silent for cards until it gets its buzzer back.
fn beep(ms: u16, opens_link: bool, connect: impl FnOnce() -> Result<Coupler>) -> Result<()> {
    // A link of our own has threads, which must be started with the signals blocked.
    let early = opens_link.then(Postponed::begin).transpose()?;
    let mut coupler = connect()?;
    let signals = match early {
        Some(signals) => signals,
        // The user can still give up while an application's transaction holds us up here.
        None => coupler.dialect().and_then(|_| Postponed::begin())?,
    };
    act(Action::Beep(ms), &mut coupler)?;
    if signals.comes_within(ms) {
        act(Action::Beep(0), &mut coupler)?;
    }
    act(Action::BeepAuto, &mut coupler)
}

fn act(action: Action, coupler: &mut Coupler) -> Result<()> {
    let name = coupler.name();
    // Our translator for a uFR takes a K663's escapes for these.
    let is_signal = matches!(
        action,
        Action::Leds(.., None) | Action::LedsAuto | Action::Beep(_) | Action::BeepAuto
    );
    let is_for_ufr = is_signal && coupler.is_our_ufr()?;
    if !is_for_ufr {
        ensure_springcard(coupler)?;
    }
    let acted = coupler.transaction(|coupler| {
        let generation = if is_for_ufr {
            Generation::Classic
        } else {
            Model::of(coupler)?.generation()
        };
        action.run(coupler, generation)
    });
    acted.context(name)
}

/// To another vendor's reader the same bytes could mean anything.
fn ensure_springcard(coupler: &mut Coupler) -> Result<()> {
    let dialect = coupler.dialect()?;
    ensure!(
        dialect.springcard,
        "only SpringCard's couplers have this command, and {} is taken for a {} (see --dialect)",
        coupler.name(),
        dialect.name
    );
    Ok(())
}

fn send_escapes(
    commands: &Commands,
    output: Output,
    connect: impl FnOnce() -> Result<Coupler>,
) -> Result<()> {
    commands.run(Kind::Escapes, connect, |coupler, statements| {
        let dialect = coupler.dialect()?;
        coupler.transaction(|coupler| {
            commands.play(statements, output, |command| {
                let command = command.context("an escape cannot reset a card")?;
                let answer = coupler.escape(command)?;
                Ok(Report::of(Kind::Escapes, dialect, command, &answer))
            })
        })
    })
}
