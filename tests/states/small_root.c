/* small_root.c: converts between the two forms of a root, and checks that a root makes sense. */
#include "tests/states/small_root.h"

#include <stdio.h>
#include <string.h>

#include "fs/base/bytes.h"
#include "tests/states/search.h"

struct small_root small_root_new(unsigned disks, unsigned parity)
{
    struct root root = {.shape.parity = parity};
    for (unsigned disk = 0; disk < disks; disk++)
        root.members[disk] = (struct root_member){
            .id = disk + 1, .successor = NO_SLOT, .complete_copies = MAX_COPIES};
    root_set_copies(&root, root_copies_needed(&root));
    return small_root_of(&root);
}

void small_root_expand(const struct small_root *small, struct root *out)
{
    *out = (struct root){.shape.parity = small->parity, .copies = small->copies};
    for_each_bit (disk, small->is.members)
        out->members[disk] = (struct root_member){
            .id = disk + 1,
            .complete_copies = small->complete_copies[disk],
            .successor = small->heir[disk] == disk ? NO_SLOT : small->heir[disk],
            .leaving = has_bit(small->is.leaving, disk),
            .joining = has_bit(small->is.joining, disk),
            .vote_changes = has_bit(small->is.vote_changes, disk),
            .pursued = has_bit(small->is.pursued, disk),
            .suspect = has_bit(small->is.suspect, disk),
            .damaged = has_bit(small->is.damaged, disk),
        };
}

struct small_root small_root_of(const struct root *root)
{
    struct small_root small = {.parity = (uint8_t)root->shape.parity, .copies = root->copies};
    for (unsigned disk = 0; disk < MODEL_DISKS; disk++) {
        const struct root_member *member = &root->members[disk];
        if (member->id == 0)
            continue;
        small.heir[disk] = member->successor == NO_SLOT ? (uint8_t)disk : member->successor;
        small.complete_copies[disk] = member->complete_copies;
        set_add(&small.is.members, bit(disk));
        set_add(&small.is.leaving, (uint64_t)member->leaving << disk);
        set_add(&small.is.joining, (uint64_t)member->joining << disk);
        set_add(&small.is.vote_changes, (uint64_t)member->vote_changes << disk);
        set_add(&small.is.pursued, (uint64_t)member->pursued << disk);
        set_add(&small.is.suspect, (uint64_t)member->suspect << disk);
        set_add(&small.is.damaged, (uint64_t)member->damaged << disk);
    }
    return small;
}

int small_root_change(struct small_root *small, int (*change)(struct root *, unsigned),
                      unsigned disk)
{
    struct root root;
    small_root_expand(small, &root);
    int result = change(&root, disk);
    struct small_root changed = small_root_of(&root);
    if (result && memcmp(&changed, small, sizeof changed) != 0)
        search_fail(NULL, "a command that was refused has changed the root");
    *small = changed;
    return result;
}

void small_root_join(struct small_root *small, unsigned disk, unsigned replaced)
{
    struct root root;
    small_root_expand(small, &root);
    intent_join(&root, disk, disk + 1, replaced);
    *small = small_root_of(&root);
}

uint64_t small_root_seat(const struct small_root *small, unsigned disk)
{
    uint64_t seat = 0;
    for_each_bit (other, small->is.members)
        if (small->heir[other] == small->heir[disk])
            seat |= bit(other);
    return seat;
}

uint64_t small_root_voters(const struct small_root *small)
{
    return (uint64_t)(small->is.members & ~small->is.joining);
}

uint64_t small_root_shared_seats(const struct small_root *small)
{
    uint64_t shared = 0;
    for_each_bit (disk, small->is.members)
        if (small->heir[disk] != disk)
            shared |= bit(disk) | bit(small->heir[disk]);
    return shared;
}

static void check_seats(const struct small_root *small)
{
    unsigned staying_seats = 0;
    for_each_bit (disk, small->is.members) {
        unsigned votes = count_bits(small_root_seat(small, disk) & small_root_voters(small));
        if (votes > 1)
            search_fail(NULL, "a seat has two votes");
        if (votes == 1 && !has_bit(small->is.leaving, disk))
            staying_seats++;
    }
    if (staying_seats <= small->parity)
        search_fail(NULL, "too few seats with a vote are to stay for the parity");
}

void small_root_check(const struct small_root *small)
{
    if (!search_is_new(checksum(small, sizeof *small, 0)))
        return;
    check_seats(small);

    struct root root;
    uint8_t sector[SECTOR_BYTES];
    small_root_expand(small, &root);
    root_encode(&root, sector);
    if (root_decode(sector, &root) != 0)
        search_fail(NULL, "a root that the pool writes cannot be decoded");
    struct small_root decoded = small_root_of(&root);
    if (memcmp(&decoded, small, sizeof decoded) != 0)
        search_fail(NULL, "a root changes when it is encoded and decoded");
}

void small_root_print(const struct small_root *small)
{
    print_disks("members", small->is.members);
    print_disks("joining", small->is.joining);
    print_disks("leaving", small->is.leaving);
    for_each_bit (disk, small->is.members)
        if (small->heir[disk] != disk)
            printf(" %c>%c", 'A' + (int)disk, 'A' + small->heir[disk]);
    print_disks("proposed", small->is.vote_changes);
    print_disks("pursued", small->is.pursued);
    print_disks("suspect", small->is.suspect);
    print_disks("damaged", small->is.damaged);
}
