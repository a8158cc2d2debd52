/* arena.h: allocations that are all freed together. */
#pragma once
#include <stddef.h>

/* Starts zeroed. */
struct sd_arena {
    struct sd_arena_block *newest;
};

/* Returns `count` zeroed items, or NULL when memory runs out. A count of 0 is no failure. */
void *sd_arena_array(struct sd_arena *arena, size_t count, size_t item_bytes);
void sd_arena_free(struct sd_arena *arena);
