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
#include "fs/base/error.h"

enum {
    BACKLOG = 64,
    SEND_TIMEOUT_MS = 1000,
    LISTENERS_MAX = 4096,
    FIRST_CAPACITY_BYTES = 16 * KIB
};

struct address {
    struct sockaddr_un name;
    socklen_t size;
};

static struct address address_of(const struct channel_name *name)
{
    /* A path that begins with a zero byte is abstract. */
    struct address address = {.name.sun_family = AF_UNIX};
    int length = snprintf(address.name.sun_path + 1, sizeof address.name.sun_path - 1,
                          "sdfs/%s/%s/%s", name->pool_id, name->device, name->random);
    address.size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length);
    return address;
}

static int new_socket(void)
{
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    return fd < 0 ? -errno : fd;
}

/* Returns the error of the system call that has just failed. */
static int close_after_failure(int fd)
{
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

    struct address address = address_of(name);
    int fd = new_socket();
    if (fd < 0)
        return fd;
    if (bind(fd, (struct sockaddr *)&address.name, address.size) != 0)
        return close_after_failure(fd);
    if (listen(fd, BACKLOG) != 0)
        return close_after_failure(fd);
    return fd;
}

int channel_connect(const struct channel_name *name)
{
    struct address address = address_of(name);
    int fd = new_socket();
    if (fd < 0)
        return fd;
    if (connect(fd, (struct sockaddr *)&address.name, address.size) != 0)
        return close_after_failure(fd);
    return fd;
}

/* Returns false unless this line of /proc/net/unix is one of our listeners. The flags, 00010000,
 * tell a listener from the connections that share its name. */
static bool parse_listener(const char *line, struct channel_name *out)
{
    int fields = sscanf(line, "%*s %*s %*s 00010000 %*s %*s %*s @sdfs/%32[^/]/%23[^/]/%16s",
                        out->pool_id, out->device, out->random);
    return fields == 3;
}

int channel_list(struct channel_name **out)
{
    FILE *table = fopen("/proc/net/unix", "re");
    if (!table)
        return -errno;
    struct channel_name *names = malloc(LISTENERS_MAX * sizeof *names);
    if (!names) {
        fclose(table);
        return -ENOMEM;
    }
    int count = 0;
    char line[512];
    while (count < LISTENERS_MAX && fgets(line, sizeof line, table))
        if (parse_listener(line, &names[count]))
            count++;
    fclose(table);
    *out = names;
    return count;
}

int channel_peer(int socket, struct ucred *out)
{
    socklen_t size = sizeof *out;
    if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, out, &size) != 0)
        return -errno;
    return 0;
}

static int send_all(int socket, const char *bytes, size_t length, const atomic_bool *give_up)
{
    while (length > 0) {
        ssize_t sent = send(socket, bytes, length, MSG_NOSIGNAL | MSG_DONTWAIT);
        if (sent >= 0) {
            bytes += sent;
            length -= (size_t)sent;
            continue;
        }
        if (errno != EAGAIN)
            return -errno;
        struct pollfd writable = {.fd = socket, .events = POLLOUT};
        int ready = poll(&writable, 1, SEND_TIMEOUT_MS);
        if (ready == 0 && *give_up)
            return -ETIMEDOUT;
    }
    return 0;
}

int channel_send_until(int socket, json_t *message, const atomic_bool *give_up)
{
    char *line = json_dumps(message, JSON_COMPACT);
    json_decref(message);
    if (!line)
        return -ENOMEM;
    size_t length = strlen(line);
    line[length] = '\n'; /* in place of the terminator */
    int error = send_all(socket, line, length + 1, give_up);
    free(line);
    return error;
}

int channel_send(int socket, json_t *message)
{
    static const atomic_bool at_first_timeout = true;
    return channel_send_until(socket, message, &at_first_timeout);
}

/* Makes room for more of a line that is not yet whole. */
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
    size_t capacity = reader->capacity ? 2 * reader->capacity : FIRST_CAPACITY_BYTES;
    char *bytes = realloc(reader->bytes, capacity);
    if (!bytes)
        return -ENOMEM;
    reader->bytes = bytes;
    reader->capacity = capacity;
    return 0;
}

/* It may return 0 without having received anything, as after a signal. */
static int receive_more(struct channel_reader *reader, int64_t deadline_ms)
{
    TRY(make_room(reader));
    int64_t left_ms = deadline_ms - clock_now_ms();
    if (left_ms <= 0)
        return -ETIMEDOUT;
    struct pollfd readable = {.fd = reader->socket, .events = POLLIN};
    if (poll(&readable, 1, (int)left_ms) == 0)
        return -ETIMEDOUT;

    ssize_t count = recv(reader->socket, reader->bytes + reader->end,
                         reader->capacity - reader->end, MSG_DONTWAIT);
    if (count < 0 && errno == EAGAIN)
        return 0;
    if (count <= 0)
        return -EPIPE;
    reader->end += (size_t)count;
    return 0;
}

static const char *find_newline(const struct channel_reader *reader)
{
    if (reader->start == reader->end)
        return NULL;
    return memchr(reader->bytes + reader->start, '\n', reader->end - reader->start);
}

ssize_t channel_read(struct channel_reader *reader, int timeout_ms, const char **line)
{
    int64_t deadline_ms = clock_now_ms() + timeout_ms;
    const char *newline = find_newline(reader);
    while (!newline) {
        TRY(receive_more(reader, deadline_ms));
        newline = find_newline(reader);
    }
    *line = reader->bytes + reader->start;
    ssize_t length = newline - *line;
    reader->start += (size_t)length + 1;
    return length;
}

void channel_reader_free(struct channel_reader *reader)
{
    free(reader->bytes);
}
