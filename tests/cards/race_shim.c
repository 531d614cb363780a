/* Preloaded into a PC/SC client, this gives any libpcsclite the race of 2.5.0 and
 * 2.5.1, which src/pcsc/states.rs describes. Three calls in four are garbled, and a
 * wait hangs whenever the real one could. The file that SHIM_LOG names gets a line
 * for each such thing, and for each connection and transaction. A connection waits
 * while the file that SHIM_HOLD names exists. With SHIM_NO_PROTOCOL, the first shared
 * connection has no protocol, as one that meets a swap. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <winscard.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

static _Atomic int waits;

static void say(const char *line)
{
    int log = open(getenv("SHIM_LOG"), O_WRONLY | O_APPEND);
    dprintf(log, "%s\n", line);
    close(log);
}

static void hang(void)
{
    say("hang");
    for (;;)
        pause();
}

static int names_last_slot(SCARDCONTEXT context, SCARD_READERSTATE *states, DWORD count)
{
    char names[4096] = "";
    DWORD size = sizeof names;
    /* With pcscd gone, the real wait fails at once. */
    if (REAL(SCardListReaders)(context, NULL, names, &size) != SCARD_S_SUCCESS)
        return 1;
    const char *last = names;
    for (const char *name = names; *name; name += strlen(name) + 1)
        last = name;
    for (DWORD i = 0; i < count; i++)
        if (strcmp(states[i].szReader, last) == 0)
            return 1;
    return 0;
}

LONG SCardGetStatusChange(SCARDCONTEXT context, DWORD timeout, SCARD_READERSTATE *states,
                          DWORD count)
{
    static _Thread_local unsigned calls;
    if (count == 0)
        return SCARD_S_SUCCESS;
    int is_wait = states[0].dwCurrentState != SCARD_STATE_UNAWARE;
    if (waits || (is_wait && !names_last_slot(context, states, count)))
        hang();
    switch (calls++ % 4) {
    case 0:
        say("unsupported");
        return SCARD_E_UNSUPPORTED_FEATURE;
    case 1:
        say("unknown reader");
        return SCARD_E_UNKNOWN_READER;
    case 2:
        say("unknown state");
        states[count - 1].dwEventState =
            SCARD_STATE_UNKNOWN | SCARD_STATE_UNAVAILABLE | SCARD_STATE_CHANGED;
        return SCARD_S_SUCCESS;
    }
    waits += is_wait;
    LONG result = REAL(SCardGetStatusChange)(context, timeout, states, count);
    waits -= is_wait;
    for (DWORD i = 0; i < count; i++)
        if (count > 1 && states[i].dwEventState & SCARD_STATE_MUTE)
            say("mute among others");
    return result;
}

LONG SCardConnect(SCARDCONTEXT context, LPCSTR reader, DWORD share, DWORD protocols,
                  LPSCARDHANDLE card, LPDWORD protocol)
{
    const char *hold = getenv("SHIM_HOLD");
    say("connect");
    while (hold && access(hold, F_OK) == 0)
        usleep(1000);
    static _Atomic int connections;
    LONG result = REAL(SCardConnect)(context, reader, share, protocols, card, protocol);
    if (getenv("SHIM_NO_PROTOCOL") && share == SCARD_SHARE_SHARED && connections++ == 0) {
        say("no protocol");
        *protocol = SCARD_PROTOCOL_UNDEFINED;
    }
    return result;
}

LONG SCardBeginTransaction(SCARDHANDLE card)
{
    say("transaction");
    return REAL(SCardBeginTransaction)(card);
}
