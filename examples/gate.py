#!/usr/bin/python3
"""A gate that punches one ride off a ticket: an NTAG whose page 8 counts the rides used.

Usage: gate.py LABEL. It needs pyscard. In the environment, SAM_SLOT is the slot of a SAM that
must approve each ticket, and PASSBACK_SECONDS is how long a ticket must be away to pay again.
"""

import contextlib
import os
import sys
import time
from collections.abc import Iterator

from smartcard import scard

RIDES = 10
SAM_SLOT = os.getenv("SAM_SLOT")
PASSBACK_SECONDS = float(os.getenv("PASSBACK_SECONDS", "60"))
ANY_PROTOCOL = scard.SCARD_PROTOCOL_T0 | scard.SCARD_PROTOCOL_T1
# The escapes that sound the buzzer and that give it back: a K663's, then a SpringCore's.
BUZZERS = [("58 1C", "58 1C"), ("58 93", "58 9B 01")]

Handle = tuple[int, int]


class PcscError(Exception):
    pass


class StatusError(PcscError):
    """The card has answered, but not with 90 00."""


def check(result: int) -> None:
    if result != scard.SCARD_S_SUCCESS:
        raise PcscError(scard.SCardGetErrorMessage(result))


@contextlib.contextmanager
def connect(context: int, reader: str, mode: int = scard.SCARD_SHARE_SHARED) -> Iterator[Handle]:
    protocols = 0 if mode == scard.SCARD_SHARE_DIRECT else ANY_PROTOCOL
    result, handle, protocol = scard.SCardConnect(context, reader, mode, protocols)
    check(result)
    try:
        yield handle, protocol
    finally:
        # Anything else could reset the next card.
        scard.SCardDisconnect(handle, scard.SCARD_LEAVE_CARD)


def ask(card: Handle, apdu: str) -> bytes:
    result, reply = scard.SCardTransmit(*card, list(bytes.fromhex(apdu)))
    check(result)
    if reply[-2:] != [0x90, 0x00]:
        raise StatusError(f"the card says {bytes(reply[-2:]).hex()}")
    return bytes(reply[:-2])


class Reader:
    """One coupler. Its methods raise PcscError when pcscd or its readers change."""

    def __init__(self, context: int, label: str) -> None:
        self.context = context
        self.label = label
        # We wait on every reader, since libpcsclite 2.5 can hang if the last is left out.
        self.states = dict.fromkeys(self.all_names(), scard.SCARD_STATE_UNAWARE)
        self.name = self.slot_name(0)
        self.served_at_count: int | None = None

    def all_names(self) -> list[str]:
        result, names = scard.SCardListReaders(self.context, [])
        check(result)
        return list(names)

    def slot_name(self, slot: int) -> str:
        """pcscd appends the reader's number, which can change, and the slot's to the label."""
        for name in self.states:
            if name.rsplit(" ", 2)[::2] == [self.label, f"{slot:02X}"]:
                return str(name)
        raise PcscError(f"there is no slot {slot} of {self.label}")

    def wait(self) -> None:
        """Waits for a change, but only for a second.

        While pcscd's count of events is still 0, a swap of cards would not end the wait.
        """
        while True:
            known = list(self.states.items())
            result, states = scard.SCardGetStatusChange(self.context, 1000, known)
            if not self.is_garbled(result, [state for _, state, _ in states]):
                break
        if result != scard.SCARD_E_TIMEOUT:
            check(result)
        self.states = {name: state for name, state, _ in states}

    def is_garbled(self, result: int, states: list[int]) -> bool:
        """In libpcsclite 2.5 an event can garble a reply, so that a reader only seems gone."""
        errors = (scard.SCARD_E_UNKNOWN_READER, scard.SCARD_E_UNSUPPORTED_FEATURE)
        seems_gone = result in errors or any(state & scard.SCARD_STATE_UNKNOWN for state in states)
        if seems_gone and self.all_names() != list(self.states):
            raise PcscError("the readers have changed")
        return seems_gone

    def has_card(self) -> bool:
        return bool(self.states[self.name] & scard.SCARD_STATE_PRESENT)

    def event_count(self) -> int:
        """pcscd counts insertions and removals in the high 16 bits of the state."""
        return int(self.states[self.name]) >> 16

    def take_arrival(self) -> bool:
        """Is true once for each card.

        A card can show before its own arrival is counted, so one more event proves nothing.
        The next card takes two: a removal and an insertion.
        """
        last = self.served_at_count
        is_new = last is None or (self.event_count() - last) % 0x10000 >= 2
        if not (self.has_card() and is_new):
            return False
        self.served_at_count = self.event_count()
        return True

    def is_surely_empty(self) -> bool:
        """A reader whose link is down looks empty too, so we ask the coupler for its name."""
        return not self.has_card() and self.escape("58 20 01")

    def escape(self, command: str) -> bool:
        """Returns whether the coupler has obeyed. A direct handle needs no card."""
        direct = connect(self.context, self.name, scard.SCARD_SHARE_DIRECT)
        with contextlib.suppress(PcscError), direct as (handle, _):
            code = scard.SCARD_CTL_CODE(1)
            result, reply = scard.SCardControl(handle, code, list(bytes.fromhex(command)))
            check(result)
            return bool(reply[:1] == [0])
        return False

    def beep(self, ms: int) -> None:
        """The driver refuses the other generation's escape, so we try both."""
        for sound, give_back in BUZZERS:
            if self.escape(f"{sound} {ms:04X}"):
                time.sleep(ms / 1000)
                # Or else the coupler would never beep by itself again.
                self.escape(give_back)
                return


