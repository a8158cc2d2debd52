/* heap.c: stands between the code under test and the allocator, through the linker's --wrap. */
#include "tests/sim/heap.h"

#include <errno.h>
#include <malloc.h>
#include <sqlite3.h>
#include <string.h>

#include "fs/base/format.h"
#include "tests/sim/harness.h"

void *real_malloc(size_t bytes) __asm__("__real_malloc");
void *real_calloc(size_t items, size_t bytes) __asm__("__real_calloc");
void *real_realloc(void *memory, size_t bytes) __asm__("__real_realloc");
void *real_aligned_alloc(size_t alignment, size_t bytes) __asm__("__real_aligned_alloc");
int real_posix_memalign(void **out, size_t alignment,
                        size_t bytes) __asm__("__real_posix_memalign");
void real_free(void *memory) __asm__("__real_free");

void *watched_malloc(size_t bytes) __asm__("__wrap_malloc");
void *watched_calloc(size_t items, size_t bytes) __asm__("__wrap_calloc");
void *watched_realloc(void *memory, size_t bytes) __asm__("__wrap_realloc");
void *watched_aligned_alloc(size_t alignment, size_t bytes) __asm__("__wrap_aligned_alloc");
int watched_posix_memalign(void **out, size_t alignment,
                           size_t bytes) __asm__("__wrap_posix_memalign");
char *watched_strdup(const char *text) __asm__("__wrap_strdup");
void watched_free(void *memory) __asm__("__wrap_free");

static unsigned successes_left, failures_left;
static unsigned suspensions;
static bool any_failed;
static struct heap_use live, peak;

/* Counts an allocation, and returns whether it must fail. */
static bool next_allocation_fails(void)
{
    if (failures_left == 0 || suspensions > 0)
        return false;
    if (successes_left) {
        successes_left--;
        return false;
    }
    failures_left--;
    any_failed = true;
    trace(1, "fault: an allocation fails");
    errno = ENOMEM;
    return true;
}

enum direction {
    FREED = -1,
    ALLOCATED = 1
};

static void account(void *memory, enum direction direction)
{
    int64_t bytes = direction * (int64_t)malloc_usable_size(memory);
    live.all_bytes += bytes;
    if ((uintptr_t)memory % SECTOR_BYTES != 0)
        live.unaligned_bytes += bytes;
    if (live.all_bytes > peak.all_bytes)
        peak.all_bytes = live.all_bytes;
    if (live.unaligned_bytes > peak.unaligned_bytes)
        peak.unaligned_bytes = live.unaligned_bytes;
}

void *watched_malloc(size_t bytes)
{
    if (next_allocation_fails())
        return NULL;
    void *memory = real_malloc(bytes);
    account(memory, ALLOCATED);
    return memory;
}

void *watched_calloc(size_t items, size_t bytes)
{
    if (next_allocation_fails())
        return NULL;
    void *memory = real_calloc(items, bytes);
    account(memory, ALLOCATED);
    return memory;
}

void *watched_realloc(void *memory, size_t bytes)
{
    if (next_allocation_fails())
        return NULL;
    account(memory, FREED);
    void *resized = real_realloc(memory, bytes);
    account(resized, ALLOCATED);
    return resized;
}

void *watched_aligned_alloc(size_t alignment, size_t bytes)
{
    if (next_allocation_fails())
        return NULL;
    void *memory = real_aligned_alloc(alignment, bytes);
    account(memory, ALLOCATED);
    return memory;
}

int watched_posix_memalign(void **out, size_t alignment, size_t bytes)
{
    if (next_allocation_fails())
        return ENOMEM;
    int error = real_posix_memalign(out, alignment, bytes);
    if (!error)
        account(*out, ALLOCATED);
    return error;
}

char *watched_strdup(const char *text)
{
    size_t bytes = strlen(text) + 1;
    char *copy = watched_malloc(bytes);
    if (copy)
        memcpy(copy, text, bytes);
    return copy;
}

void watched_free(void *memory)
{
    account(memory, FREED);
    real_free(memory);
}

static void *sqlite_malloc(int bytes)
{
    return watched_malloc((size_t)bytes);
}

static void *sqlite_realloc(void *memory, int bytes)
{
    return watched_realloc(memory, (size_t)bytes);
}

static int sqlite_size(void *memory)
{
    return (int)malloc_usable_size(memory);
}

void heap_watch_sqlite(void)
{
    sqlite3_mem_methods methods;
    int status = sqlite3_config(SQLITE_CONFIG_GETMALLOC, &methods);
    require(status == SQLITE_OK, "SQLite is in use");
    methods.xMalloc = sqlite_malloc;
    methods.xRealloc = sqlite_realloc;
    methods.xFree = watched_free;
    methods.xSize = sqlite_size;
    status = sqlite3_config(SQLITE_CONFIG_MALLOC, &methods);
    require(status == SQLITE_OK, "SQLite refuses the allocator");
    status = sqlite3_initialize();
    require(status == SQLITE_OK, "SQLite does not start");
}

void heap_fail(unsigned successes, unsigned failures)
{
    successes_left = successes;
    failures_left = failures;
    any_failed = false;
}

bool heap_stop_failing(void)
{
    bool failed = any_failed;
    heap_fail(0, 0);
    return failed;
}

void heap_suspend_failures(void)
{
    suspensions++;
}

void heap_resume_failures(void)
{
    suspensions--;
}

struct heap_use heap_take_peak(void)
{
    struct heap_use taken = peak;
    peak = live;
    return taken;
}

void *sim_zeroed(size_t bytes)
{
    void *memory = sim_resize(NULL, bytes);
    memset(memory, 0, bytes);
    return memory;
}

void *sim_resize(void *memory, size_t bytes)
{
    memory = real_realloc(memory, bytes ? bytes : 1);
    require(memory, "the simulator is out of memory");
    return memory;
}

void sim_free(void *memory)
{
    real_free(memory);
}
