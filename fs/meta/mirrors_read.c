/* mirrors_read.c: asks the copies of a block one at a time, and all at once when one is late. */
#include <errno.h>

#include "fs/members/late.h"
#include "fs/meta/blocks.h"
#include "fs/meta/mirrors.h"

enum {
    MOST_SOURCES = (MAX_DISKS + MAX_PATHS) * MAX_COPIES,
    READ_AHEAD_SECTORS = BLOCK_PLACES * CHUNK_BLOCKS,
    POLL_MS = 10
};

/* One pages file that may hold the block. */
struct source {
    struct disk *disk;
    uint8_t slot; /* NO_SLOT for a last resort */
    uint8_t copy;
    bool should_be_good; /* the root calls this copy complete */
};

struct source_read {
    struct source source;
    struct disk_request *request;
    unsigned sector_in_reply;
};

enum search_state {
    SEARCH_GOES_ON,
    SEARCH_FOUND,
    SEARCH_OUT_OF_MEMORY
};

struct search {
    struct members *members;
    uint64_t block, entry;
    unsigned flags;
    uint8_t *bytes;

    enum search_state state;
    bool met_unreadable, met_late;
    uint64_t bad[MAX_COPIES];    /* the members on which that copy should be good, and is not */
    uint64_t unread[MAX_COPIES]; /* those of them whose disks failed to read it */

    /* The reads that have not been answered yet. */
    size_t pending_count;
    struct source_read pending[MOST_SOURCES];
};

/* The fields are set one by one, as `pending` is too large to clear for every page that is read. */
static void begin_search(struct search *search, struct members *members, uint64_t block,
                         uint64_t entry, unsigned flags, uint8_t *bytes)
{
    ASSERT(entry != 0);
    search->members = members;
    search->block = block;
    search->entry = entry;
    search->flags = flags;
    search->bytes = bytes;
    search->state = SEARCH_GOES_ON;
    search->met_unreadable = false;
    search->met_late = false;
    memset(search->bad, 0, sizeof search->bad);
    memset(search->unread, 0, sizeof search->unread);
    search->pending_count = 0;
}

static bool goes_on(const struct search *search)
{
    return search->state == SEARCH_GOES_ON;
}

static bool is_good(const struct search *search, const uint8_t *bytes)
{
    return block_matches(&search->members->root, search->block, bytes, search->entry);
}

static struct source copy_on_member(const struct members *members, unsigned slot, unsigned copy)
{
    return (struct source){
        .disk = members->slots[slot].disk,
        .slot = (uint8_t)slot,
        .copy = (uint8_t)copy,
        .should_be_good = copy < members->root.members[slot].complete_copies,
    };
}

/* ---- Asking one source ---- */

static void note_bad_copy(struct search *search, const struct source *source, int result,
                          const struct disk_reply *reply)
{
    if (!source->should_be_good || reply->untried_sectors > 0)
        return;
    search->bad[source->copy] |= bit(source->slot);
    /* The disk has counted a failed read itself. */
    if (reply->unreadable_sectors > 0 || (result && result != -ENOENT))
        search->unread[source->copy] |= bit(source->slot);
    else
        disk_count_bad_sectors(source->disk, 1);
}

/* Frees the request, and does not wait for it. */
static void take_answer(struct search *search, const struct source_read *read)
{
    struct disk_reply reply;
    int result = disk_collect(read->request, &reply);
    if (result == -ENOMEM) {
        search->state = SEARCH_OUT_OF_MEMORY;
    } else if (result == -ETIMEDOUT) {
        search->met_late = true;
    } else if (result == 0 && is_good(search, buffer_sector(reply.buffer, read->sector_in_reply))) {
        memcpy(search->bytes, buffer_sector(reply.buffer, read->sector_in_reply), SECTOR_BYTES);
        search->state = SEARCH_FOUND;
    } else {
        note_bad_copy(search, &read->source, result, &reply);
    }
    bool has_failed = result != 0 && result != -ENOENT && result != -ETIMEDOUT;
    if (has_failed || reply.unreadable_sectors > 0)
        search->met_unreadable = true;
    buffer_release(reply.buffer);
}

