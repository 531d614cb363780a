//! Every documented register of the classic couplers: PMD15282 chapters 11 and 12, PMD15305 chapter 8
//! and PMD841P §3.5.

use super::Family::{self, Network, Serial, Usb};
use super::Register;
use super::Trait::{self, CutsLink, Individual, Secret};
use super::format::Format::{self, Bits, Bytes, Ipv4, Text};
use super::format::{Field, choice, code, flag, number};
use crate::proto::Generation;

const EVERY: &[Family] = &[Serial, Network, Usb];
/// The K663's guide; the network couplers have the same core.
const CORE: &[Family] = &[Serial, Network];

pub const fn register(
    (address, name): (u16, &'static str),
    summary: &'static str,
    families: &'static [Family],
    format: Format,
    default: &'static [u8],
    traits: &'static [Trait],
) -> Register {
    Register {
        name: Some(name),
        address,
        generation: match families {
            [Family::SpringCore] => Generation::SpringCore,
            _ => Generation::Classic,
        },
        summary,
        families,
        format,
        default,
        traits,
    }
}

pub fn undocumented(address: u16) -> Register {
    Register {
        name: None,
        ..register((address, ""), "undocumented", &[], Bytes(255), &[], &[])
    }
}

const COLOURS: &[(u8, &str)] = &[
    (0, "none"),
    (1, "red"),
    (2, "green"),
    (3, "yellow"),
    (4, "blue"),
];

/// DS is from the card to the coupler, and DR the other way.
#[rustfmt::skip]
const SPEEDS: &[Field] = &[
    flag("a-ds-212", 12), flag("a-ds-424", 13), flag("a-ds-848", 14),
    flag("a-dr-212", 8), flag("a-dr-424", 9), flag("a-dr-848", 10),
    flag("b-ds-212", 4), flag("b-ds-424", 5), flag("b-ds-848", 6),
    flag("b-dr-212", 0), flag("b-dr-424", 1), flag("b-dr-848", 2),
];

#[rustfmt::skip]
pub const IP: Register = register((0x80, "ip"), "IPv4 address, mask and gateway", &[Network], Ipv4(3),
    &[192, 168, 0, 250, 255, 255, 255, 0, 0, 0, 0, 0], &[CutsLink, Individual]);
#[rustfmt::skip]
pub const TELNET: Register = register((0x6E, "telnet"), "access by Telnet", &[Network],
    Bits(1, &[flag("enabled", 7)]), &[0x80], &[]);
#[rustfmt::skip]
pub const TELNET_PASSWORD: Register = register((0x8F, "telnet-password"), "password for Telnet",
    &[Network], Text(16), b"springcard", &[Secret]);

#[rustfmt::skip]
pub static REGISTERS: &[Register] = &[
    // The printed default sets a bit that the same section reserves.
    register((0xC0, "mode"), "operating mode", &[Serial], Bits(2, &[
        choice("protocol", 8..16, &[(0, "auto"), (1, "legacy"), (2, "ccid")]),
        choice("auto-start", 2..4, &[(0, "off"), (1, "binary"), (3, "ascii")]),
        choice("duplex", 0..2, &[(0, "half"), (1, "full"), (3, "lpcd")]),
    ]), &[0x00, 0x80], &[CutsLink]),
    register((0xC0, "mode"), "operating mode", &[Usb], Bits(1, &[
        choice("protocol", 0..7, &[(1, "legacy"), (2, "ccid")]),
        flag("no-serial-number", 7),
    ]), &[0x02], &[CutsLink]),
    register((0x67, "uart"), "serial line", &[Serial], Bits(1, &[
        choice("baud", 0..3, &[(5, "38400"), (7, "115200")]),
        choice("echo", 7..8, &[(0, "on"), (1, "off")]),
    ]), &[0x05], &[CutsLink]),

    IP,
    register((0x81, "port"), "TCP port", &[Network],
        Bits(2, &[number("port", 0..16, 1, 1)]), &[0x0F, 0x9F], &[CutsLink]),
    register((0x8D, "ethernet"), "Ethernet speed", &[Network],
        Bits(1, &[choice("speed", 0..1, &[(0, "auto"), (1, "10-half")])]), &[0x00], &[CutsLink]),
    register((0x8E, "location"), "where the coupler is", &[Network], Text(30), &[], &[Individual]),
    TELNET,
    TELNET_PASSWORD,

    register((0xB0, "protocols"), "cards to look for", CORE, Bits(2, &[
        flag("iso14443a", 0), flag("iso14443b", 1), flag("iso15693", 2), flag("picopass", 4),
        flag("st-sr", 5), flag("innovatron", 7), flag("em4134", 8), flag("type1", 10),
        flag("kovio", 11), flag("felica", 12),
    ]), &[0xF7, 0xFF], &[]),
    register((0xB0, "protocols"), "cards to look for", &[Usb], Bits(2, &[
        flag("iso14443a", 0), flag("iso14443b", 1), flag("iso15693", 2), flag("icode1", 3),
        flag("picopass", 4), flag("st-sr", 5), flag("ask-cts", 6), flag("innovatron", 7),
        flag("iso15693-slow", 10), flag("icode1-slow", 11), flag("type1", 12),
    ]), &[0xFF, 0xFF], &[]),
    register((0xB4, "polling"), "application families and FeliCa codes to poll for", CORE, Bits(5, &[
        code("afi-14443b", 32..40), code("afi-15693", 24..32), code("felica-system", 8..24),
        choice("felica-request", 0..8, &[(0, "any"), (1, "type3")]),
    ]), &[0x00, 0x00, 0xFF, 0xFF, 0x00], &[]),
    register((0xC9, "polling-options"), "options for polling", CORE,
        Bits(1, &[flag("extended-atqb", 4), flag("no-felica-424", 3)]), &[0x00], &[]),
    register((0xB1, "startup"), "state at power-on", CORE,
        Bits(1, &[choice("slot", 1..2, &[(0, "started"), (1, "stopped")])]), &[0x00], &[]),
    register((0xB2, "class"), "class byte of the coupler's own APDUs; 00 for none", EVERY,
        Bits(1, &[code("class", 0..8)]), &[0xFF], &[]),
    register((0xB3, "activation"), "how cards are activated", CORE, Bits(1, &[
        flag("no-tcl-a", 0), flag("no-tcl-b", 1), flag("no-nfc-dep-a", 2), flag("no-nfc-dep-f", 3),
        flag("no-polling-pause", 4), flag("no-removal-pause", 5), flag("standard-names-only", 6),
        flag("innovatron-real-atr", 7),
    ]), &[0x00], &[]),
    register((0xB3, "activation"), "how cards are activated", &[Usb],
        Bits(1, &[flag("no-tcl-a", 0), flag("no-tcl-b", 1), flag("innovatron-real-atr", 7)]),
        &[0x00], &[]),
    register((0xC4, "tcl-speeds"), "T=CL rates above 106 kbit/s", CORE, Bits(2, SPEEDS), &[0x33, 0x33], &[]),
    register((0xC4, "tcl-speeds"), "T=CL rates above 106 kbit/s", &[Usb], Bits(2, SPEEDS), &[0x11, 0x11], &[]),
    register((0xC5, "tcl-options"), "T=CL guard time and retries", CORE, Bits(4, &[
        number("guard-ms", 24..32, 0, 1), number("mute-retries", 16..24, 0, 1),
        number("error-retries", 8..16, 0, 1),
    ]), &[0x00, 0x03, 0x03, 0x00], &[]),
    register((0xCF, "felica"), "FeliCa service codes", CORE,
        Bits(4, &[code("read-service", 16..32), code("update-service", 0..16)]),
        &[0x00, 0x0B, 0x00, 0x09], &[]),
    register((0xE1, "nfc-dep"), "general bytes of ATR_REQ", CORE, Bytes(15),
        &[0x46, 0x66, 0x6D, 0x01, 0x01, 0x11, 0x03, 0x02, 0x00, 0x13, 0x04, 0x01, 0x96], &[]),

    register((0xCA, "leds"), "colour of each LED", CORE, Bits(2, &[
        choice("led1", 12..16, COLOURS), choice("led2", 8..12, COLOURS),
        choice("led3", 4..8, COLOURS), choice("led4", 0..4, COLOURS),
    ]), &[0x00, 0x00], &[]),
    // Its section prints C9, which is the polling options.
    register((0xCB, "led-options"), "wiring of the LEDs and the buzzer", CORE, Bits(1, &[
        flag("invert-led1", 0), flag("invert-led2", 1), flag("invert-led3", 2),
        flag("invert-led4", 3), flag("buzzer-pwm", 7),
    ]), &[0x00], &[]),
    // The section's prose has bit 7 the other way round; its table and its default agree.
    register((0xCC, "signals"), "what the LEDs and the buzzer do by themselves", CORE,
        Bits(1, &[flag("leds", 7), number("beep-ms", 0..6, 0, 10)]), &[0x88], &[]),
    register((0xCC, "signals"), "the beep for a new card", &[Usb],
        Bits(1, &[number("beep-ms", 0..8, 0, 10)]), &[0x08], &[]),
];
