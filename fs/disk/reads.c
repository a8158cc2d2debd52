/* reads.c: reads sectors, and makes a drive fail a bad one as seldom as possible.
 *
 * A drive takes from 7 seconds to 3 minutes over a read that fails, and serves nothing else
 * meanwhile. The kernel's cache would ask three times by itself, so large reads bypass it. A bad
 * sector then costs one failure in a large read and one to find it, and is remembered after that.
 */
#include <fcntl.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/disk/disk_private.h"

enum {
    /* This many bad sectors in a row are taken for the start of a burst of BURST_SECTORS. */
    BURST_START_SECTORS = 2,
    BURST_SECTORS = 16,
    /* A sector that has failed twice is not tried again for this many times as long as that took.
     * So even DISK_INSIST keeps the drive busy with a known bad sector for only a tenth of the
     * time. */
    RETRY_DELAY_FACTOR = 10
};

/* ---- What is known of bad sectors ---- */

/* A released disk may be a sound one again under the same path, so nothing is held against it. */
static struct bad_range look_up_sectors(struct disk_request *request, uint64_t first, uint64_t end)
{
    struct disk *disk = request->disk;
    struct bad_range range = {.sectors = {.first = first, .end = end}, .state = SECTORS_UNKNOWN};
    mutex_lock(&disk->lock);
    if (!request->by_path)
        range = bad_sectors_at(&disk->bad_sectors, request->name, first, end);
    mutex_unlock(&disk->lock);
    return range;
}

/* The range is of the request's file, and need not name it. */
static void remember_sectors(struct disk_request *request, struct bad_range range)
{
    struct disk *disk = request->disk;
    memcpy(range.sectors.name, request->name, DISK_NAME_BYTES);
    mutex_lock(&disk->lock);
    bad_sectors_add(&disk->bad_sectors, &range);
    mutex_unlock(&disk->lock);
}

void reads_forget_bad(struct disk *disk, const char *name, uint64_t first, uint64_t end)
{
    mutex_lock(&disk->lock);
    bad_sectors_forget(&disk->bad_sectors, name, first, end);
    mutex_unlock(&disk->lock);
}

/* The disk asks for the repair itself, because the reader may long since have been served by the
 * other disks and never see this result. */
static void ask_for_repair(struct disk_request *request, uint64_t first, uint64_t end)
{
    struct disk *disk = request->disk;
    mutex_lock(&disk->lock);
    bad_sectors_want_repair(&disk->bad_sectors, request->name, first, end);
    if (disk->context.found_unreadable && !disk->closing)
        disk->context.found_unreadable(disk->context.owner);
    mutex_unlock(&disk->lock);
}

bool disk_take_unreadable(struct disk *disk, struct disk_range *out)
{
    mutex_lock(&disk->lock);
    bool found = bad_sectors_take_wanted(&disk->bad_sectors, out);
    mutex_unlock(&disk->lock);
    return found;
}

/* ---- Reading a range of an open file ---- */

/* One request on its way through a file. The functions that take an `end` move `next` towards it.
 */
struct scan {
    struct disk_request *request;
    int handle;
    uint64_t next, end;     /* sectors of the file */
    uint64_t burst_sectors; /* how many just before `next` are bad, or are taken to be */
    int64_t last_call_ms;   /* how long the latest read took */
};

/* Gives the address in the reply's buffer at which the next sector belongs. */
static uint8_t *destination(const struct scan *scan)
{
    const struct disk_call *call = &scan->request->call;
    uint64_t done_bytes = scan->next * SECTOR_BYTES - call->offset;
    return scan->request->reply.buffer->bytes + call->buffer_offset + done_bytes;
}

/* Such an error ends the request, and is not held against any sector. */
static bool ends_request(int error)
{
    return error == -ETIMEDOUT || is_our_shortage(error);
}

