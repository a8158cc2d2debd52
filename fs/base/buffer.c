/* buffer.c: keeps released buffers by size, as touching fresh pages costs more than using them. */
#include "fs/base/buffer.h"

#include <malloc.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "fs/base/bytes.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"

#define IDLE_LIMIT_BYTES (56 * MIB)
#define LARGEST_KEPT_BYTES (16 * MIB)
#define HUGE_PAGE_BYTES (2 * MIB)
enum {
    SIZE_CLASSES = 9 + LARGEST_KEPT_BYTES / HUGE_PAGE_BYTES /* nine lie below a huge page */
};

struct buffer_cache {
    struct mutex lock;
    size_t references; /* one for each holder, and for each buffer in use */
    size_t idle_bytes;
    struct buffer *idle[SIZE_CLASSES];
};

/* Sizes double up to a huge page, and then grow by one at a time. With few sizes, a few buffers are
 * used over and over, and stay in the processor's cache. */
static unsigned size_class(size_t *size)
{
    size_t bytes = SECTOR_BYTES;
    unsigned rank = 0;
    for (; bytes < *size; rank++)
        bytes += min64(bytes, HUGE_PAGE_BYTES);
    *size = bytes;
    return rank;
}

static uint8_t *allocate(size_t size)
{
    bool huge = size >= HUGE_PAGE_BYTES;
    uint8_t *bytes = aligned_alloc(huge ? HUGE_PAGE_BYTES : SECTOR_BYTES, size);
    if (bytes && huge)
        (void)madvise(bytes, size, MADV_HUGEPAGE); /* small pages are only slower */
    return bytes;
}

static void free_buffer(struct buffer *buffer)
{
    free(buffer->bytes);
    free(buffer);
}

/* Drops the largest first: they are few, and those in demand come straight back. */
static void trim(struct buffer_cache *cache, size_t limit_bytes, unsigned spared_class)
{
    for (unsigned rank = SIZE_CLASSES; rank-- > 0;) {
        while (rank != spared_class && cache->idle_bytes > limit_bytes && cache->idle[rank]) {
            struct buffer *buffer = cache->idle[rank];
            cache->idle[rank] = buffer->next;
            cache->idle_bytes -= buffer->size;
            free_buffer(buffer);
        }
    }
}

/* Left alone, glibc learns to take large buffers from each thread's own arena and keeps their room
 * there, so many busy threads hold several times what is in use. This cache does the keeping. */
static void return_large_buffers_to_the_system(void)
{
#ifdef M_MMAP_THRESHOLD
    mallopt(M_MMAP_THRESHOLD, 128 * KIB);
    mallopt(M_TRIM_THRESHOLD, 2 * MIB);
    mallopt(M_ARENA_MAX, 4);
#endif
}

struct buffer_cache *buffer_cache_new(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, return_large_buffers_to_the_system);
    struct buffer_cache *cache = calloc(1, sizeof *cache);
    if (cache) {
        mutex_init(&cache->lock);
        cache->references = 1;
    }
    return cache;
}

void buffer_cache_hold(struct buffer_cache *cache)
{
    mutex_lock(&cache->lock);
    cache->references++;
    mutex_unlock(&cache->lock);
}

void buffer_cache_release(struct buffer_cache *cache)
{
    if (!cache)
        return;
    mutex_lock(&cache->lock);
    bool last = --cache->references == 0;
    mutex_unlock(&cache->lock);
    if (last) {
        trim(cache, 0, SIZE_CLASSES);
        free(cache);
    }
}

struct buffer *buffer_get(struct buffer_cache *cache, size_t size)
{
    bool kept = size <= LARGEST_KEPT_BYTES;
    unsigned rank = size_class(&size);

    mutex_lock(&cache->lock);
    struct buffer *buffer = kept ? cache->idle[rank] : NULL;
    if (buffer) {
        cache->idle[rank] = buffer->next;
        cache->idle_bytes -= size;
    }
    cache->references++;
    mutex_unlock(&cache->lock);

    if (!buffer) {
        buffer = malloc(sizeof *buffer);
        uint8_t *bytes = buffer ? allocate(size) : NULL;
        if (!bytes) {
            free(buffer);
            buffer_cache_release(cache);
            return NULL;
        }
        *buffer = (struct buffer){.bytes = bytes, .size = size, .cache = cache};
    }
    atomic_store(&buffer->references, 1);
    return buffer;
}

struct buffer *buffer_hold(struct buffer *buffer)
{
    atomic_fetch_add(&buffer->references, 1);
    return buffer;
}

void buffer_release(struct buffer *buffer)
{
    if (!buffer || atomic_fetch_sub(&buffer->references, 1) != 1)
        return;
    struct buffer_cache *cache = buffer->cache;
    size_t size = buffer->size;
    unsigned rank = size_class(&size);

    mutex_lock(&cache->lock);
    bool keep = size <= LARGEST_KEPT_BYTES;
    if (keep && cache->idle_bytes + size > IDLE_LIMIT_BYTES)
        trim(cache, IDLE_LIMIT_BYTES - size, rank);
    keep = keep && cache->idle_bytes + size <= IDLE_LIMIT_BYTES;
    if (keep) {
        buffer->next = cache->idle[rank];
        cache->idle[rank] = buffer;
        cache->idle_bytes += size;
    }
    mutex_unlock(&cache->lock);

    if (!keep)
        free_buffer(buffer);
    buffer_cache_release(cache);
}
