//! Safe wrappers for terminal ioctls, and for the signal handler that closing a port needs.
//!
//! nix wraps none of these. The serialport crate has a few, but only on its own type of port, and
//! it lacks RS-485 mode, low latency, the window size and hanging up.

#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_uint, c_ulong, c_ushort, c_void};
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use super::{ModemLine, Rs485};

/// The device numbers of /dev/pts.
pub const PTY_MAJORS: std::ops::RangeInclusive<u64> = 136..=143;

/// `struct serial_rs485` of linux/serial.h.
#[derive(Default)]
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
    ioctl_none_bad!(shared, libc::TIOCNXCL);
    ioctl_read_bad!(get_exclusive, libc::TIOCGEXCL, libc::c_int);
    ioctl_none_bad!(hang_up, libc::TIOCVHANGUP);
    ioctl_read_bad!(get_window, libc::TIOCGWINSZ, libc::winsize);
    ioctl_write_ptr_bad!(set_window, libc::TIOCSWINSZ, libc::winsize);
    ioctl_read_bad!(unsent, libc::TIOCOUTQ, libc::c_int);
    ioctl_write_ptr_bad!(assert_lines, libc::TIOCMBIS, libc::c_int);
    ioctl_write_ptr_bad!(clear_lines, libc::TIOCMBIC, libc::c_int);
    ioctl_read_bad!(get_rs485, libc::TIOCGRS485, libc::c_void);
    ioctl_write_ptr_bad!(set_rs485, libc::TIOCSRS485, libc::c_void);
    ioctl_read_bad!(get_serial, libc::TIOCGSERIAL, libc::c_void);
    ioctl_write_ptr_bad!(set_serial, libc::TIOCSSERIAL, libc::c_void);
    ioctl_read_bad!(get_termios2, libc::TCGETS2, libc::termios2);
    ioctl_write_ptr_bad!(set_termios2, libc::TCSETS2, libc::termios2);
}

pub(super) fn into_owned(port: impl IntoRawFd) -> OwnedFd {
    // SAFETY: `into_raw_fd` gives up an open descriptor, so nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(port.into_raw_fd()) }
}

pub(super) fn is_pseudo_terminal(port: &File) -> io::Result<bool> {
    Ok(PTY_MAJORS.contains(&nix::sys::stat::major(port.metadata()?.rdev())))
}

pub(super) fn is_exclusive(port: BorrowedFd<'_>) -> io::Result<bool> {
    let mut is_on = 0;
    // SAFETY: TIOCGEXCL writes one int.
    unsafe { raw::get_exclusive(port.as_raw_fd(), &mut is_on) }?;
    Ok(is_on != 0)
}

pub(super) fn set_exclusive(port: BorrowedFd<'_>, on: bool) -> io::Result<()> {
    let ioctl = if on { raw::exclusive } else { raw::shared };
    // SAFETY: neither takes an argument.
    unsafe { ioctl(port.as_raw_fd()) }?;
    Ok(())
}

fn window(port: BorrowedFd<'_>) -> io::Result<libc::winsize> {
    let mut window = MaybeUninit::<libc::winsize>::zeroed();
    // SAFETY: TIOCGWINSZ fills one winsize, for which any bytes are valid.
    unsafe {
        raw::get_window(port.as_raw_fd(), window.as_mut_ptr())?;
        Ok(window.assume_init())
    }
}

/// Returns the terminal's size in pixels, which the kernel only stores, until the last close.
pub(super) fn pixel_size(port: BorrowedFd<'_>) -> io::Result<[u16; 2]> {
    window(port).map(|window| [window.ws_xpixel, window.ws_ypixel])
}

pub(super) fn set_pixel_size(port: BorrowedFd<'_>, size: [u16; 2]) -> io::Result<()> {
    let mut window = window(port)?;
    [window.ws_xpixel, window.ws_ypixel] = size;
    // SAFETY: TIOCSWINSZ reads one winsize.
    unsafe { raw::set_window(port.as_raw_fd(), &window) }?;
    Ok(())
}

