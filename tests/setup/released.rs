//! What users have stored with a released version still opens whole. The files are never edited.

use ccid_bridge::config::Config;

use crate::machine::*;

tests! { on_a_machine:
    a_released_configuration_with_every_key_is_read_whole
    a_released_list_of_installed_files_still_says_which_are_ours
}

fn a_released_configuration_with_every_key_is_read_whole() {
    write(CONFIG, include_str!("released/config.toml"));
    bridge("check").exits(0).prints("is valid: 4 readers");
    let config = Config::load(CONFIG.as_ref()).unwrap();
    let [gate, desk, barrier, handheld] = &config.readers[..] else {
        panic!("{config:?}")
    };
    assert_eq!(gate.serial_number.as_deref(), Some("0123ABCD"));
    assert!(desk.daemon && desk.pcsc_name() == "Front desk");
    assert!(barrier.rs485.is_some() && barrier.reset_line.is_some());
    assert!(handheld.require_bond);
    assert!(config.allow_users == ["kiosk"] && config.pcsc_users.is_empty());
}

fn a_released_list_of_installed_files_still_says_which_are_ours() {
    let example = "/usr/local/share/doc/ccid-bridge/examples/config.toml";
    write(example, include_str!("released/starting-config.toml"));
    write(
        "/var/lib/ccid-bridge/installed",
        include_str!("released/installed"),
    );
    bridge("install")
        .exits(0)
        .prints(&format!("wrote {example}"));
    assert_eq!(read(example), include_str!("../../config/config.toml"));
}