/* The rest of the chunk costs little beside the seek, and stays in the kernel's cache. It is left
 * alone once the search has met trouble. */
static bool should_read_ahead(const struct search *search, const struct source *source)
{
    return search->pending_count == 0 && !(search->flags & DISK_INSIST) && source->should_be_good &&
           disk_info(source->disk)->has_page_cache;
}

static void ask(struct search *search, struct source source)
{
    uint64_t sector = block_sector(search->block, search->entry);
    char name[DISK_NAME_BYTES];
    copy_name("pages", source.copy, name);
    bool was_cached = disk_read_cached(source.disk, name, sector, search->bytes);
    if (was_cached && is_good(search, search->bytes)) {
        search->state = SEARCH_FOUND;
        return;
    }

    uint64_t sector_count = should_read_ahead(search, &source) ? READ_AHEAD_SECTORS : 1;
    struct source_read read = {.source = source,
                               .sector_in_reply = (unsigned)(sector % sector_count)};
    struct disk_call call = {
        .operation = DISK_READ,
        .flags = DISK_CACHED | search->flags,
        .name = name,
        .offset = (sector - read.sector_in_reply) * SECTOR_BYTES,
        .length = sector_count * SECTOR_BYTES,
    };
    read.request = disk_start(source.disk, &call);

    /* Once one source is late, the rest are asked without waiting. */
    bool is_done;
    if (search->pending_count == 0)
        is_done = disk_await(read.request, WAIT_UNTIL_LATE);
    else
        is_done = disk_poll(read.request, 0);
    if (is_done) {
        take_answer(search, &read);
    } else {
        search->pending[search->pending_count] = read;
        search->pending_count++;
    }
}

/* ---- Asking them all ---- */

static void ask_member(struct search *search, unsigned slot, unsigned first_copy, unsigned end_copy)
{
    for (unsigned copy = first_copy; copy < end_copy && goes_on(search); copy++)
        ask(search, copy_on_member(search->members, slot, copy));
}

static void ask_last_resort(struct search *search, struct disk *disk)
{
    for (uint8_t copy = 0; copy < MAX_COPIES && goes_on(search); copy++)
        ask(search, (struct source){.disk = disk, .slot = NO_SLOT, .copy = copy});
}

static void ask_all(struct search *search)
{
    const struct members *members = search->members;
    uint64_t present = members_present(members);
    unsigned copies_asked[MAX_DISKS] = {0};

    /* The copies that should be good and prompt come first. */
    for_each_bit (slot, present) {
        if (disk_is_avoided(members->slots[slot].disk))
            continue;
        copies_asked[slot] = members->root.members[slot].complete_copies;
        ask_member(search, slot, 0, copies_asked[slot]);
        if (!goes_on(search))
            return;
    }
    /* The late and the stale ones follow. */
    for_each_bit (slot, present)
        ask_member(search, slot, copies_asked[slot], MAX_COPIES);
    /* A disk that was replaced may still hold what nothing else can give. */
    for (size_t i = 0; i < members->last_resort_count; i++)
        ask_last_resort(search, members->last_resorts[i].disk);
}

/* Goes from the end, so that the last read can fill the gap that an answered one leaves. */
static void take_late_answers(struct search *search)
{
    for (size_t end = search->pending_count; end > 0 && goes_on(search); end--) {
        struct source_read *read = &search->pending[end - 1];
        if (!disk_poll(read->request, 0))
            continue;
        take_answer(search, read);
        search->pending_count--;
        *read = search->pending[search->pending_count];
    }
}

static bool should_give_up(const struct search *search)
{
    const struct members *members = search->members;
    const struct disk_deadlines *deadlines = &members->context.deadlines;
    /* A page that a change cannot read costs the whole transaction, so a mounted pool waits. */
    if (members->service == SERVICE_MOUNTED && !members->page_reads_give_up)
        return false;
    int64_t most_ms = members->page_reads_give_up ? deadlines->late_ms : deadlines->limit_ms;
    for (size_t i = 0; i < search->pending_count; i++)
        if (disk_health(search->pending[i].source.disk).silent_ms < most_ms)
            return false;
    return true;
}

