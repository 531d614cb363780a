//! What `add` and `remove` do to a file that somebody has worked on.

mod guards;

use std::fs;
use std::os::unix::fs::MetadataExt;

use ccid_bridge::config::Config;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    every_encoding_and_line_end_is_saved_as_utf8
    an_edit_that_would_lose_a_character_is_refused
    non_breaking_spaces_stop_no_edit
    a_killed_edit_leaves_no_file_behind
    comments_stay_when_the_reader_among_them_goes
    a_reader_can_be_removed_however_it_is_written
    a_reader_with_a_mistake_can_be_removed
    readers_that_share_a_line_are_kept_apart
    mode_acl_and_links_are_kept
    a_write_that_fails_leaves_the_old_file_whole
    a_file_that_is_a_mount_point_is_named_as_one
    a_capital_true_is_read_and_saved_as_toml_spells_it
}

const FILE: &str = "# Entrée\n[reader.old]  # stays\ndevice = '/dev/ttyOld'\n";

fn every_encoding_and_line_end_is_saved_as_utf8() {
    type Encode = fn(&str) -> Vec<u8>;
    let utf8: Encode = |text| text.into();
    let little: Encode = |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Encode = |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let label = "Café 𝄞";
    let added = format!("{FILE}\n[reader.new]\ndevice = \"/dev/ttyNew\"\nlabel = \"{label}\"\n");
    let mark = "\u{feff}";
    for (encode, mark) in [(utf8, ""), (utf8, mark), (little, mark), (big, mark)] {
        for (newline, end) in [("\n", ""), ("\r\n", ""), ("\r", ""), ("\r\n", "\x1a")] {
            let file = |text: &str| encode(&format!("{mark}{}{end}", text.replace('\n', newline)));
            write(CONFIG, file(FILE));
            bridge_with("add new /dev/ttyNew --offline --label", &[label]).exits(0);
            assert_eq!(read(CONFIG), added);
            assert!(read(READER_CONF).contains(label));
            write(CONFIG, file(&added));
            bridge("remove new").exits(0);
            assert_eq!(read(CONFIG), FILE);
            write(CONFIG, file(FILE));
            bridge("disable old").exits(0);
            assert_eq!(read(CONFIG), format!("{FILE}enabled = false\n"));
        }
    }
}

fn an_edit_that_would_lose_a_character_is_refused() {
    let latin1 = b"# Entr\xE9e\n[reader.old]\ndevice = '/dev/a'\n";
    write(CONFIG, latin1);
    bridge("check").exits(0);
    for line in [
        "add new /dev/b --offline",
        "disable old",
        "remove old",
        "allow bin",
    ] {
        bridge(line).exits(1).says("save it as UTF-8 first");
        assert_eq!(fs::read(CONFIG).unwrap(), latin1);
    }
    write(
        CONFIG,
        b"[reader.a]\ndevice = '/dev/a'\nlabel = 'Entr\xE9e'\n",
    );
    bridge("set a label=Entrée").exits(0);
    assert!(read(CONFIG).ends_with("label = \"Entrée\"\n"));
}

fn non_breaking_spaces_stop_no_edit() {
    let pasted = "pcsc_users = ['bin', 'daemon']\n [reader.a] \n device = '/dev/a'\n[reader.b]\ndevice = '/dev/b'\n";
    for line in ["remove a", "disable a", "disallow bin", "allow root"] {
        write(CONFIG, pasted);
        bridge(line).exits(0);
        let wanted = read(CONFIG);
        write(CONFIG, pasted.replace(' ', "\u{a0}"));
        bridge(line).exits(0);
        assert_eq!(read(CONFIG), wanted);
    }
}

fn a_killed_edit_leaves_no_file_behind() {
    shell("mkdir -p /etc/ccid-bridge; mount -t tmpfs own /etc/ccid-bridge");
    write(CONFIG, FILE);
    // The kernel kills a process at its first write beyond this limit.
    let status = shell(&format!(
        "(ulimit -c 0; ulimit -f 0; exec {PROGRAM} disable old) || kill -l $?"
    ));
    assert_eq!(status, "XFSZ\n");
    assert_eq!(shell("ls -A /etc/ccid-bridge"), "config.toml\n");
    assert_eq!(read(CONFIG), FILE);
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
    assert_removes("\u{feff}[reader.a]\ndevice = '/dev/a'\n# end", "# end");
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
    for mistake in ["bawd = 9600", "baud = 'fast'", "rs485 = true"] {
        assert_removes(
            &format!("[reader.a]\ndevice = '/dev/a'\n{mistake}\n{FILE}"),
            FILE,
        );
    }
    // After a syntax error there is no saying where its table ends.
    for mistake in ["baud = fast", "label = \"open"] {
        let file = format!("[reader.a]\ndevice = '/dev/a'\n{mistake}\n{FILE}");
        write(CONFIG, &file);
        bridge("remove a").exits(1).says("config.toml:3:");
        assert_eq!(read(CONFIG), file);
    }
}

fn readers_that_share_a_line_are_kept_apart() {
    let one_line = "reader = { a = { device = '/dev/a' }, b = { device = '/dev/b' } }\n";
    write(CONFIG, one_line);
    bridge("add c /dev/c --offline")
        .exits(1)
        .says("inline table");
    assert_eq!(read(CONFIG), one_line);
    assert_removes(one_line, "reader = { b = { device = '/dev/b' } }\n");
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

fn a_capital_true_is_read_and_saved_as_toml_spells_it() {
    let file = format!("{FILE}daemon = True\nlabel = 'a=True#'\n");
    write(CONFIG, &file);
    bridge("add new /dev/ttyNew --offline").exits(0);
    bridge("status old")
        .prints("the daemon is not running")
        .prints("a=True#");
    bridge("remove new").exits(0);
    assert_eq!(read(CONFIG), file.replacen("True", "true", 1));
    bridge("remove old").exits(0);
    assert_eq!(read(CONFIG), "# Entrée\n");
}
