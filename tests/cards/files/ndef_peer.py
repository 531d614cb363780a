"""Encodes and decodes NDEF messages with ndeflib, which shares nothing with this project."""

import json
import sys

import ndef

MESSAGES = {
    "uri": [ndef.UriRecord("https://www.example.org/a?b=c")],
    "utf-16": [ndef.TextRecord("Grüße", "de", "UTF-16")],
    "long": [ndef.TextRecord("x" * 300)],
    "several": [
        ndef.SmartposterRecord("tel:+123", {"en": "Call"}),
        ndef.Record("text/plain", "id", b"hi"),
        ndef.Record("urn:nfc:ext:example.org:t", "", b"\x01"),
    ],
    "hostile": [ndef.TextRecord("a\x1b[2J\x9b\u202e\nURI: b")],
}


def describe(record: ndef.Record) -> list[str]:
    if isinstance(record, ndef.UriRecord):
        return [record.iri]
    return [record.language, record.text]


if sys.argv[1] == "encode":
    print(b"".join(ndef.message_encoder(MESSAGES[sys.argv[2]])).hex())
else:
    records = ndef.message_decoder(bytes.fromhex(sys.argv[2]), errors="strict")
    print(json.dumps([describe(record) for record in records]))
