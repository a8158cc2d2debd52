/* reads.c: reads sectors, and makes a drive fail a bad one as seldom as possible.
 *
 * A drive takes from 7 seconds to 3 minutes over a read that fails, and serves nothing else
 * meanwhile. The kernel's cache would ask three times by itself, so large reads pass it by. A bad
 * sector then costs one failure in a large read and one to find it, and is remembered after that.
 */
#include <fcntl.h>

#include "fs/base/bytes.h"
#include "fs/disk/disk_private.h"

enum {
    BURST_SECTORS = 16,
    /* A last resort may keep the drive busy with known bad sectors for a tenth of the time. */
    RETRY_AFTER_FAILURES = 10
};

/* ---- Files open for reading, shared by all threads ---- */

static struct open_file *borrow(struct disk *disk, const char *name, bool direct)
{
    struct open_file *found = NULL;
    mutex_lock(&disk->lock);
    for (unsigned i = 0; i < READ_FILES && !found; i++)
        if (disk->read_files[i].direct == direct && strcmp(disk->read_files[i].name, name) == 0)
            found = &disk->read_files[i];
    if (found) {
        found->users++;
        found->last_use = ++disk->use_clock;
    }
    mutex_unlock(&disk->lock);
    return found;
}

/* Returns the handle to close, if the file is now unwanted. */
static int take_if_unwanted(struct open_file *file)
{
    if (file->users || file->name[0])
        return -1;
    int handle = file->handle;
    *file = (struct open_file){.handle = -1};
    return handle;
}

static void give_back(struct disk *disk, struct open_file *file)
{
    mutex_lock(&disk->lock);
    file->users--;
    int handle = take_if_unwanted(file);
    mutex_unlock(&disk->lock);
    close_handle(disk, &handle);
}

/* Keeps `handle` in place of the least recently used one, unless a name has changed meaning since
 * `opened_at`. */
static void keep_for_reading(struct disk *disk, const char *name, bool direct, int handle,
                             uint64_t opened_at)
{
    struct open_file *oldest = NULL;
    mutex_lock(&disk->lock);
    for (unsigned i = 0; i < min64(disk->context.open_file_limit, READ_FILES); i++) {
        struct open_file *file = &disk->read_files[i];
        if (!file->users && (!oldest || file->last_use < oldest->last_use))
            oldest = file;
    }
    if (oldest && opened_at == disk->names_changed) {
        int replaced = oldest->handle;
        *oldest =
            (struct open_file){.handle = handle, .direct = direct, .last_use = ++disk->use_clock};
        memcpy(oldest->name, name, DISK_NAME_BYTES);
        handle = replaced;
    }
    mutex_unlock(&disk->lock);
    close_handle(disk, &handle);
}

void reads_close(struct disk *disk, const char *name)
{
    mutex_lock(&disk->lock);
    disk->names_changed++;
    for (unsigned i = 0; i < READ_FILES; i++) {
        struct open_file *file = &disk->read_files[i];
        if (file->handle < 0 || (name && strcmp(file->name, name) != 0))
            continue;
        file->name[0] = '\0';
        int handle = take_if_unwanted(file);
        mutex_unlock(&disk->lock);
        close_handle(disk, &handle);
        mutex_lock(&disk->lock);
    }
    mutex_unlock(&disk->lock);
}

bool disk_read_cached(struct disk *disk, const char *name, uint64_t sector,
                      uint8_t bytes[SECTOR_BYTES])
{
    struct open_file *file = disk->info.has_page_cache ? borrow(disk, name, false) : NULL;
    if (!file)
        return false;
    ssize_t got =
        HOST_CALL(disk, read, file->handle, bytes, SECTOR_BYTES, sector * SECTOR_BYTES, true);
    give_back(disk, file);
    return got == SECTOR_BYTES;
}

/* ---- What is known of bad sectors ---- */

/* A released disk may be a sound one again under the same path, so nothing is held against it. */
static struct bad_range recall(struct disk_request *request, uint64_t first, uint64_t end)
{
    struct disk *disk = request->disk;
    struct bad_range range = {{.first = first, .end = end}, .state = SECTORS_UNKNOWN};
    mutex_lock(&disk->lock);
    if (!request->by_path)
        range = bad_sectors_at(&disk->bad_sectors, request->name, first, end);
    mutex_unlock(&disk->lock);
    return range;
}

static void remember(struct disk_request *request, struct bad_range range)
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

