//! `ccid-bridge simulate`.

mod alone;
mod command;
mod keeper;
mod options;

pub use keeper::play_any_role;
pub use options::Args;

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.command.is_empty() {
        true => alone::run(args),
        false => command::run(&args),
    }
}
