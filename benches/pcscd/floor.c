/* The floor: the least that a driver can do for a coupler in the TCP framing.
 * One blocking write and one read on pcscd's own thread, and no recovery.
 * pcscd polls it for cards. For the benchmark only. */
#include <arpa/inet.h>
#include <ifdhandler.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#pragma GCC diagnostic ignored "-Wunused-parameter"

enum { HEADER = 11, MAX_DATA = 262, MAX_READERS = 16 };

static struct reader {
    int fd;
    size_t filled;
    unsigned char input[4 * (HEADER + MAX_DATA)];
} readers[MAX_READERS];

/* Returns the reply's slot status, or -1. Notifications are skipped. */
static int exchange(DWORD lun, int endpoint, int type, int value, const UCHAR *data, DWORD length,
                    UCHAR *reply, DWORD *reply_length)
{
    struct reader *reader = &readers[lun >> 16];
    UCHAR frame[HEADER + MAX_DATA] = {endpoint, type, length, length >> 8, 0, 0, value};
    if (length > MAX_DATA)
        return -1;
    if (length)
        memcpy(frame + HEADER, data, length);
    if (write(reader->fd, frame, HEADER + length) < 0)
        return -1;
    for (;;) {
        UCHAR *input = reader->input;
        size_t size = HEADER + (input[2] | input[3] << 8);
        if (reader->filled < HEADER || reader->filled < size) {
            ssize_t count =
                read(reader->fd, input + reader->filled, sizeof reader->input - reader->filled);
            if (count <= 0)
                return -1;
            reader->filled += count;
            continue;
        }
        int is_reply = input[0] != 0x83, status = input[8];
        if (is_reply && reply)
            memcpy(reply, input + HEADER, *reply_length = size - HEADER);
        memmove(input, input + size, reader->filled -= size);
        if (is_reply)
            return status;
    }
}

RESPONSECODE IFDHCreateChannelByName(DWORD lun, LPSTR name)
{
    unsigned short port = 0;
    int fd = readers[lun >> 16].fd = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    sscanf(name, "127.0.0.1:%hu", &port);
    struct sockaddr_in address = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (connect(fd, (struct sockaddr *)&address, sizeof address) != 0)
        return IFD_COMMUNICATION_ERROR;
    return exchange(lun, 0x00, 0x09, 1, NULL, 0, NULL, NULL) < 0 ? IFD_COMMUNICATION_ERROR : IFD_SUCCESS;
}

RESPONSECODE IFDHCloseChannel(DWORD lun)
{
    close(readers[lun >> 16].fd);
    return IFD_SUCCESS;
}

RESPONSECODE IFDHGetCapabilities(DWORD lun, DWORD tag, PDWORD length, PUCHAR value)
{
    if (tag != TAG_IFD_SIMULTANEOUS_ACCESS && tag != TAG_IFD_THREAD_SAFE)
        return IFD_ERROR_TAG;
    *length = 1;
    *value = tag == TAG_IFD_THREAD_SAFE ? 1 : MAX_READERS;
    return IFD_SUCCESS;
}

RESPONSECODE IFDHPowerICC(DWORD lun, DWORD action, PUCHAR atr, PDWORD length)
{
    int status = exchange(lun, 0x02, action == IFD_POWER_DOWN ? 0x63 : 0x62, 0, NULL, 0, atr, length);
    return status & 0xC0 ? IFD_ERROR_POWER_ACTION : IFD_SUCCESS;
}

RESPONSECODE IFDHTransmitToICC(DWORD lun, SCARD_IO_HEADER send_pci, PUCHAR tx, DWORD tx_length,
                               PUCHAR rx, PDWORD rx_length, PSCARD_IO_HEADER recv_pci)
{
    return exchange(lun, 0x02, 0x6F, 0, tx, tx_length, rx, rx_length) ? IFD_COMMUNICATION_ERROR : IFD_SUCCESS;
}

RESPONSECODE IFDHICCPresence(DWORD lun)
{
    return exchange(lun, 0x02, 0x65, 0, NULL, 0, NULL, NULL) & 2 ? IFD_ICC_NOT_PRESENT : IFD_ICC_PRESENT;
}

RESPONSECODE IFDHSetProtocolParameters(DWORD lun, DWORD protocol, UCHAR flags, UCHAR pts1, UCHAR pts2, UCHAR pts3)
{
    return IFD_SUCCESS;
}

RESPONSECODE IFDHCreateChannel(DWORD lun, DWORD channel)
{
    return IFD_NOT_SUPPORTED;
}

RESPONSECODE IFDHSetCapabilities(DWORD lun, DWORD tag, DWORD length, PUCHAR value)
{
    return IFD_NOT_SUPPORTED;
}

RESPONSECODE IFDHControl(DWORD lun, DWORD code, PUCHAR tx, DWORD tx_length, PUCHAR rx, DWORD rx_length, LPDWORD returned)
{
    return IFD_NOT_SUPPORTED;
}
