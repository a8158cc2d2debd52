/* segment_view.c: holds and releases the disks of a segment. */
#include "fs/store/segment_view.h"

#include "fs/members/intent.h"
#include "fs/members/last_resort.h"
#include "fs/members/late.h"
#include "fs/store/store_private.h"

void segment_view_open(struct store *store, struct segment *segment, struct segment_view *view)
{
    const struct members *members = store->members;
    ASSERT(holds_pool_lock(store));
    *view = (struct segment_view){
        .store = store,
        .segment = segment,
        .incomplete = segment->record.incomplete,
    };
    uint64_t unanswered = members_unanswered(members);
    for (unsigned column = 0; column < segment->record.shape.width; column++) {
        unsigned slot = segment->record.slots[column];
        view->disks[column] = disk_hold(members->slots[slot].disk);
        if (has_bit(members->writing, slot))
            view->writable |= column_bit(column);
        if (has_bit(unanswered, slot))
            view->unanswered |= column_bit(column);
    }
    uint64_t in_shared_seats = intent_shared_seats(&members->root);
    for_each_bit (slot, in_shared_seats & members_present(members) & ~segment_disks(segment)) {
        view->last_resorts[view->last_resort_count] = disk_hold(members->slots[slot].disk);
        view->last_resort_count++;
    }
    view->last_resort_count +=
        last_resort_hold_all(members, &view->last_resorts[view->last_resort_count]);
}

void segment_view_close(struct segment_view *view)
{
    for (unsigned column = 0; column < MAX_WIDTH; column++) {
        disk_release(view->disks[column]);
        view->disks[column] = NULL;
    }
    while (view->last_resort_count > 0) {
        view->last_resort_count--;
        disk_release(view->last_resorts[view->last_resort_count]);
    }
}
