/* Preloaded into a private pcscd, which has no options for any of this.
 *
 * Even when it is given a socket, pcscd ends unless it has /run/pcscd or can make it.
 * If it may, it then takes over the pid file there, and our driver the status socket.
 * Before version 2 it also takes USB readers, whatever PCSCLITE_HP_DROPDIR says.
 * A build without libsystemd, such as Alpine's, ignores the socket that it is given. It ends
 * if the pid file names a running pcscd, and otherwise binds a socket of its own.
 *
 * It is in C because a Rust library would need a package of its own. */
#define _GNU_SOURCE
/* Each would rename `open`. */
#undef _FILE_OFFSET_BITS
#undef _FORTIFY_SOURCE
#undef _TIME_BITS
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

/* Where the private pcscd's socket is. */
#define GIVEN_SOCKET 3

/* A build may keep these two in any folder. */
#define IS_SOCKET(path) strstr(path, "/pcscd.comm")
#define IS_PID_FILE(path) strstr(path, "/pcscd.pid")

/* Also under /var and /usr/local/var. If so, it sets errno. */
static int is_refused(const char *path, int error)
{
    const char *folder = "/run/pcscd", *found = strstr(path, folder);
    int is_inside = found && (found[strlen(folder)] == '\0' || found[strlen(folder)] == '/');
    if (!is_inside && !IS_SOCKET(path) && !IS_PID_FILE(path))
        return 0;
    errno = error;
    return 1;
}

int mkdir(const char *path, mode_t mode)
{
    return is_refused(path, EEXIST) ? -1 : REAL(mkdir)(path, mode);
}

int chmod(const char *path, mode_t mode)
{
    return is_refused(path, EACCES) ? -1 : REAL(chmod)(path, mode);
}

int remove(const char *path)
{
    return is_refused(path, EACCES) ? -1 : REAL(remove)(path);
}

int unlink(const char *path)
{
    return is_refused(path, EACCES) ? -1 : REAL(unlink)(path);
}

#define OPEN(name)                                                                  \
    int name(const char *path, int flags, ...)                                      \
    {                                                                               \
        va_list rest;                                                               \
        va_start(rest, flags);                                                      \
        int makes = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE;            \
        mode_t mode = makes ? va_arg(rest, mode_t) : 0;                             \
        va_end(rest);                                                               \
        if ((makes || IS_PID_FILE(path)) && is_refused(path, EACCES))               \
            return -1;                                                              \
        return REAL(name)(path, flags, mode);                                       \
    }
OPEN(open)
OPEN(open64)

int bind(int socket, const struct sockaddr *address, socklen_t length)
{
    struct sockaddr_un named = {0};
    memcpy(&named, address, length < sizeof named ? length : sizeof named - 1);
    if (named.sun_family == AF_UNIX && IS_SOCKET(named.sun_path))
        return dup2(GIVEN_SOCKET, socket) < 0 ? -1 : 0;
    if (named.sun_family == AF_UNIX && is_refused(named.sun_path, EACCES))
        return -1;
    return REAL(bind)(socket, address, length);
}

DIR *opendir(const char *path)
{
    const char *instead = getenv("PCSCLITE_HP_DROPDIR");
    return REAL(opendir)(instead && strstr(path, "/pcsc/drivers") ? instead : path);
}
