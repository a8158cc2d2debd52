/* segment_view.c: holds the disks of a segment. */
#include "fs/members/late.h"
#include "fs/store/store_private.h"

void segment_view_open(struct store *store, struct segment *segment, struct segment_view *view)
{
    *view = (struct segment_view){store, segment, .incomplete = segment->record.incomplete};
    uint64_t unanswered = members_unanswered(store->members);
    for (unsigned column = 0; column < segment->record.shape.width; column++) {
        unsigned slot = segment->record.slots[column];
        view->disks[column] = disk_hold(store->members->slots[slot].disk);
        view->writable |= store->members->writing & bit(slot) ? 1U << column : 0;
        view->unanswered |= unanswered & bit(slot) ? 1U << column : 0;
    }
    for_each_bit (slot, members_present(store->members) & ~segment_disks(segment))
        if (store->members->root.members[slot].successor != NO_SLOT)
            view->predecessors[view->predecessor_count++] =
                disk_hold(store->members->slots[slot].disk);
}

struct disk *segment_view_last_resort(const struct segment_view *view, size_t index)
{
    const struct members *members = view->store->members;
    if (index < view->predecessor_count)
        return view->predecessors[index];
    index -= view->predecessor_count;
    return index < members->former_count ? members->former[index] : NULL;
}

void segment_view_close(struct segment_view *view)
{
    for (unsigned column = 0; column < MAX_WIDTH; column++) {
        disk_release(view->disks[column]);
        view->disks[column] = NULL;
    }
    while (view->predecessor_count)
        disk_release(view->predecessors[--view->predecessor_count]);
}
