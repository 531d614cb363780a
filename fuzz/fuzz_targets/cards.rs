//! What a tag or another tool's file may hold: NDEF messages, TLVs, dumps and recordings.

#![no_main]

use ccid_bridge_cards::dump::{Dump, Format};
use ccid_bridge_cards::ndef::Record;
use ccid_bridge_cards::recording::Recording;
use ccid_bridge_cards::tlv;
use ccid_bridge_text::decode_text;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(records) = Record::parse_all(input) {
        records.iter().for_each(|record| drop(record.content()));
        assert_eq!(
            Record::parse_all(&Record::encode_all(&records)).unwrap(),
            records
        );
    }
    let _ = tlv::scan(0..input.len(), |at| Ok(input[at]));
    let _ = decode_text(input).map(|text| Recording::parse(&text, 0));
    if let Ok(dump) = Dump::parse(input) {
        for format in Format::ALL {
            if let Ok(file) = dump.write(format) {
                let _ = Dump::parse(&file);
            }
        }
    }
});