class Passback:
    """Remembers the last ticket until the reader has been empty for PASSBACK_SECONDS.

    After an outage, a ticket that lies on the reader arrives again, however long ago it paid.
    """

    def __init__(self) -> None:
        self.uid: bytes | None = None
        self.empty_since: float | None = None

    def restart_clock(self) -> None:
        self.empty_since = None

    def watch(self, reader: Reader) -> None:
        if self.uid is None or not reader.is_surely_empty():
            self.restart_clock()
        elif self.empty_since is None:
            self.empty_since = time.monotonic()
        elif time.monotonic() - self.empty_since >= PASSBACK_SECONDS:
            self.uid = None


def sam_approves(reader: Reader, slot: int, uid: bytes) -> bool:
    """The command is made up. Put those of your SAM here."""
    with connect(reader.context, reader.slot_name(slot)) as sam:
        try:
            ask(sam, f"80 10 00 00 {len(uid):02X} {uid.hex()}")
        except StatusError:
            return False
    return True


class Gate:
    """A real gate keeps this state on disk, so that it also outlasts the gate's own restart."""

    def __init__(self) -> None:
        self.in_doubt: dict[bytes, int] = {}  # for each UID, the count that we tried to write
        self.passback = Passback()

    def punch(self, reader: Reader, card: Handle) -> str:
        uid = ask(card, "FF CA 00 00 00")
        if uid == self.passback.uid:
            return "already in"
        if SAM_SLOT and not sam_approves(reader, int(SAM_SLOT), uid):
            return "refused"
        used = int.from_bytes(ask(card, "FF B0 00 08 04"), "big")
        # A write that failed may have been carried out. Only the card knows: never just resend.
        if self.in_doubt.get(uid) != used:
            if used >= RIDES:
                return "used up"
            used += 1
            self.in_doubt[uid] = used
            ask(card, f"FF D6 00 08 04 {used:08X}")
        del self.in_doubt[uid]
        self.passback.uid = uid
        return f"open, {RIDES - used} left"

    def serve(self, reader: Reader) -> None:
        try:
            with connect(reader.context, reader.name) as card:
                verdict = self.punch(reader, card)
        except PcscError as error:
            verdict = f"tap again: {error}"
        print(verdict, flush=True)
        reader.beep(100 if verdict.startswith("open") else 600)

    def run(self, reader: Reader) -> None:
        print("ready", flush=True)
        self.passback.restart_clock()
        while True:
            reader.wait()
            self.passback.watch(reader)
            if reader.take_arrival():
                self.serve(reader)


def main(label: str) -> None:
    gate = Gate()
    while True:
        result, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_SYSTEM)
        try:
            check(result)
            gate.run(Reader(context, label))
        except PcscError as error:
            # A context does not outlive its pcscd.
            print(f"starting over: {error}", file=sys.stderr)
            scard.SCardReleaseContext(context)
            time.sleep(1)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
