//! `ccid-bridge reader`.

mod info;
mod link_test;
mod recovery;
mod register;
mod restart;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use ccid_bridge::card::dialect::{Dialect, UFR};
use ccid_bridge::card::script::Kind;
use ccid_bridge::proto::Generation;
use ccid_bridge::springcard::action::{Action, Led, MAX_BEEP_MS};
use ccid_bridge::springcard::model::Model;

use super::apdu::Commands;
use super::choice::Choice;
use super::terminal::{Output, wrong_usage};
use ccid_bridge::pcsc::Connection;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    choice: Choice,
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
    let connect = || Ok(Connection::to_reader(&args.choice.find(config)?));
    // To another vendor's reader the same bytes could mean anything.
    let check = |dialect: &Dialect, name: &str| {
        ensure!(
            dialect.springcard,
            "only SpringCard's couplers have this command, and {name} is taken for a {} (see --dialect)",
            dialect.name
        );
        Ok(())
    };
    let springcard = || {
        let mut connection: Connection = connect()?;
        check(
            connection.transaction(|it| Ok(it.dialect))?,
            &connection.reader.name(),
        )?;
        anyhow::Ok(connection)
    };
    let action = match &args.command {
        Command::Info => return info::run(connect()?, args.output),
        Command::Escape(commands) => return commands.run(Kind::Escapes, args.output, connect),
        Command::Test(test) => return link_test::run(test, &springcard()?.reader, args.output),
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
    let mut connection = connect()?;
    let name = connection.reader.name();
    connection.transaction(|coupler| {
        // Our translator takes a K663's escapes for these.
        let generation = match action {
            Action::Leds(.., None) | Action::LedsAuto | Action::Beep(_) | Action::BeepAuto
                if *coupler.dialect == UFR && coupler.is_ufr() =>
            {
                Generation::Classic
            }
            _ => {
                check(coupler.dialect, &name)?;
                Model::of(coupler).context(name.clone())?.generation()
            }
        };
        action.run(coupler, generation).context(name)
    })
}
