#![no_main]

use std::path::Path;

use ccid_bridge_core::config::{Config, Device, check_name};
use ccid_bridge_text::is_unprintable;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let config = Config::parse(Path::new("c.toml"), input);
    for problem in &config.problems {
        assert!(problem.line >= 1 && !problem.to_string().contains(is_unprintable));
    }
    for reader in &config.readers {
        let name = reader.pcsc_name();
        assert!((1..=121).contains(&name.len()) && !name.contains(['"', '\n', '\0']));
        assert_eq!(
            (check_name(&reader.name), reader.conflict()),
            (Ok(()), None)
        );
        assert_eq!(
            reader.device.to_string().parse().as_ref(),
            Ok(&reader.device)
        );
    }
    if let Ok(device) = String::from_utf8_lossy(input).parse::<Device>() {
        assert_eq!(device.to_string().parse(), Ok(device));
    }
});
