/* mirrors.c: asks the copies of a block one at a time, and all at once when one of them is late. */
#include "fs/meta/mirrors.h"

#include <errno.h>

#include "fs/members/late.h"
#include "fs/meta/blocks.h"

enum {
    MOST_COPIES = (MAX_DISKS + MAX_PATHS) * MAX_COPIES,
    READ_AHEAD_SECTORS = 2 * CHUNK_BLOCKS,
    POLL_MS = 10
};

struct source {
    struct disk *disk;
    uint8_t slot, copy;  /* a former member has NO_SLOT */
    uint8_t sector;      /* where the block is in the reply */
    bool should_be_good; /* the root calls this copy complete */
};

struct search {
    struct members *members;
    uint64_t block, entry;
    uint8_t *bytes;
    int result; /* -EIO for as long as the search goes on */
    unsigned flags;
    bool met_unreadable;
    bool met_late;            /* a copy gave up by itself */
    uint64_t bad[MAX_COPIES]; /* the members on which that copy should be good, and is not */

    size_t pending_count;
    struct source sources[MOST_COPIES];
    struct disk_request *requests[MOST_COPIES];
};

static bool goes_on(const struct search *search)
{
    return search->result == -EIO;
}

static void begin(struct search *search, struct members *members, uint64_t block, uint64_t entry,
                  uint8_t *bytes)
{
    search->members = members;
    search->block = block;
    search->entry = entry;
    search->bytes = bytes;
    search->result = -EIO;
    search->flags = 0;
    search->met_unreadable = search->met_late = false;
    memset(search->bad, 0, sizeof search->bad);
    search->pending_count = 0;
}

static bool is_good(const struct search *search, const uint8_t *bytes)
{
    return block_matches(&search->members->root, search->block, bytes, search->entry);
}

static void take_answer(struct search *search, struct source source, struct disk_request *request)
{
    struct disk_reply reply;
    int result = disk_collect(request, &reply);
    const uint8_t *bytes = result ? NULL : buffer_sector(reply.buffer, source.sector);
    if (result == -ENOMEM) {
        search->result = result;
    } else if (result == -ETIMEDOUT) {
        search->met_late = true;
    } else if (bytes && is_good(search, bytes)) {
        memcpy(search->bytes, bytes, SECTOR_BYTES);
        search->result = 0;
    } else if (source.should_be_good && !reply.untried_sectors) {
        search->bad[source.copy] |= bit(source.slot);
        disk_count_bad_sectors(source.disk, !reply.unreadable_sectors);
    }
    search->met_unreadable |= reply.unreadable_sectors > 0;
    buffer_release(reply.buffer);
}

static void ask(struct search *search, struct source source)
{
    uint64_t sector = block_sector(search->block, search->entry);
    char name[DISK_NAME_BYTES];
    copy_name("pages", source.copy, name);
    if (disk_read_cached(source.disk, name, sector, search->bytes) &&
        is_good(search, search->bytes)) {
        search->result = 0;
        return;
    }

    /* The neighbours cost little beside the seek, and stay in the kernel's cache. */
    bool is_alone = search->pending_count == 0;
    bool reads_ahead = is_alone && !(search->flags & DISK_INSIST) && source.should_be_good &&
                       disk_info(source.disk)->has_page_cache;
    uint64_t sectors = reads_ahead ? READ_AHEAD_SECTORS : 1;
    source.sector = (uint8_t)(sector % sectors);
    struct disk_call call = {DISK_READ, DISK_CACHED | search->flags, name,
                             (sector - source.sector) * SECTOR_BYTES,
                             .length = sectors * SECTOR_BYTES};
    struct disk_request *request = disk_start(source.disk, &call);
    if (is_alone ? disk_await(request, WAIT_UNTIL_LATE) : disk_poll(request, 0)) {
        take_answer(search, source, request);
    } else {
        search->sources[search->pending_count] = source;
        search->requests[search->pending_count++] = request;
    }
}

static struct source copy_on_member(const struct members *members, unsigned slot, unsigned copy)
{
    return (struct source){members->slots[slot].disk, (uint8_t)slot, (uint8_t)copy,
                           .should_be_good = copy < members->root.members[slot].complete_copies};
}

/* First the copies that should be good and prompt. Then the late and the stale ones, and last the
 * disks that were replaced, which may still hold what nothing else can give. */
