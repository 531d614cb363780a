#![no_main]

use ccid_bridge_proto::proto::Framing;

libfuzzer_sys::fuzz_target!(|input: &[u8]| ccid_bridge_fuzz::check_decoder(Framing::Ascii, input));
