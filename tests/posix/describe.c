/* describe.c: writes a directory tree out as text, one line for each name. */
#include "tests/posix/describe.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <inttypes.h>
#include <limits.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>
#include <xxhash.h>

static void describe_time(FILE *out, const char *label, struct timespec time, enum detail detail)
{
    if (detail == DETAIL_EXACT || time.tv_sec < CLOCK_TIMES_START)
        fprintf(out, " %s=%jd.%09ld", label, (intmax_t)time.tv_sec, time.tv_nsec);
    else
        fprintf(out, " %s=recent", label);
}

void describe_status(FILE *out, const struct stat *status, enum detail detail)
{
    fprintf(out, " mode=%o owner=%u:%u links=%ju", status->st_mode, status->st_uid, status->st_gid,
            (uintmax_t)status->st_nlink);
    if (detail == DETAIL_EXACT || !S_ISDIR(status->st_mode))
        fprintf(out, " size=%jd", (intmax_t)status->st_size);
    describe_time(out, "atime", status->st_atim, detail);
    describe_time(out, "mtime", status->st_mtim, detail);
    if (detail != DETAIL_EXACT)
        return;
    describe_time(out, "ctime", status->st_ctim, detail);
    fprintf(out, " inode=%ju blocks=%jd", (uintmax_t)status->st_ino, (intmax_t)status->st_blocks);
}

static size_t checked(ssize_t result, const char *path)
{
    if (result < 0)
        err(1, "describing %s", path);
    return (size_t)result;
}

/* The hashes are added up, because filesystems list attributes in different orders. */
static uint64_t hash_attributes(const char *path)
{
    char names[1024], value[1024];
    uint64_t sum = 0;
    size_t list_bytes = checked(llistxattr(path, names, sizeof names), path);
    for (const char *name = names; name < names + list_bytes; name += strlen(name) + 1) {
        size_t length = checked(lgetxattr(path, name, value, sizeof value), path);
        sum += XXH3_64bits_withSeed(value, length, XXH3_64bits(name, strlen(name)));
    }
    return sum;
}

static uint64_t hash_contents(const char *path)
{
    static char bytes[1 << 20];
    uint64_t hash = 0;
    int file = (int)checked(open(path, O_RDONLY), path);
    for (;;) {
        size_t length = checked(read(file, bytes, sizeof bytes), path);
        if (length == 0)
            break;
        hash = XXH3_64bits_withSeed(bytes, length, hash);
    }
    checked(close(file), path);
    return hash;
}

static void describe_entry(FILE *out, const FTSENT *entry, enum detail detail)
{
    const char *path = entry->fts_path;
    fputs(path, out);
    describe_status(out, entry->fts_statp, detail);
    fprintf(out, " xattrs=%" PRIx64, hash_attributes(path));
    if (S_ISREG(entry->fts_statp->st_mode))
        fprintf(out, " contents=%" PRIx64, hash_contents(path));
    if (S_ISLNK(entry->fts_statp->st_mode)) {
        char target[PATH_MAX];
        size_t length = checked(readlink(path, target, sizeof target), path);
        fprintf(out, " target=%.*s", (int)length, target);
    }
    fputc('\n', out);
}

static int by_name(const FTSENT **left, const FTSENT **right)
{
    return strcmp((*left)->fts_name, (*right)->fts_name);
}

void describe_tree(FILE *out, const char *path, enum detail detail)
{
    FTS *walk = fts_open((char *[]){(char *)path, NULL}, FTS_PHYSICAL | FTS_NOCHDIR, by_name);
    if (!walk)
        err(1, "%s", path);
    for (const FTSENT *entry = fts_read(walk); entry; entry = fts_read(walk)) {
        if (entry->fts_errno)
            errx(1, "%s: %s", entry->fts_path, strerror(entry->fts_errno));
        if (entry->fts_info != FTS_DP)
            describe_entry(out, entry, detail);
    }
    /* At the end of a complete walk, fts_read sets errno to 0. */
    if (errno)
        err(1, "walking %s", path);
    if (fts_close(walk) < 0)
        err(1, "walking %s", path);
}
