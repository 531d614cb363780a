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
    /// Sound the buzzer
    Beep {
        /// For how many milliseconds; 0 ends a tone
        #[arg(default_value_t = 200, value_parser = clap::value_parser!(u16).range(..=i64::from(MAX_BEEP_MS)))]
        ms: u16,
        /// Instead, let the coupler beep for each card again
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
        Command::Beep { ms, .. } => Action::Beep(*ms),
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
    act(action, connect()?)
}

fn act(action: Action, mut coupler: Coupler) -> Result<()> {
    let name = coupler.name();
    // Our translator for a uFR takes a K663's escapes for these.
    let is_signal = matches!(
        action,
        Action::Leds(.., None) | Action::LedsAuto | Action::Beep(_) | Action::BeepAuto
    );
    let is_for_ufr = is_signal && coupler.is_our_ufr()?;
    if !is_for_ufr {
        ensure_springcard(&mut coupler)?;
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
