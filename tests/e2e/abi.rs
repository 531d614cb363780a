//! The C ABI called directly, with the arguments that pcscd never passes.

use std::ptr::{null, null_mut};

use crate::common::driver::*;
use crate::common::*;

fn opened(link: Link) -> (Coupler, Driver) {
    let (coupler, driver) = (
        Setup::in_pcscd(link).coupler("reader"),
        Driver::load(&built_library()),
    );
    coupler.order("insert");
    assert_eq!(driver.open(0, &coupler.device), SUCCESS);
    eventually("the card is seen", || driver.presence(0) == ICC_PRESENT);
    assert_eq!(driver.power_up(0), Ok(hex(ECHO_ATR)));
    (coupler, driver)
}

#[test]
fn null_pointers_and_unknown_units_are_errors_and_send_nothing() {
    isolated(|| {
        let (coupler, driver) = opened(Link::tcp());
        let (pci, apdu, mut buffer) = (IoHeader(1, 0), marked(1), [0; 64]);
        let (tx, rx) = (apdu.as_ptr(), buffer.as_mut_ptr());
        let results = [
            driver.create_by_name(1 << 16, null()),
            driver.open(0, &coupler.device),
            driver.open(16, &coupler.device),
            driver.open(1 << 16, "nonsense"),
            driver.get(0, 0x0303, null_mut(), rx),
            driver.get(0, 0x0303, &mut 64, null_mut()),
            driver.power(0, POWER_UP, null_mut(), &mut 33),
            driver.power(0, POWER_UP, rx, null_mut()),
            driver.transmit(0, pci, null(), 9, rx, &mut 64, null_mut()),
            driver.transmit(0, pci, tx, 9, null_mut(), &mut 64, null_mut()),
            driver.transmit(0, pci, tx, 9, rx, null_mut(), null_mut()),
            driver.transmit(0, pci, tx, 0, rx, &mut 64, null_mut()),
            driver.control(0, 0x4200_0001, null(), 3, rx, 64, &mut 0),
            driver.control(0, 0x4200_0001, tx, 3, rx, 64, null_mut()),
            driver.presence(1),
            driver.presence(7 << 16),
            driver.close(7 << 16),
            driver.set_protocol(7 << 16, 1, 0, 0, 0, 0),
        ];
        assert_eq!(results, [COMMUNICATION_ERROR; 18]);
        assert_eq!((coupler.stats().apdus, coupler.stats().power_offs), (0, 0));
        assert_eq!(
            driver.transmit(0, pci, tx, 9, rx, &mut 64, null_mut()),
            SUCCESS
        );
        assert_eq!(driver.power(0, 501, null_mut(), null_mut()), SUCCESS);
        assert!(!coupler.is_powered(0));
    });
}

#[test]
fn short_buffers_are_reported_and_left_untouched() {
    isolated(|| {
        let (_coupler, driver) = opened(Link::tcp());
        let (apdu, mut buffer, mut lengths) = (marked(1), [0xAA; 64], [2; 4]);
        let rx = buffer.as_mut_ptr();
        let results = [
            driver.get(0, 0x0303, &mut lengths[0], rx),
            driver.power(0, POWER_UP, rx, &mut lengths[1]),
            driver.transmit(
                0,
                IoHeader(1, 0),
                apdu.as_ptr(),
                9,
                rx,
                &mut lengths[2],
                null_mut(),
            ),
            driver.control(0, 0x4200_0D48, null(), 0, rx, 2, &mut lengths[3]),
        ];
        assert_eq!(
            (results, lengths, buffer),
            ([INSUFFICIENT_BUFFER; 4], [0; 4], [0xAA; 64])
        );
        assert_eq!(driver.send(0, &marked(2)), Ok(echo_of(2)));
    });
}

#[test]
fn tags_actions_and_protocols_get_the_headers_codes() {
    isolated(|| {
        let (_coupler, driver) = opened(Link::tcp());
        for (tag, value) in [
            (0x0FAC, Ok(vec![1])),
            (0x0FAD, Ok(vec![1])),
            (0x0FAE, Ok(vec![1])),
            (0x0FAF, Ok(vec![255])),
            (0x0FB1, Err(600)),
        ] {
            assert_eq!(driver.attribute(0, tag), value, "{tag:04X}");
        }
        assert_eq!(
            [
                driver.set(0, 0x0303, 0, null()),
                driver.set(0, 1, 0, null())
            ],
            [600, 600]
        );
        assert_eq!(driver.power(0, 499, null_mut(), null_mut()), 614);
        assert_eq!(
            [1, 2, 4].map(|protocol| driver.set_protocol(0, protocol, 0, 0, 0, 0)),
            [0, 0, 607]
        );
        // A channel number stands for /dev/pcsc/N, which may appear later.
        assert_eq!(
            (driver.create(1 << 16, 9999), driver.presence(1 << 16)),
            (SUCCESS, ICC_NOT_PRESENT)
        );
        assert_eq!(driver.power_up(1 << 16), Err(608));
    });
}

#[test]
fn the_wait_ends_for_a_stop_given_before_it_a_timeout_or_a_card() {
    isolated(|| {
        const FOR_EVER: i32 = i32::MAX;
        let (coupler, driver) = opened(Link::tcp());
        let (wait, stop) = driver.polling_functions(0);
        assert_eq!([stop(0), wait(0, FOR_EVER), wait(0, 1)], [SUCCESS; 3]);
        let waiting = std::thread::spawn(move || wait(0, FOR_EVER));
        assert_eq!(driver.send(0, &marked(1)), Ok(echo_of(1)));
        assert!(
            !waiting.is_finished(),
            "a stop wakes only one wait, and an APDU none"
        );
        coupler.order("remove");
        assert_eq!(
            (waiting.join().unwrap(), driver.presence(0)),
            (SUCCESS, ICC_NOT_PRESENT)
        );
    });
}

#[test]
fn closing_stops_the_coupler_and_leaves_no_thread_or_descriptor() {
    for_each_link(|link| {
        let (coupler, driver) = opened(link);
        assert_eq!(driver.close(0), SUCCESS);
        drop(driver);
        let threads = || {
            let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
            let names =
                tasks.filter_map(|task| std::fs::read_to_string(task.path().join("comm")).ok());
            names.filter(|name| name.starts_with("ccid-bridge")).count()
        };
        let descriptors = || count_in_proc(std::process::id(), "fd");
        eventually("the first round is cleared away", || threads() == 0);
        let before = descriptors();
        for round in 2..12 {
            let driver = Driver::load(&built_library());
            assert_eq!(driver.open(0, &coupler.device), SUCCESS);
            eventually("the card is seen", || driver.presence(0) == ICC_PRESENT);
            assert!(threads() > 0 && driver.power_up(0).is_ok());
            assert_eq!(driver.close(0), SUCCESS);
            assert_eq!(
                (coupler.stats().stops, coupler.is_powered(0)),
                (round, false)
            );
        }
        eventually("nothing is left", || {
            threads() == 0 && descriptors() <= before
        });
    });
}

fn for_each_link(test: impl Fn(Link)) {
    isolated(|| [Link::binary(), Link::tcp()].into_iter().for_each(test));
}
