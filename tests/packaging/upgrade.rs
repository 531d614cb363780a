//! From the last release's package to this one, on a machine whose readers are in service.

use std::os::unix::fs::MetadataExt;

use ccid_bridge::proto::KeyRole;

use crate::common::*;
use crate::machine::*;
use crate::workshop::{Product, away_from_the_checkout, the_deb};

const PACKAGED: &str = "/usr/bin/ccid-bridge";

fn packaged(line: &str) -> Ran {
    crate::installed(PACKAGED, line)
}

fn apt_install(deb: &str) {
    shell(&format!("apt-get install --yes {deb}"));
    let version = shell(&format!("dpkg-deb --field {deb} Version"));
    packaged("--version").prints(&format!("ccid-bridge {version}"));
}

/// All that the administrator chose, and all that applications and monitors go by.
fn what_must_survive() -> String {
    let files = shell(
        "find /etc/ccid-bridge -type f | sort | while read -r file; do
            stat -c '%n %U:%G %a' $file; cat $file
        done
        tail -n 1 /etc/polkit-1/rules.d/60-ccid-bridge.rules
        systemctl is-enabled ccid-bridge",
    );
    let status = packaged("status --json").json();
    let readers = status["readers"].as_array().unwrap().iter();
    let keys = ["name", "label", "device", "owner", "link", "sealed"];
    let readers = readers.map(|it| keys.map(|key| it.get(key).unwrap().to_string()).join(" "));
    format!("{files}{:#?}", [reader_names(), readers.collect()])
}

/// The unit's process has this very file mapped, and not one that it replaced.
#[track_caller]
fn assert_runs(unit: &str, file: &str) {
    let maps = read(format!("/proc/{}/maps", property(unit, "MainPID")));
    let inode = std::fs::metadata(file).unwrap().ino().to_string();
    let mapped = Vec::from_iter(maps.lines().filter(|line| line.contains(file)));
    let is_new = |line: &&str| line.split_whitespace().skip(4).eq([&*inode, file]);
    assert!(!mapped.is_empty() && mapped.iter().all(is_new), "{maps}");
}

#[test]
#[ignore = "needs root"]
fn every_setting_and_key_survives_and_the_readers_come_back() {
    Product::ReleasedDeb.build();
    Product::Deb.build();
    under_systemd(|| {
        let released = the_deb(Product::ReleasedDeb.path());
        std::fs::copy(released, "/run/released.deb").unwrap();
        let new = the_deb(away_from_the_checkout(Product::Deb));
        apt_install("/run/released.deb");

        // A plain reader and a sealed one for each owner.
        let sealed = Setup::in_pcscd(Link::sealed_tcp());
        let (desk, door, gate) = (
            dialout_port("desk"),
            network("door"),
            sealed.coupler("gate"),
        );
        let safe = sealed.coupler_with("safe", |options| {
            options.profile.key = Some((KeyRole::Admin, key(OTHER_KEY)));
        });
        let keys = [key_file(), write_public("other.key", OTHER_KEY)];
        let [user, admin] = keys.map(|it| format!("--key-file {}", it.display()));
        let readers = [
            (desk, "Counter", "--daemon --set heartbeat_s=3".into()),
            (door, "Side", "--no-daemon --set escapes=none".into()),
            (gate, "Main", format!("--daemon {user}")),
            (
                safe,
                "Vault",
                format!("--no-daemon {admin} --key-role admin"),
            ),
        ];
        for (coupler, label, options) in &readers {
            let (name, device) = (&coupler.name, &coupler.device);
            packaged(&format!(
                "add {name} {device} --label {label} {options} --no-apply"
            ));
        }
        write(
            CONFIG,
            format!("# By hand.\nlog = 'warn'\n{}", read(CONFIG)),
        );
        packaged("allow bin");
        packaged("apply");
        // An application is using each card when the upgrade comes.
        let handles = readers.each_ref().map(|(coupler, label, _)| {
            assert_reads_a_card(coupler, label);
            Client::new(label, 0).connect()
        });
        let uids = handles.each_ref().map(Handle::uid);
        let before = what_must_survive();
        let has = |key: &str| before.contains(&key.to_lowercase());
        assert!(has(KEY) && has(OTHER_KEY), "{before}");

        apt_install(&new);

        for ((coupler, label, _), uid) in readers.iter().zip(uids) {
            let client = Client::new(label, 0);
            client.await_card();
            assert_eq!(client.connect().uid(), uid);
            assert_reads_a_card(coupler, label);
            assert_eq!(coupler.stats().refused_keys, 0);
        }
        assert_runs("ccid-bridge", PACKAGED);
        assert_runs("pcscd", LIBRARY);
        assert_eq!(what_must_survive(), before);
        let report = packaged("doctor").stdout;
        assert!(read(COPY).ends_with(&read(CONFIG)));
        assert_eq!(report.matches("is up and sealed").count(), 2, "{report}");
    });
}
