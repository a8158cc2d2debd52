/* pages.h: the page store. It keeps the database on every disk, under a tree of checksums, and
 * never writes over a page that the newest root needs.
 *
 * Every call is made with the pool's lock held; those that make a commit also need the commit
 * lock. Changed pages stay in memory until a commit takes them. */
#pragma once
#include "fs/members/members.h"

struct pages;

/* Opens the tree of `members->root`, and marks stale any disk whose copy is plainly ruined. */
int pages_open(struct members *members, struct pages **out);
void pages_close(struct pages *pages);

uint64_t pages_count(const struct pages *pages);
/* A page that was never written reads as zeros. Gives -EIO if no copy is good, and -ETIMEDOUT
 * if it gave up on one that is late. */
int pages_read(struct pages *pages, uint64_t page, uint8_t bytes[SECTOR_BYTES]);
bool pages_reads_give_up(const struct pages *pages);
int pages_write(struct pages *pages, uint64_t page, const uint8_t bytes[SECTOR_BYTES]);
/* The length of a pages file that has room for that many pages and the next commit's. */
uint64_t pages_file_bytes(uint64_t page_count);
/* The sector of a pages file that holds a committed page. */
int pages_locate(struct pages *pages, uint64_t page, uint64_t *sector);
size_t pages_dirty_count(const struct pages *pages);

/* A commit is pages_checkpoint, pages_send, and then pages_accept or pages_retract. Pages may be
 * read and written all the while; those writes belong to the next commit. */
int pages_checkpoint(struct pages *pages);
/* Writes the cut to the writing disks, and gives those that failed. Waits. */
int pages_send(struct pages *pages, uint64_t *failed);
/* Puts the new tree in `members->root`, ready to be published. */
void pages_accept(struct pages *pages);
/* Leaves the cut's pages to the next commit. */
void pages_retract(struct pages *pages);

/* The committed pages and nodes are verified a chunk at a time. */
enum {
    PAGES_CHUNK_BYTES = 128 * SECTOR_BYTES
};
uint64_t pages_chunk_count(const struct pages *pages);

struct pages_chunk;
/* Reads every copy of a chunk from the medium. Call it without the commit lock, as it may wait
 * until the limit. The caller frees `*out` whatever the result. Waits. */
int pages_chunk_read(struct pages *pages, uint64_t number, struct pages_chunk **out);
/* Counts what was found, and repairs it if asked. A disk that is late goes into `counts`, and one
 * that is left with a bad copy is taken out of `members->resyncing`. Gives -ETIMEDOUT if only a
 * late disk may have some block. Needs the commit lock. Waits. */
int pages_chunk_verify(struct pages_chunk *chunk, bool repair, struct sector_counts *counts);
void pages_chunk_free(struct pages_chunk *chunk);
