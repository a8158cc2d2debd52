/* extent_edit.h: changes one extent, and keeps its segment's count of live bytes in step. A failure
 * of any of these leaves the change half made, and so breaks the metadata. None of them waits. */
#pragma once
#include "fs/pool/pool_private.h"

enum sharing {
    BYTES_UNSHARED,
    BYTES_SHARED, /* other extents may name the same bytes, as after a clone */
};

/* Takes the file's range [start, end) out of one extent that overlaps it. */
int extent_carve(struct pool *pool, const struct extent *extent, uint64_t start, uint64_t end);
/* Adds an extent where the file has a hole. */
int extent_insert(struct pool *pool, const struct extent *extent, enum sharing sharing);
/* The same, but if the new bytes simply continue the extent before them, that one grows instead. It
 * costs a query. */
int extent_insert_or_join(struct pool *pool, const struct extent *extent, enum sharing sharing);
