/* buffer.h: sector-aligned memory that is reused, and that outlives a call which hangs. */
#pragma once
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

#include "fs/base/format.h"

struct buffer_cache;

struct buffer {
    uint8_t *bytes;
    size_t size;

    /* Private. */
    atomic_uint references;
    struct buffer_cache *cache;
    struct buffer *next;
};

struct buffer_cache *buffer_cache_new(void);
void buffer_cache_hold(struct buffer_cache *cache);
/* The cache goes once its last holder and its last buffer have been released. */
void buffer_cache_release(struct buffer_cache *cache);

/* At least `size` bytes of anything, or NULL. */
struct buffer *buffer_get(struct buffer_cache *cache, size_t size);
struct buffer *buffer_hold(struct buffer *buffer);
/* Accepts NULL. */
void buffer_release(struct buffer *buffer);

static inline uint8_t *buffer_sector(const struct buffer *buffer, size_t index)
{
    return buffer->bytes + index * SECTOR_BYTES;
}
