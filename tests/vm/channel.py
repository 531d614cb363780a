"""A coupler's side of SpringCore's AES channel, from the vendor's description."""

import os

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

SEALED = 1 << 31
ZERO = bytes(16)


def cbc(key, chain, data, *, decrypt=False):
    cipher = Cipher(algorithms.AES(key), modes.CBC(chain))
    return (cipher.decryptor() if decrypt else cipher.encryptor()).update(data)


def pad(data):
    return data + b"\x80" + bytes(15 - len(data) % 16)


def rotate(nonce):
    return nonce[1:] + nonce[:1]


def with_data(message, data, flag=0):
    return message[:1] + (len(data) | flag).to_bytes(4, "little") + message[5:10] + data


class Channel:
    def __init__(self, key):
        self.key, self.is_up = bytes.fromhex(key), False

    def authenticate(self, escape):
        self.is_up = False
        if escape == b"\x00\x0a\x01\x00":
            self.nonce = os.urandom(16)
            return b"\xff" + cbc(self.key, ZERO, self.nonce)
        a, b = cbc(self.key, ZERO, escape[2:18], decrypt=True), self.nonce
        if escape[18:] != cbc(self.key, ZERO, rotate(b)):
            return b"\x7b"
        self.cipher_key = cbc(self.key, ZERO, a[:4] + b[:4] + a[8:12] + b[8:12])
        self.mac_key = cbc(self.key, ZERO, a[4:8] + b[4:8] + a[12:] + b[12:])
        mixed = bytes(x ^ y for x, y in zip(a, b, strict=True))
        self.sent = self.received = cbc(self.mac_key, ZERO, mixed)
        self.is_up = True
        return b"\0" + cbc(self.key, ZERO, rotate(a))

    def seal(self, message):
        data = cbc(self.cipher_key, self.sent, pad(message[10:]))
        self.sent = cbc(self.mac_key, self.sent, pad(message))[-16:]
        return with_data(message, data + self.sent[:8], SEALED)

    def open(self, message):
        data = cbc(self.cipher_key, self.received, message[10:-8], decrypt=True)
        clear = with_data(message, data.rstrip(b"\0")[:-1])
        self.received = cbc(self.mac_key, self.received, pad(clear))[-16:]
        assert message[-8:] == self.received[:8], "the host's MAC is wrong"
        return clear