/* It is asked for here, as the reader may long since have been served by the other disks. */
static void want_repair(struct disk_request *request, uint64_t first, uint64_t end)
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

/* ---- Reading ---- */

/* One request on its way through a file. */
struct scan {
    struct disk_request *request;
    int handle;
    uint64_t next, end;     /* sectors of the file */
    uint64_t burst_sectors; /* how many just before `next` are bad, or are taken to be */
    int64_t last_call_ms;   /* how long the latest read took */
};

static uint8_t *destination(const struct scan *scan)
{
    const struct disk_call *call = &scan->request->call;
    return scan->request->reply.buffer->bytes + call->buffer_offset +
           (scan->next * SECTOR_BYTES - call->offset);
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
    while (scan->next < end) {
        uint8_t *bytes = destination(scan);
        size_t length = (end - scan->next) * SECTOR_BYTES;
        disk_note_progress(scan->request);
        int64_t began_ms = disk_now_ms(disk);
        ssize_t got =
            HOST_CALL(disk, read, scan->handle, bytes, length, scan->next * SECTOR_BYTES, false);
        scan->last_call_ms = disk_now_ms(disk) - began_ms;
        if (got < 0)
            return (int)got;
        scan->burst_sectors = 0;
        if (got < SECTOR_BYTES) {
            memset(bytes, 0, length);
            scan->next = end;
        } else {
            scan->next += (uint64_t)got / SECTOR_BYTES;
        }
    }
    health_note_good_read(disk);
    return 0;
}

static void give_up_until(struct scan *scan, uint64_t end, enum sector_state state)
{
    struct disk_reply *reply = &scan->request->reply;
    unsigned count = (unsigned)(end - scan->next);
    memset(destination(scan), 0, (size_t)count * SECTOR_BYTES);
    reply->unreadable_sectors += count;
    reply->untried_sectors += state == SECTORS_BAD ? 0 : count;
    scan->burst_sectors = state == SECTORS_SUSPECT ? 0 : scan->burst_sectors + count;
    scan->next = end;
}

/* Two bad sectors in a row are taken for the start of a burst, and one more after it doubles that.
 */
static uint64_t sectors_to_skip(const struct scan *scan)
{
    if (scan->request->call.flags & DISK_INSIST || scan->burst_sectors < 2)
        return 0;
    return scan->burst_sectors < BURST_SECTORS ? BURST_SECTORS - scan->burst_sectors
                                               : scan->burst_sectors;
}

static void note_bad_sector(struct scan *scan, int error)
{
    struct disk_request *request = scan->request;
    int64_t retry_at_ms = disk_now_ms(request->disk) + RETRY_AFTER_FAILURES * scan->last_call_ms;
    remember(request, (struct bad_range){{.first = scan->next, .end = scan->next + 1},
                                         .state = SECTORS_BAD,
                                         .retry_at_ms = retry_at_ms});
    give_up_until(scan, scan->next + 1, SECTORS_BAD);

    /* The burst may reach past this request, and the next one should not have to find it again. */
    uint64_t skipped = sectors_to_skip(scan);
    health_note_failed_read(request->disk, error, 1 + skipped);
    if (skipped) {
        remember(request, (struct bad_range){{.first = scan->next, .end = scan->next + skipped},
                                             .state = SECTORS_SKIPPED});
        give_up_until(scan, min64(scan->next + skipped, scan->end), SECTORS_SKIPPED);
    }
}

/* Reads one sector at a time. */
static int probe_until(struct scan *scan, uint64_t end)
{
    while (scan->next < end) {
        int error = read_until(scan, scan->next + 1);
        if (ends_request(error))
            return error;
        if (error)
            note_bad_sector(scan, error);
        else
            reads_forget_bad(scan->request->disk, scan->request->name, scan->next - 1, scan->next);
    }
    return 0;
}

/* The kernel tries its read-ahead once and a single page once, but a longer read three times. So
 * this waits for single sectors, and takes the rest only when they are there. */
static int read_through_cache(struct scan *scan, uint64_t end)
{
    struct disk *disk = scan->request->disk;
    int result = 0;
    while (scan->next < end && result == 0) {
        uint64_t offset = scan->next * SECTOR_BYTES;
        size_t length = (end - scan->next) * SECTOR_BYTES;
        ssize_t got = HOST_CALL(disk, read, scan->handle, destination(scan), length, offset, true);
        if (got >= SECTOR_BYTES) {
            scan->next += (uint64_t)got / SECTOR_BYTES;
            scan->burst_sectors = 0;
            continue;
        }
        disk_note_progress(scan->request);
        HOST_CALL(disk, advise, scan->handle, offset, length, ADVICE_READ_AHEAD);
        result = probe_until(scan, scan->next + 1);
    }
    return result;
}