static void ask_all(struct search *search)
{
    const struct members *members = search->members;
    uint64_t present = members_present(members);
    unsigned asked[MAX_DISKS] = {0};
    for_each_bit (slot, present) {
        if (!goes_on(search) || disk_is_avoided(members->slots[slot].disk))
            continue;
        while (asked[slot] < members->root.members[slot].complete_copies && goes_on(search))
            ask(search, copy_on_member(members, slot, asked[slot]++));
    }
    for_each_bit (slot, present)
        while (asked[slot] < MAX_COPIES && goes_on(search))
            ask(search, copy_on_member(members, slot, asked[slot]++));
    for (size_t i = 0; i < members->former_count; i++)
        for (uint8_t copy = 0; copy < MAX_COPIES && goes_on(search); copy++)
            ask(search, (struct source){members->former[i], NO_SLOT, .copy = copy});
}

static void take_late_answers(struct search *search)
{
    for (size_t i = search->pending_count; i-- > 0 && goes_on(search);) {
        if (!disk_poll(search->requests[i], 0))
            continue;
        take_answer(search, search->sources[i], search->requests[i]);
        search->pending_count--;
        search->sources[i] = search->sources[search->pending_count];
        search->requests[i] = search->requests[search->pending_count];
    }
}

/* A page that a change cannot read costs the whole transaction, so a mounted pool waits for it. */
static bool should_give_up(const struct search *search)
{
    const struct members *members = search->members;
    const struct disk_deadlines *deadlines = &members->context.deadlines;
    if (members->service == SERVICE_MOUNTED && !members->page_reads_give_up)
        return false;
    int64_t most_ms = members->page_reads_give_up ? deadlines->late_ms : deadlines->limit_ms;
    for (size_t i = 0; i < search->pending_count; i++)
        if (disk_health(search->sources[i].disk).silent_ms < most_ms)
            return false;
    return true;
}

/* The write is queued ahead of any commit that could reuse the place, so nobody waits for it. */
static void repair_copies(const struct search *search)
{
    const struct members *members = search->members;
    uint64_t sector = block_sector(search->block, search->entry);
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        for_each_bit (slot, search->bad[copy] & members->writing) {
            char name[DISK_NAME_BYTES];
            copy_name("pages", copy, name);
            disk_abandon(
                disk_start_write(members->slots[slot].disk, name, 0, sector, search->bytes, 1));
        }
    }
}

static void search_all(struct search *search)
{
    ask_all(search);
    while (goes_on(search) && search->pending_count && !should_give_up(search)) {
        (void)disk_poll(search->requests[0], POLL_MS);
        take_late_answers(search);
    }
    search->met_late |= search->pending_count > 0;
    while (search->pending_count)
        disk_abandon(search->requests[--search->pending_count]);
}

int mirrors_read(struct members *members, uint64_t block, uint64_t entry, unsigned flags,
                 uint8_t bytes[SECTOR_BYTES])
{
    struct search search;
    begin(&search, members, block, entry, bytes);
    search.flags = flags;
    search_all(&search);
    if (goes_on(&search) && search.met_unreadable) {
        begin(&search, members, block, entry, bytes);
        search.flags = flags | DISK_INSIST;
        search_all(&search);
    }
    if (search.result == 0)
        repair_copies(&search);
    if (goes_on(&search) && (search.met_late || members_unanswered(members)))
        return -ETIMEDOUT;
    return search.result;
}

bool mirrors_copy_is_bad(struct members *members, unsigned slot, unsigned copy, uint64_t block,
                         uint64_t entry)
{
    struct search search;
    uint8_t bytes[SECTOR_BYTES];
    char name[DISK_NAME_BYTES];
    copy_name("pages", copy, name);
    struct disk_call call = {DISK_READ, DISK_FRESH, name, block_sector(block, entry) * SECTOR_BYTES,
                             .length = SECTOR_BYTES};
    struct disk_request *request = disk_start(members->slots[slot].disk, &call);
    (void)disk_await(request, WAIT_UNTIL_LIMIT); /* the answer tells if it is late */
    begin(&search, members, block, entry, bytes);
    take_answer(&search, copy_on_member(members, slot, copy), request);
    return search.bad[copy];
}
