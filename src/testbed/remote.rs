//! Orders from other processes: one for each connection, in JSON.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};

use super::request::Request;
use crate::pcsc::private::Alias;
use crate::text::MAX_FILE_LEN;

/// Names the socket.
pub const ORDERS_VARIABLE: &str = "CCID_BRIDGE_SIMULATOR";
const NOT_INSIDE: &str = "there is no simulator here: this works only inside \
    `ccid-bridge simulate -- COMMAND`.\n\
    A tool in between that clears the environment must pass on PCSCLITE_CSOCK_NAME, \
    CCID_BRIDGE_SIMULATOR, CCID_BRIDGE_CONFIG, CCID_BRIDGE_DRIVER_SOCKET and any \
    CCID_BRIDGE_VPCD_*, or applications use the machine's real readers. For tox:\n\
    passenv =\n    PCSCLITE_CSOCK_NAME\n    CCID_BRIDGE_*";
/// More than any command line.
const MAX_LEN: u64 = 16 << 20;

/// The caller's folder, and its words.
type Message = (OsString, Vec<OsString>);

fn receive<T: serde::de::DeserializeOwned>(stream: &UnixStream) -> io::Result<T> {
    let mut json = Vec::new();
    stream.take(MAX_LEN).read_to_end(&mut json)?;
    Ok(serde_json::from_slice(&json)?)
}

fn transmit(mut stream: &UnixStream, value: &impl serde::Serialize) -> io::Result<()> {
    stream.write_all(&serde_json::to_vec(value)?)?;
    stream.shutdown(Shutdown::Write)
}

/// Each order gets a thread, since one may wait for seconds.
pub fn serve(
    listener: &UnixListener,
    carry_out: impl Fn(Request) -> Result<String> + Send + Sync + 'static,
) {
    let carry_out = Arc::new(carry_out);
    for stream in listener.incoming().flatten() {
        let carry_out = carry_out.clone();
        std::thread::spawn(move || {
            let answer = || {
                let (folder, words): Message = receive(&stream)?;
                carry_out(Request::from_words(&words, folder.as_ref())?)
            };
            transmit(&stream, &answer().map_err(|error| format!("{error:#}")))
        });
    }
}

/// To the simulator, /dev/stdin or the name of `<(…)` would mean a file of its own. So
/// such a word comes to name a copy, which lasts as long as the result.
fn copy_own_file(word: &mut OsString) -> Option<Result<Alias>> {
    let text = word.to_str()?.to_owned();
    let (option, path) = text.split_at(text.find('=').map_or(0, |at| at + 1));
    let own = ["/dev/stdin", "/dev/fd", "/proc/self"];
    own.iter().find(|it| Path::new(path).starts_with(it))?;
    let mut copy = || -> io::Result<Alias> {
        let (file, mut bytes) = (std::fs::File::open(path)?, Vec::new());
        file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes)?;
        let copy = Alias::holding("copy", &bytes)?;
        *word = format!("{option}{}", copy.path().display()).into();
        Ok(copy)
    };
    Some(copy().with_context(|| format!("cannot read {path}")))
}

/// Returns the order's result.
pub fn send(mut words: Vec<OsString>) -> Result<String> {
    let socket = std::env::var_os(ORDERS_VARIABLE).context(NOT_INSIDE)?;
    let _copies = Result::<Vec<_>>::from_iter(words.iter_mut().filter_map(copy_own_file))?;
    let message: Message = (std::env::current_dir().unwrap_or_default().into(), words);
    let exchange = || -> io::Result<Result<String, String>> {
        let stream = UnixStream::connect(socket)?;
        transmit(&stream, &message)?;
        receive(&stream)
    };
    let answer = exchange().context("the simulator has ended, or is another user's")?;
    answer.map_err(|reason| anyhow!(reason))
}
