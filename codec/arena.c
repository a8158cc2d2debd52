/* arena.c: allocations that are all freed together. */
#include "codec/arena.h"

#include <stdalign.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum {
    BLOCK_BYTES = 8192
};

struct sd_arena_block {
    struct sd_arena_block *older;
    size_t free_bytes;
    alignas(max_align_t) unsigned char space[];
};

void *sd_arena_array(struct sd_arena *arena, size_t count, size_t item_bytes)
{
    size_t bytes;
    if (__builtin_mul_overflow(count, item_bytes, &bytes) || bytes > SIZE_MAX / 2)
        return NULL;
    bytes += -bytes % alignof(max_align_t);

    struct sd_arena_block *block = arena->newest;
    if (!block || block->free_bytes < bytes) {
        size_t capacity = bytes > BLOCK_BYTES ? bytes : BLOCK_BYTES;
        block = malloc(sizeof(*block) + capacity);
        if (!block)
            return NULL;
        block->older = arena->newest;
        block->free_bytes = capacity;
        arena->newest = block;
    }
    block->free_bytes -= bytes;
    return memset(block->space + block->free_bytes, 0, bytes);
}

void sd_arena_free(struct sd_arena *arena)
{
    while (arena->newest) {
        struct sd_arena_block *block = arena->newest;
        arena->newest = block->older;
        free(block);
    }
}