static void search_all(struct search *search)
{
    ask_all(search);
    while (goes_on(search) && search->pending_count > 0 && !should_give_up(search)) {
        (void)disk_poll(search->pending[0].request, POLL_MS); /* this is the loop's pause */
        take_late_answers(search);
    }
    while (search->pending_count > 0) {
        search->met_late = true;
        search->pending_count--;
        disk_abandon(search->pending[search->pending_count].request);
    }
}

/* Each write is queued ahead of any commit that could reuse the place, so nobody waits for it. A
 * copy that could not be read may be good, and is left to the more careful pages_verify.c. */
static void repair_copies(const struct search *search)
{
    const struct members *members = search->members;
    uint64_t sector = block_sector(search->block, search->entry);
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        for_each_bit (slot, search->bad[copy] & ~search->unread[copy] & members->writing) {
            char name[DISK_NAME_BYTES];
            copy_name("pages", copy, name);
            struct disk_request *write =
                disk_start_write(members->slots[slot].disk, name, 0, sector, search->bytes, 1);
            disk_abandon(write);
        }
    }
}

int mirrors_read(struct members *members, uint64_t block, uint64_t entry, unsigned flags,
                 uint8_t bytes[SECTOR_BYTES])
{
    struct search search;
    begin_search(&search, members, block, entry, flags, bytes);
    search_all(&search);
    if (goes_on(&search) && search.met_unreadable) {
        /* With no good copy, even the sectors that have failed before are worth another try. */
        begin_search(&search, members, block, entry, flags | DISK_INSIST, bytes);
        search_all(&search);
    }

    if (search.state == SEARCH_OUT_OF_MEMORY)
        return -ENOMEM;
    if (search.state == SEARCH_FOUND) {
        repair_copies(&search);
        return 0;
    }
    bool a_late_disk_may_have_it = search.met_late || members_unanswered(members) != 0;
    return a_late_disk_may_have_it ? -ETIMEDOUT : -EIO;
}

bool mirrors_copy_is_bad(struct members *members, unsigned slot, unsigned copy, uint64_t block,
                         uint64_t entry)
{
    ASSERT(mutex_is_held(members->lock));
    char name[DISK_NAME_BYTES];
    copy_name("pages", copy, name);
    struct disk_call call = {
        .operation = DISK_READ,
        .flags = DISK_FRESH,
        .name = name,
        .offset = block_sector(block, entry) * SECTOR_BYTES,
        .length = SECTOR_BYTES,
    };
    struct source_read read = {.source = copy_on_member(members, slot, copy)};
    read.request = disk_start(read.source.disk, &call);
    (void)disk_await(read.request, WAIT_UNTIL_LIMIT); /* take_answer finds out if it is late */

    struct search search;
    uint8_t bytes[SECTOR_BYTES];
    begin_search(&search, members, block, entry, 0, bytes);
    take_answer(&search, &read);
    return has_bit(search.bad[copy], slot);
}

bool mirrors_chunk_is_ruined(struct members *members, unsigned slot,
                             const uint64_t entries[CHUNK_BLOCKS])
{
    char name[DISK_NAME_BYTES];
    copy_name("pages", 0, name);
    struct disk_call call = {
        .operation = DISK_READ,
        .flags = DISK_FRESH,
        .name = name,
        .length = (size_t)BLOCK_PLACES * CHUNK_BLOCKS * SECTOR_BYTES,
        .wait = WAIT_UNTIL_TIMEOUT,
    };
    struct disk_reply reply = {0};
    mutex_unlock(members->lock);
    int result = disk_perform(members->slots[slot].disk, &call, &reply);
    mutex_lock(members->lock);
    if (result)
        return result == -ENOENT;

    static const uint8_t zeros[SECTOR_BYTES];
    bool is_ruined = reply.unreadable_sectors == 0;
    for (uint64_t block = 0; block < CHUNK_BLOCKS && is_ruined; block++) {
        const uint8_t *bytes = buffer_sector(reply.buffer, block_sector(block, entries[block]));
        /* A free page of zeros matches even a file that has been wiped. */
        if (memcmp(bytes, zeros, SECTOR_BYTES) != 0)
            is_ruined = !block_matches(&members->root, block, bytes, entries[block]);
    }
    buffer_release(reply.buffer);
    return is_ruined;
}
