/* writeback.c: limits how many written bytes wait between the kernel's cache and the drive.
 *
 * Left alone, the kernel gathers gigabytes, and a flush is then one call that may take any time.
 * Here each write is sent on in small pieces, and a writer that gets ahead waits for the oldest.
 * Each such wait ends in an answer from the drive, and the flush finds little left to do. So a
 * drive is judged by whether it makes progress, whatever its speed. */
#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/disk/disk_private.h"

#define PIECE_BYTES MIB
/* This is enough to keep a drive busy, and little for a read or a journal write to queue behind. */
#define WINDOW_BYTES (4 * MIB)
/* A piece that is smaller than this is held back, as the next write may join it. */
#define SEND_AT_BYTES (256 * KIB)

enum writeback_step {
    START_SENDING,
    WAIT_FOR_DRIVE
};

/* The oldest piece has the index 0. */
static struct writeback_piece *piece_at(struct writeback *writeback, unsigned index)
{
    return &writeback->pieces[(writeback->first + index) % WRITEBACK_PIECES];
}

static int write_back(struct disk_request *request, struct writeback_piece *piece,
                      enum writeback_step step)
{
    bool wait = step == WAIT_FOR_DRIVE;
    if (piece->handle == NO_HANDLE || (piece->started && !wait))
        return 0;
    piece->started = true;
    lateness_note_progress(request);
    int result =
        HOST_CALL(request->disk, write_back, piece->handle, piece->offset, piece->length, wait);
    /* The kernel tells of a lost write only once, so the flush will not. */
    if (result)
        request->flush_failed = true;
    return result;
}

static int wait_for_oldest(struct disk_request *request)
{
    struct writeback *writeback = &request->disk->writeback;
    ASSERT(writeback->count > 0);
    /* All the pieces are sent first, so that the drive has work during the wait. */
    for (unsigned i = 0; i < writeback->count; i++)
        TRY(write_back(request, piece_at(writeback, i), START_SENDING));

    struct writeback_piece *oldest = piece_at(writeback, 0);
    writeback->first = (writeback->first + 1) % WRITEBACK_PIECES;
    writeback->count--;
    writeback->bytes -= oldest->length;
    return write_back(request, oldest, WAIT_FOR_DRIVE);
}

static bool can_join(const struct writeback_piece *last, const struct writeback_piece *piece)
{
    return !last->started && last->handle == piece->handle &&
           last->offset + last->length == piece->offset;
}

/* Adds the piece to a ring that has room, and returns the entry that holds it. */
static struct writeback_piece *append_piece(struct writeback *writeback,
                                            const struct writeback_piece *piece)
{
    writeback->bytes += piece->length;
    if (writeback->count > 0) {
        struct writeback_piece *last = piece_at(writeback, writeback->count - 1);
        if (can_join(last, piece)) {
            last->length += piece->length;
            return last;
        }
    }
    struct writeback_piece *entry = piece_at(writeback, writeback->count);
    *entry = *piece;
    writeback->count++;
    return entry;
}

static int add_piece(struct disk_request *request, const struct writeback_piece *piece)
{
    struct writeback *writeback = &request->disk->writeback;
    while (writeback->count == WRITEBACK_PIECES || writeback->bytes + piece->length > WINDOW_BYTES)
        TRY(wait_for_oldest(request));
    struct writeback_piece *entry = append_piece(writeback, piece);
    if (entry->length < SEND_AT_BYTES)
        return 0;
    return write_back(request, entry, START_SENDING);
}

int writeback_add(struct disk_request *request, int handle, uint64_t offset, size_t length)
{
    if (request->disk->info.in_memory)
        return 0;
    for (size_t done = 0; done < length; done += PIECE_BYTES) {
        struct writeback_piece piece = {
            .handle = handle,
            .offset = offset + done,
            .length = min64(length - done, PIECE_BYTES),
        };
        TRY(add_piece(request, &piece));
    }
    return 0;
}

int writeback_drain(struct disk_request *request)
{
    while (request->disk->writeback.count > 0)
        TRY(wait_for_oldest(request));
    return 0;
}

void writeback_forget(struct disk *disk, int handle)
{
    for (unsigned i = 0; i < disk->writeback.count; i++) {
        struct writeback_piece *piece = piece_at(&disk->writeback, i);
        if (piece->handle == handle)
            piece->handle = NO_HANDLE;
    }
}
