//! `ccid-bridge simulate -- COMMAND`.

use std::ffi::OsString;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use ccid_bridge::config;
use ccid_bridge::pcsc::private::{self, Alias};
use ccid_bridge::testbed::{self, Reader, Request, Testbed};

use super::keeper;
use super::options::{Args, VpcdPort};
use crate::cli::child_signal;
use crate::cli::terminal::{note, wrong_usage};

pub fn run(args: &Args) -> Result<()> {
    let socket = private::own_socket()?;
    let ignores_children = child_signal::set_ignored(false);
    let options = args.options()?;
    // A shell leaves us the `tee` of `> >(tee log)` as a child.
    let inherited = keeper::children();

    keeper::signals().thread_block()?;
    let mut readers: Vec<Reader> = Vec::new();
    for label in &args.labels {
        let reader = Reader::start(label, options.clone(), &readers);
        let reader = reader.with_context(|| args.failure())?;
        let label = reader.config.pcsc_name();
        if readers
            .iter()
            .any(|other| other.config.pcsc_name() == label)
        {
            wrong_usage(format!("two readers have the label {label}"));
        }
        readers.push(reader);
    }
    // The readers' threads now have them blocked. An order may take long, and a signal must end it.
    keeper::signals().thread_unblock()?;
    for line in &args.orders {
        let request = Request::from_words(&[line.into()], "".as_ref());
        let request = request.map_err(|error| anyhow!("{}", error.to_string().trim()));
        (request.and_then(|it| it.prepare(&readers)))
            .with_context(|| format!("--do \"{line}\""))?;
    }
    keeper::signals().thread_block()?;
    let simulators: Vec<_> = readers.iter().map(|reader| &reader.simulator).collect();
    let mut environment = Vec::new();
    for VpcdPort {
        reader,
        slot,
        address,
    } in args.serve_vpcd(&simulators)?
    {
        let label = &args.labels[reader];
        note(format_args!(
            "slot {slot} of {label} is waiting for a vpcd card on {address}"
        ));
        let variable = format!("CCID_BRIDGE_VPCD_{reader}_{slot}");
        environment.push((variable, address.port().to_string().into()));
    }
    let testbed = Testbed::start(socket, readers, args.escapes.unwrap_or_default())?;
    // Until the command runs, a signal may simply end this process: it leaves nothing.
    keeper::signals().thread_unblock()?;
    testbed.await_ready()?;
    keeper::signals().thread_block()?;

    let (testbed, mut orders) = (Arc::new(testbed), Alias::blank()?);
    let (listener, served) = (orders.listen()?, testbed.clone());
    std::thread::spawn(move || testbed::serve(&listener, move |it| served.carry_out(it)));
    environment.extend([
        (testbed::ORDERS_VARIABLE.into(), orders.path().into()),
        (config::PATH_VARIABLE.into(), testbed.config.clone().into()),
        ("PATH".into(), path_with_this_program()?),
    ]);
    let status = keeper::run(&args.command, environment, ignores_children);
    let verdict = testbed.finish();
    keeper::clear_up(&inherited);
    match status? {
        status if status.success() => verdict,
        status => {
            let reasons = verdict.err().map(|it| it.to_string()).unwrap_or_default();
            reasons.lines().for_each(note);
            keeper::end_as(status)
        }
    }
}

/// So that `ccid-bridge order` needs no installation. It comes last, and hides no other program.
fn path_with_this_program() -> Result<OsString> {
    let path = std::env::var_os("PATH").unwrap_or("/usr/local/bin:/usr/bin:/bin".into());
    let mut folders = Vec::from_iter(std::env::split_paths(&path));
    let program = std::env::current_exe()?;
    let own = program.parent().map(std::path::PathBuf::from);
    folders.extend(own.filter(|own| !folders.contains(own)));
    Ok(std::env::join_paths(folders).unwrap_or(path))
}
