/* Stands between pcscd and the library that METER_LIBRARY names, and adds up the
 * processor time that pcscd's threads spend inside it, in the file METER_FILE. */
#include <dlfcn.h>
#include <fcntl.h>
#include <ifdhandler.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

static void *library;
static _Atomic int64_t *nanoseconds;

__attribute__((constructor)) static void load(void)
{
    library = dlopen(getenv("METER_LIBRARY"), RTLD_NOW);
    nanoseconds = mmap(NULL, sizeof *nanoseconds, PROT_READ | PROT_WRITE, MAP_SHARED,
                       open(getenv("METER_FILE"), O_RDWR), 0);
}

static int64_t thread_time(void)
{
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

#define METERED(call)                                                                              \
    int64_t start = thread_time();                                                                 \
    RESPONSECODE code = call;                                                                      \
    *nanoseconds += thread_time() - start

#define FORWARD(name, parameters, arguments)                                                       \
    RESPONSECODE name parameters                                                                   \
    {                                                                                              \
        __typeof__(name) *real = dlsym(library, #name);                                            \
        METERED(real arguments);                                                                   \
        return code;                                                                               \
    }

FORWARD(IFDHCreateChannelByName, (DWORD a, LPSTR b), (a, b))
FORWARD(IFDHCreateChannel, (DWORD a, DWORD b), (a, b))
FORWARD(IFDHCloseChannel, (DWORD a), (a))
FORWARD(IFDHICCPresence, (DWORD a), (a))
FORWARD(IFDHPowerICC, (DWORD a, DWORD b, PUCHAR c, PDWORD d), (a, b, c, d))
FORWARD(IFDHSetCapabilities, (DWORD a, DWORD b, DWORD c, PUCHAR d), (a, b, c, d))
FORWARD(IFDHSetProtocolParameters, (DWORD a, DWORD b, UCHAR c, UCHAR d, UCHAR e, UCHAR f),
        (a, b, c, d, e, f))
FORWARD(IFDHControl, (DWORD a, DWORD b, PUCHAR c, DWORD d, PUCHAR e, DWORD f, LPDWORD g),
        (a, b, c, d, e, f, g))
FORWARD(IFDHTransmitToICC,
        (DWORD a, SCARD_IO_HEADER b, PUCHAR c, DWORD d, PUCHAR e, PDWORD f, PSCARD_IO_HEADER g),
        (a, b, c, d, e, f, g))

typedef RESPONSECODE (*Wait)(DWORD, int);
static Wait real_wait;

static RESPONSECODE metered_wait(DWORD lun, int timeout)
{
    METERED(real_wait(lun, timeout));
    return code;
}

RESPONSECODE IFDHGetCapabilities(DWORD lun, DWORD tag, PDWORD length, PUCHAR value)
{
    __typeof__(IFDHGetCapabilities) *real = dlsym(library, "IFDHGetCapabilities");
    METERED(real(lun, tag, length, value));
    if (code == IFD_SUCCESS && tag == TAG_IFD_POLLING_THREAD_WITH_TIMEOUT) {
        real_wait = *(Wait *)value;
        *(Wait *)value = metered_wait;
    }
    return code;
}
