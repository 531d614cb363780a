/* relay SOCKET PORT: the least that a daemon can do. It copies bytes between one client
 * and a coupler on loopback, and understands none of them. For the benchmark only. */
#include <arpa/inet.h>
#include <err.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/stat.h>
#include <sys/un.h>

static int accept_client(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int listener = socket(AF_UNIX, SOCK_STREAM, 0);
    snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    /* pcscd may run as another user. */
    umask(0);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) != 0 || listen(listener, 1) != 0)
        err(1, "%s", path);
    return accept(listener, NULL, NULL);
}

static int connect_to_coupler(int port)
{
    struct sockaddr_in address = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
    int fd = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (connect(fd, (struct sockaddr *)&address, sizeof address) != 0)
        err(1, "port %d", port);
    return fd;
}

int main(int count, char **arguments)
{
    if (count != 3)
        errx(2, "usage: relay SOCKET PORT");
    int client = accept_client(arguments[1]), epoll = epoll_create1(0);
    int ends[] = {client, connect_to_coupler(atoi(arguments[2]))};
    for (unsigned end = 0; end < 2; end++)
        epoll_ctl(epoll, EPOLL_CTL_ADD, ends[end], &(struct epoll_event){EPOLLIN | EPOLLET, {.u32 = end}});
    for (;;) {
        struct epoll_event event;
        char bytes[4096];
        if (epoll_wait(epoll, &event, 1, -1) != 1)
            continue;
        ssize_t length = recv(ends[event.data.u32], bytes, sizeof bytes, 0);
        if (length <= 0 || send(ends[!event.data.u32], bytes, length, 0) != length)
            return 0;
    }
}