/// Shuts the port down for everyone who has it open. It takes CAP_SYS_ADMIN.
pub(super) fn hang_up(port: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: TIOCVHANGUP takes no argument.
    unsafe { raw::hang_up(port.as_raw_fd()) }?;
    Ok(())
}

/// How many bytes the kernel has yet to hand to the hardware.
pub(super) fn unsent(port: BorrowedFd<'_>) -> io::Result<c_int> {
    let mut count = 0;
    // SAFETY: TIOCOUTQ writes one int.
    unsafe { raw::unsent(port.as_raw_fd(), &mut count) }?;
    Ok(count)
}

/// Gives `signal` a handler unless it has one: an ignored signal interrupts nothing.
pub(super) fn catch_signal(signal: Signal) -> nix::Result<()> {
    extern "C" fn do_nothing(_: c_int) {}
    let mut current = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action this only fills `current`, for which any bytes are valid.
    let handler = unsafe {
        Errno::result(libc::sigaction(
            signal as c_int,
            std::ptr::null(),
            current.as_mut_ptr(),
        ))?;
        current.assume_init().sa_sigaction
    };
    if [libc::SIG_DFL, libc::SIG_IGN].contains(&handler) {
        let handler = SigHandler::Handler(do_nothing);
        let action = SigAction::new(handler, SaFlags::SA_RESTART, SigSet::empty());
        // SAFETY: the handler touches nothing, and the library is never unmapped.
        unsafe { sigaction(signal, &action) }?;
    }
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

/// The kernel replaces the whole RS-485 configuration at once, so this reads it first. The delays
/// and the flags that describe the board's wiring stay as its device tree has set them.
pub(super) fn enable_rs485(port: BorrowedFd<'_>, mode: Rs485) -> io::Result<()> {
    const ENABLED: u32 = 1 << 0;
    const RTS_ON_SEND: u32 = 1 << 1;
    const RTS_AFTER_SEND: u32 = 1 << 2;
    const RX_DURING_TX: u32 = 1 << 4;
    const TERMINATE_BUS: u32 = 1 << 5;
    let polarity = match mode {
        Rs485::RtsOnSend => RTS_ON_SEND,
        Rs485::RtsAfterSend => RTS_AFTER_SEND,
    };
    let wanted = ENABLED | polarity;
    let mut settings = SerialRs485::default();
    // SAFETY: `settings` has the kernel's layout, and any bytes are valid for it.
    unsafe { raw::get_rs485(port.as_raw_fd(), (&raw mut settings).cast()) }?;
    settings.flags &= RX_DURING_TX | TERMINATE_BUS;
    settings.flags |= wanted;
    // SAFETY: `settings` has the kernel's layout, and is mutable since the
    // kernel writes back what it applied.
    unsafe { raw::set_rs485(port.as_raw_fd(), (&raw mut settings).cast()) }?;
    // The kernel drops the flags that the port lacks, and still succeeds.
    if settings.flags & wanted != wanted {
        return Err(io::Error::other("the kernel chose another polarity"));
    }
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

fn termios(port: BorrowedFd<'_>) -> io::Result<libc::termios2> {
    let mut termios = MaybeUninit::<libc::termios2>::zeroed();
    // SAFETY: TCGETS2 fills one termios2, for which any bytes are valid.
    unsafe {
        raw::get_termios2(port.as_raw_fd(), termios.as_mut_ptr())?;
        Ok(termios.assume_init())
    }
}

/// The speed that a terminal is set to, in bit/s.
pub fn line_speed(port: BorrowedFd<'_>) -> io::Result<u32> {
    Ok(termios(port)?.c_ospeed)
}

pub(super) fn set_line_speed(port: BorrowedFd<'_>, baud: u32) -> io::Result<()> {
    let mut termios = termios(port)?;
    // BOTHER makes the kernel take the speeds as numbers, so any rate can be set.
    termios.c_cflag &= !(libc::CBAUD | libc::CIBAUD);
    termios.c_cflag |= libc::BOTHER;
    termios.c_ispeed = baud;
    termios.c_ospeed = baud;
    // SAFETY: TCSETS2 reads one termios2.
    unsafe { raw::set_termios2(port.as_raw_fd(), &termios) }?;
    Ok(())
}