/* Reads sectors against which nothing is known. */
static int read_unknown_until(struct scan *scan, uint64_t end)
{
    struct disk_request *request = scan->request;
    struct disk *disk = request->disk;
    unsigned flags = request->call.flags;
    if (end - scan->next == 1)
        return probe_until(scan, end);
    if (flags & DISK_CACHED)
        return read_through_cache(scan, end);

    int error = read_until(scan, end);
    if (!error || ends_request(error))
        return error;
    bool was_slow = scan->last_call_ms >= disk->context.deadlines.late_ms;
    if (!was_slow || flags & (DISK_PROBE | DISK_INSIST))
        return probe_until(scan, end);
    remember(request,
             (struct bad_range){{.first = scan->next, .end = end}, .state = SECTORS_SUSPECT});
    health_note_failed_read(disk, error, 1);
    give_up_until(scan, end, SECTORS_SUSPECT);
    return 0;
}

static bool is_worth_trying(const struct disk_request *request, const struct bad_range *range)
{
    unsigned flags = request->call.flags;
    if (range->state == SECTORS_SUSPECT)
        return flags & (DISK_PROBE | DISK_INSIST);
    return flags & DISK_INSIST && disk_now_ms(request->disk) >= range->retry_at_ms;
}

static void prepare_for_medium(const struct scan *scan)
{
    struct disk *disk = scan->request->disk;
    const struct disk_call *call = &scan->request->call;
    if (disk->info.in_memory || call->flags & DISK_CACHED)
        return;
    /* btrfs reads through its cache into memory that has never been touched. */
    for (size_t at = 0; at < call->length; at += SECTOR_BYTES)
        destination(scan)[at] = 0;
    /* It does so for compressed files too, and some filesystems for all. */
    if (call->flags & DISK_FRESH)
        HOST_CALL(disk, advise, scan->handle, call->offset, call->length, ADVICE_DROP_CACHE);
}

static int read_sectors(struct disk_request *request, int handle)
{
    uint64_t first = request->call.offset / SECTOR_BYTES;
    struct scan scan = {request, handle, first, .end = first + request->call.length / SECTOR_BYTES};
    if (first > 0 && recall(request, first - 1, first).state == SECTORS_BAD)
        scan.burst_sectors = 1;
    prepare_for_medium(&scan);

    int result = 0;
    while (scan.next < scan.end && result == 0) {
        struct bad_range range = recall(request, scan.next, scan.end);
        if (range.state == SECTORS_UNKNOWN)
            result = read_unknown_until(&scan, range.sectors.end);
        else if (is_worth_trying(request, &range))
            result = probe_until(&scan, range.sectors.end);
        else
            give_up_until(&scan, range.sectors.end, range.state);
    }
    if (request->reply.unreadable_sectors && !(request->call.flags & DISK_SCRUB))
        want_repair(request, first, scan.end);
    return is_our_shortage(result) ? -ENOMEM : result;
}

int reads_execute(struct disk_request *request)
{
    struct disk *disk = request->disk;
    bool direct = !(request->call.flags & DISK_CACHED) && !disk->info.in_memory;
    bool keeps_open = !(request->call.flags & DISK_FRESH) && !request->by_path;
    struct open_file *file = keeps_open ? borrow(disk, request->name, direct) : NULL;
    if (file) {
        int result = read_sectors(request, file->handle);
        give_back(disk, file);
        return result;
    }

    uint64_t opened_at = disk->names_changed;
    int handle = HOST_CALL(disk, open, request->directory, request->name,
                           O_RDONLY | (direct ? O_DIRECT : 0));
    if (is_our_shortage(handle))
        return -ENOMEM;
    if (handle < 0) {
        if (handle != -ENOENT && handle != -ETIMEDOUT)
            health_note_failed_read(disk, handle, 1);
        return handle;
    }
    int result = read_sectors(request, handle);
    if (keeps_open)
        keep_for_reading(disk, request->name, direct, handle, opened_at);
    else
        close_handle(disk, &handle);
    return result;
}
