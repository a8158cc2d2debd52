/* writeback.c: keeps few bytes between the kernel's cache and the drive.
 *
 * Left alone, the kernel gathers gigabytes, and a flush is then one call that may take any time.
 * Here each write is sent on in small pieces, and a writer that gets ahead waits for the oldest.
 * Each such wait is an answer of the drive, and the flush finds little left to do. So a drive is
 * judged by whether it moves, whatever its speed. */
#include "fs/base/bytes.h"
#include "fs/disk/disk_private.h"

#define PIECE_BYTES MIB
/* Enough to keep a drive busy, and little for a read or a journal write to queue behind. */
#define WINDOW_BYTES (4 * MIB)
/* A smaller piece is held back, as the next write may join it. */
#define PROMPT_BYTES (256 * KIB)

static struct writeback_piece *piece_at(struct writeback *writeback, unsigned index)
{
    return &writeback->pieces[(writeback->first + index) % WRITEBACK_PIECES];
}

static int write_back(struct disk_request *request, struct writeback_piece *piece, bool wait)
{
    if (piece->handle < 0 || (piece->started && !wait))
        return 0;
    piece->started = true;
    disk_note_progress(request);
    int result =
        HOST_CALL(request->disk, write_back, piece->handle, piece->offset, piece->length, wait);
    /* The kernel tells of a lost write only once, so the flush will not. */
    request->flush_failed |= result != 0;
    return result;
}

static int wait_for_oldest(struct disk_request *request)
{
    struct writeback *writeback = &request->disk->writeback;
    int result = 0;
    for (unsigned i = 0; i < writeback->count && result == 0; i++)
        result = write_back(request, piece_at(writeback, i), false);
    if (result)
        return result;
    struct writeback_piece *oldest = piece_at(writeback, 0);
    writeback->first = (writeback->first + 1) % WRITEBACK_PIECES;
    writeback->count--;
    writeback->bytes -= oldest->length;
    return write_back(request, oldest, true);
}

static int add_piece(struct disk_request *request, struct writeback_piece piece)
{
    struct writeback *writeback = &request->disk->writeback;
    while (writeback->count == WRITEBACK_PIECES || writeback->bytes + piece.length > WINDOW_BYTES) {
        int result = wait_for_oldest(request);
        if (result)
            return result;
    }
    struct writeback_piece *last =
        writeback->count ? piece_at(writeback, writeback->count - 1) : NULL;
    if (last && !last->started && last->handle == piece.handle &&
        last->offset + last->length == piece.offset) {
        last->length += piece.length;
    } else {
        last = piece_at(writeback, writeback->count++);
        *last = piece;
    }
    writeback->bytes += piece.length;
    return last->length >= PROMPT_BYTES ? write_back(request, last, false) : 0;
}

int writeback_add(struct disk_request *request, int handle, uint64_t offset, size_t length)
{
    if (request->disk->info.in_memory)
        return 0;
    int result = 0;
    for (size_t done = 0; done < length && result == 0; done += PIECE_BYTES) {
        size_t step = min64(length - done, PIECE_BYTES);
        result = add_piece(request, (struct writeback_piece){handle, offset + done, step, false});
    }
    return result;
}

int writeback_drain(struct disk_request *request)
{
    int result = 0;
    while (request->disk->writeback.count && result == 0)
        result = wait_for_oldest(request);
    return result;
}

void writeback_forget(struct disk *disk, int handle)
{
    for (unsigned i = 0; i < disk->writeback.count; i++)
        if (piece_at(&disk->writeback, i)->handle == handle)
            piece_at(&disk->writeback, i)->handle = -1;
}
