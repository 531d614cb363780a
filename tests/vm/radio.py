"""A virtual Bluetooth adapter for the guest's kernel, and the air around it, on Bumble."""

import asyncio
import threading

from bumble import controller, hci, link, ll
from bumble.transport.common import PacketParser

SUPERVISION_TIMEOUT = 0x08
ENDED_BY_THIS_HOST = 0x16


class Air(link.LocalLink):
    """Delivers data at connection events, `interval` seconds apart."""

    interval, last = 0, 0

    def send_acl_data(self, sender, address, transport, data):
        loop, receiver = asyncio.get_running_loop(), self.find_le_controller(address)
        # Bumble would take the random address.
        source = sender.le_connections[address].self_address
        due = loop.time()
        if self.interval:
            due = (due // self.interval + 1) * self.interval + 1e-4
        self.last = max(due, self.last + 1e-6)
        if receiver and not (sender.deaf or receiver.deaf):
            loop.call_at(self.last, receiver.on_link_acl_data, source, transport, data)

    def send_ll_control_pdu(self, sender_address, receiver_address, packet):
        chips = map(self.find_le_controller, (sender_address, receiver_address))
        if not any(chip and chip.deaf for chip in chips):
            super().send_ll_control_pdu(sender_address, receiver_address, packet)


class Chip(controller.Controller):
    """Bumble's controller, with what Linux needs of a real one."""

    le_features, deaf = hci.LeFeatureMask.LE_ENCRYPTION, False
    le_acl_data_packet_length, cancels = 251, 0
    supported_commands = frozenset(
        command
        for command in controller.Controller.supported_commands
        if command <= hci.HCI_LE_READ_SUPPORTED_STATES_COMMAND
    )

    def on_hci_command(self, command):
        self._send_hci_command_status(1, command.op_code)

    def on_hci_reset_command(self, command):
        for connection in self.le_connections.values():
            connection.send_ll_control_pdu(ll.TerminateInd(SUPERVISION_TIMEOUT))
        self.le_connections, self.pending_le_connection, self.le_scan_enable = {}, None, False
        return super().on_hci_reset_command(command)

    def on_hci_disconnect_command(self, command):
        connection = self.find_le_connection_by_handle(command.connection_handle)
        self._send_hci_command_status(0 if connection else 2, command.op_code)
        if connection:
            connection.send_ll_control_pdu(ll.TerminateInd(command.reason))
            self.on_le_disconnected(connection, ENDED_BY_THIS_HOST)

    def on_hci_le_create_connection_cancel_command(self, _command):
        self.cancels += 1
        pending, self.pending_le_connection = self.pending_le_connection, None
        if pending:
            peer = pending.peer_address
            self.event(b"\x01\x02\0\0\0" + bytes([peer.address_type]) + bytes(peer) + bytes(7))
        return hci.HCI_StatusReturnParameters(0 if pending else 0x0C)

    def event(self, body):
        packet = bytes([4, 0x3E, len(body)]) + body
        asyncio.get_running_loop().call_later(0.001, self.host.on_packet, packet)

    def on_advertising_pdu(self, pdu):
        address = pdu.advertiser_address
        sender = self.link.find_le_controller(address)
        if not sender or sender.deaf or not sender.is_advertising:
            return
        if self.le_scan_enable:
            frames = [(0, pdu.data), (4, sender.le_legacy_advertiser.scan_response_data)]
            for kind, data in frames[: 1 + self.le_scan_type]:
                head = bytes([2, 1, kind, address.address_type]) + bytes(address)
                self.event(head + bytes([len(data)]) + data + b"\xce")
        if self.pending_le_connection and self.pending_le_connection.peer_address == address:
            self.create_le_connection(address)


class Radio:
    """The guest's adapter: H4 on a socket of QEMU's. Everything runs on a thread of its own."""

    def __init__(self, path):
        self.loop, self.air = asyncio.new_event_loop(), Air()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        self.do(self.attach, path)

    def do(self, function, *arguments):
        async def call():
            result = function(*arguments)
            return await result if asyncio.iscoroutine(result) else result

        return asyncio.run_coroutine_threadsafe(call(), self.loop).result(30)

    def close(self):
        self.loop.call_soon_threadsafe(self.loop.stop)

    async def attach(self, path):
        reader, writer = await asyncio.open_unix_connection(path)
        self.on_packet = writer.write
        self.chip = Chip("guest", host_sink=self, link=self.air, public_address="00:1B:DC:00:00:01")
        self.pump = asyncio.create_task(self.feed(reader, PacketParser(self.chip)))

    async def feed(self, reader, parser):
        while data := await reader.read(4096):
            parser.feed_data(data)