/* Reads up to `end`, or up to an error. What lies past the end of the file reads as zeros. */
static int read_until(struct scan *scan, uint64_t end)
{
    struct disk *disk = scan->request->disk;
    bool got_bytes = false;
    uint64_t partial_sector = UINT64_MAX;
    while (scan->next < end) {
        uint8_t *bytes = destination(scan);
        size_t length = (end - scan->next) * SECTOR_BYTES;
        lateness_note_progress(scan->request);
        int64_t began_ms = disk_now_ms(disk);
        ssize_t got = read_waiting(disk, scan->handle, bytes, length, scan->next * SECTOR_BYTES);
        scan->last_call_ms = disk_now_ms(disk) - began_ms;
        if (got < 0)
            return (int)got;
        scan->burst_sectors = 0;
        if (got > 0)
            got_bytes = true;
        if (got == 0) {
            memset(bytes, 0, length);
            scan->next = end;
        } else if (got >= SECTOR_BYTES) {
            scan->next += (uint64_t)got / SECTOR_BYTES;
        } else if (partial_sector != scan->next) {
            partial_sector = scan->next; /* the call may have been short, so it is made again */
        } else {
            memset(bytes, 0, SECTOR_BYTES); /* the file ends within this sector */
            scan->next++;
        }
    }
    /* A read past the end of a file succeeds even on a drive that fails every request. */
    if (got_bytes)
        health_note_good_read(disk);
    return 0;
}

/* Gives zeros for the sectors up to `end`, and counts them as unreadable. */
static void give_up_until(struct scan *scan, uint64_t end, enum sector_state state)
{
    struct disk_reply *reply = &scan->request->reply;
    unsigned count = (unsigned)(end - scan->next);
    memset(destination(scan), 0, (size_t)count * SECTOR_BYTES);
    reply->unreadable_sectors += count;
    if (state != SECTORS_BAD)
        reply->untried_sectors += count;
    /* The last sector of a suspect range is probably good, so no burst goes on from it. */
    if (state == SECTORS_SUSPECT)
        scan->burst_sectors = 0;
    else
        scan->burst_sectors += count;
    scan->next = end;
}

/* Tells how many sectors after a bad one to take for the rest of a burst. Each time that the
 * sector after such a guess is bad too, the guess doubles. */
static uint64_t sectors_to_skip(const struct scan *scan)
{
    if (scan->request->call.flags & DISK_INSIST || scan->burst_sectors < BURST_START_SECTORS)
        return 0;
    if (scan->burst_sectors < BURST_SECTORS)
        return BURST_SECTORS - scan->burst_sectors;
    return scan->burst_sectors;
}

/* The next sector has failed when it was read alone. */
static void pass_bad_sector(struct scan *scan, int error)
{
    struct disk_request *request = scan->request;
    struct bad_range bad = {
        .sectors = {.first = scan->next, .end = scan->next + 1},
        .state = SECTORS_BAD,
        .failed_twice = look_up_sectors(request, scan->next, scan->next + 1).state == SECTORS_BAD,
        .retry_at_ms = disk_now_ms(request->disk) + RETRY_DELAY_FACTOR * scan->last_call_ms,
    };
    remember_sectors(request, bad);
    give_up_until(scan, bad.sectors.end, SECTORS_BAD);

    uint64_t skipped = sectors_to_skip(scan);
    health_note_failed_read(request, error, 1 + skipped);
    if (skipped == 0)
        return;
    /* The burst may reach past this request, and the next one should not have to find it again. */
    struct bad_range burst = {
        .sectors = {.first = scan->next, .end = scan->next + skipped},
        .state = SECTORS_SKIPPED,
    };
    remember_sectors(request, burst);
    give_up_until(scan, min64(burst.sectors.end, scan->end), SECTORS_SKIPPED);
}

/* A read of several sectors up to `end` has failed, and nobody will look for the bad one. */
static void pass_suspect_range(struct scan *scan, uint64_t end, int error)
{
    struct bad_range suspect = {
        .sectors = {.first = scan->next, .end = end},
        .state = SECTORS_SUSPECT,
    };
    remember_sectors(scan->request, suspect);
    health_note_failed_read(scan->request, error, 1);
    give_up_until(scan, end, SECTORS_SUSPECT);
}

