/* A pcscd driver that plays libccid with a Puck on USB. Only the properties of
 * PC/SC part 10 say what it is, and it knows a single escape. */

#include <ifdhandler.h>
#include <reader.h>
#include <string.h>

#define GIVE(text) (memcpy(out, text, *out_length = sizeof text - 1), IFD_SUCCESS)

RESPONSECODE IFDHControl(DWORD lun, DWORD code, PUCHAR in, DWORD length, PUCHAR out, DWORD room,
                         LPDWORD out_length) {
    if (code == CM_IOCTL_GET_FEATURE_REQUEST)
        return GIVE("\x12\x04\x42\x33\x00\x12\x13\x04\x42\x00\x00\x01");
    if (code == 0x42330012)
        return GIVE("\x01\x02\x00\x00\x0B\x02\x34\x1C\x0C\x02\x32\x61");
    return length == 4 && !memcmp(in, "\x58\x93\x00\xC8", 4) ? GIVE("\x00") : IFD_COMMUNICATION_ERROR;
}

RESPONSECODE IFDHTransmitToICC(DWORD lun, SCARD_IO_HEADER pci, PUCHAR apdu, DWORD length, PUCHAR out,
                               PDWORD out_length, PSCARD_IO_HEADER out_pci) { return IFD_ICC_NOT_PRESENT; }
RESPONSECODE IFDHPowerICC(DWORD lun, DWORD action, PUCHAR out, PDWORD length) { return IFD_ERROR_POWER_ACTION; }
RESPONSECODE IFDHGetCapabilities(DWORD lun, DWORD tag, PDWORD length, PUCHAR out) { return IFD_ERROR_TAG; }
RESPONSECODE IFDHSetProtocolParameters(DWORD lun, DWORD t, UCHAR f, UCHAR a, UCHAR b, UCHAR c) { return IFD_SUCCESS; }
RESPONSECODE IFDHSetCapabilities(DWORD lun, DWORD tag, DWORD length, PUCHAR in) { return IFD_ERROR_TAG; }
RESPONSECODE IFDHCreateChannelByName(DWORD lun, LPSTR name) { return IFD_SUCCESS; }
RESPONSECODE IFDHCreateChannel(DWORD lun, DWORD channel) { return IFD_SUCCESS; }
RESPONSECODE IFDHCloseChannel(DWORD lun) { return IFD_SUCCESS; }
RESPONSECODE IFDHICCPresence(DWORD lun) { return IFD_ICC_NOT_PRESENT; }
