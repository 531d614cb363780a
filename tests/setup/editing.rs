//! What `add` and `remove` do to a file that somebody has worked on.

use std::fs;
use std::os::unix::fs::MetadataExt;

use ccid_bridge::config::Config;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    every_encoding_and_line_end_comes_back_byte_for_byte
    comments_stay_when_the_reader_among_them_goes
    a_reader_can_be_removed_however_it_is_written
    a_reader_with_a_mistake_can_be_removed
    an_edit_that_would_touch_another_reader_is_refused
    mode_acl_and_links_are_kept
    a_write_that_fails_leaves_the_old_file_whole
    a_file_that_is_a_mount_point_is_named_as_one
    a_capital_true_is_read_and_left_as_it_is
}

const FILE: &str = "# Entrée\n[reader.old]  # stays\ndevice = '/dev/ttyOld'\n";

fn every_encoding_and_line_end_comes_back_byte_for_byte() {
    type Encode = fn(&str) -> Vec<u8>;
    let utf8: Encode = |text| text.into();
    let latin1: Encode = |text| text.chars().map(|c| u8::try_from(c).unwrap()).collect();
    let little: Encode = |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Encode = |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let (label, escaped) = ("Café 𝄞", "Caf\\u00E9 \\U0001D11E");
    let marked = [utf8, little, big].map(|encode| (encode, "\u{feff}", label));
    for (encode, mark, written) in marked
        .into_iter()
        .chain([(utf8, "", label), (latin1, "", escaped)])
    {
        for (newline, end) in [("\n", ""), ("\r\n", ""), ("\r", ""), ("\r\n", "\x1a")] {
            let file = |text: &str| encode(&format!("{mark}{}{end}", text.replace('\n', newline)));
            write(CONFIG, file(FILE));
            bridge_with("add new /dev/ttyNew --offline --label", &[label]).exits(0);
            let added =
                format!("{FILE}\n[reader.new]\ndevice = \"/dev/ttyNew\"\nlabel = \"{written}\"\n");
            assert_eq!(fs::read(CONFIG).unwrap(), file(&added));
            assert!(read(READER_CONF).contains(label));
            bridge("remove new").exits(0);
            assert_eq!(fs::read(CONFIG).unwrap(), file(FILE));
        }
    }
}

#[track_caller]
fn assert_removes(before: &str, after: &str) {
    write(CONFIG, before);
    bridge("remove a").exits(0);
    assert_eq!(read(CONFIG), after);
}

fn comments_stay_when_the_reader_among_them_goes() {
    assert_removes(
        "# top\n\n# about a\n[reader.a]\n# why\ndevice = '/dev/a'\n\n# about b\n[reader.b]\ndevice = '/dev/b' # b's\n",
        "# top\n\n# about a\n# why\n\n# about b\n[reader.b]\ndevice = '/dev/b' # b's\n",
    );
    assert_removes(
        "\u{feff}[reader.a]\ndevice = '/dev/a'\n# end",
        "\u{feff}# end",
    );
    write(CONFIG, "# no line end");
    bridge("add a /dev/a --offline").exits(0);
    assert_eq!(
        read(CONFIG),
        "# no line end\n\n[reader.a]\ndevice = \"/dev/a\"\n"
    );
}

fn a_reader_can_be_removed_however_it_is_written() {
    let b = "[reader.b]\ndevice = '/dev/b'\nlabel = '''\n[reader.a]\n'''\n";
    assert_removes(
        &format!("{b}  [ Reader . 'a' ]\ndevice = '/dev/a'\nlabel = '''\n[x]\n'''"),
        b,
    );
    assert_removes(
        "reader.a.device = '/dev/a'\nreader.b.device = '/dev/b'\nreader.a.baud = 9600\n",
        "reader.b.device = '/dev/b'\n",
    );
    assert_removes(
        "[reader]\na = { device = '/dev/a' }\nb = { device = '/dev/b' }\n",
        "[reader]\nb = { device = '/dev/b' }\n",
    );
}

fn a_reader_with_a_mistake_can_be_removed() {
    for mistake in ["bawd = 9600", "baud = fast", "label = \"open"] {
        assert_removes(
            &format!("[reader.a]\ndevice = '/dev/a'\n{mistake}\n{FILE}"),
            FILE,
        );
    }
}

fn an_edit_that_would_touch_another_reader_is_refused() {
    let one_line = "reader = { a = { device = '/dev/a' }, b = { device = '/dev/b' } }\n";
    write(CONFIG, one_line);
    bridge("remove a")
        .exits(1)
        .says("without touching something else");
    bridge("add c /dev/c --offline")
        .exits(1)
        .says("inline table");
    assert_eq!(read(CONFIG), one_line);
}

fn mode_acl_and_links_are_kept() {
    // Outside the overlay, whose own attributes would confuse the comparison.
    let real = "/run/site/readers.toml";
    write(real, FILE);
    set_mode(real, 0o640);
    shell(&format!(
        "setfacl -m g:0:r {real}; mkdir -p /etc/ccid-bridge; ln -s ../..{real} {CONFIG}"
    ));
    if has_other_users() {
        shell(&format!("chown 12:34 {real}"));
    }
    let rights = || shell(&format!("getfacl --numeric --absolute-names {real}"));
    let (before, inode) = (rights(), fs::metadata(real).unwrap().ino());
    shell(&format!(
        "umask 077; {PROGRAM} add new /dev/ttyNew --offline"
    ));
    assert!(fs::symlink_metadata(CONFIG).unwrap().is_symlink());
    assert_eq!(Config::load(real.as_ref()).unwrap().readers.len(), 2);
    assert_eq!((rights(), mode(READER_CONF)), (before, 0o644));
    assert_ne!(
        fs::metadata(real).unwrap().ino(),
        inode,
        "it was rewritten in place"
    );
}

fn a_write_that_fails_leaves_the_old_file_whole() {
    shell("mkdir -p /etc/ccid-bridge; mount -t tmpfs -o nr_blocks=1 full /etc/ccid-bridge");
    write(CONFIG, FILE);
    bridge("add new /dev/ttyNew --offline")
        .exits(1)
        .says("No space left");
    assert_eq!(
        (read(CONFIG), shell("ls -A /etc/ccid-bridge")),
        (FILE.into(), "config.toml\n".into())
    );
    assert!(!exists(READER_CONF));
}

fn a_file_that_is_a_mount_point_is_named_as_one() {
    write("/run/site/config.toml", FILE);
    write(CONFIG, "");
    shell(&format!("mount --bind /run/site/config.toml {CONFIG}"));
    for line in ["add new /dev/ttyNew --offline", "remove old"] {
        bridge(line).exits(1).says("mount its folder instead");
    }
    assert_eq!(
        (read(CONFIG), shell("ls -A /etc/ccid-bridge")),
        (FILE.into(), "config.toml\n".into())
    );
    shell(&format!(
        "umount {CONFIG}; mount --bind /run/site /etc/ccid-bridge"
    ));
    bridge("add new /dev/ttyNew --offline").exits(0);
}

fn a_capital_true_is_read_and_left_as_it_is() {
    let file = format!("{FILE}daemon = True\nlabel = 'a=True#'\n");
    write(CONFIG, &file);
    bridge("add new /dev/ttyNew --offline").exits(0);
    bridge("status old")
        .prints("the daemon is not running")
        .prints("a=True#");
    bridge("remove new").exits(0);
    assert_eq!(read(CONFIG), file);
    bridge("remove old").exits(0);
    assert_eq!(read(CONFIG), "# Entrée\n");
}
