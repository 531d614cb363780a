//! The terminal ioctls that no crate of ours wraps.

#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_uint, c_ulong, c_ushort, c_void};
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use nix::libc;

use super::{ModemLine, Rs485};

/// The device numbers of /dev/pts.
pub const PTY_MAJORS: std::ops::RangeInclusive<u64> = 136..=143;

/// `struct serial_rs485` of linux/serial.h.
#[repr(C)]
struct SerialRs485 {
    flags: u32,
    delays_and_padding: [u32; 7],
}

/// `struct serial_struct` of linux/serial.h.
#[repr(C)]
struct SerialInfo {
    type_line_port_irq: [c_int; 4],
    flags: c_int,
    fifo_divisor_baud_base: [c_int; 3],
    close_delay: c_ushort,
    io_type: [c_char; 2],
    hub6: c_int,
    closing_wait: [c_ushort; 2],
    iomem_base: *mut c_void,
    iomem_reg_shift: c_ushort,
    port_high: c_uint,
    iomap_base: c_ulong,
}

mod raw {
    use nix::{ioctl_none_bad, ioctl_read_bad, ioctl_write_ptr_bad, libc};

    ioctl_none_bad!(exclusive, libc::TIOCEXCL);
    ioctl_write_ptr_bad!(assert_lines, libc::TIOCMBIS, libc::c_int);
    ioctl_write_ptr_bad!(clear_lines, libc::TIOCMBIC, libc::c_int);
    ioctl_write_ptr_bad!(set_rs485, libc::TIOCSRS485, libc::c_void);
    ioctl_read_bad!(get_serial, libc::TIOCGSERIAL, libc::c_void);
    ioctl_write_ptr_bad!(set_serial, libc::TIOCSSERIAL, libc::c_void);
    ioctl_read_bad!(get_termios2, libc::TCGETS2, libc::termios2);
}

pub(super) fn into_owned(port: impl IntoRawFd) -> OwnedFd {
    // SAFETY: `into_raw_fd` gives up an open descriptor, so nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(port.into_raw_fd()) }
}

pub(super) fn is_pseudo_terminal(port: &File) -> io::Result<bool> {
    Ok(PTY_MAJORS.contains(&nix::sys::stat::major(port.metadata()?.rdev())))
}

pub(super) fn set_exclusive(port: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: TIOCEXCL takes no argument.
    unsafe { raw::exclusive(port.as_raw_fd()) }?;
    Ok(())
}

pub(super) fn set_modem_line(port: BorrowedFd<'_>, line: ModemLine, on: bool) -> io::Result<()> {
    let bits = match line {
        ModemLine::Dtr => libc::TIOCM_DTR,
        ModemLine::Rts => libc::TIOCM_RTS,
    };
    let ioctl = if on {
        raw::assert_lines
    } else {
        raw::clear_lines
    };
    // SAFETY: both read one int, and `bits` outlives the call.
    unsafe { ioctl(port.as_raw_fd(), &bits) }?;
    Ok(())
}

pub(super) fn enable_rs485(port: BorrowedFd<'_>, mode: Rs485) -> io::Result<()> {
    const ENABLED: u32 = 1 << 0;
    const RTS_ON_SEND: u32 = 1 << 1;
    const RTS_AFTER_SEND: u32 = 1 << 2;
    let mut settings = SerialRs485 {
        flags: ENABLED
            | match mode {
                Rs485::RtsOnSend => RTS_ON_SEND,
                Rs485::RtsAfterSend => RTS_AFTER_SEND,
            },
        delays_and_padding: [0; 7],
    };
    // SAFETY: `settings` has the kernel's layout, and is mutable since the
    // kernel writes back what it applied.
    unsafe { raw::set_rs485(port.as_raw_fd(), (&raw mut settings).cast()) }?;
    Ok(())
}

pub(super) fn set_low_latency(port: BorrowedFd<'_>) -> io::Result<()> {
    const ASYNC_LOW_LATENCY: c_int = 1 << 13;
    let mut info = MaybeUninit::<SerialInfo>::zeroed();
    // SAFETY: `info` has the kernel's layout, and any bytes are valid for it.
    unsafe {
        raw::get_serial(port.as_raw_fd(), info.as_mut_ptr().cast())?;
        info.assume_init_mut().flags |= ASYNC_LOW_LATENCY;
        raw::set_serial(port.as_raw_fd(), info.as_ptr().cast())?;
    }
    Ok(())
}

/// The speed that a terminal is set to, in bit/s.
pub fn line_speed(port: BorrowedFd<'_>) -> io::Result<u32> {
    let mut termios = MaybeUninit::<libc::termios2>::zeroed();
    // SAFETY: TCGETS2 fills one termios2, for which any bytes are valid.
    unsafe {
        raw::get_termios2(port.as_raw_fd(), termios.as_mut_ptr())?;
        Ok(termios.assume_init().c_ospeed)
    }
}
