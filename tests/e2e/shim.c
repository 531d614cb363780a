/* Preloaded into pcscd or the daemon, this stands in for what a test machine
 * lacks: a name server, and a serial port's modem lines and RS-485 mode.
 * It reports each call on standard error. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <linux/serial.h>
#include <netdb.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* Until the file that SHIM_DNS_UP names exists, hangs.test hangs and every
 * other name fails. From then on they all mean 127.0.0.1. */
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **result)
{
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    dprintf(2, "shim: lookup %s\n", name);
    while (access(getenv("SHIM_DNS_UP"), F_OK) != 0) {
        if (strcmp(name, "hangs.test") != 0)
            return EAI_NONAME;
        usleep(10000);
    }
    return real("127.0.0.1", service, hints, result);
}

int ioctl(int fd, unsigned long request, ...)
{
    __typeof__(ioctl) *real = dlsym(RTLD_NEXT, "ioctl");
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);

    switch (request) {
    case TIOCMBIS:
    case TIOCMBIC:
        dprintf(2, "shim: %s %s\n", request == TIOCMBIS ? "assert" : "clear",
                *(int *)argument == TIOCM_DTR ? "DTR" : "RTS");
        return 0;
    case TIOCGRS485:
        /* As a board's device tree might leave it. */
        *(struct serial_rs485 *)argument = (struct serial_rs485){
            .flags = SER_RS485_RTS_ON_SEND | SER_RS485_TERMINATE_BUS,
            .delay_rts_before_send = 2,
            .delay_rts_after_send = 7,
        };
        return 0;
    case TIOCSRS485: {
        const struct serial_rs485 *set = argument;
        dprintf(2, "shim: rs485 flags %#x, delays %u and %u\n", set->flags,
                set->delay_rts_before_send, set->delay_rts_after_send);
        return 0;
    }
    case TIOCGSERIAL:
        *(struct serial_struct *)argument = (struct serial_struct){.flags = ASYNC_SKIP_TEST};
        return 0;
    case TIOCSSERIAL:
        if (((struct serial_struct *)argument)->flags == (ASYNC_SKIP_TEST | ASYNC_LOW_LATENCY))
            dprintf(2, "shim: low latency\n");
        return 0;
    default:
        return real(fd, request, argument);
    }
}
