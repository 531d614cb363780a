/* This follows twn4.c, whose IFDHTransmitToICC has been renamed to converse. After that
 * conversation the reader takes any other key into the slot that was used. */
#undef IFDHTransmitToICC

RESPONSECODE IFDHTransmitToICC(DWORD lun, SCARD_IO_HEADER pci, PUCHAR apdu, DWORD length,
                               PUCHAR out, PDWORD out_length, PSCARD_IO_HEADER out_pci) {
    static const struct bytes done = BYTES("\x90\x00");
    if (next == sizeof conversation / sizeof *conversation && length == 11 &&
        !memcmp(apdu, "\xFF\x82\x00\x0F\x06", 5) && memcmp(apdu + 5, KEY, 6))
        return give(done, out, out_length);
    return converse(lun, pci, apdu, length, out, out_length, out_pci);
}
