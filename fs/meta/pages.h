/* pages.h: the page store. It keeps the database on every disk, under a tree of checksums, and
 * never writes over a page that the newest root needs. pages.c has its states and rules.
 *
 * Every call but pages_close is made with the pool lock held. Only those that say "waits" drop it:
 * a page is read from a disk with the lock held. */
#pragma once
#include "fs/members/members.h"

struct pages;

/* Opens the tree of `members->root`, and marks stale and suspect any disk whose copy is plainly
 * ruined. `members` must outlive it. Its errors are those of pages_read. */
int pages_open(struct members *members, struct pages **out);
/* Marks as suspect each stale disk of `set` that has not one good block among the first. Most of
 * those never change, so its files must have been ruined. Needs both locks, and waits. */
int pages_suspect_ruined(struct pages *pages, uint64_t set);
/* Discards whatever is not committed. Accepts NULL. */
void pages_close(struct pages *pages);

/* ---- Reading and writing ---- */

/* A page that was never written reads as zeros. Returns -EIO if no copy is good, -ETIMEDOUT if it
 * gave up on one that is late, or -ENOMEM. */
int pages_read(struct pages *pages, uint64_t page, uint8_t bytes[SECTOR_BYTES]);
/* Keeps the page in memory until a commit takes it. Returns -ENOSPC if the tree cannot hold a page
 * with that number, or -ENOMEM. */
int pages_write(struct pages *pages, uint64_t page, const uint8_t bytes[SECTOR_BYTES]);
/* Gives the sector of a pages file that holds a committed page. */
int pages_locate(struct pages *pages, uint64_t page, uint64_t *sector);

/* Returns the length of the database in pages, including those that are not committed. */
uint64_t pages_count(const struct pages *pages);
/* Returns how many pages are waiting for the next checkpoint. */
size_t pages_dirty_count(const struct pages *pages);
/* Returns the length of a pages file with room for that many pages, and for a few more. */
uint64_t pages_file_bytes(uint64_t page_count);

/* ---- Committing. These four also need the commit lock. ----
 *
 * A commit is pages_checkpoint, pages_send, and then pages_accept or pages_retract. Pages may be
 * read and written all the while, and those writes belong to the next commit. */

/* Sets the changed pages aside, and builds the tree over them. If it fails, with an error of
 * pages_read, it has retracted the checkpoint. */
int pages_checkpoint(struct pages *pages);
/* Writes the checkpoint to the writing disks, without a flush, and adds those that failed to
 * `*failed`. Its only error is -ENOMEM. Waits. */
int pages_send(struct pages *pages, uint64_t *failed);
/* Puts the checkpoint's tree in `members->root`. The caller must have flushed the disks, and must
 * publish that root before it makes another checkpoint. */
void pages_accept(struct pages *pages);
/* Leaves the checkpoint's pages to the next commit. */
void pages_retract(struct pages *pages);

/* ---- Verifying the committed pages and nodes, a chunk at a time (pages_verify.c) ---- */

enum {
    PAGES_CHUNK_BYTES = 128 * SECTOR_BYTES
};
uint64_t pages_chunk_count(const struct pages *pages);

struct pages_chunk;
/* Reads every copy of a chunk from the medium. Call it without the commit lock, as it may wait
 * until the limit. The caller frees `*out` whatever the result. Waits. */
int pages_chunk_read(struct pages *pages, uint64_t number, struct pages_chunk **out);
/* Counts what was found, and repairs it if asked. A disk that is late goes into `counts`, and one
 * that is left with a bad copy is no longer proved. Returns -ETIMEDOUT if only a
 * late disk may have some block. Needs the commit lock. Waits. */
int pages_chunk_verify(struct pages_chunk *chunk, bool repair, struct sector_counts *counts);
/* Accepts NULL. */
void pages_chunk_free(struct pages_chunk *chunk);