/* A caller that insists will not ask again, so a sector that fails for the first time gets its
 * second try here. */
static int read_sector(struct scan *scan)
{
    struct disk_request *request = scan->request;
    uint64_t sector = scan->next;
    int error = read_until(scan, sector + 1);
    if (!error || ends_request(error) || !(request->call.flags & DISK_INSIST))
        return error;
    if (look_up_sectors(request, sector, sector + 1).state == SECTORS_BAD)
        return error;
    struct bad_range once = {.sectors = {.first = sector, .end = sector + 1}, .state = SECTORS_BAD};
    remember_sectors(request, once);
    return read_until(scan, sector + 1);
}

/* Reads one sector at a time. A bad sector is no error. */
static int probe_until(struct scan *scan, uint64_t end)
{
    struct disk_request *request = scan->request;
    while (scan->next < end) {
        uint64_t sector = scan->next;
        int error = read_sector(scan);
        if (ends_request(error))
            return error;
        if (error)
            pass_bad_sector(scan, error);
        else
            reads_forget_bad(request->disk, request->name, sector, sector + 1);
    }
    return 0;
}

/* The kernel tries its read-ahead once and a single page once, but a longer read three times. So
 * this waits only for single sectors, and takes the rest when they are in the cache. */
static int read_through_cache(struct scan *scan, uint64_t end)
{
    struct disk *disk = scan->request->disk;
    while (scan->next < end) {
        uint64_t offset = scan->next * SECTOR_BYTES;
        size_t length = (end - scan->next) * SECTOR_BYTES;
        ssize_t got = read_if_cached(disk, scan->handle, destination(scan), length, offset);
        if (got >= SECTOR_BYTES) {
            scan->next += (uint64_t)got / SECTOR_BYTES;
            scan->burst_sectors = 0;
            continue;
        }
        lateness_note_progress(scan->request);
        HOST_CALL(disk, advise, scan->handle, offset, length, HINT_READ_AHEAD);
        TRY(probe_until(scan, scan->next + 1));
    }
    return 0;
}

/* Reads sectors against which nothing is known. */
static int read_unknown_until(struct scan *scan, uint64_t end)
{
    const struct disk_request *request = scan->request;
    unsigned flags = request->call.flags;
    if (end - scan->next == 1)
        return probe_until(scan, end);
    if (flags & DISK_CACHED)
        return read_through_cache(scan, end);

    int error = read_until(scan, end);
    if (!error || ends_request(error))
        return error;
    /* Finding the bad sector costs another failure, which is cheap only if this one was. */
    bool was_slow = scan->last_call_ms >= request->disk->context.deadlines.late_ms;
    if (!was_slow || flags & (DISK_PROBE | DISK_INSIST))
        return probe_until(scan, end);
    pass_suspect_range(scan, end, error);
    return 0;
}

static bool is_worth_trying(const struct disk_request *request, const struct bad_range *range)
{
    unsigned flags = request->call.flags;
    if (range->state == SECTORS_SUSPECT)
        return flags & (DISK_PROBE | DISK_INSIST);
    if (!(flags & DISK_INSIST))
        return false;
    if (!range->failed_twice)
        return true;
    return !(flags & DISK_NO_THIRD_TRY) && disk_now_ms(request->disk) >= range->retry_at_ms;
}

static int read_ranges(struct scan *scan)
{
    while (scan->next < scan->end) {
        struct bad_range range = look_up_sectors(scan->request, scan->next, scan->end);
        if (range.state == SECTORS_UNKNOWN)
            TRY(read_unknown_until(scan, range.sectors.end));
        else if (is_worth_trying(scan->request, &range))
            TRY(probe_until(scan, range.sectors.end));
        else
            give_up_until(scan, range.sectors.end, range.state);
    }
    return 0;
}

