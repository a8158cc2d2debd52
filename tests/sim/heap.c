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
static bool any_failed, is_paused;
static struct heap_use live, peak;

static bool refused(void)
{
    if (!failures_left || is_paused)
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

static void count(void *memory, int sign)
{
    int64_t bytes = sign * (int64_t)malloc_usable_size(memory);
    live.all_bytes += bytes;
    live.unaligned_bytes += (uintptr_t)memory % SECTOR_BYTES ? bytes : 0;
    if (live.all_bytes > peak.all_bytes)
        peak.all_bytes = live.all_bytes;
    if (live.unaligned_bytes > peak.unaligned_bytes)
        peak.unaligned_bytes = live.unaligned_bytes;
}

static void *counted(void *memory)
{
    count(memory, 1);
    return memory;
}

void *watched_malloc(size_t bytes)
{
    return refused() ? NULL : counted(real_malloc(bytes));
}

void *watched_calloc(size_t items, size_t bytes)
{
    return refused() ? NULL : counted(real_calloc(items, bytes));
}

void *watched_realloc(void *memory, size_t bytes)
{
    if (refused())
        return NULL;
    count(memory, -1);
    return counted(real_realloc(memory, bytes));
}

void *watched_aligned_alloc(size_t alignment, size_t bytes)
{
    return refused() ? NULL : counted(real_aligned_alloc(alignment, bytes));
}

int watched_posix_memalign(void **out, size_t alignment, size_t bytes)
{
    int error = refused() ? ENOMEM : real_posix_memalign(out, alignment, bytes);
    if (!error)
        counted(*out);
    return error;
}

char *watched_strdup(const char *text)
{
    size_t bytes = strlen(text) + 1;
    char *copy = watched_malloc(bytes);
    return copy ? memcpy(copy, text, bytes) : NULL;
}

void watched_free(void *memory)
{
    count(memory, -1);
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
    require(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &methods) == SQLITE_OK, "SQLite is in use");
    methods.xMalloc = sqlite_malloc;
    methods.xRealloc = sqlite_realloc;
    methods.xFree = watched_free;
    methods.xSize = sqlite_size;
    require(sqlite3_config(SQLITE_CONFIG_MALLOC, &methods) == SQLITE_OK &&
                sqlite3_initialize() == SQLITE_OK,
            "SQLite refuses the allocator");
}

void heap_fail(unsigned successes, unsigned failures)
{
    successes_left = successes;
    failures_left = failures;
    any_failed = false;
}

bool heap_recover(void)
{
    bool failed = any_failed;
    heap_fail(0, 0);
    return failed;
}

bool heap_pause(bool paused)
{
    bool before = is_paused;
    is_paused = paused;
    return before;
}

struct heap_use heap_take_peak(void)
{
    struct heap_use taken = peak;
    peak = live;
    return taken;
}

void *sim_zeroed(size_t bytes)
{
    return memset(sim_resize(NULL, bytes), 0, bytes);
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
