/* channel.c: the sockets between tools and open pools. */
#include "fs/control/channel.h"

#include <errno.h>
#include <poll.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/un.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/control/text.h"

enum {
    BACKLOG = 64,
    SEND_TIMEOUT_MS = 1000,
    LISTENERS_MAX = 4096
};

static int open_socket(const struct channel_name *name, bool listening)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int length = snprintf(address.sun_path + 1, sizeof address.sun_path - 1, "sdfs/%s/%s/%s",
                          name->pool_id, name->device, name->random);
    socklen_t size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0)
        return -errno;
    if (listening ? bind(fd, (struct sockaddr *)&address, size) == 0 && listen(fd, BACKLOG) == 0
                  : connect(fd, (struct sockaddr *)&address, size) == 0)
        return fd;
    int error = -errno;
    close(fd);
    return error;
}

int channel_listen(struct channel_name *name)
{
    uint64_t random;
    if (getrandom(&random, sizeof random, 0) < 0)
        return -errno;
    text_hex(name->random, &random, sizeof random);
    return open_socket(name, true);
}

int channel_connect(const struct channel_name *name)
{
    return open_socket(name, false);
}

int channel_list(struct channel_name **out)
{
    FILE *table = fopen("/proc/net/unix", "re");
    if (!table)
        return -errno;
    struct channel_name *names = malloc(LISTENERS_MAX * sizeof *names);
    int count = names ? 0 : -ENOMEM;
    char line[512];
    while (names && count < LISTENERS_MAX && fgets(line, sizeof line, table)) {
        /* The flags, 00010000, tell a listener from the connections that share its name. */
        struct channel_name *name = &names[count];
        if (sscanf(line, "%*s %*s %*s 00010000 %*s %*s %*s @sdfs/%32[^/]/%23[^/]/%16s",
                   name->pool_id, name->device, name->random) == 3)
            count++;
    }
    fclose(table);
    *out = names;
    return count;
}

int channel_peer(int socket, struct ucred *out)
{
    socklen_t size = sizeof *out;
    return getsockopt(socket, SOL_SOCKET, SO_PEERCRED, out, &size) == 0 ? 0 : -errno;
}

static int send_all(int socket, const char *bytes, size_t length, const atomic_bool *hurry)
{
    while (length > 0) {
        ssize_t sent = send(socket, bytes, length, MSG_NOSIGNAL | MSG_DONTWAIT);
        if (sent >= 0) {
            bytes += sent;
            length -= (size_t)sent;
        } else if (errno != EAGAIN) {
            return -errno;
        } else if (poll(&(struct pollfd){socket, POLLOUT, 0}, 1, SEND_TIMEOUT_MS) == 0 &&
                   (!hurry || *hurry)) {
            return -ETIMEDOUT;
        }
    }
    return 0;
}

int channel_send(int socket, json_t *message, const atomic_bool *hurry)
{
    char *line = json_dumps(message, JSON_COMPACT);
    json_decref(message);
    if (!line)
        return -ENOMEM;
    size_t length = strlen(line);
    line[length] = '\n';
    int error = send_all(socket, line, length + 1, hurry);
    free(line);
    return error;
}

static int make_room(struct channel_reader *reader)
{
    if (reader->start > 0) {
        reader->end -= reader->start;
        memmove(reader->bytes, reader->bytes + reader->start, reader->end);
        reader->start = 0;
    }
    if (reader->end > reader->line_max)
        return -EMSGSIZE;
    if (reader->end < reader->capacity)
        return 0;
    size_t capacity = reader->capacity ? 2 * reader->capacity : 16 * KIB;
    char *bytes = realloc(reader->bytes, capacity);
    if (!bytes)
        return -ENOMEM;
    reader->bytes = bytes;
    reader->capacity = capacity;
    return 0;
}

ssize_t channel_read(struct channel_reader *reader, int timeout_ms, const char **line)
{
    int64_t deadline_ms = clock_now_ms() + timeout_ms;
    for (;;) {
        size_t held = reader->end - reader->start;
        const char *newline = held ? memchr(reader->bytes + reader->start, '\n', held) : NULL;
        if (newline) {
            *line = reader->bytes + reader->start;
            reader->start += (size_t)(newline - *line) + 1;
            return newline - *line;
        }
        int error = make_room(reader);
        if (error)
            return error;

        int64_t left_ms = deadline_ms - clock_now_ms();
        struct pollfd readable = {reader->socket, POLLIN, 0};
        if (left_ms <= 0 || poll(&readable, 1, (int)left_ms) == 0)
            return -ETIMEDOUT;
        ssize_t count = recv(reader->socket, reader->bytes + reader->end,
                             reader->capacity - reader->end, MSG_DONTWAIT);
        if (count > 0)
            reader->end += (size_t)count;
        else if (count == 0 || errno != EAGAIN)
            return -EPIPE;
    }
}