/* O_DIRECT alone does not keep every filesystem from reading through its cache. */
static void prepare_direct_read(const struct scan *scan)
{
    const struct disk_call *call = &scan->request->call;
    /* btrfs uses its cache to read into memory that has never been touched. */
    for (size_t at = 0; at < call->length; at += SECTOR_BYTES)
        destination(scan)[at] = 0;
    /* It also uses the cache for compressed files, and some filesystems do for every file. */
    if (call->flags & DISK_FRESH)
        HOST_CALL(scan->request->disk, advise, scan->handle, call->offset, call->length,
                  HINT_DROP_CACHE);
}

static enum read_mode mode_for(const struct disk_request *request)
{
    if (request->call.flags & DISK_CACHED || request->disk->info.in_memory)
        return READ_THROUGH_CACHE;
    return READ_DIRECT;
}

static int read_sectors(struct disk_request *request, int handle)
{
    uint64_t first = request->call.offset / SECTOR_BYTES;
    struct scan scan = {
        .request = request,
        .handle = handle,
        .next = first,
        .end = first + request->call.length / SECTOR_BYTES,
    };
    /* A burst may have begun in the range of an earlier request. */
    if (first > 0 && look_up_sectors(request, first - 1, first).state == SECTORS_BAD)
        scan.burst_sectors = 1;
    if (mode_for(request) == READ_DIRECT)
        prepare_direct_read(&scan);

    int result = read_ranges(&scan);
    if (request->reply.unreadable_sectors > 0 && !(request->call.flags & DISK_SCRUB))
        ask_for_repair(request, first, scan.end);
    return is_our_shortage(result) ? -ENOMEM : result;
}

/* ---- Finding the file ---- */

/* Returns a handle or an error. */
static int open_for_reading(struct disk_request *request, enum read_mode mode)
{
    struct disk *disk = request->disk;
    int flags = mode == READ_DIRECT ? O_RDONLY | O_DIRECT : O_RDONLY;
    int handle = HOST_CALL(disk, open, request->directory, request->name, flags);
    bool may_be_passing = handle < 0 && handle != -ENOENT && !ends_request(handle);
    if (may_be_passing && request->call.flags & DISK_INSIST)
        handle = HOST_CALL(disk, open, request->directory, request->name, flags);
    if (is_our_shortage(handle))
        return -ENOMEM;
    if (handle < 0 && handle != -ENOENT && handle != -ETIMEDOUT)
        health_note_failed_read(request, handle, 1);
    return handle;
}

static int read_with_own_handle(struct disk_request *request, enum read_mode mode)
{
    int handle = open_for_reading(request, mode);
    if (handle < 0)
        return handle;
    int result = read_sectors(request, handle);
    close_handle(request->disk, &handle);
    return result;
}

static int read_with_shared_handle(struct disk_request *request, enum read_mode mode)
{
    struct disk *disk = request->disk;
    struct read_file *file = read_files_borrow(disk, request->name, mode);
    if (file) {
        int result = read_sectors(request, file->handle);
        read_files_give_back(disk, file);
        return result;
    }

    uint64_t generation = read_files_generation(disk);
    int handle = open_for_reading(request, mode);
    if (handle < 0)
        return handle;
    int result = read_sectors(request, handle);
    read_files_keep(disk, request->name, mode, handle, generation);
    return result;
}

int reads_execute(struct disk_request *request)
{
    enum read_mode mode = mode_for(request);
    if (request->call.flags & DISK_FRESH || request->by_path)
        return read_with_own_handle(request, mode);
    return read_with_shared_handle(request, mode);
}

bool disk_read_cached(struct disk *disk, const char *name, uint64_t sector,
                      uint8_t bytes[SECTOR_BYTES])
{
    if (!disk->info.has_page_cache)
        return false;
    struct read_file *file = read_files_borrow(disk, name, READ_THROUGH_CACHE);
    if (!file)
        return false;
    ssize_t got = read_if_cached(disk, file->handle, bytes, SECTOR_BYTES, sector * SECTOR_BYTES);
    read_files_give_back(disk, file);
    return got == SECTOR_BYTES;
}
