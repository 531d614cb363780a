"""GATT peripherals that play SpringCard couplers. They share no code with the driver.

Written from PMD15282 chapter 5, the vendor's documentation, and its Android and .NET libraries.
"""

import asyncio
import struct
import time

from bumble import att, core, device, gatt, hci, host, keys, pairing
from bumble.transport.common import AsyncPipeSink

from channel import SEALED, Channel
from machine import eventually
from radio import SUPERVISION_TIMEOUT, Chip

# The advertised service, and the characteristics for status, command and reply.
PROFILES = {
    "chapter5": (
        "BBA442AC-86F2-4C30-9C3A-8F07A351BF6A",
        "7C334BC2-1812-4C7E-A81D-591F92933C37",
        "91ACE9FD-EDD6-40B1-BA77-050A78CF9BC0",
        "B4CA2D75-B855-4C1A-BF40-4A72AE46BD5A",
    ),
    "unbonded": (
        "F91C914F-367C-4108-AC3E-3D30CFDD0A1A",
        "EAB75CAB-C7DC-4DB9-874C-4AD8EE0F180F",
        "281EBED4-86C4-4253-84F1-57FB9AB2F72C",
        "811DC7A6-A573-4E15-89CC-7EFACAE04E3C",
    ),
    "bonded": (
        "7F20CDC5-A9FC-4C70-9292-3ACF9DE71F73",
        "DC2AA4CA-76A9-43F9-9FE5-127652837EF5",
        "CD5BCE75-65FC-4747-AB9A-FF82BFDFA7FB",
        "94EDE62E-0808-46F8-91EC-AC0272D67796",
    ),
}
ATR = bytes.fromhex("3B8180018080")
POWER_ON, POWER_OFF, SLOT_STATUS, ESCAPE, TRANSFER = 0x62, 0x63, 0x65, 0x6B, 0x6F
Can, Right = gatt.Characteristic.Properties, att.Attribute


