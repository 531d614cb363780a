//! A uFR that says anything, while the session asks anything.

#![no_main]

use std::time::{Duration, Instant};

use ccid_bridge_core::translate::ufr::{Carried, Timing, Translator};
use ccid_bridge_proto::proto::{
    BulkCommand, Command, Message, Op, SetConfiguration, StartFlag, Tag, xor,
};

fn summed(bytes: &[u8]) -> Vec<u8> {
    [bytes, &[xor(bytes).wrapping_add(7)]].concat()
}

/// Checksums would keep the fuzzer out, so most steps are well-formed answers to the last command.
fn answer(choice: u8, code: u8, bytes: &[u8]) -> Vec<u8> {
    match (choice % 8, bytes) {
        (0, _) => bytes.into(),
        (1, [error, ..]) => summed(&[0xEC, *error, 0xCE, 0, 0, 0]),
        (2 | 3, _) => summed(&[0xAC, code, 0xCA, 0, 0, 0]),
        (_, [a, b, data @ ..]) if !data.is_empty() => [
            summed(&[0xDE, code, 0xED, data.len() as u8 + 1, *a, *b]),
            summed(data),
        ]
        .concat(),
        (_, [a, b]) => summed(&[0xDE, code, 0xED, 0, *a, *b]),
        _ => summed(&[0xDE, code, 0xED, 0, 0, 0]),
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut now, mut rest, mut code, mut is_waiting) = (Instant::now(), input, 0, false);
    let mut translator = Translator::new(now, Timing::default(), Carried::default());
    while let Ok(outputs) = translator.step(now) {
        if let Some([0x55, last, 0xAA, ..]) = outputs.to_reader.last_chunk::<7>() {
            code = *last;
        }
        for message in outputs.to_session {
            if let Message::Bulk(reply) = message {
                assert!(is_waiting && reply.data.len() <= 258);
                is_waiting = !reply.outcome.is_final();
            }
        }
        assert!(translator.poll_timeout().is_none_or(|at| at > now));
        let [choice, len, after @ ..] = rest else {
            return;
        };
        let bytes;
        (bytes, rest) = after.split_at(after.len().min(usize::from(*len)));
        match choice / 8 % 8 {
            0 => now += Duration::from_millis(10 * u64::from(choice % 8 + 1).pow(2)),
            1 => translator.on_command(
                now,
                Command::SetConfiguration(SetConfiguration::start(StartFlag::ValueL, 0)),
            ),
            2 | 3 if !is_waiting && translator.identity().is_some() => {
                let (op, tag, data) = (
                    Op::ALL[usize::from(choice % 8).min(4)],
                    Tag::default(),
                    bytes.to_vec().into(),
                );
                translator.on_command(now, Command::Bulk(BulkCommand { op, tag, data }));
                is_waiting = true;
            }
            _ => translator.on_bytes(&answer(*choice, code, bytes)),
        }
    }
});
