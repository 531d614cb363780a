/* A pcscd driver that plays a TWN4 with a MIFARE Classic 1K on it, for one fixed
 * conversation. Like libccid as it is installed, it passes on no escapes. */

#include <ifdhandler.h>
#include <reader.h>
#include <string.h>

#define BYTES(text) {text, sizeof text - 1}
#define KEY "\xFF\xFF\xFF\xFF\xFF\xFF"
#define DATA "0123456789abcdef"

struct bytes { const char *data; DWORD length; };

static const struct bytes atr =
    BYTES("\x3B\x8F\x80\x01\x80\x4F\x0C\xA0\x00\x00\x03\x06\x03\x00\x01\x00\x00\x00\x00\x6A");
static const struct bytes vendor = BYTES("ELATEC"), nothing = BYTES(""), wrong = BYTES("\x6F\x00");
static const struct bytes conversation[][2] = {
    {BYTES("\xFF\xCA\x00\x00\x00"), BYTES("\x01\x02\x03\x04\x90\x00")},
    {BYTES("\xFF\x82\x00\x0F\x06" KEY), BYTES("\x90\x00")},
    {BYTES("\xFF\x86\x00\x00\x05\x01\x00\x04\x60\x0F"), BYTES("\x69\x83")},
    {BYTES("\xFF\x82\x00\x0F\x06" KEY), BYTES("\x90\x00")},
    {BYTES("\xFF\x86\x00\x00\x05\x01\x00\x04\x61\x0F"), BYTES("\x90\x00")},
    {BYTES("\xFF\xD6\x00\x04\x10" DATA), BYTES("\x90\x00")},
    {BYTES("\xFF\xB0\x00\x04\x10"), BYTES(DATA "\x90\x00")},
};
static size_t next;
/* The card has refused something, and hears nothing until it is reset. */
static int halted;

static RESPONSECODE give(struct bytes bytes, PUCHAR out, PDWORD length) {
    memcpy(out, bytes.data, *length = bytes.length);
    return IFD_SUCCESS;
}

RESPONSECODE IFDHTransmitToICC(DWORD lun, SCARD_IO_HEADER pci, PUCHAR apdu, DWORD length,
                               PUCHAR out, PDWORD out_length, PSCARD_IO_HEADER out_pci) {
    if (halted || next == sizeof conversation / sizeof *conversation ||
        length != conversation[next][0].length || memcmp(apdu, conversation[next][0].data, length))
        return give(wrong, out, out_length);
    halted = conversation[next][1].data[0] == '\x69';
    return give(conversation[next++][1], out, out_length);
}

RESPONSECODE IFDHPowerICC(DWORD lun, DWORD action, PUCHAR out, PDWORD length) {
    halted = 0;
    return give(action == IFD_POWER_DOWN ? nothing : atr, out, length);
}

RESPONSECODE IFDHGetCapabilities(DWORD lun, DWORD tag, PDWORD length, PUCHAR out) {
    return tag == SCARD_ATTR_VENDOR_NAME ? give(vendor, out, length) : IFD_ERROR_TAG;
}

RESPONSECODE IFDHControl(DWORD lun, DWORD code, PUCHAR in, DWORD length, PUCHAR out, DWORD room,
                         LPDWORD out_length) {
    return code == CM_IOCTL_GET_FEATURE_REQUEST ? give(nothing, out, out_length)
                                                : IFD_COMMUNICATION_ERROR;
}

RESPONSECODE IFDHSetProtocolParameters(DWORD lun, DWORD t, UCHAR f, UCHAR a, UCHAR b, UCHAR c) { return IFD_SUCCESS; }
RESPONSECODE IFDHSetCapabilities(DWORD lun, DWORD tag, DWORD length, PUCHAR in) { return IFD_ERROR_TAG; }
RESPONSECODE IFDHCreateChannelByName(DWORD lun, LPSTR name) { return IFD_SUCCESS; }
RESPONSECODE IFDHCreateChannel(DWORD lun, DWORD channel) { return IFD_SUCCESS; }
RESPONSECODE IFDHCloseChannel(DWORD lun) { return IFD_SUCCESS; }
RESPONSECODE IFDHICCPresence(DWORD lun) { return IFD_ICC_PRESENT; }