class Peripheral:
    """INS 01 answers with P1P2 bytes, INS 02 after P1 seconds, FF CA with the UID,
    and all else with what follows the APDU's header."""

    def __init__(self, radio, profile, address, *, mtu=247, slots=1, random=False, **quirks):
        self.radio, self.address, self.quirks = radio, address, quirks
        self.profile, self.is_chapter5 = profile, profile == "chapter5"
        self.cards, self.powered = [None] * slots, [False] * slots
        self.peer, self.asleep, self.battery, self.reply = None, False, 77, b""
        self.log, self.apdus, self.tasks = [], [], set()
        self.channel, self.forgery = quirks.get("key") and Channel(quirks["key"]), None
        radio.do(self.build, mtu, random)
        self.card("04" + address.replace(":", ""))

    def spawn(self, coroutine):
        task = asyncio.create_task(coroutine)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return task

    async def build(self, mtu, random):
        address = self.address
        model = "Socket D600" if self.is_chapter5 else "Puck Blue"
        name = f"{model} {address.replace(':', '')[6:]}"
        self.chip = Chip(address, link=self.radio.air, public_address=None if random else address)
        config = device.DeviceConfiguration(
            name=name,
            address=hci.Address(address if random else "F0:00" + address[5:]),
            gatt_service_enabled=False,
        )
        self.device = device.Device(
            config=config, host=host.Host(self.chip, AsyncPipeSink(self.chip))
        )
        self.device.keystore, self.device.gatt_server.max_mtu = keys.MemoryKeyStore(), mtu
        self.device.pairing_config_factory = lambda _: self.pairing_config(random)
        self.device.add_services(self.services(model))
        self.end_long_reads_leniently()
        self.device.on("connection", self.connected)
        await self.device.power_on()
        service = bytes(core.UUID(PROFILES[self.profile][0]))
        self.advertise = lambda: self.device.start_advertising(
            own_address_type=hci.OwnAddressType(int(random)),
            advertising_interval_min=150,
            advertising_interval_max=150,
            advertising_data=bytes([2, 1, 5 if self.is_chapter5 else 6, 17, 6]) + service,
            scan_response_data=bytes([len(name) + 1, 9]) + name.encode(),
        )
        await self.advertise()

    def pairing_config(self, random):
        key = pairing.PairingDelegate.KeyDistribution.DISTRIBUTE_ENCRYPTION_KEY
        return pairing.PairingConfig(
            sc=not self.is_chapter5,
            mitm=False,
            bonding=True,
            identity_address_type=pairing.PairingConfig.AddressType(int(random)),
            delegate=pairing.PairingDelegate(
                local_initiator_key_distribution=key, local_responder_key_distribution=key
            ),
        )

    def services(self, model):
        service, status, command, reply = PROFILES[self.profile]
        rights = Right.READABLE | Right.WRITEABLE
        if self.quirks.get("encrypted", self.profile != "unbonded"):
            rights |= Right.READ_REQUIRES_ENCRYPTION | Right.WRITE_REQUIRES_ENCRYPTION
        both, old, live = Can.READ | Can.INDICATE, self.is_chapter5, self.characteristic
        unreadable = self.quirks.get("unreadable_status")
        self.status = live(status, Can.INDICATE if unreadable else both, self.state, rights)
        self.out = live(reply, Can.READ if old else Can.INDICATE, lambda: self.reply, rights)
        self.level = live("2A19", Can.READ if old else both, lambda: bytes([self.battery]))
        facts = {
            "2A29": b"SpringCard",
            "2A24": model.encode(),
            "2A25": self.address.replace(":", "").encode(),
            "2A26": b"0002 0004 0001",
            "2A28": b"01.40 PCSC 01" if old else b"1.32-7-g1234abc",
            "2A50": bytes.fromhex("02341CD0AB4001"),
        }
        information = [live(uuid, Can.READ, lambda it=it: it) for uuid, it in facts.items()]
        return [
            gatt.Service("1801", [live("2A05", both, lambda: bytes(4))]),
            gatt.Service("180A", information),
            gatt.Service("180F", [self.level]),
            gatt.Service(service, [live(command, Can.WRITE, None, rights), self.out, self.status]),
        ]

    def characteristic(self, uuid, properties, read, rights=Right.READABLE):
        def reading(_peer):
            self.log.append(f"read {uuid[:8]}")
            if not properties & Can.READ:
                raise att.ATT_Error(att.ATT_READ_NOT_PERMITTED_ERROR)
            return read()

        value = gatt.CharacteristicValue(reading, self.written)
        made = gatt.Characteristic(uuid, properties, rights, value)
        made.on("subscription", lambda _peer, _notify, indicate: self.subscribed(made, indicate))
        return made

    def end_long_reads_leniently(self):
        """Bumble says "not long" when a value of MTU - 1 bytes is read on."""
        respond = self.device.gatt_server.send_response

        def lenient(bearer, pdu):
            if getattr(pdu, "error_code", 0) == att.ATT_ATTRIBUTE_NOT_LONG_ERROR:
                pdu = att.ATT_Read_Blob_Response(part_attribute_value=b"")
            respond(bearer, pdu)

        self.device.gatt_server.send_response = lenient

    def connected(self, peer):
        self.peer, self.inbox, self.powered = peer, b"", [False] * len(self.cards)
        self.outbox = asyncio.Queue()
        sender = self.spawn(self.send(peer, self.outbox))
        self.log.append("connected")

        def ended(reason):
            self.log.append(f"disconnected {reason:02X}")
            self.peer = None
            sender.cancel()
            self.spawn(self.advertise())

        def paired(made):
            self.log.append("paired")
            # After legacy pairing, Bumble would look up the wrong one.
            made.ltk_peripheral = made.ltk_central

        peer.on("disconnection", ended)
        peer.on("pairing", paired)

    def subscribed(self, characteristic, on):
        self.log.append(f"subscribed {characteristic.uuid} {on}")
        # The vendor's Android library wakes a coupler this way.
        if on and characteristic is self.status and self.asleep:
            self.radio.loop.call_later(0.05, self.set_asleep, False)

    async def send(self, peer, outbox):
        while True:
            characteristic, value = await outbox.get()
            await self.device.indicate_subscriber(peer, characteristic, value)

    def state(self, ready=False, changed=0):
        count, cards = len(self.cards), list(enumerate(self.cards))
        if self.is_chapter5:
            return bytes([count | ready << 7, sum(bool(card) << i for i, card in cards)])
        bits = sum(
            (bool(card and not self.asleep) | (changed >> i & 1) << 1) << 2 * i for i, card in cards
        )
        return bytes([count | self.asleep << 7]) + bits.to_bytes((count + 3) // 4, "little")

    def tell(self, **state):
        if self.peer:
            self.outbox.put_nowait((self.status, self.state(**state)))

    def written(self, peer, data):
        self.inbox += data
        if len(self.inbox) >= 10 + (int.from_bytes(self.inbox[1:5], "little") & ~SEALED):
            command, self.inbox = self.inbox, b""
            if command[4] & 0x80:
                command = self.channel.open(command)
            elif self.channel:
                self.channel.is_up = False
                self.log.append(f"clear {command[0]:02X} {command[10:12].hex()}")
            self.spawn(self.execute(peer, command[0], command[5], command[6], command[10:]))

    async def execute(self, peer, kind, slot, sequence, data):
        def answer(kind, data=b"", flags=0, error=0):
            card = 2 if not self.cards[slot] or self.asleep else 0 if self.powered[slot] else 1
            head = struct.pack("<BIBBBBx", kind, len(data), slot, sequence, card | flags, error)
            self.reply = head + data
            if is_sealed:
                self.reply = self.sealed(self.reply)
            if peer is self.peer and self.is_chapter5:
                self.tell(ready=True)
            elif peer is self.peer:
                for at in range(0, len(self.reply), peer.att_mtu - 3):
                    self.outbox.put_nowait((self.out, self.reply[at : at + peer.att_mtu - 3]))

        self.log.append(f"command {kind:02X}")
        is_sealed = self.channel and self.channel.is_up
        # The write's response goes first.
        await asyncio.sleep(0)
        if kind in (POWER_ON, POWER_OFF):
            self.powered[slot] = kind == POWER_ON and bool(self.cards[slot])
        if self.channel and not is_sealed:
            answer(0x83, self.channel.authenticate(data))
        elif kind == ESCAPE:
            answer(0x83, b"\0" + data)
        elif kind in (POWER_OFF, SLOT_STATUS):
            answer(0x81)
        elif kind not in (POWER_ON, TRANSFER) or not self.powered[slot]:
            answer(0x81, flags=0x40, error=0xFE if kind in (POWER_ON, TRANSFER) else 0)
        elif kind == POWER_ON:
            answer(0x80, ATR)
        else:
            self.apdus.append(data)
            for _ in range(data[2] if data[1] == 2 else 0):
                await asyncio.sleep(1)
                answer(0x80, flags=0x80, error=1)
            answer(0x80, self.card_reply(slot, data) + b"\x90\0")

    def sealed(self, reply):
        sealed = self.channel.seal(reply)
        if self.forgery and reply.endswith(b"\x90\0"):
            sealed, self.forgery = self.forgery(reply, sealed), None
        return sealed

    def card_reply(self, slot, apdu):
        if apdu[:2] == b"\xff\xca":
            return self.cards[slot]
        if apdu[1] == 1:
            return bytes(i % 251 for i in range(apdu[2] << 8 | apdu[3]))
        return apdu[4:]

    def set_asleep(self, asleep):
        self.asleep, self.powered = asleep, [False] * len(self.cards)
        self.tell(changed=sum(bool(card) << i for i, card in enumerate(self.cards)))

    # What a test does, from its own thread.

    @property
    def uid(self):
        return self.cards[0].hex().upper()

    def sleep(self, asleep=True):
        self.radio.do(self.set_asleep, asleep)

    def card(self, uid, slot=0):
        self.cards[slot], self.powered[slot] = bytes.fromhex(uid), False
        self.radio.do(lambda: self.tell(changed=1 << slot))

    def vanish(self, gone=True):
        """Out of range: silence, then both ends' supervision timeout."""

        def time_out():
            for chip, other in (self.chip, self.radio.chip), (self.radio.chip, self.chip):
                for connection in list(chip.le_connections.values()):
                    if connection.peer_address in (other.public_address, other.random_address):
                        chip.on_le_disconnected(connection, SUPERVISION_TIMEOUT)

        self.chip.deaf = gone
        if gone:
            time.sleep(0.5)
            self.radio.do(time_out)

    def drain(self, percent):
        self.battery = percent
        self.radio.do(self.outbox.put_nowait, (self.level, bytes([percent])))

    def forget_bond(self):
        self.device.keystore.all_keys.clear()

    def scrap(self):
        """Gives up its address for good."""
        self.vanish()
        eventually("it advertises again", lambda: self.chip.is_advertising)
        self.radio.do(self.device.stop_advertising)
        self.radio.do(self.radio.air.remove_controller, self.chip)
